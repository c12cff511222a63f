"""The solver's options: the `solver` section of a configuration, and `frechet_mean`'s keywords."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

MAX_NODES = 1024
# Unless `max_rounds` is given. Smooth problems take under fifty.
MAX_ROUNDS = 200
# Seeding holds the distances between six candidates for each cluster: 300 MB for this many.
MAX_CLUSTERS = 1024


# The keys that bear on a distance from a mean that is known.
OF_DISTANCES = {"geodesics", "tol", "precision"}


class Settings(BaseModel):
    """How the mean is computed. docs/configuration.md explains each key."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    method: Literal["auto", "full", "adaptive", "paper"] = "auto"
    geodesics: Literal["auto", "georce", "closed_form"] = "auto"
    statistic: Literal["mean", "median"] = "mean"
    clusters: int | None = Field(default=None, ge=1, le=MAX_CLUSTERS)
    tol: float = Field(default=1e-6, gt=0, lt=1)
    seed: int = Field(default=0, ge=0)
    init: Any = None
    starts: int | None = Field(default=None, ge=1, le=10_000)
    batch_size: int | None = Field(default=None, ge=1)
    sub_iters: int | None = Field(default=None, ge=1, le=100_000)
    nodes: int | None = Field(default=None, ge=1, le=MAX_NODES)
    max_rounds: int | None = Field(default=None, ge=1)
    max_seconds: float | None = Field(default=None, gt=0, allow_inf_nan=False)
    precision: Literal["float64", "float32"] = "float64"

    @property
    def rounds_allowed(self) -> int:
        return self.max_rounds or MAX_ROUNDS

    @property
    def update_rows(self) -> int | None:
        """The rows behind every update, where the user has fixed them as in the paper."""
        return self.batch_size if self.method in ("adaptive", "paper") else None


class Extras(BaseModel):
    """What to compute at the mean, once it is found."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    per_point: bool = False
    pga: bool | int = Field(default=False, ge=0)
    confidence: float | None = Field(default=None, gt=0, lt=1)
