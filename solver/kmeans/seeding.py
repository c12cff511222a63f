"""k-means‖ (Bahmani, Moseley, Vattani, Kumar and Vassilvitskii, 2012).

A few passes each draw candidates in proportion to w·dist² from those drawn before. The candidates,
weighted by the rows that are nearest to each, are then clustered in memory.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from georce.geometry.manifold import Manifold
from georce.solver import points as point_maps
from georce.solver.descent.objectives import COINCIDENT
from georce.solver.kmeans.cells import Partition
from georce.solver.protocol import Points
from georce.solver.rows import weighted

# Passes that draw, and draws in each for every cluster. Together they give a planted cluster about
# six candidates; each further pass costs more than all before it.
PASSES, OVERSAMPLING = 3, 2
# With few clusters, more draws than that cost little and find the small ones.
FEWEST_DRAWS = 12
# Swaps that are tried for each cluster. A constant number of them is enough in practice.
SWAPS = 8


class Drawn(NamedTuple):
    """The weight of each candidate's cell, and distinct new rows by falling key."""

    weight: np.ndarray
    key: np.ndarray  # 0 where there was no row left to draw
    row: np.ndarray

    def merge(self, later: "Drawn") -> "Drawn":
        both = np.r_[self.key, later.key], np.r_[self.row, later.row]
        return Drawn(self.weight + later.weight, *_highest(*both, len(self.key)))


@dataclass(frozen=True)
class Oversample(Partition):
    """The rows with the largest w·dist²/Exp(1) are a sample without replacement (Efraimidis and
    Spirakis, 2006), so no pass is needed for the total. With no candidates, the law is w's.
    """

    count: int
    seed: int

    def answer(self, manifold: Manifold, points: Points) -> Drawn:
        points = weighted(points)
        mass = points.weights
        weight: np.ndarray = np.zeros(len(self.centers))
        if len(self.centers):
            owner, energy, _ = self.nearest(manifold, points.rows)
            is_new = (energy > resolution(manifold, self.centers)[owner] ** 2) & (energy < np.inf)
            weight, mass = np.bincount(owner, mass, len(weight)), mass * np.where(is_new, energy, 0)
        random = np.random.default_rng([self.seed, len(self.centers), *points.numbers[:1]])
        keys = mass / random.standard_exponential(len(mass))
        return Drawn(weight, *_highest(keys, points.rows, self.count))


def resolution(manifold: Manifold, rows: np.ndarray) -> np.ndarray:
    """The distance within which another row is the same point, however it is written."""
    return COINCIDENT * point_maps.resolution(manifold, point_maps.decode(manifold, rows))


def _highest(keys: np.ndarray, rows: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Always `count` of them. A row's copies give it the law of their total weight."""
    key, row = np.zeros(count), np.zeros((count, rows.shape[1]))
    # Most rows have no chance, unless copies crowd the top.
    for size in (4 * count, len(keys)):
        top = np.argpartition(-keys, size)[:size] if size < len(keys) else np.arange(len(keys))
        top = top[np.argsort(-keys[top], kind="stable")]
        top = top[np.sort(np.unique(rows[top], axis=0, return_index=True)[1])[:count]]
        if len(top) == count:
            break
    key[: len(top)], row[: len(top)] = keys[top], rows[top]
    return key, row


def choose(
    squares: np.ndarray, weights: np.ndarray, count: int, random: np.random.Generator
) -> np.ndarray:
    """Up to `count` distinct candidates, heaviest cell first, from their squared distances.

    Greedy k-means++ (Arthur and Vassilvitskii, 2007) draws a few in proportion to w·dist², and
    keeps the best. Local search (Lattanzi and Sohler, 2019) then swaps in others, drawn likewise.
    """

    def draw(mass: np.ndarray, size: int) -> np.ndarray:
        return random.choice(len(mass), size, p=mass / mass.sum())

    chosen = list(draw(weights, 1))
    least = squares[chosen[0]]
    while len(chosen) < count and weights @ least > 0:
        trials = draw(weights * least, 2 + int(np.log(count)))
        chosen.append(trials[(np.minimum(squares[trials], least) @ weights).argmin()])
        least = np.minimum(least, squares[chosen[-1]])

    owner, least, second = _two_nearest(squares[chosen])
    for _ in range(SWAPS * len(chosen)):
        if not weights @ least > 0:
            break
        new = draw(weights * least, 1)[0]
        kept = np.minimum(least, squares[new])
        losses = np.bincount(
            owner, weights * (np.minimum(second, squares[new]) - kept), len(chosen)
        )
        if weights @ kept + losses.min() < weights @ least:
            # Only those that have the old or the new one among their two nearest can change.
            old, chosen[losses.argmin()] = chosen[losses.argmin()], new
            near = np.flatnonzero(np.minimum(squares[old], squares[new]) <= second)
            owner[near], least[near], second[near] = _two_nearest(squares[np.ix_(chosen, near)])
    return np.array(chosen)[np.argsort(-np.bincount(owner, weights, len(chosen)), kind="stable")]


def _two_nearest(squares: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each column: the row of its least entry, that entry, and the next. Spoils `squares`."""
    owner, columns = squares.argmin(axis=0), np.arange(squares.shape[1])
    least = squares[owner, columns]
    squares[owner, columns] = np.inf
    return owner, least, squares.min(axis=0)
