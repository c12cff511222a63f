"""The rows of a product: those of its factors, side by side."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from georce.geometry.backend import linalg
from georce.geometry.backend.arrays import Array, xp
from georce.geometry.coordinates import Coordinates, Faults


def cut(vector: Array, sizes: Iterable[int]) -> list[Array]:
    return [vector[start:end] for start, end in pairwise(accumulate(sizes, initial=0))]


def joined(parts: Sequence[Array]) -> Array:
    """End to end. A part that does not depend on the whole batch is repeated over it."""
    if len({part.shape[1:] for part in parts}) > 1:
        batch = np.broadcast_shapes(*(part.shape[1:] for part in parts))
        parts = [xp.broadcast_to(part, (len(part), *batch)) for part in parts]
    return linalg.join(*parts)


@dataclass(frozen=True)
class SideBySide(Coordinates):
    parts: tuple[Coordinates, ...]
    sizes: tuple[int, ...]  # of the factors' points

    def split(self, row: Array) -> list[Array]:
        """The factors' rows."""
        return cut(row, [each.width for each in self.parts])

    def merge(self, rows: Sequence[Array], is_tangent: bool = False) -> Array:
        """The inverse of `split`."""
        return joined(rows)

    def rows_of_parts(self, rows: np.ndarray) -> list[np.ndarray]:
        return [each.T for each in self.split(rows.T)]

    def _map(self, method: str, *lists: list[Array]) -> list[Any]:
        parts = zip(self.parts, *lists, strict=True)
        return [getattr(part, method)(*given) for part, *given in parts]

    def decode(self, row: Array) -> Array:
        return joined(self._map("decode", self.split(row)))

    def encode(self, point: Array) -> Array:
        return self.merge(self._map("encode", cut(point, self.sizes)))

    def log_faults(self, rows: np.ndarray, ends: np.ndarray) -> Faults:
        found = self._map("log_faults", self.rows_of_parts(rows), self.rows_of_parts(ends))
        return [fault for faults in found for fault in faults]

    def to_tangent(self, row: Array, velocity: Array) -> Array:
        return self.merge(self._map("to_tangent", self.split(row), cut(velocity, self.sizes)), True)

    def from_tangent(self, row: Array, tangent: Array) -> Array:
        return joined(self._map("from_tangent", self.split(row), self.split(tangent)))
