"""Steps of Algorithm 1 on rows that fit one task: its launches, and the work on meshes between."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from georce.geometry.backend import device, tiles
from georce.geometry.manifold import Manifold
from georce.solver import algorithm1, records
from georce.solver import points as point_maps
from georce.solver.algorithm1 import Data, Loop, Plan
from georce.solver.descent import errors, steps
from georce.solver.descent.candidates import Candidates, Goal
from georce.solver.descent.errors import Reading
from georce.solver.descent.objectives import Objective
from georce.solver.descent.sums import FEW_CENTERS, Owners
from georce.solver.geodesic import networks, refinement, search
from georce.solver.geodesic.collocation import Collocation
from georce.solver.geodesic.mesh import PANEL, tile_sizes
from georce.solver.geodesic.refinement import Ends, Geodesics
from georce.solver.geodesic.terms import Tolerances
from georce.solver.protocol import Points, Query
from georce.solver.queries.pairing import KeptCurves, Pairs, weighted


class Descended(NamedTuple):
    candidates: Candidates
    curves: KeptCurves | None
    readings: Reading  # (steps, candidates)

    @classmethod
    def of(cls, candidates: Candidates, curves: KeptCurves | None, readings: list) -> "Descended":
        table = np.reshape(readings, (len(readings), len(Reading._fields), len(candidates.group)))
        return cls(candidates, curves, Reading(*table.swapaxes(0, 1)))


@dataclass(frozen=True)
class Descend(Query):
    """Looks for shorter curves for those in `searching`, then takes up to `steps` steps."""

    objective: Objective
    tolerances: Tolerances
    tol: float
    survey: bool
    candidates: Candidates
    curves: KeptCurves | None
    searching: np.ndarray
    steps: int

    def goal(self, manifold: Manifold) -> Goal:
        return Goal(manifold, self.objective, self.tolerances.closed_form, self.tol, self.survey)

    @np.errstate(all="ignore")
    def answer(self, manifold: Manifold, points: Points) -> Descended:
        task = _Task(self, self.goal(manifold), Pairs.of(self.candidates.group, weighted(points)))
        if self.searching.any():
            task.search(self.searching)
        moving = errors.standing(task.goal, task.candidates).moving
        while moving.any() and len(task.readings) < self.steps:
            if networks.is_large(manifold):
                moving = task.advance_on_host(moving)
                continue
            deferred, moving = task.advance(moving, self.steps - len(task.readings))
            if deferred.any():
                moving |= task.advance_on_finer_meshes(deferred)
                del task.readings[self.steps - 1 : -1]  # they have only caught up with the others
        serial = self.candidates.serial
        # Copies that share their serial numbers are probes, whose curves are of no further use.
        is_kept = len(np.unique(serial)) == len(serial)
        curves = KeptCurves.of(serial[task.owner], task.mesh) if is_kept else None
        return Descended.of(task.candidates, curves, task.readings)


class _Task:
    """The candidates and their curves, while a worker has them."""

    def __init__(self, query: Descend, goal: Goal, pairs: Pairs) -> None:
        self.query, self.goal, self.manifold = query, goal, goal.manifold
        self.candidates, (self.owner, self.points) = query.candidates, pairs
        self.readings: list[np.ndarray] = []
        self.mesh = refinement.fresh(self.manifold, 0 * self.owner, query.tolerances)
        if query.curves is not None:
            self.mesh = query.curves.into(self.mesh, self.candidates.serial, self.owner)
        self.hasty = bool(np.bincount(self.owner).max() <= device.SMALLEST_SIZE)
        self.hasty &= not self.manifold.costly_metric and len(self.owner) < tiles.ROOM_POINTS * 2

    def search(self, chosen: np.ndarray) -> None:
        """A candidate whose curves change starts again where it is, as its objective has fallen."""
        curves, ends, tolerances = self._curves_to(self.candidates.center, chosen)
        mesh = self.mesh.take(curves)
        is_new = np.isnan(mesh.u[mesh.firsts, 0, 0])
        known = refinement.refine(self.manifold, ends, tolerances, mesh)
        given = known, not is_new.all(), bool(self.candidates.searches[chosen].min() <= 1)
        found, changed = search.shorten(self.manifold, ends, tolerances, *given)
        self.mesh = self.mesh.put(curves, found.mesh)
        old = self.candidates._replace(
            unsearched=np.where(chosen, 0, self.candidates.unsearched),
            searches=self.candidates.searches + chosen,
        )
        again = np.isin(np.arange(len(chosen)), self.owner[curves[changed | is_new]])
        self.candidates = records.select(again, old.restarted(old.center), old)

    def advance_on_finer_meshes(self, chosen: np.ndarray) -> np.ndarray:
        """One step, after refining the curves to the trial points. Says which are still moving."""
        before, trial = self.mesh, self.candidates.trial
        curves, finer = self._refined(chosen)
        self.mesh = before.put(curves, finer.mesh)
        moving = self.advance(chosen, 0)[1]
        refused = curves[(self.candidates.center != trial).any(axis=1)[self.owner[curves]]]
        self.mesh = self.mesh.put(refused, before.take(refused))
        return moving

    def advance_on_host(self, chosen: np.ndarray) -> np.ndarray:
        """The step of `algorithm1.iterate`, where curves cost too much for compiling it to pay."""
        goal, old, (curves, found) = self.goal, self.candidates, self._refined(chosen)
        owner, points = self.owner[curves], records.take(self.points, curves)
        given = records.transposed(points), records.transposed(found.terms)
        resolution = point_maps.resolution(self.manifold, old.trial)[owner]
        sums = goal.objective.tally(self.manifold, Owners(owner, len(chosen)), *given, resolution)
        new, accepted = steps.update(goal, records.take(old, chosen), records.take(sums, chosen))
        self.candidates = records.put(old, chosen, new)
        kept = np.isin(owner, np.flatnonzero(chosen)[accepted])
        self.mesh = self.mesh.put(curves[kept], found.mesh.take(kept))
        self.readings.append(np.array(errors.reading(goal, self.candidates)))
        return chosen & errors.standing(goal, self.candidates, checked=True).moving

    def _refined(self, chosen: np.ndarray) -> tuple[np.ndarray, Geodesics]:
        """The curves of some candidates, and those curves solved for their trial points."""
        curves, ends, tolerances = self._curves_to(self.candidates.trial, chosen)
        start = self.mesh.take(curves)
        if self.manifold.closed_form:  # its own geodesics are the best start
            start = start._replace(u=np.full_like(start.u, np.nan))
        finer = refinement.refine(self.manifold, ends, tolerances, start)
        if len(lost := np.flatnonzero(np.isnan(finer.terms.energy))):
            finer = finer.put(
                lost, search.find(self.manifold, records.take(ends, lost), tolerances)
            )
        return curves, finer

    def advance(self, moving: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
        """Up to `most` steps. Says which candidates wait for finer meshes, and which still move."""
        manifold, tolerances, counts = self.manifold, self.query.tolerances, self.mesh.counts
        longest = counts[moving[self.owner]].max()
        tile = next(size for size in tile_sizes(manifold) if size >= longest)
        # Packing wastes less than half of any tile.
        sizes = np.bincount(self.owner, 2 * counts - 1).astype(int)
        room = tiles.room_for(sizes[moving].max(), PANEL.size * manifold.chart_size, tile)
        lanes = tiles.side_by_side(room, PANEL.size * manifold.node_size, tile)
        plan = Plan(Collocation(tolerances.precision, PANEL), tile, lanes, tolerances.finest)
        seats = min(FEW_CENTERS, tile)

        deferred, waiting, moving = np.zeros_like(moving), np.flatnonzero(moving), moving.copy()
        table, most_taken = np.array([errors.reading(self.goal, self.candidates)] * max(most, 1)), 0
        while len(waiting):
            count = np.searchsorted(np.cumsum(sizes[waiting[:seats]]), room, "right")
            some, waiting = waiting[:count], waiting[count:]
            loop = self._launch(plan, some, seats, room, most)
            deferred[some], moving[some] = loop.deferred[:count], loop.moving[:count]
            if loop.steps:
                taken = np.minimum(np.arange(len(table)), loop.steps - 1)
                table[:, :, some] = np.stack(loop.readings, axis=1)[taken, :, :count]
            most_taken = max(most_taken, int(loop.steps))
        self.readings += list(table[:most_taken])
        return deferred, moving

    def _launch(self, plan: Plan, some: np.ndarray, seats: int, room: int, most: int) -> Loop:
        curves = np.flatnonzero(np.isin(self.owner, some))
        mesh = self.mesh.take(curves)
        # Where panels are bound to follow, a program for whole curves would not repay compiling.
        is_bound = search.has_windings(self.manifold) or not self.manifold.riemannian
        is_cut = mesh.counts.max() > 1 or (is_bound and not self.hasty)
        slots, curve = mesh.packed(plan.tile, is_cut)
        points = records.take(self.points, curves[curve])
        seat = np.searchsorted(some, self.owner[curves[curve]])
        is_first = np.diff(curve, prepend=-1) > 0
        points = Points(points.rows.astype(float), points.weights * is_first, seat, points.numbers)
        pad = partial(device.padded, size=room, filling=0 if plan.lanes > 1 else None)
        data = Data(records.each(pad, points), records.each(pad, slots), len(curve))
        seated = records.take(self.candidates, some[np.minimum(np.arange(seats), len(some) - 1)])
        given = self.goal, data, seated, np.arange(seats) < len(some), most
        profile: device.Profile = "hasty" if self.hasty and not is_cut else "optimised"
        loop = device.download(device.launch(algorithm1.iterate, plan, *given, profile=profile))

        moved = records.take(loop.candidates, slice(len(some)))
        self.candidates = records.put(self.candidates, some, moved)
        u = records.select(loop.accepted[seat], loop.tried[: len(seat)], loop.kept[: len(seat)])
        self.mesh.u[records.ranges(self.mesh.firsts[curves], mesh.counts)] = u[slots.is_real]
        return loop

    def _curves_to(
        self, centers: np.ndarray, chosen: np.ndarray
    ) -> tuple[np.ndarray, Ends, Tolerances]:
        curves = np.flatnonzero(chosen[self.owner])
        ends = Ends(centers[self.owner[curves]], self.points.rows[curves])
        accuracy = float(self.candidates.accuracy[chosen].min())
        return curves, ends, self.query.tolerances._replace(accuracy=accuracy)
