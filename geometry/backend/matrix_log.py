"""The logarithm of positive definite matrices from a dozen products, without eigenvalues.

With Z = (A − I)(A + I)⁻¹, log A = 2 atanh Z = Z·p(Z²) for a polynomial p, provided that the
eigenvalues of A are not too far from 1. Whitened data nearly always are so.
"""

from collections.abc import Callable
from functools import cache
from math import comb
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from georce.geometry.backend import linalg, symmetric
from georce.geometry.backend.arrays import Array, jax, jnp, on_host, with_derivative, xp
from georce.geometry.backend.linalg import keep

# Eigenvalues within this factor of their mean give Z² a norm of at most LIMIT. There p, with
# STRIDE·BLOCKS terms, is good to 1e-14.
RANGE = 15
LIMIT = ((RANGE - 1) / (RANGE + 1)) ** 2
STRIDE, BLOCKS = 6, 5
# Wider spectra are taken in this many parts of a tile.
PARTS = 32
EPSILON = float(np.finfo(float).eps)


@cache
def _coefficients() -> np.ndarray:
    """Of p, in powers of t = 2Z²/LIMIT − 1, one row for each block."""

    def exact(t: Any) -> Any:
        z = np.sqrt((t + 1) * LIMIT / 2)
        return 2 * np.arctanh(z) / z

    series = chebyshev.chebinterpolate(exact, STRIDE * BLOCKS - 1)
    return chebyshev.cheb2poly(series).reshape(BLOCKS, STRIDE)


def _polynomial(
    z: Array, identity: Array, product: Callable[[Array, Array], Array]
) -> tuple[Array, Array]:
    """Z·p(Z²) by Paterson and Stockmeyer's scheme, and (Z²/LIMIT)^STRIDE."""
    powers = [identity, keep(product(z, z) * (2 / LIMIT) - identity)]
    while len(powers) <= STRIDE:
        powers.append(product(powers[-1], powers[1]))

    def combine(coefficients: list[float]) -> Array:
        return sum(map(jnp.multiply, coefficients[1:], powers[1:]), coefficients[0] * identity)

    *lower, highest = _coefficients().tolist()
    value = keep(combine(highest))
    for block in reversed(lower):
        value = keep(product(value, powers[STRIDE]) + combine(block))
    return product(value, z), combine([comb(STRIDE, k) / 2**STRIDE for k in range(STRIDE + 1)])


def logm(matrix: Array) -> tuple[Array, Array]:
    """For matrices (n, n, ...), with the error that each one's condition number adds.

    In NumPy, or if its spectrum is too wide, a matrix goes by its eigenvalues.
    """
    if on_host(matrix):
        return _by_eigenvalues(matrix)
    return with_derivative(_by_series, _logm_jvp)(matrix)


def _by_eigenvalues(matrix: Array) -> tuple[Array, Array]:
    values, vectors = symmetric.eigh(matrix)
    floor = np.finfo(values.dtype).eps * values[-1]
    values = xp.maximum(values, floor)
    log = linalg.matmul(vectors * xp.log(values)[None], linalg.transpose(vectors))
    return log, floor / values[0] - np.finfo(values.dtype).eps


def _by_series(matrix: Array) -> tuple[Array, Array]:
    side = len(matrix)
    identity = linalg.constant(np.eye(side), matrix, rank=2)
    scale = linalg.total(jnp.stack([matrix[i, i] for i in range(side)])) / side
    z = keep(identity - 2 * linalg.inverse(keep(matrix * keep(1 / scale) + identity)))
    if side <= linalg.UNROLLED:
        log, power = _polynomial(z, identity, linalg.matmul)
        width = linalg.total(linalg.total(keep(power) ** 2))
    else:
        z = keep(jnp.moveaxis(z, (0, 1), (-2, -1)))
        log, power = _polynomial(z, jnp.eye(side, dtype=z.dtype), lambda a, b: keep(a @ b))
        log, width = jnp.moveaxis(log, (-2, -1), (0, 1)), (power**2).sum((-2, -1))
    log = keep(log + identity * keep(jnp.log(scale)))
    flat, is_wide = (side, side, -1), ~(width.ravel() <= 1)
    mended, error = _mended(log.reshape(flat), matrix.reshape(flat), is_wide)
    return mended.reshape(log.shape), error.reshape(log.shape[2:])


def _mended(log: Array, matrix: Array, is_wide: Array) -> tuple[Array, Array]:
    """`log`, with the wide ones redone a few at a time, so that one does not slow its tile."""
    count, size = is_wide.sum(), max(1, len(is_wide) // PARTS)

    def mend(turn: Array, found: Any) -> Any:
        places = jnp.searchsorted(jnp.cumsum(is_wide), turn * size + 1 + jnp.arange(size))
        redone = _by_eigenvalues(matrix.take(places, axis=-1, mode="clip"))
        return jax.tree.map(lambda a, b: a.at[..., places].set(b, mode="drop"), found, redone)

    return jax.lax.fori_loop(0, -(-count // size), mend, (log, jnp.zeros_like(log[0, 0])))


def _logm_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    log, change = jax.jvp(lambda matrix: symmetric.apply(jnp.log, matrix), primals, tangents)
    zero = jnp.zeros_like(log[0, 0])
    return (log, zero), (change, zero)
