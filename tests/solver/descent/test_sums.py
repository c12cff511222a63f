"""Sums against their definitions, however the rows are split and wherever they are added up."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import georce
from georce.solver import records
from georce.solver.descent.objectives import Mean, Median
from georce.solver.descent.sums import Owners
from georce.solver.protocol import Points
from georce.solver.results.moments import Moments
from georce.solver.terms import Terms

PLANE = georce.manifold("euclidean").bind((2,))
# Flat rows around two centres at the origin. The first has a row on it, and copies of its nearest.
ROWS = np.array([[0, 0], [3, 4], [0, 1], [0, 1], [-1, 0.5], [0, 1], [6, 8], [0, 2.0]])
WEIGHTS, OWNER = np.arange(1.0, 9), np.array([0, 0, 0, 0, 0, 0, 1, 1])


def tally(objective, chosen, centers, compiled):
    rows, count = ROWS[chosen].T, len(OWNER[chosen])
    terms = Terms((rows**2).sum(axis=0), rows, np.ones((1, 1, count)), *np.zeros((2, count)))
    given = OWNER[chosen], Points(rows, WEIGHTS[chosen], None, np.arange(8)[chosen]), terms

    def add_up(owner, points, terms):
        return objective.tally(PLANE, Owners(owner, centers), points, terms, 1e-16)

    with jax.enable_x64(True), np.errstate(all="ignore"):
        return records.each(np.asarray, (jax.jit(add_up) if compiled else add_up)(*given))


@pytest.mark.parametrize(("centers", "compiled"), [(3, False), (3, True), (64, True)])
def test_the_sums_of_two_parts_merge_into_those_of_the_whole(centers, compiled):
    parts = slice(3), slice(3, None)
    mean, median = (
        tally(each, parts[0], centers, compiled).merge(tally(each, parts[1], centers, compiled))
        for each in (Mean(), Median())
    )
    distances, own = np.linalg.norm(ROWS, axis=1), (np.arange(3)[:, None] == OWNER) * WEIGHTS
    assert_allclose(mean.V[:3], own @ ROWS)
    assert_allclose(mean.objective[:3], own @ distances**2)
    assert_allclose(mean.reach[:3], [5, 10, 0])
    assert_allclose(median.V[:3], own[:, 1:] @ (ROWS[1:] / distances[1:, None]))
    assert_allclose(median.objective[:3], own @ distances)
    nearest = records.take(median.nearest, slice(3))
    assert nearest.resting.tolist() == [1, 0, 0]
    assert nearest.distance.tolist() == [1, 2, np.inf]
    assert nearest.weight.tolist() == [3 + 4 + 6, 8, 0]
    assert nearest.row[:2].tolist() == [[0, 1], [0, 2]]


def test_merged_moments_keep_the_farthest_rows():
    def moments(distances):
        return Moments(*np.ones((5, 1)), None, None, outliers=np.c_[distances, 100 + distances])

    merged = moments(np.arange(18.0, -1, -2)).merge(moments(np.arange(19.0, 0, -2)))
    assert merged.weight.tolist() == [2]
    assert merged.outliers.tolist() == [[far, 100 + far] for far in range(19, 9, -1)]
