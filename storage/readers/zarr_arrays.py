"""Other people's Zarr arrays, version 2 or 3, with any chunks and codecs."""

import asyncio
import json
import math
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import product
from typing import Any

import numpy as np
import zarr
from zarr.abc.store import RangeByteRequest, SuffixByteRequest
from zarr.codecs import ShardingCodec
from zarr.core.buffer import default_buffer_prototype

from georce.errors import GeorceError, InputError
from georce.storage import files
from georce.storage.options import ReadOptions
from georce.storage.readers.annotated import Annotated, column_names
from georce.storage.readers.chunk_cache import ChunkCache
from georce.storage.store.manifest import is_store

# A shard's index has an offset and a length for each of its chunks.
INDEX_ENTRY_BYTES = 16
# Zarr's own default, which object stores bear well.
CONCURRENT_READS = 10


def open_zarr(url: str, options: ReadOptions) -> dict[str, Annotated]:
    """The array at `url`, or the arrays of the group there, by their paths."""
    name = files.redact(url)
    if is_store(url):
        raise InputError(f"{name} is a store already. Run on it by itself; it needs no ingest.")
    with _failure_explained(name, InputError), warnings.catch_warnings(action="ignore"):
        if files.is_remote(url):
            files.filesystem(url)  # a missing back end gets its own advice
        node = zarr.open(url, mode="r")
        members = [("", node)] if isinstance(node, zarr.Array) else node.members(max_depth=None)
    stored = {path: member for path, member in sorted(members) if isinstance(member, zarr.Array)}
    arrays = {
        path: wrap_zarr(stored[path], f"{name}/{path}".rstrip("/"), options) for path in stored
    }
    for path, array in arrays.items():
        folder, slash, own = path.rpartition("/")
        dimensions = _dimensions(stored[path])
        array.is_index |= dimensions == [own]
        labels = arrays.get(f"{folder}{slash}{dimensions[1]}") if len(dimensions) == 2 else None
        if labels is not None and labels.dtype.kind in "SUT" and labels.shape == array.shape[1:]:
            array.columns = column_names(labels[0 : labels.shape[0]])
    return arrays


def _dimensions(array: zarr.Array) -> list[Any]:
    """The names that xarray gives the axes. An array named as its axis holds that axis's labels."""
    in_version_2: Any = array.attrs.get("_ARRAY_DIMENSIONS")
    return list(getattr(array.metadata, "dimension_names", None) or in_version_2 or ())


def wrap_zarr(array: zarr.Array, name: str, options: ReadOptions) -> Annotated:
    """An open Zarr array, read span by span and decoded by its CF attributes."""
    if not isinstance(array, zarr.Array):
        raise InputError(f"For {name}, give one array of the Zarr group, or the group's path.")
    step = array.chunks[0] if array.shape else 1
    edges = range(step, array.shape[0], step) if array.shape else ()
    attributes: dict[str, Any] = array.attrs.asdict()
    # In version 2 xarray keeps its mask in the fill value. For others that is a number.
    if array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in attributes:
        attributes = {"_FillValue": array.fill_value} | attributes
    cache = ChunkCache(_Loader(array, name, options), array.shape, array.dtype, edges)
    return Annotated(cache, attributes, name)


