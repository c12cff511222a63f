"""From a momentum to its velocity: the Legendre transform of a Finsler metric."""

import numpy as np

from georce.geometry.backend import linalg, tiles
from georce.geometry.backend.arrays import Array, jax, jnp
from georce.geometry.manifold import Anchor, Manifold

# It is a convex problem; these steps take it to rounding.
LEGENDRE_STEPS = 40


def velocities(manifold: Manifold, centers: np.ndarray, V: np.ndarray) -> np.ndarray:
    """The logarithms whose momenta are V: the Legendre transform, or V itself if Riemannian."""
    if manifold.facts.riemannian or not len(centers):
        return V
    return tiles.run(
        _legendre, manifold, [centers, V], manifold.cost.node_size * manifold.chart_size
    )


def outward(manifold: Manifold, anchor: Anchor, x: Array, u: Array) -> Array:
    """½ L for a curve that leaves the centre, whichever way its length is measured."""
    return manifold.lagrangian(anchor, x, u if manifold.facts.from_mean else -u) / 2


def _legendre(manifold: Manifold, center: Array, momentum: Array) -> Array:
    """The step whose momentum is `momentum`, by Newton's method on ½F² − momentum·step."""
    anchor = manifold.anchor(center)
    frame, origin = manifold.frame(anchor).velocity, manifold.origin(anchor)

    def cost(step: Array) -> Array:
        return outward(manifold, anchor, origin, frame(step)) - linalg.dot(momentum, step)

    def improve(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        step, damping = carry
        slope, along = jax.linearize(jax.grad(lambda at: cost(at).sum()), step)
        newton = linalg.matvec(linalg.inverse(linalg.columns(along, step)), slope)
        trial = step - damping * newton
        better = cost(trial) <= cost(step) + 1e-14 * jnp.abs(cost(step))
        return jnp.where(better, trial, step), jnp.where(better, 1, damping / 2)

    return jax.lax.fori_loop(0, LEGENDRE_STEPS, improve, (momentum, jnp.ones_like(momentum[0])))[0]
