"""Keeps a run's position and its metric history, and stores both as checkpoints."""

import time
from collections.abc import Callable
from typing import Any

from georce.errors import InputError
from georce.pipeline.config import Config
from georce.pipeline.coordinator import Position
from georce.pipeline.result import plain
from georce.pipeline.run import run_folder
from georce.pipeline.run.identity import FREE_SETTINGS
from georce.pipeline.run.run_folder import History, RunFolder
from georce.solver.checkpoint import codec, version1, version2, version3
from georce.solver.driver import Solver
from georce.solver.groups.driver import ByShards
from georce.solver.protocol import Progress
from georce.solver.solvers import AnySolver
from georce.storage.checkpoints import FORMAT_VERSION, Checkpoint, Checkpoints
from georce.storage.locks import Lock
from georce.workers.tree import Part

# Where the store is slow or the state large, checkpoints are spaced to take this share of the time,
MAX_SAVING_SHARE = 0.1
# but never further than this, which bounds the work that a crash can cost.
LONGEST_PAUSE_SECONDS = 60.0


class Journal:
    """The newest position of a run. It begins at the last sound checkpoint, if there is one.

    `solver` is the one that can go on from there.
    """

    def __init__(
        self,
        folder: RunFolder,
        lock: Lock | None,
        solver: AnySolver,
        config: Config,
        notify: Callable[[str], None],
        began: float | None = None,
    ) -> None:
        """Without a `lock` it can only be read. `began` is when this start did, if before now."""
        self._folder, self._lock, self.solver = folder, lock, solver
        self._checkpoints = Checkpoints(folder.path(run_folder.CHECKPOINTS))
        self._interval = config.output.checkpoint_seconds
        self._goal = config.solver.model_dump(include=FREE_SETTINGS)
        self._goal |= config.output.extras.model_dump()

        self._digested: tuple[Any, str] | None = None

        checkpoint = self._checkpoints.latest(notify)
        self.restored = checkpoint is not None
        self.position = self._position_in(checkpoint) if checkpoint else Position(solver.start())
        self.progress = self.solver.progress(self.position.state)[-1]
        self.history: History = checkpoint.header["history"] if checkpoint else []
        self._saved = self.position if checkpoint else None
        self.saved_seconds: float = checkpoint.header.get("seconds", 0) if checkpoint else 0
        self.earlier_seconds, self._began = self.saved_seconds, began or time.monotonic()
        self._last_cost = 0.0
        self.start_clock()

    @property
    def seconds(self) -> float:
        """The time of all starts, less what a crash has cost."""
        return self.earlier_seconds + time.monotonic() - self._began

    def start_again(self) -> None:
        self.position = Position(self.solver.start())
        self.progress, self.history = self.solver.progress(self.position.state)[-1], []

    def start_clock(self) -> None:
        """Count time from now, so that the wait for workers is not charged to the next round."""
        self._due = time.monotonic() + self._interval
        self._mark = time.monotonic(), self.progress.rows_read

    def record(self, position: Position) -> list[Progress]:
        """Move on to `position`, and give the steps to it."""
        steps = [self.progress]
        if position.batches_done == 0:
            steps = self.solver.progress(position.state)
            self._extend_history(self.progress.phase, steps)
            self.progress = steps[-1]
        self.position = position
        return steps

    def save_if_due(self) -> None:
        if time.monotonic() >= self._due:
            self.save()

    def save(self) -> None:
        """Store the position, unless it is stored already."""
        position, began = self.position, time.monotonic()
        if position is self._saved:
            return
        # A signal may have come between a round's row and its position.
        history = [row for row in self.history if row["round"] <= position.state.rounds]
        header = {"goal": self._goal, "batches_done": position.batches_done, "history": history}
        header["seconds"] = seconds = round(self.seconds, 3)
        arrays = codec.encode("state", position.state)
        if position.parts:
            header["plan"] = self._digest(position.state)
            header["parts"] = [[start, stop] for start, stop, _ in position.parts]
        for start, _, answer in position.parts:
            arrays |= codec.encode(f"answer/{start}", answer)
        assert self._lock is not None
        self._lock.verify()
        self._checkpoints.save(Checkpoint(header, arrays))
        self._folder.write_history(history)
        self._saved, self.saved_seconds, now = position, seconds, time.monotonic()
        # One slow save was the store's bad moment. Two in a row are its pace.
        cost, self._last_cost = min(now - began, self._last_cost), now - began
        pause = max(self._interval, min(cost / MAX_SAVING_SHARE, LONGEST_PAUSE_SECONDS))
        self._due = now + (pause if self._interval else 0)

    def _position_in(self, checkpoint: Checkpoint) -> Position:
        tag, is_old = str(checkpoint.arrays.get("state/")), checkpoint.version == 1
        if (
            isinstance(self.solver, ByShards) and tag != "shards"
        ):  # it began with all groups at once
            self.solver = self.solver.whole
        solver, header = self.solver, checkpoint.header
        try:
            state: Any
            if is_old and isinstance(solver, Solver):
                state = version1.migrate(solver.problem, checkpoint.arrays)
            else:
                arrays = checkpoint.arrays
                for version, migration in ((2, version2), (3, version3)):
                    arrays = migration.migrate(arrays) if checkpoint.version <= version else arrays
                state = codec.decode("state", arrays)
            is_done = state.phase == "done"
        except (AttributeError, KeyError, TypeError):
            raise InputError(
                f"The checkpoints in {self._folder.shown} are from another version of georce. "
                f"Resume with that version, or delete {run_folder.CHECKPOINTS}/ to compute afresh."
            ) from None
        if tag == "shards" and not isinstance(solver, ByShards):  # statistics are now asked for
            return Position(solver.start())
        if header["goal"] != self._goal or (checkpoint.version < FORMAT_VERSION and not is_done):
            return Position(solver.reopen(state))
        # A round that is now cut into other batches would skip or double rows, so it starts again.
        has_parts = "parts" in header and checkpoint.version == FORMAT_VERSION
        if not has_parts or header["plan"] != self._digest(state):
            return Position(state)
        parts = (
            Part(start, stop, codec.decode(f"answer/{start}", checkpoint.arrays))
            for start, stop in header["parts"]
        )
        return Position(state, tuple(parts))

    def _digest(self, state: Any) -> str:
        """Of the state's round. It reads every batch, so all of a round's checkpoints share it."""
        if self._digested is None or self._digested[0] is not state:
            self._digested = state, codec.digest(self.solver.plan(state))
        return self._digested[1]

    def _extend_history(self, phase: str, steps: list[Progress]) -> None:
        last = self.history[-1]["round"] if self.history else 0
        if steps[-1].rounds <= last:
            return
        (since, rows_before), now = self._mark, time.monotonic()
        self._mark = now, steps[-1].rows_read
        rate = round((steps[-1].rows_read - rows_before) / max(now - since, 1e-6), 1)
        for progress in steps:
            row: dict[str, Any] = {"round": progress.rounds, "phase": phase}
            row |= {"time": round(time.time(), 3), "rows_per_second": rate}
            others = (name for name in run_folder.HISTORY_COLUMNS if name not in row)
            self.history.append(
                plain(row | {name: getattr(progress, name, None) for name in others})
            )
