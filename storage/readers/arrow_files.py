"""Parquet, Arrow and Feather files, read in batches and only in the chosen columns."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import IO

import pyarrow as pa

from georce.storage import files
from georce.storage.limits import rows_per_read
from georce.storage.options import ReadOptions
from georce.storage.readers.arrow_metadata import Leaf, leaves
from georce.storage.readers.inputs import InputFile
from georce.storage.readers.streams import seekable
from georce.storage.readers.tables import SAMPLE_ROWS, Converter, choose, leaf_arrays
from georce.storage.rows.raw import NoRowsError, Origin, RawRows
from georce.storage.source import Expectation

# Without a buffer, Parquet's reader takes a whole row group into memory, however large.
BUFFER_BYTES = 2**20


class ArrowFileReader:
    """The `Reader` of a Parquet, Arrow or Feather file. Partition keys are columns of text."""

    def __init__(self, file: InputFile, options: ReadOptions, expect: Expectation) -> None:
        self._file, self.origin = file, Origin(file.name)
        with self._opened() as table:
            columns = leaves(table.schema)
            self._stored = [column.name for column in columns]
            self._keys = [key for key in file.partition if key not in self._stored]
            columns += [Leaf(key, pa.string()) for key in self._keys]
            index = (table.schema.pandas_metadata or {}).get("index_columns", [])
            chosen = choose(file.name, columns, options, expect.roles, self._sample, index)
            self._wanted = chosen.used
            sample = next(self._batches(table, self._wanted, SAMPLE_ROWS), None)
            if sample is None:
                raise NoRowsError(file.name)
            self._converter = Converter(self.origin, columns, chosen, sample[1], expect)
        self.schema, self.notes = self._converter.schema, chosen.notes

    def _sample(self, wanted: set[int]) -> dict[int, pa.Array]:
        with self._opened() as table:
            return next(self._batches(table, wanted, SAMPLE_ROWS), (0, {}))[1]

    def tasks(self) -> Iterator[Callable[[], RawRows]]:
        start = 0
        with self._opened() as table:
            for count, columns in self._batches(
                table, self._wanted, rows_per_read(self.schema.width)
            ):
                share = (start + count) / table.n_rows if table.n_rows else None
                yield partial(self._converter.convert, columns, start, share)
                start += count

    def _batches(
        self, table: "_Table", wanted: set[int], size: int
    ) -> Iterator[tuple[int, dict[int, pa.Array]]]:
        """The number of rows in each batch, and the wanted columns by their positions."""
        for positions, batch in table.batches(wanted, size):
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

    def batches(self, wanted: set[int], size: int) -> Iterator[tuple[list[int], pa.RecordBatch]]:
        """Batches of the fields that have a wanted column, with the positions of their columns."""
        spans, end = [], 0
        for field in self.schema:
            start, end = end, end + len(leaves(pa.schema([field])))
            spans.append((field.name, range(start, end)))
        names = list(dict.fromkeys(name for name, span in spans if wanted.intersection(span)))
        by_name: dict[str, list[int]] = {name: [] for name in names}
        for name, span in spans:
            by_name.get(name, []).extend(span)
        for batch in self._file.iter_batches(size, columns=names):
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

    def batches(self, wanted: set[int], size: int) -> Iterator[tuple[list[int], pa.RecordBatch]]:
        """Batches of all columns, which is how the format keeps them."""
        positions = list(range(len(leaves(self.schema))))
        for batch in self._stored:
            # The format is read as it lies in memory, so damaged offsets would be followed.
            batch.validate(full=True)
            for start in range(0, batch.num_rows, size):
                yield positions, batch.slice(start, size)


_Table = _Parquet | _Arrow
