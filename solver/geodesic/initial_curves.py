"""The curves that a solve starts from: fresh along a numbered route, or kept from the last y."""

import numpy as np

from georce.geometry.backend import linalg
from georce.geometry.backend.arrays import Array, jax, jnp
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
    """Starts and velocities. `route` counts through the manifold's routes, once for each bend."""

    def position(t: Array) -> Array:
        if manifold.closed_form and from_chords:
            return manifold.chord(anchor, point, t)
        return manifold.route(anchor, point, route[None] % manifold.routes, t)

    times = jnp.broadcast_to(rule.node_times(), (rule.size, len(route))).astype(point.dtype)
    start = linalg.keep(position(jnp.zeros_like(times[:1])))
    u = linalg.keep(jax.jvp(position, (times,), (jnp.ones_like(times),))[1])
    if not manifold.closed_form and manifold.dim > 1:
        chord = linalg.keep(manifold.origin(anchor) - start)
        u += _sideways(manifold, anchor, chord, route // manifold.routes, rule.node_times())
    return start, u


def continued(
    manifold: Manifold,
    anchor: Anchor,
    point: Array,
    rule: Quadrature,
    kept: Array,
    start: Array,
    u: Array,
) -> tuple[Array, Array]:
    """`kept` in place of the fresh `start` and `u`, wherever it is known and still near enough.

    A kept curve holds its winding, so it starts at whichever copy of its row it started at before.
    """
    near = linalg.keep(manifold.origin(anchor) - rule.average(kept)[:, None])
    lifted = linalg.keep(manifold.lift(anchor, point, near))
    shift = linalg.ratio(linalg.norm(lifted - near)[0], jnp.sqrt(rule.inner(kept, kept)))
    usable = shift <= LONGEST_SHIFT
    if manifold.closed_form and np.isfinite(manifold.injectivity_radius):
        # No search follows here, so a curve must not grow past the point where it is shortest.
        curves = Curves(manifold, rule, anchor, lifted[:, 0])
        length = jnp.sqrt(rule.average(curves.lagrangian(curves.positions(kept), kept)))
        usable &= ((1 + shift) * length < manifold.injectivity_radius) | (shift < IN_PLACE)
    return linalg.keep((jnp.where(usable, lifted, start), jnp.where(usable, kept, u)))


def _sideways(manifold: Manifold, anchor: Anchor, chord: Array, bend: Array, times: Array) -> Array:
    """The velocities that bend each curve by its entry of `BENDS`."""
    aside = linalg.constant(linalg.generic_direction(manifold.dim), chord)
    if manifold.chart_size > manifold.dim:
        aside = manifold.frame(anchor)(aside)
    units = manifold.units(anchor)
    chord = chord / units
    square = linalg.dot(chord, chord)
    aside = linalg.keep(aside - chord * linalg.ratio(linalg.dot(aside, chord), square, 0))
    aside = linalg.keep(units * aside * linalg.ratio(jnp.sqrt(square), linalg.norm(aside), 0))
    single, double = linalg.keep(jnp.asarray(BENDS).T[:, bend])
    wave = sin_cos(np.pi * times)[1]
    return aside * linalg.keep(np.pi * (single * wave + 2 * double * (2 * wave**2 - 1)))
