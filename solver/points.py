"""A manifold's maps, for arrays that have a row for each point."""

from collections.abc import Callable
from typing import Any

import numpy as np

from georce.geometry.backend import linalg, tiles
from georce.geometry.backend.arrays import Array, jax, on_host
from georce.geometry.frechet import columns_of
from georce.geometry.manifold import Manifold
from georce.solver.records import Numbers

# A point is rounded this many times on its way from a row and back.
ROUNDINGS = 4


def _run(function: Callable[..., Any], manifold: Manifold, *arrays: Numbers) -> Numbers:
    if not on_host(*arrays):
        return function(manifold, *(each.T for each in arrays)).T
    with np.errstate(all="ignore"):
        return np.ascontiguousarray(function(manifold, *map(columns_of, arrays)).T)


def _compiled(function: Callable[..., Any], manifold: Manifold, *arrays: Numbers) -> Numbers:
    numbers = manifold.coordinates.width if manifold.closed_form else manifold.cost.node_size
    return tiles.run(function, manifold, arrays, numbers)


def decode(manifold: Manifold, rows: Numbers) -> Numbers:
    return _run(_decode, manifold, rows)


def encode(manifold: Manifold, points: Numbers) -> Numbers:
    return _run(_encode, manifold, points)


def start_at(manifold: Manifold, rows: Numbers) -> Numbers:
    """The points of `rows`, as starts of a descent."""
    return _run(lambda space, row: space.inside(space.coordinates.decode(row)), manifold, rows)


def retract(manifold: Manifold, centers: Numbers, steps: Numbers) -> Numbers:
    return _run(_retract, manifold, centers, steps)


def logarithm(manifold: Any, centers: Numbers, others: Numbers) -> Numbers:
    """In closed form."""
    return _run(
        lambda _, y, a: manifold.closed_form.log(manifold.anchor(y), a), manifold, centers, others
    )


def carried(
    manifold: Manifold, center: np.ndarray, moves: np.ndarray, vectors: np.ndarray, scale: float
) -> np.ndarray:
    """`vectors` at the ends of `moves` from one centre, in the frame at that centre.

    In closed form this is parallel transport, to second order in the move: the derivative of the
    logarithm, by differences over a thousandth of `scale`. Otherwise they stay as they are.
    """
    if not manifold.closed_form:
        return vectors
    centers = center.repeat(len(moves), axis=0)
    ends = retract(manifold, centers, moves)
    shares = 1e-3 * scale / (np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-3 * scale)
    behind, ahead = (
        logarithm(manifold, centers, retract(manifold, ends, way * shares * vectors))
        for way in (-1, 1)
    )
    return (ahead - behind) / (2 * shares)


def separation(manifold: Manifold, centers: Numbers, others: Numbers) -> Numbers:
    """The distance, to first order."""
    return _run(_separation, manifold, centers, others)


def resolution(manifold: Manifold, centers: Numbers) -> Numbers:
    """The distance below which rounding cannot tell a point from each centre."""
    return ROUNDINGS * np.finfo(centers.dtype).eps * _run(_magnitude, manifold, centers)


def to_tangent(manifold: Manifold, rows: Numbers, steps: Numbers) -> Numbers:
    """Steps at `rows`, as tangent vectors in the user's coordinates."""
    if not manifold.cost.can_compile:  # its one chart is the user's coordinates
        return _run(
            lambda space, x, step: space.frame(space.anchor(x)).velocity(step),
            manifold,
            rows,
            steps,
        )
    return _compiled(_to_tangent, manifold, rows, steps)


def to_step(manifold: Manifold, rows: Numbers, tangents: Numbers) -> Numbers:
    """The inverse of `to_tangent`."""
    if not manifold.cost.can_compile:
        return _run(lambda space, x, u: space.step_of(space.anchor(x), u), manifold, rows, tangents)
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
        return linalg.norm(manifold.closed_form.log(anchor, other))
    origin = manifold.origin(anchor)
    return linalg.root(manifold.lagrangian(anchor, origin, manifold.chart(anchor, other) - origin))


def _magnitude(manifold: Manifold, center: Array) -> Array:
    return linalg.once_a_run(manifold.magnitude, center)


def _to_tangent(manifold: Manifold, row: Array, step: Array) -> Array:
    anchor = manifold.anchor(manifold.coordinates.decode(row))
    velocity = jax.jvp(
        lambda x: manifold.unchart(anchor, x),
        (manifold.origin(anchor),),
        (manifold.frame(anchor).velocity(step),),
    )[1]
    return manifold.coordinates.to_tangent(row, velocity)


def _to_step(manifold: Manifold, row: Array, tangent: Array) -> Array:
    center = manifold.coordinates.decode(row)
    anchor = manifold.anchor(center)
    velocity = manifold.coordinates.from_tangent(row, tangent)
    u = jax.jvp(lambda point: manifold.chart(anchor, point), (center,), (velocity,))[1]
    return manifold.step_of(anchor, u)
