"""The rounds at the finished mean of each group, which give the statistics their sums."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from georce.geometry.backend import tiles
from georce.geometry.manifold import Manifold
from georce.solver import legendre, records
from georce.solver import points as point_maps
from georce.solver.descent import comparison
from georce.solver.descent.candidates import Candidates
from georce.solver.descent.objectives import Objective
from georce.solver.geodesic import cut_locus
from georce.solver.geodesic.choice import geodesics_for
from georce.solver.geodesic.mesh import KeptCurves
from georce.solver.geodesic.source import Request
from georce.solver.methods import hessian
from georce.solver.problem import Problem
from georce.solver.protocol import Points, Query, Round
from georce.solver.results.answers import answers
from georce.solver.rows import Pairs
from georce.solver.schedule import ROWS_IN_MEMORY
from georce.solver.settings import Extras
from georce.solver.state import State, Turn
from georce.solver.terms import Terms

# The farthest rows that a result lists: a screenful.
OUTLIERS = 10
# A confidence region's Hessian uses every row if that takes less than this, and else a sample.
CONFIDENCE_SECONDS = 60
# In mean distances. For normal rows on a line this is 1.6σ, the order of Hall and Sheather's 2.4σ.
BANDWIDTH = 2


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
    softening: np.ndarray | None = None  # what the cut locus takes from Σ w·Hessian
    outliers: np.ndarray | None = None  # (distance, row) over all groups, farthest first
    per_point: PerPoint | None = None

    @property
    def effective_n(self) -> np.ndarray:
        """Kish's effective number of rows."""
        return self.weight**2 / self.weight_squared

    def merge(self, later: "Moments") -> "Moments":
        merged = records.each(np.add, self, later)
        if self.outliers is None or later.outliers is None:
            return merged
        return merged._replace(outliers=farthest(np.r_[self.outliers, later.outliers]))


@dataclass(frozen=True)
class Measure(Query):
    objective: Objective
    geodesics: Request
    extras: Extras
    centers: np.ndarray
    groups: np.ndarray
    serials: np.ndarray
    counts: np.ndarray  # about how many rows each group has
    curves: KeptCurves | None

    def answer(self, manifold: Manifold, points: Points) -> Moments:
        present = ~np.isnan(points.rows[:, 0]) if self.extras.per_point else points.weights > 0
        owner, points = pairs = Pairs.of(self.groups, records.take(points, present))
        serial, count = np.where(points.weights > 0, self.serials[owner], -1), len(self.groups)
        kept = self.curves and partial(self.curves.into, serial=serial)
        terms = geodesics_for(manifold, *self.geodesics).terms(*pairs.ends(self.centers), kept)
        weights, distance = points.weights, np.sqrt(terms.energy)
        failed = np.isnan(distance) & (weights > 0)
        parts = weights, weights**2, weights**3, weights * np.nan_to_num(terms.energy), failed
        tangents = scores = softening = outliers = per_point = None
        if self.extras.confidence:
            resolution = point_maps.resolution(manifold, self.centers)[owner]
            reweighted = weights * self.objective.weight(terms.energy, resolution)
            scores = _outer(np.nan_to_num(terms.V * reweighted[:, None]), pairs, count)
            softening = self._softening(manifold, pairs, terms, reweighted)
        if self.extras.pga or self.extras.per_point:
            logs = legendre.velocities(manifold, self.centers[owner], terms.V)
        if self.extras.pga:
            tangents = _outer(np.nan_to_num(logs) * np.sqrt(weights)[:, None], pairs, count)
        if self.extras.per_point:
            outliers = farthest(np.c_[np.nan_to_num(distance), points.numbers])
            means = point_maps.encode(manifold, self.centers)[owner]
            per_point = PerPoint(
                points.numbers, distance, point_maps.to_tangent(manifold, means, logs)
            )
        totals = (np.bincount(owner, each, count) for each in parts)
        return Moments._make((*totals, tangents, scores, softening, outliers, per_point))

    @np.errstate(all="ignore")
    def _softening(
        self, manifold: Manifold, pairs: Pairs, terms: Terms, weights: np.ndarray
    ) -> np.ndarray | None:
        if not manifold.facts.has_cut_hypersurface:
            return None
        total = np.zeros((len(self.groups), manifold.dim, manifold.dim))
        if len(weights):
            for crossing in cut_locus.crossings(manifold, *pairs.ends(self.centers), terms.V):
                vectors = cut_locus.softening(crossing, self.counts[pairs.owner])
                total += _outer(vectors * np.sqrt(weights)[:, None], pairs, len(total))
        return total


