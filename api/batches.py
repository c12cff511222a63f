"""Means of many sets at once, as a function that JAX can compile, map and differentiate."""

from copy import copy
from dataclasses import replace
from math import prod
from typing import Any, NamedTuple

import numpy as np

from georce.arguments import as_space, pick
from georce.errors import InputError
from georce.geometry.backend.arrays import Array, jax, jnp, on_host
from georce.geometry.complex_parts import as_complex
from georce.geometry.facts import NEEDS_JAX
from georce.geometry.manifold import Manifold
from georce.geometry.registry import Space
from georce.solver.batch_mean.means import means
from georce.solver.settings import Settings
from georce.storage.batches import Batch, read_batch
from georce.storage.expectation import expectation_of

# Gauss nodes on each curve. With fixed shapes there is no second try, so they are twice a panel's.
NODES = 16
# A curve's cost grows as the square of its nodes. One that needs more is for `frechet_mean`.
MOST_NODES = 256


class BatchMean(NamedTuple):
    """JAX arrays with the leading axes of the points. A set without a mean has NaN."""

    mean: Array
    variance: Array
    converged: Array


def batch_mean(
    points: Any, space: Space | str, weights: Any = None, tol: float = 1e-6, *, nodes: int = NODES
) -> BatchMean:
    """The Fréchet mean of each set in `points`, shaped (..., N, *point_shape).

    `weights` broadcast against (..., N). A point of weight 0 may hold anything, so sets of
    different sizes can be padded. It runs on the device and in the precision of `points`, and
    `tol` is raised to what that precision allows. Without a closed form, each geodesic has `nodes`
    Gauss nodes.

    It works under `jax.jit`, `vmap` and `grad`. Derivatives are taken at the solution, in reverse
    mode, with respect to the points, the weights and whatever a custom metric or wind closes over.

    Always check `converged`. It is false for a set that has a value that is not finite, that missed
    `tol`, or whose starts do not agree on one lowest minimum. Other sets are not affected, and a
    set that is near no minimum has a zero gradient.
    """
    space, tol = as_space(space), pick(Settings, {"tol": tol}).tol
    if isinstance(nodes, bool) or not isinstance(nodes, int) or not 2 <= nodes <= MOST_NODES:
        raise InputError(f"nodes must be a whole number from 2 to {MOST_NODES}, not {nodes!r}.")
    points = _numbers(_by_their_labels(points, space), "points", space.takes_complex)
    shape = space.point_shape(points.shape[1:]) if points.ndim > 1 else ()
    if jnp.iscomplexobj(points):  # Hermitian matrices, or planar landmarks as x + iy
        points = jnp.stack([points.real, points.imag], axis=-1)
        shape = (*shape, 2) if space.name == "spd" else points.shape[-2:]
    if not 0 < len(shape) < points.ndim or not points.shape[-len(shape) - 1]:
        raise InputError(
            f"points has shape {points.shape}, but must be (..., N, *point), with N at least 1."
        )
    sets = points.shape[: -len(shape)]
    is_even = weights is None
    weights = _spread(jnp.asarray(1 / sets[-1]) if is_even else _numbers(weights, "weights"), sets)
    space = _afresh(space)
    geometry = space.bind(shape, points.dtype.name)
    if not geometry.cost.can_compile:
        raise InputError(f"batch_mean {NEEDS_JAX} frechet_mean takes sets as `groups`.")
    rows = points.reshape(prod(sets[:-1]), sets[-1], prod(shape))
    weights = weights.reshape(rows.shape[:2])
    if not any(
        isinstance(each, jax.core.Tracer) for each in jax.tree.leaves((geometry, rows, weights))
    ):
        _check(geometry, space, np.asarray(rows), np.asarray(weights), sets)
    if len(rows):
        found = means(
            geometry,
            rows,
            (weights if is_even else _shares(weights)).astype(rows.dtype),
            tol,
            nodes,
        )
    else:
        found = rows[:, 0], rows[:, 0, 0], jnp.zeros(0, bool)
    mean = found[0].reshape(*sets[:-1], *shape)
    if geometry.coordinates.is_complex:
        mean = jax.lax.complex(mean[..., 0], mean[..., 1])
    return BatchMean(mean, *(each.reshape(sets[:-1]) for each in found[1:]))


def _afresh(space: Space) -> Space:
    """A copy has traced no function yet. Traces hold the caller's parameters of one call only."""
    fresh = copy(space)
    fresh.factors = tuple(each._replace(space=_afresh(each.space)) for each in space.factors)
    return fresh


def _by_their_labels(points: Any, space: Space) -> Any:
    """What has names, units or a mask is read as the other functions read it."""
    if type(points) in (np.ndarray, list, tuple) or isinstance(points, jax.Array):
        return points
    batch = read_batch(points, "points", expectation_of(space))
    return as_complex(batch.values) if batch.is_complex else batch.values


def _numbers(values: Any, name: str, may_be_complex: bool = False) -> Array:
    try:
        is_list = isinstance(values, list | tuple) and on_host(values)  # JAX reads those slowly
        array = jnp.asarray(np.asarray(values) if is_list else values)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from None
    if jnp.iscomplexobj(array) and not may_be_complex:
        raise InputError(f"{name} must be real, but has the type {array.dtype}.")
    is_float = jnp.issubdtype(array.dtype, jnp.inexact)
    return array.astype(jnp.promote_types(array.dtype, "float32") if is_float else float)


def _spread(weights: Array, sets: tuple[int, ...]) -> Array:
    try:
        return jnp.broadcast_to(weights, sets)
    except ValueError:
        raise InputError(
            f"weights has shape {weights.shape}, which does not broadcast to the points' {sets}."
        ) from None


def _shares(weights: Array) -> Array:
    """Weights that add up to 1; NaN, with a zero gradient, for a set whose weights cannot."""
    # XLA would take seconds to fold these sums over weights that are constants.
    weights = jax.lax.optimization_barrier(weights)
    largest = jax.lax.stop_gradient(weights).max(axis=1, keepdims=True)
    is_sound = (weights >= 0).all(axis=1, keepdims=True) & (largest > 0) & (largest < jnp.inf)
    scaled = jnp.where(is_sound, weights, 1) / jnp.where(is_sound, largest, 1)
    return jnp.where(is_sound, scaled / scaled.sum(axis=1, keepdims=True), jnp.nan)


def _check(
    geometry: Manifold, space: Space, rows: np.ndarray, weights: np.ndarray, sets: tuple[int, ...]
) -> None:
    """What is a mistake and no accident is refused, where the values can be seen."""
    rows, weights = rows.reshape(-1, rows.shape[2]), weights.ravel()
    if (weights < 0).any():
        index = list(map(int, np.unravel_index((weights < 0).argmax(), sets)))
        raise InputError(f"The weight at index {index} is negative.")
    counts = (weights > 0) & np.isfinite(rows).all(axis=1)
    # The geometry is bound already, in the precision of the points.
    expect = replace(
        expectation_of(space), check=lambda points: geometry.faults(points.reshape(len(points), -1))
    )
    shape = geometry.coordinates.shape
    Batch("points", rows.reshape(*sets, *shape)).rows(shape, expect, counts)
