"""Covariances of deficient rank, against the means of the matrices that they were made from."""

from pathlib import Path

import numpy as np
import pytest
from pyriemann.geometry.mean import mean_logeuclid, mean_riemann, mean_wasserstein
from run_support import command  # noqa: F401
from scipy.linalg import block_diag, helmert

import georce

# The lower triangular basis of what an average reference leaves, which log-Cholesky is taken in.
BASIS = -helmert(6)[::-1, ::-1].T


def reduced(count=90, seed=0, side=5):
    random = np.random.default_rng(seed)
    signals = random.normal(size=(count, side, 30)) * random.lognormal(0, 0.5, (count, side, 1))
    return signals @ signals.mT / 30


def log_cholesky_mean(matrices):
    factors = np.linalg.cholesky(matrices)
    scales = np.exp(np.log(np.einsum("nii->ni", factors)).mean(axis=0))
    factor = np.tril(factors.mean(axis=0), -1) + np.diag(scales)
    return factor @ factor.T


ORACLES = {
    "affine_invariant": lambda matrices: mean_riemann(matrices, tol=1e-12),
    "log_euclidean": mean_logeuclid,
    "log_cholesky": log_cholesky_mean,
    "bures_wasserstein": lambda matrices: mean_wasserstein(matrices, tol=1e-13, maxiter=500),
    "frobenius": lambda matrices: matrices.mean(axis=0),
}
SAVED = {
    "float64": lambda rows: rows,
    "float32": lambda rows: rows.astype("f4"),
    "float32, loaded as float64": lambda rows: rows.astype("f4").astype(float),
    "printed": lambda rows: rows.round(5),
}


def spd(metric):
    return georce.manifold("spd", metric=metric)


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("metric", ORACLES)
@pytest.mark.parametrize("count", [2, 90])
def test_rows_are_averaged_in_their_common_range(metric, saved, count):
    small = reduced(count if saved != "printed" else 90)
    result = georce.frechet_mean(
        SAVED[saved](BASIS @ small @ BASIS.T), spd(metric), on_invalid="skip"
    )
    assert (result.status, result.n_points) == ("converged", len(small))
    assert "rank 5" in result.notes[0]
    np.testing.assert_allclose(result.mean, BASIS @ ORACLES[metric](small) @ BASIS.T, atol=2e-5)


@pytest.mark.parametrize("metric", ["affine_invariant", "log_euclidean", "bures_wasserstein"])
def test_complex_rows_that_lack_several_directions(metric):
    random = np.random.default_rng(0)
    basis = np.linalg.qr(random.normal(size=(8, 5)) + 1j * random.normal(size=(8, 5)))[0]
    result = georce.frechet_mean((basis @ reduced() @ basis.conj().T).astype("c8"), spd(metric))
    np.testing.assert_allclose(
        result.mean, basis @ ORACLES[metric](reduced()) @ basis.conj().T, atol=1e-5
    )


def test_channels_keep_their_units_and_a_dead_one_stays_dead():
    mixing = np.zeros((9, 7))
    mixing[:6, :5], mixing[7:, 5:] = 1e-5 * BASIS, 1e-13 * np.eye(2)
    small = reduced(side=7)
    result = georce.frechet_mean(mixing @ small @ mixing.T, "spd")
    right = mixing @ mean_riemann(small, tol=1e-12) @ mixing.T
    sizes = np.sqrt(np.diag(right)) + 1e-100
    np.testing.assert_allclose(
        *(each / np.outer(sizes, sizes) for each in (result.mean, right)), atol=1e-6
    )


def test_a_small_but_real_direction_is_kept():
    rows = BASIS @ reduced() @ BASIS.T + 1e-9 * np.eye(6)
    result = georce.frechet_mean(rows, "spd", tol=1e-4)
    assert not result.notes and np.linalg.eigvalsh(result.mean)[0] == pytest.approx(1e-9, rel=1e-3)


@pytest.mark.parametrize("suffix", ["npy", "csv"])
def test_groups_on_a_store_with_a_report(command, suffix):  # noqa: F811
    small, labels = reduced(), np.arange(90) % 2
    table = np.c_[(BASIS @ small @ BASIS.T).reshape(90, -1), labels].astype("f4")
    np.save("rows.npy", table)
    np.savetxt("rows.csv", table, "%.6g", ",")
    assert not command(
        *f"ingest rows.{suffix} --to rows.zarr --manifold spd --group-by 36".split()
    )[0]
    options = {
        "data.path": "rows.zarr",
        "manifold": "spd",
        "output.dir": "out",
        "output.report": True,
    }
    result = georce.run(
        None, options | {"tracking.enabled": False, "cluster.executor": "local", "output.pga": 2}
    )
    for label, group in enumerate(result.groups):
        right = BASIS @ mean_riemann(small[labels == label], tol=1e-12) @ BASIS.T
        np.testing.assert_allclose(group.mean.reshape(6, 6), right, atol=1e-5)
    assert "common range" in Path("out/report.html").read_text()


