"""Algorithm 1 on a tile of sets, with its starts and searches, as one loop of fixed shapes.

Each step shifts and relaxes the kept curves, and takes Δy = W⁻¹V, corrected by L-BFGS. Unless
theory excludes a second minimum, the descent is repeated from rows until enough of them agree.
"""

from math import inf, pi, sqrt
from typing import Any, NamedTuple

import numpy as np

from georce.geometry.backend import linalg
from georce.geometry.backend.arrays import Array, jax, jnp
from georce.geometry.manifold import Manifold
from georce.solver import lbfgs
from georce.solver.descent import errors
from georce.solver.descent.candidates import HISTORY, ROUGHEST
from georce.solver.descent.steps import BACKTRACK, LONGEST_STEP
from georce.solver.differentiable.sets import Evaluation, Sets, beside_rows, of_rows, select
from georce.solver.geodesic.collocation import rounding_error
from georce.solver.geodesic.kernel import ROUNDING
from georce.solver.geodesic.terms import SAFETY

# Evaluations in one descent. Smooth problems take under 15.
MOST_STEPS = 100
# Starts: this many if they all end at one minimum, and otherwise up to the second count.
AGREEING_STARTS, MOST_STARTS = 3, 17
# A start is moved off its row by this share of the spread, so that no symmetry holds it. One that
# comes as near to a known minimum, and is no lower, has found that one again.
NEARBY = 0.01


class Found(NamedTuple):
    at: Evaluation
    converged: Array
    is_near: Array  # whether it is near enough to a minimum to have that minimum's derivative


class _Descent(NamedTuple):
    best: Evaluation
    step: Array
    pairs: lbfgs.Pair  # newest first, along a new first axis
    accuracy: Array  # to ask of the next curves
    error: Array  # as a multiple of what counts as converged
    rejections: Array
    moving: Array
    unsearched: Array  # whether it has moved since other routes were tried
    is_beside_rival: Array
    count: Array


class _Starts(NamedTuple):
    best: Evaluation
    error: Array
    hits: Array  # how many starts have ended there
    has_rival: Array  # whether any has ended elsewhere
    is_tied: Array  # whether one of those is as low
    untried: Array  # (N, sets)
    pending: Array
    count: Array


def solve(sets: Sets, tol: Array) -> Found:
    """The lowest minimum that was found for each set."""
    manifold, no = sets.manifold, jnp.zeros(sets.weights.shape[1], bool)
    heaviest = manifold.anchor(of_rows(sets.points, sets.weights.argmax(axis=0)))
    average = manifold.unchart(
        heaviest, sets.average(manifold.chart(beside_rows(heaviest), sets.points))
    )
    nothing = sets.unknown(average)
    if _convexity_radius(manifold) == inf and sets.rule is None:
        last = _descend(sets, tol, average, nothing.terms.V, ~no, None)
        return _found(last.best, last.error, tol, ~no)

    def attempt(old: _Starts) -> _Starts:
        (row, aside, untried), is_first = _next_start(sets, old), old.count == 0
        last = _descend(sets, tol, jnp.where(is_first, average, row), aside, old.pending, old.best)
        new = _compared(tol, old, last)
        untried = jnp.where(is_first, old.untried, untried)
        # Minima come in clusters where rows lie beyond a seam, and cheap starts can all be tried.
        is_agreed = (new.hits >= AGREEING_STARTS) & ~new.has_rival
        is_agreed &= not (manifold.has_seam and sets.rule is None)
        pending = old.pending & ~is_agreed & ~_is_proved(manifold, new.best) & untried.any(axis=0)
        return new._replace(untried=untried, pending=pending, count=old.count + 1)

    is_valid = jnp.isfinite(linalg.total(sets.average(sets.points)) + linalg.total(sets.weights))
    counts = jnp.zeros(len(no), int), no, no, sets.weights > 0, is_valid, jnp.zeros((), int)
    last = jax.lax.while_loop(
        lambda starts: starts.pending.any() & (starts.count < MOST_STARTS),
        attempt,
        _Starts(nothing, nothing.terms.energy, *counts),
    )
    is_global = _is_proved(manifold, last.best) | ((last.hits > 1) & ~last.is_tied)
    return _found(last.best, last.error, tol, is_global)


def divided(W: Array, vector: Array) -> Array:
    """W⁻¹·vector."""
    return vector / W[0] if len(W) == 1 else linalg.matvec(linalg.inverse(W), vector)


