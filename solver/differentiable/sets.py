"""A tile of sets, each of N rows, and GEORCE's sums at a centre for each.

Rows have shape (width, N, sets), and whatever belongs to a set has `sets` on its last axis. Curves
have one axis for both, as the kernel takes them.
"""

from functools import partial
from math import pi
from typing import Any, NamedTuple

from georce.geometry.backend import linalg
from georce.geometry.backend.arrays import Array, jax, jnp
from georce.geometry.manifold import Anchor, Manifold
from georce.solver.geodesic import search
from georce.solver.geodesic.collocation import Collocation, rounding_error
from georce.solver.geodesic.initial_curves import BENDS
from georce.solver.geodesic.kernel import Limits
from georce.solver.geodesic.mesh import Slots
from georce.solver.geodesic.quadrature import Rule
from georce.solver.geodesic.refinement import ROUGH, TURNS
from georce.solver.geodesic.terms import SAFETY, Terms, W_side


class Evaluation(NamedTuple):
    """Weighted averages at each centre. The energy is infinite where a row has no geodesic."""

    center: Array
    terms: Terms
    reach: Array  # the distance of the farthest row
    softest: Array  # a lower bound on the Hessian's eigenvalues; −∞ if none is known
    energies: Array  # (N, sets) of each row, with or without weight
    u: Any  # (chart size, nodes, N, sets), or None in closed form


