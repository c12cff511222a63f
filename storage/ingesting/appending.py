"""Adding the rows of more files to a point store."""

from typing import Any, NamedTuple

from georce.errors import InputError
from georce.storage import files
from georce.storage.ingesting.held_files import mark_of, marks_in, places_of
from georce.storage.ingesting.ingest import digest, recipe_of, with_doubts
from georce.storage.ingesting.parts import Part, Reference, open_parts, statements_of
from georce.storage.options import ReadOptions
from georce.storage.readers.inputs import Inputs, find_inputs
from georce.storage.rows.columns import listing
from georce.storage.rows.conversion import conversion_for
from georce.storage.rows.raw import Progress, UnwantedError
from georce.storage.source import WARNING, Expectation
from georce.storage.store import versions
from georce.storage.store.manifest import Manifest, is_store
from georce.storage.store.reading import StoreSource
from georce.storage.store.staging import draft_of
from georce.storage.store.writing import StoreSpec, in_rows, write_store

# These say what the rows mean, so they hold for the whole store. The rest describe one file.
INHERITED = ("columns", "weights", "group_by", "keep", "where", "missing")


class Appended(NamedTuple):
    """The store before and after an append. The notes of `after` are about this step."""

    before: Manifest
    after: StoreSource


def store_at(to: str) -> StoreSource:
    """The store that rows are to be added to."""
    if not versions.current(to := files.absolute(str(to))) and not is_store(to):
        raise InputError(
            f"There is no store at {files.redact(to)} to append to. Check the path, or leave "
            "--append out to make one."
        )
    return StoreSource(to)


def append(
    paths: list[str],
    to: str,
    options: ReadOptions,
    expect: Expectation,
    progress: Progress | None = None,
    made_for: Expectation | None = None,
) -> Appended:
    """Add the rows of files to a store, all of them or none, once no other writer is at work.

    A file that the store holds already is passed over, so the same command can be given again
    after a crash, or when a glob matches more files. `made_for` is what the store's manifold
    asks, for a store that does not say what its coordinates are.
    """
    inputs = find_inputs(paths)
    with draft_of(url := files.absolute(str(to))) as draft:
        base = StoreSource(url)
        held, said = base.manifest, base.manifest.description
        options = _inherited(options, held)
        convention = said.get("convention", made_for.convention if made_for else "")
        _require_same_coordinates(base, convention, options, expect)
        try:
            parts, notes = _new_parts(inputs, base, options, expect)
        except UnwantedError:
            parts, notes = [], ["None of the new rows meets data.where."]
        if not parts:
            base.notes = notes
            return Appended(held, base)
        counts = {"n_rows": held.n_rows, "n_skipped": held.n_skipped, "n_groups": held.n_groups}
        counts["n_filtered"] = held.n_filtered
        description = said | {
            "convention": convention or expect.convention,
            "statements": statements_of(parts) | said.get("statements", {}),
            "stamps": said.get("stamps", {}) | _stamps(inputs, options, held),
            "marks": [*marks_in(base), *(mark_of(part.file) for part in parts)],
            "earlier": [*said.get("earlier", ()), counts | {"fingerprint": held.fingerprint}],
        }
        recipe = digest([held.recipe, recipe_of(inputs, options, expect)])
        spec = StoreSpec(inputs.name, held.schema, recipe, options, description)
        report = in_rows(progress, [part.file.size for part in parts])
        write_store(draft, spec, parts, expect, report, inputs.require_unchanged, base)
        store = StoreSource(url)
        store.notes = [*notes, *(note for note in store.notes if note not in held.notes)]
        return Appended(held, with_doubts(store, options, expect))


def _inherited(options: ReadOptions, held: Manifest) -> ReadOptions:
    earlier: dict[str, Any] = held.description.get("options", {})
    given = options.model_dump(exclude_defaults=True)
    held_options = ReadOptions(**{key: earlier[key] for key in INHERITED if key in earlier})
    options = ReadOptions(**held_options.model_dump(exclude_defaults=True) | given)
    for key, name in (("where", "condition"), ("keep", "keep"), ("group_by", "keys")):
        if getattr(options, name) != getattr(held_options, name):
            raise InputError(
                f"data.{key} holds for a whole store, and this one was made with "
                f"{earlier.get(key, 'none')}. Leave it out, or ingest into another store."
            )
    return options


def _require_same_coordinates(
    base: StoreSource, convention: str, options: ReadOptions, expect: Expectation
) -> None:
    if not expect.agrees_with(convention):
        raise InputError(
            f"The rows of {base.name} are in {convention}, and the new ones would be in "
            f"{expect.convention}. Convert the new ones, and give the manifold and coords that "
            "the store was made with."
        )
    if conversion_for(base.schema, options, expect).scales is not None:
        raise InputError(
            f"The angles in {base.name} are not in {expect.angle_unit}, as the new ones would be. "
            "Give the --manifold and --coords that it was made with."
        )


def _stamps(inputs: Inputs, options: ReadOptions, held: Manifest) -> dict[str, str]:
    """Other arrays or columns of a file are other rows, so their choice is in the stamp."""
    first = ReadOptions(**held.description.get("options", {}))
    choice = [options.array, options.columns]
    suffix = "" if choice == [first.array, first.columns] else f" {digest(choice)[:16]}"
    return {name: stamp + suffix for name, stamp in inputs.stamps.items()}


def _new_parts(
    inputs: Inputs, base: StoreSource, options: ReadOptions, expect: Expectation
) -> tuple[list[Part], list[str]]:
    """The parts that the store does not hold yet, and the notes on the others."""
    held = base.manifest
    stamps, names = held.description.get("stamps", {}), [name for name, _, _ in held.origins]
    # A file whose stamp is unchanged need not be read to know it.
    same = [n for n, stamp in _stamps(inputs, options, held).items() if stamps.get(n) == stamp]
    unknown = {file.name for file in inputs.files} - {*same}
    statements = held.description.get("statements", {})
    store, parts = Reference(base.name, held.schema, held.notes, True, statements), []
    for part in open_parts(inputs, options, expect, store, unknown) if unknown else ():
        name, place = part.file.name, next(places_of(part, base, expect), None)
        if place is None:
            parts.append(part)
        else:
            same.append(name if name == names[place] else f"{name} (as {names[place]})")
    notes = [f"The store has these already: {listing(sorted(same))}."] if same else []
    changed = {n for n, stamp in inputs.stamps.items() if not stamps.get(n, "").startswith(stamp)}
    if again := [part.file.name for part in parts if part.file.name in changed.intersection(names)]:
        notes.append(
            f"{WARNING}the store had rows from {listing(again)} before. All present rows were "
            "added, so any that were there then count twice."
        )
    return parts, notes
