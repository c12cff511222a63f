"""A seeded random order of all rows, any stretch of which is a mini-batch that is cheap to read.

A store is read a block at a time, so rows are shuffled within *windows*: sets of blocks that a
worker can hold. Each block of a window gives its share of a stretch, and gives it at random, so a
mini-batch is a stratified sample of its window. The blocks of a window are spread evenly over the
data, and data of up to `WINDOW_NUMBERS` are one window.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from math import ceil
from typing import Any

import numpy as np

from georce.solver import records
from georce.solver.protocol import Batch, Layout

# 128 MiB in float64: a quarter of a worker's memory, and a few seconds from an object store.
WINDOW_NUMBERS = 2**24


@dataclass(frozen=True)
class Stretches(Sequence[Batch]):
    """Batches, listed only when they are asked for, since a round may have a million."""

    blocks: np.ndarray
    table: np.ndarray  # for each: its start and stop in its window, and the window's in `blocks`

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, place: Any) -> Any:
        if not isinstance(place, slice):
            return self[place:][0] if place == -1 else self[place : place + 1][0]
        rows = self.table[place].tolist()
        return [(start, stop, *self.blocks[a:b].tolist()) for start, stop, a, b in rows]


class Shuffle:
    def __init__(
        self, layout: Layout, width: int, seed: int, batch_rows: int, reuses: bool
    ) -> None:
        """Rounds outgrow a window, so later ones are a batch each, unless a run `reuses` them."""
        count, size = len(layout.block_weights), layout.block_rows
        self.blocks, self._weights = _scrambled(count, seed), layout.block_weights
        # A power of two covers the data evenly.
        first = 1 << (max(WINDOW_NUMBERS // (width * size), 1).bit_length() - 1)
        first = count if count * size * width <= WINDOW_NUMBERS else first
        later = max(batch_rows // size, 1)
        if reuses:
            first = later = max(first, ceil(batch_rows / size) + 1)
        self._edges = np.r_[0, np.arange(first, count, later), count]
        sizes = np.minimum(size, layout.n_rows - self.blocks * size)
        self._starts = np.r_[0, np.cumsum(sizes)][self._edges]

    def blocks_behind(self, stop: int) -> int:
        """How many blocks the first `stop` rows stand for: a window's, or those read to the end."""
        return int(self._edges[max(np.searchsorted(self._starts, stop, "right") - 1, 1)])

    def batches(self, start: int, stop: int, most: int) -> Stretches:
        """The rows from `start` up to `stop`, in batches of at most `most`, each of one window."""
        first, last = np.searchsorted(self._starts, [start, stop - 1], "right") - 1
        cuts = self._starts[first : last + 2].clip(start, stop)
        parts = -(-np.diff(cuts) // most)
        own, part = np.arange(len(parts)).repeat(parts), records.ranges(0 * parts, parts)
        ends = [cuts[own] + np.diff(cuts)[own] * each // parts[own] for each in (part, part + 1)]
        window, offset = first + own, self._edges[first]
        table = np.c_[
            np.transpose(ends - self._starts[window]),
            self._edges[window] - offset,
            self._edges[window + 1] - offset,
        ]
        return Stretches(self.blocks[offset : self._edges[last + 1]], table)

    def window_at(self, share: float) -> Batch:
        """The blocks of the window in which this share of the weight is passed."""
        ends = np.cumsum(np.add.reduceat(self._weights[self.blocks], self._edges[:-1]))
        window = np.searchsorted(ends[:-1], share * ends[-1], "right")
        return tuple(self.blocks[self._edges[window] : self._edges[window + 1]].tolist())


def drawn(count: int, block_rows: int, seed: tuple[int, ...], start: int, stop: int) -> np.ndarray:
    """The places of a stretch's rows, sorted, among the `count` rows of its window."""
    whole, short = divmod(count, block_rows)
    blocks, shifts, places = _permutations(whole, block_rows, seed)
    first, last = start * short // count, stop * short // count
    found = [whole * block_rows + places[places < short][first:last]]
    if whole:  # the whole blocks take turns, and each goes through `places` from its own shift
        turn, block = np.divmod(np.arange(start - first, stop - last), whole)
        found.append(blocks[block] * block_rows + (places[turn] + shifts[block]) % block_rows)
    return np.sort(np.concatenate(found))


@lru_cache(1)
def _permutations(count: int, size: int, seed: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    random = np.random.default_rng([*seed, 3])
    return _scrambled(count, seed[0]), random.integers(size, size=count), random.permutation(size)


def _scrambled(count: int, seed: int) -> np.ndarray:
    """A random order, whose first 2ᵏ places fall one in each of 2ᵏ equal stretches (Owen, 1995)."""
    random, places = np.random.default_rng([seed, 2]), np.zeros(1, int)
    while len(places) < count:
        first = random.integers(2, size=len(places))
        places = places.repeat(2) + len(places) * np.c_[first, 1 - first].ravel()
    return np.argsort(places[np.sort(random.choice(len(places), count, replace=False))])
