"""Synthetic points on any built-in manifold, for `georce generate`."""

import numpy as np

from georce.errors import InputError
from georce.geometry.backend import tiles
from georce.geometry.backend.arrays import Array
from georce.geometry.backend.symmetric import pack
from georce.geometry.manifold import Manifold
from georce.geometry.registry import Space
from georce.geometry.spaces.spd import Entries

# The RMS length of the random steps, in the reference chart's own frame.
SPREAD = 0.8


def sample(space: Space, dim: int, n: int, rng: np.random.Generator) -> np.ndarray:
    """`n` points scattered normally about a fixed centre, in the coordinates of `space`.

    `dim` is the manifold's dimension; for SPD matrices, their side.
    """
    if dim < 1:
        raise InputError(f"The dimension must be at least 1, not {dim}.")
    shape = _point_shape(space, dim)
    geometry = space.bind(shape)
    if space.name != "spd" and geometry.dim != dim:
        raise InputError(f"The manifold {space.name} has dimension {geometry.dim}, not {dim}.")
    geometry = getattr(geometry, "base", geometry)
    steps = rng.normal(size=(n, geometry.dim)) * SPREAD / np.sqrt(geometry.dim)
    if space.name == "ellipsoid":
        steps *= min(getattr(geometry, "axes", [1]))
    if space.name == "spd":
        if space.identity()["metric"] == "frobenius":
            return sample(Space("spd", {"coords": space.coords}), dim, n, rng)
        home = Entries(shape, str(space.coords)).encode(pack(np.eye(dim)))
    else:
        on_chart = np.full((1, geometry.dim), 1 if "fisher" in space.name else 0.5 / np.sqrt(dim))
        home = tiles.run(_from_reference, geometry, [on_chart], geometry.node_size)[0]
    return tiles.run(_scatter, (geometry, home), [steps], geometry.coordinates.width).reshape(
        n, *shape
    )


def _point_shape(space: Space, dim: int) -> tuple[int, ...]:
    if space.name == "spd":
        return (dim, dim) if space.coords == "matrix" else (dim * (dim + 1) // 2,)
    if space.name == "rotation":
        return {"matrix": (3, 3), "rotvec": (3,), "euler": (3,)}.get(space.coords or "", (4,))
    return (dim + 1,) if space.coords in {"ambient", "hyperboloid"} else (dim,)


def _from_reference(geometry: Manifold, z: Array) -> Array:
    return geometry.coordinates.encode(geometry.reference.decode(z))


def _scatter(shared: tuple[Manifold, Array], step: Array) -> Array:
    geometry, home = shared
    anchor = geometry.anchor(geometry.coordinates.decode(home[:, None]))
    return geometry.coordinates.encode(geometry.retract(anchor, step))
