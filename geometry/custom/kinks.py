"""Rounds off the kinks of a function, such as a ReLU's, over a width that is given with the point.

At a kink the metric jumps, which no derivative shows, so a geodesic cannot be found. Each max(a, 0)
therefore becomes `ramp`. Its own width is the given one times the rate at which its a changes
with the point, so that the scale of a layer's weights does not matter.
"""

from collections.abc import Callable, Sequence
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np

from georce.geometry.backend.arrays import Array, jax, jax_core, jnp

# This blend has ∫(ramp′² − step) = 0, so it keeps a curve's energy to first order in the width.
# It is the root of c + c²(π² − 6)/18 = 1.
BLEND = 0.8461
# The rates are measured at this many points, which are standard normal as latents are.
PROBES = 16
# A unit that hardly changes at those points is given this share of its layer's rate.
SLOWEST = 1e-3
# Steps that call another traced function, and the parameter that holds it.
CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}
CHOICES = "max", "min", "abs", "select_n"
SIGNS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}

Blend = Callable[[Array, Array, Array], Array]
"""Takes a gap, the value where that is negative, and the value where it is positive."""


def ramp(a: Any, width: Any, sigmoid: Any, softplus: Any) -> Any:
    """max(a, 0) as a blend of SiLU and softplus, by the functions of the caller's library."""
    return BLEND * a * sigmoid(a / width) + (1 - BLEND) * width * softplus(a / width)


def probes(dim: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=(PROBES, dim))


class Kink(NamedTuple):
    """For each unit of one layer."""

    rate: np.ndarray
    jump: np.ndarray  # of the slope
    is_met: np.ndarray  # whether the probes lie on both sides

    @classmethod
    def of(cls, gaps: np.ndarray, steps: np.ndarray) -> "Kink | None":
        """From the gaps at the `probes`, and the differences between the two sides there.

        None unless those are multiples of the gaps. An ELU's are not.
        """
        with np.errstate(all="ignore"):
            jump = np.nan_to_num(np.nansum(gaps * steps, 0) / np.nansum(gaps * gaps, 0))
            is_linear = (abs(steps - jump * gaps) <= 1e-4 * abs(gaps))[np.isfinite(gaps)].all()
            rate = np.sqrt(
                np.square(np.nan_to_num(gaps - gaps[::-1], posinf=0, neginf=0)).mean(0) / 2
            )
        is_met = (gaps > 0).any(0) & (gaps < 0).any(0)
        if not (is_linear and is_met.any()):
            return None
        return cls(np.maximum(rate, SLOWEST * rate.mean()), jump, np.asarray(is_met))


def count(kinks: Sequence[Kink | None]) -> int:
    return sum(int(each.is_met.sum()) for each in kinks if each)


def found_in(function: Callable[[Array], Array], jaxpr: Any, dim: int) -> list[Kink | None]:
    """For each choice that JAX's `function` makes, whose traced form is `jaxpr`."""

    def sides(x: Array) -> list[Array]:
        found = []

        def note(gap: Array, below: Array, above: Array) -> Array:
            found.append(jnp.broadcast_arrays(gap, above - below))
            return jnp.where(gap > 0, above, below)

        _evaluated(function, x, note)
        return found

    if not _has_choices(jaxpr):
        return []
    return list(starmap(Kink.of, jax.device_get(jax.jit(jax.vmap(sides))(probes(dim)))))


def rounded(
    function: Callable[[Array], Array], kinks: Sequence[Kink | None], x: Array, widths: Array
) -> Array:
    """`function(x)`, with its `kinks` rounded over the first of `widths`."""
    known, width = iter(kinks), jnp.maximum(widths[0], np.finfo(x.dtype).eps)

    def blend(gap: Array, below: Array, above: Array) -> Array:
        if (kink := next(known)) is None:
            return jnp.where(gap > 0, above, below)
        rate, jump = (each.astype(x.dtype) for each in kink[:2])
        return below + jump * ramp(gap, width * rate, jax.nn.sigmoid, jax.nn.softplus)

    return _evaluated(function, x, blend)


def _evaluated(function: Callable[[Array], Array], x: Array, blend: Blend) -> Array:
    """`function(x)`, with each choice between two floats left to `blend`."""

    def run(program: Any, arguments: list[_Value]) -> list[_Value]:
        jaxpr, constants = program.jaxpr, map(_Value, program.consts)
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

        def read(name: Any) -> _Value:
            return _Value(name.val) if isinstance(name, jax_core.Literal) else values[name]

        for step in jaxpr.eqns:
            given = list(map(read, step.invars))
            inner = _called(step)
            results = run(inner, given) if inner else _results(jaxpr, step, given, blend)
            values.update(zip(step.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    return run(jax.make_jaxpr(lambda at: jnp.asarray(function(at)))(x), [_Value(x)])[0].array


class _Value(NamedTuple):
    array: Array
    gap: Array = None  # if it is a comparison of floats: what is positive where that holds


def _results(jaxpr: Any, step: Any, given: list[_Value], blend: Blend) -> list[_Value]:
    arrays, name = [each.array for each in given], step.primitive.name
    is_float = bool(given) and jnp.issubdtype(step.invars[-1].aval.dtype, jnp.floating)
    operation: list[Any] = [name if is_float else None, *arrays]
    match operation:
        case "max", a, b:
            return [_Value(blend(a - b, b, a))]
        case "min", a, b:
            return [_Value(blend(a - b, a, b))]
        case "abs", a:
            return [_Value(blend(a, -a, a))]
        case "select_n", _, below, above if given[0].gap is not None:
            return [_Value(blend(given[0].gap, below, above))]
    names = [jax_core.Var(each.aval) for each in step.invars]
    steps = [step.replace(invars=names)]
    alone = jaxpr.replace(constvars=[], invars=names, outvars=step.outvars, eqns=steps)
    results = jax_core.jaxpr_as_fun(jax_core.ClosedJaxpr(alone, []))(*arrays)
    gap = SIGNS[name] * (arrays[0] - arrays[1]) if is_float and name in SIGNS else None
    return [_Value(each, gap) for each in results]


def _called(step: Any) -> Any:
    """The function that a step calls. One with its own derivative must be as short as a ReLU."""

    def is_short(jaxpr: Any) -> bool:
        inner = (each for own in jaxpr.eqns for each in jax_core.jaxprs_in_params(own.params))
        return len(jaxpr.eqns) <= 2 and all(map(is_short, inner))

    program = step.params.get(CALLS.get(step.primitive.name))
    return program if step.primitive.name != "custom_jvp_call" or is_short(program) else None


def _has_choices(jaxpr: Any) -> bool:
    return any(
        _has_choices(inner) if (inner := _called(step)) else step.primitive.name in CHOICES
        for step in jaxpr.eqns
    )
