"""Geodesics of large batches, by the kernel or the formula compiled whole, on a CPU or a GPU.

A batch goes to the device once. Its curves are solved on a Gauss rule of few nodes, and those that
miss their accuracy on one of more. Each rule is one launch, and only the sums come back. The few
curves that fail on both, or that might have a shorter route, are left to the eager solver.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from georce.geometry.backend import compiling, device, tiles
from georce.solver import records
from georce.solver.descent.objectives import Objective
from georce.solver.descent.sums import Sums
from georce.solver.geodesic import formula, kernel, programs, refinement, search
from georce.solver.geodesic.collocation import Collocation
from georce.solver.geodesic.eager import Eager
from georce.solver.geodesic.programs import Progress, Stage, Tally, Task
from georce.solver.geodesic.quadrature import Rule
from georce.solver.geodesic.source import Geodesics, Kept
from georce.solver.protocol import Form, Points
from georce.solver.rows import Pairs
from georce.solver.terms import Terms

# Nodes of the rules. Six reach 1e-6 on most curves, and twelve on nearly all.
ORDERS = (6, 12)
# In the sums of one mean only the average error counts, and the worst curve of a tile has about a
# hundred times that. With more, the error of a curve that has met a kink would be taken on trust.
LENIENCE = 100
# Turns on one rule. A curve that needs more is better left to the next.
TURNS = 25
# So few rows take the eager solver about as long as one, and do not repay compiling another rule.
FEW_ROWS = 64
# Rows whose own terms are wanted go in launches of this one size.
LAUNCH_ROWS = 2**14


def nodes_for(accuracy: float) -> int:
    """Of the first rule, for the sums of one mean. On average each node gains two digits."""
    return int(np.clip(np.ceil(1.5 - np.log10(accuracy) / 2), 3, ORDERS[0]))


class Compiled(Geodesics):
    @property
    def form(self) -> Form:
        return "padded"

    def solve(self, centers: np.ndarray, rows: np.ndarray, kept: Kept = None) -> tuple[Terms, None]:
        if self.tolerances.closed_form:
            arrays = np.broadcast_to(centers, (len(rows), centers.shape[1])), rows
            given = self.manifold.coordinates.width, self.tolerances.precision
            return tiles.run(formula.terms_of_rows, self.manifold, arrays, *given), None
        parts = [slice(start, start + LAUNCH_ROWS) for start in range(0, len(rows), LAUNCH_ROWS)]
        return records.joined([self._terms(centers, rows, part) for part in parts]), None

    def _terms(self, centers: np.ndarray, rows: np.ndarray, part: slice) -> Terms:
        """Unless all share one centre, each row is a group of its own."""
        places, count, is_shared = np.arange(LAUNCH_ROWS), len(rows[part]), len(centers) == 1
        is_real, pad = places < count, partial(device.padded, size=LAUNCH_ROWS, filling=np.nan)
        groups = None if is_shared else places
        points = Points(pad(rows[part].astype(float)), 1.0 * is_real, groups, places)
        ends = (centers, is_real[:1]) if is_shared else (pad(centers[part]), is_real)
        task = self._task(points, *ends, is_summed=False)
        terms, hard, redone = self._up_the_rules(task, device.upload(task), lambda at: at.terms)
        if terms is not None:
            terms = terms._replace(is_hard=np.zeros(LAUNCH_ROWS, bool))
        if redone is not None:
            terms = redone if terms is None else records.put(terms, hard, redone)
        return records.take(terms, slice(count))

    def evaluate(
        self, objective: Objective, centers: np.ndarray, groups: np.ndarray, points: Points
    ) -> Sums:
        # A launch takes one centre of each group: first the first of each, and so on.
        rank, n_groups = (
            np.arange(len(groups)) - np.searchsorted(groups, groups),
            self.workload.n_groups,
        )
        layers, tasks = [np.flatnonzero(rank == each) for each in range(rank.max() + 1)], []
        for layer in layers:
            room = 1 if n_groups is None else device.padded_size(n_groups)
            seats, active = centers[layer[:1]].repeat(room, axis=0), np.zeros(room, bool)
            seats[groups[layer]], active[groups[layer]] = centers[layer], True
            tasks.append(self._task(points, seats, active, is_summed=True))
        there, others = device.upload((points, [each[1:] for each in tasks]))
        found = [
            self._sums(objective, task, Task(there, *sent))
            for task, sent in zip(tasks, others, strict=True)
        ]
        if n_groups is None and len(found) == 1:
            return found[0]
        parts = [records.take(each, groups[at]) for each, at in zip(found, layers, strict=True)]
        return records.take(records.joined(parts), np.argsort(np.concatenate(layers)))

    def _task(
        self, points: Points, centers: np.ndarray, active: np.ndarray, is_summed: bool
    ) -> Task:
        count = len(points.weights) - np.argmax(points.weights[::-1] > 0)
        accuracy, steps = self.tolerances.attainable, self.tolerances.steps
        most = LENIENCE if self.workload.is_one_mean and is_summed else 1
        lenience = np.inf if steps else np.clip(refinement.ROUGH / accuracy, 1, most)
        limits = np.float64(accuracy), np.int64(1 + (steps or TURNS)), np.float64(lenience)
        return Task(points, count, centers, active, *limits)

    def _sums(self, objective: Objective, on_host: Task, on_device: Task) -> Sums:
        size = len(on_host.points.weights)
        tile = min(size, tiles.tile_size(self.manifold.coordinates.width))
        profile: compiling.Profile = "optimised"
        if is_grouped := on_host.points.groups is not None:
            tile, profile = size, "scattering"
        plan = Tally(objective, tile, self.tolerances.precision)
        add_up = partial(
            device.launch, programs.add_up, plan, self.manifold, on_device, profile=profile
        )
        if self.tolerances.closed_form and not is_grouped:  # each logarithm is added as it is made
            return device.download(add_up(None))
        found, rows, terms = self._up_the_rules(on_host, on_device, add_up)
        if terms is None or not len(rows):
            return found

        some = records.take(on_host.points, rows)
        owner = some.groups if is_grouped else np.zeros(len(rows), int)
        pairs, terms = records.take((Pairs(owner, some), terms), np.argsort(owner, kind="stable"))
        sums = self.tally(objective, on_host.centers, pairs, terms)
        return sums if found is None else found.merge(sums)

    def _up_the_rules(
        self, on_host: Task, on_device: Task, reduce: Callable[[Progress], Any]
    ) -> tuple[Any, np.ndarray, Terms | None]:
        """What `reduce` makes of the rules' progress; then the rows left over, and their terms.

        Each rule makes one transfer out. The first result is None if every row was done again.
        """
        manifold, progress = self.manifold, None
        for stage in self._stages(len(on_host.points.weights)):
            progress = device.launch(programs.sub_iterations, stage, manifold, on_device, progress)
            marks = progress.unresolved, progress.contested, progress.terms.energy
            reduced, unresolved, contested, energy = device.download((reduce(progress), *marks))
            if unresolved.sum() <= FEW_ROWS:
                break

        hard = unresolved | contested
        rows = np.flatnonzero(hard)
        if search.has_detours(manifold) and len(wanted := np.flatnonzero(on_host.is_wanted)):
            rows = np.union1d(rows, wanted[search.scouts(energy[wanted])])
        if not len(rows):
            return reduced, rows, None
        found = self._eagerly(on_host, rows)
        if not (found.mesh.route >= manifold.routes.count).any():
            return reduced, rows[hard[rows]], records.take(found.marked, hard[rows])
        # A detour has won, so any curve may have one.
        return (
            None,
            wanted,
            (self._eagerly(on_host, wanted) if len(rows) < len(wanted) else found).marked,
        )

    def _eagerly(self, task: Task, rows: np.ndarray) -> refinement.Found:
        groups = np.zeros_like(rows) if task.points.groups is None else task.points.groups[rows]
        eager = Eager(self.manifold, self.tolerances, self.workload)
        return eager.solve(task.centers[groups], task.points.rows[rows])

    def _stages(self, size: int) -> list[Stage]:
        manifold, precision, node_size = (
            self.manifold,
            self.tolerances.precision,
            self.manifold.cost.node_size,
        )
        if self.tolerances.closed_form:
            return [Stage(precision, None, min(size, tiles.tile_size(manifold.coordinates.width)))]
        first = min(self.tolerances.nodes or ORDERS[0], ORDERS[-1])
        more = [nodes for nodes in ORDERS if nodes > first and not manifold.cost.is_network]
        stages = []
        for nodes in (first, *more):
            is_first_try = nodes < ORDERS[-1]
            iterate = (
                kernel.full_steps if is_first_try and not manifold.cost.is_network else kernel.relax
            )
            solver = Collocation(precision, Rule(nodes), is_first_try, iterate)
            stages.append(Stage(precision, solver, min(size, tiles.tile_size(node_size * nodes))))
        return stages
