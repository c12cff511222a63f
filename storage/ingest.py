"""From a user's files to a point store."""

import hashlib
import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from georce.errors import InputError
from georce.storage import files
from georce.storage.options import ReadOptions
from georce.storage.readers.formats import open_reader
from georce.storage.readers.inputs import Inputs, find_inputs
from georce.storage.rows.columns import listing, plain
from georce.storage.rows.conversion import conversion_for
from georce.storage.rows.doubts import doubts
from georce.storage.rows.raw import NoRowsError, Progress, RawRows, Reader, Schema
from georce.storage.rows.units import angle_unit
from georce.storage.source import Expectation
from georce.storage.store.chunks import FORMAT_VERSION
from georce.storage.store.manifest import read_manifest
from georce.storage.store.reading import StoreSource
from georce.storage.store.staging import holds
from georce.storage.store.swapping import restore
from georce.storage.store.writing import StoreSpec, in_rows, write_store

# Goes up when the same file and options come to give other rows, so that no old store is reused.
READING_VERSION = 2


class _Converted:
    """A reader whose rows have no missing-value codes, and are in the manifold's unit."""

    def __init__(self, reader: Reader, options: ReadOptions, expect: Expectation) -> None:
        self._reader, self._convert = reader, conversion_for(reader.schema, options, expect)
        self.origin, self.schema, self.notes = reader.origin, self._convert.schema, reader.notes
        self.notes += self._convert.notes

    def tasks(self) -> Iterator[Callable[[], RawRows]]:
        return (partial(self._run, task) for task in self._reader.tasks())

    def _run(self, task: Callable[[], RawRows]) -> RawRows:
        return self._convert(task())


def ingest(
    paths: Sequence[str],
    to: str,
    options: ReadOptions,
    expect: Expectation = Expectation(),  # noqa: B008 (it is frozen)
    progress: Progress | None = None,
    overwrite: bool = False,
    manifold: dict[str, Any] | None = None,
) -> StoreSource:
    """Write the rows of files, globs and folders to a store at `to`.

    A store made from the same unchanged files and options is left as it is. Any other is
    replaced only with `overwrite`, and only once the new one is whole. `manifold` is the
    section that `expect` came from, which the store keeps for rows that are added later.
    """
    inputs, to = find_inputs(paths), files.absolute(str(to))
    restore(to)
    # The same command may be given again after an upgrade: its own store is then made anew.
    if not overwrite and (found := read_manifest(to)):
        overwrite = found.recipe == _first_recipe_of(inputs, options, expect)
    store = ingest_inputs(inputs, to, options, expect, progress, overwrite, manifold)
    return with_doubts(store, options, expect)


def with_doubts(store: StoreSource, options: ReadOptions, expect: Expectation) -> StoreSource:
    """The store, with the warnings about its values among its notes."""
    store.notes = [*store.notes, *doubts(store, store.manifest.extremes, options, expect)]
    return store


def stamps_of(inputs: Inputs) -> dict[str, str]:
    """What tells each file from a later version of itself."""
    return {file.name: file.stamp for file in inputs.files}


def require_unchanged(inputs: Inputs) -> None:
    """Refuse files that are no longer as they were found."""
    if find_inputs(inputs.paths).files != inputs.files:
        raise InputError(
            f"{inputs.name} changed while it was being read. Try again once it is complete."
        )


def recipe_of(inputs: Inputs, options: ReadOptions, expect: Expectation) -> str:
    """A digest of all that decides what a store will hold, apart from the manifold's check."""
    # The coords decide how angles are converted, and which warnings the store keeps.
    angles = expect.angle_unit and [expect.angle_unit, expect.coords]
    facts = [READING_VERSION, _first_recipe_of(inputs, options, expect), angles]
    # These manifolds also decide which columns are read, or what an orientation map becomes.
    if expect.manifold in ("pose", "shape", "rotation") or expect.takes_complex:
        facts.append([expect.manifold, expect.coords, expect.sequence, expect.symmetry])
    return digest(facts)


