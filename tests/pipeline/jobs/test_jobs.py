"""Jobs on a real head with a second node, with real MLflow and S3 servers, all on loopback."""

import json
import os
import shutil
import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import decoder_cases
import numpy as np
import pytest
from ray_cluster import (
    PATIENCE,
    RayCluster,
    actors_under,
    coordinators_under,
    dead_address,
    free_port,
    has_rounds,
    kill_tree,
    wait_for,
)
from run_support import GEORCE, command, query, read_result, snapshot  # noqa: F401
from s3_server import SECRET_KEY, serve_s3

from georce.errors import InputError
from georce.pipeline.check.problems import PROBLEMS
from georce.pipeline.jobs.client import Jobs
from georce.storage import files
from georce.workers.ray.connection import connect

SURFACE = """
import jax.numpy as jnp
from steepness import STEEPNESS

def bowl(x):
    return jnp.append(x, STEEPNESS * x @ x)
"""


@pytest.fixture(scope="module")
def cluster():
    with (
        RayCluster(1, dashboard=True) as cluster,
        pytest.MonkeyPatch.context() as patch,
        dead_address() as decoy,
    ):
        for name, value in cluster.client_variables.items():
            patch.setenv(name, value)
        patch.setenv("RAY_ADDRESS", decoy)  # which must not override --address
        yield cluster


@pytest.fixture
def jobs(command, cluster):  # noqa: F811
    return lambda *arguments: command(*arguments, "--address", cluster.dashboard)


