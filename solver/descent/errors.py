"""How far each candidate is from its minimum, and whether it should take another step."""

from math import inf, pi, sqrt
from typing import NamedTuple

import numpy as np

from georce.geometry.manifold import Manifold
from georce.solver import records
from georce.solver.descent.candidates import ROUGHEST, Candidates, Goal
from georce.solver.descent.objectives import COINCIDENT, TINY, Median, length
from georce.solver.geodesic.terms import SAFETY
from georce.solver.records import Numbers

# An eigenvalue below this share of flat space's counts as a flat direction.
FLAT = 1e-3
# A lower bound on the eigenvalues that is smaller than this is true, but too weak to stop on.
USEFUL_BOUND = 0.3
# The same for the convexity of the sums. A sample's falls short of all rows' by less than this.
USEFUL_CONVEXITY = 0.1
# Rough geodesics must not make a row on the rim of a convex ball look inside it.
INSIDE = 1 - ROUGHEST
# On large data the last Newton step is not checked by another pass. It is credited with shrinking
# the error as the one before did, made worse by this margin, and never by more than this factor.
CONTRACTION_MARGIN, BEST_CONTRACTION = 5, 0.05
# Geodesics may use up this share of the tolerance; the rest is for the way still to go.
GEODESIC_SHARE = 0.4
# Until then they are good to this share of that way: the forcing term of an inexact Newton method.
FORCING = 2e-3
# A Newton step on a sample's Hessian leaves about this share of the error.
NEWTON_GAIN = 0.01
# A survey stops at steps of this share of the spread: near enough to tell minima apart.
SURVEY_STEP = 5e-3
# After this many refusals a step has shrunk 60,000-fold, and no shorter one will do better.
MOST_REJECTIONS = 12
# A median's Hessian changes from row to row, so it tells the way left only to a factor of 2, and
# only when that is this short. In closed form, the further steps cost little.
LOOSEST_MEDIAN = 1e-4
# A median's row holds it strictly when it outweighs the others' pull by more than rounding.
STRICT_HOLD = 1e-9


class Bounds(NamedTuple):
    """The Hessian's eigenvalues lie between `lower` and `upper` where `useful`."""

    proved: Numbers  # whether no other minimum can be lower than the one nearby
    useful: Numbers
    lower: Numbers
    upper: Numbers


class Estimate(NamedTuple):
    """Distances to the minimum."""

    here: Numbers  # from `center`
    ahead: Numbers  # from `trial`
    floor: Numbers  # the part of both that comes from inexact geodesics
    softest: Numbers  # the eigenvalue that turned gradients into these distances


class Standing(NamedTuple):
    converged: Numbers
    stuck: Numbers  # more steps cannot help: none is accepted, or the geodesics are the limit
    moving: Numbers  # its trial point should be evaluated


class Reading(NamedTuple):
    """What is reported of a candidate after a step."""

    energy: Numbers
    step: Numbers
    error: Numbers
    target: Numbers


def is_smooth_within(manifold: Manifold, reach: Numbers, share: float = 1) -> Numbers:
    """Whether `reach` is within the convexity radius, of which curvature allows only `share`."""
    assert manifold.curvature is not None
    positive = max(manifold.curvature[1], 0)
    radius = min(manifold.injectivity_radius, share * pi / sqrt(positive) if positive else inf)
    return reach < INSIDE * radius / 2


def least_eigenvalue(manifold: Manifold, energy: Numbers, reach: Numbers) -> Numbers:
    """Of the Hessian, where `is_smooth_within` holds. See `bounds`."""
    assert manifold.curvature is not None
    positive = max(manifold.curvature[1], 0)
    return 1 - positive * energy / (3 - 3 * positive * reach**2 / pi**2) if positive else 1


