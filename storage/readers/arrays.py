"""Points, weights and groups in arrays: anything with a shape, a dtype and slices of rows."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from georce.errors import InputError
from georce.storage.limits import check_width, rows_per_read
from georce.storage.options import ReadOptions
from georce.storage.readers.annotated import Annotated, is_index, unit_of_array
from georce.storage.rows.columns import check_count, listing, numbered, plain, select
from georce.storage.rows.labels import Labels, factorise, kind_of_labels
from georce.storage.rows.raw import Defect, Origin, RawRows, Schema, UnwantedError
from georce.storage.rows.units import axis_of
from georce.storage.rows.validation import on_filtered
from georce.storage.source import Expectation


class Column:
    """Some columns, or one field, of an array that is read by slices of rows."""

    def __init__(self, array: Any, key: int | str | list[int]) -> None:
        self.array, self.key = array, key
        sample = self._pick(np.empty((0, *array.shape[1:]), array.dtype))
        self.shape, self.dtype = (array.shape[0], *sample.shape[1:]), sample.dtype

    def __getitem__(self, rows: slice) -> np.ndarray:
        return self._pick(np.asarray(self.array[rows]))

    def _pick(self, rows: np.ndarray) -> np.ndarray:
        if isinstance(self.key, str):
            return rows[self.key]
        return (rows[:, None] if rows.ndim == 1 else rows)[:, self.key]


class ComplexParts:
    """A complex array as a real one, whose last axis has the real and the imaginary part."""

    def __init__(self, array: Any) -> None:
        self.array, self.shape, self.dtype = array, (*array.shape, 2), np.finfo(array.dtype).dtype

    def __getitem__(self, rows: slice) -> np.ndarray:
        values = np.asarray(self.array[rows])
        return np.stack([values.real, values.imag], axis=-1)


def is_numeric(dtype: Any) -> bool:
    """Whether values of this type are real numbers. The cast admits JAX's bfloat16."""
    return dtype.kind in "biuf" or (dtype.kind == "V" and np.can_cast(dtype, np.float32))


def stored_dtype(dtypes: list[Any]) -> str:
    """float32 if no value has more digits than that, since manifolds judge rounding by type."""
    short = all(dtype.kind in "fV" and dtype.itemsize <= 4 for dtype in dtypes)
    return "float32" if short else "float64"


