"""Symmetric matrices (n, n, ...): packing them as vectors, and functions of their eigenvalues."""

from collections.abc import Callable
from functools import cache
from math import isqrt, sqrt

import numpy as np

from georce.geometry.backend import linalg
from georce.geometry.backend.arrays import Array, is_cpu, jax, jnp, on_host, with_derivative, xp
from georce.geometry.backend.linalg import matmul, transpose
from georce.threads import in_order

# cuSOLVER's batched `eigh` is reported to refuse more than about twice as many.
MOST_MATRICES = 2**14
# Matrices of this many numbers take a thread some milliseconds.
THREAD_NUMBERS = 2**16

Function = Callable[[Array], Array]
Decomposition = Callable[[Array], tuple[Array, Array]]


@cache
def triangle(side: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows and columns of the lower triangle, and the factors that keep the Frobenius norm."""
    rows, columns = np.array(np.tril_indices(side), np.int32)
    return rows, columns, np.where(rows == columns, 1, sqrt(2))


def pack(matrix: Array) -> Array:
    rows, columns, factors = triangle(len(matrix))
    flat = matrix.reshape(len(matrix) ** 2, *matrix.shape[2:])[rows * len(matrix) + columns]
    return linalg.keep(flat * linalg.constant(factors, flat))


@cache
def places(side: int) -> np.ndarray:
    """Where each entry of a matrix is in its packed form."""
    rows, columns, _ = triangle(side)
    # JAX remembers how it converted an array, so one that is kept must suit both of its precisions.
    place = np.zeros((side, side), np.int32)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))
    return place


def unpack(vector: Array) -> Array:
    side = isqrt(2 * len(vector))
    return linalg.keep((vector * linalg.constant(1 / triangle(side)[2], vector))[places(side)])


def sandwich(outside: Array, middle: Array) -> Array:
    """outside · middle · outsideᵀ, for a symmetric middle."""
    return matmul(outside, transpose(matmul(outside, middle)))


def diagonal(matrix: Array) -> Array:
    return xp.einsum("ii...->i...", matrix).real


def condition(matrix: Array, whiten: Array) -> Array:
    """Σ Aᵢᵢ(A⁻¹)ᵢᵢ, from A and its whitener.

    It is about the condition number on a unit diagonal, where the channels' units do not count.
    """
    return linalg.dot(linalg.dot(whiten, whiten.conj()).real, diagonal(matrix))


def on_unit_diagonal(matrix: Array) -> tuple[Array, Array]:
    """The matrix with each channel at unit variance, and their scales.

    A channel without variance has no scale of its own, and takes the largest.
    """
    variances = diagonal(matrix)
    largest = xp.maximum(variances.max(axis=0), np.finfo(variances.dtype).tiny ** 0.5)
    scales = xp.sqrt(xp.where(variances > 0, variances, largest))
    return matrix / scales[:, None] / scales[None], scales


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Rising eigenvalues (n, ...), and eigenvectors as columns. NaN for a matrix that has one."""
    is_finite = xp.isfinite(matrix).all(axis=(0, 1))  # LAPACK and cuSOLVER may fail on the others
    decompose = threaded_eigh if on_host(matrix) else _eigh_in_parts
    values, vectors = decompose(linalg.stacked(xp.where(is_finite, matrix, 0)))
    return xp.where(is_finite, xp.moveaxis(values, -1, 0), np.nan), linalg.unstacked(vectors)


def threaded_eigh(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`numpy.linalg.eigh`, on the threads of the call."""
    if matrices.ndim < 3 or (count := min(matrices.size // THREAD_NUMBERS, len(matrices))) < 2:
        return np.linalg.eigh(matrices)
    values, vectors = zip(*in_order(np.linalg.eigh, np.array_split(matrices, count)), strict=True)
    return np.concatenate(values), np.concatenate(vectors)


def _eigh_in_parts(matrices: Array) -> tuple[Array, Array]:
    flat = matrices.reshape(-1, *matrices.shape[-2:])
    if is_cpu() or len(flat) <= MOST_MATRICES:
        return jnp.linalg.eigh(matrices)
    values, vectors = jax.lax.map(jnp.linalg.eigh, flat, batch_size=MOST_MATRICES)
    return values.reshape(matrices.shape[:-1]), vectors.reshape(matrices.shape)


def apply(function: Function, matrix: Array, decompose: Decomposition = eigh) -> Array:
    """`function` of a symmetric matrix. Its derivative is finite at repeated eigenvalues too."""
    if on_host(matrix):
        return _apply(function, decompose, matrix)
    return with_derivative(_apply, _apply_jvp, (0, 1))(function, decompose, matrix)


def _apply(function: Function, decompose: Decomposition, matrix: Array) -> Array:
    values, vectors = decompose(matrix)
    return matmul(vectors * function(values)[None], transpose(vectors))


def _apply_jvp(
    function: Function, decompose: Decomposition, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    """By Daleckii and Krein's formula, from the quotients (f(λᵢ) − f(λⱼ))/(λᵢ − λⱼ).

    Over a relative gap g, a quotient loses eps/g to rounding. It is also the average of f′, which
    Simpson's rule gives to about g⁴/120. Each is used where it is the better.
    """

    def with_slopes(at: Array) -> tuple[Array, Array]:
        return jax.jvp(function, (at,), (xp.ones_like(at),))

    values, vectors = decompose(primals[0])
    images, slopes = with_slopes(values)
    gaps, middles = values[:, None] - values[None], with_slopes((values[:, None] + values) / 2)[1]
    near = (120 * np.finfo(values.dtype).eps) ** 0.2
    close = xp.abs(slopes[:, None] - slopes[None]) <= near * xp.abs(middles)
    quotients = xp.where(
        close,
        (slopes[:, None] + 4 * middles + slopes[None]) / 6,
        (images[:, None] - images[None]) / xp.where(close, 1, gaps),
    )
    change = sandwich(vectors, quotients * sandwich(transpose(vectors), tangents[0]))
    return matmul(vectors * images[None], transpose(vectors)), change


def expm(matrix: Array) -> Array:
    return apply(xp.exp, matrix)
