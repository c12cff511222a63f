"""Finds the geodesic from each row to its centre, to a stated accuracy, and says how well it did.

Every curve climbs a ladder of quadrature rules until a finer rule agrees with it.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from georce.geometry import linalg, tiles
from georce.geometry.base import Anchor, Geometry
from georce.solver import attempt
from georce.solver.attempt import QUICK_NODES, ROUNDING, Limits
from georce.solver.quadrature import Rule

# Each rung is compiled apart, so the rarely needed ones are far between.
LADDER = (4, 6, 12, 24, 96, 384, 1536)
# Networks and rough searches stop earlier, as does a curve that would take more numbers than this.
MOST_NODES_IF_COSTLY = 96
LARGEST_CURVE = 2**26
# Beyond this rung a rough search goes on only with curves that are wrong by more than this share,
# and every search only with curves that keep gaining.
LONG_NODES, USELESS = 24, 0.3
# Up to this rung, which most curves end on, a tile does not wait for its slowest ones.
COMMON_NODES, STRAGGLER_SHARE, BULK = 12, 1 / 32, 2**14
# Steps on the quick rungs, and on the others.
QUICK_STEPS, ROUGH_STEPS, PATIENT_STEPS = 30, 50, 200
# The share of the accuracy that is left to the iteration; quadrature has the rest.
ITERATION_SHARE = 0.5
# Where the average is what counts, a single curve may be worse by this factor.
LENIENCY = 4
# With this many tiles it pays to try one first, and skip a rung on which most curves fail.
TILES_WORTH_A_TRIAL = 32
# Other routes are first solved this roughly, to see whether they can win.
SCOUTING_ACCURACY = 0.02
# Where nothing is known of the curvature, detours are tried on this many of the longest curves;
# a quarter as many in a large batch, whose longest are the more extreme.
SCOUTS = 128


class Effort(NamedTuple):
    """How to find geodesics. `accuracy` bounds each logarithm's error, relative to its length."""

    closed_form: bool
    accuracy: float
    precision: str = "float64"
    nodes: int | None = None  # the first rung
    steps: int | None = None  # sub-iterations on the quick rungs
    rough: bool = False  # whether the accuracy may be missed to save the long rungs
    most_nodes: int = LADDER[-1]
    bulk: bool = False  # whether these curves are part of so many that good code is worth compiling
    on_average: bool = False  # whether it is enough that the curves are accurate on average


class Found(NamedTuple):
    """One entry for each curve. The energy is NaN where no curve was found."""

    energy: np.ndarray  # dist²
    pull: np.ndarray  # −½ ∂dist²/∂y in the frame at y: the logarithm, if Riemannian
    W: np.ndarray  # the curve's W_i, as a multiple of the metric at y
    error: np.ndarray  # of the pull
    slack: np.ndarray  # the error of the energy
    nodes: np.ndarray
    route: np.ndarray

    def take(self, chosen: np.ndarray) -> "Found":
        return Found(*(part[chosen] for part in self))

    def put(self, places: np.ndarray, new: "Found") -> None:
        for kept, part in zip(self, new, strict=True):
            kept[places] = part


def find(geometry: Geometry, centers: np.ndarray, rows: np.ndarray, effort: Effort) -> Found:
    """Geodesics from `rows` (n, width) to `centers`: one point for each row, or one for all."""
    if effort.closed_form:
        return _in_closed_form(geometry, centers, rows, effort.precision)
    centers = np.broadcast_to(centers, (len(rows), centers.shape[1]))
    effort = effort._replace(bulk=len(rows) >= BULK)
    best = _climb(geometry, centers, rows, np.zeros(len(rows), int), effort)
    effort = effort._replace(on_average=False)
    if geometry.routes > 1 and not geometry.closed_form:
        _try_routes(geometry, centers, rows, effort, best)
    if geometry.curvature is None and geometry.dim > 1 and not geometry.costly_metric and len(rows):
        _try_detours(geometry, centers, rows, effort, best)
    return best


def trace(
    geometry: Geometry, centers: np.ndarray, rows: np.ndarray, effort: Effort, times: np.ndarray
) -> tuple[Found, np.ndarray]:
    """`find`, and each curve's rows at `times`, from 0 at its row to 1 at its centre."""
    found = find(geometry, centers, rows, effort)
    paths = np.empty((len(rows), geometry.coordinates.width, len(times)))
    for nodes in np.unique(found.nodes):
        chosen, rule = found.nodes == nodes, Rule.gauss(int(nodes))
        shared = (_limits(geometry, rule, effort, 0), rule.interpolation(times, integrated=True))
        arrays = [centers[chosen], rows[chosen], found.route[chosen]]
        numbers = geometry.node_size * rule.size
        paths[chosen] = tiles.run(attempt.path, shared, arrays, numbers, rule, effort.precision)
    return found, paths.transpose(0, 2, 1)


