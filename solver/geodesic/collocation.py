"""Logarithms by GEORCE: one solve of some curves on one rule, checked against a finer rule.

The curves are on the last axis, in NumPy or in compiled code.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from georce.geometry.backend import linalg
from georce.geometry.backend.arrays import Array, on_host, xp
from georce.geometry.manifold import Anchor, Frame, Manifold
from georce.solver import records
from georce.solver.geodesic import gauss_newton, initial_curves, kernel
from georce.solver.geodesic.kernel import Curves, Iterate, Limits, Preconditioner
from georce.solver.geodesic.quadrature import Panels, Quadrature
from georce.solver.terms import Terms, W_side, rounding_error

# A curve whose energy changes by this share under the finer rule has gained by slipping between
# the nodes, and is no geodesic at all.
SLIPPED = 0.25


class Diagnosis(NamedTuple):
    """What a refinement needs to know of each panel, and of the curve that it is on."""

    speed: Array  # its RMS on the panel
    defect: Array  # the panel's share in the error of the energy
    mismatch: Array  # by how much the finer rule changes the curve's energy
    needs_steps: Array  # whether the iteration, not the rule, causes most of the curve's error


class Solved(NamedTuple):
    terms: Terms
    u: Array
    diagnose: Callable[[], Diagnosis]


@dataclass(frozen=True)
class Collocation:
    precision: str
    rule: Quadrature
    from_chords: bool = True  # whether to make no use of a closed form, even to start from
    iterate: Callable[..., Iterate] = kernel.relax

    def solve(
        self,
        manifold: Manifold,
        anchor: Anchor,
        row: Array,
        limits: Limits,
        route: Array = None,
        kept: Array = None,
    ) -> Solved:
        """The geodesics from rows to their centres: from `kept` curves, or else along `route`."""
        curves, u, chord = self.start(manifold, anchor, row, route, kept)
        preconditioner = precondition(curves, u)
        if kept is not None:
            u = linalg.keep(u + preconditioner.shift(chord - curves.rule.average(u)))
        u = u + (chord - curves.rule.average(u))[:, None]
        # The iteration and the quadrature each get half of the accuracy.
        best = self.iterate(
            curves, preconditioner, u, limits._replace(accuracy=limits.accuracy / 2)
        )
        terms, diagnose = checked(curves, preconditioner, best, chord, limits.accuracy)
        return Solved(*records.cast((terms, best.u), row.dtype), diagnose)

    def start(
        self, manifold: Manifold, anchor: Anchor, row: Array, route: Array, kept: Array
    ) -> tuple[Curves, Array, Array]:
        """The problem, the first velocities, and the chords that the curves must span."""
        anchor = linalg.keep(records.each(lambda part: part[..., None, :], anchor))
        given = manifold, anchor, linalg.keep(manifold.coordinates.decode(row[:, None]))
        route = xp.zeros_like(row[0], int) if route is None else route
        fresh = partial(initial_curves.fresh, *given, route, self.rule, self.from_chords)
        if kept is None:
            start, u = fresh()
        else:
            (start, usable), u = initial_curves.continued(*given, kept, self.rule), kept
            if not (on_host(usable) and usable.all()):
                start, u = linalg.keep(records.select_last(usable, (start, u), fresh()))
        chord = linalg.keep(manifold.origin(anchor) - start)[:, 0]
        anchor, start, chord, u = records.cast((anchor, start, chord, u), self.precision)
        rule = self.rule
        if isinstance(rule, Panels):
            rule = Panels(rule.panel, *records.cast((rule.begin, rule.width), u.dtype), rule.counts)
        return Curves(manifold, rule, anchor, start[:, 0]), u, chord


def precondition(curves: Curves, u: Array) -> Any:
    """GEORCE's own preconditioner, or for a large network one that knows more."""
    if on_host(u) and gauss_newton.suits(curves.manifold):
        return gauss_newton.GaussNewton.of(curves, u)
    return curves.preconditioner(u)


