"""The batch worker: reads its own rows, and answers a query about them."""

from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from math import ceil, prod
from typing import TYPE_CHECKING, Any

import numpy as np

from georce.geometry.backend import device
from georce.geometry.registry import Space
from georce.solver import records, shuffle
from georce.solver.kmeans.cells import Labels
from georce.solver.protocol import Batch, Form, Layout, Points, Query, Selection
from georce.solver.results.moments import Moments, PerPoint
from georce.solver.rows import as_one, by_weight, thin, weighted
from georce.storage.expectation import expectation_of
from georce.storage.rows.validation import require_valid_rows
from georce.storage.source import ORIGINS, Rows, Source

if TYPE_CHECKING:
    from georce.storage.store.per_point import HeldPerPoint, PerPointStore

Key = tuple[Selection, Form, Batch]


@dataclass(frozen=True)
class WorkerSpec:
    """All that a worker needs, on any node."""

    space: Space
    source: Source
    precision: str = "float64"
    per_point: "PerPointStore | HeldPerPoint | None" = None


@dataclass
class _Window:
    blocks: Batch
    rows: Rows

    @cached_property
    def cumulative_weights(self) -> np.ndarray:
        points, weights, _ = self.rows
        return np.cumsum(np.ones(len(points)) if weights is None else weights)


def layout_of(source: Source) -> Layout:
    n_groups = None if source.group_labels is None else len(source.group_labels)
    return Layout(
        source.n_rows,
        source.block_rows,
        source.block_weights,
        lambda: source.block_sums,
        n_groups,
        source.group_sizes,
    )


class BatchWorker:
    def __init__(self, spec: WorkerSpec) -> None:
        self._spec, self._source = spec, spec.source
        self._manifold = spec.space.bind(spec.source.point_shape, spec.precision)
        # Weights near 1 keep their squares in range, whatever their unit.
        self._mean_weight = float(spec.source.block_weights.sum()) / spec.source.n_rows
        self._checked: set[int] = set()
        self._window: _Window | None = None
        self._reader = ThreadPoolExecutor(1, "georce-prefetch")
        self._loaded: dict[Key, Future[list[Points]]] = {}

    def run(self, query: Query, batch: Batch, upcoming: Batch | None = None) -> Any:
        """The answer for `batch`. Meanwhile `upcoming` is read, and sent to the device."""
        form = query.form(self._manifold)
        now, later = ((query.selection, form, tuple(each or ())) for each in (batch, upcoming))
        loaded, self._loaded = self._loaded, {}
        parts = loaded[now].result() if now in loaded else self._load(*now)
        self._loaded = {now: loaded.get(now) or _done(parts)}
        if upcoming:
            self._loaded[later] = loaded.get(later) or self._reader.submit(self._load, *later)
        return self._answer(query, batch, parts)

    def run_alone(self, query: Query, batch: Batch) -> Any:
        """`run` with nothing read ahead, so that several threads may call it at once."""
        return self._answer(
            query, batch, self._load(query.selection, query.form(self._manifold), batch)
        )

    def _answer(self, query: Query, batch: Batch, parts: list[Points]) -> Any:
        answers = (device.within_memory(partial(query.answer, self._manifold, p)) for p in parts)
        answer = reduce(lambda first, second: first.merge(second), answers)
        if isinstance(answer, Moments | Labels) and answer.per_point is not None:
            self._write(batch, answer.per_point)
            return answer._replace(per_point=None)
        return answer

    def close(self) -> None:
        self._reader.shutdown(cancel_futures=True)
        self._loaded, self._window = {}, None

    def _load(self, selection: Selection, form: Form, batch: Batch) -> list[Points]:
        if selection.shards:
            return [selection.shards(*batch)]
        if selection.size is not None and not selection.is_drawn:
            return [self._sample(batch, selection.size, selection.seed)]
        if selection.is_drawn:
            parts = [self._draw(selection, *batch)]
        else:
            parts = [self._read(unit, selection.slices, selection.is_checked) for unit in batch]
        return parts if form == "apart" else [as_one(parts, form, selection.room)]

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
            part = weighted(self._read(block, 1))
            parts.append(thin(part._replace(weights=part.weights * scale), size, [seed, block]))
        return thin(records.joined(parts), size, [seed])

    def _draw(self, selection: Selection, start: int, stop: int, *window: int) -> Points:
        """A stretch of the shuffle. The window stays, since the next is likely to be of it too."""
        blocks, size = tuple(sorted(window)), self._source.block_rows
        if (held := self._window) is None or held.blocks != blocks:
            self._window = held = None  # its memory is free before the next is read
            self._window = held = _Window(blocks, self._whole(blocks))
        rows, places, count = held.rows, np.arange(start, stop), len(held.rows.points)
        if selection.size is not None:
            places = by_weight(held.cumulative_weights, selection.size, selection.seed)
            rows = Rows(rows.points[places], None, None)
        elif stop - start < count:
            places = shuffle.drawn(count, size, (selection.seed, blocks[0]), start, stop)
            rows = records.each(lambda array: array.take(places, axis=0), rows)
        block, offset = np.divmod(places, size)
        return self._points(rows, np.take(blocks, block) * size + offset, selection.is_checked)

    def _whole(self, blocks: Batch) -> Rows:
        source: Any = self._source
        if getattr(source, "in_memory", False) and len(blocks) == len(source.block_weights):
            return source.read(0, len(blocks))  # without a copy
        return records.joined([source.read(block) for block in blocks])

    def _read(self, unit: int, slices: int, is_checked: bool = False) -> Points:
        block, part = divmod(unit, slices)
        rows, first = self._source.read(block), block * self._source.block_rows
        is_checked |= block in self._checked
        points = self._points(rows, np.arange(first, first + len(rows.points)), is_checked)
        self._checked.add(block)
        size = ceil(self._source.block_rows / slices)
        return records.take(points, slice(part * size, (part + 1) * size))

    def _points(self, rows: Rows, numbers: np.ndarray, is_checked: bool) -> Points:
        if not (is_checked or self._source.checked):
            require_valid_rows(self._source, numbers, rows.points, expectation_of(self._spec.space))
        weights = (
            np.ones(len(numbers)) if rows.weights is None else rows.weights / self._mean_weight
        )
        return Points(rows.points, weights, rows.groups, numbers)

    def _write(self, batch: Batch, found: PerPoint) -> None:
        """Skipped rows stay NaN, and in cluster −1."""
        store, size, numbers = self._spec.per_point, self._source.block_rows, found.numbers
        assert store is not None, "per-point output needs a store"
        arrays: dict[str, Any] = {"distance": found.distances, "log": found.logs}
        arrays["cluster"] = found.clusters
        for block in batch:
            count, inside = min(size, self._source.n_rows - block * size), numbers // size == block
            blocks = []
            for name in store.names:
                if name in ORIGINS:
                    blocks.append(self._source.origins(block)[ORIGINS.index(name)])
                    continue
                width = (prod(self._source.point_shape),) * (name == "log")
                blocks.append(
                    np.full((count, *width), np.int32(-1) if name == "cluster" else np.nan)
                )
                if inside.any():
                    blocks[-1][numbers[inside] % size] = arrays[name][inside]
            store.write(block, *blocks)


def _done(parts: list[Points]) -> Future[list[Points]]:
    future = Future[list[Points]]()
    future.set_result(parts)
    return future
