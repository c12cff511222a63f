"""Brings an MLflow run up to date with a record. The only module that imports MLflow.

An attempt sends just what MLflow lacks, so it can be repeated after a failure or on a resume
without making a second run or a second point on a curve.
"""

import hashlib
import json
import math
import os
import tempfile
import time
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import Any

from mlflow import MlflowClient
from mlflow.entities import Dataset, DatasetInput, Experiment, InputTag, Metric, Param, Run, RunTag
from mlflow.exceptions import MlflowException

from georce.pipeline.report.convergence_plot import convergence_png
from georce.pipeline.run.history import HistoryRow
from georce.pipeline.tracking import messages
from georce.pipeline.tracking.messages import Record

KEY_TAG = "georce.run"
# Every other column of the history is a curve.
NOT_CURVES = ("round", "time", "phase")

# The shortest limit on a value among MLflow servers still in use.
MAX_VALUE_CHARACTERS = 500
# Likewise for a tag, less room for the seal.
MAX_DESCRIPTION_CHARACTERS = 4900

# Opens the UI on its view for training runs, not on the one for language models.
_EXPERIMENT_TAGS = {"mlflow.experimentKind": "custom_model_development"}
_SQLITE = "sqlite:///"
_DESCRIPTION_TAG = "mlflow.note.content"
_SEAL = "\n\n[georce]: #"  # Markdown shows no link definition


class Delivery:
    """The state of one record's way into MLflow."""

    def __init__(self, record: Record) -> None:
        self._record = record
        self.run_id: str | None = None
        self.experiment_id: str | None = None
        self.experiment: str | None = None
        self._steps: dict[str, set[int]] = {}
        self._artifacts: dict[str, str] = {}

    def attempt(self) -> None:
        """Send what is missing. The status goes last, once all else has been tried."""
        record = self._record
        if record.uri.startswith(_SQLITE):
            _create_database(Path(record.uri.removeprefix(_SQLITE)))
        if not record.key:
            return
        client = MlflowClient(record.uri)
        run = client.get_run(self.run_id) if self.run_id else self._find_or_create(client)
        self.run_id, self.experiment_id = run.info.run_id, run.info.experiment_id
        if record.status == "RUNNING" != run.info.status:
            client.update_run(run.info.run_id, status="RUNNING")
        self._describe(client, run)
        self._log_metrics(client, run)
        try:
            self._log_artifacts(client, run)
        finally:  # their store is another service, whose failure must not leave the run running
            if record.status not in (None, "RUNNING", run.info.status):
                client.set_terminated(run.info.run_id, record.status)

    def _find_or_create(self, client: MlflowClient) -> Run:
        record = self._record
        # A deleted experiment keeps its name, and restoring it would bring back its runs.
        names = (record.experiment + f"-{number}" * (number > 1) for number in count(1))
        experiments = (_experiment(client, name, record.uri) for name in names)
        chosen = next(each for each in experiments if each.lifecycle_stage == "active")
        experiment, self.experiment = chosen.experiment_id, chosen.name
        found = client.search_runs([experiment], f"tags.`{KEY_TAG}` = '{record.key}'")
        if found:
            return client.get_run(found[-1].info.run_id)
        began = min([time.time(), *(row["time"] for row in record.history[:1])])
        return client.create_run(experiment, int(began * 1000), {KEY_TAG: record.key}, record.name)

    def _describe(self, client: MlflowClient, run: Run) -> None:
        record, logged = self._record, run.data.params
        parameters = {key: _text(value) for key, value in record.parameters.items()}
        tags = {key: _text(value) for key, value in record.tags.items()}
        # MLflow never changes a parameter, so what a resume changed becomes a tag.
        for key, value in parameters.items():
            if logged.get(key, value) != value or f"resumed.{key}" in run.data.tags:
                tags[f"resumed.{key}"] = value
        # A description that the user has written or edited is theirs.
        shown = run.data.tags.get(_DESCRIPTION_TAG)
        if record.description and (not shown or shown == _sealed(shown.rpartition(_SEAL)[0])):
            tags[_DESCRIPTION_TAG] = _sealed(record.description[:MAX_DESCRIPTION_CHARACTERS])
        new_parameters = [Param(*item) for item in parameters.items() if item[0] not in logged]
        new_tags = [RunTag(*item) for item in tags.items() if item not in run.data.tags.items()]
        if new_parameters or new_tags:
            client.log_batch(run.info.run_id, params=new_parameters, tags=new_tags)
        if record.dataset and not (run.inputs and run.inputs.dataset_inputs):
            client.log_inputs(run.info.run_id, [_dataset_input(record.dataset)])

    def _log_metrics(self, client: MlflowClient, run: Run) -> None:
        record, run_id = self._record, run.info.run_id
        points: list[tuple[str, Any, int, float]] = [
            (name, value, row["round"], row["time"])
            for row in record.history
            for name, value in _curves(row)
        ]
        last, now = record.history[-1]["round"] if record.history else 0, time.time()
        # Taken out while the request is under way: after a failure, only MLflow knows what it has.
        steps, self._steps = self._steps, {}
        for name in run.data.metrics.keys() - steps.keys():
            steps[name] = {point.step for point in client.get_metric_history(run_id, name)}
        metrics = []
        for name, value, step, seconds in points:
            if value is not None and step not in steps.setdefault(name, set()):
                steps[name].add(step)
                metrics.append(Metric(name, float(value), int(seconds * 1000), step))
        latest = run.data.metrics | {each.key: each.value for each in metrics}
        for name, value in record.totals.items():
            if value is not None and value != latest.get(name):
                metrics.append(Metric(name, float(value), int(now * 1000), last))
        if metrics:
            client.log_batch(run_id, metrics=metrics)
        self._steps = steps

    def _log_artifacts(self, client: MlflowClient, run: Run) -> None:
        changed = dict(self._record.artifacts.items() - self._artifacts.items())
        if not changed:
            return
        with tempfile.TemporaryDirectory() as folder:
            for name, text in changed.items():
                Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
                Path(folder, name).write_text(text, encoding="utf-8")
            if "history.csv" in changed:
                Path(folder, "convergence.png").write_bytes(convergence_png(self._record.history))
            client.log_artifacts(run.info.run_id, folder)
        self._artifacts |= changed


