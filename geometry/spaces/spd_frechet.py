"""The affine-invariant Fréchet function: one eigendecomposition of each row gives all of it."""

from functools import cached_property

import numpy as np

from georce.geometry.backend import linalg
from georce.geometry.backend.matrix_log import EPSILON
from georce.geometry.backend.symmetric import pack, unpack
from georce.geometry.frechet import Expansion, FrechetFunction, transverse


class OfMatrices(FrechetFunction):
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
        sizes = np.tensordot(self.matrices, whiten.T @ whiten, 2)
        arithmetic = np.tensordot(self.weights / sizes, self.matrices, 1)
        whiten = linalg.whitener(arithmetic)
        colour = arithmetic @ whiten.T
        inverse_sizes = np.tensordot(inverses, arithmetic, 2)
        harmonic = colour.T @ np.tensordot(self.weights / inverse_sizes, inverses, 1) @ colour
        values, vectors = np.linalg.eigh(harmonic)
        values = np.maximum(values, EPSILON * values[-1])
        scale = np.exp(self.weights @ np.log(np.abs(sizes / inverse_sizes)) / 2)
        half = colour @ vectors * values**-0.25
        return pack(scale * half @ half.T)

    def at(self, center: np.ndarray) -> Expansion:
        return _Expansion(self, center)


class _Expansion(Expansion):
    """Vectors are whitened symmetric matrices, flattened."""

    def __init__(self, function: OfMatrices, center: np.ndarray) -> None:
        self.manifold, self.weights = function.manifold, function.weights
        matrices = function.matrices
        self.colour, whiten = function.manifold.anchor(center)
        self.side = side = len(whiten)
        whitened = whiten @ (matrices.reshape(-1, side) @ whiten.T).reshape(matrices.shape)
        values, vectors = np.linalg.eigh(whitened)
        floors = EPSILON * values[:, -1:]
        values = np.maximum(values, floors)
        self.logs, self.axes = np.log(values), np.ascontiguousarray(vectors.mT)
        self.distances = np.sqrt(np.einsum("ni,ni->n", self.logs, self.logs))
        self.rounding = float(self.weights @ (floors[:, 0] / values[:, 0]))
        axes = self.axes.reshape(-1, side)
        V = axes.T @ (axes * (self.weights[:, None] * self.logs).reshape(-1, 1))
        self.V, self.straight = (V + V.T).ravel() / 2, np.eye(side).ravel() / side**0.5

    @cached_property
    def _gains(self) -> tuple[np.ndarray, np.ndarray]:
        """In float32, which halves the time: the Hessian sets the speed, and not the answer."""
        logs = self.logs.astype(np.float32)
        gains = transverse(-0.25, np.abs(logs[:, :, None] - logs[:, None, :]) + np.float32(1e-6))
        gains *= self.weights.astype(np.float32)[:, None, None]
        return self.axes.astype(np.float32), gains

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """In a row's eigenbasis its Hessian is entrywise (δ/2) coth(δ/2), δ = log λᵢ − log λⱼ."""
        if vectors.ndim > 1:
            return np.array([self.times(each) for each in vectors])
        (axes, gains), side = self._gains, self.side
        flat = axes.reshape(-1, side)
        turned = (flat @ vectors.reshape(side, side).astype(np.float32)).reshape(axes.shape)
        product = flat.T @ (((turned @ axes.mT) * gains) @ axes).reshape(-1, side)
        return (product + product.T).ravel().astype(float) / 2

    def moved(self, vector: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eigh(vector.reshape(self.side, self.side))
        half = self.colour @ vectors * np.exp(values / 2)
        return pack(half @ half.T)

    def in_frame(self, vector: np.ndarray) -> np.ndarray:
        return pack(vector.reshape(self.side, self.side))

    def hessian(self) -> np.ndarray:
        axes = unpack(np.eye(self.side * (self.side + 1) // 2)).reshape(self.side**2, -1).T
        return self.times(axes) @ axes.T
