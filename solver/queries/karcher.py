"""Steps on rows that fit one task, by the manifold's own logarithm: the Karcher iteration.

With no curves to keep, compiling the loop would take far longer than all its steps.
"""

from dataclasses import dataclass

import numpy as np

from georce.geometry.manifold import Manifold
from georce.solver import records
from georce.solver.descent import errors, steps
from georce.solver.protocol import Points
from georce.solver.queries import in_numpy
from georce.solver.queries.descend import Descend, Descended
from georce.solver.queries.pairing import weighted


@dataclass(frozen=True)
class Karcher(Descend):
    @np.errstate(all="ignore")
    def answer(self, manifold: Manifold, points: Points) -> Descended:
        goal, candidates, readings = self.goal(manifold), self.candidates, list[errors.Reading]()
        rows = in_numpy.Rows(manifold, self.objective, self.tolerances, weighted(points))
        moving = errors.standing(goal, candidates).moving
        while moving.any() and len(readings) < self.steps:
            movers = records.take(candidates, moving)
            moved = steps.update(goal, movers, rows.sums(movers.trial, movers.group))[0]
            candidates = records.put(candidates, moving, moved)
            moving &= errors.standing(goal, candidates).moving
            readings.append(errors.reading(goal, candidates))
        return Descended.of(candidates, None, readings)
