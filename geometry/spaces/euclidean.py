"""Flat space. With other coordinates it also serves two of the metrics on SPD matrices."""

from collections.abc import Callable

import numpy as np

from georce.geometry.backend import linalg
from georce.geometry.backend.arrays import Array, xp
from georce.geometry.backend.linalg import Diagonal, Matrix
from georce.geometry.backend.pytrees import pytree
from georce.geometry.coordinates import Coordinates
from georce.geometry.frechet import Expansion, FrechetFunction
from georce.geometry.manifold import Anchor, Manifold


@pytree
class Euclidean(Manifold):
    @property
    def closed_form(self) -> bool:
        return True

    @property
    def curvature(self) -> tuple[float, float]:
        return (0, 0)

    @property
    def reference(self) -> Coordinates:
        return Coordinates((self.dim,))

    @property
    def node_size(self) -> int:
        return self.dim

    def inner(self, anchor: Anchor, x: Array, u: Array, v: Array) -> Array:
        return linalg.dot(u, v)

    def inverse_metric(self, anchor: Anchor, x: Array, u: Array) -> Matrix:
        return Diagonal(xp.ones_like(x[:1]))

    def origin(self, anchor: Anchor) -> Array:
        return xp.zeros_like(anchor)

    def chart(self, anchor: Anchor, point: Array) -> Array:
        return point - anchor

    def unchart(self, anchor: Anchor, x: Array) -> Array:
        return anchor + x

    def frame(self, anchor: Anchor) -> Callable[[Array], Array]:
        return lambda step: step

    def magnitude(self, center: Array) -> Array:
        return linalg.norm(center)

    def frechet_function(self, rows: np.ndarray, weights: np.ndarray) -> FrechetFunction:
        return _OfVectors(self, rows, weights)

    def log(self, anchor: Anchor, point: Array) -> Array:
        return self.chart(anchor, point)

    def exp(self, anchor: Anchor, step: Array) -> Array:
        return self.unchart(anchor, step)


class _OfVectors(FrechetFunction):
    def at(self, center: np.ndarray) -> Expansion:
        return _Flat(self, center)


class _Flat(Expansion):
    def times(self, vectors: np.ndarray) -> np.ndarray:
        return vectors


def euclidean(shape: tuple[int, ...]) -> Manifold:
    coordinates = Coordinates(shape)
    return Euclidean(coordinates, coordinates.width)
