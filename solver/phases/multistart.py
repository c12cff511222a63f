"""Where candidates come from: a first start, more if there may be other minima, and basin hops."""

from dataclasses import replace

import numpy as np

from georce.solver import points, records
from georce.solver.descent import errors, rivalry
from georce.solver.descent.candidates import Candidates
from georce.solver.descent.objectives import length
from georce.solver.problem import Problem
from georce.solver.protocol import Round
from georce.solver.queries.seeds import Draw, Seeds
from georce.solver.schedule import BATCH_SECONDS, FEWEST_STARTS
from georce.solver.state import State

# Starts are moved off their rows by this share of the spread, so that no symmetry holds them.
JITTER = 0.1
# Hops from a minimum, in units of the jump that it makes when one row crosses a seam.
HOPS = (1, -1, 2, -2, 3, -3, 5, -5, 8, -8)
# Hops go on from a lower minimum until there have been this many sets of starts.
MOST_WAVES = 9


def contested(problem: Problem, state: State) -> np.ndarray:
    """Which groups may have another minimum, and have yet to look for it."""
    goal, leaders = problem.goal(), rivalry.leaders(state.candidates)
    # If the first few starts all agree, more would too.
    disagree = np.bincount(state.candidates.group)[leaders.group] > 1
    is_time = (state.starts < problem.schedule.starts) & (
        disagree & state.survey | (not state.starts)
    )
    # The survey's rough curves may be noisy at a poor minimum, and nowhere else.
    tries_anyway = state.survey and not problem.manifold.costly_metric
    hopeless = errors.swamped(goal, leaders) & (not tries_anyway)
    coincide = errors.coincide(leaders)
    return is_time & ~errors.bounds(goal, leaders).proved & ~coincide & ~hopeless


def plan(problem: Problem, state: State) -> Round:
    schedule, groups, count = problem.schedule, np.arange(problem.n_groups), 1
    if state.waves:
        groups = rivalry.leaders(state.candidates).group[contested(problem, state)]
        count = schedule.starts - state.starts
        if not state.starts and problem.settings.starts is None:
            count = min(count, FEWEST_STARTS)
    is_small = problem.in_memory(state.sample)
    selection, batches = schedule.one_task(state.sample) if is_small else schedule.everything
    return Round(Draw(selection, groups, count, problem.settings.seed + state.waves), batches)


def absorb(problem: Problem, state: State, seeds: Seeds) -> State:
    manifold, schedule, old = problem.manifold, problem.schedule, state.candidates
    if not state.waves:
        groups, init = np.flatnonzero(seeds.key > 0), problem.init
        centers = points.decode(manifold, seeds.row[groups]) if init is None else init[groups]
    else:
        leaders = records.take(rivalry.leaders(old), contested(problem, state))
        count = len(seeds.key) // len(leaders.group)
        state = replace(state, starts=state.starts + count)
        ways = np.random.default_rng(problem.settings.seed).normal(
            size=(len(seeds.key), manifold.dim)
        )
        size = JITTER * np.nan_to_num(leaders.spread, posinf=0).repeat(count) / length(ways)
        groups = leaders.group.repeat(count)
        centers = points.retract(manifold, points.decode(manifold, seeds.row), ways * size[:, None])
    read = problem.layout.n_rows
    if state.sample:  # it is read once
        read = 0 if state.waves else schedule.rows_in(schedule.sample_blocks)
    state = replace(state, rows_read=state.rows_read + read)
    return joined_by(_in_a_new_wave(state), Candidates.at(problem.goal(), groups, centers))


def has_neighbours(problem: Problem, leaders: Candidates) -> np.ndarray:
    """Which minima may have lower ones next to them, farther away than the tolerance.

    A row that crosses the seam opposite the mean (the far side of a circle) moves the mean by a
    jump, so minima come in clusters with that spacing.
    """
    manifold, goal = problem.manifold, problem.goal()
    if not manifold.has_seam or problem.median:
        return np.zeros(len(leaders.group), bool)
    reach = max(HOPS) * _jump(problem, leaders)
    near_seam = leaders.sums.reach + reach > manifold.seam_distance
    matters = (reach > errors.target(goal, leaders)) & ~errors.bounds(goal, leaders).proved
    return near_seam & matters & leaders.evaluated & ~leaders.hopped & (leaders.shortfall == 0)


def may_hop(problem: Problem, state: State, leaders: Candidates) -> np.ndarray:
    """Where it is affordable to look for them, at ten passes a dimension."""
    seconds = len(HOPS) * problem.manifold.dim * problem.schedule.cost * problem.layout.n_rows
    if state.curves is not None:  # more panels take more meshes, and more turns on each
        seconds *= state.curves.mesh.counts.mean() ** 2
    is_allowed = seconds <= BATCH_SECONDS and problem.schedule.starts > 0
    return has_neighbours(problem, leaders) & is_allowed


def with_hops(problem: Problem, state: State) -> State | None:
    """With new candidates a few jumps from each leader along each axis, if any are due."""
    old, dim, lowest = state.candidates, problem.manifold.dim, rivalry.best(state.candidates)
    chosen = lowest[may_hop(problem, state, records.take(old, lowest))]
    if not len(chosen) or state.waves >= MOST_WAVES:
        return None
    ways = np.multiply.outer(np.array(HOPS), np.eye(dim)).reshape(-1, dim)
    copies = records.take(old, chosen.repeat(len(ways)))
    moves = np.tile(ways, (len(chosen), 1)) * _jump(problem, copies)[:, None]
    new = copies.restarted(points.retract(problem.manifold, copies.trial, moves))
    new = new._replace(unsearched=new.unsearched + np.inf, searches=np.ones_like(new.searches))
    hopped = old._replace(hopped=records.put(old.hopped, chosen, True))
    return joined_by(_in_a_new_wave(replace(state, candidates=hopped)), new)


def _jump(problem: Problem, candidates: Candidates) -> np.ndarray:
    """How far the mean moves when a row of average weight crosses the seam."""
    return 2 * problem.manifold.injectivity_radius / np.maximum(candidates.weight, 1)


def _in_a_new_wave(state: State) -> State:
    return replace(state, waves=state.waves + 1)


def joined_by(state: State, new: Candidates, replacing: bool = False) -> State:
    """With `new` beside the other candidates of their groups or, if `replacing`, in their place."""
    everyone, old = new, state.candidates
    if len(old.group):
        used = old.serial if state.curves is None else np.r_[old.serial, state.curves.serial]
        new = new._replace(serial=used.max() + 1 + np.arange(len(new.group)))
        staying = records.take(old, ~(np.isin(old.group, new.group) & replacing))
        everyone = records.joined([staying, new])
    everyone = records.take(everyone, np.argsort(everyone.group, kind="stable"))
    return replace(state, candidates=everyone, steps=0)
