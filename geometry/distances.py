"""Squared distances between all pairs of two sets of rows, for closed forms, in NumPy."""

from collections.abc import Callable
from typing import Any

import numpy as np

from georce.geometry.backend import linalg
from georce.geometry.frechet import columns_of

# A difference that is this share of its terms has lost six digits, and is found in another way.
CANCELLED = 1e-6
# Numbers in one temporary array: a few fit in the cache, and the allocator reuses their memory.
CACHED_NUMBERS = 2**13
# With fewer points in one, Python's overhead would show.
SMALLEST_PART = 15


class DistanceMatrix:
    """dist²(a, b) = |Log_a b|², for rows `a` (n, width) and `b` (m, width)."""

    def __init__(self, manifold: Any, a: np.ndarray, b: np.ndarray) -> None:
        self.manifold, self.a = manifold, self._prepared(manifold, a)
        self.b = self.a if b is a else self._prepared(manifold, b)

    def _prepared(self, manifold: Any, rows: np.ndarray) -> np.ndarray:
        return manifold.coordinates.decode(columns_of(rows))

    def block(self, down: slice, across: slice) -> np.ndarray:
        a, b = self.a[:, down], self.b[:, across]
        if a.shape[1] > b.shape[1]:
            return self._from_each(b, a).T
        return self._from_each(a, b)

    def _from_each(self, centers: np.ndarray, points: np.ndarray) -> np.ndarray:
        squares = np.empty((centers.shape[1], points.shape[1]))
        for place, center in enumerate(centers.T):
            anchor = self.manifold.anchor(center[:, None])
            for part in _parts(points.shape[1], len(points) // 32):
                logs = self.manifold.closed_form.log(anchor, points[:, part])
                squares[place, part] = linalg.dot(logs, logs)
        return squares


def mended(
    values: np.ndarray,
    doubtful: np.ndarray,
    exact: Callable[[np.ndarray, np.ndarray], np.ndarray],
    numbers: int,
) -> np.ndarray:
    """`values`, with `exact(i, j)` in place of those that are `doubtful`."""
    i, j = np.divmod(np.flatnonzero(doubtful), values.shape[1])
    for part in _parts(len(i), numbers):
        values[i[part], j[part]] = exact(i[part], j[part])
    return values


def _parts(count: int, numbers: int) -> list[slice]:
    size = max(SMALLEST_PART, CACHED_NUMBERS // max(numbers, 1))
    return [slice(start, start + size) for start in range(0, count, size)]
