"""Finds the geodesic from each row to its centre, to a stated accuracy, and says how well it did.

Every curve climbs a ladder of quadrature rules until a finer rule agrees with it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from georce.geometry import linalg, tiles
from georce.geometry.base import Anchor, Geometry
from georce.solver import kernel
from georce.solver.kernel import Curves, Preconditioner
from georce.solver.quadrature import Rule

# Each rung is compiled apart, so the rarely needed ones are far between.
LADDER = (3, 6, 12, 24, 96, 384)
# Networks stop earlier, and every geometry where one curve would take more numbers than this.
MOST_NODES_OF_NETWORKS = 96
LARGEST_CURVE = 2**26
# Low rungs are quick: few steps, and a tile does not wait for its slowest curves.
QUICK_NODES = 6
QUICK_STEPS, PATIENT_STEPS = 30, 200
STRAGGLER_SHARE = 1 / 32
# Up to this rung G is taken from the first curve and kept. It only preconditions.
FROZEN_NODES = 12
# L-BFGS pairs on quick and on patient rungs.
QUICK_MEMORY, PATIENT_MEMORY = 1, 3
# The share of the accuracy that is left to the iteration; quadrature has the rest.
ITERATION_SHARE = 0.5
# With this many tiles it pays to try one first, and skip a rung on which most curves fail.
TILES_WORTH_A_TRIAL = 32
# An error δ in the energy changes its gradient by about this many δ / length.
GRADIENT_PER_ENERGY = 4
# A starting curve is bent by this share of its chord, lest symmetry hold it on a saddle.
BEND = 0.01
# Other routes are first solved this roughly, to see whether they can win.
SCOUTING_ACCURACY = 0.02
# No result is trusted beyond this many machine epsilons.
ROUNDING = 16


class Effort(NamedTuple):
    """How to find geodesics. `accuracy` bounds each logarithm's error, relative to its length."""

    closed_form: bool
    accuracy: float
    precision: str = "float64"
    nodes: int | None = None  # the first rung
    steps: int | None = None  # sub-iterations on the quick rungs


class Found(NamedTuple):
    """One entry for each curve. A curve that could not be found has an energy that is not finite."""

    energy: np.ndarray  # dist²
    pull: np.ndarray  # −½ ∂dist²/∂y in the frame at y: the logarithm, if Riemannian
    W: np.ndarray  # the curve's W_i, as a multiple of the metric at y
    error: np.ndarray  # of the pull
    slack: np.ndarray  # the error of the energy
    nodes: np.ndarray
    route: np.ndarray


def find(geometry: Geometry, centers: np.ndarray, rows: np.ndarray, effort: Effort) -> Found:
    """Geodesics from `rows` (n, width) to `centers`: one point for each row, or one for all."""
    if effort.closed_form:
        return _in_closed_form(geometry, centers, rows, effort.precision)
    centers = np.broadcast_to(centers, (len(rows), centers.shape[1]))
    best = _climb(geometry, centers, rows, 0, effort)
    for route in range(1, 1 if geometry.closed_form else geometry.routes):
        length = np.sqrt(np.nan_to_num(best.energy, nan=np.inf))
        numbers = np.full(len(rows), route)
        floor = tiles.run(_route_floor, geometry, [centers, rows, numbers], geometry.chart_size)
        open_ = np.flatnonzero(floor < length)
        for accuracy in sorted({max(effort.accuracy, SCOUTING_ACCURACY), effort.accuracy})[::-1]:
            if not len(open_):
                break
            other = _climb(
                geometry, centers[open_], rows[open_], route, effort._replace(accuracy=accuracy)
            )
            gain = length[open_] ** 2 - other.energy
            if accuracy == effort.accuracy:
                wins = gain > other.slack
                _put(best, open_[wins], other, wins)
            # A route that fell back onto the best curve has nothing to add.
            is_new = ~(np.linalg.norm(other.pull - best.pull[open_], axis=1) < 3 * other.error)
            open_ = open_[is_new & (gain > -3 * other.slack)]
    return best


def trace(
    geometry: Geometry, centers: np.ndarray, rows: np.ndarray, effort: Effort, times: np.ndarray
) -> tuple[Found, np.ndarray]:
    """`find`, and each curve's rows at `times`, from 0 at its row to 1 at its centre."""
    found = find(geometry, centers, rows, effort)
    paths = np.empty((len(rows), geometry.coordinates.width, len(times)))
    for nodes in np.unique(found.nodes):
        chosen = found.nodes == nodes
        rule = Rule.gauss(int(nodes))
        shared = (_limits(geometry, rule, effort, 0), rule.interpolation(times, integrated=True))
        arrays = [centers[chosen], rows[chosen], found.route[chosen]]
        numbers = geometry.node_size * rule.size + geometry.coordinates.width * len(times)
        paths[chosen] = tiles.run(_path, shared, arrays, numbers, rule, effort.precision)
    return found, paths.transpose(0, 2, 1)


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


