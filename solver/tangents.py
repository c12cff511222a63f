"""Logarithms and exponentials for geometries that have no formula for them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from georce.geometry.backend import linalg, tiles
from georce.geometry.manifold import Anchor, Manifold, with_ridge
from georce.solver import points
from georce.solver.effort import Found

# The Legendre transform is a convex problem; these steps take it to rounding.
LEGENDRE_STEPS = 40
# Runge–Kutta steps double from the first count to the last, until two results agree.
FEWEST_STEPS, MOST_STEPS = 16, 2**14


def logarithms(geometry: Manifold, centers: np.ndarray, found: Found) -> np.ndarray:
    """The steps from each centre that set out along its geodesic and cover its length."""
    if geometry.riemannian or not len(centers):
        return found.pull
    return tiles.run(
        _legendre, geometry, [centers, found.pull], geometry.node_size * geometry.chart_size
    )


def shoot(
    geometry: Manifold, centers: np.ndarray, steps: np.ndarray, accuracy: float
) -> tuple[np.ndarray, np.ndarray]:
    """Where each geodesic ends, and whether that is known to `accuracy` of its length."""
    if geometry.closed_form:
        ends = points.retract(geometry, centers, steps)
        return ends, np.isfinite(ends).all(axis=1)
    numbers = geometry.node_size * geometry.chart_size
    allowed = accuracy * np.linalg.norm(steps, axis=1) + 64 * points.resolution(geometry, centers)
    ends, unsure, count = np.full_like(centers, np.nan), np.arange(len(centers)), FEWEST_STEPS
    while len(unsure) and count <= MOST_STEPS:
        finer = tiles.run(_integrate, (geometry, count), [centers[unsure], steps[unsure]], numbers)
        agreed = points.separation(geometry, finer, ends[unsure]) <= allowed[unsure]
        ends[unsure] = finer
        unsure, count = unsure[~agreed], 2 * count
    return ends, ~np.isin(np.arange(len(centers)), unsure)


def _outward(geometry: Manifold, anchor: Anchor, x: Array, u: Array) -> Array:
    """½ L for a curve that leaves the centre, whichever way its length is measured."""
    return geometry.lagrangian(anchor, x, u if geometry.from_mean else -u) / 2


def _legendre(geometry: Manifold, center: Array, pull: Array) -> Array:
    """The step whose momentum is `pull`, by Newton's method on ½F² − pull·step."""
    anchor = geometry.anchor(center)
    frame, origin = geometry.frame(anchor), geometry.origin(anchor)

    def cost(step: Array) -> Array:
        return _outward(geometry, anchor, origin, frame(step)) - linalg.dot(pull, step)

    def improve(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        step, damping = carry
        slope, along = jax.linearize(jax.grad(lambda at: cost(at).sum()), step)
        newton = linalg.matvec(linalg.inverse(linalg.columns(along, step)), slope)
        trial = step - damping * newton
        better = cost(trial) <= cost(step) + 1e-14 * jnp.abs(cost(step))
        return jnp.where(better, trial, step), jnp.where(better, 1, damping / 2)

    return jax.lax.fori_loop(0, LEGENDRE_STEPS, improve, (pull, jnp.ones_like(pull[0])))[0]


def _integrate(shared: tuple[Manifold, Array], center: Array, step: Array) -> Array:
    """Classical Runge–Kutta on the Euler–Lagrange equation."""
    geometry, count = shared
    anchor = geometry.anchor(center)

    def half_energy(x: Array, u: Array) -> Array:
        return _outward(geometry, anchor, x, u).sum()

    def rate(state: Array) -> Array:
        x, u = state
        (force, _), along = jax.linearize(jax.grad(half_energy, (0, 1)), x, u)
        mass = linalg.columns(lambda v: along(jnp.zeros_like(x), v)[1], u)
        push = force - along(u, jnp.zeros_like(u))[1]
        acceleration = linalg.matvec(linalg.inverse(with_ridge(mass)), push)
        return jnp.stack([u, jnp.where(linalg.dot(u, u) == 0, 0, acceleration)])

    def advance(_: Array, state: Array) -> Array:
        def stage(previous: Array, lead: Array) -> tuple[Array, Array]:
            slope = rate(linalg.keep(state + lead * previous / count))
            return slope, slope

        slopes = jax.lax.scan(stage, jnp.zeros_like(state), jnp.array([0, 0.5, 0.5, 1]))[1]
        return state + (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]) / (6 * count)

    first = jnp.stack([geometry.origin(anchor), geometry.frame(anchor)(step)])
    return geometry.unchart(anchor, jax.lax.fori_loop(0, count, advance, first)[0])
