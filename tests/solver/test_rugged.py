"""The paper's wind on the plane: it has singular points, and geodesics pass on either side."""

from math import gcd

import numpy as np
import pytest
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import dijkstra
from solver_support import Run

import georce
from georce.pipeline.coordinator import Position
from georce.solver.checkpoint import codec
from georce.solver.geodesic import search
from georce.solver.methods import descent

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


@pytest.fixture(scope="module")
def run():
    run = Run(ROWS, WINDY)
    solution = run.solve()
    return run.state, solution, run.positions


def test_geodesics_go_round_the_singular_points(grid_times):
    start = np.array([7, -4])
    # The last of these lies straight behind the singular point (π/2, π/2).
    ends = np.r_[ROWS, [np.pi / 2 + 0.2 * (np.pi / 2 - SPACING * start)]]
    ratios = georce.distance(WINDY, SPACING * start, ends)[:-1] / grid_times[:, *start + HALF_SIDE]
    assert 1 - GRID_ERROR < ratios.min() <= ratios.max() < 1 + 1e-4


def test_the_mean_is_the_lowest_point_of_the_grid(run, grid_times):
    state, solution, _ = run
    assert solution.statuses == ["converged"]
    assert state.candidates.search.tries >= 2
    objective = np.square(grid_times).mean(axis=0)
    lowest = np.array(np.unravel_index(objective.argmin(), objective.shape)) - HALF_SIDE
    assert np.linalg.norm(solution.means[0] - SPACING * lowest) < 2 * SPACING
    assert 1 - 2 * GRID_ERROR < solution.variances[0] / objective.min() < 1


def test_kept_curves_are_all_in_the_checkpoint(run):
    _, solution, positions = run
    between = [each.state for each in positions if not each.parts]
    midway = next(each for each in between if each.curves)
    assert midway.curves.mesh.counts.max() > 1
    resumed = Run(ROWS, WINDY).solve(Position(codec.decode("state", codec.encode("state", midway))))
    assert resumed.means.tobytes() == solution.means.tobytes()


def test_a_mean_that_searches_keep_moving_has_not_converged(monkeypatch):
    monkeypatch.setattr(descent, "MOST_SEARCHES", 1)
    solution = Run(ROWS, WINDY).solve()
    assert solution.statuses == ["not_converged"]
    assert "every search finds a shorter one" in solution.reasons[0]
    assert solution.error_estimates[0] > 1e-6 * np.sqrt(solution.variances[0])


def test_paths_on_a_grid_find_the_way_without_any_bent_start(grid_times, monkeypatch):
    monkeypatch.setattr(search, "BENDS", ())
    for start in ([7, -4], [60, 70], [-75, 20]):
        times = grid_times[:, *np.array(start) + HALF_SIDE]
        assert (georce.distance(WINDY, SPACING * np.array(start), ROWS) / times).max() < 1.002
