"""A user's function of one point, traced once, with its constants lifted out as arguments.

Network weights therefore never become part of compiled code, and two functions that compute the
same thing share one compilation.
"""

import hashlib
from dataclasses import dataclass, field
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun, jaxprs_in_params

from georce.errors import InputError
from georce.geometry.base import pytree, traced
from georce.geometry.user_code import UserFunction, describe_failure


@dataclass(frozen=True)
class Code:
    """A traced function. Equal digests mean equal code."""

    digest: str
    dtype: str
    shape: tuple[int, ...]
    footprint: int  # how many numbers one evaluation makes
    jaxpr: Any = field(compare=False)

    def run(self, constants: list[Array], *arguments: Array) -> Array:
        return jaxpr_as_fun(ClosedJaxpr(self.jaxpr, constants))(*arguments)[0]


@pytree
class Program:
    code: Code
    constants: list[Array] = traced()

    def __call__(self, *arguments: Array) -> Array:
        """The function at every point of arrays shaped (dim, ...)."""
        arrays = jnp.broadcast_arrays(*arguments)
        batch = arrays[0].shape[1:]

        def at_point(*point: Array) -> Array:
            return self.code.run(self.constants, *(each.astype(self.code.dtype) for each in point))

        mapped = at_point
        for _ in batch:
            mapped = jax.vmap(mapped, in_axes=-1, out_axes=-1)
        return mapped(*arrays).astype(arrays[0].dtype)


def trace(function: UserFunction, dim: int, arity: int, precision: str) -> Program:
    """Traces `function` on `arity` vectors of length `dim`."""
    arguments = [jax.ShapeDtypeStruct((dim,), precision)] * arity

    def call(*point: Array) -> Array:
        return jnp.asarray(function(*point)).astype(precision)

    with jax.enable_x64(precision == "float64"), jax.default_matmul_precision("highest"):
        try:
            closed = jax.make_jaxpr(call)(*arguments)
        except Exception as error:
            raise InputError(
                f"The {function.label} failed on a point of {dim} coordinates. "
                f"{describe_failure(error)}\nIt must take one point and be written with "
                "jax.numpy, with jnp.where in place of `if`."
            ) from error
        constants = [jnp.asarray(each) for each in closed.consts]
        shape = closed.out_avals[0].shape
        code = Code("", precision, shape, _footprint(closed.jaxpr), closed.jaxpr)
        text = jax.jit(code.run).lower(constants, *arguments).as_text()
    digest = hashlib.sha256(text.encode()).hexdigest()
    return Program(Code(digest, precision, shape, code.footprint, closed.jaxpr), constants)


def _footprint(jaxpr: Any) -> int:
    made = sum(prod(getattr(out.aval, "shape", ())) for step in jaxpr.eqns for out in step.outvars)
    inner = (each for step in jaxpr.eqns for each in jaxprs_in_params(step.params))
    return made + sum(map(_footprint, inner))
