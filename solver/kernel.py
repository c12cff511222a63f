"""The GEORCE step, for a tile of curves that end at the current estimate y.

Positions and velocities have shape (chart size, nodes, curves). The names follow the paper.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from georce.geometry.base import Anchor, Geometry
from georce.geometry.linalg import Matrix, dot, keep, ratio
from georce.solver.quadrature import Rule

ARMIJO = 1e-4
BACKTRACK = 0.5
# A curve whose step has been halved to this has met a wall or a kink.
SMALLEST_STEP = 2.0**-24
# Energies are compared with this slack, in machine epsilons, since the last steps gain less.
ENERGY_ROUNDING = 64


class Curves(NamedTuple):
    """The fixed part of the problem: where the curves start, and the chart that they are in."""

    geometry: Geometry
    rule: Rule
    anchor: Anchor
    start: Array

    def positions(self, u: Array) -> Array:
        return self.start[:, None] + self.rule.integrate(u)

    def _travelled(self, u: Array) -> Array:
        """Curves are stored from the data to y, so distances from the mean run them backwards."""
        return -u if self.geometry.from_mean and not self.geometry.riemannian else u

    def lagrangian(self, x: Array, u: Array) -> Array:
        return self.geometry.lagrangian(self.anchor, x, self._travelled(u))

    def inverse_metric(self, x: Array, u: Array) -> Matrix:
        return self.geometry.inverse_metric(self.anchor, x, self._travelled(u))

    def mean(self, a: Array, b: Array) -> Array:
        """Σ_q ω_q a_q·b_q."""
        return self.rule.average(dot(a, b))


class Preconditioner(NamedTuple):
    """G_q⁻¹ at the nodes, and W = (Σ ω_q G_q⁻¹)⁻¹."""

    inverse_metric: Matrix
    W: Matrix

    @classmethod
    def of(cls, rule: Rule, inverse_metric: Matrix) -> "Preconditioner":
        inverse_metric = keep(inverse_metric)
        return cls(inverse_metric, jax.tree.map(rule.average, inverse_metric).inverse())

    def multiplier(self, rule: Rule, r: Array) -> Array:
        """λ = W Σ ω_q G_q⁻¹ r_q. At a geodesic it is the gradient of dist² in y."""
        return self.W.times(rule.average(self.inverse_metric.times(r)))

    def step(self, r: Array, multiplier: Array) -> Array:
        """Δu_q = ½ G_q⁻¹ (λ − r_q), which leaves both ends of the curve in place."""
        return keep(self.inverse_metric.times(multiplier[:, None] - r) / 2)


def gradient(curves: Curves, x: Array, u: Array) -> tuple[Array, Array]:
    """L at the nodes, and r_q = (∂e/∂u_q)/ω_q for the energy e = Σ ω_q L(x_q, u_q)."""
    values, pull_back = jax.vjp(curves.lagrangian, x, u)
    force, momentum = pull_back(jnp.ones_like(values))
    return keep((values, momentum + curves.rule.integrate(force, backward=True)))


class Iterate(NamedTuple):
    """The best curves so far, and the step that each will try next."""

    u: Array
    energy: Array
    multiplier: Array
    residual: Array  # r − λ
    direction: Array
    slope: Array
    decrement: Array  # the squared length of the step still to go
    memory: tuple[tuple[Array, Array, Array], ...]  # (Δu, Δresidual, 1/their product), newest first


def _accelerate(
    curves: Curves, preconditioner: Preconditioner, residual: Array, memory: tuple
) -> Array:
    """The GEORCE step, corrected by L-BFGS for the curvature that G knows nothing of."""
    shares = []
    for moved, changed, scale in memory:
        shares.append(scale * curves.mean(moved, residual))
        residual = residual - shares[-1] * changed
    direction = preconditioner.step(residual, preconditioner.multiplier(curves.rule, residual))
    for (moved, changed, scale), share in zip(memory[::-1], shares[::-1], strict=True):
        direction = direction - (share + scale * curves.mean(changed, direction)) * moved
    return direction


def _advance(curves: Curves, old: Iterate, u: Array, frozen: Preconditioner | None) -> Iterate:
    """The iterate at trial velocities u."""
    u = keep(u)
    x = keep(curves.positions(u))
    values, r = gradient(curves, x, u)
    preconditioner = frozen or Preconditioner.of(curves.rule, curves.inverse_metric(x, u))
    multiplier = preconditioner.multiplier(curves.rule, r)
    residual = r - multiplier[:, None]
    direction = preconditioner.step(r, multiplier)
    slope = steepest = curves.mean(residual, direction)
    memory = old.memory
    if memory:
        moved, changed = u - old.u, residual - old.residual
        bend = curves.mean(moved, changed)
        scale = jnp.where(bend > 0, ratio(jnp.ones_like(bend), bend, 0), 0)
        memory = ((moved, changed, scale), *memory[:-1])
        direction = _accelerate(curves, preconditioner, residual, memory)
        slope = curves.mean(residual, direction)
    energy = jnp.where((values >= 0).all(axis=0), curves.rule.average(values), jnp.nan)
    decrement = jnp.maximum(jnp.abs(slope), jnp.abs(steepest)) / 2
    return Iterate(u, energy, multiplier, residual, direction, slope, decrement, memory)


def relax(
    curves: Curves,
    u: Array,
    accuracy: float,
    steps: int,
    stragglers: int,
    memory: int,
    frozen: Preconditioner | None = None,
) -> Iterate:
    """GEORCE steps with Armijo backtracking, until the steps are below `accuracy` of the lengths.

    Each turn of the loop evaluates every curve once, whether it is stepping or backtracking. The
    loop ends after `steps` turns, or once no more than `stragglers` curves are unfinished. A curve
    that starts where L is not finite keeps an infinite energy.
    """
    nothing, zero = jnp.zeros_like(u), jnp.zeros_like(u[0, 0])
    unknown = zero + jnp.inf
    first = Iterate(u, unknown, nothing[:, 0], nothing, nothing, zero, unknown, ())
    first = first._replace(memory=((nothing, nothing, zero),) * memory)
    slack = 1 + ENERGY_ROUNDING * jnp.finfo(u.dtype).eps

    def turn(carry: tuple[Iterate, Array, Array]) -> tuple[Iterate, Array, Array]:
        old, alpha, count = carry
        new = _advance(curves, old, old.u + alpha * old.direction, frozen)
        enough = old.energy * slack + ARMIJO * alpha * old.slope
        accepted = (alpha > 0) & (new.energy <= enough) & jnp.isfinite(new.decrement + new.energy)
        new, accepted = keep((new, accepted))
        best = jax.tree.map(lambda a, b: jnp.where(accepted, a, b), new, old)
        alpha = jnp.where(accepted, 1, alpha * BACKTRACK)
        unfinished = (best.decrement > accuracy**2 * best.energy) & (alpha >= SMALLEST_STEP)
        return best, jnp.where(unfinished, alpha, 0), count + 1

    def goes_on(carry: tuple[Iterate, Array, Array]) -> Array:
        _, alpha, count = carry
        return (count < steps) & ((alpha > 0).sum() > stragglers)

    return jax.lax.while_loop(goes_on, turn, (first, zero + 1, jnp.zeros((), int)))[0]
