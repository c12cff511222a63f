"""Riemannian Newton–CG for one mean in closed form, with a bound on its error where theory has one.

Each step solves H·s = V by conjugate gradients and moves to Exp(s): Absil, Mahony and Sepulchre,
Optimization Algorithms on Matrix Manifolds, chapter 6. It goes on only while that converges fast.
Whatever is left, such as a flat minimum, falls to the driver's general descent.
"""

from dataclasses import dataclass, replace
from functools import partial
from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from georce.geometry.backend import device
from georce.geometry.frechet import Expansion, FrechetFunction
from georce.geometry.manifold import Manifold
from georce.solver import iterative
from georce.solver import points as point_maps
from georce.solver.descent import bounds
from georce.solver.descent.candidates import GEODESIC_SHARE, HISTORY, Candidates, Goal
from georce.solver.descent.error import FLAT, SURVEY_STEP, Reading
from georce.solver.descent.objectives import BACKTRACK, Mean
from georce.solver.descent.step import LONGEST_STEP
from georce.solver.geodesic.formula import function_of, sums_of
from georce.solver.methods.algorithm1 import Descended
from georce.solver.methods.descent import after_steps
from georce.solver.problem import Problem
from georce.solver.protocol import Points, Query, Round
from georce.solver.state import State, Turn
from georce.solver.terms import rounding_error

# Newton's method that has not finished in this many steps is not converging fast.
MOST_STEPS = 12
# It stops at these shares of the tolerance: with a bound on the Hessian's eigenvalues, and without.
HEADROOM, BLIND_HEADROOM = 0.9, 0.3
# The residual left in H·s = V, as a share of V: about what the step's own curvature leaves.
FORCING = 3e-4
# Where V may be rough, it is good to the first share of the spread at the start, and to the second
# share of the tolerance at the end.
FIRST_ACCURACY, TRUNCATION = 0.03, 0.3
# In between, to this share of the last V. Bounds on a series' error are a hundred times too high.
NEXT_ACCURACY = 0.01
# Products with the Hessian may be made in float32.
PRODUCT_ERROR = 1e-5

RELATIVE_ROUNDING = rounding_error("float64")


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
    readings: list[Reading]


def minimise(
    function: FrechetFunction, center: np.ndarray, tol: float, most: int
) -> Descent | None:
    """At most `most` evaluations from `center`. None if the function is not finite there."""

    def evaluate(at: np.ndarray, accuracy: float) -> Expansion:
        return function.for_newton(at, max(accuracy, TRUNCATION * tol))

    found, readings = evaluate(center, FIRST_ACCURACY), list[Reading]()
    share, has_slowed, most = 1.0, False, min(most, MOST_STEPS)
    if not found.energy < inf:
        return None
    while True:
        target = tol * (spread := sqrt(found.energy))
        here = Iterate(center, found, found.V, inf, 0)
        # A step that no bound can vouch for is of no use once the centre itself is near enough.
        is_bounded = found.has_exact_hessian and _third_derivative(found, found.gradient_norm) < inf
        if is_bounded or (error := _error(here, target)) is None:
            here = _stepped(center, found, (BLIND_HEADROOM * target + found.rounding) / 2, share)
            is_last = has_slowed or np.isnan(here.drift) or len(readings) + 1 >= most
            error = _error(here, inf if is_last else target)
        stride = sqrt(here.step @ here.step)
        readings.append(
            Reading(found.energy, stride, min(found.gradient_norm, here.remainder), target)
        )
        if error is not None:
            return Descent(here, error, readings)
        new = evaluate(
            trial := found.moved(here.step), NEXT_ACCURACY * found.gradient_norm / spread
        )
        is_near = stride < SURVEY_STEP * spread
        if new.energy <= found.energy or new.gradient_norm < found.gradient_norm / 2:
            has_slowed = is_near and new.gradient_norm > found.gradient_norm / 2
            center, found, share = trial, new, 1.0
        else:
            has_slowed, share = is_near, share * BACKTRACK


def _error(here: Iterate, target: float) -> float | None:
    """None while more steps are needed to meet `target`."""
    found, left = here.found, min(here.found.gradient_norm, here.remainder)
    left += found.truncation
    if left > HEADROOM * target + found.rounding:
        return None
    lower = least_eigenvalue(found, here.drift)
    if left > (HEADROOM * lower or BLIND_HEADROOM) * target + found.rounding:
        return None
    return (
        (left + RELATIVE_ROUNDING * sqrt(found.energy) + found.rounding) / lower if lower else inf
    )


