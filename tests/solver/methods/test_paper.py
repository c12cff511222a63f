"""`method: paper` minimises the paper's discrete energy, and its error is reported."""

import numpy as np
import oracles
import pytest
from scipy.optimize import minimize

import georce

RANDOM = np.random.default_rng(0)
ROWS = np.r_[RANDOM.normal([-1, 0.5], 0.1, (100, 2)), RANDOM.normal([1, 1], 0.1, (100, 2))]


def test_algorithm_1_minimises_the_left_rule_energy():
    rows, weights, grid = ROWS[98:102], np.array([0.2, 1, 3, 1]), 10

    def energy(unknowns):
        inner = unknowns[2:].reshape(grid - 1, 4, 2)
        x = np.concatenate([rows[None], inner, np.tile(unknowns[:2], (1, 4, 1))])
        terms = np.diff(x, axis=0) ** 2 @ [1, 2] / x[:-1, :, 1] ** 2
        return grid * np.average(terms.sum(axis=0), weights=weights)

    start = np.r_[0, 1, np.linspace(rows, [[0, 1]], grid + 1)[1:-1].ravel()]
    best = minimize(energy, start, method="BFGS", jac="3-point", tol=1e-9)
    result = georce.frechet_mean(rows, "fisher_gaussian", weights, 1e-7, method="paper", nodes=grid)
    np.testing.assert_allclose(result.mean, best.x[:2], atol=1e-5)
    assert result.paper["discrete_energy"] == pytest.approx(best.fun)
    assert result.paper["met_its_stop_rule"]


@pytest.mark.parametrize(("batch_size", "algorithm"), [(None, 1), (20, 2)])
def test_the_error_estimate_is_the_true_error(batch_size, algorithm):
    result = georce.frechet_mean(
        ROWS, "fisher_gaussian", tol=1e-4, method="paper", batch_size=batch_size
    )
    error = oracles.gaussian_distance(result.mean, oracles.gaussian_mean(ROWS))
    assert (result.status, result.paper["algorithm"]) == ("not_converged", algorithm)
    assert 1e-3 < error < 0.1
    assert result.error_estimate == pytest.approx(error, abs=3e-4)
    assert result.variance == pytest.approx(
        np.mean(oracles.gaussian_distance(ROWS, result.mean) ** 2)
    )


def test_it_is_exact_in_flat_space():
    result = georce.frechet_mean(ROWS, "euclidean", method="paper", nodes=10)
    assert result.status == "converged"
    np.testing.assert_allclose(result.mean, ROWS.mean(axis=0))
