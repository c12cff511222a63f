"""Which columns of a table hold the coordinates, the weights and the groups."""

import re
import unicodedata
from collections.abc import Callable, Collection, Sequence
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

from georce.errors import InputError, suggest
from georce.storage.limits import MAX_COLUMNS
from georce.storage.options import ReadOptions
from georce.storage.rows.axes import GLOBE, globe_axes, map_axes
from georce.storage.rows.labels import WRITTEN
from georce.storage.source import WARNING

# A message lists no more names than this.
SHOWN_NAMES = 20
# Starts the note of columns that are not read in the order in which they stand.
REORDERED = "By their names, the columns are read in the order"

_SPELLINGS = {
    "latitude": {"lat", "lats", "latitude", "latitudes", "latitud", "latitudine", "breite",
                 "breitengrad", "широта", "纬度", "緯度", "위도"},
    "longitude": {"lon", "lons", "lng", "long", "longitude", "longitudes", "longitud",
                  "longitudine", "länge", "laenge", "längengrad", "долгота", "经度", "經度", "経度",
                  "경도"},
    "yaw": {"yaw", "heading"},
    "roll": {"roll", "bank"},
    "location": {"location", "loc", "mean", "mu", "μ"},
    "scale": {"scale", "sigma", "σ", "std", "sd", "stddev", "stdev"},
}  # fmt: skip
_ROW_INDEX = re.compile(r"unnamed: 0|__index_level_\d+__")


Clue = Callable[[int], str | None]
"""What a column's values or metadata show it to hold: a role, whole points, or None."""
POINTS, POINTS_WITH_HEIGHT = "points", "points with height"


class NoColumnError(InputError):
    """A column that was asked for is not there."""


class Selection(NamedTuple):
    """Positions among the columns of a table."""

    coordinates: list[int]
    weights: int | None
    group_by: int | None
    notes: list[str]
    axes: tuple[int, ...] = ()  # if one column holds whole points: which of x, y and z, in order
    side: tuple[int, ...] = ()  # of `ReadOptions.side`

    @property
    def width(self) -> int:
        """The number of coordinates, where no column holds lists."""
        return len(self.axes or self.coordinates)

    @property
    def numeric(self) -> list[int]:
        """The coordinates, then the weights."""
        return self.coordinates + ([] if self.weights is None else [self.weights])

    @property
    def used(self) -> set[int]:
        """Every chosen column."""
        return {*self.numeric, *self.verbatim}

    @property
    def verbatim(self) -> list[int]:
        """The columns that are not read as numbers: the labels, and then the side."""
        return [*([] if self.group_by is None else [self.group_by]), *self.side]

    def named(
        self, names: Sequence[str], kind: Callable[[int], str] = lambda position: WRITTEN
    ) -> dict[str, Any]:
        """The fields of a `Schema` that name these columns. `kind` gives a column's type."""
        verbatim = tuple((names[position], kind(position)) for position in self.verbatim)
        is_grouped = self.group_by is not None
        columns = [names[position] for position in self.coordinates]
        if self.axes:
            parts = GLOBE if self.axes == (1, 0) else "xyz"[: len(self.axes)]
            columns = [f"{columns[0]}.{part}" for part in parts]
        return {
            "columns": tuple(columns),
            "weights": None if self.weights is None else names[self.weights],
            "group_by": None if self.group_by is None else names[self.group_by],
            "keys": verbatim[:is_grouped],
            "side": verbatim[is_grouped:],
        }


