"""What the readers must know of a manifold: the names of its coordinates, and their unit."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Protocol, Self, TypeVar

import numpy as np

from georce.storage.source import Check, Expectation, Source

# The two spellings of the aerospace convention. In other sequences, yaw may be about any axis.
_ATTITUDES = {"xyz": ("roll", "pitch", "yaw"), "ZYX": ("yaw", "pitch", "roll")}


class Described(Protocol):
    """The part of a `Space` that bears on reading."""

    name: str
    coords: str | None
    roles: tuple[str, ...] | None
    meanings: tuple[str, ...]
    takes_complex: bool
    symmetry: str
    may_hide_misreading: bool

    @property
    def factors(self) -> Sequence[Any]: ...

    @property
    def may_fit(self) -> bool: ...

    @property
    def takes_singular(self) -> bool: ...

    @property
    def notes(self) -> list[str]: ...

    def fitted_to(self, points: np.ndarray) -> Self: ...

    def point_axes(self, shape: tuple[int, ...]) -> int: ...

    def holds(self, points: np.ndarray) -> bool: ...

    def check(self, points: np.ndarray) -> list[tuple[np.ndarray, str]]: ...

    def misreading(self, rows: np.ndarray, names: Sequence[str]) -> str | None: ...

    def parameter(self, key: str) -> Any: ...


def expectation_of(space: Described) -> Expectation:
    """What `space` asks of its points."""
    coords, roles, meanings = space.coords, space.roles, space.meanings
    unit, sequence, other_unit = None, "", ""
    if coords == "latlon":
        unit = "degrees"
    elif coords in ("degrees", "radians"):
        unit = coords
        other_unit = f"set manifold.coords to {'radians' if unit == 'degrees' else 'degrees'}"
    elif coords == "rotvec":
        unit = "radians"
    elif coords == "euler":
        unit = "degrees" if space.parameter("degrees") else "radians"
        sequence = space.parameter("sequence") or ""
        other_unit = f"set manifold.degrees to {'false' if unit == 'degrees' else 'true'}"
        roles = _ATTITUDES.get(sequence)
        meanings = tuple(f"angle about {axis}" for axis in sequence)
    curvature = space.parameter("curvature")
    return Expectation(
        check=space.check,
        roles=roles,
        manifold=space.name,
        coords=coords,
        angle_unit=unit,
        other_unit=other_unit,
        sequence=sequence,
        takes_complex=space.takes_complex,
        symmetry=space.symmetry,
        curvature=curvature if coords == "poincare" and curvature != -1 else None,
        meanings=meanings,
        factors=tuple((each.columns, expectation_of(each.space)) for each in space.factors),
        misreading=space.misreading,
        may_hide_misreading=space.may_hide_misreading,
        point_axes=space.point_axes,
        fit=(lambda points: space.fitted_to(points).check) if space.may_fit else None,
    )


Space = TypeVar("Space", bound=Described)


def open_for(space: Space, opener: Callable[[Expectation], Source]) -> tuple[Space, Source]:
    """The source that `opener` makes for `space`, and the space as it is fitted to those rows."""
    expect, fitted = expectation_of(space), space

    def fit(points: np.ndarray) -> Check:
        nonlocal fitted
        fitted = space.fitted_to(points)
        return fitted.check

    source = opener(replace(expect, fit=expect.fit and fit))
    # Where singular rows are points, no check has held the others to the range of the witnesses.
    if fitted is not space and space.takes_singular:
        blocks = (source.read(block).points for block in range(len(source.block_weights)))
        if not all(fitted.holds(rows.reshape(-1, *source.point_shape)) for rows in blocks):
            fitted = space
    source.notes = [*source.notes, *fitted.notes]
    return fitted, source
