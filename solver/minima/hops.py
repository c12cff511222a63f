"""Basin hopping near the cut locus, where minima come in clusters.

A row that crosses the mean's cut locus (the far side of a circle) moves the mean by its jump over
the total weight. So the neighbouring minima lie a few such jumps away.
"""

from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from georce.geometry.manifold import Manifold
from georce.solver import points, records
from georce.solver.descent import comparison, error
from georce.solver.descent.candidates import Candidates
from georce.solver.geodesic import cut_locus
from georce.solver.minima.multistart import joined_by
from georce.solver.problem import Problem
from georce.solver.protocol import Points, Query, Round
from georce.solver.rows import Pairs, weighted
from georce.solver.schedule import BATCH_SECONDS
from georce.solver.state import State, Turn

# Hops from a minimum, in jumps.
HOPS = np.array([1, 2, 3, 5, 8])
# They follow the jumps of this many rows: those nearest to the cut locus.
FOLLOWED = 8
# Hops go on from a lower minimum until there have been this many sets of starts.
MOST_GENERATIONS = 9


class Jumps(NamedTuple):
    """For each centre, those of its `FOLLOWED` nearest rows."""

    gap: np.ndarray  # as in `Crossing`, over the row's weight if that is above the average
    jump: np.ndarray

    def merge(self, later: "Jumps") -> "Jumps":
        count = self.gap.shape[1]
        gap, jump = (np.concatenate(pair, axis=1) for pair in zip(self, later, strict=True))
        nearest = np.arange(len(gap))[:, None], gap.argsort(axis=1, kind="stable")[:, :count]
        return Jumps(gap[nearest], jump[nearest])


@dataclass(frozen=True)
class FindJumps(Query):
    centers: np.ndarray
    groups: np.ndarray

    @np.errstate(all="ignore")
    def answer(self, manifold: Manifold, points: Points) -> Jumps:
        if not cut_locus.is_known(manifold):  # any axis may be that of a jump
            jump = (
                2 * manifold.facts.injectivity_radius * np.kron(np.eye(manifold.dim), [[1], [-1]])
            )
            return Jumps(
                np.zeros((len(self.groups), len(jump))), np.array([jump] * len(self.groups))
            )
        pairs, shape = Pairs.of(self.groups, weighted(points)), (len(self.groups), FOLLOWED)
        owner = pairs.owner
        ranks = np.arange(len(owner)) - np.searchsorted(owner, owner)
        places = owner[ranks < FOLLOWED], ranks[ranks < FOLLOWED]

        def nearest(crossing: cut_locus.Crossing) -> Jumps:
            gaps = crossing.gap / np.maximum(pairs.points.weights, 1)
            rows = np.lexsort((gaps, owner))[ranks < FOLLOWED]
            return records.put(none, places, Jumps(gaps[rows], crossing.jump[rows]))

        none = Jumps(np.full(shape, np.inf), np.zeros((*shape, manifold.dim)))
        found = cut_locus.crossings(manifold, *pairs.ends(self.centers)) if len(owner) else ()
        return reduce(Jumps.merge, map(nearest, found), none)


def due(problem: Problem, state: State) -> np.ndarray:
    """Which leaders may have lower minima beside them, farther away than the tolerance."""
    leaders, facts = comparison.leaders(state.candidates), problem.manifold.facts
    if not (facts.has_cut_hypersurface and problem.schedule.starts):
        return np.zeros(len(leaders.group), bool)
    goal, reach = problem.goal(), leaders.sums.reach
    way = HOPS[-1] * _moves(leaders, 2 * np.maximum(facts.injectivity_radius, reach))
    matters = (way > error.target(goal, leaders)) & ~error.bounds(goal, leaders).proved
    is_open = leaders.evaluated & ~leaders.search.hopped & (leaders.excess_error == 0)
    is_able = cut_locus.is_known(problem.manifold) or _is_affordable(problem, state)
    return (reach + way > facts.cut_distance) & matters & is_open & is_able


def hop(problem: Problem, state: State) -> Turn:
    """The phase `hops`: new candidates beside the leaders, or a note that they are too dear."""
    manifold, old = problem.manifold, state.candidates
    chosen = comparison.best(old)[due(problem, state)]
    leaders, (selection, batches) = records.take(old, chosen), problem.rows(0)
    query = FindJumps(selection, leaders.trial, leaders.group)
    batches = batches if cut_locus.is_known(manifold) else batches[:1]
    gap, jump = yield Round(query, batches)
    state = replace(state, rows_read=state.rows_read + problem.layout.n_rows)

    # A hop that no row would cross in leads back.
    leader, row, size = np.nonzero(gap[:, :, None] < _moves(leaders, HOPS[:, None]).T[:, None])
    search = old.search._replace(hopped=records.put(old.search.hopped, chosen, True))
    if not _is_affordable(problem, state) or state.generations >= MOST_GENERATIONS:
        search = search._replace(clustered=records.put(search.clustered, chosen[leader], True))
        leader = leader[:0]
    state = replace(state, candidates=old._replace(search=search))
    if not len(leader):
        return state
    copies = records.take(leaders, leader)
    moves = jump[leader, row] * _moves(copies, HOPS[size])[:, None]
    new = copies.restarted(points.retract(manifold, copies.trial, moves))
    new = new.with_search(drift=new.search.drift + np.inf, tries=np.ones_like(new.weight))
    return joined_by(replace(state, generations=state.generations + 1), new)


def _moves(candidates: Candidates, jump: np.ndarray) -> np.ndarray:
    """How far the mean moves when a row of average weight makes this jump."""
    return jump / np.maximum(candidates.weight, 1)


def _is_affordable(problem: Problem, state: State) -> bool:
    """Whether one pass for every hop takes no longer than a batch."""
    ways = FOLLOWED if cut_locus.is_known(problem.manifold) else 2 * problem.manifold.dim
    seconds = ways * len(HOPS) * problem.schedule.cost * problem.layout.n_rows
    if state.curves is not None and len(state.curves.serial):
        seconds *= state.curves.mesh.counts.mean() ** 2  # more meshes, and more turns on each
    return seconds <= BATCH_SECONDS