@pytest.mark.parametrize("metric", ["affine_invariant", "log_euclidean", "bures_wasserstein"])
def test_functions_and_estimators_see_the_reduced_matrices(metric):
    space, small, labels = spd(metric), reduced(), np.arange(90) % 3
    rows = BASIS @ small @ BASIS.T

    def figures(X):
        features = georce.TangentSpace(space).fit_transform(X)
        return (
            georce.distance(space, X[0], X),
            georce.pairwise_distances(space, X[:9], X),
            georce.distance(space, georce.exp(space, X[0], georce.log(space, X[0], X) / 2), X),
            georce.NearestMean(space).fit(X, labels).transform(X[:1]),
            georce.KMeans(space, 2, init=X[:2]).fit(X).transform(X[:1]),
            features @ features[0],
            georce.pga(X, space, n_components=3).variances,
        )

    for found, right in zip(figures(rows), figures(small), strict=True):
        np.testing.assert_allclose(found, right, atol=2e-5)


def of_low_rank(count, rank, side=4, seed=0):
    return np.random.default_rng(seed).normal(size=(count, side, rank))


def procrustes_mean(factors):
    """Bures' mean, by turning the factors to fit their average."""
    side = factors.shape[1]
    factors, mean = np.pad(factors, ((0, 0), (0, 0), (0, side - factors.shape[2]))), np.eye(side)
    for _ in range(3000):
        left, _, right = np.linalg.svd(factors.mT @ mean)
        mean = (factors @ left @ right).mean(axis=0)
    return mean @ mean.T


@pytest.mark.parametrize("groups", [False, True])
@pytest.mark.parametrize(("count", "rank"), [(30, 1), (30, 3), (2, 1), (3, 2), (5, 1)])
def test_any_singular_rows_are_points_under_bures(count, rank, groups):
    factors = of_low_rank(count, rank)
    result = georce.frechet_mean(
        factors @ factors.mT, spd("bures_wasserstein"), groups=[0] * count if groups else None
    )
    assert result.status == "converged"
    np.testing.assert_allclose(
        (result.groups or [result])[0].mean, procrustes_mean(factors), atol=1e-5
    )


def test_later_rows_need_not_lie_in_the_range_of_the_first():
    rows = np.r_[BASIS @ reduced() @ BASIS.T, [np.eye(6), np.zeros((6, 6))]]
    result = georce.frechet_mean(rows, spd("frobenius"))
    np.testing.assert_allclose(result.mean, rows.mean(axis=0), atol=1e-12)
    assert not result.notes
    assert georce.distance(spd("bures_wasserstein"), rows[-1], rows[-2]) == pytest.approx(6**0.5)
    with pytest.raises(georce.InputError, match=r"row 90.*varies in a direction"):
        georce.frechet_mean(rows, "spd")


def test_rows_that_lack_different_directions_are_all_refused_with_advice_that_works():
    factors = of_low_rank(40, 3)
    rows = (factors @ factors.mT).astype("f4").astype(float)
    with pytest.raises(georce.InputError, match="All 40 rows"):
        georce.frechet_mean(rows, "spd", on_invalid="skip")
    with pytest.raises(
        georce.InputError, match=r"0.99·A \+ 0.01·trace\(A\)/n·I.*bures_wasserstein"
    ):
        georce.frechet_mean(rows, "spd")
    shrunk = 0.99 * rows + 0.01 * np.einsum("nii->n", rows)[:, None, None] / 4 * np.eye(4)
    np.testing.assert_allclose(
        georce.frechet_mean(shrunk, "spd").mean, mean_riemann(shrunk), atol=1e-5
    )
    assert georce.frechet_mean(rows, spd("bures_wasserstein")).status == "converged"


def test_a_small_group_of_full_rank_keeps_it():
    full = 1e-8 * reduced(20, side=6)
    rows = np.r_[BASIS @ reduced(300) @ BASIS.T, full].astype("f4")
    result = georce.frechet_mean(rows, spd("frobenius"), groups=[0] * 300 + [1] * 20)
    np.testing.assert_allclose(result.groups[1].mean, full.mean(axis=0), rtol=0, atol=1e-14)


