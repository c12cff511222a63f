"""Values that have an index of their own go with the rows of the same labels, as in pandas."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from georce.errors import InputError
from georce.storage.readers.objects import library
from georce.storage.source import WARNING


def index_of(data: Any) -> Any:
    """The pandas Index of an object's rows; None if they have only positions."""
    if library(data) == "xarray":
        first = next(iter(data.dims), None)
        is_clear = len(data.dims) == 1 or not hasattr(type(data), "data_vars")
        return data.indexes.get(first) if is_clear else None
    if isinstance(data, Mapping):
        return next((index for index in map(index_of, data.values()) if index is not None), None)
    index = data.index if hasattr(type(data), "iloc") and library(data) != "astropy" else None
    return index if library(index) == "pandas" else None


def aligned(values: Any, index: Any, noun: str, notes: list[str]) -> Any:
    """`values` in the order of `index`, if both have labels."""
    own = None if index is None else index_of(values)
    if own is None or own.equals(index):
        return values
    positions = own.get_indexer(index) if own.is_unique and own.nlevels == index.nlevels else None
    if positions is not None and (positions >= 0).all():
        return values[positions] if library(values) == "xarray" else values.iloc[positions]
    # pandas numbers the rows of what was given no labels.
    if len(own) == len(index) and own.dtype.kind == "i" and (own == np.arange(len(own))).all():
        notes.append(
            f"{WARNING}the index of {noun} is not that of the points, so they are matched by "
            "position. If that is meant, pass them as an array."
        )
        return values
    cause = "repeats a label or has other levels"
    if positions is not None:
        cause = f"lacks the label {index[positions < 0].tolist()[0]!r}"
    raise InputError(
        f"Rows are matched by their index, and that of {noun} {cause}. Give them the index of "
        "the points, or pass them as an array to match them by position."
    )
