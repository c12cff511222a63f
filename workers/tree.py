"""Pairwise summation of a round's answers, in a tree that the number of batches alone fixes.

A node is the answer for 2ᵏ batches from a multiple of 2ᵏ, and is its two halves merged. Whoever
holds both halves may merge them, so the bits do not depend on how a round is shared out, and
rounding error grows only as the logarithm of the batches (Higham, 1993).
"""

from typing import Any, NamedTuple


class Part(NamedTuple):
    """A node: the answer for the batches from `start` up to `stop`."""

    start: int
    stop: int
    answer: Any


Parts = tuple[Part, ...]
"""Consecutive nodes, no two of which are halves of one: at most two of each size."""


def joined(parts: Parts, new: Part) -> Parts:
    """`parts` and the node that follows them."""
    while parts and _are_halves(parts[-1], new):
        parts, (start, _, answer) = parts[:-1], parts[-1]
        new = Part(start, new.stop, answer.merge(new.answer))
    return (*parts, new)


def total(parts: Parts) -> Any:
    """The answer for a whole round."""
    answer = parts[-1].answer
    for part in reversed(parts[:-1]):
        answer = part.answer.merge(answer)
    return answer


def _are_halves(first: Part, second: Part) -> bool:
    size = second.stop - second.start
    return first.stop - first.start == size and first.start % (2 * size) == 0
