"""Symmetric matrices (n, n, ...): packing them as vectors, and functions of their eigenvalues."""

from collections.abc import Callable
from functools import partial
from math import isqrt, sqrt

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from georce.geometry.backend import linalg
from georce.geometry.backend.linalg import matmul, transpose

# Eigenvalues closer than this, relatively, share a derivative instead of a difference quotient.
COINCIDENT = 1e-7


def triangle(side: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows and columns of the lower triangle, and the factors that keep the Frobenius norm."""
    rows, columns = np.tril_indices(side)
    return rows, columns, np.where(rows == columns, 1, sqrt(2))


def pack(matrix: Array) -> Array:
    rows, columns, factors = triangle(len(matrix))
    flat = matrix.reshape(-1, *matrix.shape[2:])[rows * len(matrix) + columns]
    return linalg.keep(flat * linalg.constant(factors, flat))


def unpack(vector: Array) -> Array:
    side = isqrt(2 * len(vector))
    rows, columns, factors = triangle(side)
    place = np.zeros((side, side), int)
    place[rows, columns] = place[columns, rows] = np.arange(len(vector))
    return linalg.keep((vector * linalg.constant(1 / factors, vector))[place])


def sandwich(outside: Array, middle: Array) -> Array:
    """outside · middle · outsideᵀ, for a symmetric middle."""
    return matmul(outside, transpose(matmul(outside, middle)))


def _eigh(matrix: Array) -> tuple[Array, Array]:
    vectors, values = jax.lax.linalg.eigh(jnp.moveaxis(matrix, (0, 1), (-2, -1)))
    return jnp.moveaxis(values, -1, 0), jnp.moveaxis(vectors, (-2, -1), (0, 1))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def apply(function: Callable[[Array], Array], matrix: Array) -> Array:
    """`function` of a symmetric matrix. Its derivative is finite at repeated eigenvalues too."""
    values, vectors = _eigh(matrix)
    return matmul(vectors * function(values)[None], transpose(vectors))


@apply.defjvp
def _apply_jvp(
    function: Callable[[Array], Array], primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    values, vectors = _eigh(primals[0])
    images, slopes = jax.jvp(function, (values,), (jnp.ones_like(values),))
    gaps = values[:, None] - values[None]
    close = jnp.abs(slopes[:, None] - slopes[None]) <= COINCIDENT * jnp.abs(slopes[None])
    quotients = jnp.where(
        close,
        (slopes[:, None] + slopes[None]) / 2,
        (images[:, None] - images[None]) / jnp.where(close, 1, gaps),
    )
    change = sandwich(vectors, quotients * sandwich(transpose(vectors), tangents[0]))
    return matmul(vectors * images[None], transpose(vectors)), change


def expm(matrix: Array) -> Array:
    return apply(jnp.exp, matrix)