def bounds(goal: Goal, candidates: Candidates) -> Bounds:
    """By Hessian comparison: ½dist² has eigenvalues between x cot x and x coth x, x = √|K|·dist.

    It uses x cot x ≥ 1 − x²/(3 − 3x²/π²) and x coth x ≤ 1 + min(x, x²/3). A mean is unique if the
    rows lie within the convexity radius, and a median within half of it (Afsari, 2011). Farther
    rows are allowed for as long as `objectives.convexity` stays positive.
    """
    manifold, sums, xp = goal.manifold, candidates.sums, records.namespace(candidates.step)
    ones = xp.ones_like(sums.reach)
    if manifold.curvature is None:
        return Bounds(ones < 0, ones < 0, ones, ones)
    negative, positive = max(-manifold.curvature[0], 0), max(manifold.curvature[1], 0)
    if isinstance(goal.objective, Median):
        proved = candidates.certified | is_smooth_within(manifold, sums.reach, 0.5)
        return Bounds(proved, ones < 0, ones, ones)
    is_near, is_convex = is_smooth_within(manifold, sums.reach), sums.convexity > USEFUL_CONVEXITY
    lower = ones * least_eigenvalue(manifold, sums.energy, sums.reach)
    is_firm = (is_near | (candidates.certified & (not positive))) & (lower > USEFUL_BOUND)
    lower = xp.where(is_firm, lower, sums.convexity / 2)
    curved = negative * sums.energy if negative else 0 * ones
    upper = 1 + xp.minimum(curved / 3, xp.sqrt(curved))
    return Bounds(is_near | is_convex | candidates.certified, is_firm | is_convex, lower, upper)


def flat_curvature(goal: Goal, candidates: Candidates) -> Numbers:
    return goal.objective.flat_curvature(candidates.sums, goal.manifold.riemannian)


def estimate(goal: Goal, candidates: Candidates, known: Bounds | None = None) -> Estimate:
    """(|pull| + its error)/(the smallest eigenvalue), and what is left of that after the step."""
    xp, sums, curvature = records.namespace(candidates.step), candidates.sums, candidates.curvature
    pull, stride = goal.objective.pull(sums), length(candidates.step)
    unit, known = flat_curvature(goal, candidates), known or bounds(goal, candidates)
    # Until there is a measurement, the ratio of pull to step is the best guess.
    guess = xp.where(stride > 0, xp.minimum(unit, length(pull) / (stride + TINY)), unit)
    softest = xp.maximum(
        xp.where(xp.isnan(curvature.softest), guess, curvature.softest), FLAT * unit
    )
    if isinstance(goal.objective, Median):  # a row nearby stiffens it only across the way there
        softest = xp.minimum(softest, unit)
    softest = xp.where(known.useful, known.lower, softest)

    here = length(pull) / softest
    share = xp.clip(CONTRACTION_MARGIN * candidates.contraction, BEST_CONTRACTION, 1)
    is_newton = curvature.sampled & (curvature.hessian.shape[1] > 0) & (share < 1)
    ahead = xp.where(is_newton, share * here, here + stride)
    if goal.manifold.closed_form and goal.manifold.curvature is not None:
        # Only a step along a geodesic keeps to the bounds. Any other must be checked.
        middle, half = (known.upper + known.lower) / 2, (known.upper - known.lower) / 2
        left = length(pull - middle[:, None] * candidates.step) + half * stride
        left = xp.where(is_smooth_within(goal.manifold, sums.reach), left, inf)
        left = xp.fmin(left, candidates.remainder) / softest
        ahead = xp.where(known.useful, xp.fmin(ahead, left), ahead)

    floor = xp.where(goal.objective.hold(sums) > sums.error, 0, sums.error / softest)
    unknown = xp.where(candidates.evaluated, candidates.resolution, inf)
    return Estimate(here + floor + unknown, ahead + floor + unknown, floor, softest)


def target(goal: Goal, candidates: Candidates) -> Numbers:
    """The error that counts as converged. Rounding limits it where the rows nearly coincide."""
    xp = records.namespace(candidates.step)
    spread = xp.where(candidates.spread < inf, candidates.spread, 0)
    is_capped = goal.closed_form and isinstance(goal.objective, Median)
    tol = xp.minimum(goal.tol / 2, LOOSEST_MEDIAN) if is_capped else goal.tol
    return xp.maximum(tol * spread, 2 * COINCIDENT * candidates.resolution)


