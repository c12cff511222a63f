"""Records of arrays: named tuples, which may nest, whose arrays share their first axis."""

from collections.abc import Callable, Sequence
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
        return type(first)(*(each(function, *parts) for parts in zip(first, *others, strict=True)))
    return function(first, *others)


def take(record: Record, chosen: Any) -> Record:
    return each(lambda array: array[chosen], record)


def transposed(record: Record) -> Record:
    """With the first axis last, as `Objective.tally` takes its rows."""
    return each(lambda array: np.moveaxis(array, 0, -1), record)


def put(record: Record, places: np.ndarray, new: Record) -> Record:
    """A copy with `new` at `places`."""

    def replaced(array: np.ndarray, values: np.ndarray) -> np.ndarray:
        array = array.copy()
        array[places] = values
        return array

    return each(replaced, record, new)


def joined(records: Sequence[Record]) -> Record:
    return each(lambda *arrays: np.concatenate(arrays), *records)


def select(chosen: Numbers, these: Record, others: Record) -> Record:
    """The entries of `these` where `chosen`, and of `others` elsewhere."""
    xp = namespace(chosen)
    return each(lambda a, b: xp.where(chosen.reshape(-1, *[1] * (a.ndim - 1)), a, b), these, others)


def ranges(firsts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The `counts` whole numbers from each of `firsts`, end to end."""
    return np.arange(counts.sum()) + np.repeat(firsts - (np.cumsum(counts) - counts), counts)
