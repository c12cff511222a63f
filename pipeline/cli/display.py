"""A run's progress on stderr: a live bar in a terminal, plain lines anywhere else."""

from __future__ import annotations

import time
from contextlib import suppress
from typing import TYPE_CHECKING, Self

from rich import progress as bars
from rich.console import Console
from rich.table import Column

from georce.pipeline.run.listener import Listener, time_left
from georce.storage.redaction import shown

if TYPE_CHECKING:
    from georce.solver.protocol import Progress

# Most runs end within this many rounds, and each is shown. Later ones are shown every few seconds.
LISTED_ROUNDS, LINE_SECONDS = 40, 5.0


class Display(Listener):
    """Shows progress while it is entered, and remembers the MLflow link for the summary."""

    def __init__(self, console: Console | None = None) -> None:
        super().__init__()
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
            bars.TextColumn("{task.fields[left]}", markup=False),
            console=self._console,
            transient=True,
            refresh_per_second=5,
            redirect_stdout=False,
        )
        self._task: bars.TaskID | None = None
        self._rounds: int | None = None
        self._left = ""

    def __enter__(self) -> Self:
        if self._is_live:
            self._bar.start()
            self._show("Starting")
        return self

    def __exit__(self, *exception: object) -> None:
        if self._is_live:
            self._bar.stop()

    def stage(self, text: str) -> None:
        super().stage(text)
        self._rounds = None  # another run may follow

    def solving(self, progress: Progress, batches_done: int, batches: int) -> None:
        super().solving(progress, batches_done, batches)
        if self._rounds is None:
            self._rounds = progress.rounds if batches else 0
        if not batches and progress.rounds > self._rounds:
            self._rounds = progress.rounds
            if progress.rounds <= LISTED_ROUNDS or time.monotonic() - self._spoke >= LINE_SECONDS:
                self._say(f"{_round_line(progress)}  {self._left}".rstrip(), None)

    def alive(self, eta_seconds: float | None) -> None:
        self._left = "" if eta_seconds is None else time_left(eta_seconds)
        if not self._is_live:
            super().alive(eta_seconds)
        elif self._task is not None:
            with suppress(KeyError):  # the step has just changed
                self._bar.update(self._task, left=self._left)

    def tracked(self, link: str, ui_command: str | None) -> None:
        self.link, self.ui_command = link, ui_command
        self._say(
            f"MLflow: {link}" + (f" (start `{ui_command}` first)" if ui_command else ""), None
        )

    def warn(self, text: str) -> None:
        self._say(text, "yellow")

    def _show(self, step: str, done: int = 0, total: int | None = None) -> None:
        is_new = step != self._step or not done  # a task cannot go back to having no total
        super()._show(step, done, total)
        if not self._is_live:
            return
        if is_new and self._task is not None:
            self._bar.remove_task(self._task)
        if is_new or self._task is None:
            self._task = self._bar.add_task(step, total=total, left=self._left)
        self._bar.update(self._task, completed=done, total=total)

    def _say(self, text: str, style: str | None = "dim") -> None:
        self._spoke = time.monotonic()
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
