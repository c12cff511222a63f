"""A geometry with no closed form: a wavy hypersurface over R⁴, with the metric that it inherits."""

import jax.numpy as jnp
from jax import Array


def embed(x: Array) -> Array:
    """The point of the surface above x."""
    return jnp.append(x, x[0] * x[1] / 2 + jnp.sin(x[2] + x[3]) / 2)
