"""Synthetic points on any manifold, for `georce generate`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from georce.errors import InputError
from georce.geometry.backend import linalg
from georce.geometry.backend.symmetric import pack
from georce.geometry.coordinates import Coordinates
from georce.geometry.manifold import Manifold
from georce.geometry.spaces.matrices import spd
from georce.geometry.spaces.spheres.coordinates import Stereographic

Space = Any  # `registry.py` imports this module

# The RMS length of the random steps, in the reference chart's own frame.
SPREAD = 0.8
# Spaces whose cut locus is as near as π/2 or π/6 get steps this much shorter.
CLOSED_UP = 0.25


def _a_column_each(space: Space, dim: int) -> tuple[int, ...]:
    return (dim + (space.coords in ("ambient", "hyperboloid")),)


def _at(place: float, geometry: Any, chart: Coordinates | None = None) -> np.ndarray:
    """The row with this value for each coordinate of the reference chart."""
    point = (chart or geometry.reference.coordinates).decode(np.full(geometry.dim, place))
    return geometry.coordinates.encode(point)


class Sampler(NamedTuple):
    """How points are drawn on one kind of manifold. The defaults suit most."""

    shape: Callable[[Space, int], tuple[int, ...]] = _a_column_each  # of a point, from `dim`
    home: Callable[[Any], np.ndarray] = lambda geometry: _at(0.5 / geometry.dim**0.5, geometry)
    scale: Callable[[Space, Any], float] = lambda *_: 1  # of the steps from that row
    takes_dimension: bool = True  # whether `dim` is the manifold's
    geometry: Callable[[Space, tuple[int, ...]], Manifold] = lambda space, shape: space.bind(shape)


def sample(space: Space, dim: int, n: int, rng: np.random.Generator) -> np.ndarray:
    """`n` points scattered normally about a fixed centre, in the coordinates of `space`.

    `dim` is the manifold's dimension; for SPD matrices their side, for shapes the number of
    landmarks, and for subspaces the length of a vector. Poses and products have their own.
    """
    if dim < 1:
        raise InputError(f"The dimension must be at least 1, not {dim}.")
    shape = space.entry.sampler.shape(space, dim)
    geometry = space.bind(shape)
    if space.entry.sampler.takes_dimension and geometry.dim != dim:
        raise InputError(f"The manifold {space.name} has dimension {geometry.dim}, not {dim}.")
    return _scattered(space, shape, n, rng).reshape(n, *shape)


def _scattered(
    space: Space, shape: tuple[int, ...], n: int, rng: np.random.Generator
) -> np.ndarray:
    if space.factors:
        return np.hstack([_scattered(f.space, (f.columns,), n, rng) for f in space.factors])
    sampler = space.entry.sampler
    geometry = sampler.geometry(space, shape)
    geometry = getattr(geometry, "base", geometry)
    steps = rng.normal(size=(n, geometry.dim)) * SPREAD / np.sqrt(geometry.dim)
    anchor = geometry.anchor(geometry.coordinates.decode(sampler.home(geometry)[:, None]))
    points = geometry.retract(
        anchor, np.ascontiguousarray(steps.T) * sampler.scale(space, geometry)
    )
    return np.ascontiguousarray(geometry.coordinates.encode(points).T)


def _positive_definite(space: Space, shape: tuple[int, ...]) -> Manifold:
    """Steps under these two metrics could leave the cone."""
    if space.takes_singular:
        return spd.spd(shape, space.coords, "affine_invariant")
    return space.bind(shape)


def _identity_matrix(geometry: Any) -> np.ndarray:
    entries = spd.Entries(geometry.coordinates.shape, geometry.coordinates.part)
    return entries.encode(pack(np.eye(entries.side)))


def _columns_of_factors(space: Space, _: int) -> tuple[int, ...]:
    if not all(each.columns for each in space.factors):
        raise InputError("To draw points on a product, give each factor its columns.")
    return (sum(each.columns for each in space.factors),)


AXES = Sampler(lambda _, dim: (dim + 1,), scale=lambda *_: CLOSED_UP)
ELLIPSOID = Sampler(scale=lambda _, geometry: min(getattr(geometry, "axes", [1])))
HYPERBOLIC = Sampler(home=lambda space: _at(0.5 / space.dim**0.5 * space.radius, space))
DISTRIBUTIONS = Sampler(home=lambda geometry: _at(1.0, geometry))
SIMPLEX = Sampler(AXES.shape, lambda geometry: np.full(geometry.dim + 1, 1 / (geometry.dim + 1)))
SPD = Sampler(
    lambda space, side: (side, side) if space.coords == "matrix" else (side * (side + 1) // 2,),
    _identity_matrix,
    takes_dimension=False,
    geometry=_positive_definite,
)
ROTATION = Sampler(
    lambda space, _: {"matrix": (3, 3), "rotvec": (3,), "euler": (3,)}.get(space.coords, (4,)),
    lambda geometry: _at(0.5 / 3**0.5, geometry, Stereographic((3,))),
    lambda space, _: CLOSED_UP if space.symmetry else 1,
)
POSE = Sampler(lambda space, _: (4, 4) if space.coords == "matrix" else (7,), takes_dimension=False)
FRAMES = Sampler(
    lambda space, rows: (rows, space.parameter("dimensions") or space.parameter("rank") or 2),
    lambda geometry: linalg.generic_direction(geometry.coordinates.width),
    AXES.scale,
    takes_dimension=False,
)
PRODUCT = Sampler(_columns_of_factors, takes_dimension=False)
