"""Condensed rows, and the passes that use them."""

import numpy as np
import oracles
import pytest
from solver_support import Run

import georce
from georce.solver.queries.condensing import condense


@pytest.mark.parametrize("width", [1, 2])
def test_condensed_rows_keep_quadratics_and_nearly_any_smooth_sum(width):
    random = np.random.default_rng(0)
    rows, weights = random.normal(3, 1, (50_000, width)), random.exponential(size=50_000)
    few, few_weights = condense(rows, weights)
    assert len(few) < len(rows) / 10
    for function, tolerance in ((np.square, 1e-12), (np.sin, 2e-5)):
        exact = np.average(function(rows.sum(axis=1)), weights=weights)
        rough = few_weights @ function(few.sum(axis=1)) / weights.sum()
        assert rough == pytest.approx(exact, abs=tolerance)


def test_condensing_copes_with_a_constant_column():
    rows = np.c_[np.arange(1000.0), np.full(1000, 7.0)]
    np.testing.assert_allclose(np.average(few := condense(rows, np.ones(1000))[0], 0)[1], 7)
    assert np.isfinite(few).all()


@pytest.mark.parametrize(("tol", "condensed"), [(1e-4, 1), (1e-7, 2)])
def test_passes_far_from_the_tolerance_are_condensed(tol, condensed):
    random = np.random.default_rng(0)
    rows = np.c_[random.normal(0, 1, 70_000), np.exp(random.normal(0, 0.4, 70_000))]
    run = Run(rows, georce.manifold("fisher_gaussian"), geodesics="georce", tol=tol)
    solution = run.solve()
    states = (each.state for each in run.positions if not each.batches_done)
    passes = [run.solver.plan(state).query.condensed for state in states if state.phase == "finish"]
    assert passes[: condensed + 1] == [True] * condensed + [False]
    assert passes.count(False) <= 2  # taking a condensed pass's error for curvature makes it 3
    truth, distance = oracles.gaussian_mean(rows, np.ones(len(rows))), oracles.gaussian_distance
    variance = np.mean(distance(rows, truth) ** 2)
    assert solution.statuses == ["converged"]
    assert distance(solution.means[0], truth) <= solution.error_estimates[0] <= tol * variance**0.5
    assert solution.variances[0] == pytest.approx(variance, rel=tol)
