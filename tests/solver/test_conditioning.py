"""Tight clusters, mixed units and ill-conditioned rows reach the tolerance, or say why not."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from geographiclib.geodesic import Geodesic
from scipy.linalg import logm
from scipy.optimize import minimize_scalar

import georce


def with_condition(condition):
    """Mild covariances and one that is not, in pairs A and A⁻¹, whose mean is the identity."""
    random = np.random.default_rng(0)
    turns = np.linalg.qr(random.normal(size=(4, 3, 3)))[0]
    values = random.lognormal(0, 0.5, (4, 1, 3))
    values[0] = [condition**0.5, 1, condition**-0.5]
    return np.r_[turns * values @ turns.mT, turns / values @ turns.mT]


@pytest.mark.parametrize("groups", [None, [0] * 8])
@pytest.mark.parametrize("condition", [1e8, 1e10])
def test_ill_conditioned_covariances_converge(condition, groups):
    result = georce.frechet_mean(with_condition(condition), "spd", groups=groups)
    (found,) = result.groups or [result]
    assert found.status == "converged"
    assert oracles.spd_distance(found.mean, np.eye(3)) <= 1e-6 * found.variance**0.5


def test_rounding_that_exceeds_the_tolerance_is_named():
    result = georce.frechet_mean(with_condition(1e13), "spd", tol=1e-9)
    assert result.status == "not_converged"
    assert "ill-conditioned" in result.reason
    assert oracles.spd_distance(result.mean, np.eye(3)) <= result.error_estimate < 1e-2


def test_a_mean_at_the_limit_of_float64_does_not_claim_the_tolerance():
    result = georce.frechet_mean(1e12 + np.random.default_rng(0).normal(size=(9, 2)), "euclidean")
    assert 1e-6 * result.variance**0.5 < result.error_estimate < 1e-2
    assert "finer than float64 can hold" in result.reason


def test_a_log_euclidean_mean_of_channels_in_two_units():
    """The blocks are independent, and each is well conditioned, so SciPy is right on each."""
    factors, order = np.random.default_rng(0).normal(size=(2, 5, 3, 9)), [0, 3, 1, 4, 2, 5]
    blocks, rows = factors @ factors.mT, np.zeros((5, 6, 6))
    rows[:, :3, :3], rows[:, 3:, 3:] = blocks[0], 1e-14 * blocks[1]
    space = georce.manifold("spd", metric="log_euclidean")
    mean = georce.frechet_mean(rows[:, order][:, :, order], space).mean
    expected = np.mean([logm(each) for each in blocks[1]], axis=0)
    np.testing.assert_allclose(logm(1e14 * mean[1::2, 1::2]), expected, atol=1e-7)


@pytest.mark.parametrize(("far", "scale", "offset"), [(20, 1, 1e4), (51, 0.01, 10)])
def test_a_median_crosses_the_gap_to_far_rows(far, scale, offset):
    rows = np.random.default_rng(1).normal(0, scale, 101) + offset * (np.arange(101) < far)
    for seed in range(4):
        result = georce.frechet_mean(rows, "euclidean", statistic="median", seed=seed)
        assert (result.status, result.mean[0]) == ("converged", np.median(rows))


def test_the_last_step_in_a_town_is_checked():
    space = georce.manifold("ellipsoid", axes="wgs84", coords="latlon")
    for seed in range(6):
        rows = np.random.default_rng(seed).normal([60, 10], 0.05, (30, 2))
        result = georce.frechet_mean(rows, space)
        ways = [Geodesic.WGS84.Inverse(*result.mean, *row) for row in rows]
        logs = np.array([way["s12"] * np.exp(1j * np.radians(way["azi1"])) for way in ways])
        assert (result.status, result.minimum) == ("converged", "proved")
        assert abs(logs.mean()) <= 1e-6 * logs.std()


def test_a_metric_in_metres_and_radians():
    def earth(x):
        return jnp.diag(jnp.array([1, (6e6 * jnp.cos(x[0] / 6e6)) ** 2]))

    ends = np.random.default_rng(0).normal(0.5, 0.3, (2, 8, 2))
    found = georce.distance(georce.manifold("custom", metric=earth), *ends * [6e6, 1])
    angles = oracles.sphere_distance(*oracles.from_latlon(np.degrees(ends)))
    np.testing.assert_allclose(found, 6e6 * angles, rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "a", "b"), [("tanh", 5, -4), ("tanh", 1, 8), ("log", 1e-5, 1), ("exp", -8, 5)]
)
def test_a_metric_that_varies_by_many_orders_along_a_curve(name, a, b):
    space, image = georce.manifold("custom", embedding=getattr(jnp, name)), getattr(np, name)
    assert georce.distance(space, [a], [b]) == pytest.approx(abs(image(a) - image(b)), rel=1e-7)


def test_a_mean_under_a_saturating_embedding():
    rows = 2 * np.random.default_rng(2).normal(size=(12, 1))
    result = georce.frechet_mean(rows, georce.manifold("custom", embedding=jnp.tanh))
    assert result.status == "converged"
    assert np.tanh(result.mean[0]) == pytest.approx(
        np.tanh(rows).mean(), abs=1e-6 * np.tanh(rows).std()
    )


def test_a_row_on_the_mean_leaves_the_hessian_alone():
    space = georce.manifold("custom", metric=lambda x: jnp.eye(1))
    result = georce.frechet_mean([[1.0], [3], [2]], space, confidence=0.9)
    assert result.status == "converged"
    assert result.confidence["standard_errors"] == pytest.approx([3**-0.5], rel=1e-4)


@pytest.mark.parametrize("gap", [1e-5, 1e-9])
def test_the_midpoint_of_two_rows_at_the_edge_of_the_ball(gap):
    rows = (1 - gap) * np.array([[0.6, 0.8, 0], [-0.6, 0.8, 0]])
    result = georce.frechet_mean(rows, "hyperbolic")
    assert result.status == "converged"
    np.testing.assert_allclose(result.mean, [0, 0.5, 0], atol=1e-4)


@pytest.mark.parametrize("heavy", [0.5, 3, 7])
def test_a_median_in_a_wind_beside_a_row_and_on_it(heavy):
    rows, weights = np.array([[0, 0], [-1, 0.2], [-1, -0.2]]), np.array([heavy, 1, 1])

    def total_time(x):
        along, across = (rows - [x, 0]).T
        return weights @ (np.sqrt(along**2 + 0.75 * across**2) - along / 2) / 0.75

    wind = {"field": lambda x: jnp.array([0.5, 0]), "speed": 1}
    result = georce.frechet_mean(
        rows, georce.manifold("euclidean", wind=wind), weights, statistic="median"
    )
    right = minimize_scalar(total_time, bounds=(-2, 1), options={"xatol": 1e-10}).x
    assert result.status == "converged"
    np.testing.assert_allclose(result.mean, [right, 0], atol=2e-6)


def test_a_loop_without_a_derivative_is_named():
    def settled(x):
        return jax.lax.while_loop(lambda y: y[0] < 3, lambda y: y + 1, x)

    with pytest.raises(georce.InputError, match=r"lax\.scan"):
        georce.frechet_mean([[0.0], [1]], georce.manifold("custom", embedding=settled))
