"""The one loop that drives every run, in this process or on Ray."""

from collections.abc import Callable
from typing import Any, NamedTuple

from georce.solver.clustering.driver import AnySolver
from georce.solver.protocol import Answer
from georce.workers.pool import Pool


class Position(NamedTuple):
    """A point at which a run can stop and go on: a state, and the part of its round that is in."""

    state: Any  # the solver's own
    batches_done: int = 0
    answer: Answer | None = None


Observer = Callable[[Position, int], None]
"""Hears of each new position and the number of batches in its round (0 between rounds)."""


def coordinate(
    solver: AnySolver, pool: Pool, position: Position, observe: Observer | None = None
) -> Any:
    """Run rounds from `position` until the solver asks for no more.

    Answers are merged in batch order, so the result does not depend on the number of workers, on
    retries or on where a run was resumed.
    """
    state, done, answer = position
    while (current := solver.plan(state)) is not None:
        for part in pool.map(current.query, current.batches[done:]):
            answer, done = part if answer is None else answer.merge(part), done + 1
            if observe:
                observe(Position(state, done, answer), len(current.batches))
        state, done, answer = solver.advance(state, answer), 0, None
        if observe:
            observe(Position(state), 0)
    return state
