"""The Fréchet function of Hermitian matrices: through the real ones, or in complex arithmetic."""

from math import sqrt

import numpy as np

from georce.geometry.backend.symmetric import pack, unpack
from georce.geometry.complex_parts import as_real
from georce.geometry.frechet import Expansion, FrechetFunction, Manifold
from georce.geometry.spaces.matrices.spd_frechet import OfMatrices


class OfRealMatrices(FrechetFunction):
    has_quick_start = False

    def __init__(self, manifold: Manifold, rows: np.ndarray, weights: np.ndarray) -> None:
        super().__init__(manifold, rows, weights)
        self.real = manifold.real.closed_form.frechet(manifold.coordinates.real_rows(rows), weights)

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

    def convexity(self) -> float:
        return self.real.convexity()

    def moved(self, vector: np.ndarray) -> np.ndarray:
        return self.steps.doubled(self.steps.halved(self.real.moved(vector * sqrt(2))))

    def in_frame(self, vector: np.ndarray) -> np.ndarray:
        return self.steps.halved(self.real.in_frame(vector)) * sqrt(2)

    def from_frame(self, step: np.ndarray) -> np.ndarray:
        return self.real.from_frame(self.steps.doubled(step)) / sqrt(2)


class OfComplexMatrices(OfMatrices):
    """Under the affine-invariant metric, complex arithmetic takes half the time."""

    def matrix_of(self, point: np.ndarray) -> np.ndarray:
        real = unpack(point)
        return real[::2, ::2] + 1j * real[1::2, ::2]

    def point_of(self, matrix: np.ndarray) -> np.ndarray:
        return pack(as_real((matrix + matrix.conj().T) / 2))

    def matrix_of_step(self, step: np.ndarray) -> np.ndarray:
        return self.matrix_of(self.manifold.steps.doubled(step))

    def step_of(self, matrix: np.ndarray) -> np.ndarray:
        return self.manifold.steps.halved(self.point_of(matrix))
