"""Selections of a batch's rows: those with weight, a sample, and those of each centre."""

from functools import partial
from itertools import pairwise, starmap
from typing import NamedTuple

import numpy as np

from georce.geometry.backend import device
from georce.solver import records
from georce.solver.protocol import Form, Points


class Pairs(NamedTuple):
    """Every centre with every row of its group, centre by centre."""

    owner: np.ndarray
    points: Points

    @classmethod
    def of(cls, groups: np.ndarray, points: Points) -> "Pairs":
        labels = np.zeros(len(points.rows), int) if points.groups is None else points.groups
        sizes = np.bincount(labels, minlength=groups.max() + 1)
        order, firsts = records.stable_order(labels), np.cumsum(sizes) - sizes
        rows = order[records.ranges(firsts[groups], sizes[groups])]
        return cls(np.arange(len(groups)).repeat(sizes[groups]), records.take(points, rows))

    def ends(self, centers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The centres and rows of the geodesics. A single centre is not repeated."""
        return centers if len(centers) == 1 else centers[self.owner], self.points.rows

    def runs(self, count: int) -> list[slice]:
        """The rows of each of `count` centres."""
        return list(starmap(slice, pairwise(np.searchsorted(self.owner, np.arange(count + 1)))))


def padded(parts: list[Points], room: int = 0, fills: bool = False) -> Points:
    """The parts end to end, in arrays that are ready for the device."""
    size = device.padded_size(max(room, sum(len(part.rows) for part in parts)))
    rows, weights, groups, numbers = zip(*parts, strict=True)
    pad = partial(device.padded, size=size, filling=0)
    return Points(
        pad(*rows, filling=np.nan, fills=fills),
        pad(*weights),
        None if groups[0] is None else pad(*groups),
        pad(*numbers),
    )


def as_one(parts: list[Points], form: Form, room: int) -> Points:
    """The parts end to end, in the form that a query takes."""
    if form not in ("padded", "sent"):
        return records.joined(parts)
    points = padded(parts, room, fills=form == "sent")
    if form == "sent":
        device.send_ahead(points)
    return points


def weighted(points: Points) -> Points:
    """Without the rows that have no weight."""
    if points.weights.all():
        return points
    kept = np.flatnonzero(points.weights)
    is_prefix = len(kept) and kept[-1] == len(kept) - 1
    return records.take(points, slice(len(kept)) if is_prefix else kept)


def by_weight(ends: np.ndarray, size: int, seed: int) -> np.ndarray:
    """The places of `size` rows, drawn with replacement. `ends` are the cumulative weights."""
    marks = np.sort(np.random.default_rng(seed).random(size)) * ends[-1]
    return np.searchsorted(ends[:-1], marks, "right")


def thin(points: Points, size: int, seed: list[int]) -> Points:
    """Priority sampling (Duffield, Lund and Thorup, 2007): unbiased, and heavy rows stay."""
    if len(points.rows) <= size:
        return points
    priority = points.weights / (1 - np.random.default_rng(seed).random(len(points.rows)))
    threshold = np.partition(priority, -size - 1)[-size - 1]
    sample = records.take(points, np.flatnonzero(priority > threshold))
    return sample._replace(weights=np.maximum(sample.weights, threshold))
