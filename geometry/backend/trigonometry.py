"""Sines, cosines and arctangents as polynomials, which the CPU evaluates many at a time.

XLA calls the C library for each float64 element, which is ten times slower. These agree with it
to two units in the last place, for angles up to 10⁶.
"""

from functools import reduce
from math import factorial, pi

import numpy as np

from georce.geometry.backend.arrays import Array, jnp, on_host, with_derivative
from georce.geometry.backend.linalg import keep, ratio

# π/2 in three parts. The first two are short, so their multiples are exact.
HALF_PI = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)
# Taylor series, long enough for float64 on [−π/4, π/4] and on [−tan π/16, tan π/16].
SINE = [(-1) ** k / factorial(2 * k + 1) for k in range(9)]
COSINE = [(-1) ** k / factorial(2 * k) for k in range(9)]
ARCTANGENT = [(-1) ** k / (2 * k + 1) for k in range(12)]


def _series(coefficients: list[float], square: Array) -> Array:
    start = jnp.full_like(square, coefficients[-1])
    return reduce(lambda rest, each: rest * square + each, coefficients[-2::-1], start)


def sin_cos(angle: Array) -> tuple[Array, Array]:
    if on_host(angle):
        return np.sin(angle), np.cos(angle)
    return with_derivative(_sin_cos, _sin_cos_jvp)(angle)


def _sin_cos(angle: Array) -> tuple[Array, Array]:
    if angle.dtype != jnp.float64:
        return keep((jnp.sin(angle), jnp.cos(angle)))
    angle = keep(angle)
    quarters = jnp.floor(angle * (2 / pi) + 0.5)
    rest = reduce(lambda left, part: left - quarters * part, HALF_PI, angle)
    sin, cos = rest * _series(SINE, rest * rest), _series(COSINE, rest * rest)
    quadrant = quarters - 4 * jnp.floor(quarters / 4)
    odd = (quadrant == 1) | (quadrant == 3)
    sin, cos = jnp.where(odd, cos, sin), jnp.where(odd, -sin, cos)
    return keep((jnp.where(quadrant >= 2, -sin, sin), jnp.where(quadrant >= 2, -cos, cos)))


def _sin_cos_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    sin, cos = sin_cos(primals[0])
    return (sin, cos), (cos * tangents[0], -sin * tangents[0])


def angle_of(sine: Array, cosine: Array) -> Array:
    """The angle in [0, π] with a sine and cosine that lie on the unit circle, the sine ≥ 0."""
    if on_host(sine, cosine):
        return np.arctan2(sine, cosine)
    half = keep(sine / (1 + jnp.abs(cosine)))
    quarter = keep(half / (1 + jnp.sqrt(1 + half * half)))
    eighth = keep(ratio(quarter, 1 + jnp.sqrt(1 + quarter * quarter)))
    acute = 8 * eighth * _series(ARCTANGENT, eighth * eighth)
    return keep(jnp.where(cosine < 0, pi - acute, acute))
