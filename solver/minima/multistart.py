"""Where candidates come from: a first start, more if there may be other minima, and basin hops."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from georce.geometry.manifold import Manifold
from georce.solver import points, records
from georce.solver.descent import comparison, error
from georce.solver.descent.candidates import Candidates
from georce.solver.descent.objectives import length
from georce.solver.problem import Problem
from georce.solver.protocol import Points, Query, Round
from georce.solver.rows import Pairs, weighted
from georce.solver.schedule import BATCH_SECONDS, FEWEST_STARTS
from georce.solver.state import State, Turn

# Starts are moved off their rows by this share of the spread, so that no symmetry holds them.
JITTER = 0.1
# Hops from a minimum, in units of the jump that it makes when one row crosses the cut locus.
HOPS = (1, -1, 2, -2, 3, -3, 5, -5, 8, -8)
# Hops go on from a lower minimum until there have been this many sets of starts.
MOST_GENERATIONS = 9


class Seeds(NamedTuple):
    """Draw after draw for each group. A key of 0 says that the group had no rows."""

    key: np.ndarray
    row: np.ndarray

    def merge(self, later: "Seeds") -> "Seeds":
        return records.select(later.key > self.key, later, self)


@dataclass(frozen=True)
class Draw(Query):
    """For each of `groups`, `count` of its rows, each in proportion to its weight.

    The row with the largest weight/Exp(1) has that law (Efraimidis and Spirakis, 2006).
    """

    groups: np.ndarray
    count: int
    seed: int

    def answer(self, manifold: Manifold, points: Points) -> Seeds:
        owner, points = Pairs.of(self.groups, weighted(points))
        key = np.zeros((len(self.groups), self.count))
        row = np.zeros((*key.shape, manifold.coordinates.width))
        random = np.random.default_rng([self.seed, self.count, *points.numbers[:1]])
        for draw in range(self.count):
            keys = points.weights / random.standard_exponential(len(owner))
            np.maximum.at(key[:, draw], owner, keys)
            winners = keys == key[owner, draw]
            row[owner[winners], draw] = points.rows[winners]
        return Seeds(key.ravel(), row.reshape(key.size, -1))


def contested(problem: Problem, state: State) -> np.ndarray:
    """Which groups may have another minimum, and have yet to look for it."""
    goal, leaders = problem.goal(), comparison.leaders(state.candidates)
    # If the first few starts all agree, more would too.
    disagree = np.bincount(state.candidates.group)[leaders.group] > 1
    is_time = (state.starts < problem.schedule.starts) & (
        disagree & state.survey | (not state.starts)
    )
    # The survey's rough curves may be noisy at a poor minimum, and nowhere else.
    tries_anyway = state.survey and not problem.manifold.cost.is_network
    hopeless = error.swamped(goal, leaders) & (not tries_anyway)
    coincide = error.coincide(leaders)
    return is_time & ~error.bounds(goal, leaders).proved & ~coincide & ~hopeless


def seed(problem: Problem, state: State) -> Turn:
    """The phase `seed`: a first start for each group that has any weight."""
    schedule, (selection, batches) = problem.schedule, problem.rows(state.sample)
    seeds = yield Round(
        Draw(selection, np.arange(problem.n_groups), 1, problem.settings.seed), batches
    )
    groups, init = np.flatnonzero(seeds.key > 0), problem.init
    centers = points.decode(problem.manifold, seeds.row[groups]) if init is None else init[groups]
    read = schedule.rows_in(schedule.sample_blocks) if state.sample else problem.layout.n_rows
    state = replace(state, generations=1, rows_read=state.rows_read + read)
    return joined_by(state, Candidates.at(problem.goal(), groups, centers))


def draw(problem: Problem, state: State) -> Turn:
    """The phase `multistart`: further starts, beside rows, for the groups that are `contested`."""
    manifold, settings, (selection, batches) = (
        problem.manifold,
        problem.settings,
        problem.rows(state.sample),
    )
    leaders = records.take(comparison.leaders(state.candidates), contested(problem, state))
    count = problem.schedule.starts - state.starts
    if not state.starts and settings.starts is None:
        count = min(count, FEWEST_STARTS)
    seeds = yield Round(
        Draw(selection, leaders.group, count, settings.seed + state.generations), batches
    )

    ways = np.random.default_rng(settings.seed).normal(size=(len(seeds.key), manifold.dim))
    size = JITTER * np.nan_to_num(leaders.spread, posinf=0).repeat(count) / length(ways)
    centers = points.retract(manifold, points.decode(manifold, seeds.row), ways * size[:, None])
    read = state.rows_read + (0 if state.sample else problem.layout.n_rows)  # a sample is read once
    state = replace(
        state, generations=state.generations + 1, starts=state.starts + count, rows_read=read
    )
    return joined_by(state, Candidates.at(problem.goal(), leaders.group.repeat(count), centers))


def has_neighbours(problem: Problem, leaders: Candidates) -> np.ndarray:
    """Which minima may have lower ones next to them, farther away than the tolerance.

    A row that crosses the mean's cut locus (the far side of a circle) moves the mean by a
    jump, so minima come in clusters with that spacing.
    """
    manifold, goal = problem.manifold, problem.goal()
    if not manifold.facts.has_cut_hypersurface or problem.objective.power != 2:
        return np.zeros(len(leaders.group), bool)
    reach = max(HOPS) * _jump(problem, leaders)
    is_near = leaders.sums.reach + reach > manifold.facts.cut_distance
    matters = (reach > error.target(goal, leaders)) & ~error.bounds(goal, leaders).proved
    return (
        is_near & matters & leaders.evaluated & ~leaders.search.hopped & (leaders.excess_error == 0)
    )


def may_hop(problem: Problem, state: State, leaders: Candidates) -> np.ndarray:
    """Where it is affordable to look for them, at ten passes a dimension."""
    seconds = len(HOPS) * problem.manifold.dim * problem.schedule.cost * problem.layout.n_rows
    if state.curves is not None and len(
        state.curves.serial
    ):  # more panels take more meshes, and more turns on each
        seconds *= state.curves.mesh.counts.mean() ** 2
    is_allowed = seconds <= BATCH_SECONDS and problem.schedule.starts > 0
    return has_neighbours(problem, leaders) & is_allowed


def hop(problem: Problem, state: State) -> State | None:
    """With new candidates a few jumps from each leader along each axis, if any are due."""
    old, dim, lowest = state.candidates, problem.manifold.dim, comparison.best(state.candidates)
    chosen = lowest[may_hop(problem, state, records.take(old, lowest))]
    if not len(chosen) or state.generations >= MOST_GENERATIONS or problem.is_out_of_rounds(state):
        return None
    ways = np.multiply.outer(np.array(HOPS), np.eye(dim)).reshape(-1, dim)
    copies = records.take(old, chosen.repeat(len(ways)))
    moves = np.tile(ways, (len(chosen), 1)) * _jump(problem, copies)[:, None]
    new = copies.restarted(points.retract(problem.manifold, copies.trial, moves))
    new = new.with_search(drift=new.search.drift + np.inf, tries=np.ones_like(new.weight))
    hopped = old.with_search(hopped=records.put(old.search.hopped, chosen, True))
    return joined_by(replace(state, candidates=hopped, generations=state.generations + 1), new)


def _jump(problem: Problem, candidates: Candidates) -> np.ndarray:
    """How far the mean moves when a row of average weight crosses the cut locus."""
    return 2 * problem.manifold.facts.injectivity_radius / np.maximum(candidates.weight, 1)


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
