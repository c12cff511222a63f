"""Ways to write a rotation. Its point is a unit quaternion (w, x, y, z), of either sign."""

from dataclasses import dataclass
from math import pi

import numpy as np

from georce.errors import InputError
from georce.geometry import shapes
from georce.geometry.backend import linalg
from georce.geometry.backend.arrays import Array, xp
from georce.geometry.backend.trigonometry import sin_cos
from georce.geometry.coordinates import PRINTING_ERROR, Coordinates, Faults
from georce.geometry.spaces.spheres.coordinates import off_unit_length, unit, without_direction
from georce.geometry.spaces.torus import wrap

# Each power iteration multiplies the error by about PRINTING_ERROR.
PROJECTION_STEPS = 4


def _scalar_positive(quaternion: Array) -> Array:
    return xp.where(quaternion[0] < 0, -quaternion, quaternion)


@dataclass(frozen=True)
class Quaternion(Coordinates):
    scalar_last: bool
    normalize: bool = False

    def decode(self, row: Array) -> Array:
        return unit(xp.roll(row, int(self.scalar_last), axis=0))

    def encode(self, point: Array) -> Array:
        return xp.roll(_scalar_positive(point), -int(self.scalar_last), axis=0)

    def to_tangent(self, row: Array, velocity: Array) -> Array:
        return xp.roll(velocity, -int(self.scalar_last), axis=0)

    def faults(self, rows: np.ndarray) -> Faults:
        reason = "is not a unit quaternion. Set manifold.normalize to divide each row by its length"
        return without_direction(rows) if self.normalize else [(off_unit_length(rows), reason)]


@dataclass(frozen=True)
class RotationVector(Coordinates):
    def decode(self, row: Array) -> Array:
        angle = linalg.norm(row)
        vector = row * linalg.ratio(xp.sin(angle / 2), angle, 0.5)
        return linalg.join(xp.cos(angle / 2)[None], vector)

    def encode(self, point: Array) -> Array:
        point = _scalar_positive(point)
        sine = linalg.norm(point[1:])
        return point[1:] * linalg.ratio(2 * xp.arctan2(sine, point[0]), sine, 2)


@dataclass(frozen=True)
class RotationMatrix(Coordinates):
    def decode(self, row: Array) -> Array:
        """The nearest rotation: the top eigenvector of a matrix that is 4qqᵀ for an exact one."""
        xx, xy, xz, yx, yy, yz, zx, zy, zz = row
        products = xp.array(
            [
                [1 + xx + yy + zz, zy - yz, xz - zx, yx - xy],
                [zy - yz, 1 + xx - yy - zz, xy + yx, xz + zx],
                [xz - zx, xy + yx, 1 - xx + yy - zz, yz + zy],
                [yx - xy, xz + zx, yz + zy, 1 - xx - yy + zz],
            ]
        )
        largest = xp.argmax(xp.stack([products[i, i] for i in range(4)]), axis=0)
        quaternion = xp.take_along_axis(products, largest[None, None], axis=0)[0]
        for _ in range(PROJECTION_STEPS):
            quaternion = linalg.matvec(products, quaternion)
        return unit(quaternion)

    def encode(self, point: Array) -> Array:
        w, x, y, z = point
        return xp.stack(
            [
                *(1 - 2 * (y * y + z * z), 2 * (x * y - w * z), 2 * (x * z + w * y)),
                *(2 * (x * y + w * z), 1 - 2 * (x * x + z * z), 2 * (y * z - w * x)),
                *(2 * (x * z - w * y), 2 * (y * z + w * x), 1 - 2 * (x * x + y * y)),
            ]
        )

    def faults(self, rows: np.ndarray) -> Faults:
        x, y, z = matrices = np.ascontiguousarray(rows.T).reshape(3, 3, -1)
        gaps = np.einsum("ikn,jkn->ijn", matrices, matrices) - np.eye(3)[:, :, None]
        skewed = np.abs(gaps).reshape(9, -1).max(axis=0) > 2 * PRINTING_ERROR
        determinants = sum(x[i] * (y[i - 2] * z[i - 1] - y[i - 1] * z[i - 2]) for i in range(3))
        return [
            (skewed, "is not an orthogonal matrix. Replace it with UVᵀ from its SVD"),
            (
                ~skewed & (determinants < 0),
                "is a reflection (determinant −1), not a rotation. Negate one of its axes",
            ),
        ]


