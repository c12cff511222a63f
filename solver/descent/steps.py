"""The step of the mean: the paper's Δy = W⁻¹V, made a quasi-Newton step, with backtracking.

Both algorithms take it: the first within its compiled loop, the second in the coordinator.
"""

import numpy as np

from georce.geometry.backend import linalg
from georce.geometry.backend.arrays import on_host
from georce.solver import lbfgs, points, records
from georce.solver.descent import errors
from georce.solver.descent.candidates import Candidates, Goal
from georce.solver.descent.objectives import TINY, Median, length
from georce.solver.descent.sums import Sums
from georce.solver.records import Numbers

# A refused step is cut to this share. Just under a half, an overshoot is not simply mirrored.
BACKTRACK = 0.4
# In flat space the mean is never farther from a point than the RMS distance from that point.
LONGEST_STEP = 1.5
# A pull that keeps this share of its size and direction over a step has met no curvature.
STRAIGHT = 0.8


def update(goal: Goal, old: Candidates, sums: Sums) -> tuple[Candidates, Numbers]:
    """The candidates after `sums` were found at their trial points, and which moved there."""
    xp, objective, new = records.namespace(sums.V), goal.objective, sums.averaged()
    before, after = objective.pull(old.sums), objective.pull(new)
    # A rise within the errors of the two values proves nothing. If the pull has weakened, the
    # looser bound that follows from the pulls' errors is allowed too.
    noise, rounding = old.sums.error + new.error, 4 * old.resolution * objective.pull_scale(new)
    allowed = old.sums.objective_error + new.objective_error + rounding
    allowed += xp.where(length(after) < length(before) / 2, noise * new.energy**0.5, 0)
    # Where the objective is convex, half the pull is progress, however its value is rounded.
    is_nearer = errors.bounds(goal, old).useful & (length(after) < length(before) / 2)
    accepted = (new.failed_row == 0) & ((new.objective <= old.sums.objective + allowed) | is_nearer)

    # A change of gradient tells of curvature only if it stands clear of the curves' errors.
    changed, stride, curvature = before - after, length(old.step), old.curvature
    informative = (
        old.evaluated & (_dot(old.step, changed)[:, 0] > 0) & (length(changed) > 2 * noise)
    )
    remembered = curvature._replace(
        moved=xp.concatenate([old.step[:, None], curvature.moved[:, :-1]], axis=1),
        changed=xp.concatenate([changed[:, None], curvature.changed[:, :-1]], axis=1),
    )
    curvature = records.select(informative, remembered, curvature)
    was_full = old.evaluated & (old.rejections == 0) & (length(before) > 0)
    moved = old._replace(
        center=old.trial,
        sums=new,
        weight=sums.weight,
        resolution=points.resolution(goal.manifold, old.trial),
        shortfall=(new.error - old.accuracy * objective.pull_scale(new)).clip(0),
        contraction=xp.where(was_full, length(after) / (length(before) + TINY), np.inf),
        rejections=xp.where(old.evaluated, old.rejections - 1, 0).clip(0),
        curvature=curvature._replace(drift=curvature.drift + stride),
        unsearched=old.unsearched + stride,
    )
    # A first point that fails has nowhere to fall back to.
    refusals = xp.where(old.evaluated, old.rejections + 1, errors.MOST_REJECTIONS)
    refused = old._replace(rejections=refusals, contraction=xp.full_like(refusals, np.inf))
    chosen = records.select(accepted, moved, refused)._replace(failed_row=sums.failed_row)
    return aim(goal, chosen, ~accepted), accepted


