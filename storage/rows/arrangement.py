"""Which of a table's columns make a pose, a matrix or a set of landmarks, and in what order."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from georce.errors import InputError
from georce.storage.rows.columns import (
    REORDERED,
    in_role_order,
    listing,
    named_after,
    plain,
    role_of,
)
from georce.storage.rows.raw import Schema
from georce.storage.source import Expectation

AXES = ("x", "y", "z")
# The widths of a trajectory's rows that start with a time or a frame number, as TUM's do.
STAMPED = {"xyzw": 8, "wxyz": 8, "matrix": 13}
# Beside a velocity or a bias, the position is the vector whose name starts with one of these.
POSITIONS = ("", "p", "t", "pos", "position", "trans", "translation")
# A matrix's entry: a stem, and then its row and column, as in Dxy, r23 or cov_10_11.
_ENTRY = re.compile(
    r"(.*?)(?:([xyz])_?([xyz])(?![a-z])|(\d+)[_,.]\s?(\d+)|(?<!\d)(\d)(\d)(?!\d))(.*)"
)


class Arrangement(NamedTuple):
    order: list[int]  # positions among the columns that were read
    shape: tuple[int, ...]
    notes: list[str]

    def of(self, schema: Schema) -> Schema:
        def picked(values: tuple[str, ...]) -> tuple[str, ...]:
            return tuple(values[at] for at in self.order) if len(values) > 1 else values

        # Columns without names keep their positions as names, by which messages can speak of them.
        columns, units = picked(schema.columns or schema.names), picked(schema.units)
        return replace(schema, point_shape=self.shape, columns=columns, units=units)


def arrangement_of(schema: Schema, expect: Expectation, is_chosen: bool) -> Arrangement | None:
    """None if the columns stay as they are. Those that the user has chosen are all kept."""
    is_arranged = expect.manifold in ("pose", "shape", "product") or expect.meanings
    if len(schema.point_shape) != 1 or not is_arranged or expect.roles:
        return None
    if expect.manifold != "pose" and schema.columns is None:
        return None
    names = schema.names
    if expect.manifold == "shape":
        landmarks = _landmarks(names)
        order = [position for landmark in landmarks for position in landmark]
        shape: tuple[int, ...] = (len(landmarks), len(landmarks[0])) if landmarks else ()
    else:
        order = (_factors if expect.factors else _order)(names, expect, is_chosen)
        shape = (len(order),)
    is_same = order == list(range(schema.width)) and shape == schema.point_shape
    if not order or is_same or (is_chosen and len(order) < len(names)):
        return None
    notes = []
    if unused := [names[position] for position in sorted({*range(len(names))} - {*order})]:
        notes.append(f"Columns that are no part of the {expect.manifold}: {listing(unused)}.")
    if order != sorted(order):
        shown = listing([names[position] for position in order])
        notes.append(f"{REORDERED} {shown}.")
    return Arrangement(order, shape, notes)


def _order(names: tuple[str, ...], expect: Expectation, is_chosen: bool) -> list[int]:
    positions = list(range(len(names)))
    if expect.manifold == "pose":
        # Entries may be named for the transposed matrix, so the user's own order counts for more.
        is_final = is_chosen and expect.coords == "matrix"
        return positions if is_final else _pose(names, expect.coords or "")
    if expect.coords in ("upper", "lower"):
        return _triangle(names, expect.coords)
    if expect.manifold.startswith("fisher_"):
        # Words such as mean and std occur in many names, so only a pair that is alike counts.
        is_clear = not is_chosen and named_after(expect.meanings, names, positions) == positions
        return in_role_order(expect.meanings, names, positions, "") if is_clear else positions
    # The order of a rotation's coordinates changes no distance, so `names` only warns of it.
    roles = None if expect.coords in ("xyzw", "wxyz") else expect.roles
    return in_role_order(roles, names, positions, "the data")


def _factors(names: tuple[str, ...], expect: Expectation, is_chosen: bool) -> list[int]:
    """Each factor of a product keeps its columns, in the order that their names give them."""
    order = list(range(len(names)))
    for span, part in expect.parts(len(names)):
        if len(inner := _order(names[span], part, is_chosen)) == len(names[span]):
            order[span] = [span.start + position for position in inner]
    return order


def matrix_entries(names: Sequence[str]) -> dict[tuple[int, int], int]:
    """The position of each entry (row, column), from 0, of the one matrix that the names spell."""
    families: dict[tuple[str, str], list[tuple[int, int, int]]] = {}
    for position, name in enumerate(names):
        if not name.isdecimal() and (found := _ENTRY.fullmatch(plain(name))):
            stem, *indices, tail = found.groups()
            row, column = (int(at) if at.isdecimal() else "xyz".index(at) for at in indices if at)
            families.setdefault((stem, tail), []).append((row, column, position))
    matrices = [family for family in families.values() if len(family) > 2]
    if len(matrices) != 1:
        return {}
    first = min(min(row, column) for row, column, _ in matrices[0])
    entries = {(row - first, column - first): at for row, column, at in matrices[0]}
    return entries if len(entries) == len(matrices[0]) else {}


def _triangle(names: tuple[str, ...], coords: str) -> list[int]:
    """Either triangle of a symmetric matrix, or all of it, serves as the one that is wanted."""
    entries = matrix_entries(names)
    side = 1 + max(map(max, entries), default=-1)
    entries = {(j, i): at for (i, j), at in entries.items()} | entries
    if len(entries) != side**2:
        return []
    is_wanted = (lambda i, j: i <= j) if coords == "upper" else (lambda i, j: i >= j)
    return [entries[place] for place in sorted(entries) if is_wanted(*place)]


def _families(names: tuple[str, ...], roles: tuple[str, ...]) -> dict[str, dict[str, int]]:
    """For each stem, such as the 3 of x3 or the q of qx, the position of each role."""
    families: dict[str, dict[str, int]] = {}
    for position, name in enumerate(names):
        if spelled := role_of(name, roles):
            family = families.setdefault(spelled[1], {})
            if spelled[0] in family:
                raise InputError(
                    f"Columns {names[family[spelled[0]]]} and {name} name the same coordinate. "
                    "Rename one, or choose the columns with --columns."
                )
            family[spelled[0]] = position
    return families


def _landmarks(names: tuple[str, ...]) -> list[list[int]]:
    """In order of their first column, whether that is x1 y1 x2 y2 or x1 x2 y1 y2."""
    families = list(_families(names, AXES).values())
    axes = AXES[: max(map(len, families), default=0)]
    if len(axes) < 2:  # R calls unnamed columns X1, X2 and so on
        return []
    if len(families) == 1:
        raise InputError(
            f"The columns {listing([names[at] for at in families[0].values()])} hold one landmark, "
            "but each row must hold a whole shape. Pivot the table to the columns x1, y1, x2, y2 "
            "and so on."
        )
    for family in families:
        if lacking := [axis for axis in axes if axis not in family]:
            raise InputError(
                f"The landmark of column {names[min(family.values())]} has no {lacking[0]}, as the "
                "others do. Correct the names, or choose the columns with --columns."
            )
    return [[family[axis] for axis in axes] for family in families]


def _pose(names: tuple[str, ...], coords: str) -> list[int]:
    if order := _transform(names) if coords == "matrix" else _position_and_turn(names, coords):
        return order
    is_named = coords != "matrix" and any(len(each) == 4 for each in _parts_of(names).values())
    return list(range(1, len(names))) if len(names) == STAMPED[coords] and not is_named else []


def _parts_of(names: tuple[str, ...]) -> dict[str, dict[str, int]]:
    return _families(names, (*AXES, "w"))


def _position(names: tuple[str, ...]) -> list[int]:
    vectors = {stem: at for stem, at in _parts_of(names).items() if at.keys() == set(AXES)}
    if len(vectors) > 1:
        vectors = {stem: at for stem, at in vectors.items() if stem.split(" ")[0] in POSITIONS}
    return [at[axis] for at in vectors.values() for axis in AXES] if len(vectors) == 1 else []


def _position_and_turn(names: tuple[str, ...], coords: str) -> list[int]:
    turns = [[at[part] for part in coords] for at in _parts_of(names).values() if len(at) == 4]
    # Numbered parts keep the order in which they stand, of which `names` may warn.
    numbered = [at for at, name in enumerate(names) if re.fullmatch(r"q(uat)?_?[0-4]", plain(name))]
    turns, position = turns or [numbered] * (len(numbered) == 4), _position(names)
    return position + turns[0] if position and len(turns) == 1 else []


def _transform(names: tuple[str, ...]) -> list[int]:
    """[R | t] row by row, from the entries of all of it, or those of R and a position."""
    entries = matrix_entries(names)
    if len(entries) == 9:
        others = tuple("" if at in entries.values() else name for at, name in enumerate(names))
        entries |= {(row, 3): at for row, at in enumerate(_position(others))}
    is_whole = (len(entries), max(entries, default=None)) in ((12, (2, 3)), (16, (3, 3)))
    return [entries[place] for place in sorted(entries)] if is_whole else []
