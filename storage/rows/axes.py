"""Pairs of names that tell a latitude from a longitude, such as dec and ra.

Alone, `b` or `dec` says nothing. So two names count only together, and only if they are the same
apart from these words and their units.
"""

import re
from collections.abc import Mapping

from georce.storage.rows.units import without_unit

GLOBE = ("latitude", "longitude")

_START, _END = r"(?<![^\W\d_])", r"(?![^\W\d_])"
# Latitude, then longitude. The first kind that a table has decides.
_KINDS = [
    (r"lat(?:itude)?", r"lon(?:gitude|g)?|lng"),
    (rf"{_START}de(?:clination|cl?)?", rf"{_START}(?:r\.? ?a\.?|right.?ascension)"),
    (r"^(?:delta|δ)", r"^(?:alpha|α)"),
    (r"^b$", r"^l$"),
    (rf"{_START}inc(?:lination|l)?", rf"{_START}dec(?:lination|l)?"),  # of a magnetic field
    (r"plunge", r"trend"),
    (rf"{_START}(?:el(?:evation|ev)?|alt(?:itude)?)", rf"{_START}az(?:imuth|im?)?"),
    (r"^(?:phi|φ)$", r"^(?:lambda|λ)$"),
    (r"north", r"east"),
]
_MAP = tuple(rf"{_START}{axis}(?:{_END}|(?=coo?rd|pos))|(?<=coord){axis}$" for axis in "yx")
_UNCERTAINTY = re.compile(rf"err|sig|std|unc|^e[ _]|{_START}(?:pm|sd){_END}")


def globe_axes(names: Mapping[int, str]) -> list[int]:
    """The positions of the latitude and the longitude; none unless the names single out a pair."""
    for kind in _KINDS:
        if pairs := _pairs(names, *kind):
            return next(iter(pairs.values())) if len(pairs) == 1 else pairs.get("*", [])
    return []


def map_axes(names: Mapping[int, str]) -> list[int]:
    """The positions of y and x, as in POINT_Y and POINT_X; none unless there is one such pair."""
    pairs = _pairs(names, *_MAP)
    return next(iter(pairs.values())) if len(pairs) == 1 else []


def is_right_ascension(name: str) -> bool:
    """Whether a longitude of this name is in hours, when it is written as 05:40:59."""
    return any(re.search(longitude, _stem(name)) for _, longitude in _KINDS[1:3])


def _pairs(names: Mapping[int, str], latitude: str, longitude: str) -> dict[str, list[int]]:
    """The pairs of one kind, by what else their names hold."""
    sides: list[dict[str, int]] = [{}, {}]
    for position, name in names.items():
        stem = _stem(name)
        for side, pattern in zip(sides, (latitude, longitude), strict=True):
            rest, count = re.subn(pattern, "*", stem, count=1)
            if count and not _UNCERTAINTY.search(rest):
                side.setdefault(rest, position)
    return {rest: [at, sides[1][rest]] for rest, at in sides[0].items() if rest in sides[1]}


def _stem(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", without_unit(name)).casefold().strip(" _.")
