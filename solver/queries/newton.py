"""One mean of rows that fit one task by Newton's method, as a candidate for the driver."""

from dataclasses import dataclass
from math import inf

import numpy as np

from georce.geometry.manifold import Manifold
from georce.solver import newton
from georce.solver import points as point_maps
from georce.solver.descent import errors
from georce.solver.descent.candidates import HISTORY, Candidates, Goal
from georce.solver.descent.objectives import Mean
from georce.solver.protocol import Points, Query
from georce.solver.queries.descend import Descended
from georce.solver.queries.in_numpy import function_of, sums_of
from georce.solver.queries.pairing import weighted


@dataclass(frozen=True)
class Newton(Query):
    tol: float
    init: np.ndarray | None
    steps: int

    @np.errstate(all="ignore")
    def answer(self, manifold: Manifold, points: Points) -> Descended:
        points, goal = weighted(points), Goal(manifold, Mean(), True, self.tol, False)
        function, group = function_of(manifold, points), np.zeros(1, int)
        center = newton.start_of(function) if self.init is None else self.init[0]
        descent = manifold.has_hessian and newton.minimise(function, center, self.tol, self.steps)
        if not descent:
            return Descended.of(Candidates.at(goal, group, center[None]), None, [])

        center, found, step, remainder, drift = descent.last
        sums, moved = sums_of(found, 1), found.in_frame(step)[None]
        candidates = Candidates.at(goal, group, center[None])
        # H·s = V is a pair for L-BFGS, which gives the passes after a sample their step's scale.
        is_newest = np.arange(HISTORY)[:, None] == (0 if remainder < inf else -1)
        pairs = {"moved": is_newest * moved[:, None], "changed": is_newest * sums.V[:, None]}
        candidates = candidates._replace(
            curvature=candidates.curvature._replace(**pairs),
            trial=found.moved(step)[None],
            step=moved,
            accuracy=np.array([errors.GEODESIC_SHARE * self.tol]),
            sums=sums._replace(convexity=sums.convexity - np.nan_to_num(drift)),
            weight=points.weights.sum(keepdims=True),
            resolution=point_maps.resolution(manifold, center[None]),
            remainder=np.array([remainder]),
        )
        return Descended.of(candidates, None, descent.readings)
