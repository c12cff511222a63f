"""Single points and batches of any shape, as `distance` and its kin take them.

They pass through the readers and conversions that the rows of a data set pass through.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from georce.errors import InputError
from georce.storage.opening import reader_of, scan, warn_caller
from georce.storage.options import ReadOptions
from georce.storage.readers.annotated import Annotated, column_names, unit_of_array
from georce.storage.readers.objects import as_array, has_columns, is_table, library, row_names
from georce.storage.rows.conversion import conversion_for
from georce.storage.rows.raw import NoRowsError
from georce.storage.rows.units import angle_unit
from georce.storage.source import Expectation

# These functions have no key for missing-value codes, so they do not ask for one.
_OPTIONS = ReadOptions(missing=())


class Batch(NamedTuple):
    """Finite values whose last axes are a point's. The manifold has not seen them yet."""

    values: np.ndarray
    columns: tuple[str, ...] | None = None
    units: tuple[str, ...] = ()
    is_complex: bool = False  # if so, the last axis has the real and the imaginary part


def read_batch(data: Any, name: str, expect: Expectation) -> Batch:
    """The points in `data`, in the order and the unit that the manifold takes."""
    rows, leading = _as_rows(data, name, expect)
    if leading is not None and 0 in leading:
        return Batch(np.empty((*leading, *rows.shape[1:])))
    try:
        reader = reader_of(rows, name, _OPTIONS, expect)
    except NoRowsError:
        return Batch(np.empty((0, len(expect.roles or rows.columns))))
    convert = conversion_for(reader.schema, _OPTIONS, expect)
    raw, schema = convert(reader.read(0, reader.n_rows)), convert.schema
    values = raw.points.reshape(*((-1,) if leading is None else leading), *schema.point_shape)
    if not np.isfinite(values).all():
        place = np.argwhere(~np.isfinite(values))[0].tolist()
        defect = raw.defect(place[0]) if raw.defect and leading is None else None
        cause = f" In column {defect.column}, {defect.reason}." if defect else ""
        raise InputError(
            f"{name} has a value that is masked or not finite, at index {place}.{cause}"
        )
    warn_caller(scan(reader, _OPTIONS, replace(expect, check=None), in_place=False).notes)
    is_complex = getattr(getattr(rows, "dtype", None), "kind", "") == "c"
    return Batch(values, schema.columns, schema.units, is_complex)


def read_tangents(data: Any, name: str, expect: Expectation) -> Batch:
    """Tangent vectors. Their size is free, so it raises no doubt."""
    batch = read_batch(
        data, name, Expectation(roles=expect.roles, takes_complex=expect.takes_complex)
    )
    if expect.angle_unit and any(batch.units):
        is_same = {angle_unit(unit) for unit in batch.units} == {expect.angle_unit}
        if expect.coords == "latlon" or not is_same:
            taken = "lengths, north and east" if expect.coords == "latlon" else expect.angle_unit
            raise InputError(f"{name} is in {batch.units[0]}. Give it as plain numbers: {taken}.")
    return batch


def matched(first: Batch, second: Batch, names: tuple[str, str]) -> np.ndarray:
    """The values of `second`, with its columns in the order of the same names in `first`."""
    values, ours, theirs = second.values, first.columns or (), second.columns or ()
    units = second.units
    if ours != theirs and sorted(ours) == sorted(theirs) and len(set(ours)) == len(ours):
        order = [theirs.index(column) for column in ours]
        values, units = (
            values[..., order],
            tuple(units[at] for at in order if len(units) > 1) or units,
        )
    width = max(len(first.units), len(units))
    spread = (each * width if len(each) == 1 else each for each in (first.units, units))
    for one, other in zip(*spread, strict=False):
        if one and other and (angle_unit(one) or one) != (angle_unit(other) or other):
            raise InputError(
                f"{names[0]} is in {one} and {names[1]} in {other}. Convert one of them."
            )
    return values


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
