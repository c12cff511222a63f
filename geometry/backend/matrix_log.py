"""The logarithm of positive definite matrices from a dozen products, without eigenvalues.

With Z = (A − I)(A + I)⁻¹, log A = 2 atanh Z = Z·p(Z²) for a polynomial p, provided that the
eigenvalues of A are not too far from 1. Whitened data nearly always are so.
"""

from collections.abc import Callable
from functools import cache
from math import comb
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from georce.geometry.backend import linalg, symmetric
from georce.geometry.backend.linalg import keep

# Eigenvalues within this factor of their mean give Z² a norm of at most LIMIT. There p, with
# STRIDE·BLOCKS terms, is good to 1e-14.
RANGE = 15
LIMIT = ((RANGE - 1) / (RANGE + 1)) ** 2
STRIDE, BLOCKS = 6, 5
# Wider spectra are taken in this many parts of a tile.
PARTS = 32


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


@jax.custom_jvp
def logm(matrix: Array) -> Array:
    """For matrices (n, n, ...). Those with too wide a spectrum go by their eigenvalues."""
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
    return _mended(log.reshape(flat), matrix.reshape(flat), is_wide).reshape(log.shape)


def _mended(log: Array, matrix: Array, is_wide: Array) -> Array:
    """`log`, with the wide ones redone a few at a time, so that one does not slow its tile."""
    count, size = is_wide.sum(), max(1, len(is_wide) // PARTS)

    def mend(turn: Array, log: Array) -> Array:
        places = jnp.searchsorted(jnp.cumsum(is_wide), turn * size + 1 + jnp.arange(size))
        redone = symmetric.apply(jnp.log, matrix.take(places, axis=-1, mode="clip"))
        return log.at[..., places].set(redone, mode="drop")

    return jax.lax.fori_loop(0, -(-count // size), mend, log)


@logm.defjvp
def _logm_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return jax.jvp(lambda matrix: symmetric.apply(jnp.log, matrix), primals, tangents)
