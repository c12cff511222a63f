"""What a run shows of itself while it goes: its estimate, when it may end, and that it is alive."""

import threading
import time
from bisect import bisect_right
from collections.abc import Callable
from contextlib import suppress
from typing import Self

from georce.errors import GeorceError
from georce.pipeline.result import Result
from georce.pipeline.run import run_folder
from georce.pipeline.run.listener import Listener
from georce.pipeline.run.run_folder import RunFolder
from georce.solver.protocol import Progress

# Often enough to look live, and seldom enough to cost nothing on an object store.
TICK_SECONDS = 2.0
# The solver's guess at the pace counts as much as this much work that was timed. Without it, the
# first few rows would carry the time of compiling.
GUESS_SECONDS = 2.0
# Where an estimate is costly, as for very many groups, making them takes this share of the time.
ESTIMATING_SHARE = 0.05
# The reasons of an estimate: of a run that was alive when it was written, and of one that was not.
RUNNING = "The run has not finished."
STOPPED = "The run was stopped before it finished. Resume it to go on."


class Pace:
    """The time that is left, from the pace of the later half of the rows read in this start."""

    def __init__(self, seconds_a_row: float) -> None:
        self._guess = seconds_a_row
        self._rows: list[float] = []
        self._times: list[float] = []

    def seconds_left(self, progress: Progress, share_of_round: float = 0) -> float | None:
        in_round = share_of_round * (progress.round_rows or 0)
        rows, now = progress.rows_read + in_round, time.monotonic()
        if not self._rows or rows > 1.01 * self._rows[-1] - 0.01 * self._rows[0]:
            self._rows.append(rows)
            self._times.append(now)
        if progress.rows_left is None:
            return None
        mark = max(bisect_right(self._rows, (self._rows[0] + rows) / 2) - 1, 0)
        seconds, count = now - self._times[mark], max(rows - self._rows[mark], 0)
        pace = (seconds + GUESS_SECONDS) / (count + GUESS_SECONDS / self._guess)
        return round(pace * max(progress.rows_left - in_round, 0), 1)


class Watch:
    """While entered, it tells the listener and `estimate.json` how the run stands.

    It has a thread of its own, since the run's may be in one call for minutes.
    """

    def __init__(self, folder: RunFolder, listener: Listener) -> None:
        self.estimate: Result | None = None
        self.eta_seconds: float | None = None
        self.seconds: Callable[[], float] = float
        self._folder, self._listener = folder, listener
        self._is_over, self._writing, self._next_estimate = False, threading.Lock(), 0.0
        self._left = threading.Event()

    def __enter__(self) -> Self:
        threading.Thread(target=self._tick, name="georce-watch", daemon=True).start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._left.set()

    def renew(self, estimate: Callable[[], Result | None]) -> None:
        """Take a new estimate, if there is one yet. The first is written at once."""
        if (began := time.monotonic()) < self._next_estimate:
            return
        is_first, self.estimate = self.estimate is None, estimate()
        if self.estimate and self.estimate.table:
            self._next_estimate = began + (time.monotonic() - began) / ESTIMATING_SHARE
        if is_first:
            self._write_if_running()

    def end(self, last: Result | None, eta_seconds: float | None, seconds: float) -> None:
        """Write the last estimate of this start, if it has one."""
        self._is_over = True
        with self._writing:
            if last:
                self._write(last, eta_seconds, seconds)

    def _tick(self) -> None:
        while not self._left.wait(TICK_SECONDS):
            self._listener.alive(self.eta_seconds)
            # A store that is away holds up no line.
            if self.estimate and not self._writing.locked():
                threading.Thread(target=self._write_if_running, daemon=True).start()

    def _write_if_running(self) -> None:
        # The next checkpoint will meet the same fault, and report it.
        with self._writing, suppress(GeorceError, OSError):
            if self.estimate and not self._is_over:
                self._write(self.estimate, self.eta_seconds, self.seconds())

    def _write(self, estimate: Result, eta_seconds: float | None, seconds: float) -> None:
        more = {
            "eta_seconds": eta_seconds,
            "seconds": round(seconds, 3),
            "time": round(time.time(), 3),
        }
        text = estimate.changed(details={**estimate.details, **more}).to_json()
        self._folder.write(run_folder.ESTIMATE, text)
