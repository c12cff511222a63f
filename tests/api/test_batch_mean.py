"""Batches of means against formulas, and their gradients against central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import logm, sqrtm
from use_cases import around, covariances, noise

import georce


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


def assert_gradients_are_differences(losses, *arguments):
    """`losses` has one for each set. Each argument is moved on its own, along a fixed direction."""
    values, backward = jax.vjp(losses, *map(jnp.asarray, arguments))
    gradients = [backward(each) for each in jnp.eye(len(values))]
    for place, argument in enumerate(arguments):
        way = 1e-5 * np.cos(np.arange(np.size(argument))).reshape(np.shape(argument))
        ends = ([*arguments[:place], argument + s * way, *arguments[place + 1 :]] for s in (1, -1))
        ahead, behind = (losses(*map(jnp.asarray, each)) for each in ends)
        found = np.array([np.vdot(each[place], way) for each in gradients])
        np.testing.assert_allclose(found / 1e-5, (ahead - behind) / 2e-5, rtol=1e-5, atol=1e-9)


@pytest.mark.usefixtures("float64")
def test_covariances_with_equal_points_and_repeated_eigenvalues():
    general, weights = covariances(4, 3), 1 + noise(3, 4) ** 2
    sets = np.array([general, general[[0] * 4], [np.diag([a, a, 1.0]) for a in (1, 2, 0.5, 1)]])
    found = georce.batch_mean(sets, "spd", weights, 1e-11)
    assert found.converged.all()
    for mean, variance, points, shares in zip(*found[:2], sets, weights, strict=True):
        whiten = np.linalg.inv(sqrtm(np.asarray(mean)))
        logs = np.array([logm(whiten @ each @ whiten) for each in points])
        np.testing.assert_allclose(np.average(logs, 0, shares), 0, atol=1e-10)
        assert variance == pytest.approx(np.average((logs**2).sum((1, 2)), 0, shares), abs=1e-12)

    def losses(points, weights):
        mean, variance, _ = georce.batch_mean(points, "spd", weights, 1e-11)
        return (mean * noise(3, 3)).sum((1, 2)) + variance

    assert_gradients_are_differences(losses, sets, weights)


@pytest.mark.usefixtures("float64")
def test_a_metric_is_learnt_through_curves_whatever_another_set_holds():
    """diag(a, b)/y² is a half-plane, in which two points have their mean on a known circle."""
    good = np.array([[[-1.0, 1], [1, 1], [np.nan, 0]], [[0.3, 2], [0.3, 2], [0.3, 2]]])
    good = np.r_[good, around(0, 1)(3, 1)[None]]
    weights = np.array([[1.0, 1, 0], [1, 2, 3], [1, 2, 3], [1, 1, 1]])
    sets, scales = np.r_[good, good[:1]], np.array([1.0, 2.0])

    def solve(points, weights, scales):
        space = georce.manifold(
            "custom", metric=lambda x, s: jnp.diag(s) / x[1] ** 2, weights=scales
        )
        return georce.batch_mean(points, space, weights, 1e-12)

    found = solve(sets, weights, scales)
    assert found.converged.tolist() == [True, True, True, False]
    np.testing.assert_allclose(found.mean[:2], [[0, 1.5**0.5], [0.3, 2]], atol=1e-9)
    assert np.isnan(found.mean[3]).all()

    def losses(points, shares, scales):
        mean, variance, _ = solve(points, weights * shares, scales)
        return (mean @ jnp.array([1, 0.5]) + variance)[:3]

    assert_gradients_are_differences(losses, sets, np.ones((4, 3)), scales)


def test_float32_under_jit_vmap_and_grad():
    """Along a geodesic of the Gaussians with one μ, the mean's log σ is the average of theirs."""
    sigmas = np.exp(noise(2, 3, 5)).astype(np.float32)

    def loss(sigmas):
        points = jnp.stack([jnp.ones_like(sigmas), sigmas], axis=-1)
        found = georce.batch_mean(points, "fisher_gaussian", jnp.arange(5))
        return jnp.log(found.mean[:, 1]).sum(), found

    gradient, found = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(sigmas)
    shares = np.arange(5) / 10
    assert found.converged.all() and found.mean.dtype == gradient.dtype == np.float32
    np.testing.assert_allclose(found.mean[..., 1], np.exp(np.log(sigmas) @ shares), rtol=1e-5)
    np.testing.assert_allclose(gradient, shares / sigmas, rtol=1e-4)


