"""points.zarr: each point's distance, logarithm and cluster, written by the workers."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from georce.errors import GeorceError, InputError
from georce.storage import files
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


@dataclass(frozen=True)
class PerPointStore:
    """Some of `distance` (N,), `log` (N, *point_shape) and `cluster` (N,), a chunk to a block."""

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

    def first_missing(self) -> str | None:
        """The first chunk that is absent or cut short, if there is one."""
        for array in self._arrays:
            sizes = files.sizes(array.url)
            for block in range(-(-self.n_rows // self.block_rows)):
                url = array.chunk_url(block)
                if sizes.get(files.basename(url), 0) < array.chunk_bytes + CHECKSUM_BYTES:
                    return files.redact(url)
        return None

    def finish(self) -> None:
        """Mark the store complete, once every block is there."""
        if missing := self.first_missing():
            raise GeorceError(
                f"{missing} was not written. The run folder must be on storage that every worker "
                "shares."
            )
        for array in self._arrays:
            # A worker that was killed while writing leaves its draft behind.
            for name in files.listdir(array.url):
                if name.endswith(".tmp"):
                    files.remove(files.join(array.url, name))
        files.write_atomic(files.join(self.url, METADATA), self._metadata(complete=True))

    @property
    def _arrays(self) -> list[ChunkedArray]:
        rows = min(self.block_rows, self.n_rows)
        return [
            ChunkedArray(
                files.join(self.url, name),
                "int32" if name == "cluster" else "float64",
                rows,
                self.point_shape if name == "log" else (),
            )
            for name in self.names
        ]

    @property
    def _layout(self) -> list[int]:
        return [self.n_rows, self.block_rows, *self.point_shape]

    def _metadata(self, complete: bool) -> bytes:
        return group_metadata(KIND, complete=complete, layout=self._layout)