@dataclass(frozen=True)
class Euler(Coordinates):
    """Three turns about `axes`, which stay fixed or, if `intrinsic`, move with the body."""

    axes: tuple[int, ...]
    intrinsic: bool
    unit: float  # in radians

    def decode(self, row: Array) -> Array:
        sin, cos = sin_cos(row * (self.unit / 2))
        zero, quaternion = xp.zeros_like(sin[0]), None
        for place, axis in enumerate(self.axes):
            turn = linalg.stack(cos[place], *(sin[place] if i == axis else zero for i in range(3)))
            if quaternion is not None:
                turn = product(quaternion, turn) if self.intrinsic else product(turn, quaternion)
            quaternion = turn
        return quaternion

    def encode(self, point: Array) -> Array:
        """By the method of Bernardes and Viollet (2022), and in the ranges that SciPy uses."""
        order = -1 if self.intrinsic else 1
        i, j, last = self.axes[::order]
        k = 3 - i - j
        sign = (i - j) * (j - k) * (k - i) // 2
        a, b, c, d = point[0], point[1 + i], point[1 + j], sign * point[1 + k]
        if last != i:
            a, b, c, d = a - c, b + d, c + a, d - b
        middle = 2 * xp.arctan2(xp.hypot(c, d), xp.hypot(a, b))
        half_sum, half_difference = xp.arctan2(b, a), xp.arctan2(d, c)
        first, third = half_sum - half_difference, half_sum + half_difference
        if last != i:
            middle, third = middle - pi / 2, sign * third
        return xp.stack([wrap(first), middle, wrap(third)][::order]) / self.unit


def product(p: Array, q: Array) -> Array:
    """Hamilton's."""
    (a, b, c, d), (w, x, y, z) = linalg.split(p), linalg.split(q)
    return linalg.stack(
        a * w - b * x - c * y - d * z,
        a * x + b * w + c * z - d * y,
        a * y - b * z + c * w + d * x,
        a * z + b * y - c * x + d * w,
    )


def written_as(
    shape: tuple[int, ...],
    coords: str,
    normalize: bool | None = None,
    sequence: str | None = None,
    degrees: bool | None = None,
) -> Coordinates:
    what = f"the rotation group in {coords} coords"
    if coords != "euler" and (sequence is not None or degrees is not None):
        raise InputError(f"manifold.sequence and degrees are for coords euler, not {coords}.")
    if normalize and coords not in ("xyzw", "wxyz"):
        raise InputError(f"manifold.normalize scales quaternions, but the coords are {coords}.")
    if coords == "matrix":
        shapes.matrix_side(shape, what, 3)
        return RotationMatrix(shape)
    if coords in ("rotvec", "euler"):
        shapes.columns(shape, what, 3, 3)
        return RotationVector(shape) if coords == "rotvec" else _euler(shape, sequence, degrees)
    shapes.columns(shape, what, 4, 4)
    return Quaternion(shape, coords == "xyzw", bool(normalize))


def _euler(shape: tuple[int, ...], sequence: str | None, degrees: bool | None) -> Euler:
    letters = sequence or ""
    is_one_kind = set(letters) <= set("xyz") or set(letters) <= set("XYZ")
    if len(letters) != 3 or not is_one_kind or letters[1] in letters[::2]:
        given = "is not set" if sequence is None else f"is {sequence!r}"
        raise InputError(
            f"Euler angles need three axes, with no two neighbours alike, but manifold.sequence "
            f"{given}. As in SciPy, xyz turns about fixed axes and ZXZ about moving ones."
        )
    axes = tuple(map("xyz".index, letters.lower()))
    return Euler(shape, axes, letters.isupper(), pi / 180 if degrees else 1)