@pytest.mark.usefixtures("float64")
def test_the_lowest_minimum_is_found_on_a_circle_and_a_tie_is_not_converged():
    angles = np.random.default_rng(0).uniform(-np.pi, np.pi, (5, 60, 6, 1))
    angles[0, 0, :, 0] = [0, np.pi] * 3
    found = georce.batch_mean(angles, "flat_torus")
    # Every minimum is the average of the angles, after a cut between two of them.
    means = angles.mean(axis=2, keepdims=True) + np.arange(6) * np.pi / 3
    lowest = (np.angle(np.exp(1j * (angles - means))) ** 2).mean(axis=2).min(axis=2)
    converged = np.asarray(found.converged)
    assert not converged[0, 0] and converged.mean() > 0.8
    np.testing.assert_allclose(found.variance[converged], lowest[converged], rtol=1e-9)


def test_it_lowers_for_cuda_with_no_call_to_the_host_and_keeps_no_iterates():
    def loss(points):
        return georce.batch_mean(points, "sphere").mean.sum()

    points = jax.ShapeDtypeStruct((50, 20, 3), np.float32)
    text = jax.jit(jax.grad(loss)).trace(points).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text and "callback" not in text and "inlineable" not in text
    kept = jax.eval_shape(lambda points: jax.vjp(loss, points)[1], points)
    assert sum(each.size for each in jax.tree.leaves(kept)) < 2 * np.prod(points.shape)


def test_second_derivatives_are_refused():
    hessian = jax.hessian(lambda points: georce.batch_mean(points, "euclidean").variance)
    with pytest.raises(georce.InputError, match="first derivatives"):
        jax.eval_shape(hessian, jnp.ones((3, 2)))


@pytest.mark.parametrize(
    ("points", "weights", "words"),
    [
        ([0.0, 1.0], None, r"shape \(2,\)"),
        (np.zeros((3, 0, 2)), None, "at least 1"),
        (
            [[[0, 1], [1, 0]], [[0, 1], [2, 0]]],
            None,
            r"\[1, 1\] of points, .* not on the unit sphere",
        ),
        ([[0, 1], [1, 0]], [1, 2, 3], "broadcast"),
        ([[0, 1], [1, 0]], [1, -2], r"index \[1\] is negative"),
        ([["a", "b"]], None, "numbers"),
    ],
)
def test_bad_input_is_named(points, weights, words):
    with pytest.raises(georce.InputError, match=words):
        georce.batch_mean(points, "sphere", weights)


def diffusion_tensors():
    """Each has two equal eigenvalues, and the channels have different scales."""
    axes = noise(6, 3, 1) / np.linalg.norm(noise(6, 3, 1), axis=1, keepdims=True)
    return 0.3 * np.eye(3) + 1.4 * axes @ axes.mT


@pytest.mark.parametrize(
    ("metric", "scales"),
    [
        ("log_euclidean", [1, 1, 1]),
        ("bures_wasserstein", [0.2, 1, 6]),
        ("affine_invariant", [1, 1, 1]),
    ],
)
def test_float32_is_as_good_as_it_can_hold(metric, scales):
    space, rows = (
        georce.manifold("spd", metric=metric),
        diffusion_tensors() * np.outer(scales, scales),
    )
    rows = rows.astype("f4")
    gradient = jax.grad(lambda points: georce.batch_mean(points, space).mean[0, 1])(rows)
    found, right = georce.batch_mean(rows, space), georce.frechet_mean(rows, space, tol=1e-12)
    assert found.converged
    assert georce.distance(space, np.asarray(found.mean), right.mean) < 5e-6 * right.variance**0.5
    way = 1e-5 * (noise(6, 3, 3) + noise(6, 3, 3).mT) * np.outer(scales, scales)
    ahead, behind = (georce.frechet_mean(rows + s * way, space, tol=1e-12).mean for s in (1, -1))
    assert np.vdot(gradient, way) == pytest.approx((ahead - behind)[0, 1] / 2, rel=1e-4)


def test_a_pose_has_the_mean_of_each_factor_at_any_ratio():
    angles = np.array([0, 0.1, 2.2, 2.3, 4.1])
    turns = np.c_[np.zeros((5, 2)), np.sin(angles / 2), np.cos(angles / 2)]
    found = georce.batch_mean(np.c_[1e4 * noise(5, 3), turns], "pose")
    assert found.converged
    assert abs(np.dot(found.mean[3:], georce.frechet_mean(turns, "rotation").mean)) > 1 - 1e-6
    np.testing.assert_allclose(found.mean[:3], 1e4 * noise(5, 3).mean(axis=0), atol=0.05)
