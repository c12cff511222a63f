"""Σ log² λ of positive definite matrices, sooner than their eigenvalues can be had.

log² λ = ∫ log[(λ + eˢ)(1/λ + eˢ)/(1 + eˢ)²] ds over the real line, so the sum over the spectrum
needs only det(A + eˢI). Once A is tridiagonal, each determinant is a product of n pivots. The
integrand is analytic within π of the axis, so the trapezoid rule with step h errs by exp(−2π²/h)
(Trefethen and Weideman, 2014).
"""

from collections.abc import Iterable
from itertools import starmap

import numpy as np

# This step leaves 2e-11, and these many on each side reach eigenvalues a millionth of the mean.
STEP, STEPS = 0.8, 28
# The tails are summed as geometric series, which errs by the square of the last term.
LARGEST_TAIL = 1e-4
# The rounding of the determinants is about 1e-12, which a smaller sum would show.
SMALLEST_SUM = 1e-2


def squared_log_norms(pairs: Iterable[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """‖log MᵀM‖², where M is the product of each pair of lower triangles, in Fortran order.

    It is NaN where MᵀM is too near I, or too ill-conditioned, to say.
    """
    from scipy.linalg.blas import dtrmm
    from scipy.linalg.lapack import dlauum, dsytrd

    def reduced(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        square = dlauum(dtrmm(1.0, left, right, lower=1), lower=1, overwrite_c=1)[0]
        return dsytrd(square, lower=1, overwrite_a=1)[1:3]

    diagonal, beside = (
        np.array(each).T.copy() for each in zip(*starmap(reduced, pairs), strict=True)
    )
    side, scale = len(diagonal), diagonal.mean(axis=0)
    diagonal, couplings = diagonal / scale, np.square(beside / scale)

    shifts = np.r_[0, np.exp(STEP * np.arange(-STEPS, STEPS + 1))][:, None]
    pivots, shrink = diagonal[0] + shifts, 1 / (1 + shifts)
    ratios = pivots * shrink  # det(A + t)/det(I + t)
    for entry, coupling in zip(diagonal[1:], couplings, strict=True):
        np.subtract(entry, np.divide(coupling, pivots, out=pivots), out=pivots)
        pivots += shifts
        ratios *= pivots
        ratios *= shrink
    log_det, logs = np.log(ratios[0]), np.log(ratios[1:])
    integrand = logs + logs[::-1] - log_det
    sums = STEP * (integrand.sum(axis=0) + 2 * integrand[0] / np.expm1(STEP))
    sums += np.log(scale) * (2 * log_det + side * np.log(scale))
    is_sound = (np.abs(integrand[0]) < LARGEST_TAIL) & (ratios[0] > 1e-290) & (sums > SMALLEST_SUM)
    return np.where(is_sound, sums, np.nan)
