"""Group labels: text, numbered in order of first appearance."""

import itertools
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np


class Labels(NamedTuple):
    """The label of row i is `names[codes[i]]`."""

    codes: np.ndarray
    names: list[str]


def label_text(value: Any) -> str:
    """A label as text. A missing label is the empty text, and 7.0 is 7."""
    if isinstance(value, str):
        return str(value)
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else str(int(value) if value.is_integer() else value)
    return "" if value is None else str(value)


def factorise(values: np.ndarray) -> Labels:
    """Number the distinct values of a one-dimensional array."""
    if values.dtype.kind in "iu" and len(values):
        lowest = values.min()
        # A table over the range of the values beats sorting, unless they are far apart.
        if int(values.max()) - int(lowest) < 4 * len(values):
            offsets = np.subtract(values, lowest, dtype=np.int64, casting="unsafe")
            codes, firsts = _by_appearance(offsets)
            return Labels(codes, [str(value) for value in values[firsts].tolist()])
    if values.dtype.kind in "biufmM":
        codes, firsts = _by_appearance(np.unique(values, return_inverse=True)[1])
        return Labels(codes, [label_text(value) for value in values[firsts]])
    positions: dict[Any, int] = defaultdict(itertools.count().__next__)
    codes = np.fromiter(map(positions.__getitem__, values.tolist()), np.int32, len(values))
    return merge_equal(codes, map(label_text, positions))


def merge_equal(codes: np.ndarray, names: Iterable[str]) -> Labels:
    """Labels in which names that are the same text share a code."""
    positions: dict[str, int] = {}
    merged = [positions.setdefault(name, len(positions)) for name in names]
    if len(positions) < len(merged):
        codes = np.array(merged, np.int32)[codes]
    return Labels(codes, list(positions))


def near_twins(names: Iterable[str]) -> list[str]:
    """A note on the first two labels that differ only in letter case or a full stop, if any."""
    seen: dict[str, str] = {}
    for name in names:
        twin = seen.setdefault(unicodedata.normalize("NFKC", name).casefold().strip(" ."), name)
        if twin != name:
            return [f"The labels {twin!r} and {name!r} are nearly the same, and are kept apart."]
    return []


def _by_appearance(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Renumber small non-negative integers; also gives the row where each first appears."""
    count = len(keys)
    first_rows = np.full(keys.max(initial=0) + 1, count)
    np.minimum.at(first_rows, keys, np.arange(count))
    firsts = np.sort(first_rows[first_rows < count])
    numbers = np.zeros(len(first_rows), np.int32)
    numbers[keys[firsts]] = np.arange(len(firsts))
    return numbers[keys], firsts


class LabelEncoder:
    """One numbering for labels that arrive a few rows at a time."""

    def __init__(self) -> None:
        self.positions: dict[str, int] = {}

    def enter(self, labels: Labels, skipped: np.ndarray | None) -> np.ndarray:
        """The codes of the next rows. A skipped row founds no group, and gets code 0."""
        used: Iterable[int] = range(len(labels.names))
        if skipped is not None:
            kept = labels.codes[~skipped]
            used = kept[_by_appearance(kept)[1]].tolist()
        numbers = np.zeros(len(labels.names), np.int32)
        for code in used:
            numbers[code] = self.positions.setdefault(labels.names[code], len(self.positions))
        codes = numbers[labels.codes]
        if skipped is not None:
            codes[skipped] = 0
        return codes
