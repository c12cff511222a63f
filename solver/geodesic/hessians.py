"""Products with the objective's Hessian, from each row's own Hessian H of ½dist².

In closed form, the space gives H. Otherwise it comes from the row's geodesic, as follows.

When y moves by v, the geodesic changes by the Jacobi field δu that starts at 0 and ends at v, and
the gradient λ of dist² changes by 2Hv. With A the second derivative of the curve's energy, that
field makes A·δu constant along the curve. So H is the Schur complement of A on the curve's end.

Conjugate gradients find the field, with GEORCE's step as their preconditioner. A product with A is
a difference of two gradients, so nothing more is compiled and no matrix is held.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from georce.geometry.backend import linalg
from georce.geometry.manifold import Anchor, Manifold
from georce.solver import iterative
from georce.solver.descent.objectives import Objective
from georce.solver.descent.sums import Owners
from georce.solver.geodesic import decoders, refinement
from georce.solver.geodesic.collocation import Collocation, precondition
from georce.solver.geodesic.formula import function_of
from georce.solver.geodesic.mesh import KeptCurves, Mesh
from georce.solver.geodesic.source import Geodesics
from georce.solver.points import resolution, retract
from georce.solver.protocol import Points
from georce.solver.rows import Pairs

# A field is good to this share of its length: the eigenvalue that counts as flat. H is better.
# In float32 the differences are too noisy for that.
ACCURACY = {"float64": 1e-3, "float32": 3e-2}
# Smooth curves take two to five products. A network's are dear, and its noise soon ends their gain.
MOST_PRODUCTS, NETWORK_PRODUCTS = 50, 20
# A difference spans this power of the machine epsilon, which balances its rounding and its bias.
DIFFERENCE = 0.4


class Centers(NamedTuple):
    """As in `Candidates`."""

    center: np.ndarray
    group: np.ndarray
    serial: np.ndarray


Times = Callable[[np.ndarray], np.ndarray]
"""Takes unit steps at each centre, (centres, steps, dim), to their products with Σ w·Hessian."""


def exact(
    geodesics: Geodesics, objective: Objective, at: Centers, pairs: Pairs, curves: KeptCurves | None
) -> Times:
    """Σ w (cH + 2c′VVᵀ), as in `descent/objectives.py`. It is NaN where a row has no geodesic."""
    manifold, (owner, points) = geodesics.manifold, pairs
    kept = curves and partial(curves.into, serial=at.serial[owner])
    terms, mesh = geodesics.smooth(*pairs.ends(at.center), kept)
    weights = points.weights * objective.weight(
        terms.energy, resolution(manifold, at.center)[owner]
    )
    slopes = 2 * weights * objective.elasticity(terms.energy)
    units = linalg.ratio(terms.V, np.sqrt(terms.energy)[:, None], 0)
    owners = Owners(owner, len(at.center))
    if mesh is None:
        own = _by_formula(manifold, at.center, pairs, weights)
    else:
        ends = refinement.Ends(at.center[owner], points.rows)
        own = _by_jacobi_fields(geodesics, ends, refinement.Found(terms, mesh), owners, weights)

    def times(ways: np.ndarray) -> np.ndarray:
        along = (np.vecdot(units, way[owner]) for way in ways.swapaxes(0, 1))
        return own(ways) + np.stack([owners.total(slopes * each, units.T) for each in along], 1)

    return times


def averaged(
    geodesics: Geodesics, objective: Objective, at: Centers, points: Points, half_widths: np.ndarray
) -> Times:
    """The Hessian's average over a stretch to either side of each centre, from the gradients there.

    A gradient jumps where a row crosses the cut locus, or where a median crosses a row. In a large
    population those jumps add up to a curvature, which no row's own Hessian shows.
    """

    def gradients(moves: np.ndarray) -> np.ndarray:
        centers = retract(geodesics.manifold, at.center, moves)
        sums = geodesics.sums(objective, centers, at.group, points)
        return np.where(sums.failed_row[:, None] > 0, np.nan, -sums.V)

    def times(ways: np.ndarray) -> np.ndarray:
        moves = half_widths[:, None] * ways.swapaxes(0, 1)
        changes = np.stack([gradients(move) - gradients(-move) for move in moves], 1)
        return changes / (2 * half_widths[:, None, None])

    return times


def _by_formula(
    manifold: Manifold, centers: np.ndarray, pairs: Pairs, weights: np.ndarray
) -> Times:
    parts = [
        (
            place,
            mass,
            function_of(manifold, pairs.points.rows[run], weights[run]).at(centers[place]),
        )
        for place, run in enumerate(pairs.runs(len(centers)))
        if (mass := weights[run].sum()) > 0
    ]

    def times(ways: np.ndarray) -> np.ndarray:
        products = np.zeros(ways.shape)
        for place, mass, expansion in parts:
            products[place] = mass * expansion.times_in_frame(ways[place])
        return products

    return times


def _by_jacobi_fields(
    geodesics: Geodesics,
    ends: refinement.Ends,
    found: refinement.Found,
    owners: Owners,
    weights: np.ndarray,
) -> Times:
    manifold = geodesics.manifold
    # A difference must stand clear of the centre's rounding, also for a row that lies on it.
    shortest = resolution(manifold, ends.centers) / np.finfo(float).eps ** (1 - DIFFERENCE)
    lengths = np.maximum(np.sqrt(found.terms.energy), shortest + 1e-15)

    def fields() -> Iterator[tuple[slice, JacobiFields]]:
        for part, mesh, anchor, rows in refinement.parts(
            manifold, ends, found.mesh, geodesics.tolerances
        ):
            precision = decoders.precision_for(manifold, anchor, rows, geodesics.tolerances)
            yield part, JacobiFields(manifold, anchor, rows, mesh, lengths[part], precision)

    # A network's preconditioners are dear. Others are made again, so that memory stays flat.
    held = list(fields()) if manifold.cost.is_network else None

    def times(ways: np.ndarray) -> np.ndarray:
        products = np.zeros(ways.shape)
        for part, some in held or fields():
            own = owners._replace(owner=owners.owner[part])
            for place, way in enumerate(ways.swapaxes(0, 1)):
                products[:, place] += own.total(
                    weights[part], some.hessians_times(way[own.owner]).T
                )
        return products

    return times


class JacobiFields:
    """Along the curves of a solved `mesh`, which have these `lengths`."""

    def __init__(
        self,
        manifold: Manifold,
        anchor: Anchor,
        rows: np.ndarray,
        mesh: Mesh,
        lengths: np.ndarray,
        precision: str,
    ) -> None:
        solver, self._mesh = Collocation(precision, mesh.rule, from_chords=False), mesh
        route, kept = mesh.route.repeat(mesh.counts), refinement.velocities(mesh)
        self._curves, self._u, _ = solver.start(manifold, anchor, rows, route, kept)
        self._preconditioner = precondition(self._curves, self._u)
        self._r, self._frame = (
            self._curves.gradient(self._u)[1],
            manifold.frame(self._curves.anchor),
        )
        width = np.finfo(precision).eps ** DIFFERENCE * lengths
        self._width = width.repeat(mesh.counts).astype(precision)

    def hessians_times(self, steps: np.ndarray) -> np.ndarray:
        """Hv, for a unit step v (curves, dim) at each curve's centre."""
        rule, preconditioner = self._curves.rule, self._preconditioner
        is_network = self._curves.manifold.cost.is_network
        moves = self._frame.velocity(steps.T.repeat(self._mesh.counts, axis=1)[:, None])[:, 0]
        field = preconditioner.shift(moves.astype(self._u.dtype))
        r = -iterative.conjugate_gradients(
            self._second_derivative,
            -self._second_derivative(field),
            rule.inner,
            lambda _: ACCURACY[field.dtype.name] ** 2,
            NETWORK_PRODUCTS if is_network else MOST_PRODUCTS,
            lambda r: -preconditioner.step(r - preconditioner.multiplier(rule, r)[:, None]),
            skips=is_network,
        ).residual
        multiplier = preconditioner.multiplier(rule, r)
        return self._frame.components(multiplier[:, None])[:, 0].T[self._mesh.firsts] / 2

    def _second_derivative(self, change: np.ndarray) -> np.ndarray:
        u, moves = self._u + self._width * change, self._curves.rule.inner(change, change) != 0
        if moves.all():
            r = self._curves.gradient(u)[1]
        else:
            (r := self._r.copy())[..., moves] = self._curves.take(moves).gradient(u[..., moves])[1]
        return (r - self._r) / self._width
