"""Orientations of a crystal: rotations q, where q·s is the same point for each symmetry s.

The group acts freely, so this is a manifold with the curvature of the rotations. The main axis is
z and a two-fold axis is x, as in SciPy's `Rotation.create_group`. Two groups have other settings:
211 and 121 have their only axis along x and y, and 312 has a two-fold axis along y.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property, reduce
from math import cos, pi, sin
from typing import Any

import numpy as np

from georce.errors import InputError
from georce.geometry.backend import linalg
from georce.geometry.backend.arrays import Array, xp
from georce.geometry.backend.pytrees import pytree
from georce.geometry.closed_form import ClosedForm
from georce.geometry.coordinates import Coordinates, Faults
from georce.geometry.facts import Facts
from georce.geometry.frechet import Expansion, FrechetFunction
from georce.geometry.manifold import Anchor, Manifold
from georce.geometry.spaces.rotations.coordinates import product, written_as
from georce.geometry.spaces.rotations.rotation import Rotation
from georce.geometry.spaces.spheres.coordinates import Ambient
from georce.geometry.spaces.spheres.frechet import OnSphere
from georce.geometry.spaces.spheres.sphere import GreatCircles

X, Y, Z, DIAGONAL = (1, 0, 0), (0, 1, 0), (0, 0, 1), (3**-0.5,) * 3
# The generators of each proper point group: an axis, and how many turns about it make a whole one.
GENERATORS: dict[str, tuple[tuple[tuple[float, ...], int], ...]] = {
    "1": ((Z, 1),),
    "2": ((Z, 2),),
    "222": ((Z, 2), (X, 2)),
    "4": ((Z, 4),),
    "422": ((Z, 4), (X, 2)),
    "3": ((Z, 3),),
    "32": ((Z, 3), (X, 2)),
    "6": ((Z, 6),),
    "622": ((Z, 6), (X, 2)),
    "23": ((Z, 2), (DIAGONAL, 3)),
    "432": ((Z, 4), (DIAGONAL, 3)),
    "211": ((X, 2),),
    "121": ((Y, 2),),
    "312": ((Z, 3), (Y, 2)),
}
FULL_SYMBOLS = {"112": "2", "321": "32"}
# The Laue class of each of the first eleven, by which diffraction software names it.
LAUE = ("-1", "2/m", "mmm", "4/m", "4/mmm", "-3", "-3m", "6/m", "6/mmm", "m-3", "m-3m")
# A start is found from the most central of this many rows, as judged on this many.
SEEDS, JUDGES = 8, 256
# The cosines of this many rows with every copy of a centre stay in the cache.
CACHED_ROWS = 1024

CONJUGATE = (1, -1, -1, -1)


def symbol_of(key: str, value: Any) -> str | None:
    """The proper group of a symbol or a Laue class; None for no symmetry."""
    symbol = (dict(zip(LAUE, GENERATORS, strict=False)) | FULL_SYMBOLS).get(str(value), str(value))
    if symbol not in GENERATORS:
        raise InputError(
            f"manifold.{key} cannot be {value!r}. It is a proper point group, one of "
            f"{', '.join(GENERATORS)}, or the Laue class of one: {', '.join(LAUE)}."
        )
    return None if symbol == "1" else symbol


@cache
def point_group(symbol: str) -> np.ndarray:
    """Its quaternions (size, 4), one of each pair ±s."""
    turns = [np.r_[cos(pi / n), sin(pi / n) * np.array(axis)] for axis, n in GENERATORS[symbol]]
    group = [np.eye(4)[0]]
    for member in group:
        for new in (product(member, turn) for turn in turns):
            if np.abs(np.array(group) @ new).max() < 1 - 1e-9:
                group.append(np.where(np.abs(new) < 1e-9, 0, new) / np.linalg.norm(new))
    return np.array(group)


def nearest_copy(symbol: str, target: Array, point: Array, second: bool = False) -> Array:
    """The ±point·s nearest to `target`, or the `second`: s maximises |⟨point⁻¹·target, s⟩|."""
    relative = product(point * linalg.constant(CONJUGATE, point), target)
    group = linalg.constant(point_group(symbol), relative, rank=1)
    closeness = xp.abs(linalg.matvec(group, relative))
    best = closeness.argsort(0)[-2] if second else closeness.argmax(0)
    turn = xp.take(linalg.constant(point_group(symbol).T, relative, relative.ndim), best, axis=1)
    return product(point, xp.where(linalg.dot(turn, relative) < 0, -turn, turn))


@dataclass(frozen=True)
class FundamentalZone(Coordinates):
    """Any copy is read, and the one with the least rotation angle is written."""

    spelling: Coordinates
    symbol: str

    def decode(self, row: Array) -> Array:
        return self.spelling.decode(row)

    def encode(self, point: Array) -> Array:
        identity = linalg.constant((1, 0, 0, 0), point)
        return self.spelling.encode(nearest_copy(self.symbol, identity, point))

    def faults(self, rows: np.ndarray) -> Faults:
        return self.spelling.faults(rows)

    def to_tangent(self, row: Array, velocity: Array) -> Array:
        return self.spelling.to_tangent(row, velocity)


@pytree
class Crystal(Rotation):
    symbol: str = "1"

    @cached_property
    def facts(self) -> Facts:
        radius = pi / max(n for _, n in GENERATORS[self.symbol])  # half the least rotation
        return self._round(radius, radius)

    @cached_property
    def closed_form(self) -> ClosedForm:
        return _NearestCopies(self)

    @cached_property
    def reference(self) -> None:
        return None

    def chart(self, anchor: Anchor, point: Array) -> Array:
        return nearest_copy(self.symbol, anchor, point)


class _NearestCopies(GreatCircles):
    distances = ClosedForm.distances  # those of the sphere would miss the copies

    def other_logs(self, anchor: Anchor, point: np.ndarray) -> Iterator[np.ndarray]:
        yield self.towards(anchor, nearest_copy(self.manifold.symbol, anchor, point, second=True))

    def frechet(self, rows: np.ndarray, weights: np.ndarray) -> FrechetFunction:
        return OfOrientations(self.manifold, rows, weights)

    @property
    def seconds(self) -> float:
        return super().seconds + 4e-9 * len(point_group(self.manifold.symbol))

    @property
    def is_quicker_in_numpy(self) -> bool:
        return True


class OfOrientations(FrechetFunction):
    """That of the rotations, on the copies that are nearest to the centre."""

    _copies: np.ndarray | None = None

    @cached_property
    def _all_copies(self) -> np.ndarray:
        group = point_group(self.manifold.symbol).T[:, :, None]
        return product(self.points[:, None], group).transpose(1, 0, 2)

    def _squares(self, centers: np.ndarray) -> np.ndarray:
        cosines = reduce(np.maximum, (np.abs(centers @ copy) for copy in self._all_copies))
        return np.square(2 * np.arccos(cosines.clip(0, 1)))

    def _aligned(self, center: np.ndarray) -> FrechetFunction:
        """A copy within the injectivity radius is the nearest, so most of the last ones stay."""
        manifold, copies = self.manifold, self._copies
        copies = self.points if copies is None else copies
        far = np.flatnonzero(np.abs(center @ copies) < cos(manifold.facts.injectivity_radius / 2))
        if len(far):
            group, points = point_group(manifold.symbol), self.points.take(far, axis=1)
            targets = product(center[:, None], (group * CONJUGATE).T)
            parts = np.array_split(points.T, -(-len(far) // CACHED_ROWS))
            best = np.concatenate([np.abs(part @ targets).argmax(axis=1) for part in parts])
            copies = copies.copy()
            copies[:, far] = product(points, group.T.take(best, axis=1))
        self._copies = copies
        return OnSphere(replace(manifold, coordinates=Ambient((4,))), copies.T, self.weights)

    def start(self) -> np.ndarray:
        """Markley's mean of the copies nearest to a central row."""
        stride = -(-len(self.weights) // JUDGES)
        judges, weights = self.points[:, ::stride], self.weights[::stride]
        seeds = judges[:, :: -(-len(weights) // SEEDS)]
        inverses = (point_group(self.manifold.symbol) * CONJUGATE).T
        targets = product(seeds[:, None], inverses[:, :, None])
        closeness = np.square(np.tensordot(targets, judges, (0, 0))).max(axis=0) @ weights
        return self._aligned(seeds[:, closeness.argmax()]).start()

    def at(self, center: np.ndarray) -> Expansion:
        return self._aligned(center).at(center)


def rotation(
    shape: tuple[int, ...], coords: str, symmetry: str | None = None, **spelling: Any
) -> Manifold:
    written = written_as(shape, coords, **spelling)
    if symmetry is None:
        return Rotation(written, 3)
    return Crystal(FundamentalZone(shape, written, symmetry), 3, symbol=symmetry)
