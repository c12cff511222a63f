"""Which rows belong to which candidate, and the curves that are kept between them."""

from typing import NamedTuple

import numpy as np

from georce.geometry.backend import device
from georce.solver import records
from georce.solver.geodesic.mesh import Mesh
from georce.solver.protocol import Points


class Pairs(NamedTuple):
    """Every candidate with every row of its group, candidate by candidate."""

    owner: np.ndarray
    points: Points

    @classmethod
    def of(cls, groups: np.ndarray, points: Points) -> "Pairs":
        labels = np.zeros(len(points.rows), int) if points.groups is None else points.groups
        sizes = np.bincount(labels, minlength=groups.max() + 1)
        order, firsts = np.argsort(labels, kind="stable"), np.cumsum(sizes) - sizes
        rows = order[records.ranges(firsts[groups], sizes[groups])]
        return cls(np.arange(len(groups)).repeat(sizes[groups]), records.take(points, rows))


class KeptCurves(NamedTuple):
    """The curves of Algorithm 1, sorted by their candidates' serial numbers and then by row."""

    serial: np.ndarray
    mesh: Mesh

    @classmethod
    def of(cls, serial: np.ndarray, mesh: Mesh) -> "KeptCurves":
        order = np.argsort(serial, kind="stable")
        return cls(serial[order], mesh.take(order))

    def into(self, fresh: Mesh, serials: np.ndarray, owner: np.ndarray) -> Mesh:
        """`fresh`, with the curves that are kept for any of its owners."""
        serial = serials[owner]
        kept = np.flatnonzero(np.isin(serial, self.serial))
        within = kept - np.searchsorted(owner, owner[kept])
        return fresh.put(kept, self.mesh.take(np.searchsorted(self.serial, serial[kept]) + within))


def padded(parts: list[Points]) -> Points:
    """The parts end to end, in arrays that are ready for the device."""
    size = device.padded_size(sum(len(part.rows) for part in parts))
    rows, weights, groups, numbers = zip(*parts, strict=True)
    return Points(
        device.padded(*rows, size=size, filling=np.nan),
        device.padded(*weights, size=size, filling=0),
        None if groups[0] is None else device.padded(*groups, size=size, filling=0),
        device.padded(*numbers, size=size, filling=0),
    )


def weighted(points: Points) -> Points:
    """Without the rows that have no weight."""
    if points.weights.all():
        return points
    kept = np.flatnonzero(points.weights)
    is_prefix = len(kept) and kept[-1] == len(kept) - 1
    return records.take(points, slice(len(kept)) if is_prefix else kept)
