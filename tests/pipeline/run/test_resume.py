"""Runs that are stopped, killed, damaged or changed, and then resumed."""
# ruff: noqa: F811

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import zarr
from flaky_server import serve
from run_support import (
    GEORCE,
    PLACES,
    TIMEOUT_SECONDS,
    UNTRACKED,
    Recorder,
    assert_is_sphere_mean,
    command,  # noqa: F401
    read_result,
    snapshot,
    write_places,
)
from s3_server import SECRET_KEY, s3  # noqa: F401

import georce
from georce.pipeline import runner
from georce.pipeline.cli.display import Display
from georce.pipeline.run import journal
from georce.pipeline.run.interrupts import Interrupted
from georce.pipeline.run.run_folder import RunFolder
from georce.solver.schedule import Schedule
from georce.storage import files
from georce.storage.ingesting.ingest import ingest
from georce.storage.limits import STORE_BLOCK_ROWS
from georce.storage.options import ReadOptions

RUN = ["run", *PLACES, *UNTRACKED, "--out", "out"]
POINTS = np.random.default_rng(1).normal([20, 10], 15, (3 * STORE_BLOCK_ROWS, 2)).clip(-89, 89)

# The command line, but killed outright once it has stored one batch of its first or next round.
KILLED = """
import os, signal
from georce.pipeline.cli import commands
from georce.pipeline.cli import display
seen = []
def solving(self, progress, batches_done, batches):
    seen.append(progress.rounds)
    if batches > 1 and progress.rounds > seen[0]:
        os.kill(os.getpid(), signal.SIGKILL)
display.Display.solving = solving
commands.main()
"""


def inside_round_two(rounds, batches_done, batches):
    return rounds == 1 and 0 < batches_done < batches


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    """A run of several rounds, with three batches in each."""
    home = tmp_path_factory.mktemp("resume")
    np.save(home / "points.npy", POINTS)
    ingest([str(home / "points.npy")], str(home / "points.zarr"), ReadOptions())
    return {
        "data": {"path": str(home / "points.zarr")},
        "manifold": {"name": "sphere", "coords": "latlon"},
        "solver": {"method": "full", "batch_size": STORE_BLOCK_ROWS, "tol": 1e-10},
        "cluster": {"executor": "local"},
        "tracking": {"enabled": False},
        "output": {"dir": "out"},
    }


@pytest.fixture(scope="module")
def undisturbed(config, tmp_path_factory):
    result = georce.run(config, {"output.dir": tmp_path_factory.mktemp("undisturbed")})
    assert_is_sphere_mean(result.mean, POINTS, tol=1e-10)
    return result.to_json()


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def interrupt(config, overrides=None, stop=inside_round_two):
    with pytest.raises(Interrupted):
        runner.start(config, overrides, Recorder(stop))


def test_sigkill_after_sigkill_ends_with_the_undisturbed_bits(config):
    def call(*arguments):
        return subprocess.run(arguments, capture_output=True, timeout=TIMEOUT_SECONDS).returncode

    Path("job.yaml").write_text(json.dumps(config))
    run = ["run", "job.yaml", "--set", "output.checkpoint_seconds=0"]
    assert call(*GEORCE, *run, "--out", "undisturbed") == 0
    for _ in range(2):
        assert call(sys.executable, "-c", KILLED, *run, "--continue") == -signal.SIGKILL
    assert not Path("out/result.json").exists()
    assert call(*GEORCE, "resume", "out") == 0
    assert read_result("out") == read_result("undisturbed")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_checkpoints_inside_the_round(command, config, undisturbed, monkeypatch, number):
    Path("job.yaml").write_text(json.dumps(config))
    handler = signal.getsignal(number)
    monkeypatch.setattr(Display, "solving", Recorder(inside_round_two, number).solving)
    code, printed, message = command("run", "job.yaml", "--out", "my run")
    assert (code, printed) == (128 + number, "")
    assert "georce resume 'my run'" in message
    assert signal.getsignal(number) is handler

    recorder = Recorder()
    assert runner.resume("my run", None, recorder).to_json() == undisturbed
    assert recorder.batches[0] == (1, 2)


