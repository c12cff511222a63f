"""Shares that add up to 1, with the Fisher–Rao metric of categorical distributions.

p ↦ 2√p is an isometry onto an orthant of the sphere of radius 2, boundary included, so the distance
is 2 arccos Σ√(pq) (Rao, 1945). The orthant is convex, and holds the mean.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import inf, pi
from typing import ClassVar

import numpy as np

from georce.geometry import shapes
from georce.geometry.backend import linalg
from georce.geometry.backend.arrays import Array, xp
from georce.geometry.backend.pytrees import pytree
from georce.geometry.closed_form import ClosedForm
from georce.geometry.coordinates import PRINTING_ERROR, Coordinates, Faults
from georce.geometry.facts import Facts
from georce.geometry.manifold import Manifold
from georce.geometry.routes import Routes
from georce.geometry.spaces.spheres.sphere import Arcs, GreatCircles, Sphere


@dataclass(frozen=True)
class Shares(Coordinates):
    normalize: bool = False

    def decode(self, row: Array) -> Array:
        row = xp.maximum(row, 0)
        return linalg.root(row * linalg.keep(1 / linalg.total(row)))

    def encode(self, point: Array) -> Array:
        return point * point

    def faults(self, rows: np.ndarray) -> Faults:
        with np.errstate(over="ignore"):
            sums = np.einsum("ij->i", rows, dtype=float)
        # A last share that was computed as 1 minus the others may be below 0 by their rounding.
        slack = rows.shape[1] * np.finfo(rows.dtype).eps * np.abs(sums)
        negative = rows.min(axis=1) < -slack if rows.min() < 0 else np.zeros(len(rows), bool)
        if self.normalize:
            unusable = ~((sums > 1e-300) & (sums < 1e300))
            reason = "has no shares: its sum is 0, or beyond the range 1e-300 to 1e300"
        else:
            unusable = np.abs(sums - 1) > 2 * PRINTING_ERROR
            reason = (
                "does not add up to 1. For counts or percentages, set manifold.normalize to "
                "divide each row by its sum"
            )
        return [(negative, "has a negative share"), (unusable & ~negative, reason)]

    def log_faults(self, rows: np.ndarray, ends: np.ndarray) -> Faults:
        reason = (
            "has a share that grows from 0. It does so as t², which a velocity cannot tell from "
            "staying at 0. Use georce.geodesic or georce.distance, or swap the two"
        )
        return [(np.where(rows <= 0, ends, 0).max(axis=1) > 0, reason)]

    def to_tangent(self, row: Array, velocity: Array) -> Array:
        return 2 * self.decode(row) * velocity * linalg.total(row)

    def from_tangent(self, row: Array, tangent: Array) -> Array:
        """No geodesic leaves a share of 0 at a rate other than 0, so that gives NaN."""
        velocity = super().from_tangent(row, tangent)
        return xp.where((row <= 0) & (tangent != 0), np.nan, velocity)


@pytree
class Simplex(Sphere):
    radius: ClassVar[float] = 2

    @cached_property
    def facts(self) -> Facts:
        """No two points of the orthant are over a right angle apart, so dist² is convex on it."""
        return replace(self._round(pi * self.radius, inf), has_one_mean=True)

    @cached_property
    def closed_form(self) -> ClosedForm:
        return _OfRoots(self)

    @cached_property
    def routes(self) -> Routes:
        return Arcs(self)


class _OfRoots(GreatCircles):
    @property
    def is_quicker_in_numpy(self) -> bool:
        return True


def simplex(shape: tuple[int, ...], normalize: bool | None = None) -> Manifold:
    return Simplex(Shares(shape, bool(normalize)), shapes.columns(shape, "the simplex", 2) - 1)
