"""GEORCE finds a locally shortest curve. This looks for shorter ones from other initial curves."""

from functools import partial
from typing import NamedTuple

import numpy as np

from georce.geometry.frechet import columns_of
from georce.geometry.manifold import Manifold
from georce.solver import records
from georce.solver.geodesic import fans, grid, refinement, scouting
from georce.solver.geodesic.collocation import SLIPPED
from georce.solver.geodesic.initial_curves import BENDS
from georce.solver.geodesic.mesh import Mesh
from georce.solver.geodesic.refinement import ROUGH, Ends, Found
from georce.solver.geodesic.scouting import Scouted
from georce.solver.terms import SAFETY, Terms, Tolerances

# Detours are tried on this many curves first: the longest, which are the likeliest to have one.
SCOUTS = 32
# A curve of this many panels has gone round something, and tries the grid's way too. Three can
# be needed for a long, plain curve at a tight tolerance.
WINDING = 4
# A fan has seen a curve clearly if its energy is good to the first share, and if no panel of the
# curve is shorter than the second share of the rays.
CLEAR, FINEST = 0.03, 0.04
# Geodesics that leave a centre within this angle, with nearly one length, are the same.
SAME_ANGLE = 0.01


class Shortened(NamedTuple):
    geodesics: Found
    changed: np.ndarray  # which curves gave way to a different one


def has_windings(manifold: Manifold) -> bool:
    return manifold.routes.count > 1 and not manifold.closed_form


def has_detours(manifold: Manifold) -> bool:
    """Where nothing is known of the curvature, but a curve is cheap enough to try again."""
    return manifold.facts.curvature is None and manifold.dim > 1 and not manifold.cost.is_network


def has_choices(manifold: Manifold) -> bool:
    """Whether a row may have a shorter geodesic than the one that GEORCE finds first."""
    return has_windings(manifold) or has_detours(manifold)


def scouts(energy: np.ndarray) -> np.ndarray:
    """The failed and the longest curves."""
    order = np.where(np.isnan(energy), -np.inf, -energy)
    return np.argpartition(order, min(SCOUTS, len(order) - 1))[:SCOUTS]


@np.errstate(all="ignore")
def shortest(manifold: Manifold, ends: Ends, tolerances: Tolerances, mesh: Mesh) -> Shortened:
    """The curves of `mesh`, or whatever shorter ones are found. New ones have changed."""
    is_new, count = mesh.is_unsolved, len(ends.rows)
    is_fanned = np.full(count, has_choices(manifold) and fans.suits(manifold))
    is_fanned &= is_fanned.any() and scouting.are_shared(ends.centers)
    scouted = partial(scouting.scouted, manifold, ends, np.flatnonzero(is_fanned))
    if is_new.all():
        for each in (reports := scouted(np.full(count, np.nan))):
            if (is_first := each.fans.branches.is_shortest).any():
                mesh = mesh.put(
                    each.curve[is_first], each.meshes(each.fans.only(is_first).branches)
                )
    best = refinement.refine(manifold, ends, tolerances, mesh)
    if not is_new.all():
        reports = scouted(best.terms.energy)
    found, is_sure = _along_branches(
        manifold, ends, tolerances, Shortened(best, np.zeros(count, bool)), reports
    )
    if len(unsure := np.flatnonzero(~is_sure)) and has_choices(manifold):
        kept = bool(is_fanned.any() or not is_new.all())
        given = records.take(ends, unsure), tolerances, found.geodesics.take(unsure)
        others = _from_other_starts(manifold, *given, kept, is_fanned[unsure])
        found = Shortened(
            found.geodesics.put(unsure, others.geodesics),
            found.changed | records.put(np.zeros(count, bool), unsure, others.changed),
        )
    return found._replace(changed=found.changed | is_new)


def _along_branches(
    manifold: Manifold, ends: Ends, tolerances: Tolerances, found: Shortened, reports: list[Scouted]
) -> tuple[Shortened, np.ndarray]:
    """Tries each branch that may be shorter. Says which curves the fans have seen clearly."""
    is_sure = np.zeros(len(ends.rows), bool)
    for report in reports:
        branches, curve = report.fans.branches, report.curve
        estimates, old = branches.found, records.take(found.geodesics.terms, curve)
        is_hopeful = ~(estimates.energy - estimates.error >= old.energy)
        if (is_hopeful := is_hopeful & ~_is_that(report, old)).any():
            tried = records.take(branches, is_hopeful)
            # What parts two rays may be an obstacle, which each of them passes on its own side.
            wide = records.take(tried, is_wide := tried.found.width > fans.WIDE)
            sides = (wide.found._replace(across=side + 0 * wide.found.across) for side in (0, 1))
            tried = records.joined([tried, *(wide._replace(found=each) for each in sides)])
            curves = np.r_[curve[is_hopeful], np.tile(curve[is_hopeful][is_wide], 2)]
            mesh = report.meshes(tried)
            mesh = mesh._replace(route=mesh.route + manifold.routes.count)
            found = _challenge(manifold, ends, tolerances, found, curves, mesh)
        is_clear = report.fans.is_within(CLEAR)
        is_clear &= ~report.fans.is_hidden[branches.center, branches.row]
        mesh, terms = found.geodesics.mesh, records.take(found.geodesics.terms, curve)
        finest = np.minimum.reduceat(mesh.width, mesh.firsts)[curve] * np.sqrt(terms.energy)
        is_clear &= (mesh.counts[curve] == 1) | (
            finest > FINEST * report.fans.reach[branches.center]
        )
        is_sure[curve[is_clear & _is_that(report, terms)]] = True
        is_sure[curve[~is_clear & is_hopeful]] = False
    return found, is_sure


