"""The baselines are right and the timings fair, so that the ratios against it mean something."""

import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import minimize_scalar

sys.path.insert(0, str(Path(__file__).parents[1]))
from benchmarks import algorithm1, datasets, fits, metrics, timing
from benchmarks.problems import problem

NO_CAP = np.inf


def test_algorithm_1_has_the_left_rules_first_order_error():
    task = problem("fisher_gaussian")
    points = task.draw(20)
    truth = task.oracle.truth(points)
    coarse, fine = (
        task.oracle.distance(
            truth.mean, algorithm1.solve(task.metric, points, NO_CAP, 1e-5, grid).mean
        )
        for grid in (25, 100)
    )
    assert fine < 0.01 * truth.spread
    assert coarse / fine == pytest.approx(4, rel=0.15)


def test_algorithm_1_finds_the_forward_mean_in_a_wind():
    """On a line the paper's wind is sin x, and a travel time is an integral."""
    points = np.array([0.2, 0.5, 1.3])

    def time(start, end):
        heading = np.sign(end - start)
        return quad(lambda x: 1 / (heading * metrics.SPEED + np.sin(x)), start, end)[0]

    expected = minimize_scalar(lambda y: sum(time(y, a) ** 2 for a in points), bounds=(0, 1.5)).x
    windy = metrics.with_wind(metrics.from_diagonal(jnp.ones_like))
    estimate = algorithm1.solve(windy, points[:, None], NO_CAP, 1e-5)
    assert estimate.mean[0] == pytest.approx(expected, abs=2e-3)


def test_the_numpy_loop_reaches_the_tolerance_that_it_is_timed_at():
    task = problem("directions-2")
    points = task.draw(50)
    truth = task.oracle.truth(points)
    assert task.oracle.distance(truth.mean, fits.karcher_loop(points)) < 1e-6 * truth.spread


def test_a_timing_is_the_median_of_the_calls_after_the_first(monkeypatch):
    calls = iter({"seconds": each, "compilations": 0} for each in (9, 0.5, 0.1, 0.9, 0.3, 0.2))
    monkeypatch.setattr(timing, "once", lambda call: (None, next(calls)))
    run = timing.warm(None)[1]
    assert (run["seconds"], run["first_seconds"], run["slowest_seconds"]) == (0.3, 9, 0.9)


def test_a_case_says_which_data_it_lacks(monkeypatch, tmp_path):
    monkeypatch.delenv(datasets.FOLDER_VARIABLE, raising=False)
    assert "--data" in datasets.absent(("a.npy",)) and datasets.absent(()) is None
    monkeypatch.setenv(datasets.FOLDER_VARIABLE, str(tmp_path))
    (tmp_path / "a.npy").touch()
    assert datasets.absent(("a.npy", "b.npy")) == "the data folder has no b.npy"
