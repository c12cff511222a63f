"""Single points and batches of any shape, as `distance` and its kin take them.

They pass through the readers, conversions and checks that the rows of a data set pass through.
"""

from collections.abc import Callable
from math import prod
from typing import Any, NamedTuple

import numpy as np

from georce.errors import InputError
from georce.storage.opening import reader_of, warn_caller
from georce.storage.options import ReadOptions
from georce.storage.readers.annotated import Annotated, column_names, unit_of_array
from georce.storage.readers.objects import as_array, has_columns, is_table, library, row_names
from georce.storage.rows.arrangement import Arrangement
from georce.storage.rows.conversion import conversion_for
from georce.storage.rows.doubts import doubts_about
from georce.storage.rows.raw import Defect, NoRowsError, Origin, RawRows, Schema
from georce.storage.rows.units import angle_unit, require_same_units
from georce.storage.rows.validation import find_faults
from georce.storage.source import Expectation

# These functions have no key for missing-value codes, so they do not ask for one.
_OPTIONS = ReadOptions(missing=())


class Batch(NamedTuple):
    """Values whose last axes are a point's, in the manifold's order and unit, and unchecked."""

    name: str
    values: np.ndarray
    schema: Schema = Schema(())
    is_complex: bool = False  # if so, the last axis has the real and the imaginary part
    defect: Callable[[int], Defect | None] | None = None  # why a table's row holds a NaN

    def rows(
        self, point_shape: tuple[int, ...], expect: Expectation, counts: np.ndarray | None = None
    ) -> np.ndarray:
        """The points as rows (n, width), once each is known to be finite and on the manifold.

        With the mask `counts`, only those that it picks.
        """
        batch = self.values.shape[: self.values.ndim - len(point_shape)]
        rows = self.values.reshape(prod(batch), prod(point_shape))
        raw = RawRows(Origin(self.name), 0, rows, defect=self.defect)
        if counts is not None and not counts.all():
            raw = RawRows(raw.origin, np.flatnonzero(counts), rows[counts])
        is_described = self.schema.width == rows.shape[1]
        schema = Schema(point_shape, columns=self.schema.columns if is_described else None)

        def locate(row: int) -> str:
            index = [int(each) for each in np.unravel_index(raw.line(row), batch or (1,))]
            return f"Point {index if len(index) > 1 else index[0]} of {self.name}"

        if faults := find_faults(raw, schema, expect):
            raise faults.error(locate, may_skip=False)
        warn_caller(doubts_about(raw.points, schema, _OPTIONS, expect))
        return raw.points


def read_batch(data: Any, name: str, expect: Expectation) -> Batch:
    """The points in `data`. What is masked or cannot be read is NaN."""
    rows, leading = _as_rows(data, name, expect)
    if leading is not None and 0 in leading:
        return Batch(name, np.empty((*leading, *rows.shape[1:])))
    try:
        reader = reader_of(rows, name, _OPTIONS, expect)
    except NoRowsError:
        return Batch(name, np.empty((0, len(expect.roles or rows.columns))))
    convert = conversion_for(reader.schema, _OPTIONS, expect)
    raw, schema = convert(reader.read(0, reader.n_rows)), convert.schema
    warn_caller([*reader.notes, *convert.notes])
    values = raw.points.reshape(*((-1,) if leading is None else leading), *schema.point_shape)
    is_complex = getattr(getattr(rows, "dtype", None), "kind", "") == "c"
    return Batch(name, values, schema, is_complex, raw.defect if leading is None else None)


def read_tangents(data: Any, name: str, expect: Expectation) -> Batch:
    """Tangent vectors, whose unit is not converted."""
    batch = read_batch(
        data, name, Expectation(roles=expect.roles, takes_complex=expect.takes_complex)
    )
    if expect.angle_unit and any(units := batch.schema.units):
        is_same = {angle_unit(unit) for unit in units} == {expect.angle_unit}
        if expect.coords == "latlon" or not is_same:
            taken = "lengths, north and east" if expect.coords == "latlon" else expect.angle_unit
            raise InputError(f"{name} is in {units[0]}. Give it as plain numbers: {taken}.")
    return batch


def matched(first: Batch, second: Batch) -> Batch:
    """`second`, with its columns in the order of the same names in `first`."""
    ours, theirs = first.schema.columns or (), second.schema.columns or ()
    if ours != theirs and sorted(ours) == sorted(theirs) and len(set(ours)) == len(ours):
        order = [theirs.index(column) for column in ours]
        schema = Arrangement(order, second.schema.point_shape, []).of(second.schema)
        second = second._replace(values=second.values[..., order], schema=schema)
    require_same_units((first.name, first.schema.units), (second.name, second.schema.units))
    return second


def _as_rows(data: Any, name: str, expect: Expectation) -> tuple[Any, tuple[int, ...] | None]:
    """Something with a point in each row, and the batch's shape; None if that is its rows."""
    if keys := _names_in_one_point(data):
        row = dict(zip(keys, data, strict=True)) if isinstance(data, tuple) else data
        return {key: [row[key]] for key in keys}, ()
    is_series = library(data) != "astropy" and hasattr(type(data), "iloc") and data.ndim == 1
    is_vector = library(data) == "pyarrow" and hasattr(data, "type") and not data.type.num_fields
    if has_columns(data) or (is_table(data) and not is_series and not is_vector):
        return data, None
    array = as_array(data, name, _OPTIONS, expect)
    values = np.atleast_1d(array[0 : array.shape[0]] if array.shape else array[...])
    if values.dtype.kind in "SUT":
        values = _parsed(values, name)
    columns = array.columns if isinstance(array, Annotated) else None
    if library(data) == "xarray" and data.ndim != 2 and data.ndim and data.dims[-1] in data.coords:
        columns = column_names(data.coords[data.dims[-1]].values)
    rows = values.reshape(int(np.prod(values.shape[:-1])), values.shape[-1])
    if columns or unit_of_array(array):
        return Annotated(rows, {"units": unit_of_array(array)}, name, columns), values.shape[:-1]
    return rows, values.shape[:-1]


def _names_in_one_point(data: Any) -> list[Any]:
    """The names in a dict, a named tuple or a row of a table, if it holds single values."""
    keys = row_names(data)
    if not keys or library(data) == "xarray":
        return []
    values = data if isinstance(data, tuple) else (data[key] for key in keys)
    return [] if any(np.ndim(value) for value in values) else keys


def _parsed(texts: np.ndarray, name: str) -> np.ndarray:
    try:
        return texts.astype(float)
    except ValueError as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from None
