"""Our code inside a program that the caller compiles, where `compiling.OPTIMISED` cannot be set.

XLA then drops the barriers of `linalg.keep`, and fuses the kernel into loops that take minutes to
compile. A call that may not be inlined has the effect of a barrier, at the cost of a copy.
"""

from collections.abc import Callable
from functools import cache, lru_cache, partial
from importlib import import_module
from typing import Any

from georce.geometry.backend import compiling
from georce.geometry.backend.arrays import jax, jax_core
from georce.geometry.backend.rewriting import substituted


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
            cpu=jax_core.jaxpr_as_fun(substituted(traced, _fenced)),
            default=jax_core.jaxpr_as_fun(traced),
        )
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return jax.jit(nested, static_argnums=0)


def _fenced(step: Any) -> Any:
    """The call that takes the place of a barrier."""
    is_barrier = step.primitive.name == "optimization_barrier"
    return _fence(tuple(each.aval for each in step.invars)) if is_barrier else None


@lru_cache(1024)
def _fence(inputs: Any) -> Any:
    def call(*arrays: Any) -> Any:
        with import_module("jax.experimental.xla_metadata").set_xla_metadata(inlineable="false"):
            return jax.jit(jax.lax.optimization_barrier)(arrays)

    return jax.make_jaxpr(call)(*inputs)
