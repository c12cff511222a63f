"""The answer of a run, as a Python value and as strict JSON."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from georce.errors import InputError, require_known_format
from georce.geometry import complex_parts
from georce.solver.protocol import MINIMA, STATUSES
from georce.storage.source import WARNING

if TYPE_CHECKING:
    from georce.geometry.registry import Space
    from georce.solver.protocol import Minimum, Solution, Status
    from georce.storage.source import Source

FORMAT_VERSION = 1

# Details that read as None when they were not asked for.
OPTIONAL_DETAILS = ("confidence", "pga", "outliers", "paper", "clusters")


@dataclass(frozen=True, eq=False)
class Group:
    """The mean of the rows that share one label. The fields mean what they do in `Result`."""

    label: str
    mean: np.ndarray
    variance: float
    n_points: int
    status: Status
    error_estimate: float
    reason: str
    minimum: Minimum | None = None


@dataclass(frozen=True, eq=False)
class Result:
    """A Fréchet mean, and how far it can be trusted.

    `mean` is in the input's coordinates and shape, and `variance` is the weighted mean squared
    distance from it. `error_estimate` is the geodesic distance to the exact mean of these points;
    it is infinite where nothing is known. `reason` says why the solver stopped, and `notes`
    what was assumed in reading the data.

    `minimum` is "proved" if no point is lower, "searched" if several starts found none, and
    "local" if a lower one is likely. It is None in a result that version 0.1 wrote.

    With groups, `mean` and `variance` are None, `groups` holds one entry a label, and `status`,
    `minimum` and `error_estimate` are the worst among those that have any weight. Clusters are
    groups, but their `minimum` as a whole is always "local", whatever their status.

    Each key of `details` is also an attribute. `confidence`, `pga`, `outliers` and `paper` are
    None unless they were asked for. With groups, the first two are lists in the groups' order.
    """

    status: Status
    reason: str
    mean: np.ndarray | None
    variance: float | None
    error_estimate: float
    n_points: int
    n_skipped: int
    rows_read: int
    all_rows_read: bool
    rounds: int
    manifold: str
    coords: str | None
    columns: tuple[str, ...] | None
    notes: tuple[str, ...]
    method: str
    geodesics: str
    statistic: str
    mlflow_run_id: str | None = None
    folder: str | None = None
    groups: tuple[Group, ...] | None = field(default=None, repr=False)
    details: Mapping[str, Any] = field(default_factory=dict, repr=False)
    minimum: Minimum | None = None

    def __getattr__(self, name: str) -> Any:
        # Through __dict__, because copy and pickle ask for attributes before any field is set.
        details = self.__dict__.get("details", {})
        if name in details or name in OPTIONAL_DETAILS:
            return details.get(name)
        raise AttributeError(f"a Result has no attribute {name!r}")

    @property
    def n_groups(self) -> int | None:
        return None if self.groups is None else len(self.groups)

    @property
    def format_version(self) -> int:
        return FORMAT_VERSION

    @classmethod
    def from_solution(
        cls, solution: Solution, source: Source, space: Space, statistic: str = "mean"
    ) -> Result:
        """The solver's answer, joined with what the data and the manifold say of themselves."""
        if space.name == "spd" and solution.means.ndim == 4:  # (groups, n, n, real and imaginary)
            solution = _in_complex_numbers(solution)
        groups = _groups_of(solution, source)
        counted = [place for place, each in enumerate(solution.minima) if each is not None]
        return cls(
            status=max((solution.statuses[place] for place in counted), key=STATUSES.index),
            minimum="local"
            if solution.cluster_sizes is not None
            else max(filter(None, solution.minima), key=MINIMA.index),
            reason=solution.reasons[0] if groups is None else _reason_for(groups, solution),
            mean=np.array(solution.means[0]) if groups is None else None,
            variance=float(solution.variances[0]) if groups is None else None,
            error_estimate=float(np.max(solution.error_estimates[counted])),
            n_points=int(source.n_rows - source.n_skipped),
            n_skipped=int(source.n_skipped),
            rows_read=int(solution.rows_read),
            all_rows_read=bool(solution.all_rows_read),
            rounds=int(solution.rounds),
            manifold=space.name,
            coords=space.coords,
            columns=None if source.columns is None else tuple(source.columns),
            notes=(*source.notes, *(WARNING + each for each in solution.notes)),
            method=solution.method,
            geodesics=solution.geodesics,
            statistic=statistic,
            groups=groups,
            details=dict(solution.details),
        )

    def to_json(self) -> str:
        """The text of `result.json`. Groups are counted there, and listed in `groups.parquet`."""
        names = ("format_version", *_SAVED_FIELDS, "n_groups")
        document = {name: getattr(self, name) for name in names} | dict(self.details)
        lines = [
            f"  {json.dumps(key)}: {json.dumps(plain(value), allow_nan=False)}"
            for key, value in document.items()
        ]
        return "{\n" + ",\n".join(lines) + "\n}\n"

    @classmethod
    def from_json(
        cls, text: str | bytes, folder: str | None = None, groups: tuple[Group, ...] | None = None
    ) -> Result:
        """The inverse of `to_json`, but that arrays inside `details` come back as lists."""
        place = f"The result in {folder}" if folder else "The result"
        try:
            document = json.loads(text)
            require_known_format(document.pop("format_version"), FORMAT_VERSION, place)
            document.setdefault("minimum", None)
            values = {name: document.pop(name) for name in _SAVED_FIELDS}
            del document["n_groups"]
        except (json.JSONDecodeError, UnicodeError, KeyError, TypeError, AttributeError) as error:
            raise InputError(
                f"{place} is damaged ({error!r}). `georce resume` writes it again."
            ) from None
        if values["mean"] is not None:
            values["mean"] = complex_parts.from_json(values["mean"])
        values["notes"] = tuple(values["notes"])
        if values["columns"] is not None:
            values["columns"] = tuple(values["columns"])
        if values["error_estimate"] is None:
            values["error_estimate"] = math.inf
        return cls(**values, folder=folder, groups=groups, details=document)


