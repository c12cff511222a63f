"""points.parquet: each row's distance and cluster, beside what tells which row it is."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from georce.pipeline.groups import SourceKeys
from georce.storage import files
from georce.storage.rows.labels import NO_VALUE, WRITTEN
from georce.storage.source import ORIGINS, Source
from georce.storage.store.per_point import needs_origins
from georce.storage.tables import kinds
from georce.storage.tables.arrow import joined, write_parquet

Value = TypeVar("Value")

# Blocks that are read side by side, and make one row group.
BLOCKS_AT_ONCE = 16
_RESULTS = ("distance", "cluster", "known")


class PointTable:
    """Of the `values` that workers wrote. With `known`, each group is marked as that says."""

    def __init__(self, source: Source, values: Any, known: np.ndarray | None = None) -> None:
        self._source, self._values, self._known = (
            source,
            values,
            None if known is None else pa.array(known),
        )
        self.n_measured = self.n_unknown = 0
        self.squares = 0.0
        labels, names = source.group_labels, [name for name, _ in source.schema.side]
        self._keys = {} if labels is None else SourceKeys(source.schema, labels)(slice(None))
        self._keys = {name: each.combine_chunks() for name, each in self._keys.items()}
        for name in self._keys.keys() & names:  # a kept key is there already, but not its bin
            if pa.types.is_temporal((key := self._keys.pop(name)).type):
                self._keys[f"{name}_key"] = key
        self._kept = self._types() if names else None

    def write(self, url: str) -> None:
        tables = self.tables()
        write_parquet(url, next(tables), tables)

    def tables(self) -> Iterator[pa.Table]:
        """All rows, in order. The counts are complete once the last has been given."""
        for parts in self._by_blocks(self._block):
            table = pa.concat_tables(parts)
            distances = table["distance"].drop_null().to_numpy()
            self.n_measured += len(distances)
            self.squares += float(distances @ distances)
            if self._known is not None:
                self.n_unknown += int(np.count_nonzero(~table["known"].drop_null().to_numpy()))
            yield table

    def _by_blocks(self, read: Callable[[int], Value]) -> Iterator[list[Value]]:
        blocks = range(len(self._source.block_weights))
        with ThreadPoolExecutor(
            BLOCKS_AT_ONCE if files.is_remote(self._source.url or "") else 1
        ) as pool:
            for first in blocks[::BLOCKS_AT_ONCE]:
                yield list(pool.map(read, blocks[first : first + BLOCKS_AT_ONCE]))

    def _types(self) -> pa.Schema:
        """Of the kept columns: for each, one that holds its values in all blocks."""
        described, seen = self._source.schema.side, list[pa.Table]()
        guesses = {
            at: kinds.Narrowing(kind)
            for at, (_, kind) in enumerate(described)
            if kind.startswith(WRITTEN)
        }
        for parts in self._by_blocks(self._source.kept):
            table = joined(parts)
            seen = [joined([*seen, table[:0]])]
            for at, guess in guesses.items():
                guess.allow_for(kinds.without(table[at].cast(pa.string()), NO_VALUE))
        types = enumerate(seen[0].schema.types)
        return pa.schema(
            [(str(at), guesses[at].type if at in guesses else kind) for at, kind in types]
        )

    def _block(self, block: int) -> pa.Table:
        source, columns = self._source, dict[str, Any]()
        if self._kept is not None:
            kept = zip(
                source.schema.side, source.kept(block).columns, self._kept.types, strict=True
            )
            for (name, kind), values, wanted in kept:
                if kind.startswith(WRITTEN) and values.type == pa.string():
                    values = kinds.without(values, [""] if wanted == pa.string() else NO_VALUE)
                columns[name] = values.cast(wanted)
        elif needs_origins(source):
            numbers, lines = source.origins(block)
            columns |= dict(
                zip(ORIGINS, (pa.array(source.files).take(numbers), lines), strict=True)
            )
        if source.group_labels is not None:
            points, _, groups = source.read(block)
            places = pa.array(groups, mask=np.isnan(points[:, 0]))
            columns |= {name: each.take(places) for name, each in self._keys.items()}
        columns = {name + "_kept" * (name in _RESULTS): each for name, each in columns.items()}
        columns["distance"] = pa.array(self._values.read("distance", block), from_pandas=True)
        if "cluster" in self._values.names:
            columns["cluster"] = self._values.read("cluster", block)
        if self._known is not None:
            columns["known"] = self._known.take(places)
        return pa.table(columns)
