"""Small linear algebra with the batch on the trailing axes: vectors (m, ...), matrices (m, m, ...).

That layout lets the CPU vectorise across points. Only NumPy's arrays go to LAPACK, whose batched
routines can deadlock XLA's thread pool when two of them run in one program.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

from georce.geometry.backend.arrays import Array, is_cpu, jax, jnp, on_host, xp

# Up to this length a sum is written out, so that XLA fuses it with its neighbours.
UNROLLED = 12
# Elimination grows as m³ when written out, so it turns into a loop sooner.
UNROLLED_ELIMINATION = 4
# NumPy eliminates across the batch up to this side, from this many matrices.
SMALL_SIDE, MANY = 8, 256


def keep(values: Any) -> Any:
    """`values`, computed once and stored.

    XLA's CPU back end would redo a chain of cheap operations inside every loop that reads its
    result, which made the kernel 30 times slower. See also `compiling.OPTIMISED`.
    """
    if on_host(values) or not is_cpu():
        return values
    return jax.tree.map(jax.lax.optimization_barrier, values)


def stack(*parts: Array) -> Array:
    """A vector of components. XLA does not vectorise work that it fuses into a concatenation."""
    return keep(xp.stack(keep(xp.broadcast_arrays(*parts))))


def join(*vectors: Array) -> Array:
    return keep(xp.concatenate(keep(vectors)))


def split(vector: Array) -> tuple[Array, ...]:
    """The components. The transpose of this is a `stack`, so it takes the same care."""
    return tuple(vector) if on_host(vector) else keep(tuple(jnp.unstack(vector)))


def total(array: Array, axis: int = 0) -> Array:
    """The sum along a leading axis. See `rewriting` for how it is compiled.

    It is stored on a GPU too, whose compiler takes a time to plan its fusions that is exponential
    in a chain of sums: on the ellipsoid it did not finish.
    """
    return array.sum(axis) if on_host(array) else jax.lax.optimization_barrier(array.sum(axis))


def dot(a: Array, b: Array) -> Array:
    if not on_host(a, b):
        return total(a * b)
    if a.ndim != b.ndim or a.strides[0] != a.itemsize:
        return np.einsum("i...,i...->...", a, b)
    if len(a) > UNROLLED or a.ndim == 1:
        return np.vecdot(a.T, b.T).T
    return ((a * b).T @ np.ones(len(a), a.dtype)).T  # a loop for each short vector is slow


def root(square: Array) -> Array:
    """√square, with derivative 0 rather than NaN at 0."""
    if on_host(square):
        return np.sqrt(square)
    zero = square == 0
    return keep(xp.where(zero, 0, xp.sqrt(xp.where(zero, 1, square))))


def norm(a: Array) -> Array:
    return root(dot(a, a))


def ratio(numerator: Array, denominator: Array, at_zero: float = 1) -> Array:
    """numerator / denominator, and `at_zero` where the denominator vanishes."""
    zero = denominator == 0
    return xp.where(zero, at_zero, numerator / xp.where(zero, 1, denominator))


def constant(values: Any, like: Array, rank: int = 1) -> Array:
    """`values` shaped to broadcast against `like`, whose first `rank` axes are not the batch."""
    array = (np if on_host(like) else jnp).asarray(values, like.dtype)
    return array.reshape(array.shape + (1,) * (like.ndim - rank))


@cache
def generic_direction(size: int, number: int = 0) -> np.ndarray:
    """A fixed unit vector that no symmetry of real data lines up with."""
    direction = np.sin(np.arange(1, size + 1) ** 2 * (1.2345 + number))
    return direction / np.linalg.norm(direction)


def unit_or_any(vector: Array) -> Array:
    """The vector at unit length; a fixed direction if it is 0."""
    length = norm(vector)
    anywhere = constant(generic_direction(len(vector)), vector)
    return xp.where(length == 0, anywhere, vector * keep(ratio(xp.ones_like(length), length)))


def outer(a: Array, b: Array) -> Array:
    return a[:, None] * b[None]


def transpose(matrix: Array) -> Array:
    return xp.swapaxes(matrix, 0, 1)


def adjoint(matrix: Array) -> Array:
    return transpose(matrix).conj()


def matvec(matrix: Array, vector: Array) -> Array:
    if on_host(matrix, vector):
        return np.einsum("ij...,j...->i...", matrix, vector)
    return total(matrix * vector[None], 1)


def stacked(matrices: Array) -> Array:
    """With the batch first, as LAPACK takes them."""
    return matrices.transpose(*range(2, matrices.ndim), 0, 1)


def unstacked(matrices: Array) -> Array:
    return matrices.transpose(-2, -1, *range(matrices.ndim - 2))


def matmul(a: Array, b: Array) -> Array:
    if on_host(a, b):  # BLAS takes no matrix that is strided along both axes
        return unstacked(np.ascontiguousarray(stacked(a)) @ np.ascontiguousarray(stacked(b)))
    if a.shape[1] <= UNROLLED:
        a, b = keep((a, b))
        return keep(reduce(add, (outer(a[:, k], b[k]) for k in range(a.shape[1]))))
    return xp.einsum("ik...,kj...->ij...", a, b, precision="highest")


def eliminate(size: int, step: Callable[[Any, Any], Any], start: Any) -> Any:
    """`step(k, state)` for k below `size`. In compiled code, k may be traced."""
    if size > UNROLLED_ELIMINATION and not on_host(start):
        # Two steps a turn write to and fro between two buffers, where one would need a copy.
        return jax.lax.fori_loop(0, size, lambda k, state: keep(step(k, state)), start, unroll=2)
    return reduce(lambda state, k: keep(step(k, state)), range(size), keep(start))


def inverse(matrix: Array) -> Array:
    """The inverse of a positive definite matrix, by the sweep operator; NaN for any other."""
    size = len(matrix)
    if size == 2:
        a, b, d = matrix[0, 0], matrix[0, 1], matrix[1, 1]
        determinant = a * d - b * b
        scale = xp.where((a > 0) & (determinant > 0), 1 / determinant, np.nan)
        return keep(xp.stack([xp.stack([d, -b]), xp.stack([-b, a])]) * keep(scale))

    def sweep(k: Any, swept: Array) -> Array:
        at_pivot = constant(xp.arange(size), swept, rank=2) == k
        row = swept[k]
        scale = xp.where(row[k] > 0, 1 / row[k], np.nan)
        row = xp.where(at_pivot, -1, row)
        return xp.where(at_pivot[:, None] | at_pivot[None], 0, swept) - outer(row, row) * scale

    return -eliminate(size, sweep, matrix)


def is_many_small(matrix: Array) -> bool:
    """Whether NumPy eliminates quicker across the batch than LAPACK does one matrix at a time."""
    return on_host(matrix) and len(matrix) <= SMALL_SIDE and matrix[0, 0].size >= MANY


@np.errstate(all="ignore")
def lower_factor(matrix: np.ndarray) -> np.ndarray:
    """Cholesky's, across the batch. A matrix that has none gets NaN as its last pivot."""
    factor = np.zeros(matrix.shape, matrix.dtype)
    for k in range(len(matrix)):
        column, row = factor[k:, k], factor[k, :k].conj()
        np.subtract(matrix[k:, k], np.einsum("ij...,j...->i...", factor[k:, :k], row), out=column)
        column /= np.sqrt(column[0].real)
    return factor


