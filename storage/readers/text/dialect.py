"""Working out the layout of a text file from its first lines: delimiter, titles and header."""

import re
from dataclasses import dataclass

from georce.errors import InputError
from georce.storage.options import ReadOptions
from georce.storage.readers.numerals import is_absent, is_blank, tidy
from georce.storage.readers.text.decoding import Decoder
from georce.storage.readers.text.delimiters import find_delimiter, last_lines, usual_count
from georce.storage.readers.text.headers import HeaderDetector, Record
from georce.storage.readers.text.records import is_comment, split_records
from georce.storage.rows.columns import check_count
from georce.storage.rows.raw import NoRowsError

COMMENTS = (b"#", b"%", b"//")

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

    def text_columns(self) -> set[int]:
        """The columns in which nothing looks like a number, and that may not hold any below."""
        found = set()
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
    roles: tuple[str, ...] | None,
    decoder: Decoder,
    name: str,
) -> Dialect:
    """The dialect of a file that starts with `lines`."""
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
    delimiter = options.delimiter.encode() if options.delimiter else find_delimiter(judged)
    count = usual_count(judged, delimiter)
    check_count(count, name)
    in_body = set(body)
    records = [
        Record(at, fields)
        for at, fields in split_records(lines, delimiter, count, comments)
        if at in in_body and not is_blank(fields)
    ]
    wanted = [*(options.columns or ()), options.weights, options.group_by]
    names = [text for text in wanted if isinstance(text, str) and re.search(r"[^\d\s-]", text)]
    detector = HeaderDetector(lines, records, delimiter, count, names, roles, decoder)
    header = None if options.header is False else detector.header(options.header, name)
    below = [record for record in records if header is None or record.position > header.position]
    start = detector.first_data_line(below, header is not None, options)
    if start is None:
        raise NoRowsError(name)
    if header is None and options.header is not False:
        header = detector.header_in_comment(sorted(set(filled) - in_body), start, comments)
    titles = {at for at in body if at < start} - {header.position if header else None}
    rows = [record.fields for record in below if record.position >= start]
    fields = header.fields if header else None
    if fields is not None:
        count, fields = _align(fields, count, rows)
    elif delimiter == b"," and count == 2 and not options.delimiter and options.decimal is None:
        _refuse_one_column_or_two(rows, titles, lines, name)
    full = [row for row in rows if len(row) == count]
    return Dialect(delimiter, comments, count, fields, start, full, len(titles))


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
