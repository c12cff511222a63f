"""Arrow's CSV parser on a whole chunk of text, and the quick tests of whether it can be trusted."""

import re

import numpy as np
import pyarrow as pa
from pyarrow import csv

from georce.storage.readers.numerals import MISSING
from georce.storage.rows.columns import numbered
from georce.storage.tables.arrow import to_numpy

_NULLS = [word.decode() for word in MISSING]


def read_columns(
    content: bytes, delimiter: bytes, count: int, types: dict[int, pa.DataType], decimal: bytes
) -> list[pa.Array] | None:
    """The columns in `types`; None unless every row has `count` fields, and of those types."""
    named = {str(column): kind for column, kind in types.items()}
    try:
        table = csv.read_csv(
            pa.BufferReader(content),
            csv.ReadOptions(
                use_threads=False, block_size=len(content) + 1, column_names=numbered(count)
            ),
            csv.ParseOptions(delimiter=delimiter.decode()),
            csv.ConvertOptions(
                check_utf8=False,
                column_types=named,
                include_columns=list(named),
                null_values=_NULLS,
                decimal_point=decimal.decode(),
            ),
        )
    except pa.ArrowInvalid:
        return None
    return [
        part.chunk(0) if part.num_chunks == 1 else part.combine_chunks() for part in table.columns
    ]


def plain_numbers(column: pa.Array, decimal: bytes) -> np.ndarray:
    """A column as numbers, with NaN for each field that is not written in the plainest way."""
    if column.type != pa.binary():
        return to_numpy(column)
    from pyarrow import compute

    pattern = rf"^ *-?\d+({re.escape(decimal.decode())}\d+)?([eE][-+]?\d+)? *$"
    is_plain = compute.match_substring_regex(column, pattern)
    texts = compute.ascii_trim_whitespace(column.filter(is_plain).cast(pa.string()))
    values = compute.replace_substring(texts, ",", ".").cast(pa.float64())
    numbers = np.full(len(column), np.nan)
    numbers[to_numpy(is_plain.cast(pa.int8())).view(bool)] = to_numpy(values)
    return numbers


def record_starts(content: bytes, delimiter: bytes, count: int) -> np.ndarray | None:
    """The lines at which records start; None if a quote that joins lines may be a stray."""
    lines = content.splitlines()
    starts = np.fromiter(map(bool, lines), bool, len(lines))
    if b'"' in content:
        quotes = np.array([line.count(b'"') for line in lines])
        may_open, may_close = _quote_places(content, delimiter, b'\r\n"')
        if len(may_open) % 2 or not (may_open[::2].all() and may_close[1::2].all()):
            return None
        inside = np.flatnonzero((np.cumsum(quotes) - quotes) % 2)
        if any(lines[line].count(delimiter) == count - 1 for line in inside):
            return None
        starts[inside] = False
    return np.flatnonzero(starts)


def labels_are_as_quoted(columns: list[pa.Array], content: bytes, delimiter: bytes) -> bool:
    """Arrow drops the quotes of "Big" Apple, and keeps those that follow a space."""
    from pyarrow import compute

    fields = (compute.unique(column) for column in columns)
    if any(compute.any(compute.match_substring_regex(f, r'^[\s\v]*"|\r')).as_py() for f in fields):
        return False
    opens, _ = _quote_places(content, delimiter, b"\r\n")
    _, may_close = _quote_places(content, delimiter, b'\r\n"')
    return not opens[-1] and bool(may_close[1:][opens[:-1]].all())


def _quote_places(content: bytes, delimiter: bytes, edges: bytes) -> tuple[np.ndarray, np.ndarray]:
    """For each quote, whether the delimiter or one of `edges` comes before it, and after it."""
    octets = np.frombuffer(b"\n" + content + b"\n", np.uint8)
    quotes, marks = np.flatnonzero(octets == ord('"')), list(delimiter + edges)
    return np.isin(octets[quotes - 1], marks), np.isin(octets[quotes + 1], marks)


def starts_a_line(mark: bytes, content: bytes) -> bool:
    """Whether `mark` is the first thing on some line, after any spaces."""
    position = content.find(mark) if mark[:1] in content else -1
    while position >= 0:
        start = position
        while start and content[start - 1] == ord(" "):
            start -= 1
        if start == 0 or content[start - 1] in b"\r\n":
            return True
        position = content.find(mark, position + 1)
    return False


def single_spaced(content: bytes) -> bytes:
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