def _found(best: Evaluation, error: Array, tol: Array, is_global: Array) -> Found:
    return Found(best, (error <= 1) & is_global, error <= jnp.maximum(NEARBY / tol, 1))


def _descend(
    sets: Sets, tol: Array, start: Array, aside: Array, wanted: Array, rival: Evaluation | None
) -> _Descent:
    manifold = sets.manifold

    def turn(old: _Descent) -> _Descent:
        # Once all have come to rest, those that have moved look for shorter curves.
        searching = old.unsearched & ~old.moving.any()
        center, step = old.best.center, jnp.where(old.moving, old.step, 0)
        trial = manifold.retract(manifold.anchor(center), step)
        trial = linalg.keep(jnp.where((step != 0).any(axis=0), trial, center))
        active = old.moving | searching
        new = sets.evaluate(trial, old.best.u, jnp.where(active, old.accuracy, jnp.inf), searching)
        after = _stepped(sets, tol, old._replace(step=step), new)
        after = after._replace(unsearched=after.unsearched & ~searching)
        if rival is not None:
            is_beside = _is_beside(manifold, after.best, rival)
            goes_on = ~(is_beside & (after.best.terms.energy >= rival.terms.energy))
            after = after._replace(
                is_beside_rival=is_beside,
                moving=after.moving & goes_on,
                unsearched=after.unsearched & goes_on,
            )
        return _Descent._make((*select(active, after[:-1], old[:-1]), old.count + 1))

    best, zero = sets.unknown(start), jnp.zeros_like(start[0])
    pairs = lbfgs.Pair(
        *(jnp.zeros((HISTORY, *like.shape), zero.dtype) for like in (aside, aside, zero))
    )
    marks = zero + ROUGHEST, zero + jnp.inf, zero, wanted, zero > 0, zero > 0, jnp.zeros((), int)
    last = jax.lax.while_loop(
        lambda state: (state.moving | state.unsearched).any() & (state.count < MOST_STEPS),
        turn,
        _Descent(best, aside, pairs, *marks),
    )
    return last._replace(error=jnp.where(last.unsearched, jnp.inf, last.error))


def _stepped(sets: Sets, tol: Array, old: _Descent, new: Evaluation) -> _Descent:
    """After `new` was found a step away: accepts it or backtracks, and judges the result."""
    before, after = old.best.terms, new.terms
    resolution = _resolution(sets.manifold, new.center)
    # A rise within the errors of the two values proves nothing.
    noise = before.energy_error + after.energy_error
    noise += (before.error + after.error + 4 * resolution) * jnp.sqrt(after.energy)
    accepted = (after.energy < jnp.inf) & (after.energy <= before.energy + noise)
    changed = before.V - after.V
    bend = linalg.dot(old.step, changed)
    informative = accepted & (before.energy < jnp.inf) & (bend > 0)
    informative &= linalg.norm(changed) > 2 * (before.error + after.error)
    newest = lbfgs.Pair(old.step, changed, linalg.ratio(jnp.ones_like(bend), bend, 0))
    pairs = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b[:-1]]), newest, old.pairs)
    pairs = select(informative, pairs, old.pairs)
    best = select(accepted, new, old.best)

    energy, V, W, error, _ = best.terms
    spread, pull, stiffness = jnp.sqrt(energy), linalg.norm(V), jnp.trace(W) / len(W)
    step = lbfgs.solve_in_loops(V, pairs, lambda vector: divided(W, vector), linalg.dot)
    stride, longest = linalg.norm(step), LONGEST_STEP * spread / jnp.sqrt(stiffness)
    step *= jnp.minimum(1, linalg.ratio(longest, stride))

    # Without a bound on the Hessian's eigenvalues, the least curvature along the steps stands in.
    seen = jnp.minimum(1 / (pairs.scale * linalg.total(pairs.moved**2, 1)).max(axis=0), stiffness)
    softest = jnp.maximum(best.softest, jnp.maximum(seen / SAFETY, errors.FLAT * stiffness))
    softest = jnp.where(best.softest > errors.USEFUL_BOUND, best.softest, softest)
    finest = ROUNDING * jnp.finfo(energy.dtype).eps
    limit = rounding_error(energy.dtype) if sets.rule is None else 2 * finest
    allowed = jnp.maximum(tol * softest, limit) * spread + 2 * resolution * stiffness
    share = jnp.where(energy < jnp.inf, linalg.ratio(pull + error, allowed, 0), jnp.inf)

    final = jnp.maximum(errors.GEODESIC_SHARE * tol * jnp.minimum(softest, 1), finest)
    accuracy = jnp.minimum(errors.FORCING * linalg.ratio(pull, spread, 0), ROUGHEST)
    rejections = jnp.where(accepted, 0, old.rejections + 1)
    # More steps cannot help where the curves were asked for all that is needed, and fall short.
    is_limited = (error > allowed) & (pull < error / SAFETY)
    is_limited &= (old.accuracy <= 2 * final) | (sets.rule is None)
    is_stuck = is_limited | (rejections >= errors.MOST_REJECTIONS) | (energy == jnp.inf)
    has_moved = accepted & ((old.step != 0).any(axis=0) | (before.energy == jnp.inf))
    return old._replace(
        best=best,
        step=linalg.keep(jnp.where(accepted, step, BACKTRACK * old.step)),
        pairs=pairs,
        accuracy=jnp.maximum(accuracy, final),
        error=share,
        rejections=rejections,
        moving=(share > 1) & ~is_stuck,
        unsearched=(old.unsearched | has_moved) & sets.has_other_routes,
    )


