"""The step of the mean: the paper's Δy = W⁻¹V, made a quasi-Newton step, with backtracking.

Algorithm 1 takes it in a worker, Algorithm 2 in the coordinator, and `batch_mean` in compiled code.
"""

from collections.abc import Callable

import numpy as np

from georce.geometry.backend import linalg
from georce.geometry.backend.arrays import on_host
from georce.geometry.manifold import Manifold
from georce.solver import iterative, legendre, points, records
from georce.solver.descent import error
from georce.solver.descent.candidates import Candidates, Goal
from georce.solver.descent.objectives import BACKTRACK, LastStep, length, tiny
from georce.solver.descent.sums import Sums
from georce.solver.records import Numbers
from georce.solver.terms import SAFETY

# A step may be this much longer than any could need to be in flat space.
LONGEST_STEP = 1.5
# One that ends nearer than its length by this share has met a boundary, and not just rounding.
BOUNCE = 1e-3


def update(goal: Goal, old: Candidates, sums: Sums) -> tuple[Candidates, Numbers]:
    """The candidates after `sums` were found at their trial points, and which moved there."""
    xp, objective, new = records.namespace(sums.V), goal.objective, sums.averaged()
    if new.nearest is not None and not goal.manifold.facts.riemannian:
        new = _as_if_round(goal.manifold, old.trial, new)
    before, after = objective.gradient(old.sums), objective.gradient(new)
    old_slope, slope, scale = length(before), length(after), objective.gradient_scale(new)
    # A rise within the errors of the two values proves nothing. If the gradient has halved, the
    # looser bound that follows from the gradients' errors is allowed too.
    noise, has_halved = old.sums.error + new.error, slope < old_slope / 2
    allowed = old.sums.objective_error + new.objective_error + 4 * old.resolution * scale
    allowed += xp.where(has_halved, noise * new.energy**0.5, 0)
    # Where the objective is convex, half the gradient is progress, however its value is rounded.
    is_nearer = error.bounds(goal, old).useful & has_halved
    # Rough curves may be shorter than they own up to. They cannot fault a step within their noise.
    is_within = length(old.step) * error.flat_curvature(goal, old) <= SAFETY * old.sums.error
    is_nearer |= is_within & (SAFETY**2 * new.error < old.sums.error)
    accepted = (new.failed_row == 0) & ((new.objective <= old.sums.objective + allowed) | is_nearer)

    # A change of gradient tells of curvature only if it stands clear of the curves' errors.
    changed, stride, curvature = after - before, length(old.step), old.curvature
    is_clear = old.evaluated & (_dot(old.step, changed)[:, 0] > 0) & (length(changed) > 2 * noise)
    remembered = curvature._replace(
        moved=xp.concatenate([old.step[:, None], curvature.moved[:, :-1]], axis=1),
        changed=xp.concatenate([changed[:, None], curvature.changed[:, :-1]], axis=1),
    )
    curvature = records.select(is_clear, remembered, curvature)
    was_full = old.evaluated & (old.rejections == 0) & (old_slope > 0)
    moved = old._replace(
        center=old.trial,
        sums=new,
        weight=sums.weight,
        resolution=points.resolution(goal.manifold, old.trial),
        excess_error=xp.maximum(new.error - old.accuracy * scale, 0),
        contraction=xp.where(was_full, slope / (old_slope + tiny(slope)), np.inf),
        rejections=xp.where(old.evaluated, xp.maximum(old.rejections - 1, 0), 0),
        curvature=curvature._replace(drift=curvature.drift + stride),
    ).with_search(drift=old.search.drift + stride)
    # A first point that fails has nowhere to fall back to.
    refusals = xp.where(old.evaluated, old.rejections + 1, error.MOST_REJECTIONS)
    refused = old._replace(rejections=refusals, contraction=xp.full_like(refusals, np.inf))
    chosen = records.select(accepted, moved, refused)._replace(failed_row=sums.failed_row)
    return aim(goal, chosen, ~accepted), accepted


