"""Runs in a real MLflow store and behind its real interface, and runs without one."""
# ruff: noqa: F811

import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright
from run_support import (
    GEORCE,
    PLACES,
    TIMEOUT_SECONDS,
    Recorder,
    assert_is_sphere_mean,
    command,  # noqa: F401
    free_port,
    query,
    read_result,
    snapshot,
    write_places,
)

import georce
from georce.pipeline import runner
from georce.pipeline.run.run_folder import RunFolder
from georce.pipeline.tracking.messages import Record
from georce.pipeline.tracking.tracker import mlflow_environment
from georce.pipeline.tracking.updates import thinned
from georce.pipeline.tracking.uploader import ORPHAN_SECONDS

CONFIG = {
    "data": {"path": "places.csv", "columns": ["lat", "lon"]},
    "manifold": {"name": "sphere", "coords": "latlon"},
    "output": {"dir": "out"},
}
PAGE_MILLISECONDS = 90_000
CHROMIUM_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND , EXCLUDE 127.0.0.1",
]

# The command line, but killed in its third round, once MLflow has heard of the second.
KILLED = """
import os, signal, time
from georce.pipeline.cli import commands
from georce.pipeline.cli import display
from run_support import query
RUNNING_AT_TWO = "select * from metrics natural join runs where step = 2 and status = 'RUNNING'"
def solving(self, progress, batches_done, batches):
    while progress.rounds == 2:
        if query("runs/mlflow.db", RUNNING_AT_TWO):
            os.kill(os.getpid(), signal.SIGKILL)
        time.sleep(0.1)
display.Display.solving = solving
commands.main()
"""


@pytest.fixture(scope="module")
def tracked(tmp_path_factory):
    """One run with every default, in a folder of its own, and the link that it printed."""
    home, port = tmp_path_factory.mktemp("tracked"), free_port()
    write_places(home / "places.csv")
    environment = os.environ | {"GEORCE_UI_PORT": str(port)}
    summary = subprocess.check_output(
        [*GEORCE, "run", *PLACES, "--weights", "people", "--set", "solver.init=[0, -20]"],
        cwd=home,
        env=environment,
        text=True,
        timeout=TIMEOUT_SECONDS,
    )
    link = re.search(r"http://\S+", summary)[0]
    database = home / "runs/mlflow.db"
    return SimpleNamespace(home=home, port=port, link=link, database=database, env=environment)


