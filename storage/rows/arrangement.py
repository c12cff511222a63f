"""Which of a table's columns make a pose or a set of landmarks, and in what order."""

from dataclasses import replace
from typing import NamedTuple

from georce.errors import InputError
from georce.storage.rows.columns import listing, role_of
from georce.storage.rows.raw import Schema
from georce.storage.source import Expectation

AXES = ("x", "y", "z")
# The widths of a trajectory's rows that start with a time or a frame number, as TUM's do.
STAMPED = {"xyzw": 8, "wxyz": 8, "matrix": 13}
# Beside a velocity or a bias, the position is the vector whose name starts with one of these.
POSITIONS = ("", "p", "t", "pos", "position", "trans", "translation")


class Arrangement(NamedTuple):
    order: list[int]  # positions among the columns that were read
    shape: tuple[int, ...]
    notes: list[str]

    def of(self, schema: Schema) -> Schema:
        def picked(values: tuple[str, ...]) -> tuple[str, ...]:
            return tuple(values[at] for at in self.order) if len(values) > 1 else values

        columns, units = schema.columns and picked(schema.columns), picked(schema.units)
        return replace(schema, point_shape=self.shape, columns=columns, units=units)


def arrangement_of(schema: Schema, expect: Expectation, is_chosen: bool) -> Arrangement | None:
    """None if the columns stay as they are. Those that the user has chosen are all kept."""
    if len(schema.point_shape) != 1 or expect.manifold not in ("pose", "shape"):
        return None
    names = schema.columns if len(schema.columns or ()) == schema.width else None
    names = names or tuple(map(str, range(schema.width)))
    if expect.manifold == "shape":
        landmarks = _landmarks(names)
        order = [position for landmark in landmarks for position in landmark]
        shape: tuple[int, ...] = (len(landmarks), len(landmarks[0])) if landmarks else ()
    else:
        order = _pose(names, expect.coords or "")
        shape = (len(order),)
    is_same = order == list(range(schema.width)) and shape == schema.point_shape
    if not order or is_same or (is_chosen and len(order) < len(names)):
        return None
    notes = []
    if unused := [names[position] for position in sorted({*range(len(names))} - {*order})]:
        notes.append(f"Columns that are no part of the {expect.manifold}: {listing(unused)}.")
    if order != sorted(order):
        shown = listing([names[position] for position in order])
        notes.append(f"By their names, the columns are read in the order {shown}.")
    return Arrangement(order, shape, notes)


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
    families = _families(names, (*AXES, "w")) if coords != "matrix" else {}
    quaternions = [family for family in families.values() if len(family) == 4]
    vectors = {stem: family for stem, family in families.items() if family.keys() == set(AXES)}
    if len(vectors) > 1:
        vectors = {stem: at for stem, at in vectors.items() if stem.split(" ")[0] in POSITIONS}
    if len(quaternions) == len(vectors) == 1:
        (position,) = vectors.values()
        return [position[axis] for axis in AXES] + [quaternions[0][axis] for axis in coords]
    if len(names) == STAMPED[coords] and not quaternions:
        return list(range(1, len(names)))
    return []
