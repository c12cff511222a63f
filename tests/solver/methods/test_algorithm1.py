"""Algorithm 1: it keeps its curves, takes many steps at once, and can be cut anywhere."""

from unittest.mock import patch

import numpy as np
import oracles
import pytest
from oracles import sphere_distance, sphere_mean, unit
from solver_support import Run

import georce
from georce.solver.geodesic.eager import Eager
from georce.solver.methods import descent

SPHERE = georce.manifold("sphere")
ROWS = unit(np.random.default_rng(0).normal(1, 0.4, (300, 3)))


def steps_of_each_task(run):
    between = (each.state for each in run.positions if not each.batches_done)
    return [len(state.readings.energy) for state in between if state.readings]


@pytest.fixture(scope="module")
def plain():
    run = Run(ROWS, SPHERE, geodesics="georce", tol=1e-8)
    return run, run.solve()


def test_a_task_takes_several_steps_and_each_is_reported(plain):
    run, solution = plain
    assert sphere_distance(solution.means[0], sphere_mean(ROWS)) < 1e-8
    assert max(steps_of_each_task(run)) >= 3
    between = (each.state for each in run.positions if not each.batches_done)
    steps = [step for state in between for step in run.solver.progress(state) if step.energy]
    assert [step.rounds for step in steps] == list(range(1, solution.rounds + 1))
    assert steps[0].energy > steps[-1].energy == pytest.approx(solution.variances[0])


def test_the_reported_energy_does_not_rise_when_more_starts_join():
    run = Run(unit(np.random.default_rng(1).normal(0.1, 1, (300, 5))), SPHERE)
    run.solve()
    between = (each.state for each in run.positions if not each.batches_done)
    energies = [step.energy for at in between for step in run.solver.progress(at) if step.energy]
    assert run.state.generations == 2
    assert np.diff(energies).max() < 1e-12


def test_the_kept_curves_are_the_geodesics_to_the_mean(plain):
    run, solution = plain
    mean, mesh = solution.means[0], run.state.curves.mesh
    for row in range(0, len(ROWS), 50):
        middle = mean + mesh.take(np.array([row])).offsets(np.array([0.5]))[0]
        assert sphere_distance(middle, unit(mean + ROWS[row])) < 1e-6


def test_a_descent_cut_into_single_steps_reaches_the_same_mean(plain, monkeypatch):
    monkeypatch.setattr(descent, "BATCH_SECONDS", 0)
    run = Run(ROWS, SPHERE, geodesics="georce", tol=1e-8)
    solution = run.solve()
    assert set(steps_of_each_task(run)) <= {0, 1}
    assert solution.statuses == ["converged"]
    assert sphere_distance(solution.means[0], plain[1].means[0]) < 1e-8


def test_a_candidate_that_needs_finer_meshes_takes_its_step_with_the_others(monkeypatch):
    monkeypatch.setattr(descent, "BATCH_SECONDS", 0)
    rows, labels = [[0, 1], [0.1, 1], [0, 1], [300, 1]], [0, 0, 1, 1]
    plane = georce.manifold("fisher_gaussian")
    run = Run(rows, plane, labels, geodesics="georce", init=[0, 1], max_rounds=1)
    run.solve()
    assert (run.state.curves.mesh.counts > 1).tolist() == [False, False, False, True]
    assert run.state.rounds == 1
    assert run.state.candidates.evaluated.all()


def test_groups_descend_side_by_side():
    labels = np.arange(len(ROWS)) % 4
    with patch.object(Eager, "follow", autospec=True, side_effect=Eager.follow) as follow:
        solution = Run(ROWS, SPHERE, labels, geodesics="georce").solve()
    assert follow.call_args_list[0].args[2].group.tolist() == [0, 1, 2, 3]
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
