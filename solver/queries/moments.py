"""What the statistics need of the rows, at the finished mean of each group."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from georce.geometry.manifold import Manifold
from georce.solver import points as point_maps
from georce.solver import records
from georce.solver.descent.objectives import COINCIDENT, Median, Objective
from georce.solver.geodesic import logarithms, refinement, shooting
from georce.solver.geodesic.terms import Terms, Tolerances
from georce.solver.protocol import Points, Query
from georce.solver.queries.pairing import KeptCurves, Pairs
from georce.solver.settings import Extras

# The farthest rows that a result lists: a screenful.
OUTLIERS = 10


class PerPoint(NamedTuple):
    """A result for each row, which the worker writes out and takes from the answer."""

    numbers: np.ndarray
    distances: np.ndarray
    logs: np.ndarray | None  # as the user's tangent vectors
    clusters: np.ndarray | None = None


class Moments(NamedTuple):
    """Sums for each group. What was not asked for is None."""

    weight: np.ndarray
    weight_squared: np.ndarray
    weight_cubed: np.ndarray
    energy: np.ndarray
    failures: np.ndarray
    tangents: np.ndarray | None  # Σ w Log Logᵀ
    scores: np.ndarray | None  # Σ w² g gᵀ, for each row's gradient g
    outliers: np.ndarray | None = None  # (distance, row) over all groups, farthest first
    per_point: PerPoint | None = None

    def merge(self, later: "Moments") -> "Moments":
        merged = records.each(np.add, self, later)
        if self.outliers is None or later.outliers is None:
            return merged
        return merged._replace(outliers=farthest(np.r_[self.outliers, later.outliers]))


@dataclass(frozen=True)
class Measure(Query):
    objective: Objective
    tolerances: Tolerances
    extras: Extras
    centers: np.ndarray
    groups: np.ndarray
    serials: np.ndarray
    curves: KeptCurves | None

    def answer(self, manifold: Manifold, points: Points) -> Moments:
        present = ~np.isnan(points.rows[:, 0]) if self.extras.per_point else points.weights > 0
        owner, points = Pairs.of(self.groups, records.take(points, present))
        terms, count = self._terms(manifold, owner, points), len(self.groups)
        weights, distance = points.weights, np.sqrt(terms.energy)
        failed = np.isnan(distance) & (weights > 0)
        parts = weights, weights**2, weights**3, weights * np.nan_to_num(terms.energy), failed
        tangents = scores = outliers = per_point = None
        if self.extras.confidence:
            pulling = weights
            if isinstance(self.objective, Median):
                resting = COINCIDENT * point_maps.resolution(manifold, self.centers)[owner]
                pulling = weights / np.where(distance > resting, distance, np.inf)
            scores = _outer(np.nan_to_num(terms.V) * pulling[:, None], owner, count)
        if self.extras.pga or self.extras.per_point:
            logs = shooting.velocities(manifold, self.centers[owner], terms.V)
        if self.extras.pga:
            tangents = _outer(np.nan_to_num(logs) * np.sqrt(weights)[:, None], owner, count)
        if self.extras.per_point:
            outliers = farthest(np.c_[np.nan_to_num(distance), points.numbers])
            means = point_maps.encode(manifold, self.centers)[owner]
            per_point = PerPoint(
                points.numbers, distance, point_maps.to_tangent(manifold, means, logs)
            )
        totals = (np.bincount(owner, each, count) for each in parts)
        return Moments._make((*totals, tangents, scores, outliers, per_point))

    def _terms(self, manifold: Manifold, owner: np.ndarray, points: Points) -> Terms:
        """From the kept curves, which only rows with weight have."""
        has_curve = (points.weights > 0) & (self.curves is not None)
        others, kept = np.flatnonzero(~has_curve), np.flatnonzero(has_curve)
        centers = self.centers[owner]
        terms = logarithms.find(manifold, centers[others], points.rows[others], self.tolerances)
        if self.curves is None:
            return terms
        mesh = refinement.fresh(manifold, 0 * kept, self.tolerances)
        mesh = self.curves.into(mesh, self.serials, owner[kept])
        ends = refinement.Ends(centers[kept], points.rows[kept])
        found = refinement.refine(manifold, ends, self.tolerances, mesh).terms
        return records.take(records.joined([terms, found]), np.argsort(np.r_[others, kept]))


def farthest(rows: np.ndarray) -> np.ndarray:
    """Always `OUTLIERS` of them, with −1 for any that is lacking."""
    rows = np.r_[rows, np.full((OUTLIERS, 2), -1.0)]
    return rows[np.argsort(-rows[:, 0], kind="stable")[:OUTLIERS]]


def _outer(vectors: np.ndarray, owner: np.ndarray, count: int) -> np.ndarray:
    """Σ v vᵀ for each owner, whose vectors lie together."""
    parts = np.split(vectors, np.searchsorted(owner, np.arange(1, count)))
    return np.stack([part.T @ part for part in parts])
