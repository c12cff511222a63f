"""From numbers as they are written to numbers as they are meant: missing codes and units.

Every reader's rows pass through here, before they are checked.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from georce.storage.options import ReadOptions
from georce.storage.rows.arrangement import arrangement_of
from georce.storage.rows.columns import listing
from georce.storage.rows.names import on_names
from georce.storage.rows.raw import Defect, RawRows, Schema
from georce.storage.rows.units import DEGREES, LENGTHS, angle_unit, unit_in_name
from georce.storage.source import WARNING, Expectation

# Starts the note of angles that are not in the unit in which they are written.
CONVERTED = "Converted to"


@dataclass(frozen=True)
class Conversion:
    """What to do to the rows of one reader. `schema` describes them afterwards."""

    schema: Schema
    notes: list[str]
    codes: list[float]
    scales: np.ndarray | None = None  # one for each coordinate, or one for them all
    order: list[int] | None = None  # the columns to keep

    def __call__(self, raw: RawRows) -> RawRows:
        if self.order is not None:
            raw = replace(raw, points=raw.points.take(self.order, axis=1))
        if self.codes:
            raw = self._without_codes(raw)
        if self.scales is not None:
            raw = replace(raw, points=(raw.points * self.scales).astype(raw.points.dtype))
        return raw

    def _without_codes(self, raw: RawRows) -> RawRows:
        coded = is_code(raw.points, self.codes)
        unweighed = None if raw.weights is None else is_code(raw.weights, self.codes)
        if not coded.any() and (unweighed is None or not unweighed.any()):
            return raw

        def defect(row: int) -> Defect | None:
            if coded[row].any():
                position = int(coded[row].argmax())
                column, value = self.schema.coordinate(position), raw.points[row, position]
            elif raw.weights is not None and unweighed is not None and unweighed[row]:
                column, value = self.schema.weights or "", raw.weights[row]
            else:
                return raw.defect(row) if raw.defect else None
            return Defect(column, str(value).removesuffix(".0"), "data.missing lists the value")

        weights = raw.weights
        if weights is not None and unweighed is not None:
            weights = np.where(unweighed, np.nan, weights)
        points = np.where(coded, np.nan, raw.points)
        return replace(raw, points=points, weights=weights, defect=defect)


def is_code(values: np.ndarray, codes: Sequence[float]) -> np.ndarray:
    """Which values are among `codes`, also where they have been through float32."""
    table = _sorted_codes(tuple(codes))
    return table.take(table.searchsorted(values), mode="clip") == values


@lru_cache(maxsize=16)
def _sorted_codes(codes: tuple[float, ...]) -> np.ndarray:
    with np.errstate(over="ignore"):
        short = np.array(codes, np.float32)
    return np.unique([*codes, *short[np.isfinite(short)].tolist()])


def conversion_for(schema: Schema, options: ReadOptions, expect: Expectation) -> Conversion:
    """The conversion of rows with this schema to the order and the unit that the manifold takes."""
    is_chosen, notes, order = options.columns is not None, [], None
    if arranged := arrangement_of(schema, expect, is_chosen):
        schema, notes, order = arranged.of(schema), arranged.notes, arranged.order
    if schema.columns and len(schema.columns) == schema.width:
        notes += on_names(schema.columns, expect, is_chosen)
    in_unit = _to_unit(schema, options, expect)
    return replace(in_unit, notes=notes + in_unit.notes, order=order) if notes or order else in_unit


def _to_unit(schema: Schema, options: ReadOptions, expect: Expectation) -> Conversion:
    codes = [code for code in options.missing or () if not isinstance(code, str)]
    if not schema.units and not (schema.columns and expect.angle_unit):
        return Conversion(schema, [], codes)
    names = schema.columns or ("the points",)
    declared = schema.units or ("",) * len(names)
    if len(names) != len(declared):
        names = tuple(map(schema.coordinate, range(len(declared))))
    if expect.angle_unit is None:
        shown = [f"{name} in {unit}" for name, unit in zip(names, declared, strict=True) if unit]
        is_mixed = len({LENGTHS[unit] for unit in declared if unit in LENGTHS}) > 1
        # A user's own metric may well be written for such units.
        start = f"{WARNING}the" if is_mixed and expect.manifold != "custom" else "The"
        notes = [f"{start} units are kept as they are: {listing(shown)}."] if shown else []
        return Conversion(schema, notes, codes)
    found = [unit_of(name, unit, expect) for name, unit in zip(names, declared, strict=True)]
    notes = [note for _, note in found if note][:1]
    scales = np.array([DEGREES[unit] / DEGREES[expect.angle_unit] for unit, _ in found])
    if (scales == 1).all():
        return Conversion(schema, notes, codes)
    changed = [
        f"{name} from {unit}"
        for name, (unit, _), scale in zip(names, found, scales, strict=True)
        if scale != 1
    ]
    other = "radians" if expect.angle_unit == "degrees" else "degrees"
    advice = f" For a mean in {other}, {expect.other_unit}." if expect.other_unit else ""
    notes.append(f"{CONVERTED} {expect.angle_unit}: {listing(changed)}.{advice}")
    return Conversion(
        replace(schema, units=(expect.angle_unit,) * len(names)), notes, codes, scales
    )


def unit_of(name: str, declared: str, expect: Expectation) -> tuple[str, str]:
    """The unit of angle to read a column in, and a warning if there is a doubt."""
    usual = expect.angle_unit or ""
    unit = angle_unit(declared) if declared else unit_in_name(name)
    # Off the sphere an hour is a time of day, whose turn is 12 hours or 24.
    if unit == "hours" and expect.coords != "latlon" and declared != "hourangle":
        unit = None
    if declared and unit is None:
        return usual, (
            f"{WARNING}the unit of {name} is {declared!r}, which is no unit of angle. "
            f"Its values are read as {usual}: check the columns and manifold.coords."
        )
    # A name is weaker than a declaration: it overrules no key that the user could have set.
    if not declared and expect.other_unit and unit in {"degrees", "radians"} - {usual}:
        return usual, (
            f"{WARNING}by its name, {name} looks like {unit}, but it is read as {usual}. "
            f"If it is in {unit}, {expect.other_unit}."
        )
    return unit or usual, ""
