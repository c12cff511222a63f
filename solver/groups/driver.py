"""Very many groups as a state machine, with the interface of the mean's `Solver`.

    gather → groups → large → statistics → done

Groups are independent, so consecutive ones form a *shard*, which one worker solves whole. `gather`
brings each shard's rows together and `groups` solves the shards. Rows and answers stay on the
shelf, so the state does not grow with the groups. A group with more rows than a shard takes is
*large*. Those are few, and `large` hands them to the mean's solver, which shares out their passes.
"""

from dataclasses import dataclass, replace
from math import ceil, isqrt
from typing import Any

import numpy as np

from georce.geometry.complex_parts import as_parts
from georce.solver.driver import LIBRARY_BYTES, Solver
from georce.solver.factors import solver_of_means
from georce.solver.groups.queries import Among, Gather, Solve, Tally
from georce.solver.groups.shard import GROUP_DIMENSIONS
from georce.solver.groups.shelf import Gathered, Shelf, Shelved, piece_name
from georce.solver.problem import PASSES
from georce.solver.protocol import (
    Piece,
    Pieces,
    Progress,
    Query,
    Round,
    Selection,
    Solution,
    Verdict,
)
from georce.solver.results.statistics import outliers
from georce.solver.schedule import BATCH_NUMBERS, TASK_SECONDS, rows_in_closed_form
from georce.solver.scoring import Score
from georce.solver.settings import Extras
from georce.solver.state import State
from georce.solver.work import Work

# Every shard reads a section of every spool. Both grow with the data, so that a section keeps
# about this many numbers, until they hold the second number.
SECTION_NUMBERS, SHARD_NUMBERS = 2**14, 2 * BATCH_NUMBERS
# What a worker holds for each group of the whole run, to know its size and its shard.
GROUP_BYTES = 24


@dataclass(frozen=True)
class ShardState:
    phase: str  # of the next round
    rounds: int = 0  # of the group that took the most, after those under any earlier goal
    rows_read: int = 0
    tally: Tally | None = None
    large: State | None = None
    outliers: np.ndarray | None = None


