"""The one loop that drives every run, in this process or on Ray."""

from collections.abc import Callable
from typing import Any, NamedTuple

from georce.solver.solvers import AnySolver
from georce.workers import tree
from georce.workers.pool import Pool


class Position(NamedTuple):
    """A point at which a run can stop and go on: a state, and the part of its round that is in."""

    state: Any  # the solver's own
    parts: tree.Parts = ()

    @property
    def batches_done(self) -> int:
        return self.parts[-1].stop if self.parts else 0


Observer = Callable[[Position, int], None]
"""Hears of each new position and the number of batches in its round (0 between rounds)."""


def coordinate(
    solver: AnySolver, pool: Pool, position: Position, observe: Observer | None = None
) -> Any:
    """Run rounds from `position` until the solver asks for no more.

    Answers are merged in a fixed tree, so the result does not depend on the number of workers, on
    retries or on where a run was resumed.
    """
    state, parts = position
    while (current := solver.plan(state)) is not None:
        for part in pool.parts(*current, Position(state, parts).batches_done):
            parts = tree.joined(parts, part)
            if observe:
                observe(Position(state, parts), len(current.batches))
        state, parts = solver.advance(state, tree.total(parts)), ()
        if observe:
            observe(Position(state), 0)
    return state
