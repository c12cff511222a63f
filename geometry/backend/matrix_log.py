"""log(W X Wᵀ), for positive definite X and the whitener W of a centre: the affine-invariant Log.

NumPy takes it from eigenvalues, or for a mean of many from `chebyshev.py`. Compiled code, which
cannot fit a series to its data, takes a dozen products: with A = W X Wᵀ and Z = (A − I)(A + I)⁻¹,
log A = 2 atanh Z = Z·p(Z²) for a polynomial p, provided that the eigenvalues of A are not too far
from 1. All leave a wide spectrum to the singular values of a factor.
"""

from collections.abc import Callable
from functools import cache
from math import comb
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from georce.geometry.backend import linalg, symmetric
from georce.geometry.backend.arrays import Array, jax, jnp, on_host, with_derivative, xp
from georce.geometry.backend.chebyshev import Series, diagonals
from georce.geometry.backend.decompositions import cholesky, svd
from georce.geometry.backend.linalg import adjoint, keep, matmul
from georce.geometry.backend.symmetric import condition, sandwich

# Eigenvalues within this factor of their mean give Z² a norm of at most LIMIT. There p, with
# STRIDE·BLOCKS terms, is good to 1e-14.
RANGE = 15
LIMIT = ((RANGE - 1) / (RANGE + 1)) ** 2
STRIDE, BLOCKS = 6, 5
# Wider spectra are taken in this many parts of a tile.
PARTS = 32
# NumPy's series takes its interval from so many spectra, and loses so many roundings in an entry.
PROBES, SERIES_ROUNDINGS = 8, 4
EPSILON = float(np.finfo(float).eps)

# Eigenvalues whose ratio is this power of the machine epsilon have lost as great a share of digits.
WIDE = 3 / 8


class Spectra(NamedTuple):
    """Of n whitened matrices: A = Σᵢ exp(logsᵢ) axesᵢᴴ axesᵢ."""

    logs: Array  # (n, side)
    axes: Array  # (n, side, side), an eigenvector in each row
    rounding: Array  # the error that ill-conditioning adds to each logarithm

    def logarithms(self) -> Array:
        return self.axes.conj().mT @ (self.axes * self.logs[:, :, None])


def spectra(whiten: np.ndarray, matrices: np.ndarray, with_axes: bool = True) -> Spectra:
    """For real or complex `matrices` (n, side, side), and one whitener or one for each."""
    whitened = _whitened(whiten, matrices)
    is_lost = ~np.isfinite(np.einsum("nii->n", whitened))
    whitened[is_lost] = 0
    if with_axes:
        values, vectors = symmetric.threaded_eigh(whitened)
        axes = np.ascontiguousarray(vectors.conj().mT)
    else:
        values, axes = np.linalg.eigvalsh(whitened), None
    is_wide = ~(values[:, 0] > np.finfo(values.dtype).eps ** WIDE * values[:, -1])
    values[is_wide] = np.nan
    logs, rounding = np.log(values), np.finfo(values.dtype).eps * (values[:, -1] / values[:, 0] - 1)
    if len(wide := np.flatnonzero(is_wide & ~is_lost)):
        pairs = np.broadcast_to(whiten, matrices.shape)[wide], matrices[wide]
        redone = _by_factors(*map(linalg.unstacked, pairs))
        logs[wide], rounding[wide] = redone.logs, redone.rounding
        if axes is not None:
            axes[wide] = redone.axes
    return Spectra(logs, axes, rounding)


