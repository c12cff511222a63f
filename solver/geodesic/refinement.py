"""Runs the kernel eagerly on meshes, and halves the panels in which a curve's error arises.

This is h-refinement of a collocation method, driven by the defect on a finer rule.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from georce.geometry.manifold import Anchor, Manifold
from georce.solver import points, records
from georce.solver.geodesic import decoders, gauss_newton
from georce.solver.geodesic.collocation import SLIPPED, Collocation, Diagnosis
from georce.solver.geodesic.kernel import Limits
from georce.solver.geodesic.mesh import PANEL, Mesh
from georce.solver.terms import SAFETY, Terms, Tolerances

# Meshes that are tried for one curve: enough to close in on a singular point by halving.
MOST_MESHES = 32
# Turns of the kernel on one mesh. Smooth curves take 7 to 17. Others gain more from a new mesh and
# preconditioner than from further turns: with 50, hard metrics take twice as long.
TURNS = 18
# Errors of this share of a curve's length are enough to judge its mesh, or its route.
ROUGH = 1e-2
# No curve gets more panels than the first number. A rough one, or a network's, gets no more than
# the second: more would cost minutes.
MOST_PANELS, FEW_PANELS = 256, 16
# No array for a single curve is let grow past this many numbers, which is 512 MB.
LARGEST_ARRAY = 2**26
# Curves are solved in parts of about this many numbers in an array, which stay in the cache.
PART_NUMBERS = 2**15
# A large network takes the nodes of this many panels at once. Each has a factor of about 1 MB.
NETWORK_PANELS = 128
# Pairs that L-BFGS remembers: for easy curves, for winding ones, and beside a network, where they
# cost nothing.
EASY_MEMORY, MEMORY, NETWORK_MEMORY = 1, 3, 16
# A network's curve soon leaves its preconditioner behind, and gets a new one after so many turns.
NETWORK_TURNS = 12
# Panels are halved if their defect is within this share of their curve's worst. The defect is a
# square, so this is a factor of 30 in the error.
NEAR_THE_WORST = 1e-3
# A curve whose error has not halved while its panels grew by this factor has met a kink or a wall.
PATIENCE = 16


class Ends(NamedTuple):
    """Where curves run: from a row to a centre."""

    centers: np.ndarray
    rows: np.ndarray

    @classmethod
    def of(cls, centers: np.ndarray, rows: np.ndarray) -> "Ends":
        """From a centre for each row, or one for all."""
        return cls(np.broadcast_to(centers, (len(rows), centers.shape[1])), rows)


class Found(NamedTuple):
    """Geodesics."""

    terms: Terms
    mesh: Mesh

    @property
    def marked(self) -> Terms:
        """The terms, saying which curves were hard."""
        return self.terms._replace(is_hard=self.mesh.is_hard)

    def take(self, curves: np.ndarray) -> "Found":
        return Found(records.take(self.terms, curves), self.mesh.take(curves))

    def put(self, curves: np.ndarray, new: "Found") -> "Found":
        return Found(records.put(self.terms, curves, new.terms), self.mesh.put(curves, new.mesh))


def fresh(manifold: Manifold, route: np.ndarray, tolerances: Tolerances) -> Mesh:
    panels = -(-(tolerances.nodes or 1) // PANEL.size)
    return Mesh.fresh(route, min(panels, _most_panels(manifold, tolerances)), manifold.chart_size)


def parts(
    manifold: Manifold, ends: Ends, mesh: Mesh, tolerances: Tolerances
) -> Iterator[tuple[slice, Mesh, Anchor, np.ndarray]]:
    """Some of the curves at a time, with an anchor and a row for each of their panels."""
    panels = PART_NUMBERS // (PANEL.size * manifold.chart_size)
    if gauss_newton.suits(manifold):
        panels = NETWORK_PANELS
    for part in mesh.parts(panels):
        some = mesh.take(part)
        centers, rows = (
            np.ascontiguousarray(each[part].T, float).repeat(some.counts, axis=1) for each in ends
        )
        yield part, some, decoders.anchors(manifold, centers, rows, tolerances.rounding), rows


@np.errstate(all="ignore")
def solve(
    manifold: Manifold, ends: Ends, tolerances: Tolerances, mesh: Mesh, from_chords: bool = False
) -> tuple[Found, Callable[[], Diagnosis]]:
    """The geodesics on `mesh` as it is, and a function that diagnoses its panels."""
    accuracy, found, diagnoses = np.broadcast_to(tolerances.attainable, len(mesh.counts)), [], []
    for part, some, anchor, rows in parts(manifold, ends, mesh, tolerances):
        is_cut = some.counts.max() > 1
        limits = Limits(accuracy[part].repeat(some.counts), TURNS, EASY_MEMORY)
        if gauss_newton.suits(manifold):
            limits = limits._replace(turns=NETWORK_TURNS, memory=NETWORK_MEMORY)
        elif is_cut or manifold.cost.is_network:
            limits = limits._replace(memory=MEMORY)
        if tolerances.steps:
            limits = limits._replace(turns=1 + tolerances.steps)
        route = some.route.repeat(some.counts)
        kept = None if some.is_unsolved.all() else velocities(some)
        given = manifold, anchor, rows, tolerances._replace(accuracy=accuracy[part])
        solver = Collocation(decoders.precision_for(*given), some.rule, from_chords)
        solved = solver.solve(manifold, anchor, rows, limits, route, kept)
        terms, u = records.untransposed(solved[:2])
        found.append(
            Found(records.take(terms, some.firsts) if is_cut else terms, some._replace(u=u))
        )
        diagnoses.append(solved.diagnose)
    return records.joined(found), lambda: records.joined([diagnose() for diagnose in diagnoses])


def velocities(mesh: Mesh) -> np.ndarray:
    """As the kernel takes them."""
    return np.ascontiguousarray(records.transposed(mesh.u))


@np.errstate(all="ignore")
def refine(manifold: Manifold, ends: Ends, tolerances: Tolerances, mesh: Mesh) -> Found:
    """The most exact curves that the meshes from `mesh` on lead to."""
    count = len(mesh.counts)
    curves, accuracy = np.arange(count), np.broadcast_to(tolerances.attainable, count)
    aims, record, panels_at_record = accuracy.copy(), np.full(count, np.inf), np.ones(count)
    last = np.full(count, np.inf)
    for turn in range(MOST_MESHES):
        own = records.take(ends, curves)
        found, diagnose = solve(manifold, own, tolerances._replace(accuracy=aims[curves]), mesh)
        terms = found.terms
        if turn == 0:
            best = found
        else:
            before = np.where(np.isnan(best.terms.energy), np.inf, best.terms.error)[curves]
            better = np.isfinite(terms.energy) & (terms.error <= before)
            best = best.put(curves[better], found.take(better))

        done = terms.within(accuracy[curves]) & (aims[curves] <= accuracy[curves])
        if done.all():
            break
        if turn == 0:  # no mesh helps a curve so short that rounding is its error
            floor = (
                tolerances.finest / np.finfo(float).eps * points.resolution(manifold, ends.centers)
            )
        done |= np.isfinite(terms.energy) & (terms.error <= floor[curves])
        share = np.nan_to_num(terms.error / np.sqrt(terms.energy + 1e-300), nan=1)
        aims[curves] = np.maximum(np.minimum(ROUGH, share**2), accuracy[curves])
        gained = share < record[curves] / 2
        record[curves[gained]], panels_at_record[curves[gained]] = (
            share[gained],
            mesh.counts[gained],
        )
        stalled = mesh.counts > PATIENCE * panels_at_record[curves]
        done |= (share <= SLIPPED) & (stalled | (tolerances.rough and turn > 0))
        if done.all():
            break

        # Where steps have got nowhere, more of them on the same mesh will not either.
        is_stuck, last[curves] = share >= last[curves], share
        diagnosis = diagnose()
        diagnosis.needs_steps[is_stuck[mesh.curve] & (share[mesh.curve] > ROUGH)] = False
        mesh = _revised(*_trusted(manifold, own, tolerances, mesh, found, diagnosis))
        # A rough curve is let go further for as long as it has not been found at all.
        is_lost = np.isnan(best.terms.energy[curves]) & tolerances.rough
        unfinished = ~done & (mesh.counts <= _most_panels(manifold, tolerances) * (1 + is_lost))
        if not unfinished.any():
            break
        curves, mesh = curves[unfinished], mesh.take(unfinished)
    return best


def _trusted(
    manifold: Manifold,
    ends: Ends,
    tolerances: Tolerances,
    before: Mesh,
    found: Found,
    diagnosis: Diagnosis,
) -> tuple[Mesh, Diagnosis]:
    """The curves to go on from. One that slipped between the nodes goes back to where it was."""
    has_slipped = ~(diagnosis.mismatch[before.firsts] <= ROUGH * found.terms.energy)
    if not len(slipped := np.flatnonzero(has_slipped)):
        return found.mesh, diagnosis
    unmoved = tolerances._replace(accuracy=np.inf)
    back, diagnose = solve(manifold, records.take(ends, slipped), unmoved, before.take(slipped))
    mesh, none = back.mesh, np.zeros(len(back.mesh.width), bool)
    again = diagnose()._replace(needs_steps=none)
    if manifold.closed_form:  # its own geodesic is a better start, once the mesh can hold it
        mesh, again = (
            mesh._replace(u=np.full_like(mesh.u, np.nan)),
            again._replace(speed=1.0 + none),
        )
    return found.mesh.put(slipped, mesh), records.put(diagnosis, has_slipped[before.curve], again)


def _revised(mesh: Mesh, diagnosis: Diagnosis) -> Mesh:
    """The next mesh: retimed to constant speed, and halved where the defect is largest."""
    length = np.add.reduceat(mesh.width * diagnosis.speed, mesh.firsts).repeat(mesh.counts)
    pace = np.ones(len(length))
    np.divide(diagnosis.speed, length, out=pace, where=(length > 0) & (length < np.inf))
    defect = np.nan_to_num(mesh.width * diagnosis.defect, nan=np.inf, posinf=np.inf)
    chosen = defect >= NEAR_THE_WORST * np.maximum.reduceat(defect, mesh.firsts).repeat(mesh.counts)
    return mesh.retimed(np.clip(pace, 1 / SAFETY, SAFETY)).halved(chosen & ~diagnosis.needs_steps)


def _most_panels(manifold: Manifold, tolerances: Tolerances) -> int:
    most = FEW_PANELS if tolerances.rough or manifold.cost.is_network else MOST_PANELS
    if decoders.has_many_kinks(manifold):
        most = max(FEW_PANELS, round(1 / tolerances.rounding))
    if gauss_newton.suits(manifold):  # it holds no array of a whole curve's nodes
        return most
    return max(1, min(most, LARGEST_ARRAY // (PANEL.size * manifold.cost.node_size)))
