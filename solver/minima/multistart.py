"""Where candidates come from: a first start, and more if there may be other minima."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from georce.geometry.frechet import columns_of
from georce.geometry.manifold import Manifold
from georce.geometry.spaces.composite.product import Product
from georce.solver import points, records
from georce.solver.descent import comparison, error
from georce.solver.descent.candidates import Candidates
from georce.solver.descent.objectives import length
from georce.solver.descent.sums import Owners
from georce.solver.problem import Problem
from georce.solver.protocol import Points, Query, Round
from georce.solver.rows import Pairs, weighted
from georce.solver.schedule import FEWEST_STARTS
from georce.solver.state import State, Turn

# Starts are moved off their rows by this share of the scale, so that no symmetry holds them.
JITTER = 0.1
# The first start is off the average by this share of the way to a row, for the same reason.
OFF_AVERAGE = 0.01
# Beyond so many radii of negative curvature, a chart's average is that of its few farthest rows.
FARTHEST = 4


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
    is_averaged: bool = False  # whether to go from a single draw to `_average`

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
        if self.is_averaged and len(owner):
            has_rows = key[:, 0] > 0
            row[has_rows, 0] = _average(manifold, row[has_rows, 0], Pairs(owner, points))
        return Seeds(key.ravel(), row.reshape(key.size, -1))


@np.errstate(all="ignore")
def _average(manifold: Manifold, drawn: np.ndarray, pairs: Pairs) -> np.ndarray:
    """Each group's average in the chart at its `drawn` row; or that row, if no metric is there.

    Curves to it are half as long as those to a row, and the descent is two steps shorter.
    """
    owner, weights = np.unique(pairs.owner, return_inverse=True)[1], pairs.points.weights
    centers = points.start_at(manifold, drawn)
    anchor, owners = manifold.anchor(columns_of(centers)), Owners(owner, len(drawn))
    x = manifold.chart(
        records.each(lambda part: part[..., owner], anchor),
        manifold.coordinates.decode(columns_of(pairs.points.rows)),
    )
    average = (owners.total(weights, x) / np.bincount(owner, weights)[:, None]).T
    average = manifold.unchart(
        anchor, average + OFF_AVERAGE * (manifold.origin(anchor) - average)
    ).T
    gaps, least = (
        points.separation(manifold, average, centers),
        (manifold.facts.curvature or [0])[0],
    )
    is_central = (gaps > 0) & ~(-least * gaps**2 > FARTHEST**2)
    return records.select(is_central, points.encode(manifold, average), drawn)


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
    selection, batches = problem.rows(state.sample)
    given = np.arange(problem.n_groups), 1, problem.settings.seed, not problem.closed_form
    seeds = yield Round(Draw(selection, *given), batches)
    groups, init = np.flatnonzero(seeds.key > 0), problem.init
    centers = points.start_at(problem.manifold, seeds.row[groups]) if init is None else init[groups]
    read = state.sample or problem.layout.n_rows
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

    centers, everyone = points.decode(manifold, seeds.row), state.candidates
    scales = np.full(problem.n_groups, np.inf)
    if isinstance(manifold, Product):
        scales[leaders.group] = _finest_spread(manifold, leaders.center, centers)
        everyone = everyone.with_search(
            scale=np.minimum(everyone.search.scale, scales[everyone.group])
        )
        leaders = leaders.with_search(scale=scales[leaders.group])
    ways = np.random.default_rng(settings.seed).normal(size=(len(seeds.key), manifold.dim))
    size = JITTER * np.nan_to_num(leaders.scale, posinf=0).repeat(count) / length(ways)
    centers = points.retract(manifold, centers, ways * size[:, None])
    read = state.rows_read + (0 if state.sample else problem.layout.n_rows)  # a sample is read once
    state = replace(
        state, generations=state.generations + 1, starts=state.starts + count, rows_read=read
    )
    new = Candidates.at(problem.goal(), leaders.group.repeat(count), centers)
    return joined_by(replace(state, candidates=everyone), new.with_search(scale=scales[new.group]))


def _finest_spread(manifold: Product, centers: np.ndarray, drawn: np.ndarray) -> np.ndarray:
    """As the points that were `drawn` for each centre show it."""
    edges = np.cumsum([leaf.manifold.chart_size for leaf in manifold.leaves])[:-1]
    ends = centers.repeat(len(drawn) // len(centers), axis=0), drawn
    parts = zip(manifold.leaves, *(np.split(each, edges, axis=1) for each in ends), strict=True)
    gaps = [
        points.separation(leaf.manifold, *own).reshape(len(centers), -1) for leaf, *own in parts
    ]
    return manifold.finest_spread([np.square(each).mean(axis=1) ** 0.5 for each in gaps])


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