class _Loader:
    """Reads rows, having first made sure that the array is whole and safe to decode."""

    def __init__(self, array: zarr.Array, name: str, options: ReadOptions) -> None:
        self._array, self._name = array, name
        self._needs_all_chunks = options.absent_chunks == "error"
        self._is_vetted = False

    def __call__(self, rows: slice) -> np.ndarray:
        with _failure_explained(self._name, GeorceError):
            if not self._is_vetted:
                self._refuse_pickles()
                if self._needs_all_chunks:
                    self._refuse_absent_chunks()
                self._is_vetted = True
            return np.asarray(self._array[rows])

    def _refuse_pickles(self) -> None:
        metadata = self._array.metadata.to_dict()
        codecs = [metadata.get(key) for key in ("codecs", "filters", "compressor")]
        if "pickle" in json.dumps(codecs, default=repr).lower():
            raise _pickle_error(self._name)

    def _refuse_absent_chunks(self) -> None:
        array = self._array
        grid = list(product(*map(range, _counts(array.shape, array.shards or array.chunks))))
        prefix = f"{array.path}/" if array.path else ""
        keys = [prefix + array.metadata.encode_chunk_key(position) for position in grid]
        absent, total = _finished(_absent(array.store, prefix, keys)), len(keys)
        if array.shards and not absent:
            absent = _finished(_absent_in_shards(array, dict(zip(keys, grid, strict=True))))
            total = math.prod(_counts(array.shape, array.chunks))
        if absent:
            raise InputError(
                f"{self._name} lacks {len(absent):,} of its {total:,} chunks, first "
                f"{absent[0]}, and Zarr would read them as {array.fill_value}. Restore them; or, "
                "if they were left out for holding only that value, set absent_chunks to fill."
            )


def _counts(shape: tuple[int, ...], part: tuple[int, ...]) -> list[int]:
    """How many parts it takes to cover each axis."""
    return [math.ceil(size / step) for size, step in zip(shape, part, strict=True)]


async def _absent_in_shards(array: zarr.Array, shards: dict[str, tuple[int, ...]]) -> list[str]:
    """The chunks that the shards' indexes mark as unwritten, by the sharding specification."""
    codec = next(
        each for each in getattr(array.metadata, "codecs", ()) if isinstance(each, ShardingCodec)
    )
    inner = _counts(array.shards or (), array.chunks)
    has_checksum = len(codec.index_codecs) > 1
    size = INDEX_ENTRY_BYTES * math.prod(inner)
    is_first = getattr(codec.index_location, "value", codec.index_location) == "start"
    where = RangeByteRequest(0, size) if is_first else SuffixByteRequest(size + 4 * has_checksum)
    within, turns = _counts(array.shape, array.chunks), asyncio.Semaphore(CONCURRENT_READS)

    async def absent_in(key: str) -> list[str]:
        async with turns:
            index = await array.store.get(key, default_buffer_prototype(), where)
        # An unwritten chunk has every bit of its offset set, in either byte order.
        offsets = np.frombuffer(index.to_bytes() if index else b"", np.int64, size // 8)[::2]
        unwritten = np.argwhere(offsets.reshape(inner) == -1)
        is_inside = (unwritten + np.multiply(shards[key], inner) < within).all(axis=1)
        return [f"{tuple(place)} in {key}" for place in unwritten[is_inside].tolist()]

    return [chunk for found in await asyncio.gather(*map(absent_in, shards)) for chunk in found]


def _pickle_error(name: str) -> InputError:
    return InputError(
        f"{name} is stored with a pickle codec, which could run code and is never opened. "
        "Save the array with a numeric dtype."
    )


def _finished(coroutine: Any) -> Any:
    """On Zarr's own event loop, which is its one private part in use, or else on a new one."""
    try:
        from zarr.core.sync import sync
    except ImportError:
        with ThreadPoolExecutor(1) as thread:  # the caller's may have a loop, as in a notebook
            return thread.submit(asyncio.run, coroutine).result()
    return sync(coroutine)


async def _absent(store: Any, prefix: str, keys: list[str]) -> list[str]:
    listed = {key async for key in store.list_prefix(prefix)} if store.supports_listing else set()
    return [key for key in keys if key not in listed and not await store.exists(key)]


@contextmanager
def _failure_explained(name: str, kind: type[GeorceError]) -> Iterator[None]:
    try:
        yield
    except GeorceError:
        raise
    except Exception as error:  # each codec and each back end has its own
        if "'pickle'" in str(error):
            raise _pickle_error(name) from None
        raise kind(
            files.redact(f"Cannot read {name}: {error}. If it is damaged, restore it from a copy.")
        ) from None
