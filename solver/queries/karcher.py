"""Steps on rows that fit one task, by the manifold's own logarithm: the Karcher iteration.

With no curves to keep, compiling the loop would take far longer than all its steps.
"""

from dataclasses import dataclass

import numpy as np

from georce.geometry.manifold import Manifold
from georce.solver import points as point_maps
from georce.solver import records
from georce.solver.descent import errors, steps
from georce.solver.descent.candidates import Candidates
from georce.solver.descent.sums import Owners, Sums
from georce.solver.geodesic import logarithms
from georce.solver.protocol import Points
from georce.solver.queries.descend import Descend, Descended
from georce.solver.queries.evaluate import Evaluate
from georce.solver.queries.pairing import Pairs, padded, weighted

# From this many numbers in the rows, each candidate is worth a launch of its own.
MANY_NUMBERS = 2**14


@dataclass(frozen=True)
class Karcher(Descend):
    @np.errstate(all="ignore")
    def answer(self, manifold: Manifold, points: Points) -> Descended:
        goal = self.goal(manifold)
        candidates = self.candidates
        readings = list[errors.Reading]()
        is_large = points.groups is None and points.rows.size >= MANY_NUMBERS
        points = padded([weighted(points)]) if is_large else weighted(points)
        moving = errors.standing(goal, candidates).moving
        while moving.any() and len(readings) < self.steps:
            movers = records.take(candidates, moving)
            sums = (self._one_by_one if is_large else self._together)(manifold, points, movers)
            candidates = records.put(candidates, moving, steps.update(goal, movers, sums)[0])
            moving &= errors.standing(goal, candidates).moving
            readings.append(errors.reading(goal, candidates))
        return Descended.of(candidates, None, readings)

    def _one_by_one(self, manifold: Manifold, points: Points, movers: Candidates) -> Sums:
        given = self.objective, self.tolerances, movers.trial, movers.group
        return (
            Evaluate(self.selection, *given, None, len(points.rows)).answer(manifold, points).sums
        )

    def _together(self, manifold: Manifold, points: Points, movers: Candidates) -> Sums:
        owner, points = Pairs.of(movers.group, points)
        terms = logarithms.find(manifold, movers.trial[owner], points.rows, self.tolerances)
        resolution = point_maps.resolution(manifold, movers.trial)[owner]
        points, terms = records.transposed(points), records.transposed(terms)
        return self.objective.tally(Owners(owner, len(movers.group)), points, terms, resolution)
