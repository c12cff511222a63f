"""Points in the well-known text and binary of GIS: POINT (10 50), which is x and then y."""

import math
import re
import struct
from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from georce.storage.rows.columns import POINTS, POINTS_WITH_HEIGHT

NOT_A_POINT = "the value is not a point, as POINT (10 50) is"

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_POINT = re.compile(
    rf"(?i)(?:SRID=\d+; *)?POINT *(Z?M?) *\( *({_NUMBER}(?: +{_NUMBER}){{1,3}}) *\)".encode()
)
_SHAPE = re.compile(
    rb"(?i)(SRID=\d+; *)?((MULTI)?(POINT|LINESTRING|POLYGON)|GEOMETRYCOLLECTION) *Z?M? *(\(|EMPTY)"
)
# A byte order and a type from 1 to 7, with the ISO or PostGIS marks of heights and an SRID.
_HEX = re.compile(
    rb"(?i)(01(0[1-7]0000[2468ace0]0|e9030000|d1070000|b90b0000)|0000000001)[\da-f]{32,}"
)
_HAS_Z, _HAS_SRID, _TYPE_BITS = 0x8000_0000, 0x2000_0000, 0xFFFF
# What nearly every writer makes of a point: little-endian, with no height.
_PLAIN = np.dtype([("order", "u1"), ("type", "<u4"), ("xy", "<f8", 2)])


def point_in(field: bytes) -> list[float]:
    """x, y and z. They are NaN where the field has none, or holds no point."""
    numbers: Iterable[float] = ()
    if found := _POINT.fullmatch(_spaced(field)):
        numbers = [float(text) for text in found[2].split()][: 2 if found[1].upper() == b"M" else 3]
    elif (header := _header(field := _unhexed(field))) and header[1] == 1:
        order, _, count, offset = header
        if len(field) >= offset + 8 * count:
            numbers = struct.unpack_from(f"{order}{count}d", field, offset)
    return [*numbers, *[math.nan] * 3][:3]


def _spaced(field: bytes) -> bytes:
    return field.replace("\u00a0".encode(), b" ").strip()


def _unhexed(field: bytes) -> bytes:
    is_hex = _HEX.fullmatch(field.strip()) and len(field.strip()) % 2 == 0
    return bytes.fromhex(field.decode()) if is_hex else field


def _header(field: bytes) -> tuple[str, int, int, int] | None:
    """The byte order, the type of shape, the number of coordinates and where they start."""
    if len(field) < _PLAIN.itemsize or field[0] > 1:
        return None
    order = "<" if field[0] else ">"
    (code,) = struct.unpack_from(f"{order}I", field, 1)
    extras, shape = divmod(code & _TYPE_BITS, 1000)
    if extras > 3 or not 1 <= shape <= 7 or code & 0x1FFF_0000:
        return None
    return order, shape, 3 if code & _HAS_Z or extras % 2 else 2, 9 if code & _HAS_SRID else 5


def is_shape(field: bytes) -> bool:
    """Whether a field holds a point, a line or a polygon."""
    return bool(_SHAPE.match(_spaced(field)) or _header(_unhexed(field)))


def kind_of_shapes(fields: Iterable[bytes]) -> str | None:
    """The clue for a column in which most fields hold shapes."""
    filled = [field for field in fields if field.strip()]
    shapes = [field for field in filled if is_shape(field)]
    if 2 * len(shapes) <= len(filled):
        return None
    return POINTS if math.isnan(point_in(shapes[0])[2]) else POINTS_WITH_HEIGHT


def points_in(column: pa.Array) -> np.ndarray:
    """`point_in` for a whole column of text or bytes, as (n, 3)."""
    from pyarrow import compute

    column = column.cast(pa.large_binary())
    points = np.full((len(column), 3), np.nan)
    offsets = np.frombuffer(column.buffers()[1], np.int64, len(column) + 1, 8 * column.offset)
    if len(column) and not column.null_count and (np.diff(offsets) == _PLAIN.itemsize).all():
        records = np.frombuffer(column.buffers()[2], _PLAIN, len(column), offsets[0])
        is_plain = (records["order"] == 1) & (records["type"] == 1)
        points[is_plain, :2] = records["xy"][is_plain]
    if np.isnan(points[:, 0]).any():
        pattern = r"^POINT ?\((?P<x>-?\d+(?:\.\d+)?) (?P<y>-?\d+(?:\.\d+)?)\)$"
        parts = compute.extract_regex(column, pattern)
        rows = np.from_dlpack(compute.indices_nonzero(parts.is_valid())).astype(int)
        for axis, texts in enumerate(parts.drop_null().flatten()):
            points[rows, axis] = np.from_dlpack(texts.cast(pa.large_string()).cast(pa.float64()))
    for row in np.flatnonzero(np.isnan(points[:, 0])).tolist():
        points[row] = point_in(column[row].as_py() or b"")
    return points
