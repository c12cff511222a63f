"""The Fréchet function of a product, which is the sum of its factors' own."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from georce.geometry.frechet import Expansion, FrechetFunction, Manifold
from georce.geometry.spaces.composite.product_coordinates import cut


class OfFactors(FrechetFunction):
    def __init__(self, manifold: Manifold, rows: np.ndarray, weights: np.ndarray) -> None:
        super().__init__(manifold, rows, weights)
        parts = zip(manifold.factors, manifold.coordinates.rows_of_parts(rows), strict=True)
        self.parts = [factor.closed_form.frechet(part, weights) for factor, part in parts]

    def start(self) -> np.ndarray:
        return np.concatenate([each.start() for each in self.parts])

    def at(self, center: np.ndarray) -> Expansion:
        return _Expansion(self, center)


class _Expansion(Expansion):
    """A vector is those of the factors, each times its scale. The Hessian is block diagonal."""

    def __init__(self, function: OfFactors, center: np.ndarray) -> None:
        self.manifold, self.weights = function.manifold, function.weights
        centers = cut(center, self.manifold.coordinates.sizes)
        self.parts = [part.at(own) for part, own in zip(function.parts, centers, strict=True)]
        scaled = list(zip(self.parts, self.manifold.scales, strict=True))
        self.distances = np.sqrt(sum(np.square(scale * part.distances) for part, scale in scaled))
        self.V = np.concatenate([scale * part.V for part, scale in scaled])
        self.rounding = sum(scale * part.rounding for part, scale in scaled)

    def _each(self, vectors: np.ndarray) -> Iterable[Any]:
        pieces = (each.T for each in cut(vectors.T, [len(part.V) for part in self.parts]))
        return zip(self.parts, self.manifold.scales, pieces, strict=True)

    def times(self, vectors: np.ndarray) -> np.ndarray:
        return np.concatenate([part.times(piece) for part, _, piece in self._each(vectors)], -1)

    def convexity(self) -> float:
        return min(part.convexity() for part in self.parts)

    def moved(self, vector: np.ndarray) -> np.ndarray:
        return np.concatenate([part.moved(own / scale) for part, scale, own in self._each(vector)])

    def in_frame(self, vector: np.ndarray) -> np.ndarray:
        return np.concatenate([part.in_frame(piece) for part, _, piece in self._each(vector)])

    def from_frame(self, step: np.ndarray) -> np.ndarray:
        steps = cut(step, [each.dim for each in self.manifold.factors])
        return np.concatenate(
            [part.from_frame(own) for part, own in zip(self.parts, steps, strict=True)]
        )
