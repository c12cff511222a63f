"""points.zarr: each point's distance and logarithm at the mean, written by the workers."""

from dataclasses import dataclass

import numpy as np

from georce.errors import GeorceError, InputError
from georce.storage import files
from georce.storage.store.chunks import METADATA, ChunkedArray, group_attributes, group_metadata

KIND = "georce-per-point"


@dataclass(frozen=True)
class PerPointStore:
    """The arrays `distance` (N,) and `log` (N, *point_shape), one chunk for each input block."""

    url: str
    n_rows: int
    block_rows: int
    point_shape: tuple[int, ...]

    @classmethod
    def create(
        cls, url: str, n_rows: int, block_rows: int, point_shape: tuple[int, ...]
    ) -> "PerPointStore":
        """Make the store, or open it with the blocks that it already has."""
        store = cls(files.absolute(url), int(n_rows), int(block_rows), (*map(int, point_shape),))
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

    def write(self, block: int, distance: np.ndarray, log: np.ndarray) -> None:
        """Put one block on the disk. Writing it again, even at the same time, is harmless."""
        count = min(self.block_rows, self.n_rows - block * self.block_rows)
        for array, rows in zip(self._arrays, (distance, log), strict=True):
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
    def _arrays(self) -> tuple[ChunkedArray, ChunkedArray]:
        rows = min(self.block_rows, self.n_rows)
        return (
            ChunkedArray(files.join(self.url, "distance"), "float64", rows),
            ChunkedArray(files.join(self.url, "log"), "float64", rows, self.point_shape),
        )

    @property
    def _layout(self) -> list[int]:
        return [self.n_rows, self.block_rows, *self.point_shape]

    def _metadata(self, complete: bool) -> bytes:
        return group_metadata(KIND, complete=complete, layout=self._layout)
