"""Hands rows to compiled code a chunk at a time, without a copy where that is possible.

JAX reads an array in place only if it starts on a cache line. Any other it copies, to fresh pages
each time, which can cost more than the work on it.
"""

from math import prod

import jax
import numpy as np
from jax import Array

from georce.geometry.backend.pytrees import pytree, traced

LINE_BYTES = 64


@pytree
class Window:
    """The rows of a chunk, which begin `offset` numbers into `flat`."""

    flat: Array | np.ndarray = traced()
    offset: Array | int = traced()
    row_shape: tuple[int, ...]

    def rows(self, start: Array | int, count: int) -> Array:
        width = prod(self.row_shape)
        first = self.offset + start * width
        numbers = jax.lax.dynamic_slice_in_dim(self.flat, first, count * width)
        return numbers.reshape(count, *self.row_shape)


class Stage:
    """One array's windows. Each stays valid until the next but one is asked for."""

    def __init__(self, array: np.ndarray, tile: int, chunk: int) -> None:
        self._array, self._tile, self._chunk = array, tile, chunk
        self._dtype = np.dtype(np.float64) if array.dtype.kind == "f" else array.dtype
        self._width = prod(array.shape[1:])
        self._size = chunk * self._width + LINE_BYTES // self._dtype.itemsize
        self._buffers: dict[int, np.ndarray] = {}

    def window(self, start: int) -> Window:
        array = self._array
        if array.dtype == self._dtype and array.flags.c_contiguous and array.flags.aligned:
            flat, first = array.reshape(-1), start * self._width
            offset = flat[first:].ctypes.data % LINE_BYTES // array.itemsize
            if offset <= first <= len(flat) - self._size:
                return Window(flat[first - offset :][: self._size], offset, array.shape[1:])
        return Window(self._copy(start), 0, array.shape[1:])

    def _copy(self, start: int) -> np.ndarray:
        turn = start // self._chunk % 2
        if turn not in self._buffers:
            raw = np.empty(self._size * self._dtype.itemsize + LINE_BYTES, np.uint8)
            self._buffers[turn] = raw[-raw.ctypes.data % LINE_BYTES :][: len(raw) - LINE_BYTES]
        flat, rows = self._buffers[turn].view(self._dtype), self._array[start : start + self._chunk]
        room = flat[: self._chunk * self._width].reshape(self._chunk, *rows.shape[1:])
        room[: len(rows)] = rows
        # The last tile is completed with copies of a real row, which converge like one.
        end = max(1, -(-len(rows) // self._tile)) * self._tile
        room[len(rows) : end] = rows[-1] if len(rows) else 0
        return flat
