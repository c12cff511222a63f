"""The sums of a closed form in NumPy, for work that would not repay compiling."""

import numpy as np

from georce.geometry.frechet import Expansion, FrechetFunction
from georce.geometry.manifold import Manifold
from georce.solver import points as point_maps
from georce.solver import records
from georce.solver.descent.objectives import Median, Objective, convexity
from georce.solver.descent.sums import Owners, Sums
from georce.solver.geodesic import logarithms
from georce.solver.geodesic.collocation import rounding_error
from georce.solver.geodesic.terms import Tolerances
from georce.solver.protocol import Points
from georce.solver.queries.pairing import Pairs


class Rows:
    """Rows that all have weight, and their sums at any centres."""

    def __init__(
        self, manifold: Manifold, objective: Objective, tolerances: Tolerances, points: Points
    ) -> None:
        self._given, self._points = (manifold, objective, tolerances), points
        self._weight, self._function = points.weights.sum(), None
        is_one_mean = points.groups is None and not isinstance(objective, Median)
        if is_one_mean and tolerances.precision == "float64" and self._weight > 0:
            self._function = function_of(manifold, points)

    @np.errstate(all="ignore")
    def sums(self, centers: np.ndarray, groups: np.ndarray) -> Sums:
        if self._function is not None:
            each = [sums_of(self._function.at(y), self._weight) for y in centers]
            sums = records.joined(each) if len(each) > 1 else each[0]
            if np.isfinite(sums.energy).all():  # otherwise the rows below tell which has failed
                return sums
        manifold, objective, tolerances = self._given
        owner, points = Pairs.of(groups, self._points)
        terms = logarithms.find(manifold, centers[owner], points.rows, tolerances)
        resolution = point_maps.resolution(manifold, centers)[owner]
        points, terms = records.transposed(points), records.transposed(terms)
        return objective.tally(manifold, Owners(owner, len(groups)), points, terms, resolution)


def function_of(manifold: Manifold, points: Points) -> FrechetFunction:
    return manifold.frechet_function(points.rows, points.weights / points.weights.sum())


def sums_of(found: Expansion, weight: float) -> Sums:
    """At one centre, as if the weights added up to `weight`."""
    energy, reach, bend = found.energy, found.reach, found.convexity(convexity)
    error = rounding_error("float64") * energy**0.5 + found.rounding
    numbers = (
        weight * np.array([1, energy, energy, 1, error, 2 * error * energy**0.5, bend])[:, None]
    )
    V, extremes = weight * found.in_frame(found.V)[None], np.array([[reach], [0]])
    return Sums._make((*numbers[:3], V, numbers[3:4, None], *numbers[4:], *extremes, None))
