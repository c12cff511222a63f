"""The compiled loop: it keeps its curves, takes many steps at once, and can be cut anywhere."""

import numpy as np
import oracles
import pytest
from oracles import sphere_distance, sphere_mean, unit
from solver_support import Run, launches

import georce
from georce.geometry.backend import tiles
from georce.solver import algorithm1
from georce.solver.phases import descent

SPHERE = georce.manifold("sphere")
ROWS = unit(np.random.default_rng(0).normal(1, 0.4, (300, 3)))


@pytest.fixture(scope="module")
def plain():
    with launches(algorithm1.iterate) as found:
        run = Run(ROWS, SPHERE, geodesics="georce", tol=1e-8)
        return run, run.solve(), found


def test_a_launch_takes_several_steps_and_each_is_reported(plain):
    run, solution, found = plain
    assert sphere_distance(solution.means[0], sphere_mean(ROWS)) < 1e-8
    assert max(int(each.results.steps) for each in found) >= 3
    between = (each.state for each in run.positions if not each.batches_done)
    steps = [step for state in between for step in run.solver.progress(state) if step.energy]
    assert [step.rounds for step in steps] == list(range(1, solution.rounds + 1))
    assert steps[0].energy > steps[-1].energy == pytest.approx(solution.variances[0])


def test_the_reported_energy_does_not_rise_when_more_starts_join():
    run = Run(unit(np.random.default_rng(1).normal(0.1, 1, (300, 5))), SPHERE)
    run.solve()
    between = (each.state for each in run.positions if not each.batches_done)
    energies = [step.energy for at in between for step in run.solver.progress(at) if step.energy]
    assert run.state.waves == 2
    assert np.diff(energies).max() < 1e-12


def test_the_kept_curves_are_the_geodesics_to_the_mean(plain):
    run, solution, _ = plain
    mean, mesh = solution.means[0], run.state.curves.mesh
    for row in range(0, len(ROWS), 50):
        middle = mean + mesh.take(np.array([row])).offsets(np.array([0.5]))[0]
        assert sphere_distance(middle, unit(mean + ROWS[row])) < 1e-6


def test_a_descent_cut_into_single_steps_reaches_the_same_mean(plain, monkeypatch):
    monkeypatch.setattr(descent, "BATCH_SECONDS", 0)
    with launches(algorithm1.iterate) as found:
        solution = Run(ROWS, SPHERE, geodesics="georce", tol=1e-8).solve()
    assert {int(each.results.steps) for each in found} <= {0, 1}
    assert solution.statuses == ["converged"]
    assert sphere_distance(solution.means[0], plain[1].means[0]) < 1e-8


def test_a_candidate_that_needs_finer_meshes_takes_its_step_with_the_others(monkeypatch):
    monkeypatch.setattr(descent, "BATCH_SECONDS", 0)
    rows, labels = [[0, 1], [0.1, 1], [0, 1], [300, 1]], [0, 0, 1, 1]
    plane = georce.manifold("fisher_gaussian")
    run = Run(rows, plane, labels, geodesics="georce", init=[0, 1], max_rounds=1)
    with launches(algorithm1.iterate) as found:
        run.solve()
    assert found[0].results.deferred[:2].tolist() == [False, True]
    assert run.state.rounds == 1
    assert run.state.candidates.evaluated.all()


def test_groups_descend_side_by_side():
    labels = np.arange(len(ROWS)) % 4
    with launches(algorithm1.iterate) as found:
        solution = Run(ROWS, SPHERE, labels, geodesics="georce").solve()
    assert found[0].arguments[3].sum() == 4
    for label, mean in enumerate(solution.means):
        assert sphere_distance(mean, sphere_mean(ROWS[labels == label])) < 1e-7


def test_a_kept_curve_does_not_go_the_long_way_round_a_circle():
    angles = np.r_[np.random.default_rng(0).normal(0, 0.2, 40), np.linspace(2.4, 3.9, 12)]
    result = georce.frechet_mean(
        np.c_[np.cos(angles), np.sin(angles)], "sphere", geodesics="georce"
    )
    assert result.status == "converged"
    assert np.arctan2(*result.mean[::-1]) % (2 * np.pi) == pytest.approx(
        oracles.circle_mean(angles), abs=1e-6
    )


def test_tiles_side_by_side_as_on_an_accelerator_give_the_same_mean(plain, monkeypatch):
    monkeypatch.setattr(tiles, "_device", lambda: "accelerator")
    with launches(algorithm1.iterate) as found:
        solution = Run(ROWS, SPHERE, geodesics="georce", tol=1e-8).solve()
    assert found[0].static.lanes > 1
    assert len(found[0].arguments[1].points.rows) < 2 * len(ROWS)
    assert sphere_distance(solution.means[0], plain[1].means[0]) < 1e-8
    assert found[0].lowered_for_cuda().platforms == ("cuda",)