@contextmanager
def mlflow_server(folder):
    port = free_port()
    arguments = ["server", "--host", "127.0.0.1", "--port", str(port), "--workers", "1"]
    arguments += ["--backend-store-uri", f"sqlite:///{folder}/mlflow.db"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MLFLOW_SERVER_ENABLE_JOB_EXECUTION", "false")
        server = subprocess.Popen([sys.executable, "-m", "mlflow", *arguments], cwd=folder)
    try:
        yield port
    finally:
        kill_tree(server.pid)
        server.wait()


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def user_code():
    """Files that exist only while they are submitted, so that no node can read the originals."""
    Path("code").mkdir()
    Path("code/surface.py").write_text(SURFACE)
    Path("code/steepness.py").write_text("STEEPNESS = 0.4\n")
    yield
    shutil.rmtree("code")


def test_a_job_survives_a_stop_and_a_lost_node_and_gives_the_in_process_answer(
    jobs, cluster, tmp_path
):
    out = tmp_path / "shared/bowl"
    with mlflow_server(tmp_path) as port, serve_s3() as bucket:
        np.save("points.npy", np.random.default_rng(0).normal(0.3, 0.5, (40_000, 2)))
        files.write_atomic(f"{bucket}/points.npy", Path("points.npy").read_bytes())
        config = {
            "data": {"path": f"{bucket}/points.npy", "cache": f"{bucket}/cache"},
            "manifold": {"name": "custom", "embedding": "code/surface.py:bowl"},
            "solver": {"method": "full", "batch_size": 1024, "tol": 1e-8},
            "cluster": {"workers": 2, "stall_seconds": PATIENCE},
            "tracking": {"uri": f"http://me:hunter2@127.0.0.1:{port}"},
            "output": {"dir": str(out), "checkpoint_seconds": 0},
        }
        Path("job.yaml").write_text(json.dumps(config))
        node = cluster.add_node(cpus=1)
        with user_code():
            local = ["--out", "local", "--workers", "1", "--set", "tracking.enabled=false"]
            local += ["--set", "cluster.executor=local"]
            subprocess.run([*GEORCE, "run", "job.yaml", *local], check=True)
            wait_for(lambda: listens(port), "MLflow")
            first = jobs("submit", "job.yaml").stdout.strip()
            refused = jobs("submit", "job.yaml")
            assert (refused.code, f"{first} is still working" in refused.stderr) == (2, True)

        def reached(condition, job):
            log = jobs("logs", job).stdout
            assert json.loads(jobs("status", job, "--json").stdout)["ended"] is None, log
            return condition(log)

        wait_for(lambda: reached(lambda log: "Solving" in log, first), "the job to start")
        wait_for(lambda: has_rounds(out), "the first round")
        for actor in actors_under(cluster.process.pid):
            actor.suspend()  # so that the run cannot finish first
        (coordinator,) = coordinators_under(cluster.head)
        assert Path(coordinator.cwd()).is_dir()  # though the second node has unpacked the job too
        assert "is stopped" in jobs("stop", first).stdout
        assert "Submit it again" in jobs("status", first).stdout
        assert not (out / "result.json").exists()

        wait_for(lambda: not actors_under(cluster.process.pid), "the workers to end")
        with user_code():
            second = jobs("submit", "job.yaml").stdout.strip()
        (survivor,) = wait_for(lambda: actors_under(cluster.head), "a worker on the head")
        survivor.suspend()  # so that the other gets the work, and the run cannot end without it
        (victim,) = wait_for(lambda: actors_under(node, "Actor.run"), "work on the second node")
        kill_tree(node)
        notice = f"Replacing the worker with pid {victim.pid}"
        wait_for(lambda: reached(lambda log: notice in log, second), "the loss to be noticed")
        survivor.resume()
        code, log, _ = jobs("logs", second, "--follow")
        assert (code, "Resuming" in log) == (0, True), log

    result, expected = read_result(out), read_result("local")
    for key in ("mean", "variance", "error_estimate", "rounds", "status"):
        assert result[key] == expected[key]
    assert [line.split()[:2] for line in jobs("status").stdout.splitlines() if "bowl" in line] == [
        [first, "stopped"],
        [second, "converged"],
    ]
    runs = query("mlflow.db", "select run_uuid, status from runs")
    assert runs == [(result["mlflow_run_id"], "FINISHED")]
    steps = query("mlflow.db", "select step from metrics where key = 'energy' order by step")
    assert steps == [(number,) for number in range(1, result["rounds"] + 1)]
    for secret in (SECRET_KEY, "hunter2"):
        assert cluster.logs_holding(secret) == []
        holders = [path for path, (data, _) in snapshot(".").items() if secret.encode() in data]
        assert holders in ([], [Path("job.yaml")])


def test_a_job_waits_its_turn_and_its_status_shows_its_estimate(jobs, cluster, tmp_path):
    """Another driver holds the cluster's one CPU until its input ends."""
    holder = "import ray, sys; ray.init(sys.argv[1]); g = ray.util.placement_group([{'CPU': 1}]); "
    holder += "ray.get(g.ready()); print('held', flush=True); sys.stdin.read()"
    np.save("points.npy", np.arange(6.0).reshape(3, 2))
    flags = [
        "--data",
        tmp_path / "points.npy",
        "--manifold",
        "euclidean",
        "--out",
        tmp_path / "out",
    ]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", holder, cluster.address], **pipes) as other:
        assert any("held" in line for line in other.stdout)
        job = jobs("submit", *flags, "--set", "tracking.enabled=false").stdout.strip()
        wait_for(lambda: "Waiting for its turn" in jobs("status", job).stdout, "the job to queue")
    assert jobs("logs", job, "--follow").code == 0
    assert json.loads(jobs("status", job, "--json").stdout)["estimate"]["mean"] == [2, 3]
    assert "mean        [2, 3]" in jobs("status", job).stdout


def test_a_waiting_submit_exits_as_the_run_did(jobs, tmp_path):
    Path("job.yaml").write_text(f"data: {tmp_path}/missing.csv\nmanifold: sphere\n")
    options = ["--out", tmp_path / "out", "--set", "tracking.enabled=false"]
    code, log, _ = jobs("submit", "job.yaml", "--wait", *options)
    assert code == 2
    assert "missing.csv" in log and "Traceback" not in log

    job = log.partition("\n")[0]
    assert "had ended already" in jobs("stop", job).stdout
    code, _, message = jobs("logs", job + "x")
    assert (code, f"Did you mean '{job}'" in message) == (2, True)


def test_a_killed_coordinator_is_named_with_the_way_on(jobs, cluster, tmp_path):
    os.mkfifo("never.csv")  # so that the job cannot end first
    flags = ["--data", tmp_path / "never.csv", "--manifold", "sphere", "--out", tmp_path / "out"]
    job = jobs("submit", *flags, "--set", "tracking.enabled=false").stdout.strip()
    wait_for(lambda: coordinators_under(cluster.head), "the job to start")[0].kill()
    assert jobs("logs", job, "--follow").code == 137
    status = jobs("status", job).stdout
    assert "killed by SIGKILL" in status and "Submit it again" in status
    assert Jobs(cluster.dashboard).count_gpus() == 0


def test_the_dashboard_is_not_taken_for_the_head(cluster):
    with pytest.raises(InputError, match="georce submit"):
        connect(cluster.dashboard.removeprefix("http://"))


@pytest.mark.parametrize("token", ["0" * 64, None])
def test_a_wrong_or_missing_token_is_named(jobs, monkeypatch, tmp_path, token):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("RAY_AUTH_TOKEN", token or "")
    code, _, message = jobs("status")
    assert (code, "RAY_AUTH_TOKEN" in message) == (1, True)


def test_a_check_runs_as_a_job_and_passes(jobs):
    outcome = jobs("check", "--json")
    report = json.loads(outcome.stdout)
    assert (outcome.code, report["ok"]) == (0, True) and "CPU: decoder" in outcome.stderr
    assert [each["name"] for each in report["checks"]][1:-1] == list(PROBLEMS)
    assert all(each["rows_per_second"] > 0 for each in report["checks"][1:-1])


def test_a_pytorch_decoder_and_its_weights_travel_with_a_job(jobs, tmp_path):
    from safetensors.torch import save_file

    np.save("latents.npy", decoder_cases.ROWS)
    Path("model.py").write_text(decoder_cases.TORCH_FILE)
    save_file(decoder_cases.torch_decoder().state_dict(), "model.safetensors")
    config = {
        "data": str(tmp_path / "latents.npy"),
        "manifold": {
            "name": "custom",
            "embedding": "model.py:decoder",
            "weights": "model.safetensors",
        },
        "solver": {"tol": 1e-4},
        "tracking": {"enabled": False},
    }
    Path("job.yaml").write_text(json.dumps(config))
    code, log, _ = jobs("submit", "job.yaml", "--wait", "--out", tmp_path / "out")
    assert code == 0 and "Ray" in log, log
    decoder_cases.assert_is_the_mean(SimpleNamespace(**read_result(tmp_path / "out")), 1e-4)
