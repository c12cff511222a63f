"""Solves a shard: whole groups, whose rows one worker holds."""

from functools import cache, partial
from math import ceil
from typing import NamedTuple

import numpy as np

from georce.geometry.manifold import Manifold
from georce.solver import points as point_maps
from georce.solver import records
from georce.solver.factors import solver_of_means
from georce.solver.geodesic.choice import uses_closed_form
from georce.solver.groups.karcher import proved_means
from georce.solver.methods import direct
from georce.solver.protocol import CONVERGED, WEIGHTLESS, Layout, Piece, Points, Solution, Verdict
from georce.solver.results.termination import AT_ROUNDING
from georce.solver.rows import as_one
from georce.solver.schedule import rows_in_closed_form
from georce.solver.settings import Extras, Settings

# The driver holds about a hundred numbers for each group and dimension. It gets no more of those
# at once than this, which is 26 MB; and so few need no shards.
GROUP_DIMENSIONS = 2**15

_PROVED = [
    Verdict("converged", reason, "proved")
    for reason in (CONVERGED, AT_ROUNDING.format(name="mean"))
]


class Solved(NamedTuple):
    piece: Piece
    rounds: int  # of the group that took the most
    rows_read: int


def solve(
    manifold: Manifold,
    settings: Settings,
    points: Points,
    count: int,
    init: np.ndarray | None,
    job_rows: int,
) -> Solved:
    """The groups from 0 up to `count`, of rows that all have weight. `init` has a row for each.

    Those whose means theory proves are found side by side, and the others by the driver.
    """
    shape, sizes = manifold.coordinates.shape, np.bincount(points.groups, minlength=count)
    piece, rounds, rows_read = Piece.blank(count, shape, WEIGHTLESS), 0, 0
    if direct.is_plain(manifold, settings):
        found = proved_means(manifold, settings, *points[:3])
        is_proved = found.error < np.inf
        found, proved = records.take(found, is_proved), np.flatnonzero(is_proved)
        means = point_maps.encode(manifold, found.center).reshape(-1, *shape)
        is_rounded = found.error > settings.tol * found.variance**0.5
        piece.enter(proved, Piece(means, found.variance, found.error, is_rounded, _PROVED))
        rounds, rows_read = int(found.passes.max(initial=0)), int(found.passes @ sizes[proved])
        sizes[proved] = 0
    if not len(left := np.flatnonzero(sizes)):
        return Solved(piece, rounds, rows_read)
    points = records.take(points, sizes[points.groups] > 0)
    points = records.take(points, records.stable_order(points.groups))
    # Formulas get the proofs that need all rows in one task. Curves are quicker in compiled passes.
    most = len(points.rows)
    if uses_closed_form(manifold, settings):
        most, job_rows = rows_in_closed_form(manifold), 0
    for groups in _parts(left, sizes[left], most, ceil(GROUP_DIMENSIONS / manifold.dim)):
        own = records.take(points, slice(*points.groups.searchsorted([groups[0], groups[-1] + 1])))
        own = own._replace(groups=groups.searchsorted(own.groups).astype(np.int32))
        changes = {"init": None if init is None else init[groups], "batch_size": None}
        solution = _by_driver(
            manifold, settings.model_copy(update=changes), own, len(groups), job_rows
        )
        piece.enter(groups, Piece.of(solution))
        rounds, rows_read = max(rounds, solution.rounds), rows_read + solution.rows_read
    return Solved(piece, rounds, rows_read)


def _parts(groups: np.ndarray, sizes: np.ndarray, rows: int, count: int) -> list[np.ndarray]:
    """Consecutive groups: at most `count` with at most so many `rows`, or else a single one."""
    ends, start, parts = np.cumsum(sizes), 0, []
    while start < len(groups):
        fitting = int(ends.searchsorted(ends[start] - sizes[start] + rows, "right"))
        stop = max(start + 1, min(fitting, start + count))
        parts.append(groups[start:stop])
        start = stop
    return parts


def _by_driver(
    manifold: Manifold, settings: Settings, points: Points, count: int, job_rows: int
) -> Solution:
    """The rows are one block, and every round is one batch."""
    points = points._replace(weights=points.weights / points.weights.mean())
    size, weights = len(points.rows), points.weights
    layout = Layout(
        size,
        size,
        np.array([weights.sum()]),
        lambda: weights[None] @ points.rows,
        count,
        job_rows=job_rows,
    )
    solver = solver_of_means(manifold, settings, layout, Extras())
    state, in_form = solver.start(), cache(partial(as_one, [points]))
    while current := solver.plan(state):
        query = current.query
        batch = in_form(query.form(manifold), query.selection.room)
        state = solver.advance(state, query.answer(manifold, batch))
    return solver.solution(state)
