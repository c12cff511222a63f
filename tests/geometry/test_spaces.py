"""Each space against its field's definition, on far, degenerate and badly scaled data."""

import tracemalloc
from functools import partial

import jax
import numpy as np
import oracles
import pytest
import space_oracles as reference
from scipy.spatial import procrustes
from scipy.spatial.transform import Rotation
from scipy.special import polygamma

import georce
from georce.geometry.backend import compiling, linalg
from georce.geometry.registry import SPD_METRICS
from georce.geometry.sampling import sample
from georce.geometry.spaces.distributions.fisher_gamma import trigamma_excess


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def covariances(count, side, seed=0):
    factors = normal(count, side, side + 2, seed=seed)
    return factors @ factors.mT


def mean_of(rows, name, **parameters):
    result = georce.frechet_mean(rows, georce.manifold(name, **parameters), tol=1e-9)
    assert result.status == "converged", result.reason
    return result.mean


QUATERNIONS = oracles.unit(normal(20, 4))
FAR_APART = [
    ("projective", {}, oracles.unit(normal(20, 5)), reference.projective_distance),
    ("simplex", {"normalize": True}, normal(20, 12).clip(0), reference.simplex_distance),
    ("hyperbolic", {"curvature": -0.01}, 9 * oracles.unit(normal(20, 3)), reference.ball_distance),
    ("pose", {"length": 3}, np.c_[normal(20, 3), QUATERNIONS], reference.pose_distance),
    ("grassmann", {}, normal(20, 7, 3), reference.grassmann_distance),
    ("grassmann", {}, normal(20, 5, 4), reference.grassmann_distance),
    *(
        ("rotation", {"symmetry": symbol}, QUATERNIONS, reference.crystal_distance)
        for symbol in reference.SCHOENFLIES
    ),
    *(
        ("shape", {"reflections": flips}, normal(20, 5, m), reference.shape_distance)
        for flips in (False, True)
        for m in (2, 3, 4)
    ),
    *(
        ("spd", {"metric": metric}, covariances(20, 4), reference.matrix_distance)
        for metric in ("bures_wasserstein", "log_cholesky")
    ),
]


@pytest.mark.parametrize(("name", "parameters", "rows", "oracle"), FAR_APART)
def test_far_points_have_the_distance_and_midpoint_of_the_definition(
    name, parameters, rows, oracle
):
    space, (a, b) = georce.manifold(name, **parameters), np.split(rows, 2)
    oracle = partial(oracle, **{key: v for key, v in parameters.items() if key != "normalize"})
    expected = np.array(list(map(oracle, a, b)))
    np.testing.assert_allclose(georce.distance(space, a, b), expected, rtol=1e-12)
    middles = georce.geodesic(space, a, b, [0.5])[:, 0]
    for ends in (a, b):
        np.testing.assert_allclose(list(map(oracle, ends, middles)), expected / 2, rtol=1e-11)


@pytest.mark.parametrize("metric", SPD_METRICS)
def test_hermitian_matrices_have_the_distances_of_complex_formulas(metric):
    factors = normal(8, 3, 5) + 1j * normal(8, 3, 5, seed=1)
    matrices = factors @ factors.conj().mT
    manifold = georce.manifold("spd", metric=metric).bind((3, 3, 2))
    function = manifold.closed_form.frechet(matrices.view(float).reshape(8, -1), np.full(8, 1 / 8))
    found = function.at(function.points[:, 0])
    expected = [reference.matrix_distance(matrices[0], each, metric) for each in matrices]
    np.testing.assert_allclose(found.distances, expected, rtol=1e-11, atol=1e-12)
    logs = manifold.closed_form.log(manifold.anchor(function.points[:, :1]), function.points)
    np.testing.assert_allclose(np.linalg.norm(logs, axis=0), expected, rtol=1e-11, atol=1e-12)
    np.testing.assert_allclose(found.in_frame(found.V), logs.mean(axis=1), atol=1e-12)
    way, center = normal(9), function.points[:, :1]
    ends = manifold.closed_form.exp(manifold.anchor(center), np.outer(way, [-1e-3, 0, 1e-3]))
    bend = function.values(ends.T) @ [1, -2, 1] / 2e-6
    assert way @ found.times_in_frame(way[None])[0] == pytest.approx(bend, rel=1e-5)


