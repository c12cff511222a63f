"""New rows against a finished result: what `georce apply` and `georce.apply` have in common."""

from collections.abc import Callable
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
from georce.storage.rows.labels import LabelEncoder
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
        if (first := means.read(0, True).means)[0].size != manifold.coordinates.width:
            raise InputError(
                f"The new points have shape {source.point_shape}, and the means {first.shape[1:]}. "
                "Choose the same columns with --columns."
            )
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
            places = _places(groups, source)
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


def _only(mean: np.ndarray) -> Pieces:
    return Pieces.of(Piece.blank(1, (), WEIGHTLESS)._replace(means=mean[None]))


def _places(groups: Groups, source: Source) -> np.ndarray:
    """Of each new group among the fitted ones; −1 if it has no mean there."""
    assert source.group_labels is not None
    encoder = LabelEncoder()
    encoder.enter(groups.labels)
    places = np.minimum(encoder.enter(source.group_labels), len(groups))
    return np.where(np.append(np.isfinite(groups.column("variances")), False)[places], places, -1)
