"""How far each candidate is from its minimum, and whether it should take another step."""

from math import inf
from typing import NamedTuple

import numpy as np

from georce.solver import records
from georce.solver.descent.bounds import Bounds, is_convex
from georce.solver.descent.candidates import GEODESIC_SHARE, ROUGHEST, Candidates, Goal
from georce.solver.descent.objectives import COINCIDENT, length, tiny
from georce.solver.records import Numbers

# An eigenvalue below this share of flat space's counts as a flat direction.
FLAT = 1e-3
# On large data the last Newton step is not checked by another pass. It is credited with shrinking
# the error as the one before did, made worse by this margin, and never by more than this factor.
CONTRACTION_MARGIN, BEST_CONTRACTION = 5, 0.05
# Until the end, geodesics are good to this share of the way left: inexact Newton's forcing term.
FORCING = 2e-3
# A Newton step on a sample's Hessian leaves about this share of the error.
NEWTON_GAIN = 0.01
# A survey stops at steps of this share of the spread: near enough to tell minima apart.
SURVEY_STEP = 5e-3
# Its geodesics need be no better than this, a tenth of such a step.
SURVEY_ACCURACY = SURVEY_STEP / 10
# After this many refusals a step has shrunk 60,000-fold, and no shorter one will do better.
MOST_REJECTIONS = 12
# A row on the centre holds it strictly when it outweighs the others by more than rounding.
STRICT_HOLD = 1e-9


class Estimate(NamedTuple):
    """Distances to the minimum."""

    here: Numbers  # from `center`
    ahead: Numbers  # from `trial`
    floor: Numbers  # the part of both that comes from inexact geodesics
    least: Numbers  # the eigenvalue that turned gradients into these distances
    target: Numbers  # the distance that counts as converged


class Standing(NamedTuple):
    converged: Numbers
    stuck: Numbers  # more steps cannot help: none is accepted, or the geodesics are the limit
    moving: Numbers  # its trial point should be evaluated


class Reading(NamedTuple):
    """What is reported after a step."""

    energy: Numbers
    step: Numbers
    error: Numbers
    target: Numbers


def bounds(goal: Goal, candidates: Candidates) -> Bounds:
    facts, is_certified = goal.manifold.facts, candidates.search.certified
    return goal.objective.hessian_bounds(facts, candidates.sums, is_certified)


def flat_curvature(goal: Goal, candidates: Candidates) -> Numbers:
    return goal.objective.flat_curvature(candidates.sums, goal.manifold.facts)


def estimate(goal: Goal, candidates: Candidates) -> Estimate:
    """(|gradient| + its error)/(the least eigenvalue), and what is left of that after the step."""
    xp, sums, curvature = records.namespace(candidates.step), candidates.sums, candidates.curvature
    gradient, stride = goal.objective.gradient(sums), length(candidates.step)
    unit, known, slope = (
        flat_curvature(goal, candidates),
        bounds(goal, candidates),
        length(gradient),
    )
    # Until there is a measurement, the ratio of gradient to step is the best guess.
    guess = xp.where(stride > 0, xp.minimum(slope / (stride + tiny(stride)), unit), unit)
    least = xp.maximum(xp.where(xp.isnan(curvature.least), guess, curvature.least), FLAT * unit)
    # A kink nearby stiffens the objective only close by.
    least = xp.where(goal.objective.clearance(sums) < inf, xp.minimum(least, unit), least)
    least = xp.where(known.useful, known.lower, least)

    here = slope / least
    share = xp.maximum(CONTRACTION_MARGIN * candidates.contraction, BEST_CONTRACTION)
    is_newton = curvature.sampled & (curvature.hessian.shape[1] > 0) & (share < 1)
    ahead = xp.where(is_newton, share * here, here + stride)
    if goal.manifold.closed_form and goal.manifold.facts.curvature is not None:
        # Only a step along a geodesic keeps to the bounds. Any other must be checked.
        middle, half = (known.upper + known.lower) / 2, (known.upper - known.lower) / 2
        left = length(gradient + middle[:, None] * candidates.step) + half * stride
        left = xp.where(is_convex(goal.manifold.facts, sums.reach), left, inf)
        left = xp.fmin(left, candidates.remainder) / least
        ahead = xp.where(known.useful, xp.fmin(ahead, left), ahead)

    floor = xp.where(goal.objective.hold(sums) > sums.error, 0, sums.error / least)
    unknown = floor + xp.where(candidates.evaluated, candidates.resolution, inf)
    return Estimate(here + unknown, ahead + unknown, floor, least, target(goal, candidates))


def target(goal: Goal, candidates: Candidates) -> Numbers:
    """The error that counts as converged."""
    xp, spread = records.namespace(candidates.step), candidates.spread
    tol = goal.objective.tolerance(goal.tol, goal.closed_form)
    return allowed(tol * xp.where(spread < inf, spread, 0), candidates.resolution)


