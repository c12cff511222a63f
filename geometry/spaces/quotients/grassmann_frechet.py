"""The Fréchet function of subspaces: one small SVD of each row gives all of it."""

from functools import cached_property

import numpy as np

from georce.geometry.backend import linalg
from georce.geometry.frechet import Expansion, FrechetFunction, Manifold, transverse
from georce.geometry.spaces.spheres.complements import expanded, mirrors_of, reduced

# A Gram matrix this near to the identity is that of an orthonormal basis, to rounding.
ORTHONORMAL = 2e-15
# Under this cosine, its square would lose more than a digit.
STEEP = 0.3
# Steps of subspace iteration for the start. Each costs a tenth of a pass.
POWER_STEPS = 3


def _orthonormal(bases: np.ndarray) -> np.ndarray:
    """Of (n, p, size), by up to two rounds of Cholesky QR."""
    for _ in range(2):
        grams = bases @ bases.mT
        identity = np.eye(bases.shape[1])
        if (gap := np.abs(grams - identity).max()) <= ORTHONORMAL:
            break
        if gap**2 <= ORTHONORMAL / 8:  # a Newton–Schulz step squares it
            return (1.5 * identity - grams / 2) @ bases
        whiteners = linalg.stacked(linalg.whitener(linalg.unstacked(grams)))
        bases = np.ascontiguousarray(whiteners) @ bases
    return bases


def _svd(overlaps: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Uᵀ, σ and Vᵀ: from the eigenvectors of MMᵀ, in half the time, unless a σ is small."""
    squares, left = np.linalg.eigh(overlaps @ np.ascontiguousarray(overlaps.mT))
    left, cosines = np.ascontiguousarray(left.mT), np.sqrt(np.maximum(squares, STEEP**2))
    right = left @ overlaps / cosines[:, :, None]
    if len(steep := np.flatnonzero(squares[:, 0] < STEEP**2)):
        own, cosines[steep], right[steep] = np.linalg.svd(overlaps[steep])
        left[steep] = own.mT
    return left, cosines, right


class OfSubspaces(FrechetFunction):
    """Bases are held as (n, p, size), so that products with a centre are one call of BLAS."""

    def __init__(self, manifold: Manifold, rows: np.ndarray, weights: np.ndarray) -> None:
        super().__init__(manifold, rows, weights)
        bases = rows.reshape(len(rows), -1, manifold.coordinates.rank).mT
        self.bases = _orthonormal(np.ascontiguousarray(bases, float))

    def start(self) -> np.ndarray:
        """Towards the chordal mean, the top eigenspace of Σ w XXᵀ, from the heaviest row."""
        _, rank, size = self.bases.shape
        vectors, basis = self.bases.reshape(-1, size), self.bases[self.weights.argmax()].T
        for _ in range(POWER_STEPS):
            pulled = vectors.T @ (vectors @ basis * self.weights.repeat(rank)[:, None])
            left, _, right = np.linalg.svd(pulled, full_matrices=False)
            basis = left @ right
        return basis.ravel()

    def at(self, center: np.ndarray) -> Expansion:
        return _Expansion(self, center)


class _Expansion(Expansion):
    """Vectors are horizontal changes of the centre's basis.

    A row's logarithm is U Θ Wᵀ; `across` is sin Θ Uᵀ and `axes` is Wᵀ.
    """

    def __init__(self, function: OfSubspaces, center: np.ndarray) -> None:
        self.manifold, self.weights, bases = function.manifold, function.weights, function.bases
        (_, rank, size), self.rounding = bases.shape, function.rounding
        self.basis = basis = center.reshape(size, rank)
        vectors = bases.reshape(-1, size)
        overlaps = vectors @ basis
        left, cosines, self.axes = _svd(overlaps.reshape(-1, rank, rank))
        rest = (vectors - overlaps @ basis.T).reshape(bases.shape)
        self.across = (left @ rest).reshape(-1, size)
        self.sines = np.sqrt(np.einsum("ij,ij->i", self.across, self.across)).reshape(-1, rank)
        self.angles = np.arctan2(self.sines, cosines)
        self.distances = np.sqrt(np.einsum("ni,ni->n", self.angles, self.angles))
        coefficients = self.weights[:, None] * linalg.ratio(self.angles, self.sines)
        self.V = self._horizontal(
            self.across.T @ (self.axes * coefficients[:, :, None]).reshape(-1, rank)
        )

    def _horizontal(self, matrix: np.ndarray) -> np.ndarray:
        return (matrix - self.basis @ (self.basis.T @ matrix)).ravel()

    @cached_property
    def _gains(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rank, first, second = self.angles.shape[1], self.angles[:, :, None], self.angles[:, None]
        outside = transverse(1, self.angles)
        even = transverse(1, np.abs(first - second)) / 2
        odd = transverse(1, np.minimum(first + second, np.pi - 1e-12)) / 2
        # Under this angle a gain is lost in rounding, and U with it.
        scales = np.where(self.sines > 1e-6, 1 / np.maximum(self.sines, 1e-6), 0)
        weighted = (self.weights[:, None] * scales)[:, :, None]
        own = (even + odd - outside[:, None]) * weighted * scales[:, :, None]
        mirrored = (even - odd) * weighted * scales[:, None]
        axes = self.axes.reshape(-1, rank)
        return axes.T @ (axes * (self.weights[:, None] * outside).reshape(-1, 1)), own, mirrored

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """With t(x) = x cot x, a row's Hessian multiplies the symmetric part of A = UᵀvW by
        t(θᵢ − θⱼ), its skew part by t(θᵢ + θⱼ), and column j of the rest of vW by t(θⱼ).
        """
        if vectors.ndim > 1:
            return np.array([self.times(each) for each in vectors])
        (outside, own, mirrored), rank = self._gains, self.angles.shape[1]
        velocity = vectors.reshape(-1, rank)
        inside = (self.across @ velocity).reshape(-1, rank, rank) @ self.axes.mT
        bent = (own * inside + mirrored * inside.mT) @ self.axes
        return self._horizontal(velocity @ outside + self.across.T @ bent.reshape(-1, rank))

    def moved(self, vector: np.ndarray) -> np.ndarray:
        left, angles, right = np.linalg.svd(vector.reshape(self.basis.shape), full_matrices=False)
        basis = (self.basis @ right.T * np.cos(angles) + left * np.sin(angles)) @ right
        # A Newton–Schulz step keeps rounding from piling up.
        return (1.5 * basis - basis @ (basis.T @ basis / 2)).ravel()

    @cached_property
    def _mirrors(self) -> np.ndarray:
        return mirrors_of(self.basis)

    def in_frame(self, vector: np.ndarray) -> np.ndarray:
        return reduced(self._mirrors, vector.reshape(self.basis.shape)).ravel()

    def from_frame(self, step: np.ndarray) -> np.ndarray:
        return expanded(self._mirrors, step.reshape(-1, self.basis.shape[1])).ravel()
