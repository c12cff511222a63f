"""`georce check`, on real actors."""

import json
from functools import partial

import numpy as np
import pytest
from ray_cluster import RayCluster
from run_support import command  # noqa: F401

from georce.pipeline.check import problems, trials
from georce.workers import devices, launch

QUICK = {"means": problems.on_a_sphere}


@pytest.fixture
def check(command):  # noqa: F811
    yield partial(command, "check")
    launch.shut_down()


def test_a_wrong_answer_fails_and_a_killed_actor_does_not(check, monkeypatch):
    def moved():
        known = problems.on_a_sphere()
        return known._replace(rows=np.roll(known.rows, 1, axis=1))

    monkeypatch.setattr(trials, "PROBLEMS", QUICK | {"moved": moved})
    monkeypatch.setattr(devices, "shows_gpu", lambda: True)
    monkeypatch.setattr(devices, "has_usable_gpu", lambda: False)
    outcome = check()
    assert outcome.code == 1 and "jax " in outcome.stdout and "rows/s" in outcome.stdout
    wrong, unusable = (line for line in outcome.stdout.splitlines() if line.startswith("Failed"))
    assert "on CPU: moved. The mean is wrong by" in wrong
    assert "on GPU" in unusable and "georce-fm[cuda]" in unusable


def test_a_gpu_of_a_cluster_that_jax_cannot_use_fails(check, monkeypatch):
    monkeypatch.setattr(trials, "PROBLEMS", QUICK)
    with RayCluster(1, gpus=1) as cluster:
        for name, value in cluster.client_variables.items():
            monkeypatch.setenv(name, value)
        outcome = check("--address", cluster.address, "--json")
        launch.shut_down()
    report = json.loads(outcome.stdout)
    (failed,) = (each for each in report["checks"] if not each["ok"])
    assert (outcome.code, report["ok"], failed["device"]) == (1, False, "GPU")
    assert "JAX cannot use it" in failed["message"]


def test_an_address_that_is_none_is_refused(check):
    outcome = check("--address", "head")
    assert outcome.code == 2 and "head.example:6379" in outcome.stderr