def _next_start(sets: Sets, starts: _Starts) -> tuple[Array, Array, Array]:
    """A row not yet tried, and a step aside: first the farthest, then in golden-ratio order."""
    manifold, places = sets.manifold, np.arange(len(sets.weights))[:, None]
    scattered = jnp.asarray(places * (sqrt(5) - 1) / 2 % 1, sets.weights.dtype)
    keys = jnp.where(starts.count == 1, jnp.nan_to_num(starts.best.energies), scattered)
    chosen = jnp.where(starts.untried, keys, -1).argmax(axis=0)
    size = NEARBY * jnp.nan_to_num(jnp.sqrt(starts.best.terms.energy), posinf=0)
    aside = linalg.constant(linalg.generic_direction(manifold.dim), size[None]) * size
    return of_rows(sets.points, chosen), aside, starts.untried & (places != chosen)


def _compared(tol: Array, old: _Starts, last: _Descent) -> _Starts:
    """Two minima are tied if moving the rows by the tolerance could swap them."""
    new, known = last.best.terms, old.best.terms
    has_ended = old.pending & (new.energy < jnp.inf)
    margin = 4 * tol * new.energy + new.energy_error + known.energy_error
    is_lower = has_ended & (new.energy < known.energy - margin)
    is_same = has_ended & last.is_beside_rival
    is_other = has_ended & ~is_same
    is_tied = is_other & ~is_lower & (new.energy <= known.energy + margin)
    is_better = is_lower | (is_same & (last.error <= 1) & (old.error > 1))
    return old._replace(
        best=select(is_better, last.best, old.best),
        error=jnp.where(is_better, last.error, old.error),
        hits=jnp.where(is_lower, 1, old.hits + is_same),
        has_rival=old.has_rival | (is_other & (known.energy < jnp.inf)),
        is_tied=(old.is_tied & ~is_lower) | is_tied,
    )


def _is_beside(manifold: Manifold, one: Evaluation, other: Evaluation) -> Array:
    anchor = manifold.anchor(other.center)
    origin = manifold.origin(anchor)
    gap = jnp.sqrt(manifold.lagrangian(anchor, origin, manifold.chart(anchor, one.center) - origin))
    return (other.terms.energy < jnp.inf) & (gap <= NEARBY * jnp.sqrt(other.terms.energy))


def _is_proved(manifold: Manifold, best: Evaluation) -> Array:
    """A minimum is the only one if the rows lie within the convexity radius (Afsari, 2011)."""
    coincide = best.reach <= 4 * _resolution(manifold, best.center)
    return (best.terms.energy < jnp.inf) & ((best.reach < _convexity_radius(manifold)) | coincide)


def _convexity_radius(manifold: Manifold) -> float:
    if manifold.curvature is None:
        return 0
    highest = manifold.curvature[1]
    return min(manifold.injectivity_radius, pi / sqrt(highest) if highest > 0 else inf) / 2


def _resolution(manifold: Manifold, center: Array) -> Any:
    return 4 * jnp.finfo(center.dtype).eps * manifold.magnitude(center)
