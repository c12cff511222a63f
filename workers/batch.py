"""The batch worker: reads its own rows, answers a request about them, and returns small sums."""

from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from itertools import pairwise
from math import ceil
from typing import TYPE_CHECKING

import numpy as np

from georce.errors import InputError
from georce.geometry.registry import Space
from georce.solver import following
from georce.solver import points as point_maps
from georce.solver.protocol import Arrays, Batch, Layout
from georce.solver.requests import Moments, Points, Request, Selection, thin
from georce.storage.source import Rows, Source

if TYPE_CHECKING:
    from georce.storage.store.per_point import PerPointStore

Key = tuple[Selection, Batch, bool]


@dataclass(frozen=True)
class WorkerSpec:
    """All that a worker needs, on any node."""

    space: Space
    source: Source
    precision: str = "float64"
    per_point: "PerPointStore | None" = None


def layout_of(source: Source) -> Layout:
    n_groups = None if source.group_labels is None else len(source.group_labels)
    return Layout(
        source.n_rows, source.block_rows, source.block_weights, source.block_sums, n_groups
    )


class BatchWorker:
    def __init__(self, spec: WorkerSpec) -> None:
        self._spec, self._source = spec, spec.source
        self._geometry = spec.space.bind(spec.source.point_shape, spec.precision)
        # Weights near 1 keep their squares in range, whatever their unit.
        self._mean_weight = float(spec.source.block_weights.sum()) / spec.source.n_rows
        self._checked: set[int] = set()
        self._reader = ThreadPoolExecutor(1, "georce-prefetch")
        self._loaded: dict[Key, Future[Points]] = {}

    def run(self, request: Request, batch: Batch, upcoming: Batch | None = None) -> Arrays:
        """The answer for `batch`. Meanwhile `upcoming` is read in the background."""
        writes = isinstance(request, Moments) and request.per_point
        keys = [(request.selection, tuple(each), writes) for each in (batch, upcoming) if each]
        self._loaded = {
            key: self._loaded.get(key) or self._reader.submit(self._load, *key) for key in keys
        }
        try:
            points = self._loaded[keys[0]].result()
        except BaseException:
            self._loaded = {}
            raise
        sums = request.answer(self._geometry, points)
        if isinstance(request, Moments) and writes:
            self._write(request, batch, sums)
        return sums

    def close(self) -> None:
        self._reader.shutdown(cancel_futures=True)
        following.forget(self._geometry)
        self._loaded = {}

    def _load(self, selection: Selection, batch: Batch, keep_weightless: bool) -> Points:
        if selection.size is not None:
            return self._sample(batch, selection.size, selection.seed)
        return _join([self._read(unit, selection.slices, keep_weightless) for unit in batch])

    def _sample(self, batch: Batch, size: int, seed: int) -> Points:
        """A weighted sample. Unless they are all the blocks, they were drawn by their weight."""
        blocks, draws = np.unique(batch, return_counts=True)
        totals = self._source.block_weights
        scales = (
            np.ones(len(blocks))
            if len(blocks) == len(totals)
            else draws * totals.mean() / totals[blocks]
        )
        parts = []
        for block, scale in zip(blocks.tolist(), scales, strict=True):
            part = self._read(block, 1, keep_weightless=False)
            parts.append(thin(part._replace(weights=part.weights * scale), size, [seed, block]))
        return thin(_join(parts), size, [seed])

    def _read(self, unit: int, slices: int, keep_weightless: bool) -> Points:
        block, part = divmod(unit, slices)
        rows, first = self._source.read(block), block * self._source.block_rows
        if not self._source.checked and block not in self._checked:
            self._check(rows, first)
            self._checked.add(block)
        count = len(rows.points)
        weights = np.ones(count) if rows.weights is None else rows.weights / self._mean_weight
        points = Points(rows.points, weights, rows.groups, np.arange(first, first + count))
        if slices > 1:
            size = ceil(self._source.block_rows / slices)
            points = points.take(np.arange(part * size, min((part + 1) * size, count)))
        if rows.weights is None or points.weights.all():
            return points
        return points.take(
            np.flatnonzero(~np.isnan(points.rows[:, 0]) if keep_weightless else points.weights)
        )

    def _check(self, rows: Rows, first: int) -> None:
        present = np.flatnonzero(~np.isnan(rows.points[:, 0]))
        points = rows.points[present].reshape(-1, *self._source.point_shape)
        faults = [
            (present[mask.argmax()], why)
            for mask, why in self._spec.space.check(points)
            if mask.any()
        ]
        if faults:
            row, reason = min(faults)
            raise InputError(f"{self._source.locate(first + int(row))}: the point {reason}.")

    def _write(self, request: Moments, batch: Batch, sums: Arrays) -> None:
        """Moves the per-row results from `sums` to the store. Skipped rows stay NaN."""
        numbers, distances, places, steps = (
            sums.pop(f"row_{key}") for key in ("numbers", "distances", "places", "steps")
        )
        assert self._spec.per_point is not None, "per-point output needs a store"
        means = point_maps.encode(self._geometry, request.centers)
        logs = point_maps.to_tangent(self._geometry, means[places], steps)
        size, shape = self._source.block_rows, self._source.point_shape
        for block in batch:
            count = min(size, self._source.n_rows - block * size)
            inside = numbers // size == block
            distance, log = np.full(count, np.nan), np.full((count, *shape), np.nan)
            distance[numbers[inside] % size] = distances[inside]
            log[numbers[inside] % size] = logs[inside].reshape(-1, *shape)
            self._spec.per_point.write(block, distance, log)


def _join(parts: list[Points]) -> Points:
    if len(parts) == 1:
        return parts[0]
    rows, weights, groups, numbers = zip(*parts, strict=True)
    joined = None if groups[0] is None else np.concatenate(groups)
    return Points(_stacked(rows), np.concatenate(weights), joined, np.concatenate(numbers))


def _stacked(blocks: tuple[np.ndarray, ...]) -> np.ndarray:
    """`np.concatenate`, without the copy where the blocks are adjacent views of one array."""
    first = blocks[0]
    adjacent = first.base is not None and all(
        a.base is b.base
        and a.flags.c_contiguous
        and b.flags.c_contiguous
        and a.ctypes.data + a.nbytes == b.ctypes.data
        for a, b in pairwise(blocks)
    )
    if not adjacent:
        return np.concatenate(blocks)
    width, size = first.shape[1], first.itemsize
    shape = (sum(map(len, blocks)), width)
    return np.lib.stride_tricks.as_strided(first, shape, (width * size, size), writeable=False)
