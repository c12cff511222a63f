"""Stands a few thousand geodesics in for a large batch of narrow rows.

Away from the cut locus a row's terms f are smooth in its coordinates. On a box of rows, f is
interpolated at Chebyshev–Lobatto nodes, f ≈ Σ cₖ Tₖ, so that

    Σ w f(row) ≈ Σ cₖ Mₖ,    with the moments  Mₖ = Σ w Tₖ(row).

The decay of the cₖ estimates the error (Trefethen, Approximation Theory and Approximation
Practice, chapters 4 and 8). That cannot see a feature between the nodes, so some real rows are
drawn by weight and solved too, and their average difference from the interpolant adds to the
error. A box that fails is split, and in the end done row by row.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial, reduce
from itertools import compress, pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from georce.geometry.frechet import convexity, stiffness
from georce.solver import records
from georce.solver.descent.objectives import Objective
from georce.solver.descent.sums import Sums
from georce.solver.geodesic.mesh import Mesh
from georce.solver.geodesic.source import Geodesics, Kept
from georce.solver.protocol import Form, Points
from georce.solver.rows import Pairs
from georce.solver.terms import SAFETY, Terms

# With more columns, the nodes would outnumber the rows.
MOST_COLUMNS = 2
# Boxes along each axis at first, and nodes along each axis of a box. Six reach only 1e-6.
FIRST_PARTS, NODES = 8, 8
# A box stands in for at least this many rows a node. One that fails is split if it has the second
# number, so that where nothing is smooth the nodes add about a fifth to the work.
WORTHWHILE, WORTH_SPLITTING = 2, 32
# The nodes' own errors count with the sizes of their weights, which add up to more than 1.
NODE_SHARE = 0.4
# Real rows that check a batch. A feature under a share p of its weight escapes them with a chance
# of at most exp(−p·WITNESSES). A row with 2/WITNESSES of the weight is always among them.
WITNESSES = 2**12
# The powers of so many rows stay in the cache.
CACHED_ROWS = 2**12


@dataclass(frozen=True)
class Condensed(Geodesics):
    """Sums by boxes. The nodes, and the rows that no box stands for, are left to `exact`."""

    exact: Geodesics

    @property
    def form(self) -> Form:
        return "joined"

    def solve(
        self, centers: np.ndarray, rows: np.ndarray, kept: Kept = None
    ) -> tuple[Terms, Mesh | None]:
        return self.exact.solve(centers, rows, kept)

    def sums(
        self, objective: Objective, centers: np.ndarray, groups: np.ndarray, points: Points
    ) -> Sums:
        return records.joined([self._at(objective, center[None], points) for center in centers])

    @np.errstate(all="ignore")
    def _at(self, objective: Objective, center: np.ndarray, points: Points) -> Sums:
        accuracy, group = self.tolerances.attainable, np.zeros(1, int)
        finer = replace(
            self.exact, tolerances=self.tolerances._replace(accuracy=NODE_SHARE * accuracy)
        )
        found, left = condense(points.rows, points.weights, partial(finer.terms, center), accuracy)
        parts = [self.exact.sums(objective, center, group, records.take(points, left))]
        for boxes in (each for each in found if len(each.weights)):
            owner = np.zeros(len(boxes.weights), int)
            pairs = Pairs(owner, Points(None, boxes.weights, None, owner))
            sums = self.tally(objective, center, pairs, boxes.terms)
            bend = boxes.weights @ convexity(self.manifold, boxes.farthest)
            sizes = np.maximum(boxes.terms.energy, np.square(boxes.terms.V).sum(axis=1))
            reach, scatter = boxes.farthest.max() ** 0.5, boxes.squares @ sizes
            stiff = boxes.squares @ stiffness(self.manifold, boxes.farthest) ** 2
            own = {"convexity": bend, "scatter": scatter, "stiff": stiff, "reach": reach}
            parts.append(sums._replace(**{name: each[None] for name, each in own.items()}))
        return reduce(Sums.merge, parts)


class StandIns(NamedTuple):
    """Each box as one row with the average terms of its own."""

    weights: np.ndarray
    squares: np.ndarray  # Σ w²
    terms: Terms
    farthest: np.ndarray  # the largest energy at its nodes


def condense(
    rows: np.ndarray, weights: np.ndarray, solve: Callable[[np.ndarray], Terms], accuracy: float
) -> tuple[list[StandIns], np.ndarray]:
    """Boxes that are good to `accuracy`, and the positions of the rows that none stands for."""
    width, found, left, spread = rows.shape[1], [], [np.zeros(0, int)], None
    count, columns = NODES**width, np.array(rows.T, float, order="C")
    boxes = (
        _Box.around(columns, weights, np.arange(len(rows))).split(FIRST_PARTS) if len(rows) else []
    )
    witnesses = _Witnesses.among(rows, weights, solve) if boxes else None
    while boxes and witnesses:
        left += [box.places for box in boxes if len(box.places) < WORTHWHILE * count]
        if not (boxes := [box for box in boxes if len(box.places) >= WORTHWHILE * count]):
            break
        at_nodes = solve(np.concatenate([box.nodes() for box in boxes]))
        new = _integrated(boxes, at_nodes, width)
        new = new._replace(terms=witnesses.heard(boxes, at_nodes, new.terms))
        spread = spread or np.average(np.nan_to_num(new.terms.energy), weights=new.weights) ** 0.5
        is_good = new.terms.error <= accuracy * spread
        found.append(records.take(new, is_good))
        failed, boxes = compress(boxes, ~is_good), []
        for box in failed:
            if len(box.places) >= WORTH_SPLITTING * count and box.size.any():
                boxes += box.split(2)
            else:
                left.append(box.places)
    return found, np.sort(np.concatenate(left))


class _Box(NamedTuple):
    """Rows on the last axis, and the smallest box that holds them."""

    columns: np.ndarray
    weights: np.ndarray
    places: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def around(cls, columns: np.ndarray, weights: np.ndarray, places: np.ndarray) -> "_Box":
        ends = columns.min(axis=1, keepdims=True), columns.max(axis=1, keepdims=True)
        return cls(columns, weights, places, *ends)

    @property
    def size(self) -> np.ndarray:
        return self.high - self.low

    def _scaled(self, rows: slice | np.ndarray, end: float) -> np.ndarray:
        """The places of some rows in the box, from 0 to `end`."""
        return (self.columns[:, rows] - self.low) * (end / np.maximum(self.size, 1e-300))

    def _pieces(self) -> Iterator[slice]:
        return (slice(row, row + CACHED_ROWS) for row in range(0, len(self.places), CACHED_ROWS))

    def split(self, parts: int) -> list["_Box"]:
        child = np.zeros(len(self.places), np.uint8)  # a byte sorts in one pass
        for rows in self._pieces():
            for digits in self._scaled(rows, parts * (1 - 1e-9)).astype(np.uint8):
                child[rows] = child[rows] * parts + digits
        order = np.argsort(child, kind="stable")
        edges = np.unique(np.searchsorted(child[order], np.arange(parts ** len(self.low) + 1)))
        chosen = (order[first:last] for first, last in pairwise(edges))
        columns, weights, places = self[:3]
        return [self.around(columns.take(at, axis=1), weights[at], places[at]) for at in chosen]

    def nodes(self) -> np.ndarray:
        width = len(self.low)
        grid = chebyshev.chebpts2(NODES)[np.indices((NODES,) * width).reshape(width, -1)]
        return np.minimum(self.low + (grid + 1) / 2 * self.size, self.high).T

    def polynomials(self, rows: np.ndarray) -> np.ndarray:
        """Each Tₖ at some of the rows."""
        first, *others = chebyshev.chebvander(self._scaled(rows, 2) - 1, NODES - 1)
        return (first[:, :, None] * others[0][:, None]).reshape(-1, NODES**2) if others else first

    def moments(self) -> np.ndarray:
        """From those of the powers, which take half the work and at this degree are as exact."""
        total = 0.0
        for rows in self._pieces():
            places = self._scaled(rows, 2) - 1
            powers = np.ones((NODES, *places.shape))
            powers[0, 0] = self.weights[rows]
            for degree in range(1, NODES):
                np.multiply(powers[degree - 1], places, out=powers[degree])
            total += powers[:, 0] @ powers[:, 1].T if len(places) > 1 else powers.sum(axis=2)
        return _from_powers(len(self.low)) @ np.ravel(total)


class _Witnesses(NamedTuple):
    """A stratified sample of the rows by weight, solved exactly. It is the same in every pass."""

    number: np.ndarray  # for each row, its place in the sample, or −1
    shares: np.ndarray  # the weight that each stands for
    terms: Terms

    @classmethod
    def among(
        cls, rows: np.ndarray, weights: np.ndarray, solve: Callable[[np.ndarray], Terms]
    ) -> "_Witnesses":
        ends, number = np.cumsum(weights), np.full(len(rows), -1, np.int16)
        stride = ends[-1] / WITNESSES
        marks = stride * (np.arange(WITNESSES) + np.random.default_rng(0).random(WITNESSES))
        drawn, counts = np.unique(np.searchsorted(ends[:-1], marks), return_counts=True)
        number[drawn] = np.arange(len(drawn))
        return cls(number, stride * counts, solve(np.asarray(rows[drawn], float)))

    def heard(self, boxes: list[_Box], at_nodes: Terms, averages: Terms) -> Terms:
        """`averages`, with errors that include by how much each box misses its witnesses."""
        width = len(boxes[0].low)
        nodes = np.c_[at_nodes.energy, at_nodes.V].reshape(len(boxes), NODES**width, -1)
        exact, misses = np.c_[self.terms.energy, self.terms.V], np.zeros_like(nodes[:, 0])
        for box, coefficients, miss in zip(
            boxes, _transform(width)[0] @ nodes, misses, strict=True
        ):
            inside = np.flatnonzero((numbers := self.number[box.places]) >= 0)
            residuals = exact[numbers[inside]] - box.polynomials(inside) @ coefficients
            miss += self.shares[numbers[inside]] @ residuals / box.weights.sum()
        return averages._replace(
            error=averages.error + np.linalg.norm(misses[:, 1:], axis=1) + 0 * misses[:, 0],
            energy_error=averages.energy_error + np.abs(misses[:, 0]),
        )


@cache
def _from_powers(width: int) -> np.ndarray:
    rows = (chebyshev.cheb2poly(each) for each in np.eye(NODES))
    matrix = np.array([np.pad(row, (0, NODES - len(row))) for row in rows])
    return reduce(np.kron, [matrix] * width)


@cache
def _transform(width: int) -> tuple[np.ndarray, np.ndarray]:
    """The matrix from values at the nodes to coefficients, and each one's highest degree."""
    inverse = np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts2(NODES), NODES - 1))
    degrees = np.indices((NODES,) * width).reshape(width, -1).max(axis=0)
    return reduce(np.kron, [inverse] * width), degrees


def _integrated(boxes: list[_Box], at_nodes: Terms, width: int) -> StandIns:
    """Terms beyond the last coefficient alias to those before it, and so meet their moments.

    Let the top coefficients fall by q a degree. The next two meet the top moments, which are small.
    Those of twice the degree meet the box's whole weight, and have fallen by q⁴ even if they fall
    only as a power of the degree, as they do at a kink.
    """
    moments = np.array([box.moments() for box in boxes])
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
    squares = np.array([box.weights @ box.weights for box in boxes])
    return StandIns(mass, squares, averages, terms.energy.max(axis=1))
