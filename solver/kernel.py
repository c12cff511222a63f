"""The GEORCE step, for a tile of curves that end at the current estimate y.

Positions and velocities have shape (chart size, nodes, curves). The names follow the paper.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from georce.geometry.backend.linalg import Matrix, dot, keep, ratio
from georce.geometry.manifold import Anchor, Manifold
from georce.solver.quadrature import Quadrature

ARMIJO = 1e-4
BACKTRACK = 0.5
# A curve whose step has been halved to this has met a wall or a kink.
SMALLEST_STEP = 2.0**-24
# Energies are trusted to this many machine epsilons.
ENERGY_ROUNDING = 64
# Without a line search, a curve whose energy grows by this factor has lost its way.
LONGER = 1.001
# Pairs that L-BFGS remembers.
MEMORY = 3


class Curves(NamedTuple):
    """The fixed part of the problem: where the curves start, and the chart that they are in."""

    geometry: Manifold
    rule: Quadrature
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

    def preconditioner(self, u: Array) -> "Preconditioner":
        return Preconditioner.of(self.rule, self.inverse_metric(self.positions(u), u))

    def mean(self, a: Array, b: Array) -> Array:
        """Σ_q ω_q a_q·b_q."""
        return self.rule.inner(a, b)


class Preconditioner(NamedTuple):
    """G_q⁻¹ at the nodes, and W = (Σ ω_q G_q⁻¹)⁻¹."""

    inverse_metric: Matrix
    W: Matrix

    @classmethod
    def of(cls, rule: Quadrature, inverse_metric: Matrix) -> "Preconditioner":
        inverse_metric = keep(inverse_metric)
        return cls(inverse_metric, jax.tree.map(rule.average, inverse_metric).inverse())

    def multiplier(self, rule: Quadrature, r: Array) -> Array:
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
    """Curves, and how far each is from a geodesic."""

    u: Array
    values: Array  # L at the nodes
    energy: Array
    multiplier: Array
    residual: Array  # r − λ
    step: Array  # GEORCE's Δu
    decrement: Array  # the squared length of that step


def evaluate(curves: Curves, preconditioner: Preconditioner, u: Array) -> Iterate:
    u = keep(u)
    values, r = gradient(curves, keep(curves.positions(u)), u)
    multiplier = preconditioner.multiplier(curves.rule, r)
    residual = keep(r - multiplier[:, None])
    step = keep(preconditioner.inverse_metric.times(residual) / -2)
    energy = curves.rule.average(jnp.where(values >= 0, values, jnp.nan))
    decrement = jnp.abs(curves.mean(residual, step)) / 2
    return Iterate(u, values, energy, multiplier, residual, step, decrement)


class Search(NamedTuple):
    """The best curves so far, and the direction that each will try next."""

    best: Iterate
    direction: Array
    slope: Array
    memory: tuple[tuple[Array, Array, Array], ...]  # (Δu, Δresidual, 1/their product), newest first

    @property
    def decrement(self) -> Array:
        return jnp.maximum(self.best.decrement, jnp.abs(self.slope) / 2)


def _aimed(curves: Curves, preconditioner: Preconditioner, old: Search, new: Iterate) -> Search:
    """GEORCE's step from `new`, corrected by L-BFGS for the curvature that G knows nothing of."""
    moved, changed = keep((new.u - old.best.u, new.residual - old.best.residual))
    bend, foreseen = curves.mean(moved, changed), curves.mean(changed, old.best.step - new.step)
    scale = jnp.where(bend > 0, ratio(jnp.ones_like(bend), bend, 0), 0)
    memory = ((moved, changed, scale), *old.memory[:-1])
    residual, shares = new.residual, []
    for moved, changed, scale in memory:
        shares.append(scale * curves.mean(moved, residual))
        residual = residual - shares[-1] * changed
    direction = preconditioner.step(residual, preconditioner.multiplier(curves.rule, residual))
    # Where the energy is stiffer than G, a full step would only have to be cut back.
    direction *= keep(jnp.where((bend > 0) & (foreseen > bend), bend / foreseen, 1))
    for (moved, changed, scale), share in zip(memory[::-1], shares[::-1], strict=True):
        direction = direction - (share + scale * curves.mean(changed, direction)) * moved
    return Search(new, direction, curves.mean(new.residual, direction), memory)


