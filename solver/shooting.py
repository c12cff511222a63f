"""From a momentum to its velocity, and from a velocity to the end of its geodesic."""

import numpy as np

from georce.geometry.backend import linalg, tiles
from georce.geometry.backend.arrays import Array, jax, jnp
from georce.geometry.manifold import Anchor, Manifold, with_ridge
from georce.solver import points

# The Legendre transform is a convex problem; these steps take it to rounding.
LEGENDRE_STEPS = 40
# Runge–Kutta steps double until two results agree. At order 4, the last count reaches rounding.
STEP_COUNTS = 2 ** np.arange(4, 15)


def velocities(manifold: Manifold, centers: np.ndarray, V: np.ndarray) -> np.ndarray:
    """The logarithms whose momenta are V: the Legendre transform, or V itself if Riemannian."""
    if manifold.facts.riemannian or not len(centers):
        return V
    return tiles.run(
        _legendre, manifold, [centers, V], manifold.cost.node_size * manifold.chart_size
    )


def shoot(
    manifold: Manifold, centers: np.ndarray, steps: np.ndarray, accuracy: float
) -> tuple[np.ndarray, np.ndarray]:
    """Where each geodesic ends, and whether that is known to `accuracy` of its length."""
    if manifold.closed_form:
        ends = points.retract(manifold, centers, steps)
        return ends, np.isfinite(ends).all(axis=1)
    numbers = manifold.cost.node_size * manifold.chart_size
    allowed = accuracy * np.linalg.norm(steps, axis=1) + 64 * points.resolution(manifold, centers)
    ends, unsure = np.full_like(centers, np.nan), np.arange(len(centers))
    for count in STEP_COUNTS:
        if not len(unsure):
            break
        finer = tiles.run(_integrate, (manifold, count), [centers[unsure], steps[unsure]], numbers)
        agreed = points.separation(manifold, finer, ends[unsure]) <= allowed[unsure]
        ends[unsure] = finer
        unsure = unsure[~agreed]
    return ends, ~np.isin(np.arange(len(centers)), unsure)


def _outward(manifold: Manifold, anchor: Anchor, x: Array, u: Array) -> Array:
    """½ L for a curve that leaves the centre, whichever way its length is measured."""
    return manifold.lagrangian(anchor, x, u if manifold.facts.from_mean else -u) / 2


def _legendre(manifold: Manifold, center: Array, momentum: Array) -> Array:
    """The step whose momentum is `momentum`, by Newton's method on ½F² − momentum·step."""
    anchor = manifold.anchor(center)
    frame, origin = manifold.frame(anchor).velocity, manifold.origin(anchor)

    def cost(step: Array) -> Array:
        return _outward(manifold, anchor, origin, frame(step)) - linalg.dot(momentum, step)

    def improve(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        step, damping = carry
        slope, along = jax.linearize(jax.grad(lambda at: cost(at).sum()), step)
        newton = linalg.matvec(linalg.inverse(linalg.columns(along, step)), slope)
        trial = step - damping * newton
        better = cost(trial) <= cost(step) + 1e-14 * jnp.abs(cost(step))
        return jnp.where(better, trial, step), jnp.where(better, 1, damping / 2)

    return jax.lax.fori_loop(0, LEGENDRE_STEPS, improve, (momentum, jnp.ones_like(momentum[0])))[0]


def _integrate(shared: tuple[Manifold, Array], center: Array, step: Array) -> Array:
    """Classical Runge–Kutta on the Euler–Lagrange equation, L_uu·u̇ = L_x − L_ux·u."""
    manifold, count = shared
    anchor = manifold.anchor(center)

    def half_energy(x: Array, u: Array) -> Array:
        return _outward(manifold, anchor, x, u).sum()

    def rate(state: Array) -> Array:
        x, u = state
        (force, _), (_, turning) = jax.jvp(
            lambda at: jax.grad(half_energy, (0, 1))(at, u), (x,), (u,)
        )
        mass = manifold.metric(anchor, x, u if manifold.facts.from_mean else -u)
        acceleration = linalg.matvec(linalg.inverse(with_ridge(mass)), force - turning)
        return jnp.stack([u, jnp.where(linalg.dot(u, u) == 0, 0, acceleration)])

    def advance(_: Array, state: Array) -> Array:
        def stage(previous: Array, lead: Array) -> tuple[Array, Array]:
            slope = rate(linalg.keep(state + lead * previous / count))
            return slope, slope

        slopes = jax.lax.scan(stage, jnp.zeros_like(state), jnp.array([0, 0.5, 0.5, 1]))[1]
        return state + (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]) / (6 * count)

    first = jnp.stack([manifold.origin(anchor), manifold.frame(anchor).velocity(step)])
    return manifold.unchart(anchor, jax.lax.fori_loop(0, count, advance, first)[0])
