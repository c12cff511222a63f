"""Kendall's shapes: k landmarks in m dimensions, whatever their place, size and turn.

A point is a pre-shape: the k − 1 contrasts of the landmarks, at unit size. The chart turns each
point to fit the centre, and the great circle to that copy is the geodesic between the shapes, so
the metric is the sphere's. See Kendall, Barden, Carne and Le, Shape and Shape Theory (1999).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from math import inf, pi
from typing import NamedTuple

import numpy as np

from georce.errors import InputError
from georce.geometry import shapes
from georce.geometry.backend import linalg, symmetric
from georce.geometry.backend.arrays import Array
from georce.geometry.backend.decompositions import polar
from georce.geometry.backend.linalg import Diagonal, Matrix, dot, matmul, transpose
from georce.geometry.backend.pytrees import pytree
from georce.geometry.backend.trigonometry import angle_of, sin_cos
from georce.geometry.closed_form import ClosedForm
from georce.geometry.coordinates import Coordinates, Faults
from georce.geometry.facts import Cost, Facts
from georce.geometry.frechet import FrechetFunction
from georce.geometry.manifold import Anchor, Frame, Manifold
from georce.geometry.routes import Routes
from georce.geometry.spaces.quotients.shape_frechet import OfShapes
from georce.geometry.spaces.spheres.complements import expanded, mirrors_of, reduced
from georce.geometry.spaces.spheres.coordinates import unit
from georce.geometry.spaces.spheres.sphere import Arcs

# Landmarks coincide if their size is within this many roundings of their coordinates.
COINCIDENT = 16
# They are collinear if they are this much thinner than long. The turn about their line is then
# known only to eps/THINNEST.
THINNEST = 1e-6


@dataclass(frozen=True)
class Landmarks(Coordinates):
    """They are written centred on 0, at unit size."""

    count: int
    dimensions: int

    def as_matrix(self, vector: Array) -> Array:
        return vector.reshape(len(vector) // self.dimensions, self.dimensions, *vector.shape[1:])

    def contrasts(self, landmarks: Array) -> Array:
        """Orthonormal, by the reflection that swaps (1, …, 1)/√k and the first axis."""
        offsets = landmarks[1:] - landmarks[0]
        return offsets - linalg.total(offsets) / (self.count + self.count**0.5)

    def decode(self, row: Array) -> Array:
        return unit(flat(self.contrasts(self.as_matrix(row))))

    def encode(self, point: Array) -> Array:
        contrasts = self.as_matrix(point)
        first = linalg.total(contrasts)[None] / -(self.count**0.5)
        return flat(linalg.join(first, contrasts + first / (1 + self.count**0.5)))

    def to_tangent(self, row: Array, velocity: Array) -> Array:
        return self.encode(velocity) * linalg.norm(flat(self.contrasts(self.as_matrix(row))))

    def faults(self, rows: np.ndarray) -> Faults:
        m = self.dimensions
        with np.errstate(all="ignore"):
            offsets = np.subtract(rows, np.tile(rows[:, :m], self.count), dtype=float)
            squares = np.einsum("ij,ij->i", offsets, offsets)
            noise = (COINCIDENT * np.finfo(rows.dtype).eps * np.abs(rows[:, :m]).max(axis=1)) ** 2
            unusable = ~((squares > np.maximum(noise, 1e-300, dtype=float)) & (squares < 1e300))
            reason = "has no shape: its landmarks coincide, or its size is beyond 1e-150 to 1e150"
            if m == 2:
                return [(unusable, reason)]
            matrices = offsets.reshape(len(rows), -1, m)
            scatter = matrices.mT @ matrices / squares[:, None, None]
        scatter[unusable] = np.eye(m) / m
        if m == 3:  # the products of pairs of eigenvalues, which add up to 1
            least = (1 - np.einsum("nij,nij->n", scatter, scatter)) / 2
        else:
            least = np.linalg.eigvalsh(scatter)[:, 1]
        thin = "collinear landmarks" if m == 3 else f"landmarks in under {m - 1} dimensions"
        why = f"has {thin}, about which it turns freely: shape space is singular there"
        return [(unusable, reason), (least < THINNEST**2, why)]


def flat(matrix: Array) -> Array:
    return matrix.reshape(matrix.shape[0] * matrix.shape[1], *matrix.shape[2:])


class Horizontal(NamedTuple):
    """The centre, and coordinates across the directions in which it only grows or turns."""

    center: Array
    mirrors: Array


@pytree
class Shape(Manifold):
    coordinates: Landmarks
    reflections: bool

    @cached_property
    def facts(self) -> Facts:
        """A fit Y ≈ PR turns into a reflection where det YᵀP = 0, as near as Y is thin.

        Without reflections, the cut locus takes two conditions, and so is no hypersurface.
        """
        if self.reflections:
            return Facts(curvature=(1, inf), injectivity_radius=0, cut_distance=0)
        if self.coordinates.dimensions > 2:  # it has singular points
            return Facts(curvature=(1, inf), injectivity_radius=0)
        return Facts(curvature=(4 if self.dim == 2 else 1, 4), injectivity_radius=pi / 2)

    @cached_property
    def cost(self) -> Cost:
        return Cost(self.chart_size)

    @cached_property
    def closed_form(self) -> ClosedForm:
        return _Procrustes(self)

    @cached_property
    def routes(self) -> Routes:
        return Arcs(self)

    @cached_property
    def reference(self) -> None:
        return None

    @property
    def chart_size(self) -> int:
        return self.coordinates.width - self.coordinates.dimensions

    def inner(self, anchor: Anchor, x: Array, u: Array, v: Array) -> Array:
        return dot(u, v) * linalg.keep(1 / dot(x, x))

    def inverse_metric(self, anchor: Anchor, x: Array, u: Array) -> Matrix:
        return Diagonal(dot(x, x)[None])

    def anchor(self, center: Array) -> Anchor:
        matrix, m = self.coordinates.as_matrix(center), self.coordinates.dimensions
        turns = []
        for i, j in combinations(range(m), 2):
            generator = np.zeros((m, m))
            generator[i, j], generator[j, i] = 1, -1
            turns.append(flat(matmul(matrix, linalg.constant(generator, matrix, rank=2))))
        return Horizontal(center, mirrors_of(transpose(linalg.stack(center, *turns))))

    def origin(self, anchor: Anchor) -> Array:
        return anchor.center

    def chart(self, anchor: Anchor, point: Array) -> Array:
        """The Procrustes fit of the point to the centre."""
        matrix, target = map(self.coordinates.as_matrix, (point, anchor.center))
        return flat(matmul(matrix, polar(matmul(transpose(matrix), target), not self.reflections)))

    def unchart(self, anchor: Anchor, x: Array) -> Array:
        return unit(x)

    def frame(self, anchor: Anchor) -> Frame:
        return Frame(
            lambda step: expanded(anchor.mirrors, step[:, None])[:, 0],
            lambda covector: reduced(anchor.mirrors, covector[:, None])[:, 0],
        )

    def magnitude(self, center: Array) -> Array:
        return self.coordinates.dimensions * linalg.norm(center)


class _Procrustes(ClosedForm):
    def log(self, anchor: Anchor, point: Array) -> Array:
        return self._towards(anchor, linalg.keep(self.manifold.chart(anchor, point)))

    def other_logs(self, anchor: Anchor, point: np.ndarray) -> Iterator[np.ndarray]:
        """The fit is mirrored along the axis on which it agrees least with the centre."""
        if self.manifold.reflections:
            as_matrix = self.manifold.coordinates.as_matrix
            fitted = as_matrix(self.manifold.chart(anchor, point))
            axis = symmetric.eigh(matmul(transpose(as_matrix(anchor.center)), fitted))[1][:, 0]
            mirrored = fitted - 2 * linalg.outer(linalg.matvec(fitted, axis), axis)
            yield self._towards(anchor, flat(mirrored))

    def _towards(self, anchor: Anchor, fitted: Array) -> Array:
        """θ/sin θ times the horizontal part of the fitted point."""
        across = reduced(anchor.mirrors, (fitted - anchor.center)[:, None])[:, 0]
        sine = linalg.norm(across)
        return across * linalg.keep(linalg.ratio(angle_of(sine, dot(anchor.center, fitted)), sine))

    def exp(self, anchor: Anchor, step: Array) -> Array:
        angle = linalg.norm(step)
        sin, cos = sin_cos(angle)
        return unit(
            cos * anchor.center
            + linalg.ratio(sin, angle) * self.manifold.frame(anchor).velocity(step)
        )

    def frechet(self, rows: np.ndarray, weights: np.ndarray) -> FrechetFunction:
        return OfShapes(self.manifold, rows, weights)

    @property
    def seconds(self) -> float:
        m = self.manifold.coordinates.dimensions
        return m * super().seconds + 4e-7 * m**2 * (m > 2)

    @property
    def is_quicker_in_numpy(self) -> bool:
        return True


def shape(
    point_shape: tuple[int, ...], dimensions: int | None = None, reflections: bool | None = None
) -> Manifold:
    what = "shape space is k landmarks in m dimensions, a k×m matrix"
    k, m = shapes.rectangle(point_shape, what, "dimensions", dimensions)
    if m < 2 or k < max(m, 3):
        raise InputError(
            f"Each point has {k} landmarks in {m} dimensions, but a shape needs at least 2 "
            "dimensions, and at least 3 landmarks and as many as dimensions. Landmarks are the "
            "rows of a point, so its array may need transposing."
        )
    dim = (k - 1) * m - 1 - m * (m - 1) // 2
    return Shape(Landmarks(point_shape, k, m), dim, bool(reflections))
