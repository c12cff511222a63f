"""Joins the descent and its adjoint into one function of any number of sets, a tile at a time."""

from collections.abc import Callable
from functools import cache, reduce
from operator import and_
from typing import Any, NamedTuple

from georce.errors import InputError
from georce.geometry.backend import compiling, device, linalg, nesting, tiles
from georce.geometry.backend.arrays import Array, jax, jnp
from georce.geometry.manifold import Manifold
from georce.geometry.spaces.composite.product import Product
from georce.solver.batch_mean import adjoint, descent
from georce.solver.batch_mean.adjoint import Solution
from georce.solver.batch_mean.sets import Sets, of_rows
from georce.solver.geodesic.quadrature import Rule
from georce.solver.records import select_last

# Up to this many rows and numbers, optimising the code on a CPU would take longer than running it.
SMALL_ROWS, SMALL_NUMBERS = 1024, 2**16


class Plan(NamedTuple):
    """The static part of a call."""

    rule: Rule | None
    tile: int
    tol: float
    is_small: bool


class _Saved(NamedTuple):
    """All that the derivative needs, set by set. Its size does not depend on the steps taken."""

    solution: Solution
    is_usable: Array  # for each row: whether it has a geodesic
    is_near: Array


def means(
    manifold: Manifold, rows: Array, weights: Array, tol: float, nodes: int
) -> tuple[Array, Array, Array]:
    """The mean, its variance and whether it converged, for rows (sets, N, width).

    The weights (sets, N) of each set add up to 1.
    """
    if isinstance(manifold, Product):  # its mean is that of each factor
        parts = zip(manifold.factors, manifold.coordinates.split(rows.T), strict=True)
        found = [means(factor, part.T, weights, tol, nodes) for factor, part in parts]
        own, variances, converged = zip(*found, strict=True)
        variance = sum(s**2 * each for s, each in zip(manifold.scales, variances, strict=True))
        mean = manifold.coordinates.merge([each.T for each in own])
        return jnp.where(jnp.isnan(variance), jnp.nan, mean).T, variance, reduce(and_, converged)
    rule = None if manifold.closed_form else Rule(nodes)
    numbers = manifold.coordinates.width if rule is None else manifold.cost.node_size * nodes
    tile = tiles.tile_size(numbers * rows.shape[1], len(rows))
    count = len(rows) * rows.shape[1]
    is_small = count <= SMALL_ROWS and count * numbers <= SMALL_NUMBERS and device.is_cpu()
    return _with_adjoint()(Plan(rule, tile, tol, is_small), manifold, rows, weights)


@cache
def _with_adjoint() -> Any:
    @jax.custom_jvp
    def first_order(inputs: Any) -> Any:
        return inputs

    @first_order.defjvp
    def refuse(*_: Any) -> Any:
        raise InputError("batch_mean has first derivatives only.")

    def forward(plan: Plan, *inputs: Any) -> tuple[Any, Any]:
        outputs, saved = _launch(_forward, plan, *first_order(inputs))
        return outputs, (inputs, saved)

    def backward(plan: Plan, kept: Any, cotangents: Any) -> Any:
        inputs, saved = kept
        leaves, structure = jax.tree.flatten(inputs[0])
        found, *others = _launch(_backward, plan, *inputs, saved, cotangents[:2])
        parts = (found.pop(0) if _is_real(leaf) else None for leaf in leaves)
        return structure.unflatten(parts), *others

    function = jax.custom_vjp(lambda plan, *inputs: _launch(_forward, plan, *inputs)[0], (0,))
    function.defvjp(forward, backward)
    return function


def _launch(function: Callable[..., Any], plan: Plan, *arguments: Any) -> Any:
    with jax.default_matmul_precision("highest"):
        return nesting.launch(
            function, plan, *arguments, profile="unoptimised" if plan.is_small else "optimised"
        )


