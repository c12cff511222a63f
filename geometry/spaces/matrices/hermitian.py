"""Hermitian positive definite matrices, under any of the metrics of the real ones.

With each entry a + ib written as the block [[a, −b], [b, a]], they are a totally geodesic part of
the real matrices of twice the side. Every trace doubles there, so distances are divided by √2.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from math import isqrt, sqrt

import numpy as np

from georce.geometry.backend import linalg, symmetric
from georce.geometry.backend.arrays import Array
from georce.geometry.backend.linalg import Matrix
from georce.geometry.backend.pytrees import pytree
from georce.geometry.closed_form import ClosedForm
from georce.geometry.coordinates import Coordinates, Faults
from georce.geometry.facts import Cost, Facts
from georce.geometry.frechet import FrechetFunction
from georce.geometry.manifold import Anchor, Frame, Manifold
from georce.geometry.spaces.matrices.common_range import CommonRange
from georce.geometry.spaces.matrices.coordinates import are_sound
from georce.geometry.spaces.matrices.hermitian_frechet import OfComplexMatrices, OfRealMatrices


@dataclass(frozen=True)
class Doubling:
    """A linear map that writes each entry of a vector twice, the second time with a sign."""

    first: np.ndarray
    second: np.ndarray
    signs: np.ndarray
    size: int

    def doubled(self, vector: Array) -> Array:
        sources, signs = np.zeros(self.size, int), np.zeros(self.size)
        sources[self.first] = sources[self.second] = np.arange(len(self.first))
        signs[self.first], signs[self.second] = 1, self.signs
        return linalg.keep(vector[sources] * linalg.constant(signs, vector))

    def halved(self, vector: Array) -> Array:
        second = vector[self.second] * linalg.constant(self.signs, vector)
        return linalg.keep((vector[self.first] + second) / 2)


@cache
def _of_rows(side: int) -> Doubling:
    """From (side, side, real and imaginary) to all the entries of the real matrix."""
    i, j, part = np.indices((side, side, 2)).reshape(3, -1)
    first, second = (2 * i + part, 2 * j), (2 * i + 1 - part, 2 * j + 1)
    places = np.arange(4 * side**2, dtype=np.int32).reshape(2 * side, -1)
    return Doubling(places[first], places[second], 1 - 2 * part, places.size)


@cache
def _of_steps(side: int) -> Doubling:
    """From the side² free entries to the packed real matrix."""
    i, j, part = np.indices((side, side, 2)).reshape(3, -1)
    i, j, part = np.array([i, j, part])[:, j + part <= i]
    first, second = (2 * i + part, 2 * j), (2 * i + 1 - part, 2 * j + 1)
    places = symmetric.places(2 * side)
    return Doubling(places[first], places[second], 1 - 2 * part, side * (2 * side + 1))


@dataclass(frozen=True)
class ComplexEntries(Coordinates):
    """A matrix of shape (n, n, 2): the real and imaginary part of each entry."""

    real: Coordinates
    within: CommonRange | None = None

    @property
    def is_complex(self) -> bool:
        return True

    def real_rows(self, rows: np.ndarray) -> np.ndarray:
        return _of_rows(self.shape[0]).doubled(rows.T).T

    def matrices(self, rows: np.ndarray) -> np.ndarray:
        """Rows (n, width) as complex Hermitian matrices."""
        found = np.ascontiguousarray(rows, float).view(complex).reshape(-1, *self.shape[:2])
        if self.within:
            found = self.within.reduce @ found @ self.within.reduce.conj().T
        doubled = np.conjugate(found.mT, order="C")
        doubled += found
        return np.multiply(doubled, 0.5, out=doubled)

    def decode(self, row: Array) -> Array:
        return self.real.decode(_of_rows(self.shape[0]).doubled(row))

    def encode(self, point: Array) -> Array:
        return _of_rows(self.shape[0]).halved(self.real.encode(point))

    def rounding(self, row: Array) -> Array | float:
        return self.real.rounding(_of_rows(self.shape[0]).doubled(row))

    def faults(self, rows: np.ndarray) -> Faults:
        written = np.ascontiguousarray(rows).view(np.promote_types(rows.dtype, np.complex64))
        if self.within is None and are_sound(written.T.reshape(*self.shape[:2], -1)):
            return []
        return [
            (mask, reason.replace("symmetric", "Hermitian").replace("Aᵀ", "Aᴴ"))
            for mask, reason in self.real.faults(self.real_rows(rows))
        ]


@pytree
class Hermitian(Manifold):
    coordinates: ComplexEntries
    real: Manifold

    @property
    def steps(self) -> Doubling:
        return _of_steps(isqrt(self.dim))

    @cached_property
    def facts(self) -> Facts:
        """Only the affine-invariant metric has a negative curvature: −½, as for real matrices."""
        real, direction = self.real.facts, self.real.facts.straight_direction
        assert real.curvature is not None
        return Facts(
            curvature=(real.curvature[0], 2 * real.curvature[1]),
            injectivity_radius=real.injectivity_radius / sqrt(2),
            has_one_mean=real.has_one_mean,
            straight_direction=None
            if direction is None
            else self.steps.halved(direction) * sqrt(2),
        )

    @cached_property
    def cost(self) -> Cost:
        return self.real.cost

    @cached_property
    def closed_form(self) -> ClosedForm:
        return _Doubled(self)

    @cached_property
    def reference(self) -> None:
        return None

    @property
    def chart_size(self) -> int:
        return self.real.chart_size

    def inner(self, anchor: Anchor, x: Array, u: Array, v: Array) -> Array:
        return self.real.inner(anchor, x, u, v) / 2

    def inverse_metric(self, anchor: Anchor, x: Array, u: Array) -> Matrix:
        return linalg.entrywise(lambda entries: 2 * entries, self.real.inverse_metric(anchor, x, u))

    def anchor(self, center: Array) -> Anchor:
        return self.real.anchor(center)

    def origin(self, anchor: Anchor) -> Array:
        return self.real.origin(anchor)

    def chart(self, anchor: Anchor, point: Array) -> Array:
        return self.real.chart(anchor, point)

    def unchart(self, anchor: Anchor, x: Array) -> Array:
        return self.real.unchart(anchor, x)

    def frame(self, anchor: Anchor) -> Frame:
        real = self.real.frame(anchor)
        return Frame(
            lambda step: real.velocity(self.steps.doubled(step)),
            lambda covector: 2 * self.steps.halved(real.components(covector)),
        )

    def inside(self, point: Array) -> Array:
        return self.real.inside(point)

    def magnitude(self, center: Array) -> Array:
        return self.real.magnitude(center)


class _Doubled(ClosedForm):
    """Those of the real matrices."""

    @property
    def _real(self) -> ClosedForm:
        return self.manifold.real.closed_form

    def log(self, anchor: Anchor, point: Array) -> Array:
        return self.log_and_rounding(anchor, point)[0]

    def log_and_rounding(self, anchor: Anchor, point: Array) -> tuple[Array, Array | float]:
        log, rounding = self._real.log_and_rounding(anchor, point)
        return self.manifold.steps.halved(log), rounding

    def exp(self, anchor: Anchor, step: Array) -> Array:
        return self._real.exp(anchor, self.manifold.steps.doubled(step))

    def frechet(self, rows: np.ndarray, weights: np.ndarray) -> FrechetFunction:
        is_affine = self.manifold.facts.straight_direction is not None
        return (OfComplexMatrices if is_affine else OfRealMatrices)(self.manifold, rows, weights)

    @property
    def seconds(self) -> float:
        return self._real.seconds

    @property
    def is_quicker_in_numpy(self) -> bool:
        return True
