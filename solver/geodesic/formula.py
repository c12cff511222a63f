"""Geodesics by the manifold's own formula."""

import numpy as np

from georce.geometry.backend import linalg
from georce.geometry.backend.arrays import Array, xp
from georce.geometry.frechet import Expansion, FrechetFunction, columns_of, stiffness
from georce.geometry.manifold import Anchor, Manifold
from georce.solver import records
from georce.solver.descent.objectives import Objective
from georce.solver.descent.sums import Sums
from georce.solver.geodesic.source import Geodesics, Kept
from georce.solver.protocol import Points
from georce.solver.terms import SAFETY, Terms, rounding_error


def terms_of(manifold: Manifold, anchor: Anchor, point: Array, precision: str) -> Terms:
    """For points on the last axis, in NumPy or in compiled code."""
    assert manifold.closed_form is not None
    point = linalg.keep(point)
    V, rounding = manifold.closed_form.log_and_rounding(*records.cast((anchor, point), precision))
    V = linalg.keep(V)
    energy, share = linalg.dot(V, V), rounding_error(precision)
    length, W = xp.sqrt(energy), xp.ones_like(energy)[None, None]
    errors = share * length + rounding, share * energy + 2 * length * rounding
    return records.cast(Terms(energy, V, W, *errors), point.dtype)


def terms_of_rows(manifold: Manifold, center: Array, row: Array, precision: str) -> Terms:
    return terms_of(manifold, manifold.anchor(center), manifold.coordinates.decode(row), precision)


def function_of(
    manifold: Manifold, rows: np.ndarray, weights: np.ndarray | None
) -> FrechetFunction:
    """The Fréchet function of the rows that have weight."""
    assert manifold.closed_form is not None
    if weights is None:
        return manifold.closed_form.frechet(rows, np.full(len(rows), 1 / len(rows)))
    if not weights.all():
        rows, weights = rows[weights > 0], weights[weights > 0]
    return manifold.closed_form.frechet(rows, weights / weights.sum())


def sums_of(found: Expansion, weight: float) -> Sums:
    """At one centre, as if the weights added up to `weight`."""
    error = rounding_error("float64") * found.energy**0.5 + found.rounding + found.truncation
    total, spans = np.array([weight], float), found.weights * found.distances
    sizes = np.zeros(1)
    if stiffness(found.manifold, np.float64(found.reach) ** 2):
        sizes = found.weights * stiffness(found.manifold, found.distances**2)
    return Sums(
        weight=total,
        objective=total * found.energy,
        energy=total * found.energy,
        V=weight * found.in_frame(found.V)[None],
        W=total[:, None, None],
        error=total * error,
        objective_error=total * 2 * error * found.energy**0.5,
        convexity=total * found.convexity(),
        scatter=total**2 * (spans @ spans),
        stiff=total**2 * (sizes @ sizes),
        reach=np.array([found.reach]),
        failed_row=np.zeros(1),
        nearest=None,
    )


class Formula(Geodesics):
    """In NumPy."""

    @np.errstate(all="ignore")
    def solve(self, centers: np.ndarray, rows: np.ndarray, kept: Kept = None) -> tuple[Terms, None]:
        ends = columns_of(centers), columns_of(rows)
        terms = terms_of_rows(self.manifold, *ends, self.tolerances.precision)
        return records.untransposed(terms), None

    @np.errstate(all="ignore")
    def sums(
        self, objective: Objective, centers: np.ndarray, groups: np.ndarray, points: Points
    ) -> Sums:
        """A space may have the sums of one mean more cheaply than its logarithms."""
        is_exact = self.tolerances.precision == "float64"
        if self.workload.is_one_mean and is_exact and len(points.rows):
            function, weight = function_of(self.manifold, *points[:2]), points.weights.sum()
            accuracy = float(np.min(self.tolerances.accuracy)) / SAFETY
            sums = records.joined([sums_of(function.roughly(y, accuracy), weight) for y in centers])
            if np.isfinite(sums.energy).all():  # otherwise the rows below tell which has failed
                return sums
        return super().sums(objective, centers, groups, points)
