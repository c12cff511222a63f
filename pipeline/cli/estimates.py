"""`georce status` of a run folder: the answer as it stands."""

import json
import time
from typing import Any

from georce.errors import GeorceError, InputError
from georce.pipeline.config import absolute
from georce.pipeline.report.summary import print_summary
from georce.pipeline.result import Result
from georce.pipeline.run import run_folder
from georce.pipeline.run.listener import duration, time_left
from georce.pipeline.run.run_folder import RunFolder
from georce.pipeline.run.watch import RUNNING, STOPPED, TICK_SECONDS

# A run that has missed this many rewritings of its estimate is more likely dead than busy.
MISSED_TICKS = 15


def is_folder(name: str) -> bool:
    """A job's id has no slash."""
    return "/" in name or RunFolder(absolute(name)).holds_run()


def show(location: str, as_json: bool) -> None:
    try:
        folder = RunFolder.at(location)
    except InputError as error:
        job = "" if is_folder(location) else " For a job, give --address too."
        raise InputError(f"{error}{job}") from None
    if as_json:
        print(folder.estimate_json() or "null\n", end="")
    elif (found := folder.read_estimate()) is None:
        print(f"The run in {folder.shown} has no estimate yet.")
    else:
        seconds, outlook = found.details.get("seconds"), _outlook(found, folder)
        if found.reason not in (RUNNING, STOPPED) and folder.has(run_folder.RESULT):
            found = folder.read_result()  # with its groups
        print_summary(found, seconds, outlook=outlook)


def of_job(location: str | None) -> Any:
    """Its estimate as JSON, if it has one and this machine can reach its folder."""
    try:
        return json.loads((location and RunFolder(location).estimate_json()) or "null")
    except (GeorceError, OSError, ValueError):
        return None


def _outlook(found: Result, folder: RunFolder) -> str | None:
    if found.reason != RUNNING:
        return None
    if (silence := time.time() - found.time) > MISSED_TICKS * TICK_SECONDS:
        return f"silent for {duration(silence)}. If it was killed: {folder.command('resume')}"
    return "running" if found.eta_seconds is None else f"running, {time_left(found.eta_seconds)}"
