"""Runs a function of points on any number of them, with one compilation.

Compiled code sees a tile at a time, of a fixed size and small enough to stay in cache, with the
points on the last axis.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache, wraps
from math import prod
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from georce.geometry.backend import compiling, device
from georce.geometry.backend.arrays import Array, jax, jax_core, jnp, on_host
from georce.geometry.backend.linalg import keep

# Numbers in one array of a tile. On a CPU a few such arrays fit in the L2 cache; a GPU needs
# millions of numbers to fill it.
TILE_NUMBERS = {"cpu": 2**14, "accelerator": 2**23}
LARGEST_TILE = {"cpu": 2**11, "accelerator": 2**16}
# Networks multiply matrices, which wants a batch more than it wants the cache. Their tiles grow to
# this many points while one array stays within the memory budget, in numbers.
SMALLEST_TILE = 8
MEMORY_BUDGET = 2**23
# A call from NumPy takes 30 µs, so on a CPU it holds this many times a tile's numbers. But it has
# no more points than the nodes of a hundred curves, since a call for fewer costs as much.
TILES_A_CALL, LARGEST_CALL = 16, 2**10
# Programs that stay loaded. A space has about five, and a sweep over spaces must not fill memory.
MOST_PROGRAMS = 64

Method = TypeVar("Method", bound=Callable[..., Any])


def _device() -> str:
    return "cpu" if jax.default_backend() == "cpu" else "accelerator"


def tile_size(numbers: int, smallest: int = SMALLEST_TILE) -> int:
    """How many points go in a tile when each takes `numbers` numbers: a power of two."""
    wanted = max(TILE_NUMBERS[_device()] // numbers, smallest)
    size = min(wanted, MEMORY_BUDGET // numbers, LARGEST_TILE[_device()])
    return 1 << (max(size, 1).bit_length() - 1)


def call_size(numbers: int) -> int:
    """`tile_size` for `pointwise`, where each tile is a call of its own."""
    if _device() != "cpu":
        return tile_size(numbers, smallest=1)
    return min(tile_size(max(numbers // TILES_A_CALL, 1), smallest=1), LARGEST_CALL)


def compiled(method: Method) -> Method:
    """Lets a manifold's method of vectors, which needs JAX, take and give NumPy's arrays too."""

    @wraps(method)
    def anywhere(manifold: Any, *arrays: Any) -> Any:
        if not on_host(*arrays):
            return method(manifold, *arrays)
        tile = call_size(manifold.cost.node_size)
        return pointwise(method, manifold, arrays, tile, batch_axes=arrays[-1].ndim - 1)

    return cast(Method, anywhere)


def run(
    function: Callable[..., Any],
    shared: Any,
    arrays: Sequence[np.ndarray],
    numbers: int,
    *options: Hashable,
) -> Any:
    """`pointwise` for arrays that have a row for each point, of about `numbers` numbers of work."""
    columns = [np.moveaxis(np.asarray(each, float), 0, -1) for each in arrays]
    found = pointwise(function, shared, columns, max(call_size(numbers), tile_size(numbers)), *options)
    return jax.tree.map(lambda each: np.ascontiguousarray(np.moveaxis(each, -1, 0)), found)


def pointwise(
    function: Callable[..., Any],
    shared: Any,
    arrays: Sequence[Any],
    tile: int,
    *options: Hashable,
    batch_axes: int = 1,
) -> Any:
    """`function(shared, *arrays, *options)`, where the arrays' last `batch_axes` broadcast.

    `shared` and each of `arrays` may be any pytree. Which code runs does not depend on the number
    of points, so a point gives the same bits in any company.
    """
    (constants, fixed), (leaves, nesting) = map(jax.tree.flatten, (shared, tuple(arrays)))
    batch = np.broadcast_shapes(*(each.shape[each.ndim - batch_axes :] for each in leaves))
    kinds = [(each.shape, each.dtype) for each in constants]
    kinds += [((*each.shape[: each.ndim - batch_axes], tile), each.dtype) for each in leaves]
    count = prod(batch)
    with device.numerics():
        program = _program(function, options, fixed, nesting, tuple(kinds))
        staged = [_in_tiles(leaves[place], batch, tile) for place in program.reads]
        found = [
            program.call(*constants, *(each[number] for each in staged))
            for number in range(max(1, -(-count // tile)))
        ]
    joined = (np.concatenate(parts, axis=-1)[..., :count] for parts in zip(*found, strict=True))
    return program.results.unflatten(each.reshape(each.shape[:-1] + batch) for each in joined)


class _Program(NamedTuple):
    call: Callable[..., Any]
    reads: list[int]  # the arrays that it has any use for; most metrics ignore the anchor
    results: Any  # their nesting


@lru_cache(MOST_PROGRAMS)
def _program(
    function: Callable[..., Any], options: tuple, fixed: Any, nesting: Any, kinds: tuple
) -> _Program:
    first, shapes = fixed.num_leaves, [jax.ShapeDtypeStruct(*kind) for kind in kinds]

    def on_tile(*flat: Array) -> Any:
        return function(fixed.unflatten(flat[:first]), *nesting.unflatten(flat[first:]), *options)

    traced, results = jax.make_jaxpr(on_tile, return_shape=True)(*shapes)
    steps, inputs = traced.jaxpr.eqns, traced.jaxpr.invars
    used = {id(each) for step in steps for each in step.invars} | {*map(id, traced.jaxpr.outvars)}
    kept = [place for place, each in enumerate(inputs) if place < first or id(each) in used]

    def pruned(*flat: Array) -> list[Array]:
        given = dict(zip(kept, flat, strict=True))
        flat = tuple(given.get(at, jnp.zeros(*kind)) for at, kind in enumerate(kinds))
        return compiling.tuned(jax_core.jaxpr_as_fun(traced), *flat)

    lowered = jax.jit(pruned).lower(*(shapes[place] for place in kept))
    reads = [place - first for place in kept[first:]]
    return _Program(
        lowered.compile(compiling.options("optimised")), reads, jax.tree.structure(results)
    )


def _in_tiles(array: np.ndarray, batch: tuple[int, ...], tile: int) -> np.ndarray:
    """As (tiles, ..., tile). Copies of a real point fill the last, and behave as one."""
    own = array.shape[: array.ndim - len(batch)]
    if array.shape != own + batch:
        array = np.broadcast_to(array, own + batch)
    flat, (whole, rest) = array.reshape(prod(own), prod(batch)), divmod(prod(batch), tile)
    staged = device.empty((whole + (rest > 0 or not whole), len(flat), tile), array.dtype)
    staged[:whole] = flat[:, : whole * tile].reshape(len(flat), whole, tile).swapaxes(0, 1)
    if len(staged) > whole:
        staged[-1, :, :rest] = flat[:, whole * tile :]
        staged[-1, :, rest:] = flat[:, -1:] if rest else 0
    return staged.reshape(len(staged), *own, tile)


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
