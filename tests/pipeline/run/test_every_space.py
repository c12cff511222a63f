"""Quotients, products and matrix spaces give the same bits when resumed, and on Ray."""

import numpy as np
import pytest
from ray_cluster import RayCluster
from run_support import Recorder
from use_cases import CLOSED_FORMS

import georce
from georce.arguments import as_space
from georce.pipeline import runner
from georce.pipeline.run.interrupts import Interrupted

COUNT = 600
KEYS = list(CLOSED_FORMS)[list(CLOSED_FORMS).index("crystal") :]


def configure(folder, key):
    """A run of several batches, with weights and two groups."""
    space, draw = CLOSED_FORMS[key]
    rng = np.random.default_rng(0)
    arrays = {"points": draw(COUNT, 0.5), "w": rng.uniform(1, 2, COUNT), "g": np.arange(COUNT) % 2}
    np.savez(folder / "rows.npz", **arrays)
    identity = as_space(space).identity()
    config = {
        "data": {"path": str(folder / "rows.npz"), "weights": "w", "group_by": "g"},
        "manifold": {name: value for name, value in identity.items() if value is not None},
        "solver": {"batch_size": 256},
        "tracking": {"enabled": False},
        "output": {"checkpoint_seconds": 0, "report": False},
    }
    return config, arrays


def bits(result):
    return [(each.mean.tobytes(), each.variance, each.status) for each in result.groups]


@pytest.mark.parametrize("statistic", ["mean", "median"])
@pytest.mark.parametrize("key", KEYS)
def test_a_stop_within_a_round_changes_no_bit(tmp_path, key, statistic):
    config, arrays = configure(tmp_path, key)
    settings = {"solver.statistic": statistic, "cluster.executor": "local"}
    whole = georce.run(config, settings | {"output.dir": str(tmp_path / "whole")})
    listener = Recorder(stop=lambda rounds, done, batches: done == 2)
    with pytest.raises(Interrupted):
        runner.start(config, settings | {"output.dir": str(tmp_path / "stopped")}, listener)
    assert bits(georce.resume(tmp_path / "stopped")) == bits(whole)

    space, own = CLOSED_FORMS[key][0], arrays["g"] == 1
    alone = georce.frechet_mean(arrays["points"][own], space, arrays["w"][own], statistic=statistic)
    assert whole.status == alone.status == "converged"
    assert georce.distance(space, whole.groups[1].mean, alone.mean) < 2e-6 * alone.variance**0.5


def test_ray_gives_the_same_bits(tmp_path, monkeypatch):
    with RayCluster(1) as cluster:
        for name, value in cluster.client_variables.items():
            monkeypatch.setenv(name, value)
        for key in KEYS:
            (folder := tmp_path / key).mkdir()
            config = configure(folder, key)[0]
            local = georce.run(
                config, {"cluster.executor": "local", "output.dir": str(folder / "a")}
            )
            on_ray = {"cluster.address": cluster.address, "output.dir": str(folder / "b")}
            assert bits(georce.run(config, on_ray)) == bits(local), key
