"""Fans of rays find every row's shortest geodesic, and the lowest minimum."""

import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from scipy.optimize import minimize
from solver_support import Run

import georce
from georce.solver import points
from georce.solver.checkpoint import codec
from georce.solver.descent.objectives import Mean
from georce.solver.geodesic.fans import FINE, Fans
from georce.solver.geodesic.rays import Launch, Sheets
from georce.solver.minima.landscape.models import Minima, minima
from georce.solver.minima.landscape.view import View

# The unit sphere in stereographic coordinates, of which georce is told nothing.
GLOBE = georce.manifold("custom", metric=lambda x: jnp.eye(2) * 4 / (1 + x @ x) ** 2)
# A round ellipsoid, which has no formula either.
BALL = georce.manifold("ellipsoid", axes=[1, 1, 1])
PAPERS_WIND = {"field": "paper", "speed": 1.5}


def test_each_rows_shortest_branch_has_its_distance_within_the_stated_error():
    center, rows = np.array([[0.3, -0.2]]), np.random.default_rng(0).normal(0, 0.5, (200, 2))
    truth = oracles.sphere_distance(*map(oracles.from_stereographic, (center[0], rows)))
    fans = Fans.of(GLOBE.bind((2,)), center, rows[None], 1.05 * truth[None], np.zeros(1), FINE)
    first = fans.only(fans.branches.is_shortest).branches
    assert first.row.tolist() == list(range(200))
    assert (abs(first.found.energy - truth**2) <= first.found.error).all()
    assert np.median(first.found.error / truth**2) < 0.01


def test_cells_leave_no_gap_where_a_lens_bends_the_rays():
    def lens(x):
        return jnp.eye(2) * (1 + 2 * jnp.exp(-20 * ((x[0] - 0.6) ** 2 + x[1] ** 2)))

    manifold = georce.manifold("custom", metric=lens).bind((2,))
    angles = np.linspace(0, 2 * np.pi, 33)[None] + 0.01
    sheets = Sheets.of(
        manifold, Launch(np.zeros((1, 2)), np.array([3.0]), angles, np.zeros((1, 2))), 10, 8
    )
    points = np.random.default_rng(0).uniform([0.2, -1], [2, 1], (5000, 2))
    front = ([1, 1j] @ sheets.x[:, 0, -1])[:, None] - points @ [1, 1j]
    (enclosed,) = np.nonzero(np.angle(front[1:] / front[:-1]).sum(axis=0) > np.pi)
    assert len(enclosed) > 2000
    assert np.isin(enclosed, sheets.cells(points.T[:, None])[3]).all()


def test_no_ray_leaps_ahead_at_a_singular_point_of_a_wind():
    manifold = georce.manifold("euclidean", wind=PAPERS_WIND).bind((2,))
    angles = np.linspace(0.7, 0.9, 256)[None]  # around the way to (π/2, π/2)
    launch = Launch(np.zeros((1, 2)), np.array([3.0]), angles, np.zeros((1, 2)))
    sheets = Sheets.of(manifold, launch, 20, 2)
    assert sheets.drift.max() > 1
    fastest = PAPERS_WIND["speed"] + 1
    assert np.linalg.norm(np.diff(sheets.x, axis=2), axis=0).max() <= fastest * 3 / 20


@pytest.mark.parametrize("seed", range(3))
def test_the_mean_of_rows_all_over_a_surface_is_its_lowest_point(seed):
    random = np.random.default_rng(seed)
    rows, trials = (oracles.unit(random.normal(size=(n, 3))) for n in (20, 20_000))

    def variance(y):
        return np.square(np.arccos((oracles.unit(y) @ rows.T).clip(-1, 1))).mean(axis=-1)

    lowest = min(minimize(variance, each).fun for each in trials[variance(trials).argsort()[:20]])
    result = georce.frechet_mean(rows, BALL, geodesics="georce")
    assert result.status == "converged"
    assert result.variance == pytest.approx(lowest, rel=2e-6)


def test_a_run_resumes_from_the_answer_of_its_fans():
    rows = oracles.unit(np.random.default_rng(0).normal(size=(20, 3)))
    expected = (run := Run(rows, BALL)).solve()
    (position,) = (at for at in run.positions if at.state.phase == "fans" and at.parts)
    (part,) = position.parts
    restored = codec.decode("answer", codec.encode("answer", part.answer))
    assert isinstance(restored, Minima) and len(restored.center)
    resumed = Run(rows, BALL).solve(position._replace(parts=(part._replace(answer=restored),)))
    assert resumed.means.tobytes() == expected.means.tobytes()


@pytest.mark.parametrize("seed", range(6))
def test_the_mean_of_two_rows_is_halfway_though_no_row_lies_in_its_basin(seed):
    rows = np.random.default_rng(seed).uniform(0, 6.28, (2, 2))
    half = georce.distance("torus", *rows) / 2
    assert georce.frechet_mean(rows, "torus").variance == pytest.approx(half**2, rel=2e-6)


