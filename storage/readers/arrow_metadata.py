"""What an Arrow schema says beyond names and types: units, and which columns hold places."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import pyarrow as pa

from georce.storage.rows.columns import POINTS
from georce.storage.rows.units import axis_of, bare

# In well-known text; or by its code, for Web Mercator and the UTM zones.
_PROJECTED = re.compile(r'PROJ(?:CR|C)S\["([^"]+)"|^EPSG:(?:3857|32[67]\d\d)$')


class Leaf(NamedTuple):
    """A column of a table, or a field of a struct."""

    name: str
    type: pa.DataType
    unit: str = ""
    clue: str | None = None
    projection: str = ""  # the name of its reference system, if that is not one of angles


def leaves(schema: pa.Schema) -> list[Leaf]:
    """The columns of a table, with the fields of a struct as columns named struct.field."""
    described = _json((schema.metadata or {}).get(b"geo")).get("columns", {})  # GeoParquet
    return [
        leaf
        for field in schema
        for leaf in _leaves(field, "", described.get(field.name, _geoarrow(field)))
    ]


def _leaves(field: pa.Field, prefix: str, geo: dict[str, Any] | None) -> Iterator[Leaf]:
    name, metadata = prefix + field.name, field.metadata or {}
    if pa.types.is_struct(field.type):
        for inner in field.type:
            yield from _leaves(inner, f"{name}.", geo)
    elif geo is None:
        unit = bare((metadata.get(b"units") or metadata.get(b"unit", b"")).decode(errors="replace"))
        yield Leaf(name, field.type, unit, axis_of(unit))
    else:
        clue = {"x": "longitude", "y": "latitude"}.get(field.name) if prefix else POINTS
        yield Leaf(name, field.type, "", clue, _not_in_degrees(geo.get("crs")))


def _not_in_degrees(crs: Any) -> str:
    """The name of a reference system whose places are not degrees, given as PROJJSON or text."""
    if isinstance(crs, str):
        if crs.lstrip().startswith("{"):
            return _not_in_degrees(_json(crs.encode()))
        found = _PROJECTED.search(crs)
        return (found[1] or found[0]) if found else ""
    if not isinstance(crs, dict):
        return ""
    # A compound system has the horizontal one first. A bound one adds a shift of datum to it.
    if inner := crs.get("source_crs") or next(iter(crs.get("components") or ()), None):
        return _not_in_degrees(inner)
    axes = crs.get("coordinate_system", {}).get("axis") or [{}]
    unit = axes[0].get("unit", "degree")
    unit = unit.get("name", "") if isinstance(unit, dict) else unit
    is_flat = str(crs.get("type")).endswith(("ProjectedCRS", "EngineeringCRS"))
    return crs.get("name", "a projection") if is_flat or "degree" not in unit.lower() else ""


def _geoarrow(field: pa.Field) -> dict[str, Any] | None:
    metadata = field.metadata or {}
    name = getattr(field.type, "extension_name", "").encode()
    if not metadata.get(b"ARROW:extension:name", name).startswith(b"geoarrow."):
        return None
    return _json(metadata.get(b"ARROW:extension:metadata"))


def _json(text: bytes | None) -> dict[str, Any]:
    with suppress(ValueError):
        if isinstance(found := json.loads(text or b"{}"), dict):
            return found
    return {}
