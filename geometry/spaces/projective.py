"""Axes: unit vectors up to sign, with the acute angle between them as the distance."""

from collections.abc import Callable
from dataclasses import dataclass
from math import pi
from typing import ClassVar

from georce.geometry import shapes
from georce.geometry.backend import linalg
from georce.geometry.backend.arrays import Array, xp
from georce.geometry.backend.pytrees import pytree
from georce.geometry.coordinates import Coordinates
from georce.geometry.manifold import Anchor, Manifold
from georce.geometry.spaces.sphere import Sphere
from georce.geometry.spaces.sphere_coordinates import Ambient, Stereographic


@dataclass(frozen=True)
class Axis(Ambient):
    """It is written with its largest entry positive."""

    def encode(self, point: Array) -> Array:
        return xp.where(point.max(0) < -point.min(0), -point, point)

    def to_tangent(self, row: Array, velocity: Array) -> Array:
        return velocity


@dataclass(frozen=True)
class Hemisphere(Stereographic):
    """Of the sign whose first entry is positive."""

    def encode(self, point: Array) -> Array:
        return super().encode(xp.where(point[0] < 0, -point, point))


@pytree
class Projective(Sphere):
    is_projective: ClassVar[bool] = True

    @property
    def reference(self) -> Coordinates:
        return Hemisphere((self.dim,))

    def chart(self, anchor: Anchor, point: Array) -> Array:
        return xp.where(linalg.dot(anchor, point) < 0, -point, point)

    def lift(self, anchor: Anchor, point: Array, near: Array) -> Array:
        return self.chart(near, point)

    def in_reference(self, anchor: Anchor, x: Array) -> tuple[Array, Callable[[Array], Array]]:
        z, push = Manifold.in_reference(self, anchor, x)
        size = linalg.dot(x, self.chart(anchor, self.reference.decode(z)))
        return z, lambda velocity: push(velocity) * size

    @property
    def routes(self) -> int:
        return 2

    def route(self, anchor: Anchor, point: Array, number: Array, t: Array) -> Array:
        """Route 1 goes the long way round, which a wind can make the quicker."""
        start = self.chart(anchor, point)
        start = xp.where(number == 0, start, -start)
        return start + t * (anchor - start)

    def route_floor(self, anchor: Anchor, point: Array, number: Array) -> Array:
        return pi * self.radius - linalg.norm(self.log(anchor, point))


def projective(shape: tuple[int, ...], normalize: bool | None = None) -> Manifold:
    dim = shapes.columns(shape, "projective space", 2) - 1
    return Projective(Axis(shape, None, bool(normalize)), dim)
