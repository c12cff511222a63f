"""The GEORCE step, for curves from their rows to the current estimate y.

A curve is its velocities u at the nodes of a rule (ω, A), and its energy e = Σ ω L(a + Au, u).
With G the metric at the nodes, one step is

    r = (∂e/∂u)/ω,    W = (Σ ω G⁻¹)⁻¹,    λ = W Σ ω G⁻¹ r,    Δu = ½ G⁻¹ (λ + 2WΔy − r).

This is the update of Algorithm 1 in Rygaard, Hauberg and Markvorsen, for any rule: r holds their
ν and ζ. `relax` takes its part at Δy = 0, and `Preconditioner.shift` the rest.

Positions and velocities have shape (chart size, nodes, curves). On NumPy's arrays all of this runs
eagerly, and at most `derivatives` is compiled. On JAX's it becomes part of a larger program.
"""

from typing import Any, NamedTuple

import numpy as np

from georce.geometry.backend import linalg
from georce.geometry.backend.arrays import Array, jax, jnp, on_host, xp
from georce.geometry.backend.linalg import Matrix, keep
from georce.geometry.manifold import Anchor, Manifold
from georce.solver import iterative, records
from georce.solver.geodesic.quadrature import Panels, Quadrature
from georce.solver.terms import finest_accuracy

# The paper's line search: Armijo's constant, and the factor by which a step is cut back.
ARMIJO, HALVING = 1e-4, 0.5
# A curve whose step has been halved to this has met a wall or a kink.
SMALLEST_STEP = 2.0**-24
# Finished curves are set aside once they are this share of all and hold this many numbers. Sooner,
# the copying would cost more than the turns that it saves.
IDLE_SHARE, IDLE_NUMBERS = 0.3, 2**12


def derivatives(manifold: Manifold, anchor: Anchor, x: Array, u: Array) -> tuple[Array, ...]:
    """L, ∂L/∂x and ∂L/∂u at each node, for curves that are stored from the data to y."""
    values, force, momentum = manifold.derivatives(anchor, x, travelled(manifold, u))
    return values, force, travelled(manifold, momentum)


def travelled(manifold: Manifold, u: Array) -> Array:
    """Curves are stored from the data to y, so distances from the mean run them backwards."""
    return -u if manifold.facts.from_mean and not manifold.facts.riemannian else u


class Curves(NamedTuple):
    """The fixed part of the problem: where the curves start, and the chart that they are in."""

    manifold: Manifold
    rule: Quadrature
    anchor: Anchor
    start: Array

    def positions(self, u: Array) -> Array:
        return keep(self.start[:, None] + self.rule.integrate(u))

    def lagrangian(self, u: Array) -> Array:
        """L at the nodes."""
        return derivatives(self.manifold, self.anchor, self.positions(u), u)[0]

    def gradient(self, u: Array) -> tuple[Array, Array]:
        """L at the nodes, and r."""
        values, force, momentum = derivatives(self.manifold, self.anchor, self.positions(u), u)
        return keep((values, momentum + self.rule.integrate(force, backward=True)))

    def preconditioner(self, u: Array) -> "Preconditioner":
        x, way = self.positions(u), travelled(self.manifold, u)
        inverse = keep(self.manifold.inverse_metric(self.anchor, x, way))
        return Preconditioner(inverse, linalg.entrywise(self.rule.average, inverse).inverse())

    def take(self, chosen: np.ndarray) -> "Curves":
        rule = self.rule.take(chosen) if isinstance(self.rule, Panels) else self.rule
        return Curves(self.manifold, rule, *columns((self.anchor, self.start), chosen))


