"""Adding the rows of more files to a point store."""

from dataclasses import replace
from typing import Any

from georce.errors import InputError
from georce.storage import files
from georce.storage.ingest import (
    digest,
    names_of,
    open_readers,
    recipe_of,
    require_unchanged,
    stamps_of,
    with_doubts,
)
from georce.storage.options import ReadOptions
from georce.storage.readers.inputs import Inputs, find_inputs
from georce.storage.rows.columns import listing, select, spells_roles
from georce.storage.rows.conversion import conversion_for
from georce.storage.rows.raw import Progress, Reader, Schema
from georce.storage.rows.units import angle_unit
from georce.storage.source import WARNING, Expectation
from georce.storage.store.manifest import Manifest, is_store
from georce.storage.store.reading import StoreSource
from georce.storage.store.swapping import restore
from georce.storage.store.writing import StoreSpec, in_rows, write_store

# These say what the rows mean, so they hold for the whole store. The rest describe one file.
INHERITED = ("columns", "weights", "group_by", "missing")


def store_at(to: str) -> StoreSource:
    """The store that rows are to be added to."""
    restore(to := files.absolute(str(to)))
    if not is_store(to):
        raise InputError(
            f"There is no store at {files.redact(to)} to append to. Check the path, or leave "
            "--append out to make one."
        )
    return StoreSource(to)


def append(
    paths: list[str],
    base: StoreSource,
    options: ReadOptions,
    expect: Expectation,
    progress: Progress | None = None,
) -> StoreSource:
    """Add the rows of files to a store, all of them or none.

    Its notes are about this step. A file that the store holds already is passed over, so the
    same command can be given again after a crash, or when a glob matches more files.
    """
    held, url, found = base.manifest, str(base.url), find_inputs(paths)
    inputs, notes = _not_yet_held(found, held)
    if not inputs.files:
        base.notes = notes
        return base
    options = _inherited(options, held)
    if conversion_for(held.schema, options, expect).scales is not None:
        raise InputError(
            f"The angles in {base.name} are not in {expect.angle_unit}, as the new ones would be. "
            "Give the --manifold and --coords that it was made with."
        )
    readers = _matching_readers(inputs, options, expect, base)
    state = {"n_rows": held.n_rows, "n_skipped": held.n_skipped, "n_groups": held.n_groups}
    description = held.description | {
        "stamps": held.description.get("stamps", {}) | stamps_of(inputs),
        "earlier": [
            *held.description.get("earlier", ()),
            state | {"fingerprint": held.fingerprint},
        ],
    }
    recipe = digest([held.recipe, recipe_of(inputs, options, expect)])
    skip = options.on_invalid == "skip"
    spec = StoreSpec(url, inputs.name, held.schema, recipe, skip=skip, description=description)
    report = in_rows(progress, [file.size for file in inputs.files])
    write_store(spec, readers, expect.check, report, lambda: require_unchanged(found), base)
    store = StoreSource(url)
    store.notes = [*notes, *(note for note in store.notes if note not in held.notes)]
    return with_doubts(store, options, expect)


def _not_yet_held(inputs: Inputs, held: Manifest) -> tuple[Inputs, list[str]]:
    stamps, names = held.description.get("stamps", {}), {name for name, _, _ in held.origins}
    # A Zarr array has no stamp, so it may always have changed.
    same = {
        file.name for file in inputs.files if file.stamp and stamps.get(file.name) == file.stamp
    }
    new = [file for file in inputs.files if file.name not in same]
    notes = [f"The store has these already: {listing(sorted(same))}."] if same else []
    if again := [file.name for file in new if file.name in names]:
        notes.append(
            f"{WARNING}the store had rows from {listing(again)} before. All present rows were "
            "added, so any that were there then count twice."
        )
    return replace(inputs, files=new), notes


def _inherited(options: ReadOptions, held: Manifest) -> ReadOptions:
    earlier: dict[str, Any] = held.description.get("options", {})
    given = options.model_dump(exclude_defaults=True)
    return ReadOptions(**{key: earlier[key] for key in INHERITED if key in earlier} | given)


def _matching_readers(
    inputs: Inputs, options: ReadOptions, expect: Expectation, base: StoreSource
) -> list[Reader]:
    schema = base.schema
    readers = open_readers(inputs, options, expect)
    ours, theirs = names_of(schema), names_of(readers[0].schema)
    if ours != theirs and sorted(ours) == sorted(theirs):
        in_order = options.model_copy(update={"columns": schema.columns})
        readers = open_readers(inputs, in_order, expect)
    for reader in readers:
        if difference := _difference(schema, reader.schema, expect):
            raise InputError(
                f"{reader.origin.name} does not match {base.name}: {difference}. Nothing was added."
            )
    return readers


def _is_in_role_order(names: list[str], roles: tuple[str, ...] | None) -> bool:
    if not roles or len(names) != len(roles) or not spells_roles(names, roles):
        return False
    return select(names, ReadOptions(), roles, "").coordinates == list(range(len(names)))


def _difference(held: Schema, new: Schema, expect: Expectation) -> str | None:
    """Why rows of the schema `new` cannot join those of `held`."""
    ours, theirs = names_of(held), names_of(new)
    # In the same role, lat is the same column as latitude.
    is_alike = all(_is_in_role_order(names, expect.roles) for names in (ours, theirs))
    if ours and theirs and ours != theirs and not is_alike:
        return (
            f"its coordinates are {listing(new.columns or ())}, and the store's "
            f"{listing(held.columns or ())}. Choose them with --columns, or rename them"
        )
    if new.point_shape != held.point_shape:
        return f"its points have shape {new.point_shape}, and the store's {held.point_shape}"
    for noun, one, other in (
        ("weights", held.weights, new.weights),
        ("groups", held.group_by, new.group_by),
    ):
        if (one is None) != (other is None):
            return f"only {'the file' if one is None else 'the store'} has {noun}"
    if new.dtype > held.dtype:
        return f"its numbers are {new.dtype}, and the store's {held.dtype} would round them"
    for one, other in zip(held.units, new.units, strict=False):
        if one and other and (angle_unit(one) or one) != (angle_unit(other) or other):
            return f"it has a column in {other} that the store has in {one}"
    return None
