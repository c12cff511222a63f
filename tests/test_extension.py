"""A new space and a new objective each take one file, and no edit to the solver."""
# ruff: noqa: F811

from unittest.mock import patch

import numpy as np
import pytest
import zarr
from half_plane import registered  # noqa: F401
from oracles import half_plane_distance, minimise, sphere_distance, unit
from run_support import UNTRACKED, command, read_result  # noqa: F401
from solver_support import Run

import georce
from georce.solver.descent.objectives import Objective
from georce.solver.driver import Solver
from georce.solver.records import namespace

KNEE = 0.3


class Huber(Objective):
    """dist² up to `KNEE`, and straight from there on."""

    name = "Huber mean"

    def value(self, squares):
        return namespace(squares).where(
            squares > KNEE**2, 2 * KNEE * squares**0.5 - KNEE**2, squares
        )

    def weight(self, squares, resolution):
        return KNEE / squares.clip(KNEE**2) ** 0.5

    def elasticity(self, squares):
        return (squares > KNEE**2) / -2


def test_a_new_space_is_generated_averaged_and_reported(command, tmp_path):
    made = command("generate", "--manifold", "half_plane", "--dim", 2, "--n", 500, "--to", "a.zarr")
    run = command("run", "--data", "a.zarr", "--manifold", "half_plane", "--out", "a", *UNTRACKED)
    assert made.code == run.code == command("report", "a").code == 0
    rows, result = zarr.open_group("a.zarr")["points"][:], read_result(tmp_path / "a")
    mean = minimise(lambda y: np.mean(half_plane_distance(*y, *rows.T) ** 2), rows.mean(axis=0))
    assert half_plane_distance(*mean, *result["mean"]) < 1e-6
    assert (result["geodesics"], result["minimum"]) == ("closed_form", "proved")
    assert "half_plane" in (tmp_path / "a" / "report.html").read_text()

    with patch.object(Solver, "plan", side_effect=AssertionError("Newton's method alone will do")):
        direct = georce.frechet_mean(rows, "half_plane")
    assert half_plane_distance(*mean, *direct.mean) < 1e-6
    assert direct.rounds <= 3


@pytest.mark.parametrize("geodesics", ["closed_form", "georce"])
@pytest.mark.parametrize("batch_size", [None, 256])
def test_a_new_objective_is_minimised(geodesics, batch_size):
    random = np.random.default_rng(0)
    rows = unit(np.r_[random.normal([0, 0, 1], 0.15, (800, 3)), random.normal(1, 0.1, (200, 3))])

    def loss(y):
        distances = sphere_distance(unit(np.append(y, 1)), rows)
        return np.where(distances < KNEE, distances**2, KNEE * (2 * distances - KNEE)).mean()

    given = {"geodesics": geodesics, "batch_size": batch_size}
    found = Run(rows, georce.manifold("sphere"), objective=Huber(), **given).solve()
    expected = unit(np.append(minimise(loss, np.zeros(2)), 1))
    assert found.statuses == ["converged"]
    assert sphere_distance(found.means[0], expected) <= 1e-6 * found.variances[0] ** 0.5
    assert sphere_distance(georce.frechet_mean(rows, "sphere").mean, expected) > 0.05
