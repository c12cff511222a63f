"""Rotations of space: unit quaternions up to sign, with the rotation angle as the distance."""

from functools import cached_property
from typing import ClassVar

from georce.geometry.backend.pytrees import pytree
from georce.geometry.reference import Reference
from georce.geometry.spaces.rotations.coordinates import RotationVector
from georce.geometry.spaces.spheres.projective import Projective, UpToSign


@pytree
class Rotation(Projective):
    radius: ClassVar[float] = 2

    @cached_property
    def reference(self) -> Reference | None:
        return UpToSign(self, RotationVector((3,)))
