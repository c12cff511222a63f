"""Writing a point store from a stream of raw rows, in parallel and in bounded memory."""

import os
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from georce.storage import files
from georce.storage.limits import STORE_BLOCK_ROWS, rows_per_block
from georce.storage.rows.doubts import Extremes
from georce.storage.rows.labels import LabelEncoder, near_twins
from georce.storage.rows.raw import Progress, RawRows, Reader, Schema
from georce.storage.rows.validation import (
    Faults,
    blank,
    block_totals,
    find_faults,
    require_mass,
    value_range,
)
from georce.storage.source import LOOKED_AT, Expectation, Skipped
from georce.storage.store import manifest
from georce.storage.store.reading import StoreSource
from georce.storage.store.staging import Draft, draft_of, holds
from georce.storage.store.swapping import share

# Beyond this the disk sets the pace, and each thread holds rows in memory.
MAX_THREADS = 8
# Tasks in one wave, for each thread: enough that few threads idle at the wave's end.
TASKS_PER_THREAD = 2


@dataclass(frozen=True)
class StoreSpec:
    """What store to write."""

    name: str  # of the input, for messages
    schema: Schema
    recipe: str
    skip: bool = False
    description: dict[str, Any] = field(default_factory=dict)


class _Part(NamedTuple):
    """Checked rows on their way into a block."""

    points: np.ndarray
    weights: np.ndarray | None
    groups: np.ndarray | None
    lines: np.ndarray
    skipped: np.ndarray

    def cut(self, rows: slice) -> "_Part":
        return _Part._make(None if array is None else array[rows] for array in self)


def make_store(
    url: str,
    recipe: str,
    overwrite: bool,
    write: Callable[[Draft], None],
    outdated: Sequence[str] = (),
) -> StoreSource:
    """The store of `recipe`, which `write` makes unless it is there, or another writer makes it."""
    if holds(url, recipe, overwrite, outdated):  # before the lock, which would touch the place
        return StoreSource(url)
    with draft_of(url) as draft:
        if is_new := not holds(url, recipe, overwrite, outdated):
            write(draft)
        return StoreSource(url, checked=is_new)


def write_store(
    draft: Draft,
    spec: StoreSpec,
    readers: Sequence[Reader],
    expect: Expectation = Expectation(),  # noqa: B008 (it is frozen)
    progress: Callable[[int, int, float | None], None] | None = None,
    before_publishing: Callable[[], None] | None = None,
    base: StoreSource | None = None,
) -> None:
    """Write the rows of `readers`, in order; after those of `base`, if that store is to grow.

    Dask runs one wave at a time, in which it fetches the next rows, parses and checks the
    present ones, and writes the blocks of the last. `progress` takes the rows so far, the
    number of the reader, and the share of it that has been read.
    """
    from dask.threaded import get

    threads = min(MAX_THREADS, _processors())
    tasks = _numbered_tasks(readers)
    counts = [0] * len(readers)

    def fetch() -> list[tuple[int, Callable[[], RawRows]]]:
        return list(islice(tasks, threads * TASKS_PER_THREAD))

    def parse(task: Callable[[], RawRows]) -> tuple[RawRows, Faults | None]:
        raw = task()
        raw.points = raw.points.astype(spec.schema.dtype, copy=False)
        return raw, find_faults(raw, spec.schema, expect)

    expect = _fitted(expect, spec, readers, base)
    draft.begin(spec.recipe)
    with ThreadPoolExecutor(threads) as pool:
        writer = _BlockWriter(draft.url, spec, base.block_rows if base else None)
        if base:
            writer.start_from(base, pool)
        wave = fetch()
        while wave or writer.has_rows():
            jobs: list[Callable[[], Any]] = [fetch, *(partial(parse, task) for _, task in wave)]
            jobs += writer.take_writes(last=not wave)
            graph = {("wave", number): (job,) for number, job in enumerate(jobs)}
            following, *parsed = get(graph, list(graph), pool=pool)
            for (reader, _), (raw, faults) in zip(wave, parsed, strict=False):
                writer.add(raw, faults)
                counts[reader] += len(raw.points)
                if progress:
                    progress(writer.n_rows - (base.n_rows if base else 0), reader, raw.share)
            wave = following
        origins = [(*reader.origin, count) for reader, count in zip(readers, counts, strict=True)]
        notes = list(dict.fromkeys(note for reader in readers for note in reader.notes))
        if base:
            origins, notes = [*base.manifest.origins, *origins], [*base.manifest.notes, *notes]
        finished = writer.finish(origins, notes)
    if before_publishing:
        before_publishing()
    draft.publish(finished)


