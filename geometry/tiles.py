"""Runs a function of points over any number of rows, with one compilation.

Host arrays have a row for each point. Compiled code sees a tile at a time, small enough to stay
in cache, with the points on the last axis.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from georce.geometry import compiling
from georce.geometry.linalg import keep

# Numbers in one array of a tile. On a CPU a few such arrays fit in the L2 cache; a GPU needs
# millions of numbers to fill it.
TILE_NUMBERS = {"cpu": 2**14, "accelerator": 2**23}
LARGEST_TILE = {"cpu": 2**11, "accelerator": 2**16}
# Networks multiply matrices, which wants a batch more than it wants the cache. Their tiles grow to
# this many points while one array stays within the memory budget, in numbers.
SMALLEST_TILE = 8
MEMORY_BUDGET = 2**23
# Tiles in one call on a CPU, which spreads the cost of the call.
TILES_A_CALL = 16
# Work of up to this many numbers and points takes less time than optimising its code would. It has
# tiles of its own, so that a few points do not pay for many.
SMALL_WORK, SMALL_COUNT = 2**16, 1024
SMALL_TILE_NUMBERS, LARGEST_SMALL_TILE = 2**11, 128


def _device() -> str:
    return "cpu" if jax.default_backend() == "cpu" else "accelerator"


def tile_size(numbers: int, hasty: bool = False) -> int:
    """How many points go in a tile when each takes `numbers` numbers: a power of two."""
    if hasty:
        size = min(SMALL_TILE_NUMBERS // numbers, LARGEST_SMALL_TILE)
    else:
        wanted = max(TILE_NUMBERS[_device()] // numbers, SMALLEST_TILE)
        size = min(wanted, MEMORY_BUDGET // numbers, LARGEST_TILE[_device()])
    return 1 << (max(size, 1).bit_length() - 1)


def is_small(count: int, numbers: int) -> bool:
    return _device() == "cpu" and count <= SMALL_COUNT and count * numbers <= SMALL_WORK


def run(
    function: Callable[..., Any],
    shared: Any,
    arrays: Sequence[np.ndarray],
    numbers: int,
    *options: Hashable,
    hasty: bool | None = None,
    tile: int | None = None,
) -> Any:
    """`function(shared, *arrays, *options)` for all rows, as NumPy arrays with a row for each.

    `shared` is any pytree, and each row takes about `numbers` numbers of work. `function` and
    `options` are part of the compiled code's identity. Which code runs depends on the arguments
    alone, so equal calls give equal bits.
    """
    count = len(arrays[-1])
    hasty = is_small(count, numbers) if hasty is None else hasty
    tile = tile or tile_size(numbers, hasty)
    alone = hasty or _device() != "cpu" or tile * numbers > 4 * TILE_NUMBERS["cpu"]
    chunk = tile if alone else tile * TILES_A_CALL
    compiled, parts = compiling.jit(_run_chunk, (0, 1, 2, 3), hasty), []
    with jax.enable_x64(True), jax.default_matmul_precision("highest"):
        for start in range(0, max(count, 1), chunk):
            pieces = [_pad(array[start : start + chunk], tile, chunk) for array in arrays]
            used = -(-min(chunk, count - start) // tile)
            parts.append(compiled(function, options, tile, hasty, shared, pieces, used))
            if len(parts) > 1:
                # One call is queued while another runs, and no more: each holds its workspace.
                jax.block_until_ready(parts[-2])
    if len(parts) == 1:
        return jax.tree.map(lambda piece: np.asarray(piece)[:count], parts[0])
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *parts)


def _pad(array: np.ndarray, tile: int, chunk: int) -> np.ndarray:
    """Fills the last tile with copies of a real row, which converge like one."""
    dtype = np.float64 if array.dtype.kind == "f" else array.dtype
    if len(array) == chunk:
        return array.astype(dtype, copy=False)
    padded = np.zeros((chunk, *array.shape[1:]), dtype)
    padded[: len(array)] = array
    padded[len(array) : -(-len(array) // tile) * tile] = array[-1:]
    return padded


def _run_chunk(
    function: Callable[..., Any],
    options: tuple[Hashable, ...],
    tile: int,
    hasty: bool,
    shared: Any,
    arrays: list[Array],
    used: Array,
) -> Any:
    @jax.jit  # so that finding the shapes and building the loop share one trace
    def on_tile(shared: Any, pieces: list[Array]) -> Any:
        pieces = keep([jnp.moveaxis(piece, 0, -1) for piece in pieces])
        found = compiling.tuned(lambda *given: function(*given, *options), hasty, shared, *pieces)
        return jax.tree.map(lambda each: jnp.moveaxis(each, -1, 0), keep(found))

    chunk = len(arrays[0])
    if chunk == tile:
        return on_tile(shared, arrays)

    def store(number: Array, results: Any) -> Any:
        start = number * tile
        put = partial(jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        pieces = [jax.lax.dynamic_slice_in_dim(array, start, tile) for array in arrays]
        return jax.tree.map(put, results, on_tile(shared, pieces))

    shapes = on_tile.eval_shape(shared, [array[:tile] for array in arrays])
    empty = jax.tree.map(lambda each: jnp.zeros((chunk, *each.shape[1:]), each.dtype), shapes)
    return jax.lax.fori_loop(0, used, store, empty)
