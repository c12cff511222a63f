"""Covariances that all lack the same directions, as after an average reference or ICA.

They are A = E·S·Eᴴ, for one n×r matrix E and positive definite matrices S = R·A·Rᴴ, with RE = I.
Rounding blurs the zero eigenvalues to either side of 0, and that shows how coarse it was.
"""

from dataclasses import dataclass

import numpy as np

from georce.geometry.backend import linalg
from georce.geometry.backend.symmetric import on_unit_diagonal
from georce.geometry.complex_parts import as_real
from georce.geometry.coordinates import PRINTING_ERROR

# Rounding leaves half of the rows of deficient rank singular. Fewer than this share are slips.
SINGULAR_SHARE = 0.25
# More plainly regular rows than this share are no slips, so the singular ones are at fault.
REGULAR_SHARE = 0.15
# Rounding is taken to reach this many times its median: three standard deviations and more.
NOISE_MARGIN = 5
# An eigenvalue within this factor of the singular rows' is rounding too, as chance has it.
ALIKE = 100
# No entry of any row should then be off by more than this many times that.
ROW_MARGIN = 4
# Rounding would leave this many singular rows all definite once in 65,000 times.
TELLING = 16
# A channel of which less than this is new, beside those before it, adds no vector to the basis.
DEPENDENT = 1e-3
SINGLE_EPSILON = float(np.finfo(np.float32).eps)


