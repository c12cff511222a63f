"""Groups that are solved by shards have the means, errors and verdicts that each has alone."""

import tracemalloc
import warnings

import numpy as np
import pytest

import georce
from georce.geometry import sampling
from georce.solver.groups import karcher, shard
from georce.solver.settings import Settings

SPACES = {
    "sphere": ({"name": "sphere", "coords": "latlon"}, 2),
    "wide sphere": ({"name": "sphere"}, 40),
    "circle": ({"name": "flat_torus"}, 1),
    "axes": ({"name": "projective"}, 20),
    "hyperbolic": ({"name": "hyperbolic"}, 3),
    "gaussian": ({"name": "fisher_gaussian"}, 2),
    "simplex": ({"name": "simplex"}, 3),
    "wide simplex": ({"name": "simplex"}, 20),
    "wide stereographic": ({"name": "sphere", "coords": "stereographic"}, 20),
    "wide hyperbolic": ({"name": "hyperbolic"}, 20),
    "wide shape": ({"name": "shape"}, 20),
    "rotation": ({"name": "rotation"}, 3),
    "crystal": ({"name": "rotation", "symmetry": "432"}, 3),
    "pose": ({"name": "pose"}, 6),
    "shape": ({"name": "shape"}, 6),
    "grassmann": ({"name": "grassmann"}, 4),
    **{
        metric: ({"name": "spd", "metric": metric}, 6)
        for metric in ("affine_invariant", "log_euclidean", "bures_wasserstein", "log_cholesky")
    },
}


def on_sphere(labels, width, noise, seed=0):
    random = np.random.default_rng(seed)
    rows = random.normal(size=(labels.max() + 1, width))[labels]
    rows += noise * random.normal(size=rows.shape)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def karcher_mean(rows, weights):
    mean = weights @ rows
    for _ in range(300):
        mean = mean / np.linalg.norm(mean)
        across = rows - np.outer(rows @ mean, mean)
        sines = np.linalg.norm(across, axis=1)
        step = weights / np.sinc(np.arctan2(sines, rows @ mean) / np.pi) @ across / weights.sum()
        mean = mean + step
    return mean


