"""The derivative of a mean, by the implicit function theorem, for a tile of sets.

At the mean, the gradient g(z, θ) of ½ Σ w dist² in the unknowns z vanishes, whatever the rows,
weights and parameters θ are. So a cotangent c of z pulls back to −(∂g/∂θ)ᵀ H⁻¹c, with H = ∂g/∂z
(Lou, Katsman, Jiang, Belongie, Lim and De Sa, 2020). Conjugate gradients find H⁻¹c from products
alone, and no iterate of the descent is needed.

In closed form z is the step of y. Otherwise it also holds the change of every curve, so that one
system is the Jacobi equations and the mean's together. GEORCE's step is its preconditioner.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from georce.geometry.backend import linalg
from georce.geometry.backend.arrays import Array, jax, jnp
from georce.geometry.manifold import Manifold
from georce.solver import iterative
from georce.solver.batch_mean.sets import Sets, beside_rows
from georce.solver.descent.step import divider
from georce.solver.geodesic.kernel import Curves
from georce.solver.terms import SUM_ROUNDINGS, rounding_error

# Products with the Hessian. Closed forms take under 10, and smooth curves under 30.
MOST_PRODUCTS = 200


class Solution(NamedTuple):
    """What the descent leaves for the derivative."""

    center: Array
    W: Array
    u: Any


class Inputs(NamedTuple):
    """θ."""

    manifold: Any
    rows: Array
    weights: Array


class _System(NamedTuple):
    zero: tuple[Array, ...]  # z at the solution; the step comes first
    equations: Callable[[Any, Inputs], tuple[Any, Array]]  # g, and the variance
    precondition: Callable[[Any], Any]


def pull_back(sets: Sets, found: Solution, tol: Array, mean: Array, variance: Array) -> Inputs:
    """The cotangents of θ, from those of the mean's row and of the variance."""
    manifold = sets.manifold

    def row(step: Array, rows: Array) -> Array:
        moved = _moved(manifold, found.center, step)
        return sets._replace(points=manifold.coordinates.decode(rows)).as_row(moved)

    # Where coordinates are singular, as latitude is at a pole, the row has no derivative.
    direct = jax.vjp(row, _no_step(sets), sets.rows)[1](mean)
    on_step, on_rows = (jnp.nan_to_num(each, posinf=0, neginf=0) for each in direct)
    # This makes the rest wait: two batched LAPACK calls at once can deadlock XLA's threads.
    inputs = Inputs(manifold, sets.rows + 0 * on_step[0], sets.weights)
    system = (_in_closed_form if sets.rule is None else _by_curves)(sets, found)
    backward = jax.vjp(system.equations, system.zero, inputs)[1]
    solved = _solve(
        lambda z: backward((z, jnp.zeros_like(variance)))[0],
        (-on_step, *system.zero[1:]),
        system.precondition,
        jnp.maximum(tol, rounding_error(variance.dtype)),
    )
    back = backward((solved, variance))[1]
    return back._replace(rows=back.rows + on_rows)


def _moved(manifold: Manifold, center: Array, step: Array) -> Array:
    """To first order, which is all that counts where the gradient vanishes."""
    anchor = manifold.anchor(center)
    return manifold.unchart(anchor, manifold.origin(anchor) + manifold.frame(anchor).velocity(step))


def _in_closed_form(sets: Sets, found: Solution) -> _System:
    def equations(z: tuple[Array], inputs: Inputs) -> tuple[Any, Array]:
        manifold, rows, weights = inputs
        anchor = beside_rows(manifold.anchor(_moved(sets.manifold, found.center, z[0])))
        logs = linalg.keep(
            manifold.closed_form.log(anchor, linalg.keep(manifold.coordinates.decode(rows)))
        )
        return (-linalg.total(weights * logs, 1),), linalg.total(weights * linalg.dot(logs, logs))

    return _System((_no_step(sets),), equations, lambda residual: residual)


def _by_curves(sets: Sets, found: Solution) -> _System:
    fixed, rule = sets.manifold, sets.rule
    assert rule is not None
    at_center = fixed.anchor(found.center)
    anchor, u = beside_rows(sets.for_curves(at_center)), found.u.reshape(*found.u.shape[:2], -1)
    near = fixed.origin(anchor) - rule.average(u)[:, None]
    nudge = 0 if fixed.facts.riemannian else _nudge(sets, found.center, rule.average(u))
    preconditioner = Curves(fixed, rule, anchor, near[:, 0]).preconditioner(u)

    def objective(z: tuple[Array, Array], inputs: Inputs) -> tuple[Array, Array]:
        manifold, rows, weights = inputs
        point = manifold.coordinates.decode(rows.reshape(len(rows), 1, -1))
        start = linalg.keep(manifold.routes.lift(anchor, point, near)[:, 0])
        chord = (
            fixed.origin(anchor)[:, 0]
            + sets.for_curves(fixed.frame(at_center).velocity(z[0]))
            - start
        )
        chord += nudge
        varied = u + z[1].reshape(u.shape)
        varied = linalg.keep(varied + preconditioner.shift(chord - rule.average(varied)))
        varied = linalg.keep(varied + (chord - rule.average(varied))[:, None])
        curves = Curves(manifold, rule, anchor, start)
        energies = rule.average(curves.lagrangian(varied))
        variance = linalg.total(weights * sets.for_rows(energies))
        return variance.sum() / 2, variance

    def precondition(residual: tuple[Array, Array]) -> tuple[Array, Array]:
        mass = linalg.constant(rule.weights, found.u[0]) * sets.weights
        r = linalg.keep(linalg.ratio(residual[1], mass, 0).reshape(u.shape))
        bend = -2 * preconditioner.step(r - preconditioner.multiplier(rule, r)[:, None])
        return divider(found.W.T)(residual[0].T).T, sets.for_rows(bend)

    zero = _no_step(sets), jnp.zeros_like(found.u)
    return _System(zero, jax.grad(objective, has_aux=True), precondition)


def _nudge(sets: Sets, center: Array, chords: Array) -> Array:
    """A Finsler F² has no Hessian at rest, so curves of no length get a few roundings of one.

    Points that coincide then move their mean by their weighted average, as on a Riemannian
    manifold. That is exact if they move together; otherwise there is no derivative.
    """
    manifold, precision = sets.manifold, jnp.finfo(center.dtype)
    size = SUM_ROUNDINGS * precision.eps * manifold.magnitude(center) + precision.tiny**0.25
    step = linalg.constant(linalg.generic_direction(manifold.dim), center) * size
    way = sets.for_curves(manifold.frame(manifold.anchor(center)).velocity(step))
    return jnp.where(linalg.norm(chords) < linalg.norm(way), SUM_ROUNDINGS * way, 0)


def _no_step(sets: Sets) -> Array:
    return jnp.zeros((sets.manifold.dim, sets.weights.shape[1]), sets.weights.dtype)


def _solve(
    times: Callable[[Any], Any], target: Any, precondition: Callable[[Any], Any], tol: Array
) -> Any:
    """H⁻¹·target for each set."""

    def inner(a: Any, b: Any) -> Array:
        return sum(
            linalg.total((x * y).reshape(-1, x.shape[-1])) for x, y in zip(a, b, strict=True)
        )

    # At unit size no square underflows, whatever the units of the loss are.
    scale = jnp.abs(target[0]).max(axis=0)
    target = tuple(linalg.ratio(each, scale, 0) for each in target)
    found = iterative.conjugate_gradients(
        times, target, inner, lambda size: tol**2 * size, MOST_PRODUCTS, precondition
    )
    return tuple(scale * each for each in found.solution)
