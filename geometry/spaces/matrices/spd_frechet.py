"""The affine-invariant Fréchet function: one eigendecomposition of each row gives all of it."""

from functools import cached_property

import numpy as np

from georce.geometry.backend import linalg
from georce.geometry.backend.matrix_log import EPSILON, by_series, spectra
from georce.geometry.backend.symmetric import pack, unpack
from georce.geometry.frechet import Expansion, FrechetFunction, transverse

# From this many rows, a series repays the spectra from which it is chosen.
MANY_ROWS = 64


class OfMatrices(FrechetFunction):
    """The formulas hold for complex matrices too, whose points and steps are packed otherwise."""

    has_quick_start = False
    matrix_of = matrix_of_step = staticmethod(unpack)
    point_of = step_of = staticmethod(pack)

    @cached_property
    def matrices(self) -> np.ndarray:
        return self.manifold.coordinates.matrices(self.rows)

    def start(self) -> np.ndarray:
        """The geometric mean of the arithmetic and harmonic means of the rows at unit trace.

        It is exact for two rows, and for many it errs only by their third moments. The scale is
        set by the first step, since the determinant of the mean is the mean of the determinants.
        """
        whiten = linalg.whitener(np.tensordot(self.weights, self.matrices, 1))
        inverses = np.linalg.inv(self.matrices)
        sizes = _traces(self.matrices, whiten.conj().T @ whiten)
        arithmetic = np.tensordot(self.weights / sizes, self.matrices, 1)
        colour = arithmetic @ linalg.whitener(arithmetic).conj().T
        inverse_sizes = _traces(inverses, arithmetic)
        harmonic = np.tensordot(self.weights / inverse_sizes, inverses, 1)
        values, vectors = np.linalg.eigh(np.nan_to_num(colour.conj().T @ harmonic @ colour))
        scale = np.exp(self.weights @ np.log(np.abs(sizes / inverse_sizes)) / 2)
        half = colour @ vectors * np.maximum(values, EPSILON * values[-1]) ** -0.25
        return self.point_of(scale * half @ half.conj().T)

    def at(self, center: np.ndarray) -> Expansion:
        return _Expansion(self, center)

    def roughly(self, center: np.ndarray, accuracy: float) -> Expansion:
        return _Expansion(self, center, accuracy if len(self.rows) >= MANY_ROWS else 0)


def _flat(matrix: np.ndarray) -> np.ndarray:
    """Its entries, or their real and imaginary parts."""
    return matrix.ravel().view(float)


def _traces(matrices: np.ndarray, other: np.ndarray) -> np.ndarray:
    return _flat(matrices).reshape(len(matrices), -1) @ _flat(other)


class _Expansion(Expansion):
    """Vectors are whitened matrices, flattened."""

    function: OfMatrices

    def __init__(self, function: OfMatrices, center: np.ndarray, accuracy: float = 0) -> None:
        self.function, self.manifold, self.weights = function, function.manifold, function.weights
        matrix = function.matrix_of(center)
        whiten = linalg.whitener(matrix)
        self.side, self.colour = len(matrix), matrix @ whiten.conj().T
        self.dtype = function.matrices.dtype
        if rough := accuracy and by_series(whiten, function.matrices, self.weights, accuracy):
            total, squares, self.rounding, self.truncation = rough
            self.V, self.distances = self._symmetric(total), np.sqrt(squares)
        else:
            self.logs, self.axes, rounding = spectra(whiten, function.matrices)
            self.distances = np.sqrt(np.einsum("ni,ni->n", self.logs, self.logs))
            self.rounding, weighted = (
                float(self.weights @ rounding),
                self.weights[:, None] * self.logs,
            )
            self.V = self._sum(self.axes, self.axes * weighted[:, :, None])
        self.straight = _flat(np.eye(self.side, dtype=matrix.dtype)) / self.side**0.5

    def _matrix(self, vector: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(vector).view(self.dtype).reshape(self.side, self.side)

    def _sum(self, axes: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Σ axesᴴ·others, over the rows."""
        return self._symmetric(axes.reshape(-1, self.side).conj().T @ others.reshape(-1, self.side))

    def _symmetric(self, matrix: np.ndarray) -> np.ndarray:
        return _flat((matrix + matrix.conj().T).astype(self.dtype)) / 2

    @cached_property
    def _gains(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """In single precision, which halves the time and is ample for a Hessian."""
        logs = self.logs.astype(np.float32)
        gains = transverse(-0.25, np.abs(logs[:, :, None] - logs[:, None, :]) + np.float32(1e-6))
        gains *= self.weights.astype(np.float32)[:, None, None]
        axes = self.axes.astype(np.complex64 if np.iscomplexobj(self.axes) else np.float32)
        return axes, axes.conj().mT, gains

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """In a row's eigenbasis its Hessian is entrywise (δ/2) coth(δ/2), δ = log λᵢ − log λⱼ."""
        if vectors.ndim > 1:
            return np.array([self.times(each) for each in vectors])
        axes, back, gains = self._gains
        turned = axes.reshape(-1, self.side) @ self._matrix(vectors).astype(axes.dtype)
        return self._sum(axes, (turned.reshape(axes.shape) @ back * gains) @ axes)

    def moved(self, vector: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eigh(self._matrix(vector))
        half = self.colour @ vectors * np.exp(values / 2)
        return self.function.point_of(half @ half.conj().T)

    def in_frame(self, vector: np.ndarray) -> np.ndarray:
        return self.function.step_of(self._matrix(vector))

    def from_frame(self, step: np.ndarray) -> np.ndarray:
        return _flat(self.function.matrix_of_step(step))
