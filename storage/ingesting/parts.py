"""The files of one data set: a reader for each, all giving rows that mean the same."""

from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from contextlib import suppress
from copy import copy
from functools import partial
from typing import Any, NamedTuple

from georce.errors import GeorceError, InputError
from georce.storage.options import ReadOptions
from georce.storage.readers.formats import open_reader
from georce.storage.readers.inputs import InputFile, Inputs
from georce.storage.readers.streams import unpacked
from georce.storage.rows.columns import REORDERED, listing, plain, select, spells_roles
from georce.storage.rows.conversion import CONVERTED, conversion_for
from georce.storage.rows.raw import Heading, NoRowsError, RawRows, Reader, Schema, UnwantedError
from georce.storage.rows.units import require_same_units, unit_in_name
from georce.storage.source import WARNING, Expectation
from georce.storage.store.crews import Workers

# Each part is compared with this many kinds of earlier ones. A data set seldom has three.
MOST_KINDS = 8
# A file whose start does not hold a name has no such column.
HEADER_BYTES = 2**18


class Part:
    """The `Reader` of one file, whose rows are in the manifold's order and unit."""

    def __init__(
        self, file: InputFile, reader: Reader, options: ReadOptions, expect: Expectation
    ) -> None:
        self.file, self.reader = file, reader
        schema, self._shape = reader.schema, None
        if options.side:
            from georce.storage.tables.shaping import Shaping

            self._shape = Shaping(file.name, schema, options)
            schema = self._shape.schema
        self._convert = conversion_for(schema, options, expect)
        self.n_filtered = 0  # in files that were never opened, for which the first part answers
        self.origin, self.schema, self.notes = reader.origin, self._convert.schema, reader.notes
        self.notes += self._convert.notes

    def tasks(self) -> Iterator[Callable[[], RawRows]]:
        return (partial(self._run, task) for task in self.reader.tasks())

    def _run(self, task: Callable[[], RawRows]) -> RawRows:
        return self._convert(self._shape(task()) if self._shape else task())

    def portions(self) -> list["Part"]:
        """Consecutive parts of the file, which workers can read side by side."""
        readers = getattr(self.reader, "portions", lambda: [self.reader])()
        portions = [copy(self) for _ in readers]
        for portion, reader in zip(portions, readers, strict=True):
            portion.reader = reader
        return portions

    def is_at_hand(self) -> bool:
        """Whether this machine has the very file that was found."""
        return self.file.is_unchanged()


class Reference(NamedTuple):
    """The rows that a part must agree with: those of another file, or of a store."""

    name: str
    schema: Schema
    notes: Sequence[str]
    is_store: bool = False
    statements: Mapping[str, Any] = {}  # of a store, from `statements_of`


def open_parts(
    inputs: Inputs,
    options: ReadOptions,
    expect: Expectation,
    store: Reference | None = None,
    only: Container[str] | None = None,
    workers: Workers | None = None,
) -> list[Part]:
    """A part for each file that has rows, or `only` for those with these names.

    They agree with each other, and with `store`.
    """
    stated = store.statements if store else {}
    heading = Heading(*stated["heading"]) if "heading" in stated else None
    readers, heading, notes, n_filtered = _open_readers(
        inputs, options, expect, only, heading, workers
    )
    parts, references = list[Part](), [store] if store else []
    for file, reader in readers:
        part = Part(file, reader, options, expect)
        if references:
            ours, theirs = names_of(references[0].schema), names_of(part.schema)
            if ours != theirs and sorted(ours) == sorted(theirs):
                in_order = options.model_copy(update={"columns": references[0].schema.columns})
                part = Part(file, open_reader(file, in_order, expect, heading), in_order, expect)
        reference = Reference(file.name, part.schema, part.notes)
        for other in references:
            _require_agreement(other, reference, options, expect)
        # One reference of each kind is enough, however many files there are, and so is one warning.
        if all(_kind(each) != _kind(reference) for each in references):
            for other in references:
                part.notes += _on_unstated(other, reference, options)
                part.notes += _on_unstated(reference, other, options)
            references = [*references, reference][:MOST_KINDS]
        parts.append(part)
    _require_one_crystal_frame(parts, store)
    parts[0].notes += notes
    parts[0].n_filtered = n_filtered
    return parts