def _whitened(whiten: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    if whiten.ndim == 2:  # one call of BLAS
        return whiten @ (matrices.reshape(-1, len(whiten)) @ whiten.conj().T).reshape(
            matrices.shape
        )
    return whiten @ (matrices @ whiten.conj().mT)


class Summed(NamedTuple):
    """Of the logarithms of n whitened matrices."""

    total: np.ndarray  # Σ w log
    squares: np.ndarray  # the squared norm of each
    rounding: float  # Σ w, of the errors that ill-conditioning adds
    truncation: float  # a bound on the series' error in each


def by_series(
    whiten: np.ndarray, matrices: np.ndarray, weights: np.ndarray, accuracy: float
) -> Summed | None:
    """Good to a share of the typical norm. None unless a few spectra promise a short series."""
    side, places = len(whiten), np.linspace(0, len(matrices) - 1, PROBES).astype(int)
    probed = spectra(whiten, matrices[places], with_axes=False).logs
    values = np.exp(probed) / np.exp(probed).mean(axis=1, keepdims=True)
    # The room beyond them follows their own scatter, so that a tight cluster has a short series.
    low, high = values[:, 0].min(), values[:, -1].max()
    low, high = low * (low / np.median(values[:, 0])), high * high / np.median(values[:, -1])
    allowed = accuracy * np.median(np.linalg.norm(probed, axis=1))
    for dtype in (np.complex64 if np.iscomplexobj(matrices) else np.float32, matrices.dtype):
        if (noise := SERIES_ROUNDINGS * side * np.finfo(dtype).eps * high / low) < allowed / 2:
            break
    if (series := Series.within(low, high, side, allowed - noise)) is None:
        return None
    total, work = np.zeros(side**2, matrices.dtype), series.workspace(side, dtype)
    squares, is_within = np.empty(len(matrices)), np.empty(len(matrices), bool)
    for start in range(0, len(matrices), work.shape[1]):
        whitened = _whitened(whiten, matrices[part := slice(start, start + work.shape[1])])
        scales = diagonals(whitened).real.mean(axis=1)
        whitened *= (1 / scales)[:, None, None]
        whitened[...], is_within[part] = series.logarithms(whitened, work)
        diagonals(whitened)[...] += np.log(scales)[:, None]
        whitened[~is_within[part]] = 0
        logs = whitened.reshape(len(whitened), -1)
        total += weights[part] @ logs
        squares[part] = np.vecdot(logs.view(float), logs.view(float))
    total, rounding = total.reshape(side, side), 0.0
    if len(others := np.flatnonzero(~is_within)):
        exact = spectra(whiten, matrices[others])
        total += np.tensordot(weights[others], exact.logarithms(), 1)
        squares[others], rounding = (
            np.vecdot(exact.logs, exact.logs),
            weights[others] @ exact.rounding,
        )
    return Summed(total, squares, float(rounding), float(series.error + noise))


def _by_factors(whiten: Array, matrix: Array) -> Spectra:
    """From the singular values of M = W·L, for X = LLᴴ, which lose only half as many digits.

    An SVD has the large ones exactly, so the small ones are taken from that of M⁻¹. The two are
    joined where least is lost. Beside that, L and W are as uncertain as X and the centre are
    ill-conditioned.
    """
    precision, epsilon = matmul(adjoint(whiten), whiten), np.finfo(matrix.dtype).eps
    own, back = linalg.whitener(matrix), linalg.whitener(precision)
    inverse = matmul(matmul(own, adjoint(back)), matmul(back, adjoint(whiten)))
    left, singular, _ = svd(xp.stack([matmul(whiten, cholesky(matrix)), adjoint(inverse)], -1))
    singular = xp.maximum(singular, epsilon * singular[0])
    large, small = singular[..., 0], 1 / singular[::-1, ..., 1]
    losses = large[0] / large + linalg.join(small[1:] / small[-1], 0 * small[:1])
    is_large = linalg.constant(np.arange(len(large)), large) <= losses.argmin(axis=0)
    logs = 2 * xp.log(xp.where(is_large, large, small))
    axes = xp.where(is_large, left[..., 0], left[:, ::-1, ..., 1])
    loss = losses.min(axis=0) + condition(matrix, own) + condition(precision, back)
    return Spectra(logs.T, axes.conj().T, xp.fmin(epsilon * loss, 1))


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


def logm(whiten: Array, matrix: Array) -> tuple[Array, Array]:
    """For matrices (side, side, ...), with the error that ill-conditioning adds to each."""
    if not on_host(whiten, matrix):
        return with_derivative(_compiled, _logm_jvp)(whiten, matrix)
    shape = np.broadcast_shapes(whiten.shape, matrix.shape)

    def listed(matrices: np.ndarray) -> np.ndarray:
        whole = linalg.stacked(np.broadcast_to(matrices, shape))
        return np.ascontiguousarray(whole).reshape(-1, *shape[:2])

    is_shared = whiten.size == len(whiten) ** 2
    found = spectra(whiten.reshape(shape[:2]) if is_shared else listed(whiten), listed(matrix))
    return linalg.unstacked(found.logarithms()).reshape(shape), found.rounding.reshape(shape[2:])


def _compiled(whiten: Array, unwhitened: Array) -> tuple[Array, Array]:
    matrix, side = sandwich(whiten, unwhitened), len(whiten)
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
    flat, is_wide = (side, side, -1), (~(width <= 1) & ~jnp.isnan(scale)).ravel()
    pairs = [jnp.broadcast_to(each, log.shape).reshape(flat) for each in (whiten, unwhitened)]
    mended, error = _mended(log.reshape(flat), pairs, is_wide)
    return mended.reshape(log.shape), error.reshape(log.shape[2:])


def _mended(log: Array, pairs: list[Array], is_wide: Array) -> tuple[Array, Array]:
    """`log`, with the wide ones redone a few at a time, so that one does not slow its tile."""
    count, size = is_wide.sum(), max(1, len(is_wide) // PARTS)

    def mend(turn: Array, found: Any) -> Any:
        # The last is repeated to fill a part. An index past the end must not be left for the
        # scatter to drop: XLA's deterministic one for GPUs lets it land on another matrix.
        ranks = jnp.minimum(turn * size + 1 + jnp.arange(size), count)
        places = jnp.searchsorted(jnp.cumsum(is_wide), ranks)
        wide = _by_factors(*(each[..., places] for each in pairs))
        redone = linalg.unstacked(wide.logarithms()), wide.rounding
        return jax.tree.map(lambda a, b: a.at[..., places].set(b), found, redone)

    return jax.lax.fori_loop(0, -(-count // size), mend, (log, jnp.zeros_like(log[0, 0])))


def _logm_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Any, Any]:
    log, change = jax.jvp(
        lambda *pair: symmetric.apply(jnp.log, sandwich(*pair)), primals, tangents
    )
    zero = jnp.zeros_like(log[0, 0])
    return (log, zero), (change, zero)
