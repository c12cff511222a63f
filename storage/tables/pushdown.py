"""Whether any row of a partition or a row group can meet `data.where`, before it is read."""

import json
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import pyarrow as pa
from pyarrow import compute

from georce.errors import InputError
from georce.storage.conditions import Condition, Joined, Not
from georce.storage.options import ReadOptions
from georce.storage.tables import kinds
from georce.storage.tables.arrow import plain
from georce.storage.tables.filtering import Column, comparable, holds, missing_texts


class Extent(NamedTuple):
    """What is known of a column in some rows, before they are read."""

    ends: Column  # the least value and the greatest
    has_null: bool


def extent_of(name: str, kind: pa.DataType, statistics: Any) -> Extent | None:
    """From Parquet's statistics of a row group. They pass over NaN, which is missing too."""
    if statistics is None or not statistics.has_min_max:
        return None
    has_null = not statistics.has_null_count or statistics.null_count or pa.types.is_floating(kind)
    with suppress(pa.ArrowException, ValueError, OverflowError):
        ends = [statistics.min, statistics.max]
        if pa.types.is_timestamp(kind):  # Python's own times have no nanoseconds
            unit = json.loads(statistics.logical_type.to_json())["timeUnit"]
            stored = pa.timestamp({"mil": "ms", "mic": "us", "nan": "ns"}[unit[:3]], kind.tz)
            return Extent(
                Column(name, pa.array([statistics.min_raw, statistics.max_raw], stored)), has_null
            )
        if ends[0] == ends[0] and ends[1] == ends[1]:
            return Extent(Column(name, plain(pa.array(ends, kind))), has_null)
    return None


def may_be_wanted(
    options: ReadOptions, partition: Mapping[str, str], extents: Mapping[str, Extent | None]
) -> bool:
    """Given the folders named key=value that the rows lie in, and the extents of other columns."""
    folders = {
        name: Extent(Column(name, pa.array([value] * 2), True, missing_texts(options)), False)
        for name, value in partition.items()
    }
    return not options.condition or _outcomes(options.condition, {**folders, **extents})[0]


def _outcomes(condition: Condition, extents: Mapping[str, Extent | None]) -> tuple[bool, bool]:
    """Whether it may hold for some row, and whether it may fail for some."""
    if isinstance(condition, Not):
        return _outcomes(condition.part, extents)[::-1]
    if isinstance(condition, Joined):
        may, may_not = zip(*(_outcomes(part, extents) for part in condition.parts), strict=True)
        return (all(may), any(may_not)) if condition.needs_all else (any(may), all(may_not))
    if condition.other is not None or (extent := extents.get(condition.column)) is None:
        return True, True
    ends, has_null = extent
    try:
        at_ends = holds(condition, {condition.column: ends}).to_pylist()
        is_constant = ends.values[0] == ends.values[1]
        if is_constant and not has_null:
            return at_ends[0], not at_ends[0]
        if condition.relation == "is_null":
            return has_null, True
        values, given = comparable(ends, condition)
    except (kinds.UnreadableError, InputError):  # reading the rows will say where
        return True, True
    if ends.values.type == pa.string() != values.type:  # times need not sort as their texts do
        return True, True
    if condition.relation != "in":
        return any(at_ends), has_null or not all(at_ends)
    within = compute.and_(
        compute.greater_equal(given, values[0]), compute.less_equal(given, values[1])
    )
    return any(within.to_pylist()), True
