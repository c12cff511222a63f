"""How far the rows' gradients stray from one linear model, measured once on a few of them.

The average takes each row's V at y to be its V at the point z where it was evaluated, less
H(y − z). Central differences around the survey's estimate show what that leaves out.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from georce.geometry.manifold import Manifold
from georce.solver import points as point_maps
from georce.solver import records
from georce.solver.descent import error, step
from georce.solver.descent.candidates import Candidates, Goal
from georce.solver.descent.objectives import length
from georce.solver.geodesic.choice import geodesics_for
from georce.solver.geodesic.source import Request
from georce.solver.problem import Problem
from georce.solver.protocol import Points, Query, Round
from georce.solver.rows import thin
from georce.solver.state import State

# So many rows know a root mean square to a tenth, and take a few hundredths of a second.
ROWS = 256
# They are shared out among this many directions, so that each has an average worth the name.
DIRECTIONS = 4
# A difference spans this share of the spread to either side, which covers the average's travels.
HALF_WIDTH = 0.1
# Its geodesics are good to this, so that a second difference is good to a hundredth.
ACCURACY = 1e-5
# Or to this share of a loose tolerance. Their noise then adds a tenth of it to the error.
LOOSE_SHARE = 0.01
# A regression on the columns needs this many rows for each, or its own noise undoes its gain.
ROWS_A_COLUMN = 8
# A rate that could not be measured is taken to be this, which leaves the model no credit.
UNKNOWN = 1e3


class Probe(NamedTuple):
    gain: Any  # the multiple of W that stands in for H; 1 if H has been measured
    deviation: Any  # the RMS over the rows of |(Hᵢ − H)u|, for a unit step u
    bend: Any  # the largest |second derivative of V| along such a step
    is_smooth: Any  # whether the geodesics met their accuracy
    scales: Any  # of each column: a standard deviation that outliers do not sway
    slopes: Any  # (width, dim): the regression of V on the columns; None if they are too many
    unexplained: Any  # the share of V's variance that it leaves


@dataclass(frozen=True)
class Differences(Query):
    geodesics: Request
    center: np.ndarray
    moves: np.ndarray  # (directions, dim)
    changes: np.ndarray  # the measured H times each, or else W times each
    is_measured: bool

    @np.errstate(all="ignore")
    def answer(self, manifold: Manifold, points: Points) -> Probe:
        rows, weights, *_ = thin(points, ROWS, [self.selection.seed])
        own, shares = np.arange(len(rows)) % len(self.moves), weights / weights.sum()
        moves = np.r_[-self.moves, 0 * self.moves, self.moves]
        centers = point_maps.retract(manifold, self.center.repeat(len(moves), axis=0), moves)
        places = (own + len(self.moves) * np.arange(3)[:, None]).ravel()
        terms = geodesics_for(manifold, *self.geodesics).terms(
            centers[places], np.r_[rows, rows, rows]
        )

        strides = length(self.moves)
        V = point_maps.carried(manifold, self.center, moves[places], terms.V, strides[0])
        behind, here, ahead = V.reshape(3, len(rows), -1)
        found, foreseen = (behind - ahead) / 2, self.changes[own]
        gain = shares @ np.vecdot(found, foreseen) / (shares @ np.vecdot(foreseen, foreseen))
        gain = 1.0 if self.is_measured or not gain > 0 else gain
        strays = length(found - gain * foreseen) / strides[own]
        members = shares * (own == np.unique(own)[:, None])
        bends = length(members @ (behind - 2 * here + ahead)) / members.sum(axis=1)
        rates = np.sqrt(shares @ strays**2), (bends / strides[: len(bends)] ** 2).max()
        deviation, bend = np.where(np.isfinite(rates), rates, UNKNOWN)
        is_smooth = (
            terms.error.sum() <= self.geodesics.tolerances.accuracy * np.sqrt(terms.energy).sum()
        )
        columns = rows - shares @ rows
        scales = np.sqrt(np.pi / 2) * shares @ np.abs(columns)
        slopes, unexplained = _regression(columns, here - shares @ here, shares)
        return Probe(gain, deviation, bend, is_smooth, scales, slopes, unexplained)


def is_measured(base: Candidates) -> bool:
    """Whether the survey has the whole Hessian."""
    return bool(base.curvature.hessian.size and base.curvature.drift[0] < np.inf)


def newton(goal: Goal, base: Candidates, W: np.ndarray, V: np.ndarray) -> np.ndarray:
    """H⁻¹V for each V, or else W⁻¹V. Unlike the pairs of L-BFGS, these can be bounded."""
    curvature = base.curvature._replace(moved=0 * base.curvature.moved)
    at = base._replace(sums=base.sums._replace(W=W), curvature=curvature)
    return step.newton(goal, records.take(at, np.zeros(len(V), int)), V)


def half_width(base: Candidates) -> float:
    """It stands clear of rounding, also for rows that nearly coincide."""
    return HALF_WIDTH * base.spread[0] + base.resolution[0] / error.FLAT**2


def differences(problem: Problem, state: State) -> Round:
    """Along seeded directions, on the survey's sample."""
    goal, base, (selection, batches) = problem.goal(), state.candidates, problem.rows(state.sample)
    random = np.random.default_rng([problem.settings.seed, 4])
    changes = random.normal(size=(DIRECTIONS, problem.manifold.dim))
    moves = newton(goal, base, base.sums.W, changes)
    scale = half_width(base) / length(moves)
    geodesics = problem.geodesics(max(ACCURACY, LOOSE_SHARE * problem.settings.tol), in_memory=True)
    given = base.trial, scale[:, None] * moves, scale[:, None] * changes, is_measured(base)
    return Round(Differences(selection, geodesics, *given), batches)


def _regression(columns: np.ndarray, V: np.ndarray, shares: np.ndarray) -> tuple[Any, float]:
    """By weighted least squares. What is left is judged as in generalised cross-validation."""
    count, width = columns.shape
    if count < ROWS_A_COLUMN * width or not (np.isfinite(V).all() and V.any()):
        return None, 1.0
    roots = np.sqrt(shares)[:, None]
    units = np.abs(columns).max(axis=0) + 1e-300
    slopes = np.linalg.lstsq(roots * columns / units, roots * V, error.FLAT)[0] / units[:, None]
    left = np.square(roots * (V - columns @ slopes)).sum() / np.square(roots * V).sum()
    left /= (1 - width / count) ** 2
    return (slopes, left) if left < 1 else (None, 1.0)
