"""Runs a function of points on any number of them, with one compilation.

Compiled code sees a tile at a time, with the points on the last axis. A tile has a fixed size, at
which it stays in a CPU's cache, or within a worker's part of a GPU's memory.
"""

from collections.abc import Callable, Hashable, Sequence
from contextlib import nullcontext
from functools import lru_cache, partial, wraps
from itertools import accumulate, pairwise, starmap
from math import prod
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from georce.geometry.backend import compiling, device
from georce.geometry.backend.arrays import Array, jax, jax_core, jnp, on_host
from georce.geometry.backend.linalg import keep

# Numbers in one array of a tile, such that a few fit in a CPU's L2 cache.
TILE_NUMBERS = 2**14
# A program on a GPU holds at most this many arrays of its tile, as `make test-gpu` checks.
LIVE_ARRAYS = 32
# Points in a call from NumPy to a GPU: the rows of a batch, or the nodes of a batch of a network.
BULK_ROWS, NETWORK_NODES = 2**16, 2**8
# A network's `node_size` covers this many of the `LIVE_ARRAYS`.
NETWORK_ARRAYS = 4
# Networks multiply matrices, which wants a batch more than it wants the cache. Their tiles grow to
# this many points while one array stays within the memory budget, in numbers.
SMALLEST_TILE = 8
MEMORY_BUDGET = 2**23
# Dense layers have more weights than outputs. With fewer points, reading them takes the time.
DENSE_TILE = 32
# A call from NumPy takes 30 µs, so on a CPU it holds this many times a tile's numbers. But it has
# no more points than the nodes of a hundred curves, since a call for fewer costs as much.
TILES_A_CALL, LARGEST_CALL = 16, 2**10
# Programs that stay loaded. A space has about five, and a sweep over spaces must not fill memory.
MOST_PROGRAMS = 64

Method = TypeVar("Method", bound=Callable[..., Any])


