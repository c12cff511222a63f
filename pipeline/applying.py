"""New rows against a finished result: what `georce apply` and `georce.apply` have in common."""

from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np

from georce.errors import InputError
from georce.geometry.complex_parts import as_parts
from georce.geometry.coordinates import refuse
from georce.geometry.registry import Space
from georce.pipeline.groups import Groups
from georce.pipeline.result import Result
from georce.solver.protocol import WEIGHTLESS, Piece, Pieces
from georce.solver.scoring import Scoring
from georce.solver.settings import Settings
from georce.storage.options import ReadOptions
from georce.storage.rows.columns import NoColumnError, listing
from georce.storage.source import Source
from georce.workers.batch import layout_of

Opener = Callable[[ReadOptions], tuple[Space, Source]]


def open_like(fitted: Result, options: ReadOptions, opener: Opener) -> tuple[Space, Source]:
    """The new rows, in the columns of the `fitted` ones if they have those, in whatever order."""
    names = [name for name in fitted.columns or () if not name.isdecimal()]
    if options.columns is not None or options.is_along_axis or not names:
        return opener(options)
    try:
        return opener(options.model_copy(update={"columns": tuple(names)}))
    except NoColumnError:
        space, source = opener(options)
    own = [name for name in source.columns or () if not name.isdecimal()]
    if own and own != names and not space.roles:
        raise InputError(
            f"The means are of the columns {listing(names)}, but the new rows have {listing(own)}. "
            "If those are the same, name them in that order with --columns."
        )
    return space, source


class Application:
    """`known` tells, for each group of the new rows, whether `fitted` has a mean for it."""

    def __init__(self, fitted: Result, space: Space, source: Source, settings: Settings) -> None:
        self.fitted, self.known, places = fitted, None, None
        manifold, groups = space.bind(source.point_shape, settings.precision), fitted.table
        if groups is None and fitted.mean is None:
            raise InputError(f"{fitted.folder} holds distances, and no means. Name the run itself.")
        means = groups.pieces if groups else _only(as_parts(np.asarray(fitted.mean)))
        first = means.read(0, True).means
        _require_same_shape(source.point_shape, first.shape[1:], space)
        first = first.reshape(len(first), -1)
        refuse(manifold.faults(first[np.isfinite(first).all(axis=1)]), lambda _: "A mean")
        is_grouped = groups is not None and not fitted.clusters
        if is_grouped != (source.group_labels is not None):
            raise InputError(
                "The means are of groups, so the new rows need their groups too."
                if is_grouped
                else "The means are not of groups. Leave the groups of the new rows out."
            )
        if groups is not None and is_grouped:
            _require_same_keys(groups, source)
            places = groups.places_of(source.group_labels or ())
            self.known = places >= 0
        settings = settings.model_copy(update={"clusters": fitted.clusters and fitted.n_groups})
        self.solver = Scoring(manifold, settings, layout_of(source), means, places)
        self.names = ("distance", "cluster") if fitted.clusters else ("distance",)

    def result(self, source: Source, table: Any, state: Any) -> Result:
        """What result.json says of the rows in a `PointTable`, once that has been written."""
        fitted, count = self.fitted, source.n_rows - source.n_skipped
        unreached = count - table.n_measured - table.n_unknown
        reason = f"{table.n_measured:,} of {count:,} rows have a distance."
        if table.n_unknown:
            reason += f" {table.n_unknown:,} are of groups that have no mean, and are marked."
        if unreached:
            reason += f" No geodesic was found to {unreached:,}."
        if fitted.status != "converged":
            reason += f" The run itself is {fitted.status}: {fitted.reason}"
        applied = {"run": fitted.folder, "n_unknown": table.n_unknown, "n_unreached": unreached}
        return fitted.changed(
            status="not_converged" if unreached else fitted.status,
            reason=reason,
            mean=None,
            groups=None,
            variance=table.squares / table.n_measured if table.n_measured else None,
            n_points=count,
            n_skipped=source.n_skipped,
            n_filtered=source.n_filtered,
            rows_read=state.rows_read,
            all_rows_read=True,
            rounds=state.rounds,
            columns=source.columns and tuple(source.columns),
            notes=tuple(source.notes),
            method="apply",
            details={"applied": applied, "outliers": self.solver.outliers(state)},
        )


def _require_same_shape(new: tuple[int, ...], old: tuple[int, ...], space: Space) -> None:
    """A matrix may also be written as a row."""
    if new == old or (1 in (len(new), len(old)) and prod(new) == prod(old)):
        return
    advice = "Choose the same columns with --columns."
    if space.name == "spd" and 3 in (len(new), len(old)):
        advice = "One of them is complex: give the new points in the type that the old ones had."
    raise InputError(f"The new points have shape {new}, and the means {old}. {advice}")


def _require_same_keys(groups: Groups, source: Source) -> None:
    """Groups are matched by their labels, which hold the keys in order and times by their zone."""
    old, new = (each.keys(slice(1)) for each in (groups, Groups.of_source(source, groups.pieces)))
    is_reordered = any(name in old and at != [*old].index(name) for at, name in enumerate(new))
    if len(new) != (len(old) or 1) or is_reordered:
        raise InputError(
            f"The means are grouped by {listing([*old]) or 'one key'}, and the new rows by "
            f"{listing([*new])}. Give the keys, or an array's axes, in the same order."
        )
    for (name, ours), theirs in zip(new.items(), old.values(), strict=False):
        zones = [getattr(each.type, "tz", "") for each in (ours, theirs)]
        if "" not in zones and zones[0] != zones[1]:
            now, then = (zone or "no zone" for zone in zones)
            raise InputError(
                f"The times in {name} have {now}, and those of the means {then}. Convert the new "
                "ones to that, in a data frame or a Parquet file."
            )


def _only(mean: np.ndarray) -> Pieces:
    return Pieces.of(Piece.blank(1, (), WEIGHTLESS)._replace(means=mean[None]))
