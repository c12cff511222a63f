"""Which rows meet `data.where`.

As in pandas, a comparison fails where a value is missing, so `!=` and `not` hold there.
"""

import re
from collections.abc import Callable, Mapping
from datetime import datetime
from functools import partial, reduce
from typing import Any, NamedTuple

import pyarrow as pa
from pyarrow import compute

from georce.errors import InputError
from georce.storage.conditions import Condition, Joined, Not, Test
from georce.storage.options import ReadOptions
from georce.storage.rows.labels import NO_VALUE
from georce.storage.tables import kinds
from georce.storage.tables.keys import in_zone

_TIME = re.compile(r"\d{4}-\d\d-\d\d([T ]\d.*)?")
# Times in nanoseconds reach little further, so one that is beyond these is taken as at them.
NANOSECOND_YEARS = 1678, 2262


class Column(NamedTuple):
    name: str
    values: pa.Array
    is_written: bool = False  # if so, it is text that is read as whatever it is compared with
    missing: tuple[str, ...] = ()  # the texts that are no number or time, and no mistake either
    number: Callable[[str], float] | None = None  # as in `RawRows`

    def numbers(self) -> pa.Array:
        return self.read(partial(kinds.as_numbers, number=self.number))

    def read(self, parse: Callable[[pa.Array], pa.Array]) -> pa.Array:
        try:
            return parse(kinds.without(self.values, self.missing))
        except kinds.UnreadableError as error:
            error.column = self.name
            raise


def missing_texts(options: ReadOptions) -> tuple[str, ...]:
    codes = [*map(str, options.missing or ())]
    return *NO_VALUE, *codes, *(code.removesuffix(".0") for code in codes)


def holds(condition: Condition, columns: Mapping[str, Column]) -> pa.Array:
    """For each row, with no nulls."""
    if isinstance(condition, Not):
        return compute.invert(holds(condition.part, columns))
    if isinstance(condition, Joined):
        parts = (holds(part, columns) for part in condition.parts)
        return reduce(compute.and_ if condition.needs_all else compute.or_, parts)
    column = columns[condition.column]
    if condition.relation == "is_null":
        values = column.read(lambda texts: texts) if column.is_written else column.values
        return values.is_null(nan_is_null=True)
    if column.values.type == pa.null():
        return column.values.is_valid()
    if condition.other is not None:
        relation = "equal" if condition.relation == "in" else condition.relation
        return _between(relation, column, columns[condition.other]).fill_null(False)
    values, given = comparable(column, condition)
    if condition.relation == "in":
        return compute.is_in(values, given)
    return compute.call_function(condition.relation, [values, given[0]]).fill_null(False)


def comparable(column: Column, test: Test) -> tuple[pa.Array, pa.Array]:
    """The column and the test's values, in one type."""
    values, given = column.values, list(test.values)
    if not given:
        return values, values[:0]
    if pa.types.is_binary(values.type) or pa.types.is_fixed_size_binary(values.type):
        texts = [str(each).encode() for each in given]
        return values.cast(pa.binary()), pa.array(texts, pa.binary())
    is_text = values.type == pa.string()
    if isinstance(given[0], str):
        is_time = all(_TIME.fullmatch(str(each)) for each in given)
        if is_text and not is_time:
            return kinds.without(values, [""] * column.is_written), pa.array(given)
        if is_text or pa.types.is_timestamp(values.type) or pa.types.is_date(values.type):
            times = column.read(kinds.as_times) if is_text else values
            return _as_times(column.name, times, given)
    else:
        if column.is_written:
            values = (
                column.read(kinds.as_truths) if isinstance(given[0], bool) else column.numbers()
            )
        if (numbers := _as_numbers(values)) is not None:
            if not all(isinstance(each, int) for each in given) and numbers.type != pa.float32():
                numbers = numbers.cast(pa.float64(), safe=False)
            if pa.types.is_floating(numbers.type):
                return numbers, pa.array(map(float, given), numbers.type)
            if any(abs(int(each)) >= 2**63 for each in given):
                numbers = numbers.cast(kinds.LONG)
            return numbers, pa.array(map(int, given), numbers.type)
    advice = (
        "Put the value in quotes"
        if is_text
        else "Only numbers, texts, dates and timestamps can be tested"
    )
    if _as_numbers(values) is not None:
        advice = "Give a number, or true or false, without quotes"
    raise InputError(
        f"data.where compares {column.name}, which holds {values.type}, with {given[0]!r}. "
        f"{advice}."
    )


def _as_numbers(values: pa.Array) -> pa.Array | None:
    """In int64, `LONG`, float32 or float64; None if they are no numbers."""
    kind = values.type
    if pa.types.is_integer(kind) or pa.types.is_boolean(kind):
        try:
            return values.cast(pa.int64())
        except pa.ArrowInvalid:
            return values.cast(kinds.LONG)
    if pa.types.is_decimal(kind):
        return values if kind == kinds.LONG else values.cast(pa.string()).cast(pa.float64())
    if pa.types.is_floating(kind):  # adding 0 makes −0 the same as 0 in a list
        values = values if kind == pa.float64() else values.cast(pa.float32())
        return compute.add(values, pa.scalar(0, values.type))
    return None


def _as_times(name: str, times: pa.Array, texts: list[Any]) -> tuple[pa.Array, pa.Array]:
    """A time without an offset is one on the clock of the column's zone."""
    zone = getattr(times.type, "tz", None)
    kind = pa.timestamp("ns" if getattr(times.type, "unit", "") == "ns" else "us", zone)
    given = []
    for text in texts:
        try:
            moment = datetime.fromisoformat(text)
        except ValueError:
            raise InputError(
                f"data.where compares the times in {name} with {text!r}. Write a time as "
                "'2026-01-31' or '2026-01-31 12:00:00'."
            ) from None
        if moment.tzinfo and not zone and times.null_count < len(times):
            raise InputError(
                f"data.where compares {name}, whose times have no zone, with {text!r}, which has "
                "one. Leave the offset out."
            )
        if kind.unit == "ns" and not NANOSECOND_YEARS[0] <= moment.year < NANOSECOND_YEARS[1]:
            moment = datetime(NANOSECOND_YEARS[moment.year > NANOSECOND_YEARS[0]], 1, 1)
        one = pa.array([moment])
        given.append((in_zone(one, zone) if zone and not moment.tzinfo else one).cast(kind))
    return times.cast(kind), pa.concat_arrays(given)


def _between(relation: str, *columns: Column) -> pa.Array:
    try:
        return compute.call_function(relation, [*map(_as_it_looks, columns)])
    except pa.ArrowException:
        first, second = (f"{each.name} ({_as_it_looks(each).type})" for each in columns)
        raise InputError(f"data.where cannot compare {first} with {second}.") from None


def _as_it_looks(column: Column) -> pa.Array:
    """A column of a text file is read as numbers, times or text, whichever its first value is."""
    if not column.is_written:
        return column.values
    texts = column.read(lambda texts: texts)
    if not len(first := texts.drop_null()[:1]):
        return pa.nulls(len(texts))
    if _TIME.fullmatch(first[0].as_py()):
        return column.read(kinds.as_times)
    return column.numbers() if re.match(r"[-+.,]*\d", first[0].as_py()) else texts
