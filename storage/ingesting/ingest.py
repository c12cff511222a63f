"""From a user's files to a point store."""

import hashlib
import json
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

from georce.storage import files
from georce.storage.ingesting.held_files import mark_of, places_of
from georce.storage.ingesting.parts import open_parts, statements_of
from georce.storage.limits import PORTION_BYTES, SHARED_INGEST_BYTES
from georce.storage.options import ReadOptions
from georce.storage.readers.inputs import Inputs, find_inputs
from georce.storage.rows.doubts import doubts
from georce.storage.rows.raw import Progress
from georce.storage.source import Expectation
from georce.storage.store import versions
from georce.storage.store.chunks import FORMAT_VERSION
from georce.storage.store.crews import Hire, Workers
from georce.storage.store.reading import StoreSource
from georce.storage.store.staging import Draft
from georce.storage.store.writing import StoreSpec, in_rows, make_store, write_store

# Goes up when the same file and options come to give other rows, so that no old store is reused.
READING_VERSION = 3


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

    A store that holds just these files, read in this way, is left as it is. Any other is
    replaced only with `overwrite`, and only once the new one is whole. `manifold` is the
    section that `expect` came from, which the store keeps for rows that are added later.
    """
    inputs, to = find_inputs(paths), files.absolute(str(to))
    found = None if overwrite else versions.current(to)
    is_other = found and found.recipe not in _recipes(inputs, options, expect)
    if is_other and _holds_just(store := StoreSource(to), inputs, options, expect):
        return with_doubts(store, options, expect)
    store = ingest_inputs(inputs, to, options, expect, progress, overwrite, manifold)
    return with_doubts(store, options, expect)


def with_doubts(store: StoreSource, options: ReadOptions, expect: Expectation) -> StoreSource:
    """The store, with the warnings about its values among its notes."""
    store.notes = [*store.notes, *doubts(store, store.manifest.extremes, options, expect)]
    return store


def recipe_of(inputs: Inputs, options: ReadOptions, expect: Expectation) -> str:
    """A digest of all that decides what a store will hold, apart from the manifold's check.

    The files enter by their stamps, so an equal recipe proves a store current without reading
    them. Another recipe proves nothing.
    """
    # The manifold decides which columns are read, in what unit, and which notes the store keeps.
    reading: list[Any] = [expect.convention, expect.meanings, expect.symmetry]
    reading += [expect.coords == "matrix" and expect.manifold, [n for n, _ in expect.factors]]
    facts = [_first_recipe_of(inputs, options, expect), inputs.stamps, reading]
    return digest([READING_VERSION, *facts])


def _first_recipe_of(inputs: Inputs, options: ReadOptions, expect: Expectation) -> str:
    stamps = [(files.redact(file.url), file.stamp, file.partition) for file in inputs.files]
    roles = expect.meanings if expect.coords in ("upper", "lower") else expect.roles
    return digest([FORMAT_VERSION, stamps, options.model_dump(exclude_defaults=True), roles])


def _recipes(inputs: Inputs, options: ReadOptions, expect: Expectation) -> list[str]:
    """Today's recipe, and then those that the same command had in earlier releases.

    A store with one of those is made anew, since the rules of reading have been mended since.
    """
    first = _first_recipe_of(inputs, options, expect)
    second: list[Any] = [2, first, expect.angle_unit and [expect.angle_unit, expect.coords]]
    if expect.manifold in ("pose", "shape", "rotation") or expect.takes_complex:
        second.append([expect.manifold, expect.coords, expect.sequence, expect.symmetry])
    return [recipe_of(inputs, options, expect), digest(second), first]


def digest(facts: list[Any]) -> str:
    """A digest of facts that JSON can hold."""
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()


def _holds_just(
    store: StoreSource, inputs: Inputs, options: ReadOptions, expect: Expectation
) -> bool:
    said = store.manifest.description
    if digest([said.get("options")]) != digest([options.model_dump(exclude_defaults=True)]):
        return False
    parts = open_parts(inputs, options, expect)
    return (
        expect.agrees_with(said.get("convention", ""))
        and len(parts) == len(store.manifest.origins)
        and all(part.schema.point_shape == store.point_shape for part in parts)
        and all(place in places_of(part, store, expect) for place, part in enumerate(parts))
    )


def ingest_inputs(
    inputs: Inputs,
    to: str,
    options: ReadOptions,
    expect: Expectation,
    progress: Progress | None,
    overwrite: bool = False,
    manifold: dict[str, Any] | None = None,
    hire: Hire | None = None,
) -> StoreSource:
    """`ingest`, for files that have been found. Large ones go to the workers that `hire` gives."""
    recipe, *outdated = _recipes(inputs, options, expect)

    def write(draft: Draft) -> None:
        useful = _useful_workers(inputs) if hire else 1
        with hire(useful) if hire and useful > 1 else nullcontext() as workers:
            write_with(workers, draft)

    def write_with(workers: Workers | None, draft: Draft) -> None:
        parts = open_parts(inputs, options, expect, workers=workers)
        description = {
            "options": options.model_dump(exclude_defaults=True),
            "statements": statements_of(parts),
            "convention": expect.convention,
            "stamps": inputs.stamps,
            "marks": [mark_of(part.file) for part in parts],
        }
        spec = StoreSpec(
            name=inputs.name,
            schema=replace(parts[0].schema, dtype=max(part.schema.dtype for part in parts)),
            recipe=recipe,
            options=options,
            description=description | ({"manifold": manifold} if manifold else {}),
        )
        report = in_rows(progress, [part.file.size for part in parts])
        write_store(draft, spec, parts, expect, report, inputs.require_unchanged, workers=workers)

    source = make_store(files.absolute(to), recipe, overwrite, write, outdated)
    if progress and source.checked:
        progress(source.n_rows, source.n_rows)
    return source


def _useful_workers(inputs: Inputs) -> int:
    """One for each file, or for each portion of Parquet's. Other formats are not split."""
    if (size := sum(file.size for file in inputs.files)) < SHARED_INGEST_BYTES:
        return 1
    from georce.storage.readers.arrow_files import footer_of

    is_split = not inputs.files[0].is_zarr and footer_of(inputs.files[0]) is not None
    return max(len(inputs.files), is_split * (2 + size // PORTION_BYTES))
