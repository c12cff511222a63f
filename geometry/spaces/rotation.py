"""Rotations of space: unit quaternions up to sign, with the rotation angle as the distance."""

from collections.abc import Callable
from dataclasses import dataclass
from math import pi
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from georce.geometry import shapes
from georce.geometry.backend import linalg
from georce.geometry.backend.pytrees import pytree
from georce.geometry.coordinates import ROUNDING, Coordinates, Faults
from georce.geometry.manifold import Anchor, Manifold
from georce.geometry.spaces.sphere import Sphere
from georce.geometry.spaces.sphere_coordinates import off_unit_length, unit

# Each power iteration multiplies the error by about ROUNDING.
PROJECTION_STEPS = 4


def _scalar_positive(quaternion: Array) -> Array:
    return jnp.where(quaternion[0] < 0, -quaternion, quaternion)


@dataclass(frozen=True)
class Quaternion(Coordinates):
    scalar_last: bool

    def decode(self, row: Array) -> Array:
        return unit(jnp.roll(row, int(self.scalar_last), axis=0))

    def encode(self, point: Array) -> Array:
        return jnp.roll(_scalar_positive(point), -int(self.scalar_last), axis=0)

    def to_tangent(self, row: Array, velocity: Array) -> Array:
        return jnp.roll(velocity, -int(self.scalar_last), axis=0)

    def faults(self, rows: np.ndarray) -> Faults:
        return [(off_unit_length(rows), "is not a unit quaternion. Divide each row by its length")]


@dataclass(frozen=True)
class RotationVector(Coordinates):
    def decode(self, row: Array) -> Array:
        angle = linalg.norm(row)
        vector = row * linalg.ratio(jnp.sin(angle / 2), angle, 0.5)
        return linalg.join(jnp.cos(angle / 2)[None], vector)

    def encode(self, point: Array) -> Array:
        point = _scalar_positive(point)
        sine = linalg.norm(point[1:])
        return point[1:] * linalg.ratio(2 * jnp.arctan2(sine, point[0]), sine, 2)


@dataclass(frozen=True)
class RotationMatrix(Coordinates):
    def decode(self, row: Array) -> Array:
        """The nearest rotation: the top eigenvector of a matrix that is 4qqᵀ for an exact one."""
        xx, xy, xz, yx, yy, yz, zx, zy, zz = row
        products = jnp.array(
            [
                [1 + xx + yy + zz, zy - yz, xz - zx, yx - xy],
                [zy - yz, 1 + xx - yy - zz, xy + yx, xz + zx],
                [xz - zx, xy + yx, 1 - xx + yy - zz, yz + zy],
                [yx - xy, xz + zx, yz + zy, 1 - xx - yy + zz],
            ]
        )
        largest = jnp.argmax(jnp.stack([products[i, i] for i in range(4)]), axis=0)
        quaternion = jnp.take_along_axis(products, largest[None, None], axis=0)[0]
        for _ in range(PROJECTION_STEPS):
            quaternion = linalg.matvec(products, quaternion)
        return unit(quaternion)

    def encode(self, point: Array) -> Array:
        w, x, y, z = point
        return jnp.stack(
            [
                *(1 - 2 * (y * y + z * z), 2 * (x * y - w * z), 2 * (x * z + w * y)),
                *(2 * (x * y + w * z), 1 - 2 * (x * x + z * z), 2 * (y * z - w * x)),
                *(2 * (x * z - w * y), 2 * (y * z + w * x), 1 - 2 * (x * x + y * y)),
            ]
        )

    def faults(self, rows: np.ndarray) -> Faults:
        matrices = rows.reshape(-1, 3, 3)
        gap = np.abs(matrices @ matrices.transpose(0, 2, 1) - np.eye(3)).max(axis=(1, 2))
        skewed = gap > 2 * ROUNDING
        return [
            (skewed, "is not an orthogonal matrix. Replace it with UVᵀ from its SVD"),
            (
                ~skewed & (np.linalg.det(matrices) < 0),
                "is a reflection (determinant −1), not a rotation. Negate one of its axes",
            ),
        ]


@pytree
class Rotation(Sphere):
    radius: ClassVar[float] = 2

    @property
    def has_seam(self) -> bool:
        return True

    @property
    def reference(self) -> Coordinates:
        return RotationVector((3,))

    def chart(self, anchor: Anchor, point: Array) -> Array:
        return jnp.where(linalg.dot(anchor, point) < 0, -point, point)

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
        start = jnp.where(number == 0, start, -start)
        return start + t * (anchor - start)

    def route_floor(self, anchor: Anchor, point: Array, number: Array) -> Array:
        return 2 * pi - linalg.norm(self.log(anchor, point))


def rotation(shape: tuple[int, ...], coords: str) -> Manifold:
    what = f"the rotation group in {coords} coords"
    if coords == "matrix":
        shapes.matrix_side(shape, what, 3)
        return Rotation(RotationMatrix(shape), 3)
    if coords == "rotvec":
        shapes.columns(shape, what, 3, 3)
        return Rotation(RotationVector(shape), 3)
    shapes.columns(shape, what, 4, 4)
    return Rotation(Quaternion(shape, scalar_last=coords == "xyzw"), 3)
