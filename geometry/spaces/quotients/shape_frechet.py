"""The Fréchet function of shapes: one Procrustes fit of each row gives all of it."""

from functools import cached_property

import numpy as np

from georce.geometry.backend import linalg
from georce.geometry.backend.decompositions import cofactors, polar
from georce.geometry.frechet import Expansion, FrechetFunction, Manifold
from georce.geometry.spaces.spheres.complements import expanded, reduced

# The first keeps θ/sin θ at 1 on the centre, and the second the Hessian finite on the cut locus.
TINY, FLATTEST = 1e-100, 1e-14
# A proof treats centres within this many spreads as near. It must exceed 2, and thinner shapes
# can be proved the smaller it is.
NEAR = 3


class OfShapes(FrechetFunction):
    """Pre-shapes are held as (n, m, k − 1), so that products with a centre are one call of BLAS."""

    def __init__(self, manifold: Manifold, rows: np.ndarray, weights: np.ndarray) -> None:
        super().__init__(manifold, rows, weights)
        k, m = manifold.coordinates.count, manifold.coordinates.dimensions
        landmarks = rows.reshape(-1, k, m).mT
        shapes = np.subtract(landmarks[..., 1:], landmarks[..., :1], dtype=float, order="C")
        shapes -= (shapes @ np.full(k - 1, 1 / (k + k**0.5)))[..., None]
        shapes /= np.sqrt(np.einsum("nij,nij->n", shapes, shapes))[:, None, None]
        self.shapes = shapes

    def turns(self, center: np.ndarray) -> np.ndarray:
        """The matrices (n, m, m) that fit the rows to the centre."""
        products = linalg.unstacked(_overlaps(self.shapes, center))
        return linalg.stacked(polar(products, not self.manifold.reflections))

    def start(self) -> np.ndarray:
        """A step of generalised Procrustes analysis (Gower, 1975), from the heaviest row."""
        turns = self.turns(self.shapes[self.weights.argmax()].T)
        total = _combined(self.shapes, turns * self.weights[:, None, None])
        return total / np.sqrt(total @ total)

    def at(self, center: np.ndarray) -> Expansion:
        return _Expansion(self, center)


