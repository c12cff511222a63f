"""Logarithms by the manifold's own formula."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from georce.geometry.backend import linalg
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
        V = linalg.keep(manifold.log(anchor, point))
        energy = linalg.dot(V, V)
        share = rounding_error(self.precision)
        terms = Terms(
            energy, V, jnp.ones_like(energy)[None, None], share * jnp.sqrt(energy), share * energy
        )
        return Solved(jax.tree.map(lambda each: each.astype(float), terms), None, None)