def test_sigterm_still_ends_a_python_program(config, monkeypatch):
    monkeypatch.setattr("georce.runs.Listener", lambda: Recorder(inside_round_two, signal.SIGTERM))
    with pytest.raises(SystemExit, match="143"):
        georce.run(config)


def test_a_stop_at_every_position_changes_no_output(config):
    asked = {"solver.method": "adaptive", "solver.tol": 1e-6, "output.per_point": True}
    asked |= {"output.pga": True, "output.confidence": 0.95}
    whole = georce.run(config, asked | {"output.dir": "whole"})
    stops = 0
    while not Path("out/result.json").exists():
        try:
            runner.start(config, asked, Recorder(lambda *position: True), may_continue=True)
        except Interrupted:
            stops += 1
    assert stops > 2 * whole.rounds
    assert read_result("out") == read_result("whole")
    logs = [zarr.open_array(f"{name}/points.zarr/log", mode="r")[:] for name in ("out", "whole")]
    np.testing.assert_array_equal(*logs)


@pytest.mark.parametrize("torn", [1, 2])
def test_torn_checkpoints_cost_time_but_not_the_answer(config, undisturbed, torn):
    interrupt(config, {"output.checkpoint_seconds": 0})
    for path in sorted(Path("out/checkpoints").iterdir())[-torn:]:
        path.write_bytes(path.read_bytes()[:-100])
    recorder = Recorder()
    assert runner.resume("out", None, recorder).to_json() == undisturbed
    assert ["damaged" in warning for warning in recorder.warnings] == [True] * torn


def test_a_full_disk_is_exit_1_and_the_last_checkpoint_resumes(command, config, undisturbed):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    interrupt(config)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Display, "solving", lambda *position: patch.setattr("os.fsync", full))
        code, _, message = command("resume", "out", "--set", "output.checkpoint_seconds=0")
    assert code == 1
    assert "the disk is full" in message
    assert "georce resume out" in message
    assert command("resume", "out", "--json").stdout == undisturbed


@pytest.mark.parametrize("damage", [Path.unlink, lambda path: path.write_bytes(b"\0" * 4096)])
def test_a_damaged_chunk_is_exit_1_and_resumes_once_mended(command, config, undisturbed, damage):
    shutil.copytree(config["data"]["path"], "copy.zarr")
    interrupt(config, {"data.path": "copy.zarr"})
    chunk = max(path for path in Path("copy.zarr/points").rglob("c*") if path.is_file())
    sound = chunk.read_bytes()
    damage(chunk)
    code, _, message = command("resume", "out")
    assert (code, Path("out/result.json").exists()) == (1, False)
    assert "copy.zarr" in message
    chunk.write_bytes(sound)
    assert command("resume", "out", "--json").stdout == undisturbed


def test_a_second_coordinator_is_turned_away(config, undisturbed):
    refusals = []

    def intrude(*position):
        if inside_round_two(*position):
            with pytest.raises(georce.InputError, match="in use by process") as refusal:
                georce.resume("out")
            refusals.append(refusal)

    assert runner.start(config, None, Recorder(intrude)).to_json() == undisturbed
    assert refusals


def test_a_run_folder_on_s3_resumes(config, undisturbed, s3):
    interrupt(config, {"output.dir": f"{s3}/run"})
    with pytest.raises(georce.InputError, match="already holds a run"):
        georce.run(config, {"output.dir": f"{s3}/run"})
    assert georce.resume(f"{s3}/run").to_json() == undisturbed
    assert files.read_bytes(f"{s3}/run/result.json").decode() == undisturbed
    assert SECRET_KEY.encode() not in files.read_bytes(f"{s3}/run/config.yaml")
    assert not list(Path().iterdir())


