"""The Fréchet functions of many small groups at once, in NumPy, on a space in closed form."""

from copy import copy
from typing import Any, NamedTuple, Self

import numpy as np

from georce.geometry.backend import linalg
from georce.geometry.frechet import columns_of

Manifold = Any  # `manifold.py` imports this module


class Gradients(NamedTuple):
    """At a centre for each group."""

    V: np.ndarray  # (coordinates, groups): Σ w Log, in any orthonormal coordinates
    squares: np.ndarray  # (size, groups): dist²
    rounding: np.ndarray | float  # the error of V that ill-conditioning adds


class Stack:
    """Groups that are padded to one size, by copies of a row with weight 0.

    `rows` is (groups, size, width), and `weights` (groups, size), which add up to 1 in each
    group. All that it holds and gives has the groups on its last axis.
    """

    def __init__(self, manifold: Manifold, rows: np.ndarray, weights: np.ndarray) -> None:
        count, size, width = rows.shape
        columns = columns_of(rows.swapaxes(0, 1).reshape(-1, width))
        self.manifold, self.weights = manifold, np.ascontiguousarray(weights.T)
        self.points = manifold.coordinates.decode(columns).reshape(-1, size, count)
        errors = np.broadcast_to(manifold.rounding(columns), size * count)
        self.rounding = linalg.dot(self.weights, errors.reshape(size, count))

    def take(self, chosen: np.ndarray) -> Self:
        """Some of the groups."""
        some = copy(self)
        for name, held in vars(self).items():
            if isinstance(held, np.ndarray):
                setattr(some, name, held[..., chosen])
        return some

    def start(self) -> np.ndarray:
        """A cheap estimate of each mean: the average in the chart at the group's first row."""
        manifold, first = self.manifold, self.points[:, :1]
        anchor = manifold.anchor(first)
        average = self._average(manifold.chart(anchor, self.points))
        centers = manifold.unchart(anchor, average[:, None])[:, 0]
        return np.where(np.isfinite(centers).all(axis=0), centers, first[:, 0])

    def at(self, centers: np.ndarray) -> Gradients:
        anchor = self.manifold.anchor(centers[:, None])
        logs, rounding = self.manifold.closed_form.log_and_rounding(anchor, self.points)
        rounding = self.rounding + (rounding * self.weights).sum(axis=0)
        return Gradients(self._average(logs), linalg.dot(logs, logs), rounding)

    def moved(self, centers: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The exponential, of steps in the coordinates of V."""
        return self.manifold.closed_form.exp(self.manifold.anchor(centers), steps)

    def _average(self, vectors: np.ndarray) -> np.ndarray:
        return np.einsum("ijk,jk->ik", vectors, self.weights)
