"""Axes: unit vectors up to sign, with the acute angle between them as the distance."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import pi
from typing import ClassVar

from georce.geometry import shapes
from georce.geometry.backend import linalg
from georce.geometry.backend.arrays import Array, xp
from georce.geometry.backend.pytrees import pytree
from georce.geometry.manifold import Anchor, Manifold
from georce.geometry.reference import Reference
from georce.geometry.routes import Routes
from georce.geometry.spaces.spheres.coordinates import Ambient, Stereographic
from georce.geometry.spaces.spheres.sphere import Arcs, Sphere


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

    @cached_property
    def routes(self) -> Routes:
        return _EitherWay(self, 2)

    @cached_property
    def reference(self) -> Reference | None:
        return UpToSign(self, Hemisphere((self.dim,)))

    def chart(self, anchor: Anchor, point: Array) -> Array:
        return xp.where(linalg.dot(anchor, point) < 0, -point, point)


class UpToSign(Reference):
    def at(self, anchor: Anchor, x: Array) -> tuple[Array, Callable[[Array], Array]]:
        z, push = super().at(anchor, x)
        size = linalg.dot(x, self.manifold.chart(anchor, self.coordinates.decode(z)))
        return z, lambda velocity: push(velocity) * size


class _EitherWay(Arcs):
    def lift(self, anchor: Anchor, point: Array, near: Array) -> Array:
        return self.manifold.chart(near, point)

    def curve(self, anchor: Anchor, point: Array, number: Array, t: Array) -> Array:
        """Route 1 goes the long way round, which a wind can make the quicker."""
        start = self.manifold.chart(anchor, point)
        start = xp.where(number == 0, start, -start)
        return start + t * (anchor - start)

    def floor(self, anchor: Anchor, point: Array, number: Array) -> Array:
        return pi * self.manifold.radius - linalg.norm(self.manifold.closed_form.log(anchor, point))


def projective(shape: tuple[int, ...], normalize: bool | None = None) -> Manifold:
    dim = shapes.columns(shape, "projective space", 2) - 1
    return Projective(Axis(shape, None, bool(normalize)), dim)
