"""Shelves for the rows and answers of shards: in a folder that all workers share, or in memory."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np

from georce.errors import GeorceError
from georce.solver import records
from georce.solver.protocol import Piece, Points, Verdict
from georce.storage import files
from georce.storage.source import Rows
from georce.storage.store import spools
from georce.storage.store.chunks import DamageError

# An object store answers each of a shard's many small reads slowly, but takes many at once.
READS_AT_ONCE = 16

UNSHARED = "A worker cannot see the run folder, in which many groups are brought together."


@dataclass(frozen=True)
class FolderShelf:
    url: str
    is_durable: bool = True  # whether a checkpoint may count on what was put
    witness: str | None = None  # a file that a worker sees only if it shares the folder

    is_in_memory: ClassVar[bool] = False

    def put_rows(self, spool: int, points: Points, order: np.ndarray, ends: np.ndarray) -> None:
        if self.witness and not files.exists(self.witness):
            raise GeorceError(UNSHARED)
        parts = (records.take(points, order[start:stop]) for start, stop in pairwise([0, *ends]))
        self._write(f"rows-{spool}", ((part, None) for part in parts))

    def rows(self, spools: int, shard: int) -> Points:
        names, read = [f"rows-{each}" for each in range(spools)], partial(self._rows, shard)
        if not files.is_remote(self.url):
            return records.joined(list(map(read, names)))
        with ThreadPoolExecutor(READS_AT_ONCE) as threads:
            return records.joined(list(threads.map(read, names)))

    def put_piece(self, name: str, piece: Piece) -> None:
        self._write(f"means-{name}", [(piece[1:-1], piece.wordings), ([piece.means], None)])

    def piece(self, name: str, with_means: bool) -> Piece | None:
        if (section := self._read(f"means-{name}", 0)) is None:
            return None
        arrays, wordings = section
        means = [np.zeros((len(arrays[0]), 0))]
        if with_means and (section := self._read(f"means-{name}", 1)):
            means = section[0]
        return Piece._make((*means, *arrays, [Verdict(*each) for each in wordings]))

    def is_empty(self) -> bool:
        return not files.listdir(self.url)

    def loss(self, name: str) -> Exception:
        return GeorceError(
            f"A file in {files.redact(self.url)} is missing or damaged ({name}). The run folder "
            "must be on storage that every worker shares. If it is, delete that folder and resume."
        )

    def _rows(self, shard: int, name: str) -> Points:
        if (section := self._read(name, shard)) is None:
            raise self.loss(name)
        return Points(*section[0])

    def _write(self, name: str, sections: Any) -> None:
        spools.write(files.join(self.url, name), sections, self.is_durable)

    def _read(self, name: str, number: int) -> Any:
        try:
            return spools.read(files.join(self.url, name), number)
        except FileNotFoundError:
            return None
        except DamageError:
            raise self.loss(name) from None


class MemoryShelf:
    """For rows that are in memory, of which it keeps only the numbers."""

    is_in_memory: ClassVar[bool] = True

    def __init__(self, source: Any) -> None:
        self._source, self._pieces = source, dict[str, Piece]()
        self._spools: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    @cached_property
    def _whole(self) -> Rows:
        return self._source.read(0, len(self._source.block_weights))

    def put_rows(self, spool: int, points: Points, order: np.ndarray, ends: np.ndarray) -> None:
        self._spools[spool] = points.numbers[order], np.r_[0, ends]

    def rows(self, spools: int, shard: int) -> Points:
        parts = (self._spools[spool] for spool in range(spools))
        numbers = np.concatenate([each[ends[shard] : ends[shard + 1]] for each, ends in parts])
        rows, weights, groups = records.each(lambda array: array.take(numbers, 0), self._whole)
        return Points(rows, np.ones(len(rows)) if weights is None else weights, groups, numbers)

    def put_piece(self, name: str, piece: Piece) -> None:
        self._pieces[name] = piece

    def piece(self, name: str, with_means: bool) -> Piece | None:
        return self._pieces.get(name)

    def is_empty(self) -> bool:
        return not self._spools

    def loss(self, name: str) -> Exception:
        return AssertionError(name)
