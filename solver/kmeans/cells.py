"""Queries about the cells of some centres: the sets of rows that are nearest to each."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from georce.geometry.manifold import Manifold
from georce.solver import points as point_maps
from georce.solver import records, shooting
from georce.solver.geodesic import pairwise
from georce.solver.geodesic.choice import logarithms
from georce.solver.geodesic.formula import function_of
from georce.solver.protocol import Form, Points, Query
from georce.solver.results.moments import PerPoint, farthest
from georce.solver.terms import Tolerances, W_side


class Cells(NamedTuple):
    """Sums for each centre, in the frame there."""

    size: np.ndarray  # its rows, with or without weight
    weight: np.ndarray
    energy: np.ndarray  # Σ w dist²
    V: np.ndarray
    W: np.ndarray
    error: np.ndarray  # of V
    fingerprint: np.ndarray  # changes when a row with weight joins or leaves
    unsure: np.ndarray  # rows that lack a geodesic to some other centre
    failed_row: np.ndarray  # 1 + a row that has none to this one, or 0
    reach: np.ndarray  # the distance of the farthest row
    far_row: np.ndarray

    def merge(self, later: "Cells") -> "Cells":
        added = (a + b for a, b in zip(self[:-3], later[:-3], strict=True))
        far = records.select(later.reach > self.reach, later, self)
        return Cells._make((*added, np.maximum(self.failed_row, later.failed_row), *far[-2:]))


class Labels(NamedTuple):
    outliers: np.ndarray
    per_point: PerPoint | None

    def merge(self, later: "Labels") -> "Labels":
        return Labels(farthest(np.r_[self.outliers, later.outliers]), None)


@dataclass(frozen=True)
class Partition(Query):
    centers: np.ndarray  # as rows
    closed_form: bool
    tol: float  # of the distances that decide a row's cell

    def nearest(self, manifold: Manifold, rows: np.ndarray) -> pairwise.Nearest:
        return pairwise.nearest(manifold, self.centers, rows, self.closed_form, self.tol)


@dataclass(frozen=True)
class Assign(Partition):
    """One pass of Lloyd's algorithm: each row goes to its cell, and joins GEORCE's sums there."""

    accuracy: float

    @np.errstate(all="ignore")
    def answer(self, manifold: Manifold, points: Points) -> Cells:
        points, size = present(points), len(self.centers)
        found = self.nearest(manifold, points.rows)
        count = np.bincount(found.center, minlength=size)
        order = np.argsort(found.center.astype(np.min_scalar_type(size)), kind="stable")
        order = order[points.weights[order] > 0]
        points, (owner, _, is_sure) = records.take(points, order), records.take(found, order)
        edges = np.searchsorted(owner, np.arange(size + 1))
        cells = [(k, slice(*edges[k : k + 2])) for k in np.flatnonzero(np.diff(edges))]

        def total(values: np.ndarray) -> np.ndarray:
            sums = np.zeros((size, *values.shape[1:]))
            for k, part in cells:
                sums[k] = np.tensordot(points.weights[part], values[part], 1)
            return sums

        centers, weight = point_maps.decode(manifold, self.centers), total(np.ones(len(owner)))
        if self.closed_form:
            distance, V, error = np.zeros(len(owner)), np.zeros((size, manifold.dim)), 0 * weight
            for k, part in cells:
                near = function_of(manifold, points.rows[part], points.weights[part]).at(centers[k])
                distance[part], V[k] = near.distances, weight[k] * near.in_frame(near.V)
                error[k] = weight[k] * near.rounding
            W = weight.reshape(size, *(W_side(manifold, True),) * 2)
        else:
            tolerances = Tolerances(self.closed_form, self.accuracy)
            terms = logarithms(manifold, centers[owner], points.rows, tolerances)
            distance = np.sqrt(terms.energy)
            V, W, error = (total(np.nan_to_num(each)) for each in (terms.V, terms.W, terms.error))

        failed, reach, far_row = np.zeros(size), np.zeros(size), np.zeros(self.centers.shape)
        is_lost, distance = np.isnan(distance), np.nan_to_num(distance)
        np.maximum.at(failed, owner[is_lost], points.numbers[is_lost] + 1)
        for k, part in cells:
            far = part.start + distance[part].argmax()
            reach[k], far_row[k] = distance[far], points.rows[far]
        marks = (np.bincount(owner, each, size) for each in (_hashed(points.numbers), ~is_sure))
        return Cells._make(
            (count, weight, total(distance**2), V, W, error, *marks, failed, reach, far_row)
        )


@dataclass(frozen=True)
class Grouped(Partition):
    """Any other query, with the cells as its groups."""

    query: Query

    def form(self, manifold: Manifold) -> Form:
        return self.query.form(manifold)

    def answer(self, manifold: Manifold, points: Points) -> Any:
        groups, is_there = np.zeros(len(points.rows), np.int32), points.weights > 0
        groups[is_there] = self.nearest(manifold, points.rows[is_there]).center
        return self.query.answer(manifold, points._replace(groups=groups))


@dataclass(frozen=True)
class Label(Partition):
    """Each row's cell and distance and, given `tolerances`, its logarithm."""

    tolerances: Tolerances | None

    def answer(self, manifold: Manifold, points: Points) -> Labels:
        points, logs = present(points), None
        owner, energy, _ = self.nearest(manifold, points.rows)
        distance = np.sqrt(np.where(energy < np.inf, energy, np.nan))
        if self.tolerances is not None and len(owner):
            centers = point_maps.decode(manifold, self.centers)[owner]
            V = logarithms(manifold, centers, points.rows, self.tolerances).V
            steps = shooting.velocities(manifold, centers, V)
            logs = point_maps.to_tangent(manifold, self.centers[owner], steps)
        per_point = PerPoint(points.numbers, distance, logs, np.where(energy < np.inf, owner, -1))
        return Labels(farthest(np.c_[np.nan_to_num(distance), points.numbers]), per_point)


def present(points: Points) -> Points:
    """Without skipped rows and padding."""
    is_there = ~np.isnan(points.rows[:, 0])
    return points if is_there.all() else records.take(points, is_there)


def _hashed(numbers: np.ndarray) -> np.ndarray:
    """Values of which no two sets have the same sum but by chance, from SplitMix64's mixer."""
    mixed = (numbers + 1).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    return ((mixed ^ mixed >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)).astype(float)
