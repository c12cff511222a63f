"""Rewrites the steps of a traced program that keep the CPU from working on many points at a time.

XLA's sums over a leading axis handle one number at a time, and so does any loop into which it
fuses a padding, a concatenation or a reshape. That is up to ten times slower. Most such steps come
from differentiation or from a user's function, so they can be caught only after tracing.
"""

from collections.abc import Callable, Hashable
from functools import lru_cache, partial, reduce
from itertools import compress
from math import prod
from operator import add, is_
from typing import Any

import numpy as np

from georce.geometry.backend.arrays import Array, jax, jax_core, jnp
from georce.geometry.backend.linalg import UNROLLED, keep

# A sum too long to write out is first folded onto itself in this many pieces.
FOLDS = 8


def vectorised(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, under `jax.jit`."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    results = jax_core.jaxpr_as_fun(substituted(traced, _vector_form))(*jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def substituted(value: Any, substitute: Callable[[Any], Any]) -> Any:
    """A traced program in which each step, at any depth, calls the program `substitute(step)`.

    A step for which that is None stays. So does a program without any other, since JAX's caches
    know it by its identity. `value` may also be any other parameter of a step.
    """

    def replaced(step: Any) -> Any:
        if (program := substitute(step)) is not None:
            call = jax_core.primitives.closed_call_p
            return step.replace(primitive=call, params={"call_jaxpr": program})
        params = {key: substituted(each, substitute) for key, each in step.params.items()}
        unchanged = all(map(is_, params.values(), step.params.values()))
        return step if unchanged else step.replace(params=params)

    # In this order: from JAX 0.12 on the two classes are one, whose `jaxpr` is itself.
    if isinstance(value, jax_core.Jaxpr):
        steps = list(map(replaced, value.eqns))
        return value if all(map(is_, steps, value.eqns)) else value.replace(eqns=steps)
    if isinstance(value, jax_core.ClosedJaxpr):
        inner = substituted(value.jaxpr, substitute)
        return value if inner is value.jaxpr else value.replace(jaxpr=inner)
    if type(value) is tuple and value and isinstance(value[0], jax_core.ClosedJaxpr):
        return tuple(substituted(branch, substitute) for branch in value)  # of a `cond`
    return value


def with_weights_last(program: Any) -> Any:
    """The same program, with its constants on the right of every matrix product.

    A product's result has the axes of its left side first. So the points then stay on the leading
    axis and the channels on the last, and nothing large is transposed between a network's layers.
    That makes a convolutional decoder twice as fast.
    """
    fixed = set[Any]()

    def are_fixed(step: Any) -> list[bool]:
        return [isinstance(each, jax_core.Literal) or each in fixed for each in step.invars]

    def mark(jaxpr: Any) -> None:
        fixed.update(jaxpr.constvars)
        for step in jaxpr.eqns:
            fixed.update(step.outvars if all(are_fixed(step)) else ())
            for inner in jax_core.jaxprs_in_params(step.params):
                fixed.update(compress(inner.invars[::-1], are_fixed(step)[::-1]))
                mark(inner)

    def turned(step: Any) -> Any:
        if step.primitive.name != "dot_general" or are_fixed(step) != [True, False]:
            return None
        (left, right), (shared, _) = step.params["dimension_numbers"]
        options = step.params | {"dimension_numbers": ((right, left), ((), ()))}

        def product(weights: Array, values: Array) -> Array:
            result, own = step.primitive.bind(values, weights, **options), values.ndim - len(right)
            return result.transpose(*range(own, result.ndim), *range(own))

        return None if shared else jax.make_jaxpr(product)(*(each.aval for each in step.invars))

    mark(program.jaxpr)
    return substituted(program, turned)


def _vector_form(step: Any) -> Any:
    inputs = tuple(each.aval for each in step.invars)
    rule = _rule(step.primitive.name, step.params, inputs)
    return _traced(*rule, inputs) if rule else None


def _rule(name: str, params: Any, inputs: Any) -> tuple[Callable[..., Array], Hashable] | None:
    """The function that replaces a step, and its first argument."""
    match name:
        case "reduce_sum" if inputs[0].size and inputs[0].ndim - 1 not in params["axes"]:
            return _sum, tuple(params["axes"])
        case "concatenate":
            return _concatenate, params["dimension"]
        case "pad" if all(min(ends) >= 0 and not gap for *ends, gap in params["padding_config"]):
            return _pad, tuple(params["padding_config"])
        case "reshape" if params["dimensions"] is None:
            before, after = inputs[0].shape, tuple(params["new_sizes"])
            if [n for n in before if n != 1] != [n for n in after if n != 1]:
                return _reshape, after
    return None


@lru_cache(1024)
def _traced(function: Callable[..., Array], option: Hashable, inputs: Any) -> Any:
    return jax.make_jaxpr(partial(function, option))(*inputs)


def _sum(axes: tuple[int, ...], array: Array) -> Array:
    sizes = [array.shape[axis] for axis in axes]
    if len(axes) > 1 and prod(sizes) <= 2 * UNROLLED:
        moved = jnp.moveaxis(array, axes, range(len(axes)))
        return keep(reduce(add, (moved[place] for place in np.ndindex(*sizes))))
    return reduce(_sum_along, sorted(axes, reverse=True), array)


def _sum_along(array: Array, axis: int) -> Array:
    leftovers: list[Array] = []

    def entries(start: int) -> list[Array]:
        return [jax.lax.index_in_dim(array, i, axis, False) for i in range(start, size)]

    while (size := array.shape[axis]) > UNROLLED:
        piece = size // FOLDS
        leftovers += entries(piece * FOLDS)
        starts = range(0, piece * FOLDS, piece)
        pieces = [jax.lax.slice_in_dim(array, i, i + piece, 1, axis) for i in starts]
        array = keep(reduce(add, pieces))
    terms = entries(0) + leftovers
    return terms[0] if len(terms) == 1 else keep(reduce(add, terms))


def _concatenate(axis: int, *arrays: Array) -> Array:
    return keep(jnp.concatenate(keep(arrays), axis))


def _pad(widths: tuple[tuple[int, int, int], ...], array: Array, filling: Array) -> Array:
    for axis, (low, high, _) in enumerate(widths):
        if low or high:
            shapes = ((*array.shape[:axis], n, *array.shape[axis + 1 :]) for n in (low, high))
            before, after = (jnp.full(shape, filling) for shape in shapes)
            array = _concatenate(axis, *(each for each in (before, array, after) if each.size))
    return array


def _reshape(shape: tuple[int, ...], array: Array) -> Array:
    return keep(keep(array).reshape(shape))
