"""The objects of other libraries as arrays, with their names, units and masks.

No library is imported for this: whoever holds one of its objects has loaded it already.
"""

import sys
import warnings
from collections.abc import Mapping, Sequence
from itertools import chain
from numbers import Real
from typing import Any

import numpy as np

from georce.errors import InputError
from georce.storage.options import ReadOptions
from georce.storage.readers.annotated import Annotated, column_names
from georce.storage.readers.chunk_cache import ChunkCache, wrap_dask
from georce.storage.rows.columns import plain, spells_roles
from georce.storage.rows.units import angle_unit
from georce.storage.source import Expectation
from georce.tensors import is_tensor, without_tensor

_SEQUENCES = {list, tuple}
_NUMBERS = (int, float, complex, str, np.generic, type(None))


def library(data: Any) -> str:
    """The package that defines an object's type."""
    return type(data).__module__.partition(".")[0]


def is_table(data: Any) -> bool:
    """Whether an object is a data frame or a column of one, or is Arrow's."""
    if library(data) in ("numpy", "xarray", "astropy"):
        return False
    is_arrow = hasattr(type(data), "__arrow_c_stream__") or library(data) == "pyarrow"
    return is_arrow or hasattr(type(data), "iloc")


def is_lazy(data: Any) -> bool:
    """Whether an array's values are elsewhere until they are asked for."""
    owner = library(data)
    return (
        isinstance(data, Annotated | ChunkCache)
        or owner in ("zarr", "dask")
        or (owner == "xarray" and bool(data.chunks))
    )


def named_arrays(data: Any, noun: str, options: ReadOptions, expect: Expectation) -> dict[str, Any]:
    """The columns of whatever has several, by name; or else the one array, named ""."""
    if type(data) is np.ndarray and data.dtype != object:
        return {"": data}
    if library(data) == "xarray" and hasattr(type(data), "data_vars"):
        return {
            str(key): _from_xarray(data[key], noun, expect, is_index=key in data.coords)
            for key in data.variables
        }
    if library(data) == "astropy" and hasattr(data, "colnames"):
        data = {key: data[key] for key in data.colnames}
    elif isinstance(data, np.ma.MaskedArray) and data.dtype.names:
        data = {key: data[key] for key in data.dtype.names}
    elif type(data) in _SEQUENCES and has_columns(data):
        data = _columns_of_rows(data, noun)
    if not isinstance(data, Mapping):
        return {"": as_array(data, noun, options, expect)}
    # Which of them are coordinates is not known yet, so no unit can be refused.
    lenient = Expectation(manifold=expect.manifold, coords=expect.coords)
    labels = {plain(str(each)) for each in (options.label, *(key.column for key in options.keys))}
    return {
        str(key): as_labels(values, options)
        if plain(str(key)) in labels and options.group_by is not None
        else _as_column(values, noun, options, lenient)
        for key, values in data.items()
    }


def has_columns(data: Any) -> bool:
    """Whether an object that is no data frame has named columns all the same."""
    if type(data) in _SEQUENCES:
        return bool(data and row_names(data[0]))
    is_records = isinstance(data, np.ndarray) and bool(data.dtype.names)
    return isinstance(data, Mapping) or is_records or hasattr(type(data), "colnames")


def row_names(row: Any) -> list[Any]:
    """The names in a dict, a named tuple, a record or a Series; none unless some are text."""
    if getattr(row, "ndim", 1) > 1:  # a frame is a matrix
        return []
    names = getattr(row, "_fields", None) or (row.keys() if hasattr(row, "keys") else ())
    names = (row.dtype.names or ()) if isinstance(row, np.void) else names
    return list(names) if any(isinstance(name, str) for name in names) else []


def _columns_of_rows(rows: Sequence[Any], noun: str) -> dict[Any, list[Any]]:
    columns: dict[Any, list[Any]] = {name: [] for name in row_names(rows[0])}
    for number, row in enumerate(rows):
        if set(row_names(row)) != columns.keys():
            raise InputError(f"Row {number} of {noun} does not have the names that row 0 has.")
        for name, column in columns.items():
            column.append(getattr(row, name) if isinstance(row, tuple) else row[name])
    return columns


