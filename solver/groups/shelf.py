"""Where the workers keep each shard's rows and answers, as the solver sees it."""

from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from georce.solver.protocol import WEIGHTLESS, Piece, Points, Verdict


class Shelf(Protocol):
    """`workers/shelves.py` has one in memory and one in a folder. Any write may be repeated."""

    is_in_memory: ClassVar[bool]

    def put_rows(self, spool: int, points: Points, order: np.ndarray, ends: np.ndarray) -> None:
        """The rows of a batch in `order`, in which each shard's reach to its entry of `ends`."""

    def rows(self, spools: int, shard: int) -> Points:
        """A shard's rows in the order of the data, from the first so many spools."""

    def put_piece(self, name: str, piece: Piece) -> None: ...

    def piece(self, name: str, with_means: bool) -> Piece | None:
        """None if it has not been put."""

    def is_empty(self) -> bool: ...

    def loss(self, name: str) -> Exception:
        """The error for something that was put, and is not there."""


def piece_name(goal: str, shard: int | np.integer) -> str:
    """The goal is part of it, so that no piece of another tolerance is taken."""
    return f"{goal}-{shard}"


@dataclass(frozen=True)
class Gathered:
    """Reads the rows of a shard."""

    shelf: Shelf
    spools: int

    def __call__(self, shard: int) -> Points:
        return self.shelf.rows(self.spools, shard)


@dataclass(frozen=True)
class Shelved:
    """Reads the answers of a shard, with those of the large groups that lie among its own."""

    shelf: Shelf
    goal: str
    edges: np.ndarray
    has_rows: np.ndarray  # of each shard
    shape: tuple[int, ...]
    large: np.ndarray
    of_large: Piece
    if_absent: Verdict | None  # None if all must be there

    def __call__(self, shard: int, with_means: bool) -> Piece:
        start, stop = self.edges[shard : shard + 2]
        piece = self.shelf.piece(name := piece_name(self.goal, shard), with_means)
        if piece is None:
            verdict = self.if_absent if self.has_rows[shard] else WEIGHTLESS
            if verdict is None:
                raise self.shelf.loss(name)
            piece = Piece.blank(stop - start, self.shape if with_means else (0,), verdict)
        if not len(own := np.arange(*self.large.searchsorted([start, stop]))):
            return piece
        piece = Piece._make(each.copy() for each in piece)
        piece.enter(self.large[own] - start, self.of_large.take(own))
        return piece
