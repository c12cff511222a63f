"""A run's progress on stderr: a live bar in a terminal, plain lines anywhere else."""

from __future__ import annotations

import time
from typing import TYPE_CHECKING, Self

from rich import progress as bars
from rich.console import Console
from rich.table import Column

from georce.pipeline.run.listener import Listener
from georce.storage.redaction import shown

if TYPE_CHECKING:
    from georce.solver.protocol import Progress

# A log should show that a long step is alive, without growing by more than a page a minute.
LINE_SECONDS = 5.0

# Most runs end within this many rounds, and each is shown. Later ones are shown by time.
LISTED_ROUNDS = 30

# The solver's phases that are not counted as rounds.
_STEPS = {
    "seed": "Choosing a start",
    "newton": "Taking Newton steps",
    "proof": "Proving the minimum global",
    "multistart": "Choosing more starts",
    "hessian": "Measuring the Hessian",
    "statistics": "Statistics at the mean",
    "hops": "Trying nearby minima",
    "confidence": "Confidence region",
    "done": "Writing the result",
}


class Display(Listener):
    """Shows progress while it is entered, and remembers the MLflow link for the summary."""

    def __init__(self, console: Console | None = None) -> None:
        self.link: str | None = None
        self.ui_command: str | None = None
        self._console = console or Console(stderr=True)
        # Also what others print while the bar is live: a broken path or command cannot be copied.
        self._console.soft_wrap = True
        self._is_live = self._console.is_interactive
        self._bar = bars.Progress(
            bars.SpinnerColumn(),
            bars.TextColumn("{task.description}", markup=False, table_column=Column(no_wrap=True)),
            bars.BarColumn(bar_width=24),
            bars.TaskProgressColumn(),
            bars.TimeElapsedColumn(),
            bars.TimeRemainingColumn(),
            console=self._console,
            transient=True,
            refresh_per_second=5,
            redirect_stdout=False,
        )
        self._task: bars.TaskID | None = None
        self._step = ""
        self._rounds: int | None = None
        self._printed_at = time.monotonic()

    def __enter__(self) -> Self:
        if self._is_live:
            self._bar.start()
            self._show("Starting")
        return self

    def __exit__(self, *exception: object) -> None:
        if self._is_live:
            self._bar.stop()

    def stage(self, text: str) -> None:
        self._print(text, "dim")
        self._show(shown(text).partition(": ")[0])

    def reading(self, done: int, total: int | None) -> None:
        self._show(self._step, done, total)

    def solving(self, progress: Progress, batches_done: int, batches: int) -> None:
        if self._rounds is None:
            self._rounds = progress.rounds if batches else 0
        step = _STEPS.get(progress.phase, f"Round {progress.rounds + 1} ({progress.phase})")
        if batches > 1:
            self._show(step, batches_done, batches)
        elif not batches:
            self._show(step)
        if not batches and progress.rounds > self._rounds:
            self._rounds = progress.rounds
            if progress.rounds <= LISTED_ROUNDS or self._line_is_due():
                self._print(_round_line(progress))

    def tracked(self, link: str, ui_command: str | None) -> None:
        self.link, self.ui_command = link, ui_command
        self._print(f"MLflow: {link}" + (f" (start `{ui_command}` first)" if ui_command else ""))

    def warn(self, text: str) -> None:
        self._print(text, "yellow")

    def _show(self, step: str, done: int = 0, total: int | None = None) -> None:
        is_new, self._step = step != self._step, step
        if self._is_live:
            is_new = is_new or not done  # a task cannot go back to having no total
            if is_new and self._task is not None:
                self._bar.remove_task(self._task)
            if is_new or self._task is None:
                self._task = self._bar.add_task(step, total=total)
            self._bar.update(self._task, completed=done, total=total)
        elif done and done != total and self._line_is_due():
            self._print(f"{step}, {done / total:.0%}" if total else f"{step}, {done:,} so far")

    def _line_is_due(self) -> bool:
        return time.monotonic() - self._printed_at >= LINE_SECONDS

    def _print(self, text: str, style: str | None = None) -> None:
        self._printed_at = time.monotonic()
        self._console.print(shown(text), style=style, markup=False, emoji=False, highlight=False)


def _round_line(progress: Progress) -> str:
    figures = (
        ("energy", progress.energy, "<12.8g"),
        ("error", progress.error_estimate, ".1e"),
        ("target", progress.target, ".1e"),
        ("rows read", progress.rows_read, ","),
    )
    known = [f"{name} {value:{form}}" for name, value, form in figures if value is not None]
    return "  ".join([f"round {progress.rounds:>3}", *known])