def are_due(problem: Problem, state: State) -> bool:
    extras, found = problem.extras, state.moments
    if found is None:
        return bool(extras.per_point or extras.pga or extras.confidence or problem.paper)
    asked = (
        (extras.per_point, found.outliers),
        (extras.pga, found.tangents),
        (extras.confidence, found.scores),
    )
    return any(wanted and part is None for wanted, part in asked)


def measure(problem: Problem, state: State) -> Turn:
    """The phase `statistics`."""
    schedule, found, curves = (
        problem.schedule,
        answers(problem, state),
        None if state.sample else state.curves,
    )
    rows = schedule.whole_blocks if problem.extras.per_point else schedule.everything
    selection, batches = schedule.one_task(0) if curves else rows
    given = problem.objective, problem.geodesics(problem.settings.tol, bool(curves)), problem.extras
    leaders = comparison.leaders(state.candidates)
    where = found.center, found.group, leaders.serial, leaders.weight
    moments = yield Round(Measure(selection, *given, *where, curves), batches)
    return replace(state, moments=moments, rows_read=state.rows_read + problem.layout.n_rows)


def lacks_hessian(problem: Problem, state: State) -> bool:
    return bool(problem.extras.confidence) and state.hessian is None


def measure_hessian(problem: Problem, state: State) -> Turn:
    """The phase `confidence`: the whole Hessian at each answer."""
    schedule, count = problem.schedule, problem.layout.n_rows
    is_slow = 2 * problem.manifold.dim * schedule.cost * count > CONFIDENCE_SECONDS
    sample = ROWS_IN_MEMORY if schedule.sample and count > ROWS_IN_MEMORY and is_slow else 0
    at = comparison.leaders(state.candidates)._replace(center=answers(problem, state).center)
    # `Moments.softening` has what the cut locus adds to a mean's.
    is_exact = problem.objective.power == 2 and cut_locus.is_known(problem.manifold)
    assert state.moments is not None
    width = _bandwidth(problem, at, state.moments) if problem.objective.power == 1 else 0
    found = yield hessian.multiplication(problem, state, at, sample, not is_exact, None, width)
    return replace(state, hessian=found.averages, rows_read=state.rows_read + (sample or count))


def _bandwidth(problem: Problem, at: Candidates, sums: Moments) -> np.ndarray:
    """For the density of rows at a median: it shrinks as n^(−1/3) (Hall and Sheather, 1988)."""
    width = BANDWIDTH * at.sums.objective * at.fineness / sums.effective_n ** (1 / 3)
    return np.nan_to_num(width / problem.manifold.dim**0.5, posinf=0)


def farthest(rows: np.ndarray) -> np.ndarray:
    """Always `OUTLIERS` of them, with −1 for any that is lacking."""
    rows = np.r_[rows, np.full((OUTLIERS, 2), -1.0)]
    return rows[np.argsort(-rows[:, 0], kind="stable")[:OUTLIERS]]


def _outer(vectors: np.ndarray, pairs: Pairs, count: int) -> np.ndarray:
    """Σ v vᵀ for each centre."""
    return np.stack([tiles.gram(vectors[run]) for run in pairs.runs(count)])