@pytest.mark.filterwarnings("ignore:.*rows are skipped")
@pytest.mark.parametrize("first", ["dead", "zero", "missing"])
def test_odd_rows_at_the_start_do_not_decide_the_range(first):
    rows = reduced(1000) if first == "dead" else BASIS @ reduced(1000) @ BASIS.T
    right = georce.frechet_mean(rows[100:], "spd").mean
    rows[:100] *= {"dead": np.outer(*[np.arange(5) > 0] * 2), "zero": 0, "missing": np.nan}[first]
    result = georce.frechet_mean(rows, "spd", on_invalid="skip")
    assert result.n_skipped == 100
    np.testing.assert_allclose(result.mean, right, atol=1e-6)


def test_an_append_is_held_to_the_range_of_its_store(command):  # noqa: F811
    np.save("full.npy", reduced(side=6))
    np.save("lacking.npy", BASIS @ reduced() @ BASIS.T)
    for first, second in (("full", "lacking"), ("lacking", "full")):
        assert not command("ingest", f"{first}.npy", "--to", f"{first}.zarr", "--manifold", "spd")[
            0
        ]
        assert command("ingest", f"{second}.npy", "--to", f"{first}.zarr", "--append")[0] == 2


def test_whole_numbers_are_not_taken_for_rounded_ones():
    rows = np.array([1e7 + k * np.eye(2) for k in (1, 2, 4)])
    mean = georce.frechet_mean(rows, "spd", tol=1e-4).mean
    assert mean[0, 0] - mean[0, 1] == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize("ratio", [1e-5, 1e-8])
@pytest.mark.parametrize("small_channels", [np.eye(5), BASIS])
@pytest.mark.parametrize("metric", ORACLES)
def test_rounding_does_not_mix_large_channels_into_small_ones(metric, small_channels, ratio):
    basis, sizes = block_diag(BASIS, small_channels), np.repeat([1, ratio], 5)
    rows = (basis @ (reduced(side=10) * np.outer(sizes, sizes)) @ basis.T).astype("f4")
    result = georce.frechet_mean(rows, spd(metric))
    right = georce.frechet_mean(basis.T @ rows.astype(float) @ basis, spd(metric))
    assert result.status == "converged" and "rank 10" in result.notes[0]
    error = (basis.T @ result.mean @ basis - right.mean) / np.outer(sizes, sizes)
    assert np.abs(error).max() < 1e-4


@pytest.mark.parametrize("variance", [1e-2, 1e-5])
def test_a_little_variance_outside_the_range_is_not_projected_away(variance):
    rows = BASIS @ reduced() @ BASIS.T
    rows[40] += variance / 6
    with pytest.raises(georce.InputError, match=r"row 40.*varies in a direction"):
        georce.frechet_mean(rows, "spd")
    with pytest.raises(georce.InputError, match=r"singular|varies in a direction"):
        georce.distance("spd", rows[0], rows[40])


def test_rows_saved_in_two_precisions_share_their_range():
    rows = BASIS @ reduced() @ BASIS.T
    rows[70:] = rows[70:].astype("f4")
    assert georce.frechet_mean(rows, "spd").n_points == 90


def test_a_direction_that_every_rounded_row_has_is_kept():
    rows = BASIS @ reduced() @ BASIS.T
    rows = (rows + 2e-7 * np.einsum("nii->n", rows)[:, None, None] / 6 * np.eye(6)).astype("f4")
    result = georce.frechet_mean(rows.astype(float), "spd")
    assert not result.notes
    logarithms = np.linalg.slogdet(rows.astype(float))[1]
    assert np.linalg.slogdet(result.mean)[1] == pytest.approx(logarithms.mean(), abs=1e-5)


@pytest.mark.filterwarnings("ignore:.*rows are skipped")
@pytest.mark.parametrize("is_dead", [np.arange(1000) % 125 < 8, np.arange(1000) < 700])
def test_skip_keeps_the_regular_rows(is_dead):
    rows = reduced(1000)
    rows[is_dead] *= np.outer(*[np.arange(5) > 0] * 2)
    result = georce.frechet_mean(rows, "spd", on_invalid="skip")
    assert result.n_skipped == is_dead.sum()
    np.testing.assert_allclose(result.mean, mean_riemann(rows[~is_dead]), atol=1e-5)


def test_exp_refuses_to_leave_the_range():
    point = BASIS @ reduced(1)[0] @ BASIS.T
    np.testing.assert_allclose(georce.exp("spd", point, -point), point / np.e, atol=1e-12)
    with pytest.raises(georce.InputError, match="direction that a lacks"):
        georce.exp("spd", point, np.eye(6))


@pytest.mark.parametrize("point", [np.eye(3), np.diag([1.0, 1, 0])])
def test_no_pairs_give_no_results(point):
    assert georce.distance("spd", np.zeros((0, 3, 3)), point).shape == (0,)
    assert georce.exp("spd", point, np.zeros((0, 3, 3))).shape == (0, 3, 3)