def relax(
    curves: Curves,
    preconditioner: Preconditioner,
    u: Array,
    accuracy: Array | float,
    steps: int,
    stragglers: int,
) -> Iterate:
    """GEORCE steps with Armijo backtracking, until the steps are below `accuracy` of the lengths.

    Each turn of the loop evaluates every curve once, whether it is stepping or backtracking. The
    loop ends after `steps` turns, or once no more than `stragglers` curves are unfinished. A curve
    that starts where L is not finite keeps an infinite energy.
    """
    nothing, zero = jnp.zeros_like(u), jnp.zeros_like(u[0, 0])
    first = Search(_unknown(u), nothing, zero, ((nothing, nothing, zero),) * MEMORY)
    slack = ENERGY_ROUNDING * jnp.finfo(u.dtype).eps

    def turn(carry: tuple[Search, Array, Array]) -> tuple[Search, Array, Array]:
        old, alpha, count = carry
        trial = evaluate(curves, preconditioner, old.best.u + alpha * old.direction)
        # Once the energy's change is lost in rounding, the slopes at both ends still tell it.
        change, rounding = trial.energy - old.best.energy, slack * trial.energy
        by_slopes = alpha * (old.slope + curves.mean(trial.residual, old.direction)) / 2
        change = jnp.where(jnp.abs(change) < rounding, by_slopes, change)
        accepted = (alpha > 0) & (change <= ARMIJO * alpha * old.slope)
        accepted &= jnp.isfinite(trial.decrement + trial.energy)
        new, accepted = keep((_aimed(curves, preconditioner, old, trial), accepted))
        new = jax.tree.map(lambda a, b: jnp.where(accepted, a, b), new, old)
        alpha = jnp.where(accepted, 1, alpha * BACKTRACK)
        unfinished = (new.decrement > accuracy**2 * new.best.energy) & (alpha >= SMALLEST_STEP)
        return new, jnp.where(unfinished, alpha, 0), count + 1

    def goes_on(carry: tuple[Search, Array, Array]) -> Array:
        _, alpha, count = carry
        return (count < steps) & ((alpha > 0).sum() > stragglers)

    last = jax.lax.while_loop(goes_on, turn, (first, zero + 1, jnp.zeros((), int)))[0]
    return last.best._replace(decrement=last.decrement)


def sprint(
    curves: Curves,
    preconditioner: Preconditioner,
    u: Array,
    accuracy: Array | float,
    steps: int,
    stragglers: int,
    leniency: float,
) -> Iterate:
    """A cheaper `relax`, for easy curves: full steps, and a memory of one.

    Single curves may miss `accuracy` by the factor `leniency`, if they meet it on average.
    A curve that ends longer than it began gets an infinite energy.
    """
    noise = (ENERGY_ROUNDING * jnp.finfo(u.dtype).eps) ** 2

    def turn(carry: tuple[Iterate, Array, Array, Array, Array]) -> tuple:
        old, moved, slope, ceiling, count = carry
        new = evaluate(curves, preconditioner, old.u + moved)
        # L-BFGS, with its inner products expanded so that only two more are needed.
        own, older = -2 * new.decrement, -2 * jnp.where(count > 0, old.decrement, 0)
        across, along = curves.mean(new.residual, old.step), curves.mean(new.residual, moved)
        # A finished curve moves by rounding alone. To extrapolate that would pull its end off y.
        scale = keep(jnp.where(along - slope > noise * new.energy, 1 / (along - slope), 0))
        share = keep(scale * along)
        back = keep(share + scale * (own - across - share * (own - 2 * across + older)))
        move = new.step - share * (new.step - old.step) - back * moved
        slope = own - share * (own - across) - back * along
        return new, keep(move), slope, jnp.where(count > 0, ceiling, new.energy * LONGER), count + 1

    def goes_on(carry: tuple[Iterate, Array, Array, Array, Array]) -> Array:
        last, _, _, ceiling, count = carry
        excess = jnp.sqrt(last.decrement / last.energy) / accuracy
        excess = jnp.where((excess > 0) & (last.energy < 2 * ceiling), excess, 0)
        unfinished = (excess > leniency).sum() > stragglers
        unfinished |= jnp.minimum(excess, leniency).mean() > 1
        return (count == 0) | ((count < steps) & unfinished)

    zero = jnp.zeros_like(u[0, 0])
    first = (_unknown(u), jnp.zeros_like(u), zero, zero, jnp.zeros((), int))
    last, _, slope, ceiling, _ = jax.lax.while_loop(goes_on, turn, first)
    # A geodesic to the wrong end passes every other check.
    drift = curves.rule.average(last.u - u)
    astray = last.energy * ratio(dot(drift, drift), curves.mean(u, u), 0)
    return last._replace(
        energy=jnp.where(last.energy <= ceiling, last.energy, jnp.inf),
        decrement=jnp.maximum(last.decrement, jnp.abs(slope) / 2) + astray,
    )


def _unknown(u: Array) -> Iterate:
    nothing, unknown = jnp.zeros_like(u), jnp.full_like(u[0, 0], jnp.inf)
    return Iterate(u, nothing[0], unknown, nothing[:, 0], nothing, nothing, unknown)
