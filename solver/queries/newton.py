"""One mean of rows that fit one task, by Riemannian Newton–CG from the manifold's own estimate.

Each step solves H·s = V by conjugate gradients and moves to Exp(s): Absil, Mahony and Sepulchre,
Optimization Algorithms on Matrix Manifolds, chapter 6. It goes on only while that converges fast.
Whatever is left, such as a flat minimum or a space with no Hessian, falls to `karcher.py`.
"""

from dataclasses import dataclass
from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from georce.geometry.frechet import Expansion, FrechetFunction
from georce.geometry.manifold import Manifold
from georce.solver import points as point_maps
from georce.solver.descent import errors
from georce.solver.descent.candidates import HISTORY, Candidates, Goal
from georce.solver.descent.objectives import Mean
from georce.solver.descent.steps import BACKTRACK, LONGEST_STEP
from georce.solver.protocol import Points, Query
from georce.solver.queries.descend import Descended
from georce.solver.queries.in_numpy import function_of, sums_of
from georce.solver.queries.pairing import weighted

# Newton's method that has not finished in this many steps is not converging fast.
MOST_STEPS = 12
# It stops at these shares of the tolerance. Only positive curvature makes a Hessian softer than 1.
HEADROOM, CURVED_HEADROOM = 0.9, 0.3
# The residual left in H·s = V, as a share of V: about what the step's own curvature leaves.
FORCING = 3e-4
# Products with the Hessian may be made in float32.
PRODUCT_ERROR = 1e-5


class _Iterate(NamedTuple):
    center: np.ndarray
    found: Expansion
    energy: float
    pull: float


@dataclass(frozen=True)
class Newton(Query):
    tol: float
    init: np.ndarray | None
    steps: int

    @np.errstate(all="ignore")
    def answer(self, manifold: Manifold, points: Points) -> Descended:
        points, goal = weighted(points), Goal(manifold, Mean(), True, self.tol, False)
        function, group = function_of(manifold, points), np.zeros(1, int)
        center = function.start() if self.init is None else self.init[0]
        if not np.isfinite(center).all():
            center = function.points[:, 0]
        if not manifold.has_hessian or not (here := _evaluate(function, center)).energy < inf:
            return Descended.of(Candidates.at(goal, group, center[None]), None, [])
        here, step, remainder, readings = self._descend(function, here)

        sums, moved = sums_of(function, here.found, 1), here.found.in_frame(step)[None]
        if (straight := manifold.straight_direction) is None:
            trial = here.found.moved(step)[None]
        else:  # along it, the pull is the exact step to the mean
            moved = moved + ((sums.V - moved) @ straight) * straight
            trial = point_maps.retract(manifold, here.center[None], moved)
        candidates = Candidates.at(goal, group, here.center[None])
        # H·s = V is a pair for L-BFGS, which gives the passes after a sample their step's scale.
        is_newest = np.arange(HISTORY)[:, None] == (0 if remainder < inf else -1)
        pairs = {"moved": is_newest * moved[:, None], "changed": is_newest * sums.V[:, None]}
        candidates = candidates._replace(
            curvature=candidates.curvature._replace(**pairs),
            trial=trial,
            step=moved,
            accuracy=np.array([errors.GEODESIC_SHARE * self.tol]),
            sums=sums,
            weight=points.weights.sum(keepdims=True),
            resolution=point_maps.resolution(manifold, here.center[None]),
            remainder=np.array([remainder]),
        )
        return Descended.of(candidates, None, readings)

    def _descend(
        self, function: FrechetFunction, here: _Iterate
    ) -> tuple[_Iterate, np.ndarray, float, list[tuple[float, ...]]]:
        """The last iterate, its step, a bound on the pull after that step, and the readings."""
        readings: list[tuple[float, ...]] = []
        most, share, has_slowed = min(self.steps, MOST_STEPS), 1.0, False
        headroom = CURVED_HEADROOM if function.manifold.model_curvature else HEADROOM
        while True:
            spread = sqrt(here.energy)
            wanted = headroom * self.tol * spread + here.found.rounding
            bend = _third_derivative(function.manifold, spread)
            step, residual = _conjugate_gradients(here.found, max(wanted / 5, FORCING * here.pull))
            stride = sqrt(step @ step)
            remainder = residual + (PRODUCT_ERROR + bend * stride) * stride
            if not errors.is_smooth_within(function.manifold, here.found.distances.max() + stride):
                remainder = inf
            error = min(here.pull, remainder)
            readings.append((here.energy, stride, error, self.tol * spread))
            if (cut := share * min(1, LONGEST_STEP * spread / (stride + 1e-300))) < 1:
                step, remainder = cut * step, inf
            if error <= wanted or residual == inf or has_slowed or len(readings) >= most:
                return here, step, remainder, readings
            new = _evaluate(function, here.found.moved(step))
            if new.energy <= here.energy or new.pull < here.pull / 2:
                has_slowed = new.pull > here.pull / 2 and stride < errors.SURVEY_STEP * spread
                here, share = new, 1.0
            else:
                has_slowed, share = stride < errors.SURVEY_STEP * spread, share * BACKTRACK


def _evaluate(function: FrechetFunction, center: np.ndarray) -> _Iterate:
    found = function.at(center)
    energy = float((function.weights * found.distances) @ found.distances)
    return _Iterate(center, found, energy, sqrt(found.V @ found.V))


def _third_derivative(manifold: Manifold, spread: float) -> float:
    """Half a bound on how fast the Hessian changes, where `errors.is_smooth_within` holds.

    A row's Hessian is 1 along its logarithm and h across. Moving along it changes h at a rate of
    at most |K|·dist, and moving across turns the logarithm, which counts twice |1 − h|·h/dist.
    That is at most |K|·dist too.
    """
    assert manifold.curvature is not None
    return 1.5 * max(map(abs, manifold.curvature)) * spread


def _conjugate_gradients(found: Expansion, wanted: float) -> tuple[np.ndarray, float]:
    """H⁻¹V and its residual. If H is not positive definite, V and infinity."""
    step, residual, direction = 0 * found.V, found.V, found.V
    square = residual @ residual
    for _ in range(2 * MOST_STEPS * bool(square)):
        product = found.times(direction)
        if not (bend := direction @ product) > errors.FLAT * (direction @ direction):
            return found.V, inf
        step, residual = step + square / bend * direction, residual - square / bend * product
        before, square = square, residual @ residual
        if square <= wanted**2:
            break
        direction = residual + square / before * direction
    return step, sqrt(square)
