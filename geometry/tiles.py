"""Runs a function of points over any number of rows, with one compilation.

Host arrays have a row for each point. Compiled code sees a tile at a time, small enough to stay
in cache, with the points on the last axis.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from georce.geometry.linalg import keep

# Numbers in one array of a tile. On a CPU a few dozen such arrays fit in the L2 cache; a GPU needs
# millions of numbers to fill it.
TILE_NUMBERS = {"cpu": 2**13, "accelerator": 2**23}
LARGEST_TILE = {"cpu": 2**11, "accelerator": 2**17}
# Networks multiply matrices, which wants a batch more than it wants the cache. Their tiles grow to
# this many points while one array stays within the memory budget, in numbers.
SMALLEST_TILE = 8
MEMORY_BUDGET = 2**23
# Tiles in one call on a CPU, which spreads the cost of the call.
TILES_A_CALL = 16
# The named pass would remove the barriers of `linalg.keep` before they have had their effect.
CPU_OPTIONS = {"xla_disable_hlo_passes": "cse_barrier_expander", "xla_cpu_prefer_vector_width": 512}


def _device() -> str:
    return "cpu" if jax.default_backend() == "cpu" else "accelerator"


def tile_size(numbers: int, most: int | None = None) -> int:
    """How many points go in a tile when each takes `numbers` numbers: a power of two."""
    wanted = max(TILE_NUMBERS[_device()] // numbers, SMALLEST_TILE)
    size = max(1, min(wanted, MEMORY_BUDGET // numbers, most or LARGEST_TILE[_device()]))
    return 1 << (size.bit_length() - 1)


def run(
    function: Callable[..., Any],
    shared: Any,
    arrays: Sequence[np.ndarray],
    *,
    tile: int,
    tiles: int | None = None,
    options: tuple[Hashable, ...] = (),
) -> Any:
    """`function(shared, *arrays, *options)` for all rows, as NumPy arrays with a row for each.

    `shared` is any pytree. `function` and `options` are part of the compiled code's identity.
    """
    chunk = tile * (tiles or (TILES_A_CALL if _device() == "cpu" else 1))
    count = len(arrays[-1])
    with jax.enable_x64(True):
        parts = []
        for start in range(0, max(count, 1), chunk):
            pieces = [_pad(array[start : start + chunk], tile, chunk) for array in arrays]
            used = -(-min(chunk, count - start) // tile)
            parts.append(_compiled()(function, options, tile, shared, pieces, used))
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


@cache
def _compiled() -> Callable[..., Any]:
    options = CPU_OPTIONS if _device() == "cpu" else None
    return jax.jit(_run_chunk, static_argnums=(0, 1, 2), compiler_options=options)


def _run_chunk(
    function: Callable[..., Any],
    options: tuple[Hashable, ...],
    tile: int,
    shared: Any,
    arrays: list[Array],
    used: Array,
) -> Any:
    @jax.jit  # so that finding the shapes and building the loop share one trace
    def on_tile(shared: Any, arrays: list[Array], start: Array) -> Any:
        pieces = [jax.lax.dynamic_slice_in_dim(array, start, tile) for array in arrays]
        pieces = keep([jnp.moveaxis(piece, 0, -1) for piece in pieces])
        found = keep(function(shared, *pieces, *options))
        return jax.tree.map(lambda each: jnp.moveaxis(each, -1, 0), found)

    chunk = len(arrays[0])
    if chunk == tile:
        return on_tile(shared, arrays, 0)

    def store(number: Array, results: Any) -> Any:
        start = number * tile
        put = partial(jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(put, results, on_tile(shared, arrays, start))

    shapes = on_tile.eval_shape(shared, arrays, used * tile)
    empty = jax.tree.map(lambda each: jnp.zeros((chunk, *each.shape[1:]), each.dtype), shapes)
    return jax.lax.fori_loop(0, used, store, empty)
