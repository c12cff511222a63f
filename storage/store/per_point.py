"""points.zarr: each point's distance, logarithm and cluster, written by the workers."""

from dataclasses import dataclass

import numpy as np

from georce.errors import GeorceError, InputError
from georce.storage import files
from georce.storage.store.chunks import METADATA, ChunkedArray, group_attributes, group_metadata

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

    def finish(self) -> None:
        """Mark the store complete, once every block is there."""
        for array in self._arrays:
            present = set(files.listdir(array.url))
            for block in range(-(-self.n_rows // self.block_rows)):
                if files.basename(array.chunk_url(block)) not in present:
                    raise GeorceError(
                        f"{files.redact(array.chunk_url(block))} was not written. The run folder "
                        "must be on storage that every worker shares."
                    )
            # A worker that was killed while writing leaves its draft behind.
            for name in present:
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