class ByShards:
    """`whole` is the solver that takes all groups at once. It has refused what is impossible."""

    def __init__(self, whole: Solver, shelf: Shelf) -> None:
        self.whole, self.shelf, self.problem = whole, shelf, whole.problem
        problem, layout = self.problem, self.problem.layout
        assert layout.group_sizes is not None
        width, schedule = problem.manifold.coordinates.width, problem.schedule
        rows = min(isqrt(layout.n_rows * SECTION_NUMBERS // width), SHARD_NUMBERS // width)
        rows = problem.settings.batch_size or max(rows, schedule.batch_rows)
        self._spool_blocks = ceil(rows / layout.block_rows)
        self.shard_rows = min(rows, ceil(TASK_SECONDS / (PASSES * schedule.cost)))
        self.large = np.flatnonzero(layout.group_sizes > self.shard_rows)
        self.edges = _edges(layout.group_sizes, self.shard_rows)
        self._large_rows = int(layout.group_sizes[self.large].sum())
        self._has_small = self._large_rows < layout.group_sizes.sum()
        self._init = None
        if problem.init is not None:
            given = as_parts(problem.settings.init).reshape(-1, width)
            self._init = np.broadcast_to(given, (problem.n_groups, width))
        self._settings = problem.settings.model_copy(update={"init": None, "max_seconds": None})
        self._goal = f"{problem.settings.tol!r}-{problem.settings.rounds_allowed}"
        self._of_large = self._solver_of(self.large) if len(self.large) else None

    def start(self) -> ShardState:
        if self._has_small:
            return ShardState("gather")
        return self._after_shards(ShardState("groups", tally=Tally(self.edges[1:] < 0)))

    def reopen(self, state: ShardState) -> ShardState:
        """No group's state is kept, so a new goal starts them all again."""
        return replace(self.start(), rounds=state.rounds, rows_read=state.rows_read)

    def rewind_to_rows(self, state: ShardState) -> ShardState:
        """A finished `state`, before the pass that gives each row's output."""
        return replace(state, phase="statistics")

    def plan(self, state: ShardState) -> Round | None:
        """The next round, or None when the run is over."""
        problem, schedule, size = self.problem, self.problem.schedule, self._spool_blocks
        firsts = range(0, schedule.n_blocks, size)
        query: Query
        if state.phase == "gather":
            rows = size * problem.layout.block_rows
            query = Gather(Selection(), self.shelf, rows, self.edges, self.large)
            return Round(query, [tuple(range(at, min(at + size, firsts.stop))) for at in firsts])
        if state.phase == "groups":
            assert state.tally is not None
            selection = Selection(shards=Gathered(self.shelf, len(firsts)))
            given = self.edges, self._settings, self._init, problem.layout.n_rows
            query = Solve(selection, self.shelf, self._goal, *given)
            return Round(query, [(each,) for each in np.flatnonzero(state.tally.has_rows).tolist()])
        if state.phase == "large":
            assert self._of_large and state.large
            inner = self._of_large.plan(state.large)
            return inner and inner._replace(
                query=Among(inner.query.selection, self.large, inner.query)
            )
        if state.phase == "statistics":
            selection, batches = schedule.whole_blocks
            geodesics = problem.geodesics(problem.settings.tol)
            return Round(
                Score(selection, self._pieces(state, None), None, geodesics, True), batches
            )
        return None

    def advance(self, state: ShardState, answer: Any) -> ShardState:
        """The state after the round that `plan` gave, whose merged answer this is."""
        if state.phase == "statistics":
            read = state.rows_read + self.problem.layout.n_rows
            return replace(state, phase="done", rows_read=read, outliers=answer.outliers)
        if state.phase == "large":
            assert self._of_large and state.large and state.tally
            old, new = state.large, self._of_large.advance(state.large, answer)
            beyond = max(new.rounds, state.tally.rounds) - max(old.rounds, state.tally.rounds)
            read = state.rows_read + new.rows_read - old.rows_read
            state = replace(state, large=new, rounds=state.rounds + beyond, rows_read=read)
            return self._ending(state) if new.phase == "done" else state
        state = replace(
            state,
            tally=state.tally.merge(answer) if state.tally else answer,
            rounds=state.rounds + answer.rounds,
            rows_read=state.rows_read + answer.rows_read,
        )
        if state.phase == "gather" and answer.has_rows.any():
            return replace(state, phase="groups")
        return self._after_shards(state)

    def progress(self, state: ShardState) -> list[Progress]:
        """The groups' average energy and their worst error: the large ones', once they start."""
        count, tally = self.problem.layout.n_rows, state.tally
        found = Progress(state.phase, state.rounds, state.rows_read, round_rows=count)
        if tally and tally.groups:
            error = tally.error if np.isfinite(tally.error) else None
            found = replace(found, energy=tally.energy / tally.groups, error_estimate=error)
        left: float = count * self.problem.extras.per_point
        if self._of_large and state.phase in ("gather", "groups", "large"):
            inner = self._of_large.progress(state.large or self._of_large.start())[-1]
            left += inner.rows_left or 0
            if inner.energy is not None:
                found = replace(
                    inner, phase="large", rounds=state.rounds, rows_read=state.rows_read
                )
        if state.phase in ("gather", "groups"):
            passes = PASSES * (count - self._large_rows)
            left += passes + count * (state.phase == "gather")
            found = replace(found, round_rows=count if state.phase == "gather" else passes)
        return [replace(found, rows_left=left * (state.phase != "done"))]

    def solution(self, state: ShardState) -> Solution:
        details = {} if state.outliers is None else {"outliers": outliers(state.outliers)}
        return replace(self._solution(state, None), details=details)

    def estimate(self, state: ShardState, reason: str) -> Solution | None:
        """The groups that are solved keep their status. Those not yet reached have no mean."""
        if state.tally is None:
            return None
        if state.tally.has_rows.any():  # shards come in in order
            if not self.shelf.piece(piece_name(self._goal, state.tally.has_rows.argmax()), False):
                return None
        elif self._of_large and state.large and not self._of_large.estimate(state.large, reason):
            return None
        return replace(self._solution(state, reason), is_unfinished=True, remark=reason)

    def is_shelved(self, state: ShardState) -> bool:
        """Whether the shelf is still there, with all answers if `state` is finished."""
        if state.phase != "done":
            return not (self._has_small and self.shelf.is_empty())
        assert state.tally is not None
        names = (piece_name(self._goal, each) for each in np.flatnonzero(state.tally.has_rows))
        return all(self.shelf.piece(name, False) for name in names)

    def estimated_seconds(self) -> float:
        return self.whole.estimated_seconds()

    def work(self) -> Work:
        """In closed form a shard is solved in NumPy, so only the large groups gain from a GPU."""
        whole, share = self.whole.work(), self._large_rows / self.problem.layout.n_rows
        share = share if self.problem.closed_form else 1
        return Work(whole.cores, share * whole.host + (1 - share) * whole.cores, share * whole.gpu)

    def seconds_a_row(self) -> float:
        return self.whole.seconds_a_row()

    def memory_estimate(self) -> int:
        """That of the driver, on the large groups or on part of a shard; and two shards' rows."""
        problem, manifold, layout = self.problem, self.problem.manifold, self.problem.layout
        rows = min(2 * self.shard_rows, layout.n_rows)
        rows = min(rows, rows_in_closed_form(manifold)) if problem.closed_form else rows
        count = min(problem.n_groups, ceil(GROUP_DIMENSIONS / manifold.dim))
        part = layout._replace(n_rows=rows, n_groups=count)
        driver = Solver(manifold, self._settings, part).memory_estimate()
        driver = max(driver, self._of_large.memory_estimate() if self._of_large else LIBRARY_BYTES)
        width = manifold.coordinates.width
        numbers = 6 * min(2 * self._spool_blocks * layout.block_rows, layout.n_rows) * (width + 4)
        numbers += problem.extras.per_point * problem.n_groups * width
        return driver + 8 * numbers + GROUP_BYTES * problem.n_groups

    def _solver_of(self, groups: np.ndarray) -> Solver:
        init = None if self._init is None else self._init[groups]
        settings = self._settings.model_copy(update={"init": init})
        layout = self.problem.layout._replace(n_groups=len(groups))
        return solver_of_means(self.problem.manifold, settings, layout, Extras())

    def _after_shards(self, state: ShardState) -> ShardState:
        if self._of_large is None:
            return self._ending(state)
        return replace(state, phase="large", large=self._of_large.start())

    def _ending(self, state: ShardState) -> ShardState:
        return replace(state, phase="statistics" if self.problem.extras.per_point else "done")

    def _pieces(self, state: ShardState, reason: str | None) -> Pieces:
        assert state.tally is not None
        shape, absent = self.problem.manifold.coordinates.shape, None
        of_large = Piece.blank(
            len(self.large), shape, Verdict("not_converged", reason or "", "local")
        )
        if reason is not None:
            absent = of_large.wordings[0]
        if (solver := self._of_large) and state.large:
            is_done = state.large.phase == "done"
            found = (
                solver.solution(state.large)
                if is_done
                else solver.estimate(state.large, reason or "")
            )
            of_large = Piece.of(found) if found else of_large
        where = self.shelf, self._goal, self.edges, state.tally.has_rows
        return Pieces(self.edges, Shelved(*where, shape, self.large, of_large, absent))

    def _solution(self, state: ShardState, reason: str | None) -> Solution:
        problem, nobody = self.problem, np.zeros(0)
        return Solution(
            means=nobody.reshape(0, *problem.manifold.coordinates.shape),
            variances=nobody,
            error_estimates=nobody,
            statuses=[],
            reasons=[],
            minima=[],
            rounds=state.rounds,
            rows_read=state.rows_read,
            all_rows_read=True,
            method="full" if problem.settings.method == "auto" else problem.settings.method,
            geodesics="closed_form" if problem.closed_form else "georce",
            pieces=self._pieces(state, reason),
        )


def _edges(sizes: np.ndarray, rows: int) -> np.ndarray:
    """The first group of each shard, and the number of groups. A shard has under 2·`rows` rows."""
    ends = np.cumsum(np.where(sizes > rows, 1, np.maximum(sizes, 1)))
    return np.unique(np.r_[0, ends.searchsorted(np.arange(rows, ends[-1], rows)) + 1, len(sizes)])