@pytest.fixture(scope="module")
def server(tracked):
    """The address of `georce ui`, serving that run's store."""
    options = {"cwd": tracked.home, "env": tracked.env, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([*GEORCE, "ui"], **options) as ui:
        try:
            assert f"http://127.0.0.1:{tracked.port}" in ui.stdout.readline()
            yield f"http://127.0.0.1:{tracked.port}"
        finally:
            ui.terminate()
    assert ui.returncode == 128 + signal.SIGTERM
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.1", tracked.port))


@pytest.fixture(autouse=True)
def places(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write_places()[0]


def logged(database, table, columns, run_id):
    return query(database, f"select {columns} from {table} where run_uuid = '{run_id}'")


def assert_complete(database, folder):
    """MLflow shows the run as finished, with each round's figures exactly once."""
    result, history = read_result(folder), RunFolder(str(folder)).read_history()
    run_id = result["mlflow_run_id"]
    assert logged(database, "runs", "status", run_id) == [("FINISHED",)]
    assert [row["round"] for row in history] == list(range(1, result["rounds"] + 1))
    metrics = logged(database, "metrics", "key, step, value", run_id)
    for name in ("energy", "step", "error_estimate", "alpha", "rows_read"):
        curve = [(name, row["round"], row[name]) for row in history if row[name] is not None]
        assert sorted(point for point in metrics if point[0] == name) == curve
    digits = sorted(point[1:] for point in metrics if point[0] == "convergence/digits_to_go")
    ratios = [row["error_estimate"] / row["target"] for row in history]
    assert [10**value for _, value in digits] == pytest.approx(ratios)
    assert ("mean/longitude", result["rounds"], result["mean"][1]) in metrics
    assert sum(point[0] == "rows_per_second" for point in metrics) == result["rounds"]
    return run_id


def test_a_run_is_tracked_in_sqlite_by_default(tracked):
    folder = tracked.home / "runs/places"
    run_id = assert_complete(tracked.database, folder)
    parameters = dict(logged(tracked.database, "params", "key, value", run_id))
    assert (parameters["manifold.name"], parameters["solver.tol"]) == ("sphere", "1e-06")
    assert ("georce.status", "converged") in logged(tracked.database, "tags", "key, value", run_id)
    minimum = ("georce.minimum", read_result(folder)["minimum"])
    assert minimum in logged(tracked.database, "tags", "key, value", run_id)
    assert ("places.csv",) in query(tracked.database, "select name from datasets")
    artifacts = tracked.home / "runs/mlartifacts" / run_id / "artifacts"
    for name in ("result.json", "config.yaml"):
        assert (artifacts / name).read_bytes() == (folder / name).read_bytes()
    assert (artifacts / "convergence.png").read_bytes().startswith(b"\x89PNG")
    assert sorted(path.name for path in tracked.home.iterdir()) == ["places.csv", "runs"]


NESTED = """
import json, sys
import georce, mlflow
mlflow.set_tracking_uri("sqlite:///own.db")
mlflow.set_experiment("mine")
with mlflow.start_run() as parent:
    child = georce.run(json.loads(sys.argv[1])).mlflow_run_id
found = mlflow.get_run(child)
assert found.data.tags["mlflow.parentRunId"] == parent.info.run_id
assert found.info.experiment_id == parent.info.experiment_id
"""


def test_a_run_nests_under_the_callers(tracked):
    shutil.copy(tracked.database, "own.db")
    call = [sys.executable, "-c", NESTED, json.dumps(CONFIG)]
    subprocess.run(call, check=True, env=mlflow_environment(), timeout=TIMEOUT_SECONDS)
    assert not Path("runs").exists()


def test_the_curves_of_a_long_run_are_thinned_but_keep_every_exact_pass():
    history = [{"round": each, "phase": "adaptive"} for each in range(1, 100_000)]
    kept = [row["round"] for row in thinned([*history, {"round": 100_001, "phase": "finish"}])]
    assert kept[:200] == list(range(1, 201)) and kept[-1] == 100_001
    assert len(kept) < 1500 and max(np.diff(kept)) < 1000


def test_a_later_report_joins_the_run(command, tracked):
    folder = tracked.home / "runs/places"
    assert command("report", folder).code == 0
    artifacts = tracked.home / "runs/mlartifacts" / assert_complete(tracked.database, folder)
    assert (artifacts / "artifacts/report.html").read_text() == (folder / "report.html").read_text()


def test_a_killed_and_resumed_run_is_one_mlflow_run(tracked):
    Path("runs").mkdir()
    shutil.copy(tracked.database, "runs")
    flags = [*PLACES, "--set", "tracking.experiment=killed", "--set", "solver.init=[0, -20]"]
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    killed = subprocess.run(
        [sys.executable, "-c", KILLED, "run", *flags], env=environment, timeout=TIMEOUT_SECONDS
    )
    assert killed.returncode == -signal.SIGKILL
    statuses = "select r.status from runs r join experiments e using (experiment_id)"
    statuses += " where e.name = 'killed'"
    deadline = time.monotonic() + 3 * ORPHAN_SECONDS
    while query("runs/mlflow.db", statuses) != [("KILLED",)]:
        assert time.monotonic() < deadline
        time.sleep(0.1)

    georce.resume("runs/places", {"solver.max_rounds": 77})
    run_id = assert_complete("runs/mlflow.db", "runs/places")
    assert query("runs/mlflow.db", statuses) == [("FINISHED",)]
    assert ("resumed.solver.max_rounds", "77") in logged(
        "runs/mlflow.db", "tags", "key, value", run_id
    )


def test_a_failure_is_marked_failed(tracked):
    class Failing(Recorder):
        link = None

        def tracked(self, link, ui_command):
            self.link = link

        def solving(self, *position):
            while not self.link and not self.warnings:
                time.sleep(0.1)
            raise georce.GeorceError("the disk is gone")

    listener = Failing()
    with pytest.raises(georce.GeorceError), pytest.MonkeyPatch.context() as patch:
        patch.setattr("georce.pipeline.tracking.tracker.BRIEF_SECONDS", TIMEOUT_SECONDS)
        runner.start(CONFIG, {"tracking.uri": str(tracked.database)}, listener)
    run_id = re.search(r"runs/(\w+)", listener.link)[1]
    assert logged(tracked.database, "runs", "status", run_id) == [("FAILED",)]


@pytest.fixture
def store(tracked):
    """A client of a database of this test's own, and a way to deliver a record to it."""
    from mlflow import MlflowClient

    from georce.pipeline.tracking.mlflow_log import Delivery

    uri = f"sqlite:///{Path(shutil.copy(tracked.database, '.')).absolute()}"

    def deliver(**fields):
        delivery = Delivery(Record(uri, "own", "key", status="FINISHED", **fields))
        delivery.attempt()
        return delivery

    return MlflowClient(uri), deliver


def test_a_deleted_experiment_stays_deleted_and_its_successor_takes_the_runs(store):
    client, deliver = store
    first = deliver()
    client.delete_experiment(first.experiment_id)
    second = deliver()
    assert (second.experiment, deliver().run_id) == ("own-2", second.run_id)
    assert client.get_experiment(first.experiment_id).lifecycle_stage == "deleted"


def test_artifacts_that_cannot_be_stored_do_not_leave_the_run_running(store):
    client, deliver = store
    experiment = client.create_experiment("own", Path("places.csv/folder").absolute().as_uri())
    with pytest.raises(OSError):
        deliver(artifacts={"result.json": "{}"})
    assert [run.info.status for run in client.search_runs([experiment])] == ["FINISHED"]


def test_a_description_follows_the_result_until_the_user_edits_it(store):
    client, deliver = store

    def shown(text):
        return client.get_run(deliver(description=text).run_id).data.tags["mlflow.note.content"]

    assert shown("rough").startswith("rough") and shown("refined").startswith("refined")
    edited = f"Mine. {shown('refined')}"
    client.set_tag(deliver().run_id, "mlflow.note.content", edited)
    assert shown("finer still") == edited


def test_a_hung_server_costs_one_warning_and_gets_the_run_later(
    command, places, tracked, server, monkeypatch
):
    with socket.create_server(("127.0.0.1", 0)) as hung, monkeypatch.context() as patch:
        patch.setenv("MLFLOW_HTTP_REQUEST_TIMEOUT", "1")
        uri = f"http://me:hunter2@127.0.0.1:{hung.getsockname()[1]}"
        first = command("run", *PLACES, "--out", "out", "--set", f"tracking.uri={uri}")
    assert (first.code, first.stderr.count("MLflow at")) == (0, 1)
    assert "georce resume out" in first.stderr
    assert read_result("out")["mlflow_run_id"] is None
    assert_is_sphere_mean(read_result("out")["mean"], places)

    uri = server.replace("//", "//me:hunter2@")
    second = command("resume", "out", "--set", f"tracking.uri={uri}")
    run_id = assert_complete(tracked.database, "out")
    assert f"{server}/#/experiments/1/runs/{run_id}" in second.stdout
    assert "hunter2" not in "".join([*first[1:], *second[1:]])
    stored = snapshot(".") | snapshot(tracked.home)
    assert not [path for path, (content, _) in stored.items() if b"hunter2" in content]


def test_ui_refuses_a_port_that_is_taken(command, tracked, server):
    code, _, message = command("ui", tracked.home / "runs/places", "--port", tracked.port)
    assert code == 2
    assert "--port" in message


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium on PATH")
def test_the_printed_link_shows_parameters_curves_and_artifacts(tracked, server):
    expect.set_options(timeout=PAGE_MILLISECONDS)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=CHROMIUM_FLAGS
        )
        page = browser.new_page(viewport={"width": 1400, "height": 900})
        page.set_default_timeout(PAGE_MILLISECONDS)
        # MLflow's chat panel would have the server look for a language model on this machine.
        page.route("**/assistant/**", lambda route: route.abort())
        page.goto(tracked.link)
        expect(page.get_by_role("row").filter(has_text="manifold.coords")).to_contain_text("latlon")
        expect(page.get_by_role("listitem").filter(has_text="mean: lat = ")).to_be_visible()
        expect(page.get_by_text("[georce]")).to_have_count(0)
        expect(page.get_by_text("Evaluation runs")).to_have_count(0)  # the language-model view
        page.get_by_role("tab", name="Model metrics").click()
        expect(page.get_by_role("heading", name="digits_to_go")).to_be_visible()
        expect(page.locator(".scatterlayer path.js-line").first).to_be_attached()
        page.get_by_role("tab", name="Artifacts").click()
        page.get_by_text("result.json").click()
        expect(page.get_by_text('"converged"')).to_be_visible()
        browser.close()
