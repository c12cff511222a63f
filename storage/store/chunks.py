"""Zarr version 3 arrays that are chunked by rows, uncompressed and checksummed.

Any Zarr reader opens them. They are read and written here directly, which is several times
faster than through the library, and makes a missing chunk an error instead of a fill value.
"""

import io
import json
import math
import struct
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import google_crc32c
import numpy as np

from georce.errors import GeorceError, require_known_format
from georce.storage import files

FORMAT_VERSION = 1
METADATA = "zarr.json"
TEXT = "string"
_WORD = struct.Struct("<I")
CHECKSUM_BYTES = _WORD.size


class DamageError(GeorceError):
    """A file of a store is missing, or is not what it should be."""


class OtherChunkError(DamageError):
    """A chunk is sound, but is not the one that was asked for."""


class _CorruptError(DamageError):
    """A chunk's bytes do not match its checksum."""


def group_metadata(kind: str, **attributes: Any) -> bytes:
    """The metadata of a group that holds georce's data of this kind."""
    marks = {"format": kind, "format_version": FORMAT_VERSION}
    document = {"zarr_format": 3, "node_type": "group", "attributes": marks | attributes}
    return json.dumps(document, indent=1).encode()


def group_attributes(url: str, kind: str) -> dict[str, Any] | None:
    """The attributes of the group at `url`; None if it holds no data of this kind."""
    try:
        attributes = json.loads(files.read_bytes(files.join(url, METADATA)))["attributes"]
        if attributes["format"] != kind:
            return None
        version = int(attributes["format_version"])
    except (FileNotFoundError, KeyError, TypeError):
        return None
    except ValueError:
        raise damage(files.join(url, METADATA), "is damaged") from None
    require_known_format(version, FORMAT_VERSION, files.redact(url))
    return attributes


def damage(url: str, what: str) -> DamageError:
    """The error for a file of a store that cannot be trusted."""
    return DamageError(
        f"{files.redact(url)} {what}. Restore the store from a copy, or delete it and make it "
        "again from the same input; a run can then be resumed."
    )


