"""Whole runs on the private Ray: any number of workers, and any kill, give the same bits."""

import json
import re
import shlex
import signal
import subprocess
from contextlib import contextmanager

import numpy as np
import psutil
import pytest
from ray_cluster import PATIENCE, actors_under, has_rounds, is_alive, kill_tree, wait_for
from run_support import GEORCE, assert_is_sphere_mean

EXACT = ("mean", "variance", "error_estimate", "rounds", "rows_read", "status")


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    home = tmp_path_factory.mktemp("ray-runs")
    np.save(home / "places.npy", np.random.default_rng(0).normal([35, 20], 10, (100_000, 2)))
    config = {
        "data": {"path": "places.npy"},
        "manifold": {"name": "sphere", "coords": "latlon"},
        "solver": {"geodesics": "georce", "method": "full", "batch_size": 2048, "tol": 1e-9},
        "tracking": {"enabled": False},
        "output": {"checkpoint_seconds": 0},
    }
    (home / "run.yaml").write_text(json.dumps(config))
    return home


@contextmanager
def georce(home, *arguments):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*GEORCE, *arguments, "--json"], cwd=home, **pipes) as process:
        try:
            yield process
        finally:
            kill_tree(process.pid)


def finish(process):
    result, log = process.communicate(timeout=PATIENCE)
    assert process.returncode == 0, log
    return {key: json.loads(result)[key] for key in EXACT}, log


def freeze_workers(process, folder, count):
    """Catch a run between its first round and its end."""
    wait_for(lambda: has_rounds(folder) or process.poll() is not None, "the first round")
    assert process.poll() is None, process.stderr.read()
    process.send_signal(signal.SIGSTOP)
    actors = wait_for(lambda: len(all_ := actors_under(process.pid)) == count and all_, "workers")
    for actor in actors:
        actor.suspend()
    process.send_signal(signal.SIGCONT)
    assert not (folder / "result.json").exists()
    return actors


@pytest.fixture(scope="module")
def undisturbed(home):
    with georce(
        home, "run", "run.yaml", "--out", "local", "--set", "cluster.executor=local"
    ) as run:
        result, _ = finish(run)
    assert_is_sphere_mean(result["mean"], np.load(home / "places.npy"))
    return result


@pytest.mark.parametrize("workers", [1, 2])
def test_actors_give_the_in_process_answer(home, undisturbed, workers):
    options = ["--workers", str(workers), "--set", "cluster.executor=ray"]
    with georce(home, "run", "run.yaml", "--out", f"ray-{workers}", *options) as run:
        result, log = finish(run)
    assert f"{workers} Ray worker" in log
    assert result == undisturbed


def test_killing_the_coordinator_and_then_an_actor_changes_nothing(home, undisturbed):
    with georce(home, "run", "run.yaml", "--out", "killed", "--workers", "2") as run:
        freeze_workers(run, home / "killed", 2)
        family = psutil.Process(run.pid).children(recursive=True)
        run.kill()
        wait_for(lambda: not any(map(is_alive, family)), "Ray to end with the coordinator")

    options = ["--workers", "1", "--set", "cluster.executor=ray"]
    with georce(home, "resume", "killed", *options) as run:
        (actor,) = wait_for(lambda: actors_under(run.pid, "Actor.run"), "a worker at work")
        actor.kill()
        result, log = finish(run)
    assert "Resuming" in log and f"Replacing the worker with pid {actor.pid}" in log
    assert result == undisturbed


def test_a_run_whose_ray_loses_its_agents_says_why_and_how_to_go_on(home, undisturbed):
    options = ["--workers", "1", "--set", "cluster.executor=ray"]
    with georce(home, "run", "run.yaml", "--out", "no agents", *options) as run:
        freeze_workers(run, home / "no agents", 1)
        (agent,) = actors_under(run.pid, "RuntimeEnvAgent")
        agent.kill()
        _, log = run.communicate(timeout=PATIENCE)
    assert run.returncode == 1
    assert re.search(r"^Error: Ray on this machine is gone: .*agent", log, re.M), log

    (advice,) = re.findall(r"To continue from its checkpoint: georce (.*)", log)
    with georce(home, *shlex.split(advice)) as run:
        result, log = finish(run)
    assert "Resuming" in log
    assert result == undisturbed
