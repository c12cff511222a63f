"""The rounds that look at the whole space for its lowest point, and start the descent there."""

from dataclasses import replace
from math import pi
from typing import Any

import numpy as np

from georce.solver import points, records
from georce.solver.descent import errors, rivalry
from georce.solver.descent.candidates import Candidates
from georce.solver.phases import descent, multistart
from georce.solver.problem import Problem
from georce.solver.proofs import branching, circles
from georce.solver.protocol import Round
from georce.solver.state import State


def _is_on_circles(problem: Problem) -> bool:
    """A median does not separate by coordinate, as a mean does."""
    manifold = problem.manifold
    return manifold.is_flat_torus and (manifold.dim == 1 or not problem.median)


def due(problem: Problem, state: State) -> np.ndarray:
    """Which groups' leaders lack a proof that can be had."""
    leaders, rows = rivalry.leaders(state.candidates), problem.layout.n_rows
    can_branch = problem.schedule.fits_one_task and not problem.median
    can_branch = can_branch and branching.suits(problem.manifold, rows // problem.n_groups)
    if state.enumerated or not (can_branch or _is_on_circles(problem)):
        return np.zeros(len(leaders.group), bool)
    is_open = ~errors.bounds(problem.goal(), leaders).proved & ~errors.coincide(leaders)
    return is_open & leaders.evaluated


def plan(problem: Problem, state: State) -> Round:
    leaders = records.take(rivalry.leaders(state.candidates), due(problem, state))
    if not _is_on_circles(problem):
        selection, batches = problem.schedule.one_task(0)
        return Round(branching.Bound(selection, leaders.group), batches)
    selection, batches = problem.schedule.everything
    given = problem.median, leaders.group, leaders.center, _arcs(problem, state, leaders)
    return Round(circles.Survey(selection, *given), batches)


def absorb(problem: Problem, state: State, answer: Any) -> State:
    manifold = problem.manifold
    leaders = records.take(rivalry.leaders(state.candidates), due(problem, state))
    state = replace(state, rows_read=state.rows_read + problem.layout.n_rows)
    if isinstance(answer, branching.Bounded):
        return _from_the_lowest(problem, state, leaders, answer)
    unit = manifold.injectivity_radius / pi
    doubt = (rivalry.tie_share(problem.goal()) * leaders.spread / unit).repeat(manifold.dim)
    found = circles.narrowed(_arcs(problem, state, leaders), answer, problem.median, doubt)
    if found.arcs is not None:
        return replace(state, arcs=found.arcs)
    lowest, rival = (
        points.retract(manifold, leaders.center, unit * angles.reshape(-1, manifold.dim))
        for angles in found[1:]
    )
    proved = branching.Bounded(lowest, rival, np.ones(len(lowest), bool))
    return _from_the_lowest(problem, replace(state, arcs=None), leaders, proved)


def _arcs(problem: Problem, state: State, leaders: Candidates) -> circles.Arcs:
    return state.arcs or circles.Arcs.whole(len(leaders.group) * problem.manifold.dim)


def _from_the_lowest(
    problem: Problem, state: State, leaders: Candidates, found: branching.Bounded
) -> State:
    """The groups of `leaders` start anew: at their lowest points, and at any that tie with them."""
    goal = problem.goal()
    is_tied = points.separation(problem.manifold, *found[:2]) > errors.target(goal, leaders)
    groups = np.r_[leaders.group, leaders.group[is_tied]]
    new = Candidates.at(goal, groups, np.r_[found.lowest, found.rival[is_tied]])
    new = new._replace(certified=np.r_[found.is_proved, found.is_proved[is_tied]])
    state = multistart.joined_by(replace(state, enumerated=True), new, replacing=True)
    if state.sample:
        state = descent.onto_all_rows(problem, state, state.candidates.center)
        state = replace(state, survey=False)
    return state
