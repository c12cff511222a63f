"""Splitting lines of text into fields, with quotes that may or may not be meant as quoting."""

import re
from collections.abc import Iterator, Sequence
from functools import cache

SPACES = b" "  # as a delimiter: any run of spaces and tabs
# A quoted field may run over this many lines. Beyond that its quote is taken to be a stray.
MAX_FIELD_LINES = 1_000
# What a spreadsheet writes for a failed formula, or for a number too wide for its cell.
_ERROR_CELL = re.compile(
    rb"#(?:[A-Z/0\x80-\xff]+[!?]|N/?[ADV])(?:[\s,;|]|$)|#{3,}[,;|\t]\s*[-+]?\d"
)


def is_comment(line: bytes, marks: tuple[bytes, ...]) -> bool:
    """Whether a line starts with one of the marks, other than as #N/A and its like do."""
    line = line.lstrip(b" ")
    return line.startswith(marks) and not _ERROR_CELL.match(line)


@cache
def _field_pattern(delimiter: bytes) -> re.Pattern[bytes]:
    """One field and what ends it. A quote is special only at the start of a field."""
    quoted = rb'"((?:[^"]++|"")*+)"'
    if delimiter == SPACES:
        return re.compile(rb'(?:%b|([^"\s]\S*))([ \t]+|\Z)' % quoted)
    mark = re.escape(delimiter)
    pad = rb" *+" if delimiter == b"\t" else rb"[ \t]*+"
    return re.compile(rb'%b(?:%b%b|(?!")([^\n%b]*))(%b|\Z)' % (pad, quoted, pad, mark, mark))


def split_literally(line: bytes, delimiter: bytes) -> list[bytes]:
    """The fields of a line in which a quote is a character like any other."""
    return line.split() if delimiter == SPACES else line.split(delimiter)


def split_quoted(text: bytes, delimiter: bytes) -> list[bytes] | None:
    """The fields of a record; None if its quotes are not well formed."""
    pattern, fields, position = _field_pattern(delimiter), [], 0
    text = text.strip() if delimiter == SPACES else text
    while found := pattern.match(text, position):
        fields.append(found[2] if found[1] is None else found[1].replace(b'""', b'"'))
        if not found[3]:
            return fields
        position = found.end()
    return None


def split(line: bytes, delimiter: bytes) -> list[bytes]:
    """The fields of one line, by itself."""
    return (b'"' in line and split_quoted(line, delimiter)) or split_literally(line, delimiter)


def split_records(
    lines: Sequence[bytes], delimiter: bytes, count: int | None, comments: tuple[bytes, ...]
) -> Iterator[tuple[int, list[bytes]]]:
    """The position and the fields of each record, where records should have `count` fields.

    Quotes are quoting if that gives a record, and stray if the lines are records without them.
    So a stray quote never swallows the rows up to the next one.
    """
    position = 0
    while position < len(lines):
        line, taken = lines[position], 1
        fields = split_literally(line, delimiter)
        if b'"' in line:
            quoted = split_quoted(line, delimiter)
            if quoted is None and not is_comment(line, comments):
                quoted, taken = _over_several_lines(lines, position, delimiter, count)
            if quoted and (len(quoted) == count or len(fields) != count or _wraps(fields)):
                fields = quoted
        yield position, fields
        position += taken


def _wraps(literal: list[bytes]) -> bool:
    """Whether quotes that hide a delimiter are surely meant to, as in "Washington, DC"."""
    return any(field.startswith(b" ") and field.endswith(b'"') for field in literal[1:])


def _over_several_lines(
    lines: Sequence[bytes], first: int, delimiter: bytes, count: int | None
) -> tuple[list[bytes] | None, int]:
    """The record that starts with an open quote, and its number of lines."""

    def is_record(line: bytes) -> bool:
        return len(split_literally(line, delimiter)) == count

    for last in range(first + 1, min(len(lines), first + MAX_FIELD_LINES)):
        if is_record(lines[first]) and is_record(lines[last]):
            break
        if b'"' in lines[last]:
            text = b"\n".join(lines[first : last + 1])
            fields = split_quoted(text, delimiter)
            if fields is not None and count in (None, len(fields)):
                return fields, last + 1 - first
            if split_quoted(text + b'"', delimiter) is None:
                break
    return None, 1