@dataclass(frozen=True, eq=False)
class CommonRange:
    """Its eigenvalues are those of rows divided by `scales`, and then by their mean variance."""

    noise: float  # an eigenvalue below this is 0
    scales: np.ndarray  # of the channels
    basis: np.ndarray  # orthonormal, of the range of those rows
    reduce: np.ndarray  # R
    restore: np.ndarray  # E

    @property
    def rank(self) -> int:
        return self.basis.shape[1]

    @property
    def lacking(self) -> int:
        return len(self.basis) - self.rank

    @property
    def slack(self) -> float:
        """A row no farther outside may have been saved more coarsely than the rest, or be small."""
        least = ROW_MARGIN * max(self.noise, SINGLE_EPSILON)
        return max(least, min(ALIKE * self.noise, PRINTING_ERROR))

    def doubled(self) -> "CommonRange":
        """For the real matrices of twice the side that stand for complex ones."""
        maps = map(as_real, (self.basis, self.reduce, self.restore))
        return CommonRange(self.noise, self.scales.repeat(2), *maps)

    def parts(self, matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of each matrix (n, side, side): its part in the range, and how far it is outside.

        That is the largest other entry or, if greater, the mean variance in the lacking directions.
        """
        matrices = _at_unit_size(matrices / self.scales[:, None] / self.scales)
        within = self.basis.conj().T @ matrices @ self.basis
        outside = matrices - self.basis @ within @ self.basis.conj().T
        variance = np.einsum("nii->n", outside).real / max(self.lacking, 1)
        return within, np.maximum(np.abs(outside).max(axis=(1, 2)), variance)


def common_range(matrices: np.ndarray, is_isometric: bool) -> CommonRange | None:
    """That of most of `matrices` (n, side, side); None unless rounding makes many singular.

    If they lack different directions it is the whole space, and serves to refuse them all alike.
    With `is_isometric` E is orthonormal. Otherwise it follows the channels' units.
    """
    side, epsilon = matrices.shape[1], np.finfo(float).eps
    # Numbers that float32 holds exactly were saved in it, unless they are small whole ones.
    entries = np.ascontiguousarray(matrices).view(float)
    is_single = np.array_equal(entries, entries.astype(np.float32))
    is_single &= bool((entries % 1).any() or np.abs(entries).max() >= 2**24)
    rounding = side**0.5 * SINGLE_EPSILON if is_single else side * epsilon
    matrices = (matrices + matrices.conj().mT) / 2
    unit = linalg.stacked(on_unit_diagonal(linalg.unstacked(matrices))[0])
    if not np.isfinite(unit).all() or are_definite(unit, rounding):
        return None
    least = np.linalg.eigvalsh(unit)[:, 0]
    if len(np.unique(least)) >= TELLING and least.min() > side * epsilon:
        return None
    is_singular = (least <= rounding) & (least > -PRINTING_ERROR)
    if is_singular.mean() < SINGULAR_SHARE:
        return None
    sizes = np.abs(least)
    sizes = sizes[sizes <= min(ALIKE * np.median(sizes[is_singular]), PRINTING_ERROR)]
    noise = max(2 * rounding, NOISE_MARGIN * float(np.median(sizes)))

    # A few odd rows must not hide what the others lack.
    is_typical = np.abs(least) <= 2 * noise
    average, scales = on_unit_diagonal(_at_unit_size(matrices[is_typical]).mean(axis=0))
    parts = _range_in_blocks(average, noise)
    is_common = is_typical.mean() > 1 / 2 and (least > ALIKE * noise).mean() <= REGULAR_SHARE
    if not is_common or not 0 < sum(each.shape[1] for each in parts) < side:
        return CommonRange(noise, scales, *(np.eye(side),) * 3)
    basis = _aligned(np.hstack(parts))
    restore, reduce = scales[:, None] * basis, basis.conj().T / scales
    if is_isometric:
        restore = _aligned(np.hstack([_orthonormal(scales[:, None] * each) for each in parts]))
        reduce = restore.conj().T
    return CommonRange(noise, scales, basis, reduce, restore)


def _range_in_blocks(average: np.ndarray, noise: float) -> list[np.ndarray]:
    """Orthonormal bases that span the range, one for each set of interdependent channels.

    Rounding gives every channel a small part in every lacking direction. In the channels' own
    units that would mix large ones into small ones, so it is taken out. To first order a change δA
    moves the projector P on those directions by −A⁺·δA·P and its transpose.
    """
    values, vectors = np.linalg.eigh(average)
    is_kept, side = values > noise, len(average)
    null, kept = vectors[:, ~is_kept], vectors[:, is_kept]
    blur = noise * np.outer(
        *(np.linalg.norm(each, axis=1) for each in (kept / values[is_kept], null))
    )
    tied = (np.abs(null @ null.conj().T) > blur + blur.T + noise) | np.eye(side, dtype=bool)
    for _ in range(side.bit_length()):
        tied = (1.0 * tied) @ tied > 0
    parts = []
    for block in np.unique(tied, axis=0):
        values, vectors = np.linalg.eigh(average[np.ix_(block, block)])
        parts.append(np.eye(side)[:, block] @ vectors[:, values > noise])
    basis = np.hstack(parts)
    lost = np.abs(average - average @ basis @ basis.conj().T).max()
    is_same = basis.shape == kept.shape and lost <= noise
    return parts if is_same else [kept * (np.diag(average) != 0)[:, None]]


def _orthonormal(basis: np.ndarray) -> np.ndarray:
    """Of the same span. Householder's QR keeps small rows accurate if they come last."""
    order = np.argsort(-np.linalg.norm(basis, axis=1), kind="stable")
    return np.linalg.qr(basis[order])[0][np.argsort(order)]


def are_definite(matrices: np.ndarray, margin: float) -> bool:
    """Whether every eigenvalue of all `matrices` (n, side, side) exceeds `margin`."""
    try:
        np.linalg.cholesky(matrices - margin * np.eye(matrices.shape[1]))
    except np.linalg.LinAlgError:
        return False
    return True


def _at_unit_size(matrices: np.ndarray) -> np.ndarray:
    sizes = np.abs(np.einsum("nii->ni", matrices)).mean(axis=1)
    return matrices / np.where(sizes > 0, sizes, 1)[:, None, None]


def _aligned(basis: np.ndarray) -> np.ndarray:
    """The lower triangular one among the orthonormal bases of a span, by Gram–Schmidt.

    It depends on the span alone, and leaves out a channel that is 0 throughout.
    """
    turn = np.zeros((basis.shape[1], 0), basis.dtype)
    for new in basis.conj():
        for _ in range(2):
            new = new - turn @ (turn.conj().T @ new)
        if (length := np.linalg.norm(new)) > DEPENDENT:
            turn = np.c_[turn, new / length]
    return basis @ turn
