"""Groups as a table: groups.parquet, written and read a piece at a time, and pandas's frame."""

import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from georce.pipeline.groups import COLUMNS, Groups, own_names
from georce.solver.protocol import Piece, Pieces, Verdict
from georce.storage import files
from georce.storage.rows.labels import NAMES_AT_ONCE, Names
from georce.storage.tables.arrow import distinct, texts_of, to_numpy, write_parquet

# A smaller file is read at once. A larger one is held open, so that it may still be deleted.
SMALL_BYTES = 2**22


def write(groups: Groups, url: str) -> None:
    """With a row group for each piece."""
    tables = _tables(groups)
    first = next(tables)
    few_values = ["n_points", *Verdict._fields]
    others = [name for name in first.column_names if name != "mean"]
    options: dict[str, Any] = {"use_dictionary": few_values, "write_statistics": others}
    options["compression"] = dict.fromkeys(others, "snappy")  # means do not compress
    write_parquet(url, first, tables, **options)


def as_frame(groups: Groups, columns: Sequence[str] | None) -> Any:
    """The columns of the file, and one for each coordinate if its `columns` have names."""
    import pandas

    table = pa.concat_tables(_tables(groups, with_means=False))
    frame = table.to_pandas()
    for name, column in zip(table.column_names, table.columns, strict=True):
        if pa.types.is_integer(column.type) and column.null_count:  # floats would round an id
            frame[name] = pandas.array(
                column.to_pylist(), dtype=str(column.type).title().replace("Ui", "UI")
            )
    means, place = groups.column("means"), frame.columns.get_loc("variance")
    frame.insert(place, "mean", list(means))
    names = own_names(columns)
    is_named = means.shape[1:] == (len(names),)
    if is_named and len({*names, *frame.columns}) == len(names) + len(frame.columns):
        coordinates = pandas.DataFrame(means, columns=names)
        frame = frame.iloc[:, :place].join([coordinates, frame.iloc[:, place:]])
    return frame


def _tables(groups: Groups, with_means: bool = True) -> Iterator[pa.Table]:
    names = Names.of(groups.labels)
    for span, piece in groups.parts(with_means):
        columns = {"group": texts_of(Names(names.values[span]))}
        columns |= groups.keys(span)
        if with_means:
            columns["mean"] = _nested(piece.means, groups.is_complex)
        status, reason, minimum = (
            pa.array(texts, pa.string()).take(piece.verdicts.astype(np.int32))
            for texts in zip(*piece.wordings, strict=True)
        )
        values = piece.variances, groups.sizes[span].astype(np.int64), status, piece.errors
        yield pa.table(columns | dict(zip(COLUMNS[2:], (*values, reason, minimum), strict=True)))


def _nested(means: np.ndarray, is_complex: bool = False) -> pa.Array:
    if is_complex:
        return pa.StructArray.from_arrays(
            [_nested(means[..., at]) for at in (0, 1)], ["real", "imag"]
        )
    array = pa.array(means.ravel())
    for side in means.shape[:0:-1]:
        array = pa.ListArray.from_arrays(np.arange(0, len(array) + 1, side, dtype=np.int32), array)
    return array


def _stacked(array: pa.Array) -> np.ndarray:
    """The inverse of `_nested`."""
    if pa.types.is_struct(array.type):
        return np.stack([_stacked(array.field(part)) for part in ("real", "imag")], axis=-1)
    if not pa.types.is_list(array.type):
        return to_numpy(array).copy()
    values = _stacked(array.flatten())
    return values.reshape(len(array), -1, *values.shape[1:])


@dataclass(frozen=True)
class Saved:
    """Reads the pieces of a file, on any node."""

    url: str

    def __getstate__(self) -> dict[str, Any]:
        return {"url": self.url}

    @cached_property
    def is_small(self) -> bool:
        with files.open_binary(self.url) as content:
            return content.seek(0, io.SEEK_END) < SMALL_BYTES

    @cached_property
    def file(self) -> pq.ParquetFile:
        if self.is_small:
            return pq.ParquetFile(io.BytesIO(files.read_bytes(self.url)))
        content = files.open_binary(self.url) if files.is_remote(self.url) else pa.OSFile(self.url)
        return pq.ParquetFile(content, pre_buffer=False)

    def pieces(self) -> Pieces:
        groups = map(self.file.metadata.row_group, range(self.file.num_row_groups))
        return Pieces(np.cumsum([0, *(each.num_rows for each in groups)]), self)

    def __call__(self, number: int, with_means: bool) -> Piece:
        wanted = ["variance", "error_estimate", *Verdict._fields, *["mean"] * with_means]
        table = self.file.read_row_group(number, wanted, use_threads=False)
        column = {name: table[name].combine_chunks() for name in table.column_names}
        column.setdefault("minimum", pa.nulls(len(table)))  # version 0.1 wrote none
        codes, texts = zip(
            *(distinct(column[name].cast(pa.string())) for name in Verdict._fields), strict=True
        )
        combined = np.ravel_multi_index(codes, [*map(len, texts)])
        _, firsts, verdicts = np.unique(combined, return_index=True, return_inverse=True)
        wordings = [
            Verdict._make(each[own[first]] for own, each in zip(codes, texts, strict=True))
            for first in firsts
        ]
        means = _stacked(column["mean"]) if with_means else np.zeros((len(table), 0))
        variances, errors = (to_numpy(column[name]) for name in wanted[:2])
        return Piece(means, variances, errors, verdicts, wordings)


def read(url: str) -> Groups:
    """It raises whatever Arrow does if the file is damaged."""
    saved = Saved(url)
    schema = saved.file.schema_arrow
    keys = [name for name in schema.names if name not in COLUMNS]
    table = saved.file.read(["group", "n_points", *keys], use_threads=False)
    slices = table.select(["group"]).to_batches(NAMES_AT_ONCE)
    groups = Groups(
        Names.of((label for some in slices for label in some[0].to_pylist()), len(table)),
        to_numpy(table["n_points"].combine_chunks()),
        saved.pieces(),
        pa.types.is_struct(schema.field("mean").type),
        partial(_slices_of, {name: table[name] for name in keys}),
    )
    return groups.held() if saved.is_small else groups


def _slices_of(columns: dict[str, Any], span: slice) -> dict[str, Any]:
    return {name: column[span] for name, column in columns.items()}
