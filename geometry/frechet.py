"""The Fréchet function F(y) = ½ Σ w dist²(y, row) of a closed-form space, in NumPy.

Newton's method needs its gradient and Hessian. These classes get them from any logarithm; a space
whose sums can be had more cheaply than its logarithms has subclasses.
"""

from collections.abc import Callable
from functools import cached_property
from math import inf, pi, sqrt
from typing import Any

import numpy as np

from georce.geometry.backend import linalg

Manifold = Any  # `manifold.py` imports this module
RowBound = Callable[[Manifold, np.ndarray], np.ndarray]

# Up to this many columns, NumPy is quicker with the points along the contiguous axis.
NARROW = 16
# So many distances, and what leads to them, stay in the cache.
CACHED_DISTANCES = 2**15


class FrechetFunction:
    """Of `rows` (n, width), whose weights are positive and add up to 1."""

    def __init__(self, manifold: Manifold, rows: np.ndarray, weights: np.ndarray) -> None:
        self.manifold, self.rows, self.weights = manifold, rows, weights

    @cached_property
    def points(self) -> np.ndarray:
        return self.manifold.coordinates.decode(columns_of(self.rows))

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
        logs = self.manifold.log(self.manifold.anchor(centers.T[..., None]), self.points[:, None])
        return linalg.dot(logs, logs)

    def at(self, center: np.ndarray) -> "Expansion":
        return Expansion(self, center)


class Expansion:
    """F near a centre, to second order. Its vectors may be in any orthonormal coordinates."""

    distances: np.ndarray
    V: np.ndarray  # Σ w Log, which is minus the gradient
    rounding: float = 0  # the error of V that ill-conditioning adds
    straight: np.ndarray | None = None  # the manifold's `straight_direction`, as a vector
    has_exact_hessian = True

    def __init__(self, function: FrechetFunction, center: np.ndarray) -> None:
        self.manifold, self.weights = function.manifold, function.weights
        self.anchor = self.manifold.anchor(center[:, None])
        self.logs, rounding = self.manifold.log_and_rounding(self.anchor, function.points)
        self.distances, self.V = linalg.norm(self.logs), self.logs @ self.weights
        self.rounding = float((rounding * self.weights).sum())

    @cached_property
    def energy(self) -> float:
        return float((self.weights * self.distances) @ self.distances)

    @cached_property
    def reach(self) -> float:
        return float(self.distances.max())

    @cached_property
    def pull(self) -> float:
        return sqrt(self.V @ self.V)

    @cached_property
    def sharpness(self) -> float:
        """How fast the Hessian can change on a sphere, up to a quarter of the way to any antipode.

        At an angle x, with h = x cot x, a row's rate is √K·hypot(h′, (1 − h) cot x). That is under
        ½√K/(1 − x/π)², and the quarter of the way less than doubles it.
        """
        low, high = self.manifold.curvature
        if not 0 < low == high:
            return inf
        return sqrt(high) * float(
            self.weights @ (1 / np.square(1 - sqrt(high) / pi * self.distances))
        )

    @cached_property
    def _across(self) -> tuple[float, np.ndarray]:
        assert self.manifold.curvature is not None
        across = transverse(self.manifold.curvature[0], self.distances)
        return self.weights @ across, self.weights * linalg.ratio(1 - across, self.distances**2, 0)

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """The Hessian times a vector, or each row of a matrix, if the curvature is constant.

        A row's is 1 along its logarithm and `transverse` across it.
        """
        average, along = self._across
        return average * vectors + ((vectors @ self.logs) * along) @ self.logs.T

    def convexity(self, by_curvature: RowBound) -> float:
        """An m that, if positive, puts the global minimum within 2|V|/m of the centre.

        `by_curvature` gives each row's share in it from its squared distance. Some know more.
        """
        return float(by_curvature(self.manifold, self.distances**2) @ self.weights)

    def moved(self, vector: np.ndarray) -> np.ndarray:
        """The exponential."""
        return self.manifold.exp(self.anchor, vector[:, None])[:, 0]

    def in_frame(self, vector: np.ndarray) -> np.ndarray:
        """As a step in the manifold's frame."""
        return vector

    def hessian(self) -> np.ndarray:
        """As a matrix in the manifold's frame."""
        return self.times(np.eye(self.manifold.dim))


def transverse(curvature: float, distances: np.ndarray) -> np.ndarray:
    """The Hessian of ½dist² across the geodesic: x cot x or x coth x, for x = √|K|·dist."""
    x = np.maximum(abs(curvature) ** 0.5 * distances, 1e-100)
    return x / (np.tan(x) if curvature > 0 else np.tanh(x))


def columns_of(rows: np.ndarray) -> np.ndarray:
    """In float64, with the points on the last axis."""
    return np.asarray(rows.T, float, order="C" if rows.shape[1] <= NARROW else "K")
