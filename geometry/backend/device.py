"""The line between the host and the device: what crosses it, in what sizes, and in what memory."""

import os
import weakref
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cache
from math import prod
from typing import Any, TypeVar

import numpy as np

from georce.errors import GeorceError
from georce.geometry.backend import compiling
from georce.geometry.backend.arrays import is_cpu, jax, may_leave_gpu_asleep
from georce.geometry.backend.compiling import Profile

# The foot of the ladder of sizes: below it, a call costs more than its rows.
SMALLEST_SIZE = 64
# JAX reads a NumPy array in place only if it starts on a cache line.
LINE_BYTES = 64
# The largest tile on a CPU.
FILLED_ROWS = 2**11
# A launch on a GPU and the wait for it take as long as a CPU takes over this many numbers.
BULK_NUMBERS = 2**17
# A worker plans for its part of a GPU that this many share. It does so however many there are,
# since other tiles would give other bits.
MOST_SHARERS = 16
# Of a GPU that does not tell: the smallest that clouds rent out.
ASSUMED_BYTES = 16 * 10**9
# The share of a GPU's memory that JAX may take: the variables that set it, and its default.
SHARE_VARIABLES, DEFAULT_SHARE = ("XLA_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_MEM_FRACTION"), 0.75
# What still runs out of memory at a thousandth of its planned size lacks room for something else.
MOST_HALVINGS = 10
# In the words of XLA, and of PyTorch.
OUT_OF_MEMORY = "RESOURCE_EXHAUSTED", "CUDA out of memory"

Value = TypeVar("Value")

halvings = 0  # of every tile on this process's GPU, because it has run out of memory
counts = Counter[str]()  # of this process's "launches", and of the "rows_redone" on the host
_sent: dict[int, Any] = {}  # the device's copies of arrays on the host, by the ids of those


def is_bulk(numbers: float) -> bool:
    """Whether there is a GPU, and work on so many numbers is worth sending to it.

    It is not worth the seconds of starting one, in a user's process that has done without JAX.
    """
    return numbers >= BULK_NUMBERS and not may_leave_gpu_asleep() and not is_cpu()


def on_cpu() -> AbstractContextManager[Any]:
    """Keeps this thread's JAX on the host, unless the user has tied it to a GPU."""
    if not is_cpu():
        with suppress(RuntimeError):
            return jax.default_device(jax.devices("cpu")[-1])
    return nullcontext()


@cache
def gpu_bytes() -> int:
    """The memory of the whole GPU, whatever share of it this process may take."""
    if not (limit := (jax.devices()[0].memory_stats() or {}).get("bytes_limit")):
        return ASSUMED_BYTES
    shares = filter(None, map(os.environ.get, SHARE_VARIABLES))
    return int(limit / float(next(shares, DEFAULT_SHARE)))


def planned_bytes() -> int:
    """What a launch may take besides its batch: about half of a worker's part of the GPU.

    As a power of two, it is the same on all GPUs of a kind.
    """
    return (1 << gpu_bytes().bit_length() - 1) // (2 * MOST_SHARERS)


def within_memory(work: Callable[[], Value]) -> Value:
    """`work()`, again in tiles of half the size for as long as the GPU runs out of memory."""
    global halvings
    while True:
        try:
            return work()
        except Exception as error:  # XLA's status comes in exceptions of several types
            if not any(each in str(error) for each in OUT_OF_MEMORY) or is_cpu():
                raise
        if halvings == MOST_HALVINGS:
            halvings = 0
            raise GeorceError(
                "A worker's GPU is out of memory, even for the smallest tiles. Free it of other "
                "programs, raise cluster.gpus_per_worker to give each worker more of it, or set "
                "that to 0 to use the cores. Then resume the run."
            )
        halvings += 1


def send_ahead(values: Any) -> None:
    """Starts the transfers that `upload` would make. Each copy lasts as long as its original."""
    with suppress(jax.errors.JaxRuntimeError):  # `upload` meets it again
        for array in jax.tree.leaves(values):
            _sent[id(array)] = upload(array)
            weakref.finalize(array, _sent.pop, id(array), None)


def upload(values: Any) -> Any:
    with numerics():
        return jax.device_put(jax.tree.map(lambda each: _sent.get(id(each), each), values))


def download(values: Any) -> Any:
    """The one place where the host waits for the device."""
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
    counts["launches"] += 1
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


def padded(*parts: np.ndarray, size: int, filling: float, fills: bool = False) -> np.ndarray:
    """The parts end to end, in an `empty` array of `size` rows.

    No tile on a CPU reaches far past the parts, so the rest is zeros, which cost nothing unread.
    A GPU reads every row, and needs a padding that `fills` them all.
    """
    count = sum(map(len, parts))
    end = size if fills else min(count + FILLED_ROWS, size)
    array = empty((size, *parts[0].shape[1:]), parts[0].dtype, np.zeros if end < size else np.empty)
    np.concatenate(parts, out=array[:count])
    array[count:end] = filling
    return array