def _curves(row: HistoryRow) -> Iterator[tuple[str, Any]]:
    yield from (item for item in row.items() if item[0] not in NOT_CURVES)
    # MLflow's axes are linear, on which an error that falls by digits is a flat line after a round.
    error, target = row.get("error_estimate"), row.get("target")
    if error and target:
        yield "convergence/log10_error", math.log10(error)
        yield "convergence/log10_target", math.log10(target)
        yield "convergence/digits_to_go", math.log10(error) - math.log10(target)


def _sealed(text: str) -> str:
    """`text` with its digest, by which a later edit shows."""
    return f"{text}{_SEAL}{hashlib.sha256(text.encode()).hexdigest()[:8]}"


def _create_database(path: Path) -> None:
    """Build it aside, since MLflow cannot open one whose creation was cut short or raced.

    This takes MLflow's one private class. If that changes, the client builds the database in place.
    """
    if path.exists():
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder, path.name)
        try:
            from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

            SqlAlchemyStore(f"{_SQLITE}{draft}", _artifact_root(path)).engine.dispose()
        except (ImportError, TypeError, AttributeError):
            return
        beside = path.with_name(f".{path.name}.{os.getpid()}")
        beside.write_bytes(draft.read_bytes())
    try:
        os.link(beside, path)
    except OSError:  # another run was first, or this file system has no links
        if not path.exists():
            beside.rename(path)
    beside.unlink(missing_ok=True)


def _artifact_root(database: Path) -> str:
    return (database.parent / "mlartifacts").as_uri()


def _experiment(client: MlflowClient, name: str, uri: str) -> Experiment:
    if (experiment := client.get_experiment_by_name(name)) is not None:
        return experiment
    location = _artifact_root(Path(uri.removeprefix(_SQLITE))) if uri.startswith(_SQLITE) else None
    try:
        return client.get_experiment(client.create_experiment(name, location, _EXPERIMENT_TAGS))
    except MlflowException:
        if (experiment := client.get_experiment_by_name(name)) is None:
            raise
        return experiment  # another run created it meanwhile


def _dataset_input(points: messages.Dataset) -> DatasetInput:
    name, digest, url, profile = points
    kind = url.partition("://")[0] if "://" in url else "local"
    dataset = Dataset(name, digest, kind, json.dumps({"uri": url}), profile=json.dumps(profile))
    return DatasetInput(dataset, [InputTag("mlflow.data.context", "points")])


def _text(value: Any) -> str:
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= MAX_VALUE_CHARACTERS else text[: MAX_VALUE_CHARACTERS - 1] + "…"