class Preconditioner(NamedTuple):
    """G⁻¹ at the nodes, and W. They set the speed of convergence, and not the answer."""

    inverse_metric: Matrix
    W: Matrix

    def multiplier(self, rule: Quadrature, r: Array) -> Array:
        """λ. At a geodesic it is the gradient of dist² in y."""
        return self.W.times(rule.average(self.inverse_metric.times(r)))

    def step(self, residual: Array) -> Array:
        """−½ G⁻¹ (r − λ), which leaves both ends of the curve in place."""
        return keep(self.inverse_metric.times(residual) / -2)

    def shift(self, move: Array) -> Array:
        """G⁻¹ W Δy, which moves the end of the curve by Δy at the least cost in energy."""
        return keep(self.inverse_metric.times(self.W.times(move)[:, None]))

    def take(self, chosen: np.ndarray) -> "Preconditioner":
        return columns(self, chosen)


def columns(record: Any, chosen: np.ndarray) -> Any:
    """The entries of some curves, in NumPy."""
    return records.each(lambda array: array.compress(chosen, axis=-1), record)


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
    step = preconditioner.step(residual)
    energy = curves.rule.average(records.select_last(values >= 0, values, np.nan))
    decrement = abs(curves.rule.inner(residual, step)) / 2
    return Iterate(u, values, energy, multiplier, residual, step, decrement)


class Limits(NamedTuple):
    """When `relax` stops, and what it remembers."""

    accuracy: Array | float  # the size of a step that counts as finished, as a share of the length
    turns: Array | int
    memory: int = 1  # pairs of L-BFGS
    # In `full_steps`, a curve may miss the accuracy by this factor if all meet it on average.
    lenience: Array | float = 1.0


class _LineSearch(NamedTuple):
    """The best curves so far, and what each will try next."""

    best: Iterate
    direction: Array
    slope: Array
    pairs: tuple[iterative.Pair, ...]
    accuracy: Array
    alpha: Array  # the share of the direction; 0 once the curve has finished

    @property
    def decrement(self) -> Array:
        return xp.maximum(self.best.decrement, abs(self.slope) / 2)

    @property
    def result(self) -> Iterate:
        return self.best._replace(decrement=self.decrement)

    def going_on(self, alpha: Array) -> "_LineSearch":
        unfinished = (self.decrement > self.accuracy**2 * self.best.energy) & (
            alpha >= SMALLEST_STEP
        )
        return self._replace(alpha=alpha * unfinished)


def relax(curves: Curves, preconditioner: Preconditioner, u: Array, limits: Limits) -> Iterate:
    """GEORCE steps between fixed ends, with Armijo backtracking, sped up by L-BFGS.

    Each turn evaluates every curve once, whether it is stepping or backtracking. A curve that
    starts where L is not finite has an energy that is not finite either.
    """
    zero = xp.zeros_like(u[0, 0])
    if on_host(u):
        best = evaluate(curves, preconditioner, u)
        first = _LineSearch(best, best.step, -2 * best.decrement, (), zero + limits.accuracy, zero)
        return _eagerly(curves, preconditioner, first.going_on(zero + 1), limits)
    # So that a program holds `evaluate` only once, its first turn is a step of no length.
    nothing = jnp.zeros_like(u)
    pairs = (iterative.Pair(nothing, nothing, zero),) * limits.memory
    first = _LineSearch(_unknown(u), nothing, zero, pairs, zero + limits.accuracy, zero + 1)
    return jax.lax.while_loop(
        lambda carry: (carry[1] < limits.turns) & (carry[0].alpha > 0).any(),
        lambda carry: (_turn(curves, preconditioner, carry[0], limits.memory), carry[1] + 1),
        (first, jnp.zeros((), int)),
    )[0].result


