"""Graphs of the quadratics Σ sᵢ xᵢ²: the paraboloid and the saddle."""

from functools import cached_property

from georce.geometry import shapes
from georce.geometry.backend import linalg
from georce.geometry.backend.arrays import Array, xp
from georce.geometry.backend.linalg import Dense, Diagonal, Matrix, dot
from georce.geometry.backend.pytrees import pytree
from georce.geometry.coordinates import Coordinates
from georce.geometry.facts import Facts
from georce.geometry.manifold import Anchor, Manifold


@pytree
class Paraboloid(Manifold):
    """G = I + ∇f ∇fᵀ, for the height f."""

    signs: tuple[int, ...]

    @cached_property
    def facts(self) -> Facts:
        return Facts(curvature=(-4, 0) if min(self.signs) < 0 else (0, 4))

    def _slope(self, x: Array) -> Array:
        return 2 * linalg.constant(self.signs, x) * x

    def inner(self, anchor: Anchor, x: Array, u: Array, v: Array) -> Array:
        slope = self._slope(x)
        return dot(u, v) + dot(slope, u) * dot(slope, v)

    def metric(self, anchor: Anchor, x: Array, u: Array) -> Array:
        slope = self._slope(x)
        return Diagonal(xp.ones_like(x)).dense(self.dim) + linalg.outer(slope, slope)

    def inverse_metric(self, anchor: Anchor, x: Array, u: Array) -> Matrix:
        slope = self._slope(x)
        identity = Diagonal(xp.ones_like(x)).dense(self.dim)
        return Dense(identity - linalg.outer(slope, slope) * (1 / (1 + dot(slope, slope))))


def paraboloid(shape: tuple[int, ...]) -> Manifold:
    dim = shapes.columns(shape, "the paraboloid", 1)
    return Paraboloid(Coordinates(shape), dim, (1,) * dim)


def hyperbolic_paraboloid(shape: tuple[int, ...]) -> Manifold:
    dim = shapes.columns(shape, "the hyperbolic paraboloid", 2, 2)
    return Paraboloid(Coordinates(shape), dim, (1, -1))