@pytest.mark.parametrize("name", SPACES)
def test_every_closed_form_agrees_with_one_group_at_a_time(name):
    parameters, dim = SPACES[name]
    space, random = georce.manifold(**parameters), np.random.default_rng(0)
    rows = sampling.sample(space, dim, 60, random)
    labels, weights = random.permutation(np.arange(60) ** 2 // 400), random.uniform(0.2, 2, 60)
    with warnings.catch_warnings(action="ignore"):
        result = georce.frechet_mean(rows, space, weights, groups=labels)
        for group in result.groups:
            own = labels == int(group.label)
            alone = georce.frechet_mean(rows[own], space, weights[own], 1e-9)
            gap = georce.distance(space, group.mean, alone.mean)
            assert (group.status, group.n_points) == (alone.status, own.sum())
            assert gap <= group.error_estimate + alone.error_estimate + 1e-12
            assert group.error_estimate <= 1e-6 * alone.variance**0.5
            assert group.variance == pytest.approx(alone.variance, rel=1e-6)


@pytest.mark.parametrize(("width", "noise"), [(3, 0.3), (64, 0.8), (64, 1e-3), (64, 1e-7)])
def test_karchers_steps_prove_small_groups_without_the_driver(width, noise):
    labels = np.repeat(np.arange(60), np.arange(60) % 9 + 1)
    rows, weights = on_sphere(labels, width, noise), 1 + np.arange(len(labels)) % 3.0
    manifold = georce.manifold("sphere").bind((width,))
    found = karcher.proved_means(manifold, Settings(), rows, weights, labels)
    assert np.isfinite(found.error).mean() > 0.95
    for group in np.flatnonzero(np.isfinite(found.error)):
        expected = karcher_mean(rows[labels == group], weights[labels == group])
        assert np.linalg.norm(found.center[group] - expected) <= found.error[group] + 5e-16


def test_larger_groups_take_newtons_method_each():
    labels = np.arange(9000) // 1000 % 2
    rows = on_sphere(labels, 3, 0.4)
    for group in georce.frechet_mean(rows, "sphere", groups=labels).groups:
        own = rows[labels == int(group.label)]
        gap = np.linalg.norm(group.mean - karcher_mean(own, np.ones(len(own))))
        assert gap <= group.error_estimate <= 1e-6 * group.variance**0.5


def test_each_group_keeps_its_own_verdict():
    tied = [[0, 0], [0, 180]]
    rows = np.array(
        [[10, 10], [12, 11], *tied, [5, 5], [1, 1], [0, -100], [0, 10], [1, 125]], float
    )
    labels = ["near"] * 2 + ["tied"] * 2 + ["alone", "weightless"] + ["wide"] * 3
    weights = np.array([1, 1, 1, 1, 1, 0, 1, 1, 1])
    result = georce.frechet_mean(
        rows, georce.manifold("sphere", coords="latlon"), weights, groups=labels
    )
    assert [(each.label, each.status, each.minimum) for each in result.groups] == [
        ("near", "converged", "proved"),
        ("tied", "not_unique", "searched"),
        ("alone", "converged", "proved"),
        ("weightless", "not_converged", None),
        ("wide", "converged", "proved"),
    ]
    assert result.reason.startswith("3 of 4 groups converged. Group 'tied'")
    assert result.status == "not_unique"


@pytest.mark.parametrize("options", [{}, {"statistic": "median"}, {"geodesics": "georce"}], ids=str)
def test_one_group_may_hold_half_of_the_rows(options, monkeypatch):
    labels = np.random.default_rng(0).permutation(np.r_[np.full(200, 7), np.arange(200) // 5])
    rows, given = on_sphere(labels, 3, 0.1), {"groups": labels, "tol": 1e-7, **options}
    weights = 1 + np.arange(400) % 4 / 7
    monkeypatch.setattr("georce.means._shelf_for", lambda *_: None)
    whole = georce.frechet_mean(rows, "sphere", weights, **given)
    monkeypatch.undo()
    monkeypatch.setattr("georce.solver.solvers.GROUP_DIMENSIONS", 0)
    monkeypatch.setattr(shard, "GROUP_DIMENSIONS", 16)
    result = georce.frechet_mean(rows, "sphere", weights, batch_size=64, **given)
    assert len(result.table.pieces.edges) > 3
    assert result.status == whole.status == "converged"
    for ours, theirs in zip(result.groups, whole.groups, strict=True):
        assert (ours.label, ours.n_points) == (theirs.label, theirs.n_points)
        assert np.linalg.norm(ours.mean - theirs.mean) <= 2e-7 * theirs.variance**0.5


def test_a_failure_names_its_row_in_the_data(monkeypatch):
    monkeypatch.setattr("georce.solver.solvers.GROUP_DIMENSIONS", 0)
    rows = np.arange(12.0)[:, None]
    rows[[4, 10]] = [[1e200], [-1e200]]
    result = georce.frechet_mean(rows, "euclidean", groups=np.arange(12) % 6, batch_size=4)
    assert [each.status == "converged" for each in result.groups] == [True] * 4 + [False, True]
    assert "row 4 " in result.reason or "row 10 " in result.reason


def test_memory_is_a_few_copies_of_the_answer():
    labels = np.arange(8000) % 2000
    rows = on_sphere(labels, 768, 0.3).astype("float32")
    tracemalloc.start()
    result = georce.frechet_mean(rows, "sphere", groups=labels)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.status == "converged"
    assert peak < 10 * 2000 * 768 * 8


def test_a_few_groups_that_run_out_of_time_all_have_an_estimate():
    labels = np.arange(200_000) % 30
    rows = on_sphere(labels, 3, 0.2)
    stopped = georce.frechet_mean(rows, "sphere", groups=labels, max_seconds=1e-4)
    assert stopped.status == "not_converged"
    assert np.isfinite([each.mean for each in stopped.groups]).all()


def test_a_group_without_a_mean_is_no_obstacle_to_a_warm_start():
    rows, labels = np.arange(4.0), [0, 0, 1, 1]
    earlier = georce.frechet_mean(rows, "euclidean", [1, 1, 0, 0], groups=labels)
    result = georce.frechet_mean(rows, "euclidean", groups=labels, init=earlier)
    assert [each.mean.item() for each in result.groups] == pytest.approx([0.5, 2.5])
