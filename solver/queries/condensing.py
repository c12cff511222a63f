"""Stands a few thousand geodesics in for a large batch of narrow rows.

Away from the cut locus a row's terms f are smooth in its coordinates. On a box of rows, f is
interpolated at Chebyshev–Lobatto nodes, f ≈ Σ cₖ Tₖ, so that

    Σ w f(row) ≈ Σ cₖ Mₖ,    with the moments  Mₖ = Σ w Tₖ(row).

The decay of the cₖ estimates the error (Trefethen, Approximation Theory and Approximation
Practice, chapters 4 and 8). A box that fails is split, and in the end done row by row.
"""

from collections.abc import Callable
from functools import cache, reduce
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from georce.solver import records
from georce.solver.geodesic.terms import SAFETY, Terms

# With more columns, the nodes would outnumber the rows.
MOST_COLUMNS = 2
# Boxes along each axis at first, and nodes along each axis of a box. Six reach only 1e-6.
FIRST_PARTS, NODES = 8, 8
# A box stands in for at least this many rows a node. One that fails is split if it has the second
# number, so that where nothing is smooth the nodes add about a fifth to the work.
WORTHWHILE, WORTH_SPLITTING = 2, 32
# The nodes' own errors count with the sizes of their weights, which add up to more than 1.
NODE_SHARE = 0.4


class StandIns(NamedTuple):
    """Each box as one row with the average terms of its own."""

    weights: np.ndarray
    terms: Terms
    farthest: np.ndarray  # the largest energy at its nodes


def condense(
    rows: np.ndarray, weights: np.ndarray, solve: Callable[[np.ndarray], Terms], accuracy: float
) -> tuple[list[StandIns], np.ndarray]:
    """Boxes that are good to `accuracy`, and the positions of the rows that none stands for."""
    columns, count = np.array(rows.T, float, order="C"), NODES ** rows.shape[1]
    if not len(rows):
        return [], np.zeros(0, int)
    boxes = _Boxes.around(columns, weights, np.arange(len(rows)), np.array([len(rows)]))
    found, left, parts, spread = [], [], FIRST_PARTS, None
    while len(boxes.counts):
        boxes, parts = boxes.split(parts), 2
        left.append(boxes.places[(boxes.counts < WORTHWHILE * count).repeat(boxes.counts)])
        if not len((boxes := boxes.take(boxes.counts >= WORTHWHILE * count)).counts):
            break
        new = _integrated(boxes.moments(), solve(boxes.nodes()), len(columns))
        spread = spread or np.average(np.nan_to_num(new.terms.energy), weights=new.weights) ** 0.5
        is_good = new.terms.error <= accuracy * spread
        found.append(records.take(new, is_good))
        is_split = ~is_good & (boxes.counts >= WORTH_SPLITTING * count)
        is_split &= (boxes.high > boxes.low).any(axis=0)
        left.append(boxes.places[(~is_good & ~is_split).repeat(boxes.counts)])
        boxes = boxes.take(is_split)
    return found, np.sort(np.concatenate(left))


class _Boxes(NamedTuple):
    """Rows, box by box, on the last axis. Each box is the smallest that holds its rows."""

    columns: np.ndarray
    weights: np.ndarray
    places: np.ndarray
    counts: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def around(
        cls, columns: np.ndarray, weights: np.ndarray, places: np.ndarray, counts: np.ndarray
    ) -> "_Boxes":
        firsts = np.cumsum(counts) - counts
        ends = (extreme.reduceat(columns, firsts, axis=1) for extreme in (np.minimum, np.maximum))
        return cls(columns, weights, places, counts, *ends)

    def take(self, chosen: np.ndarray) -> "_Boxes":
        rows = chosen.repeat(self.counts)
        of_rows, of_boxes = (each[..., rows] for each in self[:3]), self[3:]
        return _Boxes(*of_rows, *(each[..., chosen] for each in of_boxes))

    def _shares(self) -> np.ndarray:
        """Each row's place in its box, from 0 to 1."""
        scale = 1 / np.maximum(self.high - self.low, 1e-300)
        return (self.columns - self.low.repeat(self.counts, 1)) * scale.repeat(self.counts, 1)

    def split(self, parts: int) -> "_Boxes":
        # Sixteen bits sort in one pass.
        box = np.arange(len(self.counts), dtype=np.uint16).repeat(self.counts)
        for share in self._shares():
            box = box * parts + (share * (parts * (1 - 1e-9))).astype(np.uint16)
        order, counts = np.argsort(box, kind="stable"), np.bincount(box)
        sorted_rows = (each.take(order, axis=-1) for each in self[:3])
        return self.around(*sorted_rows, counts[counts > 0])  # type: ignore[call-arg]

    def nodes(self) -> np.ndarray:
        width = len(self.columns)
        grid = (
            chebyshev.chebpts2(NODES)[np.indices((NODES,) * width).reshape(width, -1).T] + 1
        ) / 2
        low, high = self.low.T[:, None], self.high.T[:, None]
        return np.minimum(low + grid * (high - low), high).reshape(-1, width)

    def moments(self) -> np.ndarray:
        edges, found = np.r_[0, np.cumsum(self.counts)], []
        places = 2 * self._shares() - 1
        for rows in map(slice, edges, edges[1:]):
            first, *second = np.moveaxis(chebyshev.chebvander(places[:, rows], NODES - 1), 2, 1)
            first *= self.weights[rows]
            found.append((first @ second[0].T).ravel() if second else first.sum(axis=1))
        return np.array(found)


@cache
def _transform(width: int) -> tuple[np.ndarray, np.ndarray]:
    """The matrix from values at the nodes to coefficients, and each one's highest degree."""
    inverse = np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts2(NODES), NODES - 1))
    degrees = np.indices((NODES,) * width).reshape(width, -1).max(axis=0)
    return reduce(np.kron, [inverse] * width), degrees


def _integrated(moments: np.ndarray, at_nodes: Terms, width: int) -> StandIns:
    """Terms beyond the last coefficient alias to those before it, and so meet their moments.

    Let the top coefficients fall by q a degree. The next two meet the top moments, which are small.
    Those of twice the degree meet the box's whole weight, and have fallen by q⁴ even if they fall
    only as a power of the degree, as they do at a kink.
    """
    (transform, degrees), mass = _transform(width), moments[:, 0]
    moments = moments / mass[:, None]
    terms = records.each(lambda each: each.reshape(*moments.shape, *each.shape[1:]), at_nodes)
    signed, is_top = moments @ transform, degrees >= NODES - 2
    sizes, top_moment = np.abs(signed), np.abs(moments[:, is_top]).max(axis=1)

    def error(values: np.ndarray) -> np.ndarray:
        coefficients = np.linalg.norm(transform @ values, axis=2)
        low, middle, top = (
            coefficients[:, degrees // 2 == NODES // 2 - back].sum(axis=1) + 1e-300
            for back in (3, 2, 1)
        )
        rate = np.minimum(np.maximum((top / middle) ** 0.5, (top / low) ** 0.25), 1)
        return SAFETY * top * rate**2 * (top_moment + rate**2)

    def average(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.einsum("bn,bn...->b...", weights, values)

    averages = Terms(
        np.maximum(average(signed, terms.energy), 0),
        average(signed, terms.V),
        average(sizes / sizes.sum(axis=1, keepdims=True), terms.W),
        average(sizes, terms.error + 0 * terms.energy) + error(terms.V),
        average(sizes, terms.energy_error) + error(terms.energy[:, :, None]),
    )
    return StandIns(mass, averages, terms.energy.max(axis=1))
