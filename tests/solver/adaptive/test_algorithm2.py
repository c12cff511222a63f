"""The adaptive average reads few rows when it can, and otherwise about one pass."""

from itertools import pairwise

import jax.numpy as jnp
import numpy as np
import pytest
from oracles import sphere_distance, sphere_mean, unit
from solver_support import Run

import georce
from georce.solver import shuffle
from georce.solver.geodesic import choice

SPHERE = georce.manifold("sphere")


@pytest.fixture(scope="module")
def rows():
    return unit(np.random.default_rng(0).normal([1, 0.3, 0], 0.35, (2**21, 3)))


def errors_of_converged_runs(rows, weights, tol, seeds):
    """As shares of the tolerance, with the results."""
    truth = sphere_mean(rows, weights)
    results = [
        georce.frechet_mean(rows, "sphere", weights, tol, method="adaptive", seed=seed)
        for seed in seeds
    ]
    assert all(result.status == "converged" for result in results)
    errors = [sphere_distance(r.mean, truth) / (tol * np.sqrt(r.variance)) for r in results]
    return np.array(errors), results


def test_shuffled_rows_are_mostly_left_unread(rows):
    errors, results = errors_of_converged_runs(rows, None, 1e-2, range(20))
    assert (errors <= 1).mean() >= 0.95
    assert all(not r.all_rows_read and r.rows_read < len(rows) / 4 for r in results)


@pytest.mark.parametrize("tol", [1e-2, 0.3])
def test_sorted_rows(rows, tol):
    errors, _ = errors_of_converged_runs(rows[np.argsort(rows[:, 1])], None, tol, range(20))
    assert (errors <= 1).mean() >= 0.95


def test_one_odd_block(rows):
    rows = rows.copy()
    rows[8192 : 8192 + 8192] = [-0.6, 0.8, 0]
    assert (errors_of_converged_runs(rows, None, 1e-2, range(5))[0] <= 1).all()


def test_one_heavy_row(rows):
    weights = np.ones(len(rows))
    weights[np.argmax(rows[:, 2])] = len(rows) / 20
    assert (errors_of_converged_runs(rows, weights, 1e-2, range(5))[0] <= 1).all()


def test_a_warm_start_at_the_mean_takes_one_pass(rows):
    first = georce.frechet_mean(rows, "sphere", tol=1e-8)
    again = georce.frechet_mean(rows, "sphere", init=first)
    assert (again.status, again.rounds) == ("converged", 1)
    assert first.rounds > 1
    assert sphere_distance(again.mean, first.mean) < 1e-8


def updates(run):
    """The progress after each."""
    states = [at.state for at in run.positions if not at.parts]
    pairs = pairwise(states)
    return [run.solver.progress(new)[-1] for old, new in pairs if old.phase == "adaptive"]


