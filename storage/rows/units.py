"""Units as headers, rows of units and attributes spell them."""

import math
import re
from collections.abc import Sequence
from functools import lru_cache

from georce.errors import InputError

# The size of each unit of angle, in degrees.
DEGREES = {
    "degrees": 1.0,
    "degrees west": -1.0,
    "degrees south": -1.0,
    "radians": 180 / math.pi,
    "hours": 15.0,
    "arcminutes": 1 / 60,
    "arcseconds": 1 / 3600,
}
# In metres. They are never converted, but columns in two of them are worth a warning.
LENGTHS = {"km": 1e3, "m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "ft": 0.3048}
_DEGREE = r"(?:(?:decimal |arc)?deg(?:rees?|s)?\.?|[°º])"
_SPELLINGS = {
    "degrees": rf"{_DEGREE}(?: ?(?:[netm]|north|east|true|mag\w*))?|dd|d:?m:?s",
    "degrees west": rf"{_DEGREE} ?w(?:est)?",
    "degrees south": rf"{_DEGREE} ?s(?:outh)?",
    "radians": r"rad(?:s|ians?)?",
    "hours": r"h|hrs?|hours?|hourangle|h:?m:?s",
    "arcminutes": r"arc ?min(?:utes?)?",
    "arcseconds": r"arc ?sec(?:onds?)?",
}
_NONE = re.compile(r"[-–—]*|1|none|n/?a|unitless|dimensionless")
# The units that are common beside angles, alone or in a product or ratio such as m/s or m s-1.
_SIMPLE = (
    r"(?:[kcmµunhdM]?(?:m|s|g|Pa|bar|Hz|V|W|T)|K|(?i:(?:deg|°) ?[cfk]|min|sec|hr?|yr|mo|dy|mn|ft"
    r"|n?mi|kts?|knots|mph|met(?:er|re)s?|seconds|utc|counts?|percent)|%)(?:\^?-?\d|[²³])?"
)
_OTHER = re.compile(rf"(?:1/)?{_SIMPLE}(?:[/ .*·]{_SIMPLE})*|[\[(](?![-+\d.,\s]+[\])]$).*[\])]")
# The last word of a name, or what it has in brackets: lat_rad, latRad, Lat (rad).
_SUFFIX = re.compile(r"[\[(]([^\[(]*)[\])]$|(?:[\W_]|(?<=[a-z])(?=[A-Z]))([A-Za-z]+|°)$")


def bare(text: str) -> str:
    """A unit without its brackets; nothing for the ways of saying that there is none."""
    text = text.strip().strip("[]()").strip()
    return "" if _NONE.fullmatch(text.lower()) else text


@lru_cache(maxsize=256)
def angle_unit(text: str) -> str | None:
    """The key of `DEGREES` that a unit spells."""
    text = bare(text).lower().replace("_", " ")
    return next((unit for unit, form in _SPELLINGS.items() if re.fullmatch(form, text)), None)


def require_same_units(first: tuple[str, Sequence[str]], other: tuple[str, Sequence[str]]) -> None:
    """Refuse two named inputs that state other units: one for each column, or one for them all."""
    width = max(len(first[1]), len(other[1]))
    spread = ([*units] * (width if len(units) == 1 else 1) for _, units in (first, other))
    for ours, theirs in zip(*spread, strict=False):
        if ours and theirs and (angle_unit(ours) or ours) != (angle_unit(theirs) or theirs):
            raise InputError(
                f"{other[0]} has a column in {theirs} that {first[0]} has in {ours}. "
                "Convert one of them."
            )


def is_unit(text: str) -> bool:
    """Whether a field is a unit, and so no value."""
    return bool(angle_unit(text) or _OTHER.fullmatch(text.strip()))


def unit_in_name(name: str) -> str | None:
    """The unit of angle that ends a column's name."""
    found = _SUFFIX.search(name.strip())
    unit = angle_unit(found[1] or found[2] or "") if found else None
    # Under "Longitude (°W)" people write both 70 and −70.
    return "degrees" if unit and DEGREES[unit] < 0 else unit


def without_unit(name: str) -> str:
    """A column's name, less the unit of angle that ends it."""
    return _SUFFIX.sub("", name.strip()) if unit_in_name(name) else name


def axis_of(unit: str) -> str | None:
    """The role that a unit such as degrees_east gives its column."""
    found = re.fullmatch(rf"{_DEGREE}[ _]?(?:([ns]|north|south)|[ew]|east|west)", unit.lower())
    if not found or unit.lower() in ("degs", "degree", "degrees"):
        return None
    return "latitude" if found[1] else "longitude"