def _ladder(geometry: Geometry, effort: Effort, many: bool) -> list[Rule]:
    most = MOST_NODES_OF_NETWORKS if geometry.costly_metric else LADDER[-1]
    most = min(most, LARGEST_CURVE // geometry.node_size)
    first = effort.nodes or LADDER[0 if many or geometry.costly_metric else 1]
    return [Rule.gauss(nodes) for nodes in (first, *(n for n in LADDER if first < n <= most))]


def _climb(
    geometry: Geometry, centers: np.ndarray, rows: np.ndarray, route: int, effort: Effort
) -> Found:
    accuracy = max(effort.accuracy, 4 * ROUNDING * float(np.finfo(effort.precision).eps))
    effort = effort._replace(accuracy=accuracy)

    def attempt(
        rule: Rule, chosen: np.ndarray | slice, trial: bool = False
    ) -> tuple[Found, np.ndarray]:
        count, numbers = len(rows[chosen]), geometry.node_size * rule.size
        hasty = tiles.is_small(count, numbers) and not trial
        waits = hasty or rule.size > QUICK_NODES
        stragglers = 0 if waits else int(_tile(geometry, rule.size) * STRAGGLER_SHARE)
        limits = _limits(geometry, rule, effort, stragglers)
        arrays = [centers[chosen], rows[chosen], np.full(count, route)]
        *parts, wobble = tiles.run(
            _solve, limits, arrays, numbers, rule, effort.precision, hasty=hasty
        )
        return Found(*parts, np.full(count, rule.size), arrays[2]), wobble

    def passed(found: Found) -> np.ndarray:
        return found.error <= accuracy * np.sqrt(found.energy)

    many = len(rows) >= TILES_WORTH_A_TRIAL * _tile(geometry, QUICK_NODES)
    ladder = _ladder(geometry, effort, many)
    while many and len(ladder) > 1 and ladder[0].size <= QUICK_NODES and not effort.nodes:
        spaced = np.linspace(0, len(rows) - 1, _tile(geometry, ladder[0].size)).astype(int)
        if passed(attempt(ladder[0], spaced, trial=True)[0]).mean() > 0.5:
            break
        ladder.pop(0)

    best, wobble = attempt(ladder[0], slice(None))
    redo = np.flatnonzero(~passed(best))
    best, wobble = Found(*map(np.array, best)), np.array(wobble)
    for rule in ladder[1:]:
        if not len(redo):
            break
        found, found_wobble = attempt(rule, redo)
        # A long stride without a gain means a kink or a wall, which more nodes will not remove.
        hopeless = (rule.size > LADDER[3]) & (found.error > best.error[redo] / 2)
        usable = np.isfinite(found.energy + found.error)
        _put(best, redo[usable], found, usable)
        wobble[redo[usable]] = found_wobble[usable]
        redo = redo[~passed(found) & ~hopeless]

    # The estimates assume a smooth metric. Where they never settled, an uneven speed counts too.
    unresolved = np.flatnonzero(~passed(best))
    best.error[unresolved] += wobble[unresolved]
    best.energy[~np.isfinite(best.error)] = np.nan
    return best


def _put(target: Found, places: np.ndarray, source: Found, chosen: np.ndarray) -> None:
    for kept, new in zip(target, source, strict=True):
        kept[places] = new[chosen]


def _tile(geometry: Geometry, nodes: int) -> int:
    return tiles.tile_size(geometry.node_size * nodes)


class Limits(NamedTuple):
    geometry: Geometry
    accuracy: float
    steps: int
    stragglers: int


def _limits(geometry: Geometry, rule: Rule, effort: Effort, stragglers: int) -> Limits:
    steps = PATIENT_STEPS if rule.size > QUICK_NODES else effort.steps or QUICK_STEPS
    return Limits(geometry, float(ITERATION_SHARE * effort.accuracy), steps + 1, stragglers)


# What follows is compiled, and sees one tile with the curves on the last axis.


def _anchor(geometry: Geometry, center: Array) -> Anchor:
    return geometry.anchor(center)


def _log(geometry: Geometry, center: Array, row: Array, precision: str) -> tuple[Array, Array]:
    return _log_at_anchor((geometry, geometry.anchor(center)), row, precision)


def _log_at_anchor(
    shared: tuple[Geometry, Anchor], row: Array, precision: str
) -> tuple[Array, Array]:
    geometry, anchor = shared
    point = linalg.keep(geometry.coordinates.decode(row))
    log = linalg.keep(geometry.log(*_cast((anchor, point), precision)).astype(row.dtype))
    return linalg.dot(log, log), log


def _route_floor(geometry: Geometry, center: Array, row: Array, route: Array) -> Array:
    return geometry.route_floor(geometry.anchor(center), geometry.coordinates.decode(row), route)


def _cast(values: Anchor, precision: str) -> Anchor:
    return jax.tree.map(lambda each: each.astype(precision), values)


def _first_curves(
    geometry: Geometry, center: Array, row: Array, route: Array, rule: Rule
) -> tuple[Curves, Array]:
    anchor = linalg.keep(geometry.anchor(center[:, None]))
    point = linalg.keep(geometry.coordinates.decode(row[:, None]))

    def position(t: Array) -> Array:
        # A closed form is used only to start the curves that the quick rungs could not finish.
        if geometry.closed_form and rule.size <= QUICK_NODES:
            return geometry.chord(anchor, point, t)
        return geometry.route(anchor, point, route[None], t)

    times = jnp.broadcast_to(jnp.asarray(rule.times)[:, None], (rule.size, len(route)))
    start = linalg.keep(position(jnp.zeros_like(times[:1])))
    chord = linalg.keep(geometry.origin(anchor) - start)
    u = linalg.keep(jax.jvp(position, (times,), (jnp.ones_like(times),))[1])
    if not geometry.closed_form:
        aside = geometry.frame(anchor)(linalg.constant(linalg.generic_direction(geometry.dim), u))
        u += linalg.keep(BEND * aside * linalg.norm(chord) / linalg.norm(aside)) * (1 - 2 * times)
    return Curves(geometry, rule, anchor, start[:, 0]), u + chord - rule.average(u)[:, None]


def _relaxed(
    limits: Limits, center: Array, row: Array, route: Array, rule: Rule, precision: str
) -> tuple[Curves, kernel.Iterate, Preconditioner]:
    geometry = limits.geometry
    curves, u = _first_curves(geometry, center, row, route, rule)
    anchor, start, u = _cast((curves.anchor, curves.start, u), precision)
    curves = curves._replace(anchor=anchor, start=start)

    def preconditioner(u: Array) -> Preconditioner:
        return Preconditioner.of(rule, curves.inverse_metric(curves.positions(u), u))

    frozen = preconditioner(u) if geometry.costly_metric or rule.size <= FROZEN_NODES else None
    quick = rule.size <= QUICK_NODES and not geometry.costly_metric
    memory = QUICK_MEMORY if quick else PATIENT_MEMORY
    best = kernel.relax(curves, u, limits.accuracy, limits.steps, limits.stragglers, memory, frozen)
    return curves, best, frozen or preconditioner(best.u)


def _solve(
    limits: Limits, center: Array, row: Array, route: Array, rule: Rule, precision: str
) -> tuple[Array, ...]:
    """Energy, pull, W, their errors against a finer rule, and how uneven the speed is."""
    curves, best, preconditioner = _relaxed(limits, center, row, route, rule, precision)
    geometry, finer = curves.geometry, curves._replace(rule=rule.finer())
    u = rule.resample(best.u, finer.rule)
    values, r = kernel.gradient(finer, linalg.keep(finer.positions(u)), u)
    nearest = np.abs(finer.rule.times[:, None] - rule.times).argmin(axis=1)
    borrowed = jax.tree.map(lambda each: each[..., nearest, :], preconditioner.inverse_metric)
    check = Preconditioner.of(finer.rule, borrowed)
    multiplier = check.multiplier(finer.rule, r)
    decrement = jnp.abs(finer.mean(r - multiplier[:, None], check.step(r, multiplier))) / 2
    slack = decrement + best.decrement + jnp.abs(finer.rule.average(values) - best.energy)

    frame = geometry.frame(curves.anchor)
    step = jnp.zeros((geometry.dim, 1, len(route)), precision)
    to_frame = jax.vjp(frame, step)[1]
    pull = -to_frame(best.multiplier[:, None])[0][:, 0] / 2
    # Plain averages of r are smooth functionals, so their difference has the rule's full order.
    shift = finer.rule.average(r) - rule.average(best.residual) - best.multiplier
    gap = linalg.norm(to_frame(shift[:, None])[0][:, 0])  # twice the pull's, as a margin
    probe = frame(step + geometry.dim**-0.5)[:, 0]
    W = linalg.dot(probe, preconditioner.W.times(probe))

    length, rounding = jnp.sqrt(best.energy), ROUNDING * jnp.finfo(precision).eps
    error = gap + jnp.sqrt(best.decrement) + GRADIENT_PER_ENERGY * linalg.ratio(slack, length, 0)
    wobble = finer.rule.average(jnp.abs(jnp.sqrt(values) - length))
    found = (
        best.energy,
        pull,
        W,
        error + rounding * length,
        slack + rounding * best.energy,
        wobble,
    )
    return _cast(found, "float64")


def _path(
    shared: tuple[Limits, Array],
    center: Array,
    row: Array,
    route: Array,
    rule: Rule,
    precision: str,
) -> Array:
    limits, displacement = shared
    curves, best, _ = _relaxed(limits, center, row, route, rule, precision)
    x = curves.start[:, None] + jnp.einsum("tq,mqn->mtn", displacement, best.u)
    return curves.geometry.coordinates.encode(curves.geometry.unchart(curves.anchor, x))
