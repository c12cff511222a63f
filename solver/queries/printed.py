"""The paper's Algorithm 1 as printed, for reproducing its tables.

It uses the left rule in one fixed chart, and stops on the size of the gradient. The only change
is the weight that it omits from ν.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from georce.geometry.backend import linalg, tiles
from georce.geometry.backend.arrays import Array, jax, jnp
from georce.geometry.backend.pytrees import pytree, traced
from georce.geometry.manifold import Anchor, Manifold
from georce.solver.geodesic import kernel
from georce.solver.geodesic.kernel import Curves
from georce.solver.geodesic.quadrature import Rule
from georce.solver.protocol import Points, Query
from georce.solver.queries.pairing import weighted


class PrintedIterate(NamedTuple):
    """In the reference chart. The last three belong to Algorithm 2."""

    y: Any
    W: Any
    V: Any
    energy: Any
    iterations: Any
    criterion: Any  # what its stop rule compares with the tolerance
    step: Any = None
    alpha: Any = None
    turned: Any = False  # whether the estimate has turned back on itself


@pytree
class InReferenceChart(Manifold):
    """`base`, in the chart that the paper uses for it."""

    base: Manifold = traced()

    @property
    def riemannian(self) -> bool:
        return self.base.riemannian

    @property
    def from_mean(self) -> bool:
        return self.base.from_mean

    def lagrangian(self, anchor: Anchor, x: Array, u: Array) -> Array:
        decode = self.base.reference.decode
        here = self.base.anchor(jax.lax.stop_gradient(decode(x)))
        moved = jax.jvp(lambda z: self.base.chart(here, decode(z)), (x,), (u,))
        return self.base.lagrangian(here, *moved)

    def inverse_metric(self, anchor: Anchor, x: Array, u: Array) -> linalg.Matrix:
        at_rest = linalg.dot(u, u) == 0
        stand_in = linalg.constant(linalg.generic_direction(self.dim), u)
        return super().inverse_metric(anchor, x, jnp.where(at_rest, stand_in, u))


class _Terms(NamedTuple):
    energy: Array
    W: Array
    multiplier: Array
    gradient_squared: Array  # of the discrete energy, at the inner grid points
    end_gradient: Array


@dataclass(frozen=True)
class JointDescent(Query):
    """Algorithm 1 on the batch: the curves and their common end move together."""

    grid_points: int
    iterations: int
    tol: float

    def answer(self, manifold: Manifold, points: Points) -> PrintedIterate:
        points = weighted(points)
        flat = InReferenceChart(manifold.reference, manifold.dim, manifold)
        rule = Rule(self.grid_points, left=True)
        numbers = (manifold.node_size + manifold.dim**2) * rule.size

        def run(function: Callable[..., Any], *arrays: np.ndarray) -> Any:
            return tiles.run(function, flat, [starts, *arrays], numbers, rule)

        starts = tiles.run(_to_reference, manifold, [points.rows], manifold.node_size)
        weights, y = points.weights / points.weights.mean(), starts[0]
        u = np.repeat((y - starts)[:, :, None], rule.size, axis=2)
        for iteration in range(self.iterations + 1):
            terms = run(_terms, u)
            W = np.einsum("n,nij->ij", weights, terms.W)
            V = W @ y - weights @ terms.multiplier / 2
            end = weights @ terms.end_gradient
            gradient = np.sqrt(weights**2 @ terms.gradient_squared + end @ end) / len(weights)
            energy = weights @ terms.energy
            if not gradient > self.tol or iteration == self.iterations:
                break
            move = np.linalg.solve(W, V) - y
            direction, slopes = run(_direction, u, np.broadcast_to(move, starts.shape))
            alpha, slope = 1.0, weights @ slopes
            while alpha > kernel.SMALLEST_STEP and not (
                weights @ run(_energy, u + alpha * direction)
                <= energy + kernel.ARMIJO * alpha * slope
            ):
                alpha *= kernel.BACKTRACK
            if alpha <= kernel.SMALLEST_STEP:
                break
            u, y = u + alpha * direction, y + alpha * move
        return PrintedIterate(y, W, V, energy / len(weights), iteration, gradient)


def center(manifold: Manifold, y: np.ndarray) -> np.ndarray:
    """The point whose reference coordinates are y, with a leading axis."""
    return np.array(tiles.run(_from_reference, manifold, [y[None]], manifold.node_size))


def _to_reference(manifold: Manifold, row: Array) -> Array:
    if manifold.reference == manifold.coordinates:
        return row
    return manifold.reference.encode(manifold.coordinates.decode(row))


def _from_reference(manifold: Manifold, z: Array) -> Array:
    return manifold.reference.decode(z)


def _energy(manifold: Manifold, start: Array, u: Array, rule: Rule) -> Array:
    curves = Curves(manifold, rule, None, start)
    return rule.average(curves.lagrangian(curves.positions(u), u))


def _terms(manifold: Manifold, start: Array, u: Array, rule: Rule) -> _Terms:
    curves = Curves(manifold, rule, None, start)
    (values, r), preconditioner = curves.gradient(u), curves.preconditioner(u)
    inner = jnp.square(jnp.diff(r, axis=1) / rule.size).sum(axis=(0, 1))
    W, multiplier = preconditioner.W.dense(len(u)), preconditioner.multiplier(rule, r)
    return _Terms(rule.average(values), W, multiplier, inner, r[:, -1] / rule.size)


def _direction(
    manifold: Manifold, start: Array, u: Array, move: Array, rule: Rule
) -> tuple[Array, Array]:
    """Δu_q = ½ G_q⁻¹ (λ + 2 W Δy − r_q), and the energy's slope along it."""
    curves = Curves(manifold, rule, None, start)
    r, preconditioner = curves.gradient(u)[1], curves.preconditioner(u)
    direction = preconditioner.step(r, preconditioner.multiplier(rule, r))
    direction += preconditioner.shift(move)
    return direction, rule.inner(r, direction)