def least_eigenvalue(found: Expansion, drift: float = 0) -> float:
    """The global mean is within |V|/this. It is 0 if nothing is proved."""
    given = found.manifold.facts, np.float64(found.energy), np.float64(found.reach)
    if not (known := bounds.of_mean(*given, -inf)).useful:  # only then is the convexity needed
        known = bounds.of_mean(*given, found.convexity() - drift)
    return float(known.lower) if known.useful else 0


def start_of(function: FrechetFunction) -> np.ndarray:
    center = function.start()
    return center if np.isfinite(center).all() else function.points[:, 0]


def _stepped(center: np.ndarray, found: Expansion, enough: float, share: float) -> Iterate:
    """With `share` of Newton's step. The drift is NaN where the Hessian is not definite."""
    # Along a straight direction V is the exact step, and the Hessian does not change.
    straight = 0 if found.straight is None else (found.V @ found.straight) * found.straight
    step, residual = _newton_step(found, found.V - straight, enough)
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
    facts = found.manifold.facts
    if facts.curvature is not None and bounds.is_convex(facts, found.reach + stride):
        return 3 * max(map(abs, facts.curvature)) * sqrt(found.energy)
    is_inside = facts.curvature is not None and found.reach + 4 * stride < facts.injectivity_radius
    return found.sharpness if is_inside else inf


def _newton_step(found: Expansion, V: np.ndarray, enough: float) -> tuple[np.ndarray, float]:
    """H⁻¹V and its residual. If H is flat or falls in some direction, V and infinity."""
    step, _, size, is_definite = iterative.conjugate_gradients(
        found.times, V, np.dot, lambda size: max(enough**2, FORCING**2 * size), 2 * MOST_STEPS
    )
    return (step, sqrt(size)) if is_definite and FLAT**2 * (step @ step) <= V @ V else (V, inf)


@dataclass(frozen=True)
class Newton(Query):
    """`minimise` on rows that fit one task. It gives a candidate for the driver."""

    tol: float
    init: np.ndarray | None
    steps: int

    @np.errstate(all="ignore")
    def answer(self, manifold: Manifold, points: Points) -> Descended:
        function = function_of(manifold, points.rows, points.weights)
        new_at = partial(Candidates.at, Goal(manifold, Mean(), True, self.tol), np.zeros(1, int))
        center = start_of(function) if self.init is None else self.init[0]
        # Newton's method runs in NumPy. The general descent takes all the rows to a GPU.
        is_for_gpu = self.selection.size is None and device.is_bulk(points.rows.size)
        if is_for_gpu or (descent := minimise(function, center, self.tol, self.steps)) is None:
            return Descended.of(new_at(center[None]), None, [])

        center, found, step, remainder, drift = descent.last
        new, sums, moved = new_at(center[None]), sums_of(found, 1), found.in_frame(step)[None]
        # H·s = V is a pair for L-BFGS, which gives the passes after a sample their step's scale.
        is_newest = np.arange(HISTORY)[:, None] == (0 if remainder < inf else -1)
        pairs = {"moved": is_newest * moved[:, None], "changed": is_newest * sums.V[:, None]}
        new = new._replace(
            curvature=new.curvature._replace(**pairs),
            trial=found.moved(step)[None],
            step=moved,
            accuracy=np.array([GEODESIC_SHARE * self.tol]),
            sums=sums._replace(convexity=sums.convexity - np.nan_to_num(drift)),
            weight=points.weights.sum(keepdims=True),
            resolution=point_maps.resolution(manifold, center[None]),
            remainder=np.array([remainder]),
        )
        return Descended.of(new, None, descent.readings)


def is_due(problem: Problem, state: State) -> bool:
    is_exact = problem.closed_form and problem.settings.precision == "float64"
    return (
        not state.generations
        and problem.is_one_mean
        and is_exact
        and problem.in_memory(state.sample)
    )


def descend(problem: Problem, state: State) -> Turn:
    """The phase `newton`: a run's first round, and its last wherever theory proves the mean."""
    settings, (selection, batches) = problem.settings, problem.rows(state.sample)
    tol = SURVEY_STEP if state.sample else settings.tol
    steps = MOST_STEPS if state.sample or problem.paper else settings.rounds_allowed
    found = yield Round(Newton(selection, tol, problem.init, steps), batches)
    read = state.rows_read + state.sample
    return after_steps(problem, replace(state, generations=1, rows_read=read), found)