_SAVED_FIELDS = [
    each.name for each in fields(Result) if each.name not in ("folder", "groups", "details")
]


def plain(value: Any) -> Any:
    """`value` in the types of strict JSON: arrays become lists, and NaN and infinity None."""
    if getattr(getattr(value, "dtype", None), "kind", "") == "c":
        value = {"real": value.real, "imag": value.imag}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def _in_complex_numbers(solution: Solution) -> Solution:
    """With complex means, and complex tangent vectors among the details."""

    def converted(value: Any, key: str = "") -> Any:
        if isinstance(value, Mapping):
            return {name: converted(item, name) for name, item in value.items()}
        if isinstance(value, list):
            return [converted(item) for item in value]
        return complex_parts.as_complex(value) if key in ("means", "axes", "components") else value

    return replace(solution, **converted({"means": solution.means, "details": solution.details}))


def _groups_of(solution: Solution, source: Source) -> tuple[Group, ...] | None:
    labels, sizes = source.group_labels, source.group_sizes
    if solution.cluster_sizes is not None:
        labels, sizes = list(map(str, range(len(solution.means)))), solution.cluster_sizes
    if labels is None or sizes is None:
        return None
    return tuple(
        Group(
            label=label,
            mean=solution.means[index],
            variance=float(solution.variances[index]),
            n_points=int(sizes[index]),
            status=solution.statuses[index],
            error_estimate=float(solution.error_estimates[index]),
            reason=solution.reasons[index],
            minimum=solution.minima[index],
        )
        for index, label in enumerate(labels)
    )


def _reason_for(everyone: tuple[Group, ...], solution: Solution) -> str:
    groups = [group for group in everyone if group.minimum is not None]
    if solution.is_unfinished:
        return groups[0].reason
    converged = sum(group.status == "converged" for group in groups)
    noun = "group" if solution.cluster_sizes is None else "cluster"
    reason = f"{converged:,} of {len(groups):,} {noun}s converged. {solution.remark}".strip()
    if converged < len(groups):
        worst = max(groups, key=lambda group: STATUSES.index(group.status))
        reason += f" {noun.capitalize()} {worst.label!r}: {worst.reason}"
    if empty := [group.label for group in everyone if group.minimum is None]:
        others = f" and {len(empty) - 1:,} more" * (len(empty) > 1)
        reason += f" Without a mean, since all its rows have weight 0: {empty[0]!r}{others}."
    return reason
