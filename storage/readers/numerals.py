"""Numbers as people write them: decimal commas, grouped thousands and typographic minus signs."""

import dataclasses
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence

from georce.errors import InputError
from georce.storage.options import ReadOptions
from georce.storage.readers.angles import AngleColumn
from georce.storage.rows.labels import NO_VALUE

MISSING = frozenset(word.encode() for word in NO_VALUE)
# No-break and thin spaces in UTF-8 and in the Windows code pages, and the Swiss apostrophe.
_SPACE = rb"\xc2\xa0|\xe2\x80[\xaf\x89\x8b]|\xef\xbb\xbf|\xa0|[ \t]"
_PADDING = re.compile(rb"^(?:%b|\0)+|(?:%b|\0)+$" % (_SPACE, _SPACE))
_GAP = re.compile(rb"(?<=\d)(?:%b|'|\xe2\x80\x99|\x92)(?=\d{3}(?!\d))" % _SPACE)
_MINUS = re.compile(rb"\xe2\x88\x92|\xe2\x80\x93|\x96")
_NUMBER = re.compile(rb"[-+]?(?:\d+(?:[.,]\d+)*[.,]?|[.,]\d+)(?:[eEdD][-+]?\d+)?")
_GROUPED = {
    b",": re.compile(rb"[-+]?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d*)?"),
    b".": re.compile(rb"[-+]?[1-9]\d{0,2}(?:\.\d{3})+(?:,\d*)?"),
}
_OTHER = {b".": b",", b",": b"."}


def tidy(field: bytes) -> bytes:
    """A field without padding, spaces between thousands, or a degree sign."""
    if _NUMBER.fullmatch(field):
        return field
    if b"\xef\xbc" in field:  # the full-width digits of East Asian keyboards
        field = unicodedata.normalize("NFKC", field.decode(errors="replace")).encode()
    field = _MINUS.sub(b"-", _PADDING.sub(b"", field)).removesuffix(b"\xc2\xb0")
    return _GAP.sub(b"", field.removesuffix(b"\xb0"))


def looks_numeric(field: bytes) -> bool:
    """Whether a field is a number by some convention."""
    return bool(_NUMBER.fullmatch(tidy(field)))


def is_absent(field: bytes) -> bool:
    """Whether a field says that it has no finite number."""
    text = tidy(field)
    return text in MISSING or text.lower().lstrip(b"+-") in (b"inf", b"infinity", b"nan")


def is_blank(fields: Sequence[bytes]) -> bool:
    """Whether a row holds nothing but delimiters and spaces."""
    return not any(tidy(field.strip(b"\x1a")) for field in fields)


@dataclasses.dataclass(frozen=True)
class Numerals:
    """How one file writes numbers. `decimal` is None while it has shown only whole ones."""

    decimal: bytes | None = None
    grouped: frozenset[int] = frozenset()  # the columns with the other mark between thousands
    angles: Mapping[int, AngleColumn] = dataclasses.field(default_factory=dict)

    @property
    def is_plain(self) -> bool:
        return self.decimal != b"," and not self.grouped

    def parse_beside(self, text: str) -> float:
        """In a column that is no coordinate. It has marks between thousands if any other has."""
        return self.parse(text.encode(), min(self.grouped, default=-1))

    def parse(self, field: bytes, column: int) -> float:
        """The number in a field, or NaN."""
        decimal = self.decimal or b"."
        other = _OTHER[decimal]
        if other not in field and b"_" not in field:
            try:
                return float(field.replace(b",", b"."))
            except ValueError:
                pass
        text = tidy(field)
        if column in self.grouped and _GROUPED[other].fullmatch(text):
            text = text.replace(other, b"")
        if other in text or text.count(decimal) > 1 or not _NUMBER.fullmatch(text):
            is_angle = column in self.angles and not _NUMBER.fullmatch(text)
            return self.angles[column].parse(field) if is_angle else math.nan
        return float(text.replace(b",", b".").lower().replace(b"d", b"e"))

    def objection(self, field: bytes, column: int) -> tuple[str, str] | None:
        """Why a field gives no finite number, and the option that would help."""
        value, text = self.parse(field, column), tidy(field)
        if math.isfinite(value):
            return None
        if math.isinf(value):
            return "the value is infinite", ""
        if is_absent(field):
            return "the value is missing or NaN", ""
        decimal = self.decimal or b"."
        mark = _OTHER[decimal].decode()
        if _GROUPED[_OTHER[decimal]].fullmatch(text):
            remedy = f"Say what {mark!r} means here: set data.thousands or data.decimal to it."
        elif _NUMBER.fullmatch(text) and decimal not in text:
            remedy = f"If {mark!r} is the decimal mark, set data.decimal to {mark!r}."
        else:
            as_angle = self.angles[column].objection(field) if column in self.angles else None
            return as_angle or ("the value is not a number", "")
        return f"the value is not a number with the decimal mark {decimal.decode()!r}", remedy


def infer_numerals(
    columns: Mapping[int, Sequence[bytes]],
    others: Iterable[bytes],
    delimiter: bytes,
    options: ReadOptions,
    name: str,
) -> Numerals:
    """Find the marks from the fields of the chosen columns, or failing that from `others`."""
    if options.thousands:
        if options.thousands == options.decimal:
            raise InputError("data.decimal and data.thousands are the same mark. Change one.")
        return Numerals(_OTHER[options.thousands.encode()], frozenset(columns))
    fields = {column: _numbers(values) for column, values in columns.items()}
    chosen = [field for values in fields.values() for field in values]
    decimal = options.decimal.encode() if options.decimal else _vote(chosen)
    # Failing that, every number is like 1,234 or 1.234, or has no mark at all.
    if decimal is None and any(b"," in field or b"." in field for field in chosen):
        with_comma = next((field for field in chosen if b"," in field), None)
        usual = b"." if with_comma is None else b"," if delimiter == b";" else None
        decimal = _vote(_numbers(others)) or usual
        if decimal is None and with_comma is not None:
            raise InputError(
                f"In {name}, the comma in {with_comma.decode()} could be the decimal mark or stand "
                "between thousands. Set data.decimal or data.thousands to ','."
            )
    if decimal is None:
        return Numerals()
    # A column is grouped only if one of its values can be read in no other way.
    grouping = _GROUPED[_OTHER[decimal]]
    grouped = frozenset(
        column
        for column, values in fields.items()
        if any(grouping.fullmatch(field) and _proven_mark(field) == decimal for field in values
               if _OTHER[decimal] in field)
    )  # fmt: skip
    return Numerals(decimal, grouped)


def _numbers(fields: Iterable[bytes]) -> list[bytes]:
    return [text for text in map(tidy, fields) if _NUMBER.fullmatch(text)]


def _vote(numbers: list[bytes]) -> bytes | None:
    proofs = [_proven_mark(number) for number in numbers]
    points, commas = proofs.count(b"."), proofs.count(b",")
    return None if not points + commas else b"," if commas > points else b"."


def _proven_mark(number: bytes) -> bytes | None:
    """The decimal mark, if a number can be read with only one of them."""
    possible = [
        mark
        for mark, other in _OTHER.items()
        if (other not in number and number.count(mark) < 2) or _GROUPED[other].fullmatch(number)
    ]
    return possible[0] if len(possible) == 1 else None
