"""The answer of a run, as a Python value and as strict JSON."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from georce.errors import InputError, require_known_format
from georce.geometry import complex_parts
from georce.pipeline.groups import Group as Group
from georce.pipeline.groups import Groups
from georce.solver.protocol import MINIMA, STATUSES, Piece, Pieces, Verdict
from georce.storage.source import WARNING

if TYPE_CHECKING:
    from georce.geometry.registry import Space
    from georce.solver.protocol import Minimum, Solution, Status
    from georce.storage.options import ReadOptions
    from georce.storage.source import Source

FORMAT_VERSION = 1

# Details that read as None when they were not asked for.
OPTIONAL_DETAILS = ("confidence", "pga", "outliers", "paper", "clusters")


class MadeWith(NamedTuple):
    """What `georce.apply` must know of a result, beside its means."""

    space: Space | None
    reading: ReadOptions
    settings: dict[str, Any]  # those of `OF_DISTANCES`


class _EachGroup:
    """`Result.groups`, which is made when it is first asked for: a million take seconds."""

    def __get__(self, result: Result | None, owner: type) -> Any:
        if result is None:
            return self
        if (table := result.table) is not None and vars(result)["_groups"] is None:
            vars(result)["_groups"] = tuple(table.take(np.arange(len(table))))
        return vars(result)["_groups"]

    def __set__(self, result: Result, groups: Any) -> None:
        each = tuple(groups) if isinstance(groups, tuple | list) else None
        table = Groups.of_each(each) if each else groups if isinstance(groups, Groups) else None
        vars(result).update(_groups=each, _table=table)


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
    groups, but their `minimum` as a whole is always "local", whatever their status. Along an axis
    the places are groups too, and `frechet_mean` lays out `mean` and `variance` as they were.

    `n_skipped` counts invalid rows, and `n_filtered` those that did not meet `where`.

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
    groups: tuple[Group, ...] | None = field(default=cast(Any, _EachGroup()), repr=False)
    details: Mapping[str, Any] = field(default_factory=dict, repr=False)
    minimum: Minimum | None = None
    n_filtered: int = 0

    def __getstate__(self) -> dict[str, Any]:
        """Without a user's functions, which may not be there when it is loaded."""
        if (made := self.made_with) and made.space and made.space.functions():
            return vars(self) | {"_made_with": made._replace(space=None)}
        return vars(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "groups" in state:  # as an earlier release pickled it
            object.__setattr__(self, "groups", vars(self).pop("groups"))

    def __getattr__(self, name: str) -> Any:
        # Through __dict__, because copy and pickle ask for attributes before any field is set.
        details = self.__dict__.get("details", {})
        if name in details or name in OPTIONAL_DETAILS:
            return details.get(name)
        raise AttributeError(f"a Result has no attribute {name!r}")

    @property
    def n_groups(self) -> int | None:
        return None if self.table is None else len(self.table)

    @property
    def table(self) -> Groups | None:
        """The groups as columns, for georce's own use."""
        return vars(self)["_table"]

    @property
    def made_with(self) -> MadeWith | None:
        """For georce's own use. A run's is in its folder instead."""
        return vars(self).get("_made_with")

    def changed(self, **values: Any) -> Result:
        """`dataclasses.replace`, without making each group."""
        result = object.__new__(Result)
        vars(result).update(vars(self))
        for name, value in values.items():
            object.__setattr__(result, name, value)
        return result

    def to_pandas(self) -> Any:
        """A data frame with a row for each mean, and the columns of `groups.parquet`.

        Coordinates that have names get a column each, beside `mean`.
        """
        from georce.pipeline.group_table import as_frame

        if self.table is not None:
            return as_frame(self.table, self.columns)
        if self.mean is None:
            raise InputError(f"This result has no means. Read points.parquet in {self.folder}.")
        values: dict[str, Any] = {each.name: getattr(self, each.name, "") for each in fields(Group)}
        values |= {"mean": np.asarray(self.mean), "variance": float(values["variance"])}
        whole = Group(**values)
        return as_frame(Groups.of_each([whole]), self.columns).drop(columns="group")

    @property
    def format_version(self) -> int:
        return FORMAT_VERSION

    @classmethod
    def from_solution(
        cls, solution: Solution, source: Source, space: Space, statistic: str = "mean"
    ) -> Result:
        """The solver's answer, joined with what the data and the manifold say of themselves."""
        is_complex = space.name == "spd" and solution.means.ndim == 4  # (…, real and imaginary)
        groups = _groups_of(solution, source, is_complex)
        solution = _in_complex_numbers(solution) if is_complex else solution
        verdict = _verdict_on(groups, solution)
        return cls(
            **verdict._asdict(),
            mean=np.array(solution.means[0]) if groups is None else None,
            variance=float(solution.variances[0]) if groups is None else None,
            error_estimate=groups.overview.error if groups else float(solution.error_estimates[0]),
            n_filtered=int(source.n_filtered),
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
            groups=cast(Any, groups),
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
    def from_json(cls, text: str | bytes, folder: str | None = None, groups: Any = None) -> Result:
        """The inverse of `to_json`, but that arrays inside `details` come back as lists."""
        place = f"The result in {folder}" if folder else "The result"
        try:
            document = json.loads(text)
            require_known_format(document.pop("format_version"), FORMAT_VERSION, place)
            document = {"minimum": None, "n_filtered": 0} | document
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
    value = np.asarray(value) if hasattr(value, "dims") else value  # xarray's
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


def _groups_of(solution: Solution, source: Source, is_complex: bool) -> Groups | None:
    if source.group_labels is None and solution.cluster_sizes is None:
        return None
    pieces = solution.pieces or Pieces.of(Piece.of(solution))
    if (sizes := solution.cluster_sizes) is None:
        return Groups.of_source(source, pieces, is_complex)
    return Groups([*map(str, range(len(sizes)))], sizes.astype(int), pieces, is_complex)


def _verdict_on(groups: Groups | None, solution: Solution) -> Verdict:
    """That of the only mean, or the worst among the groups that have any weight."""
    if groups is None:
        return Verdict(solution.statuses[0], solution.reasons[0], solution.minima[0])
    overview, is_clusters = groups.overview, solution.cluster_sizes is not None
    minima = overview.counts("minimum")
    count = len(groups) - (empty := minima.pop(None, 0))
    minimum: Minimum = "local" if is_clusters else max(minima, key=MINIMA.index)
    severity = overview.where(lambda each: STATUSES.index(each.status) if each.minimum else -1)
    status, reason, _ = overview.wordings[overview.verdicts[worst := int(severity.argmax())]]
    if solution.is_unfinished:
        return Verdict("not_converged", solution.remark or reason, minimum)
    noun, converged = "cluster" if is_clusters else "group", np.count_nonzero(severity == 0)
    words = f"{converged:,} of {count:,} {noun}s converged. {solution.remark}".strip()
    if converged < count:
        words += f" {noun.capitalize()} {groups.labels[worst]!r}: {reason}"
    if empty:
        first, others = int(severity.argmin()), f" and {empty - 1:,} more" * (empty > 1)
        cause = "have weight 0" if groups.sizes[first] else "are gaps"
        words += f" Without a mean, since all its rows {cause}: {groups.labels[first]!r}{others}."
    return Verdict(status, words, minimum)
