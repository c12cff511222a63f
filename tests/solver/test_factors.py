"""A product's mean is its factors' means, each solved and proved alone."""

import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from solver_support import Run

import georce
from georce.pipeline.coordinator import Position
from georce.solver.checkpoint import codec

random = np.random.default_rng(0)
ANGLES, PLACES = random.vonmises(1, 0.7, 3000), 1e4 * random.normal(size=(3000, 2))
ROWS = np.c_[PLACES, ANGLES]
SPACE = georce.manifold(
    "product", factors=[{"name": "euclidean", "columns": 2}, {"name": "flat_torus"}]
)


@pytest.mark.parametrize(
    "options", [{}, {"batch_size": 500}, {"init": ROWS[0]}, {"geodesics": "georce"}]
)
def test_each_factor_meets_the_tolerance_at_its_own_scale(options):
    result = georce.frechet_mean(ROWS, SPACE, **options)
    assert (result.status, result.minimum) == ("converged", "proved")
    assert result.mean[2] == pytest.approx(oracles.circle_mean(ANGLES) % (2 * np.pi), abs=2e-6)
    np.testing.assert_allclose(result.mean[:2], PLACES.mean(axis=0), atol=1e-2)
    assert result.variance == pytest.approx(np.mean(georce.distance(SPACE, result.mean, ROWS) ** 2))


def test_a_tie_names_its_factor():
    result = georce.frechet_mean([[0, 0, 0], [1e4, 0, np.pi]], SPACE)
    assert result.status == "not_unique"
    assert result.reason.startswith("In its factor 2 (flat_torus, column 3): Distinct points")


def test_a_pose_inside_a_product_beside_a_custom_factor():
    factors = [
        {"name": "pose", "columns": 7, "length": 5, "scale": 3},
        {"name": "custom", "embedding": jnp.sinh, "scale": 1e-3},
    ]
    turns, last = oracles.unit(np.c_[PLACES[:50] / 5e4, np.zeros(50), np.ones(50)]), ANGLES[:50] / 2
    rows, labels = np.c_[ROWS[:50], turns, last], np.arange(50) % 2
    space = georce.manifold("product", factors=factors)
    for label, group in enumerate(georce.frechet_mean(rows, space, groups=labels).groups):
        own = labels == label
        right = np.r_[
            ROWS[:50][own].mean(axis=0),
            georce.frechet_mean(turns[own], "rotation").mean,
            np.arcsinh(np.sinh(last[own]).mean()),
        ]
        assert group.status == "converged"
        np.testing.assert_allclose(group.mean, right, atol=1e-6)
        squares = georce.distance(georce.manifold("pose", length=5), right[:7], rows[own, :7]) ** 2
        assert group.variance == pytest.approx(9 * squares.mean())


@pytest.mark.filterwarnings("ignore:the confidence region")
def test_a_region_has_each_factors_own_standard_error():
    whole = georce.frechet_mean(ROWS, SPACE, confidence=0.95).confidence
    alone = georce.frechet_mean(ANGLES, "flat_torus", confidence=0.95).confidence
    assert whole["standard_errors"][-1] == pytest.approx(alone["standard_errors"][0], rel=0.01)
    assert not whole["reliable"]


def test_every_stored_state_resumes_to_the_same_bits():
    run = Run(ROWS, SPACE, extras={"pga": 2}, batch_size=1024)
    right = run.solve()
    states = [each.state for each in run.positions if not each.parts]
    assert [each.rounds for each in states] == sorted(each.rounds for each in states)
    for state in states:
        found = run.solve(Position(codec.decode("state", codec.encode("state", state))))
        assert np.array_equal(found.means, right.means) and found.rows_read == right.rows_read
    assert run.solver.progress(states[-1])[-1].energy == pytest.approx(right.variances[0])


def test_a_wide_factor_does_not_excuse_one_that_ran_out_of_rounds():
    random = np.random.default_rng(0)
    turns = oracles.unit(np.c_[0.25 * random.normal(size=(200, 3)), np.ones(200)])
    result = georce.frechet_mean(np.c_[1e3 * ROWS[:200], turns], "pose", max_rounds=1)
    assert result.status == "not_converged"
    assert result.reason.startswith("In its rotation")
