"""Geodesics of large batches, by the kernel or the formula compiled whole, on a CPU or a GPU.

A batch goes to the device once. Its curves are solved on a Gauss rule of few nodes, and those that
miss their accuracy go again, on one of more. The host waits once for each rule, and gets the sums.
The few curves that fail on all, or that might have a shorter route, are left to the eager solver.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from georce.geometry.backend import compiling, device, tiles
from georce.geometry.backend.arrays import Array
from georce.geometry.manifold import Manifold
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
from georce.solver.rows import Pairs, padded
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
# On a CPU, rows whose own terms are wanted go in launches of this one size.
LAUNCH_ROWS = 2**14
# A GPU solves a launch's padding too. Few rows need a second rule, so its launches are this many
# times smaller.
SECOND_RULE_PARTS = 8

Rows = np.ndarray | slice


def nodes_for(accuracy: float) -> int:
    """Of the first rule, for the sums of one mean. On average each node gains two digits."""
    return int(np.clip(np.ceil(1.5 - np.log10(accuracy) / 2), 3, ORDERS[0]))


class Compiled(Geodesics):
    @property
    def form(self) -> Form:
        return "padded" if device.is_cpu() else "sent"

    def solve(self, centers: np.ndarray, rows: np.ndarray, kept: Kept = None) -> tuple[Terms, None]:
        manifold = self.manifold
        if self.tolerances.closed_form:
            given = manifold.coordinates.width, self.tolerances.precision
            if len(centers) == 1:
                return tiles.run(_terms_at, (manifold, centers.T), [rows], *given), None
            return tiles.run(formula.terms_of_rows, manifold, [centers, rows], *given), None
        size = LAUNCH_ROWS
        if not device.is_cpu() and self.workload.batch_rows:  # the program of the passes serves
            size = device.padded_size(self.workload.batch_rows)
        parts = [slice(start, start + size) for start in range(0, len(rows), size)]
        return records.joined([self._terms(centers, rows, part, size) for part in parts]), None

    def _terms(self, centers: np.ndarray, rows: np.ndarray, part: slice, size: int) -> Terms:
        """Unless all share one centre, each row is a group of its own."""
        places, is_shared = np.arange(count := len(rows[part])), len(centers) == 1
        points = self.padded(
            Points(rows[part], np.ones(count), None if is_shared else places, places), size
        )
        if not is_shared:
            centers = device.padded(centers[part], size=size, filling=np.nan)
        task = self._task(points, centers, points.weights[: len(centers)] > 0, is_summed=False)
        found, hard, redone = self._up_the_rules(task, lambda _, progress: progress.terms)
        terms = redone
        for own, some in found:
            some = some._replace(is_hard=np.zeros(len(some.energy), bool))
            if isinstance(own, slice):
                terms = some
            else:
                terms = records.put(terms, own, records.take(some, slice(len(own))))
        if found and redone is not None:
            terms = records.put(terms, hard, redone)
        assert terms is not None
        return records.take(terms, slice(count))

    def padded(self, points: Points, room: int) -> Points:
        return padded([points], room, fills=not device.is_cpu())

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
        found = [self._sums(objective, task) for task in tasks]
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

    def _sums(self, objective: Objective, task: Task) -> Sums:
        is_grouped, width = task.points.groups is not None, self.manifold.coordinates.width

        def add_up(sent: Task, progress: Progress | None) -> Sums:
            size = len(sent.points.weights)
            tile = size if is_grouped and device.is_cpu() else tiles.tile_size(width, size)
            profile: compiling.Profile = "scattering" if is_grouped else "optimised"
            given = Tally(objective, tile, self.tolerances.precision), self.manifold, sent, progress
            return device.launch(programs.add_up, *given, profile=profile)

        if self.tolerances.closed_form and not is_grouped:  # each logarithm is added as it is made
            return device.download(add_up(device.upload(task), None))
        found, rows, terms = self._up_the_rules(task, add_up)
        parts = [sums for _, sums in found]
        if terms is not None and len(rows):
            some = records.take(task.points, rows)
            owner = some.groups if is_grouped else np.zeros(len(rows), int)
            order = np.argsort(owner, kind="stable")
            pairs, terms = records.take((Pairs(owner, some), terms), order)
            parts.append(self.tally(objective, task.centers, pairs, terms))
        return reduce(Sums.merge, parts)

    def _up_the_rules(
        self, task: Task, outcome: Callable[[Task, Progress], Any]
    ) -> tuple[list[tuple[Rows, Any]], np.ndarray, Terms | None]:
        """Each launch's rows and `outcome`; then the rows that are left over, and their terms.

        The list is empty if every row was done again.
        """
        manifold, size, found = self.manifold, len(task.points.weights), []
        is_wanted = task.is_wanted
        parts: list[Rows] = [slice(None)]
        if task.points.groups is not None and (is_wanted != (task.points.weights > 0)).any():
            parts = [np.flatnonzero(is_wanted)]
        unresolved, contested, energy = np.zeros(size, bool), np.zeros(size, bool), np.zeros(size)
        room = size
        for solver in self._solvers():
            launched = [self._launch(solver, task, own, room, outcome) for own in parts]
            for own, (value, *marks) in zip(parts, device.download(launched), strict=True):
                found.append((own, value))
                for whole, some in zip((unresolved, contested, energy), marks, strict=True):
                    whole[own] = some[: len(whole[own])]
            if len(rows := np.flatnonzero(unresolved)) <= FEW_ROWS:
                break
            room = size if device.is_cpu() else device.padded_size(size // SECOND_RULE_PARTS)
            parts = [rows[start : start + room] for start in range(0, len(rows), room)]

        hard = unresolved | contested
        rows = np.flatnonzero(hard)
        if search.has_detours(manifold) and len(wanted := np.flatnonzero(is_wanted)):
            rows = np.union1d(rows, wanted[search.scouts(energy[wanted])])
        if not len(rows):
            return found, rows, None
        redone = self._eagerly(task, rows)
        if not (redone.mesh.route >= manifold.routes.count).any():
            return found, rows[hard[rows]], records.take(redone.marked, hard[rows])
        # A detour has won, so any curve may have one.
        redone = self._eagerly(task, wanted) if len(rows) < len(wanted) else redone
        return [], wanted, redone.marked

    def _launch(
        self,
        solver: Collocation | None,
        task: Task,
        rows: Rows,
        room: int,
        outcome: Callable[[Task, Progress], Any],
    ) -> tuple[Any, ...]:
        """Starts some rows on one rule. It does not wait for them."""
        manifold = self.manifold
        if not isinstance(rows, slice):
            points = self.padded(records.take(task.points, rows), room)
            task = task._replace(points=points, count=np.int64(len(rows)))
        numbers = manifold.coordinates.width
        if solver is not None:
            assert isinstance(solver.rule, Rule)
            numbers = manifold.cost.node_size
            if not device.is_cpu():  # it fuses most of those, and stores the curves' own arrays
                numbers = manifold.chart_size + numbers // 4
            numbers *= solver.rule.size
        stage = Stage(self.tolerances.precision, solver, tiles.tile_size(numbers, room))
        sent = device.upload(task)
        progress = device.launch(programs.sub_iterations, stage, manifold, sent)
        marks = progress.unresolved, progress.contested, progress.terms.energy
        return outcome(sent, progress), *marks

    def _eagerly(self, task: Task, rows: np.ndarray) -> refinement.Found:
        groups = np.zeros_like(rows) if task.points.groups is None else task.points.groups[rows]
        device.counts["rows_redone"] += len(rows)
        eager = Eager(self.manifold, self.tolerances, self.workload)
        return eager.solve(task.centers[groups], task.points.rows[rows])

    def _solvers(self) -> list[Collocation | None]:
        """One for each rule. One more node does not repay compiling, nor on a GPU a third rule."""
        if self.tolerances.closed_form:
            return [None]
        is_network = self.manifold.cost.is_network
        first = min(self.tolerances.nodes or ORDERS[0], ORDERS[-1])
        more = [nodes for nodes in ORDERS if nodes > first + 1 and not is_network]
        solvers: list[Collocation | None] = []
        for nodes in (first, *(more if device.is_cpu() else more[-1:])):
            is_first_try = nodes < ORDERS[-1]
            iterate = kernel.full_steps if is_first_try and not is_network else kernel.relax
            solvers.append(
                Collocation(self.tolerances.precision, Rule(nodes), is_first_try, iterate)
            )
        return solvers


def _terms_at(shared: tuple[Manifold, Array], row: Array, precision: str) -> Terms:
    """In closed form, for a manifold and one centre."""
    return formula.terms_of_rows(*shared, row, precision)
