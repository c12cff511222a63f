"""Arrow's arrays as NumPy's, as labels, as bytes and as Parquet."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from georce.errors import InputError
from georce.storage import files
from georce.storage.rows.labels import Labels, Names, factorise, label_text, merge_equal


def to_numpy(array: pa.Array) -> np.ndarray:
    """A view of a primitive array, or a copy with NaN for its nulls.

    Arrow's own conversion imports pandas, which takes longer than reading a small file.
    """
    kind = "f" if pa.types.is_floating(array.type) else "i"
    dtype = np.dtype(f"{kind}{array.type.byte_width}")
    validity, content = array.buffers()
    values = np.frombuffer(content or b"", dtype, len(array), array.offset * dtype.itemsize)
    if not array.null_count:
        return values
    present = np.unpackbits(np.frombuffer(validity, np.uint8), bitorder="little").view(bool)
    return np.where(present[array.offset : array.offset + len(array)], values, np.nan)


def distinct(array: pa.Array) -> tuple[np.ndarray, list[Any]]:
    """Each row's code, and the distinct values in order of first appearance."""
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    encoded = array.dictionary_encode(null_encoding="encode")
    return to_numpy(encoded.indices), encoded.dictionary.to_pylist()


def labels_of(array: pa.Array) -> Labels:
    """The labels in a column of any simple type."""
    array = array.storage if isinstance(array, pa.ExtensionArray) else array
    if pa.types.is_signed_integer(array.type) and not array.null_count:
        return factorise(to_numpy(array))
    codes, values = distinct(array)
    return merge_equal(codes, map(label_text, values))


def is_text(kind: pa.DataType) -> bool:
    """Whether a column holds strings, or nothing at all."""
    return kind in (pa.string(), pa.large_string(), pa.string_view(), pa.null())


def plain(array: pa.Array | pa.ChunkedArray) -> pa.Array:
    """In one piece, with no dictionary, and with text in the one type that every kernel takes."""
    array = array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
    array = array.dictionary_decode() if pa.types.is_dictionary(array.type) else array
    return array.cast(pa.string()) if is_text(array.type) and array.type != pa.null() else array


def joined(tables: Sequence[pa.Table]) -> pa.Table:
    """Kept columns end to end, each in a type that holds all of its parts."""
    try:
        return pa.concat_tables(tables, promote_options="permissive").combine_chunks()
    except pa.ArrowException as error:
        raise InputError(
            f"A column of data.keep has different types in different files ({error}). "
            "Store it as one type in all of them."
        ) from None


def texts_of(names: Names) -> pa.ChunkedArray:
    if names.values.dtype.kind in "iu":
        return pa.chunked_array([names.values]).cast(pa.string())
    return pa.chunked_array([pa.array(some, pa.string()) for some in names.slices()], pa.string())


def to_bytes(table: pa.Table) -> np.ndarray:
    """The same for the same values: a slice would bring some of its neighbours along."""
    sink, table = pa.BufferOutputStream(), table.take(np.arange(len(table)))
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return np.frombuffer(sink.getvalue(), np.uint8)


def from_bytes(content: np.ndarray) -> pa.Table:
    return pa.ipc.open_stream(pa.py_buffer(content)).read_all()


def write_parquet(url: str, first: pa.Table, rest: Iterator[pa.Table], **options: Any) -> None:
    """One table at a time, and all of them or nothing."""
    from pyarrow import parquet

    with files.drafted(url) as draft, parquet.ParquetWriter(draft, first.schema, **options) as file:
        file.write_table(first)
        for table in rest:
            file.write_table(table)
