"""Spheres and ellipsoids of any dimension.

Curves live in the ambient space, on the cylinder (surface) × (log |x|). A geodesic between two
unit vectors never leaves |x| = 1, and this chart has no pole and no edge.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from math import inf, pi
from typing import ClassVar

import numpy as np

from georce.errors import InputError
from georce.geometry import shapes
from georce.geometry.backend import linalg
from georce.geometry.backend.arrays import Array, xp
from georce.geometry.backend.linalg import Dense, Diagonal, Matrix, dot, outer
from georce.geometry.backend.pytrees import pytree
from georce.geometry.backend.trigonometry import angle_of, sin_cos
from georce.geometry.closed_form import ClosedForm
from georce.geometry.coordinates import Coordinates
from georce.geometry.distances import CANCELLED, DistanceMatrix, mended
from georce.geometry.facts import Cost, Facts
from georce.geometry.frechet import NARROW, FrechetFunction
from georce.geometry.manifold import LARGEST_DENSE_PRECONDITIONER, Anchor, Frame, Manifold
from georce.geometry.reference import Reference
from georce.geometry.routes import Routes
from georce.geometry.spaces.spheres.complements import tangent, untangent
from georce.geometry.spaces.spheres.coordinates import (
    Ambient,
    Axes,
    LatLon,
    Stereographic,
    stretch,
    unit,
)
from georce.geometry.spaces.spheres.frechet import OnSphere, StackOnSphere
from georce.geometry.stacks import Stack

WGS84 = (6378137.0, 6378137.0, 6378137.0 * (1 - 1 / 298.257223563))
# Other routes leave the centre at these angles to the great circle.
DETOURS = (0, pi / 3, -pi / 3, 2 * pi / 3, -2 * pi / 3, pi)


def _heading(center: Array, point: Array) -> tuple[Array, Array]:
    """The angle from `center` to `point`, and the unit step that points there."""
    # At the antipode this is rounding noise, and two computations of it would not agree.
    across = linalg.keep(untangent(center, point - center))
    # There every direction is as short as any other.
    direction = linalg.keep(linalg.unit_or_any(across))
    return angle_of(linalg.norm(across), dot(center, point)), direction


@pytree
class Ellipsoid(Manifold):
    axes: Axes = None

    @cached_property
    def facts(self) -> Facts:
        least, most = min(self.axes or [1]), max(self.axes or [1])
        return Facts(
            curvature=(least**2 / most**4, most**2 / least**4),
            injectivity_radius=pi * least**2 / most,
            # Geodesics of an oblate spheroid first meet again after π times its short axis.
            cut_distance=0.9 * pi * least,
        )

    @cached_property
    def cost(self) -> Cost:
        return Cost(
            self.chart_size ** (2 if self.chart_size <= LARGEST_DENSE_PRECONDITIONER else 1)
        )

    @cached_property
    def routes(self) -> Routes:
        return _Detours(self, len(DETOURS) if self.dim > 1 else 1)

    @cached_property
    def reference(self) -> Reference | None:
        return _Projection(self, Stereographic((self.dim,)))

    @property
    def chart_size(self) -> int:
        return self.dim + 1

    @property
    def _radial_weight(self) -> float:
        return float(np.mean(np.square(self.axes or [1])))

    def inner(self, anchor: Anchor, x: Array, u: Array, v: Array) -> Array:
        return self.gram(anchor, x, u, v)[1]

    def gram(self, anchor: Anchor, x: Array, u: Array, v: Array) -> tuple[Array, Array, Array]:
        scale = linalg.keep(1 / dot(x, x))

        def parts(velocity: Array) -> tuple[Array, Array]:
            outward = linalg.keep(dot(x, velocity) * scale)
            return linalg.keep(stretch(self.axes, velocity - outward * x)), outward

        def product(a: tuple[Array, Array], b: tuple[Array, Array]) -> Array:
            return dot(a[0], b[0]) * scale + self._radial_weight * a[1] * b[1]

        first = parts(u)
        second = first if v is u else parts(v)
        return product(first, first), product(first, second), product(second, second)

    def inverse_metric(self, anchor: Anchor, x: Array, u: Array) -> Matrix:
        diagonal = Diagonal(stretch(self.axes, xp.ones_like(x), -2) * dot(x, x))
        if self.chart_size > LARGEST_DENSE_PRECONDITIONER:
            return diagonal
        normal = diagonal.times(x)
        tangential = diagonal.dense(len(x)) - outer(normal, normal) * (1 / dot(x, normal))
        return Dense(tangential + outer(x, x) / self._radial_weight)

    def unchart(self, anchor: Anchor, x: Array) -> Array:
        return unit(x)

    def frame(self, anchor: Anchor) -> Frame:
        normal = unit(stretch(self.axes, anchor, -1))
        return Frame(
            lambda step: stretch(self.axes, tangent(normal, step), -1),
            lambda covector: untangent(normal, stretch(self.axes, covector, -1)),
        )


class _Projection(Reference):
    def at(self, anchor: Anchor, x: Array) -> tuple[Array, Callable[[Array], Array]]:
        size = linalg.norm(x)
        z = linalg.keep(self.coordinates.encode(x * linalg.keep(1 / size)))
        shrink = linalg.keep(2 / (1 + dot(z, z)))

        def push(velocity: Array) -> Array:
            outward = linalg.keep(dot(z, velocity) * shrink)
            return linalg.join(-outward[None], velocity - outward * z) * linalg.keep(size * shrink)

        return z, push


class Arcs(Routes):
    """Chords are kept on the unit sphere."""

    def chord(self, anchor: Anchor, point: Array, t: Array) -> Array:
        return unit(super().chord(anchor, point, t))


class _Detours(Arcs):
    copies = (0,)

    def curve(self, anchor: Anchor, point: Array, number: Array, t: Array) -> Array:
        """The great circle, or a curve that leaves it sideways and comes back."""
        angle, ahead = _heading(anchor, self.manifold.chart(anchor, point))
        if self.manifold.dim > 1:
            aside = linalg.constant(linalg.generic_direction(self.manifold.dim, 1), ahead)
            # The short axes are where the short cuts are.
            aside = untangent(anchor, stretch(self.manifold.axes, tangent(anchor, aside), -4))
            aside = unit(aside - dot(aside, ahead) * ahead)
            # The nearer the point is to the antipode, the later a detour has to turn back.
            lateness = xp.clip(2 / xp.maximum(pi - angle, 1e-3), 1, 8)
            turn = xp.take(np.array(DETOURS, t.dtype), number) * (1 - (1 - t) ** lateness)
            sin, cos = sin_cos(turn)
            ahead = cos * ahead + sin * aside
        sin, cos = sin_cos((1 - t) * angle)
        return cos * anchor + sin * tangent(anchor, ahead)

    def floor(self, anchor: Anchor, point: Array, number: Array) -> Array:
        return xp.full_like(point[0], 0.9 * pi * min(self.manifold.axes or [1]))


@pytree
class Sphere(Ellipsoid):
    radius: ClassVar[float] = 1
    is_projective: ClassVar[bool] = False  # whether a vector and its negative are one point

    @cached_property
    def facts(self) -> Facts:
        radius = pi * self.radius / (2 if self.is_projective else 1)
        return self._round(radius, radius if self.dim == 1 or self.is_projective else inf)

    def _round(self, injectivity_radius: float, cut_distance: float) -> Facts:
        """The facts of this sphere, or of a part or a quotient of it."""
        return Facts(
            curvature=(self.radius**-2,) * 2 if self.dim > 1 else (0, 0),
            injectivity_radius=injectivity_radius,
            cut_distance=cut_distance,
            is_flat_torus=self.dim == 1,
            covering_radius=self.radius,
        )

    @cached_property
    def cost(self) -> Cost:
        return Cost(self.chart_size)

    @cached_property
    def closed_form(self) -> ClosedForm:
        return GreatCircles(self)

    def inner(self, anchor: Anchor, x: Array, u: Array, v: Array) -> Array:
        return self.radius**2 * dot(u, v) * linalg.keep(1 / dot(x, x))

    def gram(self, anchor: Anchor, x: Array, u: Array, v: Array) -> tuple[Array, Array, Array]:
        return Manifold.gram(self, anchor, x, u, v)

    def inverse_metric(self, anchor: Anchor, x: Array, u: Array) -> Matrix:
        return Diagonal(dot(x, x)[None] / self.radius**2)

    def frame(self, anchor: Anchor) -> Frame:
        return Frame(
            lambda step: tangent(anchor, step / self.radius),
            lambda covector: untangent(anchor, covector) / self.radius,
        )

    def magnitude(self, center: Array) -> Array:
        return self.radius + 0 * center[0]


class GreatCircles(ClosedForm):
    def log(self, anchor: Anchor, point: Array) -> Array:
        return self.towards(anchor, self.manifold.chart(anchor, point))

    def towards(self, anchor: Anchor, point: Array) -> Array:
        """The logarithm of this very copy of a point."""
        across = linalg.keep(untangent(anchor, point - anchor))
        sine = linalg.norm(across)
        angle = angle_of(sine, dot(anchor, point))
        anywhere = linalg.constant(linalg.generic_direction(self.manifold.dim), across)
        # θ/sin θ is 1 at the centre, so that the derivative there is right too.
        along = across * linalg.keep(linalg.ratio(angle, sine))
        return self.manifold.radius * (along + anywhere * xp.where(sine == 0, angle, 0))

    def exp(self, anchor: Anchor, step: Array) -> Array:
        angle = linalg.norm(step) / self.manifold.radius
        sin, cos = sin_cos(angle)
        return unit(
            cos * anchor + linalg.ratio(sin, angle) * self.manifold.frame(anchor).velocity(step)
        )

    def frechet(self, rows: np.ndarray, weights: np.ndarray) -> FrechetFunction:
        return OnSphere(self.manifold, rows, weights)

    def stack(self, rows: np.ndarray, weights: np.ndarray) -> Stack:
        is_wide = isinstance(self.manifold.coordinates, Ambient) and rows.shape[2] > NARROW
        kind = StackOnSphere if is_wide and not self.manifold.is_projective else Stack
        return kind(self.manifold, rows, weights)

    @property
    def is_quicker_in_numpy(self) -> bool:
        return isinstance(self.manifold.coordinates, Ambient)

    def distances(self, a: np.ndarray, b: np.ndarray) -> DistanceMatrix:
        return _Angles(self.manifold, a, b)


class _Angles(DistanceMatrix):
    """arccos a·b; near 0 and π, 2 arctan(|a − b|/|a + b|) (Kahan)."""

    manifold: Sphere

    def block(self, down: slice, across: slice) -> np.ndarray:
        a, b, is_projective = self.a[:, down], self.b[:, across], self.manifold.is_projective
        cosines = a.T @ b
        sizes = np.abs(cosines)

        def exact(i: np.ndarray, j: np.ndarray) -> np.ndarray:
            gap, span = linalg.norm(a[:, i] - b[:, j]), linalg.norm(a[:, i] + b[:, j])
            if is_projective:
                gap, span = np.minimum(gap, span), np.maximum(gap, span)
            return 2 * np.arctan2(gap, span)

        angles = np.arccos(sizes if is_projective else cosines)
        angles = mended(angles, sizes > 1 - CANCELLED, exact, len(a))
        angles *= self.manifold.radius
        return np.square(angles, out=angles)


def _dimension(shape: tuple[int, ...], name: str, coords: str) -> int:
    what = f"the {name} in {coords} coords"
    if coords == "latlon":
        return shapes.columns(shape, what, 2, 2)
    return (
        shapes.columns(shape, what, 2) - 1
        if coords == "ambient"
        else shapes.columns(shape, what, 1)
    )


def _coordinates(shape: tuple[int, ...], coords: str, axes: Axes) -> Coordinates:
    if coords == "stereographic":
        return Stereographic(shape)
    return LatLon(shape, axes) if coords == "latlon" else Ambient(shape, axes)


def sphere(shape: tuple[int, ...], coords: str, normalize: bool | None = None) -> Manifold:
    if normalize and coords != "ambient":
        raise InputError(f"manifold.normalize scales ambient coords, but these are {coords}.")
    coordinates = Ambient(shape, None, True) if normalize else _coordinates(shape, coords, None)
    return Sphere(coordinates, _dimension(shape, "sphere", coords))


def ellipsoid(shape: tuple[int, ...], coords: str, axes: Sequence[float] | str | None) -> Manifold:
    dim = _dimension(shape, "ellipsoid", coords)
    if axes is None:
        axes = np.linspace(0.5, 1, dim + 1).tolist()
    lengths = WGS84 if isinstance(axes, str) else tuple(map(float, axes))
    if len(lengths) != dim + 1:
        raise InputError(
            f"Rows of {shape[0]} columns in {coords} coords lie on an ellipsoid with {dim + 1} "
            f"axes, but manifold.axes has {len(lengths)}. Check the columns and the coords."
        )
    return Ellipsoid(_coordinates(shape, coords, lengths), dim, lengths)
