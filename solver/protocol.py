"""The values that pass between the solver, the coordinator and the workers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Protocol, Self

import numpy as np

if TYPE_CHECKING:
    from georce.geometry.manifold import Manifold

Batch = tuple[int, ...]
"""The numbers of the blocks that a worker reads for one task. See `Selection` for variants."""

Status = Literal["converged", "not_converged", "not_unique"]
Minimum = Literal["proved", "searched", "local"]
Form = Literal["padded", "sent", "joined", "apart"]
# Best first. A mean that is one of several is still a mean; an unconverged one may be anywhere.
STATUSES: tuple[Status, ...] = ("converged", "not_unique", "not_converged")
MINIMA: tuple[Minimum | None, ...] = ("proved", "searched", "local")

CONVERGED = "The error estimate is within the tolerance."


class Layout(NamedTuple):
    """All that the solver knows of the data before it asks for a round."""

    n_rows: int
    block_rows: int
    block_weights: np.ndarray
    block_sums: Callable[[], np.ndarray]  # rows in memory are added up only if it is called
    n_groups: int | None
    group_sizes: np.ndarray | None = None  # in rows
    job_rows: int = 0  # if these rows are one shard of more, for all of which code is compiled


class Points(NamedTuple):
    """Rows of the data. One that was skipped, or only pads a batch, is NaN and has weight 0."""

    rows: Any
    weights: Any
    groups: Any  # None if the data have none
    numbers: Any  # positions in the input


class Selection(NamedTuple):
    """Which rows of its blocks a batch means."""

    slices: int = 1  # above 1, a batch numbers equal slices of blocks instead of whole blocks
    size: int | None = None  # thins the rows to a weighted random sample of this size
    seed: int = 0
    is_drawn: bool = False  # if so, a batch is (start, stop, *blocks), as `shuffle.py` makes them
    room: int = 0  # a batch is padded to this many rows at least, so that one program serves all
    is_checked: bool = False  # whether earlier rounds have found every row to be on the manifold

    # If given, a batch is the number of a shard of groups, and this reads its rows.
    shards: Callable[[int], Points] | None = None

    def blocks(self, batch: Batch) -> Batch:
        if self.shards:
            return ()
        return batch[2:] if self.is_drawn else tuple(unit // self.slices for unit in batch)


class Answer(Protocol):
    def merge(self, later: Self) -> Self:
        """The answer for the rows of both."""


@dataclass(frozen=True)
class Query:
    """A question about some rows. Its answer depends on nothing else, so it can be redone."""

    selection: Selection

    def form(self, manifold: Manifold) -> Form:
        """How it takes a batch's blocks: apart, joined, padded too, or also sent to a GPU."""
        return "joined"

    def answer(self, manifold: Manifold, points: Points) -> Any:
        """An `Answer`, or any record if the round has one batch."""
        raise NotImplementedError


class Round(NamedTuple):
    query: Query
    batches: Sequence[Batch]


@dataclass(frozen=True)
class Progress:
    """Where a run stands. A figure that is not known, or has no meaning yet, is None."""

    phase: str
    rounds: int  # steps of the mean; those on a sample do not count
    rows_read: int
    energy: float | None = None
    step: float | None = None
    error_estimate: float | None = None
    target: float | None = None  # tol × spread: the error estimate that counts as converged
    alpha: float | None = None
    V_norm: float | None = None  # of the last update's Ṽ, for each unit of weight
    W_min: float | None = None  # the extreme eigenvalues of Ŵ
    W_max: float | None = None
    geodesic_error: float | None = None  # what inexact geodesics add to the error of V̂
    round_rows: float | None = None  # of the next round
    rows_left: float | None = None  # to be read from that round on, at a guess


class Verdict(NamedTuple):
    status: Status
    reason: str
    minimum: Minimum | None  # None for a group without weight


WEIGHTLESS = Verdict("not_converged", "All its rows have weight 0.", None)


class Piece(NamedTuple):
    """The answers of some consecutive groups."""

    means: np.ndarray  # (groups, *point_shape); (groups, 0) if they were not asked for
    variances: np.ndarray
    errors: np.ndarray
    verdicts: np.ndarray  # positions in `wordings`
    wordings: list[Verdict]

    @classmethod
    def blank(cls, count: int, shape: tuple[int, ...], verdict: Verdict) -> Piece:
        means, unknown = np.full((count, *shape), np.nan), np.full(count, np.nan)
        return cls(means, unknown, np.full(count, np.inf), np.zeros(count, np.int32), [verdict])

    @classmethod
    def of(cls, solution: Solution) -> Piece:
        known: dict[Verdict, int] = {}
        each = map(Verdict, solution.statuses, solution.reasons, solution.minima)
        codes = np.array([known.setdefault(verdict, len(known)) for verdict in each], np.int32)
        return cls(solution.means, solution.variances, solution.error_estimates, codes, [*known])

    def take(self, chosen: Any) -> Piece:
        return Piece._make((*(array[chosen] for array in self[:-1]), self.wordings))

    def enter(self, places: np.ndarray, other: Piece) -> None:
        """Overwrite the answers at `places`."""
        if self.means.size:
            self.means[places] = other.means
        self.variances[places], self.errors[places] = other.variances, other.errors
        self.verdicts[places] = other.verdicts + len(self.wordings)
        self.wordings.extend(other.wordings)


class Pieces(NamedTuple):
    """The answers of all groups, wherever they are kept."""

    edges: np.ndarray  # the first group of each piece, and then the number of groups
    read: Callable[[int, bool], Piece]  # takes a piece's number, and whether its means are needed

    @classmethod
    def of(cls, *held: Piece) -> Pieces:
        return cls(np.cumsum([0, *(len(piece.means) for piece in held)]), _Held(held))

    def column(self, name: str) -> np.ndarray:
        """All the `means`, `variances` or `errors`."""
        pieces = (self.read(number, name == "means") for number in range(len(self.edges) - 1))
        return np.concatenate([getattr(piece, name) for piece in pieces])


@dataclass(frozen=True)
class _Held:
    pieces: tuple[Piece, ...]

    def __call__(self, number: int, with_means: bool) -> Piece:
        return self.pieces[number]


@dataclass(frozen=True)
class Solution:
    """The solver's answer, with one entry for each group; ungrouped data is one group."""

    means: np.ndarray  # (groups, *point_shape), in the input's coordinates
    variances: np.ndarray
    error_estimates: np.ndarray  # infinite where nothing is known
    statuses: list[Status]
    reasons: list[str]  # why each stopped, in plain words
    rounds: int
    rows_read: int
    all_rows_read: bool
    method: str
    geodesics: str
    minima: list[Minimum | None]  # None for a group without weight
    details: dict[str, Any] = field(default_factory=dict)  # "confidence", "pga", "outliers", ...
    cluster_sizes: np.ndarray | None = None  # rows in each, if the groups are clusters
    notes: tuple[str, ...] = ()  # warnings about the details
    is_unfinished: bool = False  # then all have the one reason
    remark: str = ""  # what must be said of the clusters as a whole
    pieces: Pieces | None = None  # of very many groups; the entries above are then empty