class Sets(NamedTuple):
    manifold: Manifold
    rule: Rule | None  # None for the closed form
    rows: Array
    points: Array
    weights: Array  # (N, sets), which add up to 1

    def average(self, values: Array) -> Array:
        """Of values (..., N, sets). A row without weight may hold anything."""
        return linalg.total(jnp.where(self.weights > 0, values, 0) * self.weights, values.ndim - 2)

    def for_curves(self, values: Any) -> Any:
        """Values of sets, or of their rows, with an entry for each curve."""

        def spread(part: Array) -> Array:
            shape = part.shape[:-1]
            return jnp.broadcast_to(part[..., None, :], shape + self.weights.shape).reshape(
                *shape, -1
            )

        return linalg.keep(jax.tree.map(spread, values))

    def for_rows(self, values: Any) -> Any:
        """Values of curves, shaped (..., N, sets)."""
        return jax.tree.map(lambda part: part.reshape(part.shape[:-1] + self.weights.shape), values)

    def as_row(self, center: Array) -> Array:
        """Where a point has a continuum of copies, as a subspace has bases, the one that is fitted
        to the first row. The descent's own would depend on its path, and have no derivative.
        """
        manifold = self.manifold
        if not manifold.has_reference:
            first = manifold.anchor(of_rows(self.points, (self.weights > 0).argmax(axis=0)))
            center = manifold.unchart(first, manifold.chart(first, center))
        return manifold.coordinates.encode(center)

    @property
    def has_other_routes(self) -> bool:
        return self.rule is not None and _routes(self.manifold) > 1

    def unknown(self, center: Array) -> Evaluation:
        manifold, zero = self.manifold, jnp.zeros_like(center[0])
        side, u = W_side(manifold, self.rule is None), None
        V, W = (
            jnp.zeros((*shape, len(zero)), zero.dtype) for shape in ([manifold.dim], [side] * 2)
        )
        if self.rule is not None:
            shape = manifold.chart_size, self.rule.size, *self.weights.shape
            u = jnp.full(shape, jnp.nan, zero.dtype)
        terms = Terms(zero + jnp.inf, V, W, zero, zero)
        return Evaluation(center, terms, zero + jnp.inf, zero, self.weights + jnp.nan, u)

    def evaluate(self, center: Array, u: Any, accuracy: Array, searching: Array) -> Evaluation:
        """From the kept curves `u`, and from other initial curves too for sets in `searching`."""
        anchor = self.manifold.anchor(center)
        if self.rule is None:
            terms = self._in_closed_form(anchor)
        else:
            terms, u = self.for_rows(self._by_curves(anchor, u, accuracy, searching))
        distances, average = jnp.sqrt(terms.energy), Terms(*map(self.average, terms))
        is_found = jnp.isfinite(average.energy + linalg.total(average.V))
        average = average._replace(energy=jnp.where(is_found, average.energy, jnp.inf))
        reach = jnp.where(self.weights > 0, distances, 0).max(axis=0)
        return Evaluation(center, average, reach, self._softest(distances), terms.energy, u)

    def _in_closed_form(self, anchor: Anchor) -> Terms:
        V, rounding = self.manifold.log_and_rounding(beside_rows(anchor), self.points)
        V = linalg.keep(V)
        energy = linalg.dot(V, V)
        error, W = rounding + jnp.zeros_like(energy), jnp.ones_like(energy)[None, None]
        noise = rounding_error(energy.dtype) * energy + 2 * jnp.sqrt(energy) * error
        return Terms(energy, V, W, error, noise)

    def _by_curves(
        self, anchor: Anchor, u: Array, accuracy: Array, searching: Array
    ) -> tuple[Terms, Array]:
        assert self.rule is not None
        manifold, (anchor, accuracy) = self.manifold, self.for_curves((anchor, accuracy))
        rows, points, u = (
            each.reshape(*each.shape[:-2], -1) for each in (self.rows, self.points, u)
        )
        solve = partial(Collocation(rows.dtype.name, self.rule).solve, manifold, anchor, rows)
        first = jnp.zeros(len(accuracy), int)
        if not self.has_other_routes:
            return solve(Limits(accuracy, TURNS), Slots(None, first, u, None))[:2]
        searching = self.for_curves(searching) & (self.weights.ravel() > 0)

        def challenge(turn: Array, found: tuple[Terms, Array]) -> tuple[Terms, Array]:
            """Turn 0 goes on from the kept curves. The others start afresh, route by route."""
            (old, kept), route = found, first + jnp.maximum(turn - 1, 0)
            floor = manifold.route_floor(anchor, points, route % manifold.routes)
            hopeful = searching & ((route % manifold.routes == 0) | ~(floor**2 >= old.energy))

            def solved() -> tuple[Terms, Array]:
                rough = jnp.where(hopeful, ROUGH**2, jnp.inf)
                slots = Slots(None, route, jnp.where(turn == 0, kept, jnp.nan), None)
                new, curves, _ = solve(Limits(jnp.where(turn == 0, accuracy, rough), TURNS), slots)
                # An unresolved curve looks shorter than it is.
                highest = new.energy + SAFETY * new.energy_error
                wins = jnp.isfinite(highest) & ~(highest >= old.energy - old.energy_error)
                return select((turn == 0) | (hopeful & wins), (new, curves), found)

            return jax.lax.cond((turn == 0) | hopeful.any(), solved, lambda: found)

        nothing = self.for_curves(self.unknown(self.points[:, 0]).terms)
        turns = 1 + _routes(manifold) * searching.any()
        return jax.lax.fori_loop(0, turns, challenge, (nothing, u))

    def _softest(self, distances: Array) -> Array:
        """By Hessian comparison, ½dist² has no eigenvalue below x cot x, for x = √K·dist < π."""
        bounds, zero = self.manifold.curvature, jnp.zeros_like(distances[0])
        if bounds is None or bounds[1] <= 0:
            return zero + (-jnp.inf if bounds is None else 1)
        x = bounds[1] ** 0.5 * distances
        return self.average(jnp.where(x < pi, 1 - x * x / (3 - 3 * x * x / pi**2), -jnp.inf))


def beside_rows(anchor: Anchor) -> Anchor:
    """So that it broadcasts against arrays that have an axis before the last."""
    return linalg.keep(jax.tree.map(lambda part: part[..., None, :], anchor))


def select(chosen: Array, these: Any, others: Any) -> Any:
    """Along the last axis."""
    return jax.tree.map(lambda a, b: jnp.where(chosen, a, b), these, others)


def of_rows(values: Array, numbers: Array) -> Array:
    """From values (..., N, sets), those of one row of each set."""
    return values[..., numbers, jnp.arange(len(numbers))]


def _routes(manifold: Manifold) -> int:
    windings = manifold.routes if search.has_windings(manifold) else 1
    return manifold.routes * len(BENDS) if search.has_detours(manifold) else windings
