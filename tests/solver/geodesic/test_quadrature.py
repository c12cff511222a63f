"""Rules and panels, against integrals in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from georce.solver.geodesic.quadrature import Panels, Rule


@pytest.mark.parametrize("rule", [Rule(3), Rule(6), Rule(12)])
def test_a_gauss_rule_integrates_polynomials(rule):
    t, degree = rule.times, rule.size - 1
    assert rule.weights @ t ** (2 * rule.size - 1) == pytest.approx(1 / (2 * rule.size))
    with jax.enable_x64(True):
        values = jnp.asarray(t[None, :, None] ** degree)
        forward, backward = (np.ravel(rule.integrate(values, way)) for way in (False, True))
        resampled = np.ravel(rule.on_finer(values))
    np.testing.assert_allclose(forward, t**rule.size / rule.size, atol=1e-14)
    np.testing.assert_allclose(backward, (1 - t**rule.size) / rule.size, atol=1e-14)
    np.testing.assert_allclose(resampled, rule.finer.times**degree, atol=1e-13)


def test_panels_integrate_each_curve_apart():
    """Three curves lie side by side, and the failure of one stays its own."""
    begin, width = np.array([[0, 0.25, 0.5, 0, 0, 0.5], [0.25, 0.25, 0.5, 1, 0.5, 0.5]])
    rate, panels = (
        np.array([3, 3, 3, np.nan, -2, -2]),
        Panels(Rule(12), begin, width, np.array([3, 1, 2])),
    )
    t = begin + width * Rule(12).times[:, None]
    values = np.exp(rate * t)[None]
    forward, backward = (panels.integrate(values, way)[0] for way in (False, True))
    whole = panels.average(values)[0]
    np.testing.assert_allclose(forward, np.expm1(rate * t) / rate, atol=1e-12)
    np.testing.assert_allclose(backward, (np.exp(rate) - np.exp(rate * t)) / rate, atol=1e-12)
    np.testing.assert_allclose(whole, np.expm1(rate) / rate, atol=1e-12)


def test_the_left_rule_is_a_running_sum():
    sums = Rule(4, left=True).integrate(jnp.arange(1.0, 5)[None, :, None])
    np.testing.assert_allclose(np.ravel(sums), np.array([0, 1, 3, 6]) / 4)
