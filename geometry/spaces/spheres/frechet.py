"""The Fréchet function on a sphere, where a pass is two products of the rows with a vector."""

from functools import cached_property
from math import cos, sin, sqrt

import numpy as np

from georce.geometry.backend import linalg
from georce.geometry.frechet import (
    NARROW,
    Expansion,
    FrechetFunction,
    columns_of,
)
from georce.geometry.manifold import Manifold
from georce.geometry.spaces.spheres.complements import tangent, untangent
from georce.geometry.spaces.spheres.coordinates import Ambient
from georce.geometry.stacks import Gradients, Stack

# An angle from its cosine errs by eps/sin. Below this squared sine it comes from the row itself.
NEAR_A_POLE = 1e-3


class OnSphere(FrechetFunction):
    """Ambient rows are used as they lie: each has a scale that makes it a unit vector."""

    @cached_property
    def vectors(self) -> np.ndarray:
        is_ambient = isinstance(self.manifold.coordinates, Ambient)
        return columns_of(self.rows) if is_ambient else self.points

    @cached_property
    def scales(self) -> np.ndarray:
        return 1 / linalg.norm(self.vectors)

    def start(self) -> np.ndarray:
        """The extrinsic mean. For rotations, Markley's: the top eigenvector of Σ w q qᵀ."""
        is_plain = self.manifold.coordinates == Ambient(self.rows.shape[1:])
        if is_plain and not self.manifold.is_projective:  # near enough to unit length
            return self._direction(self.weights @ self.rows)
        weighted = self.weights * self.scales
        if self.manifold.is_projective and len(self.vectors) <= NARROW:
            scatter = self.vectors * (weighted * self.scales) @ self.vectors.T
            return np.linalg.eigh(scatter)[1][:, -1]
        if self.manifold.is_projective:
            weighted = np.copysign(weighted, self.vectors[:, weighted.argmax()] @ self.vectors)
        return self._direction(self.vectors @ weighted)

    def _direction(self, total: np.ndarray) -> np.ndarray:
        length = np.sqrt(total @ total)
        return total / length if length > NEAR_A_POLE else self.vectors[:, 0] * self.scales[0]

    def _squares(self, centers: np.ndarray) -> np.ndarray:
        cosines = centers @ (self.vectors * self.scales)
        cosines = np.abs(cosines) if self.manifold.is_projective else cosines
        return np.square(self.manifold.radius * np.arccos(cosines.clip(-1, 1)))

    def at(self, center: np.ndarray) -> Expansion:
        return _Expansion(self, center)


