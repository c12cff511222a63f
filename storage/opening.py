"""The two ways in: a path in a configuration, and whatever a Python caller holds.

Readers are imported when they are needed, so that an array in memory loads none of them.
"""

import inspect
import os
import re
import shutil
import tempfile
import warnings
import weakref
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from georce.errors import InputError
from georce.storage import files
from georce.storage.limits import MEMORY_BLOCK_ROWS, STORE_BLOCK_ROWS, rows_per_block
from georce.storage.options import ReadOptions
from georce.storage.readers.alignment import aligned, index_of
from georce.storage.readers.array_source import ArraySource
from georce.storage.readers.arrays import ArrayReader, read_arrays
from georce.storage.readers.objects import (
    as_array,
    as_labels,
    is_lazy,
    is_table,
    library,
    named_arrays,
)
from georce.storage.redaction import printable
from georce.storage.rows.arrangement import arrangement_of
from georce.storage.rows.conversion import conversion_for
from georce.storage.rows.doubts import doubts
from georce.storage.rows.names import BY_NAMES, stated_order
from georce.storage.rows.raw import Progress
from georce.storage.source import LOOKED_AT, WARNING, Expectation, Source, warnings_in

if TYPE_CHECKING:
    from georce.storage.store.reading import StoreSource

_NOUNS = {"weights": "the weights", "group_by": "the groups"}


def open_path(
    paths: Sequence[str],
    options: ReadOptions,
    expect: Expectation,
    cache: str,
    progress: Progress | None = None,
    n_rows: int | None = None,
) -> Source:
    """Open files, globs or folders as one source.

    A store or a Zarr array is read in place. Anything else is ingested into a store under the
    folder `cache`, which is used again while the files and the options stay the same.
    A store that had `n_rows` rows before others were appended is opened as it was then.
    """
    from georce.storage.ingesting.ingest import ingest_inputs, recipe_of, with_doubts
    from georce.storage.readers.inputs import find_inputs
    from georce.storage.store.manifest import is_store
    from georce.storage.store.reading import FilteredStore, StoreSource

    skip = options.on_invalid == "skip"
    inputs = find_inputs(paths)
    first = inputs.files[0]
    if len(inputs.files) == 1 and first.is_zarr:
        if not is_store(first.url):
            from georce.storage.readers.zarr_arrays import open_zarr

            reader = read_arrays(first.name, open_zarr(first.url, options), options, expect)
            source = scan(reader, options, expect, in_place=True, progress=progress)
            source.url = first.url
            return source
        store = StoreSource(first.url, n_rows=n_rows, pinned=True)
        store.choose_columns(options, expect.roles)
        _read_as_it_is(store, options, expect)
    else:
        stem = re.sub(r"[^\w-]+", "_", files.basename(inputs.paths[0]).partition(".")[0])
        name = f"{stem[:40].strip('_') or 'data'}-{recipe_of(inputs, options, expect)[:16]}.zarr"
        # The store serves any parameters of the manifold, so it keeps the rows that these refuse.
        at_ingest = replace(expect, check=None) if skip else expect
        store = ingest_inputs(inputs, files.join(str(cache), name), options, at_ingest, progress)
    if expect.fit is not None:
        expect, store.checked = store.fitted(expect), False
    if expect.check is not None and skip:
        kept = FilteredStore(store, expect, progress)
        kept.notes = [*kept.notes, *doubts(kept, kept.extremes, options, expect)]
        return kept
    if expect.check is not None and not store.checked:
        store.try_first_block(expect)
    return with_doubts(store, options, expect)


def _read_as_it_is(store: "StoreSource", options: ReadOptions, expect: Expectation) -> None:
    """A store is read as it is, so what it holds must be what the options and the manifold ask."""
    said = store.manifest.description
    is_chosen = options.columns is not None or "columns" in said.get("options", {})
    if arrangement := arrangement_of(store.schema, expect, is_chosen):
        store.arrange(arrangement)
    chosen = options.model_copy(update={"columns": store.columns}) if is_chosen else options
    convert = conversion_for(store.schema, chosen, expect)
    applied = said.get("options", {}).get("missing", ())
    if not set(convert.codes) <= set(applied):
        raise InputError(
            f"A store is read as it is, and {store.name} was made without these values of "
            "data.missing. Ingest the data again with them."
        )
    if convert.scales is not None:
        other = f"{expect.other_unit.capitalize()}, or ingest" if expect.other_unit else "Ingest"
        raise InputError(
            f"A store is read as it is, and the angles in {store.name} are not in "
            f"{expect.angle_unit}. {other} the data again with --manifold and --coords."
        )
    notes = [*(note for note in store.notes if not note.startswith(BY_NAMES)), *convert.notes]
    is_named = stated_order(store.schema.names, expect)
    if expect.coords and not (is_named or expect.agrees_with(said.get("convention", ""))):
        notes.append(
            f"{WARNING}{store.name} was made of rows in {said['convention']}, but they are read in "
            f"{expect.convention}. Give the coords that it was made with."
        )
    store.notes = list(dict.fromkeys(notes))


