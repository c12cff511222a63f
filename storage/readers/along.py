"""Arrays that are averaged along an axis: each place on the other axes is a group.

The rows are the array's points in its own order, so nothing is transposed or copied to read it.
"""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any, NamedTuple

import numpy as np
from numpy.dtypes import StringDType

from georce.errors import InputError, suggest
from georce.storage.options import ReadOptions
from georce.storage.readers.alignment import aligned
from georce.storage.readers.annotated import Annotated, column_names, unit_of_array
from georce.storage.readers.arrays import ArrayReader, read_arrays
from georce.storage.readers.objects import as_array, is_lazy, is_table, library
from georce.storage.rows.columns import listing
from georce.storage.rows.labels import Labels, Names, kind_of_labels, label_text, quoted
from georce.storage.rows.raw import NoRowsError, Origin
from georce.storage.source import Expectation


@dataclass(frozen=True)
class Places:
    """The group of each row, which is worked out when it is asked for."""

    sides: tuple[int, ...]  # of the axes before a point's own
    along: tuple[int, ...]

    @property
    def shape(self) -> tuple[int]:
        return (prod(self.sides),)

    @property
    def others(self) -> list[int]:
        return [axis for axis in range(len(self.sides)) if axis not in self.along]

    def sizes(self) -> np.ndarray:
        count = prod(self.sides[axis] for axis in self.others)
        return np.full(count, self.shape[0] // count)

    def __getitem__(self, rows: slice) -> np.ndarray:
        numbers = np.arange(*rows.indices(self.shape[0]))
        codes = np.zeros(len(numbers), np.int32)
        for axis in self.others:
            codes *= self.sides[axis]
            codes += numbers // prod(self.sides[axis + 1 :]) % self.sides[axis]
        return codes


class Grid(NamedTuple):
    """How to lay the means out as the data were."""

    places: Places
    has_coordinates: bool  # whether a point is more than a number
    template: Any  # the DataArray, if it was one

    def arranged(
        self, values: np.ndarray, columns: Sequence[str] | None = None, unit: str = ""
    ) -> Any:
        """Of one value or point for each place. `columns` name a point's coordinates, in order."""
        sides = [self.places.sides[axis] for axis in self.places.others]
        own = values.shape[1:] if self.has_coordinates else ()
        values, array = values.reshape([*sides, *own]), self.template
        if array is None:
            return values
        dims = [array.dims[axis] for axis in self.places.others]
        dims += (array.dims[len(self.places.sides) :] or ("coordinate",))[: len(own)]
        coords = {key: each for key, each in array.coords.items() if set(each.dims) <= set(dims)}
        if own and (columns or values.shape[-1] != array.shape[-1]):
            coords = {key: each for key, each in coords.items() if dims[-1] not in each.dims}
            coords |= {dims[-1]: list(columns)} if columns else {}
        attributes = {"units": unit} if unit else None
        return type(array)(values, coords, dims, array.name, attributes)


class _Flattened:
    """An array that is read by slices of its first axis, as one of rows."""

    def __init__(self, array: Any, axes: int) -> None:
        self._array, self._slab, self.dtype = array, prod(array.shape[1:axes]), array.dtype
        self.shape = (prod(array.shape[:axes]), *array.shape[axes:])
        self._held: tuple[tuple[int, int], np.ndarray] | None = None  # a slab has many blocks

    def __getitem__(self, rows: slice) -> np.ndarray:
        first, last = rows.start // self._slab, -(-rows.stop // self._slab)
        if (held := self._held) is None or held[0] != (first, last):
            slabs = np.asarray(self._array[first:last]).reshape(-1, *self.shape[1:])
            held = self._held = (first, last), slabs
        return held[1][rows.start - first * self._slab : rows.stop - first * self._slab]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_held": None}


def read_along(
    name: str, data: Any, weights: Any, options: ReadOptions, expect: Expectation
) -> tuple[ArrayReader, Grid]:
    """`data` is an array of any library, or xarray's `Dataset`."""
    _refuse_the_impossible(name, data, options)
    given = {"": data}
    if library(data) == "xarray" and isinstance(data, Mapping):
        if isinstance(options.weights, str):
            weights = _variable(name, data, options.weights)
        given = _chosen_in(name, data, options)
        options = options.model_copy(update={"weights": None, "array": None})
    elif library(data) == "xarray" and not hasattr(data, "coords"):  # a Variable
        given = {"": sys.modules["xarray"].DataArray(data)}
    first = next(iter(given.values()))
    template, is_held = (
        first if library(first) == "xarray" else None,
        not any(map(is_lazy, given.values())),
    )
    arrays = {
        key: as_array(each if template is None else each.data, name, options, expect)
        for key, each in given.items()
    }
    shape = tuple(next(iter(arrays.values())).shape)
    along = _axes(name, shape, template, options)
    own = expect.point_axes(shape[max(along) + 1 :]) if "" in given else 0
    places = Places(shape[: len(shape) - own], along)
    if max(along) >= len(places.sides):
        raise InputError(
            f"A point on {expect.manifold} takes the last axis of {name}, so that is not one to "
            f"average along. Its shape is {shape}: put the coordinates last."
        )
    if not places.shape[0]:
        raise NoRowsError(name)
    columns, axes = None, len(places.sides)
    if own == 1 and template is not None and template.dims[-1] in template.coords:
        columns = column_names(template.coords[template.dims[-1]].values)
    for key, array in arrays.items():
        attributes = {} if template is None else dict(given[key].attrs)
        attributes["units"] = unit_of_array(array) or attributes.get("units")
        arrays[key] = Annotated(_flattened(array, axes, is_held), attributes, name, columns)
    reader = read_arrays(name, arrays, options, expect)
    reader.origin = Origin(name, sides=places.sides)
    if weights is not None:
        weights = _flattened(_spread(weights, places, template, options), axes, is_held)
    keys, names = _names(places, template)
    reader.schema = replace(reader.schema, keys=keys, group_by=", ".join(dict(keys)) or None)
    labels = Labels(places, names) if keys else None
    return reader.beside(weights, labels), Grid(places, bool(own or len(given) > 1), template)


def _refuse_the_impossible(name: str, data: Any, options: ReadOptions) -> None:
    if options.axis is not None and options.dim is not None:
        raise InputError("axis and dim both say what to average along. Give one.")
    if options.group_by is not None or options.side or is_table(data):
        raise InputError(
            "axis and dim are for arrays, in which each place has its own mean, so they do not go "
            f"with a table, groups, where or keep. Select what you want of {name} first."
        )


def _variable(name: str, dataset: Any, wanted: Any) -> Any:
    if wanted not in dataset.variables:
        raise InputError(f"{name} has no variable {wanted!r}. It has: {listing([*dataset])}.")
    return dataset[wanted]


def _chosen_in(name: str, dataset: Any, options: ReadOptions) -> dict[str, Any]:
    """One variable, named ""; or by their names several, as the coordinates of a point."""
    if options.columns:
        parts = {str(each): _variable(name, dataset, each) for each in options.columns}
        dims = next(iter(parts.values())).dims
        if any({*each.dims} != {*dims} for each in parts.values()):
            raise InputError(
                f"The variables {listing([*parts])} of {name} differ in their dimensions."
            )
        return {key: each.transpose(*dims) for key, each in parts.items()}
    if options.array is not None:
        return {"": _variable(name, dataset, options.array)}
    found = [key for key in dataset if key != options.weights and dataset[key].ndim]
    bounds = {each.attrs.get("bounds") for each in dataset.variables.values()}
    if len(found := [key for key in found if key not in bounds]) != 1:
        raise InputError(
            f"It is not clear which variable of {name} holds the points. It has: "
            f"{listing([*dataset])}. Choose one with data.array, or several with --columns."
        )
    return {"": dataset[found[0]]}


def _axes(name: str, shape: Sequence[int], template: Any, options: ReadOptions) -> tuple[int, ...]:
    if options.dim is not None:
        if template is None:
            raise InputError(f"The axes of {name} have no names. Give the number of one as axis.")
        for dim in options.dim:
            if dim not in template.dims:
                raise InputError(f"{name} has no dimension {dim!r}. {suggest(dim, template.dims)}")
        return tuple(dict.fromkeys(map(template.get_axis_num, options.dim)))
    for axis in options.axis or ():
        if not -len(shape) <= axis < len(shape):
            raise InputError(f"{name} has shape {tuple(shape)}, so it has no axis {axis}.")
    return tuple(dict.fromkeys(axis % len(shape) for axis in options.axis or ()))


def _flattened(array: Any, axes: int, is_held: bool) -> Any:
    if is_held:
        return array[0 : array.shape[0]].reshape(-1, *array.shape[axes:])
    return _Flattened(array, axes)


def _spread(weights: Any, places: Places, template: Any, options: ReadOptions) -> np.ndarray:
    """A weight for each point, from one for each step along the axis, or by broadcasting."""
    if template is not None and library(weights) == "pandas" and len(places.along) == 1:
        index = template.get_index(template.dims[places.along[0]])
        weights = aligned(weights, index, "the weights", [])
    if library(weights) == "xarray" and template is not None:
        dims = template.dims[: len(places.sides)]
        labels = {dim: template.indexes[dim] for dim in weights.indexes if dim in template.indexes}
        if not set(weights.dims) <= set(dims):
            raise InputError(
                f"The weights have the dimensions {weights.dims}. Give some of {dims}."
            )
        weights = weights.reindex(labels).variable.set_dims(dims)
    values = as_array(weights, "the weights", options, Expectation())
    values = np.asarray(values[0 : values.shape[0]] if values.shape else values)
    steps = [side if axis in places.along else 1 for axis, side in enumerate(places.sides)]
    if places.sides != values.shape == tuple(places.sides[axis] for axis in places.along):
        values = values.transpose(np.argsort(places.along)).reshape(steps)
    if values.ndim != len(steps) or any(
        side not in (1, whole) for side, whole in zip(values.shape, places.sides, strict=True)
    ):
        raise InputError(
            f"The weights have shape {values.shape}. Give one for each step along the axis, or one "
            f"for each point, in the shape {places.sides}."
        )
    return np.broadcast_to(values, places.sides)


def _names(places: Places, template: Any) -> tuple[tuple[tuple[str, str], ...], Names]:
    """The keys, and each place's label: its coordinates, or else its position."""
    keys, labels = list[tuple[str, str]](), np.array([""], StringDType())
    for axis in places.others:
        name, values = f"axis_{axis}", np.arange(places.sides[axis])
        if template is not None:
            name, values = str(template.dims[axis]), template[template.dims[axis]].values
        texts = [*map(label_text, values)]
        texts = [*map(quoted, texts)] if len(places.others) > 1 else texts
        labels = np.add.outer(
            labels + ", " if keys else labels, np.array(texts, labels.dtype)
        ).ravel()
        keys.append((name, kind_of_labels(values)))
    return tuple(keys), Names(labels)
