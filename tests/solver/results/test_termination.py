"""A doubtful mean is never called converged, and the reason says why."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import sphere_distance, sphere_mean, unit

import georce

SQUARE = np.array([0, 90, 180, 270.0])


@pytest.mark.parametrize("geodesics", ["georce", "closed_form"])
@pytest.mark.parametrize(
    ("space", "rows"),
    [
        (georce.manifold("sphere", coords="latlon"), [[90, 0], [-90, 0]]),
        (georce.manifold("sphere", coords="latlon"), [[20, 30], [-20, -150]]),
        (georce.manifold("sphere", coords="latlon"), np.c_[np.zeros(4), SQUARE]),
        (georce.manifold("flat_torus", coords="degrees"), SQUARE),
        (georce.manifold("flat_torus", coords="degrees"), [10, 190]),
        (georce.manifold("rotation"), [[0, 0, 0, 1], [0, 0, 1, 0]]),
    ],
)
def test_symmetric_data_have_no_single_mean(space, rows, geodesics):
    assert georce.frechet_mean(rows, space, geodesics=geodesics).status == "not_unique"


def test_a_tie_among_many_rows_is_seen_and_a_small_lead_settles_it():
    space, rows = georce.manifold("flat_torus", coords="degrees"), np.repeat([10.0, 190], 50_000)
    assert georce.frechet_mean(rows, space).status == "not_unique"
    result = georce.frechet_mean(np.r_[rows, [100] * 10], space)
    assert (result.status, result.mean[0]) == ("converged", pytest.approx(100))


def test_nearly_antipodal_points_have_one_mean():
    result = georce.frechet_mean([[0, 0], [0, 175]], georce.manifold("sphere", coords="latlon"))
    assert result.status == "converged"
    np.testing.assert_allclose(result.mean, [0, 87.5], atol=1e-4)


def test_too_few_rounds_are_reported():
    rows = unit(np.random.default_rng(0).normal(0.7, 1, (50_000, 3)))
    result = georce.frechet_mean(rows, "sphere", max_rounds=1)
    assert (result.status, result.rounds) == ("not_converged", 1)
    assert "max_rounds" in result.reason
    assert 1e-6 < sphere_distance(result.mean, sphere_mean(rows)) < 2 * result.error_estimate


def test_a_relu_decoder_reports_the_error_that_it_reached():
    """A folded sheet: unfolding it gives the exact mean."""
    space = georce.manifold("custom", embedding=lambda x: jnp.append(x, 2 * jax.nn.relu(x[0])))
    rows = np.random.default_rng(0).normal(0.2, 1, (30, 2))

    def unfolded(x):
        return np.stack([x[..., 0] * np.where(x[..., 0] > 0, np.sqrt(5), 1), x[..., 1]], -1)

    result = georce.frechet_mean(rows, space)
    assert result.status == "not_converged"
    assert "not smooth" in result.reason
    assert (
        np.linalg.norm(unfolded(result.mean) - unfolded(rows).mean(axis=0))
        <= result.error_estimate
        < 1
    )


def test_curves_that_cannot_stay_in_the_chart_are_reported():
    space = georce.manifold(
        "custom", metric=lambda x: jnp.eye(2) * jnp.where(abs(x[0]) > 1, 1, jnp.nan)
    )
    result = georce.frechet_mean([[-2, 0], [-3, 1], [2, 0.5]], space)
    assert result.status == "not_converged"
    assert "No geodesic was found to row" in result.reason
    assert result.error_estimate == np.inf
    with pytest.raises(georce.GeorceError, match="index 1"):
        georce.distance(space, [-2, 0], [[-3, 1], [2, 0.5]])


def test_too_few_nodes_and_steps_are_made_up_for():
    rows = unit(np.random.default_rng(0).normal(0.7, 1, (100, 3)))
    result = georce.frechet_mean(rows, "sphere", geodesics="georce", nodes=2, sub_iters=1)
    assert result.status == "converged"
    assert sphere_distance(result.mean, sphere_mean(rows)) < 1e-6