def test_every_output_reaches_a_run_folder_on_s3(s3):
    write_places()
    Path("places.csv").write_text(Path("places.csv").read_text() + "NA,north,5,1\n")
    data = {"path": "places.csv", "columns": "lat,lon", "group_by": "country", "on_invalid": "skip"}
    result = georce.run(
        {"data": data, "manifold": {"name": "sphere", "coords": "latlon"}},
        {"tracking.enabled": False, "output": {"dir": f"{s3}/outputs", "per_point": True}},
    )
    assert b",302,lat,north," in files.read_bytes(f"{s3}/outputs/skipped.csv")
    assert zarr.open_array(f"{s3}/outputs/points.zarr/distance", mode="r").shape == (301,)
    saved = RunFolder(f"{s3}/outputs").read_result()
    np.testing.assert_array_equal(saved.groups[0].mean, result.groups[0].mean)


def test_a_round_that_is_now_cut_differently_starts_again(config, monkeypatch):
    interrupt(config)
    batches, recorder = Schedule.batches, Recorder()
    monkeypatch.setattr(Schedule, "batches", lambda own, blocks: batches(own, blocks[::-1]))
    result = runner.resume("out", None, recorder)
    assert recorder.batches[0] == (1, 1)
    assert_is_sphere_mean(result.mean, POINTS, tol=1e-10)


def test_a_new_tolerance_restarts_the_interrupted_round(config):
    interrupt(config)
    recorder = Recorder()
    result = runner.resume("out", {"solver.tol": 1e-7}, recorder)
    assert recorder.batches[0] == (1, 1)
    assert_is_sphere_mean(result.mean, POINTS, tol=1e-7)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("data.path=other.csv", "its points, weights or groups are not the same"),
        ("data.weights=people", 'data.weights was null, and is now "people"'),
        ("manifold={name: ellipsoid, axes: wgs84}", 'manifold.name was "sphere"'),
        ("solver.statistic=median", 'solver.statistic was "mean", and is now "median"'),
        ("solver.seed=1", "solver.seed was 0, and is now 1"),
    ],
)
def test_changed_inputs_are_named_and_the_run_is_untouched(command, change, message):
    write_places()
    write_places("other.csv", seed=1)
    command(*RUN)
    before = snapshot("out")
    code, _, complaint = command("resume", "out", "--set", change)
    assert (code, snapshot("out")) == (2, before)
    assert message in complaint
    assert command(*RUN, "--continue", "--set", change).code == 2


def test_changed_custom_code_is_refused(command):
    np.save("points.npy", np.random.default_rng(0).normal(size=(20, 2)))
    code = "import jax.numpy as jnp\nprint('loading')\ndef metric(x):\n    return {} * jnp.eye(2)\n"
    Path("flat.py").write_text(code.format(2))
    custom = ["--manifold", "custom", "--set", "manifold.metric=flat.py:metric"]
    outcome = command("run", "--data", "points.npy", *custom, *UNTRACKED, "--out", "out", "--json")
    assert json.loads(outcome.stdout)["status"] == "converged"
    assert command("resume", "out").code == 0
    Path("flat.py").write_text(code.format(3))
    outcome = command("resume", "out")
    assert outcome.code == 2
    assert "manifold.metric code: the contents are not the same" in outcome.stderr


def test_a_finished_run_takes_more_rounds_a_tighter_tolerance_and_more_output(command):
    points, _, _ = write_places()
    far = ["--set", "solver.init=[0, -20]"]  # from its own start, the solver needs one round
    assert command(*RUN, *far, "--tol", "1e-4", "--set", "solver.max_rounds=1").code == 3
    assert command("resume", "out").code == 3
    assert command("resume", "out", "--set", "solver.max_rounds=50").code == 0
    loose = read_result("out")
    assert command("resume", "out", "--tol", "1e-11", "--workers", "1").code == 0
    tight = read_result("out")
    assert tight["rounds"] > loose["rounds"]
    assert_is_sphere_mean(tight["mean"], points, tol=1e-11)
    with_pga = georce.resume("out", {"output.pga": True})
    assert (with_pga.mean.tolist(), with_pga.pga is None) == (tight["mean"], False)


LOSSES = {
    "points.zarr": shutil.rmtree,
    "points.zarr/distance/c.0": lambda path: os.truncate(path, 10),
    "points.zarr/zarr.json": lambda path: os.truncate(path, 10),
    "groups.parquet": lambda path: os.truncate(path, 100),
    "history.csv": lambda path: path.write_text("round\nx\n"),
    "skipped.csv": lambda path: os.truncate(path, 10),
    "result.json": Path.unlink,
}


