"""Working out the layout of a text file from its first lines: delimiter, titles and header."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from georce.errors import InputError
from georce.storage.columns import check_count, plain, role_of
from georce.storage.decoding import Decoder
from georce.storage.numerals import is_absent, looks_numeric, tidy
from georce.storage.options import ReadOptions
from georce.storage.pieces import NoRowsError
from georce.storage.records import SPACES, split, split_records

COMMENTS = (b"#", b"%", b"//")
# In order of preference: the rarer a character is in prose, the surer a sign it is.
DELIMITERS = (b"\t", b";", b"|", b",", SPACES)
# The delimiter is judged on the last lines of the sample, below any title, up to these sizes.
JUDGED_LINES = 100
JUDGED_BYTES = 2**16

_RULE = re.compile(rb"[\s,;|:+]*[-=_*~]{3}[-=_*~\s,;|:+]*")
_UNIT = re.compile(
    rb"(?i)[\[(].*[\])]|deg(rees?)?(_\w+)?|rad(ians?)?|[kcm]?[msg]|utc|count|(\xc2)?\xb0[nsew]?"
)
_STARTS_AS_NUMBER = re.compile(rb"\s*[-+($]?[.,]?\d")


class Record(NamedTuple):
    position: int  # among the lines of the sample
    fields: list[bytes]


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


def is_blank(fields: Sequence[bytes]) -> bool:
    """Whether a row holds nothing but delimiters and spaces."""
    return not any(tidy(field.strip(b"\x1a")) for field in fields)


def find_dialect(
    lines: list[bytes],
    options: ReadOptions,
    roles: tuple[str, ...] | None,
    decoder: Decoder,
    name: str,
) -> Dialect:
    """The dialect of a file that starts with `lines`."""
    comments = COMMENTS if options.comment is None else (options.comment.encode(),)
    comments = tuple(filter(None, comments))
    if options.comment is None and not _has_numbers_outside(lines, comments):
        comments = _marks_that_start_no_row(lines, comments)
    filled = [at for at, line in enumerate(lines) if line.strip(b' \t,;|"\x1a')]
    body = [at for at in filled if not lines[at].lstrip().startswith(comments)]
    if not body:
        raise NoRowsError(name)
    judged = _last([lines[at] for at in body])
    delimiter = options.delimiter.encode() if options.delimiter else _find_delimiter(judged)
    count = _usual_count(judged, delimiter)
    check_count(count, name)
    in_body = set(body)
    records = [
        Record(at, fields)
        for at, fields in split_records(lines, delimiter, count, comments)
        if at in in_body and not is_blank(fields)
    ]
    wanted = [*(options.columns or ()), options.weights, options.group_by]
    names = [text for text in wanted if isinstance(text, str) and re.search(r"[^\d\s-]", text)]
    judge = _Judge(lines, records, delimiter, count, names, roles, decoder)
    header = None if options.header is False else judge.header(options.header, name)
    below = [record for record in records if header is None or record.position > header.position]
    start = judge.first_data_line(below, header is not None, options)
    if start is None:
        raise NoRowsError(name)
    if header is None and options.header is not False:
        header = judge.header_in_comment(sorted(set(filled) - in_body), start, comments)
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
    return any(re.search(rb"\d", line) and not line.lstrip().startswith(comments) for line in lines)


def _marks_that_start_no_row(lines: list[bytes], marks: tuple[bytes, ...]) -> tuple[bytes, ...]:
    """Where every row starts with a mark, as colours and hashtags do, it starts no comment."""
    rows = [line for line in lines if re.match(rb"[#%]\w.*[,;\t|]\s*-?\d", line)]
    return tuple(mark for mark in marks if not any(row.startswith(mark) for row in rows))


def _last(lines: list[bytes]) -> list[bytes]:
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


def _usual_count(lines: list[bytes], delimiter: bytes) -> int:
    return _commonest(_rows(lines, delimiter))[0]


def _numeric_columns(rows: Sequence[list[bytes]]) -> list[int]:
    """The columns with more numbers than words, allowing for a header among few rows."""
    found = []
    for column, values in enumerate(zip(*rows, strict=True)):
        numbers = sum(map(looks_numeric, values))
        if numbers and 2 * numbers + 2 >= sum(not is_absent(value) for value in values):
            found.append(column)
    return found


def _find_delimiter(lines: list[bytes]) -> bytes:
    """The first delimiter that cuts most lines alike, and leaves a column of numbers."""
    with_digits = [line for line in lines if re.search(rb"\d", line)] or lines
    merits = {}
    for delimiter in DELIMITERS:
        if delimiter != SPACES and not any(delimiter in line for line in with_digits):
            continue
        rows = _rows(lines, delimiter)
        count = _commonest(rows)[0]
        alike = [row for row in rows if len(row) == count]
        numeric = _numeric_columns(alike)
        with_numbers = [row for row in rows if any(map(looks_numeric, row))]
        if delimiter != SPACES and (count == 1 or _cuts_through_spaced_numbers(alike[-1])):
            continue
        share = len([row for row in with_numbers if len(row) == count]) / max(1, len(with_digits))
        has_header = delimiter != SPACES and not any(map(looks_numeric, alike[0]))
        merits[delimiter] = (bool(numeric), share > 0.5 or len(rows) < len(lines), has_header)
    if not any(merit[0] for merit in merits.values()):
        return next(iter(merits))
    return max(merits, key=lambda delimiter: merits[delimiter])


def _cuts_through_spaced_numbers(row: list[bytes]) -> bool:
    """Whether a row is like "1,5 2,5" cut at its commas, or "1 2<tab>3 4" cut at its tabs."""
    parts = [field.split() for field in row]
    return any(len(part) > 1 and not looks_numeric(b" ".join(part)) for part in parts) and all(
        looks_numeric(word) for part in parts for word in part
    )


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


class _Judge:
    """Tells the header from the titles above it and the data below."""

    def __init__(
        self,
        lines: list[bytes],
        records: list[Record],
        delimiter: bytes,
        count: int,
        names: list[str],
        roles: tuple[str, ...] | None,
        decoder: Decoder,
    ) -> None:
        self.lines, self.records, self.delimiter, self.count = lines, records, delimiter, count
        self.names, self.roles, self.decoder = names, roles, decoder
        self.full = [record for record in records if len(record.fields) == count]
        judged = self.full[-max(3, min(JUDGED_LINES, JUDGED_BYTES // (8 * count))) :]
        self.numeric = _numeric_columns([record.fields for record in judged])

    def header(self, forced: bool | None, name: str) -> Record | None:
        """The line that names the columns, unless it is inside a comment."""
        above: list[Record] = []
        for record in self.records[:JUDGED_LINES]:
            if self._fits(record.fields) and self._is_recognised(record.fields):
                return record
        for record in self.records:
            if self._is_data(record.fields):
                if not above and (forced or self._counts_columns(record, name)):
                    return record
                break
            if self._fits(record.fields) and self._is_names(record.fields, bool(forced)):
                above.append(record)
        return self._likeliest(above) if above else None

    def _likeliest(self, candidates: list[Record]) -> Record:
        """The fullest of the last run of lines. Of equals the first, so no row is passed over."""
        run = [candidates[-1]]
        for record in candidates[-2::-1]:
            if record.position + 1 < run[0].position:
                break
            run.insert(0, record)

        def merit(record: Record) -> tuple[bool, int, bool]:
            fields = [field for field in record.fields if field.strip()]
            is_prose = any(re.search(rb"^ |\w \w+ \w|:$", field) for field in fields)
            return len(record.fields) == self.count, len(fields), not is_prose

        # In one column, or with spaces between them, any title looks like a header.
        return max(run[::-1] if self.delimiter == SPACES else run, key=merit)

    def first_data_line(
        self, below: list[Record], has_header: bool, options: ReadOptions
    ) -> int | None:
        """Where the rows start. A line that might be a broken row counts as one."""
        for position, fields in below:
            if has_header:
                words = [field.strip() for field in fields if field.strip()]
                is_units = all(_UNIT.fullmatch(word) for word in words)
                if not is_units and not _RULE.fullmatch(self.lines[position]):
                    return position
            elif self._might_be_row(fields, options.header is False):
                return position
        return None

    def header_in_comment(
        self, commented: list[int], start: int, comments: tuple[bytes, ...]
    ) -> Record | None:
        """The comment above the data that has the wanted names, or else the last if it fits."""
        candidates = []
        for position in reversed(commented):
            text = self.lines[position].lstrip().lstrip(b"".join(comments))
            if position >= start or _RULE.fullmatch(text) or not text.strip():
                continue
            text = re.sub(rb"(?i)^ *(columns|fields|format|header)\s*[:=]", b"", text).lstrip(b" ")
            options = (split(text, mark) for mark in (self.delimiter, b",", SPACES))
            fields = next((each for each in options if len(each) == self.count), [])
            is_names = fields and self._is_names(fields, False)
            if is_names and self._is_recognised(fields):
                return Record(position, fields)
            # Prose has commas and spaces too, so only the file's own delimiter vouches for it.
            is_plain = is_names and fields == split(text, self.delimiter)
            candidates.append(Record(position, fields) if is_plain else None)
        return candidates[0] if candidates else None

    def _fits(self, fields: list[bytes]) -> bool:
        """Whether a line is long enough for a header, and not too long."""
        if self.delimiter == SPACES and len(fields) != self.count:
            quoted = self.lines[self.records[0].position].startswith(b'"')
            return len(fields) == self.count - 1 and (quoted or self._is_recognised(fields))
        if len(fields) == self.count - 1:
            return len(fields) > 1 or self._is_recognised(fields)
        return len(fields) >= self.count

    def _is_recognised(self, fields: list[bytes]) -> bool:
        """Whether a line has all the names that the user gave, or else all the roles."""
        if self.names:
            self.decoder.learn_from_names(b" ".join(fields), self.names)
            found = {plain(self.decoder.shown(tidy(field))) for field in fields}
            return all(plain(name) in found for name in self.names)
        if not self.roles or self._is_data(fields):
            return False
        spelled = (role_of(self.decoder.shown(field), self.roles) for field in fields)
        return {role[0] for role in spelled if role} == set(self.roles)

    def _values(self, fields: list[bytes]) -> list[bytes]:
        return [fields[column] for column in self.numeric if column < len(fields)]

    def _is_data(self, fields: list[bytes]) -> bool:
        values = self._values(fields)
        return (
            len(fields) == self.count
            and any(map(looks_numeric, values))
            and all(looks_numeric(value) or is_absent(value) for value in values)
        )

    def _is_names(self, fields: list[bytes], forced: bool) -> bool:
        values = self._values(fields) or fields
        if _RULE.fullmatch(b" ".join(fields)) or all(map(is_absent, values)):
            return False
        if self.count > 2 and sum(bool(field.strip()) for field in fields) == 1:
            return False  # a title that a spreadsheet has padded
        numbers = [value.strip() for value in values if looks_numeric(value)]
        return forced or not numbers or (len(numbers) > 1 and _counts_up(numbers))

    def _counts_columns(self, record: Record, name: str) -> bool:
        """Whether a row of numbers is the header 0,1,2 that pandas gives a bare array."""
        fields = [field.strip() for field in record.fields]
        numbers = [field for field in fields if looks_numeric(field)]
        if len(numbers) < 2 or not _counts_up(numbers):
            return False
        if len(numbers) < len(fields):
            columns = zip(*(other.fields for other in self.full[1:]), strict=True)
            if fields[0] == b"" and all(map(looks_numeric, next(columns, [b""]))):
                return True
        below = [value for other in self.full[1:] for value in self._values(other.fields)]
        if below and not any(tidy(value).lstrip(b"-").isdigit() for value in below):
            raise InputError(
                f"The first row of {name} counts from 0, so it could be a header or a point. "
                "Set data.header to true or false."
            )
        return False

    def _might_be_row(self, fields: list[bytes], headerless: bool) -> bool:
        filled = [field for field in fields if field.strip()]
        if all(looks_numeric(field) or is_absent(field) for field in filled):
            return True
        if self.delimiter == SPACES and len(fields) != self.count:
            return 2 * sum(map(looks_numeric, filled)) > len(filled)
        if len(fields) == self.count and len(filled) > 1:
            return headerless or any(map(looks_numeric, filled)) or not self.numeric
        return len(filled) > 1 and sum(map(looks_numeric, filled)) >= max(1, len(self.numeric) / 2)


def _counts_up(numbers: list[bytes]) -> bool:
    return numbers == [b"%d" % number for number in range(len(numbers))]
