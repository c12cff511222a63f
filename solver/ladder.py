"""Takes each curve up a ladder of quadrature rules, until a finer rule agrees with it."""

import numpy as np

from georce.geometry.backend import tiles
from georce.geometry.manifold import Manifold
from georce.solver import attempt, points, refinement
from georce.solver.attempt import ITERATION_SHARE, QUICK_NODES, ROUNDING, Limits
from georce.solver.effort import Effort, Ends, Found
from georce.solver.mesh import PANEL
from georce.solver.quadrature import Rule

# Nodes of the rules that cover a whole curve. After them come meshes of panels.
LADDER = (4, 6, 12)
# Among this many tiles, none waits for this share of its curves: the next rule gathers them.
TILES_WITH_STRAGGLERS, STRAGGLER_SHARE = 16, 1 / 32
# Steps on the quick rules, and on the others.
QUICK_STEPS, PATIENT_STEPS = 30, 50
# Where the average is what counts, a single curve may be worse by the first of these factors that
# leaves the average good enough.
LENIENCIES = (16.0, 4.0)
# With this many tiles it pays to try one first, and skip a rule unless this share of it succeeds.
TILES_WORTH_A_TRIAL, PASS_MARK = 32, 0.6


def climb(geometry: Manifold, ends: Ends, effort: Effort) -> Found:
    effort = effort.attainable()
    if len(ends.rows) and (effort.meshes or (effort.nodes or 0) > PANEL.size):
        best = refinement.refine(geometry, ends, effort, -(-(effort.nodes or 1) // PANEL.size))
    else:
        best = _from_single_rules(geometry, ends, effort)
    best.energy[~np.isfinite(best.error + best.energy)] = np.nan
    return best


def _from_single_rules(geometry: Manifold, ends: Ends, effort: Effort) -> Found:
    first, *others = _rules(geometry, ends, effort)
    best = _solve(geometry, ends, effort, first)
    redo = np.flatnonzero(~_good_enough(best, effort))
    panels = 2
    for rule in others:
        if rule == PANEL and not (
            effort.bulk or tiles.is_small(len(redo), geometry.node_size * rule.size)
        ):
            # Slower than a program of its own, but it saves compiling one.
            panels = 1
        elif len(redo):
            found = _solve(geometry, ends.take(redo), effort._replace(on_average=False), rule)
            best.improve(redo, found)
            redo = redo[~found.within(effort.accuracy)]
    if len(redo):
        # No mesh helps a curve so short that rounding is its error.
        coarser = np.finfo(effort.precision).eps / np.finfo(float).eps
        rounding = ROUNDING * coarser * points.resolution(geometry, ends.centers[redo])
        redo = redo[~(best.error[redo] <= rounding) | np.isnan(best.energy[redo])]
    if len(redo):
        # Its errors replace the others', which know nothing of kinks.
        found = refinement.refine(geometry, ends.take(redo), effort, panels)
        best.put(redo, found)
    return best


def _good_enough(found: Found, effort: Effort) -> np.ndarray:
    allowed = effort.accuracy * np.sqrt(found.energy)
    for leniency in LENIENCIES if effort.on_average else ():
        kept = found.error <= leniency * allowed
        if np.where(kept, allowed - found.error, 0).sum() >= 0:
            return kept
    return found.error <= allowed


def _rules(geometry: Manifold, ends: Ends, effort: Effort) -> list[Rule]:
    """The ladder, from the first rule that is worth a try."""
    count, tile = len(ends.rows), tiles.tile_size(geometry.node_size * QUICK_NODES)
    first = effort.nodes or QUICK_NODES
    if count >= TILES_WORTH_A_TRIAL * tile and not effort.nodes:
        sample = ends.take(np.linspace(0, count - 1, tile).astype(int))
        for first in LADDER:
            if first > QUICK_NODES:
                break
            trial = _solve(geometry, sample, effort._replace(bulk=True), Rule(first))
            if _good_enough(trial, effort).mean() > PASS_MARK:
                break
    return [Rule(nodes) for nodes in (first, *(n for n in LADDER if n > first))]


def _solve(geometry: Manifold, ends: Ends, effort: Effort, rule: Rule) -> Found:
    count, numbers = len(ends.rows), geometry.node_size * rule.size
    hasty = tiles.is_small(count, numbers) and not effort.bulk
    tile = tiles.tile_size(numbers)
    stragglers = int(tile * STRAGGLER_SHARE) if count >= TILES_WITH_STRAGGLERS * tile else 0
    leniency = LENIENCIES[0] if effort.on_average and not hasty else 1.0
    steps = PATIENT_STEPS if rule.size > QUICK_NODES else effort.steps or QUICK_STEPS
    limits = Limits(
        geometry, float(ITERATION_SHARE * effort.accuracy), steps + 1, stragglers, leniency
    )
    found = tiles.run(attempt.solve, limits, ends, numbers, rule, effort.precision, hasty=hasty)
    return Found.without_panels(*found, ends.routes.copy())
