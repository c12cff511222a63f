"""Coordinates on spheres and ellipsoids. A point is a unit vector; the surface is axes ⊙ point."""

from dataclasses import dataclass

import numpy as np

from georce.geometry.backend import linalg
from georce.geometry.backend.arrays import Array, xp
from georce.geometry.backend.trigonometry import sin_cos
from georce.geometry.coordinates import PRINTING_ERROR, Coordinates, Faults

Axes = tuple[float, ...] | None  # None is the unit sphere


def stretch(axes: Axes, vector: Array, power: int = 1) -> Array:
    """axes^power ⊙ vector."""
    return vector if axes is None else linalg.constant(np.power(axes, power), vector) * vector


def unit(vector: Array) -> Array:
    return linalg.keep(vector * linalg.keep(1 / xp.sqrt(linalg.dot(vector, vector))))


def off_unit_length(rows: np.ndarray) -> np.ndarray:
    return np.abs(linalg.dot(rows.T, rows.T) - 1) > 2 * PRINTING_ERROR


def without_direction(rows: np.ndarray) -> Faults:
    """The rows that `normalize` cannot scale."""
    with np.errstate(over="ignore"):
        squares = np.einsum("ij,ij->i", rows, rows, dtype=float)
    reason = "has no direction: its length is 0, or beyond the range 1e-150 to 1e150"
    return [((squares < 1e-300) | (squares > 1e300), reason)]


@dataclass(frozen=True)
class Ambient(Coordinates):
    axes: Axes = None
    normalize: bool = False

    def decode(self, row: Array) -> Array:
        return unit(stretch(self.axes, row, -1))

    def encode(self, point: Array) -> Array:
        return stretch(self.axes, point)

    def faults(self, rows: np.ndarray) -> Faults:
        if self.normalize:
            return without_direction(rows)
        if self.axes is None:
            reason = (
                "is not on the unit sphere. Set manifold.normalize to divide each row by its "
                "length, or use coords latlon for degrees"
            )
            return [(off_unit_length(rows), reason)]
        reason = "is not on the ellipsoid. Check its axes and their units, or the coords"
        return [(off_unit_length(rows / np.array(self.axes)), reason)]


@dataclass(frozen=True)
class Stereographic(Coordinates):
    """z ↦ (1 − |z|², 2z) / (1 + |z|²)."""

    def decode(self, row: Array) -> Array:
        square = linalg.dot(row, row)[None]
        return linalg.join(1 - square, 2 * row) * linalg.keep(1 / (1 + square))

    def encode(self, point: Array) -> Array:
        height, rest = linalg.keep((point[0], point[1:]))
        # 1 + height cancels near the far pole; the second form is equal and does not.
        return rest / xp.where(
            height > 0, 1 + height, linalg.dot(rest, rest) / (1 + xp.abs(height))
        )


@dataclass(frozen=True)
class LatLon(Coordinates):
    """Geodetic degrees. Tangent vectors are (north, east) lengths, which exist at a pole too."""

    axes: Axes = None

    def decode(self, row: Array) -> Array:
        normal = _normal(row)
        return normal if self.axes is None else unit(stretch(self.axes, normal))

    def encode(self, point: Array) -> Array:
        x, y, z = stretch(self.axes, point, -1)
        return xp.degrees(xp.stack([xp.arctan2(z, xp.hypot(x, y)), xp.arctan2(y, x)]))

    def faults(self, rows: np.ndarray) -> Faults:
        return [
            (
                np.abs(rows[:, 0]) > 90 + PRINTING_ERROR,
                "has a latitude outside −90 to 90. The columns go latitude, then longitude",
            ),
            (
                np.abs(rows[:, 1]) > 360 + PRINTING_ERROR,
                "has a longitude outside −360 to 360 degrees",
            ),
        ]

    def to_tangent(self, row: Array, velocity: Array) -> Array:
        on_surface = stretch(self.axes, velocity)
        return xp.stack([linalg.dot(way, on_surface) for way in _compass(row)])

    def from_tangent(self, row: Array, tangent: Array) -> Array:
        north, east = _compass(row)
        return stretch(self.axes, tangent[0] * north + tangent[1] * east, -1)


def _normal(row: Array) -> Array:
    sin, cos = sin_cos(xp.radians(row))
    return linalg.stack(cos[0] * cos[1], cos[0] * sin[1], sin[0])


def _compass(row: Array) -> tuple[Array, Array]:
    north = _normal(xp.stack([row[0] + 90, row[1]]))
    east = _normal(xp.stack([xp.zeros_like(row[0]), row[1] + 90]))
    return north, east
