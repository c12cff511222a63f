"""Starts that lie far apart, and their descent on coarse fans, which tells the basins."""

from functools import partial
from typing import NamedTuple

import numpy as np

from georce.solver import iterative, points, records
from georce.solver.descent.objectives import length
from georce.solver.geodesic.fans import COARSE
from georce.solver.minima.landscape.view import SETTLED, View, apart
from georce.solver.terms import SAFETY

# A basin need not hold any row. So only this share of the starts are rows, and none that is nearer
# to another start than the second share of the spread.
AT_ROWS, ALIKE = 2 / 3, 0.25
# The others are chosen among so many points of a spiral, which covers a disc evenly.
SPIRAL, GOLDEN_ANGLE = 96, np.pi * (3 - 5**0.5)
# Most starts meet another in two steps. Those that cross a ridge or follow a valley take more.
MOST_STEPS = 6
# A step that led uphill is followed by one of at most this share of its length.
SHORTER = 0.5
# In a valley that is a tenth as curved as flat space, this many times Karcher's gain is to come.
GAINS = 10
# No step is longer than this many of Karcher's, since a coarse fan measures a valley poorly.
LONGEST = 3
# Starts that come within this share of the spread are heading for one minimum, or one cluster.
MET = 0.075


class Walkers(NamedTuple):
    """For each start: the lowest point that it has been at, and its next step from there."""

    center: np.ndarray
    value: np.ndarray
    noise: np.ndarray  # of the value
    spread: np.ndarray
    is_clear: np.ndarray
    karcher: np.ndarray  # the step that would reach the minimum of a flat space
    gain: np.ndarray  # that it would make there
    step: np.ndarray

    @property
    def is_moving(self) -> np.ndarray:
        return length(self.step) > MET * self.spread


def starts(
    view: View, centers: np.ndarray, count: int, spread: float, farthest: float
) -> np.ndarray:
    """The centres and `count` more: rows, and points that are as far out as the `farthest` row."""
    manifold, turns = view.manifold, np.arange(SPIRAL)
    rows = points.start_at(manifold, view.rows)
    chosen = _spread_out(view, centers, rows, round(AT_ROWS * count), ALIKE * spread)
    ways = farthest * np.sqrt((turns + 1) / SPIRAL) * np.exp(1j * GOLDEN_ANGLE * turns)
    middle = centers[:1].repeat(SPIRAL, axis=0)
    spiral = points.retract(manifold, middle, np.c_[ways.real, ways.imag])
    spiral = spiral[_is_inside(view, spiral, middle)]
    return _spread_out(view, chosen, spiral, count + len(centers) - len(chosen), 0)


def _spread_out(view: View, old: np.ndarray, new: np.ndarray, most: int, near: float) -> np.ndarray:
    """The `old`, and each next of the `new` that is farthest from all (Gonzalez, 1985)."""
    if not len(new):
        return old
    gaps = view.gaps(np.r_[old, new], new)
    nearest, chosen = gaps[: len(old)].min(axis=0), list[int]()
    while len(chosen) < most and nearest.max() > near:
        chosen.append(int(nearest.argmax()))
        nearest = np.minimum(nearest, gaps[len(old) + chosen[-1]])
    return np.r_[old, new[chosen]]


def descended(view: View, centers: np.ndarray, doubt: float) -> np.ndarray:
    """Where they lead: the lowest first, without those that meet or that cannot become the lowest.

    `doubt` is the share of the spread by which the rows may misjudge all the data.
    """
    walkers = _contenders(view, _at(view, centers), doubt)
    for _ in range(MOST_STEPS):
        if not (is_moving := walkers.is_moving).any():
            break
        moved = _stepped(view, records.take(walkers, is_moving))
        walkers = _contenders(view, records.put(walkers, is_moving, moved), doubt)
    else:  # one that is still on its way counts only if it is low already
        walkers = _contenders(view, walkers._replace(gain=walkers.gain * ~walkers.is_moving), doubt)
    return _ahead(view, walkers)


def _ahead(view: View, walkers: Walkers) -> np.ndarray:
    """Where their steps lead, if that is inside the chart."""
    ahead = points.retract(view.manifold, walkers.center, walkers.step)
    return records.select(_is_inside(view, ahead, walkers.center), ahead, walkers.center)


def _is_inside(view: View, ends: np.ndarray, origins: np.ndarray) -> np.ndarray:
    """Whether steps from the `origins` have ended where the chart has a metric."""
    return (points.separation(view.manifold, ends, origins) > 0) & np.isfinite(ends).all(axis=1)


def _at(view: View, centers: np.ndarray) -> Walkers:
    seen = view.seen(centers, COARSE, 0)
    first = records.take(seen.fans.branches, seen.fans.branches.is_shortest)
    energy, V = first.found.energy, first.found.V
    weights = view.shares[first.row] * view.objective.weight(energy, 0)
    stiffness, *sums = (
        np.bincount(first.center, weights * each, len(centers))
        for each in (np.nan_to_num(np.vecdot(V, V) / energy), *V.T)
    )
    step = np.nan_to_num(np.transpose(sums) / stiffness[:, None])
    gain = np.vecdot(step, np.transpose(sums))
    return Walkers(centers, seen.value, seen.noise, seen.spread, seen.is_clear, step, gain, step)


def _stepped(view: View, old: Walkers) -> Walkers:
    """Each next step is Karcher's, corrected by BFGS for the curvature that this one met."""
    inner = partial(np.vecdot, keepdims=True)
    new = _at(view, points.retract(view.manifold, old.center, old.step))
    bend = inner(old.step, changed := old.karcher - new.karcher)
    pair = iterative.Pair(old.step, changed, np.where(bend > 0, 1 / bend, 0))
    is_lower = (new.value <= old.value + new.noise + old.noise) & (new.is_clear >= old.is_clear)
    is_lower |= new.is_clear > old.is_clear
    lower = records.select(is_lower, new, old)
    step = iterative.lbfgs(lower.karcher, [pair], lambda vector: vector, inner)
    longest = np.where(is_lower, LONGEST * length(new.karcher), SHORTER * length(old.step))
    return lower._replace(step=step * np.fmin(longest / length(step), 1)[:, None])


def _contenders(view: View, walkers: Walkers, doubt: float) -> Walkers:
    walkers = records.take(walkers, np.isfinite(walkers.value))
    if not len(walkers.value):  # the rows coincide, or no ray found them
        return walkers
    ahead = _ahead(view, walkers)
    gaps, order = view.gaps(ahead, ahead), np.lexsort((walkers.value, ~walkers.is_clear))
    best = records.take(walkers, order[0])
    floor = walkers.value - GAINS * walkers.gain - SAFETY * (walkers.noise + best.noise)
    floor -= (2 * SAFETY * doubt * gaps[order[0]] / best.spread + SETTLED) * best.value
    order = order[~(best.is_clear & (floor[order] > best.value))]
    return records.take(walkers, apart(order, gaps, MET * best.spread))
