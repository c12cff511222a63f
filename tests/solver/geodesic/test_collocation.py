"""Single curves, and the errors that they own up to."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import georce
from georce.geometry.backend import device
from georce.solver.geodesic import choice, collocation, kernel
from georce.solver.geodesic.quadrature import Rule
from georce.solver.terms import Tolerances


@pytest.mark.parametrize(("precision", "accuracy"), [("float64", 1e-10), ("float32", 1e-5)])
def test_a_finished_curve_stays_put_while_the_rest_of_its_tile_goes_on(
    precision, accuracy, monkeypatch
):
    monkeypatch.setattr(choice, "EAGER_NUMBERS", 0)
    random, count = np.random.default_rng(0), 100_000
    lengths, angles = 10 ** random.uniform(-5, -0.2, count), random.uniform(0, 7, count)
    center, east, north = np.linalg.qr(random.normal(size=(3, 3)))[0]
    aside = np.outer(np.cos(angles), east) + np.outer(np.sin(angles), north)
    rows = np.outer(np.cos(lengths), center) + np.sin(lengths)[:, None] * aside
    sphere = georce.manifold("sphere").bind((3,))
    found = choice.logarithms(sphere, center[None], rows, Tolerances(False, accuracy, precision))
    for measured in (np.sqrt(found.energy), np.linalg.norm(found.V, axis=1)):
        np.testing.assert_allclose(measured, lengths, rtol=accuracy, atol=1e-14)


def test_a_geodesic_to_the_wrong_end_owns_up_to_the_gap():
    line = georce.manifold("euclidean").bind((1,))

    @jax.jit
    def error(chords):
        curves = kernel.Curves(line, Rule(4), line.anchor(jnp.zeros((1, 1, 2))), -chords)
        u = chords.clip(0, 2)[:, None].repeat(4, axis=1)
        preconditioner = curves.preconditioner(u)
        found = kernel.evaluate(curves, preconditioner, u)
        return collocation.checked(curves, preconditioner, found, chords, 1e-8)[0].error

    with jax.enable_x64(True):
        np.testing.assert_allclose(
            error(jnp.array([[1.5, 2.02]])), [0, 0.02], rtol=0.02, atol=1e-12
        )


def test_full_steps_and_relax_in_either_regime_find_the_same_curves():
    manifold = georce.manifold("paraboloid").bind((2,))
    rows, center = np.random.default_rng(0).normal(1, 0.2, (2, 64)), np.ones((2, 64))

    def terms(iterate, center, rows):
        solver = collocation.Collocation("float64", Rule(8), iterate=iterate)
        return solver.solve(manifold, center, rows, kernel.Limits(1e-11, 50)).terms

    with np.errstate(all="ignore"):
        eager = terms(kernel.relax, center, rows)
    for iterate in (kernel.relax, kernel.full_steps):
        compiled = device.download(device.launch(terms, iterate, center, rows))
        np.testing.assert_allclose(compiled.energy, eager.energy, rtol=1e-13)
        np.testing.assert_allclose(compiled.V, eager.V, atol=1e-10)
