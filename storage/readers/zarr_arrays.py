"""Other people's Zarr arrays, version 2 or 3, with any chunks and codecs."""

import json
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from typing import Any

import numpy as np
import zarr
from zarr.core.sync import sync

from georce.errors import GeorceError, InputError
from georce.storage import files
from georce.storage.options import ReadOptions
from georce.storage.readers.chunk_cache import ChunkCache
from georce.storage.store.manifest import is_store


def open_zarr(url: str, options: ReadOptions) -> dict[str, ChunkCache]:
    """The array at `url`, or the arrays of the group there, by their paths."""
    name = files.redact(url)
    if is_store(url):
        raise InputError(f"{name} is a store already. Run on it by itself; it needs no ingest.")
    with _failure_explained(name, InputError), warnings.catch_warnings(action="ignore"):
        if files.is_remote(url):
            files.filesystem(url)  # a missing back end gets its own advice
        node = zarr.open(url, mode="r")
        members = [("", node)] if isinstance(node, zarr.Array) else node.members(max_depth=None)
    return {
        path: wrap_zarr(member, f"{name}/{path}".rstrip("/"), options)
        for path, member in sorted(members)
        if isinstance(member, zarr.Array)
    }


def wrap_zarr(array: zarr.Array, name: str, options: ReadOptions) -> ChunkCache:
    """An open Zarr array, read span by span."""
    if not isinstance(array, zarr.Array):
        raise InputError(f"For {name}, give one array of the Zarr group, or the group's path.")
    step = array.chunks[0] if array.shape else 1
    edges = range(step, array.shape[0], step) if array.shape else ()
    return ChunkCache(_Loader(array, name, options), array.shape, array.dtype, edges)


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
        sizes = zip(array.shape, array.shards or array.chunks, strict=True)
        grid = product(*(range(math.ceil(size / chunk)) for size, chunk in sizes))
        prefix = f"{array.path}/" if array.path else ""
        keys = [prefix + array.metadata.encode_chunk_key(position) for position in grid]
        if absent := sync(_absent(array.store, prefix, keys)):
            raise InputError(
                f"{self._name} lacks {len(absent):,} of its {len(keys):,} chunks, first "
                f"{absent[0]}, and Zarr would read them as {array.fill_value}. Restore them; or, "
                "if they were left out for holding only that value, set absent_chunks to fill."
            )


def _pickle_error(name: str) -> InputError:
    return InputError(
        f"{name} is stored with a pickle codec, which could run code and is never opened. "
        "Save the array with a numeric dtype."
    )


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
