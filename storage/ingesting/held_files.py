"""Whether a store holds a file already. The content tells, wherever the file is now.

A file is held if it gives exactly the rows that an earlier file gave, and has that file's mark.
The mark finds the few files worth comparing. It also sets apart two files that differ only in
what is not read, such as the date beside a day's single reading.
"""

import hashlib
from collections.abc import Iterator
from itertools import accumulate

import numpy as np

from georce.storage import files
from georce.storage.ingesting.parts import Part
from georce.storage.readers.inputs import InputFile
from georce.storage.rows.raw import RawRows
from georce.storage.rows.validation import find_faults
from georce.storage.source import Expectation
from georce.storage.store.reading import StoreSource

# All of a small file, and one request of a large one.
MARK_BYTES = 2**16


def mark_of(file: InputFile) -> str:
    """A digest of the size, the first bytes, and the values in folders named key=value."""
    digest = hashlib.sha256(repr([file.size, *file.keys]).encode())
    if not file.is_zarr:
        with files.explained("read", file.url), files.open_binary(file.url) as stream:
            digest.update(stream.read(MARK_BYTES))
    return digest.hexdigest()[:16]


def marks_in(store: StoreSource) -> list[str | None]:
    """One for each file of the store. Those that an early release added have none."""
    marks = store.manifest.description.get("marks", [])
    return [*marks, *[None] * (len(store.manifest.origins) - len(marks))]


def places_of(part: Part, store: StoreSource, expect: Expectation) -> Iterator[int]:
    """The positions, among the store's files, of those that are the same as this one."""
    held, mark = store.manifest, mark_of(part.file)
    starts = [0, *accumulate(count for _, _, count in held.origins)]
    for place, ((name, _, _), other) in enumerate(zip(held.origins, marks_in(store), strict=True)):
        stamp = held.description.get("stamps", {}).get(name, "")
        is_likely = mark == other if other else _may_be(part.file, name, stamp)
        if is_likely and _gives_rows(part, store, range(*starts[place : place + 2]), expect):
            yield place


def _may_be(file: InputFile, name: str, stamp: str) -> bool:
    """Without a mark: a moved or linked file keeps its size and time, and a copy its name."""
    is_namesake = files.basename(name) == files.basename(file.name)
    return is_namesake or stamp.split()[:2] == file.stamp.split()[:2]


def _gives_rows(part: Part, store: StoreSource, rows: range, expect: Expectation) -> bool:
    start = rows.start
    for task in part.tasks():
        raw = task()
        stop = start + len(raw.points)
        if stop > rows.stop or (stop > start and not _are_same(raw, store, start, expect)):
            return False
        start = stop
    return start == rows.stop


def _are_same(raw: RawRows, store: StoreSource, start: int, expect: Expectation) -> bool:
    size, count = store.block_rows, len(raw.points)
    blocks = [store.read(block) for block in range(start // size, -(-(start + count) // size))]
    points, weights, groups = (
        None if parts[0] is None else np.concatenate(parts)[start % size :][:count]
        for parts in zip(*blocks, strict=True)
    )
    assert points is not None
    kept = ~np.isnan(points[:, 0])
    if not kept.all():  # a row that has been corrected since makes it another file
        faults = find_faults(raw, store.schema, expect)
        if faults is None or not faults.mask[~kept].all():
            return False
    pairs = [(raw.points.astype(points.dtype), points)]
    if raw.weights is not None and weights is not None:
        pairs.append((raw.weights, weights))
    if raw.labels is not None and groups is not None:
        ours, theirs = (
            np.array([*each], object) for each in (raw.labels.names, store.group_labels or ())
        )
        pairs.append((ours[raw.labels.codes], theirs[groups]))
    return all(np.array_equal(one[kept], other[kept]) for one, other in pairs)
