"""Algorithm 1 on a tile of sets, with its starts and searches, as one loop of fixed shapes.

The step and its error are those of any other mean (`descent/`). Unless theory excludes a second
minimum, the descent is repeated from rows until enough of them agree.
"""

from math import sqrt
from typing import Any, NamedTuple

import numpy as np

from georce.geometry.backend import linalg
from georce.geometry.backend.arrays import Array, jax, jnp
from georce.solver import points, records
from georce.solver.batch_mean.sets import Sets, beside_rows, of_rows
from georce.solver.descent import error, step
from georce.solver.descent.candidates import Candidates, Curvature, Goal
from georce.solver.descent.objectives import Mean, tiny
from georce.solver.terms import SAFETY, finest_accuracy

# Evaluations in one descent. Smooth problems take under 15.
MOST_STEPS = 100
# Pairs that L-BFGS remembers. On small sets, each adds a twentieth to the time of a step.
HISTORY = 2
# Starts: this many if they all end at one minimum, and otherwise up to the second count.
AGREEING_STARTS, MOST_STARTS = 3, 17
# A start is moved off its row by this share of the spread, so that no symmetry holds it. One that
# comes as near to a known minimum, and is no lower, has found that one again.
NEARBY = 0.01


class Minimum(NamedTuple):
    """Where a descent has got to. Every array has the sets on its last axis."""

    center: Array
    energy: Array  # infinite where a row has no geodesic
    energy_error: Array
    W: Array
    energies: Array  # of each row, with or without weight
    u: Any
    converged: Array
    is_near: Array  # whether it is near enough to a minimum to have that minimum's derivative
    is_proved: Array


class _Descent(NamedTuple):
    candidates: Candidates
    at: Minimum
    moving: Array
    unsearched: Array  # whether it has moved since other routes were tried
    count: Array


class _Starts(NamedTuple):
    best: Minimum
    hits: Array  # how many starts have ended there
    has_other: Array  # whether any has ended elsewhere
    is_tied: Array  # whether one of those is as low
    untried: Array  # (N, sets)
    pending: Array
    count: Array


def solve(sets: Sets, tol: float) -> Minimum:
    """The lowest minimum that was found for each set."""
    manifold, no = sets.manifold, jnp.zeros(sets.weights.shape[1], bool)
    goal = Goal(manifold, Mean(), sets.rule is None, tol)
    heaviest = manifold.anchor(of_rows(sets.points, sets.weights.argmax(axis=0)))
    average = manifold.unchart(
        heaviest, sets.average(manifold.chart(beside_rows(heaviest), sets.points))
    )
    is_valid = jnp.isfinite(linalg.total(sets.average(sets.points)) + linalg.total(sets.weights))
    if manifold.facts.model_curvature == 0 and goal.closed_form:
        return _descend(sets, goal, average, is_valid, None)

    def attempt(old: _Starts) -> _Starts:
        (start, untried), is_first = _next_start(sets, old), old.count == 0
        found = _descend(sets, goal, jnp.where(is_first, average, start), old.pending, old.best)
        new, untried = _compared(goal, old, found), jnp.where(is_first, old.untried, untried)
        # Beyond a cut locus minima come in clusters, and cheap starts can all be tried.
        is_agreed = (new.hits >= AGREEING_STARTS) & ~new.has_other
        is_agreed &= not (manifold.facts.has_cut_hypersurface and goal.closed_form)
        pending = old.pending & ~is_agreed & ~new.best.is_proved & untried.any(axis=0)
        return new._replace(untried=untried, pending=pending, count=old.count + 1)

    counts = jnp.zeros(len(no), int), no, no, sets.weights > 0, is_valid, jnp.zeros((), int)
    last = jax.lax.while_loop(
        lambda starts: starts.pending.any() & (starts.count < MOST_STARTS),
        attempt,
        _Starts(_unknown(sets, goal, average).at, *counts),
    )
    is_global = last.best.is_proved | ((last.hits > 1) & ~last.is_tied)
    return last.best._replace(converged=last.best.converged & is_global)


def _descend(sets: Sets, goal: Goal, start: Array, wanted: Array, known: Minimum | None) -> Minimum:
    def turn(old: _Descent) -> _Descent:
        # Once all have come to rest, those that have moved look for shorter curves.
        searching, before = old.unsearched & ~old.moving.any(), old.candidates
        if sets.has_other_routes:
            before = records.select(searching, before.restarted(before.center), before)
        active = old.moving | searching
        accuracy = jnp.where(active, before.accuracy.clip(finest_accuracy(start.dtype)), jnp.inf)
        sums, *own = sets.evaluate(linalg.keep(before.trial.T), old.at.u, accuracy, searching)
        after, accepted = step.update(_attainable(goal, before), before, linalg.keep(sums))
        after = _like(before, records.select(active, _with_least_secant(goal, after), before))
        own = records.select_last(active & accepted, tuple(own), (old.at.energies, old.at.u))
        at, moving = _judged(goal, after, *own)

        unsearched = (old.unsearched | (old.moving & accepted)) & ~searching & sets.has_other_routes
        if known is not None:
            active &= ~(_is_beside(goal, at, known) & (at.energy >= known.energy))
            unsearched &= active | ~(old.moving | searching)
        return linalg.keep(_Descent(after, at, moving & active, unsearched, old.count + 1))

    last = jax.lax.while_loop(
        lambda state: (state.moving | state.unsearched).any() & (state.count < MOST_STEPS),
        turn,
        _unknown(sets, goal, start)._replace(moving=wanted),
    )
    sure = ~last.unsearched
    return last.at._replace(converged=last.at.converged & sure, is_near=last.at.is_near & sure)


