"""A geometry of one's own: a plain with a hill on it. hill.yaml runs it.

Each function takes one point, is written with `jax.numpy`, and is smooth.
"""

import jax
import jax.numpy as jnp

HEIGHT, WIDTH = 1.0, 0.7


def surface(x: jax.Array) -> jax.Array:
    """The place in space above the map position `x`. Lengths are measured on this surface."""
    return jnp.append(x, HEIGHT * jnp.exp(-(x @ x) / (2 * WIDTH**2)))


def breeze(x: jax.Array) -> jax.Array:
    """A wind from the west, which freshens towards the north. It is a velocity on the map."""
    return jnp.array([0.35 + 0.25 * jnp.tanh(x[1]), 0.0])
