"""When a candidate's geodesics are followed, and where they are searched for. See `following`.

Followed curves are never shorter than the shortest, so each descent lowers a bound on the
objective, and the search at its end lowers the bound again. The mean is found when a search leaves
it where it is.
"""

from dataclasses import replace

import numpy as np

from georce.solver import points, rivals
from georce.solver.descent import LONGEST_IF_FOLLOWED
from georce.solver.problem import Problem
from georce.solver.state import Candidates

MOST_STOPS = 24
# Curves are followed once this many steps have been refused, which smooth objectives seldom cause.
REFUSALS = 3
# It also saves time where this share of them needs panels, if the rows are few enough to cache.
REFINED_SHARE, MOST_CACHED_ROWS = 0.25, 20_000
# A search within this many tolerances of a point counts as one at the point.
NEAR = 10
# Searches after the first lower the objective by about a thousandth. A rival is given up if it
# would be this share above the lowest after this many times the gain that its next step promises.
OUT_OF_REACH, HOPE = 3e-3, 3


def stops(candidates: Candidates) -> np.ndarray:
    return np.isfinite(candidates.trail[:, :, :1]).sum(axis=(1, 2))


def unsearched(problem: Problem, candidates: Candidates) -> np.ndarray:
    """How far each has come since its last search; 0 if that is nothing, or it has no trail."""
    way, count = np.zeros(len(candidates)), stops(candidates)
    if len(places := np.flatnonzero(count)):
        last = candidates.trail[places, count[places] - 1]
        way[places] = points.separation(problem.geometry, candidates.center[places], last)
    return np.where(way <= NEAR * problem.target(candidates), 0, way)


def begun(problem: Problem, candidates: Candidates) -> Candidates:
    """With trails for those that need one."""
    geometry = problem.geometry
    if problem.closed_form or geometry.closed_form or geometry.costly_metric:
        return candidates
    needs = (candidates.rejections >= REFUSALS) | (
        (candidates.refined > REFINED_SHARE) & (problem.layout.n_rows <= MOST_CACHED_ROWS)
    )
    needs &= np.isfinite(candidates.objective) & (stops(candidates) == 0)
    return with_stop(candidates, needs & ~problem.converged(candidates))


def extended(problem: Problem, candidates: Candidates) -> Candidates:
    """With a new search for those at rest, up against a jump of some curve, or too far out."""
    if not candidates.trail.size:
        return candidates
    candidates = candidates.take(~_hopeless(candidates))
    due = ~problem.unfinished(candidates) | (candidates.rejections >= REFUSALS)
    way = unsearched(problem, candidates)
    due &= (way > 0) & ~problem.swamped(candidates)
    # Curves that are bent far can tangle, and then say nothing of how smooth the metric is.
    due |= (way > LONGEST_IF_FOLLOWED * np.sqrt(candidates.energy)) & (candidates.shortfall > 0)
    due &= np.isfinite(candidates.objective) & (stops(candidates) < MOST_STOPS)
    return with_stop(candidates, due)


def _hopeless(candidates: Candidates) -> np.ndarray:
    hoped = candidates.objective - HOPE * np.abs(candidates.gain)
    ceiling = (1 + OUT_OF_REACH) * candidates.objective[rivals.leader_of(candidates)]
    judged = candidates.followed & np.isfinite(hoped) & (candidates.rejections == 0)
    return judged & (hoped > ceiling)


def with_stop(candidates: Candidates, chosen: np.ndarray) -> Candidates:
    """The chosen start again where they are, since the search may change their objective."""
    if not chosen.any():
        return candidates
    count, width = candidates.center.shape
    trail = np.full((count, MOST_STOPS, width), np.nan)
    trail[:, : candidates.trail.shape[1]] = candidates.trail
    trail[chosen, stops(candidates)[chosen]] = candidates.center[chosen]
    candidates = replace(candidates, trail=trail)
    return candidates.put(chosen, candidates.take(chosen).restarted(candidates.center[chosen]))
