"""One suite of laws for every geometry, each against a mean planted with an independent metric."""

import jax.numpy as jnp
import numpy as np
import pytest
from half_plane import registered  # noqa: F401
from law_cases import ADDED, CASES, CLOSED, SPELLINGS, WINDY, planted

import georce
from georce.geometry.complex_parts import as_parts

EVERY = CASES | SPELLINGS | CLOSED | ADDED
everywhere = pytest.mark.parametrize("key", EVERY)


def assert_finds_the_planted_mean(key, geodesics):
    space, rows, weights, mean, distances = planted(key)
    variance = np.average(distances**2, weights=weights)
    result = georce.frechet_mean(rows, space, weights, geodesics=geodesics)
    error = georce.distance(space, result.mean, mean)
    assert result.status == "converged"
    assert result.mean.shape == mean.shape
    assert error <= 1e-6 * np.sqrt(variance)
    assert error <= result.error_estimate + 1e-9  # the oracle's own error
    assert result.variance == pytest.approx(variance, rel=1e-6)


@pytest.mark.parametrize("key", CASES | WINDY | ADDED)
def test_georce_finds_the_planted_mean(key):
    assert_finds_the_planted_mean(key, "georce")


@pytest.mark.parametrize("key", ["product", "grassmann"])
def test_georce_finds_the_planted_distances(key):
    space, rows, _, mean, distances = planted(key)
    found = georce.distance(space, mean, rows, geodesics="georce")
    np.testing.assert_allclose(found, distances, rtol=1e-7)


@everywhere
def test_the_default_finds_the_planted_mean(key):
    assert_finds_the_planted_mean(key, "auto")


@everywhere
def test_distances_are_the_planted_ones(key):
    space, rows, _, mean, distances = planted(key)
    ends = (rows, mean) if space.direction == "backward" else (mean, rows)
    np.testing.assert_allclose(georce.distance(space, *ends), distances, rtol=1e-7)


@everywhere
def test_only_finsler_distances_are_asymmetric(key):
    space, rows, _, mean, _ = planted(key)
    there, back = georce.distance(space, mean, rows), georce.distance(space, rows, mean)
    assert np.allclose(there, back, rtol=1e-7) == (EVERY[key].wind is None)


@everywhere
def test_exp_undoes_log(key):
    space, rows, _, mean, distances = planted(key)
    reached = georce.exp(space, mean, georce.log(space, mean, rows))
    assert reached.shape == rows.shape
    assert (georce.distance(space, reached, rows) <= 1e-6 * distances).all()


@everywhere
def test_a_geodesic_has_constant_speed(key):
    space, rows, _, mean, _ = planted(key)
    times = np.array([0, 0.3, 0.5, 1])
    path = georce.geodesic(space, mean, rows[:2], times)
    lengths = georce.distance(space, mean, rows[:2])[:, None]
    np.testing.assert_allclose(georce.distance(space, mean, path), lengths * times, atol=1e-7)
    left = georce.distance(space, path, rows[:2, None])
    np.testing.assert_allclose(left, lengths * (1 - times), atol=1e-7)


@everywhere
def test_weights_equal_repeats(key):
    space, rows, *_ = planted(key)
    counts = np.arange(len(rows)) % 3
    weighted = georce.frechet_mean(rows, space, counts)
    repeated = georce.frechet_mean(rows.repeat(counts, axis=0), space)
    assert georce.distance(space, weighted.mean, repeated.mean) <= 2e-6 * weighted.variance**0.5
    assert weighted.variance == pytest.approx(repeated.variance, rel=1e-6)


@everywhere
@pytest.mark.parametrize("copies", [1, 5])
def test_identical_points_are_their_own_mean(key, copies):
    space, rows, *_ = planted(key)
    result = georce.frechet_mean(rows[[0] * copies], space)
    assert result.status == "converged"
    assert result.variance < 1e-25
    assert georce.distance(space, result.mean, rows[0]) < 1e-13


def test_a_wind_can_make_the_long_way_round_the_quicker():
    circle = georce.manifold("flat_torus", wind={"field": lambda x: 0.8 * jnp.ones(1), "speed": 1})
    times = georce.distance(circle, [0], [[-0.5], [-1]])
    np.testing.assert_allclose(times, [0.5 / 0.2, (2 * np.pi - 1) / 1.8])


@pytest.mark.parametrize("key", EVERY | WINDY)
def test_a_frame_and_its_components_are_transposes(key):
    space, rows, *_ = planted(key)
    manifold, random = space.bind(as_parts(rows).shape[1:]), np.random.default_rng(0)
    centers = manifold.coordinates.decode(as_parts(rows).reshape(len(rows), -1).T)
    frame = manifold.frame(manifold.anchor(centers))
    steps = random.normal(size=(manifold.dim, len(rows)))
    covectors = random.normal(size=(manifold.chart_size, len(rows)))
    pairings = (frame.velocity(steps) * covectors, steps * frame.components(covectors))
    np.testing.assert_allclose(*(each.sum(axis=0) for each in pairings), rtol=1e-10)