def _first_recipe_of(inputs: Inputs, options: ReadOptions, expect: Expectation) -> str:
    """The recipe as the first version of reading had it."""
    stamps = [(files.redact(file.url), file.stamp, file.partition) for file in inputs.files]
    given = options.model_dump(exclude_defaults=True)
    return digest([FORMAT_VERSION, stamps, given, expect.roles])


def digest(facts: list[Any]) -> str:
    """A digest of facts that JSON can hold."""
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()


def ingest_inputs(
    inputs: Inputs,
    to: str,
    options: ReadOptions,
    expect: Expectation,
    progress: Progress | None,
    overwrite: bool = False,
    manifold: dict[str, Any] | None = None,
) -> StoreSource:
    """`ingest`, for files that have been found."""
    to = files.absolute(to)
    recipe = recipe_of(inputs, options, expect)
    if holds(to, recipe, overwrite):
        return StoreSource(to)

    readers = open_readers(inputs, options, expect)
    spec = StoreSpec(
        url=to,
        name=inputs.name,
        schema=replace(readers[0].schema, dtype=max(reader.schema.dtype for reader in readers)),
        recipe=recipe,
        overwrite=overwrite,
        skip=options.on_invalid == "skip",
        description={
            "options": options.model_dump(exclude_defaults=True),
            "stamps": stamps_of(inputs),
        }
        | ({"manifold": manifold} if manifold else {}),
    )
    report = in_rows(progress, [file.size for file in inputs.files])
    write_store(spec, readers, expect.check, report, lambda: require_unchanged(inputs))
    source = StoreSource(to, checked=True)
    if progress:
        progress(source.n_rows, source.n_rows)
    return source


def open_readers(inputs: Inputs, options: ReadOptions, expect: Expectation) -> list[Reader]:
    """A reader for each file that has rows, all giving the same coordinates in the same order."""
    readers: list[Reader] = []
    notes = list(inputs.notes)
    for file in inputs.files:
        try:
            reader = open_reader(file, options, expect)
        except NoRowsError:
            if len(inputs.files) == 1:
                raise
            notes.append(f"{file.name} has no rows.")
            continue
        if readers:
            first, names = names_of(readers[0].schema), names_of(reader.schema)
            if names != first and sorted(names) == sorted(first):
                in_order = options.model_copy(update={"columns": readers[0].schema.columns})
                reader = open_reader(file, in_order, expect)
            by_name_only = options.columns is None and expect.roles is None and first and names
            if reader.schema.point_shape != readers[0].schema.point_shape or (
                by_name_only and sorted(names) != sorted(first)
            ):
                raise InputError(
                    f"{_summary(reader)}, but {_summary(readers[0])}. Files that are read "
                    "together must agree: choose the same columns in all with --columns."
                )
        readers.append(_Converted(reader, options, expect))
        if expect.angle_unit is None:
            _require_same_units(readers[0], readers[-1])
    if not readers:
        raise NoRowsError(inputs.name)
    readers[0].notes += notes
    return readers


def _require_same_units(first: Reader, other: Reader) -> None:
    for ours, theirs in zip(first.schema.units, other.schema.units, strict=False):
        if ours and theirs and (angle_unit(ours) or ours) != (angle_unit(theirs) or theirs):
            raise InputError(
                f"{other.origin.name} has a column in {theirs} that {first.origin.name} has in "
                f"{ours}. Files that are read together must agree: convert one of them."
            )


def names_of(schema: Schema) -> list[str]:
    """The names of the coordinates; none if they only have positions."""
    names = [plain(name) for name in schema.columns or ()]
    return [] if all(name.isdecimal() for name in names) else names


def _summary(reader: Reader) -> str:
    names = f" ({listing(reader.schema.columns)})" if reader.schema.columns else ""
    return f"{reader.origin.name} has points of shape {reader.schema.point_shape}{names}"
