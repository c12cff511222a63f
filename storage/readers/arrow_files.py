"""Parquet, Arrow and Feather files, read in batches and only in the chosen columns."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from copy import copy
from functools import partial
from itertools import groupby
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa

from georce.storage import files
from georce.storage.limits import PORTION_BYTES, rows_per_read
from georce.storage.options import ReadOptions
from georce.storage.readers.arrow_metadata import Leaf, leaves
from georce.storage.readers.inputs import InputFile
from georce.storage.readers.streams import seekable
from georce.storage.readers.tables import SAMPLE_ROWS, Converter, choose, leaf_arrays
from georce.storage.rows.raw import NoRowsError, Origin, RawRows, UnwantedError
from georce.storage.source import Expectation

# Without a buffer, Parquet's reader takes a whole row group into memory, however large.
BUFFER_BYTES = 2**20


class _Span(NamedTuple):
    """A row group."""

    group: int
    start: int
    n_rows: int
    size: int  # in bytes
    is_read: bool  # False if its statistics show that no row meets `data.where`


class ArrowFileReader:
    """The `Reader` of a Parquet, Arrow or Feather file. Partition keys are columns of text."""

    def __init__(self, file: InputFile, options: ReadOptions, expect: Expectation) -> None:
        self._file, self.origin = file, Origin(file.name)
        self._spans: list[_Span] | None = None  # for Parquet
        with self._opened() as table:
            columns = leaves(table.schema)
            self._stored = [column.name for column in columns]
            self._keys = [key for key in file.partition if key not in self._stored]
            columns += [Leaf(key, pa.string()) for key in self._keys]
            index = (table.schema.pandas_metadata or {}).get("index_columns", [])
            chosen = choose(file.name, columns, options, expect.roles, self._sample, index)
            self._wanted, groups = chosen.used, None
            if isinstance(table, _Parquet):
                tested = {
                    key: columns[at] for key, at in zip(options.side, chosen.side, strict=True)
                }
                self._spans = table.spans(
                    tested, options, {key: file.partition[key] for key in self._keys}
                )
                groups = [span.group for span in self._spans if span.is_read]
                if table.n_rows and not groups:
                    raise UnwantedError(file.name, table.n_rows)
            sample = next(self._batches(table, self._wanted, SAMPLE_ROWS, groups), None)
            if sample is None:
                raise NoRowsError(file.name)
            written = range(len(self._stored), len(columns))
            self._converter = Converter(self.origin, columns, chosen, sample[1], expect, written)
        self.schema, self.notes = self._converter.schema, chosen.notes

    def _sample(self, wanted: set[int]) -> dict[int, pa.Array]:
        with self._opened() as table:
            return next(self._batches(table, wanted, SAMPLE_ROWS), (0, {}))[1]

    def tasks(self) -> Iterator[Callable[[], RawRows]]:
        step, whole = rows_per_read(self.schema.width), [_Span(0, 0, 0, 0, True)]
        with self._opened() as table:
            for is_read, run in groupby(self._spans or whole, lambda span: span.is_read):
                spans = list(run)
                start, groups = spans[0].start, [span.group for span in spans]
                if not is_read:
                    nothing, count = np.zeros((0, self.schema.width)), sum(s.n_rows for s in spans)
                    yield partial(RawRows, self.origin, start, nothing, n_filtered=count)
                    continue
                for count, columns in self._batches(table, self._wanted, step, groups):
                    share = (start + count) / table.n_rows if table.n_rows else None
                    yield partial(self._converter.convert, columns, start, share)
                    start += count

    def portions(self) -> list["ArrowFileReader"]:
        """Readers of consecutive row groups, which workers can take side by side."""
        if not self._spans or len(self._spans) == 1:
            return [self]
        ends = np.cumsum([0, *(span.size * span.is_read for span in self._spans)])
        portions = []
        for _, spans in groupby(self._spans, lambda span: ends[span.group] // PORTION_BYTES):
            portions.append(copy(self))
            portions[-1]._spans = list(spans)
        return portions

    def _batches(
        self, table: "_Table", wanted: set[int], size: int, groups: list[int] | None = None
    ) -> Iterator[tuple[int, dict[int, pa.Array]]]:
        """The number of rows in each batch, and the wanted columns by their positions."""
        for positions, batch in table.batches(wanted, size, groups):
            if batch.num_rows:
                columns = dict(zip(positions, leaf_arrays(batch.columns), strict=True))
                for position, key in enumerate(self._keys, len(self._stored)):
                    if position in wanted:
                        columns[position] = pa.repeat(self._file.partition[key], batch.num_rows)
                yield batch.num_rows, columns

    @contextmanager
    def _opened(self) -> Iterator["_Table"]:
        with seekable(self._file) as content, ExitStack() as stack:
            start = content.read(4)
            content.seek(0)
            # Arrow reads a local file of its own without holding Python's lock.
            if not files.is_remote(self._file.url) and content.name == self._file.url:
                content = stack.enter_context(pa.OSFile(self._file.url))
            yield _Parquet(content) if start == b"PAR1" else _Arrow(content, start)


class _Parquet:
    def __init__(self, content: IO[bytes]) -> None:
        from pyarrow import parquet

        self._file = parquet.ParquetFile(
            content, buffer_size=BUFFER_BYTES, pre_buffer=False, page_checksum_verification=True
        )
        self.schema, self.n_rows = self._file.schema_arrow, self._file.metadata.num_rows

    def spans(
        self, tested: Mapping[Any, Leaf], options: ReadOptions, partition: dict[str, str]
    ) -> list[_Span]:
        spans, start, metadata = [], 0, self._file.metadata
        paths = {self._file.schema.column(at).path: at for at in range(metadata.num_columns)}
        for number, group in enumerate(map(metadata.row_group, range(metadata.num_row_groups))):
            is_read = True
            if options.where is not None:
                from georce.storage.tables.pushdown import extent_of, may_be_wanted

                stored = {key: leaf for key, leaf in tested.items() if leaf.name in paths}
                extents = {
                    key: extent_of(name, kind, group.column(paths[name]).statistics)
                    for key, (name, kind, *_) in stored.items()
                }
                is_read = may_be_wanted(options, partition, extents)
            spans.append(_Span(number, start, group.num_rows, group.total_byte_size, is_read))
            start += group.num_rows
        return spans

    def batches(
        self, wanted: set[int], size: int, groups: list[int] | None
    ) -> Iterator[tuple[list[int], pa.RecordBatch]]:
        """Batches of the fields that have a wanted column, with the positions of their columns."""
        spans, end = [], 0
        for field in self.schema:
            start, end = end, end + len(leaves(pa.schema([field])))
            spans.append((field.name, range(start, end)))
        names = list(dict.fromkeys(name for name, span in spans if wanted.intersection(span)))
        by_name: dict[str, list[int]] = {name: [] for name in names}
        for name, span in spans:
            by_name.get(name, []).extend(span)
        for batch in self._file.iter_batches(size, groups, names):
            yield [at for name in dict.fromkeys(batch.schema.names) for at in by_name[name]], batch


class _Arrow:
    def __init__(self, content: IO[bytes], start: bytes) -> None:
        self.n_rows = None
        if start == b"FEA1":
            from pyarrow import feather

            reader = feather.read_table(content).to_reader()
        elif start == b"ARRO":
            file = pa.ipc.open_file(content)
            stored = map(file.get_batch, range(file.num_record_batches))
            self.schema, self._stored = file.schema, stored
            return
        else:
            reader = pa.ipc.open_stream(content)
        self.schema, self._stored = reader.schema, reader

    def batches(
        self, wanted: set[int], size: int, groups: list[int] | None
    ) -> Iterator[tuple[list[int], pa.RecordBatch]]:
        """Batches of all columns, which is how the format keeps them."""
        positions = list(range(len(leaves(self.schema))))
        for batch in self._stored:
            # The format is read as it lies in memory, so damaged offsets would be followed.
            batch.validate(full=True)
            for start in range(0, batch.num_rows, size):
                yield positions, batch.slice(start, size)


def footer_of(file: InputFile) -> tuple[int, list[str]] | None:
    """A Parquet file's number of rows, and its columns. None for any other, or a damaged one."""
    with suppress(pa.ArrowException, OSError), files.open_binary(file.url) as content:
        if content.read(4) == b"PAR1":
            table = _Parquet(content)
            return table.n_rows, table.schema.names
    return None


_Table = _Parquet | _Arrow
