"""Queries about the cells of some centres: the sets of rows that are nearest to each."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from georce.geometry.backend import device
from georce.geometry.manifold import Manifold
from georce.solver import legendre, records
from georce.solver import points as point_maps
from georce.solver.descent.objectives import Mean
from georce.solver.geodesic import pairwise
from georce.solver.geodesic.choice import geodesics_for, logarithms
from georce.solver.geodesic.formula import function_of
from georce.solver.geodesic.source import Workload
from georce.solver.protocol import Form, Points, Query
from georce.solver.results.moments import PerPoint, farthest
from georce.solver.rows import Pairs
from georce.solver.terms import Tolerances

Totals = tuple[np.ndarray, ...]
"""The weight, energy, V, W, error and failed row of each cell."""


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
    job_rows: int = field(default=0, kw_only=True)  # that the whole run reads

    def nearest(self, manifold: Manifold, rows: np.ndarray) -> pairwise.Nearest:
        given = self.closed_form, self.tol, self.selection.room, self.job_rows
        return pairwise.nearest(manifold, self.centers, rows, *given)


@dataclass(frozen=True)
class Assign(Partition):
    """One pass of Lloyd's algorithm: each row goes to its cell, and joins GEORCE's sums there."""

    accuracy: float

    @np.errstate(all="ignore")
    def answer(self, manifold: Manifold, points: Points) -> Cells:
        points, size = present(points), len(self.centers)
        found = self.nearest(manifold, points.rows)
        count = np.bincount(found.center, minlength=size)
        points, (owner, energy, is_sure) = records.take((points, found), points.weights > 0)
        centers = point_maps.decode(manifold, self.centers)
        is_on_host = self.closed_form and not device.is_bulk(
            self.selection.room * points.rows.shape[1]
        )
        add_up = _by_formula if is_on_host else self._by_geodesics
        weight, energy_sum, V, W, error, failed = add_up(
            manifold, centers, points._replace(groups=owner.astype(np.int32, copy=False))
        )

        squares, reach = np.where(energy < np.inf, energy, 0), np.zeros(size)
        np.maximum.at(reach, owner, squares)
        far_row, far = np.zeros(self.centers.shape), np.flatnonzero(squares == reach[owner])[::-1]
        far_row[owner[far]] = points.rows[far]
        marks = (np.bincount(owner, each, size) for each in (_hashed(points.numbers), ~is_sure))
        return Cells._make(
            (count, weight, energy_sum, V, W, error, *marks, failed, np.sqrt(reach), far_row)
        )

    def _by_geodesics(self, manifold: Manifold, centers: np.ndarray, points: Points) -> Totals:
        room, size = self.selection.room, len(centers)
        workload = Workload(room if self.closed_form else max(room, self.job_rows), n_groups=size)
        geodesics = geodesics_for(manifold, Tolerances(self.closed_form, self.accuracy), workload)
        sums = geodesics.evaluate(Mean(), centers, np.arange(size), geodesics.padded(points, room))
        return sums.weight, sums.energy, sums.V, sums.W, sums.error, sums.failed_row


def _by_formula(manifold: Manifold, centers: np.ndarray, points: Points) -> Totals:
    """In NumPy, where a space may have a cell's sums more cheaply than its logarithms."""
    size = len(centers)
    points = records.take(points, records.stable_order(points.groups))
    (weight, energy, error, failed), V = np.zeros((4, size)), np.zeros((size, manifold.dim))
    for k, run in enumerate(Pairs(points.groups, points).runs(size)):
        if len(weights := points.weights[run]):
            near = function_of(manifold, points.rows[run], weights).at(centers[k])
            weight[k], energy[k] = weights.sum(), weights @ np.nan_to_num(near.distances) ** 2
            V[k], error[k] = weight[k] * near.in_frame(near.V), weight[k] * near.rounding
            failed[k] = points.numbers[run][np.isnan(near.distances)].max(initial=-1) + 1
    return weight, energy, V, weight[:, None, None], error, failed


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
            steps = legendre.velocities(manifold, centers, V)
            logs = point_maps.to_tangent(manifold, self.centers[owner], steps)
        per_point = PerPoint(points.numbers, distance, logs, np.where(energy < np.inf, owner, -1))
        return Labels(farthest(np.c_[np.nan_to_num(distance), points.numbers]), per_point)


def present(points: Points) -> Points:
    """Without skipped rows and padding."""
    is_there = ~np.isnan(points.rows[:, 0])
    return points if is_there.all() else records.take(points, is_there)


def relative_cost(n_centers: int) -> float:
    """Of a row that first finds the nearest of so many centres, against one that has its own."""
    return 1 + n_centers / 4


def _hashed(numbers: np.ndarray) -> np.ndarray:
    """Values of which no two sets have the same sum but by chance, from SplitMix64's mixer."""
    mixed = (numbers + 1).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    return ((mixed ^ mixed >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)).astype(float)
