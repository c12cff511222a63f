"""Sources that are read where they lie, after one scan to check their rows and weigh the blocks."""

import hashlib
import json
import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from georce.storage.rows.doubts import Extremes
from georce.storage.rows.labels import Labels, Names, as_json
from georce.storage.rows.raw import Progress, RawRows, Schema
from georce.storage.rows.validation import (
    Faults,
    blank,
    block_totals,
    find_faults,
    require_mass,
    value_range,
)
from georce.storage.source import Expectation, Rows, Skipped
from georce.threads import in_order


class ScannedSource:
    """A `Source` over rows that a subclass fetches. It remembers only which rows to skip."""

    checked = True
    url: str | None = None
    notes: Sequence[str] = ()
    extremes = Extremes()
    in_memory = False
    n_filtered = 0
    _keeps_groups = False  # whether a group stays even if all its rows are skipped

    def __init__(self, name: str, schema: Schema, n_rows: int, block_rows: int) -> None:
        self.name, self.schema = name, schema
        self.n_rows, self.block_rows = n_rows, block_rows
        self.point_shape = schema.point_shape
        self.columns: Sequence[str] | None = schema.columns
        self.n_skipped = 0
        self.files: Sequence[str] = [name]
        self.group_labels: Sequence[str] | None = None
        self.group_sizes: np.ndarray | None = None
        self._skipped_bits: dict[int, np.ndarray] = {}
        self._group_numbers: np.ndarray | None = None

    def _fetch(self, start: int, stop: int) -> RawRows:
        """Rows as they are, from the start of a block up to the end of one."""
        raise NotImplementedError

    def _scan(
        self, expect: Expectation, skip: bool, blocks_at_once: int, progress: Progress | None
    ) -> None:
        self._expect, self._step = expect, self.block_rows * blocks_at_once
        masses: list[float] = []
        sums = []

        def checked(start: int) -> tuple[Any, ...]:
            raw = self._fetch(start, start + self._step)
            starts = range(0, len(raw.points), self.block_rows)
            blocks = [slice(first, first + self.block_rows) for first in starts]
            ranges = [value_range(raw.points[rows]) for rows in blocks]
            is_finite = all(map(math.isfinite, chain.from_iterable(ranges)))
            return start, raw, blocks, ranges, find_faults(raw, self.schema, expect, is_finite)

        each = in_order if self.in_memory else map
        for start, raw, blocks, ranges, faults in each(checked, range(0, self.n_rows, self._step)):
            skipped, weights = None, raw.weights
            if faults:
                if not skip:
                    raise faults.error()
                skipped = faults.mask
                weights = np.where(skipped, 0.0, 1.0 if weights is None else weights)
                ranges = [value_range(raw.points[rows], skipped[rows]) for rows in blocks]
            for rows, (low, high) in zip(blocks, ranges, strict=True):
                self.extremes = self.extremes.including(low, high, len(masses))
                masses.append(len(raw.points[rows]) if weights is None else _sum(weights[rows]))
            if not self.in_memory:
                sums.append(block_totals(raw.points, raw.weights, skipped, self.block_rows)[:, 1:])
            self._count(start, raw.labels, skipped)
            if progress:
                progress(start + len(raw.points), self.n_rows)
        self.block_weights = np.array(masses, float)
        if sums:
            self.block_sums = np.concatenate(sums)
        if self.n_skipped or not 0 < sum(masses) * max(self.extremes.size, 1) < math.inf:
            table = np.column_stack([self.block_weights, self.block_sums])
            require_mass(self.name, self.n_rows, self.n_skipped, table, next(self.skipped(), None))
        if not self._keeps_groups:
            self._drop_empty_groups()

    @cached_property
    def block_sums(self) -> np.ndarray:
        """Rows in memory are cheap to go back to, so their sums wait until they are wanted."""
        sums = np.empty((len(self.block_weights), self.schema.width))
        for block in range(len(sums)):
            points, weights, _ = self.read(block)
            skipped = np.isnan(points[:, 0]) if block in self._skipped_bits else None
            sums[block] = block_totals(points, weights, skipped, self.block_rows)[0, 1:]
        return sums

    def _count(self, start: int, labels: Labels | None, skipped: np.ndarray | None) -> None:
        """Take the skipped rows out of the counts, and remember them."""
        if skipped is None:
            return
        self.n_skipped += int(skipped.sum())
        for offset in range(0, len(skipped), self.block_rows):
            if (part := skipped[offset : offset + self.block_rows]).any():
                self._skipped_bits[(start + offset) // self.block_rows] = np.packbits(part)
        if labels is not None and self.group_sizes is not None:
            np.subtract.at(self.group_sizes, labels.codes[skipped], 1)

    def _drop_empty_groups(self) -> None:
        if self.group_labels is None or self.group_sizes is None or self.group_sizes.all():
            return
        kept = np.flatnonzero(self.group_sizes)
        self._group_numbers = np.zeros(len(self.group_sizes), np.int32)
        self._group_numbers[kept] = np.arange(len(kept))
        self.group_labels = Names(Names.of(self.group_labels).values[kept])
        self.group_sizes = self.group_sizes[kept]

    def read(self, block: int, count: int = 1) -> Rows:
        """Only a source in memory gives several blocks at once."""
        start = block * self.block_rows
        if not 0 <= start < self.n_rows:
            raise IndexError(f"{self.name} has no block {block}")
        raw, blocks = (
            self._fetch(start, start + count * self.block_rows),
            range(block, block + count),
        )
        points, weights = raw.points, raw.weights
        if not self._skipped_bits.keys().isdisjoint(blocks):
            skipped = np.zeros(len(points), bool)
            for each in self._skipped_bits.keys() & blocks:
                part = skipped[(each - block) * self.block_rows :][: self.block_rows]
                part[:] = np.unpackbits(self._skipped_bits[each], count=len(part))
            points, weights = blank(points, weights, skipped)
        elif self.n_skipped and weights is None:
            weights = np.ones(len(points))
        groups = None if raw.labels is None else raw.labels.codes
        if groups is not None and self._group_numbers is not None:
            groups = self._group_numbers[groups]
        return Rows(points, weights, groups)

    def skipped(self) -> Iterator[Skipped]:
        for faults in self._faults():
            yield from faults.records()

    def _faults(self) -> Iterator[Faults]:
        steps = {block * self.block_rows // self._step for block in self._skipped_bits}
        for step in sorted(steps):
            raw = self._fetch(step * self._step, (step + 1) * self._step)
            if faults := find_faults(raw, self.schema, self._expect):
                yield faults

    def _digest(self, content: bytes) -> str:
        """A fingerprint, given a digest of the rows as they are."""
        digest = hashlib.sha256(content + f"[{json.dumps(self.point_shape)}, ".encode())
        for part in (*as_json(self.group_labels), b"]"):
            digest.update(part)
        for block, bits in self._skipped_bits.items():
            digest.update(b"%d:" % block + bits.tobytes())
        return digest.hexdigest()

    def __getstate__(self) -> dict[str, Any]:
        # Workers need no check, and a user's own may not pickle.
        return {**self.__dict__, "_expect": Expectation()}


def _sum(weights: np.ndarray) -> float:
    with np.errstate(over="ignore"):
        return float(weights.sum())
