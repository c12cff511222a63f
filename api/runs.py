"""Runs with a folder, checkpoints and tracking: `georce run` and `georce resume`, from Python."""

import os
import signal
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from georce.pipeline import runner
from georce.pipeline.result import Result
from georce.pipeline.run.interrupts import Interrupted
from georce.pipeline.run.listener import Listener


def run(
    config: str | os.PathLike[str] | Mapping[str, Any], overrides: Mapping[str, Any] | None = None
) -> Result:
    """Run a configuration: a YAML file, or a mapping of the same shape.

    `overrides` maps dotted keys to values, as in `{"solver.tol": 1e-4}`. The result's `folder`
    is the run folder. Progress and warnings go to the `georce` logger. A run that does not
    converge returns, and says so in `status`; bad input raises `InputError`. Inside
    `mlflow.start_run()`, it is logged as a child of that run.
    """
    with _sigterm_exits():
        return runner.start(config, overrides, Listener())


def resume(folder: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Result:
    """Continue the run in `folder` from its last checkpoint, or return its result.

    `overrides` may change the workers, the tracking, the outputs, `solver.tol`,
    `solver.max_rounds` and `solver.max_seconds`. Changed data, geometry or other solver keys raise
    `InputError`.
    """
    with _sigterm_exits():
        return runner.resume(os.fspath(folder), overrides, Listener())


@contextmanager
def _sigterm_exits() -> Iterator[None]:
    """Once the checkpoint is written, SIGTERM ends the caller's program as it would have."""
    try:
        yield
    except Interrupted as interrupted:
        if interrupted.signal_number == signal.SIGTERM:
            raise SystemExit(128 + signal.SIGTERM) from None
        raise