def _eagerly(
    curves: Curves, preconditioner: Preconditioner, search: _LineSearch, limits: Limits
) -> Iterate:
    """The turns in NumPy, where finished curves can drop out."""
    cost, panel = curves.manifold.cost, curves.rule.panel
    places, finished = np.arange(len(search.alpha)), []
    for _ in range(limits.turns - 1):
        goes_on = search.alpha > 0
        if (idle := len(places) - np.count_nonzero(goes_on)) == len(places):
            break
        is_many = (
            idle >= IDLE_SHARE * len(places) and idle * panel.size * cost.node_size >= IDLE_NUMBERS
        )
        if is_many or (idle and cost.is_network):
            finished.append((places[~goes_on], columns(search.result, ~goes_on)))
            curves, preconditioner = curves.take(goes_on), preconditioner.take(goes_on)
            places, search = columns((places, search), goes_on)
        search = _turn(curves, preconditioner, search, limits.memory)
    if not finished:
        return search.result
    places, found = records.each(
        lambda *parts: np.concatenate(parts, -1), *finished, (places, search.result)
    )
    order = np.argsort(places)
    return records.each(lambda array: array.take(order, -1), found)


def _turn(
    curves: Curves, preconditioner: Preconditioner, old: _LineSearch, memory: int
) -> _LineSearch:
    rule, alpha = curves.rule, old.alpha
    trial = evaluate(curves, preconditioner, old.best.u + alpha * old.direction)
    # Once the energy's change is lost in rounding, the slopes at both ends still tell it.
    change, slope = trial.energy - old.best.energy, rule.inner(trial.residual, old.direction)
    is_lost = abs(change) < finest_accuracy(alpha.dtype) * trial.energy
    change = xp.where(is_lost, alpha * (old.slope + slope) / 2, change)
    accepted = (change <= ARMIJO * alpha * old.slope) & xp.isfinite(trial.decrement + trial.energy)

    # L-BFGS corrects GEORCE's step for the curvature that G knows nothing of. A refused step has
    # measured that too, unless it met no metric.
    moved, changed = keep((trial.u - old.best.u, trial.residual - old.best.residual))
    bend, foreseen = alpha * (slope - old.slope), rule.inner(changed, old.best.step - trial.step)
    newest = iterative.Pair(moved, changed, xp.where(bend > 0, 1 / bend, 0))
    newest = keep(records.select_last(xp.isfinite(foreseen), newest, iterative.Pair(0, 0, 0)))
    pairs = (newest, *old.pairs[: memory - 1])
    # Where the energy is stiffer than G, a full step would only have to be cut back.
    damping = keep(xp.where((bend > 0) & (foreseen > bend), bend / foreseen, 1))
    direction = iterative.lbfgs(
        -trial.residual,
        pairs,
        lambda residual: -damping * preconditioner.step(residual),
        rule.inner,
    )
    if isinstance(rule, Panels) and isinstance(preconditioner, Preconditioner):
        # Where G varies widely, the pairs magnify rounding that would pull the end off y.
        direction = direction - preconditioner.shift(rule.average(direction))
    slope = xp.where(alpha > 0, rule.inner(trial.residual, direction), old.slope)
    new, accepted = keep(((trial, direction, slope), accepted))
    best, direction, slope = records.select_last(accepted, new, old[:3])
    search = _LineSearch(best, direction, slope, pairs, old.accuracy, alpha)
    return search.going_on(xp.where(accepted & (alpha > 0), 1, alpha * HALVING))


def full_steps(curves: Curves, preconditioner: Preconditioner, u: Array, limits: Limits) -> Iterate:
    """`relax` for easy curves in compiled code: with no line search, and a memory of one pair.

    A curve that ends longer than it began gets an infinite energy, and so is done again.
    """
    rule, rounding = curves.rule, finest_accuracy(u.dtype)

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
        left = jnp.sqrt(jnp.maximum(last.decrement, jnp.abs(slope) / 2))
        both = jnp.stack([left, limits.accuracy * jnp.sqrt(last.energy)])
        left, allowed = jnp.where((last.energy < 2 * ceiling) & (left >= 0), both, 0)
        unfinished = (left > limits.lenience * allowed).any() | (left.sum() > allowed.sum())
        return (count == 0) | ((count < limits.turns) & unfinished)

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
