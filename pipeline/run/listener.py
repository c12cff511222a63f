"""What a run tells its user while it goes."""

from __future__ import annotations

import logging
import time
from typing import TYPE_CHECKING

from georce.storage.redaction import shown

if TYPE_CHECKING:
    from georce.solver.protocol import Progress

logger = logging.getLogger("georce")


# A step that has been silent for this long says that it is still at work.
SILENT_SECONDS = 10.0

# The solver's phases that are not counted as rounds.
_STEPS = {
    "seed": "Choosing a start",
    "fans": "Mapping the minima with fans of geodesics",
    "survey": "Surveying for the lowest minimum",
    "newton": "Taking Newton steps",
    "proof": "Proving the minimum global",
    "multistart": "Choosing more starts",
    "hessian": "Measuring the Hessian",
    "probe": "Measuring how the rows' Hessians differ",
    "gather": "Bringing each group's rows together",
    "groups": "Solving the groups",
    "statistics": "Statistics at the mean",
    "hops": "Trying nearby minima",
    "confidence": "Confidence region",
    "done": "Writing the result",
}


class Listener:
    """Passes events to the `georce` logger. The command line overrides this with a display."""

    def __init__(self) -> None:
        self.earlier_seconds = 0.0  # the time of the run's earlier starts
        self._step, self._how_far = "Starting", ""
        self._step_began = self._spoke = time.monotonic()

    def stage(self, text: str) -> None:
        """A step of unknown length has begun."""
        self._say(text)
        self._show(shown(text).partition(": ")[0])

    def reading(self, done: int, total: int | None) -> None:
        """Part of the input has been stored."""
        self._show(self._step, done, total)

    def solving(self, progress: Progress, batches_done: int, batches: int) -> None:
        """A batch has come in or, when `batches` is 0, a round has ended."""
        step = _STEPS.get(progress.phase, f"Round {progress.rounds + 1} ({progress.phase})")
        if batches != 1:
            self._show(step, batches_done, batches or None)

    def alive(self, eta_seconds: float | None) -> None:
        """Time has passed. This comes from another thread."""
        if (now := time.monotonic()) - self._spoke >= SILENT_SECONDS:
            left = "" if eta_seconds is None else f"; {time_left(eta_seconds)}"
            self._say(f"{self._step}{self._how_far}, for {duration(now - self._step_began)}{left}")

    def tracked(self, link: str, ui_command: str | None) -> None:
        """The run has appeared in MLflow. `ui_command` serves the link, if no server does."""
        logger.info("MLflow: %s", link)

    def warn(self, text: str) -> None:
        """Something went wrong or changed, which the user should know."""
        logger.warning(shown(text))

    def _say(self, text: str) -> None:
        self._spoke = time.monotonic()
        logger.info(shown(text))

    def _show(self, step: str, done: int = 0, total: int | None = None) -> None:
        if step != self._step:
            self._step, self._step_began = step, time.monotonic()
        self._how_far = "" if not done else f", {done / total:.0%}" if total else f", {done:,} rows"


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def time_left(seconds: float) -> str:
    return f"about {duration(seconds)} left"