def _try_routes(
    geometry: Geometry, centers: np.ndarray, rows: np.ndarray, effort: Effort, best: Found
) -> None:
    """The geometry's other windings, wherever they are not provably longer."""
    curves = np.tile(np.arange(len(rows)), geometry.routes - 1)
    routes = np.arange(1, geometry.routes).repeat(len(rows))
    floors = tiles.run(
        _route_floor, geometry, [centers[curves], rows[curves], routes], geometry.chart_size
    )
    hopeful = ~(floors**2 >= best.energy[curves])
    _challenge(geometry, centers, rows, effort, best, curves[hopeful], routes[hopeful])


def _try_detours(
    geometry: Geometry, centers: np.ndarray, rows: np.ndarray, effort: Effort, best: Found
) -> None:
    """Bent starts for the longest curves and the failed ones; if any wins, for all the others."""
    longest = np.nan_to_num(best.energy, nan=np.inf)
    scouts = SCOUTS // 4 if effort.bulk else SCOUTS
    first = np.argpartition(-longest, min(scouts, len(rows) - 1))
    for chosen in (first[:scouts], first[scouts:]):
        bends = np.arange(1, len(attempt.BENDS)).repeat(len(chosen))
        curves = np.tile(chosen, len(attempt.BENDS) - 1)
        routes = best.route[curves] + geometry.routes * bends
        if not _challenge(geometry, centers, rows, effort, best, curves, routes):
            return


def _challenge(
    geometry: Geometry,
    centers: np.ndarray,
    rows: np.ndarray,
    effort: Effort,
    best: Found,
    curves: np.ndarray,
    routes: np.ndarray,
) -> bool:
    """Puts into `best` what these routes for these curves find shorter. Says whether any did."""
    to_beat = np.nan_to_num(best.energy, nan=np.inf)
    # A scout cannot improve on a curve that more nodes than its own have failed to resolve.
    hopeful = ~(best.error > (SCOUTING_ACCURACY + effort.accuracy) * np.sqrt(best.energy))[curves]
    roughly = max(effort.accuracy, SCOUTING_ACCURACY)
    scouting = effort._replace(accuracy=roughly, rough=True, most_nodes=LONG_NODES)
    for stage in (scouting, effort):
        curves, routes = curves[hopeful], routes[hopeful]
        if not len(curves):
            return False
        other = _climb(geometry, centers[curves], rows[curves], routes, stage)
        # A route that fell back onto the best curve has nothing to add.
        apart = np.linalg.norm(other.pull - best.pull[curves], axis=1)
        is_old = (apart < 3 * (other.error + best.error[curves])) & np.isfinite(to_beat[curves])
        is_old &= other.energy + other.slack > to_beat[curves]
        hopeful = ~is_old & (other.energy - 3 * other.slack < to_beat[curves])
        hopeful &= other.error < USELESS * np.sqrt(other.energy)
    wins = np.flatnonzero(other.energy + other.slack < to_beat[curves])
    wins = wins[np.argsort(other.energy[wins], kind="stable")]
    wins = wins[np.unique(curves[wins], return_index=True)[1]]
    best.put(curves[wins], other.take(wins))
    return bool(len(wins))


