"""Full passes so far from the tolerance that another must follow, and that may thus cut corners."""

from dataclasses import dataclass, replace

import numpy as np

from georce.geometry.manifold import Manifold
from georce.solver import condensing, sketching
from georce.solver.descent import length
from georce.solver.effort import Effort
from georce.solver.problem import Problem
from georce.solver.protocol import Arrays, Round
from georce.solver.requests import Points, Pull
from georce.solver.state import Candidates, State

# The first full pass expects to be this many of the sample's standard errors from the mean.
FIRST_PASS_ERROR = 1.5
# A step of this many tolerances lands too far off for one exact pass to finish.
LONG_STEP = 1e4
# The share of its energy by which a rough pass may be wrong.
SLACK = 0.01
# Its pull is trusted to this share of the spread. That is far more than it errs by, but over a
# step this short its error would pass for curvature, and spoil the measured Hessian.
DOUBT = 5e-4
# Smaller batches gain too little by a short cut. On fewer rows in all, sketches take longer to
# compile than they save.
FEWEST_BATCH_ROWS, FEWEST_SKETCHED_ROWS = 2**14, 2**19
# A sketched pass may err by this share of the accuracy of its curves, and of the mean's own
# standard error. Beyond either, the next pass could not vouch for its step.
SHARE_OF_ACCURACY, SHARE_OF_STANDARD_ERROR = 0.15, 0.03


@dataclass(frozen=True)
class RoughPull(Pull):
    """`Pull` from condensed rows or sketches, where that is possible. Its errors leave that out."""

    allowed: float = 0  # the error of a sketched batch, in spreads

    def answer(self, geometry: Manifold, points: Points) -> Arrays:
        sums = None
        if len(points.rows) >= FEWEST_BATCH_ROWS:
            sums = self._condensed(geometry, points) or self._sketched(geometry, points)
        return sums or super().answer(geometry, points)

    def _condensed(self, geometry: Manifold, points: Points) -> Arrays | None:
        if geometry.coordinates.width > condensing.MOST_COLUMNS:
            return None
        rows, weights = condensing.condense(points.rows, points.weights)
        sums = super().answer(geometry, Points(rows, weights, None, np.zeros(len(rows), int)))
        # A stand-in may lie off the manifold, and says nothing of the real rows.
        return None if sums["max_failed_row"].any() else sums

    def _sketched(self, geometry: Manifold, points: Points) -> Arrays | None:
        if not self.allowed:
            return None
        rows, weights, _, numbers = points
        given = (self.effort, self.allowed, np.random.default_rng(numbers[0]))
        found = sketching.find(geometry, self.centers, rows, weights, *given)
        return found and self._sum(slice(1), np.zeros(len(rows), int), points, found)


def first_error(problem: Problem, state: State) -> float:
    """Of the first full pass, in spreads. A start that is not the sample's may be right already."""
    from_sample = problem.init is None and state.waves <= 1 and problem.schedule.has_sample
    return from_sample * FIRST_PASS_ERROR * problem.schedule.sample_size**-0.5


def is_due(problem: Problem, state: State, movers: Candidates) -> bool:
    is_narrow = problem.geometry.coordinates.width <= condensing.MOST_COLUMNS
    possible = (
        state.phase == "finish"
        and problem.schedule.has_sample
        and (is_narrow or _can_sketch(problem, movers))
        and not (problem.closed_form or problem.median or movers.trail.size)
    )
    if not possible or state.phase_rounds > 1:
        return False
    if state.phase_rounds == 1:
        # Sketches are seldom exact enough this near the mean.
        return is_narrow and bool((length(movers.step) > LONG_STEP * problem.target(movers)).all())
    is_first = bool(np.isinf(movers.objective).all())
    return is_first and first_error(problem, state) > 10 * problem.settings.tol


def _can_sketch(problem: Problem, movers: Candidates) -> bool:
    return (
        len(movers) == 1
        and problem.layout.n_rows >= FEWEST_SKETCHED_ROWS
        and problem.schedule.batch_rows >= FEWEST_BATCH_ROWS
    )


def plan(problem: Problem, movers: Candidates, effort: Effort) -> Round:
    selection, batches = problem.schedule.everything
    error = min(
        SHARE_OF_ACCURACY * effort.accuracy, SHARE_OF_STANDARD_ERROR * problem.layout.n_rows**-0.5
    )
    # The batches' errors are independent, and largely cancel.
    allowed = _can_sketch(problem, movers) * error * len(batches) ** 0.5
    return Round(RoughPull(selection, movers.trial, movers.group, effort, allowed=allowed), batches)


def discounted(problem: Problem, moved: Candidates) -> Candidates:
    """No answer may rest on a rough pass, and no step be refused for its objective."""
    noise = np.maximum(moved.noise, 2 * problem.target(moved) * np.maximum(moved.stiffness, 1))
    noise = np.maximum(noise, DOUBT * np.sqrt(moved.energy))
    return replace(moved, noise=noise, slack=moved.slack + SLACK * moved.energy)
