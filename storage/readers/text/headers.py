"""Telling the header of a text file from the titles above it and the rows below."""

import re
from typing import NamedTuple

from georce.errors import InputError
from georce.storage.options import ReadOptions
from georce.storage.readers.numerals import is_absent, is_blank, looks_numeric, tidy
from georce.storage.readers.text.decoding import Decoder, trimmed
from georce.storage.readers.text.delimiters import JUDGED_BYTES, JUDGED_LINES, numeric_columns
from georce.storage.readers.text.records import SPACES, is_comment, split
from georce.storage.rows.columns import plain, spells_roles
from georce.storage.rows.units import angle_unit, bare, is_unit

_RULE = re.compile(rb"[\s,;|:+]*[-=_*~]{3}[-=_*~\s,;|:+]*")
_DASHES = re.compile(r"[\[(]?[-–—]+[\])]?")


class Record(NamedTuple):
    position: int  # among the lines of the sample
    fields: list[bytes]


class HeaderDetector:
    """Judges the first lines of a file. `names` are the column names that the user gave."""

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
        self.numeric = numeric_columns([record.fields for record in judged])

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
            if above and len(above[-1].fields) == self.count and self._has_only_units(record):
                continue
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
                # Dashes alone may be missing values, so only the first row can be units.
                is_units = self.is_units(fields, allow_dashes=position == below[0].position)
                if not is_units and not _RULE.fullmatch(self.lines[position]):
                    return position
            elif self._might_be_row(fields, options.header is False):
                return position
        return None

    def is_units(self, fields: list[bytes], allow_dashes: bool = False) -> bool:
        """Whether a line has units, or marks for having none, where the rows have numbers."""
        words = [word for field in fields if (word := self.decoder.shown(field).strip())]
        if all(is_unit(word) or (allow_dashes and _DASHES.fullmatch(word)) for word in words):
            return True
        values = [self.decoder.shown(value).strip() for value in self._values(fields)]
        filled = [value for value in values if bare(value)]
        if any(looks_numeric(value.encode()) for value in filled):
            return False
        # No list has every unit, so a sure one vouches for those beside it.
        is_sure = any(len(value) > 2 and angle_unit(value) for value in filled)
        return is_sure or 2 * sum(map(is_unit, filled)) > len(filled)

    def _has_only_units(self, record: Record) -> bool:
        """Names such as m, s and h are units too, so here one must be longer or in brackets."""
        return self.is_units(record.fields) and any(
            len(value.strip()) > 2 and is_unit(self.decoder.shown(value))
            for value in self._values(record.fields)
        )

    def units(self, header: Record, start: int, comments: tuple[bytes, ...]) -> Record | None:
        """The line of units between the header and the rows, which may be a comment."""
        for position in range(header.position + 1, start):
            line = self.lines[position]
            text = line.lstrip(b" ").lstrip(b"".join(comments))
            fields = split(text, self.delimiter)
            if is_blank(fields) or _RULE.fullmatch(text) or len(fields) < len(header.fields):
                continue
            if self.is_units(fields, allow_dashes=not is_comment(line, comments)):
                return Record(position, fields)
        return None

    def header_in_comment(
        self, commented: list[int], start: int, comments: tuple[bytes, ...]
    ) -> Record | None:
        """The comment above the data that has the wanted names, or else the last if it fits."""
        candidates = []
        for position in reversed(commented):
            text = self.lines[position].replace(b"\xc2\xa0", b" ").lstrip()
            text = text.lstrip(b"".join(comments))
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
        last, above, *_ = *candidates, None, None
        return above if last and above and self._has_only_units(last) else last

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
            found = {plain(trimmed(self.decoder.shown(field))) for field in fields}
            return all(plain(name) in found for name in self.names)
        if not self.roles or self._is_data(fields):
            return False
        return spells_roles([self.decoder.shown(field) for field in fields], self.roles)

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
        if len(fields) > 1 and is_blank(fields[1:]) and self.numeric != [0]:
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