def _ladder(geometry: Geometry, effort: Effort, many: bool) -> list[Rule]:
    most = MOST_NODES_IF_COSTLY if geometry.costly_metric or effort.rough else LADDER[-1]
    most = min(most, LARGEST_CURVE // geometry.node_size, effort.most_nodes)
    first = effort.nodes or LADDER[0 if many else 1]
    return [Rule.gauss(nodes) for nodes in (first, *(n for n in LADDER if first < n <= most))]


def _climb(
    geometry: Geometry, centers: np.ndarray, rows: np.ndarray, routes: np.ndarray, effort: Effort
) -> Found:
    accuracy = max(effort.accuracy, 4 * ROUNDING * float(np.finfo(effort.precision).eps))
    lenient = accuracy * (LENIENCY if effort.on_average else 1)
    effort = effort._replace(accuracy=accuracy)

    def solve(
        rule: Rule, chosen: np.ndarray | slice, trial: bool = False
    ) -> tuple[Found, np.ndarray]:
        arrays, numbers = (
            [centers[chosen], rows[chosen], routes[chosen]],
            geometry.node_size * rule.size,
        )
        is_common = rule.size <= COMMON_NODES
        hasty = tiles.is_small(len(arrays[0]), numbers) and not (
            trial or (effort.bulk and is_common)
        )
        waits = hasty or not is_common
        stragglers = 0 if waits else int(tiles.tile_size(numbers) * STRAGGLER_SHARE)
        limits = _limits(
            geometry, rule, effort if waits else effort._replace(accuracy=lenient), stragglers
        )
        *parts, wobble = tiles.run(
            attempt.solve, limits, arrays, numbers, rule, effort.precision, hasty=hasty
        )
        return Found._make([*parts, np.full(len(wobble), rule.size), arrays[2]]), wobble

    def within(found: Found, share: float) -> np.ndarray:
        return found.error <= share * np.sqrt(found.energy)

    tile = tiles.tile_size(geometry.node_size * QUICK_NODES)
    many = len(rows) >= TILES_WORTH_A_TRIAL * tile
    ladder = _ladder(geometry, effort, many)
    while many and len(ladder) > 1 and ladder[0].size <= QUICK_NODES and not effort.nodes:
        spaced = np.linspace(0, len(rows) - 1, tile).astype(int)
        if within(solve(ladder[0], spaced, trial=True)[0], accuracy).mean() > 0.6:
            break
        ladder.pop(0)

    best, wobble = solve(ladder[0], slice(None))
    best, wobble = Found._make(map(np.array, best)), np.array(wobble)
    kept = within(best, lenient)
    if best.error.sum(where=kept) > accuracy * np.sqrt(best.energy).sum(where=kept):
        kept = within(best, accuracy)
    redo = np.flatnonzero(~kept)
    for rule in ladder[1:]:
        if effort.rough and rule.size > LONG_NODES:
            redo = redo[~within(best.take(redo), USELESS)]
        if not len(redo):
            break
        found, found_wobble = solve(rule, redo)
        before = np.where(np.isnan(best.energy[redo]), np.inf, best.error[redo])
        better = np.isfinite(found.energy) & (found.error <= before)
        best.put(redo[better], found.take(better))
        wobble[redo[better]] = found_wobble[better]
        # A long stride without a gain means a kink or a wall, which more nodes will not remove.
        gaining = (rule.size <= LONG_NODES) | (better & (found.error < before / 2))
        redo = redo[~within(found, accuracy) & gaining]

    # The estimates assume a smooth metric. Where they never settled, an uneven speed is a floor.
    unresolved = np.flatnonzero(~kept & ~within(best, accuracy))
    best.error[unresolved] = np.maximum(best.error[unresolved], wobble[unresolved])
    best.energy[~np.isfinite(best.error + best.energy)] = np.nan
    return best


def _limits(geometry: Geometry, rule: Rule, effort: Effort, stragglers: int) -> Limits:
    patience = ROUGH_STEPS if effort.rough else PATIENT_STEPS
    steps = patience if rule.size > QUICK_NODES else effort.steps or QUICK_STEPS
    return Limits(geometry, float(ITERATION_SHARE * effort.accuracy), steps + 1, stragglers)


def _route_floor(geometry: Geometry, center: Array, row: Array, route: Array) -> Array:
    return geometry.route_floor(geometry.anchor(center), geometry.coordinates.decode(row), route)


def _in_closed_form(
    geometry: Geometry, centers: np.ndarray, rows: np.ndarray, precision: str
) -> Found:
    width = geometry.coordinates.width
    if len(centers) == 1 and len(rows) > 1:
        anchor = tiles.run(_anchor, geometry, [centers], width)
        shared = (geometry, jax.tree.map(lambda part: np.moveaxis(part, 0, -1), anchor))
        energy, pull = tiles.run(_log_at_anchor, shared, [rows], width, precision)
    else:
        energy, pull = tiles.run(_log, geometry, [centers, rows], width, precision)
    rounding = ROUNDING * float(np.finfo(precision).eps)
    ones, zeros = np.broadcast_to(1.0, len(rows)), np.broadcast_to(0, len(rows))
    return Found(energy, pull, ones, rounding * np.sqrt(energy), rounding * energy, zeros, zeros)


def _anchor(geometry: Geometry, center: Array) -> Anchor:
    return geometry.anchor(center)


def _log(geometry: Geometry, center: Array, row: Array, precision: str) -> tuple[Array, Array]:
    return _log_at_anchor((geometry, geometry.anchor(center)), row, precision)


def _log_at_anchor(
    shared: tuple[Geometry, Anchor], row: Array, precision: str
) -> tuple[Array, Array]:
    geometry, anchor = shared
    point = linalg.keep(geometry.coordinates.decode(row))
    log = linalg.keep(geometry.log(*attempt.cast((anchor, point), precision)).astype(row.dtype))
    return linalg.dot(log, log), log
