"""Operations on arrays with a row for each point, on the host or within compiled code."""

from collections.abc import Callable
from typing import Any

import numpy as np

from georce.geometry.backend import linalg, tiles
from georce.geometry.backend.arrays import Array, jax, on_host
from georce.geometry.frechet import columns_of
from georce.geometry.manifold import Manifold
from georce.solver.records import Numbers

# NumPy takes about this many times as long as compiled code. It gets work of up to this long:
# compiling takes some seconds, but only once, and later calls gain from it.
NUMPY_FACTOR, NUMPY_SECONDS = 3, 0.5
# A point is rounded a few times on its way from a row and back.
RESOLUTION = 4 * float(np.finfo(float).eps)


def suits_numpy(manifold: Manifold, count: int) -> bool:
    """Whether this many logarithms are too few to repay compiling."""
    seconds = NUMPY_FACTOR * count * manifold.log_seconds
    return not manifold.needs_jax and seconds < NUMPY_SECONDS


def _run(function: Callable[..., Any], manifold: Manifold, *arrays: Numbers) -> Numbers:
    if not on_host(*arrays):
        return function(manifold, *(each.T for each in arrays)).T
    if manifold.needs_jax:
        return _compiled(function, manifold, *arrays)
    with np.errstate(all="ignore"):
        return np.ascontiguousarray(function(manifold, *map(columns_of, arrays)).T)


def _compiled(function: Callable[..., Any], manifold: Manifold, *arrays: Numbers) -> Numbers:
    numbers = manifold.coordinates.width if manifold.closed_form else manifold.node_size
    # Hasty code takes a call for every few points, which thousands of groups cannot afford.
    hasty = len(arrays[0]) <= tiles.SMALL_COUNT
    return tiles.run(function, manifold, arrays, numbers, hasty=hasty)


def decode(manifold: Manifold, rows: Numbers) -> Numbers:
    return _run(_decode, manifold, rows)


def encode(manifold: Manifold, points: Numbers) -> Numbers:
    return _run(_encode, manifold, points)


def retract(manifold: Manifold, centers: Numbers, steps: Numbers) -> Numbers:
    return _run(_retract, manifold, centers, steps)


def separation(manifold: Manifold, centers: Numbers, others: Numbers) -> Numbers:
    """The distance, to first order."""
    return _run(_separation, manifold, centers, others)


def resolution(manifold: Manifold, centers: Numbers) -> Numbers:
    """The distance below which float64 cannot tell a point from each centre."""
    return RESOLUTION * _run(_magnitude, manifold, centers)


def to_tangent(manifold: Manifold, rows: Numbers, steps: Numbers) -> Numbers:
    """Steps at `rows`, as tangent vectors in the user's coordinates."""
    return _compiled(_to_tangent, manifold, rows, steps)


def to_step(manifold: Manifold, rows: Numbers, tangents: Numbers) -> Numbers:
    """The inverse of `to_tangent`."""
    return _compiled(_to_step, manifold, rows, tangents)


def _decode(manifold: Manifold, row: Array) -> Array:
    return manifold.coordinates.decode(row)


def _encode(manifold: Manifold, point: Array) -> Array:
    return manifold.coordinates.encode(point)


def _retract(manifold: Manifold, center: Array, step: Array) -> Array:
    return manifold.retract(manifold.anchor(center), step)


def _separation(manifold: Manifold, center: Array, other: Array) -> Array:
    anchor = manifold.anchor(center)
    if manifold.closed_form:
        return linalg.norm(manifold.log(anchor, other))
    origin = manifold.origin(anchor)
    return linalg.root(manifold.lagrangian(anchor, origin, manifold.chart(anchor, other) - origin))


def _magnitude(manifold: Manifold, center: Array) -> Array:
    return manifold.magnitude(center)


def _to_tangent(manifold: Manifold, row: Array, step: Array) -> Array:
    anchor = manifold.anchor(manifold.coordinates.decode(row))
    velocity = jax.jvp(
        lambda x: manifold.unchart(anchor, x),
        (manifold.origin(anchor),),
        (manifold.frame(anchor)(step),),
    )[1]
    return manifold.coordinates.to_tangent(row, velocity)


def _to_step(manifold: Manifold, row: Array, tangent: Array) -> Array:
    center = manifold.coordinates.decode(row)
    anchor = manifold.anchor(center)
    velocity = manifold.coordinates.from_tangent(row, tangent)
    u = jax.jvp(lambda point: manifold.chart(anchor, point), (center,), (velocity,))[1]
    return manifold.step_of(anchor, u)
