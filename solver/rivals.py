"""Several starts for one mean: adding them, merging those that meet, and spotting ties."""

from dataclasses import replace

import numpy as np

from georce.geometry.manifold import Manifold
from georce.solver import points
from georce.solver.descent import length
from georce.solver.problem import CLEARANCE
from georce.solver.state import Candidates

# Starts are moved off their rows by this share of the spread, so that no symmetry holds them.
JITTER = 0.1
# Two candidates farther apart than this share of the spread are never taken for one.
DISTINCT = 0.05
# No more minima of a group than this go on to all the rows; fewer if each takes searches.
MOST_KEPT, MOST_KEPT_IF_FOLLOWED = 6, 3
# Hops from a minimum, in units of the jump that one row makes when it crosses a seam.
HOPS = (1, -1, 2, -2, 3, -3, 5, -5, 8, -8)


def best(candidates: Candidates) -> np.ndarray:
    """The position of each group's lowest candidate."""
    if (np.diff(candidates.group) > 0).all():
        return np.arange(len(candidates))
    order = np.lexsort((candidates.objective, candidates.group))
    return order[np.diff(candidates.group[order], prepend=-1) > 0]


def leaders(candidates: Candidates) -> Candidates:
    """Each group's lowest candidate."""
    lowest = best(candidates)
    return candidates if len(lowest) == len(candidates) else candidates.take(lowest)


def leader_of(candidates: Candidates) -> np.ndarray:
    """For each candidate, the position of its group's lowest."""
    lowest = best(candidates)
    return lowest[np.searchsorted(candidates.group[lowest], candidates.group)]


def scatter(geometry: Manifold, lowest: Candidates, rows: np.ndarray, seed: int) -> Candidates:
    """New candidates near `rows`, which has shape (lowest, starts, width)."""
    count = rows.shape[1]
    centers = points.decode(geometry, rows.reshape(-1, rows.shape[2]))
    ways = np.random.default_rng(seed).normal(size=(len(centers), geometry.dim))
    spread = np.repeat(np.sqrt(np.nan_to_num(lowest.energy, posinf=0)), count)
    centers = points.retract(geometry, centers, ways * (JITTER * spread / length(ways))[:, None])
    room = lowest.probes.shape[1], lowest.trail.shape[1]
    return Candidates.at(lowest.group.repeat(count), centers, geometry.dim, *room)


def hop(geometry: Manifold, lowest: Candidates, jump: np.ndarray) -> Candidates:
    """New candidates a few jumps from each leader along each axis.

    A row that crosses the seam opposite the mean (the far side of a circle) moves the mean by a
    jump, so minima come in clusters with that spacing.
    """
    steps = np.multiply.outer(np.array(HOPS), np.eye(geometry.dim)).reshape(-1, geometry.dim)
    copies = lowest.take(np.arange(len(lowest)).repeat(len(steps)))
    moves = np.multiply.outer(jump, steps).reshape(len(copies), -1)
    centers = points.retract(geometry, copies.trial, moves)
    return copies.trail_from(centers).restarted(centers)


def _pairs(candidates: Candidates) -> tuple[np.ndarray, np.ndarray]:
    """Every two candidates of one group, the lower first."""
    order = np.lexsort((candidates.objective, candidates.group))
    groups, lower, higher = candidates.group[order], [], []
    for gap in range(1, np.bincount(groups).max()):
        together = np.flatnonzero(groups[:-gap] == groups[gap:])
        lower.append(order[together])
        higher.append(order[together + gap])
    return np.concatenate(lower), np.concatenate(higher)


def merge(
    geometry: Manifold, candidates: Candidates, error: np.ndarray, target: np.ndarray
) -> Candidates:
    """Without the candidates that are heading for the same minimum as a lower one."""
    lower, higher = _pairs(candidates)
    apart = points.separation(geometry, candidates.trial[lower], candidates.trial[higher])
    doubt = np.minimum(
        2 * (error[lower] + error[higher]), DISTINCT * np.sqrt(candidates.energy[lower])
    )
    same = apart <= doubt + 4 * target[lower]
    same &= np.isfinite(candidates.objective[higher])
    hopped = candidates.hopped.copy()
    np.maximum.at(hopped, lower[same], hopped[higher[same]])
    return replace(candidates, hopped=hopped).take(
        ~np.isin(np.arange(len(candidates)), higher[same])
    )


def contenders(
    geometry: Manifold, candidates: Candidates, doubt: float, median: bool
) -> Candidates:
    """Each group's lowest candidate, and those that could be lower were the rows off by `doubt`.

    `doubt` is a share of the spread. Moving rows by δ changes the gap between the mean squared
    distances from two points by at most about 2δ times the distance between them.
    """
    lowest = leader_of(candidates)
    is_lowest = lowest == np.arange(len(candidates))
    if is_lowest.all():
        return candidates
    apart = points.separation(geometry, candidates.trial[lowest], candidates.trial)
    spread = np.sqrt(np.nan_to_num(candidates.energy[lowest], posinf=0))
    margin = doubt * apart * (1 if median else 2 * spread)
    margin += candidates.slack + candidates.slack[lowest]
    # A pull that is mostly noise promises nothing.
    clear = length(candidates.V) > CLEARANCE * candidates.noise
    expected = candidates.objective - np.where(clear, candidates.gain, 0)
    with np.errstate(invalid="ignore"):
        kept = candidates.take(is_lowest | (expected - expected[lowest] <= margin))
    order = np.lexsort((kept.objective, kept.group))
    rank = np.arange(len(kept)) - np.searchsorted(kept.group, kept.group)
    most = np.where(kept.followed[order], MOST_KEPT_IF_FOLLOWED, MOST_KEPT)
    return kept.take(np.sort(order[rank < most]))
