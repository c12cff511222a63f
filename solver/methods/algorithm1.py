"""GEORCE-FM in memory: Algorithm 1 of Rygaard, Hauberg and Markvorsen.

The estimate y and the curves from all rows move together. Each step

1. shifts the kept curves by Δy, and relaxes them by GEORCE steps (`geodesic/kernel.py`);
2. adds up W, V and the energy, with their errors against a finer rule;
3. accepts y or backtracks, and takes the next step, from Δy = W⁻¹V (`descent/step.py`).

Several candidates, be they starts or groups, descend side by side. In closed form there are no
curves to keep, and the same loop serves the groups and medians that `newton.py` does not take.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from georce.geometry.manifold import Manifold
from georce.solver import records
from georce.solver.descent import comparison, error, step
from georce.solver.descent.candidates import Candidates, Goal
from georce.solver.descent.error import Reading
from georce.solver.descent.objectives import Objective
from georce.solver.geodesic.choice import geodesics_for
from georce.solver.geodesic.mesh import KeptCurves
from georce.solver.geodesic.source import Geodesics, Request
from georce.solver.protocol import Points, Query
from georce.solver.rows import weighted


class Descended(NamedTuple):
    candidates: Candidates
    curves: KeptCurves | None
    readings: Reading  # an entry for each step

    @classmethod
    def of(cls, candidates: Candidates, curves: KeptCurves | None, readings: list) -> "Descended":
        return cls(candidates, curves, Reading(*np.reshape(readings, (-1, len(Reading._fields))).T))


@dataclass(frozen=True)
class Descend(Query):
    """Looks for shorter curves for those in `searching`, then takes up to `steps` steps."""

    objective: Objective
    geodesics: Request
    tol: float
    survey: bool
    candidates: Candidates
    curves: KeptCurves | None
    searching: np.ndarray
    steps: int

    @np.errstate(all="ignore")
    def answer(self, manifold: Manifold, points: Points) -> Descended:
        geodesics, points = geodesics_for(manifold, *self.geodesics), weighted(points)
        closed_form, readings = geodesics.tolerances.closed_form, list[Reading]()
        goal = Goal(manifold, self.objective, closed_form, self.tol, self.survey)
        candidates, curves = self._searched(geodesics, points)
        moving = error.moving(goal, candidates)
        while moving.any() and len(readings) < self.steps:
            movers = records.take(candidates, moving)
            sums, keep = geodesics.follow(self.objective, movers, points, curves)
            moved, accepted = step.update(goal, movers, sums)
            candidates, curves = records.put(candidates, moving, moved), keep(accepted)
            if goal.survey:  # starts that are heading for one minimum need not all get there
                serial, candidates = candidates.serial, comparison.distinct(goal, candidates)
                moving = moving[np.isin(serial, candidates.serial)]
            found = error.estimate(goal, candidates)
            moving &= error.standing(goal, candidates, found, checked=not closed_form).moving
            readings.append(error.reading(candidates, found))
        return Descended.of(candidates, curves, readings)

    def _searched(
        self, geodesics: Geodesics, points: Points
    ) -> tuple[Candidates, KeptCurves | None]:
        """A candidate whose curves change starts again where it is, as its objective has fallen."""
        if not self.searching.any():
            return self.candidates, self.curves
        some = records.take(self.candidates, self.searching)
        has_changed, curves = geodesics.shorten(some, points, self.curves)
        some = some.with_search(drift=0 * some.weight, tries=some.search.tries + 1)
        some = records.select(has_changed, some.restarted(some.center), some)
        return records.put(self.candidates, self.searching, some), curves
