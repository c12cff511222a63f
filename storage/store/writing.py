"""Writing a point store from a stream of raw rows, in parallel and in bounded memory."""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from georce.storage import files
from georce.storage.limits import STORE_BLOCK_ROWS, rows_per_block
from georce.storage.options import ReadOptions
from georce.storage.rows.doubts import Extremes
from georce.storage.rows.labels import LabelEncoder, near_twins
from georce.storage.rows.raw import Progress, Reader, Schema, UnwantedError
from georce.storage.rows.validation import (
    FILTERED,
    on_filtered,
    require_mass,
)
from georce.storage.source import LOOKED_AT, Expectation, Skipped
from georce.storage.store import blocks, crews, manifest
from georce.storage.store.blocks import Checked, Part, Stretch, Written
from georce.storage.store.reading import StoreSource
from georce.storage.store.staging import Draft, draft_of, holds
from georce.storage.store.swapping import share


@dataclass(frozen=True)
class StoreSpec:
    """What store to write."""

    name: str  # of the input, for messages
    schema: Schema
    recipe: str
    options: ReadOptions = field(default_factory=ReadOptions)
    description: dict[str, Any] = field(default_factory=dict)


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
    workers: crews.Workers | None = None,
) -> None:
    """Write the rows of `readers`, in order; after those of `base`, if that store is to grow.

    Each wave parses and checks the next rows, and writes the blocks of the last. The store is the
    same whether threads do that, or a run's `workers`. `progress` takes the rows so far, the
    number of the reader, and the share of it that has been read.
    """
    expect, counts = _fitted(expect, spec, readers, base), [0] * len(readers)
    skip = spec.options.on_invalid == "skip"
    check = partial(blocks.check, schema=spec.schema, expect=expect, skip=skip)
    draft.begin(spec.recipe)
    with ThreadPoolExecutor(crews.threads()) as pool:
        writer = _BlockWriter(draft.url, spec, base.block_rows if base else None)
        writer.n_filtered = getattr(readers[0], "n_filtered", 0)
        if base:
            writer.start_from(base, pool)
        crew: crews.Crew
        if workers:
            crew = crews.Hired(readers, check, workers, draft.url)
        else:
            crew = crews.Threads(readers, check, pool)
        has_read = True
        while has_read or writer.has_rows():
            writes, has_read = writer.take_writes(last=not has_read), False
            for found in crew.wave(writes):
                if not isinstance(found, crews.Read):
                    writer.written |= found
                    continue
                number, has_read = found.number, True
                readers[number].notes += found.notes
                for checked in found.checked:
                    writer.add(checked)
                    counts[number] += checked.size
                    if progress:
                        progress(
                            writer.n_rows - (base.n_rows if base else 0), number, checked.share
                        )
            list(pool.map(files.remove, writer.take_spent()))
        origins = [
            (*reader.origin[:2], count) for reader, count in zip(readers, counts, strict=True)
        ]
        notes = list(dict.fromkeys(note for reader in readers for note in reader.notes))
        if base:
            earlier = (note for note in base.manifest.notes if not note.startswith(FILTERED))
            origins, notes = [*base.manifest.origins, *origins], [*earlier, *notes]
        finished = writer.finish(origins, notes)
    if workers:
        writer.clear_leftovers()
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


def _fitted(
    expect: Expectation, spec: StoreSpec, readers: Sequence[Reader], base: StoreSource | None
) -> Expectation:
    """To the store's rows, or else to the first new ones, which are too few to skip others by."""
    if expect.fit is None or base is not None:
        return base.fitted(expect) if base else expect
    first = np.zeros((0, spec.schema.width))
    with closing(task for reader in readers for task in reader.tasks()) as tasks:
        while len(first) < LOOKED_AT and (task := next(tasks, None)):
            first = np.r_[first, task().points]
    fitted = expect.fitted(lambda start: first[start:], len(first), spec.schema.point_shape)
    return (
        replace(fitted, check=None)
        if spec.options.on_invalid == "skip" and fitted.check != expect.check
        else fitted
    )


