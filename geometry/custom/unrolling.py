"""Rewrites a small function of arrays as a function of single numbers.

When `jax.vmap` meets a concatenation or a reshape it moves the batch to the front, where the CPU
cannot vectorise it. A function of single numbers has no such step.
"""

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from georce.geometry.backend.arrays import jax, jax_core, jnp

# These move numbers about and compute nothing.
STRUCTURAL = frozenset({
    "broadcast_in_dim", "concatenate", "pad", "reshape", "rev", "slice", "split", "squeeze",
    "stack", "transpose", "unstack",
})  # fmt: skip
ELEMENTWISE = frozenset({
    "abs", "add", "and", "atan", "atan2", "convert_element_type", "cos", "cosh", "div", "eq", "exp",
    "expm1", "ge", "gt", "integer_pow", "le", "log", "log1p", "logistic", "lt", "max", "min", "mul",
    "ne", "neg", "not", "or", "pow", "rsqrt", "select_n", "sin", "sinh", "sqrt", "square", "sub",
    "tan", "tanh",
})  # fmt: skip


def can_unroll(jaxpr: Any) -> bool:
    known = STRUCTURAL | ELEMENTWISE | {"reduce_sum", "dot_general"}
    return all(
        can_unroll(step.params["jaxpr"].jaxpr) and not step.params["jaxpr"].consts
        if step.primitive.name == "jit"
        else step.primitive.name in known and all(out.aval.size for out in step.outvars)
        for step in jaxpr.eqns
    )


def scattered(numbers: Sequence[Any], shape: tuple[int, ...]) -> np.ndarray:
    """A NumPy array whose entries are JAX scalars."""
    array = np.empty(len(numbers), object)
    for place, number in enumerate(numbers):
        array[place] = number
    return array.reshape(shape)


def run(jaxpr: Any, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
    """A program's results, from `scattered` arrays for its constants and then its arguments."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(variable: Any) -> np.ndarray:
        kind = variable.aval
        if isinstance(variable, jax_core.Literal):
            literal = jnp.asarray(variable.val, kind.dtype)
            return scattered(list(literal.ravel()), literal.shape)
        return values[variable]

    for step in jaxpr.eqns:
        values |= zip(step.outvars, _apply(step, [*map(read, step.invars)]), strict=True)
    return [*map(read, jaxpr.outvars)]


def _apply(step: Any, inputs: list[np.ndarray]) -> list[np.ndarray]:
    name, result = step.primitive.name, step.outvars[0].aval
    if name == "jit":
        return run(step.params["jaxpr"].jaxpr, inputs)
    if name in STRUCTURAL:
        return _moved(step, inputs)
    if name in ELEMENTWISE:
        entries = zip(*(np.broadcast_to(each, result.shape).flat for each in inputs), strict=True)
        numbers = [step.primitive.bind(*each, **step.params) for each in entries]
    elif name == "reduce_sum":
        terms = _grouped(inputs[0], (), step.params["axes"])[0]
        numbers = [reduce(add, each) for each in terms]
    else:
        left, right = map(_grouped, inputs, *step.params["dimension_numbers"][::-1])
        numbers = [
            reduce(add, map(jnp.multiply, a, b)).astype(result.dtype)
            for rows, columns in zip(left, right, strict=True)
            for a in rows
            for b in columns
        ]
    return [scattered(numbers, result.shape)]


def _moved(step: Any, inputs: list[np.ndarray]) -> list[np.ndarray]:
    """The step is applied to the numbers' positions, which tells where each ends up."""
    ends = np.cumsum([each.size for each in inputs])
    positions = [
        np.arange(end - each.size, end, dtype=np.int32).reshape(each.shape)
        for each, end in zip(inputs, ends, strict=True)
    ]
    with jax.ensure_compile_time_eval():
        moved = step.primitive.bind(*positions, **step.params)
    numbers = np.concatenate([each.ravel() for each in inputs])
    return [numbers[np.ravel(each)].reshape(each.shape) for each in jax.tree.leaves(moved)]


def _grouped(array: np.ndarray, batch: Sequence[int], summed: Sequence[int]) -> np.ndarray:
    """With three axes: the batch, those that are kept, and those that are summed."""
    kept = [axis for axis in range(array.ndim) if axis not in (*batch, *summed)]
    groups = (batch, kept, summed)
    sizes = [int(np.prod([array.shape[axis] for axis in axes])) for axes in groups]
    return array.transpose([axis for axes in groups for axis in axes]).reshape(sizes)
