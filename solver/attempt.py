"""One attempt at a tile of geodesics, with one quadrature rule, and its check against a finer one.

Everything here is compiled, and has the curves on the last axis.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from georce.geometry.backend import linalg
from georce.geometry.backend.trigonometry import sin_cos
from georce.geometry.manifold import Manifold
from georce.solver import kernel
from georce.solver.kernel import Curves, Preconditioner
from georce.solver.quadrature import Panels, Quadrature, Rule

# Rules of up to this many nodes are for the easy majority of curves, and are tuned for speed.
QUICK_NODES = 6
# Starting curves are bent sideways by sin(πt) and sin(2πt) times these shares of their chords.
# The first bend only keeps symmetry from holding a curve on a saddle; the others are detours.
BENDS = ((0.003, 0), (0.15, 0), (-0.15, 0), (0.4, 0), (-0.4, 0), (0, 0.2), (0, -0.2))
# An error δ in the energy changes its gradient by about this many δ / length.
GRADIENT_PER_ENERGY = 4
# A curve whose energy changes by this share under the finer rule has slipped between the nodes.
EXPLOITED = 0.25
# The share of the accuracy that is left to the iteration; quadrature has the rest.
ITERATION_SHARE = 0.5
# No result is trusted beyond this many machine epsilons.
ROUNDING = 16


class Limits(NamedTuple):
    geometry: Manifold
    accuracy: Array | float
    steps: int
    stragglers: int
    leniency: float = 1.0


class Attempt(NamedTuple):
    """The parts of `Found` that come from the curves."""

    energy: Array
    pull: Array
    W: Array
    error: Array
    slack: Array


class Details(NamedTuple):
    """What a refinement needs to know of each panel, and of the curve that it is on."""

    u: Array
    speed: Array  # its RMS on the panel
    defect: Array  # the panel's share in the error of the energy
    mismatch: Array  # by how much the finer rule changes the curve's energy
    coarseness: Array  # the part of the curve's error that more steps would not remove
    unfinished: Array  # the part that they would
    wobble: Array  # on a curve's last panel: how unlike a geodesic the curve is


def cast(values: Any, precision: str) -> Any:
    return jax.tree.map(lambda each: each.astype(precision), values)


def solve(
    limits: Limits, center: Array, row: Array, route: Array, rule: Rule, precision: str
) -> Attempt:
    """With one rule for the whole of each curve."""
    curves, u = _first_curves(limits.geometry, center, row, route, rule, precision)
    preconditioner = curves.preconditioner(u)
    given = (curves, preconditioner, u, limits.accuracy, limits.steps, limits.stragglers)
    if rule.size <= QUICK_NODES and not limits.geometry.costly_metric:
        best = kernel.sprint(*given, limits.leniency)
    else:
        best = kernel.relax(*given)
    return _checked(curves, best, preconditioner)[0]


def sketch(
    geometry: Manifold, center: Array, row: Array, route: Array, rule: Rule, precision: str
) -> tuple[Array, Array, Array]:
    """The energy, pull and decrement of the starting curves, with no step and no check."""
    curves, u = _first_curves(geometry, center, row, route, rule, precision)
    first = kernel.evaluate(curves, curves.preconditioner(u), u)
    pull = -_framed(geometry.frame(curves.anchor), geometry.dim, first.multiplier) / 2
    return cast((first.energy, pull, first.decrement), "float64")


def solve_panels(
    limits: Limits,
    center: Array,
    row: Array,
    route: Array,
    span: Array,
    neighbours: Array,
    given: Array,
    accuracy: Array,
    rule: Rule,
    precision: str,
) -> tuple[Attempt, Details]:
    """On the `Panels` of these spans, from the velocities `given` unless they are NaN."""
    panels = Panels.of(rule, *cast(span, precision), *neighbours)
    curves, u = _first_curves(limits.geometry, center, row, route, panels, precision, given)
    preconditioner = curves.preconditioner(u)
    best = kernel.relax(curves, preconditioner, u, accuracy, limits.steps, 0)
    return _checked(curves, best, preconditioner)


def _first_curves(
    geometry: Manifold,
    center: Array,
    row: Array,
    route: Array,
    rule: Quadrature,
    precision: str,
    given: Array | None = None,
) -> tuple[Curves, Array]:
    """`route` counts through the geometry's routes, and then through them again for each bend."""
    anchor = linalg.keep(geometry.anchor(center[:, None]))
    point = linalg.keep(geometry.coordinates.decode(row[:, None]))

    def position(t: Array) -> Array:
        # A closed form is used only to start the curves that the quick rules could not finish.
        if geometry.closed_form and rule.size <= QUICK_NODES:
            return geometry.chord(anchor, point, t)
        return geometry.route(anchor, point, route[None] % geometry.routes, t)

    times = jnp.broadcast_to(rule.node_times(), (rule.size, len(route)))
    start = linalg.keep(position(jnp.zeros_like(times[:1])))
    chord = linalg.keep(geometry.origin(anchor) - start)
    u = linalg.keep(jax.jvp(position, (times,), (jnp.ones_like(times),))[1])
    if not geometry.closed_form and geometry.dim > 1:
        u += _sideways(geometry, anchor, chord, route // geometry.routes, rule.node_times())
    if given is not None:
        u = jnp.where(jnp.isnan(given), u, given)
    anchor, start, chord, u = cast((anchor, start, chord, u), precision)
    return Curves(geometry, rule, anchor, start[:, 0]), u + chord - rule.average(u)[:, None]


def _sideways(geometry: Manifold, anchor: Any, chord: Array, bend: Array, times: Array) -> Array:
    """The velocities that bend each curve by its entry of `BENDS`."""
    aside = linalg.constant(linalg.generic_direction(geometry.dim), chord)
    if geometry.chart_size > geometry.dim:
        aside = geometry.frame(anchor)(aside)
    square = linalg.dot(chord, chord)
    aside = linalg.keep(aside - chord * linalg.ratio(linalg.dot(aside, chord), square, 0))
    aside = linalg.keep(aside * linalg.ratio(jnp.sqrt(square), linalg.norm(aside), 0))
    single, double = linalg.keep(jnp.asarray(BENDS).T[:, bend])
    wave = sin_cos(np.pi * times)[1]
    return aside * linalg.keep(np.pi * (single * wave + 2 * double * (2 * wave**2 - 1)))


def _framed(frame: Callable[[Array], Array], dim: int, covector: Array) -> Array:
    """A covector of the chart at y, in the frame there."""
    step = jnp.zeros((dim, 1, covector.shape[-1]), covector.dtype)
    return jax.vjp(frame, step)[1](covector[:, None])[0][:, 0]


def _checked(
    curves: Curves, best: kernel.Iterate, preconditioner: Preconditioner
) -> tuple[Attempt, Details]:
    """The results, and their errors against a finer rule."""
    geometry, rule, finer = curves.geometry, curves.rule, curves._replace(rule=curves.rule.finer())
    panel = rule.rule if isinstance(rule, Panels) else rule
    fine_panel = panel.finer()
    u = panel.resample(best.u, fine_panel)
    values, r = kernel.gradient(finer, linalg.keep(finer.positions(u)), u)
    borrowed = jax.tree.map(partial(panel.nearest, other=fine_panel), preconditioner.inverse_metric)
    residual = r - best.multiplier[:, None]
    decrement = finer.mean(residual, borrowed.times(residual)) / 4
    mismatch = jnp.abs(finer.rule.average(values) - best.energy)
    slack = decrement + best.decrement + mismatch

    frame = geometry.frame(curves.anchor)
    to_frame = partial(_framed, frame, geometry.dim)
    # Plain averages of r are smooth functionals, so their difference has the rule's full order.
    shift = finer.rule.average(r) - rule.average(best.residual) - best.multiplier
    gap = linalg.norm(to_frame(shift))  # twice the pull's, as a margin
    diagonal = jnp.full((geometry.dim, 1, u.shape[-1]), geometry.dim**-0.5, u.dtype)
    probe = frame(diagonal)[:, 0]
    W = linalg.dot(probe, preconditioner.W.times(probe))

    length, rounding = jnp.sqrt(best.energy), ROUNDING * jnp.finfo(u.dtype).eps
    # The finer rule sees the unfinished iteration too, which has a term of its own.
    quadrature = jnp.maximum(decrement - best.decrement, 0) + mismatch
    unfinished = jnp.sqrt(best.decrement)
    coarseness = gap + GRADIENT_PER_ENERGY * linalg.ratio(quadrature, length, 0)
    error = coarseness + unfinished
    if isinstance(rule, Panels):
        # A jump in the metric has no gradient, and a narrow panel hides it from the finer rule.
        # It still shows as a change of speed, which no geodesic has.
        speeds = jnp.sqrt(fine_panel.average(values))[None]
        error = jnp.maximum(error, rule.average(jnp.abs(speeds - length)))
    # A geodesic has one speed, and its momentum at the end is the pull.
    wobble = finer.rule.average(jnp.abs(jnp.sqrt(values) - length))
    wobble += linalg.norm(to_frame(best.residual[:, -1])) / 2
    # Where the metric is too rough for any estimate, the momentum at the last node is at least
    # of the right size.
    multiplier = best.multiplier + jnp.where(error > length, best.residual[:, -1], 0)
    pull = -to_frame(multiplier) / 2
    energy = jnp.where(mismatch - EXPLOITED * best.energy <= 0, best.energy, jnp.nan)
    pull = jnp.where(jnp.isfinite(energy), pull, jnp.nan)
    error = jnp.minimum(error, length) + rounding * length
    slack = jnp.minimum(slack, EXPLOITED * energy) + rounding * energy

    surprise = r - panel.resample(best.residual, fine_panel)
    surprise -= fine_panel.average(surprise)[:, None]
    defect = fine_panel.average(linalg.dot(surprise, borrowed.times(surprise))) / 4
    defect += jnp.abs(fine_panel.average(values) - panel.average(best.values))
    speed = jnp.sqrt(panel.average(best.values))
    details = Details(best.u, speed, defect, mismatch, coarseness, unfinished, wobble)
    return cast((Attempt(energy, pull, W, error, slack), details), "float64")
