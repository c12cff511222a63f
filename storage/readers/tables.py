"""From Arrow columns to points, weights and labels."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from georce.errors import InputError
from georce.storage.limits import check_width
from georce.storage.options import ReadOptions
from georce.storage.rows.columns import Selection, select
from georce.storage.rows.labels import Labels, label_text, merge_equal
from georce.storage.rows.raw import Defect, Origin, RawRows, Schema

# A column is judged, for the length of its lists or for numbers in its text, on this many rows.
SAMPLE_ROWS = 128
_LISTS = (pa.ListType, pa.LargeListType, pa.FixedSizeListType)


def to_numpy(array: pa.Array) -> np.ndarray:
    """A view of a primitive array, or a copy with NaN for its nulls.

    Arrow's own conversion imports pandas, which takes longer than reading a small file.
    """
    kind = "f" if pa.types.is_floating(array.type) else "i"
    dtype = np.dtype(f"{kind}{array.type.byte_width}")
    validity, content = array.buffers()
    values = np.frombuffer(content or b"", dtype, len(array), array.offset * dtype.itemsize)
    if not array.null_count:
        return values
    present = np.unpackbits(np.frombuffer(validity, np.uint8), bitorder="little").view(bool)
    return np.where(present[array.offset : array.offset + len(array)], values, np.nan)


def distinct(array: pa.Array) -> tuple[np.ndarray, list[Any]]:
    """Each row's code, and the distinct values in order of first appearance."""
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    encoded = array.dictionary_encode(null_encoding="encode")
    return to_numpy(encoded.indices), encoded.dictionary.to_pylist()


def leaves(schema: pa.Schema | pa.StructType, prefix: str = "") -> list[tuple[str, pa.DataType]]:
    """The columns of a table, with the fields of a struct as columns named struct.field."""
    found = []
    for field in schema:
        if pa.types.is_struct(field.type):
            found += leaves(field.type, f"{prefix}{field.name}.")
        else:
            found.append((prefix + field.name, field.type))
    return found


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


def is_text(kind: pa.DataType) -> bool:
    """Whether a column holds strings, or nothing at all."""
    return kind in (pa.string(), pa.large_string(), pa.string_view(), pa.null())


def choose(
    name: str,
    columns: Sequence[tuple[str, pa.DataType]],
    options: ReadOptions,
    roles: tuple[str, ...] | None,
    index: Sequence[str] = (),
) -> Selection:
    """Select among typed columns. Those in `index` are coordinates only when they are named."""
    unfit = {
        position
        for position, (column, kind) in enumerate(columns)
        if column in index or not _is_number(_element(kind))
    }
    chosen = select([column for column, _ in columns], options, roles, name, unfit)
    for column, kind in (columns[position] for position in chosen.numeric):
        element = _element(kind)
        if not (_is_number(element) or is_text(element) or element == pa.bool_()):
            raise InputError(f"Column {column} of {name} holds {kind}, not numbers.")
    if chosen.group_by is not None and pa.types.is_nested(columns[chosen.group_by][1]):
        raise InputError(f"Column {columns[chosen.group_by][0]} of {name} holds lists, not labels.")
    return chosen


class Converter:
    """Makes raw rows from the chosen columns, given by their positions in the table."""

    def __init__(
        self, origin: Origin, names: Sequence[str], chosen: Selection, sample: dict[int, pa.Array]
    ) -> None:
        self.origin, self.names, self.chosen = origin, names, chosen
        self.shapes = {position: _shape(sample[position]) for position in chosen.coordinates}
        shapes = list(self.shapes.values())
        point_shape: tuple[int, ...] = (sum(map(math.prod, shapes)),)
        if len(shapes) == 1 and shapes[0]:
            point_shape = shapes[0]
        check_width(point_shape, origin.name)
        if chosen.weights is not None and _shape(sample[chosen.weights]):
            raise InputError(f"Column {names[chosen.weights]} of {origin.name} holds lists.")
        named = chosen.named(names)
        if len(shapes) > 1:
            named["columns"] = tuple(
                f"{names[position]}[{item}]" if shape else names[position]
                for position, shape in self.shapes.items()
                for item in range(math.prod(shape))
            )
        kinds = {_element(sample[position].type) for position in chosen.coordinates}
        dtype = "float32" if kinds <= {pa.float16(), pa.float32()} else "float64"
        self.schema = Schema(point_shape, dtype, **named)

    def convert(
        self, columns: dict[int, pa.Array], start: int, share: float | None = None
    ) -> RawRows:
        """The rows of one batch, of which the first is row `start` of the table."""
        chosen, dtype = self.chosen, self.schema.dtype
        parts = [_numbers(columns[at], shape, dtype) for at, shape in self.shapes.items()]
        points = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
        weights = labels = None
        if chosen.weights is not None:
            weights = _numbers(columns[chosen.weights], (), "float64")[:, 0]
        if chosen.group_by is not None:
            labels = labels_of(columns[chosen.group_by])
        defect = partial(self._defect, columns)
        return RawRows(self.origin, start, points, weights, labels, defect, share)

    def _defect(self, columns: dict[int, pa.Array], row: int) -> Defect | None:
        for position in self.chosen.numeric:
            value = columns[position][row].as_py()
            if reason := _reason(value, self.shapes.get(position, ())):
                return Defect(self.names[position], "null" if value is None else str(value), reason)
        return None


def labels_of(array: pa.Array) -> Labels:
    """The labels in a column of any simple type."""
    codes, values = distinct(array.storage if isinstance(array, pa.ExtensionArray) else array)
    return merge_equal(codes, map(label_text, values))


def _shape(array: pa.Array) -> tuple[int, ...]:
    """The shape of a column's values: for lists, the most common one."""
    if isinstance(array.type, pa.FixedShapeTensorType):
        return tuple(array.type.shape)
    if isinstance(array, pa.ExtensionArray):
        return _shape(array.storage)
    if not isinstance(array.type, _LISTS):
        return ()
    lengths = to_numpy(array.value_lengths().drop_null())
    values, counts = np.unique(lengths[lengths > 0], return_counts=True)
    return (int(values[counts.argmax()]) if len(values) else 0, *_shape(array.flatten()))


def _numbers(array: pa.Array, shape: tuple[int, ...], dtype: str) -> np.ndarray:
    """A column as (n, width) numbers, with NaN for whatever is missing or of another shape."""
    if isinstance(array, pa.ExtensionArray):
        is_tensor = isinstance(array.type, pa.FixedShapeTensorType)
        return _numbers(array.storage, (math.prod(shape),) if is_tensor else shape, dtype)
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
        return np.array([_number(value) for value in array.to_pylist()], dtype)[:, None]


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        return math.nan


def _reason(value: Any, shape: tuple[int, ...]) -> str | None:
    """Why a value is unfit, if the NaN in its place does not say."""
    if value is None:
        return "the value is missing"
    if isinstance(value, str) and math.isnan(_number(value)):
        return "the value is not a number"
    if isinstance(value, list) and len(value) not in (shape[0], math.prod(shape)):
        return f"the list has {len(value)} items where other rows have {shape[0]}"
    if isinstance(value, list) and value and isinstance(value[0], list):
        return next(filter(None, (_reason(item, shape[1:]) for item in value)), None)
    return None