@pytest.mark.parametrize("reflections", [False, True])
def test_many_shapes_in_space_are_fitted_as_a_few_are(reflections):
    rows = normal(300, 5, 3) * np.c_[np.ones((300, 2)), np.logspace(0, -9, 300)][:, None]
    space = georce.manifold("shape", reflections=reflections)
    expected = [reference.shape_distance(rows[0], row, reflections) for row in rows]
    np.testing.assert_allclose(georce.distance(space, rows[0], rows), expected, atol=1e-13)


@pytest.mark.parametrize(
    ("name", "a", "b", "oracle"),
    [
        ("fisher_gamma", [0.2, 5], [30, 40], reference.gamma_distance),
        ("fisher_dirichlet", [0.3, 8, 1], [20, 2, 9], reference.dirichlet_distance),
    ],
)
def test_far_distributions_are_as_far_as_the_geodesic_equation_says(name, a, b, oracle):
    assert georce.distance(name, a, b) == pytest.approx(oracle(np.array(a), np.array(b)), rel=2e-6)


def test_the_trigamma_excess_keeps_its_digits():
    alpha = np.logspace(-8, 1.5, 40)
    expected = alpha**2 * polygamma(1, alpha) - alpha
    np.testing.assert_allclose(trigamma_excess(alpha), expected, rtol=1e-13)
    assert trigamma_excess(np.array(1e12)) == pytest.approx(0.5 + 1 / 6e12, rel=1e-15)


def test_dirichlet_curvature_is_within_its_bounds():
    """For a Hessian metric, 4K·area² = C(u, v)ᵀ G⁻¹ C(u, v) − C(u, u)ᵀ G⁻¹ C(v, v)."""
    random, found = np.random.default_rng(0), []
    for size in (2, 3, 6) * 150:
        x = np.exp(random.uniform(-6, 6, size))
        u, v = x * random.normal(size=(2, size)) * np.exp(random.normal(size=size))
        u += 10 * x * random.integers(2)
        metric = reference.dirichlet_metric(x)
        uu, uv, vv = (
            polygamma(2, x) * a * b - polygamma(2, x.sum()) * a.sum() * b.sum()
            for a, b in ((u, u), (u, v), (v, v))
        )
        bend = uv @ np.linalg.solve(metric, uv) - uu @ np.linalg.solve(metric, vv)
        found.append(bend / 4 / ((u @ metric @ u) * (v @ metric @ v) - (u @ metric @ v) ** 2))
    least, most = georce.manifold("fisher_dirichlet").bind((3,)).facts.curvature
    assert least <= min(found) < 0.98 * least
    assert max(found) <= most


CURVED = [
    ("simplex", {}, 3),
    ("hyperbolic", {"curvature": -3}, 3),
    ("shape", {}, 3),
    ("shape", {}, 4),
    ("shape", {"dimensions": 3}, 4),
    ("grassmann", {"rank": 2}, 4),
    ("grassmann", {"rank": 2}, 3),
    ("spd", {"metric": "bures_wasserstein"}, 2),
    ("pose", {"length": 0.1}, 6),
    ("product", {"factors": [{"name": "sphere", "columns": 3, "scale": 0.5}] * 2}, 4),
]


@pytest.mark.parametrize(("name", "parameters", "dim"), CURVED)
def test_small_triangles_show_a_curvature_within_the_bounds(name, parameters, dim):
    """For orthogonal steps of length h, dist² = 2h² − K h⁴/3."""
    space, h = georce.manifold(name, **parameters), 3e-3
    rows = sample(space, dim, 300, np.random.default_rng(0))
    manifold = space.bind(rows.shape[1:])
    anchor = manifold.anchor(manifold.coordinates.decode(rows.reshape(300, -1).T))
    first, second = (
        manifold.closed_form.exp(anchor, h * way)
        for way in np.linalg.qr(normal(300, manifold.dim, 2))[0].T
    )
    squares = np.square(manifold.closed_form.log(manifold.anchor(first), second)).sum(axis=0)
    found, (least, most) = 3 * (2 * h**2 - squares) / h**4, manifold.facts.curvature
    assert least - 1e-3 <= found.min()
    assert found.max() <= most + 1e-3


@pytest.mark.parametrize(("symbol", "name"), reference.SCHOENFLIES.items())
def test_a_crystal_closes_up_at_half_its_least_turn(symbol, name):
    turns = np.r_[np.sort(Rotation.create_group(name).magnitude()), 2 * np.pi]
    manifold = georce.manifold("rotation", symmetry=symbol).bind((4,))
    assert manifold.facts.injectivity_radius == pytest.approx(turns[1] / 2)


