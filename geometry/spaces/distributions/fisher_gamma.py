"""Gamma and Dirichlet distributions with the Fisher–Rao metric, which has no closed-form geodesics.

Both are complete, simply connected and negatively curved, so the mean is unique (for Dirichlet:
Le Brigant, Preston and Puechmorel, 2021). Points are logarithms, which put the boundary out of
reach. The metrics are written with h(α) = α²ψ′(α) − α, so that large parameters do not cancel.
"""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from georce.geometry import shapes
from georce.geometry.backend import linalg
from georce.geometry.backend.arrays import Array, jax, on_host, with_derivative, xp
from georce.geometry.backend.linalg import Dense, Diagonal, Matrix, dot, total
from georce.geometry.backend.pytrees import pytree
from georce.geometry.coordinates import Coordinates, Faults
from georce.geometry.facts import Cost, Facts
from georce.geometry.manifold import Anchor, Manifold

# B₂, B₄, …: with these the asymptotic series of ψ′ is good to rounding from SHIFT upwards.
BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)
SHIFT = 10


def trigamma_excess(alpha: Array) -> Array:
    """h(α), which falls from 1 to ½.

    r(x) = ψ′(x) − 1/x has r(x) = r(x + 1) + 1/(x²(x + 1)), and r(x) ~ 1/2x² + Σ B₂ₖ/x^(2k+1)
    (Abramowitz and Stegun, 6.4.6 and 6.4.12).
    """
    if on_host(alpha):
        return _excess(alpha)
    return linalg.keep(with_derivative(_excess, _excess_jvp)(alpha))


def _excess(alpha: Array) -> Array:
    inverses = [1 / (alpha + k) for k in range(1, SHIFT + 1)]
    last = inverses[-1]
    series = reduce(lambda rest, each: rest * last * last + each, BERNOULLI[::-1])
    steps = [(alpha * inverses[k]) ** 2 * inverses[k + 1] for k in range(SHIFT - 1)]
    return sum(steps, inverses[0]) + (alpha * last) ** 2 * (0.5 + series * last)


def _excess_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """As one slope, which compiles several times faster than the transposed series."""
    value, slope = linalg.keep(jax.jvp(_excess, primals, (xp.ones_like(primals[0]),)))
    return value, slope * tangents[0]


@dataclass(frozen=True)
class ShapeRate(Coordinates):
    """(shape α, rate β), whose point is (log α, log of the mean α/β)."""

    def decode(self, row: Array) -> Array:
        shape, rate = linalg.split(xp.log(row))
        return linalg.stack(shape, shape - rate)

    def encode(self, point: Array) -> Array:
        shape, mean = linalg.split(point)
        return xp.exp(linalg.stack(shape, shape - mean))

    def faults(self, rows: np.ndarray) -> Faults:
        return [
            (rows[:, column] <= 0, f"has a {name} (column {column + 1} of 2) that is not positive")
            for column, name in enumerate(("shape α", "rate β"))
        ]


@dataclass(frozen=True)
class Concentrations(Coordinates):
    def decode(self, row: Array) -> Array:
        return xp.log(row)

    def encode(self, point: Array) -> Array:
        return xp.exp(point)

    def faults(self, rows: np.ndarray) -> Faults:
        reason = "has a parameter α that is not positive. For shares, use the manifold simplex"
        return [(rows.min(axis=1) <= 0, reason)]


@pytree
class Gamma(Manifold):
    """ds² = h(α) (d log α)² + α (d log mean)²."""

    @cached_property
    def facts(self) -> Facts:
        """The curvature runs from −¼ at α = 0 to the −½ of the normal distributions."""
        return Facts(curvature=(-0.5, -0.25))

    @cached_property
    def cost(self) -> Cost:
        return Cost(2 * SHIFT)

    def _diagonal(self, x: Array) -> Diagonal:
        alpha = linalg.keep(xp.exp(linalg.split(x)[0]))
        return Diagonal(linalg.stack(trigamma_excess(alpha), alpha))

    def inner(self, anchor: Anchor, x: Array, u: Array, v: Array) -> Array:
        return dot(u, self._diagonal(x).times(v))

    def inverse_metric(self, anchor: Anchor, x: Array, u: Array) -> Matrix:
        return self._diagonal(x).inverse()

    def magnitude(self, center: Array) -> Array:
        return (1 + xp.abs(center).max(0)) * (1 + xp.exp(center[0] / 2))


@pytree
class Dirichlet(Manifold):
    """ds² = Σ ψ′(αᵢ) dαᵢ² − ψ′(α₀) dα₀² for α₀ = Σ αᵢ.

    With u = d log α and its mean ū = d log α₀, that is Σ αᵢ (uᵢ − ū)² + Σ h(αᵢ) uᵢ² − h(α₀) ū².
    """

    @cached_property
    def facts(self) -> Facts:
        """The upper bound is a theorem. The lower, on which no proof rests, is measured."""
        return Facts(curvature=(-0.5, 0))

    @cached_property
    def cost(self) -> Cost:
        return Cost(self.dim * max(self.dim, SHIFT))

    def _parts(self, x: Array) -> tuple[Array, Array]:
        """α and h(α), each followed by that of α₀."""
        alpha = linalg.keep(xp.exp(x))
        alpha = linalg.join(alpha, total(alpha)[None])
        return alpha, trigamma_excess(alpha)

    def inner(self, anchor: Anchor, x: Array, u: Array, v: Array) -> Array:
        alpha, excess = self._parts(x)
        mean_u, mean_v = (linalg.keep(dot(alpha[:-1], each) / alpha[-1]) for each in (u, v))
        spread = alpha[:-1] * (u - mean_u) * (v - mean_v)
        return total(spread + excess[:-1] * u * v) - excess[-1] * mean_u * mean_v

    def inverse_metric(self, anchor: Anchor, x: Array, u: Array) -> Matrix:
        """By Sherman and Morrison's formula: G is diagonal but for one outer product."""
        alpha, excess = self._parts(x)
        inverse = linalg.keep(1 / (alpha + excess))
        shares, losses = linalg.keep((alpha * inverse, alpha * inverse * excess))
        update = linalg.outer(shares[:-1], shares[:-1]) / (total(losses[:-1]) - losses[-1])
        return Dense(Diagonal(inverse[:-1]).dense(self.dim) + update)

    def metric(self, anchor: Anchor, x: Array, u: Array) -> Array:
        alpha, excess = self._parts(x)
        shares, weights = alpha[:-1] / alpha[-1], alpha + excess
        return Diagonal(weights[:-1]).dense(self.dim) - linalg.outer(shares, shares) * weights[-1]

    def magnitude(self, center: Array) -> Array:
        return (1 + xp.abs(center).max(0)) * xp.sqrt(total(1 + xp.exp(center)))


def fisher_gamma(shape: tuple[int, ...]) -> Manifold:
    return Gamma(ShapeRate(shape), shapes.columns(shape, "the gamma family", 2, 2))


def fisher_dirichlet(shape: tuple[int, ...]) -> Manifold:
    return Dirichlet(Concentrations(shape), shapes.columns(shape, "the Dirichlet family", 2))
