"""The Fréchet function of rows that are taken a block at a time, so that memory stays flat."""

from collections.abc import Callable, Iterator
from math import inf

import numpy as np

from georce.geometry.frechet import Expansion, FrechetFunction, RowBound
from georce.solver.descent.objectives import convexity

# Up to this many coordinates, the whole Hessian costs less than the further pass that it saves.
LARGEST_HESSIAN = 8

Blocks = Callable[[], Iterator[tuple[FrechetFunction, float]]]
"""Gives the function of each block, with its share of the weight."""


class Blockwise(FrechetFunction):
    """A large Hessian is that of `sample`: subsampled Newton (Roosta and Mahoney, 2019)."""

    def __init__(self, sample: FrechetFunction, blocks: Blocks) -> None:
        super().__init__(sample.manifold, sample.rows, sample.weights)
        self.sample, self.blocks = sample, blocks

    def at(self, center: np.ndarray) -> Expansion:
        return _Sum(self, center)


class _Sum(Expansion):
    def __init__(self, function: Blockwise, center: np.ndarray) -> None:
        self.manifold, self._sampled = function.manifold, function.sample.at(center)
        self.straight, size = self._sampled.straight, len(self._sampled.V)
        self.has_exact_hessian = size <= LARGEST_HESSIAN
        self.V, self.reach, numbers = np.zeros(size), 0.0, np.zeros(4)
        axes = np.eye(size * self.has_exact_hessian)
        self._matrix = 0 * axes
        for block, share in function.blocks():
            part = block.at(center)
            self.V += share * part.V
            self.reach = max(self.reach, part.reach) if part.reach >= 0 else inf
            sharpness = part.sharpness if self.has_exact_hessian else inf
            numbers += share * np.array(
                [part.energy, part.rounding, part.convexity(convexity), sharpness]
            )
            if self.has_exact_hessian:
                self._matrix += share * part.times(axes)
        self.energy, self.rounding, self._convexity, self.sharpness = numbers.tolist()

    def times(self, vectors: np.ndarray) -> np.ndarray:
        return vectors @ self._matrix if self.has_exact_hessian else self._sampled.times(vectors)

    def convexity(self, by_curvature: RowBound) -> float:
        return self._convexity

    def moved(self, vector: np.ndarray) -> np.ndarray:
        return self._sampled.moved(vector)
