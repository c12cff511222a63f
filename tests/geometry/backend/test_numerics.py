"""The building blocks, against NumPy and SciPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg as scipy_linalg

from georce.geometry.backend import decompositions, device, linalg, tiles
from georce.geometry.backend.matrix_log import logm
from georce.geometry.backend.trigonometry import angle_of, sin_cos


def apply(shared, values, function):
    return function(values)


def compiled(function, values):
    return tiles.run(apply, None, [values], values[0].size, function)


def awkward_steps(values, numpy=jnp):
    padded = numpy.pad(values, [(2, 1), (0, 0)], constant_values=3.0)
    folded = numpy.concatenate([padded, values[:16]]).reshape(4, 30, -1)
    return numpy.stack([values.sum(0), folded.sum((0, 1)), folded[:2, :5].sum((0, 1))])


def test_rewritten_steps_compute_the_same():
    values = np.random.default_rng(0).normal(size=(2000, 101))
    np.testing.assert_allclose(
        compiled(awkward_steps, values), awkward_steps(values.T, np).T, atol=1e-12
    )


@pytest.mark.parametrize("shift", range(8))
def test_rows_are_read_alike_wherever_they_lie_in_memory(shift):
    values = np.arange(shift + 9000 * 101.0)[shift:].reshape(9000, 101)
    np.testing.assert_array_equal(compiled(jnp.negative, values), -values)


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
        compiled(lambda each: logm(linalg.constant(np.eye(side), each, 2), each)[0], matrices),
        truth,
        atol=1e-14 * (10 + widest**2),
        rtol=0,
    )


@pytest.mark.parametrize(
    "values", [[3, 2, 1, 0.5], [1, 1, 1, 1], [1, 1e-4, 1e-8, 1e-12], [2, 1, 0, 0], [0, 0, 0, 0]]
)
def test_the_svd_for_gpus_has_orthogonal_factors_at_any_rank(values):
    left, right = np.linalg.qr(np.random.default_rng(0).normal(size=(2, 20, 4, 4)))[0]
    matrices = left * values @ right
    with device.numerics():
        u, found, vt = map(np.asarray, decompositions._svd_by_eigh(jnp.asarray(matrices)))
    np.testing.assert_allclose(found, [values] * 20, atol=1e-14)
    np.testing.assert_allclose(u * found[:, None] @ vt, matrices, atol=1e-14)
    np.testing.assert_allclose([u.mT @ u, vt @ vt.mT], [[np.eye(4)] * 20] * 2, atol=1e-14)