def in_rows(progress: Progress | None, sizes: Sequence[int]) -> Callable[..., None] | None:
    """Adapt `progress` to `write_store`, estimating all rows from the sizes of the files."""
    before = np.cumsum([0, *sizes])

    def report(rows: int, reader: int, share: float | None) -> None:
        done = 0 if share is None else before[reader] + share * sizes[reader]
        if progress:
            progress(rows, max(rows, round(rows * before[-1] / done)) if done else None)

    return report if progress else None


def _processors() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _fitted(
    expect: Expectation, spec: StoreSpec, readers: Sequence[Reader], base: StoreSource | None
) -> Expectation:
    """To the store's rows, or else to the first new ones, which are too few to skip others by."""
    if expect.fit is None or base is not None:
        return base.fitted(expect) if base else expect
    first = np.zeros((0, spec.schema.width))
    with closing(_numbered_tasks(readers)) as tasks:
        while len(first) < LOOKED_AT and (task := next(tasks, None)):
            first = np.r_[first, task[1]().points]
    fitted = expect.fitted(lambda start: first[start:], len(first), spec.schema.point_shape)
    return replace(fitted, check=None) if spec.skip and fitted.check != expect.check else fitted


def _numbered_tasks(
    readers: Sequence[Reader],
) -> Generator[tuple[int, Callable[[], RawRows]], None, None]:
    for number, reader in enumerate(readers):
        for task in reader.tasks():
            yield number, task


