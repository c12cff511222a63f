"""The global mean on a sphere of low dimension, or on a quotient of one, by branch and bound.

Where the curvature is not negative, Toponogov's theorem makes the variance F semiconcave: on a
convex cell of circumradius r,

    F ≥ (the least F at its corners) − r².

The cells are those of a grid on each face of a cube, projected from its centre. One whose bound is
above the lowest F so far is dropped, and the others are halved along every axis. On a quotient, so
is one that lies outside the Dirichlet domain of a fixed point, as its copy lies inside.
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from georce.geometry.backend import linalg
from georce.geometry.frechet import FrechetFunction
from georce.geometry.manifold import Manifold
from georce.solver import records
from georce.solver.geodesic.formula import function_of
from georce.solver.points import separation
from georce.solver.protocol import Points, Query
from georce.solver.rows import Pairs, weighted
from georce.solver.schedule import seconds_a_row

# Each dimension multiplies the cells by about seven, so a fourth is out of reach.
LARGEST_DIMENSION = 3
# It ends when the cells have this radius: no point is then lower by more than its square.
FINEST = 1e-5
# The budget of a run, in `seconds_a_row`: 10⁸ distances of rotations, which take about 2 seconds.
# No group takes more points than the second number.
BUDGET, MOST_POINTS = 6.0, 2**17
# Even a plain minimum takes this many points, to the power of the dimension.
FEWEST_POINTS = 16
# Cells that are left this many radii from the best belong to another minimum.
APART = 100


class Bounded(NamedTuple):
    """For each group."""

    lowest: np.ndarray
    other: np.ndarray  # a distant point that may be as low; else `lowest` again
    is_proved: np.ndarray


def suits(manifold: Manifold, rows: int) -> bool:
    is_small = manifold.dim <= LARGEST_DIMENSION and manifold.facts.covering_radius is not None
    return is_small and rows * FEWEST_POINTS**manifold.dim * seconds_a_row(manifold, True) <= BUDGET


@dataclass(frozen=True)
class Bound(Query):
    groups: np.ndarray

    def answer(self, manifold: Manifold, points: Points) -> Bounded:
        pairs = Pairs.of(self.groups, weighted(points))
        most = min(MOST_POINTS, int(BUDGET / (len(pairs.owner) * seconds_a_row(manifold, True))))
        parts = (records.take(pairs.points, run) for run in pairs.runs(len(self.groups)))
        return records.joined([_search(function_of(manifold, *each[:2]), most) for each in parts])


def _search(function: FrechetFunction, most: int) -> Bounded:
    """Cells are their corners (cells, 2ᵈ, d + 1): whole numbers on a cube that keeps doubling."""
    manifold, dim, spent = function.manifold, function.manifold.dim, 0
    cells, base = _faces(dim), linalg.generic_direction(dim + 1)
    least, lowest = np.inf, np.eye(dim + 1)[0]
    while True:
        # Corner j of child i is midway between its parent's corners i and j.
        cells = (cells[:, :, None] + cells[:, None]).reshape(-1, 2**dim, dim + 1)
        numbers, places = _distinct(cells.reshape(-1, dim + 1))
        if (spent := spent + len(numbers)) > most:
            return Bounded(lowest[None], lowest[None], np.array([False]))
        corners = _unit(numbers)
        values = function.values(corners)
        if values.min() < least:
            least, lowest = values.min(), corners[values.argmin()]
        places, middles = places.reshape(len(cells), -1), _unit(cells.sum(axis=1))
        chords = np.linalg.norm(corners[places] - middles[:, None], axis=2).max(axis=1)
        radii = 2 * np.arcsin(chords / 2) * manifold.facts.covering_radius
        kept = values[places].min(axis=1) - radii**2 <= least
        on_sphere = manifold.facts.covering_radius * np.arccos((middles @ base).clip(-1, 1))
        kept &= on_sphere - _gaps(manifold, base, middles) <= 2 * radii
        cells = cells[kept]
        if radii[kept].max() <= FINEST:
            gaps = _gaps(manifold, lowest, middles[kept])
            other = middles[kept][gaps.argmax()] if gaps.max() > APART * FINEST else lowest
            return Bounded(lowest[None], other[None], np.array([True]))


def _gaps(manifold: Manifold, point: np.ndarray, others: np.ndarray) -> np.ndarray:
    return separation(manifold, point[None], others)


def _faces(dim: int) -> np.ndarray:
    square = np.array(list(product((-1, 1), repeat=dim)))
    return np.array(
        [np.insert(square, i, sign, axis=1) for i in range(dim + 1) for sign in (1, -1)]
    )


def _distinct(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`np.unique` of rows, with the inverse. That is five times slower."""
    order = np.lexsort(vectors.T)
    is_new = np.r_[True, np.diff(vectors[order], axis=0).any(axis=1)]
    places = np.empty(len(vectors), int)
    places[order] = np.cumsum(is_new) - 1
    return vectors[order[is_new]], places


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
