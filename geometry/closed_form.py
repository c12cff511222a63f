"""The formulas of a space whose geodesics are known."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from georce.geometry.backend.arrays import Array
from georce.geometry.backend.linalg import unit_or_any
from georce.geometry.distances import DistanceMatrix
from georce.geometry.frechet import FrechetFunction
from georce.geometry.stacks import Stack

Anchor = Any


def the_other_way(log: np.ndarray, cut_distance: float) -> np.ndarray:
    """The same line the other way round, if it closes after twice the distance to the cut locus."""
    return log - 2 * cut_distance * unit_or_any(log)


@dataclass(frozen=True)
class ClosedForm:
    """A subclass gives `log` and `exp`. The rest has defaults, to override for speed."""

    manifold: Any

    def log(self, anchor: Anchor, point: Array) -> Array:
        """The step from the centre whose geodesic reaches the point at time 1."""
        raise NotImplementedError

    def exp(self, anchor: Anchor, step: Array) -> Array:
        raise NotImplementedError

    def log_and_rounding(self, anchor: Anchor, point: Array) -> tuple[Array, Array | float]:
        """`log`, and the error that ill-conditioning adds to its usual few roundings."""
        return self.log(anchor, point), 0.0

    def other_logs(self, anchor: Anchor, point: np.ndarray) -> Iterator[np.ndarray]:
        """The logarithm that takes over beyond each nearest face of the cut locus, in NumPy.

        There are none unless that is a hypersurface. The default is right on round spaces.
        """
        if (facts := self.manifold.facts).has_cut_hypersurface:
            yield the_other_way(self.log(anchor, point), facts.cut_distance)

    def frechet(self, rows: np.ndarray, weights: np.ndarray) -> FrechetFunction:
        return FrechetFunction(self.manifold, rows, weights)

    def stack(self, rows: np.ndarray, weights: np.ndarray) -> Stack:
        return Stack(self.manifold, rows, weights)

    def distances(self, a: np.ndarray, b: np.ndarray) -> DistanceMatrix:
        return DistanceMatrix(self.manifold, a, b)

    @property
    def seconds(self) -> float:
        """Roughly what one logarithm takes on one core, compiled."""
        return 4e-8 + 4e-9 * self.manifold.coordinates.width

    @property
    def is_quicker_in_numpy(self) -> bool:
        """Whether `frechet` beats compiled logarithms on a CPU, at any size."""
        return False
