"""The limited-memory BFGS recursion, which speeds up both the curves and the mean."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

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
