"""Newton's method without the driver: block by block, group by group, and where it must decline."""

import tracemalloc

import numpy as np
import pytest
from run_support import unit
from scipy.linalg import sqrtm
from scipy.optimize import minimize_scalar
from use_cases import CLOSED_FORMS

import georce
from georce.solver.methods import direct, newton


@pytest.fixture
def proved(monkeypatch):
    """Whether each call of `direct.solve` gave the answer."""
    outcomes, solve = [], direct.solve

    def recording(*arguments):
        outcomes.append((solution := solve(*arguments)) is not None)
        return solution

    monkeypatch.setattr(direct, "solve", recording)
    return outcomes


def skewed_directions(count, size, seed=0):
    """Two clusters, one after the other, with a few rows far beyond the equator."""
    rng = np.random.default_rng(seed)
    rows = rng.normal(0, 0.5 / size**0.5, (count, size)) + np.eye(size)[0]
    rows[: count // 4, 1] += 1.5
    rows[::1000, 0] -= 2
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def karcher(rows, weights):
    mean, shares = rows[-1], weights / weights.sum()
    for _ in range(100):
        angles = np.arccos((rows @ mean).clip(-1, 1))
        step = (shares / np.sinc(angles / np.pi)) @ (rows - np.outer(np.cos(angles), mean))
        mean = (mean + step) / np.linalg.norm(mean + step)
    return mean, shares @ angles**2


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-10])
@pytest.mark.parametrize("size", [3, 20])
def test_many_sorted_rows_with_gaps_and_skipped_rows(proved, size, tol):
    rows = skewed_directions(50_000, size)
    weights = np.random.default_rng(1).lognormal(size=len(rows))
    weights[20_000:44_000] = 0
    broken = rows.copy()
    broken[[5, 4096, 49_998]] = np.nan
    result = georce.frechet_mean(broken, "sphere", weights, tol, on_invalid="skip")
    weights[[5, 4096, 49_998]] = 0
    mean, variance = karcher(rows, weights)

    assert proved == [True] and result.n_skipped == 3
    assert np.linalg.norm(result.mean - mean) <= result.error_estimate <= tol * variance**0.5
    assert result.variance == pytest.approx(variance, rel=max(tol**2 * 10, 1e-12))


def test_many_covariances_solve_the_barycentre_equation(proved):
    factors = np.random.default_rng(0).normal(size=(20_000, 3, 9)) * [[1], [2], [0.3]]
    rows = factors @ factors.mT
    result = georce.frechet_mean(rows, georce.manifold("spd", metric="bures_wasserstein"))
    root = sqrtm(result.mean)
    values, vectors = np.linalg.eigh(root @ rows @ root)
    average = (vectors * np.sqrt(values)[:, None] @ vectors.mT).mean(axis=0)
    assert proved == [True] and average == pytest.approx(result.mean, abs=1e-5)


def test_a_minimum_that_theory_cannot_prove_is_left_to_the_driver(proved):
    result = georce.frechet_mean(unit(np.array([[0, 0], [0, 120], [0, 240.0]])), "sphere")
    assert proved == [False] and result.status == "not_unique"


def test_a_row_near_the_antipode_cannot_break_the_bound_on_a_step():
    """The Hessian changes fastest there, and a last step is taken on that bound alone."""
    rng, sphere = np.random.default_rng(0), georce.manifold("sphere").bind((3,))
    ratios = []
    for gap in rng.uniform(-3, 0, 200):
        rows = np.r_[skewed_directions(40, 3, len(ratios))[1:], [[-1, 10**gap, 0]]]
        function = sphere.closed_form.frechet(rows, np.full(40, 1 / 40))
        center = np.r_[1, rng.normal(0, 0.02, 2)]
        here = newton.minimise(function, center / np.linalg.norm(center), 1e-9, 2).last
        ratios.append(function.at(here.found.moved(here.step)).gradient_norm / here.remainder)
    assert 0.05 < max(ratios) <= 1


def test_sharpness_bounds_the_rate_of_the_hessian_at_every_angle():
    sphere = georce.manifold("sphere").bind((3,))

    def margin(angle):
        function = sphere.closed_form.frechet(
            np.array([[np.cos(angle), np.sin(angle), 0]]), np.ones(1)
        )
        x = angle + (np.pi - angle) / 4
        rate = np.hypot(1 / np.tan(x) - x / np.sin(x) ** 2, (1 - x / np.tan(x)) / np.tan(x))
        return function.at(np.eye(3)[0]).sharpness / rate

    assert 1 <= minimize_scalar(margin, bounds=(0.01, 3.14)).fun < 1.5


@pytest.mark.parametrize(("name", "shape"), [("sphere", (3,)), ("shape", (15, 2))])
def test_memory_does_not_grow_with_the_rows(name, shape, monkeypatch):
    monkeypatch.setattr(direct, "KEPT_NUMBERS", 0)  # the bound on what stays decoded
    peaks, rng = [], np.random.default_rng(0)
    space = georce.manifold(name, **{"normalize": True} if name == "sphere" else {})
    for count in np.array([10**6, 5 * 10**6]) // np.prod(shape):
        rows = rng.normal(size=shape) + 0.1 * rng.normal(size=(count, *shape))
        tracemalloc.start()
        assert georce.frechet_mean(rows, space, n_jobs=1).status == "converged"
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


@pytest.mark.parametrize("key", CLOSED_FORMS)
def test_blocks_of_repeated_rows_have_the_mean_of_the_rows(key):
    space, draw = CLOSED_FORMS[key]
    rows = draw(50, 0.5)
    few = georce.frechet_mean(rows, space, tol=1e-10, batch_size=64)  # by the driver
    many = georce.frechet_mean(rows.repeat(340, axis=0), space)
    assert many.status == "converged" and many.minimum == "proved"
    assert georce.distance(space, few.mean, many.mean) <= many.error_estimate + few.error_estimate
    assert many.variance == pytest.approx(few.variance, rel=1e-6)
