"""A run for each combination of a grid: on the same workers, and under one parent in MLflow."""

import hashlib
import json
import os
import re
import uuid
from collections.abc import Mapping
from itertools import product
from typing import Any, NamedTuple

from georce.errors import GeorceError, InputError
from georce.pipeline import runner
from georce.pipeline.config import Config, absolute, load_config, redacted
from georce.pipeline.result import Result, plain
from georce.pipeline.run import run_folder
from georce.pipeline.run.listener import Listener
from georce.pipeline.run.run_folder import RunFolder
from georce.pipeline.tracking import answer, updates
from georce.pipeline.tracking.messages import Record
from georce.pipeline.tracking.tracker import PARENT_TAG, Tracker
from georce.storage import files
from georce.workers import launch

TABLE = "sweep.csv"
COLUMNS = ("status", "error_estimate", "variance", "rounds", "rows_read", "seconds")
# More runs than this are a slip of the hand, and too many for MLflow to compare.
MOST_RUNS = 1000
# A folder's name stays readable, and well within what file systems allow.
NAME_CHARACTERS = 80

Grid = Mapping[str, list[Any]]


class Outcome(NamedTuple):
    values: dict[str, Any]
    name: str
    result: Result | GeorceError
    seconds: float | None = None

    @property
    def row(self) -> dict[str, Any]:
        """Its line of the table."""
        cells: dict[str, Any] = {key: _text(value) for key, value in self.values.items()}
        if isinstance(found := self.result, GeorceError):
            return cells | {"status": "failed", "run": self.name, "reason": str(found)}
        cells |= {name: getattr(found, name, self.seconds) for name in COLUMNS}
        return plain(cells | answer.metrics(found) | {"run": self.name, "reason": found.reason})


def sweep(
    path: str | os.PathLike[str] | None,
    overrides: Mapping[str, Any],
    grid: Grid,
    listener: Listener,
) -> tuple[RunFolder, list[Outcome]]:
    """Runs that are there already go on or stay as they are. One that fails stops no other."""
    configs = _configs(path, overrides, grid)
    first = configs[0][1]
    if first.output.dir is None:
        raise InputError("A sweep needs a folder for its runs. Name one with --out.")
    folder, outcomes = RunFolder(absolute(first.output.dir)), list[Outcome]()
    with (
        Tracker(first.tracking, listener, "this sweep's command") as parent,
        launch.keeping_workers(),
    ):
        parent.begin(_key(folder), _parent_record(first, folder, grid))
        parent.flush()
        try:
            for number, (values, config) in enumerate(configs, start=1):
                name = _name(values)
                listener.stage(f"Run {number} of {len(configs)}: {name}")
                child = _as_child(config, folder.path(name), name, parent.run_id)
                outcomes.append(_outcome(values, name, child, listener))
                rows = redacted([each.row for each in outcomes])
                folder.write_table(TABLE, rows, [*grid, *COLUMNS])
        except BaseException as error:
            parent.send(updates.at_stop(error))
            parent.flush(patient=False)
            raise
        parent.send(Record(status="FINISHED", artifacts=updates.artifacts(folder, TABLE)))
        parent.flush()
        if parent.link:
            listener.tracked(parent.link, parent.ui_command)
    return folder, outcomes


def _configs(path: Any, overrides: Mapping[str, Any], grid: Grid) -> list[tuple[Any, Config]]:
    """All of them are checked before the first runs."""
    if not grid:
        raise InputError("A sweep needs a grid, such as --grid 'solver.batch_size=[256,4096]'.")
    count = 1
    for key, values in grid.items():
        if not isinstance(values, list) or not values:
            raise InputError(f"--grid {key} needs a list of values, as in --grid '{key}=[A,B]'.")
        if key == "output.dir" or key.partition(".")[0] == "tracking":
            raise InputError(f"--grid {key}: a sweep's runs share one folder and one parent.")
        if len({_text(each) for each in values}) < len(values):
            raise InputError(f"--grid {key} lists a value twice.")
        count *= len(values)
    if count > MOST_RUNS:
        raise InputError(f"This grid has {count:,} runs, and the limit is {MOST_RUNS:,}.")
    combinations = [dict(zip(grid, each, strict=True)) for each in product(*grid.values())]
    return [(each, load_config(path, {**overrides, **each})) for each in combinations]


def _key(folder: RunFolder) -> str:
    """By which MLflow's parent run is found again."""
    if folder.holds_run():
        raise InputError(f"{folder.shown} holds a run. Give the sweep another folder with --out.")
    if not folder.has(run_folder.SWEEP):
        files.makedirs(folder.url)
        folder.write(run_folder.SWEEP, json.dumps({"run_id": uuid.uuid4().hex}) + "\n")
    try:
        return json.loads(folder.read(run_folder.SWEEP))["run_id"]
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{run_folder.SWEEP} in {folder.shown} is damaged. Delete it, and the runs get a new "
            "parent in MLflow."
        ) from None


def _parent_record(config: Config, folder: RunFolder, grid: Grid) -> Record:
    tags = {"georce.folder": str(folder)} | updates.chosen_tags(config.tracking)
    return Record(
        name=redacted(config.tracking.name or folder.name),
        status="RUNNING",
        parameters=redacted({f"grid.{key}": values for key, values in grid.items()}),
        tags=redacted(tags),
    )


def _name(values: Mapping[str, Any]) -> str:
    """It depends on the values alone, so that a grid can grow."""
    text = redacted(
        ",".join(f"{key.rpartition('.')[2]}={_text(each)}" for key, each in sorted(values.items()))
    )
    name = re.sub(r"[^\w=,.+-]+", "_", text)[:NAME_CHARACTERS]
    return name if name == text else f"{name}-{hashlib.sha256(text.encode()).hexdigest()[:6]}"


def _text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value)


def _as_child(config: Config, url: str, name: str, parent: str | None) -> Config:
    tags = config.tracking.tags | ({PARENT_TAG: parent} if parent else {})
    config = config.with_value("tracking", "tags", tags).with_value("tracking", "name", name)
    return config.with_value("output", "dir", url)


def _outcome(values: dict[str, Any], name: str, config: Config, listener: Listener) -> Outcome:
    try:
        result = runner.execute(config, listener, may_continue=True)
    except GeorceError as error:
        listener.warn(f"{name} failed: {error}")
        return Outcome(values, name, error)
    estimate = RunFolder(str(config.output.dir)).read_estimate()
    return Outcome(values, name, result, estimate.details.get("seconds") if estimate else None)
