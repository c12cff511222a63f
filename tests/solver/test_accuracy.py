"""Means against closed-form oracles, on awkward data."""

import numpy as np
import oracles
import pytest
from geographiclib.geodesic import Geodesic
from oracles import from_latlon, sphere_distance, sphere_mean, unit
from pyriemann.geometry.mean import mean_logeuclid, mean_riemann
from scipy.spatial.transform import Rotation

import georce

LATLON = georce.manifold("sphere", coords="latlon")
both_engines = pytest.mark.parametrize("geodesics", ["georce", "closed_form"])


def assert_accurate(result, error, distances, weights=None, tol=1e-6):
    variance = np.average(distances**2, weights=weights)
    assert result.status == "converged"
    assert error <= tol * np.sqrt(variance)
    assert error <= result.error_estimate + 1e-10 * np.sqrt(variance)
    assert result.variance == pytest.approx(variance, rel=tol)


def places(kind, n=600):
    random = np.random.default_rng(1)
    if kind == "date line":
        return np.c_[random.normal(10, 15, n), (random.normal(180, 25, n) + 180) % 360 - 180]
    if kind == "pole":
        return np.c_[90 - np.abs(random.normal(0, 10, n)), random.uniform(-180, 180, n)]
    x, y, z = unit(random.normal([0.6, 0.2, 0.5], 1, (n, 3))).T  # over the whole globe
    return np.degrees(np.c_[np.arcsin(z), np.arctan2(y, x)])


@both_engines
@pytest.mark.parametrize("kind", ["date line", "pole", "everywhere"])
def test_weighted_places(kind, geodesics):
    rows = places(kind)
    weights = np.random.default_rng(2).uniform(0.1, 10, len(rows))
    truth = sphere_mean(from_latlon(rows), weights)
    result = georce.frechet_mean(rows, LATLON, weights, geodesics=geodesics)
    assert result.geodesics == geodesics
    error = sphere_distance(from_latlon(result.mean), truth)
    assert_accurate(result, error, sphere_distance(from_latlon(rows), truth), weights)


@pytest.mark.parametrize("method", ["full", "adaptive"])
@both_engines
def test_many_sorted_weighted_gaussians(geodesics, method):
    random = np.random.default_rng(0)
    rows = np.c_[np.sort(random.normal(0, 1, 70_000)), np.exp(random.normal(0, 0.4, 70_000))]
    weights = np.exp(random.normal(0, 1.5, len(rows)))
    truth = oracles.gaussian_mean(rows, weights)
    result = georce.frechet_mean(
        rows, "fisher_gaussian", weights, geodesics=geodesics, method=method
    )
    assert (result.method, result.all_rows_read) == (method, True)
    error = oracles.gaussian_distance(result.mean, truth)
    assert_accurate(result, error, oracles.gaussian_distance(rows, truth), weights)


@pytest.mark.parametrize(("dim", "n", "geodesics"), [(100, 100, "georce"), (767, 5000, "auto")])
def test_high_dimensional_spheres(dim, n, geodesics):
    rows = unit(np.random.default_rng(0).normal(1.5 / np.sqrt(dim), 0.5, (n, dim + 1)))
    truth = sphere_mean(rows)
    result = georce.frechet_mean(rows, "sphere", geodesics=geodesics)
    assert_accurate(result, sphere_distance(result.mean, truth), sphere_distance(rows, truth))


@both_engines
def test_float32_points_near_the_edge_of_the_disc(geodesics):
    random = np.random.default_rng(0)
    angles, radii = random.normal(-np.pi / 2, 0.3, 60), 1 - 10 ** random.uniform(-6, -3, 60)
    rows = (radii[:, None] * np.c_[np.cos(angles), np.sin(angles)]).astype(np.float32)
    truth = oracles.poincare_mean(rows)
    result = georce.frechet_mean(rows, "hyperbolic", geodesics=geodesics)
    error = oracles.poincare_distance(result.mean, truth)
    assert_accurate(result, error, oracles.poincare_distance(rows, truth))


@both_engines
def test_rounded_quaternions_of_either_sign_near_a_half_turn(geodesics):
    random = np.random.default_rng(0)
    turns = Rotation.from_rotvec([0, 0, np.pi]) * Rotation.from_rotvec(
        random.normal(0, 0.4, (200, 3))
    )
    rows = turns.as_quat() * random.choice([-1, 1], (200, 1)) * random.normal(1, 1e-4, (200, 1))
    truth = oracles.rotation_mean(turns)
    result = georce.frechet_mean(rows, "rotation", geodesics=geodesics)
    error = (truth.inv() * Rotation.from_quat(result.mean)).magnitude()
    assert_accurate(result, error, (truth.inv() * turns).magnitude())


def covariances(n, side, scale=1.0):
    random = np.random.default_rng(side)
    signals = random.normal(size=(side, side)) @ random.normal(size=(n, side, 3 * side))
    return scale * signals @ signals.transpose(0, 2, 1)


@pytest.mark.parametrize(
    ("n", "side", "geodesics"),
    [(60, 3, "georce"), (20_000, 3, "auto"), (200, 8, "auto"), (20, 64, "auto")],
)
def test_tiny_covariances_agree_with_pyriemann(n, side, geodesics):
    matrices = covariances(n, side, 1e-10)
    truth = 1e-10 * mean_riemann(matrices / 1e-10, tol=1e-10, maxiter=200)
    result = georce.frechet_mean(matrices, "spd", geodesics=geodesics)
    whiten = np.linalg.inv(np.linalg.cholesky(truth))
    distances = np.linalg.norm(np.log(np.linalg.eigvalsh(whiten @ matrices @ whiten.T)), axis=1)
    assert_accurate(result, oracles.spd_distance(result.mean, truth), distances)


