"""A tile of sets, each of N rows, and GEORCE's sums at a centre for each.

Rows have shape (width, N, sets), and whatever belongs to a set has `sets` on its last axis. Curves
have one axis for both, as the kernel takes them.
"""

from functools import partial
from typing import Any, NamedTuple

from georce.geometry.backend import linalg
from georce.geometry.backend.arrays import Array, jax, jnp
from georce.geometry.manifold import Anchor, Manifold
from georce.solver import records
from georce.solver.descent.objectives import Mean
from georce.solver.descent.sums import Sums
from georce.solver.geodesic import formula, search
from georce.solver.geodesic.collocation import Collocation
from georce.solver.geodesic.initial_curves import BENDS
from georce.solver.geodesic.kernel import Limits
from georce.solver.geodesic.quadrature import Rule
from georce.solver.geodesic.refinement import ROUGH
from georce.solver.protocol import Points
from georce.solver.records import select_last
from georce.solver.terms import SAFETY, Terms, W_side

# Turns of the kernel in one evaluation: enough for a winding curve, since no finer mesh follows.
TURNS = 50


class Sets(NamedTuple):
    manifold: Manifold
    rule: Rule | None  # None for the closed form
    rows: Array
    points: Array
    weights: Array  # (N, sets), which add up to 1
    rounding: Array | float  # of reading each row

    def average(self, values: Array) -> Array:
        """Of values (..., N, sets). A row without weight may hold anything."""
        return linalg.total(jnp.where(self.weights > 0, values, 0) * self.weights, values.ndim - 2)

    def total(self, weights: Array, values: Array) -> Array:
        """As in `Owners`, like `largest`: the sets come first in the result."""
        return records.untransposed(linalg.total(values * weights, values.ndim - 2))

    def largest(self, values: Array) -> Array:
        return values.max(axis=0)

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
        if manifold.reference is None:
            first = manifold.anchor(of_rows(self.points, (self.weights > 0).argmax(axis=0)))
            center = manifold.unchart(first, manifold.chart(first, center))
        return manifold.coordinates.encode(center)

    @property
    def has_other_routes(self) -> bool:
        return self.rule is not None and _routes(self.manifold) > 1

    def no_curves(self) -> Array:
        """(chart size, nodes, N, sets), or None in closed form."""
        if self.rule is None:
            return None
        shape = self.manifold.chart_size, self.rule.size, *self.weights.shape
        return jnp.full(shape, jnp.nan, self.weights.dtype)

    def evaluate(
        self, center: Array, u: Any, accuracy: Array, searching: Array
    ) -> tuple[Sums, Array, Any]:
        """The sums, each row's energy and its curve.

        It goes on from the kept curves `u`, and tries other routes too for sets in `searching`.
        """
        manifold, anchor = self.manifold, self.manifold.anchor(center)
        if self.rule is None:
            terms = formula.terms_of(
                manifold, beside_rows(anchor), self.points, self.rows.dtype.name
            )
        else:
            terms, u = self.for_rows(self._by_curves(anchor, u, accuracy, searching))
        terms = terms.blurred(self.rounding)
        rows = Points(None, self.weights, None, jnp.zeros_like(self.weights))
        return Mean().tally(manifold, self, rows, terms, 0), terms.energy, u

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
            return solve(Limits(accuracy, TURNS), first, u)[:2]
        searching = self.for_curves(searching) & (self.weights.ravel() > 0)

        def challenge(turn: Array, found: tuple[Terms, Array]) -> tuple[Terms, Array]:
            """Turn 0 goes on from the kept curves. The others start afresh, route by route."""
            (old, kept), route = found, first + jnp.maximum(turn - 1, 0)
            floor = manifold.routes.floor(anchor, points, route % manifold.routes.count)
            hopeful = searching & ((route % manifold.routes.count == 0) | ~(floor**2 >= old.energy))

            def solved() -> tuple[Terms, Array]:
                rough = jnp.where(hopeful, ROUGH**2, jnp.inf)
                limits = Limits(jnp.where(turn == 0, accuracy, rough), TURNS)
                new, curves, _ = solve(limits, route, jnp.where(turn == 0, kept, jnp.nan))
                # An unresolved curve looks shorter than it is.
                highest = new.energy + SAFETY * new.energy_error
                wins = jnp.isfinite(highest) & ~(highest >= old.energy - old.energy_error)
                return select_last((turn == 0) | (hopeful & wins), (new, curves), found)

            return jax.lax.cond((turn == 0) | hopeful.any(), solved, lambda: found)

        shapes = (), (manifold.dim,), (W_side(manifold, False),) * 2, (), ()
        nothing = Terms(*(jnp.zeros((*shape, len(first)), u.dtype) for shape in shapes))
        nothing = nothing._replace(energy=nothing.energy + jnp.inf)
        turns = 1 + _routes(manifold) * searching.any()
        return jax.lax.fori_loop(0, turns, challenge, (nothing, u))


def beside_rows(anchor: Anchor) -> Anchor:
    """So that it broadcasts against arrays that have an axis before the last."""
    return linalg.keep(jax.tree.map(lambda part: part[..., None, :], anchor))


def of_rows(values: Array, numbers: Array) -> Array:
    """From values (..., N, sets), those of one row of each set."""
    return values[..., numbers, jnp.arange(len(numbers))]


def _routes(manifold: Manifold) -> int:
    windings = manifold.routes.count if search.has_windings(manifold) else 1
    return manifold.routes.count * len(BENDS) if search.has_detours(manifold) else windings
