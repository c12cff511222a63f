"""The three ways across the line between the host and the device, and the sizes that cross it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from math import prod
from typing import Any

import numpy as np

from georce.geometry.backend import compiling
from georce.geometry.backend.arrays import jax
from georce.geometry.backend.compiling import Profile

# The foot of the ladder of sizes: below it, a call costs more than its rows.
SMALLEST_SIZE = 64
# JAX reads a NumPy array in place only if it starts on a cache line.
LINE_BYTES = 64
# The largest tile on a CPU.
FILLED_ROWS = 2**11


def is_cpu() -> bool:
    return jax.default_backend() == "cpu"


def upload(values: Any) -> Any:
    with numerics():
        return jax.device_put(values)


def download(values: Any) -> Any:
    if is_cpu():  # there is nothing to overlap, and this is quicker
        return jax.tree.map(np.asarray, values)
    return jax.device_get(values)


def launch(
    function: Callable[..., Any],
    static: Any,
    *arguments: Any,
    profile: Profile = "optimised",
) -> Any:
    """Starts `function(static, *arguments)` as compiled code. The results stay on the device."""
    with numerics():
        return compiling.jit(function, profile)(static, *arguments)


@contextmanager
def numerics() -> Iterator[None]:
    """Full precision, for this thread alone, so that the user's own JAX settings stay."""
    with jax.enable_x64(True), jax.default_matmul_precision("highest"):
        yield


def padded_size(count: int) -> int:
    """The next size on the ladder: a power of two, so that padding is less than half a call."""
    return max(SMALLEST_SIZE, 1 << int(count - 1).bit_length())


def empty(
    shape: tuple[int, ...], dtype: Any, allocate: Callable[..., np.ndarray] = np.empty
) -> np.ndarray:
    """An array that a CPU device reads without a copy."""
    size = prod(shape) * np.dtype(dtype).itemsize
    raw = allocate(size + LINE_BYTES, np.uint8)
    return raw[-raw.ctypes.data % LINE_BYTES :][:size].view(dtype).reshape(shape)


def padded(*parts: np.ndarray, size: int, filling: float) -> np.ndarray:
    """The parts end to end, in an `empty` array of `size` rows.

    No tile on a CPU reaches far past the parts, so the rest is zeros, which cost nothing unread.
    """
    count = sum(map(len, parts))
    end = min(count + FILLED_ROWS, size)
    array = empty((size, *parts[0].shape[1:]), parts[0].dtype, np.zeros if end < size else np.empty)
    np.concatenate(parts, out=array[:count])
    array[count:end] = filling
    return array