def _forward(plan: Plan, manifold: Manifold, rows: Array, weights: Array) -> Any:
    def on_tile(manifold: Manifold, rows: Array, weights: Array) -> Any:
        sets = _sets(plan, manifold, rows, weights)
        at = descent.solve(sets, plan.tol)
        is_found = at.energy < jnp.inf
        mean, variance = select_last(is_found, (sets.as_row(at.center), at.energy), (jnp.nan,) * 2)
        saved = _Saved(Solution(at.center, at.W, at.u), jnp.isfinite(at.energies), at.is_near)
        return (mean, variance, at.converged), saved

    def turn(_: None, tile: Any) -> tuple[None, Any]:
        return None, _tuned(plan, on_tile, manifold, *tile)

    return _joined(jax.lax.scan(turn, None, _tiled((rows, weights), plan.tile))[1], len(rows))


def _backward(
    plan: Plan, manifold: Manifold, rows: Array, weights: Array, saved: _Saved, cotangents: Any
) -> Any:
    """A set or a row without a solution gets zeros. A sound one stands in for it, since 0 × NaN
    would carry its failure into the parameters that all sets share.
    """
    stand_in = jax.tree.map(lambda each: each[saved.is_near.argmax()], (rows, weights, saved))

    def on_tile(manifold: Manifold, stand_in: Any, tile: Any) -> Any:
        (rows, weights, saved), cotangents, is_real = tile
        counts = saved.is_near & is_real
        stand_in = jax.tree.map(lambda each: each.T[..., None], stand_in)
        rows, weights, (found, is_usable, _) = select_last(counts, (rows, weights, saved), stand_in)
        heaviest = weights.argmax(axis=0)
        rows, u = jax.tree.map(
            lambda each: jnp.where(is_usable, each, of_rows(each, heaviest)[..., None, :]),
            (rows, found.u),
        )
        sets = _sets(plan, manifold, *linalg.keep((rows, weights)))
        cotangents = select_last(counts, cotangents, (0, 0))
        back = adjoint.pull_back(sets, linalg.keep(found._replace(u=u)), plan.tol, *cotangents)
        shared = [jnp.where(counts.any(), each, 0) for each in _real_leaves(back.manifold)]
        return shared, select_last(counts & is_usable, back[1:], (0, 0))

    def turn(shared: list[Array], tile: Any) -> tuple[list[Array], Any]:
        more, own = _tuned(plan, on_tile, manifold, stand_in, tile)
        return jax.tree.map(jnp.add, shared, more), own

    is_real = jnp.arange(-(-len(rows) // plan.tile) * plan.tile) < len(rows)
    parts = _tiled(((rows, weights, saved), cotangents, is_real), plan.tile)
    shared, own = jax.lax.scan(turn, list(map(jnp.zeros_like, _real_leaves(manifold))), parts)
    return shared, *_joined(own, len(rows))


def _tuned(plan: Plan, function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments) if plan.is_small else compiling.tuned(function, *arguments)


def _sets(plan: Plan, manifold: Manifold, rows: Array, weights: Array) -> Sets:
    points = linalg.keep(manifold.coordinates.decode(rows))
    return Sets(manifold, plan.rule, rows, points, weights, manifold.rounding(rows))


def _is_real(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.floating)


def _real_leaves(manifold: Manifold) -> list[Array]:
    return list(filter(_is_real, jax.tree.leaves(manifold)))


def _tiled(arrays: Any, tile: int) -> Any:
    """(sets, ...) as (tiles, ... reversed, tile). The last set fills the last tile."""

    def cut(array: Array) -> Array:
        filling = jnp.broadcast_to(array[-1:], (-len(array) % tile, *array.shape[1:]))
        array = jnp.concatenate([array, filling]).reshape(-1, tile, *array.shape[1:])
        return _reversed(array)

    return jax.tree.map(cut, arrays)


def _joined(arrays: Any, count: int) -> Any:
    """The inverse of `_tiled`."""

    def join(array: Array) -> Array:
        return _reversed(array).reshape(-1, *array.shape[-2:0:-1])[:count]

    return jax.tree.map(join, arrays)


def _reversed(array: Array) -> Array:
    return array.transpose(0, *range(array.ndim - 1, 0, -1))
