"""Sources that are read where they lie, after one scan to check their rows and sum their blocks."""

import hashlib
import json
import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from georce.errors import GeorceError
from georce.storage.readers.arrays import ArrayReader
from georce.storage.rows.labels import Labels, factorise
from georce.storage.rows.raw import Piece, Progress, Schema
from georce.storage.rows.validation import Faults, blank, block_totals, find_faults, require_mass
from georce.storage.source import Check, Rows, Skipped

# The scan takes this many numbers at once, so that each test finds them in the processor's cache.
SCAN_VALUES = 2**16


class ScannedSource:
    """A `Source` over rows that a subclass fetches. It remembers only which rows to skip."""

    checked = True
    url: str | None = None
    notes: Sequence[str] = ()

    def __init__(self, name: str, schema: Schema, n_rows: int, block_rows: int) -> None:
        self.name, self.schema = name, schema
        self.n_rows, self.block_rows = n_rows, block_rows
        self.point_shape = schema.point_shape
        self.columns: Sequence[str] | None = schema.columns
        self.n_skipped = 0
        self.group_labels: Sequence[str] | None = None
        self.group_sizes: np.ndarray | None = None
        self._skipped_bits: dict[int, np.ndarray] = {}
        self._group_numbers: np.ndarray | None = None

    def _fetch(self, start: int, stop: int) -> Piece:
        """Rows as they are, from the start of a block up to the end of one."""
        raise NotImplementedError

    def _scan(
        self, check: Check | None, skip: bool, blocks_at_once: int, progress: Progress | None
    ) -> None:
        self._check, self._step = check, self.block_rows * blocks_at_once
        totals = [np.empty((0, 1 + self.schema.width))]
        for start in range(0, self.n_rows, self._step):
            piece = self._fetch(start, start + self._step)
            faults = find_faults(piece, self.schema, check)
            if faults and not skip:
                raise faults.error()
            skipped = faults.mask if faults else None
            totals.append(block_totals(piece.points, piece.weights, skipped, self.block_rows))
            self._count(start, piece.labels, skipped)
            if progress:
                progress(start + len(piece.points), self.n_rows)
        table = np.concatenate(totals)
        require_mass(self.name, self.n_rows, self.n_skipped, table, next(self.skipped(), None))
        self.block_weights, self.block_sums = table[:, 0].copy(), table[:, 1:].copy()
        self._drop_empty_groups()

    def _count(self, start: int, labels: Labels | None, skipped: np.ndarray | None) -> None:
        """Take the skipped rows out of the counts, and remember them."""
        if skipped is None:
            return
        self.n_skipped += int(skipped.sum())
        for offset in range(0, len(skipped), self.block_rows):
            if (part := skipped[offset : offset + self.block_rows]).any():
                self._skipped_bits[(start + offset) // self.block_rows] = np.packbits(part)
        if labels is not None and self.group_sizes is not None:
            np.subtract.at(self.group_sizes, labels.codes[skipped], 1)

    def _drop_empty_groups(self) -> None:
        if self.group_labels is None or self.group_sizes is None or self.group_sizes.all():
            return
        kept = np.flatnonzero(self.group_sizes)
        self._group_numbers = np.zeros(len(self.group_sizes), np.int32)
        self._group_numbers[kept] = np.arange(len(kept))
        self.group_labels = [self.group_labels[code] for code in kept.tolist()]
        self.group_sizes = self.group_sizes[kept]

    def read(self, block: int) -> Rows:
        start = block * self.block_rows
        if not 0 <= start < self.n_rows:
            raise IndexError(f"{self.name} has no block {block}")
        piece = self._fetch(start, start + self.block_rows)
        points, weights = piece.points, piece.weights
        if block in self._skipped_bits:
            skipped = np.unpackbits(self._skipped_bits[block], count=len(points)).view(bool)
            points, weights = blank(points, weights, skipped)
        elif self.n_skipped and weights is None:
            weights = np.ones(len(points))
        groups = None if piece.labels is None else piece.labels.codes
        if groups is not None and self._group_numbers is not None:
            groups = self._group_numbers[groups]
        return Rows(points, weights, groups)

    def skipped(self) -> Iterator[Skipped]:
        for faults in self._faults():
            yield from faults.records()

    def _faults(self) -> Iterator[Faults]:
        steps = {block * self.block_rows // self._step for block in self._skipped_bits}
        for step in sorted(steps):
            piece = self._fetch(step * self._step, (step + 1) * self._step)
            if faults := find_faults(piece, self.schema, self._check):
                yield faults

    def _digest(self, content: bytes) -> str:
        """A fingerprint, given a digest of the rows as they are."""
        labels = None if self.group_labels is None else list(self.group_labels)
        digest = hashlib.sha256(content + json.dumps([self.point_shape, labels]).encode())
        for block, bits in self._skipped_bits.items():
            digest.update(b"%d:" % block + bits.tobytes())
        return digest.hexdigest()

    def __getstate__(self) -> dict[str, Any]:
        # Workers need no check, and a user's own may not pickle.
        return {**self.__dict__, "_check": None}


class ArraySource(ScannedSource):
    """Arrays in memory, read as views; or Zarr and Dask arrays, read in place.

    With `guarded`, every block must read as it did in the scan: an array that lives elsewhere
    can change, or lose a chunk, while a run goes on.
    """

    def __init__(
        self,
        reader: ArrayReader,
        check: Check | None,
        skip: bool,
        block_rows: int,
        guarded: bool = False,
        progress: Progress | None = None,
    ) -> None:
        super().__init__(reader.origin.name, reader.schema, reader.n_rows, block_rows)
        self._reader, self.notes = reader, reader.notes
        self._checksums: dict[int, int] | None = {} if guarded else None
        self._labels = reader.groups
        if reader.groups is not None:
            if not isinstance(reader.groups, Labels):
                self._labels = factorise(np.asarray(reader.groups[0 : self.n_rows]).ravel())
            self.group_labels = self._labels.names
            self.group_sizes = np.bincount(self._labels.codes)
            reader.groups = None  # the codes are smaller to keep and to send
        at_once = 1 if guarded else max(1, SCAN_VALUES // (block_rows * self.schema.width))
        self._scan(check, skip, at_once, progress)

    def _fetch(self, start: int, stop: int) -> Piece:
        piece = self._reader.piece(start, stop)
        if self._labels is not None:
            piece.labels = self._labels._replace(codes=self._labels.codes[start:stop])
        if self._checksums is not None:
            checksum = _checksum(piece)
            if self._checksums.setdefault(start, checksum) != checksum:
                raise GeorceError(
                    f"{self.name} has changed, or lost a chunk, since it was opened: the rows from "
                    f"{start} on are not what they were. Restore it, or start a new run."
                )
        return piece

    def locate(self, row: int) -> str:
        return self._reader.origin.place(row)

    def fingerprint(self) -> str:
        starts = range(0, self.n_rows, self.block_rows)
        known = self._checksums or {
            start: _checksum(self._fetch(start, start + self.block_rows)) for start in starts
        }
        return self._digest(np.array([known[start] for start in starts], "<u4").tobytes())


def _checksum(piece: Piece) -> int:
    checksum = 0
    for array in (piece.points, piece.weights, piece.labels.codes if piece.labels else None):
        if array is not None:
            checksum = zlib.crc32(np.ascontiguousarray(array).data, checksum)
    return checksum
