"""Groups, medians, confidence regions and principal geodesics."""

import numpy as np
import oracles
import pytest
from oracles import sphere_distance, sphere_mean, unit

import georce


@pytest.mark.parametrize("geodesics", ["georce", "closed_form"])
def test_groups_of_any_size_in_any_order(geodesics):
    random = np.random.default_rng(0)
    labels = random.permutation(np.repeat(np.arange(40), [1, 2, 9000, *range(3, 40)]))
    spreads = random.uniform(0.01, 0.6, 40)[labels, None]
    rows = unit(
        unit(random.normal(size=(40, 3)))[labels] + spreads * random.normal(size=(len(labels), 3))
    )
    weights = random.uniform(0.1, 3, len(rows))
    result = georce.frechet_mean(rows, "sphere", weights, groups=labels, geodesics=geodesics)
    assert result.status == "converged"
    assert len(result.groups) == 40
    for group in result.groups:
        own = labels == int(group.label)
        error = sphere_distance(group.mean, sphere_mean(rows[own], weights[own]))
        assert error <= 1e-6 * np.sqrt(group.variance) + 1e-14


def test_each_group_has_its_own_status():
    rows = [[0, 0], [90, 0], [0, 20], [-90, 0], [5, 5]]
    labels, weights = ["fine", "poles", "fine", "poles", "weightless"], [1, 1, 1, 1, 0]
    result = georce.frechet_mean(
        rows, georce.manifold("sphere", coords="latlon"), weights, groups=labels
    )
    assert [group.status for group in result.groups] == ["converged", "not_unique", "not_converged"]
    np.testing.assert_allclose(result.groups[0].mean, [0, 10], atol=1e-5)


def test_a_group_without_weight_does_not_decide_the_status():
    result = georce.frechet_mean([1, 2, 3], "euclidean", [1, 1, 0], groups=["a", "a", "b"])
    assert (result.status, result.minimum) == ("converged", "proved")
    assert "weight 0: 'b'" in result.reason


@pytest.mark.parametrize("geodesics", ["georce", "closed_form"])
@pytest.mark.parametrize("n", [3, 40, 20_000])
def test_the_median_agrees_with_nelder_mead(n, geodesics):
    random = np.random.default_rng(n)
    rows = np.c_[random.normal(0, 1, n), np.exp(random.normal(0, 0.5, n))]
    weights = random.uniform(1, 2, n)
    truth = oracles.minimise(
        lambda y: np.average(
            oracles.gaussian_distance(rows, np.abs(y) * [np.sign(y[0]), 1]), weights=weights
        ),
        [0.1, 1],
    )
    result = georce.frechet_mean(
        rows, "fisher_gaussian", weights, statistic="median", geodesics=geodesics
    )
    assert result.status == "converged"
    assert oracles.gaussian_distance(result.mean, truth) < 1e-6 * np.sqrt(result.variance)


@pytest.mark.parametrize("seed", range(4))
def test_a_median_that_falls_on_a_row(seed):
    """The row holds it exactly when its weight exceeds the pull of the others."""
    rows = unit(np.random.default_rng(seed).normal([1, 0, 0], 0.3, (25, 3)))
    pull = np.linalg.norm(unit(oracles.sphere_log(rows[0], rows[1:])).sum(axis=0))
    held, free = (
        georce.frechet_mean(rows, "sphere", np.r_[share * pull, np.ones(24)], statistic="median")
        for share in (1.02, 0.98)
    )
    assert (held.status, free.status) == ("converged", "converged")
    assert sphere_distance(held.mean, rows[0]) < 1e-14
    weights = np.r_[0.98 * pull, np.ones(24)]
    truth = oracles.minimise(lambda y: weights @ sphere_distance(rows, np.r_[1, y]), [0.0, 0.1])
    assert sphere_distance(free.mean, np.r_[1, truth]) < 1e-6 * np.sqrt(free.variance)


@pytest.mark.parametrize("n", [5, 101, 20_001])
def test_the_median_of_numbers(n):
    numbers = np.random.default_rng(n).exponential(size=n)
    result = georce.frechet_mean(numbers, "euclidean", statistic="median")
    assert (result.status, result.mean[0]) == (
        "converged",
        pytest.approx(np.median(numbers), abs=1e-6),
    )


@pytest.mark.parametrize("rows", [[[0, 0], [1, 2]], [[0], [1], [3], [7]]])
def test_a_median_between_two_rows_is_not_unique(rows):
    assert georce.frechet_mean(rows, "euclidean", statistic="median").status == "not_unique"