def statements_of(parts: list[Part]) -> dict[str, Any]:
    """What the files say of themselves that those added later must share, for a store to keep."""
    found = {}
    for part in reversed(parts):
        for key in ("heading", "crystal_frame"):
            if value := getattr(part.reader, key, None):
                found[key] = value
    return found


def _open_readers(
    inputs: Inputs,
    options: ReadOptions,
    expect: Expectation,
    only: Container[str] | None,
    heading: Heading | None,
    workers: Workers | None,
) -> tuple[list[tuple[InputFile, Reader]], Heading | None, list[str], int]:
    """Text without a header gets that of the first file with one, as if `split` had cut them."""
    readers, notes = list[tuple[InputFile, Reader]](), list(inputs.notes)
    unwanted: dict[str, int | None] = {}  # the rows of each
    opened: dict[str, Reader | None] = {}  # by workers, under the present heading
    for file in inputs.files:
        if workers and len(readers) == 1 and not opened:
            jobs = [partial(_try_to_open, each) for each in inputs.files]
            names = (each.url for each in inputs.files)
            opened = dict(zip(names, workers.map((options, expect, heading), jobs), strict=True))
        if only is not None and file.name not in only:
            continue
        reader = own = None
        try:
            reader = opened.get(file.url) or _open_wanted(file, options, expect, heading)
            own = getattr(reader, "heading", None)
        except UnwantedError as error:
            unwanted[file.name] = error.count
        except NoRowsError as error:
            if len(inputs.files) == 1:
                raise
            notes.append(f"{file.name} has no rows.")
            own = error.heading
        if heading is None and (heading := own):
            opened = dict.fromkeys(opened)
            readers = [(each, open_reader(each, options, expect, heading)) for each, _ in readers]
        readers += [(file, reader)] if reader else []
    n_filtered = sum(filter(None, unwanted.values()))
    uncounted = [name for name, count in unwanted.items() if count is None]
    if not readers and unwanted:
        raise UnwantedError(inputs.name, None if uncounted else n_filtered)
    if not readers:
        raise NoRowsError(inputs.name)
    if uncounted:
        notes.append(
            f"By their folders, data.where leaves out {len(uncounted):,} of the files. Those are "
            "not read, so their rows are not counted."
        )
    return readers, heading, notes, n_filtered


def _try_to_open(file: InputFile, how: tuple[Any, ...]) -> Reader | None:
    """In a worker. Whatever fails there is tried again by the coordinator, in its turn."""
    with suppress(GeorceError):
        return _open_wanted(file, *how) if file.is_unchanged() else None
    return None


def _open_wanted(
    file: InputFile, options: ReadOptions, expect: Expectation, heading: Heading | None
) -> Reader:
    _refuse_unwanted(file, options)
    return open_reader(file, options, expect, heading)


def _refuse_unwanted(file: InputFile, options: ReadOptions) -> None:
    """By its folders, unless it may have columns of their names, which take their place."""
    if options.where is None or not file.partition:
        return
    from georce.storage.readers.arrow_files import footer_of
    from georce.storage.tables.pushdown import may_be_wanted

    if file.is_zarr or may_be_wanted(options, file.partition, {}):
        return
    names: Container[str]
    if footer := footer_of(file):
        names = footer[1]
    else:
        with unpacked(file) as stream:
            names = stream.content.read(HEADER_BYTES).replace(b"\0", b"").decode(errors="replace")
    folders = {key: value for key, value in file.partition.items() if key not in names}
    if not may_be_wanted(options, folders, {}):
        raise UnwantedError(file.name, footer[0] if footer else None)


def names_of(schema: Schema) -> list[str]:
    """The names of the coordinates; none if they only have positions."""
    names = [plain(name) for name in schema.columns or ()]
    return [] if all(name.isdecimal() for name in names) else names


def _require_agreement(
    reference: Reference, new: Reference, options: ReadOptions, expect: Expectation
) -> None:
    if difference := _difference(reference, new.schema, options, expect):
        raise InputError(f"{new.name} does not match {reference.name}: {difference}.")
    if expect.angle_unit is None:
        require_same_units((reference.name, reference.schema.units), (new.name, new.schema.units))


