"""The types of the columns beside the points, and how text is read as one of them.

A *kind* is a type as text, which a store can keep: Arrow's name for it, `WRITTEN` or `TIMES`.
"""

import re
from bisect import bisect_left
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from georce.storage.rows.labels import LOCALLY_WRITTEN, WRITTEN
from georce.storage.tables.arrow import is_text, plain, to_numpy

# The kind of text that holds times, with a zone or without.
TIMES = "times"

_NAIVE, _UTC = pa.timestamp("us"), pa.timestamp("us", "UTC")
# Holds any whole number of 64 bits, signed or not.
LONG = pa.decimal128(38, 0)

# Text is given a type only if all of it has one form, in which no two texts are one value: 007
# stays text, and so do 1.1 and 1.10.
_EXACT = [(pa.int64(), r"0|-?[1-9]\d*"), (pa.bool_(), "true|false")]
_UNITS, _DIGITS, _POWER = r"-?(0|[1-9]\d{0,14})", r"\.\d{0,19}[1-9]", r"e[-+]\d+"
_REAL = [
    (pa.float64(), _UNITS + form)
    for form in (
        f"({_DIGITS})?({_POWER})?",
        rf"(\.0|{_DIGITS}|({_DIGITS})?{_POWER})",
        *(rf"\.\d{{{places}}}" for places in range(1, 13)),
    )
]


class UnreadableError(ValueError):
    """The value in `row` is not `wanted`."""

    column = ""

    def __init__(self, row: int, value: Any, wanted: str) -> None:
        self.row, self.value, self.wanted = row, value, wanted


def kind_of(kind: pa.DataType) -> str:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return "string" if is_text(kind) and kind != pa.null() else str(kind)


def _type_of(kind: str) -> pa.DataType | None:
    """None for a kind whose type the values decide, or to which text cannot be cast."""
    if match := re.fullmatch(r"timestamp\[(\w+)(?:, tz=(.+))?\]", kind):
        return pa.timestamp(match[1], match[2])
    if match := re.fullmatch(r"(decimal\d+)\((\d+), (-?\d+)\)", kind):
        return getattr(pa, match[1])(int(match[2]), int(match[3]))
    is_simple = re.fullmatch(r"u?int\d+|float(32|64)?|double|bool|string|date\d+(\[\w+\])?", kind)
    return pa.type_for_alias(kind) if is_simple else None


def side_table(columns: Sequence[Any]) -> pa.Table | None:
    """Of Arrow's or NumPy's arrays. Their names are in the schema."""
    arrays = [plain(each if isinstance(each, pa.Array) else _as_arrow(each)) for each in columns]
    return pa.table(arrays, [str(place) for place in range(len(arrays))]) if arrays else None


def _as_arrow(values: np.ndarray) -> pa.Array:
    values = values.astype(values.dtype.newbyteorder("=")) if values.dtype.kind in "iuf" else values
    if values.dtype.kind == "M" and np.datetime_data(values.dtype)[0] in ("Y", "M", "W", "h", "m"):
        values = values.astype("M8[s]")
    with suppress(pa.ArrowException):
        return pa.array(values.tolist() if values.ndim > 1 else values, from_pandas=True)
    return pa.array([None if each is None else str(each) for each in values.tolist()])


def without(texts: pa.Array, missing: Iterable[str]) -> pa.Array:
    """With null for each of the words in `missing`."""
    from pyarrow import compute

    is_missing = compute.is_in(texts, pa.array(list(missing), pa.string()))
    return compute.if_else(is_missing, pa.scalar(None, pa.string()), texts)


class Narrowing:
    """Finds the first type that holds all of some texts, among those that their `kind` allows."""

    def __init__(self, kind: str = WRITTEN) -> None:
        is_untyped = kind.startswith(WRITTEN) or kind == "null"
        types = [_NAIVE, _UTC] if kind == TIMES else [_type_of(kind)]
        self._left = (
            _EXACT + _REAL * (kind != LOCALLY_WRITTEN)
            if is_untyped
            else [(each, "") for each in types if each is not None]
        )
        self._is_open = is_untyped  # until there has been a value

    def allow_for(self, texts: pa.ChunkedArray) -> None:
        self._is_open &= texts.null_count == len(texts)
        self._left = [
            (kind, form)
            for kind, form in self._left
            if (not form or _all_match(texts, form)) and _can_cast(texts, kind)
        ]

    @property
    def type(self) -> pa.DataType:
        return self._left[0][0] if self._left and not self._is_open else pa.string()


def _all_match(texts: pa.ChunkedArray, form: str) -> bool:
    from pyarrow import compute

    parts = (compute.match_substring_regex(each, f"(?i)^({form})$") for each in texts.chunks)
    return all(compute.all(each, min_count=0).as_py() for each in parts)


def as_numbers(texts: pa.Array, number: Callable[[str], float] | None = None) -> pa.Array:
    """Whole ones exactly. `number` reads a file's own notation, and gives NaN for anything else."""
    if _all_match(pa.chunked_array([texts]), r"-?\d{1,38}"):
        return texts.cast(pa.int64() if _can_cast(texts, pa.int64()) else LONG)
    if number is None:
        return _cast(texts, pa.float64(), "a number")
    encoded = texts.dictionary_encode()
    values = pa.array(map(number, encoded.dictionary.to_pylist()), pa.float64()).take(
        encoded.indices
    )
    if len(unread := np.flatnonzero(np.isnan(to_numpy(values.fill_null(0))))):
        raise UnreadableError(
            int(unread[0]), texts[unread[0]].as_py(), "a number as this file writes them"
        )
    return values


def as_truths(texts: pa.Array) -> pa.Array:
    return _cast(texts, pa.bool_(), "true or false")


def as_times(texts: pa.Array) -> pa.Array:
    """Of ISO 8601. Times that have offsets are given in UTC."""
    from pyarrow import compute

    texts = compute.replace_substring_regex(texts, r"(\.\d{6})\d+", r"\1")
    is_zoned = re.search(r"[T ].*[Z+-]", next(iter(texts.drop_null()[:1].to_pylist()), ""))
    example = "2026-01-31 12:00:00" + "+01:00" * bool(is_zoned)
    return _cast(texts, _UTC if is_zoned else _NAIVE, f"a time like {example}")


def _cast(texts: pa.Array, kind: pa.DataType, wanted: str) -> pa.Array:
    try:
        return texts.cast(kind)
    except pa.ArrowInvalid:
        row = bisect_left(
            range(len(texts)), True, key=lambda at: not _can_cast(texts[: at + 1], kind)
        )
        raise UnreadableError(row, texts[row].as_py(), wanted) from None


def _can_cast(texts: pa.Array, kind: pa.DataType) -> bool:
    with suppress(pa.ArrowException):
        return texts.cast(kind) is not None
    return False
