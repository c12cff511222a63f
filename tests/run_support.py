"""What the tests of runs share: small data sets, an oracle, and ways to call and stop georce."""

import json
import signal
import socket
import sqlite3
import sys
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from georce.pipeline.cli import commands
from georce.pipeline.run.listener import Listener

GEORCE = [sys.executable, "-m", "georce.pipeline.cli"]
UNTRACKED = ["--set", "tracking.enabled=false"]
PLACES = ["--data", "places.csv", "--manifold", "sphere", "--coords", "latlon"]
PLACES += ["--columns", "lat,lon"]
TIMEOUT_SECONDS = 300


class Outcome(NamedTuple):
    code: int
    stdout: str
    stderr: str


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Calls the command line in this process, in an empty current folder."""
    monkeypatch.chdir(tmp_path)
    # It would change the threads and the compilation cache of every later test.
    monkeypatch.setattr("georce.workers.devices.configure_process", lambda: None)

    def call(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            commands.main([str(each) for each in arguments])
        return Outcome(stop.value.code, *capsys.readouterr())

    return call


class Recorder(Listener):
    """Keeps the warnings, and sends `signal_number` to this process once `stop(...)` holds."""

    def __init__(self, stop=None, signal_number=signal.SIGINT):
        super().__init__()
        self.warnings, self.batches = [], []
        self._stop, self._signal_number = stop, signal_number

    def warn(self, text):
        self.warnings.append(text)

    def solving(self, progress, batches_done, batches):
        if batches:
            self.batches.append((progress.rounds, batches_done))
        if self._stop and self._stop(progress.rounds, batches_done, batches):
            signal.raise_signal(self._signal_number)


def write_places(path="places.csv", n=300, seed=0):
    """Weighted places in three countries. Returns (latitude and longitude, weights, labels)."""
    rng = np.random.default_rng(seed)
    points = rng.normal([35, 20], [15, 30], (n, 2)).clip([-89, -179], [89, 179]).round(5)
    weights, labels = rng.integers(1, 100, n), rng.choice(["NA", "007", "[red]"], n)
    rows = zip(labels, *points.T, weights, strict=True)
    lines = ["country,lat,lon,people", *(",".join(map(str, row)) for row in rows)]
    Path(path).write_text("\n".join(lines) + "\n")
    return points, weights, labels


def unit(latlon):
    latitude, longitude = np.radians(np.asarray(latlon, float)).T
    ring = np.cos(latitude)
    return np.stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)], -1)


def angles_from(mean, latlon):
    points, centre = unit(latlon), unit(mean)
    return np.arctan2(np.linalg.norm(np.cross(points, centre), axis=-1), points @ centre)


def assert_is_sphere_mean(mean, latlon, weights=None, tol=1e-6):
    """The weighted logarithms at the mean cancel, to within `tol` of the spread."""
    points, centre, angles = unit(latlon), unit(mean), angles_from(mean, latlon)
    logs = (points - np.outer(points @ centre, centre)) / np.sinc(angles / np.pi)[:, None]
    spread = np.sqrt(np.average(angles**2, weights=weights))
    assert np.linalg.norm(np.average(logs, axis=0, weights=weights)) <= tol * spread


def read_result(folder):
    def refuse(constant):
        raise AssertionError(f"{constant} is not strict JSON")

    return json.loads(Path(folder, "result.json").read_text(), parse_constant=refuse)


def snapshot(folder):
    """Every file under `folder`, with its bytes and the time of its last change."""
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in files}


def query(database, statement):
    """Rows straight from MLflow's database, where a duplicate cannot hide behind the client."""
    with closing(sqlite3.connect(database)) as connection:
        return connection.execute(statement).fetchall()


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]
