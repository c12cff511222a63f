"""The Fréchet function of Hermitian matrices: through the real ones, or in complex arithmetic."""

from functools import cached_property
from math import sqrt

import numpy as np

from georce.geometry.backend.matrix_log import EPSILON
from georce.geometry.frechet import Expansion, FrechetFunction, Manifold, RowBound, transverse


class OfRealMatrices(FrechetFunction):
    def __init__(self, manifold: Manifold, rows: np.ndarray, weights: np.ndarray) -> None:
        super().__init__(manifold, rows, weights)
        self.real = manifold.real.frechet_function(manifold.coordinates.real_rows(rows), weights)

    def start(self) -> np.ndarray:
        steps = self.manifold.steps
        return steps.doubled(steps.halved(self.real.start()))

    def at(self, center: np.ndarray) -> Expansion:
        return _Doubled(self, center)


class _Doubled(Expansion):
    """Vectors are the real ones over √2."""

    def __init__(self, function: OfRealMatrices, center: np.ndarray) -> None:
        self.manifold, self.weights = function.manifold, function.weights
        self.real, self.steps = function.real.at(center), function.manifold.steps
        self.distances, self.V = self.real.distances / sqrt(2), self.real.V / sqrt(2)
        self.rounding = self.real.rounding

    def times(self, vectors: np.ndarray) -> np.ndarray:
        return self.real.times(vectors)

    def convexity(self, by_curvature: RowBound) -> float:
        return self.real.convexity(by_curvature)

    def moved(self, vector: np.ndarray) -> np.ndarray:
        return self.steps.doubled(self.steps.halved(self.real.moved(vector * sqrt(2))))

    def in_frame(self, vector: np.ndarray) -> np.ndarray:
        return self.steps.halved(self.real.in_frame(vector)) * sqrt(2)

    def hessian(self) -> np.ndarray:
        return 2 * self.steps.halved(self.steps.halved(self.real.hessian()).T)


class OfComplexMatrices(FrechetFunction):
    """Under the affine-invariant metric, by the formulas of `spd_frechet`, at half the cost."""

    @cached_property
    def matrices(self) -> np.ndarray:
        return self.manifold.coordinates.matrices(self.rows)

    def start(self) -> np.ndarray:
        """The geometric mean of the arithmetic and harmonic means of the rows at unit trace."""
        inverses = np.linalg.inv(self.matrices)
        sizes = _traces(self.matrices, np.linalg.inv(np.tensordot(self.weights, self.matrices, 1)))
        arithmetic = np.tensordot(self.weights / sizes, self.matrices, 1)
        colour, inverse_sizes = _cholesky(arithmetic), _traces(inverses, arithmetic)
        harmonic = (
            colour.conj().T @ np.tensordot(self.weights / inverse_sizes, inverses, 1) @ colour
        )
        values, vectors = np.linalg.eigh(np.nan_to_num(harmonic))
        scale = np.exp(self.weights @ np.log(np.abs(sizes / inverse_sizes)) / 2)
        half = colour @ vectors * np.maximum(values, EPSILON * values[-1]) ** -0.25
        return _packed(self.manifold, scale * half @ half.conj().T)

    def at(self, center: np.ndarray) -> Expansion:
        return _Complex(self, center)


def _traces(matrices: np.ndarray, other: np.ndarray) -> np.ndarray:
    return matrices.reshape(len(matrices), -1).view(float) @ other.ravel().view(float)


def _cholesky(matrix: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return np.nan * matrix


def _packed(manifold: Manifold, matrix: np.ndarray) -> np.ndarray:
    return manifold.coordinates.decode(matrix.ravel().view(float))


class _Complex(Expansion):
    """Vectors are whitened Hermitian matrices, as flat real and imaginary parts."""

    def __init__(self, function: OfComplexMatrices, center: np.ndarray) -> None:
        self.manifold, self.weights, matrices = (
            function.manifold,
            function.weights,
            function.matrices,
        )
        self.side = side = matrices.shape[1]
        self.colour = _cholesky(self._matrix(self.manifold.coordinates.encode(center)))
        # On a unit diagonal, pivoting cannot mix channels of different units.
        scales = 1 / np.linalg.norm(self.colour, axis=1)
        whiten = np.linalg.inv(self.colour * scales[:, None]) * scales
        half = (matrices.reshape(-1, side) @ whiten.conj().T).reshape(matrices.shape)
        # Transposed, so that the eigenvectors come out conjugated.
        whitened = (half.mT.reshape(-1, side) @ whiten.T).reshape(matrices.shape)
        if not (is_finite := np.isfinite(whitened).all()):
            whitened = np.zeros_like(whitened)
        values, vectors = np.linalg.eigh(whitened)
        floors = EPSILON * values[:, -1:] if is_finite else np.nan * values
        values = np.maximum(values, floors)
        self.logs, self.axes = np.log(values), np.ascontiguousarray(vectors.mT)
        self.distances = np.sqrt(np.einsum("ni,ni->n", self.logs, self.logs))
        self.rounding = float(self.weights @ (floors[:, 0] / values[:, 0]))
        self.V = self._sum(self.axes, self.axes * (self.weights[:, None] * self.logs)[:, :, None])
        self.straight = np.eye(side, dtype=complex).ravel().view(float) / sqrt(side)

    def _matrix(self, vector: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(vector).view(complex).reshape(self.side, self.side)

    def _sum(self, axes: np.ndarray, others: np.ndarray) -> np.ndarray:
        total = axes.reshape(-1, self.side).conj().T @ others.reshape(-1, self.side)
        return ((total + total.conj().T) / 2).astype(complex).ravel().view(float)

    @cached_property
    def _gains(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        logs, axes = self.logs.astype(np.float32), self.axes.astype(np.complex64)
        gains = transverse(-0.25, np.abs(logs[:, :, None] - logs[:, None, :]) + np.float32(1e-6))
        return axes, axes.conj().mT, gains * self.weights.astype(np.float32)[:, None, None]

    def times(self, vectors: np.ndarray) -> np.ndarray:
        if vectors.ndim > 1:
            return np.array([self.times(each) for each in vectors])
        axes, back, gains = self._gains
        turned = axes.reshape(-1, self.side) @ self._matrix(vectors).astype(np.complex64)
        return self._sum(axes, (turned.reshape(axes.shape) @ back * gains) @ axes)

    def moved(self, vector: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eigh(self._matrix(vector))
        half = self.colour @ vectors * np.exp(values / 2)
        return _packed(self.manifold, half @ half.conj().T)

    def in_frame(self, vector: np.ndarray) -> np.ndarray:
        return self.manifold.steps.halved(self.manifold.coordinates.decode(vector))

    def hessian(self) -> np.ndarray:
        steps = self.manifold.steps.doubled(np.eye(self.manifold.dim))
        axes = self.manifold.coordinates.encode(steps).T
        return self.times(axes) @ axes.T
