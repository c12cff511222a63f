"""The curves that a solve starts from: fresh along a numbered route, or kept from the last y.

Anchors and points have an axis of length 1 before the curves', where the nodes will be.
"""

import numpy as np

from georce.geometry.backend import linalg
from georce.geometry.backend.arrays import Array, xp
from georce.geometry.backend.trigonometry import sin_cos
from georce.geometry.manifold import Anchor, Manifold
from georce.solver.geodesic.kernel import Curves
from georce.solver.geodesic.quadrature import Quadrature

# Fresh curves are bent sideways by sin(πt) and sin(2πt) times these shares of their chords.
# The first bend only keeps symmetry from holding a curve on a saddle; the others are detours.
BENDS = ((0.003, 0), (0.15, 0), (-0.15, 0), (0.4, 0), (-0.4, 0), (0, 0.2), (0, -0.2))
# A curve whose end moves by more than this share of its length starts afresh. Dragged farther, it
# would be no better a guess than a fresh one, and could catch on an obstacle.
LONGEST_SHIFT = 0.25
# One that moves by less than this has just been solved for this very end.
IN_PLACE = 1e-12


def fresh(
    manifold: Manifold,
    anchor: Anchor,
    point: Array,
    route: Array,
    rule: Quadrature,
    from_chords: bool,
) -> tuple[Array, Array]:
    """Starts and velocities. `route` counts through the manifold's routes, once for each bend.

    With `from_chords`, a closed form is not used even to start from.
    """
    routes, times = (
        manifold.routes,
        rule.sample_times().astype(point.dtype) + xp.zeros_like(point[0]),
    )

    def positions(t: Array) -> Array:
        if manifold.closed_form and from_chords:
            return linalg.keep(routes.chord(anchor, point, t))
        return linalg.keep(routes.curve(anchor, point, route[None] % routes.count, t))

    start, x = positions(xp.zeros_like(times[:1])), positions(times)
    if not manifold.closed_form and manifold.dim > 1:
        chord = linalg.keep(manifold.origin(anchor) - start)
        x = x - start + _sideways(manifold, anchor, chord, route // routes.count, times)
    return start, rule.velocities(x)


def continued(
    manifold: Manifold, anchor: Anchor, point: Array, kept: Array, rule: Quadrature
) -> tuple[Array, Array]:
    """Where the `kept` curves start, and whether each is known and still near enough to go on.

    A kept curve holds its winding, so it starts at whichever copy of its row it started at before.
    """
    origin, radius = manifold.origin(anchor), manifold.facts.injectivity_radius
    near = linalg.keep(origin - rule.average(kept)[:, None])
    start = linalg.keep(manifold.routes.lift(anchor, point, near))
    if manifold.cost.is_network:  # along latents that it ignores, a short way is long in x
        moved, _, whole = manifold.gram(anchor, origin, start - near, origin - near)
        shift = xp.sqrt(linalg.ratio(moved, whole)[0])
    else:
        shift = linalg.ratio(linalg.norm(start - near)[0], xp.sqrt(rule.inner(kept, kept)))
    usable = shift <= LONGEST_SHIFT
    if manifold.closed_form and radius < np.inf:
        # No search follows here, so a curve must not grow past the point where it is shortest.
        length = xp.sqrt(rule.average(Curves(manifold, rule, anchor, start[:, 0]).lagrangian(kept)))
        usable &= ((1 + shift) * length < radius) | (shift < IN_PLACE)
    return start, usable


def _sideways(manifold: Manifold, anchor: Anchor, chord: Array, bend: Array, times: Array) -> Array:
    """The displacements that bend each curve by its entry of `BENDS`."""
    aside = linalg.constant(linalg.generic_direction(manifold.dim), chord)
    if manifold.chart_size > manifold.dim:
        aside = manifold.frame(anchor).velocity(aside)
    units = manifold.units(anchor)
    chord = chord / units
    square = linalg.dot(chord, chord)
    aside = linalg.keep(aside - chord * linalg.ratio(linalg.dot(aside, chord), square, 0))
    aside = linalg.keep(units * aside * linalg.ratio(xp.sqrt(square), linalg.norm(aside), 0))
    single, double = linalg.keep(xp.take(np.array(BENDS, chord.dtype).T, bend, axis=1))
    sin, cos = sin_cos(np.pi * times)
    return aside * linalg.keep(sin * (single + 2 * double * cos))