@dataclass
class ArrayReader:
    """The `Reader` of arrays of equal length, which also gives any rows on demand."""

    origin: Origin
    schema: Schema
    coordinates: list[Any]  # one array of points, or one array for each coordinate
    weights: Any = None
    groups: Any = None  # an array of labels, or `Labels`
    notes: list[str] = field(default_factory=list)
    defect: Callable[[int], Defect | None] | None = None
    side: Any = None  # an Arrow table, or an array for each column
    lines: np.ndarray | None = None  # the place of each row, once some have been filtered out
    n_filtered: int = 0

    def __post_init__(self) -> None:
        name = self.origin.name
        if not self.coordinates[0].shape:
            raise InputError(f"{name} is a single value. Give one point in each row.")
        self.n_rows = int(self.coordinates[0].shape[0])
        for array in [*self.coordinates, self.weights]:
            if array is not None and not is_numeric(array.dtype):
                raise InputError(f"{name} holds {_kind(array.dtype)}")
        groups = self.groups.codes if isinstance(self.groups, Labels) else self.groups
        vectors = [("weights", self.weights), ("groups", groups)]
        if isinstance(self.side, list):
            vectors += [("other columns", array) for array in self.side]
        if len(self.coordinates) > 1:
            vectors += [("coordinates", array) for array in self.coordinates]
        for noun, array in vectors:
            if array is not None and tuple(array.shape) not in [(self.n_rows,), (self.n_rows, 1)]:
                raise InputError(
                    f"The {noun} have shape {tuple(array.shape)}, but {name} has "
                    f"{self.n_rows:,} rows. Give one value for each row."
                )
        check_width(self.schema.point_shape, name)
        schema, dtype = self.schema, stored_dtype([array.dtype for array in self.coordinates])
        weights = None if self.weights is None else schema.weights or "weights"
        group_by = None if self.groups is None else schema.group_by or "groups"
        if (dtype, weights, group_by) != (schema.dtype, schema.weights, schema.group_by):
            self.schema = replace(schema, dtype=dtype, weights=weights, group_by=group_by)
        if group_by and not schema.keys:
            self.schema = replace(self.schema, keys=((group_by, kind_of_labels(self.groups)),))

    def beside(self, weights: Any, groups: Any) -> "ArrayReader":
        """The same points, with whichever of these the caller has."""
        if weights is None and groups is None:
            return self
        return replace(
            self,
            weights=self.weights if weights is None else weights,
            groups=self.groups if groups is None else groups,
        )

    def read(self, start: int, stop: int) -> RawRows:
        """Rows from `start` up to `stop`, without their labels; a view where that can be."""
        rows = slice(start, min(stop, self.n_rows))
        parts = [np.asarray(array[rows], self.schema.dtype) for array in self.coordinates]
        points = parts[0] if len(parts) == 1 else np.column_stack(parts)
        weights = None if self.weights is None else np.asarray(self.weights[rows], float).ravel()
        lines = start if self.lines is None else self.lines[rows]
        raw = RawRows(self.origin, lines, points.reshape(-1, self.schema.width), weights)
        if defect := self.defect:
            raw.defect = lambda row: defect(start + row)
        return raw

    def tasks(self) -> Iterator[Callable[[], RawRows]]:
        step = rows_per_read(self.schema.width)
        for start in range(0, self.n_rows, step):
            stop = min(start + step, self.n_rows)
            yield self._task(start, stop)

    def _task(self, start: int, stop: int) -> Callable[[], RawRows]:
        raw, groups = replace(self.read(start, stop), share=stop / self.n_rows), self.groups
        if isinstance(self.side, list):
            from georce.storage.tables.kinds import side_table

            raw.side = side_table([_values(array, start, stop) for array in self.side])
        elif self.side is not None:
            raw.side = self.side[start:stop]
        if isinstance(groups, Labels):
            raw.labels, groups = groups.take(np.arange(start, stop)), None
        return partial(_labelled, raw, None if groups is None else np.asarray(groups[start:stop]))

    def shaped(self, options: ReadOptions) -> "ArrayReader":
        """In memory: only the rows that `options` ask for, in their groups."""
        from georce.storage.tables.shaping import Shaping

        shape = Shaping(self.origin.name, self.schema, options)
        raw = shape(self._task(0, self.n_rows)())
        if not len(raw.points):
            raise UnwantedError(self.origin.name, self.n_rows)
        notes = self.notes + on_filtered(raw.n_filtered, len(raw.points), options)
        lines = None if isinstance(raw.lines, int) else raw.lines
        given = raw.weights, raw.labels, notes, raw.defect, raw.side, lines, raw.n_filtered
        return ArrayReader(self.origin, shape.schema, [raw.points], *given)


def _values(array: Any, start: int, stop: int) -> np.ndarray:
    values = np.asarray(array[start:stop])
    return values[:, 0] if values.shape[1:] == (1,) else values


def _labelled(raw: RawRows, groups: np.ndarray | None) -> RawRows:
    return raw if groups is None else replace(raw, labels=factorise(groups.ravel()))


def _kind(dtype: np.dtype) -> str:
    if dtype.hasobject and dtype.kind != "T":
        return "pickled Python objects, which could run code and are never opened. Save numbers."
    if dtype.kind == "c":
        return f"values of type {dtype}. Weights, and the points of this manifold, must be real."
    kind = "text" if dtype.kind in "SUT" else f"values of type {dtype}"
    return f"{kind}. Points and weights must be real numbers."


def read_arrays(
    name: str, arrays: Mapping[str, Any], options: ReadOptions, expect: Expectation
) -> ArrayReader:
    """Find the points, weights and groups among named arrays, or in one named "".

    Either one array holds the points, and positions count its columns; or each of several arrays,
    or fields of a record array, holds a coordinate. Weights and groups may name other arrays.
    """
    only = arrays.get("") if len(arrays) == 1 else None
    is_bare = type(only) is np.ndarray and only.dtype.kind == "f"
    if is_bare and options.columns is options.weights is options.label is None and not options.side:
        return _from_positions(name, only, options, None)  # the usual case, kept short
    keys = {plain(key): key for key in arrays if key}
    beside = {
        option: wanted if wanted in arrays else keys[plain(wanted)]
        for option in ("weights", "group_by")
        if isinstance(wanted := getattr(options, option), str) and plain(wanted) in keys
    }
    side = [keys.get(plain(str(wanted)), "") for wanted in options.side]
    side *= all(side)
    key = main_key(name, arrays, options, {*beside.values(), *side})
    if key is None:
        return _from_named(name, arrays, options, expect)
    main = arrays[key]
    if beside:
        options = options.model_copy(update=dict.fromkeys(beside))
    if side:
        options = options.model_copy(
            update={"where": None, "keep": None, "group_by": options.label}
        )
    if main.shape and main.dtype.names:
        fields = {column: Column(main, column) for column in main.dtype.names}
        reader = _from_named(name, fields, options, expect)
    else:
        unit = unit_of_array(main)
        if main.dtype.kind == "c" and expect.takes_complex:
            main = ComplexParts(main)
        reader = _from_positions(name, main, options, expect.roles)
        if unit:
            reader.schema = replace(reader.schema, units=(unit,))
    if len(arrays) > 1:
        reader.notes.append(f"The points are the array {key!r}.")
    if side:
        reader.side = [arrays[each] for each in side]
        kinds = tuple((each, kind_of_labels(arrays[each])) for each in side)
        reader.schema = replace(reader.schema, side=kinds)
    others = {option: arrays[other] for option, other in beside.items()}
    if not others:
        return reader
    reader = reader.beside(others.get("weights"), others.get("group_by"))
    reader.schema = replace(
        reader.schema,
        weights=beside.get("weights", reader.schema.weights),
        group_by=beside.get("group_by", reader.schema.group_by),
        keys=tuple((beside.get("group_by", own), kind) for own, kind in reader.schema.keys),
    )
    return reader