@pytest.mark.parametrize("kind", [["--clusters", "2"], ["--group-by", "country"]])
def test_a_finished_run_remakes_what_is_lost(command, kind):
    def outputs():
        arrays = {name: array[:] for name, array in zarr.open_group("out/points.zarr").arrays()}
        held = [Path("out", name).read_bytes() for name in ("groups.parquet", "skipped.csv")]
        return arrays, held, read_result("out")["status"], RunFolder("out").read_history()[:1]

    write_places()
    Path("places.csv").write_text(Path("places.csv").read_text() + "NA,?,1,1\n")
    settings = ["output.per_point=true", "output.report=false", "data.on_invalid=skip"]
    assert command(*RUN, *kind, *(f"--set={each}" for each in settings)).code == 0
    before = outputs()
    for name, lose in LOSSES.items():
        lose(Path("out", name))
        assert command("resume", "out").code == 0
        np.testing.assert_equal(outputs(), before)
    for lose in (LOSSES["groups.parquet"], Path.unlink):
        lose(Path("out/groups.parquet"))
        refusal = command("report", "out")
        assert (refusal.code, "`georce resume out` writes it again" in refusal.stderr) == (2, True)
        assert command("resume", "out").code == 0


def test_a_finished_run_and_its_data_may_move(command):
    write_places()
    command(*RUN)
    Path("out").rename("moved")
    Path("places.csv").rename("renamed.csv")
    finished, recorder = read_result("moved"), Recorder()
    runner.resume("moved", {"data.path": "renamed.csv"}, recorder)
    assert (read_result("moved"), recorder.batches, Path("out").exists()) == (finished, [], False)


def test_an_outage_that_lasts_leaves_a_checkpoint_and_names_its_cause(config, undisturbed):
    def break_the_store(*position):
        if inside_round_two(*position):
            server.fault = lambda method, path: 500

    with (
        serve(folder=Path(config["data"]["path"]).parent) as server,
        pytest.MonkeyPatch.context() as patch,
    ):
        # Or else the whole store would be in memory by then.
        patch.setattr("georce.storage.store.read_ahead.LEAST_KEPT", 1)
        patch.setattr("georce.storage.store.read_ahead.KEPT_BYTES", 0)
        remote = {"data.path": f"{server.url}/points.zarr", "cluster.storage_wait_seconds": 0.2}
        recorder = Recorder(break_the_store)
        with pytest.raises(georce.GeorceError, match=r"Gave up on http.*points/c.*HTTP 500"):
            runner.start(config, remote, recorder)
        assert "from its checkpoint: georce resume out" in recorder.warnings[-1]
        server.fault, resumed = lambda method, path: None, Recorder()
        assert runner.resume("out", None, resumed).to_json() == undisturbed
    assert resumed.batches[0] > recorder.batches[-1]


@pytest.mark.parametrize(
    ("costs", "pauses"), [([10, 0, 0], [5, 5, 5]), ([2, 2, 30, 30], [5, 20, 20, 60])]
)
def test_slow_saves_space_checkpoints_out_but_only_so_far(config, monkeypatch, costs, pauses):
    now, saves, save = [0.0], [], journal.Checkpoints.save

    def slowly(self, checkpoint):
        save(self, checkpoint)
        began, now[0] = now[0], now[0] + dict(enumerate(costs)).get(len(saves), 0)
        saves.append((began, now[0]))

    def tick(*position):
        now[0] += 5

    monkeypatch.setattr(journal, "time", SimpleNamespace(monotonic=lambda: now[0], time=lambda: 0))
    monkeypatch.setattr(journal.Checkpoints, "save", slowly)
    slow = {"output.checkpoint_seconds": 5, "solver.batch_size": STORE_BLOCK_ROWS // 4}
    runner.start(config, slow, Recorder(tick))
    assert [later[0] - end for (_, end), later in pairwise(saves)][: len(pauses)] == pauses
