"""A large embedding's curves, against a flat space in disguise."""

import jax.numpy as jnp
import numpy as np
import pytest

import georce
from georce.geometry import facts
from georce.solver.geodesic import gauss_newton
from georce.solver.geodesic.kernel import Curves
from georce.solver.geodesic.mesh import PANEL
from georce.solver.geodesic.quadrature import Panels

ISOMETRY = np.linalg.qr(np.random.default_rng(0).normal(size=(600, 2)))[0]


def flattened(x, xp=np):
    """A shear of the plane, so the straight lines of its image are wavy in x."""
    return xp.stack([x[..., 0], x[..., 1] + xp.sin(4 * x[..., 0])], axis=-1)


def test_the_mean_of_wavy_geodesics_is_within_its_error_estimate(monkeypatch):
    panels, banded = [], gauss_newton._banded

    def counting(grams, width):
        panels.append(len(width))
        return banded(grams, width)

    monkeypatch.setattr(gauss_newton, "_banded", counting)
    monkeypatch.setattr(facts, "LARGE_NETWORK", 0)
    space = georce.manifold("custom", embedding=lambda x: ISOMETRY @ flattened(x, jnp))
    rows = np.array([[-1.0, 0.3], [0.2, -0.8], [1.3, 0.5]])
    result, flat = georce.frechet_mean(rows, space, [1, 2, 3]), flattened(rows)
    mean = np.average(flat, axis=0, weights=[1, 2, 3])

    assert result.status == "converged" and max(panels) > 1
    assert np.linalg.norm(flattened(result.mean) - mean) <= result.error_estimate
    squares = ((flat - mean) ** 2).sum(axis=1)
    assert result.variance == pytest.approx(np.average(squares, weights=[1, 2, 3]), rel=1e-6)


def test_the_gauss_newton_step_is_exact_for_its_own_quadratic(monkeypatch):
    """Any other matrix would only slow the iteration, which no answer would show."""
    rng, width = np.random.default_rng(0), np.array([0.5, 0.2, 0.3])
    both = rng.normal(size=(3, PANEL.size, 5, 4))
    grams = both.mT @ both
    monkeypatch.setattr(gauss_newton, "_grams", lambda *_: grams.copy())
    rule = Panels(PANEL, np.cumsum(width) - width, width, np.array([3]))
    u = rng.normal(size=(2, PANEL.size, 3))
    u -= rule.average(u)[:, None]
    # `_grams` takes J̇ in the panel's own time.
    gradient = 2 * np.einsum("pqij,jqp->iqp", grams, np.r_[u, rule.integrate(u) / width])
    r = gradient[:2] + rule.integrate(gradient[2:] / width, backward=True)

    curves = Curves(georce.manifold("euclidean").bind((2,)), rule, None, np.zeros((2, 3)))
    found = gauss_newton.GaussNewton.of(curves, u)
    assert found.step(r - found.multiplier(rule, r)[:, None]) == pytest.approx(-u, abs=1e-6)


def test_wavy_travel_times_in_a_wind(monkeypatch):
    """The wind is constant in the flat image, where a travel time solves a quadratic."""
    monkeypatch.setattr(facts, "LARGE_NETWORK", 0)
    wind = np.array([0.3, -0.4])

    def field(x):
        return jnp.array([wind[0], wind[1] - 4 * jnp.cos(4 * x[0]) * wind[0]])

    space = georce.manifold(
        "custom",
        embedding=lambda x: ISOMETRY @ flattened(x, jnp),
        wind={"field": field, "speed": 1},
    )
    ends = np.array([[-1.0, 0.3], [1.3, 0.5]])
    ways = flattened(ends[::-1]) - flattened(ends)
    tails, spare = ways @ wind, 1 - wind @ wind
    times = (np.sqrt(tails**2 + spare * (ways**2).sum(axis=1)) - tails) / spare
    assert georce.distance(space, ends, ends[::-1]) == pytest.approx(times, rel=1e-6)
