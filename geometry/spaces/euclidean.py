"""Flat space. With other coordinates it also serves two of the metrics on SPD matrices."""

from functools import cached_property

import numpy as np

from georce.geometry.backend import linalg
from georce.geometry.backend.arrays import Array, xp
from georce.geometry.backend.linalg import Diagonal, Matrix
from georce.geometry.backend.pytrees import pytree
from georce.geometry.closed_form import ClosedForm
from georce.geometry.coordinates import Coordinates
from georce.geometry.distances import CANCELLED, DistanceMatrix, mended
from georce.geometry.facts import Cost, Facts
from georce.geometry.frechet import Expansion, FrechetFunction
from georce.geometry.manifold import Anchor, Frame, Manifold
from georce.geometry.reference import Reference


@pytree
class Euclidean(Manifold):
    @cached_property
    def facts(self) -> Facts:
        return Facts(curvature=(0, 0))

    @cached_property
    def cost(self) -> Cost:
        return Cost(self.dim)

    @cached_property
    def closed_form(self) -> ClosedForm:
        return FlatForm(self)

    @cached_property
    def reference(self) -> Reference:
        return Reference(self, Coordinates((self.dim,)))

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

    def frame(self, anchor: Anchor) -> Frame:
        return Frame.of_axes()

    def magnitude(self, center: Array) -> Array:
        return linalg.norm(center)


class FlatForm(ClosedForm):
    def log(self, anchor: Anchor, point: Array) -> Array:
        return self.manifold.chart(anchor, point)

    def exp(self, anchor: Anchor, step: Array) -> Array:
        return self.manifold.unchart(anchor, step)

    def frechet(self, rows: np.ndarray, weights: np.ndarray) -> FrechetFunction:
        return OfVectors(self.manifold, rows, weights)

    def distances(self, a: np.ndarray, b: np.ndarray) -> DistanceMatrix:
        return _Distances(self.manifold, a, b)


class _Distances(DistanceMatrix):
    """|a|² + |b|² − 2 a·b, about the first point."""

    def block(self, down: slice, across: slice) -> np.ndarray:
        a, b = self.a[:, down], self.b[:, across]
        near_a, near_b = a - a[:, :1], b - a[:, :1]
        sizes = linalg.dot(near_a, near_a)[:, None] + linalg.dot(near_b, near_b)
        squares = sizes - 2 * near_a.T @ near_b

        def exact(i: np.ndarray, j: np.ndarray) -> np.ndarray:
            return np.square(a[:, i] - b[:, j]).sum(axis=0)

        return mended(squares, squares < CANCELLED * sizes, exact, len(a))


class OfVectors(FrechetFunction):
    has_quick_start = False  # one step from anywhere is exact

    def at(self, center: np.ndarray) -> Expansion:
        return _Flat(self, center)


class _Flat(Expansion):
    def times(self, vectors: np.ndarray) -> np.ndarray:
        return vectors


def euclidean(shape: tuple[int, ...]) -> Manifold:
    coordinates = Coordinates(shape)
    return Euclidean(coordinates, coordinates.width)
