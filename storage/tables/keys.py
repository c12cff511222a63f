"""Group keys: bins of time, one label for several keys, and each key back from that label.

A label of several keys is their texts with ", " between them. A text that holds a comma or a
double quote is quoted as in CSV, so no two groups have one label.
"""

import csv
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pyarrow as pa
from pyarrow import compute

from georce.storage.rows.labels import NAMES_AT_ONCE, Labels, Names, by_appearance, quoted
from georce.storage.tables import kinds
from georce.storage.tables.arrow import texts_of

_SECONDS = {"second": 1, "minute": 60, "hour": 3600}


def in_zone(clock: pa.Array, zone: str, ambiguous: str = "earliest") -> pa.Array:
    """The moments at which the zone's clocks show these times, or first show a later one."""
    return compute.assume_timezone(clock, zone, ambiguous=ambiguous, nonexistent="latest")


def binned(times: pa.Array, count: int, unit: str) -> pa.Array:
    """The start of each time's bin, on the clock of its zone. Bins are counted from 1970.

    An hour that comes twice, when the clocks go back, has bins of its own each time.
    """
    if not (zone := getattr(times.type, "tz", None)):
        is_whole_days = pa.types.is_date(times.type) and unit in _SECONDS
        return times if is_whole_days else compute.floor_temporal(times, count, unit)
    clock = compute.floor_temporal(compute.local_timestamp(times), count, unit)
    if count * _SECONDS.get(unit, 2**20) > _SECONDS["hour"]:
        return in_zone(clock, zone)
    later = in_zone(clock, zone, "latest")
    return compute.if_else(compute.less_equal(later, times), later, in_zone(clock, zone))


def combined(parts: Sequence[Labels]) -> Labels:
    """One label for each combination that some row has."""
    if len(parts) == 1:
        return parts[0]
    codes = np.zeros(len(parts[0].codes), np.int64)
    for part in parts:
        codes = np.unique(codes * len(part.names) + part.codes, return_inverse=True)[1]
    codes, firsts = by_appearance(codes)
    texts = [np.array([*map(quoted, part.names)], object)[part.codes[firsts]] for part in parts]
    return Labels(codes, list(map(", ".join, zip(*texts, strict=True))))


class KeyColumns:
    """Each key of some groups, by its name and in its type. A missing one is null."""

    def __init__(self, keys: Sequence[tuple[str, str]], labels: Sequence[str]) -> None:
        self._keys, self._names = keys, Names.of(labels)

    def __call__(self, span: slice) -> dict[str, pa.ChunkedArray]:
        columns = zip(self._keys, self._texts(span), self._types, strict=True)
        return {name: texts.cast(kind) for (name, _), texts, kind in columns}

    @cached_property
    def _types(self) -> list[pa.DataType]:
        """Text for one whose labels do not all have the type that the first file gave it."""
        guesses = [kinds.Narrowing(kind) for _, kind in self._keys]
        for start in range(0, len(self._names), NAMES_AT_ONCE):
            columns = self._texts(slice(start, start + NAMES_AT_ONCE))
            for guess, texts in zip(guesses, columns, strict=True):
                guess.allow_for(texts)
        return [guess.type for guess in guesses]

    def _texts(self, span: slice) -> list[pa.ChunkedArray]:
        names = Names(self._names.values[span])
        if len(self._keys) == 1:
            return [kinds.without(texts_of(names), [""])]
        parts = [
            [pa.array(each, pa.string()) for each in zip(*_split(some), strict=True)]
            for some in names.slices()
        ]
        return [kinds.without(pa.chunked_array(each), [""]) for each in zip(*parts, strict=True)]


def _split(labels: list[str]) -> list[list[str]]:
    if not any('"' in label for label in labels):
        return [label.split(", ") for label in labels]
    return list(csv.reader(labels, skipinitialspace=True))
