"""Finding what separates the fields of a text file, and how many there are in a row."""

import re
from collections import Counter
from collections.abc import Callable, Sequence

from georce.storage.readers.numerals import is_absent, looks_numeric
from georce.storage.readers.text.records import SPACES, split, split_records

# In order of preference: the rarer a character is in prose, the surer a sign it is.
DELIMITERS = (b"\t", b";", b"|", b",", SPACES)
# The delimiter is judged on the last lines of the sample, below any title, up to these sizes.
JUDGED_LINES = 100
JUDGED_BYTES = 2**16


def last_lines(lines: list[bytes]) -> list[bytes]:
    """The lines to judge a file by."""
    usual_length = max(1, len(lines[-1]))
    return lines[-max(3, min(JUDGED_LINES, JUDGED_BYTES // usual_length)) :]


def _rows(lines: list[bytes], delimiter: bytes) -> list[list[bytes]]:
    """Records, for a file whose number of fields is not known yet."""
    alone = [split(line, delimiter) for line in lines]
    if len({len(fields) for fields in alone}) == 1:
        return alone
    joined = [fields for _, fields in split_records(lines, delimiter, None, ())]
    agreement = [_commonest(rows)[1] / len(rows) for rows in (alone, joined)]
    return joined if agreement[1] > agreement[0] else alone


def _commonest(rows: list[list[bytes]]) -> tuple[int, int]:
    """The usual length of the rows that have numbers, and how many rows of any kind have it."""
    with_numbers = [row for row in rows if any(map(looks_numeric, row))] or rows
    lengths = Counter(len(row) for row in rows)
    count = max({len(row) for row in with_numbers}, key=lambda length: (lengths[length], length))
    return count, lengths[count]


def usual_count(lines: list[bytes], delimiter: bytes) -> int:
    """The number of fields in most rows."""
    return _commonest(_rows(lines, delimiter))[0]


def numeric_columns(rows: Sequence[list[bytes]]) -> list[int]:
    """The columns with more numbers than words, allowing for a header among few rows."""
    found = []
    for column, values in enumerate(zip(*rows, strict=True)):
        numbers = sum(map(looks_numeric, values))
        if numbers and 2 * numbers + 2 >= sum(not is_absent(value) for value in values):
            found.append(column)
    return found


def delimiter_around(lines: list[bytes], is_value: Callable[[bytes], bool]) -> bytes | None:
    """The first delimiter that leaves a column of values which may have spaces inside them."""
    for delimiter in DELIMITERS[:-1]:
        if any(delimiter in line for line in lines[-3:]):
            rows = _rows(lines, delimiter)
            count = Counter(map(len, rows)).most_common(1)[0][0]
            alike = [row for row in rows if len(row) == count]
            if _cuts_through_spaced_numbers([each for each in alike[-1] if not is_value(each)]):
                continue
            columns = zip(*alike, strict=True)
            if count > 1 and any(2 * sum(map(is_value, each)) >= len(lines) for each in columns):
                return delimiter
    return None


def find_delimiter(lines: list[bytes]) -> bytes:
    """The first delimiter that cuts most lines alike, and leaves a column of numbers."""
    with_digits = [line for line in lines if re.search(rb"\d", line)] or lines
    merits = {}
    for delimiter in DELIMITERS:
        if delimiter != SPACES and not any(delimiter in line for line in with_digits):
            continue
        if delimiter == b"," and any(map(_has_spaced_decimal_commas, with_digits[-3:])):
            continue
        rows = _rows(lines, delimiter)
        count = _commonest(rows)[0]
        alike = [row for row in rows if len(row) == count]
        if delimiter != SPACES and (count == 1 or _cuts_through_spaced_numbers(alike[-1])):
            continue
        with_numbers = sum(any(map(looks_numeric, row)) for row in alike)
        is_regular = 2 * with_numbers > len(with_digits) or len(rows) < len(lines)
        has_header = count > 1 and not any(map(looks_numeric, alike[0]))
        # Any title splits at its spaces, so it vouches for them only if nothing else is there.
        if delimiter == SPACES and re.search(rb"[\t;|]|, ", with_digits[-1]):
            has_header = False
        merits[delimiter] = (bool(numeric_columns(alike)), is_regular, has_header)
    if not any(has_numbers for has_numbers, _, _ in merits.values()):
        return next(iter(merits))
    return max(merits, key=lambda delimiter: merits[delimiter])


def _has_spaced_decimal_commas(line: bytes) -> bool:
    """Whether a line has two numbers like 1,5 that stand between spaces."""
    words = split(line, SPACES)
    return sum(looks_numeric(word) and b"," in word.strip(b",") for word in words) > 1


def _cuts_through_spaced_numbers(row: list[bytes]) -> bool:
    """Whether a row is like "1,5 2,5" cut at its commas, or "1 2<tab>3 4" cut at its tabs."""
    parts = [field.split() for field in row]
    return any(len(part) > 1 and not looks_numeric(b" ".join(part)) for part in parts) and all(
        looks_numeric(word) for part in parts for word in part
    )
