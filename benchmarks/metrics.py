"""The paper's metrics in its own charts, in plain JAX, for the baselines."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

SPEED = 1.5
TORUS_RADII = (3, 1)


class Metric(NamedTuple):
    """At one point x and velocity u: the squared length L, and the dense tensor ½ ∂²L/∂u²."""

    square: Callable[[Array, Array], Array]
    tensor: Callable[[Array, Array], Array]


def from_matrix(matrix: Callable[[Array], Array]) -> Metric:
    return Metric(lambda x, u: u @ matrix(x) @ u, lambda x, _: matrix(x))


def from_diagonal(diagonal: Callable[[Array], Array]) -> Metric:
    return Metric(lambda x, u: jnp.sum(diagonal(x) * u * u), lambda x, _: jnp.diag(diagonal(x)))


def from_embedding(embedding: Callable[[Array], Array]) -> Metric:
    def tensor(x: Array, _: Array) -> Array:
        jacobian = jax.jacfwd(embedding)(x)
        return jacobian.T @ jacobian

    return Metric(lambda x, u: jnp.sum(jax.jvp(embedding, (x,), (u,))[1] ** 2), tensor)


def with_wind(base: Metric) -> Metric:
    """Travel time through the paper's wind, along −u: curves lead to the mean, but time from it."""

    def moving(x: Array, u: Array) -> Array:
        wind = jnp.sin(x) * jnp.cos(x) / jnp.sqrt(base.square(x, jnp.cos(x)))
        strength, lowered = jax.value_and_grad(base.square, 1)(x, wind)
        tail, spare = -jnp.sum(u * lowered) / 2, SPEED**2 - strength
        return ((jnp.sqrt(tail**2 + spare * base.square(x, u)) - tail) / spare) ** 2

    # The first curve starts at rest, where the time has no derivative.
    def square(x: Array, u: Array) -> Array:
        return jnp.where(u.any(), moving(x, jnp.where(u.any(), u, 1)), 0)

    return Metric(square, lambda x, u: jax.hessian(moving, 1)(x, jnp.where(u.any(), u, 1)) / 2)


def paraboloid(x: Array) -> Array:
    return jnp.append(x, jnp.sum(x * x))


def _saddle(x: Array) -> Array:
    return jnp.append(x, x[0] ** 2 - x[1] ** 2)


def _ellipsoid(z: Array) -> Array:
    square = jnp.sum(z * z)
    return jnp.linspace(0.5, 1, len(z) + 1) * jnp.append(1 - square, 2 * z) / (1 + square)


def _torus(x: Array) -> Array:
    major, minor = TORUS_RADII
    return jnp.array([minor**2, (major + minor * jnp.cos(x[0])) ** 2])


def _frechet(x: Array) -> Array:
    (scale, shape), shear = x, 1 - np.euler_gamma
    corner = (shear**2 + np.pi**2 / 6) / shape**2
    return jnp.array([[(shape / scale) ** 2, shear / scale], [shear / scale, corner]])


METRICS = {
    "sphere": from_diagonal(lambda z: jnp.full_like(z, 4 / (1 + jnp.sum(z * z)) ** 2)),
    "ellipsoid": from_embedding(_ellipsoid),
    "torus": from_diagonal(_torus),
    "hyperbolic": from_diagonal(lambda x: jnp.array([1, jnp.sinh(x[0]) ** 2])),
    "paraboloid": from_embedding(paraboloid),
    "hyperbolic_paraboloid": from_embedding(_saddle),
    "fisher_gaussian": from_diagonal(lambda x: jnp.array([1, 2]) / x[1] ** 2),
    "fisher_frechet": from_matrix(_frechet),
    "fisher_cauchy": from_diagonal(lambda x: jnp.full_like(x, 0.5 / x[1] ** 2)),
    "fisher_pareto": from_diagonal(lambda x: jnp.array([1 / x[0], x[0] / x[1]]) ** 2),
}
