"""Records of arrays: named tuples, which may nest, whose arrays share their first axis."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

Record = TypeVar("Record")

Numbers = Any
"""An array of NumPy on the host, or of JAX in compiled code."""


def namespace(array: Numbers) -> Any:
    """`numpy` or `jax.numpy`, whichever the array belongs to."""
    return array.__array_namespace__()


def each(function: Callable[..., Any], first: Record, *others: Record) -> Record:
    """`function` of the corresponding arrays of some records."""
    if first is None:
        return first
    if isinstance(first, tuple):
        parts = [each(function, *parts) for parts in zip(first, *others, strict=True)]
        make: Any = getattr(first, "_make", tuple)
        return make(parts)
    return function(first, *others)


def take(record: Record, chosen: Any) -> Record:
    return record if _is_all(chosen) else each(lambda array: array[chosen], record)


def _is_all(chosen: Any) -> bool:
    """Whether it is a mask on the host that leaves nothing out, which is the usual case."""
    return type(chosen) is np.ndarray and chosen.dtype == bool and bool(chosen.all())


def transposed(record: Record) -> Record:
    """With the first axis last, as geometries and the kernel take their points."""
    return each(lambda array: array.transpose(*range(1, array.ndim), 0), record)


def untransposed(record: Record) -> Record:
    """The inverse of `transposed`."""
    return each(lambda array: array.transpose(-1, *range(array.ndim - 1)), record)


def cast(record: Record, precision: Any) -> Record:
    return each(lambda array: array.astype(precision, copy=False), record)


def put(record: Record, places: Any, new: Record) -> Record:
    """A copy with `new` at `places`."""

    def replaced(array: np.ndarray, values: np.ndarray) -> np.ndarray:
        array = array.copy()
        array[places] = values
        return array

    return new if _is_all(places) else each(replaced, record, new)


def assign(record: Any, places: Any, new: Any) -> None:
    """`put`, in place, for a record that does not nest."""
    for array, values in zip(record, new, strict=True):
        array[places] = values


def joined(records: Sequence[Record]) -> Record:
    if len(records) == 1:
        return records[0]
    return each(lambda *arrays: np.concatenate(arrays), *records)


def select(chosen: Numbers, these: Record, others: Record) -> Record:
    """The entries of `these` where `chosen`, and of `others` elsewhere."""
    if _is_all(chosen):
        return these
    xp = namespace(chosen)
    return each(lambda a, b: xp.where(chosen.reshape(-1, *[1] * (a.ndim - 1)), a, b), these, others)


def select_last(chosen: Numbers, these: Any, others: Any) -> Any:
    """`select` for records whose arrays share their last axis, or for single numbers."""
    if isinstance(chosen, bool | np.bool_):
        return these if chosen else others
    if _is_all(chosen):
        return these
    return each(partial(namespace(chosen).where, chosen), these, others)


def ranges(firsts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The `counts` whole numbers from each of `firsts`, end to end."""
    return np.arange(counts.sum()) + np.repeat(firsts - (np.cumsum(counts) - counts), counts)


def stable_order(keys: np.ndarray) -> np.ndarray:
    """The order that sorts whole numbers from 0 up. NumPy sorts short ones by radix."""
    return np.argsort(keys.astype(np.min_scalar_type(keys.max(initial=0))), kind="stable")
