"""The paper's wind on the plane: it has singular points, and geodesics pass on either side."""

from math import gcd

import numpy as np
import pytest
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import dijkstra

import georce
from georce.pipeline.coordinator import Position, coordinate
from georce.solver import borrowing, following, geodesics, ladder, points, trails
from georce.solver.attempt import BENDS
from georce.solver.effort import Effort, Ends
from georce.solver.machine import Solver
from georce.solver.settings import Settings
from georce.solver.state import State
from georce.storage.opening import open_data
from georce.storage.options import ReadOptions
from georce.storage.source import Expectation
from georce.workers.batch import WorkerSpec, layout_of
from georce.workers.pool import LocalPool

WINDY = georce.manifold("euclidean", wind={"field": "paper", "speed": 1.5})
SPACING, HALF_SIDE = 0.05, 110
NODES = np.random.default_rng(0).integers(-90, 90, (24, 2))
ROWS = SPACING * NODES
# Paths along the grid are never shorter than geodesics, and longer by at most this share.
GRID_ERROR = 0.006


def travel_time(x, u):
    wind = np.sin(x) * np.cos(x) / np.linalg.norm(np.cos(x), axis=-1, keepdims=True)
    tail, spare = wind @ u, 1.5**2 - (wind**2).sum(axis=-1)
    return (np.sqrt(tail**2 + spare * (u @ u)) - tail) / spare


@pytest.fixture(scope="module")
def grid_times():
    """From every node of a grid to each row, by Dijkstra's algorithm on the reversed graph."""
    side = 2 * HALF_SIDE + 1
    nodes, edges = np.indices((side, side)).reshape(2, -1).T, []
    for move in (each - 5 for each in map(np.array, np.ndindex(11, 11)) if gcd(*each - 5) == 1):
        starts = nodes[((nodes + move >= 0) & (nodes + move < side)).all(axis=1)]
        places = [SPACING * (starts - HALF_SIDE + t * move) for t in np.arange(0.5, 6) / 6]
        times = np.mean([travel_time(x, SPACING * move) for x in places], axis=0)
        edges.append((times, (starts + move) @ [side, 1], starts @ [side, 1]))
    times, ends, starts = map(np.concatenate, zip(*edges, strict=True))
    found = dijkstra(coo_matrix((times, (ends, starts))), indices=(NODES + HALF_SIDE) @ [side, 1])
    return found.reshape(-1, side, side)


def solve(observe=None, position=None):
    source = open_data(ROWS, ReadOptions(), Expectation(WINDY.check, WINDY.roles), None, None)
    solver = Solver(WINDY.bind((2,)), Settings(), layout_of(source))
    pool = LocalPool(WorkerSpec(WINDY, source))
    state = coordinate(solver, pool, position or Position(solver.start()), observe)
    pool.close()
    return state, solver.solution(state)


@pytest.fixture(scope="module")
def run():
    positions = []
    return *solve(lambda position, _: positions.append(position)), positions


def test_geodesics_go_round_the_singular_points(grid_times):
    start = np.array([7, -4])
    # The last of these lies straight behind the singular point (π/2, π/2).
    ends = np.r_[ROWS, [np.pi / 2 + 0.2 * (np.pi / 2 - SPACING * start)]]
    ratios = georce.distance(WINDY, SPACING * start, ends)[:-1] / grid_times[:, *start + HALF_SIDE]
    assert 1 - GRID_ERROR < ratios.min() <= ratios.max() < 1 + 1e-4


def test_the_mean_is_the_lowest_point_of_the_grid(run, grid_times):
    state, solution, _ = run
    assert solution.statuses == ["converged"]
    assert trails.stops(state.candidates) >= 2
    objective = np.square(grid_times).mean(axis=0)
    lowest = np.array(np.unravel_index(objective.argmin(), objective.shape)) - HALF_SIDE
    assert np.linalg.norm(solution.means[0] - SPACING * lowest) < 2 * SPACING
    assert 1 - 2 * GRID_ERROR < solution.variances[0] / objective.min() < 1


def test_followed_curves_do_not_depend_on_the_cache(run):
    _, solution, positions = run
    assert not following._cache
    between = [each.state for each in positions if each.sums is None]
    midway = next(state for state in between if trails.stops(state.candidates).max() == 2)
    resumed = solve(position=Position(State.from_arrays(midway.to_arrays())))[1]
    assert resumed.means.tobytes() == solution.means.tobytes()


def test_a_mean_that_searches_keep_moving_has_not_converged(monkeypatch):
    monkeypatch.setattr(trails, "MOST_STOPS", 1)
    solution = solve()[1]
    assert solution.statuses == ["not_converged"]
    assert "every search finds a shorter one" in solution.reasons[0]
    assert solution.error_estimates[0] > 1e-6 * np.sqrt(solution.variances[0])


def test_a_row_borrows_its_neighbours_way_round_a_singular_point():
    geometry, effort = WINDY.bind((2,)), Effort(False, 1e-4, nodes=72, meshes=True)
    rows = np.random.default_rng(0).normal((2.3, 2.1), 0.05, (8, 2))
    ends = Ends(np.broadcast_to([0.35, -0.2], rows.shape), rows, np.zeros(len(rows), int))
    best = geodesics.find(geometry, ends.centers, rows, effort)
    shortest = best.energy.copy()
    bent = ends.take(np.zeros(len(BENDS), int))._replace(routes=np.arange(len(BENDS)))
    detours = ladder.climb(geometry, bent, effort)
    best.put([0], detours.take([np.nanargmax(detours.energy)]))
    assert best.energy[0] > 1.01 * shortest[0]

    borrowing.shorten(geometry, ends._replace(routes=best.route), effort, best, np.ones(8, bool))
    np.testing.assert_allclose(best.energy, shortest, rtol=1e-4)


def test_a_detour_that_only_polishes_a_curve_does_not_send_every_row_on_detours(monkeypatch):
    geometry = georce.manifold("fisher_gaussian", wind={"field": "paper", "speed": 1.5}).bind((2,))
    rows = 1 + np.abs(np.random.default_rng(0).normal(0, 0.1, (20_000, 2)))
    center = points.decode(geometry, np.array([[0.8, 1.3]]))
    counts, climb = [], ladder.climb

    def counted(geometry, ends, effort):
        counts.append(len(ends.rows))
        return climb(geometry, ends, effort)

    monkeypatch.setattr(ladder, "climb", counted)
    geodesics.find(geometry, center, rows, Effort(False, 3e-3, on_average=True))
    assert len(rows) < sum(counts) < 1.1 * len(rows)
