"""The GEORCE step, for a tile of curves from their rows to the current estimate y.

A curve is its velocities u at the nodes of a rule (ω, A), and its energy e = Σ ω L(a + Au, u).
With G the metric at the nodes, one step is

    r = (∂e/∂u)/ω,    W = (Σ ω G⁻¹)⁻¹,    λ = W Σ ω G⁻¹ r,    Δu = ½ G⁻¹ (λ + 2WΔy − r).

This is the update of Algorithm 1 in Rygaard, Hauberg and Markvorsen, for any rule: r holds their
ν and ζ. `relax` takes its part at Δy = 0, and `Preconditioner.shift` the rest.
Positions and velocities have shape (chart size, nodes, curves).
"""

from typing import NamedTuple

from georce.geometry.backend.arrays import Array, jax, jnp
from georce.geometry.backend.linalg import Matrix, keep, ratio
from georce.geometry.manifold import Anchor, Manifold
from georce.solver import lbfgs
from georce.solver.geodesic.quadrature import Quadrature

# The paper's line search: Armijo's constant, and the factor by which a step is cut back.
ARMIJO, BACKTRACK = 1e-4, 0.5
# A curve whose step has been halved to this has met a wall or a kink.
SMALLEST_STEP = 2.0**-24
# A sum over the nodes and coordinates of a curve is good to this many machine epsilons.
ROUNDING = 64


class Curves(NamedTuple):
    """The fixed part of the problem: where the curves start, and the chart that they are in."""

    manifold: Manifold
    rule: Quadrature
    anchor: Anchor
    start: Array

    def positions(self, u: Array) -> Array:
        return keep(self.start[:, None] + self.rule.integrate(u))

    def _travelled(self, u: Array) -> Array:
        """Curves are stored from the data to y, so distances from the mean run them backwards."""
        return -u if self.manifold.from_mean and not self.manifold.riemannian else u

    def lagrangian(self, x: Array, u: Array) -> Array:
        return self.manifold.lagrangian(self.anchor, x, self._travelled(u))

    def gradient(self, u: Array) -> tuple[Array, Array]:
        """L at the nodes, and r."""
        values, pull_back = jax.vjp(self.lagrangian, self.positions(u), u)
        force, momentum = pull_back(jnp.ones_like(values))
        return keep((values, momentum + self.rule.integrate(force, backward=True)))

    def preconditioner(self, u: Array) -> "Preconditioner":
        x = self.positions(u)
        inverse = keep(self.manifold.inverse_metric(self.anchor, x, self._travelled(u)))
        return Preconditioner(inverse, jax.tree.map(self.rule.average, inverse).inverse())


class Preconditioner(NamedTuple):
    """G⁻¹ at the nodes, and W. They set the speed of convergence, and not the answer."""

    inverse_metric: Matrix
    W: Matrix

    def multiplier(self, rule: Quadrature, r: Array) -> Array:
        """λ. At a geodesic it is the gradient of dist² in y."""
        return self.W.times(rule.average(self.inverse_metric.times(r)))

    def step(self, r: Array, multiplier: Array) -> Array:
        """½ G⁻¹ (λ − r), which leaves both ends of the curve in place."""
        return keep(self.inverse_metric.times(multiplier[:, None] - r) / 2)

    def shift(self, move: Array) -> Array:
        """G⁻¹ W Δy, which moves the end of the curve by Δy at the least cost in energy."""
        return keep(self.inverse_metric.times(self.W.times(move)[:, None]))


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
    values, r = curves.gradient(u)
    multiplier = preconditioner.multiplier(curves.rule, r)
    residual = keep(r - multiplier[:, None])
    step = keep(preconditioner.inverse_metric.times(residual) / -2)
    energy = curves.rule.average(jnp.where(values >= 0, values, jnp.nan))
    decrement = jnp.abs(curves.rule.inner(residual, step)) / 2
    return Iterate(u, values, energy, multiplier, residual, step, decrement)


class Limits(NamedTuple):
    """When `relax` stops."""

    accuracy: Array | float  # the size of a step that counts as finished, as a share of the length
    turns: Array | int


class _Search(NamedTuple):
    """The best curves so far, and the direction that each will try next."""

    best: Iterate
    direction: Array
    slope: Array
    pairs: tuple[lbfgs.Pair, ...]

    @property
    def decrement(self) -> Array:
        return jnp.maximum(self.best.decrement, jnp.abs(self.slope) / 2)


