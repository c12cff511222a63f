"""Runs a function of points over any number of rows, with one compilation.

Host arrays have a row for each point. Compiled code sees a tile at a time, small enough to stay
in cache, with the points on the last axis.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from georce.geometry.backend import compiling
from georce.geometry.backend.linalg import keep
from georce.geometry.backend.staging import Stage, Window

# Numbers in one array of a tile. On a CPU a few such arrays fit in the L2 cache; a GPU needs
# millions of numbers to fill it.
TILE_NUMBERS = {"cpu": 2**14, "accelerator": 2**23}
LARGEST_TILE = {"cpu": 2**11, "accelerator": 2**16}
# Networks multiply matrices, which wants a batch more than it wants the cache. Their tiles grow to
# this many points while one array stays within the memory budget, in numbers.
SMALLEST_TILE = 8
MEMORY_BUDGET = 2**23
# Tiles in one call on a CPU, which spreads the cost of the call.
TILES_A_CALL = 32
# Work of up to this many numbers and points takes less time than optimising its code would. It has
# tiles of its own, so that a few points do not pay for many.
SMALL_WORK, SMALL_COUNT = 2**16, 1024
SMALL_TILE_NUMBERS, LARGEST_SMALL_TILE = 2**11, 128


class Total(NamedTuple):
    """Marks a result of which only the sum over the rows is wanted, which saves storing it."""

    value: Any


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
    compiled = compiling.jit(_run_chunk, (0, 1, 2, 3, 4), hasty)

    stages = [Stage(array, tile, chunk) for array in arrays]

    def launch(start: int) -> Any:
        windows, rows = [stage.window(start) for stage in stages], min(chunk, count - start)
        return compiled(function, options, tile, chunk, hasty, shared, windows, rows)

    with jax.enable_x64(True), jax.default_matmul_precision("highest"):
        part = launch(0)
        results = _map(partial(_room, count), part)
        for start in range(0, count, chunk):
            # One call is queued while another runs, and no more: each holds its workspace.
            upcoming = launch(start + chunk) if start + chunk < count else None
            _map(partial(_collect, start), results, part)
            part = upcoming
    return results


def _map(function: Callable[..., Any], *trees: Any) -> Any:
    return jax.tree.map(function, *trees, is_leaf=lambda each: isinstance(each, Total))


def _room(count: int, part: Any) -> Any:
    if isinstance(part, Total):
        return Total(np.zeros(part.value.shape))
    return np.empty((count, *part.shape[1:]), part.dtype)


def _collect(start: int, result: Any, part: Any) -> None:
    if isinstance(part, Total):
        result.value[...] += np.asarray(part.value)
    else:
        result[start : start + len(part)] = np.asarray(part)[: len(result) - start]


def _run_chunk(
    function: Callable[..., Any],
    options: tuple[Hashable, ...],
    tile: int,
    chunk: int,
    hasty: bool,
    shared: Any,
    windows: list[Window],
    count: Array,
) -> Any:
    @jax.jit  # so that finding the shapes and building the loop share one trace
    def on_tile(shared: Any, pieces: list[Array]) -> Any:
        pieces = keep([jnp.moveaxis(piece, 0, -1) for piece in pieces])
        found = compiling.tuned(lambda *given: function(*given, *options), hasty, shared, *pieces)
        return keep(found)

    def room(found: Any) -> Any:
        if isinstance(found, Total):
            return Total(jnp.zeros(found.value.shape, found.value.dtype))
        return jnp.zeros((chunk, *found.shape[:-1]), found.dtype)

    def store(start: Array, result: Any, found: Any) -> Any:
        if isinstance(found, Total):
            return Total(result.value + jnp.where(start + jnp.arange(tile) < count, found.value, 0))
        return jax.lax.dynamic_update_slice_in_dim(result, jnp.moveaxis(found, -1, 0), start, 0)

    def turn(number: Any, results: Any) -> Any:
        pieces = [each.rows(number * tile, tile) for each in windows]
        return _map(partial(store, number * tile), results, on_tile(shared, pieces))

    results = _map(room, on_tile.eval_shape(shared, [each.rows(0, tile) for each in windows]))
    if chunk == tile:
        results = turn(0, results)
    else:
        results = jax.lax.fori_loop(0, -(-count // tile), turn, results)
    return _map(
        lambda each: Total(each.value.sum(-1)) if isinstance(each, Total) else each, results
    )
