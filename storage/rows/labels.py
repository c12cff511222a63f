"""Group labels: text, numbered in order of first appearance."""

import itertools
import json
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from operator import length_hint
from typing import Any, NamedTuple

import numpy as np
from numpy.dtypes import StringDType

NAMES_AT_ONCE = 2**14
# The kind of a column of a text file, whose type is the narrowest that all its values have.
WRITTEN = "written"
# The same in a file with decimal commas or marks between thousands, where 1.200 is not 1.2.
LOCALLY_WRITTEN = f"{WRITTEN} locally"
# What such a column has where a number or a time is missing.
NO_VALUE = tuple(
    word
    for text in ("", "NA", "N/A", "#N/A", "NaN", "Null", "None", "<NA>", "\\N", "-", "?", ".")
    for word in (text, text.lower(), text.upper())
)


class Names(Sequence[str]):
    """Very many labels, in an array of text or of whole numbers. A slice is a list."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = values

    @classmethod
    def of(cls, texts: Iterable[str], count: int | None = None) -> "Names":
        """`count` is for `texts` that have no length."""
        if isinstance(texts, Names):
            return texts
        values, rest = np.empty(count or length_hint(texts), StringDType()), iter(texts)
        for start in range(0, len(values), NAMES_AT_ONCE):
            some, span = (
                [*itertools.islice(rest, NAMES_AT_ONCE)],
                slice(start, start + NAMES_AT_ONCE),
            )
            try:
                values[span] = some
            except UnicodeEncodeError:  # a lone surrogate, which a store could not hold either
                values[span] = [text.encode(errors="backslashreplace").decode() for text in some]
        return cls(values)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, chosen: Any) -> Any:
        found = self.values[chosen]
        if not isinstance(found, np.ndarray):
            return str(found)
        return found.astype(StringDType(), copy=False).tolist()

    def __iter__(self) -> Iterator[str]:
        return itertools.chain.from_iterable(self.slices())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Names | list) and list(self) == list(other)

    __hash__ = None  # type: ignore[assignment]

    def __reduce__(self) -> tuple[Any, ...]:
        if self.values.dtype.kind in "iu":
            return Names, (self.values,)
        return _from_json, ([json.dumps(some) for some in self.slices()], len(self))

    def slices(self) -> Iterator[list[str]]:
        """A few at a time, since Python's own texts take five times the memory."""
        return (self[at : at + NAMES_AT_ONCE] for at in range(0, len(self), NAMES_AT_ONCE))


def _from_json(slices: list[str], count: int) -> Names:
    return Names.of(itertools.chain.from_iterable(map(json.loads, slices)), count)


class Labels(NamedTuple):
    """The label of row i is `names[codes[i]]`."""

    codes: Any  # an array, or anything that gives one for a slice of rows
    names: Sequence[str]

    def take(self, chosen: np.ndarray) -> "Labels":
        """Of some rows, with only the names that they have."""
        codes, firsts = by_appearance(kept := self.codes[chosen])
        return Labels(codes, Names(Names.of(self.names).values[kept[firsts]]))


def label_text(value: Any) -> str:
    """A label as text. A missing label is the empty text, and 7.0 is 7."""
    if isinstance(value, str):
        return str(value)
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else str(int(value) if value.is_integer() else value)
    return "" if value is None else str(value)


def quoted(text: str) -> str:
    """One key's text, as it stands in a label of several."""
    is_plain = not re.search(r'^ |[,"\r\n]', text)
    return text if is_plain else '"' + text.replace('"', '""') + '"'


def factorise(values: np.ndarray) -> Labels:
    """Number the distinct values of a one-dimensional array."""
    if values.dtype.kind in "iu" and len(values):
        lowest = values.min()
        # A table over the range of the values beats sorting, unless they are far apart.
        if int(values.max()) - int(lowest) < 4 * len(values):
            offsets = np.subtract(values, lowest, dtype=np.int64, casting="unsafe")
            codes, firsts = by_appearance(offsets)
            return Labels(codes, Names(values[firsts]))
    if values.dtype.kind in "biufmM":
        codes, firsts = by_appearance(np.unique(values, return_inverse=True)[1])
        if values.dtype.kind in "iu":
            return Labels(codes, Names(values[firsts]))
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


