"""The paper's Algorithm 1 in plain JAX: T = 100, dense metrics, float32, Armijo backtracking.

It shares no code with georce. For a Finsler metric the tensor depends on the velocity too; the
paper's ζ is zero by homogeneity, so the same step serves.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.metrics import Metric

GRID = 100
# The paper stops when the gradient's norm, divided by N, is this small, or after so many steps.
TOLERANCE, MOST_STEPS = 1e-4, 1000
ARMIJO, DECAY, SMALLEST_STEP = 1e-4, 0.5, 1e-6


class Curves(NamedTuple):
    """A curve from each point to the mean."""

    interior: Array  # (N, T − 1, d)
    mean: Array  # (d,)


class Estimate(NamedTuple):
    mean: np.ndarray
    steps: int
    status: str


def straight(points: Array, mean: Array, grid: int = GRID) -> Curves:
    times = jnp.arange(1, grid)[:, None] / grid
    return Curves(points[:, None] + times * (mean - points)[:, None], mean)


def _segments(curves: Curves, points: Array) -> tuple[Array, Array]:
    ends = jnp.broadcast_to(curves.mean, points.shape)
    x = jnp.concatenate([points[:, None], curves.interior, ends[:, None]], axis=1)
    return x[:, :-1], jnp.diff(x, axis=1)


def _at_nodes(function: Callable[[Array, Array], Array]) -> Callable[[Array, Array], Array]:
    return jax.vmap(jax.vmap(function))


def energy(metric: Metric, curves: Curves, points: Array) -> Array:
    return _at_nodes(metric.square)(*_segments(curves, points)).sum()


def mean_norm(gradient: Curves) -> Array:
    return jnp.sqrt(sum(jnp.sum(part**2) for part in gradient)) / len(gradient.interior)


def _proposal(metric: Metric, curves: Curves, points: Array) -> Curves:
    x, u = _segments(curves, points)
    inverse = jnp.linalg.inv(_at_nodes(metric.tensor)(x, u))
    nu = _at_nodes(jax.grad(metric.square))(x, u)
    later = jnp.cumsum(nu[:, ::-1], axis=1)[:, ::-1] - nu
    each_w = jnp.linalg.inv(inverse.sum(axis=1))
    drift = jnp.einsum("ntij,ntj->ni", inverse, later)
    mean = jnp.linalg.solve(each_w.sum(axis=0), jnp.einsum("nij,nj->i", each_w, points - drift / 2))
    mu = jnp.einsum("nij,nj->ni", each_w, 2 * (points - mean) - drift)
    u = -jnp.einsum("ntij,ntj->nti", inverse, mu[:, None] + later) / 2
    return Curves(points[:, None] + jnp.cumsum(u[:, :-1], axis=1), mean)


@partial(jax.jit, static_argnums=0)
def slope(metric: Metric, curves: Curves, points: Array) -> tuple[Array, Curves, Array]:
    """The energy, its gradient, and the norm that the stop rule tests."""
    value, gradient = jax.value_and_grad(energy, 1)(metric, curves, points)
    return value, gradient, mean_norm(gradient)


@partial(jax.jit, static_argnums=0)
def _step(
    metric: Metric, curves: Curves, points: Array, value: Array, gradient: Curves
) -> tuple[Curves, Array]:
    way = jax.tree.map(jnp.subtract, _proposal(metric, curves, points), curves)
    descent = sum(map(jnp.vdot, gradient, way))

    def moved(alpha: Array) -> Curves:
        return jax.tree.map(lambda old, change: old + alpha * change, curves, way)

    def too_long(alpha: Array) -> Array:
        enough = energy(metric, moved(alpha), points) <= value + ARMIJO * alpha * descent
        return ~enough & (alpha >= SMALLEST_STEP)

    alpha = jax.lax.while_loop(too_long, lambda alpha: DECAY * alpha, jnp.ones_like(value))
    return moved(alpha), alpha


def compile_for(metric: Metric, data: np.ndarray) -> float:
    """Compile `solve` for data of this shape, without taking a step. Returns the seconds."""
    began, points = time.perf_counter(), jnp.asarray(data, jnp.float32)
    curves = straight(points, points[0])
    value, gradient, _ = slope(metric, curves, points)
    _step.lower(metric, curves, points, value, gradient).compile()
    return time.perf_counter() - began


def solve(
    metric: Metric,
    data: np.ndarray,
    cap_seconds: float,
    tol: float = TOLERANCE,
    grid: int = GRID,
    fewest_steps: int = 0,
) -> Estimate:
    """The mean, starting from the first point. No step is begun after `cap_seconds`."""
    deadline, points = time.perf_counter() + cap_seconds, jnp.asarray(data, jnp.float32)
    curves, steps, status = straight(points, points[0], grid), 0, "step limit"
    while steps < MOST_STEPS:
        value, gradient, norm = slope(metric, curves, points)
        if (
            is_small := float(norm) <= tol and steps >= fewest_steps
        ) or time.perf_counter() > deadline:
            status = "stop rule" if is_small else "capped"
            break
        moved, alpha = _step(metric, curves, points, value, gradient)
        if float(alpha) < SMALLEST_STEP:
            status = "stalled"
            break
        curves, steps = moved, steps + 1
    return Estimate(np.asarray(curves.mean, float), steps, status)
