"""What the workers are asked about groups: to sort their rows into shards, and to solve those."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from georce.geometry.manifold import Manifold
from georce.solver import records
from georce.solver.groups import shard
from georce.solver.groups.shelf import Shelf, piece_name
from georce.solver.protocol import Form, Points, Query
from georce.solver.settings import Settings


class Tally(NamedTuple):
    """All that the coordinator hears of some shards."""

    has_rows: Any  # for each shard, whether any of its rows has weight
    rows_read: int = 0
    rounds: int = 0  # of the group that took the most
    groups: int = 0  # that have a variance
    energy: float = 0  # the sum of those
    error: float = 0  # the largest

    def merge(self, later: "Tally") -> "Tally":
        return Tally(
            has_rows=self.has_rows | later.has_rows,
            rows_read=self.rows_read + later.rows_read,
            rounds=max(self.rounds, later.rounds),
            groups=self.groups + later.groups,
            energy=self.energy + later.energy,
            error=max(self.error, later.error),
        )


@dataclass(frozen=True)
class Gather(Query):
    """The map side of a shuffle: a batch's rows go on the shelf, sorted by shard."""

    shelf: Shelf
    spool_rows: int  # of every batch but the last
    edges: np.ndarray
    large: np.ndarray

    def answer(self, manifold: Manifold, points: Points) -> Tally:
        count, widths = len(self.edges) - 1, np.diff(self.edges)
        shard_of = np.arange(count, dtype=np.min_scalar_type(count)).repeat(widths)
        shard_of[self.large] = count
        shards = np.where(points.weights > 0, shard_of[points.groups], count)
        ends = np.cumsum(np.bincount(shards, minlength=count)[:count])
        spool, order = int(points.numbers[0]) // self.spool_rows, records.stable_order(shards)
        self.shelf.put_rows(spool, points, order[: ends[-1]], ends)
        return Tally(np.diff(ends, prepend=0) > 0, rows_read=len(shards))


@dataclass(frozen=True)
class Solve(Query):
    """The reduce side: the means of a shard's groups go on the shelf."""

    shelf: Shelf
    goal: str
    edges: np.ndarray
    settings: Settings
    init: np.ndarray | None  # a row for each group
    job_rows: int

    def answer(self, manifold: Manifold, points: Points) -> Tally:
        number = int(self.edges.searchsorted(points.groups[0], "right")) - 1
        start, stop = self.edges[number : number + 2].tolist()
        points = points._replace(groups=points.groups - start)
        init = None if self.init is None else self.init[start:stop]
        given = points, stop - start, init, self.job_rows
        piece, rounds, rows_read = shard.solve(manifold, self.settings, *given)
        self.shelf.put_piece(piece_name(self.goal, number), piece)
        is_found = np.isfinite(piece.variances)
        energy, error = piece.variances[is_found].sum(), piece.errors[is_found].max(initial=0)
        return Tally(np.False_, rows_read, rounds, int(is_found.sum()), float(energy), float(error))


@dataclass(frozen=True)
class Among(Query):
    """Any other query, about some of the groups, which it numbers from 0."""

    groups: np.ndarray  # sorted
    query: Query

    def form(self, manifold: Manifold) -> Form:
        return self.query.form(manifold)

    def answer(self, manifold: Manifold, points: Points) -> Any:
        places = self.groups[:-1].searchsorted(points.groups).astype(np.int32)
        weights = np.where(self.groups[places] == points.groups, points.weights, 0)
        return self.query.answer(manifold, points._replace(weights=weights, groups=places))
