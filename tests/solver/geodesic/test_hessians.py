"""Each row's Hessian, against differences of a distance that shares no code with georce."""

import jax.numpy as jnp
import numpy as np
import pytest
from oracles import half_plane_distance

import georce
from georce.solver.descent.objectives import OBJECTIVES
from georce.solver.geodesic import hessians
from georce.solver.geodesic.choice import geodesics_for
from georce.solver.geodesic.source import Workload
from georce.solver.protocol import Points
from georce.solver.rows import Pairs
from georce.solver.terms import Tolerances

HALF_PLANE = georce.manifold("custom", metric=lambda x: jnp.eye(2) / x[1] ** 2)


def measured(manifold, center, rows, weights, statistic, closed_form=False):
    first = np.zeros(1, int)
    geodesics = geodesics_for(manifold, Tolerances(closed_form, 1e-8), Workload(0, True))
    pairs = Pairs.of(first, Points(rows, weights, None, np.arange(len(rows))))
    at = hessians.Centers(center[None], first, first)
    times = hessians.exact(geodesics, OBJECTIVES[statistic], at, pairs, None)
    return times(np.eye(manifold.dim)[None])[0]


@pytest.mark.parametrize(("statistic", "power"), [("mean", 2), ("median", 1)])
@pytest.mark.parametrize("spread", [0.1, 2])  # the longer curves need several panels
def test_jacobi_fields_give_the_hessian_of_a_custom_metric(statistic, power, spread):
    random, center = np.random.default_rng(0), np.array([0.0, 1])
    rows = np.c_[random.normal(0.2, spread, 9), random.lognormal(0.2, spread / 2, 9)]
    weights, h = random.uniform(1, 2, 9), 1e-4

    def objective(y):
        return weights @ half_plane_distance(*(center + h * y), *rows.T) ** power / power

    axes = np.eye(2)
    sums = [[objective(a + b) + objective(-a - b) for a in axes] for b in axes]
    others = [[objective(a - b) + objective(b - a) for a in axes] for b in axes]
    expected = (np.array(sums) - others) / (4 * h * h)  # at this centre the frame is the chart's
    found = measured(HALF_PLANE.bind((2,)), center, rows, weights, statistic)
    np.testing.assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max())


@pytest.mark.parametrize("closed_form", [False, True])
def test_on_a_sphere_it_is_one_along_the_geodesic_and_x_cot_x_across(closed_form):
    manifold, center = georce.manifold("sphere").bind((6,)), np.eye(6)[0]
    row = np.cos(2) * center + np.sin(2) * np.eye(6)[1]
    found = measured(manifold, center, row[None], np.ones(1), "mean", closed_form)
    np.testing.assert_allclose(np.linalg.eigvalsh(found), [2 / np.tan(2)] * 4 + [1], atol=1e-4)
