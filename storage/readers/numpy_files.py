""".npy and .npz files, read a few rows at a time and never unpickled."""

import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from tokenize import TokenError
from typing import IO

import numpy as np
from numpy.lib import format as npy

from georce.errors import InputError
from georce.storage.options import ReadOptions
from georce.storage.readers.arrays import ArrayReader, read_arrays
from georce.storage.readers.chunk_cache import ChunkCache
from georce.storage.readers.inputs import InputFile
from georce.storage.readers.streams import seekable, spooled
from georce.storage.rows.raw import NoRowsError, RawRows
from georce.storage.source import Expectation


class NumpyReader:
    """The `Reader` of an .npy or .npz file."""

    def __init__(self, file: InputFile, options: ReadOptions, expect: Expectation) -> None:
        self._file, self._options, self._expect = file, options, expect
        with self._opened() as reader:
            self.origin, self.schema, self.notes = reader.origin, reader.schema, reader.notes
            if reader.n_rows == 0:
                raise NoRowsError(file.name)

    def tasks(self) -> Iterator[Callable[[], RawRows]]:
        with self._opened() as reader:
            yield from reader.tasks()

    @contextmanager
    def _opened(self) -> Iterator[ArrayReader]:
        name = self._file.name
        with seekable(self._file) as content, ExitStack() as stack:
            is_archive = content.read(2) == b"PK"
            content.seek(0)
            streams = {"": content}
            if is_archive:
                archive = zipfile.ZipFile(content)
                streams = {
                    member.removesuffix(".npy"): stack.enter_context(archive.open(member))
                    for member in archive.namelist()
                    if member.endswith(".npy")
                }
            arrays = {key: _StoredArray(stream, name, stack) for key, stream in streams.items()}
            yield read_arrays(name, arrays, self._options, self._expect)


class _StoredArray:
    """An array in the .npy format, of which slices of rows are read."""

    def __init__(self, stream: IO[bytes], name: str, stack: ExitStack) -> None:
        self._stream, self._name, self._stack = stream, name, stack
        try:
            major, _ = npy.read_magic(stream)
            read_header = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
            self.shape, self._by_columns, self.dtype = read_header(stream)
        except (ValueError, SyntaxError, TokenError) as error:
            raise InputError(f"{name} has a damaged header ({error}). Save it again.") from None
        self._offset = stream.tell()
        # The coordinates, the weights and the groups may each ask for the same rows.
        self._last: tuple[slice, np.ndarray] | None = None

    def __getitem__(self, rows: slice) -> np.ndarray:
        if self.dtype.hasobject:
            raise InputError(
                f"{self._name} holds pickled Python objects, which could run code and are never "
                "opened. Save the array with a numeric or string dtype."
            )
        if self._last is None or self._last[0] != rows:
            self._last = rows, self._load(rows.start, rows.stop - rows.start)
        return self._last[1]

    def _load(self, start: int, count: int) -> np.ndarray:
        n_rows, *point_shape = self.shape
        width = math.prod(point_shape)
        if not self._by_columns:
            return self._values(start * width, count * width).reshape(count, *point_shape)
        if isinstance(self._stream, zipfile.ZipExtFile):
            # Each step back in an archive would unpack the array again from its start.
            self._stream, self._offset = self._stack.enter_context(spooled(self._stream)), 0
        columns = [self._values(column * n_rows + start, count) for column in range(width)]
        return np.stack(columns).reshape(*point_shape[::-1], count).T

    def _values(self, first: int, count: int) -> np.ndarray:
        self._stream.seek(self._offset + first * self.dtype.itemsize)
        content = self._stream.read(count * self.dtype.itemsize)
        if len(content) < count * self.dtype.itemsize:
            raise EOFError(f"it ends before its {self.shape[0]:,} rows do")
        return np.frombuffer(content, self.dtype)


def mapped(file: InputFile) -> ChunkCache:
    """A local .npy file, of which any process can read slices of the first axis."""
    try:
        array = np.load(file.url, mmap_mode="r")
    except ValueError as error:
        raise InputError(f"Cannot read {file.name} as an array of numbers: {error}") from None
    edges = range(len(array)) if array.ndim else ()
    return ChunkCache(partial(_slice_of, file.url), array.shape, array.dtype, edges)


def _slice_of(url: str, rows: slice) -> np.ndarray:
    return np.array(np.load(url, mmap_mode="r")[rows])