def test_the_determinant_of_a_mean_is_exact_at_any_tolerance():
    matrices = covariances(200, 8) * np.random.default_rng(0).lognormal(size=(200, 1, 1))
    result = georce.frechet_mean(matrices, "spd", tol=1e-2)
    expected = np.linalg.slogdet(matrices)[1].mean()
    assert np.linalg.slogdet(result.mean)[1] == pytest.approx(expected, abs=1e-10)


def test_log_euclidean_and_frobenius_means():
    matrices = covariances(50, 4)
    log_euclidean = georce.frechet_mean(matrices, georce.manifold("spd", metric="log_euclidean"))
    frobenius = georce.frechet_mean(matrices, georce.manifold("spd", metric="frobenius"))
    np.testing.assert_allclose(log_euclidean.mean, mean_logeuclid(matrices), rtol=1e-9)
    np.testing.assert_allclose(frobenius.mean, matrices.mean(axis=0), rtol=1e-9)


WGS84 = georce.manifold("ellipsoid", axes="wgs84", coords="latlon")


def test_wgs84_distances_agree_with_geographiclib():
    a, b = places("everywhere", 40), places("date line", 40)
    # Along the equator, from a pole, and nearly antipodal, where the obvious way is not shortest.
    a = np.r_[a, [[0, 0], [90, 0], [0, 0], [30, 0], [0, 0]]]
    b = np.r_[b, [[0, 120], [-20, 50], [0.2, 179.7], [-30.1, 179.8], [0, 179.8]]]
    truth = [Geodesic.WGS84.Inverse(*p, *q)["s12"] for p, q in zip(a, b, strict=True)]
    np.testing.assert_allclose(georce.distance(WGS84, a, b), truth, rtol=1e-8)


def test_a_wgs84_mean_planted_with_geographiclib():
    ways = np.random.default_rng(0).normal(0, 2e6, (30, 2))
    ways -= ways.mean(axis=0)
    ends = [
        Geodesic.WGS84.Direct(65, 179, np.degrees(np.arctan2(e, n)), np.hypot(n, e))
        for n, e in ways
    ]
    rows = np.array([[end["lat2"], end["lon2"]] for end in ends])
    result = georce.frechet_mean(rows, WGS84)
    assert_accurate(result, Geodesic.WGS84.Inverse(65, 179, *result.mean)["s12"], np.hypot(*ways.T))
    np.testing.assert_allclose(georce.log(WGS84, [65, 179], rows), ways, atol=1)


@pytest.mark.parametrize("n", [100, 3000, 30_000])
def test_the_lowest_of_a_circles_many_minima(n):
    for seed in range(8):
        angles = np.random.default_rng(seed).vonmises(1, 0.5, n)
        result = georce.frechet_mean(angles, "flat_torus")
        error = abs(np.angle(np.exp(1j * (result.mean[0] - oracles.circle_mean(angles)))))
        assert result.status == "converged" and error < 1e-6


def test_torus_curves_take_the_shortest_winding():
    """Against the shortest of many polygons, one started on each side and winding."""
    from scipy.optimize import minimize

    def length(a, b, turn, swing):
        def energy(inner):
            tube, ring = np.vstack([a, inner.reshape(-1, 2), b + np.array([turn, 0])]).T
            radius = 3 + np.cos((tube[1:] + tube[:-1]) / 2)
            return 30 * np.sum(np.diff(tube) ** 2 + (radius * np.diff(ring)) ** 2)

        t = np.linspace(0, 1, 31)[1:-1, None]
        start = a + t * (b + np.array([turn, 0]) - a) + np.sin(np.pi * t) * [swing, 0]
        return np.sqrt(
            minimize(energy, start.ravel(), method="L-BFGS-B", options={"maxfun": 10**5}).fun
        )

    for a, b in np.array([[[0, 0], [0, 2.8]], [[1.4, 0], [-1.4, 3]], [[0.5, 1], [0.2, 2]]]):
        truth = min(length(a, b, turn, swing) for turn, swing in [(0, 1), (0, -1), (2 * np.pi, 0)])
        assert georce.distance("torus", a, b) == pytest.approx(truth, rel=2e-3)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_unit_of_the_weights_is_immaterial(scale):
    rows, weights = places("pole"), np.arange(600.0)
    plain, scaled = (georce.frechet_mean(rows, LATLON, w) for w in (weights, scale * weights))
    np.testing.assert_allclose(scaled.mean, plain.mean, atol=1e-8)


def test_integers_and_a_large_offset():
    rows = 10**9 + np.arange(30).reshape(10, 3)
    result = georce.frechet_mean(rows, "euclidean")
    assert result.status == "converged"
    np.testing.assert_allclose(result.mean, rows.mean(axis=0), atol=1e-6, rtol=0)


@both_engines
def test_float32_reaches_a_loose_tolerance_and_owns_up_to_a_tight_one(geodesics):
    rows = places("date line")
    truth = sphere_mean(from_latlon(rows))
    for tol, status in [(1e-4, "converged"), (1e-9, "not_converged")]:
        result = georce.frechet_mean(
            rows, LATLON, tol=tol, precision="float32", geodesics=geodesics
        )
        assert result.status == status
        assert sphere_distance(from_latlon(result.mean), truth) <= result.error_estimate < 1e-4
    assert "float32" in result.reason
