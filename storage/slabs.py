"""Parsing a slab of text: by Arrow where every line is a plain row, and else line by line.

The line-by-line parser defines what a file means. Arrow's result is used only where it must
be the same.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import csv

from georce.errors import InputError
from georce.storage.columns import Selection, numbered
from georce.storage.decoding import Decoder, trimmed
from georce.storage.dialect import Dialect
from georce.storage.labels import merge_equal
from georce.storage.numerals import MISSING, Numerals, is_blank, tidy
from georce.storage.pieces import Complaint, Origin, Piece
from georce.storage.records import SPACES, is_comment, split, split_records
from georce.storage.tables import distinct, to_numpy

# A slab that Arrow refuses is halved down to this size, so that one odd line slows few others.
SMALLEST_SPLIT_BYTES = 2**15
_NULLS = [word.decode() for word in MISSING]
_BOM = b"\xef\xbb\xbf"


class Slab(NamedTuple):
    """Whole records of a file."""

    content: bytes
    first_line: int
    n_lines: int
    share: float | None


class _Parsed(NamedTuple):
    lines: np.ndarray
    numbers: np.ndarray  # (n, coordinates and weight)
    codes: np.ndarray  # positions in `labels`
    labels: list[bytes]
    complaints: dict[int, Complaint]  # by line


@dataclass
class SlabParser:
    """Turns the slabs of one file into pieces, on any thread."""

    origin: Origin
    dialect: Dialect
    names: list[str]
    chosen: Selection
    text_columns: set[int]
    constants: list[bytes]  # the values of the partition keys, which follow the file's columns
    decoder: Decoder
    knows_comments: bool  # whether the user has said what starts a comment

    def __post_init__(self) -> None:
        self._used = self.chosen.used
        # A row may leave out its last fields if they are unused and hold no numbers: a field
        # that is lost before them then shows, as text where a number should be.
        self._shortest = self.dialect.count
        while self._shortest - 1 in self.text_columns - self._used:
            self._shortest -= 1
        self._header = [tidy(name) for name in self.dialect.header or ()]

    def parse(self, slab: Slab, numerals: Numerals) -> Piece:
        """The rows of a slab."""
        parts = self._parse(slab, numerals)
        parsed = parts[0] if len(parts) == 1 else _joined(parts)
        width = len(self.chosen.coordinates)
        labels = None
        if self.chosen.group_by is not None:
            names = [trimmed(name) for name in self.decoder.labels(parsed.labels)]
            labels = merge_equal(parsed.codes, names)
        return Piece(
            self.origin,
            parsed.lines,
            parsed.numbers[:, :width],
            None if self.chosen.weights is None else parsed.numbers[:, width].copy(),
            labels,
            lambda row: parsed.complaints.get(int(parsed.lines[row])),
            slab.share,
        )

    def holds_whole_numbers(self, slab: Slab) -> bool:
        """Whether it is quick to see that no chosen field has a decimal mark."""
        return self._table(slab.content, b".", pa.int64()) is not None

    def _parse(self, slab: Slab, numerals: Numerals) -> list[_Parsed]:
        if parsed := self._by_arrow(slab, numerals):
            return [parsed]
        content = slab.content
        middle = content.find(b"\n", len(content) // 2) + 1
        is_divisible = len(content) > SMALLEST_SPLIT_BYTES and 0 < middle < len(content)
        if not is_divisible or content.count(b'"', 0, middle) % 2:
            return [self._by_lines(slab, numerals)]
        above = len(content[:middle].splitlines())
        first = Slab(content[:middle], slab.first_line, above, None)
        second = Slab(content[middle:], slab.first_line + above, slab.n_lines - above, None)
        return self._parse(first, numerals) + self._parse(second, numerals)

    def _table(self, content: bytes, decimal: bytes, number: pa.DataType) -> pa.Table | None:
        dialect, group_by = self.dialect, self.chosen.group_by
        types = {str(column): number for column in self.chosen.numeric}
        if max(self.chosen.numeric) >= dialect.count or str(group_by) in types:
            return None
        if group_by is not None and group_by < dialect.count:
            types[str(group_by)] = pa.binary()
        try:
            return csv.read_csv(
                pa.BufferReader(content),
                csv.ReadOptions(
                    use_threads=False,
                    block_size=len(content) + 1,
                    column_names=numbered(dialect.count),
                ),
                csv.ParseOptions(delimiter=dialect.delimiter.decode()),
                csv.ConvertOptions(
                    check_utf8=False,
                    column_types=types,
                    include_columns=list(types),
                    null_values=_NULLS,
                    decimal_point=decimal.decode(),
                ),
            )
        except pa.ArrowInvalid:
            return None

    def _by_arrow(self, slab: Slab, numerals: Numerals) -> _Parsed | None:
        content, chosen = slab.content, self.chosen
        if any(
            mark[:1] in content and _starts_a_line(mark, content) for mark in self.dialect.comments
        ):
            return None
        if self.dialect.delimiter == SPACES and not (content := _single_spaced(content)):
            return None
        table = self._table(content, numerals.decimal or b".", pa.float64())
        if table is None:
            return None
        lines = np.arange(slab.first_line, slab.first_line + slab.n_lines)
        split_lines = cache(slab.content.splitlines)
        if table.num_rows != slab.n_lines:
            lines = lines[np.fromiter(map(bool, content.splitlines()), bool, slab.n_lines)]
            # Fewer rows still: a quote has joined lines, rightly or not.
            if table.num_rows != len(lines):
                return None
        numbers = np.empty((len(lines), len(chosen.numeric)))
        for place in range(len(chosen.numeric)):
            numbers[:, place] = to_numpy(_whole(table.column(place)))
        codes, labels = np.zeros(len(lines), np.int32), [b""]
        if table.num_columns > len(chosen.numeric):
            codes, labels = distinct(_whole(table.column(table.num_columns - 1)))
            if b'"' in content and not self._quotes_agree(labels, content):
                return None
        elif chosen.group_by is not None:
            labels = [self.constants[chosen.group_by - self.dialect.count]]
        parsed = _Parsed(lines, numbers, codes, labels, {})
        if np.isfinite(numbers).all():
            return parsed
        return self._explained(parsed, numerals, lambda line: split_lines()[line - slab.first_line])

    def _quotes_agree(self, labels: list[bytes], content: bytes) -> bool:
        """Arrow drops the quotes of "Big" Apple, and keeps those that follow a space."""
        if any(label.lstrip().startswith(b'"') for label in labels):
            return False
        octets = np.frombuffer(b"\n" + content + b"\n", np.uint8)
        quotes, edges = np.flatnonzero(octets == ord('"')), [*self.dialect.delimiter, *b"\r\n"]
        opens = np.isin(octets[quotes - 1], edges)
        ends_well = np.isin(octets[quotes + 1], [*edges, ord('"')])
        return not opens[-1] and bool(ends_well[1:][opens[:-1]].all())

    def _explained(
        self, parsed: _Parsed, numerals: Numerals, text_of: Callable[[int], bytes]
    ) -> _Parsed | None:
        """Give each row that lacks a number its complaint, and drop those that are blank."""
        kept = np.ones(len(parsed.lines), bool)
        for row in np.flatnonzero(~np.isfinite(parsed.numbers).all(axis=1)).tolist():
            line = int(parsed.lines[row])
            fields = split(text_of(line), self.dialect.delimiter)
            if is_blank(fields):
                kept[row] = False
            elif len(fields) == self.dialect.count and (found := self._objection(fields, numerals)):
                parsed.complaints[line] = found
            else:
                return None
        if kept.all():
            return parsed
        codes, labels = _in_use(parsed.codes[kept], parsed.labels)
        return _Parsed(parsed.lines[kept], parsed.numbers[kept], codes, labels, parsed.complaints)

    def _by_lines(self, slab: Slab, numerals: Numerals) -> _Parsed:
        dialect, numeric, group_by = self.dialect, self.chosen.numeric, self.chosen.group_by
        texts = [text.removeprefix(_BOM) for text in slab.content.rstrip(b"\x1a").splitlines()]
        is_cut = not slab.content.endswith((b"\n", b"\r"))
        unread = [math.nan] * len(numeric)
        lines, rows, codes = [], [], []
        labels: dict[bytes, int] = {}
        complaints = {}
        for at, fields in split_records(texts, dialect.delimiter, dialect.count, dialect.comments):
            line, text, count = slab.first_line + at, texts[at], len(fields)
            if count != dialect.count:
                fields = self._refitted(fields, may_be_cut=is_cut and at == len(texts) - 1)
            fits = len(fields) == dialect.count
            row = fields + self.constants
            numbers = (
                [numerals.parse(row[column], column) for column in numeric] if fits else unread
            )
            is_sound = all(map(math.isfinite, numbers))
            if is_comment(text, dialect.comments):
                if any(map(math.isfinite, numbers)) and not self.knows_comments:
                    self._refuse_comment_or_row(text, fields, line)
                continue
            if not is_sound:
                if is_blank(fields) or [tidy(field) for field in fields] == self._header:
                    continue
                complaints[line] = (fits and self._objection(fields, numerals)) or Complaint(
                    "",
                    self.decoder.shown(text),
                    f"the line has {count} field{'s' * (count != 1)}, not {dialect.count}",
                    "If it stands above the table, pass over it with data.skip_rows." * (line == 1),
                )
            label = row[group_by] if fits and group_by is not None else b""
            lines.append(line)
            rows.append(numbers)
            codes.append(labels.setdefault(label, len(labels)))
        return _Parsed(
            np.array(lines, np.int64),
            np.array(rows, float).reshape(-1, len(numeric)),
            np.array(codes, np.int32),
            list(labels),
            complaints,
        )

    def _refitted(self, fields: list[bytes], may_be_cut: bool) -> list[bytes]:
        """A row of another length, made to fit if that cannot move or shorten a value."""
        count = self.dialect.count
        if len(fields) > count:
            rest = b"".join(fields[count:]).strip()
            if not rest or rest.startswith(self.dialect.comments):
                return fields[:count]
        elif len(fields) >= self._shortest and not (may_be_cut and len(fields) - 1 in self._used):
            return fields + [b""] * (count - len(fields))
        return fields

    def _objection(self, fields: list[bytes], numerals: Numerals) -> Complaint | None:
        row = fields + self.constants
        for column in self.chosen.numeric:
            if found := numerals.objection(row[column], column):
                return Complaint(
                    self.names[column], self.decoder.shown(row[column]).strip(), *found
                )
        return None

    def _refuse_comment_or_row(self, text: bytes, fields: list[bytes], line: int) -> None:
        """A line that starts with # and reads as a row may be either, if column 0 holds text."""
        if 0 in self.text_columns:
            mark = next(mark for mark in self.dialect.comments if text.lstrip().startswith(mark))
            raise InputError(
                f"{self.origin.place(line)} starts with {mark.decode()}, so it could be a comment "
                f"or a row. Set data.comment to '{mark.decode()}' if it is a comment, or to '' if "
                "it is a row."
            )