@pytest.mark.parametrize("name", ["sphere", "hyperbolic"])
def test_confidence_regions_cover_the_true_mean(name):
    """Each group is one experiment. The data are wide, so that the Hessian is far from W."""
    random, experiments, n = np.random.default_rng(0), 1000, 120
    steps = random.normal(0, [0.7, 0.4] if name == "sphere" else [2, 1], (experiments * n, 2))
    length = np.linalg.norm(steps, axis=1, keepdims=True)
    if name == "sphere":
        truth, rows = [0, 0, 1], np.c_[np.sin(length) * steps / length, np.cos(length)]
    else:
        truth, rows = [0, 0], np.tanh(length / 2) * steps / length
    weights, labels = random.uniform(0.5, 2, len(rows)), np.arange(len(rows)) // n
    result = georce.frechet_mean(rows, name, weights, groups=labels, confidence=0.95)
    offsets = georce.log(name, [group.mean for group in result.groups], truth)
    covered = [
        np.sum((np.linalg.lstsq(region["axes"].T, offset)[0] / region["semi_axes"]) ** 2) <= 1
        for region, offset in zip(result.confidence, offsets, strict=True)
    ]
    assert 0.93 <= np.mean(covered) <= 0.97


def test_a_flat_confidence_interval_is_students():
    from scipy import stats

    numbers = np.random.default_rng(0).normal(size=12)
    region = georce.frechet_mean(numbers, "euclidean", confidence=0.9).confidence
    assert region["radius"] == pytest.approx(stats.t.ppf(0.95, 11) * stats.sem(numbers))


def test_principal_geodesics_on_the_sphere():
    random = np.random.default_rng(0)
    rows = unit(random.normal([1, 1, 0, 0], [0.2, 0.2, 0.5, 0.1], (9000, 4)))
    weights = random.random(9000)
    logs = oracles.sphere_log(sphere_mean(rows, weights), rows)
    variances, directions = np.linalg.eigh((logs.T * weights) @ logs / weights.sum())
    found = georce.pga(rows, "sphere", weights)
    np.testing.assert_allclose(found.variances, variances[:0:-1], rtol=1e-5)
    np.testing.assert_allclose(
        np.abs(found.components @ directions[:, :0:-1]), np.eye(3), atol=1e-5
    )
    assert found.explained.sum() == pytest.approx(1)
    drawn = oracles.sphere_log(found.mean, found.sample(4000)) @ found.components.T
    np.testing.assert_allclose(drawn.var(axis=0), found.variances, rtol=0.1)


def test_components_have_unit_length_in_the_metric_at_the_mean():
    rows = np.exp(np.random.default_rng(0).normal([0, 2], 0.3, (200, 2)))
    found = georce.pga(rows, "fisher_gaussian")
    metric = np.diag([1, 2]) / found.mean[1] ** 2
    np.testing.assert_allclose(found.components @ metric @ found.components.T, np.eye(2), atol=1e-9)
    assert oracles.gaussian_distance(found.at([2]), found.mean) == pytest.approx(
        2 * found.variances[0] ** 0.5
    )


@pytest.mark.parametrize("geodesics", ["georce", "closed_form"])
@pytest.mark.parametrize("grouped", [False, True])
def test_batches_without_any_weight(grouped, geodesics):
    rows = unit(np.random.default_rng(0).normal(1, 0.2, (3 * 4096, 3)))
    weights, options = 1.0 * (np.arange(len(rows)) >= 8000), {"batch_size": 4096, "pga": True}
    labels = np.arange(len(rows)) // 9000 if grouped else None
    result = georce.frechet_mean(
        rows, "sphere", weights, groups=labels, geodesics=geodesics, **options
    )
    mean, own = (result.groups[0].mean, rows[8000:9000]) if grouped else (result.mean, rows[8000:])
    assert result.status == "converged"
    assert sphere_distance(mean, sphere_mean(own)) < 1e-7


@pytest.mark.parametrize("dim", [1, 2])
def test_the_region_of_a_median_of_few_rows_keeps_its_level(dim):
    rows, labels = np.random.default_rng(0).normal(size=(31 * 600, dim)), np.arange(600).repeat(31)
    result = georce.frechet_mean(
        rows, "euclidean", groups=labels, statistic="median", confidence=0.95, tol=1e-4
    )
    covers = [
        np.linalg.norm(region["axes"] @ group.mean / region["semi_axes"]) <= 1
        for group, region in zip(result.groups, result.confidence, strict=True)
    ]
    assert 0.93 <= np.mean(covers) <= 0.975


def test_medians_of_groups_that_some_batches_lack():
    angles = np.random.default_rng(0).vonmises(0, 8, (500, 300))
    result = georce.frechet_mean(
        angles.reshape(-1, 1), "flat_torus", groups=np.arange(500).repeat(300), statistic="median"
    )
    found = np.angle(np.exp(1j * np.array([group.mean for group in result.groups])))
    np.testing.assert_allclose(
        np.abs(angles - found).mean(axis=1),
        np.abs(angles - np.median(angles, axis=1, keepdims=True)).mean(axis=1),
        atol=1e-6,
    )
