"""The rounds at the finished answer, which gather what the statistics need."""

from dataclasses import replace

import numpy as np

from georce.solver import curvature, probing, rivals, verdict
from georce.solver.problem import Problem
from georce.solver.protocol import Arrays, Round
from georce.solver.requests import Moments
from georce.solver.state import State

# The Hessian of a confidence region uses every row if that takes less than this, else a sample.
CONFIDENCE_SECONDS, CONFIDENCE_SAMPLE = 60, 2**14


def needed(problem: Problem, state: State) -> str | None:
    """The phase that gathers something asked for and not yet there."""
    extras = problem.extras
    wanted = {
        "top_outliers": extras.per_point,
        "tangents": extras.pga,
        "scores": extras.confidence,
        "energy": problem.paper,
    }
    if any(asked and key not in state.statistics for key, asked in wanted.items()):
        return "statistics"
    return "hessian" if extras.confidence and "hessian" not in state.statistics else None


def plan_moments(problem: Problem, state: State) -> Round:
    extras, schedule, answers = problem.extras, problem.schedule, verdict.answers(problem, state)
    selection, batches = schedule.whole_blocks if extras.per_point else schedule.everything
    request = Moments(
        selection,
        answers.center,
        answers.group,
        problem.effort(problem.settings.tol),
        problem.resting(answers.center),
        trails=rivals.leaders(state.candidates).trail,
        tangent_covariance=bool(extras.pga),
        score_covariance=bool(extras.confidence),
        per_point=extras.per_point,
    )
    return Round(request, batches)


def absorb_moments(problem: Problem, state: State, sums: Arrays) -> State:
    return replace(state, statistics=sums, rows_read=state.rows_read + problem.layout.n_rows)


def _on_sample(problem: Problem) -> bool:
    seconds = 2 * problem.geometry.dim * problem.schedule.cost * problem.layout.n_rows
    return problem.schedule.has_sample and seconds > CONFIDENCE_SECONDS


def _width(state: State) -> np.ndarray:
    leaders = rivals.leaders(state.candidates)
    spread = np.sqrt(np.nan_to_num(leaders.energy, posinf=0))
    return probing.WIDE * spread + leaders.resolution + 1e-100


def plan_hessian(problem: Problem, state: State) -> Round:
    answers, dim, schedule = verdict.answers(problem, state), problem.geometry.dim, problem.schedule
    ways = np.broadcast_to(np.eye(dim), (len(answers.group), dim, dim))
    centers = curvature.stencil(problem.geometry, answers.center, ways, _width(state))
    rows = schedule.sample(CONFIDENCE_SAMPLE) if _on_sample(problem) else schedule.everything
    return problem.pull(
        rows,
        rivals.leaders(state.candidates),
        centers,
        problem.effort(probing.WIDE * probing.NOISE),
    )


def absorb_hessian(problem: Problem, state: State, sums: Arrays) -> State:
    schedule = problem.schedule
    read = (
        schedule.rows_in(schedule.sample_blocks) if _on_sample(problem) else problem.layout.n_rows
    )
    hessian = curvature.differences(sums, _width(state))
    return replace(
        state, statistics=state.statistics | {"hessian": hessian}, rows_read=state.rows_read + read
    )