class _BlockWriter:
    """Cuts raw rows into blocks, and keeps what the store must know of each."""

    def __init__(self, url: str, spec: StoreSpec, block_rows: int | None) -> None:
        self.spec, self.schema = spec, spec.schema
        self.block_rows = block_rows or rows_per_block(self.schema.width, STORE_BLOCK_ROWS)
        self.arrays = arrays = manifest.StoreArrays(url, self.schema, self.block_rows)
        self.by_row: list[Any] = [arrays.points]
        self.by_row += [arrays.kept] * bool(self.schema.side)
        self.by_row += [] if self.schema.weights is None else [arrays.weights]
        self.by_row += [] if self.schema.group_by is None else [arrays.groups]
        for array in self.by_row:
            files.makedirs(array.url)
        self.n_rows = self.n_skipped = self.n_filtered = self.n_blocks = 0
        self.labels, self.group_sizes = LabelEncoder(), np.zeros(0, np.int64)
        self.open_block: list[Stretch] = []
        self.writes: list[crews.Write] = []  # one for the blocks that each part has filled
        self.written: dict[int, Written] = {}
        self.spools: deque[tuple[int, str]] = deque()  # each with the row at which it ends
        self.unlisted: list[str] = []
        self.first_skipped: Skipped | None = None
        self.extremes: Extremes | None = Extremes()

    def start_from(self, base: StoreSource, pool: ThreadPoolExecutor) -> None:
        """Take over a store: its full blocks as they are, and its last rows as an open block."""
        self.n_rows, self.extremes = base.n_rows, base.manifest.extremes
        self.n_filtered += base.n_filtered
        self.n_blocks, count = divmod(base.n_rows, self.block_rows)
        ours, theirs = self.arrays, base.version.arrays
        pairs: list[Any] = [
            (theirs.kept, ours.kept),
            (theirs.points, ours.points),
            (theirs.weights, ours.weights),
            (theirs.groups, ours.groups),
        ]
        chunks = []
        for block, entry in enumerate(base.index[: self.n_blocks].tolist()):
            totals = np.append(base.block_weights[block], base.block_sums[block])
            self.written[block] = Written(totals, entry, (np.inf, -np.inf))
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
            kept = base.kept(self.n_blocks) if self.schema.side else None
            part = Part(points, weights, groups, lines, np.isnan(points[:, 0]), kept)
            self.open_block = [Stretch(part, slice(None), None)]
        if base.group_labels is not None and base.group_sizes is not None:
            self.labels.enter(base.group_labels)
            self.group_sizes = base.group_sizes.copy()
        self._list(base.skipped())

    def add(self, checked: Checked) -> None:
        """Take the next rows."""
        self._list(checked.skipped)
        self.n_filtered += checked.n_filtered
        numbering, start, full = None, 0, list[list[Stretch]]()
        if checked.labels is not None:
            numbering = self.labels.enter(checked.labels)
            more = len(self.labels.names) - len(self.group_sizes)
            self.group_sizes = np.pad(self.group_sizes, (0, more)) if more else self.group_sizes
            self.group_sizes[numbering] += checked.group_sizes
            numbering = np.append(numbering, np.int32(0))  # the group of skipped rows
        while start < checked.size:
            taken = min(checked.size - start, self.block_rows - self.n_rows % self.block_rows)
            self.open_block.append(Stretch(checked.rows, slice(start, start + taken), numbering))
            start, self.n_rows = start + taken, self.n_rows + taken
            if self.n_rows % self.block_rows == 0:
                full, self.open_block = [*full, self.open_block], []
        self._queue(full)
        if isinstance(checked.rows, str):
            self.spools.append((self.n_rows, checked.rows))

    def _queue(self, full: list[list[Stretch]]) -> None:
        if full:
            self.writes.append(partial(blocks.write_blocks, self.arrays, self.n_blocks, full))
            self.n_blocks += len(full)

    def has_rows(self) -> bool:
        return bool(self.open_block or self.writes)

    def take_writes(self, last: bool) -> list[crews.Write]:
        """The jobs for the blocks that are ready."""
        if last and self.open_block:
            self._queue([self.open_block])
            self.open_block = []
        writes, self.writes = self.writes, []
        return writes

    def take_spent(self) -> list[str]:
        """The spools whose rows are all in blocks."""
        spent = []
        while self.spools and self.spools[0][0] <= len(self.written) * self.block_rows:
            spent.append(self.spools.popleft()[1])
        return spent

    def clear_leftovers(self) -> None:
        """A worker that was killed leaves its spools behind, and the chunk that it was writing."""
        files.remove(files.join(self.arrays.url, "spools"))
        for array in (*self.by_row, self.arrays.lines):
            files.remove_drafts(array.url)

    def _list(self, records: Iterable[Skipped]) -> None:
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
        arrays, spec = self.arrays, self.spec
        written = [self.written[block] for block in range(self.n_blocks)]
        totals, index = (np.array([each[at] for each in written]) for at in (0, 1))
        if not self.n_rows and spec.options.where is not None:
            raise UnwantedError(spec.name, self.n_filtered)
        require_mass(spec.name, self.n_rows, self.n_skipped, totals, self.first_skipped)
        arrays.block_totals(self.n_blocks).write_all(totals)
        arrays.block_index(self.n_blocks).write_all(index)
        labels = self.labels.names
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
        for block, each in enumerate(written):
            extremes = extremes and extremes.including(*each.extremes, block)
        notes = [*notes, *on_filtered(self.n_filtered, self.n_rows, spec.options)]
        return manifest.Manifest(
            schema=self.schema,
            n_rows=self.n_rows,
            block_rows=self.block_rows,
            n_skipped=self.n_skipped,
            n_filtered=self.n_filtered,
            n_groups=len(labels),
            fingerprint=manifest.fingerprint(
                self.schema, self.n_rows, self.n_skipped, index, labels or None
            ),
            recipe=spec.recipe,
            origins=origins,
            notes=list(dict.fromkeys(notes + near_twins(labels))),
            description=spec.description | {"extremes": extremes},
        )
