"""Logarithms by the manifold's own formula."""

from dataclasses import dataclass

from georce.geometry.backend import linalg
from georce.geometry.backend.arrays import Array, xp
from georce.geometry.manifold import Anchor, Manifold
from georce.solver.geodesic.collocation import Solved, cast, rounding_error
from georce.solver.geodesic.terms import Terms


@dataclass(frozen=True)
class ClosedForm:
    """A `LogSolver`."""

    precision: str

    def solve(self, manifold: Manifold, anchor: Anchor, row: Array, *_: object) -> Solved:
        point = linalg.keep(manifold.coordinates.decode(row))
        anchor, point = cast((anchor, point), self.precision)
        V, rounding = manifold.log_and_rounding(anchor, point)
        V = linalg.keep(V)
        energy, share = linalg.dot(V, V), rounding_error(self.precision)
        length, W = xp.sqrt(energy), xp.ones_like(energy)[None, None]
        errors = share * length + rounding, share * energy + 2 * length * rounding
        return Solved(cast(Terms(energy, V, W, *errors), "float64"), None, None)
