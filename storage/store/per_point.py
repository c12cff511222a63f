"""points.zarr: each point's distance, logarithm and cluster, written by the workers."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from georce.errors import GeorceError, InputError
from georce.storage import files
from georce.storage.source import Source
from georce.storage.store.chunks import (
    CHECKSUM_BYTES,
    METADATA,
    ChunkedArray,
    DamageError,
    group_attributes,
    group_metadata,
)

KIND = "georce-per-point"
OF_A_MEAN = ("distance", "log")
_WHOLE_NUMBERS = {"cluster": "int32", "file": "int32", "line": "int64"}


@dataclass(frozen=True)
class PerPointStore:
    """Some of `distance` (N,), `log` (N, *point_shape) and `cluster` (N,), a chunk to a block.

    Where a position does not tell which row it is, `file` and `line` do. The first counts among
    the attribute `files`.
    """

    url: str
    n_rows: int
    block_rows: int
    point_shape: tuple[int, ...]
    names: tuple[str, ...] = OF_A_MEAN

    @classmethod
    def create(
        cls,
        url: str,
        n_rows: int,
        block_rows: int,
        point_shape: tuple[int, ...],
        names: tuple[str, ...] = OF_A_MEAN,
    ) -> "PerPointStore":
        """Make the store, or open it with the blocks that it already has."""
        store = cls(
            files.absolute(url), int(n_rows), int(block_rows), (*map(int, point_shape),), names
        )
        found = None
        with suppress(DamageError):
            found = group_attributes(store.url, KIND)
        if found is None:
            files.write_atomic(files.join(store.url, METADATA), store._metadata(complete=False))
        elif found.get("layout") != store._layout:
            raise InputError(
                f"{files.redact(store.url)} holds the per-point output of other data. "
                "Delete it, or choose another run folder."
            )
        for array in store._arrays:
            files.write_atomic(*array.metadata(store.n_rows))
        return store

    def write(self, block: int, *values: np.ndarray) -> None:
        """Put one block of each array on the disk. Writing it again, even at once, is harmless."""
        count = min(self.block_rows, self.n_rows - block * self.block_rows)
        for array, rows in zip(self._arrays, values, strict=True):
            shaped = np.reshape(rows, (count, *array.row_shape))
            files.write_atomic(array.chunk_url(block), array.encode(shaped))

    def read(self, name: str, block: int) -> np.ndarray:
        return self._arrays[self.names.index(name)].read(block)[
            : self.n_rows - block * self.block_rows
        ]

    def first_missing(self) -> str | None:
        """The first chunk that is absent or cut short, if there is one."""
        for array in self._arrays:
            sizes = files.sizes(array.url)
            for block in range(-(-self.n_rows // self.block_rows)):
                url = array.chunk_url(block)
                if sizes.get(files.basename(url), 0) < array.chunk_bytes + CHECKSUM_BYTES:
                    return files.redact(url)
        return None

    def finish(self, sources: Sequence[str] = ()) -> None:
        """Mark the store complete, once every block is there."""
        if missing := self.first_missing():
            raise GeorceError(
                f"{missing} was not written. The run folder must be on storage that every worker "
                "shares."
            )
        listed = {"files": [*sources]} if "file" in self.names else {}
        for array in self._arrays:
            files.remove_drafts(array.url)
        files.write_atomic(files.join(self.url, METADATA), self._metadata(complete=True, **listed))

    @property
    def _arrays(self) -> list[ChunkedArray]:
        rows = min(self.block_rows, self.n_rows)
        return [
            ChunkedArray(
                files.join(self.url, name),
                _WHOLE_NUMBERS.get(name, "float64"),
                rows,
                self.point_shape if name == "log" else (),
            )
            for name in self.names
        ]

    @property
    def _layout(self) -> list[int]:
        return [self.n_rows, self.block_rows, *self.point_shape]

    def _metadata(self, **attributes: Any) -> bytes:
        return group_metadata(KIND, **attributes, layout=self._layout)


class HeldPerPoint:
    """The same in this process's memory, without logarithms."""

    def __init__(self, names: tuple[str, ...]) -> None:
        self.names, self._blocks = names, dict[int, tuple[np.ndarray, ...]]()

    def write(self, block: int, *values: np.ndarray) -> None:
        self._blocks[block] = values

    def read(self, name: str, block: int) -> np.ndarray:
        return self._blocks[block][self.names.index(name)]


def needs_origins(source: Source) -> bool:
    """Whether a row's position is not enough to find it in the input."""
    return len(source.files) > 1 or source.n_filtered > 0
