"""The two ways in: a path in a configuration, and whatever a Python caller holds.

Readers are imported when they are needed, so that an array in memory loads none of them.
"""

import os
import re
import shutil
import tempfile
import weakref
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import ValidationError

from georce.errors import InputError, warn
from georce.storage import files
from georce.storage.limits import MEMORY_BLOCK_ROWS, STORE_BLOCK_ROWS, rows_per_block
from georce.storage.options import ReadOptions
from georce.storage.readers.alignment import aligned, index_of
from georce.storage.readers.along import read_along
from georce.storage.readers.array_source import ArraySource
from georce.storage.readers.arrays import ArrayReader, main_key, read_arrays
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
from georce.storage.source import GAPS, LOOKED_AT, WARNING, Expectation, Source, warnings_in

if TYPE_CHECKING:
    from georce.storage.readers.inputs import Inputs
    from georce.storage.store.crews import Hire
    from georce.storage.store.reading import StoreSource

_NOUNS = {"weights": "the weights", "group_by": "the groups"}


def open_path(
    paths: Sequence[str],
    options: ReadOptions,
    expect: Expectation,
    cache: str,
    progress: Progress | None = None,
    n_rows: int | None = None,
    hire: "Hire | None" = None,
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
    if options.is_along_axis:
        return _along(
            first.name, _grid_in(inputs, options), None, options, expect, first.url, progress
        )
    is_zarr = len(inputs.files) == 1 and first.is_zarr
    if is_zarr and (is_store(first.url) or not options.side):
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
        to = files.join(str(cache), name)
        store = ingest_inputs(inputs, to, options, at_ingest, progress, hire=hire)
    if expect.fit is not None:
        expect, store.checked = store.fitted(expect), False
    if expect.check is not None and skip:
        kept = FilteredStore(store, expect, progress)
        kept.notes = [*kept.notes, *doubts(kept, kept.extremes, options, expect)]
        return kept
    if expect.check is not None and not store.checked:
        store.try_first_block(expect)
    return with_doubts(store, options, expect)


def _grid_in(inputs: "Inputs", options: ReadOptions) -> Any:
    """The array or dataset in a file, of which nothing is read yet."""
    from georce.storage.readers import netcdf
    from georce.storage.readers.numpy_files import mapped

    first, *others = inputs.files
    if first.is_zarr and not (others or options.dim or options.columns or options.weights):
        from georce.storage.readers.zarr_arrays import open_zarr

        arrays = open_zarr(first.url, options)
        return arrays[main_key(first.name, arrays, options, set()) or next(iter(arrays))]
    start = b"" if first.is_zarr else files.read_range(first.url, 0, 8)
    if not others and (first.is_zarr or netcdf.is_netcdf(start)):
        return netcdf.open_dataset(first)
    if not others and start.startswith(b"\x93NUMPY") and not files.is_remote(first.url):
        return mapped(first)
    raise InputError(
        f"axis and dim take one Zarr array or group, NetCDF file or local .npy file, and "
        f"{inputs.name} is none. Open it with xarray, and pass that or save it with to_zarr."
    )


def _along(
    name: str,
    data: Any,
    weights: Any,
    options: ReadOptions,
    expect: Expectation,
    url: str | None = None,
    progress: Progress | None = None,
) -> Source:
    reader, grid = read_along(name, data, weights, options, expect)
    source = scan(reader, options, expect, bool(url) or is_lazy(data), progress)
    source.url, source.grid = url, grid
    if source.n_skipped:
        source.notes = [*source.notes, f"{source.n_skipped:,} of {source.n_rows:,} points {GAPS}"]
    return source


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
    wrong is in the source's notes, and is also given as a Python warning. The source's `options`
    have the columns that they name.
    """
    data, notes = _computed(data), list[str]()
    options, beside = _with_columns_named(data, options, weights, groups, notes)
    source: Any = _open_data(data, options, expect, beside, notes)
    source.options = options
    warn_caller(source.notes)
    return source


def warn_caller(notes: Sequence[str]) -> None:
    """Give the warnings among `notes` as Python's own, from the line that called georce."""
    for note in warnings_in(notes):
        warn(printable(note.removeprefix(WARNING)))


def _with_columns_named(
    data: Any, options: ReadOptions, weights: Any, groups: Any, notes: list[str]
) -> tuple[ReadOptions, dict[str, Any]]:
    """The options with those that name columns, and the others' values by their options."""
    beside = {}
    for option, values in (("weights", weights), ("group_by", groups)):
        if values is None:
            continue
        if _is_column_of(data, values := _computed(values)):
            values = str(values.name)  # so that it is not taken for a coordinate as well
        if isinstance(values, str | int):
            options = options.model_copy(update={option: values})
        elif option == "group_by" and _are_keys(data, values):
            options = _grouped_by(options, values)
        elif options.is_along_axis and option == "weights":
            beside[option] = values
        elif getattr(options, option) is not None:
            raise InputError(f"{option} is given both as a column and as values. Give one.")
        else:
            beside[option] = aligned(values, index_of(data), _NOUNS[option], notes)
    return options, beside


def _open_data(
    data: Any, options: ReadOptions, expect: Expectation, beside: dict[str, Any], notes: list[str]
) -> Source:
    if paths := _as_paths(data):
        if beside:
            raise InputError("With a path, give the weights and groups as names of its columns.")
        return _open_through_temporary_store(paths, options, expect)
    weights, groups = beside.get("weights"), beside.get("group_by")
    if options.is_along_axis:
        options = options if groups is None else options.model_copy(update={"group_by": "groups"})
        return _along("the data", data, weights, options, expect)
    weights = None if weights is None else as_array(weights, "the weights", options, Expectation())
    groups = None if groups is None else as_labels(groups, options)
    reader = reader_of(data, "the data", options, expect).beside(weights, groups)
    reader.notes += notes
    if options.side:
        return scan(reader.shaped(options), options, expect, in_place=False)
    return scan(reader, options, expect, in_place=is_lazy(data))


def _are_keys(data: Any, groups: Any) -> bool:
    """Whether `groups` names columns. A list with an entry for each row holds their labels."""
    entries = [groups] if isinstance(groups, dict) else groups
    if not isinstance(entries, list | tuple) or not entries:
        return False
    if not all(isinstance(each, str | dict) for each in entries):
        return False
    if _as_paths(data) or any(isinstance(each, dict) and "column" in each for each in entries):
        return True
    names = getattr(data, "column_names", getattr(data, "columns", ()))
    return is_table(data) and len(entries) != len(data) and all(each in names for each in entries)


def _grouped_by(options: ReadOptions, keys: Any) -> ReadOptions:
    try:
        return ReadOptions(**options.model_dump(exclude_defaults=True) | {"group_by": keys})
    except ValidationError as error:
        raise InputError(f"groups is {keys!r:.60}: {error.errors()[0]['msg']}.") from None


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