def _is_that(report: Scouted, terms: Terms) -> np.ndarray:
    """Whether each branch is the geodesic that has these terms."""
    branches = report.fans.branches
    estimates, span = branches.found, np.diff(branches.angles)[:, 0]
    allowed = np.maximum(span, SAME_ANGLE) * np.linalg.norm(terms.V, axis=1) + SAFETY * terms.error
    is_alike = np.linalg.norm(estimates.V - terms.V, axis=1) <= allowed + np.sqrt(
        estimates.error
    ) * (branches.sample == 0)
    return is_alike & (
        abs(estimates.energy - terms.energy) <= SAFETY * (estimates.error + terms.energy_error)
    )


def _from_other_starts(
    manifold: Manifold,
    ends: Ends,
    tolerances: Tolerances,
    best: Found,
    kept: bool,
    is_fanned: np.ndarray,
) -> Shortened:
    """Other windings, and bent starts. `kept` curves may be on any route."""
    count, found = len(ends.rows), Shortened(best, np.zeros(len(ends.rows), bool))
    challenge = partial(_challenge, manifold, ends, tolerances)
    fresh = partial(refinement.fresh, manifold, tolerances=tolerances)
    if has_windings(manifold):
        curves = np.tile(np.arange(count), manifold.routes.count - (not kept))
        routes = np.arange(not kept, manifold.routes.count).repeat(count)
        centers, rows = map(columns_of, records.take(ends, curves))
        anchor, point = manifold.anchor(centers), manifold.coordinates.decode(rows)
        floors = manifold.routes.floor(anchor, point, routes)
        hopeful = ~(floors**2 >= best.terms.energy[curves])
        found = challenge(found, curves[hopeful], fresh(routes[hopeful]))
    if not has_detours(manifold):
        return found
    if not has_windings(manifold):  # those that began on a branch have not tried the plain start
        found = challenge(found, curves := np.flatnonzero(is_fanned), fresh(0 * curves))
    # A curve that needs panels has met something in the metric, which it might go round.
    is_scout = (best.mesh.counts > 1) & (not tolerances.rough)
    bends = np.arange(not kept, len(BENDS))
    is_scout[scouts(best.terms.energy)] = True
    for chosen in (np.flatnonzero(is_scout), np.flatnonzero(~is_scout)):
        before, curves = found.geodesics, np.tile(chosen, len(bends))
        routes = before.mesh.route[curves] % manifold.routes.count
        found = challenge(
            found, curves, fresh(routes + manifold.routes.count * bends.repeat(len(chosen)))
        )
        if tolerances.rough or np.array_equal(
            found.geodesics.terms.energy, before.terms.energy, equal_nan=True
        ):
            break
    is_winding = found.changed | (found.geodesics.mesh.counts >= WINDING)
    if fans.suits(manifold) and not tolerances.rough:
        reports = scouting.scouted(
            manifold, ends, np.flatnonzero(is_winding & ~is_fanned), found.geodesics.terms.energy
        )
        found = _along_branches(manifold, ends, tolerances, found, reports)[0]
    if grid.suits(manifold) and not tolerances.rough and len(winding := np.flatnonzero(is_winding)):
        curves, paths = grid.shortest_paths(manifold, records.take(ends, winding))
        found = challenge(found, winding[curves], paths)
    return found


def _challenge(
    manifold: Manifold,
    ends: Ends,
    tolerances: Tolerances,
    found: Shortened,
    curves: np.ndarray,
    mesh: Mesh,
) -> Shortened:
    """Tries the starts in `mesh` for `curves`: roughly, then exactly where they may still win."""
    rough = tolerances._replace(accuracy=max(tolerances.accuracy, ROUGH), rough=True)
    for stage in (rough, tolerances):
        if not len(curves):
            return found
        new = refinement.refine(manifold, records.take(ends, curves), stage, mesh)
        old = records.take(found.geodesics.terms, curves)
        hopeful = _may_win(new.terms, old, None if stage is rough else stage.attainable)
        curves, new = curves[hopeful], new.take(hopeful)
        mesh = new.mesh
    order = np.argsort(new.terms.energy, kind="stable")
    wins = order[np.unique(curves[order], return_index=True)[1]]
    changed = found.changed.copy()
    changed[curves[wins]] = True
    return Shortened(found.geodesics.put(curves[wins], new.take(wins)), changed)


def _may_win(new: Terms, old: Terms, accuracy: float | None) -> np.ndarray:
    """Whether each new curve is another one, and shorter: surely, or without `accuracy` possibly.

    An unresolved curve looks shorter than it is, so a resolved one gets the benefit of the doubt.
    """
    doubt = SAFETY * (new.energy_error + old.energy_error)
    margin = doubt
    if accuracy is not None:
        only_new = new.within(accuracy) & ~old.within(np.sqrt(accuracy))
        margin = np.where(only_new, doubt, -new.energy_error)
    is_same = np.linalg.norm(new.V - old.V, axis=1) <= SAFETY * (new.error + old.error)
    is_same &= np.abs(new.energy - old.energy) <= doubt
    return ~(new.energy >= old.energy + margin) & ~is_same & new.within(SLIPPED)