@pytest.mark.parametrize("is_warm", [False, True])
def test_a_minimum_that_karchers_steps_overshoot_is_kept(is_warm):
    rows, low = [[2.05, 6.2], [2.0, 4.95], [5.46, 2.46]], [3.04, -1.85]
    result = georce.frechet_mean(rows, "torus", init=low if is_warm else None)
    assert result.variance <= np.square(georce.distance("torus", low, rows)).mean()


def test_blurred_fans_rule_out_no_minimum():
    """Those from behind the wind's singular pole show values that are a third too low."""
    space = georce.manifold("ellipsoid", coords="stereographic", wind=PAPERS_WIND)
    rows = np.random.default_rng(2).normal(size=(30, 2))
    manifold = space.bind((2,))
    view = View(manifold, Mean(), rows, np.full(30, 1 / 30))
    low, pole = points.decode(manifold, np.array([[0.091, 0.014]]))[0], [-0.947, 0.055, 0.317]
    with np.errstate(all="ignore"):
        found = minima(view, np.array([oracles.unit(np.array(pole)), low]))
    assert found.is_clear.tolist() == [True, False]
    assert found.value[1] + found.doubt[1] < found.value[0]
    assert found.value[0] == pytest.approx(
        np.square(georce.distance(space, [0.091, 0.014], rows)).mean(), rel=3e-3
    )


def test_rows_that_a_maze_hides_from_the_fan_are_searched_in_other_ways():
    posts = np.random.default_rng(5).uniform(-3, 3, (25, 2))

    def maze(x):
        return (1 + 30 * jnp.exp(-12.5 * ((x - posts) ** 2).sum(axis=1)).sum()) * jnp.eye(2)

    space, rows = (
        georce.manifold("custom", metric=maze),
        np.random.default_rng(1).normal(0, 1.5, (30, 2)),
    )
    result = georce.frechet_mean(rows, space)
    assert result.variance <= np.square(georce.distance(space, [0.044, 0.333], rows)).mean()


def test_fans_do_not_interrupt_a_descent():
    """One that an earlier version began has had no fans."""
    rows = oracles.unit(np.random.default_rng(0).normal(size=(20, 3)))
    run = Run(rows, BALL, starts=1)
    run.solve()
    descending = next(at.state for at in run.positions if at.state.candidates.evaluated.any())
    solver = Run(rows, BALL).solver
    assert descending.generations == 1
    assert solver.reopen(descending).phase != "fans"


def bump_by_an_edge(x):
    height = 1 + 2 * jnp.exp(-(x[0] ** 2 + (x[1] - 1) ** 2) / 0.16)
    return jnp.where(x[1] > 0, height**2 * jnp.eye(2), jnp.nan)


HALF_PLANE = georce.manifold("custom", metric=bump_by_an_edge)
ANGLES = np.random.default_rng(30).uniform(0, 6.28, (18, 2))


@pytest.mark.parametrize(
    ("space", "centers", "rows"),
    [
        (georce.manifold("torus"), ANGLES[:3], ANGLES),
        (georce.manifold("torus", major=30, minor=1), ANGLES[:6], ANGLES[6:]),
        (HALF_PLANE, np.array([[-2, 0.3], [-2, 0.6]]), np.linspace([1.5, 0.25], [3, 0.25], 8)),
    ],
    ids=["rows on the centre", "thin torus", "edge"],
)
def test_rows_that_share_a_centre_are_no_farther_than_each_is_alone(space, centers, rows):
    fanned = georce.distance(space, centers[:, None], rows[None])
    alone = georce.distance(space, centers[None], rows[:, None]).T
    np.testing.assert_allclose(fanned, alone, rtol=1e-5, atol=1e-12)


@pytest.mark.parametrize("seed", [1, 6])
def test_starts_that_step_over_the_charts_edge_are_held_back(seed):
    random = np.random.default_rng(seed)
    left, right = (
        np.c_[random.uniform(*across, count), random.uniform(0.1, top, count)]
        for across, top, count in (((-3, -1.5), 0.5, 14), ((1.5, 3), 0.3, 4))
    )
    result = georce.frechet_mean(np.r_[left, right], HALF_PLANE, tol=1e-4)
    assert result.status == "converged"
    np.testing.assert_allclose(result.mean, np.r_[left, right].mean(axis=0), atol=0.1)


def test_exp_of_a_finsler_norm_meets_its_tolerance():
    globe = georce.manifold("custom", finsler=lambda x, v: 2 * jnp.sqrt(v @ v) / (1 + x @ x))
    np.testing.assert_allclose(
        georce.exp(globe, [0.0, 0], [1.5, 0]), [np.tan(1.5), 0], rtol=1e-4, atol=1e-9
    )