def kind_of_labels(values: Any) -> str:
    """The type of an array of labels, in the words of `tables/kinds.py`."""
    dtype = values.dtype
    if dtype.kind == "M":
        unit = np.datetime_data(dtype)[0]
        is_fine = unit in ("s", "ms", "us", "ns")
        return "date32" if unit == "D" else f"timestamp[{unit if is_fine else 's'}]"
    if dtype.kind in "biuf":
        return dtype.name
    is_untyped = isinstance(values, np.ndarray) and dtype.kind == "O"
    is_text = not is_untyped or any(isinstance(each, str) for each in values.flat[:NAMES_AT_ONCE])
    return "string" if is_text else WRITTEN


def near_twins(names: Sequence[str]) -> list[str]:
    """A note on the first two labels that differ only in letter case or a full stop, if any."""
    folded = (unicodedata.normalize("NFKC", name).casefold().strip(" .") for name in names)
    hashes = _hashes(folded, len(names))
    order = np.argsort(hashes, kind="stable")
    hashes.sort()
    if not len(pairs := np.flatnonzero(hashes[1:] == hashes[:-1])):
        return []
    twin, name = (names[int(at)] for at in order[pairs[order[pairs + 1].argmin()] :][:2])
    return [f"The labels {twin!r} and {name!r} are nearly the same, and are kept apart."]


def _hashes(texts: Iterable[str], count: int) -> np.ndarray:
    return np.fromiter(map(hash, texts), np.int64, count)


def by_appearance(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Renumber small non-negative integers; also gives the row where each first appears."""
    count = len(keys)
    first_rows = np.full(keys.max(initial=0) + 1, count)
    np.minimum.at(first_rows, keys, np.arange(count))
    firsts = np.sort(first_rows[first_rows < count])
    numbers = np.zeros(len(first_rows), np.int32)
    numbers[keys[firsts]] = np.arange(len(firsts))
    return numbers[keys], firsts


class LabelEncoder:
    """One numbering for labels that arrive a few at a time.

    It finds them by their sorted hashes, in a fifth of the memory that a dict would take.
    """

    def __init__(self) -> None:
        self._texts: np.ndarray = np.empty(0, StringDType())  # with room to grow
        self._hashes, self._codes = np.zeros(0, np.int64), np.zeros(0, np.int32)

    @property
    def names(self) -> Names:
        return Names(self._texts[: len(self._codes)])

    def enter(self, names: Sequence[str]) -> np.ndarray:
        """The codes of some distinct labels."""
        names, count = Names.of(names), len(self._codes)
        texts = names.values.astype(StringDType(), copy=False)
        hashes = _hashes(Names(texts), len(texts))
        unsure, codes = np.argsort(hashes), np.full(len(names), -1, np.int32)
        order, places = unsure, self._hashes.searchsorted(hashes[unsure])
        while len(unsure) and count:  # more than once only if two labels have one hash
            is_hit = (places < count) & (self._hashes.take(places, mode="clip") == hashes[unsure])
            unsure, places = unsure[is_hit], places[is_hit]
            is_same = self._texts[self._codes[places]] == texts[unsure]
            codes[unsure[is_same]] = self._codes[places[is_same]]
            unsure, places = unsure[~is_same], places[~is_same] + 1
        if len(new := order[codes[order] < 0]):
            total = count + len(new)
            if total > len(self._texts):
                self._texts = np.append(
                    self._texts[:count], np.empty(len(new) + count // 2, texts.dtype)
                )
            self._texts[count:total] = texts[codes < 0]
            codes[codes < 0] = np.arange(count, total)
            places = self._hashes.searchsorted(hashes[new])
            self._hashes = np.insert(self._hashes, places, hashes[new])
            self._codes = np.insert(self._codes, places, codes[new])
        return codes


def as_json(names: Sequence[str] | None) -> Iterator[bytes]:
    """`json.dumps` of a list of them, in parts."""
    if names is None:
        yield b"null"
        return
    for start in range(0, max(len(names), 1), NAMES_AT_ONCE):
        text = json.dumps(list(names[start : start + NAMES_AT_ONCE]))[1:-1]
        yield f"{', ' if start else '['}{text}".encode()
    yield b"]"
