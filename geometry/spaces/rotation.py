"""Rotations of space: unit quaternions up to sign, with the rotation angle as the distance."""

from typing import ClassVar

from georce.geometry.backend.pytrees import pytree
from georce.geometry.coordinates import Coordinates
from georce.geometry.spaces.projective import Projective
from georce.geometry.spaces.rotation_coordinates import RotationVector


@pytree
class Rotation(Projective):
    radius: ClassVar[float] = 2

    @property
    def reference(self) -> Coordinates:
        return RotationVector((3,))
