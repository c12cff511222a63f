"""The coordinator's few operations on points, for NumPy arrays with a row for each."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from georce.geometry.backend import linalg, tiles
from georce.geometry.manifold import Manifold


def _run(function: Callable[..., Any], geometry: Manifold, *arrays: np.ndarray) -> np.ndarray:
    numbers = geometry.coordinates.width if geometry.closed_form else geometry.node_size
    # Hasty code takes a call for every few points, which thousands of groups cannot afford.
    hasty = len(arrays[0]) <= tiles.SMALL_COUNT
    return np.array(tiles.run(function, geometry, arrays, numbers, hasty=hasty))


def decode(geometry: Manifold, rows: np.ndarray) -> np.ndarray:
    return _run(_decode, geometry, rows)


def encode(geometry: Manifold, points: np.ndarray) -> np.ndarray:
    return _run(_encode, geometry, points)


def retract(geometry: Manifold, centers: np.ndarray, steps: np.ndarray) -> np.ndarray:
    return _run(_retract, geometry, centers, steps)


def separation(geometry: Manifold, centers: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The distance, to first order."""
    return _run(_separation, geometry, centers, others)


def resolution(geometry: Manifold, centers: np.ndarray) -> np.ndarray:
    """The distance below which float64 cannot tell a point from each centre."""
    return 4 * np.finfo(float).eps * _run(_magnitude, geometry, centers)


def to_tangent(geometry: Manifold, rows: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Steps at `rows`, as tangent vectors in the user's coordinates."""
    return _run(_to_tangent, geometry, rows, steps)


def to_step(geometry: Manifold, rows: np.ndarray, tangents: np.ndarray) -> np.ndarray:
    """The inverse of `to_tangent`."""
    return _run(_to_step, geometry, rows, tangents)


def _decode(geometry: Manifold, row: Array) -> Array:
    return geometry.coordinates.decode(row)


def _encode(geometry: Manifold, point: Array) -> Array:
    return geometry.coordinates.encode(point)


def _retract(geometry: Manifold, center: Array, step: Array) -> Array:
    return geometry.retract(geometry.anchor(center), step)


def _separation(geometry: Manifold, center: Array, other: Array) -> Array:
    anchor = geometry.anchor(center)
    if geometry.closed_form:
        return linalg.norm(geometry.log(anchor, other))
    origin = geometry.origin(anchor)
    return jnp.sqrt(geometry.lagrangian(anchor, origin, geometry.chart(anchor, other) - origin))


def _magnitude(geometry: Manifold, center: Array) -> Array:
    return geometry.magnitude(center)


def _to_tangent(geometry: Manifold, row: Array, step: Array) -> Array:
    anchor = geometry.anchor(geometry.coordinates.decode(row))
    velocity = jax.jvp(
        lambda x: geometry.unchart(anchor, x),
        (geometry.origin(anchor),),
        (geometry.frame(anchor)(step),),
    )[1]
    return geometry.coordinates.to_tangent(row, velocity)


def _to_step(geometry: Manifold, row: Array, tangent: Array) -> Array:
    center = geometry.coordinates.decode(row)
    anchor = geometry.anchor(center)
    velocity = geometry.coordinates.from_tangent(row, tangent)
    u = jax.jvp(lambda point: geometry.chart(anchor, point), (center,), (velocity,))[1]
    return geometry.step_of(anchor, u)
