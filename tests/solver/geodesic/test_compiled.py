"""Batches: what crosses to the device, what comes back, and the passes that finish a large run."""

from contextlib import closing

import jax
import numpy as np
import pytest
from oracles import sphere_distance, sphere_log, sphere_mean, unit
from solver_support import Run, launches

import georce
from georce.geometry.backend import device
from georce.solver import points
from georce.solver.descent.candidates import Candidates
from georce.solver.geodesic import choice, programs
from georce.solver.geodesic.eager import Eager
from georce.solver.methods.descent import evaluation
from georce.workers.batch import BatchWorker

SPHERE, POLE = georce.manifold("sphere"), np.array([0.0, 0, 1])
WIND = {"wind": {"field": "paper", "speed": 1.5}}


@pytest.fixture(autouse=True)
def compiled(monkeypatch):
    """Every batch goes to the device, as large ones do."""
    monkeypatch.setattr(choice, "EAGER_NUMBERS", 0)
    monkeypatch.setattr(choice, "_suits_numpy", lambda _, workload: workload.keeps_curves)
    monkeypatch.setattr(choice, "Condensed", lambda *given: given[-1])


def cap(count, spread=0.25):
    return unit(np.random.default_rng(0).normal([0.4, 0, 1], spread, (count, 3)))


def evaluate(rows, space, center, accuracy, **settings):
    """The answer for the first batch of a pass."""
    run = Run(rows, space, **{"geodesics": "georce"} | settings)
    problem = run.solver.problem
    center = points.decode(problem.manifold, np.array([center], float))
    at = Candidates.at(problem.goal(), np.zeros(1), center)
    query, batches = evaluation(problem, problem.schedule.everything, at, accuracy)
    with closing(BatchWorker(run.spec)) as worker:
        return worker.run(query, batches[0])


def assert_meets(result, error, distances, tol):
    assert result.status == "converged"
    assert error <= result.error_estimate <= tol * np.sqrt(np.mean(distances**2))
    assert result.variance == pytest.approx(np.mean(distances**2), rel=tol)


@pytest.mark.parametrize("geodesics", ["georce", "closed_form"])
def test_rows_go_in_and_answers_come_out_once_for_each_rule(geodesics, monkeypatch):
    monkeypatch.setattr("georce.solver.geodesic.compiled.FEW_ROWS", 0)
    rows, crossings = cap(40_000, spread=0.35), []
    evaluate(rows, SPHERE, POLE, 1e-9, geodesics=geodesics, tol=1e-9)
    center = points.decode(SPHERE.bind((3,)), POLE[None])
    monkeypatch.setattr(points, "decode", lambda *_: center)
    for name in ("upload", "download"):
        cross = getattr(device, name)
        monkeypatch.setattr(device, name, lambda x, n=name, f=cross: crossings.append(n) or f(x))
    with (
        launches(programs.sub_iterations, programs.add_up) as found,
        jax.transfer_guard("disallow"),
    ):
        sums = evaluate(rows, SPHERE, POLE, 1e-9, geodesics=geodesics, tol=1e-9)
    rules = sum(each.function is programs.add_up for each in found)
    assert rules == (2 if geodesics == "georce" else 1)
    assert crossings == ["upload", "download"] * rules
    gradient = np.linalg.norm(sphere_log(POLE, rows).sum(axis=0))
    assert abs(np.linalg.norm(sums.V) - gradient) <= sums.error[0] < 1e-9 * len(rows)


@pytest.mark.parametrize("count", [65, 1000, 4097, 70_000, 300_001])
def test_one_program_of_under_twice_the_batch_size_serves_a_pass(count):
    with launches(programs.add_up) as found:
        Run(cap(count), SPHERE, batch_size=count - 1, method="full", max_rounds=1).solve()
    sizes = [(len(each.arguments[1].points.rows), int(each.arguments[1].count)) for each in found]
    (size,) = {size for size, _ in sizes}
    assert size < 2 * count


def test_rows_that_outlast_every_rule_count_once():
    rows = cap(40_000)
    rows[[123, 30_000]] = unit(np.array([[0.003, 0, -1], [0, 0.01, -1]]))
    found = evaluate(rows, SPHERE, POLE, 1e-9)
    logs = sphere_log(POLE, rows)
    assert (found.weight[0], found.failed_row[0]) == (len(rows), 0)
    assert found.energy[0] == pytest.approx(np.square(logs).sum(), rel=1e-9)
    assert found.scatter[0] == pytest.approx(np.square(logs).sum(), rel=1e-8)
    assert found.stiff[0] > (np.pi / 0.003) ** 2


def test_a_row_that_has_no_curve_is_named():
    wall = georce.manifold("custom", metric=lambda x: jax.numpy.where(abs(x) > 1, 1, np.nan)[None])
    rows = np.random.default_rng(0).uniform(2, 3, (200, 1))
    rows[123] = -2
    assert evaluate(rows, wall, [2.5], 1e-6).failed_row.tolist() == [124]


def test_rows_that_all_lie_on_the_centre_have_no_gradient():
    sums = evaluate(np.tile(POLE, (40_000, 1)), SPHERE, POLE, 1e-9)
    assert (sums.failed_row[0], sums.weight[0]) == (0, 40_000)
    assert np.abs(sums.V).max() < 1e-10


def test_w_is_the_matrix_of_the_paper():
    """(∫G⁻¹)⁻¹ along the vertical geodesic from σ = e to 1, in the orthonormal frame there."""
    rows, plane = np.tile([0, np.e], (40_000, 1)), georce.manifold("fisher_gaussian")
    W = evaluate(rows, plane, [0, 1], 1e-6).averaged().W[0]
    np.testing.assert_allclose(W, np.diag([2 / np.expm1(2), 1]), atol=1e-9)


def test_finishing_passes_reach_the_tolerance_over_many_batches():
    rows = cap(2**18, spread=0.15)
    result = georce.frechet_mean(rows, "sphere", geodesics="georce", method="full")
    truth = sphere_mean(rows)
    assert_meets(result, sphere_distance(result.mean, truth), sphere_distance(rows, truth), 1e-6)


def test_a_detour_that_only_polishes_a_curve_does_not_send_every_row_on_detours(monkeypatch):
    rows = 1 + np.abs(np.random.default_rng(0).normal(0, 0.1, (5000, 2)))
    counts, find = [], Eager.solve
    monkeypatch.setattr(Eager, "solve", lambda *given: counts.append(len(given[2])) or find(*given))
    evaluate(rows, georce.manifold("fisher_gaussian", **WIND), [0.8, 1.3], 3e-3)
    assert 0 < sum(counts) < len(rows) / 70  # each of these is solved seven times
