"""The limited-memory BFGS recursion, which speeds up both the curves and the mean."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from georce.geometry.backend.arrays import jax
from georce.solver.records import Numbers


class Pair(NamedTuple):
    """A step s, the change y of the gradient over it, and 1/(s·y); 0 if the pair says nothing."""

    moved: Numbers
    changed: Numbers
    scale: Numbers


def solve(
    gradient: Numbers,
    pairs: Sequence[Pair],
    initial: Callable[[Numbers], Numbers],
    inner: Callable[[Numbers, Numbers], Numbers],
) -> Numbers:
    """H⁻¹·gradient, where H⁻¹ is `initial` after the BFGS updates by `pairs`, newest first.

    The two-loop recursion: Nocedal and Wright, Numerical Optimization, Algorithm 7.4.
    """
    shares = []
    for moved, changed, scale in pairs:
        shares.append(scale * inner(moved, gradient))
        gradient = gradient - shares[-1] * changed
    step = initial(gradient)
    for (moved, changed, scale), share in zip(pairs[::-1], shares[::-1], strict=True):
        step = step + (share - scale * inner(changed, step)) * moved
    return step


def solve_in_loops(
    gradient: Numbers,
    pairs: Pair,
    initial: Callable[[Numbers], Numbers],
    inner: Callable[[Numbers, Numbers], Numbers],
) -> Numbers:
    """`solve` for stacked pairs, as two loops of JAX, which compile faster than their unrolling."""

    def down(vector: Numbers, pair: Pair) -> tuple[Numbers, Numbers]:
        share = pair.scale * inner(pair.moved, vector)
        return vector - share * pair.changed, share

    def up(step: Numbers, entry: tuple[Pair, Numbers]) -> tuple[Numbers, None]:
        pair, share = entry
        return step + (share - pair.scale * inner(pair.changed, step)) * pair.moved, None

    gradient, shares = jax.lax.scan(down, gradient, pairs)
    return jax.lax.scan(up, initial(gradient), (pairs, shares), reverse=True)[0]
