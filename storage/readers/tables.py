"""From Arrow columns to points, weights and labels."""

import math
from collections.abc import Callable, Container, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import pyarrow as pa

from georce.errors import InputError
from georce.storage.limits import check_width
from georce.storage.options import ReadOptions
from georce.storage.readers import well_known
from georce.storage.readers.angles import AngleColumn, angle_columns, axis_by_hemisphere
from georce.storage.readers.arrow_metadata import Leaf
from georce.storage.rows.axes import GLOBE
from georce.storage.rows.columns import Selection, select
from georce.storage.rows.labels import WRITTEN
from georce.storage.rows.raw import Defect, Origin, RawRows, Schema
from georce.storage.source import Expectation
from georce.storage.tables.arrow import is_text, labels_of, to_numpy
from georce.storage.tables.kinds import kind_of, side_table

# A column is judged, for the length of its lists or for numbers in its text, on this many rows.
SAMPLE_ROWS = 128
_LISTS = (pa.ListType, pa.LargeListType, pa.FixedSizeListType)


def leaf_arrays(columns: Sequence[pa.Array]) -> list[pa.Array]:
    """The arrays that go with `leaves`."""
    nested = (leaf_arrays(c.flatten()) if pa.types.is_struct(c.type) else [c] for c in columns)
    return [leaf for group in nested for leaf in group]


def _element(kind: pa.DataType) -> pa.DataType:
    """The type of the values inside any lists, dictionaries and extensions."""
    while hasattr(kind, "value_type") or hasattr(kind, "storage_type"):
        kind = kind.value_type if hasattr(kind, "value_type") else kind.storage_type
    return kind


