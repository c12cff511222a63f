"""Order adaptation by panels: halves those in which a curve's error arises, until it is resolved.

This is h-refinement of a collocation method, driven by the defect on a finer rule.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from georce.geometry.backend import tiles
from georce.geometry.backend.arrays import Array
from georce.geometry.manifold import Manifold
from georce.solver import points, records
from georce.solver.geodesic import networks
from georce.solver.geodesic.collocation import SLIPPED, Collocation, Diagnosis, Solved
from georce.solver.geodesic.kernel import Limits
from georce.solver.geodesic.mesh import PANEL, TILES, Mesh, Slots, tile_sizes
from georce.solver.geodesic.terms import SAFETY, Terms, Tolerances
from georce.solver.records import Numbers

# Meshes that are tried for one curve: enough to close in on a singular point by halving.
MOST_MESHES = 24
# Turns of the kernel on one mesh. Smooth curves take 7 to 17.
TURNS = 50
# Errors of this share of a curve's length are enough to judge its mesh, or its route.
ROUGH = 1e-2
# A rough curve, or a network's, gets no more panels than this: more would cost minutes.
FEW_PANELS = 16
# Panels are halved if their defect is within this share of their curve's worst. The defect is a
# square, so this is a factor of 30 in the error.
NEAR_THE_WORST = 1e-3
# A curve whose error has not halved while its panels grew by this factor has met a kink or a wall.
PATIENCE = 16


class Ends(NamedTuple):
    """Where curves run: from a row to a centre."""

    centers: np.ndarray
    rows: np.ndarray


class Geodesics(NamedTuple):
    terms: Terms
    mesh: Mesh

    def take(self, curves: np.ndarray) -> "Geodesics":
        return Geodesics(records.take(self.terms, curves), self.mesh.take(curves))

    def put(self, curves: np.ndarray, new: "Geodesics") -> "Geodesics":
        return Geodesics(
            records.put(self.terms, curves, new.terms), self.mesh.put(curves, new.mesh)
        )


class _Panels(NamedTuple):
    solved: Solved
    resolution: Numbers  # at the centre


def fresh(manifold: Manifold, route: np.ndarray, tolerances: Tolerances) -> Mesh:
    panels = -(-(tolerances.nodes or 1) // PANEL.size)
    return Mesh.fresh(route, min(panels, _most_panels(manifold, tolerances)), manifold.chart_size)


def refine(manifold: Manifold, ends: Ends, tolerances: Tolerances, mesh: Mesh) -> Geodesics:
    """The most exact curves that the meshes from `mesh` on lead to."""
    accuracy, count = tolerances.attainable, len(mesh.counts)
    curves, aims = np.arange(count), np.full(count, accuracy)
    record, panels_at_record = np.full(count, np.inf), np.ones(count)
    for turn in range(MOST_MESHES):
        solved, resolution = _solve(
            manifold, records.take(ends, curves), mesh, aims[curves], tolerances.precision
        )
        terms = records.take(solved.terms, mesh.firsts)
        found = Geodesics(terms, mesh._replace(u=solved.u))
        if turn == 0:
            best = found
        else:
            before = np.where(np.isnan(best.terms.energy), np.inf, best.terms.error)[curves]
            better = np.isfinite(terms.energy) & (terms.error <= before)
            best = best.put(curves[better], found.take(better))

        # No mesh helps a curve so short that rounding is its error.
        floor = tolerances.finest / np.finfo(float).eps * resolution[mesh.firsts]
        done = terms.within(accuracy) & (aims[curves] <= accuracy)
        done |= np.isfinite(terms.energy) & (terms.error <= floor)
        share = np.nan_to_num(terms.error / np.sqrt(terms.energy + 1e-300), nan=1)
        aims[curves] = np.maximum(np.minimum(ROUGH, share**2), accuracy)
        gained = share < record[curves] / 2
        record[curves[gained]], panels_at_record[curves[gained]] = (
            share[gained],
            mesh.counts[gained],
        )
        stalled = mesh.counts > PATIENCE * panels_at_record[curves]
        done |= (share <= SLIPPED) & (stalled | (tolerances.rough and turn > 0))
        if done.all():
            break

        mesh = _revised(mesh, solved.u, solved.diagnosis, terms.energy)
        unfinished = ~done & (mesh.counts <= _most_panels(manifold, tolerances))
        if not unfinished.any():
            break
        curves, mesh = curves[unfinished], mesh.take(unfinished)
    return best


def _revised(mesh: Mesh, u: np.ndarray, diagnosis: Diagnosis, energy: np.ndarray) -> Mesh:
    """The next mesh: retimed to constant speed, and halved where the defect is largest."""
    energy = energy.repeat(mesh.counts)
    # A curve that slipped between the nodes goes back to where it was, on a finer mesh.
    sound = diagnosis.mismatch <= ROUGH * energy
    mesh = mesh._replace(u=records.select(sound, u, mesh.u))
    pace = np.ones(len(energy))
    np.divide(diagnosis.speed, np.sqrt(energy), out=pace, where=sound & (energy > 0))

    defect = np.nan_to_num(mesh.width * diagnosis.defect, nan=np.inf, posinf=np.inf)
    chosen = defect >= NEAR_THE_WORST * np.maximum.reduceat(defect, mesh.firsts).repeat(mesh.counts)
    # Where it slipped, the trouble may really be next door.
    spreads, follows = chosen & ~sound, mesh.begin[1:] > 0
    chosen[1:] |= spreads[:-1] & follows
    chosen[:-1] |= spreads[1:] & follows
    chosen &= ~(sound & diagnosis.needs_steps)
    return mesh.retimed(np.clip(pace, 1 / SAFETY, SAFETY)).halved(chosen)


def _most_panels(manifold: Manifold, tolerances: Tolerances) -> int:
    most = FEW_PANELS if tolerances.rough or manifold.costly_metric else TILES[-1]
    return max(1, min(most, tiles.LARGEST_ARRAY // (PANEL.size * manifold.node_size)))


def _solve(
    manifold: Manifold, ends: Ends, mesh: Mesh, accuracy: np.ndarray, precision: str
) -> _Panels:
    """With an entry for each panel. Each curve goes into the smallest tiles that it fits."""
    if networks.is_large(manifold):
        solved = networks.solve(manifold, *ends, mesh, Limits(accuracy, TURNS), precision)
        centers, owner = np.unique(ends.centers, axis=0, return_inverse=True)
        return _Panels(solved, points.resolution(manifold, centers)[owner[mesh.curve]])
    solver, numbers = Collocation(precision, PANEL, False), PANEL.size * manifold.node_size
    count, is_whole = len(mesh.counts), mesh.counts.max() == 1
    # Whole curves get a program of their own if it compiles quickly, or if they are very many.
    hasty = is_whole and tiles.is_small(count, numbers)
    is_cut = not (hasty or (is_whole and count > 2 * tiles.ROOM_POINTS))
    parts, panels = [], []
    for smaller, tile in pairwise([0, *tile_sizes(manifold)]):
        if len(fit := np.flatnonzero((smaller < mesh.counts) & (mesh.counts <= tile))):
            slots, curve = mesh.take(fit).packed(tile, is_cut)
            arrays = [*records.take(ends, fit[curve]), accuracy[fit[curve]], slots]
            solved = tiles.run(_on_tile, manifold, arrays, numbers, solver, hasty=hasty, tile=tile)
            parts.append(records.take(solved, slots.is_real))
            panels.append(records.ranges(mesh.firsts[fit], mesh.counts[fit]))
    if len(parts) == 1:
        return parts[0]
    return records.take(records.joined(parts), np.argsort(np.concatenate(panels)))


def _on_tile(
    manifold: Manifold,
    center: Array,
    row: Array,
    accuracy: Array,
    slots: Slots,
    solver: Collocation,
) -> _Panels:
    solved = solver.solve(manifold, manifold.anchor(center), row, Limits(accuracy, TURNS), slots)
    return _Panels(solved, points.resolution(manifold, center.T))