def aim(goal: Goal, candidates: Candidates, refused: Numbers = False) -> Candidates:
    """With their next step, and the accuracy that it needs."""
    xp, manifold, sums = records.namespace(candidates.step), goal.manifold, candidates.sums
    step = newton(goal, candidates, goal.objective.pull(sums))
    longest = LONGEST_STEP * candidates.spread
    if not isinstance(goal.objective, Median):
        longest /= errors.flat_curvature(goal, candidates) ** 0.5
    share = xp.minimum(1, longest / (length(step) + TINY)) * BACKTRACK**candidates.rejections
    step, is_smooth, lands = goal.objective.step(sums, share[:, None] * step)
    refused = xp.broadcast_to(refused, share.shape)
    if isinstance(goal.objective, Median):
        stretch = _stretch(goal, candidates, step, refused)
        step, lands = stretch[:, None] * step, lands & (stretch == 1)
        # The plain step minimises a bound, so it is safer than a share of a stretched one.
        refused = refused & (BACKTRACK * length(candidates.step) < length(step))
    step = records.select(refused, BACKTRACK * candidates.step, step)

    trial = points.retract(manifold, candidates.center, step)
    trial = records.select(step.any(axis=1), trial, candidates.center)
    if sums.nearest is not None:
        trial = records.select(lands & ~refused, points.decode(manifold, sums.nearest.row), trial)
    contraction = xp.where(is_smooth, candidates.contraction, np.inf)
    aimed = candidates._replace(step=step, trial=trial, contraction=contraction)
    aimed = aimed._replace(remainder=xp.full_like(share, np.inf))
    return aimed._replace(accuracy=errors.accuracy(goal, aimed))


def _stretch(goal: Goal, candidates: Candidates, step: Numbers, refused: Numbers) -> Numbers:
    """The factor that doubles a median's last step, if that did little to its pull.

    Along a line of rows the objective is straight, and Weiszfeld's steps are far too short.
    """
    xp, last = records.namespace(step), candidates.step
    pull, stride = goal.objective.pull(candidates.sums), length(last)
    is_straight = _dot(pull, last)[:, 0] > STRAIGHT * length(pull) * stride
    is_straight &= (candidates.contraction > STRAIGHT) & ~refused
    longest = xp.minimum(2 * stride, candidates.spread)
    return xp.where(is_straight, xp.maximum(longest / (length(step) + TINY), 1), 1)


def newton(goal: Goal, candidates: Candidates, pull: Numbers) -> Numbers:
    """H⁻¹·pull by L-BFGS, from the measured Hessian if there is one, and from W if not.

    W is scaled by the newest pair, as in Nocedal and Wright, Numerical Optimization, (7.20).
    """
    xp, curvature, W = records.namespace(pull), candidates.curvature, candidates.sums.W
    measured = xp.zeros(len(pull), bool)
    if side := curvature.hessian.shape[1]:
        measured = curvature.drift < np.inf
        W = records.select(
            measured, curvature.hessian, W if W.shape[1] == side else W * xp.eye(side)
        )
    inverse = _inverse(records.select(W[:, 0, 0] > 0, W, xp.zeros_like(W) + xp.eye(W.shape[1])))

    def divided(vector: Numbers) -> Numbers:
        return (
            inverse[:, 0] * vector if W.shape[1] == 1 else (inverse * vector[:, None]).sum(axis=2)
        )

    pairs = []
    for age in range(curvature.moved.shape[1]):
        moved, changed = curvature.moved[:, age], curvature.changed[:, age]
        bend = _dot(moved, changed)
        pairs.append(lbfgs.Pair(moved, changed, (bend > 0) / (bend + TINY)))
    secant = pairs[0].scale * _dot(pairs[0].changed, divided(pairs[0].changed))
    scale = xp.where((secant > 0) & ~measured[:, None], secant, 1)
    step = lbfgs.solve(pull, pairs, lambda vector: divided(vector) / scale, _dot)

    straight = goal.manifold.straight_direction
    if straight is None or isinstance(goal.objective, Median):
        return step
    # Along a straight direction of the space, the pull is the exact step to the mean.
    return step + _dot(pull - step, straight) * straight


def _dot(a: Numbers, b: Numbers) -> Numbers:
    return (a * b).sum(axis=-1, keepdims=True)


def _inverse(matrices: Numbers) -> Numbers:
    if not on_host(matrices):  # see `linalg` for why compiled code avoids LAPACK
        return linalg.inverse(matrices.T).T
    return 1 / matrices if matrices.shape[1] == 1 else np.linalg.pinv(matrices, hermitian=True)