def _overlaps(shapes: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """PᵀY for each row P."""
    count, m, size = shapes.shape
    return (shapes.reshape(-1, size) @ vector.reshape(size, m)).reshape(count, m, m)


def _combined(shapes: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Σ P·M, flat."""
    _, m, size = shapes.shape
    return (shapes.reshape(-1, size).T @ matrices.reshape(-1, m)).ravel()


def _spectrum(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvectors of symmetric matrices S, and 1/(σᵢ + σⱼ) off the diagonal."""
    values, axes = np.linalg.eigh(matrices)
    sums = np.maximum(values[..., :, None] + values[..., None, :], FLATTEST)
    return axes, (1 - np.eye(values.shape[-1])) / sums


def _spins(axes: np.ndarray, gains: np.ndarray, twists: np.ndarray) -> np.ndarray:
    """The Ω with SΩ + ΩS = twist."""
    return axes @ (axes.mT @ twists @ axes * gains) @ axes.mT


class _Expansion(Expansion):
    """Vectors are horizontal changes of the centre Y. `chords` run from it to the fitted rows P."""

    def __init__(self, function: OfShapes, center: np.ndarray) -> None:
        self.manifold, self.weights = function.manifold, function.weights
        self.m = function.shapes.shape[1]
        self.center = center.reshape(-1, self.m)
        self.chords = np.ascontiguousarray(function.turns(center).mT) @ function.shapes
        self.chords -= self.center.T
        lengths = np.sqrt(np.einsum("nij,nij->n", self.chords, self.chords))
        self.distances = 2 * np.arcsin(lengths / 2)
        self.cosines = 1 - lengths**2 / 2
        self.sines = lengths * np.sqrt(1 - lengths**2 / 4) + TINY
        self.coefficients = self.weights * (self.distances + TINY) / self.sines
        self.V = self._horizontal(self._weighted(self.coefficients))

    def _weighted(self, weights: np.ndarray) -> np.ndarray:
        return (weights @ self.chords.reshape(len(weights), -1)).reshape(self.m, -1).T.ravel()

    @cached_property
    def _scatter(self) -> tuple[np.ndarray, np.ndarray]:
        return _spectrum(self.center.T @ self.center)

    def _horizontal(self, vector: np.ndarray) -> np.ndarray:
        """Without its parts that scale or turn the centre."""
        matrix = vector.reshape(self.center.shape)
        overlap = self.center.T @ matrix
        twist = overlap - overlap.T
        spin = twist if self.m == 2 else _spins(*self._scatter, twist)
        return (matrix - self.center @ spin - overlap.trace() * self.center).ravel()

    @cached_property
    def _fits(self) -> tuple[np.ndarray, np.ndarray]:
        return _spectrum(self._overlaps)

    @property
    def _overlaps(self) -> np.ndarray:
        return _overlaps(self.chords, self.center) + self.center.T @ self.center

    @cached_property
    def _compliance(self) -> np.ndarray:
        """In space, Ω's axis is (tr S · I − S)⁻¹ times the twist's."""
        stiffness = np.eye(3)[:, :, None] * self.cosines - linalg.unstacked(self._overlaps)
        minors = cofactors(stiffness)
        return minors / np.maximum(linalg.dot(stiffness[0], minors[0]), FLATTEST)

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """A row's Hessian is the sphere's, less θ/sin θ · PΩ for the twist Pᵀv − vᵀP.

        Ω is how its fit turns as the centre moves.
        """
        if vectors.ndim > 1:
            return np.array([self.times(each) for each in vectors])
        # v is horizontal, so it meets P as it meets the chord.
        overlaps = _overlaps(self.chords, vectors)
        across = self.coefficients * self.cosines
        along = (self.weights - across) / self.sines**2 * np.einsum("nii->n", overlaps)
        twists = (overlaps - overlaps.mT) * self.coefficients[:, None, None]
        if self.m == 2:
            spins = twists / np.maximum(self.cosines, FLATTEST)[:, None, None]
        elif self.m == 3:
            spins, i, j = np.zeros_like(twists), [1, 2, 0], [2, 0, 1]
            spins[:, i, j] = np.einsum("ijn,nj->ni", self._compliance, twists[:, i, j])
            spins = spins - spins.mT
        else:
            spins = _spins(*self._fits, twists)
        bent = self._weighted(along) - _combined(self.chords, spins)
        return across.sum() * vectors + self._horizontal(bent)

    def convexity(self) -> float:
        """With singular shapes there is no bound on the curvature, but one on the refitting.

        At a point Z within an angle r of Y, turning P afresh adds at most (sin r sin θ)²/κ to
        ⟨Z, P⟩, if any two eigenvalues of the symmetric part of ZᵀP add up to κ or more. So each row
        counts θ/sin θ · (cos θ − 2 sin²θ/κ). Farther out, the triangle inequality takes over.
        """
        if self.manifold.facts.injectivity_radius:
            return super().convexity()
        reach = NEAR * (np.sqrt(self.weights @ self.distances**2) + np.linalg.norm(self.V))
        widths = np.sqrt(np.abs(np.linalg.eigvalsh(self.center.T @ self.center).cumsum()))

        def least(width: float) -> np.ndarray:
            """Of ⟨ZΠ, PΠ⟩, for projections Π with |YΠ| ≥ width."""
            along = self.cosines * width
            return np.cos(reach) * width * (along - self.sines) - np.sin(reach) * (
                along + self.sines
            )

        # No fit turns into a reflection while that symmetric part stays positive definite.
        if reach > 1 or least(widths[0 if self.manifold.reflections else 1]).min() <= 0:
            return super().convexity()
        near = self.coefficients @ (self.cosines - 2 * self.sines**2 / least(widths[1]))
        return min(float(near), 1 - 2 / NEAR)

    def moved(self, vector: np.ndarray) -> np.ndarray:
        length = np.sqrt(vector @ vector) + TINY
        point = np.cos(length) * self.center.ravel() + np.sin(length) / length * vector
        return point / np.sqrt(point @ point)

    @cached_property
    def _mirrors(self) -> np.ndarray:
        return self.manifold.anchor(self.center.ravel()).mirrors

    def in_frame(self, vector: np.ndarray) -> np.ndarray:
        return reduced(self._mirrors, vector[:, None])[:, 0]

    def from_frame(self, step: np.ndarray) -> np.ndarray:
        return expanded(self._mirrors, step[:, None])[:, 0]
