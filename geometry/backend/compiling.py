"""How XLA is asked to compile for the CPU. Other back ends keep their defaults."""

import warnings
from collections.abc import Callable
from functools import cache
from importlib.metadata import version
from typing import Any, Literal

from georce.geometry.backend.arrays import is_cpu, jax
from georce.geometry.backend.rewriting import vectorised

# Measured on the GEORCE kernel, which is a few hundred short loops.
OPTIMISED = {
    # The first pass would remove the barriers of `linalg.keep` before they have had their effect,
    # and the second hands small loops to a code generator that does not know barriers.
    "xla_disable_hlo_passes": "cse_barrier_expander,small-while-loop-hoisting",
    "xla_cpu_prefer_vector_width": 512,
    # Library calls pay for matrix products, but cost more than a short sum.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    # Together these halve the time to compile, and the code is as fast.
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_backend_optimization_level": 1,
}
OPTIONS = {
    "optimised": OPTIMISED,
    # Compiles three times faster again, and runs five times slower: for a small `batch_mean`.
    "unoptimised": OPTIMISED | {"xla_backend_optimization_level": 0},
    # Only XLA's newer code generator scatters quickly: 4 ns a row against 75.
    "scattering": OPTIMISED | {"xla_cpu_use_fusion_emitters": True},
}
Profile = Literal["optimised", "unoptimised", "scattering"]

# From JAX 0.11 on, XLA has only its newer code generator, and so no option to choose one.
RETIRED = {"xla_cpu_use_fusion_emitters"}


def jit(function: Callable[..., Any], profile: Profile) -> Any:
    """`function`, compiled once for each value of its first argument."""
    return _jit(function, profile, is_cpu())


@cache
def _jit(function: Callable[..., Any], profile: Profile, _for_cpu: bool) -> Any:
    return jax.jit(function, static_argnums=0, compiler_options=options(profile))


def options(profile: Profile) -> dict[str, Any] | None:
    if not is_cpu():
        return None
    return {key: value for key, value in OPTIONS[profile].items() if key in _known()}


def tuned(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)` inside compiled code, in the form that this back end runs best."""
    if not is_cpu():
        return function(*arguments)
    return vectorised(function, *arguments)


@cache
def _known() -> set[str]:
    """The options that this version of XLA accepts. None of them changes a result."""

    def accepts(options: dict[str, Any]) -> bool:
        try:
            jax.jit(lambda x: x, compiler_options=options).lower(0).compile()
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if accepts(OPTIMISED):
        return set(OPTIMISED)
    known = {key for key, value in OPTIMISED.items() if accepts({key: value})}
    if lacking := sorted(OPTIMISED.keys() - known - RETIRED):
        warnings.warn(
            f"JAX {version('jax')} lacks the compiler options {lacking}, so georce may run "
            "several times slower. constraints.txt names a version that has them.",
            stacklevel=1,
        )
    return known
