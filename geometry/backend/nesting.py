"""Our code inside a program that the caller compiles, where `compiling.OPTIMISED` cannot be set.

XLA then drops the barriers of `linalg.keep`, and fuses the kernel into loops that take minutes to
compile. A call that may not be inlined has the effect of a barrier, at the cost of a copy.
"""

from collections.abc import Callable
from functools import cache, lru_cache, partial
from importlib import import_module
from operator import is_
from typing import Any

from georce.geometry.backend import compiling
from georce.geometry.backend.arrays import jax, jax_core


def launch(
    function: Callable[..., Any], static: Any, *arguments: Any, profile: compiling.Profile
) -> Any:
    """`function(static, *arguments)`: compiled with our options, or as a part of the caller's."""
    is_staged = isinstance(jax.lax.add(0, 0), jax.core.Tracer)
    compiled = _nested(function) if is_staged else compiling.jit(function, profile)
    return compiled(static, *arguments)


@cache
def _nested(function: Callable[..., Any]) -> Any:
    def nested(static: Any, *arguments: Any) -> Any:
        traced, shapes = jax.make_jaxpr(partial(function, static), return_shape=True)(*arguments)
        results = jax.lax.platform_dependent(
            *jax.tree.leaves(arguments),
            cpu=jax_core.jaxpr_as_fun(_fenced(traced)),
            default=jax_core.jaxpr_as_fun(traced),
        )
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return jax.jit(nested, static_argnums=0)


def _fenced(value: Any) -> Any:
    """A program, or any parameter of its steps, with calls in place of its barriers."""
    if isinstance(value, jax_core.ClosedJaxpr):
        inner = _fenced(value.jaxpr)
        return value if inner is value.jaxpr else value.replace(jaxpr=inner)
    if isinstance(value, jax_core.Jaxpr):
        steps = [_fenced_step(step) for step in value.eqns]
        return value if all(map(is_, steps, value.eqns)) else value.replace(eqns=steps)
    return tuple(map(_fenced, value)) if type(value) is tuple and _has_programs(value) else value


def _has_programs(values: tuple) -> bool:
    return any(isinstance(each, jax_core.ClosedJaxpr) for each in values)


def _fenced_step(step: Any) -> Any:
    if step.primitive.name == "optimization_barrier":
        fence = _fence(tuple(each.aval for each in step.invars))
        return step.replace(
            primitive=jax_core.primitives.closed_call_p, params={"call_jaxpr": fence}
        )
    params = {key: _fenced(value) for key, value in step.params.items()}
    unchanged = all(map(is_, params.values(), step.params.values()))
    return step if unchanged else step.replace(params=params)


@lru_cache(1024)
def _fence(inputs: Any) -> Any:
    def call(*arrays: Any) -> Any:
        with import_module("jax.experimental.xla_metadata").set_xla_metadata(inlineable="false"):
            return jax.jit(jax.lax.optimization_barrier)(arrays)

    return jax.make_jaxpr(call)(*inputs)
