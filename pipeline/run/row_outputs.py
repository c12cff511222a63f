"""What a run writes for each row: points.zarr by its workers, and points.parquet from that."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from georce.pipeline.config import Config
from georce.pipeline.run import run_folder
from georce.pipeline.run.listener import Listener
from georce.pipeline.run.run_folder import RunFolder
from georce.storage.source import ORIGINS, Source
from georce.storage.store.per_point import PerPointStore, needs_origins

if TYPE_CHECKING:
    from georce.pipeline.point_table import PointTable


class RowOutputs(NamedTuple):
    folder: RunFolder
    source: Source
    names: tuple[str, ...]  # of the arrays; none if there is no such output
    has_table: bool = True
    known: np.ndarray | None = None  # as in `PointTable`

    @classmethod
    def asked_for(cls, config: Config, folder: RunFolder, source: Source) -> "RowOutputs":
        """Clusters always label their rows, but have a table only for the sake of ids."""
        per_point, is_clustered = config.output.per_point, config.solver.clusters is not None
        names = ("log",) * per_point + ("cluster",) * is_clustered
        has_table = per_point or (is_clustered and bool(config.data.keep))
        return cls(folder, source, names and ("distance", *names), has_table)

    def store(self) -> PerPointStore | None:
        """It is made if it is not there."""
        if not self.names:
            return None
        source, url = self.source, self.folder.path(run_folder.POINTS)
        layout = source.n_rows, source.block_rows, source.point_shape
        return PerPointStore.create(url, *layout, self.names + ORIGINS * needs_origins(source))

    def are_incomplete(self) -> bool:
        return bool((store := self.store()) and store.first_missing())

    def finish(self, listener: Listener) -> "PointTable | None":
        """Once the workers have written every block."""
        if store := self.store():
            store.finish(self.source.files)
        if not self.has_table:
            return None
        from georce.pipeline.point_table import PointTable

        listener.stage(f"Writing {run_folder.POINTS_TABLE}")
        table = PointTable(self.source, store, self.known)
        table.write(self.folder.path(run_folder.POINTS_TABLE))
        return table
