"""Parsing a chunk of text: by Arrow where every line is a plain row, and else line by line.

The line-by-line parser defines what a file means. Arrow's result is used only where it must
be the same.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from georce.errors import InputError
from georce.storage.readers import well_known
from georce.storage.readers.numerals import Numerals, is_blank, tidy
from georce.storage.readers.tables import distinct
from georce.storage.readers.text import arrow_csv
from georce.storage.readers.text.decoding import Decoder, trimmed
from georce.storage.readers.text.dialect import Dialect
from georce.storage.readers.text.records import SPACES, is_comment, split, split_records
from georce.storage.rows.columns import Selection
from georce.storage.rows.labels import merge_equal
from georce.storage.rows.raw import Defect, Origin, RawRows

# A chunk that Arrow refuses is halved down to this size, so that one odd line slows few others.
SMALLEST_SPLIT_BYTES = 2**15
_BOM = b"\xef\xbb\xbf"


class TextChunk(NamedTuple):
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
    defects: dict[int, Defect]  # by line


@dataclass
class ChunkParser:
    """Turns the chunks of one file into raw rows, on any thread."""

    origin: Origin
    dialect: Dialect
    names: list[str]
    chosen: Selection
    text_columns: set[int]
    constants: list[bytes]  # the values of the partition keys, which follow the file's columns
    decoder: Decoder
    knows_comments: bool  # whether the user has said what starts a comment

    def __post_init__(self) -> None:
        self._used, self._numeric = self.chosen.used, self.chosen.numeric
        self._n_numbers = self.chosen.width + (self.chosen.weights is not None)
        # A row may leave out its last fields if they are unused and hold no numbers: a field
        # that is lost before them then shows, as text where a number should be.
        self._shortest = self.dialect.count
        while self._shortest - 1 in self.text_columns - self._used:
            self._shortest -= 1
        self._header = [tidy(name) for name in self.dialect.header or ()]

    def parse(self, chunk: TextChunk, numerals: Numerals) -> RawRows:
        """The rows of a chunk."""
        parts = self._parse(chunk, numerals)
        parsed = parts[0] if len(parts) == 1 else _joined(parts)
        width = self.chosen.width
        labels = None
        if self.chosen.group_by is not None:
            names = [trimmed(name) for name in self.decoder.labels(parsed.labels)]
            labels = merge_equal(parsed.codes, names)
        return RawRows(
            self.origin,
            parsed.lines,
            parsed.numbers[:, :width],
            None if self.chosen.weights is None else parsed.numbers[:, width].copy(),
            labels,
            lambda row: parsed.defects.get(int(parsed.lines[row])),
            chunk.share,
        )

    def holds_whole_numbers(self, chunk: TextChunk) -> bool:
        """Whether it is quick to see that no chosen field has a decimal mark."""
        return self._table(chunk.content, b".", pa.int64()) is not None

    def _parse(self, chunk: TextChunk, numerals: Numerals) -> list[_Parsed]:
        if parsed := self._by_arrow(chunk, numerals):
            return [parsed]
        content = chunk.content
        middle = content.find(b"\n", len(content) // 2) + 1
        is_divisible = len(content) > SMALLEST_SPLIT_BYTES and 0 < middle < len(content)
        if not is_divisible or content.count(b'"', 0, middle) % 2:
            return [self._by_lines(chunk, numerals)]
        above = len(content[:middle].splitlines())
        first = TextChunk(content[:middle], chunk.first_line, above, None)
        second = TextChunk(content[middle:], chunk.first_line + above, chunk.n_lines - above, None)
        return self._parse(first, numerals) + self._parse(second, numerals)

    def _table(self, content: bytes, decimal: bytes, number: pa.DataType) -> list[pa.Array] | None:
        """The chosen numbers, and then the labels if the file itself has them."""
        dialect, group_by = self.dialect, self.chosen.group_by
        types = dict.fromkeys(self.chosen.numeric, number)
        if max(types) >= dialect.count or group_by in types:
            return None
        if group_by is not None and group_by < dialect.count:
            types[group_by] = pa.binary()
        return arrow_csv.read_columns(content, dialect.delimiter, dialect.count, types, decimal)

    def _by_arrow(self, chunk: TextChunk, numerals: Numerals) -> _Parsed | None:
        content, chosen, dialect = chunk.content, self.chosen, self.dialect
        if any(arrow_csv.starts_a_line(mark, content) for mark in dialect.comments):
            return None
        if dialect.delimiter == SPACES and not (content := arrow_csv.single_spaced(content)):
            return None
        decimal = numerals.decimal or b"."
        columns = None if chosen.axes else self._table(content, decimal, pa.float64())
        columns = columns or self._table(content, decimal, pa.binary())
        if columns is None:
            return None
        lines = np.arange(chunk.first_line, chunk.first_line + chunk.n_lines)
        if len(columns[0]) != len(lines):
            starts = arrow_csv.record_starts(content, dialect.delimiter, dialect.count)
            if starts is None or len(starts) != len(columns[0]):
                return None
            lines = lines[starts]
        numbers = np.empty((len(lines), self._n_numbers))
        plain = columns[: len(chosen.numeric)]
        if chosen.axes:
            numbers[:, : chosen.width] = well_known.points_in(plain.pop(0))[:, chosen.axes]
        for place, column in enumerate(plain, len(chosen.axes)):
            numbers[:, place] = arrow_csv.plain_numbers(column, decimal)
        codes, labels = np.zeros(len(lines), np.int32), [b""]
        if len(columns) > len(chosen.numeric):
            codes, labels = distinct(columns[-1])
            if b'"' in content and not arrow_csv.labels_are_as_quoted(
                labels, content, dialect.delimiter
            ):
                return None
        elif chosen.group_by is not None:
            labels = [self.constants[chosen.group_by - dialect.count]]
        parsed = _Parsed(lines, numbers, codes, labels, {})
        return parsed if np.isfinite(numbers).all() else self._completed(parsed, chunk, numerals)

    def _completed(self, parsed: _Parsed, chunk: TextChunk, numerals: Numerals) -> _Parsed | None:
        """Read by itself each row in which Arrow found something other than a number."""
        texts, kept = chunk.content.splitlines(), np.ones(len(parsed.lines), bool)
        for row in np.flatnonzero(~np.isfinite(parsed.numbers).all(axis=1)).tolist():
            line = int(parsed.lines[row])
            text = texts[line - chunk.first_line].removeprefix(_BOM)
            fields = split(text, self.dialect.delimiter)
            if self._is_no_row(fields):
                kept[row] = False
                continue
            if len(fields) != self.dialect.count or text.count(b'"') % 2:
                return None
            parsed.numbers[row] = self._numbers(fields, numerals)
            is_sound = all(map(math.isfinite, parsed.numbers[row]))
            if not is_sound and (defect := self._defect_of(fields, numerals)):
                parsed.defects[line] = defect
        if kept.all():
            return parsed
        codes, labels = _in_use(parsed.codes[kept], parsed.labels)
        return _Parsed(parsed.lines[kept], parsed.numbers[kept], codes, labels, parsed.defects)

    def _numbers(self, row: list[bytes], numerals: Numerals) -> list[float]:
        """The coordinates of a row, and then its weight."""
        if not self.chosen.axes:
            return [numerals.parse(row[at], at) for at in self._numeric]
        point = well_known.point_in(row[self._numeric[0]])
        weight = [numerals.parse(row[at], at) for at in self._numeric[1:]]
        return [point[axis] for axis in self.chosen.axes] + weight

    def _is_no_row(self, fields: list[bytes]) -> bool:
        """Whether a line is blank, or is the header again where files were joined."""
        return is_blank(fields) or [tidy(field) for field in fields] == self._header

    def _by_lines(self, chunk: TextChunk, numerals: Numerals) -> _Parsed:
        dialect, group_by = self.dialect, self.chosen.group_by
        texts = [text.removeprefix(_BOM) for text in chunk.content.rstrip(b"\x1a").splitlines()]
        is_cut = not chunk.content.endswith((b"\n", b"\r"))
        unread = [math.nan] * self._n_numbers
        lines, rows, codes = [], [], []
        labels: dict[bytes, int] = {}
        defects = {}
        for at, fields in split_records(texts, dialect.delimiter, dialect.count, dialect.comments):
            line, text, count = chunk.first_line + at, texts[at], len(fields)
            if count != dialect.count:
                fields = self._refitted(fields, may_be_cut=is_cut and at == len(texts) - 1)
            fits = len(fields) == dialect.count
            row = fields + self.constants
            numbers = self._numbers(row, numerals) if fits else unread
            is_sound = all(map(math.isfinite, numbers))
            if is_comment(text, dialect.comments):
                if any(map(math.isfinite, numbers)) and not self.knows_comments:
                    self._refuse_comment_or_row(text, fields, line)
                continue
            if not is_sound:
                if self._is_no_row(fields):
                    continue
                defects[line] = (fits and self._defect_of(fields, numerals)) or Defect(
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
            np.array(rows, float).reshape(-1, self._n_numbers),
            np.array(codes, np.int32),
            list(labels),
            defects,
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

    def _defect_of(self, fields: list[bytes], numerals: Numerals) -> Defect | None:
        row = fields + self.constants
        for column in self.chosen.numeric:
            found = numerals.objection(row[column], column)
            if self.chosen.axes and column == self._numeric[0]:
                is_whole = all(
                    map(math.isfinite, self._numbers(row, numerals)[: self.chosen.width])
                )
                found = None if is_whole else (well_known.NOT_A_POINT, "")
            if found:
                return Defect(self.names[column], self.decoder.shown(row[column]).strip(), *found)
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
        {line: defect for part in parts for line, defect in part.defects.items()},
    )