def test_the_mean_of_a_crystal_is_written_in_the_fundamental_zone():
    near = Rotation.from_rotvec([0.1, 0.2, -0.2]) * Rotation.from_rotvec(0.05 * normal(24, 3))
    angles = (near * Rotation.create_group("O")).as_euler("ZXZ")
    found = mean_of(angles, "rotation", coords="euler", sequence="ZXZ", symmetry="m-3m")
    np.testing.assert_allclose(found, oracles.rotation_mean(near).as_euler("ZXZ"), atol=1e-8)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_mean_pose_is_the_mean_position_and_the_mean_rotation(unit):
    turns = Rotation.from_rotvec([0, 0, np.pi]) * Rotation.from_rotvec(0.4 * normal(30, 3))
    places = unit * (normal(30, 3, seed=1) + 100)
    found = mean_of(np.c_[places, turns.as_quat(canonical=True)], "pose", length=unit)
    np.testing.assert_allclose(found[:3], places.mean(0), rtol=1e-10)
    assert reference.crystal_distance(found[3:], oracles.rotation_mean(turns).as_quat()) < 1e-8


def test_a_product_without_a_closed_form_has_every_pair_of_its_factors_routes():
    factors = [{"name": "torus", "columns": 2}, {"name": "torus"}]
    both, one = (
        georce.manifold("product", factors=factors).bind((4,)),
        georce.manifold("torus").bind((2,)),
    )
    center, point = normal(2, 2, 1)

    def middles(manifold, copies):
        ends = manifold.anchor(np.tile(center, (copies, 1))), np.tile(point, (copies, 1))
        return manifold.routes.curve(*ends, np.arange(manifold.routes.count), np.array([0.25]))

    with jax.enable_x64(True):
        pairs, singles = map(np.transpose, jax.jit(lambda: (middles(both, 2), middles(one, 1)))())
    assert not both.closed_form
    np.testing.assert_allclose(pairs, [np.r_[a, b] for b in singles for a in singles], atol=1e-12)


def test_shares_with_zeros_have_the_mean_of_their_roots_on_the_sphere():
    counts = np.array([[5, 0, 0, 0], [0, 2, 0, 0], [0, 0, 9, 0], [1, 3, 0, 0]])
    expected = oracles.sphere_mean(oracles.unit(np.sqrt(counts))) ** 2
    np.testing.assert_allclose(mean_of(counts, "simplex", normalize=True), expected, atol=1e-9)


@pytest.mark.parametrize("m", [2, 3])
@pytest.mark.parametrize("unit", [1e-120, 1e120])
def test_the_logarithms_at_a_mean_shape_add_up_to_nothing(m, unit):
    rows = (normal(6, m, seed=1) + 0.2 * normal(30, 6, m)) @ np.linalg.qr(normal(30, m, m))[0]
    mean = mean_of(unit * (rows + 50), "shape", reflections=True)
    np.testing.assert_allclose(mean, reference.pre_shape(mean), atol=1e-15)
    fits = np.array([oracles.unit(procrustes(mean, row)[1].ravel()) for row in rows])
    assert np.linalg.norm(oracles.sphere_log(mean.ravel(), fits).mean(0)) < 1e-9


def test_collinear_landmarks_in_the_plane_are_ordinary_shapes():
    places = np.array([0, 1, 2, 4]) + 0.2 * normal(9, 4)
    mean = mean_of(places[:, :, None] * normal(9, 1, 2), "shape")
    along = oracles.sphere_mean(oracles.unit(places - places.mean(1, keepdims=True)))
    assert reference.shape_distance(mean, np.c_[along, 0 * along]) < 1e-9


@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_a_wasserstein_barycentre_is_the_fixed_point_in_any_units(unit):
    channels = np.logspace(0, -2, 4)
    rows = covariances(20, 4) * np.outer(channels, channels)
    factor = np.linalg.cholesky(mean_of(unit * rows, "spd", metric="bures_wasserstein") / unit)
    _, values, axes = np.linalg.svd(np.linalg.cholesky(rows).mT @ factor)
    roots = (axes.mT * values[:, None] @ axes).mean(0)
    assert np.linalg.norm(np.linalg.solve(factor.T, roots) - factor) < 1e-8


OCTAHEDRON = np.r_[np.eye(3), -np.eye(3)]


