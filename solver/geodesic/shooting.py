"""Geodesics from their first velocities, by integrating their equation."""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from georce.geometry.backend import linalg, tiles
from georce.geometry.backend.arrays import Array, jax, on_host, xp
from georce.geometry.frechet import DIFFERENCE
from georce.geometry.manifold import Anchor, Manifold, with_ridge
from georce.solver import points, records
from georce.solver.geodesic import decoders
from georce.solver.legendre import outward

# Runge–Kutta steps double until two results agree. At order 4, the last count reaches rounding.
STEP_COUNTS = 2 ** np.arange(4, 15)
# Kinks are rounded over this many steps. The order is then 1, so only the first counts are tried.
STEPS_A_KINK, KINKED_COUNTS = 2, 7
# For each stage of the method: how far ahead it looks, and its weight.
RUNGE_KUTTA = np.array([[0, 1 / 6], [1 / 2, 1 / 3], [1 / 2, 1 / 3], [1, 1 / 6]])
# A whole integration is long enough to hide a call, so a small tile wastes least on padding.
LARGEST_TILE = 128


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
        x = trajectories(manifold, anchor, manifold.origin(anchor), u, 1, count).x[0]
        with np.errstate(all="ignore"):
            finer = manifold.unchart(anchor, x).T
        agreed = points.separation(manifold, finer, ends[unsure]) <= allowed[unsure]
        agreed &= np.isfinite(finer + ends[unsure]).all(axis=1)
        ends[unsure] = finer
        unsure = unsure[~agreed]
    return ends, ~np.isin(np.arange(len(centers)), unsure)


class Samples(NamedTuple):
    """Of geodesics, at equal steps of time. Each has (samples, chart size, ..., curves)."""

    x: Array
    u: Array
    metric: Array


def trajectories(
    manifold: Manifold, anchor: Anchor, x: np.ndarray, u: np.ndarray, samples: int, count: int
) -> Samples:
    """Up to time 1, by `count` steps of the classical Runge–Kutta method for each sample.

    Time is rescaled so that x keeps its first speed, whatever errors do to the size of u. A curve
    that meets a singular point is then turned by too much or too little, but cannot leap ahead.
    """
    if not manifold.cost.can_compile:
        return _integrate((manifold, count), anchor, x, u, samples)
    tile = min(tiles.point_tile(manifold.cost.node_size * manifold.chart_size), LARGEST_TILE)
    given = (manifold, np.int64(count)), [anchor, x, u]
    return tiles.pointwise(_integrate, *given, tile, 0, samples)


def _integrate(
    shared: tuple[Manifold, Any], anchor: Anchor, x: Array, u: Array, samples: int
) -> Samples:
    manifold, count = shared
    span, first = 1 / (count * samples), 2 * outward(manifold, anchor, x, u)

    def advance(_: Any, old: Samples) -> Samples:
        def stage(carry: Any, weights: Array) -> tuple[Any, None]:
            (velocity, acceleration), new = carry
            lead, share = weights[0] * span, weights[1] * span
            x, u = linalg.keep((old.x + lead * velocity, old.u + lead * acceleration))
            metric = manifold.metric(anchor, x, u if manifold.facts.from_mean else -u)
            pace = xp.sqrt(linalg.ratio(first, linalg.dot(u, linalg.matvec(metric, u)), 1))
            u, acceleration = pace * u, pace * _acceleration(manifold, anchor, x, u, metric)
            new = Samples(new.x + share * u, new.u + share * acceleration, metric)
            return ((u, acceleration), new), None

        return _scan(stage, ((0 * old.u,) * 2, old), RUNGE_KUTTA)[0][1]

    def sample(old: Samples, _: Any) -> tuple[Samples, Samples]:
        if on_host(old):
            new = reduce(lambda state, turn: advance(turn, state), range(count), old)
        else:
            new = jax.lax.fori_loop(0, count, advance, old)
        return new, new

    return _scan(sample, Samples(x, u, linalg.outer(0 * u, u)), np.arange(samples))[1]


def _scan(step: Callable[..., tuple[Any, Any]], carry: Any, items: np.ndarray) -> tuple[Any, Any]:
    """`jax.lax.scan`, in NumPy too."""
    if not on_host(carry):
        return jax.lax.scan(step, carry, items)
    outputs = []
    for item in items:
        carry, output = step(carry, item)
        outputs.append(output)
    return carry, records.each(lambda *parts: np.stack(parts), *outputs)


def _acceleration(manifold: Manifold, anchor: Anchor, x: Array, u: Array, metric: Array) -> Array:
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
    found = linalg.matvec(linalg.inverse(with_ridge(metric)), pull)
    return xp.where(linalg.dot(u, u) == 0, 0, found)
