"""Runs a function of points over any number of rows, with one compilation.

Host arrays have a row for each point. Compiled code sees a tile at a time, small enough to stay
in cache, with the points on the last axis.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from georce.geometry.backend import compiling, device
from georce.geometry.backend.arrays import Array, jax, jnp
from georce.geometry.backend.linalg import keep

# Numbers in one array of a tile. On a CPU a few such arrays fit in the L2 cache; a GPU needs
# millions of numbers to fill it.
TILE_NUMBERS = {"cpu": 2**14, "accelerator": 2**23}
LARGEST_TILE = {"cpu": 2**11, "accelerator": 2**16}
# Networks multiply matrices, which wants a batch more than it wants the cache. Their tiles grow to
# this many points while one array stays within the memory budget, in numbers.
SMALLEST_TILE = 8
MEMORY_BUDGET = 2**23
# No array for a single curve is let grow past this many numbers, which is 512 MB.
LARGEST_ARRAY = 2**26
# A call of `run` on a CPU has room for this many tiles, and computes only those that hold rows.
TILES_A_CALL = 32
# Room for kept arrays grows by this factor, from this many numbers and at most this many points.
# Each size takes seconds to compile, while spare room costs only a copy.
ROOM_FACTOR, ROOM_NUMBERS, ROOM_POINTS = 8, 2**17, 2**12
# Work of up to this many numbers and points takes less time than optimising its code would. It has
# tiles of its own, so that a few points do not pay for many.
SMALL_WORK, SMALL_COUNT = 2**16, 1024
SMALL_TILE_NUMBERS = 2**11


def _device() -> str:
    return "cpu" if jax.default_backend() == "cpu" else "accelerator"


def tile_size(numbers: int, hasty: bool = False) -> int:
    """How many points go in a tile when each takes `numbers` numbers: a power of two."""
    if hasty:
        size = min(SMALL_TILE_NUMBERS // numbers, device.SMALLEST_SIZE)
    else:
        wanted = max(TILE_NUMBERS[_device()] // numbers, SMALLEST_TILE)
        size = min(wanted, MEMORY_BUDGET // numbers, LARGEST_TILE[_device()])
    return 1 << (max(size, 1).bit_length() - 1)


def is_small(count: int, numbers: int) -> bool:
    return _device() == "cpu" and count <= SMALL_COUNT and count * numbers <= SMALL_WORK


def room_for(count: int, numbers: int, tile: int) -> int:
    """The length of arrays that hold `count` points, for a program that skips empty tiles."""
    if _device() != "cpu":
        return max(tile, device.padded_size(count))
    room = max(tile, min(ROOM_POINTS, 1 << max(ROOM_NUMBERS // numbers, 1).bit_length() - 1))
    while room < count:
        room *= ROOM_FACTOR
    return room


def side_by_side(room: int, numbers: int, tile: int) -> int:
    """How many tiles of a given size run at once: one on a CPU, and enough to fill a GPU."""
    return 1 if _device() == "cpu" else max(1, min(room, tile_size(numbers)) // tile)


def cut(arrays: Any, number: Array | int, tile: int) -> Any:
    """In compiled code, a tile of arrays that have a row for each point."""

    def piece(array: Array) -> Array:
        return jnp.moveaxis(jax.lax.dynamic_slice_in_dim(array, number * tile, tile), 0, -1)

    return keep(jax.tree.map(piece, arrays))


def paste(arrays: Any, number: Array | int, pieces: Any) -> Any:
    """The inverse of `cut`."""

    def with_piece(array: Array, piece: Array) -> Array:
        start = number * piece.shape[-1]
        return jax.lax.dynamic_update_slice_in_dim(array, jnp.moveaxis(piece, -1, 0), start, 0)

    return jax.tree.map(with_piece, arrays, keep(pieces))


def unfilled(pieces: Any, count: int) -> Any:
    """Arrays of `count` rows, into which tiles shaped like `pieces` can be pasted."""
    return jax.tree.map(lambda each: jnp.zeros((count, *each.shape[:-1]), each.dtype), pieces)


def run(
    function: Callable[..., Any],
    shared: Any,
    arrays: Sequence[Any],
    numbers: int,
    *options: Hashable,
    hasty: bool | None = None,
    tile: int | None = None,
) -> Any:
    """`function(shared, *arrays, *options)` for all rows, as NumPy arrays with a row for each.

    `shared` is any pytree, and each row takes about `numbers` numbers of work. `function` and
    `options` are part of the compiled code's identity. Which code runs depends on the arguments
    alone, so equal calls give equal bits. A given `tile` is kept on any device.
    """
    count = len(jax.tree.leaves(arrays)[-1])
    hasty = is_small(count, numbers) if hasty is None else hasty
    if _device() == "cpu":
        tile = tile or tile_size(numbers, hasty)
        alone = hasty or tile * numbers > 4 * TILE_NUMBERS["cpu"]
        chunk = tile if alone else tile * TILES_A_CALL
    else:
        chunk = max(min(tile_size(numbers), device.padded_size(count)), tile or 1)
        tile = tile or chunk
    plan = _Plan(function, options, tile, chunk, side_by_side(chunk, numbers, tile), hasty)

    def call(start: int) -> Any:
        rows = min(chunk, count - start)
        pieces = jax.tree.map(lambda each: _staged(each[start:][:rows], tile, chunk), list(arrays))
        profile: compiling.Profile = "hasty" if hasty else "optimised"
        found = device.launch(run_chunk, plan, shared, pieces, rows, profile=profile)
        return jax.tree.map(lambda each: each[:rows], device.download(found))

    parts = [call(start) for start in range(0, max(count, 1), chunk)]
    return jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)


def abreast(function: Callable[..., Any], lanes: int) -> Callable[..., Any]:
    """`function(shared, pieces)` of one tile, for `lanes` tiles that lie end to end."""
    if lanes == 1:
        return function

    def wide(shared: Any, pieces: Any) -> Any:
        apart = jax.tree.map(lambda each: each.reshape(*each.shape[:-1], lanes, -1), pieces)
        found = jax.vmap(function, (None, -2), -2)(shared, apart)
        return jax.tree.map(lambda each: each.reshape(*each.shape[:-2], -1), found)

    return wide


class _Plan(NamedTuple):
    function: Callable[..., Any]
    options: tuple[Hashable, ...]
    tile: int
    chunk: int
    lanes: int
    hasty: bool


def _staged(rows: np.ndarray, tile: int, chunk: int) -> np.ndarray:
    """The last tile is completed with copies of a real row, which converge like one."""
    array = device.empty((chunk, *rows.shape[1:]), float if rows.dtype.kind == "f" else rows.dtype)
    array[: len(rows)] = rows
    end = max(1, -(-len(rows) // tile)) * tile if _device() == "cpu" else chunk
    array[len(rows) : end] = rows[-1] if len(rows) else 0
    return array


def run_chunk(plan: _Plan, shared: Any, arrays: list[Any], count: Array) -> Any:
    width = plan.tile * plan.lanes
    on_rows = abreast(
        lambda given, pieces: plan.function(given, *pieces, *plan.options), plan.lanes
    )

    @jax.jit  # so that finding the shapes and building the loop share one trace
    def on_tile(shared: Any, pieces: list[Any]) -> Any:
        return on_rows(shared, pieces) if plan.hasty else compiling.tuned(on_rows, shared, pieces)

    def turn(number: Any, results: Any) -> Any:
        return paste(results, number, on_tile(shared, cut(arrays, number, width)))

    results = unfilled(on_tile.eval_shape(shared, cut(arrays, 0, width)), plan.chunk)
    if plan.chunk == width:
        return turn(0, results)
    return jax.lax.fori_loop(0, -(-count // width), turn, results)