@pytest.mark.parametrize(
    ("name", "parameters", "row"),
    [
        ("projective", {}, np.eye(3)[0]),
        ("shape", {}, OCTAHEDRON),
        ("grassmann", {}, OCTAHEDRON[:, :2]),
        ("spd", {"metric": "bures_wasserstein"}, np.eye(3)),
    ],
)
def test_derivatives_are_right_at_equal_points_with_repeated_eigenvalues(name, parameters, row):
    manifold = georce.manifold(name, **parameters).bind(row.shape)
    decode, (one, two) = manifold.coordinates.decode, normal(2, row.size)
    step = 0.1 * normal(manifold.dim) * (name != "grassmann")  # there, it keeps all angles equal

    def moved(t):
        anchor = manifold.anchor(decode(row.ravel() + t * one))
        log = manifold.closed_form.log(anchor, decode(row.ravel() + t * two))
        return manifold.closed_form.exp(anchor, log + step) @ linalg.generic_direction(
            manifold.chart_size
        )

    with jax.enable_x64(True):
        slope = compiling.jit(lambda _, t: jax.grad(moved)(t), "unoptimised")(None, 0.0)
    np.testing.assert_allclose(slope, (moved(1e-6) - moved(-1e-6)) / 2e-6, atol=1e-7)


@pytest.mark.parametrize(
    ("name", "parameters", "a", "b"),
    [
        ("projective", {}, [1, 0, 0], [0, 1, 0]),
        ("grassmann", {}, np.eye(4)[:, :2], np.eye(4)[:, 1:3]),
        ("shape", {}, [[1, 0], [0, 1], [-1, 0], [0, -1]], [[1, 0], [0, -1], [-1, 0], [0, 1]]),
        ("rotation", {"symmetry": "2", "coords": "rotvec"}, [0, 0, 0], [0, 0, np.pi / 2]),
    ],
)
def test_two_points_on_each_others_cut_locus_have_no_one_mean(name, parameters, a, b):
    space = georce.manifold(name, **parameters)
    assert georce.distance(space, a, b) == pytest.approx(np.pi / 2)
    result = georce.frechet_mean([a, b], space)
    assert result.status == "not_unique"
    assert result.variance == pytest.approx((np.pi / 4) ** 2)


@pytest.mark.parametrize(("name", "shape"), [("grassmann", (1000, 10)), ("shape", (500, 3))])
def test_large_points_need_no_matrix_over_their_coordinates(name, shape):
    rows = normal(*shape, seed=1) + 0.05 * normal(6, *shape)
    georce.frechet_mean(rows[:, :20], name)  # imports
    tracemalloc.start()
    result = georce.frechet_mean(rows, name)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.status == "converged"
    assert peak < rows[0].size * rows[0].nbytes / 4


@pytest.mark.parametrize(
    ("name", "parameters", "rows"),
    [
        ("pose", {}, np.c_[1e3 * normal(20, 3), oracles.unit(QUATERNIONS + 3 * np.eye(4)[3])]),
        ("spd", {"metric": "bures_wasserstein"}, covariances(20, 3)),
        ("shape", {}, OCTAHEDRON + 0.05 * normal(20, 6, 3)),
        ("shape", {"reflections": True}, OCTAHEDRON[:, :2] + 0.05 * normal(20, 6, 2)),
    ],
)
def test_a_proof_that_curvature_cannot_give_holds_at_any_other_point(name, parameters, rows):
    space = georce.manifold(name, **parameters)
    result, manifold = georce.frechet_mean(rows, space), space.bind(rows.shape[1:])
    assert (result.status, result.minimum) == ("converged", "proved")
    function = manifold.closed_form.frechet(rows.reshape(20, -1), np.full(20, 0.05))
    center = manifold.coordinates.decode(result.mean.reshape(-1, 1))
    steps = oracles.unit(normal(500, manifold.dim)).T * np.linspace(0.01, 1.5, 500)
    others = manifold.closed_form.exp(manifold.anchor(center), steps)
    apart = np.linalg.norm(manifold.closed_form.log(manifold.anchor(center), others), axis=0)
    least = function.at(center[:, 0]).convexity() * 2 * (1 - np.cos(apart))
    assert (function.values(others.T) - result.variance >= least).all()


def test_groups_of_poses_are_proved_however_far_apart_their_positions():
    rows = np.c_[1e3 * normal(20, 3), oracles.unit(QUATERNIONS + 3 * np.eye(4)[3])]
    assert georce.frechet_mean(rows, "pose", groups=np.arange(20) % 2).minimum == "proved"


def test_a_share_that_grows_from_zero_has_no_velocity():
    assert georce.distance("simplex", [1, 0], [0, 1]) == pytest.approx(np.pi)
    with pytest.raises(georce.InputError, match="grows from 0"):
        georce.log("simplex", [1, 0], [0.5, 0.5])
