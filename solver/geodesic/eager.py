"""Geodesics by the kernel in NumPy, around a compiled metric: any mesh, and any search."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from georce.solver import points as point_maps
from georce.solver import records
from georce.solver.descent.candidates import Candidates
from georce.solver.descent.objectives import Objective, length
from georce.solver.descent.sums import Sums
from georce.solver.geodesic import decoders, refinement, search
from georce.solver.geodesic import mesh as meshes
from georce.solver.geodesic.collocation import SLIPPED
from georce.solver.geodesic.mesh import KeptCurves, Mesh
from georce.solver.geodesic.refinement import Ends, Found
from georce.solver.geodesic.sharpening import sharpened
from georce.solver.geodesic.source import Geodesics, Kept
from georce.solver.protocol import Points
from georce.solver.rows import Pairs
from georce.solver.terms import SAFETY, Terms, Tolerances

# Across kinks, sums may miss their accuracy by this factor, or be off by this share of a gradient.
LEEWAY, FORCING = 1.3, 0.2


class Eager(Geodesics):
    def solve(self, centers: np.ndarray, rows: np.ndarray, kept: Kept = None) -> Found:
        def is_enough(terms: Terms) -> bool:
            return bool(terms.folded().within(self.tolerances.attainable).all())

        found = self.smooth(centers, rows, kept)
        found = sharpened(self.manifold, Ends.of(centers, rows), self.tolerances, found, is_enough)
        return found._replace(terms=found.terms.folded())

    def sums(
        self, objective: Objective, centers: np.ndarray, groups: np.ndarray, points: Points
    ) -> Sums:
        if not (
            decoders.kinks_of(self.manifold) and len((pairs := Pairs.of(groups, points)).owner)
        ):
            return super().sums(objective, centers, groups, points)
        ends, tolerances = Ends.of(*pairs.ends(centers)), self.tolerances
        is_enough = partial(self._is_sharp, objective, centers, pairs, None)
        found = sharpened(self.manifold, ends, tolerances, self.smooth(*ends), is_enough)
        return self.tally(objective, centers, pairs, found.terms)

    def _is_sharp(
        self, objective: Objective, centers: np.ndarray, pairs: Pairs, old: Any, terms: Terms
    ) -> bool:
        """Whether kinks leave the sums exact enough, for a descent from any `old` candidates.

        Far from the minimum less will do. But the error must not grow, or steps would go to and
        fro between two widths.
        """
        sums = self.tally(objective, centers, pairs, terms).averaged()
        allowed = (old or self.tolerances).accuracy * objective.gradient_scale(sums)
        if old:
            allowed = np.maximum(allowed, length(sums.V) * FORCING)
            allowed = np.where(old.evaluated, np.minimum(allowed, old.sums.error), allowed)
        return not (sums.error > LEEWAY * allowed).any()

    def smooth(self, centers: np.ndarray, rows: np.ndarray, kept: Kept = None) -> Found:
        manifold, tolerances, ends = self.manifold, self.tolerances, Ends.of(centers, rows)
        mesh = self._fresh(len(rows)) if kept is None else kept(self._fresh(len(rows)))
        if tolerances.steps:
            return self._after_steps(ends, mesh)
        if mesh.is_unsolved.any():
            return search.shortest(manifold, ends, tolerances, mesh).geodesics
        return refinement.refine(manifold, ends, tolerances, mesh)

    def trace(
        self, centers: np.ndarray, rows: np.ndarray, times: np.ndarray
    ) -> tuple[Terms, np.ndarray]:
        """The terms, and each curve's rows at `times`, from 0 at its row to 1 at its centre."""
        manifold, shape = self.manifold, (len(rows), len(times), self.manifold.coordinates.width)
        if not len(rows):
            return self.terms(centers, rows), np.zeros(shape)
        terms, mesh = self.solve(centers, rows)
        offsets = [mesh.take(np.array([curve])).offsets(times) for curve in range(len(rows))]
        anchor = manifold.anchor(centers.repeat(len(times), axis=0).T)
        along = manifold.unchart(anchor, manifold.origin(anchor) + np.concatenate(offsets).T)
        return terms, point_maps.encode(manifold, along.T).reshape(shape)

    def follow(
        self, objective: Objective, candidates: Candidates, points: Points, kept: KeptCurves | None
    ) -> tuple[Sums, Callable[[np.ndarray], KeptCurves]]:
        """Shifts the kept curves and relaxes them. Meshes change only if the sums need it."""
        pairs, ends, mesh = self._curves(candidates, candidates.trial, points, kept)
        owner, centers = pairs.owner, candidates.trial
        tolerances = self.tolerances._replace(accuracy=candidates.accuracy[owner])
        found = refinement.solve(self.manifold, ends, tolerances, mesh, from_chords=True)[0]
        sums = self.tally(objective, centers, pairs, found.terms)
        if (is_coarse := self._needs_refining(objective, candidates, sums)).any():
            is_good = found.terms.within(tolerances.attainable)
            again = np.flatnonzero(is_coarse[owner] & ~is_good)
            if len(again):
                own = tolerances._replace(accuracy=tolerances.accuracy[again])
                found = found.put(
                    again, self._refined(records.take(ends, again), own, mesh.take(again))
                )
                sums = self.tally(objective, centers, pairs, found.terms)

        if decoders.kinks_of(self.manifold):
            is_enough = partial(self._is_sharp, objective, centers, pairs, candidates)
            terms = sharpened(self.manifold, ends, tolerances, found, is_enough).terms
            sums = self.tally(objective, centers, pairs, terms)

        def keep(accepted: np.ndarray) -> KeptCurves:
            moved = accepted[owner]
            return meshes.keep(kept, candidates.serial[owner[moved]], found.mesh.take(moved))

        return sums, keep

    def shorten(
        self, candidates: Candidates, points: Points, kept: KeptCurves | None
    ) -> tuple[np.ndarray, KeptCurves]:
        (owner, _), ends, mesh = self._curves(candidates, candidates.center, points, kept)
        tolerances = self.tolerances._replace(accuracy=candidates.accuracy.min())
        found, changed = search.shortest(self.manifold, ends, tolerances, mesh)
        has_changed = np.bincount(owner, changed, len(candidates.group)) > 0
        return has_changed, meshes.keep(kept, candidates.serial[owner], found.mesh)

    def _after_steps(self, ends: Ends, mesh: Mesh) -> Found:
        """The curves as the sub-iterations leave them. Only a useless one gets more."""
        found = refinement.solve(self.manifold, ends, self.tolerances, mesh, from_chords=True)[0]
        energy = np.where(found.terms.within(SLIPPED), found.terms.energy, np.nan)
        found = found._replace(terms=found.terms._replace(energy=energy))
        return self._with_the_lost(ends, found, refinement.ROUGH)

    def _fresh(self, count: int) -> Mesh:
        return refinement.fresh(self.manifold, np.zeros(count, int), self.tolerances)

    def _curves(
        self, candidates: Candidates, centers: np.ndarray, points: Points, kept: KeptCurves | None
    ) -> tuple[Pairs, Ends, Mesh]:
        pairs = Pairs.of(candidates.group, points)
        mesh = self._fresh(len(pairs.owner))
        if kept is not None:
            mesh = kept.into(mesh, candidates.serial[pairs.owner])
        return pairs, Ends(centers[pairs.owner], pairs.points.rows), mesh

    def _needs_refining(self, objective: Objective, old: Candidates, sums: Sums) -> np.ndarray:
        """Whether the curves miss their accuracy by more than on the finest mesh so far."""
        new, finest = sums.averaged(), self.tolerances.finest
        allowed = np.maximum(old.accuracy, finest) * objective.gradient_scale(new)
        allowed = np.where(old.excess_error > 0, np.maximum(allowed, 2 * old.sums.error), allowed)
        # A trial point that loses a curve has more likely left the chart, so it is first cut back.
        is_last_resort = ~old.evaluated | (old.excess_error > 0) | (old.rejections >= SAFETY)
        return np.where(new.failed_row > 0, is_last_resort, new.error > allowed)

    def _refined(self, ends: Ends, tolerances: Tolerances, mesh: Mesh) -> Found:
        if self.manifold.closed_form:  # its own geodesics are the best start
            mesh = mesh._replace(u=np.full_like(mesh.u, np.nan))
        found = refinement.refine(self.manifold, ends, tolerances, mesh)
        return self._with_the_lost(ends, found, tolerances.accuracy.min())

    def _with_the_lost(self, ends: Ends, found: Found, accuracy: float) -> Found:
        """Curves that were not found start afresh."""
        if not len(lost := np.flatnonzero(np.isnan(found.terms.energy))):
            return found
        tolerances = self.tolerances._replace(accuracy=accuracy, steps=None)
        anew = Eager(self.manifold, tolerances, self.workload)
        return found.put(lost, anew.smooth(*records.take(ends, lost)))
