"""Working out the layout of a text file from its first lines: delimiter, titles and header."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from georce.errors import InputError
from georce.storage.options import ReadOptions
from georce.storage.readers.angles import axis_by_hemisphere, looks_like_angle
from georce.storage.readers.numerals import is_absent, is_blank, looks_numeric, tidy
from georce.storage.readers.text.decoding import Decoder, trimmed
from georce.storage.readers.text.delimiters import (
    delimiter_around,
    find_delimiter,
    last_lines,
    usual_count,
)
from georce.storage.readers.text.headers import HeaderDetector, Record
from georce.storage.readers.text.records import SPACES, is_comment, split_records
from georce.storage.readers.well_known import is_shape, kind_of_shapes
from georce.storage.rows.axes import GLOBE
from georce.storage.rows.columns import check_count
from georce.storage.rows.raw import Heading, NoRowsError
from georce.storage.rows.units import axis_of, bare
from georce.storage.source import Expectation

COMMENTS = (b"#", b"%", b"//")

# As in POINT(1 2).
SHORTEST_SHAPE = 10

_STARTS_AS_NUMBER = re.compile(rb"\s*[-+($]?[.,]?\d")


@dataclass(frozen=True)
class Dialect:
    """The layout of a text file."""

    delimiter: bytes
    comments: tuple[bytes, ...]
    count: int  # fields in a row
    header: list[bytes] | None
    first_data_line: int  # from 0
    rows: list[list[bytes]]  # the sample's, of full length
    passed_over: int  # lines above the data that are not blank, a comment or the header
    units: tuple[str, ...] = ()  # from a row of units, one for each column
    units_line: int | None = None
    starts_with_word: bool = False  # whether the first field is a word, even if it reads 1990

    def unit(self, column: int) -> str:
        """What the row of units gives a column, or else the degree sign on its values."""
        if column >= self.count:
            return ""
        if self.units and self.units[column]:
            return self.units[column]
        values = (row[column] for row in self.rows if looks_numeric(row[column]))
        return "°" if next(values, b"").rstrip().endswith(b"\xb0") else ""

    def clue(self, column: int) -> str | None:
        """What the sample shows a column to hold."""
        values = [row[column] for row in self.rows if column < self.count]
        return axis_of(self.unit(column)) or kind_of_shapes(values) or axis_by_hemisphere(values)

    def text_columns(self) -> set[int]:
        """The columns in which nothing looks like a number, and that may not hold any below."""
        found = {0} if self.starts_with_word else set()
        for column, values in enumerate(zip(*self.rows, strict=True)):
            if not any(_STARTS_AS_NUMBER.match(tidy(value)) for value in values):
                is_named = bool(self.header and self.header[column].strip())
                is_empty = not any(value.strip() for value in values)
                if not all(map(is_absent, values)) or (is_empty and not is_named):
                    found.add(column)
        return found


def find_dialect(
    lines: list[bytes],
    options: ReadOptions,
    expect: Expectation,
    decoder: Decoder,
    name: str,
) -> Dialect:
    """The dialect of a file that starts with `lines`."""
    if options.delimiter in (None, " ") and not options.header and (vectors := _word2vec(lines)):
        return vectors
    comments: tuple[bytes, ...] = COMMENTS
    if options.comment is not None:
        comments = (options.comment.encode(),) if options.comment else ()
    elif not _has_numbers_outside(lines, comments):
        comments = _marks_that_start_no_row(lines, comments)
    filled = [at for at, line in enumerate(lines) if line.strip(b' \t,;|"\x1a')]
    body = [at for at in filled if not is_comment(lines[at], comments)]
    if not body:
        raise NoRowsError(name)
    judged = last_lines([lines[at] for at in body])
    is_notation = partial(_is_notation, expect=expect)
    delimiter = options.delimiter.encode() if options.delimiter else None
    delimiter = delimiter or _find_delimiter(judged, is_notation)
    count = usual_count(judged, delimiter)
    check_count(count, name)
    in_body = set(body)
    records = [
        Record(at, fields)
        for at, fields in split_records(lines, delimiter, count, comments)
        if at in in_body and not is_blank(fields)
    ]
    wanted = [*(options.columns or ()), options.weights, options.label, *options.side]
    names = [text for text in wanted if isinstance(text, str) and re.search(r"[^\d\s-]", text)]
    # For the layout, an angle or a point in a notation of its own is a number like any other.
    written = dict(records)
    records = [
        Record(at, [b"0.5" if is_notation(field) else field for field in fields])
        for at, fields in records
    ]
    detector = HeaderDetector(lines, records, delimiter, count, names, expect.roles, decoder)
    header = None if options.header is False else detector.header(options.header, name)
    below = [record for record in records if header is None or record.position > header.position]
    start = detector.first_data_line(below, header is not None, options)
    if start is None:
        shown = tuple(trimmed(decoder.shown(field)) for field in header.fields) if header else ()
        raise NoRowsError(name, Heading(name, shown, ()) if header else None)
    if header is None and options.header is not False:
        header = detector.header_in_comment(sorted(set(filled) - in_body), start, comments)
    units = detector.units(header, start, comments) if header else None
    titles = {at for at in body if at < start} - {line.position for line in (header, units) if line}
    rows = [written[record.position] for record in below if record.position >= start]
    fields = written.get(header.position, header.fields) if header else None
    if fields is not None:
        count, fields = _align(fields, count, rows)
    elif delimiter == b"," and count == 2 and not options.delimiter and options.decimal is None:
        _refuse_one_column_or_two(rows, titles, lines, name)
    full = [row for row in rows if len(row) == count]
    dialect = Dialect(delimiter, comments, count, fields, start, full, len(titles))
    if units:
        shown = tuple(bare(decoder.shown(unit)) for unit in units.fields[:count])
        return replace(dialect, units=shown * (len(shown) == count), units_line=units.position)
    is_vocabulary = delimiter == SPACES and header is None and _starts_with_words(full)
    return replace(dialect, starts_with_word=is_vocabulary)


def _is_notation(field: bytes, expect: Expectation) -> bool:
    if len(field) >= SHORTEST_SHAPE and is_shape(field):
        return True
    if expect.angle_unit is None or looks_numeric(field):
        return False
    # Off the globe, 48 51 24 is more likely three angles than one.
    is_spaced = all(map(looks_numeric, field.split()))
    return looks_like_angle(field) and (expect.roles == GLOBE or not is_spaced)


def _find_delimiter(lines: list[bytes], is_notation: Callable[[bytes], bool]) -> bytes:
    """Spaces cut through POINT (10 50) and 48° 51′ N, so such values have the first say."""
    lines = [re.sub(rb"(?i)SRID=\d+;", b"", line) for line in lines]
    if re.fullmatch(rb"[^()]*\([^()]*\)\s*", lines[-1]) and is_shape(lines[-1]):
        return b"\t"  # a point is the only column
    return delimiter_around(lines, is_notation) or find_delimiter(lines)


def _word2vec(lines: list[bytes]) -> Dialect | None:
    """The counts of rows and of coordinates, and below them a word and its vector on each line."""
    counts = re.fullmatch(rb" *(\d+) +(\d+) *", lines[0]) if lines else None
    if counts is None or int(counts[2]) < 2:
        return None
    count = int(counts[2]) + 1
    rows = [line.split() for line in lines[1:] if line.strip()]
    full = [row for row in rows if len(row) == count]
    # Where every word is a number, only the count of rows tells this from a row cut short.
    has_words = not all(looks_numeric(row[0]) for row in full)
    if 2 * len(full) <= len(rows) or not (has_words or len(rows) == int(counts[1])):
        return None
    return Dialect(SPACES, (), count, None, 1, full, 1, starts_with_word=True)


def _starts_with_words(rows: list[list[bytes]]) -> bool:
    """Whether most rows are a word and a vector, as GloVe writes them."""
    words = sum(row[0].isalpha() and not is_absent(row[0]) for row in rows)
    return 2 * words > len(rows) and len(rows[0]) > 2 and all(map(looks_numeric, rows[-1][1:]))


def _has_numbers_outside(lines: list[bytes], comments: tuple[bytes, ...]) -> bool:
    return any(re.search(rb"\d", line) and not is_comment(line, comments) for line in lines)


def _marks_that_start_no_row(lines: list[bytes], marks: tuple[bytes, ...]) -> tuple[bytes, ...]:
    """Where every row starts with a mark, as colours and hashtags do, it starts no comment."""
    rows = [line for line in lines if re.match(rb"[#%]\w.*[,;\t|]\s*-?\d", line)]
    return tuple(mark for mark in marks if not any(row.startswith(mark) for row in rows))


def _align(header: list[bytes], count: int, rows: list[list[bytes]]) -> tuple[int, list[bytes]]:
    """The number of columns and their names, where the header and the rows differ in length."""
    if len(header) >= count:
        return len(header), header
    if all(is_blank(row[len(header) :]) for row in rows if len(row) == count):
        return count, header + [b""] * (count - len(header))
    # R writes no name over its row names.
    return count, [b"", *header]


def _refuse_one_column_or_two(
    rows: list[list[bytes]], titles: set[int], lines: list[bytes], name: str
) -> None:
    """Under a single name, 1,5 may well be one number."""
    if not titles or len(lines[max(titles)].split()) > 1:
        return
    if all(re.fullmatch(rb"-?\d+(,\d+)?", b",".join(row)) for row in rows):
        raise InputError(
            f"{name} could hold one column with decimal commas, or two of whole numbers. "
            "Set data.decimal or data.delimiter to ','."
        )
