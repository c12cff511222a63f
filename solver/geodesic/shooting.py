"""Geodesics from their first velocities, by integrating their equation."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from georce.geometry.backend import linalg, tiles
from georce.geometry.backend.arrays import Array, jax, on_host, xp
from georce.geometry.frechet import DIFFERENCE
from georce.geometry.manifold import Anchor, Manifold, with_ridge
from georce.solver import points
from georce.solver.geodesic import decoders
from georce.solver.legendre import outward

# Runge–Kutta steps double until two results agree. At order 4, the last count reaches rounding.
STEP_COUNTS = 2 ** np.arange(4, 15)
# Kinks are rounded over this many steps. The order is then 1, so only the first counts are tried.
STEPS_A_KINK, KINKED_COUNTS = 2, 7


def shoot(
    manifold: Manifold, centers: np.ndarray, steps: np.ndarray, accuracy: float
) -> tuple[np.ndarray, np.ndarray]:
    """Where each geodesic ends, and whether that is known to `accuracy` of its length."""
    if manifold.closed_form:
        ends = points.retract(manifold, centers, steps)
        return ends, np.isfinite(ends).all(axis=1)
    allowed = accuracy * np.linalg.norm(steps, axis=1) + 64 * points.resolution(manifold, centers)
    ends, unsure = np.full_like(centers, np.nan), np.arange(len(centers))
    for count in STEP_COUNTS[: KINKED_COUNTS if decoders.has_many_kinks(manifold) else None]:
        if not len(unsure):
            break
        own, ahead = centers[unsure], points.retract(manifold, centers[unsure], steps[unsure])
        anchor = decoders.anchors(manifold, own.T, ahead.T, STEPS_A_KINK / count)
        u = manifold.frame(anchor).velocity(steps[unsure].T)
        x = trajectories(manifold, anchor, u, 1, count)[0, 0]
        with np.errstate(all="ignore"):
            finer = manifold.unchart(anchor, x).T
        agreed = points.separation(manifold, finer, ends[unsure]) <= allowed[unsure]
        ends[unsure] = finer
        unsure = unsure[~agreed]
    return ends, ~np.isin(np.arange(len(centers)), unsure)


def trajectories(
    manifold: Manifold, anchor: Anchor, u: np.ndarray, samples: int, count: int
) -> np.ndarray:
    """Geodesics that leave their centres with the velocities u, at equal steps up to time 1.

    Each sample takes `count` steps of the classical Runge–Kutta method. The result is shaped
    (samples, 2, chart size, curves): positions in the chart, and velocities.
    """
    if not manifold.cost.can_compile:
        return _integrate((manifold, count), anchor, u, samples)
    tile = tiles.point_tile(manifold.cost.node_size * manifold.chart_size)
    return tiles.pointwise(_integrate, (manifold, np.int64(count)), [anchor, u], tile, 0, samples)


def _integrate(shared: tuple[Manifold, Any], anchor: Anchor, u: Array, samples: int) -> Array:
    manifold, count = shared
    state, span = xp.stack(xp.broadcast_arrays(manifold.origin(anchor), u)), 1 / (count * samples)

    def stage(state: Array, previous: Array, lead: Array) -> tuple[Array, Array]:
        x, u = linalg.keep(state + lead * span * previous)
        return (slope := xp.stack([u, _acceleration(manifold, anchor, x, u)])), slope

    def advance(_: Any, state: Array) -> Array:
        slopes = _scan(partial(stage, state), 0 * state, np.array([0, 0.5, 0.5, 1]))
        return state + (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]) * (span / 6)

    def sample(state: Array, _: Any) -> tuple[Array, Array]:
        if on_host(state):
            return (
                state := reduce(lambda old, turn: advance(turn, old), range(count), state)
            ), state
        return (state := jax.lax.fori_loop(0, count, advance, state)), state

    return _scan(sample, state, np.arange(samples))


def _scan(step: Callable[..., tuple[Array, Array]], state: Array, items: np.ndarray) -> Array:
    """The outputs of `jax.lax.scan`, in NumPy too."""
    if not on_host(state):
        return jax.lax.scan(step, state, items)[1]
    outputs = []
    for item in items:
        state, output = step(state, item)
        outputs.append(output)
    return np.stack(outputs)


def _acceleration(manifold: Manifold, anchor: Anchor, x: Array, u: Array) -> Array:
    """From the Euler–Lagrange equation, L_uu·u̇ = L_x − L_ux·u."""
    if on_host(x):  # the metric is Riemannian, and L_ux·u is a central difference
        shifts = DIFFERENCE * np.array([-1, 0, 1])[:, None]
        nodes = anchor[:, None], x[:, None] + shifts * u[:, None], u[:, None]
        _, force, momentum = manifold.derivatives(*nodes)
        pull = force[:, 1] / 2 - (momentum[:, 2] - momentum[:, 0]) / (4 * DIFFERENCE)
    else:
        gradients = jax.grad(lambda x, u: outward(manifold, anchor, x, u).sum(), (0, 1))
        (force, _), (_, turning) = jax.jvp(lambda at: gradients(at, u), (x,), (u,))
        pull = force - turning
    mass = manifold.metric(anchor, x, u if manifold.facts.from_mean else -u)
    return xp.where(linalg.dot(u, u) == 0, 0, linalg.matvec(linalg.inverse(with_ridge(mass)), pull))