def checked(
    curves: Curves,
    preconditioner: Preconditioner,
    best: Iterate,
    chord: Array,
    accuracy: Array | float,
) -> tuple[Terms, Callable[[], Diagnosis]]:
    """The curves' terms, with the errors that show when they are evaluated on a finer rule.

    The error of V = −½λ adds: the change in the average of r, a smooth functional that has the
    rule's full order; the change δ in the energy, which moves its gradient by about 4δ/length;
    the step that is still to be taken; and any gap between the curve's end and y, as a share
    of the chart's length or, if that is more, by what λ says that it is worth.
    """
    rule, finer, frame = curves.rule, curves.rule.finer, curves.manifold.frame(curves.anchor)

    def framed(covector: Array) -> Array:
        return frame.components(covector[:, None])[:, 0]

    values, r = curves._replace(rule=finer).gradient(rule.panel.on_finer(best.u))
    coarse = preconditioner.inverse_metric
    inverse = linalg.entrywise(partial(rule.panel.on_finer, nearest=True), coarse)
    residual = r - best.multiplier[:, None]
    unresolved = finer.inner(residual, inverse.times(residual))
    unresolved = (
        xp.maximum(unresolved - rule.inner(best.residual, coarse.times(best.residual)), 0) / 4
    )
    mismatch = abs(finer.average(values) - best.energy)

    length = xp.sqrt(best.energy)
    shift = finer.average(residual) - rule.average(best.residual)
    of_rule = linalg.norm(framed(shift)) + 4 * linalg.ratio(unresolved + mismatch, length, 0)
    gap = rule.average(best.u) - chord
    astray = length * linalg.ratio(linalg.norm(gap), xp.sqrt(rule.inner(best.u, best.u)), 0)
    worth = linalg.ratio(linalg.total(abs(best.multiplier * gap)), 2 * length, 0)
    astray = xp.maximum(astray, worth)
    of_steps = xp.sqrt(best.decrement) + astray
    error, multiplier = of_rule + of_steps, best.multiplier
    if isinstance(rule, Panels):
        # Those estimates assume a smooth metric. A jump in it has no gradient, and a narrow panel
        # hides it from the finer rule. But a geodesic has one speed, and its last momentum is λ.
        speeds = np.sqrt(finer.panel.average(values))
        uneven = rule.average(np.broadcast_to(abs(speeds - length), best.values.shape))
        error = np.where(rule.is_cut, np.maximum(error, uneven), error)
        last = rule.at_end(best.residual)
        unsettled = finer.average(abs(np.sqrt(values) - length)) + linalg.norm(framed(last)) / 2
        # Where the metric is too rough for any estimate, that momentum is of the right size.
        multiplier = multiplier + np.where(rule.is_cut & (error > length), last, 0)
        missed = rule.is_cut & (error > accuracy * length)
        error = np.where(missed, np.maximum(error, unsettled), error)

    V, rounding = framed(multiplier) / -2, rounding_error(length.dtype)
    error = xp.minimum(error, length) + rounding * length
    sound = (mismatch - SLIPPED * best.energy <= 0) & xp.isfinite(error + linalg.total(V))
    energy = xp.where(sound, best.energy, np.nan)
    energy_error = unresolved + 2 * best.decrement + mismatch + 2 * length * astray
    energy_error = xp.minimum(energy_error, SLIPPED * energy) + rounding * energy

    def diagnose() -> Diagnosis:
        surprise = r - rule.panel.on_finer(best.residual)
        surprise -= finer.panel.average(surprise)[:, None]
        own = rule.panel.average(best.values)
        defect = finer.panel.inner(surprise, inverse.times(surprise)) / 4
        defect += abs(finer.panel.average(values) - own)
        return Diagnosis(np.sqrt(own), defect, mismatch, of_steps > 4 * of_rule)

    return Terms(energy, V, _framed_W(curves, frame, preconditioner), error, energy_error), diagnose


def _framed_W(curves: Curves, frame: Frame, preconditioner: Preconditioner) -> Array:
    """W in the frame at y; or, where it is kept as a number, its value along the diagonal."""
    dim = curves.manifold.dim
    steps = np.eye(dim) if W_side(curves.manifold, False) == dim else np.full((dim, 1), dim**-0.5)
    # The steps take the place of the nodes.
    ways = frame.velocity(linalg.constant(steps, curves.start, rank=1))
    W = linalg.entrywise(lambda entries: entries[..., None, :], preconditioner.W)
    ways = xp.broadcast_to(ways, (*ways.shape[:2], curves.start.shape[-1]))
    return linalg.dot(ways[:, :, None], linalg.keep(W.times(ways))[:, None])