def accuracy(goal: Goal, candidates: Candidates, to_go: Numbers = None) -> Numbers:
    """How well geodesics must be known for a step from `to_go` spreads away from the minimum."""
    xp, found = records.namespace(candidates.step), estimate(goal, candidates)
    if to_go is None:
        to_go = (found.ahead - found.floor) / (candidates.spread + TINY)
        to_go = xp.where(candidates.curvature.sampled, NEWTON_GAIN * to_go, to_go)
    softness = xp.minimum(found.softest / flat_curvature(goal, candidates), 1)
    final = GEODESIC_SHARE * goal.tol
    wanted = xp.maximum(final, FORCING * to_go) * softness
    # Beside curves that cannot be made exact, there is no point in polishing the rest.
    missed = candidates.shortfall / (goal.objective.pull_scale(candidates.sums) + TINY)
    return xp.fmin(xp.maximum(wanted, BEST_CONTRACTION * missed), xp.maximum(ROUGHEST, final / 2))


def coincide(candidates: Candidates) -> Numbers:
    """Where every row lies on the centre."""
    return candidates.sums.reach <= COINCIDENT * candidates.resolution


def swamped(goal: Goal, candidates: Candidates) -> Numbers:
    """Where geodesics are so rough that neither curvature nor other minima show above them."""
    share = records.namespace(candidates.step).maximum(COINCIDENT * SURVEY_STEP, goal.tol)
    return candidates.sums.error > share * goal.objective.pull_scale(candidates.sums)


def standing(goal: Goal, candidates: Candidates, checked: bool = False) -> Standing:
    """If `checked`, only a point that has been evaluated can have converged."""
    xp = records.namespace(candidates.step)
    found, allowed = estimate(goal, candidates), target(goal, candidates)
    converged = (found.here <= allowed) | ((found.ahead <= allowed) & (not checked))
    if isinstance(goal.objective, Median):  # no Hessian can be measured on a row that lets it go
        hold = goal.objective.hold(candidates.sums)
        converged &= (hold == -inf) | (hold > -STRICT_HOLD - candidates.sums.error)
    is_lost = _lost_in_noise(goal, candidates)
    limited = (found.floor > allowed / 2) & (candidates.shortfall > 0) & candidates.evaluated
    stuck = (limited & is_lost) | (candidates.rejections >= MOST_REJECTIONS)
    far = length(candidates.step) > xp.maximum(SURVEY_STEP, goal.tol / 2) * candidates.spread
    wanted = xp.where(goal.survey, (far & ~is_lost) | ~candidates.evaluated, True)
    return Standing(converged, stuck, wanted & ~converged & ~stuck)


def is_settled(goal: Goal, candidates: Candidates) -> Numbers:
    """Where bounds alone show the one minimum to be within the tolerance: nothing is left to do."""
    known = bounds(goal, candidates)
    if not (is_alone := known.useful & ~candidates.certified).any():
        return is_alone
    found = estimate(goal, candidates, known)
    return is_alone & (np.minimum(found.here, found.ahead) <= target(goal, candidates))


def reading(goal: Goal, candidates: Candidates) -> Reading:
    found = estimate(goal, candidates)
    error = records.namespace(found.here).minimum(found.here, found.ahead)
    return Reading(candidates.sums.energy, length(candidates.step), error, target(goal, candidates))


def _lost_in_noise(goal: Goal, candidates: Candidates) -> Numbers:
    """Where the pull is far below its error, or is near it and has stopped shrinking."""
    xp, noise = records.namespace(candidates.step), candidates.sums.error
    pull, contraction = length(goal.objective.pull(candidates.sums)), candidates.contraction
    slowed = ((contraction < inf) & (contraction > 0.8)) | (candidates.rejections > 0)
    near = pull <= xp.where(swamped(goal, candidates), SAFETY, 1) * noise
    return (near & slowed) | (pull <= BEST_CONTRACTION * noise)