@dataclass(frozen=True)
class ChunkedArray:
    """An array at `url` with `chunk_rows` rows in each chunk. Its length is set last."""

    url: str
    dtype: str
    chunk_rows: int
    row_shape: tuple[int, ...] = ()
    # For xarray: what the first axis counts, and the others. Several of those get a number each.
    axes: tuple[str, str] = ("row", "coordinate")

    def metadata(self, n_rows: int) -> tuple[str, bytes]:
        """Where the array's description goes, and its content."""
        is_text = self.dtype == TEXT
        layout = {"name": "bytes", "configuration": {"endian": "little"}}
        grid = {"chunk_shape": [self.chunk_rows, *self.row_shape]}
        (first, other), rank = self.axes, len(self.row_shape)
        others = [other] if rank == 1 else [f"{other}_{axis}" for axis in range(rank)]
        document = {
            "zarr_format": 3,
            "node_type": "array",
            "shape": [n_rows, *self.row_shape],
            "data_type": self.dtype,
            "chunk_grid": {"name": "regular", "configuration": grid},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
            "fill_value": "" if is_text else "NaN" if self.dtype.startswith("float") else 0,
            "codecs": [
                {"name": "vlen-utf8", "configuration": {}} if is_text else layout,
                {"name": "crc32c"},
            ],
            "attributes": {},
            "dimension_names": [first, *others],
        }
        return files.join(self.url, METADATA), json.dumps(document).encode()

    @property
    def chunk_bytes(self) -> int:
        """The size of a chunk of numbers, without its checksum."""
        return self.chunk_rows * math.prod(self.row_shape) * self._stored.itemsize

    def chunk_url(self, chunk: int) -> str:
        return files.join(self.url, f"c.{chunk}" + ".0" * len(self.row_shape))

    def encode(self, rows: Any) -> bytes:
        """A chunk: the rows, filled up to the chunk's size, and then their checksum."""
        size = self.chunk_rows * math.prod(self.row_shape)
        if self.dtype == TEXT:
            texts = io.BytesIO()
            texts.write(_WORD.pack(size))
            items = (text.encode(errors="backslashreplace") for text in rows)
            texts.writelines(_WORD.pack(len(item)) + item for item in items)
            texts.write(bytes(4 * (size - len(rows))))
            return _sealed(np.frombuffer(texts.getbuffer(), np.uint8))
        values = np.ascontiguousarray(rows, self._stored).reshape(-1)
        if len(values) < size:
            fill = np.nan if values.dtype.kind == "f" else 0
            values = np.pad(values, (0, size - len(values)), constant_values=fill)
        return _sealed(values.view(np.uint8))

    def write(self, chunk: int, rows: Any) -> int:
        """Write a chunk, and give its checksum. Writing it again, even at once, is harmless."""
        content = self.encode(rows)
        files.write_atomic(self.chunk_url(chunk), content, is_durable=False)
        return int.from_bytes(content[-4:], "little")

    def checksum(self, rows: np.ndarray) -> int:
        """The checksum that a chunk of these rows has."""
        return int.from_bytes(self.encode(rows)[-4:], "little")

    def read(self, chunk: int, checksum: int | None = None) -> np.ndarray:
        """A whole chunk of numbers, read-only, with its rows flattened if they have a shape."""
        content = _content(self.chunk_url(chunk), checksum)
        if len(content) != self.chunk_bytes:
            raise damage(self.chunk_url(chunk), "has the wrong size")
        values = content.view(self._stored)
        return values.reshape(self.chunk_rows, -1) if self.row_shape else values

    def read_text(self, chunk: int) -> Iterator[str]:
        """The items of a chunk of text, row by row."""
        return _texts(_content(self.chunk_url(chunk), None).data)

    def write_all(self, rows: np.ndarray | Sequence[str]) -> None:
        """Write a whole array, with its description."""
        files.makedirs(self.url)
        for chunk, start in enumerate(range(0, len(rows), self.chunk_rows)):
            self.write(
                chunk,
                rows if self.chunk_rows >= len(rows) else rows[start : start + self.chunk_rows],
            )
        files.write_bytes(*self.metadata(len(rows)))

    @property
    def _stored(self) -> np.dtype:
        return np.dtype(self.dtype).newbyteorder("<")


@dataclass(frozen=True)
class ChunkedTable:
    """Columns of any type: a group whose chunks are Arrow streams, each with its checksum."""

    url: str

    def metadata(self, n_rows: int) -> tuple[str, bytes]:
        return files.join(self.url, METADATA), group_metadata("georce-columns", n_rows=n_rows)

    def chunk_url(self, chunk: int) -> str:
        return files.join(self.url, f"{chunk}.arrows")

    def write(self, chunk: int, stream: np.ndarray) -> None:
        files.write_atomic(self.chunk_url(chunk), _sealed(stream), is_durable=False)

    def read(self, chunk: int) -> np.ndarray:
        return _content(self.chunk_url(chunk), None)


def _sealed(octets: np.ndarray) -> bytes:
    return b"".join([octets.data, _WORD.pack(google_crc32c.value(octets))])


def _texts(content: memoryview) -> Iterator[str]:
    end = _WORD.size
    while end < len(content):
        start = end + _WORD.size
        end = start + _WORD.unpack_from(content, end)[0]
        yield str(content[start:end], "utf-8")


def _content(url: str, checksum: int | None) -> np.ndarray:
    if files.is_remote(url):  # it may have been damaged on its way
        with suppress(_CorruptError):
            return _verified(url, checksum)
    return _verified(url, checksum)


def _verified(url: str, checksum: int | None) -> np.ndarray:
    try:
        content = files.read_bytes(url)
    except FileNotFoundError:
        raise damage(url, "is missing") from None
    octets = np.frombuffer(content, np.uint8)[:-4]
    recorded = int.from_bytes(content[-4:], "little")
    if not len(octets) or google_crc32c.value(octets) != recorded:
        raise _CorruptError(*damage(url, "is corrupt: its checksum does not match").args)
    if checksum is not None and recorded != checksum:
        raise OtherChunkError(
            *damage(url, "is not the chunk that this store was written with").args
        )
    return octets