def _whole(column: pa.ChunkedArray) -> pa.Array:
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def _starts_a_line(mark: bytes, content: bytes) -> bool:
    """Whether `mark` is the first thing on some line, after any spaces."""
    position = content.find(mark)
    while position >= 0:
        start = position
        while start and content[start - 1] == ord(" "):
            start -= 1
        if start == 0 or content[start - 1] in b"\r\n":
            return True
        position = content.find(mark, position + 1)
    return False


def _single_spaced(content: bytes) -> bytes:
    """Text with one space between fields and none around them; nothing if quotes forbid it."""
    octets = np.frombuffer(content.replace(b"\t", b" "), np.uint8)
    spaces = octets == ord(" ")
    gaps = spaces | (octets == ord("\n")) | (octets == ord("\r"))
    spare = spaces & np.append(gaps[1:], True)
    if not spare.any() and not (spaces & np.append(True, gaps[:-1])).any() and b"\t" not in content:
        return content
    if b'"' in content:
        return b""
    octets = octets[~spare]
    is_first = np.append(True, (octets[:-1] == ord("\n")) | (octets[:-1] == ord("\r")))
    squeezed = octets[~(is_first & (octets == ord(" ")))].tobytes() if len(octets) else b""
    # A line of spaces must stay a line, though it is the last or follows a lone CR.
    is_intact = not spaces[-1] and b"\r " not in content and b"\r\t" not in content
    return squeezed if is_intact else b""


def _in_use(codes: np.ndarray, labels: list[bytes]) -> tuple[np.ndarray, list[bytes]]:
    """Only the labels that some row has, in order of first appearance."""
    codes, used = distinct(pa.array(codes))
    return codes, [labels[code] for code in used]


def _joined(parts: list[_Parsed]) -> _Parsed:
    offsets = np.cumsum([0, *(len(part.labels) for part in parts)], dtype=np.int32)
    return _Parsed(
        np.concatenate([part.lines for part in parts]),
        np.concatenate([part.numbers for part in parts]),
        np.concatenate([part.codes + offset for part, offset in zip(parts, offsets, strict=False)]),
        [label for part in parts for label in part.labels],
        {line: complaint for part in parts for line, complaint in part.complaints.items()},
    )
