"""`method: paper`: Algorithms 1 and 2 as printed, for reproducing the paper's tables.

They use the left rule in one fixed chart. Algorithm 1 stops on the size of the gradient. In
Algorithm 2 each mini-batch finds its own mean, and the averaging stops on the size of its step.
The only change is the weight that the paper omits from ν.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from georce.geometry.backend import linalg, tiles
from georce.geometry.backend.arrays import Array, jax, jnp
from georce.geometry.backend.pytrees import pytree, traced
from georce.geometry.coordinates import Coordinates
from georce.geometry.facts import Facts
from georce.geometry.manifold import Anchor, Manifold
from georce.solver.geodesic import kernel
from georce.solver.geodesic.kernel import Curves
from georce.solver.geodesic.quadrature import Rule
from georce.solver.problem import Problem
from georce.solver.protocol import Points, Query, Round
from georce.solver.rows import weighted
from georce.solver.state import State, Turn

# The paper's T, and its sub-iterations on a mini-batch.
GRID_POINTS, SUB_ITERATIONS = 100, 5
# Its λ: the weight of a new mini-batch while the estimate is still travelling.
TRAVELLING_ALPHA = 0.5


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

    @cached_property
    def facts(self) -> Facts:
        return Facts(self.base.facts.riemannian, self.base.facts.from_mean)

    def lagrangian(self, anchor: Anchor, x: Array, u: Array) -> Array:
        decode = self.coordinates.decode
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
        flat = InReferenceChart(_chart(manifold), manifold.dim, manifold)
        rule = Rule(self.grid_points, left=True)
        numbers = (manifold.cost.node_size + manifold.dim**2) * rule.size

        def run(function: Callable[..., Any], *arrays: np.ndarray) -> Any:
            return tiles.run(function, flat, [starts, *arrays], numbers, rule)

        starts = tiles.run(_to_reference, manifold, [points.rows], manifold.cost.node_size)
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
                alpha *= kernel.HALVING
            if alpha <= kernel.SMALLEST_STEP:
                break
            u, y = u + alpha * direction, y + alpha * move
        return PrintedIterate(y, W, V, energy / len(weights), iteration, gradient)


def iterate(problem: Problem, state: State) -> Turn:
    """The phase `paper`: all of Algorithm 1 or, given a batch size, one turn of Algorithm 2."""
    settings, schedule, count = problem.settings, problem.printed_schedule, problem.layout.n_rows
    assert schedule is not None
    grid = settings.nodes or GRID_POINTS
    if settings.batch_size is None:
        selection, batches = schedule.one_task(0)
        query = JointDescent(selection, grid, settings.rounds_allowed, settings.tol)
        found = yield Round(query, batches)
    else:
        count, steps = min(settings.batch_size, count), settings.sub_iters or SUB_ITERATIONS
        selection, batches = schedule.any_rows(count, state.rounds)
        found = yield Round(JointDescent(selection, grid, steps, 0), batches)
        found = _averaged(state.printed, found)
    read = state.rows_read + count
    return replace(state, printed=found, rounds=int(found.iterations), rows_read=read)


def is_due(problem: Problem, state: State) -> bool:
    goes_on = problem.settings.batch_size is not None and not is_over(problem, state)
    return problem.paper and (state.printed is None or goes_on)


def is_over(problem: Problem, state: State) -> bool:
    settings, found = problem.settings, state.printed
    return found is not None and (
        not found.criterion > settings.tol or state.rounds >= settings.rounds_allowed
    )


def numbers_held(problem: Problem) -> int:
    settings, dim = problem.settings, problem.manifold.dim
    curves = min(settings.batch_size or problem.layout.n_rows, problem.layout.n_rows)
    return 6 * curves * dim * ((settings.nodes or GRID_POINTS) + dim)


def _averaged(old: PrintedIterate | None, new: PrintedIterate) -> PrintedIterate:
    """One turn of Algorithm 2's loop: α = λ until the estimate first turns back, then 1/k."""
    if old is None:
        return new._replace(iterations=1, criterion=np.inf, step=0 * new.y, alpha=1.0)
    alpha = 1 / (old.iterations + 1) if old.turned else TRAVELLING_ALPHA
    W, V, energy = (alpha * a + (1 - alpha) * b for a, b in zip(new[1:4], old[1:4], strict=True))
    y = np.linalg.solve(W, V) if np.isfinite(W).all() else old.y
    step = y - old.y
    turned = old.turned or step @ old.step < 0
    return PrintedIterate(
        y, W, V, energy, old.iterations + 1, np.linalg.norm(step), step, alpha, turned
    )


def center(manifold: Manifold, y: np.ndarray) -> np.ndarray:
    """The point whose reference coordinates are y, with a leading axis."""
    return np.array(tiles.run(_from_reference, manifold, [y[None]], manifold.cost.node_size))


def _chart(manifold: Manifold) -> Coordinates:
    assert manifold.reference is not None
    return manifold.reference.coordinates


def _to_reference(manifold: Manifold, row: Array) -> Array:
    if _chart(manifold) == manifold.coordinates:
        return row
    return _chart(manifold).encode(manifold.coordinates.decode(row))


def _from_reference(manifold: Manifold, z: Array) -> Array:
    return _chart(manifold).decode(z)


def _energy(manifold: Manifold, start: Array, u: Array, rule: Rule) -> Array:
    curves = Curves(manifold, rule, None, start)
    return rule.average(curves.lagrangian(u))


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
    direction = preconditioner.step(r - preconditioner.multiplier(rule, r)[:, None])
    direction += preconditioner.shift(move)
    return direction, rule.inner(r, direction)
