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
from georce.storage.readers.text import arrow_csv
from georce.storage.readers.text.decoding import Decoder, trimmed
from georce.storage.readers.text.dialect import Dialect
from georce.storage.readers.text.records import SPACES, is_comment, split, split_records
from georce.storage.rows.columns import Selection
from georce.storage.rows.labels import merge_equal
from georce.storage.rows.raw import Defect, Origin, RawRows
from georce.storage.tables.arrow import distinct
from georce.storage.tables.kinds import side_table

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
    verbatim: list[pa.Array]  # those columns as bytes, with null where a line could not be split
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
        labels, side = None, parsed.verbatim
        if self.chosen.group_by is not None:
            labels, side = merge_equal(*self._decoded(side[0])), side[1:]
        return RawRows(
            self.origin,
            parsed.lines,
            parsed.numbers[:, :width],
            None if self.chosen.weights is None else parsed.numbers[:, width].copy(),
            labels,
            lambda row: parsed.defects.get(int(parsed.lines[row])),
            chunk.share,
            side_table([self._texts(column) for column in side]),
            number=None if numerals.is_plain else numerals.parse_beside,
        )

    def _decoded(self, column: pa.Array) -> tuple[np.ndarray, list[str]]:
        codes, fields = distinct(column)
        return codes, [trimmed(each) for each in self.decoder.labels([f or b"" for f in fields])]

    def _texts(self, column: pa.Array) -> pa.Array:
        """As labels are read."""
        from pyarrow import compute

        if compute.any(compute.match_substring_regex(column, "[^ -~]")).as_py():
            codes, names = self._decoded(column)
            column = compute.if_else(column.is_valid(), pa.array(names).take(codes), None)
        return compute.ascii_trim_whitespace(column.cast(pa.string()))

    def holds_whole_numbers(self, chunk: TextChunk) -> bool:
        """Whether it is quick to see that no chosen field has a decimal mark."""
        is_typed = {*self._numeric}.isdisjoint(self.chosen.verbatim)
        return is_typed and self._table(chunk.content, b".", pa.int64()) is not None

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

    def _table(
        self, content: bytes, decimal: bytes, number: pa.DataType
    ) -> dict[int, pa.Array] | None:
        """The chosen columns that the file itself has. A number that is also verbatim is bytes."""
        dialect = self.dialect
        types = dict.fromkeys(self.chosen.numeric, number)
        if max(types) >= dialect.count:
            return None
        types |= {at: pa.binary() for at in self.chosen.verbatim if at < dialect.count}
        columns = arrow_csv.read_columns(content, dialect.delimiter, dialect.count, types, decimal)
        return dict(zip(types, columns, strict=True)) if columns else None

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
        plain = [columns[at] for at in chosen.numeric]
        if len(plain[0]) != len(lines):
            starts = arrow_csv.record_starts(content, dialect.delimiter, dialect.count)
            if starts is None or len(starts) != len(plain[0]):
                return None
            lines = lines[starts]
        numbers = np.empty((len(lines), self._n_numbers))
        if chosen.axes:
            numbers[:, : chosen.width] = well_known.points_in(plain.pop(0))[:, chosen.axes]
        for place, column in enumerate(plain, len(chosen.axes)):
            numbers[:, place] = arrow_csv.plain_numbers(column, decimal)
        quotable = [columns[at] for at in chosen.verbatim if at in columns] * (b'"' in content)
        if quotable and not arrow_csv.labels_are_as_quoted(quotable, content, dialect.delimiter):
            return None
        verbatim = [
            columns[at]
            if at in columns
            else pa.repeat(self.constants[at - dialect.count], len(lines))
            for at in chosen.verbatim
        ]
        parsed = _Parsed(lines, numbers, verbatim, {})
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
        verbatim = [column.filter(kept) for column in parsed.verbatim]
        return _Parsed(parsed.lines[kept], parsed.numbers[kept], verbatim, parsed.defects)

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
        dialect = self.dialect
        texts = [text.removeprefix(_BOM) for text in chunk.content.rstrip(b"\x1a").splitlines()]
        is_cut = not chunk.content.endswith((b"\n", b"\r"))
        unread = [math.nan] * self._n_numbers
        lines, rows, split_rows = [], [], list[list[bytes] | None]()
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
            lines.append(line)
            rows.append(numbers)
            split_rows.append(row if fits else None)
        return _Parsed(
            np.array(lines, np.int64),
            np.array(rows, float).reshape(-1, self._n_numbers),
            [
                pa.array([each and each[at] for each in split_rows], pa.binary())
                for at in self.chosen.verbatim
            ],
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


def _joined(parts: list[_Parsed]) -> _Parsed:
    return _Parsed(
        np.concatenate([part.lines for part in parts]),
        np.concatenate([part.numbers for part in parts]),
        [pa.concat_arrays(each) for each in zip(*(part.verbatim for part in parts), strict=True)],
        {line: defect for part in parts for line, defect in part.defects.items()},
    )
