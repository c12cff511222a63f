"""Runs each case in a process of its own, and keeps what it measured."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from benchmarks.timing import Run
from georce.workers.devices import cpu_environment

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "benchmarks" / "results"
BUILD = ROOT / "build" / "benchmarks"
# These hold OpenBLAS to kernels that may be slower than the processor allows.
UNSET = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")


class Case(NamedTuple):
    """`measure` yields runs one by one, so that those before a failure are kept."""

    measure: Callable[[], Iterator[Run]]
    limit_seconds: float = 600
    pinned: bool = True
    files: tuple[str, ...] = ()  # that it reads from the data folder


class Records:
    """The saved runs of one section's cases, in its full or its quick form."""

    def __init__(self, section: str, quick: bool) -> None:
        self.section, self.quick = section, quick
        self.folder = RESULTS / ("quick" if quick else "full") / section

    def read(self, case: str) -> dict[str, Any]:
        path = self.folder / f"{case}.json"
        return json.loads(path.read_text()) if path.exists() else {}

    def write(self, case: str, record: dict[str, Any]) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        draft = self.folder / f"{case}.draft"
        draft.write_text(json.dumps(record, indent=1))
        draft.replace(self.folder / f"{case}.json")

    def runs(self, case: str, **wanted: Any) -> list[Run]:
        runs = self.read(case).get("runs", [])
        return [run for run in runs if wanted.items() <= run.items()]

    def first(self, case: str, **wanted: Any) -> Run:
        """Empty if there is no such run."""
        return next(iter(self.runs(case, **wanted)), {})


def run_apart(records: Records, name: str, case: Case, core: int | None) -> dict[str, Any]:
    environment = {key: value for key, value in os.environ.items() if key not in UNSET}
    command = [sys.executable, "-m", __name__, records.section, name, str(int(records.quick))]
    pinned = core is not None and case.pinned
    records.write(name, {"runs": []})
    began = time.monotonic()
    child = subprocess.Popen(
        [*command, *[str(core)] * pinned],
        cwd=ROOT,
        env=environment | cpu_environment(),
        stdout=sys.stderr,
    )
    try:
        failure = f"exit code {child.returncode}" if child.wait(case.limit_seconds) else None
    except subprocess.TimeoutExpired:
        failure = f"stopped after {case.limit_seconds:.0f} s"
    finally:
        if child.poll() is None:
            _kill_family(child)
    record = records.read(name) | {
        "failure": failure,
        "seconds": time.monotonic() - began,
        "date": time.strftime("%Y-%m-%d %H:%M"),
    }
    records.write(name, record)
    return record


def _kill_family(child: subprocess.Popen[bytes]) -> None:
    for process in psutil.Process(child.pid).children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            process.kill()
    child.kill()
    child.wait()


def _run_here(section: str, name: str, quick: str, core: str | None = None) -> None:
    if core is not None:
        os.sched_setaffinity(0, {int(core)})
    records, runs = Records(section, quick == "1"), []
    for run in import_module(f"benchmarks.{section}").cases(records.quick)[name].measure():
        runs.append(run)
        records.write(name, {"runs": runs})


if __name__ == "__main__":
    _run_here(*sys.argv[1:])
