"""The global mean or median of angles, by branch and bound on arcs.

The variance on a flat torus is a sum over its circles, so each group and coordinate is a *cell*
of its own. With the angles unwrapped around y, prefix sums give the objective F(y) exactly (Hotz
and Huckemann, 2015). F bends down only where a row crosses the point opposite y, so on an arc

    mean:    F ≥ chord − (y − a)(b − y)        median:  F ≥ chord − (weight within)·(b − a)/2

with equality if nothing crosses. Arcs that may hold a lower point are cut finer, round by round.
"""

from dataclasses import dataclass
from math import pi
from typing import NamedTuple

import numpy as np

from georce.geometry.manifold import Manifold
from georce.solver import records
from georce.solver.geodesic.choice import logarithms
from georce.solver.protocol import Points, Query
from georce.solver.rows import Pairs, weighted
from georce.solver.terms import Tolerances

# A round evaluates F at about this many points, and cuts each arc in at least and at most so many.
POINTS_A_ROUND, FEWEST_PARTS, MOST_PARTS = 2**13, 8, 256
# An arc this short is a point, for any tolerance that float64 can meet.
SHORTEST = 1e-11
# F is at most π², and is summed in extended precision where there is any.
SUM_ERROR = 2e-14
# More arcs than this for each cell are a plateau, on which no minimum is better than the next.
MOST_ARCS = 4096


class Arcs(NamedTuple):
    """Sorted by cell. Angles are measured from the group's base point, a turn being 2π."""

    cell: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def whole(cls, cells: int) -> "Arcs":
        return cls(np.arange(cells), np.zeros(cells), np.full(cells, 2 * pi))

    def cuts(self) -> np.ndarray:
        """(arcs, parts + 1)."""
        parts = int(np.clip(POINTS_A_ROUND // len(self.cell), FEWEST_PARTS, MOST_PARTS))
        return np.linspace(self.low, self.high, parts + 1, axis=1)


class Profile(NamedTuple):
    """Sums at each cut."""

    weight: np.ndarray
    objective: np.ndarray
    kinks: np.ndarray  # the weight of the rows that have made the bound inexact by then

    def merge(self, later: "Profile") -> "Profile":
        return records.each(np.add, self, later)


class Narrowed(NamedTuple):
    arcs: Arcs | None  # None once they are as fine as they need be
    lowest: np.ndarray  # each cell's best angle
    other: np.ndarray  # the farthest from it that may be as good


@dataclass(frozen=True)
class Survey(Query):
    """F at the cuts of `arcs`. Cell c is coordinate c % dim of the group at c // dim."""

    is_median: bool
    groups: np.ndarray
    bases: np.ndarray
    arcs: Arcs

    def answer(self, manifold: Manifold, points: Points) -> Profile:
        owner, points = Pairs.of(self.groups, weighted(points))
        logs = logarithms(manifold, self.bases[owner], points.rows, Tolerances(True, 0)).V
        cuts = self.arcs.cuts()
        profile = np.zeros((3, *cuts.shape))
        places, coordinates = np.divmod(self.arcs.cell, manifold.dim)
        for coordinate in np.unique(coordinates):
            angles = logs[:, coordinate] * (pi / manifold.facts.injectivity_radius)
            chosen = coordinates == coordinate
            circles = _Circles(owner, angles, points.weights, places[chosen, None])
            profile[:, chosen] = (circles.median if self.is_median else circles.mean)(cuts[chosen])
        return Profile(*profile)


class _Circles:
    """Prefix sums of the angles of each owner, asked about those of `asked`."""

    def __init__(
        self, owner: np.ndarray, angles: np.ndarray, weights: np.ndarray, asked: np.ndarray
    ) -> None:
        # Complex numbers sort by their real parts first.
        order = np.argsort(keys := owner + 1j * angles)
        self._keys, self._asked = keys[order], asked
        terms = weights[order] * angles[order] ** np.arange(3)[:, None]
        self._prefix = np.pad(np.cumsum(terms, axis=1, dtype=np.longdouble), ((0, 0), (1, 0)))
        self._before = self._up_to(np.full(asked.shape, -2 * pi))
        self.total = (self._up_to(np.full(asked.shape, 2 * pi)) - self._before).astype(float)

    def _up_to(self, angles: np.ndarray) -> np.ndarray:
        return self._prefix[:, np.searchsorted(self._keys, self._asked + 1j * angles)]

    def below(self, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Σ w and Σ wθ over θ < angle, where each row comes round again after a turn."""
        turned = angles > pi
        weight, moment, _ = (self._up_to(angles - 2 * pi * turned) - self._before).astype(float)
        all_weight, all_moment, _ = self.total * turned
        return weight + all_weight, moment + 2 * pi * turned * weight + all_moment

    def mean(self, y: np.ndarray) -> tuple[np.ndarray, ...]:
        weight, first, second = self.total
        crossed, moment = self.below(y - pi)
        first, second = first + 2 * pi * crossed, second + 4 * pi * (moment + pi * crossed)
        return weight + 0 * y, second - 2 * y * first + y * y * weight, crossed

    def median(self, y: np.ndarray) -> tuple[np.ndarray, ...]:
        weight, first, _ = self.total
        (crossed, moment), (passed, passed_moment) = self.below(y - pi), self.below(y)
        unwrapped = first + 2 * pi * crossed - y * weight
        behind = passed_moment - moment - y * (passed - crossed)
        return weight + 0 * y, unwrapped - 2 * behind, passed


def narrowed(arcs: Arcs, profile: Profile, is_median: bool, doubt: np.ndarray) -> Narrowed:
    """The parts that could be lowest were the rows of each cell off by its `doubt`."""
    cuts, values = arcs.cuts(), profile.objective / profile.weight
    cell = arcs.cell.repeat(cuts.shape[1] - 1)
    low, high = cuts[:, :-1].ravel(), cuts[:, 1:].ravel()
    at_low, at_high, width = values[:, :-1].ravel(), values[:, 1:].ravel(), high - low
    kinks = (np.diff(profile.kinks, axis=1) / profile.weight[:, 1:]).ravel()
    if is_median:
        where, reached = np.where(at_low <= at_high, low, high), np.minimum(at_low, at_high)
        floor = reached - kinks * width / 2
    else:
        slope = (at_high - at_low) / np.maximum(width, SHORTEST)
        way = np.clip((width - slope) / 2, 0, width)
        where, floor = low + way, at_low + way * (slope - width + way)
        # A row that crosses bends F down by a slope of 4π times its weight.
        reached = floor + pi * kinks * width

    firsts = np.flatnonzero(np.diff(cell, prepend=-1))
    best = np.lexsort((reached, cell))[firsts]
    apart = np.abs((where - where[best][cell] + pi) % (2 * pi) - pi)
    margin = SUM_ERROR + (0 if is_median else 2 * doubt[cell] * (apart + width * (kinks > 0)))
    kept = floor <= reached[best][cell] + margin
    # Where nothing crosses, the lowest point of a part is a minimum unless it is at an end.
    is_minimum = kept & (is_median | (kinks > 0) | ((low < where) & (where < high)))
    other = np.lexsort((-apart * is_minimum, cell))[firsts]
    other = np.where(is_minimum[other], other, best)
    is_open = (kept & (kinks > 0) & (width > SHORTEST)).any()
    goes_on = is_open and kept.sum() <= MOST_ARCS * len(firsts)
    remaining = Arcs(cell[kept], low[kept], high[kept]) if goes_on else None
    return Narrowed(remaining, where[best], where[other])
