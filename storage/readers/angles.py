"""Angles in sexagesimal and hemisphere notation: 48°51′24″N, 33.9S, 05:40:59.0 and 5h40m59s."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from georce.storage.rows.axes import GLOBE, is_right_ascension
from georce.storage.rows.conversion import unit_of
from georce.storage.rows.units import DEGREES, angle_unit, unit_in_name
from georce.storage.source import Expectation

_PART = r"\d+(?:[.,]\d+)?"
_ANGLE = re.compile(
    rf"""(?P<before>[NSEW])?\s*(?P<sign>[-+−–])?\s*(?P<whole>{_PART})\s*
    (?P<mark>[°º˚dhʰ]|deg)?
    (?:(?:(?<=[^\d\s])\s*|[\s:-]\s*)(?P<minutes>{_PART})\s*['′’mᵐ]?
        (?:(?:(?<=[^\d\s])\s*|[\s:-]\s*)(?P<seconds>{_PART})\s*(?:["″”ˢ]|''|′′|’’|(?<=\d)s)?)?
    )?
    \s*(?P<after>[NSEWnsew])?""",
    re.VERBOSE,
)
_HEMISPHERES = {"N": "latitude", "S": "latitude", "E": "longitude", "W": "longitude"}
# No angle is written at greater length, and longer text is not worth matching.
_LONGEST = 48


def _match(field: bytes | str) -> re.Match[str] | None:
    if len(field) > _LONGEST:
        return None
    if isinstance(field, bytes):
        text = field.decode(errors="replace")
        field = field.decode("cp1252", "replace") if "\ufffd" in text else text
    found = _ANGLE.fullmatch(field.strip())
    if found is None or (found["before"] and found["after"]):
        return None
    if not (found["mark"] or found["before"] or found["after"]):
        # Two bare parts may be a range or a slip of the hand, and with hyphens three are a date.
        is_spaced = found["seconds"] and "-" not in found.string.lstrip("-")
        return found if ":" in found.string or is_spaced else None
    # In 59s the letter is seconds, or south, and only minutes before it settle that.
    return None if found["after"] == "s" and found["minutes"] else found


def _hemisphere(found: re.Match[str]) -> str:
    return (found["before"] or found["after"] or "").upper()


def looks_like_angle(field: bytes | str) -> bool:
    """Whether a field is in one of these notations, and is no label such as S1."""
    found = _match(field)
    return bool(found and not re.fullmatch(r"[NSEW]\d+|\d+[dhs]", found.string))


def axis_by_hemisphere(fields: Iterable[bytes | str]) -> str | None:
    """The role of a column, if most of its fields name a hemisphere of the same axis."""
    found = [_match(field) if looks_like_angle(field) else None for field in fields if field]
    axes = [_HEMISPHERES.get(_hemisphere(each)) if each else None for each in found]
    return next((axis for axis in GLOBE if 2 * axes.count(axis) > len(axes)), None)


@dataclass(frozen=True)
class AngleColumn:
    """How to read the angles of one column, so that they agree with its plain numbers."""

    unit: str  # of the plain numbers
    axis: str | None
    unmarked: str | None  # the unit of 05:40:59, if it is known

    def parse(self, field: bytes | str) -> float:
        """The angle in a field, or NaN."""
        found = _match(field)
        if found is None or self._objection(found):
            return math.nan
        parts = _parts(found)
        size = sum(part / 60**place for place, part in enumerate(parts))
        is_negative = found["sign"] not in (None, "+") or _hemisphere(found) in ("S", "W")
        return (-size if is_negative else size) * DEGREES[self._unit(found)] / DEGREES[self.unit]

    def objection(self, field: bytes | str) -> tuple[str, str] | None:
        """Why a field in one of these notations gives no angle, and what would help."""
        found = _match(field)
        return self._objection(found) if found else None

    def _unit(self, found: re.Match[str]) -> str:
        if found["mark"] in ("h", "ʰ"):
            return "hours"
        return "degrees" if found["mark"] or _hemisphere(found) else self.unmarked or ""

    def _objection(self, found: re.Match[str]) -> tuple[str, str] | None:
        (*leading, _), unit, hemisphere = _parts(found), self._unit(found), _hemisphere(found)
        if hemisphere and _HEMISPHERES[hemisphere] != self.axis:
            needed = f"a {self.axis}" if self.axis else "a plain angle"
            return f"the value is a {_HEMISPHERES[hemisphere]}, where {needed} should be", ""
        if hemisphere and found["sign"]:
            return "the value has both a sign and a hemisphere", ""
        if not unit or (unit == "hours" and self.axis != "longitude"):
            return (
                "the value could be in hours or in degrees",
                "Name the column ra or lon, or put the unit in its name, as in angle_dms."
                if self.axis == "longitude"
                else "Convert it to a plain number.",
            )
        # Rounding writes 59.96 seconds as 60.0, so 60 itself is allowed.
        if max(_parts(found)[1:], default=0) > 60 or not all(map(float.is_integer, leading)):
            return "the value is not a number, and its minutes or seconds are no angle's", ""
        if unit == "hours" and _parts(found)[0] > 24:
            return "the value is over 24 hours", "If it is in degrees, end the name in _deg."
        return None


def _parts(found: re.Match[str]) -> list[float]:
    texts = (found[part] for part in ("whole", "minutes", "seconds"))
    return [float(text.replace(",", ".")) for text in texts if text]


def angle_columns(
    names: Sequence[str], units: Sequence[str], expect: Expectation
) -> list[AngleColumn | None]:
    """For each coordinate, how to read these notations; None where the manifold takes no angle."""
    if expect.angle_unit is None:
        return [None] * len(names)
    axes = GLOBE if expect.roles == GLOBE and len(names) == len(GLOBE) else (None,) * len(names)
    columns: list[AngleColumn | None] = []
    for name, declared, axis in zip(names, units or [""] * len(names), axes, strict=True):
        unit = unit_of(name, declared, expect)[0]
        unmarked = angle_unit(declared) or unit_in_name(name)
        if unmarked is None and axis == "longitude" and is_right_ascension(name):
            unmarked = "hours"
        elif unmarked is None and (axis == "latitude" or (axis and re.search("(?i)lo?n", name))):
            unmarked = "degrees"
        columns.append(AngleColumn(unit, axis, unmarked))
    return columns
