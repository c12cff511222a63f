"""The source of arrays that stay where the caller has them: in memory, in Zarr or in Dask."""

import zlib
from typing import Any

import numpy as np

from georce.errors import GeorceError
from georce.storage.readers.along import Grid, Places
from georce.storage.readers.arrays import ArrayReader
from georce.storage.rows.conversion import Conversion
from georce.storage.rows.labels import Labels, factorise
from georce.storage.rows.raw import Progress, RawRows
from georce.storage.rows.scanned import ScannedSource
from georce.storage.source import Expectation

# Rows in memory are checked in parts of this many values, which repay handing one to a thread.
SCANNED_VALUES = 2**18


class ArraySource(ScannedSource):
    """Arrays in memory, read as views; or Zarr and Dask arrays, read in place.

    With `guarded`, every block must read as it did in the scan: an array that lives elsewhere
    can change, or lose a chunk, while a run goes on.
    """

    grid: Grid | None = None  # if the means are along an axis

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"grid": None}

    def __init__(
        self,
        reader: ArrayReader,
        convert: Conversion,
        expect: Expectation,
        skip: bool,
        block_rows: int,
        guarded: bool = False,
        progress: Progress | None = None,
    ) -> None:
        super().__init__(reader.origin.name, convert.schema, reader.n_rows, block_rows)
        self._reader, self._convert = reader, convert
        self.notes, self.in_memory = [*reader.notes, *convert.notes], not guarded
        self._checksums: dict[int, int] | None = {} if guarded else None
        self._labels, self.n_filtered = reader.groups, reader.n_filtered
        if reader.groups is not None:
            if not isinstance(reader.groups, Labels):
                self._labels = factorise(np.asarray(reader.groups[0 : self.n_rows]).ravel())
            self.group_labels = self._labels.names
            codes, self._keeps_groups = self._labels.codes, isinstance(self._labels.codes, Places)
            self.group_sizes = codes.sizes() if self._keeps_groups else np.bincount(codes)
            reader.groups = None  # the codes are smaller to keep and to send
        at_once = 1 if guarded else max(1, SCANNED_VALUES // (block_rows * self.schema.width))
        self._scan(expect, skip, at_once, progress)

    def _fetch(self, start: int, stop: int) -> RawRows:
        raw = self._convert(self._reader.read(start, stop))
        if self._labels is not None:
            raw.labels = self._labels._replace(codes=self._labels.codes[start:stop])
        if self._checksums is not None:
            checksum = _checksum(raw)
            if self._checksums.setdefault(start, checksum) != checksum:
                raise GeorceError(
                    f"{self.name} has changed, or lost a chunk, since it was opened: the rows from "
                    f"{start} on are not what they were. Restore it, or start a new run."
                )
        return raw

    def locate(self, row: int) -> str:
        return self._reader.origin.place(
            row if self._reader.lines is None else self._reader.lines[row]
        )

    def kept(self, block: int) -> Any:
        return self._reader.side[block * self.block_rows :][: self.block_rows]

    def origins(self, block: int) -> tuple[np.ndarray, np.ndarray]:
        rows = np.arange(block * self.block_rows, min((block + 1) * self.block_rows, self.n_rows))
        return 0 * rows, rows if self._reader.lines is None else self._reader.lines[rows]

    def fingerprint(self) -> str:
        starts = range(0, self.n_rows, self.block_rows)
        known = self._checksums or {
            start: _checksum(self._fetch(start, start + self.block_rows)) for start in starts
        }
        return self._digest(np.array([known[start] for start in starts], "<u4").tobytes())


def _checksum(raw: RawRows) -> int:
    checksum = 0
    for array in (raw.points, raw.weights, raw.labels.codes if raw.labels else None):
        if array is not None:
            checksum = zlib.crc32(np.ascontiguousarray(array).data, checksum)
    return checksum