def tile_size(numbers: int, most: int) -> int:
    """How many of `most` points go in a tile, when each takes `numbers` numbers."""
    if device.is_cpu():
        return min(_in_cache(numbers, SMALLEST_TILE), most)
    fitting = _power_of_two(device.planned_bytes() // (8 * LIVE_ARRAYS * numbers))
    return max(min(fitting, most) >> device.halvings, 1)


def _in_cache(numbers: int, smallest: int) -> int:
    wanted = max(TILE_NUMBERS // numbers, smallest)
    return _power_of_two(min(wanted, MEMORY_BUDGET // numbers, device.FILLED_ROWS))


def _power_of_two(most: int) -> int:
    return 1 << (max(most, 1).bit_length() - 1)


def call_size(numbers: int) -> int:
    """A CPU's tile for `pointwise`, where each is a call of its own."""
    return min(_in_cache(max(numbers // TILES_A_CALL, 1), smallest=1), LARGEST_CALL)


def point_tile(numbers: int) -> int:
    """The same, with enough points for a network's matrix products."""
    return max(call_size(numbers), _in_cache(numbers, SMALLEST_TILE))


def network_tile(manifold: Any, directions: int) -> int:
    """A GPU's tile for derivatives along so many `directions`, or 0 if the host is to take them.

    Only a large network has enough work at the nodes of one turn to repay a launch.
    """
    if not manifold.cost.is_large_network or device.is_cpu():
        return 0
    # `node_size` counts a whole Jacobian, with all the arrays that lead to it.
    numbers = manifold.cost.node_size * directions // (NETWORK_ARRAYS * manifold.dim)
    return tile_size(max(numbers, 1), max(NETWORK_NODES // directions, SMALLEST_TILE))


def _bulk_tile(count: int, numbers: int) -> int:
    """A GPU's tile for `count` points, or 0 if the host is to take them.

    It is a power of four, so that a job's calls share one or two programs and pad little.
    """
    if not device.is_bulk(count * numbers):
        return 0
    return tile_size(numbers, min(4 ** (((count - 1).bit_length() + 1) // 2), BULK_ROWS))


def compiled(method: Method) -> Method:
    """Lets a manifold's method of vectors, which needs JAX, take and give NumPy's arrays too."""

    @wraps(method)
    def anywhere(manifold: Any, *arrays: Any) -> Any:
        if not on_host(*arrays):
            return method(manifold, *arrays)
        sizes = call_size(manifold.cost.node_size), network_tile(manifold, manifold.dim)
        return pointwise(method, manifold, arrays, *sizes, batch_axes=arrays[-1].ndim - 1)

    return cast(Method, anywhere)


def at_nodes(function: Callable[..., Any], manifold: Any, *arrays: Any) -> Any:
    """`pointwise` at the nodes of curves, which are the last two axes."""
    return pointwise(function, manifold, arrays, *node_tiles(manifold), batch_axes=2)


def node_tiles(manifold: Any) -> tuple[int, int]:
    """A CPU's tile and a GPU's, for a derivative along one direction."""
    cost = manifold.cost
    is_dense = cost.is_large_network and cost.weight_count * manifold.dim > 4 * cost.node_size
    tile = max(call_size(cost.node_size), DENSE_TILE if is_dense else SMALLEST_TILE)
    return tile, network_tile(manifold, directions=2)


def run(
    function: Callable[..., Any],
    shared: Any,
    arrays: Sequence[np.ndarray],
    numbers: int,
    *options: Hashable,
) -> Any:
    """`pointwise` for arrays that have a row for each point, of about `numbers` numbers of work."""
    columns = [np.moveaxis(np.asarray(each, float), 0, -1) for each in arrays]
    gpu_tile = _bulk_tile(len(arrays[-1]), numbers)
    found = pointwise(function, shared, columns, point_tile(numbers), gpu_tile, *options)
    return jax.tree.map(lambda each: np.ascontiguousarray(np.moveaxis(each, -1, 0)), found)


def pointwise(
    function: Callable[..., Any],
    shared: Any,
    arrays: Sequence[Any],
    tile: int,
    gpu_tile: int,
    *options: Hashable,
    batch_axes: int = 1,
) -> Any:
    """`function(shared, *arrays, *options)`, where the arrays' last `batch_axes` broadcast.

    `shared` and each of `arrays` may be any pytree. Which code runs does not depend on the number
    of points, so a point gives the same bits in any company. Without a `gpu_tile`, it runs on the
    host even where there is a GPU.
    """
    (constants, fixed), (leaves, nesting) = (
        jax.tree.flatten(shared),
        jax.tree.flatten(tuple(arrays)),
    )
    if not (gpu_tile or device.is_cpu()):
        constants = list(map(np.asarray, constants))  # JAX keeps this copy of what is on the GPU
    tile = gpu_tile or tile
    batch = tuple(map(_broadcast, *[each.shape[each.ndim - batch_axes :] for each in leaves]))
    kinds = [(each.shape, each.dtype) for each in constants]
    kinds += [((*each.shape[: each.ndim - batch_axes], tile), each.dtype) for each in leaves]
    count = prod(batch)
    with device.numerics(), nullcontext() if gpu_tile else device.on_cpu():
        program = _program(function, options, fixed, nesting, tuple(kinds), device.is_cpu())
        given = program.given.packed([leaves[place] for place in program.reads], batch, tile)
        found = [program.call(*constants, each) for each in given]
    whole = np.concatenate(device.download(found) if gpu_tile else found, axis=1)[:, :count]
    return program.results.unflatten(program.found.unpacked(whole, batch))


def _broadcast(*sizes: int) -> int:
    return max(sizes) if all(sizes) else 0


class _Packing(NamedTuple):
    """Arrays as the rows of one matrix, since each that crosses to the device costs 5 µs."""

    parts: list[tuple[slice, tuple[int, ...], Any]]  # the rows, shape and type of a point's
    height: int
    dtype: Any

    @classmethod
    def of(cls, tiles: Sequence[Any]) -> "_Packing":
        edges = [0, *accumulate(prod(each.shape[:-1]) for each in tiles)]
        rows = starmap(slice, pairwise(edges))
        parts = [(own, each.shape[:-1], each.dtype) for own, each in zip(rows, tiles, strict=True)]
        return cls(parts, edges[-1], np.result_type(np.float32, *(each.dtype for each in tiles)))

    def packed(self, arrays: list[np.ndarray], batch: tuple[int, ...], tile: int) -> np.ndarray:
        """As (tiles, rows, tile). Copies of a real point fill the last, and behave as one."""
        count = prod(batch)
        flat = device.empty((self.height, max(1, -(-count // tile)) * tile), self.dtype)
        for (rows, shape, _), array in zip(self.parts, arrays, strict=True):
            flat[rows, :count].reshape(shape + batch)[...] = array
        flat[:, count:] = flat[:, count - 1, None] if count else 0
        if count <= tile:
            return flat[None]
        tiles = device.empty((flat.shape[1] // tile, self.height, tile), self.dtype)
        tiles[...] = flat.reshape(self.height, len(tiles), tile).swapaxes(0, 1)
        return tiles

    def unpacked(self, matrix: Array, batch: tuple[int, ...]) -> list[Array]:
        return [
            matrix[rows].reshape(shape + batch).astype(dtype, copy=False)
            for rows, shape, dtype in self.parts
        ]


class _Program(NamedTuple):
    call: Callable[..., Any]
    reads: list[int]  # the arrays that it has any use for; most metrics ignore the anchor
    given: _Packing
    found: _Packing
    results: Any  # their nesting


@lru_cache(MOST_PROGRAMS)
def _program(
    function: Callable[..., Any],
    options: tuple,
    fixed: Any,
    nesting: Any,
    kinds: tuple,
    is_cpu: bool,
) -> _Program:
    first, shapes = fixed.num_leaves, [jax.ShapeDtypeStruct(*kind) for kind in kinds]
    tile = shapes[-1].shape[-1]

    def on_tile(*flat: Array) -> Any:
        return function(fixed.unflatten(flat[:first]), *nesting.unflatten(flat[first:]), *options)

    traced, results = jax.make_jaxpr(on_tile, return_shape=True)(*shapes)
    steps, inputs = traced.jaxpr.eqns, traced.jaxpr.invars
    used = {id(each) for step in steps for each in step.invars} | {*map(id, traced.jaxpr.outvars)}
    reads = [place for place, each in enumerate(inputs[first:]) if id(each) in used]
    given, found = _Packing.of([shapes[first + at] for at in reads]), _Packing.of(traced.out_avals)

    def on_matrix(*flat: Array) -> Array:
        read = dict(zip(reads, keep(given.unpacked(flat[-1], (tile,))), strict=True))
        arrays = (read.get(at, jnp.zeros(*kind)) for at, kind in enumerate(kinds[first:]))
        parts = compiling.tuned(jax_core.jaxpr_as_fun(traced), *flat[:-1], *arrays)
        return jnp.concatenate([each.reshape(-1, tile) for each in keep(parts)], dtype=found.dtype)

    on_matrix.__name__ = function.__name__
    call: Callable[..., Any] = partial(device.launch, _applied, on_matrix)
    if is_cpu:  # compiled ahead, since a call through `jit` would take longer than a small tile
        matrix = jax.ShapeDtypeStruct((given.height, tile), given.dtype)
        lowered = jax.jit(on_matrix).lower(*shapes[:first], matrix)
        call = lowered.compile(compiling.options("optimised"))
    return _Program(call, reads, given, found, jax.tree.structure(results))


def _applied(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


def gram(vectors: np.ndarray) -> np.ndarray:
    """Σ v vᵀ over the rows."""
    if not (tile := _bulk_tile(*vectors.shape)):
        return vectors.T @ vectors
    total = np.zeros((vectors.shape[1],) * 2)
    for start in range(0, len(vectors), tile):
        part = device.padded(vectors[start : start + tile], size=tile, filling=0)
        total = device.launch(_with_gram, None, total, part)
    return device.download(total)


def _with_gram(_: None, total: Array, vectors: Array) -> Array:
    return total + vectors.T @ vectors


def over(count: Array, size: int, tile: int, turn: Callable[[Array, Any], Any], first: Any) -> Any:
    """In compiled code, `turn(number, carry)` for the tiles that hold `count` of `size` rows.

    A GPU takes all tiles: in a loop of unknown length, each turn would wait for the host.
    """
    return jax.lax.fori_loop(0, -(-(count if device.is_cpu() else size) // tile), turn, first)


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