def relax(
    curves: Curves, preconditioner: Preconditioner, u: Array, limits: Limits, memory: int
) -> Iterate:
    """GEORCE steps between fixed ends, with Armijo backtracking and `memory` pairs of L-BFGS.

    Each turn evaluates every curve once, whether it is stepping or backtracking. A curve that
    starts where L is not finite keeps an infinite energy.
    """
    rule, rounding = curves.rule, ROUNDING * jnp.finfo(u.dtype).eps
    nothing, zero = jnp.zeros_like(u), jnp.zeros_like(u[0, 0])
    first = _Search(_unknown(u), nothing, zero, (lbfgs.Pair(nothing, nothing, zero),) * memory)

    def turn(carry: tuple[_Search, Array, Array]) -> tuple[_Search, Array, Array]:
        old, alpha, count = carry
        trial = evaluate(curves, preconditioner, old.best.u + alpha * old.direction)
        # Once the energy's change is lost in rounding, the slopes at both ends still tell it.
        change = trial.energy - old.best.energy
        by_slopes = alpha * (old.slope + rule.inner(trial.residual, old.direction)) / 2
        change = jnp.where(jnp.abs(change) < rounding * trial.energy, by_slopes, change)
        accepted = (alpha > 0) & (change <= ARMIJO * alpha * old.slope)
        accepted &= jnp.isfinite(trial.decrement + trial.energy)
        new, accepted = keep((_aimed(rule, preconditioner, old, trial), accepted))
        new = jax.tree.map(lambda a, b: jnp.where(accepted, a, b), new, old)
        alpha = jnp.where(accepted, 1, alpha * BACKTRACK)
        unfinished = new.decrement > limits.accuracy**2 * new.best.energy
        return new, jnp.where(unfinished & (alpha >= SMALLEST_STEP), alpha, 0), count + 1

    def goes_on(carry: tuple[_Search, Array, Array]) -> Array:
        _, alpha, count = carry
        return (count < limits.turns) & (alpha > 0).any()

    last = jax.lax.while_loop(goes_on, turn, (first, zero + 1, jnp.zeros((), int)))[0]
    return last.best._replace(decrement=last.decrement)


def _aimed(rule: Quadrature, preconditioner: Preconditioner, old: _Search, new: Iterate) -> _Search:
    """GEORCE's step from `new`, corrected by L-BFGS for the curvature that G knows nothing of."""
    moved, changed = keep((new.u - old.best.u, new.residual - old.best.residual))
    bend, foreseen = rule.inner(moved, changed), rule.inner(changed, old.best.step - new.step)
    scale = jnp.where(bend > 0, ratio(jnp.ones_like(bend), bend, 0), 0)
    pairs = (lbfgs.Pair(moved, changed, scale), *old.pairs[:-1])
    # Where the energy is stiffer than G, a full step would only have to be cut back.
    damping = keep(jnp.where((bend > 0) & (foreseen > bend), bend / foreseen, 1))

    def initial(r: Array) -> Array:
        return -damping * preconditioner.step(r, preconditioner.multiplier(rule, r))

    direction = -lbfgs.solve(new.residual, pairs, initial, rule.inner)
    return _Search(new, direction, rule.inner(new.residual, direction), pairs)


def full_steps(curves: Curves, preconditioner: Preconditioner, u: Array, limits: Limits) -> Iterate:
    """`relax` for easy curves, at half the cost: no line search, and a memory of one pair.

    A curve that ends longer than it began gets an infinite energy, and so is done again.
    """
    rule, rounding = curves.rule, ROUNDING * jnp.finfo(u.dtype).eps

    def turn(carry: tuple[Iterate, Array, Array, Array, Array]) -> tuple:
        old, moved, slope, ceiling, count = carry
        new = evaluate(curves, preconditioner, old.u + moved)
        # The two-loop recursion, with its inner products expanded so that only two are new.
        own, older = -2 * new.decrement, -2 * jnp.where(count > 0, old.decrement, 0)
        across, along = rule.inner(new.residual, old.step), rule.inner(new.residual, moved)
        # A finished curve moves by rounding alone. To extrapolate that would pull its end off y.
        scale = keep(jnp.where(along - slope > rounding**2 * new.energy, 1 / (along - slope), 0))
        share = keep(scale * along)
        back = keep(share + scale * (own - across - share * (own - 2 * across + older)))
        move = new.step - share * (new.step - old.step) - back * moved
        slope = own - share * (own - across) - back * along
        ceiling = jnp.where(count > 0, ceiling, new.energy * (1 + ARMIJO))
        return new, keep(move), slope, ceiling, count + 1

    def goes_on(carry: tuple[Iterate, Array, Array, Array, Array]) -> Array:
        last, _, slope, ceiling, count = carry
        unfinished = (
            jnp.maximum(last.decrement, jnp.abs(slope) / 2) > limits.accuracy**2 * last.energy
        )
        unfinished &= last.energy < 2 * ceiling
        return (count == 0) | ((count < limits.turns) & unfinished.any())

    zero = jnp.zeros_like(u[0, 0])
    first = (_unknown(u), jnp.zeros_like(u), zero, zero, jnp.zeros((), int))
    last, _, slope, ceiling, _ = jax.lax.while_loop(goes_on, turn, first)
    return last._replace(
        energy=jnp.where(last.energy <= ceiling, last.energy, jnp.inf),
        decrement=jnp.maximum(last.decrement, jnp.abs(slope) / 2),
    )


def _unknown(u: Array) -> Iterate:
    nothing, unknown = jnp.zeros_like(u), jnp.full_like(u[0, 0], jnp.inf)
    return Iterate(u, nothing[0], unknown, nothing[:, 0], nothing, nothing, unknown)