def main_key(
    name: str, arrays: Mapping[str, Any], options: ReadOptions, taken: set[str]
) -> str | None:
    """The array that holds the points; None if the columns are arrays of their own."""
    if "" in arrays:
        return ""
    shapes = listing([f"{key} {tuple(array.shape)}" for key, array in arrays.items()]) or "none"
    keys = {plain(key): key for key in arrays}
    if options.array is not None:
        if plain(options.array) not in keys:
            raise InputError(f"{name} has no array {options.array!r}. It holds: {shapes}.")
        return options.array if options.array in arrays else keys[plain(options.array)]
    if options.columns and any(plain(str(wanted)) in keys for wanted in options.columns):
        return None
    free = [key for key in arrays if key not in taken]
    # Single values, such as a CF grid mapping, only describe the others.
    free = [key for key in free if arrays[key].shape] or free
    tables = [key for key in free if len(arrays[key].shape) > 1]
    if not tables and len(free) > 1 and len({tuple(arrays[key].shape) for key in free}) == 1:
        return None
    candidates = tables or free
    if len(candidates) != 1:
        raise InputError(
            f"It is not clear which array of {name} holds the points. It holds: {shapes}. "
            "Choose one with data.array, or several with --columns."
        )
    return candidates[0]


def _from_named(
    name: str, arrays: Mapping[str, Any], options: ReadOptions, expect: Expectation
) -> ArrayReader:
    names, values = list(arrays), list(arrays.values())
    # A complex column is no text, to be passed over: it is chosen, and then refused.
    unfit = [
        position
        for position, array in enumerate(values)
        if not (is_numeric(array.dtype) or array.dtype.kind == "c")
        or is_index(array)
        or not array.shape
    ]
    units = [unit_of_array(array) for array in values]
    chosen = select(names, options, expect.roles, name, unfit, lambda at: axis_of(units[at]))
    declared = tuple(units[position] for position in chosen.coordinates)
    coordinates = [values[position] for position in chosen.coordinates]
    named = chosen.named(names, lambda position: kind_of_labels(values[position]))
    shape = tuple(coordinates[0].shape[1:]) if len(coordinates) == 1 else ()
    return ArrayReader(
        Origin(name),
        Schema(shape or (len(coordinates),), **named, units=declared * any(declared)),
        coordinates,
        None if chosen.weights is None else values[chosen.weights],
        None if chosen.group_by is None else values[chosen.group_by],
        chosen.notes,
        side=[values[position] for position in chosen.side],
    )


def _from_positions(
    name: str, array: Any, options: ReadOptions, roles: tuple[str, ...] | None
) -> ArrayReader:
    shape = tuple(array.shape[1:]) or (1,)
    labels = array.columns if isinstance(array, Annotated) else None
    choices = labels, options.columns, options.weights, options.group_by, options.side or None
    if not array.shape or choices == (None,) * 5:
        return ArrayReader(Origin(name), Schema(shape), [array])
    if len(shape) > 1:
        raise InputError(
            f"{name} has shape {tuple(array.shape)}, so it has no columns to choose from. "
            "Give weights and groups as arrays of their own."
        )
    check_count(shape[0], name)
    names = labels or numbered(shape[0])
    chosen = select(names, options, roles if labels else None, name)
    return ArrayReader(
        Origin(name),
        Schema((len(chosen.coordinates),), **chosen.named(names, lambda _: kind_of_labels(array))),
        [Column(array, chosen.coordinates)],
        None if chosen.weights is None else Column(array, chosen.weights),
        None if chosen.group_by is None else Column(array, chosen.group_by),
        chosen.notes if labels else [],
        side=[Column(array, position) for position in chosen.side],
    )
