"""Steps downhill: by Algorithm 1 where the rows fit one task, and else by passes over batches."""

from dataclasses import replace
from typing import Any

import numpy as np

from georce.solver import algorithm1, records
from georce.solver.descent import errors, rivalry, steps
from georce.solver.descent.candidates import Candidates
from georce.solver.descent.errors import Reading
from georce.solver.problem import Problem
from georce.solver.protocol import Round
from georce.solver.schedule import BATCH_SECONDS
from georce.solver.state import State

# Kept curves are never shorter than the shortest, so each descent lowers a bound on the objective,
# and a search at its end lowers the bound again. The mean is found when a search leaves it where
# it is. Rugged winds get there in under this many.
MOST_SEARCHES = 24
# A search within this many tolerances of a point counts as one at the point.
NEAR = 10


def moving(problem: Problem, state: State) -> np.ndarray:
    return errors.standing(problem.goal(state.survey), state.candidates).moving


def is_settled(problem: Problem, state: State) -> bool:
    candidates = state.candidates
    is_final = not (state.sample or rivalry.has_rivals(candidates))
    return is_final and bool(errors.is_settled(problem.goal(), candidates).all())


def unsearched(problem: Problem, state: State, candidates: Candidates) -> np.ndarray:
    """How far each has come since shorter curves were looked for; 0 if that does not matter."""
    if not (problem.has_rival_curves and problem.in_memory(state.sample)):
        return np.zeros(len(candidates.group))
    near = NEAR * errors.target(problem.goal(), candidates)
    if state.survey:
        near = np.maximum(near, NEAR * errors.SURVEY_STEP * candidates.spread)
    # Curves within the injectivity radius are the shortest, and a proof leaves no others.
    matters = ~errors.bounds(problem.goal(), candidates).proved
    return np.where(matters & (candidates.unsearched > near), candidates.unsearched, 0)


def searching(problem: Problem, state: State) -> np.ndarray:
    """Which candidates have their curves searched next: those at rest, or on new rows."""
    candidates = state.candidates
    if not problem.has_rival_curves:
        return np.zeros(len(candidates.group), bool)
    due = (unsearched(problem, state, candidates) > 0) & (candidates.searches < MOST_SEARCHES)
    is_new = np.isinf(candidates.unsearched) & (not state.survey)
    return due & np.where(moving(problem, state), is_new, candidates.evaluated)


def plan(problem: Problem, state: State) -> Round:
    candidates = state.candidates
    if not problem.in_memory(state.sample):
        movers = records.take(candidates, moving(problem, state))
        given = problem.schedule.everything, movers.trial, movers.group, movers.accuracy.min()
        return problem.evaluate(*given)
    # A long descent is cut into tasks, between which it can be followed, stopped and saved.
    slots = len(candidates.group) * (state.sample or problem.layout.n_rows) / problem.n_groups
    slots = slots if state.curves is None else len(state.curves.mesh.width)
    seconds = slots * problem.schedule.cost / 4  # kept curves save about three quarters of a pass
    most = int(np.clip(BATCH_SECONDS / seconds, 1, algorithm1.MOST_STEPS))
    if problem.has_rival_curves:  # so that a slow candidate does not hold up the others' searches
        most = min(most, algorithm1.MOST_STEPS // 4)
    if _counts(problem, state):
        most = min(most, problem.settings.max_rounds - state.rounds)
    chosen = searching(problem, state)
    return problem.descend(state.sample, candidates, state.curves, chosen, most, state.survey)


def absorb(problem: Problem, state: State, answer: Any) -> State:
    goal = problem.goal(state.survey)
    if problem.in_memory(state.sample):
        candidates, curves, readings = answer
    else:
        chosen, curves = moving(problem, state), None
        movers = records.take(state.candidates, chosen)
        moved = steps.update(goal, movers, answer.sums)[0]
        candidates = records.put(state.candidates, chosen, moved)
        readings = records.each(lambda values: values[None], errors.reading(goal, candidates))
    taken = len(readings.energy)
    return replace(
        state,
        candidates=rivalry.distinct(goal, candidates),
        curves=curves,
        readings=_overall(readings, candidates.group),
        steps=state.steps + taken,
        rounds=state.rounds + taken * _counts(problem, state),
        rows_read=state.rows_read + (0 if state.sample else taken * problem.layout.n_rows),
    )


def onto_all_rows(
    problem: Problem, state: State, centers: np.ndarray, is_warm: bool = False
) -> State:
    """From `centers`: as far off as the sample's mean or, if `is_warm`, perhaps right already."""
    fresh, zero = state.candidates.restarted(centers), np.zeros(len(centers))
    to_go = 0 if is_warm else max(state.sample, 1) ** -0.5
    accuracy = errors.accuracy(problem.goal(), state.candidates._replace(shortfall=zero), to_go)
    fresh = fresh._replace(accuracy=accuracy, unsearched=zero + np.inf, searches=zero + 1)
    return replace(state, candidates=fresh, sample=0, curves=None, steps=0)


def _counts(problem: Problem, state: State) -> bool:
    """Steps on a sample are too small to count as rounds, and the paper's audit is not its own."""
    return not state.sample and not problem.paper


def _overall(readings: Reading, group: np.ndarray) -> Reading:
    """For each step, of each group's lowest candidate: the average energy, and the worst error."""
    if len(group) == 1:
        return Reading(*(each[:, 0] for each in readings))
    is_first = np.diff(group, prepend=-1) > 0
    lowest = np.minimum.reduceat(readings.energy, np.flatnonzero(is_first), axis=1)
    leads = readings.energy == lowest[:, np.cumsum(is_first) - 1]
    excess = np.where(leads & np.isfinite(readings.energy), readings.error / readings.target, -1)
    worst = records.each(lambda each: each[np.arange(len(each)), excess.argmax(axis=1)], readings)
    known = np.isfinite(lowest)
    return worst._replace(energy=np.where(known, lowest, 0).sum(axis=1) / known.sum(axis=1))
