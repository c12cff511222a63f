"""SIGINT and SIGTERM as an exception, so that a run can checkpoint on its way out."""

import signal
import threading
import time
from types import FrameType
from typing import Any, Self

SIGNALS = (signal.SIGINT, signal.SIGTERM)

# Wrappers such as `timeout` and `uv run` pass one Ctrl-C on twice. A later signal is meant.
ECHO_SECONDS = 2.0


class Interrupted(KeyboardInterrupt):
    """A signal asked the run to stop. Libraries let a KeyboardInterrupt pass."""

    def __init__(self, signal_number: int) -> None:
        super().__init__(signal.Signals(signal_number).name)
        self.signal_number = signal_number


class Interrupts:
    """While entered, a signal raises `Interrupted` at once, even in a wait for a hung worker."""

    def __init__(self) -> None:
        self._previous: dict[int, Any] = {}
        self._received: int | None = None
        self._received_at = 0.0

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            self._previous = {number: signal.getsignal(number) for number in SIGNALS}
        for number in self._previous:
            signal.signal(number, self._handle)
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        # Compiled code may turn the exception into one of its own.
        if error is not None and not isinstance(error, Interrupted):
            self.check()

    def check(self) -> None:
        """Raise again what a finalizer or a garbage-collection hook may have swallowed."""
        if self._received is not None:
            raise Interrupted(self._received)

    def _handle(self, number: int, frame: FrameType | None) -> None:
        if self._received is None or time.monotonic() - self._received_at > ECHO_SECONDS:
            self._received, self._received_at = number, time.monotonic()
            raise Interrupted(number)