def _difference(
    reference: Reference, new: Schema, options: ReadOptions, expect: Expectation
) -> str | None:
    held, whose = reference.schema, "the store's" if reference.is_store else "the other's"
    ours, theirs = names_of(held), names_of(new)
    if reference.is_store:  # it may have been made for no manifold, so its order may be any
        is_alike = all(_is_in_role_order(names, expect.roles) for names in (ours, theirs))
    else:
        is_alike = options.columns is not None or expect.roles is not None
    if ours and theirs and ours != theirs and not is_alike:
        return (
            f"its coordinates are {listing(new.columns or ())}, and {whose} "
            f"{listing(held.columns or ())}. Choose the same ones with --columns, or rename them"
        )
    if new.point_shape != held.point_shape:
        return (
            f"its points have shape {new.point_shape}, and {whose} {held.point_shape}. "
            "Choose the same columns with --columns"
        )
    for noun, one, other in (
        ("weights", held.weights, new.weights),
        ("groups", held.group_by, new.group_by),
    ):
        if (one is None) != (other is None):
            return f"only {'the file' if one is None else 'the store'} has {noun}"
    for noun, own, other_own in (
        ("keys", held.keys, new.keys),
        ("kept columns", held.side, new.side),
    ):
        if len(own) != len(other_own) and (own or noun != "keys" or len(other_own) > 1):
            return f"it has {len(other_own)} {noun}, and {whose} rows have {len(own)}"
    for (name, kind), (_, other_kind) in zip(new.keys, held.keys, strict=False):
        zones = {each.partition(", tz=")[2] for each in (kind, other_kind)}
        if kind.startswith("timestamp") and other_kind.startswith("timestamp") and len(zones) > 1:
            return f"its {name} is {kind}, and {whose} {other_kind}. Store them in one zone"
    if reference.is_store and new.dtype > held.dtype:
        return (
            f"its numbers are {new.dtype}, and the store's {held.dtype} would round them. "
            "Ingest all the files together, with --overwrite"
        )
    return None


def _is_in_role_order(names: list[str], roles: tuple[str, ...] | None) -> bool:
    """In the same role, lat is the same column as latitude."""
    if not roles or len(names) != len(roles) or not spells_roles(names, roles):
        return False
    return select(names, ReadOptions(), roles, "").coordinates == list(range(len(names)))


def _decisions(reference: Reference) -> set[str]:
    """Whether names changed the order of the columns, and whether units changed the values.

    The notes tell, which every release has kept in its stores with these first words.
    """
    starts = (REORDERED, CONVERTED)
    return {start for start in starts if any(note.startswith(start) for note in reference.notes)}


def _kind(reference: Reference) -> tuple[Schema, set[str]]:
    return reference.schema, _decisions(reference)


def _on_unstated(stating: Reference, other: Reference, options: ReadOptions) -> list[str]:
    """Warnings where one part says how it is meant, and another may be meant so without saying."""
    notes, decisions = [], _decisions(stating) - _decisions(other)
    if REORDERED in decisions and not names_of(other.schema) and options.columns is None:
        notes.append(
            f"{WARNING}the columns of {stating.name} are put in order by their names, but "
            f"{other.name} has none, so it is read as {listing(stating.schema.columns or ())}. "
            "If that is not its order, save it with names."
        )
    names = other.schema.columns or ()
    if CONVERTED in decisions and not other.schema.units and not any(map(unit_in_name, names)):
        notes.append(
            f"{WARNING}the angles of {stating.name} are converted from the unit that it states, "
            f"but {other.name} states none, so it is read in {stating.schema.units[0]}. If it is "
            "in another unit, save it with that."
        )
    for option in ("weights", "group_by"):
        ours, theirs = (plain(getattr(each.schema, option) or "0") for each in (stating, other))
        if ours < theirs and not ours.isdecimal() and str(getattr(options, option)).isdecimal():
            notes.append(
                f"{WARNING}by its position, {option} is the column {ours} of {stating.name} but "
                f"{theirs} of {other.name}. If they differ in meaning, give a name instead."
            )
    return notes


def _require_one_crystal_frame(parts: list[Part], store: Reference | None) -> None:
    frames = {store.statements.get("crystal_frame"): store.name} if store else {}
    frames |= {getattr(part.reader, "crystal_frame", None): part.file.name for part in parts}
    if len(frames := {frame: name for frame, name in frames.items() if frame}) > 1:
        (first, one), (second, other) = frames.items()
        raise InputError(
            f"{one} puts the crystal's x axis along {first}, and {other} along {second}, so the "
            "same grain has other angles in each. Find the mean of each kind of map by itself."
        )