def _is_number(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def _is_bytes(kind: pa.DataType) -> bool:
    return kind in (pa.binary(), pa.large_binary(), pa.binary_view())


def choose(
    name: str,
    columns: Sequence[Leaf],
    options: ReadOptions,
    roles: tuple[str, ...] | None,
    sample: Callable[[set[int]], dict[int, pa.Array]],
    index: Sequence[str] = (),
) -> Selection:
    """Select among typed columns. Those in `index` are coordinates only when they are named.

    `sample` gives the first rows of some columns. It is called only if the names leave a doubt.
    """
    elements = [_element(column.type) for column in columns]
    unfit = {
        at for at, kind in enumerate(elements) if columns[at].name in index or not _is_number(kind)
    }
    written = {
        at
        for at, kind in enumerate(elements)
        if (is_text(kind) or _is_bytes(kind)) and not pa.types.is_nested(columns[at].type)
    }
    first_rows = cache(lambda: sample(written))

    def clue(position: int) -> str | None:
        if position not in written or position not in first_rows():
            return columns[position].clue
        values = filter(None, first_rows()[position][:SAMPLE_ROWS].to_pylist())
        fields = [value.encode() if isinstance(value, str) else value for value in values]
        found = well_known.kind_of_shapes(fields) or axis_by_hemisphere(fields)
        return found or columns[position].clue

    chosen = select([column.name for column in columns], options, roles, name, unfit, clue)
    for position in chosen.numeric:
        column, element = columns[position], elements[position]
        if column.projection and roles == GLOBE:
            raise InputError(
                f"Column {column.name} of {name} is in {column.projection}, not in degrees. "
                "Reproject it to EPSG:4326."
            )
        is_points = chosen.axes and position in chosen.coordinates
        if not (_is_number(element) or is_text(element) or element == pa.bool_() or is_points):
            raise InputError(f"Column {column.name} of {name} holds {column.type}, not numbers.")
    for at in chosen.verbatim[: len(options.keys) or chosen.group_by is not None]:
        if pa.types.is_nested(columns[at].type):
            raise InputError(f"Column {columns[at].name} of {name} holds lists, not labels.")
        if pa.types.is_struct(elements[at]):
            raise InputError(
                f"Column {columns[at].name} of {name} holds intervals or records, not labels. "
                "Convert them to text."
            )
    return chosen


class Converter:
    """Makes raw rows from the chosen columns, given by their positions in the table."""

    def __init__(
        self,
        origin: Origin,
        columns: Sequence[Leaf],
        chosen: Selection,
        sample: dict[int, pa.Array],
        expect: Expectation,
        written: Container[int] = (),
    ) -> None:
        """The columns in `written` have no type of their own, as the names of folders have none."""
        names = [column.name for column in columns]
        self.origin, self.names, self.chosen = origin, names, chosen
        self.shapes = {
            position: (chosen.width,) if chosen.axes else _shape(sample[position])
            for position in chosen.coordinates
        }
        shapes = list(self.shapes.values())
        point_shape: tuple[int, ...] = (sum(map(math.prod, shapes)),)
        if len(shapes) == 1 and shapes[0]:
            point_shape = shapes[0]
        check_width(point_shape, origin.name)
        if chosen.weights is not None and _shape(sample[chosen.weights]):
            raise InputError(f"Column {names[chosen.weights]} of {origin.name} holds lists.")
        named = chosen.named(
            names, lambda at: WRITTEN if at in written else kind_of(columns[at].type)
        )
        if len(shapes) > 1:
            named["columns"] = tuple(
                f"{names[position]}[{item}]" if shape else names[position]
                for position, shape in self.shapes.items()
                for item in range(math.prod(shape))
            )
        kinds = {_element(sample[position].type) for position in chosen.coordinates}
        dtype = "float32" if kinds <= {pa.float16(), pa.float32()} else "float64"
        units = tuple(
            columns[position].unit
            for position, shape in self.shapes.items()
            for _ in range(math.prod(shape) if len(shapes) > 1 else 1)
        )
        self.schema = Schema(point_shape, dtype, **named, units=units * any(units))
        self.angles: dict[int, AngleColumn | None] = {}
        if not any(shapes):
            angles = angle_columns(named["columns"], self.schema.units, expect)
            self.angles = dict(zip(chosen.coordinates, angles, strict=True))

    def convert(
        self, columns: dict[int, pa.Array], start: int, share: float | None = None
    ) -> RawRows:
        """The rows of one batch, of which the first is row `start` of the table."""
        chosen, dtype = self.chosen, self.schema.dtype
        parts = [
            _points(columns[at])[:, chosen.axes].astype(dtype)
            if chosen.axes
            else _numbers(columns[at], shape, dtype, self.angles.get(at))
            for at, shape in self.shapes.items()
        ]
        points = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
        weights = labels = None
        if chosen.weights is not None:
            weights = _numbers(columns[chosen.weights], (), "float64")[:, 0]
        if chosen.group_by is not None:
            labels = labels_of(columns[chosen.group_by])
        defect = partial(self._defect, columns)
        side = side_table([columns[at] for at in chosen.side])
        return RawRows(self.origin, start, points, weights, labels, defect, share, side)

    def _defect(self, columns: dict[int, pa.Array], row: int) -> Defect | None:
        for position in self.chosen.numeric:
            value = columns[position][row].as_py()
            name, shown = self.names[position], "null" if value is None else str(value)
            angles = self.angles.get(position)
            if self.chosen.axes and position in self.shapes:
                if np.isnan(_points(columns[position][row : row + 1])[0, self.chosen.axes]).any():
                    return Defect(name, shown, well_known.NOT_A_POINT)
            elif angles and isinstance(value, str) and (objection := angles.objection(value)):
                return Defect(name, shown, *objection)
            elif reason := _reason(value, self.shapes.get(position, ()), angles):
                return Defect(name, shown, reason)
        return None


def _shape(array: pa.Array) -> tuple[int, ...]:
    """The shape of a column's values: for lists, the most common one."""
    if isinstance(array.type, pa.FixedShapeTensorType):
        return tuple(array.type.shape[axis] for axis in _permutation(array.type))
    if isinstance(array, pa.ExtensionArray):
        return _shape(array.storage)
    if not isinstance(array.type, _LISTS):
        return ()
    lengths = to_numpy(array.value_lengths().drop_null())
    values, counts = np.unique(lengths[lengths > 0], return_counts=True)
    return (int(values[counts.argmax()]) if len(values) else 0, *_shape(array.flatten()))


def _permutation(kind: pa.FixedShapeTensorType) -> list[int]:
    """For each axis of a tensor, the axis that it is stored as."""
    return kind.permutation or list(range(len(kind.shape)))


def _points(array: pa.Array) -> np.ndarray:
    """x, y and z from a column of shapes: text, bytes or GeoArrow's lists."""
    array = array.storage if isinstance(array, pa.ExtensionArray) else array
    if not pa.types.is_nested(array.type):
        return well_known.points_in(array)
    points = np.full((len(array), 3), np.nan)
    # Lines and polygons are lists of any length.
    if isinstance(array.type, pa.FixedSizeListType):
        size = array.type.list_size
        points[:, :size] = _numbers(array, (size,), "float64")[:, :3]
    return points


def _numbers(
    array: pa.Array, shape: tuple[int, ...], dtype: str, angles: AngleColumn | None = None
) -> np.ndarray:
    """A column as (n, width) numbers, with NaN for whatever is missing or of another shape."""
    if isinstance(array.type, pa.FixedShapeTensorType):
        stored = _numbers(array.storage, (math.prod(shape),), dtype)
        axes = [0, *(axis + 1 for axis in _permutation(array.type))]
        return stored.reshape(-1, *array.type.shape).transpose(axes).reshape(stored.shape)
    if isinstance(array, pa.ExtensionArray):
        return _numbers(array.storage, shape, dtype, angles)
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    if shape:
        width = math.prod(shape)
        fits = to_numpy(array.value_lengths()) == shape[0]
        if fits.all():
            return _numbers(array.flatten(), shape[1:], dtype).reshape(len(array), width)
        numbers = np.full((len(array), width), np.nan, dtype)
        kept = array.filter(pa.array(fits)).flatten()
        numbers[fits] = _numbers(kept, shape[1:], dtype).reshape(-1, width)
        return numbers
    target = pa.float32() if dtype == "float32" else pa.float64()
    if pa.types.is_decimal(array.type):
        array = array.cast(pa.string())  # the direct cast can be off in the last digit
    try:
        return to_numpy(array if array.type == target else array.cast(target, safe=False))[:, None]
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return np.array([_number(value, angles) for value in array.to_pylist()], dtype)[:, None]


def _number(value: Any, angles: AngleColumn | None) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        return angles.parse(value) if angles and isinstance(value, str) else math.nan


def _reason(value: Any, shape: tuple[int, ...], angles: AngleColumn | None = None) -> str | None:
    """Why a value is unfit, if the NaN in its place does not say."""
    if value is None:
        return "the value is missing"
    if isinstance(value, str) and math.isnan(_number(value, angles)):
        return "the value is not a number"
    if isinstance(value, list) and len(value) not in (shape[0], math.prod(shape)):
        return f"the list has {len(value)} items where other rows have {shape[0]}"
    if isinstance(value, list) and value and isinstance(value[0], list):
        return next(filter(None, (_reason(item, shape[1:]) for item in value)), None)
    return None