def plain(name: str) -> str:
    """A name without its letter case and stray spaces."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def listing(names: Sequence[str]) -> str:
    """Names for a message."""
    more = f" and {len(names) - SHOWN_NAMES:,} more" if len(names) > SHOWN_NAMES else ""
    return ", ".join(names[:SHOWN_NAMES]) + more


def check_count(count: int, file: str) -> None:
    """Refuse a table with too many columns."""
    if count > MAX_COLUMNS:
        raise InputError(
            f"{file} has {count:,} columns, and the limit is {MAX_COLUMNS:,}. "
            "Each row must be one point: transpose the data if its rows are coordinates."
        )


def numbered(count: int) -> list[str]:
    """The names of columns that have none."""
    return [str(position) for position in range(count)]


def select(
    names: Sequence[str],
    options: ReadOptions,
    roles: tuple[str, ...] | None,
    file: str,
    not_numeric: Collection[int] = (),
    clue: Clue = lambda position: None,
) -> Selection:
    """Find the columns that `options` asks for, and put the coordinates in the order of `roles`.

    With no columns asked for, the coordinates are those named after the roles, or shown by `clue`
    to be places; or else all that have no other use and are neither in `not_numeric` nor an index.
    """
    check_count(len(names), file)
    finder = _Finder(names, file)
    weights = None if options.weights is None else finder.one(options.weights)
    group_by = None if options.label is None else finder.one(options.label)
    side = tuple(map(finder.one, options.side))
    keys = [finder.one(key.column) for key in options.keys]
    others = {*map(finder.one, options.keep or ()), *not_numeric}
    notes = []
    if options.columns is not None:
        chosen = [position for wanted in options.columns for position in finder.many(wanted)]
        if len(set(chosen)) < len(chosen):
            twice = next(position for position in chosen if chosen.count(position) > 1)
            raise InputError(f"Column {names[twice]} of {file} is chosen twice. Name it once.")
    else:
        free = [
            position for position in range(len(names)) if position not in (weights, group_by, *keys)
        ]
        chosen = named_after(roles, names, free)
        if not chosen and roles == GLOBE:
            chosen = _places(names, free, clue, file)
        if not chosen and (tested := [at for at in side if at in free and at not in others]):
            raise InputError(
                f"data.where tests the numbers in {names[tested[0]]}, which may or may not be a "
                f"coordinate. Name the coordinates with --columns. {file} has: {listing(names)}."
            )
        chosen = chosen or [
            position
            for position in free
            if position not in others
            and not _ROW_INDEX.fullmatch(plain(names[position]))
            and (position or names[position])  # pandas and R give their index no name
        ]
        chosen = chosen or _column_of_points(names, free, clue, file)
        if not chosen:
            raise InputError(
                f"{file} has no column of numbers to use as coordinates. Its columns are: "
                f"{listing(names)}. Name the right ones with --columns."
            )
        if unused := [names[position] for position in sorted({*free} - {*chosen, *side})]:
            shown = listing([name or "(unnamed)" for name in unused])
            notes.append(f"Columns not used: {shown}.")
    if len(chosen) == 1 and (held := clue(chosen[0])) in (POINTS, POINTS_WITH_HEIGHT):
        axes = (1, 0) if roles == GLOBE else (0, 1) if held == POINTS else (0, 1, 2)
        return Selection(chosen, weights, group_by, notes, axes, side)
    ordered = in_role_order(roles, names, chosen, file)
    if roles == GLOBE and len(chosen) == 2 and not any(role_of(names[at], roles) for at in chosen):
        shown_order = _by_clues(chosen, clue) or globe_axes({at: names[at] for at in chosen})
        ordered = shown_order or ordered
        if not shown_order:
            notes += _on_map_axes([names[at] for at in chosen], options.columns is not None, file)
    if roles and ordered != chosen:
        shown = listing([names[position] for position in ordered])
        notes.append(f"{REORDERED} {shown}.")
    return Selection(ordered, weights, group_by, notes, side=side)


class _Finder:
    """Looks columns up by exact name, by name in any letter case, and then by position."""

    def __init__(self, names: Sequence[str], file: str) -> None:
        self.names, self.file = names, file
        self.by_name: dict[str, list[int]] = {}
        for position, name in enumerate(names):
            self.by_name.setdefault(plain(name), []).append(position)

    def one(self, wanted: int | str) -> int:
        text = str(wanted).strip()
        alike = self.by_name.get(plain(text), [])
        found = [position for position in alike if self.names[position] == text] or alike
        if len(found) > 1:
            raise InputError(
                f"{self.file} has {len(found)} columns named {text!r}, at positions "
                f"{listing([str(position) for position in found])}. Choose one by its position."
            )
        if found:
            return found[0]
        if text.isdecimal() and int(text) < len(self.names):
            return int(text)
        raise NoColumnError(f"{self.file} has no column {text!r}. {self._advice(text)}")

    def many(self, wanted: int | str) -> list[int]:
        text = plain(str(wanted))
        if text not in self.by_name:
            if (span := re.fullmatch(r"(\d+)-(\d+)", text)) and int(span[1]) <= int(span[2]):
                return list(range(self.one(span[1]), self.one(span[2]) + 1))
            if "*" in text:
                names = enumerate(map(plain, self.names))
                if found := [position for position, name in names if fnmatchcase(name, text)]:
                    return found
        return [self.one(wanted)]

    def _advice(self, text: str) -> str:
        positions = f"positions from 0 to {len(self.names) - 1}"
        if list(self.names) == numbered(len(self.names)):
            return f"Its columns have no names, so choose them by {positions}."
        known = f"Its columns are: {listing(self.names)} ({positions})."
        nearest = suggest(text, self.by_name)
        return f"{nearest} {known}" if nearest.startswith("Did") else known


def role_of(name: str, roles: tuple[str, ...]) -> tuple[str, str] | None:
    """The role that a name spells, and the rest of the name: ("x", "q") for qx."""
    words = re.findall(r"[^\W\d_]+|\d+", plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))
    if len(words) == 1 and re.fullmatch(r"(q|quat|rot|ori|[a-z])[wxyz]|[wxyz]q", words[0]):
        words = [words[0][:-1], words[0][-1]]
    found = [
        (role, " ".join(other for other in words if other != word))
        for role in roles
        for word in words
        if word in _SPELLINGS.get(role, {role})
    ]
    return found[0] if len({role for role, _ in found}) == 1 else None


def named_after(roles: tuple[str, ...] | None, names: Sequence[str], free: list[int]) -> list[int]:
    """The columns of the one family of names, such as qx, qy, qz, qw, that spells every role."""
    if not roles:
        return []
    families: dict[str, list[tuple[int, str]]] = {}
    for position in free:
        if spelled := role_of(names[position], roles):
            families.setdefault(spelled[1], []).append((position, spelled[0]))
    whole = [
        [position for position, _ in family]
        for family in families.values()
        if sorted(role for _, role in family) == sorted(roles)
    ]
    return whole[0] if len(whole) == 1 else []


def spells_roles(names: Sequence[str], roles: tuple[str, ...]) -> bool:
    """Whether there is a name for every role."""
    spelled = {found[0] for name in names if (found := role_of(name, roles))}
    return spelled == set(roles) or (roles == GLOBE and bool(globe_axes(dict(enumerate(names)))))


def _places(names: Sequence[str], free: list[int], clue: Clue, file: str) -> list[int]:
    """The columns that hold places, where none are plainly named latitude and longitude."""
    return _column_of_points(names, free, clue, file) or sorted(
        _by_clues(free, clue) or globe_axes({position: names[position] for position in free})
    )


def _column_of_points(names: Sequence[str], free: list[int], clue: Clue, file: str) -> list[int]:
    found = [position for position in free if clue(position) in (POINTS, POINTS_WITH_HEIGHT)]
    if len(found) > 1:
        raise InputError(
            f"{file} has several columns of shapes: {listing([names[at] for at in found])}. "
            "Choose one with --columns."
        )
    return found


def _by_clues(positions: list[int], clue: Clue) -> list[int]:
    """The latitude and the longitude, if exactly one column shows itself to be each."""
    found = sorted((held, position) for position in positions if (held := clue(position)) in GLOBE)
    return [position for _, position in found] if tuple(held for held, _ in found) == GLOBE else []


def _on_map_axes(names: list[str], is_asked: bool, file: str) -> list[str]:
    """x is north in surveying and east on a map, so it is the latitude only if the user says so."""
    if map_axes(dict(enumerate(names))) != [1, 0]:
        return []
    x, y = names
    if is_asked:
        return [f"{WARNING}{x} is read as the latitude. For the axes of a map, name {y} first."]
    raise InputError(
        f"The columns of {file} are named {x} and {y}, which does not say which is the latitude. "
        f"Name the latitude first: --columns {plain(y)},{plain(x)} for the axes of a map."
    )


def in_role_order(
    roles: tuple[str, ...] | None, names: Sequence[str], chosen: list[int], file: str
) -> list[int]:
    """Move each column that spells a role to that role's place. The others keep their order."""
    if not roles or len(chosen) != len(roles):
        return chosen
    places: dict[str, int] = {}
    for position in chosen:
        if spelled := role_of(names[position], roles):
            if spelled[0] in places:
                raise InputError(
                    f"Columns {names[places[spelled[0]]]} and {names[position]} of {file} both "
                    f"name the {spelled[0]}. Choose columns for {listing(roles)} with --columns."
                )
            places[spelled[0]] = position
    others = (position for position in chosen if position not in places.values())
    return [places[role] if role in places else next(others) for role in roles]