class _Expansion(Expansion):
    """Log = θ/sin θ · (a − cos θ · y), in ambient coordinates."""

    def __init__(self, function: OnSphere, center: np.ndarray) -> None:
        self.manifold, self.weights, self.center = function.manifold, function.weights, center
        self.vectors, self.scales = function.vectors, function.scales
        cosines = (center @ self.vectors) * self.scales
        if self.manifold.is_projective:
            cosines, self.scales = np.abs(cosines), np.copysign(self.scales, cosines)
        squares = 1 - cosines * cosines
        if len(near := (squares < NEAR_A_POLE).nonzero()[0]):
            across = self.vectors[:, near] * self.scales[near] - center[:, None] * cosines[near]
            squares[near] = np.einsum("ij,ij->j", across, across)
        self.cosines, self.sines = cosines, np.sqrt(squares + 1e-200)
        angles = 2 * np.arctan(self.sines / (1 + cosines))  # twice as quick as arctan2
        if len(near):
            angles[near] = np.arctan2(self.sines[near], cosines[near])
        self.distances, self.gains = self.manifold.radius * angles, angles / self.sines
        coefficients, exact = self.weights * self.gains, 0
        if len(near):
            exact, coefficients[near] = across @ coefficients[near], 0
        self.V = self._projected(self.vectors @ (coefficients * self.scales) + exact)
        self.V *= self.manifold.radius

    def _projected(self, vectors: np.ndarray) -> np.ndarray:
        return vectors - (vectors @ self.center)[..., None] * self.center

    @cached_property
    def _across(self) -> tuple[float, np.ndarray]:
        across = self.gains * self.cosines
        along = self.weights * (1 - across) * np.square(self.scales / self.sines)
        return self.weights @ across, along

    def times(self, vectors: np.ndarray) -> np.ndarray:
        average, along = self._across
        if vectors.ndim > 1 and len(self.vectors) <= NARROW:  # BLAS is slow on such thin matrices
            scatter = np.vecdot((self.vectors * along)[:, None], self.vectors)
            return average * vectors + self._projected(vectors @ scatter)
        shares = vectors @ self.vectors * along
        return average * vectors + self._projected(shares @ self.vectors.T)

    def convexity(self) -> float:
        """The average of x cot x itself, where the cut locus is the antipode alone."""
        is_cut_sooner = self.manifold.facts.has_cut_hypersurface
        return super().convexity() if is_cut_sooner else self._across[0]

    def moved(self, vector: np.ndarray) -> np.ndarray:
        length = sqrt(vector @ vector) + 1e-200
        angle = length / self.manifold.radius
        point = cos(angle) * self.center + sin(angle) / length * vector
        return point / np.sqrt(point @ point)

    def in_frame(self, vector: np.ndarray) -> np.ndarray:
        return untangent(self.center, vector)

    def from_frame(self, step: np.ndarray) -> np.ndarray:
        return tangent(self.center, step)


class StackOnSphere(Stack):
    """Of wide ambient rows, as they lie. V is in ambient coordinates, by the formula above."""

    def __init__(self, manifold: Manifold, rows: np.ndarray, weights: np.ndarray) -> None:
        self.manifold, self.weights = manifold, weights.T
        self.points = rows.astype(float, copy=False).T
        self.scales = np.vecdot(self.points.T, self.points.T).T ** -0.5

    def start(self) -> np.ndarray:
        """The extrinsic means. One that is NaN is left unproved."""
        total = self._combined(self.weights * self.scales)
        return _scaled(total, np.vecdot(total, total) ** -0.5).T

    def at(self, centers: np.ndarray) -> Gradients:
        rows, centers, scales = self.points.T, centers.T, self.scales.T
        cosines = np.vecdot(rows, centers[:, None]) * scales
        squares = 1 - cosines * cosines
        group, _ = near = (squares < NEAR_A_POLE).nonzero()
        across = rows[near] * scales[near][:, None] - centers[group] * cosines[near][:, None]
        squares[near] = np.vecdot(across, across)
        sines = np.sqrt(squares + 1e-200)
        angles = np.arctan2(sines, cosines)
        coefficients = self.manifold.radius * self.weights.T * angles / sines
        exact = coefficients[near][:, None] * across
        coefficients[near] = 0
        V = self._combined((coefficients * scales).T)
        firsts = np.flatnonzero(np.diff(group, prepend=-1))
        V[group[firsts]] += np.add.reduceat(exact, firsts)
        V -= np.vecdot(V, centers)[:, None] * centers
        return Gradients(V.T, np.square(self.manifold.radius * angles.T), 0.0)

    def moved(self, centers: np.ndarray, steps: np.ndarray) -> np.ndarray:
        lengths = np.sqrt(np.vecdot(steps.T, steps.T)) + 1e-200
        angles = lengths / self.manifold.radius
        ends = steps.T * (np.sin(angles) / lengths)[:, None]
        ends += np.cos(angles)[:, None] * centers.T
        return _scaled(ends, np.vecdot(ends, ends) ** -0.5).T

    def _combined(self, coefficients: np.ndarray) -> np.ndarray:
        """Σ coefficient · row, as (groups, width)."""
        return (np.ascontiguousarray(coefficients.T)[:, None] @ self.points.T)[:, 0]


def _scaled(vectors: np.ndarray, scales: np.ndarray) -> np.ndarray:
    return np.multiply(vectors, scales[:, None], out=vectors)
