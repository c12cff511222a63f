"""What an Arrow schema says beyond names and types: units, and which columns hold places."""

import json
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import pyarrow as pa

from georce.storage.rows.columns import POINTS
from georce.storage.rows.units import axis_of, bare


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
        crs = geo["crs"] if isinstance(geo.get("crs"), dict) else {}
        projection = crs.get("name", "a projection") if crs.get("type") == "ProjectedCRS" else ""
        clue = {"x": "longitude", "y": "latitude"}.get(field.name) if prefix else POINTS
        yield Leaf(name, field.type, "", clue, projection)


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
