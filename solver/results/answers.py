"""The best point of each group, as a state has it."""

from typing import NamedTuple

import numpy as np

from georce.solver import points, records
from georce.solver.adaptive import algorithm2
from georce.solver.descent import comparison, error
from georce.solver.methods import descent, paper
from georce.solver.problem import Problem
from georce.solver.state import State


class Answers(NamedTuple):
    """An entry for each group that has any weight."""

    group: np.ndarray
    center: np.ndarray
    energy: np.ndarray
    error: np.ndarray
    target: np.ndarray


def has_answers(state: State) -> bool:
    """Whether any point has been evaluated yet."""
    return state.printed is not None or bool(np.isfinite(state.candidates.sums.energy).any())


def answers(problem: Problem, state: State) -> Answers:
    """For `method: paper`, its own point, with the distance to ours as the error."""
    if state.printed is None:
        return _own(problem, state)
    center = paper.center(problem.manifold, state.printed.y)
    if not np.isfinite(state.candidates.sums.energy).any():  # ours is yet to be looked for
        energy, off = np.array([[state.printed.energy], [np.inf]])
        return Answers(np.zeros(1, int), center, energy, off, problem.settings.tol * energy**0.5)
    found = _own(problem, state)
    gap = points.separation(problem.manifold, found.center, center)
    return found._replace(center=center, error=found.error + gap)


def _own(problem: Problem, state: State) -> Answers:
    goal, leaders, average = problem.goal(), comparison.leaders(state.candidates), state.average
    if algorithm2.is_averaging(state):
        center = algorithm2.current(problem, state, average.z)
        energy, off = np.array([[average.energy], [average.error]])
        return Answers(leaders.group, center, energy, off, goal.tol * energy**0.5)
    found = error.estimate(goal, leaders)
    target = found.target
    # An unchecked step is taken only when it is the last, small one.
    steps = (found.ahead <= target) & ((found.ahead < found.here) | (found.here > target))
    energy = leaders.sums.energy - steps * (goal.objective.power == 2) * comparison.gain(
        goal, leaders
    )
    center = records.select(steps, leaders.trial, leaders.center)
    off = np.where(steps, found.ahead, found.here) + descent.unsearched(problem, state, leaders)
    if state.sample:  # the survey's rows are too few, and from too few blocks, to bound anything
        off += np.inf
    return Answers(leaders.group, center, np.maximum(energy, 0), off, target)
