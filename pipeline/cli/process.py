"""Sets this process up for a command that computes."""

import gc
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from importlib import import_module
from typing import TYPE_CHECKING

import typer

if TYPE_CHECKING:
    from georce.pipeline.cli.display import Display


@contextmanager
def displayed() -> Iterator["Display"]:
    # What custom code or a library prints must not get into the result.
    with exit_on_signal(), redirect_stdout(sys.stderr):
        load_libraries()

        from georce.pipeline.cli.display import Display

        with Display() as display:
            yield display


def load_libraries() -> None:
    """Set JAX up and import the run's code, out of the garbage collector's sight.

    Modules never become garbage, and searching them again and again is a fifth of a small run.
    """
    gc.disable()
    try:
        from georce.workers.devices import configure_process

        configure_process()
        import_module("georce.pipeline.runner")
        gc.freeze()
    finally:
        gc.enable()


@contextmanager
def exit_on_signal() -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt as interrupt:
        raise typer.Exit(128 + getattr(interrupt, "signal_number", signal.SIGINT)) from None
