"""The first round of a closed-form mean, which is its last too wherever theory proves it."""

from dataclasses import replace

from georce.solver.descent import errors
from georce.solver.newton import MOST_STEPS
from georce.solver.phases import descent
from georce.solver.problem import Problem
from georce.solver.protocol import Round
from georce.solver.queries.descend import Descended
from georce.solver.queries.newton import Newton
from georce.solver.state import State


def suits(problem: Problem, state: State) -> bool:
    is_one_mean = problem.layout.n_groups is None and not problem.median
    is_exact = problem.closed_form and problem.settings.precision == "float64"
    return is_one_mean and is_exact and problem.in_memory(state.sample)


def plan(problem: Problem, state: State) -> Round:
    settings = problem.settings
    selection, batches = problem.schedule.one_task(state.sample)
    if state.sample:
        return Round(Newton(selection, errors.SURVEY_STEP, problem.init, MOST_STEPS), batches)
    steps = MOST_STEPS if problem.paper else settings.max_rounds
    return Round(Newton(selection, settings.tol, problem.init, steps), batches)


def absorb(problem: Problem, state: State, answer: Descended) -> State:
    schedule = problem.schedule
    read = schedule.rows_in(schedule.sample_blocks) if state.sample else 0
    return descent.absorb(
        problem, replace(state, waves=1, rows_read=state.rows_read + read), answer
    )
