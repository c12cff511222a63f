"""Rows of arrays that are costly to slice, because a chunk comes whole or not at all."""

import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from georce.storage.limits import READ_BYTES

# What one process keeps of one array: a run's other needs fit beside it in a gigabyte.
CACHE_BYTES = 256 * 2**20


class ChunkCache:
    """An array that is loaded a span of whole chunks at a time, keeping the latest.

    `edges` are the rows where chunks end. Small chunks are joined, so that few loads are needed.
    """

    def __init__(
        self,
        load: Callable[[slice], np.ndarray],
        shape: tuple[int, ...],
        dtype: np.dtype,
        edges: Iterable[int],
    ) -> None:
        self._load, self.shape, self.dtype = load, shape, dtype
        least = READ_BYTES / max(1, math.prod(shape[1:]) * dtype.itemsize)
        starts = [0]
        for edge in edges:
            if edge - starts[-1] >= least and edge < shape[0]:
                starts.append(edge)
        self._edges = np.array([*starts, *shape[:1]])
        self._spans: OrderedDict[int, np.ndarray] = OrderedDict()
        self._lock = threading.Lock()

    def __getitem__(self, rows: slice) -> np.ndarray:
        first = int(np.searchsorted(self._edges, rows.start, "right")) - 1
        parts = [np.empty((0, *self.shape[1:]), self.dtype)]
        for span in range(first, int(np.searchsorted(self._edges, rows.stop))):
            start = self._edges[span]
            parts.append(self._span(span)[max(0, rows.start - start) : rows.stop - start])
        return parts[1] if len(parts) == 2 else np.concatenate(parts)

    def _span(self, span: int) -> np.ndarray:
        with self._lock:
            if span not in self._spans:
                self._spans[span] = self._load(slice(*self._edges[span : span + 2].tolist()))
            self._spans.move_to_end(span)
            while len(self._spans) > 1 and self._held_bytes() > CACHE_BYTES:
                self._spans.popitem(last=False)
            return self._spans[span]

    def _held_bytes(self) -> int:
        return sum(rows.nbytes for rows in self._spans.values())

    def __reduce__(self) -> tuple[Any, ...]:
        return ChunkCache, (self._load, self.shape, self.dtype, self._edges.tolist())


def wrap_dask(array: Any) -> ChunkCache:
    """A Dask array, computed span by span."""
    if any(math.isnan(size) for size in array.shape):
        array = array[...].compute_chunk_sizes()
    edges = np.cumsum(array.chunks[0]).tolist() if array.shape else []
    return ChunkCache(partial(_compute, array), array.shape, array.dtype, edges)


def _compute(array: Any, rows: slice) -> np.ndarray:
    values = array[rows].compute()
    return np.ma.filled(values.astype(float), np.nan) if np.ma.is_masked(values) else values
