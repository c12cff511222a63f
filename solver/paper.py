"""The paper's Algorithms 1 and 2 as printed, for reproducing it.

They use the left rule in one fixed chart, let each batch find its own mean, and stop on the size
of the gradient or of the step. The only change is the weight that Algorithm 1 omits from ν.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from georce.geometry.backend import linalg, tiles
from georce.geometry.backend.pytrees import pytree, traced
from georce.geometry.manifold import Anchor, Manifold
from georce.solver import kernel
from georce.solver.kernel import Curves, Preconditioner
from georce.solver.problem import Problem
from georce.solver.protocol import Arrays, Round
from georce.solver.quadrature import Rule
from georce.solver.requests import Points, Request, Selection
from georce.solver.state import State

GRID_POINTS = 100
SUB_ITERATIONS = 5
# The paper's λ, used until the estimate first turns back on itself.
TRAVELLING_ALPHA = 0.5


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


class Terms(NamedTuple):
    energy: Array
    W: Array
    multiplier: Array
    gradient_squared: Array  # of the discrete energy, at the inner grid points
    end_gradient: Array


@dataclass(frozen=True)
class JointDescent(Request):
    """Algorithm 1 on the batch: the curves and their common end move together."""

    grid_points: int
    iterations: int
    tol: float

    def answer(self, geometry: Manifold, points: Points) -> Arrays:
        flat = InReferenceChart(geometry.reference, geometry.dim, geometry)
        rule = Rule(self.grid_points, left=True)
        numbers = (geometry.node_size + geometry.dim**2) * rule.size

        def run(function: Callable[..., Any], *arrays: np.ndarray) -> Any:
            return tiles.run(function, flat, [starts, *arrays], numbers, rule)

        starts = tiles.run(_to_reference, geometry, [points.rows], geometry.node_size)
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
        found = {"W": W, "V": V, "y": y, "energy": energy / len(weights)}
        found |= {"iterations": iteration, "criterion": gradient}
        return {key: np.asarray(value, float) for key, value in found.items()}


def plan(problem: Problem, state: State) -> Round:
    """Algorithm 1 on all the rows at once or, given a batch size, a turn of Algorithm 2."""
    settings, grid = problem.settings, problem.settings.nodes or GRID_POINTS
    if settings.batch_size is None:
        request = JointDescent(Selection(), grid, settings.max_rounds, settings.tol)
        return Round(request, [tuple(range(problem.schedule.n_blocks))])
    seed = int(np.random.default_rng([settings.seed, state.rounds]).integers(2**62))
    selection = Selection(size=settings.batch_size, seed=seed)
    request = JointDescent(selection, grid, settings.sub_iters or SUB_ITERATIONS, 0)
    return Round(request, [problem.schedule.blocks_by_weight(seed)])


def absorb(problem: Problem, state: State, sums: Arrays) -> State:
    settings = problem.settings
    found = sums if settings.batch_size is None else _average(state.paper, sums)
    read = problem.schedule.rows_in(plan(problem, state).batches[0])
    return replace(
        state, paper=found, rounds=int(found["iterations"]), rows_read=state.rows_read + read
    )


def is_over(problem: Problem, state: State) -> bool:
    settings = problem.settings
    return not state.paper["criterion"] > settings.tol or state.rounds >= settings.max_rounds


def numbers_held(problem: Problem) -> int:
    """Unlike ours, these algorithms keep every curve of a batch in memory."""
    settings, dim = problem.settings, problem.geometry.dim
    curves = min(settings.batch_size or problem.layout.n_rows, problem.layout.n_rows)
    return 6 * curves * dim * ((settings.nodes or GRID_POINTS) + dim)


def _average(old: Arrays, sums: Arrays) -> Arrays:
    """One turn of Algorithm 2's loop."""
    if not old:
        start = {
            "step": np.zeros_like(sums["y"]),
            "turned": np.zeros(()),
            "criterion": np.array(np.inf),
        }
        return sums | start | {"iterations": np.ones(()), "alpha": np.ones(())}
    alpha = 1 / (old["iterations"] + 1) if old["turned"] else TRAVELLING_ALPHA
    new = {key: alpha * sums[key] + (1 - alpha) * old[key] for key in ("W", "V", "energy")}
    y = np.linalg.solve(new["W"], new["V"]) if np.isfinite(new["W"]).all() else old["y"]
    step = y - old["y"]
    new |= {"y": y, "step": step, "alpha": alpha, "iterations": old["iterations"] + 1}
    new |= {
        "turned": old["turned"] or step @ old["step"] < 0,
        "criterion": np.linalg.norm(step),
    }
    return {key: np.asarray(value, float) for key, value in new.items()}


def center(geometry: Manifold, y: np.ndarray) -> np.ndarray:
    """The point whose reference coordinates are y, with a leading axis."""
    return np.array(tiles.run(_from_reference, geometry, [y[None]], geometry.node_size))


def _to_reference(geometry: Manifold, row: Array) -> Array:
    if geometry.reference == geometry.coordinates:
        return row
    return geometry.reference.encode(geometry.coordinates.decode(row))


def _from_reference(geometry: Manifold, z: Array) -> Array:
    return geometry.reference.decode(z)


def _energy(geometry: Manifold, start: Array, u: Array, rule: Rule) -> Array:
    curves = Curves(geometry, rule, None, start)
    return rule.average(curves.lagrangian(curves.positions(u), u))


def _linearised(curves: Curves, u: Array) -> tuple[Array, Array, Preconditioner]:
    x = linalg.keep(curves.positions(u))
    values, r = kernel.gradient(curves, x, u)
    return values, r, Preconditioner.of(curves.rule, curves.inverse_metric(x, u))


def _terms(geometry: Manifold, start: Array, u: Array, rule: Rule) -> Terms:
    values, r, preconditioner = _linearised(Curves(geometry, rule, None, start), u)
    inner = jnp.square(jnp.diff(r, axis=1) / rule.size).sum(axis=(0, 1))
    W, multiplier = preconditioner.W.dense(len(u)), preconditioner.multiplier(rule, r)
    return Terms(rule.average(values), W, multiplier, inner, r[:, -1] / rule.size)


def _direction(
    geometry: Manifold, start: Array, u: Array, move: Array, rule: Rule
) -> tuple[Array, Array]:
    """Δu_q = ½ G_q⁻¹ (λ + 2 W Δy − r_q), and the energy's slope along it."""
    curves = Curves(geometry, rule, None, start)
    _, r, preconditioner = _linearised(curves, u)
    multiplier = preconditioner.multiplier(rule, r) + 2 * preconditioner.W.times(move)
    direction = preconditioner.step(r, multiplier)
    return direction, curves.mean(r, direction)
