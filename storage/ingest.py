"""From a user's files to a point store."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import replace

from georce.errors import InputError
from georce.storage import files
from georce.storage.options import ReadOptions
from georce.storage.readers.formats import open_reader
from georce.storage.readers.inputs import Inputs, find_inputs
from georce.storage.rows.columns import listing, plain
from georce.storage.rows.raw import NoRowsError, Progress, Reader
from georce.storage.source import Expectation
from georce.storage.store.chunks import FORMAT_VERSION
from georce.storage.store.reading import StoreSource
from georce.storage.store.staging import holds
from georce.storage.store.writing import StoreSpec, in_rows, write_store


def ingest(
    paths: Sequence[str],
    to: str,
    options: ReadOptions,
    expect: Expectation = Expectation(),  # noqa: B008 (it is frozen)
    progress: Progress | None = None,
    overwrite: bool = False,
) -> StoreSource:
    """Write the rows of files, globs and folders to a store at `to`.

    A store made from the same unchanged files and options is left as it is. Any other is
    replaced only with `overwrite`, and only once the new one is whole.
    """
    return ingest_inputs(find_inputs(paths), str(to), options, expect, progress, overwrite)


def recipe_of(inputs: Inputs, options: ReadOptions, expect: Expectation) -> str:
    """A digest of all that decides what a store will hold, apart from the manifold's check."""
    stamps = [(files.redact(file.url), file.stamp, file.partition) for file in inputs.files]
    facts = [FORMAT_VERSION, stamps, options.model_dump(exclude_defaults=True), expect.roles]
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()


def ingest_inputs(
    inputs: Inputs,
    to: str,
    options: ReadOptions,
    expect: Expectation,
    progress: Progress | None,
    overwrite: bool = False,
) -> StoreSource:
    """`ingest`, for files that have been found."""
    to = files.absolute(to)
    recipe = recipe_of(inputs, options, expect)
    if holds(to, recipe, overwrite):
        return StoreSource(to)

    def require_unchanged() -> None:
        if recipe_of(find_inputs(inputs.paths), options, expect) != recipe:
            raise InputError(
                f"{inputs.name} changed while it was being read. Try again once it is complete."
            )

    readers = _open_readers(inputs, options, expect)
    spec = StoreSpec(
        url=to,
        name=inputs.name,
        schema=replace(readers[0].schema, dtype=max(reader.schema.dtype for reader in readers)),
        recipe=recipe,
        overwrite=overwrite,
        skip=options.on_invalid == "skip",
        description={"options": options.model_dump(exclude_defaults=True)},
    )
    report = in_rows(progress, [file.size for file in inputs.files])
    write_store(spec, readers, expect.check, report, require_unchanged)
    source = StoreSource(to, checked=True)
    if progress:
        progress(source.n_rows, source.n_rows)
    return source


def _open_readers(inputs: Inputs, options: ReadOptions, expect: Expectation) -> list[Reader]:
    """A reader for each file that has rows, all giving the same coordinates in the same order."""
    readers: list[Reader] = []
    notes = list(inputs.notes)
    for file in inputs.files:
        try:
            reader = open_reader(file, options, expect.roles)
        except NoRowsError:
            if len(inputs.files) == 1:
                raise
            notes.append(f"{file.name} has no rows.")
            continue
        if readers:
            first, names = _names(readers[0]), _names(reader)
            if names != first and sorted(names) == sorted(first):
                in_order = options.model_copy(update={"columns": readers[0].schema.columns})
                reader = open_reader(file, in_order, expect.roles)
            by_name_only = options.columns is None and expect.roles is None and first and names
            if reader.schema.point_shape != readers[0].schema.point_shape or (
                by_name_only and sorted(names) != sorted(first)
            ):
                raise InputError(
                    f"{_summary(reader)}, but {_summary(readers[0])}. Files that are read "
                    "together must agree: choose the same columns in all with --columns."
                )
        readers.append(reader)
    if not readers:
        raise NoRowsError(inputs.name)
    readers[0].notes += notes
    return readers


def _names(reader: Reader) -> list[str]:
    """The names of the coordinates; none if they only have positions."""
    names = [plain(name) for name in reader.schema.columns or ()]
    return [] if all(name.isdecimal() for name in names) else names


def _summary(reader: Reader) -> str:
    names = f" ({listing(reader.schema.columns)})" if reader.schema.columns else ""
    return f"{reader.origin.name} has points of shape {reader.schema.point_shape}{names}"