def _as_column(values: Any, noun: str, options: ReadOptions, expect: Expectation) -> Any:
    """Numbers, or else text. Text among numbers is a missing value, and hides no coordinate."""
    if isinstance(values, list | tuple) or _holds_objects(values):
        cells = as_labels(values, options).tolist()
        if isinstance(cells, list) and any(issubclass(kind, str) for kind in set(map(type, cells))):
            if not any(isinstance(cell, Real) and cell == cell for cell in cells):
                return np.array([cell if isinstance(cell, str) else "" for cell in cells])
            values = [None if isinstance(cell, str) else cell for cell in cells]
    return as_array(values, noun, options, expect)


def _holds_objects(values: Any) -> bool:
    return library(values) in ("numpy", "pandas", "pyarrow") and np.asarray(values).dtype == object


def as_array(values: Any, noun: str, options: ReadOptions, expect: Expectation) -> Any:
    """A NumPy array, without a copy where that can be; or something read by slices of rows.

    What is masked becomes NaN.
    """
    if isinstance(values, Annotated | ChunkCache):
        return values
    if library(values) == "zarr":
        from georce.storage.readers.zarr_arrays import wrap_zarr

        return wrap_zarr(values, noun, options)
    if library(values) == "dask":
        return wrap_dask(values if hasattr(values, "chunks") else values.to_dask_array(True))
    if library(values) == "xarray":
        return _from_xarray(values, noun, expect)
    try:
        array, unit = _in_memory(values, noun, expect)
        array = array.astype(float) if array.dtype == object else array
    except InputError:
        raise
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"Cannot read {noun} as an array of numbers with rows of one length: {error}"
        ) from None
    return Annotated(array, {"units": unit}, noun) if unit else array


def _in_memory(values: Any, noun: str, expect: Expectation) -> tuple[np.ndarray, str]:
    """The values, and their unit."""
    if type(values) is np.ndarray and values.dtype == object and values.ndim:
        values = values.tolist()
    if isinstance(values, list | tuple) and not _is_plain(values):
        return _stacked(values, noun, expect)
    if library(values) == "astropy" and hasattr(values, "represent_as"):
        return _from_sky(values, noun, expect), ""
    if is_tensor(values):
        return without_tensor(values), ""
    if library(values) == "scipy":
        return _from_scipy(values, noun, expect), ""
    if library(values) == "xarray":
        array = _from_xarray(values.compute(), noun, expect)
        return array[:], array.unit
    values, unit = _without_unit(values, noun, expect)
    if library(values) == "astropy" and hasattr(values, "jd1"):  # a Time, which is no number
        return np.asarray(values.value).astype(str), ""
    if hasattr(values, "filled") and hasattr(values, "mask") and values.dtype.kind in "biufcO":
        values = (values if values.dtype.kind in "fc" else values.astype(float)).filled(np.nan)
    elif library(values) == "pandas" and np.asarray(values).dtype == object:
        return _in_memory(_from_pandas(values), noun, expect)
    return np.asarray(values), unit


def _is_plain(values: Any) -> bool:
    """Whether nested lists hold only what NumPy converts without loss."""
    while (kinds := set(map(type, values))) and kinds <= _SEQUENCES:
        values = list(chain.from_iterable(values))
    return all(kind is np.ndarray or issubclass(kind, _NUMBERS) for kind in kinds)


def _stacked(items: Sequence[Any], noun: str, expect: Expectation) -> tuple[np.ndarray, str]:
    """One array of items that may each have a mask and a unit. The first unit serves for all."""
    first = getattr(items[0], "unit", None) or getattr(items[0], "units", None)
    converted = (item.to(first) if first and hasattr(item, "to") else item for item in items)
    arrays, units = zip(*(_in_memory(item, noun, expect) for item in converted), strict=True)
    if len(set(units)) > 1:
        shown = " and ".join(unit or "no unit" for unit in list(dict.fromkeys(units))[:2])
        raise InputError(f"The units of {noun} differ: {shown}. Convert them to one.")
    return np.array(arrays), units[0]


def _without_unit(values: Any, noun: str, expect: Expectation) -> tuple[Any, str]:
    """The numbers of a quantity of astropy, pint or unyt, and its unit."""
    unit: Any = None
    if library(values) == "astropy" and (unit := getattr(values, "unit", None)) is not None:
        values = values.value
        if unit.is_equivalent("deg") and not angle_unit(str(unit)):
            values, unit = values * unit.to("deg"), "deg"
    elif library(values) in ("pint", "unyt"):
        values, unit = values.magnitude if library(values) == "pint" else values.value, values.units
    unit = str(unit or "").replace("dimensionless", "")
    if unit and expect.angle_unit and not angle_unit(unit):
        raise InputError(
            f"The unit of {noun} is {unit}, but the manifold takes angles. "
            "Check the columns and the coords."
        )
    return values, unit


