"""An array with what its owner knew of it: a unit, the names of its columns, its packing."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from georce.storage.readers.cf import packing_of
from georce.storage.rows.units import bare


class Annotated:
    """An array that is read by slices of rows. `attributes` follow the CF conventions.

    An index, such as a coordinate of xarray's, is a coordinate of the points only if its name or
    the user says so.
    """

    def __init__(
        self,
        array: Any,
        attributes: Mapping[str, Any],
        name: str,
        columns: list[str] | None = None,
        is_index: bool = False,
    ) -> None:
        self._array, self._unpack = array, packing_of(attributes, array.dtype, name)
        self.shape, self.dtype = array.shape, (self._unpack or array).dtype
        self.unit, self.columns = bare(str(attributes.get("units") or "")), columns
        self.is_index = is_index or " since " in self.unit  # as in days since 1970-01-01

    def __getitem__(self, rows: Any) -> np.ndarray:
        values = np.asarray(self._array[rows] if self.shape else self._array)
        return self._unpack(values) if self._unpack else values


def unit_of_array(array: Any) -> str:
    """The unit that an array declares, if any."""
    return array.unit if isinstance(array, Annotated) else ""


def is_index(array: Any) -> bool:
    """Whether an array only labels the rows of others."""
    return isinstance(array, Annotated) and array.is_index


def column_names(labels: np.ndarray) -> list[str] | None:
    """The labels along an axis as names, if they are text."""
    names = [each.decode() if isinstance(each, bytes) else each for each in labels.tolist()]
    return names if all(isinstance(name, str) for name in names) else None
