"""Draws rows to start from."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from georce.geometry.manifold import Manifold
from georce.solver import records
from georce.solver.protocol import Points, Query
from georce.solver.queries.pairing import Pairs, weighted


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


def thin(points: Points, size: int, seed: list[int]) -> Points:
    """Priority sampling (Duffield, Lund and Thorup, 2007): unbiased, and heavy rows stay."""
    if len(points.rows) <= size:
        return points
    priority = points.weights / (1 - np.random.default_rng(seed).random(len(points.rows)))
    threshold = np.partition(priority, -size - 1)[-size - 1]
    sample = records.take(points, np.flatnonzero(priority > threshold))
    return sample._replace(weights=np.maximum(sample.weights, threshold))
