"""The one loop that drives every run, in this process or on Ray."""

import time
from collections.abc import Callable
from math import inf
from typing import Any, NamedTuple

from georce.solver.protocol import Solution
from georce.solver.settings import Settings
from georce.solver.solvers import AnySolver
from georce.workers import tree
from georce.workers.pool import Pool

OUT_OF_TIME = "Its time ran out. Resume the run, or allow more with solver.max_seconds."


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
    solver: AnySolver,
    pool: Pool,
    position: Position,
    observe: Observer | None = None,
    deadline: float = inf,
) -> Any:
    """Run rounds from `position` until the solver asks for no more, and give its state.

    Answers are merged in a fixed tree, so the result does not depend on the number of workers, on
    retries or on where a run was resumed. After the `deadline`, on the monotonic clock, it stops
    as soon as a task comes in and there is an estimate to give.
    """
    state, parts = position

    def goes_on(batches: int) -> bool:
        if observe:
            observe(Position(state, parts), batches)
        return time.monotonic() < deadline or solver.estimate(state, OUT_OF_TIME) is None

    while (current := solver.plan(state)) is not None:
        count = len(current.batches)
        for part in pool.parts(*current, Position(state, parts).batches_done):
            parts = tree.joined(parts, part)
            if not goes_on(count) and part.stop < count:
                return state
        state, parts = solver.advance(state, tree.total(parts)), ()
        if not goes_on(0):
            break
    return state


def deadline_of(settings: Settings) -> float:
    """For a start that begins now."""
    return time.monotonic() + (settings.max_seconds or inf)


def solution_at(solver: Any, state: Any) -> Solution:
    """Of a state that `coordinate` gave."""
    found = solver.solution(state) if state.phase == "done" else solver.estimate(state, OUT_OF_TIME)
    assert found is not None
    return found