class _BlockWriter:
    """Cuts raw rows into blocks, and keeps what the store must know of each."""

    def __init__(self, url: str, spec: StoreSpec, block_rows: int | None) -> None:
        self.spec, self.schema = spec, spec.schema
        self.block_rows = block_rows or rows_per_block(self.schema.width, STORE_BLOCK_ROWS)
        self.arrays = arrays = manifest.StoreArrays(url, self.schema, self.block_rows)
        self.by_row = [arrays.points]
        self.by_row += [] if self.schema.weights is None else [arrays.weights]
        self.by_row += [] if self.schema.group_by is None else [arrays.groups]
        for array in self.by_row:
            files.makedirs(array.url)
        self.n_rows = self.n_skipped = self.n_blocks = 0
        self.labels, self.group_sizes = LabelEncoder(), np.zeros(0, np.int64)
        self.open_block: list[_Part] = []
        self.full_blocks: list[list[_Part]] = []
        self.written: dict[int, tuple[np.ndarray, list[int], tuple[float, float]]] = {}
        self.unlisted: list[str] = []
        self.first_skipped: Skipped | None = None
        self.extremes: Extremes | None = Extremes()

    def start_from(self, base: StoreSource, pool: ThreadPoolExecutor) -> None:
        """Take over a store: its full blocks as they are, and its last rows as an open block."""
        self.n_rows, self.extremes = base.n_rows, base.manifest.extremes
        self.n_blocks, count = divmod(base.n_rows, self.block_rows)
        ours, theirs = self.arrays, base.version.arrays
        pairs = [
            (theirs.points, ours.points),
            (theirs.weights, ours.weights),
            (theirs.groups, ours.groups),
        ]
        chunks = []
        for block, entry in enumerate(base.index[: self.n_blocks].tolist()):
            totals = np.append(base.block_weights[block], base.block_sums[block])
            self.written[block] = totals, entry, (np.inf, -np.inf)
            held = [pair for pair in pairs if pair[1] in self.by_row]
            held += [(theirs.lines, ours.lines)] * (
                entry[manifest.FIRST_LINE] == manifest.IRREGULAR
            )
            chunks += [(old.chunk_url(block), new.chunk_url(block)) for old, new in held]
        if (base.index[:, manifest.FIRST_LINE] == manifest.IRREGULAR).any():
            files.makedirs(ours.lines.url)
        list(pool.map(lambda urls: share(*urls), chunks))
        if count:
            points, weights, groups = base.read(self.n_blocks)
            lines = base.lines(self.n_blocks)[:count]
            weights = None if self.schema.weights is None else weights
            self.open_block = [_Part(points, weights, groups, lines, np.isnan(points[:, 0]))]
        if base.group_labels is not None and base.group_sizes is not None:
            self.labels.positions = {label: code for code, label in enumerate(base.group_labels)}
            self.group_sizes = base.group_sizes
        self._list(base.skipped())

    def add(self, raw: RawRows, faults: Faults | None) -> None:
        """Take the next rows."""
        points, weights, groups, count = raw.points, raw.weights, None, len(raw.points)
        if faults:
            if not self.spec.skip:
                raise faults.error()
            self._list(faults.records())
            points, blanked = blank(points, weights, faults.mask)
            weights = None if weights is None else blanked
        if raw.labels is not None:
            groups = self.labels.enter(raw.labels, faults.mask if faults else None)
            kept = groups[~faults.mask] if faults else groups
            sizes = np.bincount(kept, minlength=len(self.labels.positions))
            sizes[: len(self.group_sizes)] += self.group_sizes
            self.group_sizes = sizes
        lines = raw.lines
        if isinstance(lines, int):
            lines = np.arange(lines, lines + count)
        skipped = faults.mask if faults else np.zeros(count, bool)
        part, start = _Part(points, weights, groups, lines, skipped), 0
        while start < count:
            taken = min(count - start, self.block_rows - self.n_rows % self.block_rows)
            self.open_block.append(part.cut(slice(start, start + taken)))
            start, self.n_rows = start + taken, self.n_rows + taken
            if self.n_rows % self.block_rows == 0:
                self.full_blocks.append(self.open_block)
                self.open_block = []

    def has_rows(self) -> bool:
        return bool(self.open_block or self.full_blocks)

    def take_writes(self, last: bool) -> list[Callable[[], None]]:
        """A task for each block that is ready."""
        blocks, self.full_blocks = self.full_blocks, []
        if last and self.open_block:
            blocks, self.open_block = [*blocks, self.open_block], []
        first, self.n_blocks = self.n_blocks, self.n_blocks + len(blocks)
        return [partial(self._write, block, parts) for block, parts in enumerate(blocks, first)]

    def _write(self, block: int, parts: list[_Part]) -> None:
        rows, arrays = parts[0], self.arrays
        if len(parts) > 1:
            fields = zip(*parts, strict=True)
            rows = _Part._make(None if each[0] is None else np.concatenate(each) for each in fields)
        first_line = int(rows.lines[0])
        if (np.diff(rows.lines) != 1).any():
            first_line = manifest.IRREGULAR
            files.makedirs(arrays.lines.url)
            arrays.lines.write(block, rows.lines)
        entry = [
            arrays.points.write(block, rows.points),
            0 if rows.weights is None else arrays.weights.write(block, rows.weights),
            0 if rows.groups is None else arrays.groups.write(block, rows.groups),
            first_line,
        ]
        skipped = rows.skipped if rows.skipped.any() else None
        totals = block_totals(rows.points, rows.weights, skipped, self.block_rows)
        self.written[block] = totals[0], entry, value_range(rows.points, skipped)

    def _list(self, records: Iterator[Skipped]) -> None:
        for record in records:
            self.first_skipped = self.first_skipped or record
            self.unlisted += map(str, record)
            self.n_skipped += 1
            if self.n_skipped % manifest.SKIPPED_PER_CHUNK == 0:
                self._write_listed()

    def _write_listed(self) -> None:
        files.makedirs(self.arrays.skipped.url)
        chunk = (self.n_skipped - 1) // manifest.SKIPPED_PER_CHUNK
        self.arrays.skipped.write(chunk, self.unlisted)
        self.unlisted = []

    def finish(self, origins: list[Any], notes: list[str]) -> manifest.Manifest:
        """Write the tables and the arrays' descriptions, and give the manifest to publish."""
        arrays, spec, blocks = self.arrays, self.spec, range(self.n_blocks)
        totals = np.array([self.written[block][0] for block in blocks])
        index = np.array([self.written[block][1] for block in blocks])
        require_mass(spec.name, self.n_rows, self.n_skipped, totals, self.first_skipped)
        arrays.block_totals(self.n_blocks).write_all(totals)
        arrays.block_index(self.n_blocks).write_all(index)
        labels = list(self.labels.positions)
        if labels:
            arrays.group_labels(len(labels)).write_all(labels)
            arrays.group_sizes(len(labels)).write_all(self.group_sizes)
        if self.unlisted:
            self._write_listed()
        if self.n_skipped:
            files.write_bytes(*arrays.skipped.metadata(self.n_skipped))
        irregular = (index[:, manifest.FIRST_LINE] == manifest.IRREGULAR).any()
        for array in self.by_row + ([arrays.lines] if irregular else []):
            files.write_bytes(*array.metadata(self.n_rows))
        extremes = self.extremes
        for block in blocks:
            extremes = extremes and extremes.including(*self.written[block][2], block)
        return manifest.Manifest(
            schema=self.schema,
            n_rows=self.n_rows,
            block_rows=self.block_rows,
            n_skipped=self.n_skipped,
            n_groups=len(labels),
            fingerprint=manifest.fingerprint(
                self.schema, self.n_rows, self.n_skipped, index, labels or None
            ),
            recipe=spec.recipe,
            origins=origins,
            notes=list(dict.fromkeys(notes + near_twins(labels))),
            description=spec.description | {"extremes": extremes},
        )
