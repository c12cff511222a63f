"""Delimited text: the reader that cuts a file into chunks of whole records."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, islice, pairwise

import numpy as np

from georce.errors import InputError
from georce.storage.limits import MAX_LINE_BYTES, READ_BYTES, check_width
from georce.storage.options import ReadOptions
from georce.storage.readers.angles import angle_columns
from georce.storage.readers.inputs import InputFile
from georce.storage.readers.numerals import Numerals, infer_numerals
from georce.storage.readers.streams import SIGNATURE_BYTES, Stream, unpacked
from georce.storage.readers.text.decoding import Decoder, ascii_compatible, trimmed, wide_encoding
from georce.storage.readers.text.dialect import Dialect, find_dialect
from georce.storage.readers.text.parser import ChunkParser, TextChunk
from georce.storage.readers.text.records import split
from georce.storage.rows.axes import GLOBE
from georce.storage.rows.columns import numbered, select
from georce.storage.rows.labels import LOCALLY_WRITTEN
from georce.storage.rows.raw import Heading, Origin, RawRows, Schema
from georce.storage.source import WARNING, Expectation

# The layout is worked out from this many lines with numbers, or fewer if they are long.
SAMPLE_LINES = 300
SAMPLE_BYTES = 2**18
# How far back from the end of a chunk to look for a line break that is outside quotes.
QUOTE_LOOKBACK_LINES = 1_000
_TOTAL = re.compile(rb'(?i)[\s,;"]*((?:grand )?totals?|sum|summe|gesamt|average):?"?\s*[,;|\t]')


class TextReader:
    """The `Reader` of CSV, TSV and space-separated text."""

    def __init__(
        self,
        file: InputFile,
        options: ReadOptions,
        expect: Expectation,
        heading: Heading | None = None,
    ) -> None:
        self._file, self._options = file, options
        self.origin = Origin(file.name, is_text=True)
        self.notes: list[str] = []
        with unpacked(file) as stream:
            is_wide = wide_encoding(stream.content.read(SIGNATURE_BYTES), options.encoding)
        decoder = Decoder(file.name, "utf-8" if is_wide else options.encoding, self.notes)
        if options.decimal == "," and options.delimiter is None:
            options = self._with_other_delimiter(options)
        dialect = find_dialect(self._sample(), options, expect, decoder, file.name)
        self._skipped_lines = options.skip_rows + dialect.first_data_line
        names, self.heading, lender = numbered(dialect.count), None, None
        if dialect.header is not None:
            names = [trimmed(decoder.shown(name)) for name in dialect.header]
            self.heading = Heading(file.name, tuple(names), dialect.units)
        elif heading and len(heading.names) == dialect.count:
            names, dialect = list(heading.names), replace(dialect, units=heading.units)
            lender = heading.file
        keys = {key: value for key, value in file.partition.items() if key not in names}
        text_columns = dialect.text_columns()
        unfit = {*text_columns, *range(len(names), len(names) + len(keys))}
        names += keys
        chosen = select(names, options, expect.roles, file.name, unfit, dialect.clue)
        check_width((chosen.width,), file.name)
        units = () if chosen.axes else tuple(map(dialect.unit, chosen.coordinates))
        self.schema = Schema((chosen.width,), **chosen.named(names), units=units * any(units))
        self.notes += chosen.notes
        if lender:
            is_reordered = chosen.coordinates != sorted(chosen.coordinates) and not options.columns
            self.notes.append(_on_borrowed_header(lender, is_reordered))
        angles = angle_columns(self.schema.columns or (), self.schema.units, expect)
        self._angles = {at: how for at, how in zip(chosen.coordinates, angles, strict=False) if how}
        if expect.roles == GLOBE:
            self.notes += _on_hemisphere_columns(dialect, names, chosen.coordinates)
        if dialect.units_line is not None:
            line = options.skip_rows + dialect.units_line + 1
            self.notes.append(f"Line {line} of {file.name} is read as a row of units.")
        if dialect.passed_over:
            first = self._skipped_lines + 1
            self.notes.append(f"The rows of {file.name} start at line {first}, below its titles.")
        self._parser = ChunkParser(
            self.origin,
            replace(dialect, rows=[]),
            names,
            chosen,
            text_columns,
            [value.encode() for value in keys.values()],
            decoder,
            knows_comments=options.comment is not None,
        )
        self._numerals = self._infer(dialect.rows)
        if not self._numerals.is_plain:
            self.schema = replace(self.schema, **chosen.named(names, lambda _: LOCALLY_WRITTEN))
        own = [at for at in chosen.verbatim if at < dialect.count]
        decoder.labels([row[at] for at in own for row in dialect.rows])

    def tasks(self) -> Iterator[Callable[[], RawRows]]:
        numerals = self._numerals
        with unpacked(self._file) as stream:
            chunks = self._chunks(stream, READ_BYTES, self._skipped_lines)
            for chunk, following in pairwise(chain(chunks, [None])):
                if following is None and chunk:
                    chunk = self._without_total(chunk)
                if chunk is None:
                    return
                if numerals.decimal is None:
                    numerals = self._infer_from(chunk)
                yield partial(self._parser.parse, chunk, replace(numerals, angles=self._angles))

    def _without_total(self, chunk: TextChunk) -> TextChunk | None:
        """The last chunk, less a last row that sums the others. None if nothing is left."""
        content = chunk.content.rstrip(b" \t\r\n,;\x1a")
        start = _last_break(content, len(content))
        total = _TOTAL.match(content, start)
        if self._options.total_row is None and total and total[1] not in content[:start]:
            line = chunk.first_line + (_count_lines(content, start) if start else 0)
            raise InputError(
                f"{self.origin.place(line)} starts with {total[1].decode()!r}, so it could sum the "
                "other rows or be a point. Set data.total_row to true to leave it out, or to false."
            )
        if not self._options.total_row:
            return chunk
        self.notes.append(f"The last row of {self.origin.name} is left out as a total.")
        return (
            chunk._replace(content=content[:start], n_lines=_count_lines(content, start))
            if start
            else None
        )

    def _with_other_delimiter(self, options: ReadOptions) -> ReadOptions:
        """With decimal commas, a file that has no other delimiter and no quotes has one column."""
        rows = [line for line in self._sample() if re.match(rb"\s*[-+]?\d", line)]
        if all(re.fullmatch(rb"\s*[-+]?[\d.]+(,\d+)?([eE][-+]?\d+)?\s*", row) for row in rows):
            return options.model_copy(update={"delimiter": ";"}) if rows else options
        return options

    def _sample(self) -> list[bytes]:
        """The first lines, down to a fair number of rows however long the preamble is."""
        lines: list[bytes] = []
        rows = size = 0
        with unpacked(self._file) as stream:
            chunks = self._chunks(stream, SAMPLE_BYTES, self._options.skip_rows)
            for line in chain.from_iterable(chunk.content.splitlines() for chunk in chunks):
                lines.append(line)
                if line.strip(b" \t,;") and not line.startswith((b"#", b"%")):
                    rows, size = rows + 1, size + len(line)
                if rows >= SAMPLE_LINES or (size > SAMPLE_BYTES and rows > 3):
                    break
        return lines

    def _infer(self, rows: list[list[bytes]]) -> Numerals:
        dialect = self._parser.dialect
        numeric = {column for column in self._parser.chosen.numeric if column < dialect.count}
        columns = {column: [row[column] for row in rows] for column in numeric}
        others = (field for row in rows for at, field in enumerate(row) if at not in numeric)
        return infer_numerals(columns, others, dialect.delimiter, self._options, self.origin.name)

    def _infer_from(self, chunk: TextChunk) -> Numerals:
        """Look for the decimal mark of a file whose numbers have all been whole so far."""
        dialect = self._parser.dialect
        telltale = b'"' if dialect.delimiter == b"," else b","
        if telltale not in chunk.content or self._parser.holds_whole_numbers(chunk):
            return Numerals()
        rows = (split(line, dialect.delimiter) for line in chunk.content.splitlines())
        numeric = [column for column in self._parser.chosen.numeric if column < dialect.count]
        marked = (
            row
            for row in rows
            if len(row) == dialect.count
            and any(b"," in row[at] or b"." in row[at] for at in numeric)
        )
        return self._infer(list(islice(marked, SAMPLE_LINES)))

    def _chunks(self, stream: Stream, size: int, skipped_lines: int) -> Iterator[TextChunk]:
        """The file below its first `skipped_lines`, in chunks that end where a record does."""
        parts = ascii_compatible(stream.content, size, self._options.encoding, self.origin.name)
        rest, line = b"", 1
        for part in chain(filter(None, parts), [b""]):
            content = rest + part
            if rest and _line_length(content) > MAX_LINE_BYTES:
                raise InputError(
                    f"{self.origin.place(line)} is longer than {MAX_LINE_BYTES // 2**20} MiB, "
                    "which is the limit. Each line must be one point."
                )
            if line <= skipped_lines:
                whole = content[: _last_break(content, len(content))] if part else content
                dropped = whole.splitlines(keepends=True)[: skipped_lines + 1 - line]
                content, line = content[sum(map(len, dropped)) :], line + len(dropped)
            end = _end_of_records(content) if part else len(content)
            if end and line > skipped_lines:
                chunk = TextChunk(content[:end], line, _count_lines(content, end), stream.share())
                line += chunk.n_lines
                content = content[end:]
                yield chunk
            rest = content


def _on_borrowed_header(lender: str, is_reordered: bool) -> str:
    if not is_reordered:
        return f"Files without a header are read by that of {lender}."
    return (
        f"{WARNING}files without a header are read by that of {lender}, which changes the order of "
        "their columns. If they do not continue it, give them headers of their own."
    )


def _on_hemisphere_columns(dialect: Dialect, names: list[str], coordinates: list[int]) -> list[str]:
    """A warning for an unsigned coordinate that has S or W in the column beside it."""
    for at, letters in zip(coordinates, (b"NS", b"EW"), strict=False):
        beside = {row[at + 1].strip().upper() for row in dialect.rows if at + 1 < dialect.count}
        is_hemisphere = letters[1:] in beside and beside <= {letters[:1], letters[1:], b""}
        if is_hemisphere and not any(b"-" in row[at] for row in dialect.rows):
            return [
                f"{WARNING}column {names[at + 1]} looks like the hemisphere of {names[at]}, but it "
                f"is not read. If it is, join the two, as in 33.9{letters[1:].decode()}."
            ]
    return []


def _line_length(content: bytes) -> int:
    """The length of the first line."""
    end = content.find(b"\n")
    end = len(content) if end < 0 else end
    return end if (earlier := content.find(b"\r", 0, end)) < 0 else earlier


def _last_break(content: bytes, before: int) -> int:
    """Where the last line that ends before `before` does. A final CR may yet be half a CRLF."""
    feed = content.rfind(b"\n", 0, before) + 1
    return max(feed, content.rfind(b"\r", feed, max(0, before - 1)) + 1)


def _end_of_records(content: bytes) -> int:
    """The last line break that is outside quotes; if quotes are unpaired, the last of all."""
    last = end = _last_break(content, len(content))
    if b'"' not in content:
        return last
    quotes = int(np.count_nonzero(np.frombuffer(content, np.uint8, end) == ord('"')))
    for _ in range(QUOTE_LOOKBACK_LINES):
        if quotes % 2 == 0:
            return end if end or len(content) < MAX_LINE_BYTES else last
        earlier = _last_break(content, end - 1)
        quotes, end = quotes - content.count(b'"', earlier, end), earlier
    return last


def _count_lines(content: bytes, end: int) -> int:
    octets = np.frombuffer(content, np.uint8, end)
    feeds = octets == ord("\n")
    count = int(np.count_nonzero(feeds))
    if b"\r" in content:
        count += int(np.count_nonzero((octets[:-1] == ord("\r")) & ~feeds[1:]))
    return count + (not feeds[-1])
