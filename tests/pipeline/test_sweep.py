"""A grid of runs on one pool of real actors, under one parent in a real MLflow store."""
# ruff: noqa: F811

import csv
import json
import subprocess
from pathlib import Path

import numpy as np
import pytest
from run_support import (
    GEORCE,
    PLACES,
    TIMEOUT_SECONDS,
    UNTRACKED,
    Recorder,
    command,  # noqa: F401
    query,
    read_result,
    write_places,
)

from georce.pipeline import sweep
from georce.pipeline.run.interrupts import Interrupted

# It notes each process that loads or calls it.
SURFACE = """
import os
import jax.numpy as jnp

def bowl(x):
    open({!r} + str(os.getpid()), "w").close()
    return jnp.append(x, x @ x / 4)
"""


def table():
    with Path("study/sweep.csv").open() as file:
        return list(csv.DictReader(file))


def test_the_runs_share_an_actor_and_a_parent(command, tmp_path):
    Path("pids").mkdir()
    Path("surface.py").write_text(SURFACE.format(f"{tmp_path}/pids/"))
    np.save("points.npy", np.random.default_rng(0).normal(0.3, 0.3, (2048, 2)))
    config = {
        "data": "points.npy",
        "manifold": {"name": "custom", "embedding": "surface.py:bowl"},
        "solver": {"method": "adaptive"},
        "cluster": {"executor": "ray", "workers": 1},
        "tracking": {"name": "sizes", "tags": {"team": "geometry", "trial": 7}},
    }
    Path("job.yaml").write_text(json.dumps(config))
    grid = ["--grid", "solver.batch_size=[128,512]", "--out", "study"]
    subprocess.run([*GEORCE, "sweep", "job.yaml", *grid], check=True, timeout=TIMEOUT_SECONDS)

    assert len(list(Path("pids").iterdir())) == 2  # the coordinator, and one actor
    small, large = table()
    assert int(small["rounds"]) > 16 > int(large["rounds"]) > 4
    assert float(small["mean/0"]) == pytest.approx(float(large["mean/0"]), abs=1e-6)
    runs = dict(
        query("runs/mlflow.db", "select name, run_uuid from runs where status = 'FINISHED'")
    )
    assert runs.keys() == {"sizes", "batch_size=128", "batch_size=512"}
    for row in (small, large):
        run = runs[row["run"]]
        tags = dict(
            query("runs/mlflow.db", f"select key, value from tags where run_uuid = '{run}'")
        )
        assert (tags["mlflow.parentRunId"], tags["team"], tags["trial"]) == (
            runs["sizes"],
            "geometry",
            "7",
        )
        identity = json.loads(Path("study", row["run"], "georce.json").read_text())["identity"]
        assert tags["georce.code.embedding"] == identity["manifold"]["embedding code"]
        code = Path("runs/mlartifacts", run, "artifacts/code/surface.py")
        assert code.read_text() == Path("surface.py").read_text()
    curves = {key for (key,) in query("runs/mlflow.db", "select key from metrics where step = 3")}
    assert curves >= {"alpha", "V_norm", "W_min", "W_max", "eta_seconds", "mean/0", "mean/1"}


def test_the_same_command_continues_and_a_failed_run_stops_no_other(command):
    write_places()
    given = {"data.path": "places.csv", "data.columns": "lat,lon", "output.dir": "study"}
    given |= {"manifold": {"name": "sphere", "coords": "latlon"}, "tracking.enabled": False}
    in_the_second = Recorder(lambda *_: Path("study/seed=2").exists())
    with pytest.raises(Interrupted):
        sweep.sweep(None, given, {"solver.seed": [1, 2]}, in_the_second)
    history = Path("study/seed=1/history.csv").read_text()
    code, _, message = command("resume", "study")
    assert (code, "georce sweep" in message) == (2, True)

    flags = ["sweep", *PLACES, *UNTRACKED, "--out", "study", "--grid"]
    assert command(*flags, "solver.seed=[1,2,3]").code == 0
    assert [row["status"] for row in table()] == ["converged"] * 3
    assert Path("study/seed=1/history.csv").read_text() == history
    code, printed, _ = command(*flags, "data.weights=[nobody,people]", "--json")
    assert (code, [row["status"] for row in json.loads(printed)]) == (2, ["failed", "converged"])
    assert read_result("study/weights=people")["mean"][0] == float(table()[1]["mean/latitude"])


@pytest.mark.parametrize(
    ("grid", "cause"),
    [
        ("solver.tol=1e-3", "a list of values"),
        ("solver.tol=[1e-3,2]", "solver.tol is 2"),
        ("solver.tols=[1e-3]", "Did you mean"),
        ("solver.seed=[1,1]", "twice"),
        ("output.dir=[a,b]", "one folder"),
        ("solver.tol", "--grid solver.tol=["),
    ],
)
def test_a_bad_grid_is_refused_before_any_run(command, grid, cause):
    code, _, message = command("sweep", *PLACES, *UNTRACKED, "--out", "study", "--grid", grid)
    assert (code, cause in message) == (2, True), message
    assert not Path("study").exists()
