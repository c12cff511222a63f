"""The rounds at the finished answer: its moments, and the Hessian of a confidence region."""

from dataclasses import replace
from typing import Any

import numpy as np

from georce.solver.descent import rivalry
from georce.solver.phases import hessian
from georce.solver.phases.answers import answers
from georce.solver.problem import Problem
from georce.solver.protocol import Round
from georce.solver.queries.moments import Measure, Moments
from georce.solver.schedule import ROWS_IN_MEMORY
from georce.solver.state import State

# A confidence region's Hessian uses every row if that takes less than this, and else a sample.
CONFIDENCE_SECONDS = 60


def lacks_moments(problem: Problem, state: State) -> bool:
    extras, found = problem.extras, state.moments
    if found is None:
        return bool(extras.per_point or extras.pga or extras.confidence or problem.paper)
    asked = (
        (extras.per_point, found.outliers),
        (extras.pga, found.tangents),
        (extras.confidence, found.scores),
    )
    return any(wanted and part is None for wanted, part in asked)


def plan_moments(problem: Problem, state: State) -> Round:
    schedule, found = problem.schedule, answers(problem, state)
    selection, batches = schedule.whole_blocks if problem.extras.per_point else schedule.everything
    if curves := None if state.sample else state.curves:
        selection, batches = schedule.one_task(0)
    given = problem.objective, problem.tolerances(problem.settings.tol), problem.extras
    serials = rivalry.leaders(state.candidates).serial
    return Round(Measure(selection, *given, found.center, found.group, serials, curves), batches)


def absorb_moments(problem: Problem, state: State, moments: Moments) -> State:
    return replace(state, moments=moments, rows_read=state.rows_read + problem.layout.n_rows)


def plan_hessian(problem: Problem, state: State) -> Round:
    probed = rivalry.leaders(state.candidates)._replace(center=answers(problem, state).center)
    dim, width = problem.manifold.dim, _width(state)
    ways = np.broadcast_to(np.eye(dim), (len(width), dim, dim))
    return hessian.plan_differences(
        problem, state, _sample(problem), probed, ways, width, hessian.NOISE
    )


def absorb_hessian(problem: Problem, state: State, answer: Any) -> State:
    schedule = problem.schedule
    read = schedule.rows_in(schedule.sample_blocks) if _sample(problem) else problem.layout.n_rows
    found = hessian.differences(answer, _width(state))[0]
    return replace(state, hessian=found, rows_read=state.rows_read + read)


def _sample(problem: Problem) -> int:
    seconds = 2 * problem.manifold.dim * problem.schedule.cost * problem.layout.n_rows
    is_large = problem.schedule.sample and problem.layout.n_rows > ROWS_IN_MEMORY
    return ROWS_IN_MEMORY if is_large and seconds > CONFIDENCE_SECONDS else 0


def _width(state: State) -> np.ndarray:
    leaders = rivalry.leaders(state.candidates)
    return hessian.WIDE * np.nan_to_num(leaders.spread, posinf=0) + leaders.resolution + 1e-100
