"""Distance matrices, against formulas, pyRiemann and the distances of single pairs."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from pyriemann.geometry.distance import pairwise_distance
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation
from use_cases import CLOSED_FORMS, covariances

import georce

RANDOM = np.random.default_rng(0)


@pytest.mark.parametrize("case", CLOSED_FORMS)
def test_every_closed_form_gives_the_distances_of_single_pairs(case):
    space, draw = CLOSED_FORMS[case]
    a, b = draw(7, 1.0), draw(12, 1.0)[7:]
    expected = georce.distance(space, a[:, None], b[None])
    np.testing.assert_allclose(georce.pairwise_distances(space, a, b), expected, rtol=1e-9)
    among = georce.pairwise_distances(space, a)
    assert (among == among.T).all() and not among.diagonal().any()
    np.testing.assert_allclose(among, georce.distance(space, a[:, None], a[None]), 1e-9, 1e-7)


def test_blocks_join_up_and_a_far_origin_costs_no_digits():
    a = RANDOM.normal(size=(700, 3)) + 1e8 * (np.arange(700) % 2)[:, None]
    np.testing.assert_allclose(georce.pairwise_distances("euclidean", a), cdist(a, a), rtol=1e-9)
    b = a[:301] + 1e-3
    np.testing.assert_allclose(georce.pairwise_distances("euclidean", a, b), cdist(a, b), rtol=1e-9)


def test_near_and_opposite_points_keep_their_digits():
    angles = np.array([0, 1e-12, 1e-6, 1, np.pi - 1e-9])
    circle = np.c_[np.cos(angles), np.sin(angles), 0 * angles]
    found = georce.pairwise_distances("sphere", circle[:1], circle)[0]
    np.testing.assert_allclose(found, angles, rtol=1e-12)
    turns = -Rotation.from_rotvec(np.outer(angles, [0, 0, 1])).as_quat()
    found = georce.pairwise_distances("rotation", [[0, 0, 0, 1]], turns)[0]
    np.testing.assert_allclose(found, angles, rtol=1e-12)


def test_covariances_agree_with_pyriemann_at_any_scale():
    matrices = covariances(40, 9)
    found = georce.pairwise_distances("spd", matrices * 1e-25)
    theirs = pairwise_distance(matrices, metric="riemann")
    np.testing.assert_allclose(found, theirs * (1 - np.eye(40)), rtol=1e-9)


def test_many_large_matrices_keep_their_digits_however_near_or_far():
    turn, logs = np.linalg.cholesky(covariances(1, 20)[0]), RANDOM.normal(size=(50, 20))
    logs *= np.geomspace(1e-5, 4, 50)[:, None]
    logs[::5] += 9
    matrices = turn * np.exp(logs)[:, None] @ turn.T
    found = georce.pairwise_distances("spd", matrices)
    np.testing.assert_allclose(found, cdist(logs, logs), rtol=1e-8)


def test_channels_in_other_units_keep_their_digits():
    turn = np.linalg.cholesky(covariances(1, 3)[0])
    scales = np.array([1e-7, 1, 1e7])
    a, b = turn @ turn.T, (turn * scales) @ (turn * scales).T
    found = georce.pairwise_distances("spd", a[None], b[None])
    assert found[0, 0] == pytest.approx(np.linalg.norm(np.log(scales**2)), rel=1e-8)


def test_curves_in_a_wind_run_from_a_to_b():
    wind, points = np.array([0.4, 0.1]), RANDOM.normal(size=(5, 2))
    blowing = {"field": lambda x: wind + 0 * x, "speed": 1}
    space = georce.manifold("euclidean", wind=blowing, direction="backward")
    ways = points[None] - points[:, None]
    tail, spare = ways @ wind, 1 - wind @ wind
    times = (np.sqrt(tail**2 + spare * (ways**2).sum(-1)) - tail) / spare
    np.testing.assert_allclose(georce.pairwise_distances(space, points), times, rtol=1e-6)


def test_columns_are_matched_by_name_and_a_set_may_be_empty():
    frame = pd.DataFrame({"u": [0.0, 3.0], "v": [0.0, 4.0]})
    found = georce.pairwise_distances("euclidean", frame, frame[["v", "u"]])
    np.testing.assert_allclose(found, [[0, 5], [5, 0]])
    assert georce.pairwise_distances("euclidean", np.zeros((0, 2)), frame).shape == (0, 2)


def test_memory_is_little_more_than_the_result():
    points = RANDOM.normal(size=(1500, 40))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    georce.pairwise_distances("sphere", points[:2])
    tracemalloc.start()
    found = georce.pairwise_distances("sphere", points)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.25 * found.nbytes


@pytest.mark.parametrize(
    ("b", "words"),
    [
        ([[1, 0, 0], [2, 0, 0]], "Point 1 of b, .* is not on the unit sphere"),
        ([[1, 0]], r"shape \(3,\).*\(2,\)"),
        ([[np.nan, 0, 1]], r"Point 0 of b, column 0, .* missing or NaN"),
    ],
)
def test_bad_points_are_named(b, words):
    with pytest.raises(georce.InputError, match=words):
        georce.pairwise_distances("sphere", [[0, 0, 1]], b)
