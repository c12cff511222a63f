"""The Fréchet function F(y) = ½ Σ w dist²(y, row) of a closed-form space, in NumPy.

Newton's method needs its gradient and Hessian. These classes get them from any logarithm; a space
whose sums can be had more cheaply than its logarithms has subclasses.
"""

from functools import cached_property
from math import inf, pi, sqrt
from typing import Any

import numpy as np

from georce.geometry.backend import linalg
from georce.geometry.backend.arrays import Array, xp

Manifold = Any  # `manifold.py` imports this module

# Up to this many columns, NumPy is quicker with the points along the contiguous axis.
NARROW = 16
# So many distances, and what leads to them, stay in the cache.
CACHED_DISTANCES = 2**15

# The half-width of a difference, as a share of the rows' distance: the cube root of the rounding.
DIFFERENCE = 1e-5


class FrechetFunction:
    """Of `rows` (n, width), whose weights are positive and add up to 1."""

    # Whether `start` is worth a pass of its own over many rows. If not, that of a sample serves.
    has_quick_start = True

    def __init__(self, manifold: Manifold, rows: np.ndarray, weights: np.ndarray) -> None:
        self.manifold, self.rows, self.weights = manifold, rows, weights

    @cached_property
    def points(self) -> np.ndarray:
        return self.manifold.coordinates.decode(columns_of(self.rows))

    @cached_property
    def rounding(self) -> float:
        """What reading the rows adds to the error of V, beside `Expansion.rounding`."""
        found = self.manifold.rounding(self.rows.T.astype(float, copy=False))
        return found if isinstance(found, float) else float(found @ self.weights)

    def start(self) -> np.ndarray:
        """A cheap estimate of the mean: the average in the chart at the heaviest row."""
        manifold = self.manifold
        anchor = manifold.anchor(self.points[:, self.weights.argmax(), None])
        average = manifold.chart(anchor, self.points) @ self.weights
        return manifold.unchart(anchor, average[:, None])[:, 0]

    def values(self, centers: np.ndarray) -> np.ndarray:
        """Σ w dist² at each of `centers` (count, point size)."""
        size = max(1, CACHED_DISTANCES // len(self.weights))
        parts = (centers[first : first + size] for first in range(0, len(centers), size))
        return np.concatenate([self._squares(part) @ self.weights for part in parts])

    def _squares(self, centers: np.ndarray) -> np.ndarray:
        logs = self.manifold.closed_form.log(
            self.manifold.anchor(centers.T[..., None]), self.points[:, None]
        )
        return linalg.dot(logs, logs)

    def at(self, center: np.ndarray) -> "Expansion":
        return Expansion(self, center)

    def roughly(self, center: np.ndarray, accuracy: float) -> "Expansion":
        """`at`, for V alone and to this share of the spread, where a space can save by that."""
        return self.at(center)

    def for_newton(self, center: np.ndarray, accuracy: float) -> "Expansion":
        """With a Hessian, and with V good to at least this share of the spread."""
        return self.at(center)

    def secant(self, center: np.ndarray, step: np.ndarray, half_width: float) -> np.ndarray:
        """The Hessian times a step, on average over `half_width` to either side of the centre.

        Unlike the Hessian at one point, it feels the rows that cross the cut locus on the way.
        """
        manifold, share = self.manifold, half_width / (np.linalg.norm(step) or 1)
        ends = manifold.retract(manifold.anchor(center[:, None]), np.outer(step, [-share, share]))
        behind, ahead = (found.in_frame(found.V) for found in map(self.at, ends.T))
        return (behind - ahead) / (2 * share)


class Expansion:
    """F near a centre, to second order. Its vectors may be in any orthonormal coordinates."""

    distances: np.ndarray
    V: np.ndarray  # Σ w Log, which is minus the gradient
    rounding: float = 0  # the error of V that ill-conditioning adds
    truncation: float = 0  # the error of V that `FrechetFunction.roughly` has allowed itself
    straight: np.ndarray | None = None  # the manifold's `straight_direction`, as a vector
    has_exact_hessian = True

    def __init__(self, function: FrechetFunction, center: np.ndarray) -> None:
        self.manifold, self.weights = function.manifold, function.weights
        self.function, self.center = function, center
        self.anchor = self.manifold.anchor(center[:, None])
        self.logs, rounding = self.manifold.closed_form.log_and_rounding(
            self.anchor, function.points
        )
        self.distances, self.V = linalg.norm(self.logs), self.logs @ self.weights
        self.rounding = float((rounding * self.weights).sum()) + function.rounding

    @cached_property
    def energy(self) -> float:
        return float((self.weights * self.distances) @ self.distances)

    @cached_property
    def reach(self) -> float:
        return float(self.distances.max())

    @cached_property
    def gradient_norm(self) -> float:
        return sqrt(self.V @ self.V)

    @cached_property
    def sharpness(self) -> float:
        """How fast the Hessian can change on a sphere, up to a quarter of the way to any antipode.

        At an angle x, with h = x cot x, a row's rate is √K·hypot(h′, (1 − h) cot x). That is under
        ½√K/(1 − x/π)², and the quarter of the way less than doubles it.
        """
        low, high = self.manifold.facts.curvature
        if not 0 < low == high:
            return inf
        return sqrt(high) * float(
            self.weights @ (1 / np.square(1 - sqrt(high) / pi * self.distances))
        )

    @cached_property
    def _across(self) -> tuple[float, np.ndarray]:
        assert self.manifold.facts.curvature is not None
        across = transverse(self.manifold.facts.curvature[0], self.distances)
        return self.weights @ across, self.weights * linalg.ratio(1 - across, self.distances**2, 0)

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """The Hessian times a vector, or times each row of a matrix.

        Under constant curvature, a row's is 1 along its logarithm and `transverse` across it.
        """
        if len(set(self.manifold.facts.curvature or ())) != 1:
            return np.apply_along_axis(self._by_differences, -1, vectors)
        average, along = self._across
        return average * vectors + ((vectors @ self.logs) * along) @ self.logs.T

    def _by_differences(self, vector: np.ndarray) -> np.ndarray:
        return self.function.secant(self.center, vector, DIFFERENCE * (self.reach or 1))

    def convexity(self) -> float:
        """An m that, if positive, puts the global minimum within 2|V|/m of the centre.

        Any space has the one that follows from its curvature. Some know more.
        """
        return float(convexity(self.manifold, self.distances**2) @ self.weights)

    def moved(self, vector: np.ndarray) -> np.ndarray:
        """The exponential."""
        return self.manifold.closed_form.exp(self.anchor, vector[:, None])[:, 0]

    def in_frame(self, vector: np.ndarray) -> np.ndarray:
        """As a step in the manifold's frame."""
        return vector

    def from_frame(self, step: np.ndarray) -> np.ndarray:
        """The inverse of `in_frame`."""
        return step

    def times_in_frame(self, steps: np.ndarray) -> np.ndarray:
        """`times`, for steps (count, dim) in the manifold's frame."""
        products = self.times(np.array([self.from_frame(each) for each in steps]))
        return np.array([self.in_frame(each) for each in products])


def convexity(manifold: Manifold, squares: Array) -> Array:
    """A lower bound on x cot x, for x = √κ·dist in a CAT(κ) space; huge and negative if not one.

    Let m be its weighted average at a centre. By comparison with the sphere, on which arccos² is
    convex in the inner product, any point at an angle r from the centre has

        variance ≥ (that at the centre) + 2m(1 − cos r)/κ − 2|V| sin r/√κ.

    So if m > 0, the global mean is within 2|V|/m. The bound is the series 1 − Σ 2x²/(k²π² − x²),
    with x = π in the denominators after the first.
    """
    kappa = manifold.facts.model_curvature
    if kappa is None or kappa == np.inf:
        return xp.full_like(squares, -(np.finfo(squares.dtype).max ** 0.5))
    shares = xp.minimum(squares * (kappa / pi**2), 1 - 4 * np.finfo(squares.dtype).eps)
    return 1 - shares * (1.5 + 2 / (1 - shares))


def stiffness(manifold: Manifold, squares: Array) -> Array:
    """How far below 0 a row's Hessian is on a sphere, without bound at the antipode; else 0."""
    low, high = manifold.facts.curvature or (0, 0)
    if not 0 < low == high or manifold.facts.has_cut_hypersurface:
        return 0 * squares
    return xp.maximum(-convexity(manifold, squares), 0)


def transverse(curvature: float, distances: np.ndarray) -> np.ndarray:
    """The Hessian of ½dist² across the geodesic: x cot x or x coth x, for x = √|K|·dist."""
    x = np.maximum(abs(curvature) ** 0.5 * distances, 1e-100)
    return x / (np.tan(x) if curvature > 0 else np.tanh(x))


def columns_of(rows: np.ndarray) -> np.ndarray:
    """In float64, with the points on the last axis."""
    return np.asarray(rows.T, float, order="C" if rows.shape[1] <= NARROW else "K")
