"""The two jobs of writing a store, which any thread or worker can do: checking rows, and blocks."""

import uuid
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from georce.storage import files
from georce.storage.rows.labels import Names
from georce.storage.rows.raw import RawRows, Schema
from georce.storage.rows.validation import blank, block_totals, find_faults, value_range
from georce.storage.source import Expectation, Skipped
from georce.storage.store import manifest, spools


class Part(NamedTuple):
    """Checked rows on their way into a block."""

    points: np.ndarray
    weights: np.ndarray | None
    groups: np.ndarray | None
    lines: np.ndarray
    skipped: np.ndarray
    kept: Any  # an Arrow table


class Checked(NamedTuple):
    """What one task has read. The groups of its rows are positions in `labels`."""

    rows: Part | str  # or the spool that holds them
    size: int
    labels: Names | None
    group_sizes: np.ndarray | None
    skipped: list[Skipped]
    n_filtered: int
    share: float | None


class Stretch(NamedTuple):
    """Some consecutive rows of a part."""

    rows: Part | str
    chosen: slice
    numbering: np.ndarray | None  # of its groups, in the whole store


class Written(NamedTuple):
    """What the store must know of a block."""

    totals: np.ndarray
    entry: list[int]  # of the index
    extremes: tuple[float, float]


def check(task: Callable[[], RawRows], schema: Schema, expect: Expectation, skip: bool) -> Checked:
    raw = task()
    raw.points = raw.points.astype(schema.dtype, copy=False)
    points, weights, labels, count = raw.points, raw.weights, raw.labels, len(raw.points)
    faults, groups, sizes = find_faults(raw, schema, expect), None, None
    skipped = faults.mask if faults else np.zeros(count, bool)
    if faults:
        if not skip:
            raise faults.error()
        points, blanked = blank(points, weights, skipped)
        weights = None if weights is None else blanked
    if labels is not None:
        groups = labels.codes
        if faults:  # a skipped row founds no group
            labels, groups = labels.take(~skipped), np.full(count, -1, np.int32)
            groups[~skipped] = labels.codes
        sizes = np.bincount(labels.codes, minlength=len(labels.names)).astype(np.int32)
    lines = np.arange(raw.lines, raw.lines + count) if isinstance(raw.lines, int) else raw.lines
    names = None if labels is None else Names.of(labels.names)
    records = list(faults.records()) if faults else []
    part = Part(points, weights, groups, lines, skipped, raw.side)
    return Checked(part, count, names, sizes, records, raw.n_filtered, raw.share)


def spooled(checked: Checked, folder: str) -> Checked:
    """With its rows in a file, where the worker that writes their blocks will find them."""
    assert isinstance(checked.rows, Part)
    url, (*arrays, kept) = files.join(folder, uuid.uuid4().hex), checked.rows
    if kept is not None:
        from georce.storage.tables.arrow import to_bytes

        kept = to_bytes(kept)
    spools.write(url, [([*arrays, kept], None)], is_durable=False)
    return checked._replace(rows=url)


def write_blocks(
    arrays: manifest.StoreArrays, first: int, blocks: Sequence[Sequence[Stretch]]
) -> dict[int, Written]:
    """Consecutive blocks, from the number `first` on."""
    unspooled, written = lru_cache(maxsize=1)(_unspooled), {}
    for block, stretches in enumerate(blocks, first):
        parts = []
        for rows, chosen, numbering in stretches:
            part = unspooled(rows) if isinstance(rows, str) else rows
            part = Part._make(None if each is None else each[chosen] for each in part)
            parts.append(
                part if numbering is None else part._replace(groups=numbering[part.groups])
            )
        written[block] = _write(arrays, block, parts)
    return written


def _unspooled(url: str) -> Part:
    *arrays, kept = spools.read(url, 0)[0]
    if kept is not None:
        from georce.storage.tables.arrow import from_bytes

        kept = from_bytes(kept)
    return Part._make((*arrays, kept))


def _write(arrays: manifest.StoreArrays, block: int, parts: list[Part]) -> Written:
    *fields, kept = zip(*parts, strict=True)
    points, weights, groups, lines, skipped = (
        each[0] if len(each) == 1 or each[0] is None else np.concatenate(each) for each in fields
    )
    if kept[0] is not None:
        from georce.storage.tables.arrow import joined, to_bytes

        arrays.kept.write(block, to_bytes(joined(kept)))
    first_line = int(lines[0])
    if (np.diff(lines) != 1).any():
        first_line = manifest.IRREGULAR
        arrays.lines.write(block, lines)
    entry = [
        arrays.points.write(block, points),
        0 if weights is None else arrays.weights.write(block, weights),
        0 if groups is None else arrays.groups.write(block, groups),
        first_line,
    ]
    skipped = skipped if skipped.any() else None
    totals = block_totals(points, weights, skipped, arrays.points.chunk_rows)
    return Written(totals[0], entry, value_range(points, skipped))
