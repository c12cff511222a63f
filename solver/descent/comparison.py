"""Several candidates for one mean: which is lowest, which have met, and which may yet win."""

import numpy as np

from georce.solver import points, records
from georce.solver.descent import error
from georce.solver.descent.candidates import Candidates, Goal
from georce.solver.descent.objectives import length
from georce.solver.terms import SAFETY

# Candidates farther apart than this share of their scale are never taken for one.
DISTINCT = 10 * error.SURVEY_STEP
# No more minima of a group than this go on to more rows: each costs a run of its own.
# In a wind, where that run is mostly searches, half as many do.
MOST_KEPT = 6
# Searches after the first exact one lower the objective by about a thousandth. This allows three.
REACH = 3e-3
# Rows are seldom known better than float32 holds them, so a smaller lead is no lead.
TIE = 1e-7


def tie_share(goal: Goal) -> float:
    """Minima tie if rows that were off by this share of the spread could swap them."""
    return min(goal.tol, TIE)


def best(candidates: Candidates) -> np.ndarray:
    """The position of each group's lowest candidate."""
    order = np.lexsort((candidates.sums.objective, candidates.group))
    return order[np.diff(candidates.group[order], prepend=-1) > 0]


def leaders(candidates: Candidates) -> Candidates:
    """Each group's lowest candidate."""
    return records.take(candidates, best(candidates)) if has_several(candidates) else candidates


def has_several(candidates: Candidates) -> bool:
    """Whether any group has more than one."""
    return bool((np.diff(candidates.group) == 0).any())


def gain(goal: Goal, candidates: Candidates) -> np.ndarray:
    """By how much the next step promises to lower the objective."""
    return -(goal.objective.gradient(candidates.sums) * candidates.step).sum(axis=1)


def distinct(goal: Goal, candidates: Candidates) -> Candidates:
    """Without those that are heading for the same minimum as a lower one."""
    if not has_several(candidates):
        return candidates
    order = np.lexsort((candidates.sums.objective, candidates.group))
    behind = np.arange(len(order)) - np.searchsorted(candidates.group, candidates.group)
    lower = order[records.ranges(np.arange(len(order)) - behind, behind)]
    higher = order.repeat(behind)
    apart = points.separation(goal.manifold, candidates.trial[lower], candidates.trial[higher])
    found = error.estimate(goal, candidates)
    doubt = 2 * (found.ahead[lower] + found.ahead[higher])
    doubt = np.minimum(doubt, DISTINCT * candidates.scale[lower]) + 4 * found.target[lower]
    same = (apart <= doubt) & candidates.evaluated[higher]
    hopped, confirmed = candidates.search.hopped.copy(), candidates.search.confirmed.copy()
    hopped[lower[same & hopped[higher]]] = True
    confirmed[lower[same & (confirmed[higher] | goal.survey)]] = True
    clustered = candidates.search.clustered.copy()
    clustered[lower[same & clustered[higher]]] = True
    merged = candidates.with_search(hopped=hopped, confirmed=confirmed, clustered=clustered)
    return records.take(merged, ~np.isin(np.arange(len(order)), higher[same]))


def within_reach(candidates: Candidates) -> Candidates:
    """Those that further searches could still make the lowest."""
    objective = candidates.sums.objective
    return records.take(candidates, objective <= (1 + REACH) * objective[_lowest(candidates)])


def _lowest(candidates: Candidates) -> np.ndarray:
    """For each candidate, the position of its group's lowest."""
    lowest = best(candidates)
    return lowest[np.searchsorted(candidates.group[lowest], candidates.group)]


def contenders(goal: Goal, candidates: Candidates, doubt: float) -> Candidates:
    """Each group's lowest candidate, and those that could be lower were the rows off by `doubt`.

    `doubt` is a share of the spread. Moving rows by δ changes the gap between the mean squared
    distances from two points by at most about 2δ times the distance between them.
    """
    if not has_several(candidates):
        return candidates
    sums, lowest = candidates.sums, _lowest(candidates)
    apart = points.separation(goal.manifold, candidates.trial[lowest], candidates.trial)
    margin = 2 * doubt * apart * (candidates.fineness * goal.objective.gradient_scale(sums))[lowest]
    # Neither has quite arrived, and each may yet fall by its gradient times the way left.
    way = np.minimum(error.estimate(goal, candidates).here, error.target(goal, candidates))
    unsure = sums.objective_error + length(goal.objective.gradient(sums)) * way
    margin += unsure + unsure[lowest]
    # A gradient that is mostly noise promises nothing.
    is_clear = length(goal.objective.gradient(sums)) > SAFETY * sums.error
    expected = sums.objective - np.where(is_clear, gain(goal, candidates), 0)
    is_lowest = lowest == np.arange(len(lowest))
    kept = records.take(candidates, is_lowest | (expected - expected[lowest] <= margin))
    order = np.lexsort((kept.sums.objective, kept.group))
    rank = np.arange(len(order)) - np.searchsorted(kept.group, kept.group)
    most = MOST_KEPT if goal.manifold.facts.riemannian else MOST_KEPT // 2
    return records.take(kept, np.sort(order[rank < most]))
