"""Rotations of space: unit quaternions up to sign, with the rotation angle as the distance."""

from collections.abc import Callable
from math import pi
from typing import Any, ClassVar

from georce.geometry.backend import linalg
from georce.geometry.backend.arrays import Array, xp
from georce.geometry.backend.pytrees import pytree
from georce.geometry.coordinates import Coordinates
from georce.geometry.manifold import Anchor, Manifold
from georce.geometry.spaces.rotation_coordinates import RotationVector, written_as
from georce.geometry.spaces.sphere import Sphere


@pytree
class Rotation(Sphere):
    radius: ClassVar[float] = 2
    is_projective: ClassVar[bool] = True

    @property
    def has_seam(self) -> bool:
        return True

    @property
    def reference(self) -> Coordinates:
        return RotationVector((3,))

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
        """Route 1 turns the long way round, which a wind can make the quicker."""
        start = self.chart(anchor, point)
        start = xp.where(number == 0, start, -start)
        return start + t * (anchor - start)

    def route_floor(self, anchor: Anchor, point: Array, number: Array) -> Array:
        return 2 * pi - linalg.norm(self.log(anchor, point))


def rotation(shape: tuple[int, ...], coords: str, **spelling: Any) -> Manifold:
    return Rotation(written_as(shape, coords, **spelling), 3)
