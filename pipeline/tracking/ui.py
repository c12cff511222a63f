"""Serves MLflow's web interface for the store that runs were logged to."""

import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from http.client import HTTPConnection, HTTPException
from pathlib import Path

from georce.errors import GeorceError, InputError
from georce.pipeline.config import SQLITE, absolute, absolute_tracking_uri
from georce.pipeline.run.interrupts import Interrupts
from georce.pipeline.run.run_folder import RunFolder
from georce.pipeline.tracking import tracker
from georce.storage.files import redact

HOST = "127.0.0.1"

# The link is printed with no delay that a person would notice.
POLL_SECONDS = 0.2
# For the server to answer or to end: time to finish a request, yet Ctrl-C stays prompt.
STOP_SECONDS = 5.0

# Any other URL is a remote run folder.
TRACKING_SCHEMES = tuple(
    scheme + mark
    for scheme in ("http", "https", "sqlite", "postgresql", "mysql", "mssql")
    for mark in ("://", "+")
)


def store_at(location: str | None) -> str:
    """The tracking URI that `location` means: a run folder, a database, its folder, or a URI."""
    if location is None:
        return tracker.tracking_uri(None)
    if location.startswith(TRACKING_SCHEMES):
        return absolute_tracking_uri(location)
    folder = RunFolder(absolute(location))
    if folder.holds_run():
        options = folder.read_config().tracking
        if not options.enabled:
            raise InputError(
                f"The run in {folder.shown} was not tracked. Record it now with "
                f"`{folder.command('resume')} --set tracking.enabled=true`."
            )
        return tracker.tracking_uri(options.uri)
    path = Path(folder.url)
    return f"{SQLITE}{path / Path(tracker.DEFAULT_DATABASE).name if path.is_dir() else path}"


def serve(uri: str, port: int, tell: Callable[[str], None]) -> None:
    """Serve the store at `uri` on loopback until a signal arrives."""
    if tracker.is_server(uri):
        tell(f"These runs are on an MLflow server, which has its own interface: {redact(uri)}")
        return
    if uri.startswith(SQLITE) and not Path(uri.removeprefix(SQLITE)).is_file():
        raise InputError(
            f"There is no MLflow database at {uri.removeprefix(SQLITE)}. Give `georce ui` a run "
            "folder, or call it from the folder in which you called `georce run`."
        )
    _require_free(port)
    with Interrupts(), tempfile.TemporaryDirectory() as scratch:
        log = Path(scratch, "server.log")
        server = _start(uri, port, log)
        try:
            while server.poll() is None and not _answers(port):
                time.sleep(POLL_SECONDS)
            if server.poll() is None:
                page = f"http://{HOST}:{port}/#/experiments{tracker.TRAINING_VIEW}"
                tell(f"MLflow is at {page} until you press Ctrl-C.")
            server.wait()
            last_lines = "\n".join(log.read_text(errors="replace").splitlines()[-5:])
            raise GeorceError(redact(f"The MLflow server ended. Its last words:\n{last_lines}"))
        finally:
            _stop(server)


def _start(uri: str, port: int, log: Path) -> subprocess.Popen[bytes]:
    # The URI goes by the environment, because any user can read a command line.
    variables = {
        "MLFLOW_BACKEND_STORE_URI": uri,
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
        "MLFLOW_ENABLE_AI_GATEWAY": "false",
    }
    command = [sys.executable, "-m", "mlflow", "server", "--host", HOST, "--port", str(port)]
    with log.open("wb") as output:
        return subprocess.Popen(
            [*command, "--workers", "1"],
            env=tracker.mlflow_environment() | variables,
            cwd=log.parent,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )


def _stop(server: subprocess.Popen[bytes]) -> None:
    """End the server and the worker that it started."""
    with suppress(ProcessLookupError, subprocess.TimeoutExpired):
        os.killpg(server.pid, signal.SIGTERM)
        server.wait(STOP_SECONDS)
    with suppress(ProcessLookupError):
        os.killpg(server.pid, signal.SIGKILL)
    server.wait()


def _require_free(port: int) -> None:
    try:
        socket.create_server((HOST, port)).close()
    except OSError as error:
        raise InputError(
            f"Cannot use port {port} ({os.strerror(error.errno or 0)}). If `georce ui` is not "
            "running already, choose another with --port. Setting GEORCE_UI_PORT instead also "
            "changes the links that runs print."
        ) from None


def _answers(port: int) -> bool:
    connection = HTTPConnection(HOST, port, timeout=STOP_SECONDS)
    try:
        connection.request("GET", "/health")
        return connection.getresponse().status == 200
    except (OSError, HTTPException):
        return False
    finally:
        connection.close()
