"""Looks for shorter geodesics than the first, from other starting curves."""

import numpy as np
from jax import Array

from georce.geometry.backend import tiles
from georce.geometry.manifold import Manifold
from georce.solver import attempt, ladder
from georce.solver.effort import DOUBT, Effort, Ends, Found
from georce.solver.refinement import USELESS

# Other routes are first solved this roughly, to see whether they can win.
SCOUTING_ACCURACY = 0.02
# A rough search cares for no smaller share of a curve's energy, and gives scouts few panels.
ROUGH_GAIN, ROUGH_SCOUT_PANELS = 0.1, 2
# Where nothing is known of the curvature, detours are tried on this many of the longest curves;
# a quarter as many in a rough search or a large batch, whose longest are the more extreme; eight
# times as many where a need for panels shows the metric to be intricate.
SCOUTS = 128


def shorten(geometry: Manifold, ends: Ends, effort: Effort, best: Found) -> None:
    """Puts into `best` whatever shorter curves are found."""
    if not len(ends.rows):
        return
    effort = effort._replace(on_average=False)
    if geometry.routes > 1 and not geometry.closed_form:
        _try_routes(geometry, ends, effort, best)
    if geometry.curvature is None and geometry.dim > 1 and not geometry.costly_metric:
        _try_detours(geometry, ends, effort, best)


def _try_routes(geometry: Manifold, ends: Ends, effort: Effort, best: Found) -> None:
    """The geometry's other windings, wherever they are not provably longer."""
    curves = np.tile(np.arange(len(ends.rows)), geometry.routes - 1)
    routes = np.arange(1, geometry.routes).repeat(len(ends.rows))
    others = ends.take(curves)._replace(routes=routes)
    floors = tiles.run(_route_floor, geometry, others, geometry.chart_size)
    hopeful = ~(floors**2 >= best.energy[curves])
    _challenge(geometry, ends, effort, best, curves[hopeful], routes[hopeful])


def _route_floor(geometry: Manifold, center: Array, row: Array, route: Array) -> Array:
    return geometry.route_floor(geometry.anchor(center), geometry.coordinates.decode(row), route)


def _try_detours(geometry: Manifold, ends: Ends, effort: Effort, best: Found) -> None:
    """Bent starts for the longest curves and the failed ones; if any wins, for all the others."""
    longest = np.where(np.isnan(best.energy), np.inf, best.energy)
    scouts = SCOUTS // 4 if effort.bulk or effort.rough else SCOUTS
    if best.refined.any() and not (effort.bulk or effort.rough):
        scouts *= 8
    first = np.argpartition(-longest, min(scouts, len(longest) - 1))
    for chosen in (first[:scouts], first[scouts:]):
        bends = np.arange(1, len(attempt.BENDS)).repeat(len(chosen))
        curves = np.tile(chosen, len(attempt.BENDS) - 1)
        routes = best.route[curves] + geometry.routes * bends
        if not _challenge(geometry, ends, effort, best, curves, routes):
            return


def _challenge(
    geometry: Manifold,
    ends: Ends,
    effort: Effort,
    best: Found,
    curves: np.ndarray,
    routes: np.ndarray,
) -> bool:
    """Puts into `best` what these routes for these curves find shorter. Says if that matters."""
    old = best.take(curves)
    hopeful = np.ones(len(curves), bool)
    scouting = effort._replace(accuracy=max(effort.accuracy, SCOUTING_ACCURACY), rough=True)
    if effort.rough:
        scouting = scouting._replace(most_panels=ROUGH_SCOUT_PANELS)
    for stage in (scouting, effort):
        curves, routes, old = curves[hopeful], routes[hopeful], old.take(hopeful)
        if not len(curves):
            return False
        other = ladder.climb(geometry, ends.take(curves)._replace(routes=routes), stage)
        to_beat = np.where(np.isnan(old.energy), np.inf, old.energy + DOUBT * old.slack)
        # A route that fell back onto the best curve has nothing to add.
        is_old = np.linalg.norm(other.pull - old.pull, axis=1) < 3 * (other.error + old.error)
        is_old &= ~other.beats(old, stage.accuracy)
        hopeful = ~is_old & (other.energy - DOUBT * other.slack < to_beat) & other.within(USELESS)
    wins = best.put_shortest(curves, other, effort.accuracy)
    old = old.take(wins)
    gains = old.energy - other.energy[wins]
    # A sound curve may lose to a more finished copy of itself, which shows no other route.
    is_sound = old.within(ladder.LENIENCIES[0] * effort.accuracy)
    idle = np.maximum(is_sound * DOUBT * old.slack, effort.rough * ROUGH_GAIN * old.energy)
    return not (gains < idle).all()
