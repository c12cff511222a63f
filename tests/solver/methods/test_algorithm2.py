"""Sampling reads few rows when it can, and its error estimate holds when rows are not shuffled."""

import numpy as np
import pytest
from oracles import sphere_distance, sphere_mean, unit

import georce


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
