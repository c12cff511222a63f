"""Geodesics that are carried along with their centre, instead of being searched for afresh.

Where a row has many short geodesics, a search finds one or another from centres a hair apart, and
the objective is too ragged to descend. So searches are made only at the stops of a *trail*. Each
row keeps the shortest curve of any stop, and it is bent from there to the centre that is asked for.

The result depends on the arguments alone. The cache only saves repeating the searches.
"""

import hashlib
from collections import OrderedDict
from threading import Lock

import jax.numpy as jnp
import numpy as np
from jax import Array

from georce.geometry.backend import linalg, tiles
from georce.geometry.manifold import Manifold
from georce.solver import borrowing, geodesics, refinement
from georce.solver.effort import Effort, Ends, Found
from georce.solver.mesh import Mesh

# The accuracy that tells two geodesics apart, and that of the curves that are kept. Both are fixed,
# so that every round sees the same searches.
SEARCH_ACCURACY, POLISHED = 1e-4, 1e-7
CACHE_BYTES = 2**28


# Each entry holds its geometry, so that no other takes the identity in its key.
_cache = OrderedDict[tuple[int, bytes], tuple[Manifold, Found, int]]()
_lock = Lock()


def find(
    geometry: Manifold, trail: np.ndarray, center: np.ndarray, rows: np.ndarray, effort: Effort
) -> Found:
    """`geodesics.find` for one centre, from the searches at the points of `trail`."""
    search = Effort(False, SEARCH_ACCURACY, effort.precision, meshes=True)
    return _bend(geometry, _shortest(geometry, trail, rows, search), center, rows, effort)


def forget(geometry: Manifold) -> None:
    with _lock:
        for key in [key for key in _cache if key[0] == id(geometry)]:
            del _cache[key]


def _key(
    geometry: Manifold, trail: np.ndarray, rows: np.ndarray, effort: Effort
) -> tuple[int, bytes]:
    text = trail.tobytes() + rows.tobytes() + effort.precision.encode()
    return id(geometry), hashlib.sha256(text).digest()


def _shortest(geometry: Manifold, trail: np.ndarray, rows: np.ndarray, effort: Effort) -> Found:
    key = _key(geometry, trail, rows, effort)
    with _lock:
        if key in _cache:
            _cache.move_to_end(key)
            return _cache[key][1]
    best, new = geodesics.find(geometry, trail[-1:], rows, effort), np.ones(len(rows), bool)
    if len(trail) > 1:
        older = _shortest(geometry, trail[:-1], rows, effort)
        older = _bend(geometry, older, trail[-1], rows, effort)
        new = ~np.isfinite(older.energy) | best.beats(older, effort.accuracy)
        best.put(~new, older.take(~new))
    centers = np.broadcast_to(trail[-1], (len(rows), trail.shape[1]))
    borrowing.shorten(geometry, Ends(centers, rows, best.route), effort, best, new)
    # A curve that is not yet a minimum could slide to a different one from each centre.
    polished = _bend(geometry, best, trail[-1], rows, effort._replace(accuracy=POLISHED))
    best.improve(np.arange(len(rows)), polished)
    with _lock:
        _cache.pop(_key(geometry, trail[:-1], rows, effort), None)
        _cache[key] = geometry, best, sum(mesh.u.nbytes for mesh in best.mesh)
        while sum(size for *_, size in _cache.values()) > CACHE_BYTES:
            _cache.popitem(last=False)
    return best


def _bend(
    geometry: Manifold, known: Found, center: np.ndarray, rows: np.ndarray, effort: Effort
) -> Found:
    mesh = Mesh.joined(known.mesh)
    centers = np.broadcast_to(center, (len(rows), len(center)))
    routes, gaps = tiles.run(_reach, geometry, [centers, rows, mesh.chords()], geometry.node_size)
    # Only the end gives way, so the rest of a curve stays in whatever narrow pass it has found.
    mesh = mesh.lengthened(gaps, at_end=True)
    return refinement.resume(geometry, Ends(centers, rows, routes), effort.attainable(), mesh)


def _reach(geometry: Manifold, center: Array, row: Array, chord: Array) -> tuple[Array, Array]:
    """The route from whose start this chord ends nearest to the centre, and what it lacks.

    A row that has crossed the chart's seam has another number for the same winding.
    """
    anchor, point = geometry.anchor(center), geometry.coordinates.decode(row)
    zero = 0 * chord[0]
    gaps = [
        geometry.origin(anchor) - geometry.route(anchor, point, zero.astype(int) + number, zero)
        for number in range(geometry.routes)
    ]
    lacks = linalg.stack(*gaps) - chord
    nearest = jnp.square(lacks).sum(axis=1).argmin(axis=0)
    return nearest, jnp.take_along_axis(lacks, nearest[None, None], axis=0)[0]