def lower_inverse(factor: np.ndarray) -> np.ndarray:
    """Of lower triangular matrices, by forward substitution across the batch."""
    found = np.zeros(factor.shape, factor.dtype)
    for k in range(len(factor)):
        found[k, k] = 1 / factor[k, k]
        found[k, :k] = np.einsum("j...,ji...->i...", factor[k, :k], found[:k, :k]) * -found[k, k]
    return found


def whitener(matrix: Array) -> Array:
    """C⁻¹ for the Cholesky factor C of a positive definite matrix; NaN for any other."""
    size = len(matrix)
    if is_many_small(matrix):
        return lower_inverse(lower_factor(matrix))
    if on_host(matrix):
        with suppress(np.linalg.LinAlgError):
            # On a unit diagonal, pivoting cannot mix channels of different units.
            scales = np.einsum("ii...->...i", matrix)[..., None, :] ** -0.5
            factor = np.linalg.cholesky(stacked(matrix) * scales * scales.mT)
            return unstacked(np.linalg.inv(factor) * scales)

    def clear(k: Any, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, found = pair
        rows = constant(xp.arange(size), rest, rank=2)
        pivot = xp.where(rest[k, k] > 0, rest[k, k], np.nan)
        factor = xp.where(rows > k, rest[k] / pivot, 0)
        scale = xp.where(rows == k, 1 / xp.sqrt(pivot), 1)
        return rest - outer(factor, rest[k]), (found - outer(factor, found[k])) * scale[:, None]

    identity = xp.broadcast_to(constant(np.eye(size), matrix, rank=2), matrix.shape)
    return eliminate(size, clear, (matrix, identity))[1]


def columns(linear: Callable[[Array], Array], like: Array) -> Array:
    """The matrix of a linear map on vectors shaped as `like`."""
    size = len(like)
    basis = xp.broadcast_to(constant(np.eye(size), like), (size, *like.shape))
    if on_host(like):
        return np.stack([linear(each) for each in basis], axis=1)
    return jax.vmap(linear, out_axes=1)(basis)


def once_a_run(function: Callable[[Array], Array], points: Array) -> Array:
    """`function` of each point. In NumPy, equal neighbours on the last axis share one call.

    Curves come centre by centre, so their centres are long runs of copies.
    """
    if not on_host(points) or points.ndim < 2 or points.shape[-1] < 2:
        return function(points)
    differs = (points[..., 1:] != points[..., :-1]).reshape(-1, points.shape[-1] - 1).any(axis=0)
    firsts = np.flatnonzero(np.append(True, differs))
    counts = np.append(firsts[1:], points.shape[-1]) - firsts
    return function(points[..., firsts]).repeat(counts, axis=-1)


class Diagonal(NamedTuple):
    """A diagonal matrix. With a single entry on the first axis, a multiple of the identity."""

    entries: Array

    def times(self, vector: Array) -> Array:
        return self.entries * vector

    def inverse(self) -> "Diagonal":
        return Diagonal(xp.where(self.entries > 0, 1 / self.entries, np.nan))

    def dense(self, size: int) -> Array:
        return constant(np.eye(size), self.entries) * self.entries[None]


class Dense(NamedTuple):
    """A symmetric positive definite matrix."""

    entries: Array

    def times(self, vector: Array) -> Array:
        return matvec(self.entries, vector)

    def inverse(self) -> "Dense":
        return Dense(inverse(self.entries))

    def dense(self, size: int) -> Array:
        return self.entries


class Blocks(NamedTuple):
    """A block-diagonal matrix. Each block has an entry for each of its rows."""

    blocks: tuple[Any, ...]

    def times(self, vector: Array) -> Array:
        ends = np.cumsum([len(each.entries) for each in self.blocks]).tolist()
        parts = zip(self.blocks, xp.split(vector, ends[:-1]), strict=True)
        return join(*(block.times(part) for block, part in parts))

    def inverse(self) -> "Blocks":
        return Blocks(tuple(each.inverse() for each in self.blocks))

    def dense(self, size: int) -> Array:
        return columns(self.times, xp.zeros_like(join(*map(_diagonal_like, self.blocks))))


def _diagonal_like(block: Diagonal | Dense) -> Array:
    return block.entries[0] if isinstance(block, Dense) else block.entries


Matrix = Diagonal | Dense | Blocks


def entrywise(function: Callable[[Array], Array], matrix: Matrix) -> Matrix:
    """The matrix of the same form, with `function` of each array of its entries."""
    if isinstance(matrix, Blocks):
        return Blocks(tuple(entrywise(function, each) for each in matrix.blocks))
    return type(matrix)(function(matrix.entries))
