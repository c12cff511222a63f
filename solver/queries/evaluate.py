"""The sums of a batch at some centres, by Algorithm 2."""

from dataclasses import dataclass

import numpy as np

from georce.geometry.backend import device
from georce.geometry.manifold import Manifold
from georce.solver import algorithm2, records
from georce.solver.algorithm2 import Evaluation
from georce.solver.descent.objectives import Objective
from georce.solver.geodesic import orders
from georce.solver.geodesic.terms import Tolerances
from georce.solver.protocol import Points, Query
from georce.solver.queries.condensing import CELLS, condense
from georce.solver.queries.pairing import padded, weighted


@dataclass(frozen=True)
class Evaluate(Query):
    """W̃, Ṽ and the energy at each centre, over the rows of its group. `groups` is sorted."""

    objective: Objective
    tolerances: Tolerances
    centers: np.ndarray
    groups: np.ndarray
    n_groups: int | None
    block_rows: int
    condensed: bool = False  # whether a rough sum is enough

    def answer(self, manifold: Manifold, points: Points) -> Evaluation:
        if self.condensed and len((some := weighted(points)).rows) > 8 * CELLS**2:
            rows, weights = condense(some.rows, some.weights)
            found = self._exact(
                manifold, padded([Points(rows, weights, None, np.arange(len(rows)))])
            )
            # A stand-in may lie off the manifold, and says nothing of the real rows.
            if not found.sums.failed_row.any():
                return found
        return self._exact(manifold, points)

    def _exact(self, manifold: Manifold, points: Points) -> Evaluation:
        # A launch takes one centre of each group: first the first of each, and so on.
        rank = np.arange(len(self.groups)) - np.searchsorted(self.groups, self.groups)
        layers = [np.flatnonzero(rank == each) for each in range(rank.max() + 1)]
        tasks = [self._task(points, layer) for layer in layers]
        there, others = device.upload((points, [each[1:] for each in tasks]))
        given = manifold, self.objective, self.tolerances, self.block_rows
        found = [
            algorithm2.evaluate(*given, task, orders.Task(there, *sent))
            for task, sent in zip(tasks, others, strict=True)
        ]
        if self.n_groups is None and len(found) == 1:
            return found[0]
        parts = [
            records.take(each.sums, self.groups[at]) for each, at in zip(found, layers, strict=True)
        ]
        return Evaluation(records.take(records.joined(parts), np.argsort(np.concatenate(layers))))

    def _task(self, points: Points, layer: np.ndarray) -> orders.Task:
        room = 1 if self.n_groups is None else device.padded_size(self.n_groups)
        centers, active = self.centers[layer[:1]].repeat(room, axis=0), np.zeros(room, bool)
        centers[self.groups[layer]], active[self.groups[layer]] = self.centers[layer], True
        return orders.task(points, centers, active, self.tolerances)
