"""How the user writes a point, and which rows are off the manifold."""

from collections.abc import Callable
from dataclasses import dataclass
from math import prod

import numpy as np

from georce.errors import InputError
from georce.geometry.backend.arrays import Array, jax

Faults = list[tuple[np.ndarray, str]]

# A point may miss its manifold by this share of the manifold's scale: three printed decimals.
PRINTING_ERROR = 2e-3


def refuse(faults: Faults, subject: Callable[[int], str]) -> None:
    """Raise for the first fault, if there is one. `subject` names the row that has it."""
    if found := [(int(mask.argmax()), reason) for mask, reason in faults if mask.any()]:
        row, reason = min(found)
        raise InputError(f"{subject(row)} {reason}.")


@dataclass(frozen=True)
class Coordinates:
    """How the user writes a point. This base class takes rows as they are."""

    shape: tuple[int, ...]

    @property
    def width(self) -> int:
        return prod(self.shape)

    @property
    def is_complex(self) -> bool:
        """Whether the last axis of `shape` holds a real and an imaginary part."""
        return False

    def decode(self, row: Array) -> Array:
        return row

    def encode(self, point: Array) -> Array:
        return point

    def rounding(self, row: Array) -> Array | float:
        """The distance by which `decode` may err, beyond the rounding of the point itself."""
        return 0.0

    def faults(self, rows: np.ndarray) -> Faults:
        """Which finite rows, of shape (n, width), are off the manifold, and why."""
        return []

    def log_faults(self, rows: np.ndarray, ends: np.ndarray) -> Faults:
        """Which geodesics from `rows` to `ends` have no velocity in these coordinates, and why."""
        return []

    def to_tangent(self, row: Array, velocity: Array) -> Array:
        """The velocity of a point as the user's tangent vector: the rate of change of its row."""
        return jax.jvp(self.encode, (self.decode(row),), (velocity,))[1]

    def from_tangent(self, row: Array, tangent: Array) -> Array:
        """The inverse of `to_tangent`."""
        return jax.jvp(self.decode, (row,), (tangent,))[1]
