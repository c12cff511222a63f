"""Synthetic points on any built-in manifold, for `georce generate`."""

import numpy as np

from georce.errors import InputError
from georce.geometry.backend import linalg, tiles
from georce.geometry.backend.arrays import Array
from georce.geometry.backend.symmetric import pack
from georce.geometry.manifold import Manifold
from georce.geometry.registry import Space
from georce.geometry.spaces.spd import Entries

# The RMS length of the random steps, in the reference chart's own frame.
SPREAD = 0.8
# Spaces whose cut locus is as near as π/2 or π/6 get steps this much shorter.
CLOSED_UP = 0.25
SIZED_OTHERWISE = ("spd", "shape", "grassmann", "pose", "product")


def sample(space: Space, dim: int, n: int, rng: np.random.Generator) -> np.ndarray:
    """`n` points scattered normally about a fixed centre, in the coordinates of `space`.

    `dim` is the manifold's dimension; for SPD matrices their side, for shapes the number of
    landmarks, and for subspaces the length of a vector. Poses and products have their own.
    """
    if dim < 1:
        raise InputError(f"The dimension must be at least 1, not {dim}.")
    shape = _point_shape(space, dim)
    geometry = space.bind(shape)
    if space.name not in SIZED_OTHERWISE and geometry.dim != dim:
        raise InputError(f"The manifold {space.name} has dimension {geometry.dim}, not {dim}.")
    return _scattered(space, shape, n, rng).reshape(n, *shape)


def _scattered(
    space: Space, shape: tuple[int, ...], n: int, rng: np.random.Generator
) -> np.ndarray:
    geometry = space.bind(shape)
    if space.factors:
        return np.hstack([_scattered(f.space, (f.columns or 0,), n, rng) for f in space.factors])
    if space.name == "spd" and space.identity()["metric"] in ("frobenius", "bures_wasserstein"):
        return _scattered(Space("spd", {"coords": space.coords}), shape, n, rng)
    geometry = getattr(geometry, "base", geometry)
    steps = rng.normal(size=(n, geometry.dim)) * SPREAD / np.sqrt(geometry.dim)
    if space.name == "ellipsoid":
        steps *= min(getattr(geometry, "axes", [1]))
    elif space.name in ("shape", "grassmann", "projective") or space.identity().get("symmetry"):
        steps *= CLOSED_UP
    home = _home(space, geometry)
    if n <= tiles.SMALL_COUNT and not geometry.needs_jax:
        return np.ascontiguousarray(_scatter((geometry, home), steps.T).T)
    return tiles.run(_scatter, (geometry, home), [steps], geometry.coordinates.width)


def _home(space: Space, geometry: Manifold) -> np.ndarray:
    """The centre, as a flat row."""
    shape, width = geometry.coordinates.shape, geometry.coordinates.width
    if space.name == "spd":
        entries = Entries(shape, str(space.coords))
        return entries.encode(pack(np.eye(entries.side)))
    if space.name == "simplex":
        return np.full(width, 1 / width)
    if space.name in ("shape", "grassmann"):
        return linalg.generic_direction(width)
    place = 1 if "fisher" in space.name else 0.5 / np.sqrt(geometry.dim)
    if space.name == "hyperbolic":
        place *= getattr(geometry, "radius", 1)
    return geometry.coordinates.encode(geometry.reference.decode(np.full(geometry.dim, place)))


def _point_shape(space: Space, dim: int) -> tuple[int, ...]:
    if space.name == "spd":
        return (dim, dim) if space.coords == "matrix" else (dim * (dim + 1) // 2,)
    if space.name == "rotation":
        return {"matrix": (3, 3), "rotvec": (3,), "euler": (3,)}.get(space.coords or "", (4,))
    if space.name == "pose":
        return (4, 4) if space.coords == "matrix" else (7,)
    if space.name in ("shape", "grassmann"):
        given = space.identity()
        return (dim, given.get("dimensions") or given.get("rank") or 2)
    if space.factors:
        if not all(each.columns for each in space.factors):
            raise InputError("To draw points on a product, give each factor its columns.")
        return (sum(each.columns or 0 for each in space.factors),)
    is_embedded = space.coords in {"ambient", "hyperboloid"}
    return (dim + (is_embedded or space.name in ("projective", "simplex")),)


def _scatter(shared: tuple[Manifold, Array], step: Array) -> Array:
    geometry, home = shared
    anchor = geometry.anchor(geometry.coordinates.decode(home[:, None]))
    return geometry.coordinates.encode(geometry.retract(anchor, step))