def _as_if_round(manifold: Manifold, centers: np.ndarray, sums: Sums) -> Sums:
    """Sums on which a median can judge a row on its centre as it would in a Riemannian norm.

    A row of weight w resists V up to F*(−V) = w in the dual norm, and yields along the velocity of
    that momentum.
    """
    assert sums.nearest is not None
    if not (is_on := (sums.nearest.resting > 0) & (length(sums.V) > 0)).any():
        return sums
    V, ways = sums.V[is_on], -legendre.velocities(manifold, centers[is_on], -sums.V[is_on])
    resting = sums.nearest.resting[is_on] * length(V) / _dot(V, ways)[:, 0] ** 0.5
    return sums._replace(
        V=records.put(sums.V, is_on, ways * (length(V) / length(ways))[:, None]),
        nearest=sums.nearest._replace(resting=records.put(sums.nearest.resting, is_on, resting)),
    )


def aim(goal: Goal, candidates: Candidates, was_refused: Numbers) -> Candidates:
    """With their next step, and the accuracy that it needs."""
    xp, manifold, sums = records.namespace(candidates.step), goal.manifold, candidates.sums
    step = newton(goal, candidates, -goal.objective.gradient(sums))
    longest = LONGEST_STEP * goal.objective.longest_step(sums, manifold.facts)
    share = xp.minimum(1, longest / (length(step) + tiny(step))) * BACKTRACK**candidates.rejections
    last = LastStep(candidates.step, candidates.contraction, was_refused)
    step, is_smooth, lands = goal.objective.propose(
        sums, manifold.facts, share[:, None] * step, last
    )

    trial = points.retract(manifold, candidates.center, step)
    trial = records.select(step.any(axis=1), trial, candidates.center)
    if sums.nearest is not None:
        trial = records.select(lands, points.decode(manifold, sums.nearest.row), trial)
    if goal.closed_form and not manifold.facts.injectivity_radius and on_host(step):
        # A step may bounce off a boundary, and L-BFGS must know where it led.
        led = points.logarithm(manifold, candidates.center, trial)
        step = records.select(length(led) < (1 - BOUNCE) * length(step), led, step)
    aimed = candidates._replace(
        step=step,
        trial=trial,
        contraction=xp.where(is_smooth, candidates.contraction, np.inf),
        remainder=xp.full_like(share, np.inf),
    )
    return aimed._replace(accuracy=error.accuracy(goal, aimed, error.estimate(goal, aimed)))


def newton(goal: Goal, candidates: Candidates, V: Numbers) -> Numbers:
    """H⁻¹V by L-BFGS, from the measured Hessian if there is one, and from W if not.

    W is scaled by the newest pair, as in Nocedal and Wright, Numerical Optimization, (7.20).
    """
    xp, curvature, W = records.namespace(V), candidates.curvature, candidates.sums.W
    measured = (curvature.drift < np.inf) & (curvature.hessian.size > 0)
    if on_host(V) and measured.any():
        W = W if W.shape[1] > 1 else W * np.eye(V.shape[1])
        W = records.select(measured, curvature.hessian, W)
    divided = divider(W)
    bends = _dot(curvature.moved, curvature.changed)
    scales = (bends > 0) / (bends + tiny(V))
    pairs = [
        iterative.Pair(curvature.moved[:, age], curvature.changed[:, age], scales[:, age])
        for age in range(scales.shape[1])
        if not (age and on_host(V)) or scales[:, age].any()
    ]
    secant = pairs[0].scale * _dot(pairs[0].changed, divided(pairs[0].changed))
    scale = xp.where((secant > 0) & ~measured[:, None], secant, 1)
    step = iterative.lbfgs(V, pairs, lambda vector: divided(vector) / scale, _dot)

    straight = goal.manifold.facts.straight_direction
    if straight is None or goal.objective.power != 2:
        return step
    # Along a straight direction of the space, V is the exact step to the mean.
    straight = straight.astype(V.dtype)
    return step + _dot(V - step, straight) * straight


def divider(W: Numbers) -> Callable[[Numbers], Numbers]:
    """The map from a vector for each centre to W⁻¹ times it. A W of no rows counts as 1."""
    xp, side = records.namespace(W), W.shape[1]
    W = records.select(W[:, 0, 0] > 0, W, xp.zeros_like(W) + xp.eye(side, dtype=W.dtype))
    if side == 1:
        return lambda vector: vector / W[:, 0]
    if on_host(W) and side > linalg.UNROLLED_ELIMINATION:  # a network's may be nearly singular
        inverse = np.linalg.pinv(W, hermitian=True)
    else:
        inverse = linalg.inverse(W.T).T
    return lambda vector: (inverse * vector[:, None]).sum(axis=2)


def _dot(a: Numbers, b: Numbers) -> Numbers:
    return (a * b).sum(axis=-1, keepdims=True)
