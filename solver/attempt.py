"""One attempt at a tile of geodesics, with one quadrature rule, and its check against a finer one.

Everything here is compiled, and has the curves on the last axis.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from georce.geometry import linalg
from georce.geometry.base import Geometry
from georce.solver import kernel
from georce.solver.kernel import Curves, Preconditioner
from georce.solver.quadrature import Rule

# Rules of up to this many nodes are for the easy majority of curves, and are tuned for speed.
QUICK_NODES = 6
# L-BFGS pairs for quick rules, and for the others.
QUICK_MEMORY, PATIENT_MEMORY = 1, 3
# Up to this many nodes G is taken from the first curve and kept. It only preconditions.
FROZEN_NODES = 12
# Starting curves are bent sideways by sin(πt) and sin(2πt) times these shares of their chords.
# The first bend only keeps symmetry from holding a curve on a saddle; the others are detours.
BENDS = ((0.003, 0), (0.15, 0), (-0.15, 0), (0.4, 0), (-0.4, 0), (0, 0.2), (0, -0.2))
# An error δ in the energy changes its gradient by about this many δ / length.
GRADIENT_PER_ENERGY = 4
# A curve whose energy changes by this share under the finer rule has slipped between the nodes.
EXPLOITED = 0.25
# No result is trusted beyond this many machine epsilons.
ROUNDING = 16


class Limits(NamedTuple):
    geometry: Geometry
    accuracy: float
    steps: int
    stragglers: int


def cast(values: Any, precision: str) -> Any:
    return jax.tree.map(lambda each: each.astype(precision), values)


def _sideways(geometry: Geometry, anchor: Any, chord: Array, bend: Array, rule: Rule) -> Array:
    """The velocities that bend each curve by its entry of `BENDS`."""
    aside = geometry.frame(anchor)(linalg.constant(linalg.generic_direction(geometry.dim), chord))
    square = linalg.dot(chord, chord)
    aside = linalg.keep(aside - chord * linalg.ratio(linalg.dot(aside, chord), square, 0))
    aside = linalg.keep(aside * linalg.ratio(jnp.sqrt(square), linalg.norm(aside), 0))
    waves = np.pi * np.array([[1], [2]])
    rates = np.array(BENDS) @ (waves * np.cos(waves * rule.times))
    return aside * linalg.keep(jnp.asarray(rates.T)[:, bend])


def _first_curves(
    geometry: Geometry, center: Array, row: Array, route: Array, rule: Rule
) -> tuple[Curves, Array]:
    """`route` counts through the geometry's routes, and then through them again for each bend."""
    anchor = linalg.keep(geometry.anchor(center[:, None]))
    point = linalg.keep(geometry.coordinates.decode(row[:, None]))

    def position(t: Array) -> Array:
        # A closed form is used only to start the curves that the quick rungs could not finish.
        if geometry.closed_form and rule.size <= QUICK_NODES:
            return geometry.chord(anchor, point, t)
        return geometry.route(anchor, point, route[None] % geometry.routes, t)

    times = jnp.broadcast_to(jnp.asarray(rule.times)[:, None], (rule.size, len(route)))
    start = linalg.keep(position(jnp.zeros_like(times[:1])))
    chord = linalg.keep(geometry.origin(anchor) - start)
    u = linalg.keep(jax.jvp(position, (times,), (jnp.ones_like(times),))[1])
    if not geometry.closed_form and geometry.dim > 1:
        u += _sideways(geometry, anchor, chord, route // geometry.routes, rule)
    return Curves(geometry, rule, anchor, start[:, 0]), u + chord - rule.average(u)[:, None]


def _relaxed(
    limits: Limits, center: Array, row: Array, route: Array, rule: Rule, precision: str
) -> tuple[Curves, kernel.Iterate, Preconditioner]:
    geometry = limits.geometry
    curves, u = _first_curves(geometry, center, row, route, rule)
    anchor, start, u = cast((curves.anchor, curves.start, u), precision)
    curves = curves._replace(anchor=anchor, start=start)

    def preconditioner(u: Array) -> Preconditioner:
        return Preconditioner.of(rule, curves.inverse_metric(curves.positions(u), u))

    frozen = preconditioner(u) if geometry.costly_metric or rule.size <= FROZEN_NODES else None
    quick = rule.size <= QUICK_NODES and not geometry.costly_metric
    memory = QUICK_MEMORY if quick else PATIENT_MEMORY
    best = kernel.relax(curves, u, limits.accuracy, limits.steps, limits.stragglers, memory, frozen)
    return curves, best, frozen or preconditioner(best.u)


def solve(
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
    mismatch = jnp.abs(finer.rule.average(values) - best.energy)
    slack = decrement + best.decrement + mismatch

    frame = geometry.frame(curves.anchor)
    step = jnp.zeros((geometry.dim, 1, len(route)), precision)
    to_frame = jax.vjp(frame, step)[1]
    # Plain averages of r are smooth functionals, so their difference has the rule's full order.
    shift = finer.rule.average(r) - rule.average(best.residual) - best.multiplier
    gap = linalg.norm(to_frame(shift[:, None])[0][:, 0])  # twice the pull's, as a margin
    probe = frame(step + geometry.dim**-0.5)[:, 0]
    W = linalg.dot(probe, preconditioner.W.times(probe))

    length, rounding = jnp.sqrt(best.energy), ROUNDING * jnp.finfo(precision).eps
    # The finer rule sees the unfinished iteration too, which has a term of its own.
    quadrature = jnp.maximum(decrement - best.decrement, 0) + mismatch
    error = gap + jnp.sqrt(best.decrement)
    error += GRADIENT_PER_ENERGY * linalg.ratio(quadrature, length, 0)
    wobble = finer.rule.average(jnp.abs(jnp.sqrt(values) - length))
    # Where the metric is too rough for any estimate, the momentum at the last node is at least
    # of the right size.
    multiplier = best.multiplier + jnp.where(error > length, best.residual[:, -1], 0)
    pull = -to_frame(multiplier[:, None])[0][:, 0] / 2
    energy = jnp.where(mismatch <= EXPLOITED * best.energy, best.energy, jnp.nan)
    error = jnp.minimum(error, length) + rounding * length
    slack = jnp.minimum(slack, EXPLOITED * energy) + rounding * energy
    return cast((energy, pull, W, error, slack, wobble), "float64")


def path(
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
