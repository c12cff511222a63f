"""MLflow tracking that can neither stall nor fail a run.

MLflow lives in a child process, the uploader. Its import and its database take seconds, which
then pass beside the computation, and a server that hangs holds up nothing but the uploader.
"""

import os
import queue
import shlex
import subprocess
import sys
import threading
from contextlib import suppress
from dataclasses import replace
from typing import Any, Self

from georce.pipeline.config import SQLITE, Tracking, absolute, absolute_tracking_uri
from georce.pipeline.run.listener import Listener
from georce.pipeline.tracking.messages import Receipt, Record
from georce.storage.files import redact

DEFAULT_DATABASE = "runs/mlflow.db"
DEFAULT_UI_PORT = 5000  # MLflow's own
PARENT_TAG = "mlflow.parentRunId"

# Without this, a link opens in MLflow's view for language models.
TRAINING_VIEW = "?workflowType=machine_learning"

# The longest wait for the last delivery: the uploader may still be starting, on a busy machine.
PATIENT_SECONDS = 120.0
# The wait once the server has failed, or when the user has asked to stop.
BRIEF_SECONDS = 4.0

_MLFLOW_DEFAULTS = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "MLFLOW_DISABLE_AGENT_HINT": "1",
    # MLflow's own defaults hold each call to a dead server for minutes. The uploader retries.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "10",
}


def mlflow_environment() -> dict[str, str]:
    """Variables for a child process that imports MLflow."""
    search_path = os.pathsep.join(entry for entry in sys.path if entry)
    return {**_MLFLOW_DEFAULTS, **os.environ, "PYTHONPATH": search_path}


def tracking_uri(given: str | None) -> str:
    """`given`, else MLFLOW_TRACKING_URI, else SQLite in ./runs.

    A saved configuration has no credentials, so the variable also wins where it names the same
    server as `given`.
    """
    variable = os.environ.get("MLFLOW_TRACKING_URI")
    if variable and given in (None, redact(variable)):
        return absolute_tracking_uri(variable)
    return given or SQLITE + absolute(DEFAULT_DATABASE)


def under_active_run(options: Tracking) -> Tracking:
    """As a child of the MLflow run that the calling program has started, if it has."""
    mlflow = sys.modules.get("mlflow")
    if not (options.enabled and mlflow and (parent := mlflow.active_run())):
        return options
    uri = absolute_tracking_uri(mlflow.get_tracking_uri())
    if options.uri not in (None, uri, redact(uri)):
        return options
    changes = {"uri": uri, "tags": {PARENT_TAG: parent.info.run_id} | options.tags}
    if "experiment" not in options.model_fields_set:
        with suppress(Exception):  # a server that is down must not fail the run
            changes["experiment"] = mlflow.get_experiment(parent.info.experiment_id).name
    return options.model_copy(update=changes)


def is_server(uri: str) -> bool:
    return uri.startswith(("http://", "https://"))


def ui_port() -> int:
    text = os.environ.get("GEORCE_UI_PORT", "")
    return int(text) if text.isdecimal() else DEFAULT_UI_PORT


def ui_command(uri: str) -> str | None:
    """The command that serves the links to this store, if they need one."""
    if is_server(uri):
        return None
    is_default = uri == tracking_uri(None)
    return (
        "georce ui" if is_default else f"georce ui {shlex.quote(redact(uri).removeprefix(SQLITE))}"
    )


class Tracker:
    """Sends a run's record to the uploader. With tracking off, every method does nothing.

    `redelivery` is the command that the user can give to try again after a failure.
    """

    def __init__(self, options: Tracking, listener: Listener, redelivery: str) -> None:
        self.uri = tracking_uri(options.uri)
        self.run_id: str | None = None
        self.link: str | None = None
        self.ui_command = ui_command(self.uri)
        self._experiment, self._listener = options.experiment, listener
        self._outbox: queue.SimpleQueue[Record | None] = queue.SimpleQueue()
        self._changed = threading.Condition()
        self._sent = self._answered = 0
        self._warned = self._uploader_gone = False
        self._redelivery = redelivery
        self._uploader = self._start_uploader() if options.enabled else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._uploader:
            self._uploader_gone = True
            self._outbox.put(None)
            self._uploader.kill()
            self._uploader.wait()

    def prepare(self) -> None:
        """Have the default store's database created, if this is its first use."""
        self.send(Record(uri=self.uri))

    def begin(self, key: str, record: Record) -> None:
        """Find or create the MLflow run for `key`."""
        self.send(replace(record, uri=self.uri, experiment=self._experiment, key=key))

    def send(self, part: Record) -> None:
        """Add `part` to the record. Returns at once."""
        if self._uploader:
            self._sent += 1
            self._outbox.put(part)

    def flush(self, patient: bool = True) -> None:
        """Wait a bounded time for what was sent to arrive, and warn if it does not."""
        seconds = PATIENT_SECONDS if patient and not self._warned else BRIEF_SECONDS
        with self._changed:
            self._changed.wait_for(
                lambda: self._answered >= self._sent or self._uploader_gone, seconds
            )
            if patient and self._answered < self._sent:
                self._warn("its process ended" if self._uploader_gone else "no answer in time")

    def _start_uploader(self) -> subprocess.Popen[bytes]:
        uploader = subprocess.Popen(
            [sys.executable, "-P", "-m", "georce.pipeline.tracking.uploader"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,  # MLflow's log may quote a URI with its password
            env=mlflow_environment(),
            start_new_session=True,  # so that it outlives a Ctrl-C, and can record it
        )
        threading.Thread(target=self._write, args=(uploader.stdin,), daemon=True).start()
        threading.Thread(target=self._read, args=(uploader.stdout,), daemon=True).start()
        return uploader

    def _write(self, pipe: Any) -> None:
        with suppress(OSError), pipe:
            while (part := self._outbox.get()) is not None:
                pipe.write(part.encode())
                pipe.flush()

    def _read(self, pipe: Any) -> None:
        with suppress(ValueError), pipe:  # a killed uploader may leave half a line
            for line in pipe:
                self._note_receipt(Receipt.decode(line))
        with self._changed:
            self._uploader_gone = True
            self._changed.notify_all()

    def _note_receipt(self, receipt: Receipt) -> None:
        with self._changed:
            if receipt.run_id and not self.run_id:
                self.run_id = receipt.run_id
                local = f"http://127.0.0.1:{ui_port()}"
                home = redact(self.uri).rstrip("/") if is_server(self.uri) else local
                page = f"experiments/{receipt.experiment_id}/runs/{self.run_id}"
                self.link = f"{home}/#/{page}{TRAINING_VIEW}"
                if receipt.experiment != self._experiment:
                    self._listener.warn(
                        f"MLflow's experiment {self._experiment!r} was deleted, and its name stays "
                        f"taken until `mlflow gc`. This run goes to {receipt.experiment!r}."
                    )
                self._listener.tracked(self.link, self.ui_command)
            if receipt.error:
                self._warn(receipt.error)
            self._answered = receipt.messages
            self._changed.notify_all()

    def _warn(self, cause: str) -> None:
        if not self._warned:
            self._warned = True
            self._listener.warn(
                redact(
                    f"MLflow at {self.uri} is not taking this run's record ({cause}). The run is "
                    "not affected, and its history is kept in the run folder. Whatever is still "
                    f"missing at the end is delivered by: {self._redelivery}"
                )
            )
