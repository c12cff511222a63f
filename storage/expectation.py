"""What the readers must know of a manifold: the names of its coordinates, and their unit."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from georce.storage.source import Expectation

# The entries of a 3×3 tensor, as diffusion imaging names them. Its tools disagree on the order.
_TRIANGLES = {
    "upper": ("xx", "xy", "xz", "yy", "yz", "zz"),
    "lower": ("xx", "xy", "yy", "xz", "yz", "zz"),
}
# The two spellings of the aerospace convention. In other sequences, yaw may be about any axis.
_ATTITUDES = {"xyz": ("roll", "pitch", "yaw"), "ZYX": ("yaw", "pitch", "roll")}


class Described(Protocol):
    """The part of a `Space` that bears on reading."""

    name: str
    coords: str | None
    roles: tuple[str, ...] | None

    def check(self, points: np.ndarray) -> list[tuple[np.ndarray, str]]: ...

    def identity(self) -> Mapping[str, Any]: ...


def expectation_of(space: Described) -> Expectation:
    """What `space` asks of its points."""
    coords, roles = space.coords, space.roles
    unit, sequence, other_unit = None, "", ""
    if coords == "latlon":
        unit = "degrees"
    elif coords in ("degrees", "radians"):
        unit = coords
        other_unit = f"set manifold.coords to {'radians' if unit == 'degrees' else 'degrees'}"
    elif coords == "rotvec":
        unit = "radians"
    elif coords == "euler":
        identity = space.identity()
        unit, sequence = "degrees" if identity.get("degrees") else "radians", identity["sequence"]
        other_unit = f"set manifold.degrees to {'false' if unit == 'degrees' else 'true'}"
        roles = roles or _ATTITUDES.get(sequence)
    elif space.name == "spd":
        roles = roles or _TRIANGLES.get(coords or "")
    takes_complex = getattr(space, "takes_complex", False)
    symmetry = getattr(space, "symmetry", "")
    return Expectation(
        space.check, roles, space.name, coords, unit, other_unit, sequence, takes_complex, symmetry
    )
