"""A user's function of one point, traced once, with its constants lifted out as arguments.

Network weights therefore never become part of compiled code, and two functions that differ only in
their numbers share one compilation.
"""

import hashlib
import traceback
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from math import prod
from typing import Any

import numpy as np

from georce.errors import InputError
from georce.geometry.backend import linalg, rewriting
from georce.geometry.backend.arrays import Array, jax, jax_core, jnp
from georce.geometry.backend.pytrees import pytree, traced
from georce.geometry.custom import kinks, unrolling
from georce.geometry.custom.loading import describe_failure
from georce.geometry.custom.user_code import UserFunction
from georce.geometry.facts import NETWORK_FOOTPRINT

# A function that handles up to this many numbers is run on each of them apart.
LARGEST_UNROLLED = 128


@dataclass(frozen=True)
class Code:
    """A traced function. Equal digests mean equal code."""

    digest: str
    dtype: str
    shape: tuple[int, ...]
    footprint: int  # how many numbers one evaluation makes
    jaxpr: Any = field(compare=False)
    unrolled: Any = field(compare=False, default=None)  # the same on single numbers, if it is small

    def run(self, constants: list[Array], *arguments: Array) -> Array:
        return jax_core.jaxpr_as_fun(jax_core.ClosedJaxpr(self.jaxpr, constants))(*arguments)[0]


@pytree
class Program:
    code: Code
    constants: list[Array] = traced()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.code.shape

    @property
    def footprint(self) -> int:
        return self.code.footprint

    @property
    def weight_count(self) -> int:
        return sum(each.size for each in self.constants if each.ndim)

    def __call__(self, *arguments: Array) -> Array:
        """The function at every point of arrays shaped (dim, ...)."""
        arrays = jnp.broadcast_arrays(*arguments)
        if self.code.unrolled is not None:
            return self._number_by_number(arrays)
        batch = arrays[0].shape[1:]

        def at_point(*point: Array) -> Array:
            return self.code.run(self.constants, *(each.astype(self.code.dtype) for each in point))

        mapped = at_point
        for _ in batch:
            mapped = jax.vmap(mapped, in_axes=-1, out_axes=-1)
        return mapped(*arrays).astype(arrays[0].dtype)

    def _number_by_number(self, arrays: Sequence[Array]) -> Array:
        fixed = [number for each in self.constants for number in each.ravel()]
        mapped = partial(jax_core.jaxpr_as_fun(self.code.unrolled), *fixed)
        for _ in arrays[0].shape[1:]:
            mapped = jax.vmap(mapped)
        numbers = [part for each in arrays for part in linalg.split(each.astype(self.code.dtype))]
        results = linalg.stack(*mapped(*numbers)).astype(arrays[0].dtype)
        return results.reshape(*self.code.shape, *arrays[0].shape[1:])


def trace(
    function: UserFunction,
    dim: int,
    arity: int,
    precision: str,
    rounding: Sequence[kinks.Kink | None] = (),
) -> Program:
    """Traces `function` on `arity` vectors of length `dim`. To round kinks, it takes one more."""
    arguments = [jax.ShapeDtypeStruct((dim,), precision)] * arity

    def call(*point: Array) -> Array:
        return jnp.asarray(converted(*point)).astype(precision)

    with jax.enable_x64(precision == "float64"), jax.default_matmul_precision("highest"):
        try:
            converted = function.in_precision(precision)
            if rounding:
                converted = partial(kinks.rounded, converted, rounding)
            closed = jax.make_jaxpr(call)(*arguments)
        except Exception as error:
            raise InputError(
                f"The {function.label} failed on a point of {dim} coordinates. "
                f"{describe_failure(error)}\n{_advice(error)}"
            ) from error
        closed = _without_literals(closed)
        if _footprint(closed.jaxpr) > NETWORK_FOOTPRINT:
            closed = rewriting.with_weights_last(closed)
        constants = [jnp.asarray(each) for each in closed.consts]
        shape = closed.out_avals[0].shape
        code = Code("", precision, shape, _footprint(closed.jaxpr), closed.jaxpr)
        text = jax.jit(code.run).lower(constants, *arguments).as_text()
        if "while" in text:  # `scan` is written so too, but has a derivative
            _require_derivative(function, call, arguments)
        small = code.footprint + Program(code, constants).weight_count <= LARGEST_UNROLLED
        unrolled = _unrolled(closed.jaxpr) if small and unrolling.can_unroll(closed.jaxpr) else None
    digest = hashlib.sha256(text.encode()).hexdigest()
    return Program(
        Code(digest, precision, shape, code.footprint, closed.jaxpr, unrolled), constants
    )


def _advice(error: Exception) -> str:
    """By the library in which the failure arose."""
    frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
    packages = {frame.f_globals.get("__name__", "").partition(".")[0] for frame in frames}
    if "same dtypes" in str(error):
        return "Give the model itself, or pass its arrays as `weights`, so that they are converted."
    if "equinox" in packages and "key" in str(error):
        return "A random layer must be switched off: give equinox.nn.inference_mode(model)."
    if type(error).__name__ == "TraceContextError":
        return "An NNX model must not change as it runs: call model.eval() first."
    if type(error).__name__.endswith("UnboundModuleError"):
        return "Give a Linen model as `lambda z, variables: model.apply(variables, z)`."
    if "torch" in packages or "Tensor" in str(error):
        return "PyTorch's code must be given as a torch.nn.Module, or as a method of one."
    return "It must take one point and be written with jax.numpy, with jnp.where in place of `if`."


def _require_derivative(function: UserFunction, call: Any, arguments: list[Any]) -> None:
    try:
        jax.eval_shape(jax.grad(lambda point: call(*point).sum()), arguments)
    except ValueError as error:
        raise InputError(
            f"JAX cannot differentiate the {function.label}. Give its loops a fixed number of "
            "turns: use lax.scan or lax.fori_loop in place of lax.while_loop."
        ) from error


def _without_literals(closed: Any) -> Any:
    """The same program, with its Python floats as constants. An exponent stays, for XLA to use."""
    variables, values = list(closed.jaxpr.constvars), list(closed.consts)

    def lifted(operand: Any) -> Any:
        if not isinstance(operand, jax_core.Literal) or operand.aval.dtype.kind != "f":
            return operand
        variables.append(jax_core.Var(operand.aval))
        values.append(np.asarray(operand.val, operand.aval.dtype))
        return variables[-1]

    steps = [
        step if step.primitive.name == "pow" else step.replace(invars=[*map(lifted, step.invars)])
        for step in closed.jaxpr.eqns
    ]
    return jax_core.ClosedJaxpr(closed.jaxpr.replace(constvars=variables, eqns=steps), values)


def _unrolled(jaxpr: Any) -> Any:
    """A function of each number in the constants and then in the arguments, to a flat list."""
    arrays = [each.aval for each in (*jaxpr.constvars, *jaxpr.invars)]

    def flat(numbers: list[list[Array]]) -> list[Array]:
        inputs = map(unrolling.scattered, numbers, [each.shape for each in arrays])
        return list(unrolling.run(jaxpr, list(inputs))[0].flat)

    return jax.make_jaxpr(flat)([[jax.ShapeDtypeStruct((), a.dtype)] * a.size for a in arrays])


def _footprint(jaxpr: Any) -> int:
    made = sum(prod(getattr(out.aval, "shape", ())) for step in jaxpr.eqns for out in step.outvars)
    inner = (each for step in jaxpr.eqns for each in jax_core.jaxprs_in_params(step.params))
    return made + sum(map(_footprint, inner))
