"""A run has an answer at every moment: while it runs, when it is stopped, and when time is up."""
# ruff: noqa: F811

import json
import logging
import threading
from pathlib import Path

import numpy as np
import pytest
from run_support import Recorder, angles_from, command, read_result, write_places  # noqa: F401

import georce
from georce.pipeline import runner
from georce.pipeline.run import listener, watch
from georce.pipeline.run.interrupts import Interrupted
from georce.pipeline.run.run_folder import RunFolder
from georce.solver.protocol import Progress

POINTS = np.random.default_rng(1).normal([20, 10], 15, (60_000, 2)).clip(-89, 89)
CONFIG = {
    "data": "points.npy",
    "manifold": {"name": "sphere", "coords": "latlon"},
    "tracking": {"enabled": False},
    "output": {"dir": "out"},
}


@pytest.fixture(autouse=True)
def points(command):
    np.save("points.npy", POINTS)


def estimate():
    return json.loads(Path("out/estimate.json").read_text())


def stop_after(rounds, config=CONFIG, overrides=None):
    with pytest.raises(Interrupted):
        runner.start(config, overrides, Recorder(lambda done, *_: done >= rounds))


def test_a_stopped_run_leaves_an_estimate_within_its_error_and_a_report(command):
    stop_after(3)
    found = estimate()
    assert not Path("out/result.json").exists()
    assert (found["status"], found["rounds"], found["all_rows_read"]) == ("not_converged", 3, False)
    assert json.loads(command("status", "out", "--json").stdout) == found
    shown = command("status", "out")
    assert (shown.code, "Resume it" in shown.stdout, "3 rounds" in shown.stdout) == (0, True, True)
    assert command("report", "out").code == 0
    assert "has not finished" in Path("out/report.html").read_text()

    result = georce.resume("out")
    assert 0 < angles_from(result.mean, [found["mean"]])[0] <= found["error_estimate"] < 0.02
    assert found.keys() - read_result("out").keys() == {"eta_seconds", "seconds", "time"}
    assert estimate().items() >= (read_result("out") | {"eta_seconds": 0}).items()
    assert estimate()["seconds"] > found["seconds"]
    assert "has not finished" not in Path("out/report.html").read_text()
    assert all(hasattr(result, key) for key in read_result("out"))


def test_an_output_can_be_added_to_a_run_that_has_others():
    georce.run(CONFIG, {"output.confidence": 0.9})
    assert len(georce.resume("out", {"output.pga": 1}).pga["variances"]) == 1


def test_history_has_a_row_for_each_update():
    result = georce.run(CONFIG)
    rows = [row for row in RunFolder("out").read_history() if row["phase"] == "adaptive"]
    assert [row["round"] for row in rows] == list(range(1, len(rows) + 1)) and len(rows) > 8
    assert all(row["V_norm"] > 0 and row["W_min"] == row["W_max"] == 1 for row in rows)
    assert rows[0]["alpha"] == 1 and rows[0]["eta_seconds"] >= 0
    for row in rows:
        mean = [row["mean/latitude"], row["mean/longitude"]]
        assert angles_from(result.mean, [mean])[0] <= row["error_estimate"] + result.error_estimate


@pytest.mark.parametrize(
    "overrides",
    [
        {"solver.batch_size": 8192, "output.per_point": True},
        {"solver.clusters": 2, "solver.tol": 1e-2, "solver.max_rounds": 3},
        {"solver.method": "paper", "solver.batch_size": 8, "solver.nodes": 8, "solver.tol": 0.05},
        {
            "manifold": {
                "name": "product",
                "coords": None,
                "factors": [{"name": "euclidean", "columns": 1}] * 2,
            }
        },
    ],
)
def test_starts_that_run_out_of_time_end_with_the_undisturbed_bits(overrides):
    whole = georce.run(CONFIG, overrides | {"output.dir": "whole"})
    found = georce.run(CONFIG, overrides | {"solver.max_seconds": 1e-9})
    assert (found.status, "solver.max_seconds" in found.reason) == ("not_converged", True)
    assert estimate()["reason"] == read_result("out")["reason"]
    for _ in range(3):
        georce.resume("out")
    assert georce.resume("out", {"solver.max_seconds": None}).to_json() == whole.to_json()


def test_an_unfinished_run_of_groups_has_a_status_and_a_report(command):
    write_places()
    config = CONFIG | {"data": {"path": "places.csv", "columns": ["lat", "lon"], "group_by": 0}}
    stop_after(1, config, {"solver.batch_size": 64})
    assert (estimate()["n_groups"], estimate()["mean"]) == (3, None)
    assert command("status", "out").code == command("report", "out").code == 0
    assert "007" in Path("out/report.html").read_text()


def test_status_tells_a_run_that_lives_from_one_that_was_killed(command):
    stop_after(2)
    running = estimate() | {"reason": watch.RUNNING, "eta_seconds": 600}
    Path("out/estimate.json").write_text(json.dumps(running))
    assert "running, about 10 min left" in command("status", "out").stdout
    Path("out/estimate.json").write_text(json.dumps(running | {"time": 0}))
    assert "georce resume out" in command("status", "out").stdout
    Path("out/estimate.json").unlink()
    assert "no estimate yet" in command("status", "out").stdout
    code, _, message = command("status", "job-1")
    assert (code, "--address" in message) == (2, True)


def test_a_long_step_says_what_it_does_and_when_it_may_end(monkeypatch, caplog):
    monkeypatch.setattr(watch, "TICK_SECONDS", 0.01)
    monkeypatch.setattr(listener, "SILENT_SECONDS", 0)
    caplog.set_level(logging.INFO, "georce")
    spoken = threading.Event()

    class Slow(listener.Listener):
        def solving(self, progress, *batches):
            super().solving(progress, *batches)
            if progress.rounds == 2:
                assert spoken.wait(60)

        def _say(self, text):
            super()._say(text)
            if text.startswith("Round 3 (adaptive)") and text.endswith(" left"):
                spoken.set()

    assert runner.start(CONFIG, None, Slow()).status == "converged"
    assert any("Round 3 (adaptive), for " in each for each in caplog.messages)


def test_the_time_left_follows_the_pace_and_forgets_the_compiling(monkeypatch):
    clock, pace = [0.0], watch.Pace(1e-6)
    monkeypatch.setattr(watch.time, "monotonic", lambda: clock[0])
    for rows in [0, *(2**power for power in range(10, 25))]:
        clock[0] = 20 * bool(rows) + 1e-5 * rows
        left = pace.seconds_left(Progress("adaptive", 1, rows, rows_left=10**8 - rows))
    assert left == pytest.approx(1e-5 * (10**8 - 2**24), rel=0.2)