def _from_xarray(array: Any, noun: str, expect: Expectation, is_index: bool = False) -> Annotated:
    labels = [
        column_names(array.coords[dim].values) if dim in array.coords else None
        for dim in (array.dims if array.ndim == 2 else ())
    ]
    down, roles = labels[0] if labels and not labels[1] else None, expect.roles or ()
    if down and len(down) == len(roles) and spells_roles(down, roles):
        array, labels = array.T, labels[::-1]
    attributes = dict(array.attrs)
    values: Any
    if library(array.data) == "dask":
        values = wrap_dask(array.data)
    else:
        values, unit = _without_unit(array.data, noun, expect)
        values, attributes["units"] = np.asarray(values), unit or attributes.get("units")
        if values.dtype == object:
            values = _as_column(values, noun, ReadOptions(), expect)
    return Annotated(values, attributes, noun, labels[1] if labels else None, is_index)


def _from_sky(sky: Any, noun: str, expect: Expectation) -> np.ndarray:
    """The directions of a SkyCoord, in its own frame."""
    direction = sky.represent_as("unitspherical")
    if expect.coords == "latlon":
        parts = [direction.lat.to("deg"), direction.lon.to("deg")]
    elif (expect.manifold, expect.coords) == ("sphere", "ambient"):
        parts = list(direction.to_cartesian().xyz)
    else:
        raise InputError(
            f"Directions on the sky, as in {noun}, need a sphere in latlon or ambient."
        )
    return np.stack([_in_memory(part, noun, Expectation())[0] for part in parts], axis=-1)


def _from_scipy(values: Any, noun: str, expect: Expectation) -> np.ndarray:
    if hasattr(values, "toarray"):
        raise InputError(f"A sparse matrix was given for {noun}. Make it dense with toarray().")
    if hasattr(values, "as_components") and expect.manifold == "pose":  # a RigidTransform
        turns = _from_scipy(
            values.rotation, noun, Expectation(manifold="rotation", coords=expect.coords)
        )
        is_matrix = expect.coords == "matrix"
        return values.as_matrix() if is_matrix else np.concatenate([values.translation, turns], -1)
    if not hasattr(values, "as_quat"):
        return np.asarray(values)
    if expect.manifold != "rotation":
        raise InputError(
            f"A SciPy Rotation was given for {noun}, which only the points of the manifold "
            "rotation can be."
        )
    if expect.coords == "euler":
        # At gimbal lock SciPy warns that it has chosen among angles that are the same rotation.
        with warnings.catch_warnings(action="ignore"):
            return values.as_euler(expect.sequence, degrees=expect.angle_unit == "degrees")
    if expect.coords in ("matrix", "rotvec"):
        return getattr(values, f"as_{expect.coords}")()
    return np.roll(values.as_quat(), 1 if expect.coords == "wxyz" else 0, axis=-1)


def as_labels(groups: Any, options: ReadOptions) -> Any:
    """An array of group labels, with None or NaN for those that are missing or masked."""
    if library(groups) in ("zarr", "dask"):
        return as_array(groups, "the groups", options, Expectation())
    if isinstance(groups, list | tuple):
        # NumPy would make the same text of "7" and 7.0 look different, and a table of tuples.
        groups = np.fromiter(groups, object, len(groups))
        if not all(issubclass(kind, _NUMBERS) for kind in set(map(type, groups))):
            groups = np.fromiter(map(_label, groups), object, len(groups))
        return groups
    if library(groups) == "pandas":
        return _from_pandas(groups)
    if hasattr(groups, "filled") and hasattr(groups, "mask"):
        return _with_none(groups, groups.mask)
    return np.asarray(groups)


def _label(value: Any) -> Any:
    is_absent = library(value) == "pandas" and sys.modules["pandas"].isna(value) is True
    return None if is_absent or value is np.ma.masked else value


def _from_pandas(values: Any) -> np.ndarray:
    """Anything of pandas as an array, with None for its several kinds of missing value."""
    if getattr(values, "nlevels", 1) > 1:  # the tuples of a MultiIndex
        return np.asarray(values)
    return _with_none(values, np.asarray(sys.modules["pandas"].isna(values)))


def _with_none(values: Any, absent: np.ndarray) -> np.ndarray:
    if not absent.any():
        return np.asarray(values)
    objects = np.asarray(values).astype(object)
    objects[absent] = None
    return objects
