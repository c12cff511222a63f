"""The Bures–Wasserstein Fréchet function: one eigendecomposition of each row gives all of it."""

from functools import cached_property

import numpy as np

from georce.geometry.backend.decompositions import cholesky, definite, svd
from georce.geometry.backend.symmetric import pack, sandwich, threaded_eigh, unpack
from georce.geometry.frechet import Expansion, FrechetFunction

# FᵀBF has the product of two condition numbers. Beyond this one, its root comes from an SVD.
ILL_CONDITIONED = 1e7


class OfCovariances(FrechetFunction):
    has_quick_start = False

    @cached_property
    def matrices(self) -> np.ndarray:
        return self.manifold.coordinates.matrices(self.rows)

    def start(self) -> np.ndarray:
        """The arithmetic mean M is A + E[SAS], for the mean A and the rows (I + S) A (I + S).

        With each S to first order at M, this returns M (M + E[SMS])⁻¹ M, which stays definite.
        """
        average = definite(np.tensordot(self.weights, self.matrices, 1))
        values, vectors = _spectrum(average)
        side, roots = len(values), np.sqrt(values)
        stretches = _congruent(self.matrices, vectors) - np.diag(values)
        stretches *= roots[:, None] / roots / (values[:, None] + values)
        stretches = stretches.reshape(-1, side)
        excess = stretches.T @ (stretches * self.weights.repeat(side)[:, None])
        return pack(definite(sandwich(vectors * roots, np.linalg.inv(np.eye(side) + excess))))

    def at(self, center: np.ndarray) -> Expansion:
        return _Expansion(self, center)


def _spectrum(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Small eigenvalues keep their digits. They are NaN unless the matrix is positive definite."""
    vectors, roots, _ = svd(cholesky(matrix))
    return roots**2, vectors


def _congruent(matrices: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """FᵀBF for each symmetric B, as two calls of BLAS."""
    side = len(factor)
    half = (matrices.reshape(-1, side) @ factor).reshape(matrices.shape)
    return (half.mT.reshape(-1, side) @ factor).reshape(matrices.shape)


class _Expansion(Expansion):
    """Vectors are whitened symmetric matrices in the centre's eigenbasis, flattened.

    There the centre's factor F is diagonal, and a row's fitted factor is F⁻¹ (FBF)^½.
    """

    def __init__(self, function: OfCovariances, center: np.ndarray) -> None:
        self.weights, self.manifold = function.weights, function.manifold
        values, self.basis = _spectrum(unpack(center))
        self.side, self.roots = len(values), np.sqrt(values)
        self.gains = np.sqrt(2 / (values[:, None] + values))
        size = values.max()  # keeps FBF within range, in any units
        factor = self.basis * (self.roots / size)
        squares, vectors = threaded_eigh(_congruent(function.matrices, np.nan_to_num(factor)))
        self.singular, self.axes = np.sqrt(np.abs(squares)), np.ascontiguousarray(vectors.mT)
        if len(ill := np.flatnonzero(squares[:, 0] * ILL_CONDITIONED < squares[:, -1])):
            halves = np.linalg.cholesky(function.matrices[ill]).mT @ factor
            _, self.singular[ill], self.axes[ill] = np.linalg.svd(halves)
        self.singular *= size
        chords = self.axes.mT @ (self.axes * self.singular[:, :, None]) - np.diag(values)
        chords /= self.roots[:, None]
        self.distances = np.sqrt(np.einsum("nij,nij->n", chords, chords))
        self.V = self._horizontal(np.tensordot(self.weights, chords, 1))
        largest, least = self.singular.max(axis=1), self.singular.min(axis=1)
        loss = largest / least
        loss[ill] = 1
        self.rounding = float(np.finfo(float).eps * self.weights @ (largest * loss**0.5))
        self.rounding = self.rounding / self.roots.min() + function.rounding

    def _horizontal(self, change: np.ndarray) -> np.ndarray:
        """A change of the factor, as a vector."""
        half = change * self.roots
        return ((half + half.T) * self.gains / 2).ravel()

    def _change(self, vector: np.ndarray) -> np.ndarray:
        return vector.reshape(self.side, self.side) * self.gains * self.roots

    @cached_property
    def _shares(self) -> np.ndarray:
        own = self.singular[:, :, None]
        return self.weights[:, None, None] * own / (own + own.mT)

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """A row's Hessian takes H to H − GΩ, where Ω is how the fitted factor G turns.

        With (FBF)^½ = E diag(μ) Eᵀ and N = EᵀF⁻¹HE, (EᵀΩE)ᵢⱼ is (μᵢNᵢⱼ − μⱼNⱼᵢ)/(μᵢ + μⱼ).
        """
        if vectors.ndim > 1:
            return np.array([self.times(each) for each in vectors])
        flat = self.axes.reshape(-1, self.side)
        relative = self._change(vectors) / self.roots[:, None]
        twists = (flat @ relative).reshape(self.axes.shape) @ self.axes.mT
        twists *= self.singular[:, :, None]
        spins = ((twists - twists.mT) * self._shares) @ self.axes
        turned = flat.T @ spins.reshape(-1, self.side) / self.roots[:, None]
        return vectors - self._horizontal(turned)

    def convexity(self) -> float:
        """Σ w λmin(T) − ‖Σ w T − I‖, over the transport maps T = F⁻¹ (FBF)^½ F⁻¹.

        It is the variance inequality of Chewi, Maunu, Rigollet and Stromme (2020), at a centre that
        need not be the minimum. 1/λmin(T) is at most the eighth root of tr T⁻⁸.
        """
        halves = self.axes * (self.roots / np.sqrt(self.singular[:, :, None]))
        powers = halves.mT @ halves
        sizes = np.einsum("nii->n", powers)
        powers /= sizes[:, None, None]
        for _ in range(2):
            powers = powers @ powers
        largest = sizes * np.einsum("nij,nij->n", powers, powers) ** (1 / 8)
        return float(self.weights @ (1 / largest) - np.linalg.norm(self.V * self.gains.ravel()))

    def moved(self, vector: np.ndarray) -> np.ndarray:
        factor = self.basis @ (np.diag(self.roots) + self._change(vector))
        return pack(definite(factor @ factor.T))

    def in_frame(self, vector: np.ndarray) -> np.ndarray:
        return pack(self.basis @ vector.reshape(self.side, self.side) @ self.basis.T)

    def from_frame(self, step: np.ndarray) -> np.ndarray:
        return (self.basis.T @ unpack(step) @ self.basis).ravel()
