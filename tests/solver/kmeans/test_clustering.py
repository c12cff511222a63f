"""k-means against planted clusters, and against the two conditions of a local optimum."""

import numpy as np
import pytest
from run_support import angles_from, assert_is_sphere_mean, unit
from scipy.spatial.transform import Rotation
from use_cases import covariances, noise

import georce

GLOBE = georce.manifold("sphere", coords="latlon")
PLANTED = np.array([[90, 0], [-10, 180], [-60, -179], [20, 30]])


def planted_places(sizes, spread=0.04):
    labels = np.arange(len(sizes)).repeat(sizes)
    x, y, z = (unit(PLANTED)[labels] + spread * noise(len(labels), 3)).T
    return np.degrees(np.c_[np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)]), labels


def centers_of(result):
    return np.array([group.mean for group in result.groups])


def assert_rests(result, places, weights=None):
    """Each centre is the mean of the rows that are nearest to it."""
    labels = np.argmin([angles_from(center, places) for center in centers_of(result)], axis=0)
    for number, group in enumerate(result.groups):
        own = labels == number
        assert group.n_points == own.sum()
        assert_is_sphere_mean(group.mean, places[own], None if weights is None else weights[own])
    return labels


@pytest.mark.parametrize("seed", range(5))
def test_clusters_at_a_pole_and_across_the_date_line_are_found_however_small(seed):
    places, planted = planted_places([3000, 500, 40, 12])
    result = georce.frechet_mean(places, GLOBE, clusters=4, seed=seed)
    assert (result.status, result.minimum) == ("converged", "local")
    assert "local optimum" in result.reason
    assert len(set(zip(assert_rests(result, places), planted, strict=True))) == 4


def test_clusters_that_touch_come_to_rest_over_many_batches():
    places, weights = noise(40_000, 2) * 15, 1.0 + np.arange(40_000) % 5
    result = georce.frechet_mean(places, GLOBE, weights, clusters=5, batch_size=8192)
    assert result.status == "converged"
    assert_rests(result, places, weights)


def test_a_run_that_is_cut_short_says_so():
    result = georce.frechet_mean(noise(3000, 2) * 15, GLOBE, clusters=6, max_rounds=2)
    assert (result.status, result.rounds) == ("not_converged", 2)
    assert "max_rounds" in result.reason and result.error_estimate > 1e-4


def test_steps_that_overshoot_under_negative_curvature_are_cut_back():
    matrices = covariances(60, 3, spread=7.0)
    result = georce.frechet_mean(matrices, "spd", clusters=2)
    assert result.status == "converged"
    labels = georce.distance("spd", centers_of(result)[:, None], matrices).argmin(axis=0)
    for number, group in enumerate(result.groups):
        mean = georce.frechet_mean(matrices[labels == number], "spd", tol=1e-8).mean
        assert georce.distance("spd", mean, group.mean) < 1e-6 * group.variance**0.5


def test_curves_give_what_the_closed_form_gives():
    places, _ = planted_places([8, 6, 5], spread=0.1)
    found = georce.frechet_mean(places, GLOBE, clusters=3, geodesics="georce")
    assert (found.status, found.geodesics) == ("converged", "georce")
    assert_rests(found, places)


def test_empty_clusters_get_rows():
    places, planted = planted_places([50, 40, 30])
    result = georce.frechet_mean(places, GLOBE, clusters=3, init=[[89, 0]] * 3)
    assert len(set(zip(assert_rests(result, places), planted, strict=True))) == 3


@pytest.mark.parametrize("init", [None, Rotation.random(5, 1).as_quat()])
def test_there_are_no_more_clusters_than_distinct_rows_with_weight(init):
    turns = Rotation.random(4, 0).as_quat()
    rows, weights = np.r_[turns, -turns, turns], np.tile([1, 2, 3, 0], 3)
    result = georce.frechet_mean(rows, "rotation", weights, clusters=5, init=init)
    assert result.status == "converged" and "only 3 distinct points" in result.reason
    assert (np.abs(centers_of(result) @ turns[:3].T).max(axis=0) > 1 - 1e-12).all()
    assert sum(group.n_points for group in result.groups) == 12


def test_a_row_outnumbered_by_copies_of_another_is_still_drawn():
    rows = np.r_[np.zeros(5000), np.full(5000, 9), np.arange(1, 4) / 1000][:, None]
    result = georce.frechet_mean(rows, "euclidean", clusters=5)
    np.testing.assert_allclose(np.sort(centers_of(result)[:, 0]), np.unique(rows), atol=1e-12)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"groups": [0, 1, 0]}, "group_by"),
        ({"statistic": "median"}, "median"),
        ({"init": [[0, 0]]}, "2 points"),
        ({"init": [[0, 0], [99, 0]]}, "Point 1 of solver.init"),
        ({"clusters": 0}, "clusters"),
    ],
)
def test_what_cannot_be_clustered_is_refused(options, words):
    with pytest.raises(georce.InputError, match=words):
        georce.frechet_mean(PLANTED[:3], GLOBE, **{"clusters": 2} | options)
