"""Hyperbolic space of any dimension, as the upper half-space.

A point is (x, log h), with ds² = radius² (|dx|² + dh²) / h². Shifting x and scaling both parts
is an isometry, so centring the chart is exact, and the logarithm puts the boundary out of reach.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from georce.geometry import shapes
from georce.geometry.backend import linalg
from georce.geometry.backend.arrays import Array, jax, xp
from georce.geometry.backend.linalg import Diagonal, Matrix, dot
from georce.geometry.backend.pytrees import pytree
from georce.geometry.closed_form import ClosedForm
from georce.geometry.coordinates import PRINTING_ERROR, Coordinates, Faults
from georce.geometry.facts import Cost, Facts
from georce.geometry.frechet import FrechetFunction
from georce.geometry.manifold import Anchor, Frame, Manifold
from georce.geometry.reference import Reference


def _join(across: Array, last: Array) -> Array:
    return linalg.join(across, last[None])


def _parts(vector: Array) -> tuple[Array, Array]:
    return linalg.keep((vector[:-1], vector[-1]))


def _to_hyperboloid(point: Array) -> Array:
    """The spatial part of the point on the hyperboloid. Its last axis is up."""
    across, shrink = point[:-1], xp.exp(-point[-1])
    return _join(across * shrink, dot(across, across) * shrink / 2 + xp.sinh(point[-1]))


def _from_hyperboloid(spatial: Array) -> Array:
    across, up = spatial[:-1], spatial[-1]
    time = xp.sqrt(1 + dot(spatial, spatial))
    # h = 1 / (time − up), written without cancellation on either side.
    height = xp.where(
        up > 0, (time + up) / (1 + dot(across, across)), 1 / (time - xp.where(up > 0, 0, up))
    )
    return _join(across * height, xp.log(height))


@dataclass(frozen=True)
class Poincare(Coordinates):
    radius: float = 1

    def decode(self, row: Array) -> Array:
        row = row / self.radius
        return _from_hyperboloid(row * (2 / (1 - dot(row, row))))

    def encode(self, point: Array) -> Array:
        spatial = _to_hyperboloid(point)
        return self.radius * spatial / (1 + xp.sqrt(1 + dot(spatial, spatial)))

    def rounding(self, row: Array) -> Array:
        """Near the edge, 1 − |x|² cancels."""
        inside = 1 - dot(row, row) / self.radius**2
        epsilon = np.finfo(row.dtype).eps
        return self.radius * xp.fmin(2 * epsilon / xp.abs(inside), 1)

    def faults(self, rows: np.ndarray) -> Faults:
        rows = rows if self.radius == 1 else rows / np.float64(self.radius)
        outside = np.einsum("ij,ij->i", rows, rows, dtype=np.float64) >= 1
        ball = "unit ball" if self.radius == 1 else f"ball of radius 1/√c = {self.radius:.6g}"
        return [(outside, f"is not inside the {ball}. Check the coords: the default is poincare")]


@dataclass(frozen=True)
class Hyperboloid(Coordinates):
    radius: float = 1

    def decode(self, row: Array) -> Array:
        return _from_hyperboloid(row[1:] / self.radius)

    def encode(self, point: Array) -> Array:
        spatial = _to_hyperboloid(point)
        return self.radius * linalg.join(xp.sqrt(1 + dot(spatial, spatial))[None], spatial)

    def faults(self, rows: np.ndarray) -> Faults:
        squares = np.einsum("ij,ij->i", rows[:, 1:], rows[:, 1:], dtype=np.float64)
        time = np.sqrt(self.radius**2 + squares)
        reason = (
            f"is not on the hyperboloid t = √({self.radius**2:.6g} + |x|²). "
            "The time coordinate t comes first"
        )
        return [(np.abs(rows[:, 0] - time) > PRINTING_ERROR * time, reason)]


@dataclass(frozen=True)
class Polar(Coordinates):
    """(distance from the origin, angle). Tangent vectors are (outward, around) lengths."""

    radius: float = 1

    def _spatial(self, row: Array) -> Array:
        return xp.sinh(row[0] / self.radius) * _outward(row)

    def decode(self, row: Array) -> Array:
        return _from_hyperboloid(self._spatial(row))

    def encode(self, point: Array) -> Array:
        spatial = _to_hyperboloid(point)
        distance = self.radius * xp.arcsinh(linalg.norm(spatial))
        return linalg.stack(distance, xp.arctan2(spatial[1], spatial[0]))

    def to_tangent(self, row: Array, velocity: Array) -> Array:
        cos, sin = _outward(row)
        x, y = jax.jvp(_to_hyperboloid, (self.decode(row),), (velocity,))[1]
        out = (cos * x + sin * y) / xp.cosh(row[0] / self.radius)
        return self.radius * linalg.stack(out, cos * y - sin * x)

    def from_tangent(self, row: Array, tangent: Array) -> Array:
        cos, sin = _outward(row)
        out, around = tangent[0] * xp.cosh(row[0] / self.radius), tangent[1]
        velocity = linalg.stack(cos * out - sin * around, sin * out + cos * around)
        return jax.jvp(_from_hyperboloid, (self._spatial(row),), (velocity / self.radius,))[1]


def _outward(row: Array) -> Array:
    return linalg.stack(xp.cos(row[1]), xp.sin(row[1]))


@pytree
class Hyperbolic(Manifold):
    radius: float = 1

    @cached_property
    def facts(self) -> Facts:
        return Facts(curvature=(-(self.radius**-2),) * 2)

    @cached_property
    def cost(self) -> Cost:
        return Cost(self.dim)

    @cached_property
    def closed_form(self) -> ClosedForm:
        return _Formulas(self)

    @cached_property
    def reference(self) -> Reference:
        is_chart = self.coordinates.width == self.dim
        return Reference(self, self.coordinates if is_chart else Poincare((self.dim,), self.radius))

    def _diagonal(self, x: Array, power: int) -> Diagonal:
        is_across = linalg.constant(np.arange(self.dim), x) < self.dim - 1
        squeeze = linalg.keep(xp.exp(-2 * power * _parts(x)[1]))
        return Diagonal(xp.where(is_across, squeeze, 1) * self.radius ** (2 * power))

    def inner(self, anchor: Anchor, x: Array, u: Array, v: Array) -> Array:
        return dot(self._diagonal(x, 1).times(u), v)

    def inverse_metric(self, anchor: Anchor, x: Array, u: Array) -> Matrix:
        return self._diagonal(x, -1)

    def origin(self, anchor: Anchor) -> Array:
        return xp.zeros_like(anchor)

    def chart(self, anchor: Anchor, point: Array) -> Array:
        across, up = _parts(point - anchor)
        return _join(across * linalg.keep(xp.exp(-anchor[-1])), up)

    def unchart(self, anchor: Anchor, x: Array) -> Array:
        across, up = _parts(x)
        return anchor + _join(across * linalg.keep(xp.exp(anchor[-1])), up)

    def frame(self, anchor: Anchor) -> Frame:
        return Frame.of_axes(self.radius)

    def magnitude(self, center: Array) -> Array:
        sideways = linalg.norm(center[:-1]) * xp.exp(-center[-1])
        if isinstance(self.coordinates, Poincare):  # at the ball's poles only this term shows
            sideways = xp.maximum(sideways, xp.cosh(center[-1]))
        return self.radius * (1 + sideways + xp.abs(center[-1]))


class _Formulas(ClosedForm):
    def log(self, anchor: Anchor, point: Array) -> Array:
        spatial = _to_hyperboloid(self.manifold.chart(anchor, point))
        length = linalg.norm(spatial)
        return spatial * (self.manifold.radius * linalg.ratio(xp.arcsinh(length), length))

    def exp(self, anchor: Anchor, step: Array) -> Array:
        length = linalg.norm(step) / self.manifold.radius
        spatial = step * (linalg.ratio(xp.sinh(length), length) / self.manifold.radius)
        return self.manifold.unchart(anchor, _from_hyperboloid(spatial))

    def frechet(self, rows: np.ndarray, weights: np.ndarray) -> FrechetFunction:
        return _FromCentroid(self.manifold, rows, weights)


class _FromCentroid(FrechetFunction):
    def start(self) -> np.ndarray:
        """The centroid on the hyperboloid (Galperin, 1993), which is exact for two rows.

        With c = w/h, its x is the average by c, and h² = Σ c (h² + |Δx|²)/Σ c.
        """
        level = self.points[-1] @ self.weights
        across, heights = self.points[:-1] * np.exp(-level), np.exp(self.points[-1] - level)
        shares = self.weights / heights
        middle = across @ (shares := shares / shares.sum())
        offsets = across - middle[:, None]
        square = (heights**2 + dot(offsets, offsets)) @ shares
        return np.r_[middle * np.exp(level), level + np.log(square) / 2]


def hyperbolic(shape: tuple[int, ...], coords: str, curvature: float | None = None) -> Manifold:
    what, radius = f"hyperbolic space in {coords} coords", (-(curvature or -1)) ** -0.5
    if coords == "polar":
        return Hyperbolic(Polar(shape, radius), shapes.columns(shape, what, 2, 2), radius)
    if coords == "hyperboloid":
        return Hyperbolic(Hyperboloid(shape, radius), shapes.columns(shape, what, 3) - 1, radius)
    return Hyperbolic(Poincare(shape, radius), shapes.columns(shape, what, 2), radius)
