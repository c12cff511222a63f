"""The rounds that look for minima: drawing starts, and stepping downhill from them."""

from dataclasses import replace

import numpy as np

from georce.solver import curvature, points, rivals, rough_passes, trails
from georce.solver.problem import Problem
from georce.solver.protocol import Arrays, Round
from georce.solver.requests import Seeds
from georce.solver.schedule import Rows
from georce.solver.state import Candidates, State

# Hops are repeated from a lower minimum this many times. A round of them costs ten passes for each
# dimension, so they are left out where that takes longer than this.
MOST_WAVES, HOP_SECONDS = 8, 2
# A curve that needs panels costs about this many that do not.
REFINED_COST = 100


def _rows(problem: Problem, state: State) -> Rows:
    schedule = problem.schedule
    if state.first_sample:
        return schedule.sample(schedule.first_sample_size)
    return schedule.sample() if state.on_sample else schedule.everything


def _counted(problem: Problem, state: State, rounds: int = 0) -> State:
    """After a round on `_rows`. The sample is read once, and its rounds are too small to count."""
    if state.on_sample or state.first_sample:
        return state
    rounds = state.rounds + (0 if problem.paper else rounds)
    return replace(state, rows_read=state.rows_read + problem.layout.n_rows, rounds=rounds)


def plan_seed(problem: Problem, state: State) -> Round:
    selection, batches = _rows(problem, state)
    return Round(Seeds(selection, np.arange(problem.n_groups), 1, problem.settings.seed), batches)


def absorb_seed(problem: Problem, state: State, sums: Arrays) -> State:
    seeds = sums["top_seeds"][:, 0, 0]
    groups, init = np.flatnonzero(seeds[:, 0] > 0), problem.init
    centers = points.decode(problem.geometry, seeds[groups, 1:]) if init is None else init[groups]
    sampled = state.on_sample * problem.schedule.rows_in(problem.schedule.sample_blocks)
    state = replace(
        state, candidates=problem.candidates(groups, centers), rows_read=state.rows_read + sampled
    )
    return _counted(problem, state)


def contested(problem: Problem, state: State) -> np.ndarray:
    """Which groups may have another minimum."""
    leaders = rivals.leaders(state.candidates)
    convex = curvature.bounds(problem.geometry, leaders, problem.median).convex
    # The survey's rough curves may be noisy at a poor minimum, and nowhere else.
    tries_anyway = state.phase in ("survey", "rivals") and not problem.geometry.costly_metric
    hopeless = problem.swamped(leaders) & (not tries_anyway)
    return ~convex & ~(leaders.reach <= 4 * leaders.resolution) & ~hopeless


def _contested_leaders(problem: Problem, state: State) -> Candidates:
    return rivals.leaders(state.candidates).take(contested(problem, state))


def lacks_rivals(problem: Problem, state: State) -> bool:
    # A few far rows that the sample missed cannot open a second basin.
    too_late = problem.schedule.has_sample and not state.on_sample
    return state.waves == 0 and not too_late and len(_contested_leaders(problem, state)) > 0


def plan_rivals(problem: Problem, state: State) -> Round:
    (selection, batches), groups = _rows(problem, state), _contested_leaders(problem, state).group
    return Round(
        Seeds(selection, groups, problem.schedule.rivals, problem.settings.seed + 1), batches
    )


def absorb_rivals(problem: Problem, state: State, sums: Arrays) -> State:
    rows, leaders = sums["top_seeds"][:, :, 0, 1:], _contested_leaders(problem, state)
    more = rivals.scatter(problem.geometry, leaders, rows, problem.settings.seed)
    return _counted(problem, replace(state, candidates=state.candidates.join(more), waves=1))


def to_hop(problem: Problem, leaders: Candidates) -> np.ndarray:
    """Which minima may have lower neighbours, farther away than the tolerance."""
    geometry = problem.geometry
    if not geometry.has_seam or problem.median:
        return np.zeros(len(leaders), bool)
    seconds = len(rivals.HOPS) * geometry.dim * problem.schedule.cost * problem.layout.n_rows
    reach = max(rivals.HOPS) * _jump(problem, leaders)
    near_seam = leaders.reach + reach > geometry.injectivity_radius
    return (
        near_seam
        & (seconds * (1 + REFINED_COST * leaders.refined) <= HOP_SECONDS)
        & (leaders.hopped == 0)
        & (leaders.shortfall == 0)
        & (reach > problem.target(leaders))
        & np.isfinite(leaders.objective)
    )


def _jump(problem: Problem, candidates: Candidates) -> np.ndarray:
    """How far the mean moves when a row of average weight crosses the seam."""
    return 2 * problem.geometry.injectivity_radius / np.maximum(candidates.weight, 1)


def with_hops(problem: Problem, state: State) -> State | None:
    lowest = rivals.best(state.candidates)
    chosen = lowest[to_hop(problem, state.candidates.take(lowest))]
    if not len(chosen) or state.waves >= MOST_WAVES:
        return None
    leaders, hopped = state.candidates.take(chosen), state.candidates.hopped.copy()
    hopped[chosen] = 1
    more = rivals.hop(problem.geometry, leaders, _jump(problem, leaders))
    return replace(
        state, candidates=replace(state.candidates, hopped=hopped).join(more), waves=state.waves + 1
    )


def sample_agrees_with(problem: Problem, candidates: Candidates, center: np.ndarray) -> bool:
    """Whether the sample cannot fault a warm start, which then beats the sample's own mean."""
    if len(candidates) > 1:
        return False
    doubt = (
        3
        * problem.schedule.sample_doubt
        * np.sqrt(candidates.energy)
        / problem.softness(candidates)
    )
    return bool(points.separation(problem.geometry, candidates.trial, center) <= doubt)


def moving(problem: Problem, state: State) -> np.ndarray:
    """The candidates that the next round evaluates."""
    rule = problem.unsurveyed if state.phase == "survey" else problem.unfinished
    return rule(state.candidates)


def _accuracy(problem: Problem, state: State, movers: Candidates) -> float:
    if state.phase == "survey" or np.isfinite(movers.objective).all():
        return problem.accuracy(movers)
    return problem.accuracy(movers, rough_passes.first_error(problem, state))


def plan_step(problem: Problem, state: State) -> Round:
    movers = state.candidates.take(moving(problem, state))
    effort = problem.effort(_accuracy(problem, state, movers), rough=state.phase == "survey")
    if rough_passes.is_due(problem, state, movers):
        return rough_passes.plan(problem, movers, effort)
    return problem.pull(_rows(problem, state), movers, movers.trial, effort)


def absorb_step(problem: Problem, state: State, sums: Arrays) -> State:
    chosen = moving(problem, state)
    movers = state.candidates.take(chosen)
    # The survey's rough geodesics promise nothing, so they cannot fall short.
    promised = np.inf if state.phase == "survey" else _accuracy(problem, state, movers)
    moved = problem.descent.update(movers, sums, promised)
    if rough_passes.is_due(problem, state, movers):
        moved = rough_passes.discounted(problem, moved)
    candidates = state.candidates.put(chosen, moved)
    if len(rivals.best(candidates)) < len(candidates):
        error, target = problem.descent.estimate(candidates).ahead, problem.target(candidates)
        candidates = rivals.merge(problem.geometry, candidates, error, target)
    if state.phase == "finish":
        candidates = trails.extended(problem, trails.begun(problem, candidates))
    return _counted(problem, replace(state, candidates=candidates), rounds=1)