def open_data(
    data: Any, options: ReadOptions, expect: Expectation, weights: Any = None, groups: Any = None
) -> Source:
    """Open an array, a data frame, a table or a path, with one point in each row.

    `weights` and `groups` have one value for each row, or else name a column. What looks
    wrong is in the source's notes, and is also given as a Python warning.
    """
    source = _open_data(data, options, expect, weights, groups)
    warn_caller(source.notes)
    return source


def warn_caller(notes: Sequence[str]) -> None:
    """Give the warnings among `notes` as Python's own, from the line that called georce."""
    for note in warnings_in(notes):
        frame, level = inspect.currentframe(), 1
        while frame and frame.f_globals.get("__name__", "").startswith("georce."):
            frame, level = frame.f_back, level + 1
        warnings.warn(printable(note.removeprefix(WARNING)), stacklevel=level)


def _open_data(
    data: Any, options: ReadOptions, expect: Expectation, weights: Any, groups: Any
) -> Source:
    data, beside, notes = _computed(data), {}, list[str]()
    for option, values in (("weights", weights), ("group_by", groups)):
        if values is None:
            continue
        if _is_column_of(data, values := _computed(values)):
            values = str(values.name)  # so that it is not taken for a coordinate as well
        if isinstance(values, str | int):
            options = options.model_copy(update={option: values})
        elif getattr(options, option) is not None:
            raise InputError(f"{option} is given both as a column and as values. Give one.")
        else:
            beside[option] = aligned(values, index_of(data), _NOUNS[option], notes)
    if paths := _as_paths(data):
        if beside:
            raise InputError("With a path, give the weights and groups as names of its columns.")
        return _open_through_temporary_store(paths, options, expect)
    weights, groups = beside.get("weights"), beside.get("group_by")
    weights = None if weights is None else as_array(weights, "the weights", options, Expectation())
    groups = None if groups is None else as_labels(groups, options)
    reader = reader_of(data, "the data", options, expect).beside(weights, groups)
    reader.notes += notes
    return scan(reader, options, expect, in_place=is_lazy(data))


def _computed(data: Any) -> Any:
    """Dask's frames and series as pandas's. Its arrays are read in place."""
    return data.compute() if hasattr(data, "divisions") and library(data) == "dask" else data


def reader_of(data: Any, name: str, options: ReadOptions, expect: Expectation) -> ArrayReader:
    """The reader of an array, a table or any other object that holds points."""
    if type(data) is np.ndarray and data.dtype.kind == "f":
        return read_arrays(name, {"": data}, options, expect)
    if is_table(data):
        from georce.storage.readers.frames import open_frame

        return open_frame(data, options, expect, name)
    notes: list[str] = []
    if isinstance(data, Mapping) and library(data) != "xarray":
        index = index_of(data)
        data = {key: aligned(values, index, str(key), notes) for key, values in data.items()}
    reader = read_arrays(name, named_arrays(data, name, options, expect), options, expect)
    reader.notes += notes
    return reader


def scan(
    reader: ArrayReader,
    options: ReadOptions,
    expect: Expectation,
    in_place: bool,
    progress: Progress | None = None,
) -> ArraySource:
    """Check every row of a reader, and give the source that reads them where they are."""
    most = STORE_BLOCK_ROWS if in_place else MEMORY_BLOCK_ROWS
    block_rows = rows_per_block(reader.schema.width, most)
    skip = options.on_invalid == "skip"
    convert = conversion_for(reader.schema, options, expect)
    expect = expect.fitted(
        lambda start: convert(reader.read(start, start + LOOKED_AT)).points,
        reader.n_rows,
        convert.schema.point_shape,
    )
    source = ArraySource(reader, convert, expect, skip, block_rows, in_place, progress)
    source.notes = [*source.notes, *doubts(source, source.extremes, options, expect)]
    return source


def _open_through_temporary_store(
    paths: list[str], options: ReadOptions, expect: Expectation
) -> Source:
    cache = tempfile.mkdtemp(prefix="georce-")
    try:
        source = open_path(paths, options, expect, cache)
    except BaseException:
        shutil.rmtree(cache, ignore_errors=True)
        raise
    weakref.finalize(source, shutil.rmtree, cache, ignore_errors=True)
    return source


def _as_paths(data: Any) -> list[str]:
    if type(data) is np.ndarray:
        return []
    items = data if isinstance(data, list | tuple) else [data]
    is_paths = all(isinstance(item, str | os.PathLike) for item in items)
    return [os.fspath(item) for item in items] if is_paths else []


def _is_column_of(data: Any, values: Any) -> bool:
    """Whether the values are a column that the data have, in whatever order."""
    if getattr(values, "name", None) is None or library(values) != library(data):
        return False
    if library(data) == "astropy":
        return values.name in getattr(data, "colnames", ()) and data[values.name] is values
    if library(data) == "xarray":
        return (
            isinstance(data, Mapping) and values.name in data and data[values.name].equals(values)
        )
    if (
        not hasattr(values, "iloc")
        or values.ndim != 1
        or values.name not in getattr(data, "columns", ())
    ):
        return False
    column = data[values.name]
    return column.equals(values) or (
        values.index.is_unique and column.equals(values.reindex(data.index))
    )
