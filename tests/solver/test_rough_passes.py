"""The short cuts of early passes: condensed rows and sketched curves, against closed forms."""

import numpy as np
import oracles
import pytest
from oracles import sphere_distance, sphere_log, sphere_mean, unit

import georce
from georce.solver import geodesics, rough_passes, sketching
from georce.solver.condensing import condense
from georce.solver.effort import Effort
from georce.solver.machine import Solver
from georce.solver.requests import Pull
from georce.solver.rough_passes import RoughPull

SPHERE, POLE = georce.manifold("sphere").bind((4,)), np.array([0.0, 0, 0, 1])


@pytest.fixture
def passes(monkeypatch):
    """The kind of each full pass of a run."""
    kinds, plan = [], Solver.plan

    def noting(solver, state):
        current = plan(solver, state)
        if state.phase == "finish":
            kinds.append(type(current.request))
        return current

    monkeypatch.setattr(Solver, "plan", noting)
    return kinds


@pytest.fixture
def solved(monkeypatch):
    """How many curves each search was asked for."""
    counts, find = [], geodesics.find

    def counting(geometry, centers, rows, effort):
        counts.append(len(rows))
        return find(geometry, centers, rows, effort)

    monkeypatch.setattr(geodesics, "find", counting)
    return counts


def assert_meets(result, error, distances, tol):
    assert result.status == "converged"
    assert error <= result.error_estimate <= tol * np.sqrt(np.mean(distances**2))
    assert result.variance == pytest.approx(np.mean(distances**2), rel=tol)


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
def test_passes_far_from_the_tolerance_are_condensed(passes, tol, condensed):
    random = np.random.default_rng(0)
    rows = np.c_[random.normal(0, 1, 70_000), np.exp(random.normal(0, 0.4, 70_000))]
    result = georce.frechet_mean(rows, "fisher_gaussian", geodesics="georce", tol=tol)
    assert passes[: condensed + 1] == [RoughPull] * condensed + [Pull]
    assert passes.count(Pull) <= 2  # taking a condensed pass's error for curvature makes it 3
    truth, distance = oracles.gaussian_mean(rows, np.ones(len(rows))), oracles.gaussian_distance
    assert_meets(result, distance(result.mean, truth), distance(rows, truth), tol)


def cap(count, spread=0.25):
    """Rows to one side of the pole, so that the sketches' misses do not cancel."""
    return unit(np.random.default_rng(0).normal([0.4, 0, 0, 1], spread, (count, 4)))


def sketched(rows, weights, allowed, seed=0):
    effort, random = Effort(False, 1e-5), np.random.default_rng(seed)
    return sketching.find(SPHERE, POLE[None], rows, weights, effort, allowed, random)


def miss(found, rows, weights):
    """Of the length of the mean pull, which is the same in any frame. In spreads."""
    logs = sphere_log(POLE, rows)
    ours, true = (np.linalg.norm(np.average(each, 0, weights)) for each in (found.pull, logs))
    return (ours - true) / np.sqrt(np.average(np.square(logs).sum(axis=1), weights=weights))


@pytest.mark.parametrize("weighted", [False, True])
def test_sketches_and_a_small_sample_give_the_sum_as_exactly_as_allowed(solved, weighted):
    rows, allowed = cap(40_000), 5e-5
    weights = np.exp(weighted * 6 * rows[:, 0])
    runs = [sketched(rows, weights, allowed, seed) for seed in range(12)]
    assert sum(solved) < len(runs) * len(rows) / 4
    assert np.sqrt(np.mean([miss(found, rows, weights) ** 2 for found in runs])) < allowed
    energy = np.average(sphere_distance(rows, POLE) ** 2, weights=weights)
    assert np.average(runs[0].energy, weights=weights) == pytest.approx(energy, rel=1e-3)


def test_a_row_unlike_the_sample_gets_an_exact_curve():
    rows, weights = cap(40_000, spread=0.1), np.ones(40_000)
    rows[123], weights[123] = unit(np.array([0.3, 0, 0, -1])), 1e-6
    length = np.linalg.norm(sketched(rows, weights, 1e-4).pull[123])
    assert length == pytest.approx(sphere_distance(rows[123], POLE), rel=1e-5)


def test_sketches_are_given_up_early_where_they_cannot_be_exact_enough(solved):
    assert sketched(cap(40_000), np.ones(40_000), 1e-8) is None
    assert solved == [sketching.PILOT]


def test_sketches_hide_no_row_that_has_no_curve():
    rows, weights = cap(40_000), np.ones(40_000)
    rows[123], weights[123] = np.nan, 1e-6
    assert sketched(rows, weights, 1e-4) is None


def test_rows_that_all_lie_on_the_centre_are_not_sketched():
    assert sketched(np.tile(POLE, (40_000, 1)), np.ones(40_000), 1e-4) is None


def test_a_sketched_pass_is_followed_by_an_exact_one(passes, solved):
    rows = cap(rough_passes.FEWEST_SKETCHED_ROWS, spread=0.15)
    result = georce.frechet_mean(rows, "sphere", geodesics="georce", method="full")
    assert passes[0] is RoughPull and passes[-1] is Pull
    assert sum(solved) < (passes.count(Pull) + 0.5) * len(rows)
    truth = sphere_mean(rows)
    assert_meets(result, sphere_distance(result.mean, truth), sphere_distance(rows, truth), 1e-6)
