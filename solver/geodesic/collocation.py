"""Logarithms by GEORCE: one solve of a tile of curves on one rule, checked against a finer rule.

Everything here is compiled, and has the curves on the last axis.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from georce.geometry.backend import linalg
from georce.geometry.backend.arrays import Array, jax, jnp
from georce.geometry.manifold import Anchor, Manifold
from georce.solver.geodesic import initial_curves, kernel
from georce.solver.geodesic.kernel import Curves, Iterate, Limits, Preconditioner
from georce.solver.geodesic.mesh import Slots
from georce.solver.geodesic.quadrature import Panels, Quadrature, Rule
from georce.solver.geodesic.terms import Terms, W_side

# A curve whose energy changes by this share under the finer rule has gained by slipping between
# the nodes, and is no geodesic at all.
SLIPPED = 0.25
# Pairs that L-BFGS remembers for a winding curve. Easy ones finish before more than one would pay.
MEMORY = 3


class Diagnosis(NamedTuple):
    """What a refinement needs to know of each panel, and of the curve that it is on."""

    speed: Array  # its RMS on the panel
    defect: Array  # the panel's share in the error of the energy
    mismatch: Array  # by how much the finer rule changes the curve's energy
    needs_steps: Array  # whether the iteration, not the rule, causes most of the curve's error


class Solved(NamedTuple):
    terms: Terms
    u: Any  # the curves, if there are any
    diagnosis: Any


class LogSolver(Protocol):
    def solve(
        self, manifold: Manifold, anchor: Anchor, row: Array, limits: Limits, slots: Slots | None
    ) -> Solved:
        """The geodesics from a tile of rows to their centres, from the curves in `slots` if any."""


@dataclass(frozen=True)
class Collocation:
    """A `LogSolver`. With `from_chords` it makes no use of a closed form, even to start from."""

    precision: str
    rule: Rule
    from_chords: bool = True

    def solve(
        self, manifold: Manifold, anchor: Anchor, row: Array, limits: Limits, slots: Slots | None
    ) -> Solved:
        anchor = linalg.keep(jax.tree.map(lambda part: part[..., None, :], anchor))
        point = linalg.keep(manifold.coordinates.decode(row[:, None]))
        rule: Quadrature = self.rule
        if slots is not None and slots.spans is not None:
            begin, width = cast((slots.spans.begin, slots.spans.width), self.precision)
            rule = Panels.of(self.rule, begin, width, slots.spans.before, slots.spans.after)
        route = jnp.zeros(row.shape[-1], int) if slots is None else slots.route
        start, u = initial_curves.fresh(manifold, anchor, point, route, rule, self.from_chords)
        if slots is not None:
            start, u = initial_curves.continued(manifold, anchor, point, rule, slots.u, start, u)
        chord = linalg.keep(manifold.origin(anchor) - start)[:, 0]
        anchor, start, chord, u = cast((anchor, start, chord, u), self.precision)

        curves = Curves(manifold, rule, anchor, start[:, 0])
        preconditioner = curves.preconditioner(u)
        if slots is not None:
            u = linalg.keep(u + preconditioner.shift(chord - rule.average(u)))
        u += (chord - rule.average(u))[:, None]
        # The iteration and the quadrature each get half of the accuracy.
        halved = limits._replace(accuracy=limits.accuracy / 2)
        memory = MEMORY if isinstance(rule, Panels) or manifold.costly_metric else 1
        if slots is None and self.from_chords and not manifold.costly_metric:
            best = kernel.full_steps(curves, preconditioner, u, halved)
        else:
            best = kernel.relax(curves, preconditioner, u, halved, memory)
        terms, diagnosis = checked(curves, preconditioner, best, chord, limits.accuracy)
        return Solved(cast(terms, row.dtype), cast(best.u, row.dtype), diagnosis)


def cast(values: Any, precision: str) -> Any:
    if isinstance(values, tuple):
        parts = [cast(each, precision) for each in values]
        return values._make(parts) if hasattr(values, "_make") else tuple(parts)
    return values.astype(precision, copy=False)


def rounding_error(precision: Any) -> float:
    """Of any result, relatively. It leaves most of the finest accuracy to the iteration."""
    return kernel.ROUNDING / 4 * float(np.finfo(precision).eps)


def checked(
    curves: Curves,
    preconditioner: Preconditioner,
    best: Iterate,
    chord: Array,
    accuracy: Array | float,
) -> tuple[Terms, Diagnosis]:
    """The curves' terms, with the errors that show when they are evaluated on a finer rule.

    The error of V = −½λ adds: the change in the average of r, a smooth functional that has the
    rule's full order; the change δ in the energy, which moves its gradient by about 4δ/length;
    the step that is still to be taken; and any gap between the curve's end and y.
    """
    rule, finer = curves.rule, curves._replace(rule=curves.rule.finer())
    panel = rule.rule if isinstance(rule, Panels) else rule
    fine_panel, framed = panel.finer(), partial(_framed, curves)
    values, r = finer.gradient(panel.resample(best.u, fine_panel))
    inverse = jax.tree.map(partial(panel.nearest, other=fine_panel), preconditioner.inverse_metric)
    residual = r - best.multiplier[:, None]
    decrement = finer.rule.inner(residual, inverse.times(residual)) / 4
    mismatch = jnp.abs(finer.rule.average(values) - best.energy)

    length = jnp.sqrt(best.energy)
    shift = finer.rule.average(r) - rule.average(best.residual) - best.multiplier
    change = jnp.maximum(decrement - best.decrement, 0) + mismatch
    of_rule = linalg.norm(framed(shift)) + 4 * linalg.ratio(change, length, 0)
    gap = linalg.norm(rule.average(best.u) - chord)
    astray = length * linalg.ratio(gap, jnp.sqrt(rule.inner(best.u, best.u)), 0)
    of_steps = jnp.sqrt(best.decrement) + astray
    error, multiplier = of_rule + of_steps, best.multiplier
    if isinstance(rule, Panels):
        # Those estimates assume a smooth metric. A jump in it has no gradient, and a narrow panel
        # hides it from the finer rule. But a geodesic has one speed, and its last momentum is λ.
        uneven = rule.average(jnp.abs(jnp.sqrt(fine_panel.average(values))[None] - length))
        error = jnp.where(rule.is_cut, jnp.maximum(error, uneven), error)
        last = rule.at_end(best.residual)
        unsettled = finer.rule.average(jnp.abs(jnp.sqrt(values) - length))
        unsettled += linalg.norm(framed(last)) / 2
        # Where the metric is too rough for any estimate, that momentum is of the right size.
        multiplier += jnp.where(error > length, last, 0)
        missed = rule.is_cut & (error > accuracy * length)
        error = jnp.where(missed, jnp.maximum(error, unsettled), error)

    V, rounding = -framed(multiplier) / 2, rounding_error(length.dtype)
    error = jnp.minimum(error, length) + rounding * length
    sound = (mismatch - SLIPPED * best.energy <= 0) & jnp.isfinite(error + linalg.total(V))
    energy = jnp.where(sound, best.energy, jnp.nan)
    energy_error = decrement + best.decrement + mismatch + 2 * length * astray
    energy_error = jnp.minimum(energy_error, SLIPPED * energy) + rounding * energy

    surprise = r - panel.resample(best.residual, fine_panel)
    surprise -= fine_panel.average(surprise)[:, None]
    defect = fine_panel.average(linalg.dot(surprise, inverse.times(surprise))) / 4
    defect += jnp.abs(fine_panel.average(values) - panel.average(best.values))
    speed = jnp.sqrt(panel.average(best.values))
    terms = Terms(energy, V, _framed_W(curves, preconditioner), error, energy_error)
    return terms, Diagnosis(speed, defect, mismatch, of_steps > 4 * of_rule)


def _framed(curves: Curves, covector: Array) -> Array:
    """A covector of the chart at y, in the frame there."""
    step = jnp.zeros((curves.manifold.dim, 1, covector.shape[-1]), covector.dtype)
    return jax.vjp(curves.manifold.frame(curves.anchor), step)[1](covector[:, None])[0][:, 0]


def _framed_W(curves: Curves, preconditioner: Preconditioner) -> Array:
    """W in the frame at y; or, where it is kept as a number, its value along the diagonal."""
    dim, frame = curves.manifold.dim, curves.manifold.frame(curves.anchor)
    steps = np.eye(dim) if W_side(curves.manifold, False) == dim else np.full((1, dim), dim**-0.5)
    ways = jax.vmap(frame)(jnp.asarray(steps, curves.start.dtype)[:, :, None, None])[:, :, 0]
    return linalg.total(ways[:, None] * linalg.keep(jax.vmap(preconditioner.W.times)(ways)), 2)