def allowed(asked: Numbers, resolution: Numbers) -> Numbers:
    """Rounding limits the error that can be asked for, where the rows nearly coincide."""
    return records.namespace(asked).maximum(asked, 2 * COINCIDENT * resolution)


def accuracy(goal: Goal, candidates: Candidates, found: Estimate, to_go: Numbers = None) -> Numbers:
    """How well geodesics must be known for a step from `to_go` spreads away from the minimum."""
    xp, least = records.namespace(candidates.step), tiny(candidates.step)
    if to_go is None:
        to_go = (found.ahead - found.floor) / (candidates.spread + least)
        to_go = xp.where(candidates.curvature.sampled, NEWTON_GAIN * to_go, to_go)
    flat, scale = flat_curvature(goal, candidates), goal.objective.gradient_scale(candidates.sums)
    softness = xp.minimum(found.least / flat, 1)
    if not goal.manifold.facts.riemannian:  # in its frame, even flat space's Hessian is below 1
        softness *= xp.fmin(flat * candidates.spread / (scale + least), 1)
    final = GEODESIC_SHARE * goal.tol
    enough = xp.maximum(final, SURVEY_ACCURACY * candidates.fineness) if goal.survey else final
    wanted = xp.maximum(enough, FORCING * to_go) * softness
    # Beside curves that cannot be made exact, there is no point in polishing the rest.
    missed = candidates.excess_error / (scale + least)
    return xp.fmin(xp.maximum(wanted, BEST_CONTRACTION * missed), xp.maximum(ROUGHEST, final / 2))


def coincide(candidates: Candidates) -> Numbers:
    """Where every row lies on the centre."""
    return candidates.sums.reach <= COINCIDENT * candidates.resolution


def swamped(goal: Goal, candidates: Candidates) -> Numbers:
    """Where geodesics are so rough that neither curvature nor other minima show above them."""
    share = records.namespace(candidates.step).maximum(COINCIDENT * SURVEY_STEP, goal.tol)
    return candidates.sums.error > share * goal.objective.gradient_scale(candidates.sums)


def standing(
    goal: Goal, candidates: Candidates, found: Estimate, checked: bool = False
) -> Standing:
    """If `checked`, only a point that has been evaluated can have converged."""
    converged = (found.here <= found.target) | ((found.ahead <= found.target) & (not checked))
    # No Hessian can be measured on a row that lets the centre go.
    hold = goal.objective.hold(candidates.sums)
    converged &= (hold == -inf) | (hold > -STRICT_HOLD - candidates.sums.error)
    is_lost = _lost_in_noise(goal, candidates)
    limited = (
        (found.floor > found.target / 2) & (candidates.excess_error > 0) & candidates.evaluated
    )
    stuck = (limited & is_lost) | (candidates.rejections >= MOST_REJECTIONS)
    moving = ~(converged | stuck)
    if goal.survey:
        near = np.maximum(SURVEY_STEP * candidates.scale, goal.tol / 2 * candidates.spread)
        far = length(candidates.step) > near
        moving &= (far & ~is_lost) | ~candidates.evaluated
    return Standing(converged, stuck, moving)


def moving(goal: Goal, candidates: Candidates) -> Numbers:
    return standing(goal, candidates, estimate(goal, candidates)).moving


def is_settled(goal: Goal, candidates: Candidates) -> Numbers:
    """Where bounds alone show the one minimum to be within the tolerance: nothing is left to do."""
    if not (is_alone := bounds(goal, candidates).useful & ~candidates.search.certified).any():
        return is_alone
    found = estimate(goal, candidates)
    return is_alone & (np.minimum(found.here, found.ahead) <= found.target)


def reading(candidates: Candidates, found: Estimate) -> Reading:
    """Of each group's lowest candidate: the average energy, and the worst error."""
    energy, error, group = (
        candidates.sums.energy,
        np.minimum(found.here, found.ahead),
        candidates.group,
    )
    worst, average = 0, energy[0]
    if len(group) > 1:
        is_first = np.diff(group, prepend=-1) > 0
        lowest = np.minimum.reduceat(energy, np.flatnonzero(is_first))
        leads = (energy == lowest[np.cumsum(is_first) - 1]) & np.isfinite(energy)
        worst = int(np.where(leads, error / found.target, -1).argmax())
        average = lowest.sum(where=np.isfinite(lowest)) / np.isfinite(lowest).sum()
    return Reading(average, length(candidates.step[worst]), error[worst], found.target[worst])


def _lost_in_noise(goal: Goal, candidates: Candidates) -> Numbers:
    """Where the gradient is far below its error, or is near it and has stopped shrinking."""
    xp, noise = records.namespace(candidates.step), candidates.sums.error
    slope, contraction = length(goal.objective.gradient(candidates.sums)), candidates.contraction
    slowed = ((contraction < inf) & (contraction > 0.8)) | (candidates.rejections > 0)
    # Very rough curves may understate their error, but twice it still leaves a way downhill.
    near = slope <= xp.where(swamped(goal, candidates), 2, 1) * noise
    return (near & slowed) | (slope <= BEST_CONTRACTION * noise)
