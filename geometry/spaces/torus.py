"""Spaces of angles: the flat torus (with one angle, the circle) and the ring torus in space."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import pi, sqrt

import numpy as np

from georce.errors import InputError
from georce.geometry import shapes
from georce.geometry.backend import linalg
from georce.geometry.backend.arrays import Array, xp
from georce.geometry.backend.linalg import Diagonal, Matrix
from georce.geometry.backend.pytrees import pytree
from georce.geometry.backend.trigonometry import sin_cos
from georce.geometry.closed_form import ClosedForm
from georce.geometry.coordinates import Coordinates
from georce.geometry.facts import Facts
from georce.geometry.manifold import Anchor, Frame, Manifold
from georce.geometry.reference import Reference
from georce.geometry.routes import Routes
from georce.geometry.spaces.euclidean import Euclidean, FlatForm

# Each route of the ring torus: whether it winds the other way round the tube, whether round the
# ring, and how far it swings along the tube in mid-course, where the inner side is a short cut.
RING_ROUTES = (
    *((tube, 0, swing) for swing in (0, 1, -1) for tube in (0, 1)),
    *((tube, 1, 0) for tube in (0, 1)),
)
SWING = pi / 2
# Windings of the flat torus are tried for this many angles; only a wind makes them matter.
WOUND_ANGLES = 4


def wrap(angle: Array) -> Array:
    """The same angle between −π and π."""
    return angle - 2 * pi * xp.round(angle / (2 * pi))


def _nearest_copy(angle: Array, near: Array) -> Array:
    return angle - 2 * pi * xp.round((angle - near) / (2 * pi))


def _other_way(offset: Array, chosen: Array) -> Array:
    return offset - chosen * xp.where(offset < 0, -2 * pi, 2 * pi)


@dataclass(frozen=True)
class Angles(Coordinates):
    unit: float = 1  # in radians

    def decode(self, row: Array) -> Array:
        return row * self.unit

    def encode(self, point: Array) -> Array:
        return wrap(point) / self.unit


@pytree
class FlatTorus(Euclidean):
    @cached_property
    def facts(self) -> Facts:
        return Facts(curvature=(0, 0), injectivity_radius=pi, cut_distance=pi, is_flat_torus=True)

    @cached_property
    def closed_form(self) -> ClosedForm:
        return _Wrapped(self)

    @cached_property
    def routes(self) -> Routes:
        return _Windings(self, 2 ** min(self.dim, WOUND_ANGLES))

    @cached_property
    def reference(self) -> Reference:
        return Reference(self, Angles((self.dim,)))

    def chart(self, anchor: Anchor, point: Array) -> Array:
        return wrap(point - anchor)


class _Wrapped(FlatForm):
    distances = ClosedForm.distances  # those of flat space would not wrap

    def other_logs(self, anchor: Anchor, point: np.ndarray) -> Iterator[np.ndarray]:
        """Each angle in turn goes the other way round."""
        log = self.log(anchor, point)
        for axis in np.eye(len(log)):
            yield _other_way(log, linalg.constant(axis, log))


class _Windings(Routes):
    def lift(self, anchor: Anchor, point: Array, near: Array) -> Array:
        return _nearest_copy(self.manifold.chart(anchor, point), near)

    def curve(self, anchor: Anchor, point: Array, number: Array, t: Array) -> Array:
        bits = xp.stack([(number >> min(i, WOUND_ANGLES)) & 1 for i in range(self.manifold.dim)])
        return (1 - t) * _other_way(self.manifold.chart(anchor, point), bits)

    def floor(self, anchor: Anchor, point: Array, number: Array) -> Array:
        return linalg.norm(self.curve(anchor, point, number, xp.zeros_like(point[0])))


@pytree
class Torus(Manifold):
    """Points are (tube angle, ring angle), and ds² = r² dθ² + (R + r cos θ)² dφ²."""

    major: float
    minor: float

    @cached_property
    def facts(self) -> Facts:
        inner, outer = self.major - self.minor, self.major + self.minor
        curvature = -1 / (self.minor * inner), 1 / (self.minor * outer)
        radius = pi * min(self.minor, inner)
        return Facts(curvature=curvature, injectivity_radius=radius, cut_distance=radius)

    @cached_property
    def routes(self) -> Routes:
        return _RingRoutes(self, len(RING_ROUTES))

    @cached_property
    def reference(self) -> Reference:
        return Reference(self, Angles((2,)))

    def _diagonal(self, x: Array) -> Diagonal:
        ring = self.major + self.minor * sin_cos(linalg.split(x)[0])[1]
        return Diagonal(linalg.stack(xp.full_like(ring, self.minor**2), ring**2))

    def inner(self, anchor: Anchor, x: Array, u: Array, v: Array) -> Array:
        return linalg.dot(u, self._diagonal(x).times(v))

    def inverse_metric(self, anchor: Anchor, x: Array, u: Array) -> Matrix:
        return self._diagonal(x).inverse()

    def metric(self, anchor: Anchor, x: Array, u: Array) -> Array:
        return self._diagonal(x).dense(2)

    def frame(self, anchor: Anchor) -> Frame:
        scale = Diagonal(self._diagonal(anchor).entries ** -0.5).times
        return Frame(scale, scale)

    def chart(self, anchor: Anchor, point: Array) -> Array:
        return anchor + wrap(point - anchor)


class _RingRoutes(_Windings):
    copies = tuple(number for number, (*_, swing) in enumerate(RING_ROUTES) if not swing)

    def _plan(self, anchor: Anchor, point: Array, number: Array) -> tuple[Array, Array]:
        tube, ring, swing = xp.take(np.array(RING_ROUTES, point.dtype).T, number, axis=1)
        return _other_way(wrap(point - anchor), xp.stack([tube, ring])), swing

    def curve(self, anchor: Anchor, point: Array, number: Array, t: Array) -> Array:
        offset, swing = self._plan(anchor, point, number)
        bend = SWING * swing * 4 * t * (1 - t)
        return anchor + (1 - t) * offset + xp.stack([bend, xp.zeros_like(bend)])

    def floor(self, anchor: Anchor, point: Array, number: Array) -> Array:
        offset, swing = self._plan(anchor, point, number)
        floor = xp.hypot(
            self.manifold.minor * offset[0], (self.manifold.major - self.manifold.minor) * offset[1]
        )
        # Two geodesics of one winding enclose a lens, which takes the conjugate length.
        return xp.maximum(floor, xp.abs(swing) * pi / sqrt(self.manifold.facts.curvature[1]))


def _angles(shape: tuple[int, ...], coords: str) -> Angles:
    return Angles(shape, pi / 180 if coords == "degrees" else 1)


def flat_torus(shape: tuple[int, ...], coords: str) -> Manifold:
    return FlatTorus(_angles(shape, coords), shapes.columns(shape, "the flat torus", 1))


def torus(shape: tuple[int, ...], coords: str, major: float, minor: float) -> Manifold:
    if minor >= major:
        raise InputError(f"The torus needs minor < major, but they are {minor} and {major}.")
    return Torus(_angles(shape, coords), shapes.columns(shape, "the torus", 2, 2), major, minor)
