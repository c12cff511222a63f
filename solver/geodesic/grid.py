"""Initial curves in two dimensions from shortest paths on a grid, by Dijkstra's algorithm.

Bent starts find a way round one obstacle, but not through several. A path on the grid is at most
a few thousandths longer than the shortest curve, so it passes each on the right side.
"""

from math import gcd

import numpy as np

from georce.geometry.backend.arrays import Array
from georce.geometry.frechet import columns_of
from georce.geometry.manifold import Anchor, Manifold
from georce.solver import points
from georce.solver.geodesic import kernel
from georce.solver.geodesic.mesh import Mesh
from georce.solver.geodesic.refinement import FEW_PANELS, Ends

# Nodes along each side, and how far the grid reaches beyond the ends, as a share of their extent.
SIDE, MARGIN = 96, 0.25
# These 32 directions lengthen a straight line by 0.5% on average.
MOVES = np.array([(i, j) for i in range(-3, 4) for j in range(-3, 4) if gcd(i, j) == 1])
# Each centre takes a search of 20 ms. Beyond this many, the bent starts have to do.
MOST_CENTERS = 1024


def suits(manifold: Manifold) -> bool:
    return manifold.chart_size == 2 and not manifold.facts.has_cut_hypersurface


def shortest_paths(manifold: Manifold, ends: Ends) -> tuple[np.ndarray, Mesh]:
    """Which curves have a path on the grid, and those paths as polygons."""
    from scipy.sparse.csgraph import dijkstra  # SciPy takes a third of a second to import

    starts = points.decode(manifold, ends.rows)
    everything = np.r_[starts, ends.centers]
    margin = MARGIN * np.ptp(everything, axis=0).max()
    low, spacing = (
        everything.min(axis=0) - margin,
        (np.ptp(everything, axis=0) + 2 * margin) / (SIDE - 1),
    )
    places = low + spacing * np.indices((SIDE, SIDE)).reshape(2, -1).T
    graph = _graph(manifold, places, spacing)
    firsts, lasts = (
        np.rint((each - low) / spacing).astype(int) @ [SIDE, 1] for each in (starts, ends.centers)
    )

    curves, corners = [], []
    for last in np.unique(lasts)[:MOST_CENTERS]:
        lengths, before = dijkstra(graph, indices=last, return_predecessors=True)
        for curve in np.flatnonzero(
            (lasts == last) & (firsts != last) & (lengths[firsts] < np.inf)
        ):
            path = [firsts[curve]]
            while path[-1] != last:
                path.append(before[path[-1]])
            along = np.r_[[starts[curve]], places[path[1:-1]], [ends.centers[curve]]]
            times = np.linspace(-lengths[path[0]], 0, FEW_PANELS + 1)
            corners += [np.transpose([np.interp(times, -lengths[path], each) for each in along.T])]
            curves.append(curve)
    mesh = Mesh.fresh(np.full(len(curves), manifold.routes.count), FEW_PANELS, 2)
    if curves:
        polygons = np.array(corners)
        sides = polygons[:, :-1].reshape(-1, 2), polygons[:, 1:].reshape(-1, 2)
        anchor = manifold.anchor(ends.centers[curves].repeat(FEW_PANELS, axis=0).T)
        mesh.u[:] = FEW_PANELS * _side(manifold, anchor, *(each.T for each in sides)).T[:, :, None]
    return np.array(curves, int), mesh


def _graph(manifold: Manifold, places: np.ndarray, spacing: np.ndarray) -> object:
    """The length of each move away from a centre, by the two-point Gauss rule."""
    from scipy.sparse import csr_matrix

    reached = np.indices((SIDE, SIDE)).reshape(2, -1).T[:, None] + MOVES
    node, move = np.nonzero(((reached >= 0) & (reached < SIDE)).all(axis=2))
    ways = spacing * MOVES[move]
    first, second = (
        _speed(manifold, columns_of(places[node] + share * ways), columns_of(ways)) / 2
        for share in 0.5 + np.array([-1, 1]) / 12**0.5
    )
    lengths = first + second
    is_open = np.isfinite(lengths) & (lengths > 0)
    edges = node[is_open], reached[node, move][is_open] @ [SIDE, 1]
    return csr_matrix((lengths[is_open], edges), shape=(SIDE**2,) * 2)


def _speed(manifold: Manifold, point: Array, way: Array) -> Array:
    anchor = manifold.anchor(point[:, None])
    u = _side(manifold, anchor, (point + way / 2)[:, None], (point - way / 2)[:, None])
    return np.sqrt(kernel.derivatives(manifold, anchor, manifold.origin(anchor), u)[0][0])


def _side(manifold: Manifold, anchor: Anchor, first: Array, second: Array) -> Array:
    return manifold.chart(anchor, second) - manifold.chart(anchor, first)