def _unknown(sets: Sets, goal: Goal, start: Array) -> _Descent:
    count, no = start.shape[1], jnp.zeros(start.shape[1], bool)
    new = Candidates.at(goal, np.zeros(count), start.T)
    pairs, hessian = new.curvature.moved[:, :HISTORY], np.zeros((count, 0, 0))
    new = new._replace(curvature=Curvature(pairs, pairs, hessian, *new.curvature[3:]))
    new = records.each(lambda a: jnp.asarray(a, start.dtype if a.dtype.kind == "f" else None), new)
    at = _judged(goal, new, sets.weights + jnp.nan, sets.no_curves())[0]
    return _Descent(new, at, no, no, jnp.zeros((), int))


def _like(old: Candidates, new: Candidates) -> Candidates:
    """A loop must keep its types."""
    return records.each(lambda before, after: after.astype(before.dtype), old, new)


def _with_least_secant(goal: Goal, candidates: Candidates) -> Candidates:
    """The Hessian is not measured here. The least curvature along the steps stands in for it."""
    moved, changed = candidates.curvature[:2]
    bends, unit = (moved * changed).sum(axis=2), error.flat_curvature(goal, candidates)
    secants = jnp.where(bends > 0, bends / ((moved * moved).sum(axis=2) + tiny(moved)), jnp.inf)
    least = jnp.minimum(secants.min(axis=1), unit) / SAFETY
    return candidates._replace(curvature=candidates.curvature._replace(least=least))


def _attainable(goal: Goal, candidates: Candidates) -> Goal:
    """With the tolerance raised to what the precision allows."""
    rounding = finest_accuracy(candidates.center.dtype) * (0.5 if goal.closed_form else 2)
    return goal._replace(
        tol=jnp.maximum(goal.tol, rounding / error.estimate(goal, candidates).least)
    )


def _judged(goal: Goal, candidates: Candidates, energies: Array, u: Any) -> tuple[Minimum, Array]:
    """Also whether each goes on."""
    goal, sums, is_found = _attainable(goal, candidates), candidates.sums, candidates.evaluated
    found = error.estimate(goal, candidates)
    standing = error.standing(goal, candidates, found, checked=True)
    # The rounding that counts as converged is a bound. Steps go on for as long as they do better.
    is_rough = found.here - found.floor - candidates.resolution > goal.tol * candidates.spread
    has_slowed = (candidates.contraction < jnp.inf) & (candidates.contraction > 0.5)
    gains = standing.converged & is_rough & ~has_slowed & (candidates.rejections == 0)
    return Minimum(
        center=candidates.center.T,
        energy=sums.objective,
        energy_error=sums.objective_error,
        W=sums.W.T,
        energies=energies,
        u=u,
        converged=standing.converged,
        is_near=standing.converged | (is_found & (found.here <= NEARBY * candidates.spread)),
        is_proved=is_found & (error.bounds(goal, candidates).proved | error.coincide(candidates)),
    ), standing.moving | gains


def _next_start(sets: Sets, starts: _Starts) -> tuple[Array, Array]:
    """A point beside a row not yet tried: first the farthest, then in golden-ratio order."""
    manifold, places = sets.manifold, np.arange(len(sets.weights))[:, None]
    scattered = jnp.asarray(places * (sqrt(5) - 1) / 2 % 1, sets.weights.dtype)
    keys = jnp.where(starts.count == 1, jnp.nan_to_num(starts.best.energies), scattered)
    chosen = jnp.where(starts.untried, keys, -1).argmax(axis=0)
    size = NEARBY * jnp.nan_to_num(jnp.sqrt(starts.best.energy), posinf=0)
    aside = linalg.constant(linalg.generic_direction(manifold.dim), size[None]) * size
    start = manifold.retract(manifold.anchor(of_rows(sets.points, chosen)), aside)
    return start, starts.untried & (places != chosen)


def _compared(goal: Goal, old: _Starts, new: Minimum) -> _Starts:
    """Two minima are tied if moving the rows by the tolerance could swap them."""
    known, has_ended = old.best, old.pending & (new.energy < jnp.inf)
    margin = 4 * goal.tol * new.energy + new.energy_error + known.energy_error
    is_lower = has_ended & (new.energy < known.energy - margin)
    is_same = has_ended & _is_beside(goal, new, known)
    is_other = has_ended & ~is_same
    is_tied = is_other & ~is_lower & (new.energy <= known.energy + margin)
    is_better = is_lower | (is_same & new.converged & ~known.converged)
    return old._replace(
        best=records.select_last(is_better, new, known),
        hits=jnp.where(is_lower, 1, old.hits + is_same),
        has_other=old.has_other | (is_other & (known.energy < jnp.inf)),
        is_tied=(old.is_tied & ~is_lower) | is_tied,
    )


def _is_beside(goal: Goal, one: Minimum, other: Minimum) -> Array:
    gap = points.separation(goal.manifold, other.center.T, one.center.T)
    return (other.energy < jnp.inf) & (gap <= NEARBY * jnp.sqrt(other.energy))
