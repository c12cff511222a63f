"""The sums of a batch at some centres, by Algorithm 2."""

from dataclasses import dataclass
from functools import partial, reduce
from typing import Literal

import numpy as np

from georce.geometry.backend import device
from georce.geometry.manifold import Manifold
from georce.solver import algorithm2, records
from georce.solver.algorithm2 import Evaluation, Scatter
from georce.solver.descent.objectives import Median, Objective, convexity
from georce.solver.descent.sums import Owners, Sums
from georce.solver.geodesic import logarithms, orders
from georce.solver.geodesic.terms import Terms, Tolerances
from georce.solver.protocol import Form, Points, Query
from georce.solver.queries import condensing, in_numpy
from georce.solver.queries.pairing import weighted

# NumPy takes a block of this many numbers as it lies. Smaller ones cost less joined than apart.
CACHED_NUMBERS = 2**17


@dataclass(frozen=True)
class Evaluate(Query):
    """W̃, Ṽ and the energy at each centre, over the rows of its group. `groups` is sorted."""

    objective: Objective
    tolerances: Tolerances
    centers: np.ndarray
    groups: np.ndarray
    n_groups: int | None
    block_rows: int
    sampling: bool = False  # whether the scatter between the blocks is wanted
    condensed: bool = False  # whether boxes may stand in for their rows

    def _method(self, manifold: Manifold) -> Literal["numpy", "boxes", "compiled"]:
        is_quicker = manifold.is_quicker_in_numpy and self.n_groups is None
        is_quicker = is_quicker and not isinstance(self.objective, Median)
        tolerances = self.tolerances
        if tolerances.closed_form and (tolerances.small or (is_quicker and device.is_cpu())):
            return "numpy"
        return "boxes" if self.condensed and device.is_cpu() else "compiled"

    def form(self, manifold: Manifold) -> Form:
        if (method := self._method(manifold)) == "compiled":
            return "padded"
        is_large = self.block_rows * manifold.coordinates.width >= CACHED_NUMBERS
        return "apart" if method == "numpy" and (self.sampling or is_large) else "joined"

    def answer(self, manifold: Manifold, points: Points) -> Evaluation:
        if (method := self._method(manifold)) == "compiled":
            return self._exact(manifold, points)
        points = weighted(points)
        if method == "boxes":
            each = [self._condensed(manifold, points, center[None]) for center in self.centers]
            return Evaluation(records.joined(each))
        block = in_numpy.Rows(manifold, self.objective, self.tolerances, points)
        sums = block.sums(self.centers, self.groups)
        return Evaluation(sums, Scatter.of(sums.V, sums.weight) if self.sampling else None)

    @np.errstate(all="ignore")
    def _condensed(self, manifold: Manifold, points: Points, center: np.ndarray) -> Sums:
        def tally(points: Points, terms: Terms) -> Sums:
            owners = Owners(np.zeros(len(points.weights), int), 1)
            points, terms = records.transposed(points), records.transposed(terms)
            return self.objective.tally(manifold, owners, points, terms, np.zeros(1))

        accuracy = self.tolerances.attainable
        finer = self.tolerances._replace(accuracy=condensing.NODE_SHARE * accuracy)
        at_nodes = partial(logarithms.by_rules, manifold, center, tolerances=finer)
        found, left = condensing.condense(points.rows, points.weights, at_nodes, accuracy)
        rest = records.take(points, left)
        parts = [tally(rest, logarithms.by_rules(manifold, center, rest.rows, self.tolerances))]
        for boxes in (each for each in found if len(each.weights)):
            sums = tally(Points(None, boxes.weights, None, 0 * boxes.weights), boxes.terms)
            bend = boxes.weights @ convexity(manifold, boxes.farthest)
            parts.append(
                sums._replace(convexity=bend[None], reach=boxes.farthest.max()[None] ** 0.5)
            )
        return reduce(Sums.merge, parts)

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
