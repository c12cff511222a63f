"""Reading a point store, block by block, with every chunk verified."""

import weakref
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cache, partial
from itertools import islice
from typing import Any

import numpy as np

from georce.errors import GeorceError, InputError
from georce.storage import files
from georce.storage.options import ReadOptions
from georce.storage.rows.arrangement import Arrangement
from georce.storage.rows.columns import numbered, plain, select
from georce.storage.rows.labels import Labels, Names
from georce.storage.rows.raw import Origin, Progress, RawRows
from georce.storage.rows.scanned import ScannedSource
from georce.storage.rows.validation import block_totals, require_valid_rows
from georce.storage.source import GROWN, Expectation, Rows, Skipped
from georce.storage.store import manifest, versions
from georce.storage.store.chunks import ChunkedArray, DamageError, OtherChunkError, damage
from georce.storage.store.read_ahead import ReadAhead


class StoreSource:
    """The `Source` of a store. Opening it reads the totals, and none of the points."""

    def __init__(
        self, url: str, checked: bool = False, n_rows: int | None = None, pinned: bool = False
    ) -> None:
        """If the store had `n_rows` rows before an append, it is opened as it was then.

        With `pinned`, writers keep this version for as long as this object lives.
        """
        url = files.absolute(url)
        self.url: str | None = url
        self.name, self.checked = files.redact(url), checked
        failed = None
        while True:  # until no writer has landed between the manifest and the tables
            if (found := versions.current(url)) is None:
                raise GeorceError(
                    f"The store {self.name} is unfinished: it is still being written, or the "
                    "command that wrote it was interrupted. Run that command again."
                )
            with versions.pin(url, found) if pinned else ExitStack() as pin:
                try:
                    self._open(url, found, n_rows)
                except DamageError:
                    if found == failed == versions.current(url):
                        raise
                    failed = found
                else:
                    if found == versions.current(url):
                        weakref.finalize(self, pin.pop_all().close)
                        return

    def _open(self, url: str, found: manifest.Manifest, n_rows: int | None) -> None:
        self.manifest, self.schema = found, found.schema
        self.n_rows, self.n_skipped = found.n_rows, found.n_skipped
        self.n_filtered = found.n_filtered
        self.files: Sequence[str] = [name or self.name for name, _, _ in found.origins]
        self.block_rows, self.point_shape = found.block_rows, found.schema.point_shape
        self.columns: Sequence[str] | None = found.schema.columns
        self.notes: Sequence[str] = found.notes
        self._ends = np.cumsum([count for _, _, count in found.origins])
        self.version = versions.Version(url, found)
        arrays = self.version.arrays
        self._order: list[int] | None = None
        self.index = arrays.block_index(found.n_blocks).read(0)
        totals = arrays.block_totals(found.n_blocks).read(0)
        self.block_weights, self.block_sums = totals[:, 0].copy(), totals[:, 1:].copy()
        self.group_labels: Sequence[str] | None = None
        self.group_sizes: np.ndarray | None = None
        if found.n_groups:
            self.group_labels = Names.of(
                arrays.group_labels(found.n_groups).read_text(0), found.n_groups
            )
            self.group_sizes = arrays.group_sizes(found.n_groups).read(0)
        if found.fingerprint != manifest.fingerprint(
            found.schema, found.n_rows, found.n_skipped, self.index, self.group_labels
        ):
            raise damage(url, "does not hold what its attributes describe")
        held = ["points"]
        held += ["weights"] * (self.schema.weights is not None)
        held += ["groups"] * (self.schema.group_by is not None)
        if earlier := found.before_appends(n_rows):
            self._go_back_to(earlier, held)
        self._fetches = [partial(_fetch, self.version, self.index, self.n_rows, a) for a in held]
        block_bytes = sum(getattr(arrays, name).chunk_bytes for name in held)
        self._ahead = ReadAhead(self._fetches, block_bytes) if files.is_remote(url) else None
        self._listed: tuple[int, np.ndarray] | None = None

    def _go_back_to(self, earlier: manifest.Manifest, held: list[str]) -> None:
        """Leave out the appended rows. Only the block that they began in is described anew."""
        last = earlier.n_blocks - 1
        count = earlier.n_rows - last * self.block_rows
        fetch = partial(_fetch, self.version, self.index, self.n_rows)
        if self.group_labels is not None and self.group_sizes is not None:
            sizes = self.group_sizes.copy()
            for block in range(last, len(self.index)):
                rows = slice(count if block == last else 0, self.n_rows - block * self.block_rows)
                points, groups = fetch("points", block)[rows], fetch("groups", block)[rows]
                np.subtract.at(sizes, groups[np.isfinite(points[:, 0])], 1)
            self.group_labels = Names(Names.of(self.group_labels).values[: earlier.n_groups])
            self.group_sizes = sizes[: earlier.n_groups]
        tail = {name: fetch(name, last)[:count] for name in held}
        self.index = self.index[: last + 1].copy()
        for name, rows_kept in tail.items():
            array = getattr(self.version.arrays, name)
            self.index[last, manifest.CHECKSUMS[name]] = array.checksum(rows_kept)
        points, weights = tail["points"], tail.get("weights")
        (totals,) = block_totals(points, weights, np.isnan(points[:, 0]), self.block_rows)
        self.block_weights = np.append(self.block_weights[:last], totals[0])
        self.block_sums = np.vstack([self.block_sums[:last], totals[1:]])
        self.notes = [
            *self.notes,
            f"{GROWN} to {self.n_rows:,} rows, and this run keeps to its first {earlier.n_rows:,} "
            "rows. For all of them start a new run, with solver.init set to this one.",
        ]
        self.n_filtered = earlier.n_filtered
        self.manifest, self.n_rows, self.n_skipped = earlier, earlier.n_rows, earlier.n_skipped
        if earlier.fingerprint != manifest.fingerprint(
            self.schema, self.n_rows, self.n_skipped, self.index, self.group_labels
        ):
            raise damage(self.name, "no longer starts with the rows that it had")

    def choose_columns(self, options: ReadOptions, roles: tuple[str, ...] | None) -> None:
        """Read only the coordinates that `options` asks for, in the order of `roles`."""
        schema, asked = self.schema, self.manifest.description.get("options", {})
        at_ingest = ReadOptions(**{key: asked.get(key) for key in ("where", "keep", "group_by")})
        for option, given, then in (
            ("where", options.condition, at_ingest.condition),
            ("keep", set(options.keep or ()) - {*(at_ingest.keep or ()), *dict(schema.side)}, None),
            ("group_by", options.keys, at_ingest.keys),
        ):
            if given and given != then:
                raise InputError(
                    f"A store is read as it is, and {self.name} was not made with this "
                    f"data.{option}. Give the files themselves, or ingest them again with it."
                )
        for option, column in (("weights", options.weights), ("group_by", options.label)):
            held = getattr(schema, option)
            same = {plain(str(name)) for name in (held, asked.get(option)) if name is not None}
            if column is not None and plain(str(column)) not in same:
                has = "none" if held is None else f"the column {held}"
                raise InputError(
                    f"A store brings its own weights and groups, and for {option} {self.name} has "
                    f"{has}, not {column!r}. Leave {option} out, or ingest the data again with it."
                )
        wanted = options.columns
        repeated = [[*map(str, asked.get("columns", ()))], [*(schema.columns or ())]]
        if [*map(str, wanted or ())] in repeated:
            wanted = None
        named = schema.columns is not None and len(schema.columns) == schema.width
        if wanted is None and not (named and roles):
            return
        names = list(schema.columns or ()) if named else numbered(schema.width)
        if wanted is None and "columns" in asked and len(names) == len(roles or ()):
            wanted = tuple(names)  # their order was the user's choice
        chosen = select(names, ReadOptions(columns=wanted), roles, self.name)
        if chosen.coordinates != list(range(schema.width)):
            self.schema = replace(schema, columns=tuple(names))
            self.arrange(Arrangement(chosen.coordinates, (len(chosen.coordinates),), chosen.notes))

    def arrange(self, arrangement: Arrangement) -> None:
        """Read some of the present coordinates, in another order or shape."""
        order, self.point_shape, notes = arrangement
        self.schema = arrangement.of(self.schema)
        self.columns, self.block_sums = self.schema.columns, self.block_sums[:, order]
        self._order = order if self._order is None else [self._order[at] for at in order]
        self.notes = [*self.notes, *notes]

    def expect(self, blocks: Iterable[int]) -> None:
        """These blocks will be read next, so a remote store may fetch them ahead."""
        if self._ahead:
            self._ahead.expect(blocks)

    def read(self, block: int) -> Rows:
        count = min(self.block_rows, self.n_rows - block * self.block_rows)
        if block < 0 or count <= 0:
            raise IndexError(f"{self.name} has no block {block}")
        chunks = self._ahead.get(block) if self._ahead else [get(block) for get in self._fetches]
        points, weights, groups = chunks[0][:count], None, None
        if self.schema.weights is not None:
            weights = chunks[1][:count]
        elif self.n_skipped:
            weights = np.isfinite(points[:, 0]).astype(float)
        if self.schema.group_by is not None:
            groups = chunks[-1][:count]
        return Rows(points if self._order is None else points[:, self._order], weights, groups)

    def lines(self, block: int) -> np.ndarray:
        """The input line of each row of a block."""
        if (first := self.index[block, manifest.FIRST_LINE]) != manifest.IRREGULAR:
            return np.arange(first, first + self.block_rows)
        return self.version.read(lambda arrays: arrays.lines.read(block))

    def kept(self, block: int) -> Any:
        from georce.storage.tables.arrow import from_bytes

        table = from_bytes(self.version.read(lambda arrays: arrays.kept.read(block)))
        return table[: self.n_rows - block * self.block_rows]

    def origins(self, block: int) -> tuple[np.ndarray, np.ndarray]:
        rows = np.arange(block * self.block_rows, min((block + 1) * self.block_rows, self.n_rows))
        return self._ends.searchsorted(rows, "right"), self.lines(block)[: len(rows)]

    def source_line(self, row: int) -> tuple[Origin, int]:
        """The file that a row came from, and its line there."""
        block, offset = divmod(row, self.block_rows)
        if (listed := self._listed) is None or listed[0] != block:
            listed = self._listed = block, self.lines(block)
        name, is_text, _ = self.manifest.origins[self._ends.searchsorted(row, "right")]
        return Origin(name, is_text), int(listed[1][offset])

    def locate(self, row: int) -> str:
        origin, line = self.source_line(row)
        return (origin if origin.name else Origin(self.name)).place(line)

    def fingerprint(self) -> str:
        order = "" if self._order is None else f":{','.join(map(str, self._order))}"
        return self.manifest.fingerprint + order

    def skipped(self) -> Iterator[Skipped]:
        for chunk, start in enumerate(range(0, self.n_skipped, manifest.SKIPPED_PER_CHUNK)):
            items = iter(self.version.read(partial(_skipped_items, chunk)))
            records = zip(*[items] * len(Skipped._fields), strict=True)
            for file, line, *rest in islice(records, self.n_skipped - start):
                yield Skipped(file, int(line), *rest)

    def fitted(self, expect: Expectation) -> Expectation:
        """`expect`, as it is fitted to these rows."""
        block, size = cache(self.read), self.block_rows
        return expect.fitted(
            lambda start: block(start // size).points[start % size :], self.n_rows, self.point_shape
        )

    def try_first_block(self, expect: Expectation) -> None:
        """Raise at once what the workers would raise later: most often, the wrong manifold."""
        points = self.read(0).points
        require_valid_rows(self, np.arange(len(points)), points, expect)


def _skipped_items(chunk: int, arrays: manifest.StoreArrays) -> Iterator[str]:
    return arrays.skipped.read_text(chunk)


def _fetch(
    version: versions.Version, index: np.ndarray, n_rows: int, name: str, block: int
) -> np.ndarray:
    """A block's chunk of the array `name`, checked against the index."""
    checksum = index[block, manifest.CHECKSUMS[name]]

    def chunk_in(arrays: manifest.StoreArrays) -> np.ndarray:
        array: ChunkedArray = getattr(arrays, name)
        try:
            return array.read(block, checksum)
        except OtherChunkError:
            # An append fills up the last chunk, which must then still start with the same rows.
            rows = array.read(block)[: n_rows - block * array.chunk_rows]
            if array.checksum(rows) != checksum:
                raise
            return rows

    return version.read(chunk_in, is_checked=True)


class FilteredStore(ScannedSource):
    """A store without the rows that are off the manifold. Finding them takes one scan."""

    def __init__(self, store: StoreSource, expect: Expectation, progress: Progress | None) -> None:
        super().__init__(store.name, store.schema, store.n_rows, store.block_rows)
        self._store, self.url, self.notes = store, store.url, store.notes
        self.files, self.n_filtered = [*store.files], store.n_filtered
        self.kept, self.origins = store.kept, store.origins
        if store.group_labels is not None and store.group_sizes is not None:
            self.group_labels, self.group_sizes = store.group_labels, store.group_sizes.copy()
            # The scan takes out again the rows skipped at ingest, which are all in group 0.
            self.group_sizes[0] += store.n_skipped
        self.expect(range(store.manifest.n_blocks))
        self._scan(expect, True, 1, progress)

    def expect(self, blocks: Iterable[int]) -> None:
        self._store.expect(blocks)

    def _fetch(self, start: int, stop: int) -> RawRows:
        points, weights, groups = self._store.read(start // self.block_rows)
        labels = None if groups is None else Labels(groups, [])
        return RawRows(Origin(self.name), start, points, weights, labels)

    def skipped(self) -> Iterator[Skipped]:
        at_ingest = self._store.skipped()
        for faults in self._faults():
            unread = np.isnan(faults.raw.points[faults.mask, 0])
            for record, was_skipped in zip(faults.records(), unread, strict=True):
                if was_skipped:
                    yield next(at_ingest)
                else:
                    origin, line = self._store.source_line(record.line)
                    yield record._replace(file=origin.name or self.name, line=line)

    def locate(self, row: int) -> str:
        return self._store.locate(row)

    def fingerprint(self) -> str:
        if self.n_skipped == self._store.n_skipped:
            return self._store.fingerprint()
        return self._digest(self._store.fingerprint().encode())
