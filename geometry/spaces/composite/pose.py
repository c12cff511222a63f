"""Rigid poses: a position and a rotation, with dist² = θ² + |Δt|²/length² (Park, 1995)."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from georce.errors import InputError
from georce.geometry import shapes
from georce.geometry.backend import linalg
from georce.geometry.backend.arrays import Array, xp
from georce.geometry.coordinates import PRINTING_ERROR, Faults
from georce.geometry.manifold import Manifold
from georce.geometry.spaces.composite.product import product
from georce.geometry.spaces.composite.product_coordinates import SideBySide, joined
from georce.geometry.spaces.euclidean import euclidean
from georce.geometry.spaces.rotations.crystal import rotation

# Where the position and the rotation lie among the entries of [R | t], row by row.
POSITION, ROTATION = np.split(np.array([3, 7, 11, 0, 1, 2, 4, 5, 6, 8, 9, 10], np.int32), [3])
MATRIX_SHAPES = ((3, 4), (4, 4), (12,), (16,))
LAST_ROW = (0, 0, 0, 1)
LABELS = ("a position", "a rotation")


@dataclass(frozen=True)
class Transform(SideBySide):
    """[R | t], with or without a last row."""

    def split(self, row: Array) -> list[Array]:
        return [row[POSITION], row[ROTATION]]

    def merge(self, rows: Sequence[Array], is_tangent: bool = False) -> Array:
        top = joined(rows)[np.argsort(np.r_[POSITION, ROTATION])]
        last = linalg.constant(LAST_ROW, top)
        return (
            top if self.width == 12 else joined([top, xp.zeros_like(last) if is_tangent else last])
        )

    def faults(self, rows: np.ndarray) -> Faults:
        if self.width == 12:
            return []
        reason = "does not end in 0 0 0 1. If the position is in the last row, transpose the matrix"
        return [((np.abs(rows[:, 12:] - LAST_ROW) > PRINTING_ERROR).any(axis=1), reason)]


def pose(
    shape: tuple[int, ...], coords: str, length: float, normalize: bool | None = None
) -> Manifold:
    is_matrix = coords == "matrix"
    if not is_matrix:
        if shape in MATRIX_SHAPES:
            raise InputError(
                f"A pose in {coords} coords has 7 columns, but each row has {prod(shape)} numbers. "
                "For matrices [R | t], as in KITTI's files, set the coords to matrix."
            )
        shapes.columns(shape, f"the pose manifold (a position, then a quaternion {coords})", 7, 7)
    elif shape not in MATRIX_SHAPES:
        raise InputError(
            "A pose in matrix coords is [R | t] of shape 3×4 or 4×4, or its 12 or 16 entries in a "
            f"row, but each has shape {shape}. Choose the columns, or check the coords."
        )
    factors = euclidean((3,)), rotation((9 if is_matrix else 4,), coords, normalize=normalize)
    return product(shape, factors, (1 / length, 1), LABELS, Transform if is_matrix else SideBySide)
