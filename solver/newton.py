"""Riemannian Newton–CG for one mean in closed form, with a bound on its error where theory has one.

Each step solves H·s = V by conjugate gradients and moves to Exp(s): Absil, Mahony and Sepulchre,
Optimization Algorithms on Matrix Manifolds, chapter 6. It goes on only while that converges fast.
Whatever is left, such as a flat minimum, falls to the driver's general descent.
"""

from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from georce.geometry.frechet import Expansion, FrechetFunction
from georce.solver.descent import errors
from georce.solver.descent.objectives import convexity
from georce.solver.descent.steps import BACKTRACK, LONGEST_STEP
from georce.solver.geodesic.collocation import rounding_error

# Newton's method that has not finished in this many steps is not converging fast.
MOST_STEPS = 12
# It stops at these shares of the tolerance: with a bound on the Hessian's eigenvalues, and without.
HEADROOM, BLIND_HEADROOM = 0.9, 0.3
# The residual left in H·s = V, as a share of V: about what the step's own curvature leaves.
FORCING = 3e-4
# Products with the Hessian may be made in float32.
PRODUCT_ERROR = 1e-5

ROUNDING = rounding_error("float64")


class Iterate(NamedTuple):
    """A point that has been evaluated, and the step from it."""

    center: np.ndarray
    found: Expansion
    step: np.ndarray
    remainder: float  # a bound on |V| after the step
    drift: float  # a bound on how much the step changes the convexity


class Descent(NamedTuple):
    last: Iterate
    error: float  # of the better of its centre and the end of its step; infinite if unproved
    readings: list[errors.Reading]


def minimise(
    function: FrechetFunction, center: np.ndarray, tol: float, most: int
) -> Descent | None:
    """At most `most` evaluations from `center`. None if the function is not finite there."""
    found, readings = function.at(center), list[errors.Reading]()
    share, has_slowed, most = 1.0, False, min(most, MOST_STEPS)
    if not found.energy < inf:
        return None
    while True:
        target = tol * (spread := sqrt(found.energy))
        here = Iterate(center, found, found.V, inf, 0)
        # A step that no bound can vouch for is of no use once the centre itself is near enough.
        is_bounded = found.has_exact_hessian and _third_derivative(found, found.pull) < inf
        if is_bounded or (error := _error(here, target)) is None:
            here = _stepped(center, found, (BLIND_HEADROOM * target + found.rounding) / 2, share)
            is_last = has_slowed or np.isnan(here.drift) or len(readings) + 1 >= most
            error = _error(here, inf if is_last else target)
        stride = sqrt(here.step @ here.step)
        readings.append(
            errors.Reading(found.energy, stride, min(found.pull, here.remainder), target)
        )
        if error is not None:
            return Descent(here, error, readings)
        new = function.at(trial := found.moved(here.step))
        is_near = stride < errors.SURVEY_STEP * spread
        if new.energy <= found.energy or new.pull < found.pull / 2:
            has_slowed = is_near and new.pull > found.pull / 2
            center, found, share = trial, new, 1.0
        else:
            has_slowed, share = is_near, share * BACKTRACK


def _error(here: Iterate, target: float) -> float | None:
    """None while more steps are needed to meet `target`."""
    found, left = here.found, min(here.found.pull, here.remainder)
    if left > HEADROOM * target + found.rounding:
        return None
    lower = softest(found, here.drift)
    if left > (HEADROOM * lower or BLIND_HEADROOM) * target + found.rounding:
        return None
    return (left + ROUNDING * sqrt(found.energy) + found.rounding) / lower if lower else inf


def softest(found: Expansion, drift: float = 0) -> float:
    """As in `errors.bounds`: the global mean is within |V|/this. It is 0 if nothing is proved."""
    if errors.is_smooth_within(found.manifold, found.reach):
        lower = errors.least_eigenvalue(found.manifold, found.energy, found.reach)
        if lower > errors.USEFUL_BOUND:
            return lower
    least = found.convexity(convexity) - drift
    return least / 2 if least > errors.USEFUL_CONVEXITY else 0


def start_of(function: FrechetFunction) -> np.ndarray:
    center = function.start()
    return center if np.isfinite(center).all() else function.points[:, 0]


def _stepped(center: np.ndarray, found: Expansion, enough: float, share: float) -> Iterate:
    """With `share` of Newton's step. The drift is NaN where the Hessian is not definite."""
    # Along a straight direction the pull is the exact step, and the Hessian does not change.
    straight = 0 if found.straight is None else (found.V @ found.straight) * found.straight
    step, residual = _conjugate_gradients(found, found.V - straight, enough)
    if found.straight is not None:
        step = step - (step @ found.straight) * found.straight
    stride, step = sqrt(step @ step), step + straight
    cut = share * min(1, LONGEST_STEP * sqrt(found.energy / (step @ step + 1e-300)))
    rate = _third_derivative(found, stride)
    if residual == inf or cut < 1 or rate == inf or not found.has_exact_hessian:
        return Iterate(center, found, cut * step, inf, 0 if residual < inf else np.nan)
    remainder = residual + (PRODUCT_ERROR + rate * stride / 2) * stride
    return Iterate(center, found, step, remainder, rate * stride)


def _third_derivative(found: Expansion, stride: float) -> float:
    """A bound on how fast the Hessian changes along a step of this length.

    A row's Hessian is 1 along its logarithm and h across. Moving along it changes h, and moving
    across turns the logarithm. Within the convexity radius each has a rate of at most |K|·dist,
    and the second counts twice. For farther rows, see `Expansion.sharpness`.
    """
    manifold = found.manifold
    if errors.is_smooth_within(manifold, found.reach + stride):
        return 3 * max(map(abs, manifold.curvature)) * sqrt(found.energy)
    return found.sharpness if found.reach + 4 * stride < manifold.injectivity_radius else inf


def _conjugate_gradients(
    found: Expansion, V: np.ndarray, enough: float
) -> tuple[np.ndarray, float]:
    """H⁻¹V and its residual. If H is not positive definite, V and infinity."""
    step, residual, direction, square = 0 * V, V, V, float(V @ V)
    wanted = max(enough, FORCING * sqrt(square))
    for _ in range(2 * MOST_STEPS * bool(square)):
        product = found.times(direction)
        if not (bend := float(direction @ product)) > errors.FLAT * float(direction @ direction):
            return V, inf
        step, residual = step + square / bend * direction, residual - square / bend * product
        before, square = square, float(residual @ residual)
        if square <= wanted**2:
            break
        direction = residual + square / before * direction
    return step, sqrt(square)
