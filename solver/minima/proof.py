"""The rounds that look at the whole space for its lowest point, and start the descent there."""

from dataclasses import replace
from math import pi

import numpy as np

from georce.solver import points, records
from georce.solver.descent import comparison, error
from georce.solver.descent.candidates import Candidates
from georce.solver.methods import descent
from georce.solver.minima import circles, multistart, spheres
from georce.solver.problem import Problem
from georce.solver.protocol import Round
from georce.solver.state import State, Turn


def _is_on_circles(problem: Problem) -> bool:
    """A median does not separate by coordinate, as a mean does."""
    manifold, power = problem.manifold, problem.objective.power
    return manifold.facts.is_flat_torus and (power == 2 or (power, manifold.dim) == (1, 1))


def due(problem: Problem, state: State) -> np.ndarray:
    """Which groups' leaders lack a proof that can be had."""
    leaders, rows = comparison.leaders(state.candidates), problem.layout.n_rows
    can_branch = problem.schedule.fits_one_task and problem.objective.power == 2
    can_branch = can_branch and spheres.suits(problem.manifold, rows // problem.n_groups)
    if state.enumerated or not (can_branch or _is_on_circles(problem)):
        return np.zeros(len(leaders.group), bool)
    is_open = ~error.bounds(problem.goal(), leaders).proved & ~error.coincide(leaders)
    return is_open & leaders.evaluated


def prove(problem: Problem, state: State) -> Turn:
    """The phase `proof`: one round on spheres, and on circles as many as the arcs need."""
    manifold, is_median = problem.manifold, problem.objective.power == 1
    leaders = records.take(comparison.leaders(state.candidates), due(problem, state))
    state = replace(state, rows_read=state.rows_read + problem.layout.n_rows)
    if not _is_on_circles(problem):
        selection, batches = problem.schedule.one_task(0)
        found = yield Round(spheres.Bound(selection, leaders.group), batches)
        return _from_the_lowest(problem, state, leaders, found)

    selection, batches = problem.schedule.everything
    arcs = state.arcs or circles.Arcs.whole(len(leaders.group) * manifold.dim)
    profile = yield Round(
        circles.Survey(selection, is_median, leaders.group, leaders.center, arcs), batches
    )
    unit = manifold.facts.injectivity_radius / pi
    doubt = (comparison.tie_share(problem.goal()) * leaders.spread / unit).repeat(manifold.dim)
    arcs, *angles = circles.narrowed(arcs, profile, is_median, doubt)
    if arcs is not None:
        return replace(state, arcs=arcs)
    lowest, other = (
        points.retract(manifold, leaders.center, unit * each.reshape(-1, manifold.dim))
        for each in angles
    )
    found = spheres.Bounded(lowest, other, np.ones(len(lowest), bool))
    return _from_the_lowest(problem, replace(state, arcs=None), leaders, found)


def _from_the_lowest(
    problem: Problem, state: State, leaders: Candidates, found: spheres.Bounded
) -> State:
    """The groups of `leaders` start anew: at their lowest points, and at any that tie with them."""
    goal = problem.goal()
    is_tied = points.separation(problem.manifold, *found[:2]) > error.target(goal, leaders)
    groups = np.r_[leaders.group, leaders.group[is_tied]]
    new = Candidates.at(goal, groups, np.r_[found.lowest, found.other[is_tied]])
    new = new.with_search(certified=np.r_[found.is_proved, found.is_proved[is_tied]])
    state = multistart.joined_by(replace(state, enumerated=True), new, replacing=True)
    return descent.onto_all_rows(problem, state, state.candidates.center) if state.sample else state