@pytest.mark.parametrize("window", [shuffle.WINDOW_NUMBERS, 2**21])
def test_dated_rows_need_no_more_than_shuffled_ones(window, monkeypatch):
    monkeypatch.setattr(shuffle, "WINDOW_NUMBERS", window)
    dated = np.random.default_rng(0).normal(0, 0.35, (2**21, 4))
    dated[:, 0] += 0.02 * (np.arange(len(dated)) // 2**18)
    result = georce.frechet_mean(dated, "euclidean", tol=1e-2)
    assert (result.status, result.method) == ("converged", "adaptive")
    assert np.linalg.norm(result.mean - dated.mean(axis=0)) <= result.error_estimate
    assert result.rows_read < len(dated) / (10 if window > dated.size else 2)


def sheared(x, xp=jnp, sign=1):
    return xp.stack([x[..., 0], x[..., 1] + sign * xp.sin(x[..., 0]), x[..., 2]], axis=-1)


def test_one_pass_reaches_the_tolerance_on_a_custom_metric():
    flat = np.random.default_rng(0).normal(0.5, 0.3, (2**19, 3))
    flat = flat[np.argsort(flat[:, 0])]
    run = Run(sheared(flat, np, -1), georce.manifold("custom", embedding=sheared))
    found, variance = run.solve(), flat.var(axis=0).sum()
    assert (found.statuses, found.method, found.all_rows_read) == (["converged"], "adaptive", True)
    assert np.linalg.norm(sheared(found.means[0], np) - flat.mean(axis=0)) <= found.error_estimates
    assert found.variances[0] == pytest.approx(variance, rel=2e-6)
    assert len(updates(run)) >= 20 and found.rows_read < 1.5 * len(flat)


@pytest.mark.parametrize("size", [100, 5000])
def test_a_given_batch_size_is_that_of_every_update(rows, size):
    run = Run(rows[:30_000], SPHERE, method="adaptive", batch_size=size)
    found, steps = run.solve(), updates(run)
    assert set(np.diff([each.rows_read for each in steps])) == {size}
    assert [each.alpha for each in steps] == pytest.approx(1 / np.arange(1, 30_000 // size + 1))
    assert found.statuses == ["converged"]
    assert sphere_distance(found.means[0], sphere_mean(rows[:30_000])) <= found.error_estimates[0]


@pytest.mark.parametrize("eager_numbers", [0, np.inf])
def test_more_sub_iterations_leave_less_error_after_the_pass(rows, eager_numbers, monkeypatch):
    monkeypatch.setattr(choice, "EAGER_NUMBERS", eager_numbers)
    some, errors = rows[:8192], []
    for steps in (1, 2, 6):
        options = {"batch_size": 2048, "sub_iters": steps, "max_rounds": 4, "geodesics": "georce"}
        found = georce.frechet_mean(some, SPHERE, method="adaptive", **options)
        assert sphere_distance(found.mean, sphere_mean(some)) <= found.error_estimate
        errors.append(found.error_estimate)
    assert errors[0] > 2 * errors[1] > 4 * errors[2]


def test_curves_that_one_step_leaves_useless_do_not_throw_the_average_off():
    ball = np.random.default_rng(0).normal([0.3, 0, 0], 0.1, (4000, 3))
    ball[:4] = -0.999, 0, 0
    options = {"batch_size": 1000, "sub_iters": 1, "max_rounds": 4, "geodesics": "georce"}
    found = georce.frechet_mean(ball, "hyperbolic", method="adaptive", **options)
    exact = georce.frechet_mean(ball, "hyperbolic").mean
    assert georce.distance("hyperbolic", found.mean, exact) <= found.error_estimate < 0.1


@pytest.mark.parametrize("most", [4, 8, 20])
def test_a_low_limit_on_rounds_that_passes_would_meet_is_still_met(rows, most):
    found = Run(rows[: 2**18], SPHERE, max_rounds=most).solve()
    assert (found.statuses, found.rounds <= most) == (["converged"], True)


def test_rows_without_weight_may_fill_whole_updates(rows):
    some, weights = rows[:40_000], np.zeros(40_000)
    weights[::97] = 1
    for options in ({"method": "adaptive", "batch_size": 64}, {"method": "adaptive"}):
        found = georce.frechet_mean(some, SPHERE, weights, **options)
        assert found.status == "converged"
        assert sphere_distance(found.mean, sphere_mean(some, weights)) <= found.error_estimate


def test_the_paper_counts_only_its_mini_batches(rows):
    run = Run(rows[:40_000], SPHERE, method="paper", batch_size=16, nodes=10, max_rounds=5)
    run.solve()
    assert [at.state.rows_read for at in run.positions if not at.parts][:5] == [16, 32, 48, 64, 80]


@pytest.mark.parametrize("odd", ["weights", "last block"])
def test_the_paper_draws_every_row_by_its_weight(odd):
    points = np.random.default_rng(0).normal(size=(10_000, 2))
    weights = np.exp(2 * points[:, 0]) if odd == "weights" else None
    points[8192:] += 3 * (odd == "last block")
    options = {"method": "paper", "batch_size": 4, "nodes": 2, "sub_iters": 1, "max_rounds": 400}
    found = georce.frechet_mean(points, "euclidean", weights, **options)
    assert np.linalg.norm(found.mean - np.average(points, 0, weights)) < 0.25


def test_a_warm_start_does_not_keep_a_loose_tolerance_from_sampling(rows):
    found = georce.frechet_mean(rows, SPHERE, tol=3e-2, init=unit(rows.mean(axis=0)))
    assert (found.status, found.all_rows_read) == ("converged", False)


def test_a_run_out_of_time_gives_its_estimate(rows):
    found = georce.frechet_mean(rows, SPHERE, method="adaptive", max_seconds=1e-9)
    assert (found.status, "solver.max_seconds" in found.reason) == ("not_converged", True)
    assert sphere_distance(found.mean, sphere_mean(rows)) < 0.05
