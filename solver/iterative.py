"""Solvers that need only products with a Hessian, or changes of a gradient.

Each works on many problems side by side: `inner` gives a number for each. Nocedal and Wright,
Numerical Optimization, is the source of the first two.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from georce.geometry.backend import linalg
from georce.geometry.backend.arrays import jax, on_host
from georce.solver.records import Numbers, each, select_last

# Lanczos's method stops once an eigenvalue below this share of its least would have shown, but for
# a first direction that only this chance would draw.
MUCH_BELOW, CHANCE = 0.8, 0.01


class Pair(NamedTuple):
    """A step s, the change y of the gradient over it, and 1/(s·y); 0 if the pair says nothing."""

    moved: Numbers
    changed: Numbers
    scale: Numbers


def lbfgs(
    gradient: Numbers,
    pairs: Sequence[Pair],
    initial: Callable[[Numbers], Numbers],
    inner: Callable[[Numbers, Numbers], Numbers],
) -> Numbers:
    """H⁻¹·gradient, where H⁻¹ is `initial` after the BFGS updates by `pairs`, newest first.

    It is the two-loop recursion, Algorithm 7.4.
    """
    shares = []
    for moved, changed, scale in pairs:
        shares.append(scale * inner(moved, gradient))
        gradient = gradient - shares[-1] * changed
    step = initial(gradient)
    for (moved, changed, scale), share in zip(pairs[::-1], shares[::-1], strict=True):
        step = step + (share - scale * inner(changed, step)) * moved
    return step


class Solved(NamedTuple):
    solution: Any
    residual: Any  # target − H·solution
    size: Numbers  # the residual's squared length, in the preconditioner's norm
    is_definite: Numbers  # False if the matrix showed no positive curvature along some direction


def conjugate_gradients(
    times: Callable[[Any], Any],
    target: Any,
    inner: Callable[[Any, Any], Numbers],
    enough: Callable[[Numbers], Numbers],
    most: int,
    precondition: Callable[[Any], Any] = lambda residual: residual,
    skips: bool = False,
) -> Solved:
    """H⁻¹·target, by Algorithm 5.3. `enough` gives the size to stop at, from the first one.

    If it `skips`, `times` gets zeros for the problems that have finished.
    """

    def added(a: Any, share: Numbers, b: Any) -> Any:
        return linalg.keep(each(lambda x, y: x + share * y, a, b))

    def turn(state: tuple) -> tuple:
        (solution, before, size, is_definite), direction, active, count = state
        product = linalg.keep(
            times(each(lambda part: part * active, direction) if skips else direction)
        )
        bend = inner(direction, product)
        is_definite, active = is_definite & (~active | (bend > 0)), active & (bend > 0)
        residual = added(before, -size / bend, product)
        towards = precondition(residual)
        new_size = inner(residual, towards)
        new = added(solution, size / bend, direction), residual, new_size
        solution, residual, kept_size = select_last(active, new, (solution, before, size))
        found = Solved(solution, residual, kept_size, is_definite)
        direction = select_last(active, added(towards, new_size / size, direction), direction)
        return found, direction, active & (new_size > wanted), count + 1

    towards = precondition(target)
    size = inner(target, towards)
    wanted, nothing = enough(size), each(lambda part: 0 * part, target)
    state = Solved(nothing, target, size, size == size), towards, size > wanted, 0
    if not on_host(size):
        return jax.lax.while_loop(lambda s: s[2].any() & (s[3] < most), turn, state)[0]
    while state[2].any() and state[3] < most:
        state = turn(state)
    return state[0]


def has_least_eigenvalue(directions: np.ndarray, products: np.ndarray) -> bool:
    """Whether Lanczos's method can have missed no eigenvalue that is much below its least, θ.

    After k steps, the first direction has a component of at most Πβ/Π(θⱼ − λ) along an eigenvector
    of λ < θ (van Dorsselaer, Hochstenbach and van der Vorst, 2001).
    """
    if not directions.shape[1]:
        return False
    projected = np.nan_to_num(directions @ products.mT)
    values = np.linalg.eigvalsh((projected + projected.mT) / 2)
    beyond = products[:, -1] - np.einsum("ak,akd->ad", projected[..., -1], directions)
    betas = np.c_[np.diagonal(projected, -1, 1, 2), np.linalg.norm(beyond, axis=1)]
    component = abs(betas / (values - MUCH_BELOW * values[:, :1])).prod(axis=1)
    return bool(((values[:, 0] > 0) & (component < CHANCE / directions.shape[2] ** 0.5)).all())


def lanczos_direction(directions: np.ndarray, products: np.ndarray) -> np.ndarray:
    """The next vector of Lanczos's method, fully reorthogonalised, for each of some matrices.

    The arguments are (matrices, steps so far, dim). The least eigenvalue of a matrix's projection
    on its directions approaches its own from above.
    """
    count, steps, dim = directions.shape
    last = products[:, -1] if steps else np.zeros((count, dim))
    # A trace of a fresh direction carries on where the Krylov space has closed.
    trace = 1e-6 * (np.linalg.norm(last, axis=1, keepdims=True) + 1e-6)
    new = last + trace * linalg.generic_direction(dim, steps)
    for _ in range(2):
        new = new - np.einsum("ak,akd->ad", np.einsum("akd,ad->ak", directions, new), directions)
    return new / np.linalg.norm(new, axis=1, keepdims=True)
