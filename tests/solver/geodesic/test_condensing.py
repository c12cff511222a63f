"""Boxes that stand in for their rows, and the passes that use them."""

import numpy as np
import oracles
import pytest
from solver_support import Run

import georce
from georce.solver.geodesic.condensing import WITNESSES, condense
from georce.solver.terms import Terms

FUNCTIONS = {
    "smooth": lambda x: np.sin(x.sum(axis=1)) + np.exp(-(x[:, 0] ** 2)),
    "a kink": lambda x: np.abs(x.sum(axis=1) - 0.3),
    "a jump": lambda x: 1.0 * (x.sum(axis=1) > 0.3),
    "a hole": lambda x: np.where(x[:, 0] > 1, np.nan, x[:, 0]),
}


def condensed_sum(function, rows, weights, accuracy):
    """The sum, its error estimate, and how many values it took."""
    asked = []

    def solve(nodes):
        asked.append(len(nodes))
        values, ones = function(nodes), np.ones(len(nodes))
        return Terms(ones + 0 * values, values[:, None], ones[:, None, None], 0 * ones, 0 * ones)

    found, left = condense(rows, weights, solve, accuracy)
    assert sum(each.weights.sum() for each in found) + weights[left].sum() == pytest.approx(
        weights.sum()
    )
    total = np.nansum(weights[left] * function(rows[left]))
    total += sum(each.weights @ each.terms.V[:, 0] for each in found)
    return total, sum(each.weights @ each.terms.error for each in found), sum(asked) + len(left)


@pytest.mark.parametrize("accuracy", [1e-3, 1e-7])
@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("width", [1, 2])
def test_a_condensed_sum_is_within_its_estimate(width, name, accuracy):
    random, function = np.random.default_rng(0), FUNCTIONS[name]
    rows, weights = random.normal(size=(300_000, width)), random.exponential(size=300_000)
    total, estimate, cost = condensed_sum(function, rows, weights, accuracy)
    assert abs(total - np.nansum(weights * function(rows))) <= estimate + 1e-8
    assert estimate <= accuracy * weights.sum()
    assert cost - WITNESSES < len(rows) / (20 if name == "smooth" else 3)


@pytest.mark.parametrize("second", [np.full(1000, 7.0), np.arange(1000.0) % 2])
def test_condensing_copes_with_columns_of_few_values(second):
    rows = np.c_[np.arange(1000) % 3, second].repeat(100, axis=0)
    total = condensed_sum(FUNCTIONS["a jump"], rows, np.ones(len(rows)), 1e-9)[0]
    assert total == pytest.approx(FUNCTIONS["a jump"](rows).sum(), rel=1e-9)


@pytest.mark.parametrize("tol", [1e-4, 1e-8])
def test_a_mean_may_rest_on_condensed_passes(tol):
    random = np.random.default_rng(0)
    rows = np.c_[random.normal(0, 1, 70_000), np.exp(random.normal(0, 0.4, 70_000))]
    run = Run(rows, georce.manifold("fisher_gaussian"), geodesics="georce", tol=tol)
    solution = run.solve()
    states = (each.state for each in run.positions if not each.batches_done)
    rounds = (run.solver.plan(state) for state in states if state.phase in ("adaptive", "finish"))
    assert {each.query.geodesics.workload.may_condense for each in rounds} == {True}
    truth, distance = oracles.gaussian_mean(rows, np.ones(len(rows))), oracles.gaussian_distance
    variance = np.mean(distance(rows, truth) ** 2)
    assert solution.statuses == ["converged"]
    assert distance(solution.means[0], truth) <= solution.error_estimates[0] <= tol * variance**0.5
    assert solution.variances[0] == pytest.approx(variance, rel=tol)
