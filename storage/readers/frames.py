"""Data frames and Arrow tables in memory."""

from typing import Any

import pyarrow as pa

from georce.errors import InputError
from georce.storage.options import ReadOptions
from georce.storage.readers.arrays import ArrayReader
from georce.storage.readers.arrow_metadata import leaves
from georce.storage.readers.numerals import looks_numeric
from georce.storage.readers.tables import (
    SAMPLE_ROWS,
    Converter,
    choose,
    leaf_arrays,
)
from georce.storage.rows.raw import NoRowsError, Origin
from georce.storage.source import Expectation
from georce.storage.tables.arrow import is_text


def open_frame(data: Any, options: ReadOptions, expect: Expectation, name: str) -> ArrayReader:
    """Take the chosen columns out of a pandas frame, or anything that gives an Arrow stream."""
    table, roles = _as_table(data, name), expect.roles
    # A named index may hold the places or the groups. The columns keep their positions.
    levels = getattr(getattr(data, "index", None), "names", ())
    index = [
        level for level in levels if isinstance(level, str) and level not in table.column_names
    ]
    for level in dict.fromkeys(index):
        values = data.index.get_level_values(levels.index(level)).to_series()
        table = table.append_column(level, _as_column(values))
    if table.num_rows == 0:
        raise NoRowsError(name)
    columns, chunked = leaves(table.schema), leaf_arrays(table.columns)
    chosen = choose(name, columns, options, roles, lambda _: dict(enumerate(chunked)), index)
    takes_all = options.columns is None and not (roles and chosen.width == len(roles))
    for label in _complex_columns(data):
        if takes_all or label in (columns[at].name for at in chosen.numeric):
            raise InputError(f"Column {label} of {name} is complex. A frame's points must be real.")
    if takes_all:
        for at, column in enumerate(columns):
            if at in chosen.used or column.name in index:
                continue
            if is_text(column.type) and _has_numbers(chunked[at]):
                raise InputError(
                    f"Column {column.name} of {name} holds numbers as text, so it may or may not "
                    "be a coordinate. Convert it to numbers, or pass only the columns to use."
                )
    used = {at: chunked[at].combine_chunks() for at in chosen.used}
    converter = Converter(Origin(name), columns, chosen, used, expect)
    raw = converter.convert(used, 0)
    return ArrayReader(
        raw.origin,
        converter.schema,
        [raw.points],
        raw.weights,
        raw.labels,
        chosen.notes,
        raw.defect,
        raw.side,
    )


def _complex_columns(data: Any) -> list[str]:
    """Arrow has no complex type, so these come out of a pandas frame as text."""
    kinds = data.dtypes.items() if hasattr(data, "iloc") and data.ndim == 2 else ()
    return [str(label) for label, dtype in kinds if dtype.kind == "c"]


def _has_numbers(column: pa.ChunkedArray) -> bool:
    texts = column[:SAMPLE_ROWS].to_pylist()
    return any(text and looks_numeric(text.encode()) for text in texts)


def _as_table(data: Any, name: str) -> pa.Table:
    if hasattr(data, "to_frame"):
        data = data.to_frame("values" if data.name is None else data.name)
    if hasattr(data, "iloc"):
        columns = [_as_column(data.iloc[:, position]) for position in range(data.shape[1])]
        return pa.table(columns, names=[str(label) for label in data.columns])
    if isinstance(data, pa.Array | pa.ChunkedArray):
        return pa.table({"values": data})
    try:
        return data.to_table() if hasattr(data, "scanner") else pa.table(data)
    except (pa.ArrowException, TypeError, ValueError) as error:
        raise InputError(f"Cannot read {name} as a table: {error}") from None


def _as_column(series: Any) -> pa.Array | pa.ChunkedArray:
    try:
        return pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        # Cells of mixed types, or matrices, which Arrow takes only as nested lists.
        cells = [cell.tolist() if hasattr(cell, "tolist") else cell for cell in series]
    try:
        return pa.array(cells, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        return pa.array([str(cell) for cell in cells], mask=series.isna().to_numpy())
