"""The building blocks, against NumPy and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg as scipy_linalg

import georce
from georce.geometry.backend import linalg, tiles
from georce.geometry.backend.matrix_log import logm
from georce.geometry.backend.trigonometry import angle_of, sin_cos
from georce.solver import geodesics, kernel
from georce.solver.effort import Effort
from georce.solver.mesh import PANEL, Mesh
from georce.solver.quadrature import Panels, Rule
from georce.solver.requests import Points, thin
from georce.solver.sums import merge


def apply(shared, values, function):
    return function(values)


def compiled(function, values):
    return tiles.run(apply, None, [values], values[0].size, function)


@pytest.mark.parametrize("rule", [Rule(3), Rule(6), Rule(12)])
def test_a_gauss_rule_integrates_polynomials(rule):
    t, degree = rule.times, rule.size - 1
    assert rule.weights @ t ** (2 * rule.size - 1) == pytest.approx(1 / (2 * rule.size))
    with jax.enable_x64(True):
        values = jnp.asarray(t[None, :, None] ** degree)
        forward, backward = (np.ravel(rule.integrate(values, way)) for way in (False, True))
        resampled = np.ravel(rule.resample(values, rule.finer()))
    np.testing.assert_allclose(forward, t**rule.size / rule.size, atol=1e-14)
    np.testing.assert_allclose(backward, (1 - t**rule.size) / rule.size, atol=1e-14)
    np.testing.assert_allclose(resampled, rule.finer().times ** degree, atol=1e-13)


def test_panels_integrate_each_curve_apart():
    """Three curves share a tile, and the failure of one stays its own."""
    begin, width = np.array([[0, 0.25, 0.5, 0, 0, 0.5], [0.25, 0.25, 0.5, 1, 0.5, 0.5]])
    before, after = np.array([[0, 1, 2, 0, 0, 1], [2, 1, 0, 0, 1, 0]])
    rate = np.array([3, 3, 3, np.nan, -2, -2])
    with jax.enable_x64(True):
        panels = Panels.of(PANEL, *map(jnp.asarray, (begin, width, before, after)))
        t = np.asarray(panels.node_times())
        values = jnp.asarray(np.exp(rate * t)[None])
        forward, backward = (panels.integrate(values, way)[0] for way in (False, True))
        whole = panels.average(values)[0]
    np.testing.assert_allclose(forward, np.expm1(rate * t) / rate, atol=1e-12)
    np.testing.assert_allclose(backward, (np.exp(rate) - np.exp(rate * t)) / rate, atol=1e-12)
    np.testing.assert_allclose(whole, np.expm1(rate) / rate, atol=1e-12)


def test_halving_panels_keeps_the_curves():
    mesh, times = Mesh.even(2, 2, 1), np.linspace(0, 1, 9)
    t = mesh.begin[:, None] + mesh.width[:, None] * PANEL.times
    mesh.u[:, 0] = (mesh.curve[:, None] + 1) * 8 * t**7
    finer = mesh.halved(np.array([False, True, True, True]))
    assert finer.counts.tolist() == [3, 4]
    np.testing.assert_allclose(Mesh.joined(finer.apart()).chords(), [[1], [2]])
    for size, curve in enumerate(finer.apart(), start=1):
        np.testing.assert_allclose(curve.offsets(times)[:, 0], size * (times**8 - 1), atol=1e-13)


def awkward_steps(values, numpy=jnp):
    padded = numpy.pad(values, [(2, 1), (0, 0)], constant_values=3.0)
    folded = numpy.concatenate([padded, values[:16]]).reshape(4, 30, -1)
    return numpy.stack([values.sum(0), folded.sum((0, 1)), folded[:2, :5].sum((0, 1))])


def test_rewritten_steps_compute_the_same():
    values = np.random.default_rng(0).normal(size=(2000, 101))
    np.testing.assert_allclose(
        compiled(awkward_steps, values), awkward_steps(values.T, np).T, atol=1e-12
    )


@pytest.mark.parametrize("count", [1, 1000, 70_001])
def test_a_total_counts_each_row_once(count):
    values = np.random.default_rng(0).normal(size=(count, 3))
    np.testing.assert_allclose(compiled(tiles.Total, values).value, values.sum(axis=0))


@pytest.mark.parametrize("shift", range(8))
def test_rows_are_read_alike_wherever_they_lie_in_memory(shift):
    values = np.arange(shift + 9000 * 101.0)[shift:].reshape(9000, 101)
    np.testing.assert_array_equal(compiled(jnp.negative, values), -values)


MIXING = np.arange(6.0).reshape(2, 3)
SMALL_FUNCTIONS = [
    lambda x, np: np.append(x, np.sum(x * x)),
    lambda x, np: np.array([[1 + x[0] ** 2, x[1]], [x[1], 2.0]]),
    lambda x, np: np.tanh(x @ MIXING)[::-1] / np.sqrt(x @ x),
    lambda x, np: np.where(x > 0, np.exp(x), 3.0) * np.outer(x, np.sin(x)).T.sum(axis=0),
    lambda x, np: np.einsum("bi,bj->bij", MIXING * x[:, None], np.stack([x, -x])),
    lambda x, np: np.maximum(x[0], 0.5),
]


@pytest.mark.parametrize("function", SMALL_FUNCTIONS)
def test_a_small_function_gives_the_same_number_by_number(function):
    space = georce.manifold("custom", embedding=lambda x: jnp.append(x, function(x, jnp)))
    program, rows = space.bind((2,)).program, np.random.default_rng(0).normal(size=(5, 2))
    assert program.code.unrolled is not None
    with jax.enable_x64(True):
        found = np.asarray(program(jnp.asarray(rows.T))).T
    np.testing.assert_allclose(found, [np.append(x, function(x, np)) for x in rows], rtol=1e-13)


def test_the_left_rule_is_a_running_sum():
    sums = Rule(4, left=True).integrate(jnp.arange(1.0, 5)[None, :, None])
    np.testing.assert_allclose(np.ravel(sums), np.array([0, 1, 3, 6]) / 4)


def test_sines_and_angles_are_exact_to_rounding():
    angles = np.r_[np.linspace(-20, 20, 5001), 1e-20, np.pi * np.arange(-8, 9) / 4, 987654.321]
    sin, cos = compiled(sin_cos, angles)
    np.testing.assert_allclose(sin, np.sin(angles), rtol=1e-15, atol=1e-26)
    np.testing.assert_allclose(cos, np.cos(angles), rtol=1e-15, atol=1e-26)
    found = compiled(lambda pair: angle_of(*pair), np.c_[np.abs(sin), cos])
    np.testing.assert_allclose(found, np.arctan2(np.abs(sin), cos), rtol=2e-15)


def with_eigenvalues(side, widest):
    random = np.random.default_rng(side)
    bases = np.linalg.qr(random.normal(size=(40, side, side)))[0]
    return bases * widest ** random.uniform(-1, 1, (40, 1, side)) @ bases.transpose(0, 2, 1)


@pytest.mark.parametrize("side", [1, 2, 3, 20])
def test_inverses_and_whiteners(side):
    matrices = with_eigenvalues(side, 10)
    matrices[0] *= -1
    for function, truth in [
        (linalg.inverse, matrices[1:]),
        (linalg.whitener, np.linalg.cholesky(matrices[1:])),
    ]:
        found = compiled(function, matrices)
        assert np.isnan(found[0]).any()
        np.testing.assert_allclose(found[1:], np.linalg.inv(truth), atol=1e-12)


@pytest.mark.parametrize("widest", [1.001, 4, 8, 100])
@pytest.mark.parametrize("side", [3, 16])
def test_matrix_logarithms_of_narrow_and_wide_spectra(side, widest):
    matrices = 1e-7 * with_eigenvalues(side, widest)
    truth = [scipy_linalg.funm(matrix, np.log) for matrix in matrices]
    np.testing.assert_allclose(
        compiled(logm, matrices), truth, atol=1e-14 * (10 + widest**2), rtol=0
    )


def test_thinning_keeps_heavy_rows_and_is_unbiased():
    weights = np.r_[500.0, np.ones(999)]
    points = Points(np.arange(1000.0)[:, None], weights, None, np.arange(1000))
    samples = [thin(points, 50, [seed]) for seed in range(400)]
    assert all(len(each.rows) == 50 and each.numbers[0] == 0 for each in samples)
    totals = [each.weights @ each.rows[:, 0] for each in samples]
    assert np.mean(totals) == pytest.approx(weights @ np.arange(1000), rel=0.02)


def test_sums_merge_by_their_names():
    old = {"V": [1.0], "max_d": [3.0], "top_x": [[5, 0], [2, 1]], "nearest": [[1, 2, 7], [1, 1, 8]]}
    new = {
        "V": [2.0],
        "max_d": [1.0],
        "top_x": [[4, 2], [1, 3]],
        "nearest": [[1, 3, 7], [0.5, 4, 9]],
    }
    merged = merge(*({key: np.array(value) for key, value in each.items()} for each in (old, new)))
    assert {key: value.tolist() for key, value in merged.items()} == {
        "V": [3],
        "max_d": [3],
        "top_x": [[5, 0], [4, 2]],
        "nearest": [[1, 5, 7], [0.5, 4, 9]],
    }


@pytest.mark.parametrize(("precision", "accuracy"), [("float64", 1e-10), ("float32", 1e-5)])
def test_a_finished_curve_stays_put_while_the_rest_of_its_tile_goes_on(precision, accuracy):
    random, count = np.random.default_rng(0), 100_000
    lengths, angles = 10 ** random.uniform(-5, -0.2, count), random.uniform(0, 7, count)
    center, east, north = np.linalg.qr(random.normal(size=(3, 3)))[0]
    aside = np.outer(np.cos(angles), east) + np.outer(np.sin(angles), north)
    rows = np.outer(np.cos(lengths), center) + np.sin(lengths)[:, None] * aside
    sphere = georce.manifold("sphere").bind((3,))
    found = geodesics.find(sphere, center[None], rows, Effort(False, accuracy, precision))
    for measured in (np.sqrt(found.energy), np.linalg.norm(found.pull, axis=1)):
        np.testing.assert_allclose(measured, lengths, rtol=accuracy, atol=1e-14)


def test_a_geodesic_to_the_wrong_end_owns_up_to_the_gap(monkeypatch):
    evaluate, line = kernel.evaluate, georce.manifold("euclidean").bind((1,))
    monkeypatch.setattr(
        kernel, "evaluate", lambda *given: evaluate(*given[:2], given[2].clip(0, 2))
    )
    with jax.enable_x64(True):
        lengths = jnp.array([[1.5, 2.02]])
        curves = kernel.Curves(line, Rule(4), line.anchor(jnp.zeros((1, 1, 2))), -lengths)
        u = lengths[:, None].repeat(4, axis=1)
        found = kernel.sprint(curves, curves.preconditioner(u), u, 1e-8, 10, 0, 1.0)
    np.testing.assert_allclose(np.sqrt(found.decrement), [0, 0.02], rtol=0.02, atol=1e-12)
