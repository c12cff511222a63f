"""Where and on what the workers run: the `cluster` section of a configuration."""

import re
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from georce.storage.patience import WAIT_SECONDS

# Far above what one coordinator can feed, so a larger number is a slip of the hand.
MAX_WORKERS = 10_000

# Ray counts resources in steps of this size, and would round a smaller share to no GPU at all.
SMALLEST_GPU_SHARE = 1e-4

DASHBOARD_PORT = 8265


def is_dashboard(address: str) -> bool:
    return "://" in address or address.endswith(f":{DASHBOARD_PORT}")


class ClusterOptions(BaseModel):
    """How the batches are run. docs/clusters.md explains each key."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    executor: Literal["auto", "local", "ray"] = "auto"
    address: str | None = None
    workers: int | None = Field(default=None, ge=1, le=MAX_WORKERS)
    gpus_per_worker: float | Literal["auto"] = "auto"
    gpu_memory_fraction: float | None = Field(default=None, gt=0, le=1)
    wait_seconds: float | None = Field(default=None, gt=0)
    stall_seconds: float = Field(default=60, ge=1)
    storage_wait_seconds: float = Field(default=WAIT_SECONDS, ge=0)
    retries: int = Field(default=4, ge=0)
    send_credentials: bool = True
    pip: tuple[str, ...] = ()

    @property
    def needs_gpus(self) -> bool:
        """Whether a run without GPUs would be an error."""
        return self.gpus_per_worker not in ("auto", 0)

    @field_validator("address")
    @classmethod
    def _is_a_head(cls, address: str | None) -> str | None:
        if address is None or address == "auto":
            return address
        if is_dashboard(address):
            raise ValueError(
                "give the head's host:port (usually port 6379), from a node of the cluster. "
                "From any other machine, use `georce submit --address http://HEAD:8265`"
            )
        parts = re.fullmatch(r"[^\s/@]+:(\d+)", address)
        if not parts or not 0 < int(parts[1]) < 2**16:
            raise ValueError("give the head's host:port, such as head.example:6379, or 'auto'")
        return address

    @field_validator("gpus_per_worker", mode="before")
    @classmethod
    def _is_a_share(cls, share: Any) -> Any:
        is_number = isinstance(share, int | float) and not isinstance(share, bool)
        if share == "auto" or (is_number and (share == 0 or SMALLEST_GPU_SHARE <= share <= 1)):
            return share
        raise ValueError(
            "a worker uses one GPU or a share of one: give 'auto', 0, 1 or a fraction such as 0.5"
        )

    @field_validator("pip", mode="before")
    @classmethod
    def _are_requirements(cls, lines: Any) -> Any:
        if not isinstance(lines, list | tuple):
            raise ValueError("give a list of packages, such as [flax, equinox>=0.13]")
        for line in lines:
            from packaging.requirements import InvalidRequirement, Requirement

            try:
                name = Requirement(str(line)).name
            except InvalidRequirement:
                raise ValueError(
                    f"{line!r} does not name a package. Write each as in flax or flax==0.12.8"
                ) from None
            if name.endswith((".whl", ".tar.gz", ".zip")):
                raise ValueError(
                    f"{line!r} is a file, which is not shipped. Put it where every node can read "
                    "it, and write it as in flax @ file:///shared/flax.whl"
                )
            if name.lower() == "ray":
                raise ValueError("a job must use the cluster's own Ray, so leave ray out")
        return lines

    @model_validator(mode="after")
    def _local_means_this_process(self) -> Self:
        if self.executor != "local":
            return self
        asked = {
            "an address": self.address is not None,
            f"{self.workers} workers": (self.workers or 1) > 1,
            "GPUs": self.needs_gpus,
        }
        for what, is_asked in asked.items():
            if is_asked:
                raise ValueError(
                    f"executor 'local' is one worker on this process's CPU, so it cannot use "
                    f"{what}. Set cluster.executor to 'auto' or 'ray'"
                )
        return self
