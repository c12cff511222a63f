"""Finds the geodesic from each row to its centre, to a stated accuracy, and says how well."""

import jax
import numpy as np
from jax import Array

from georce.geometry import linalg, tiles
from georce.geometry.base import Anchor, Geometry
from georce.solver import attempt, ladder, routes
from georce.solver.attempt import ROUNDING
from georce.solver.effort import Effort, Ends, Found

# From this many curves, even the few that are redone repay optimised code.
BULK = 2**14


def find(geometry: Geometry, centers: np.ndarray, rows: np.ndarray, effort: Effort) -> Found:
    """Geodesics from `rows` (n, width) to `centers`: one point for each row, or one for all."""
    if effort.closed_form:
        return _in_closed_form(geometry, centers, rows, effort.precision)
    centers = np.broadcast_to(centers, (len(rows), centers.shape[1]))
    ends = Ends(centers, rows, np.zeros(len(rows), int))
    effort = effort._replace(bulk=effort.bulk or len(rows) >= BULK)
    best = ladder.climb(geometry, ends, effort)
    routes.shorten(geometry, ends, effort, best)
    return best


def trace(
    geometry: Geometry, centers: np.ndarray, rows: np.ndarray, effort: Effort, times: np.ndarray
) -> tuple[Found, np.ndarray]:
    """`find`, and each curve's rows at `times`, from 0 at its row to 1 at its centre."""
    found = find(geometry, centers, rows, effort._replace(meshes=True, hasty=True))
    size = geometry.chart_size
    arrays = [
        centers.repeat(len(times), axis=0),
        np.reshape([mesh.offsets(times) for mesh in found.mesh], (-1, size)),
    ]
    paths = tiles.run(_row_at, geometry, arrays, size)
    return found, paths.reshape(len(rows), len(times), geometry.coordinates.width)


def _row_at(geometry: Geometry, center: Array, offset: Array) -> Array:
    anchor = geometry.anchor(center)
    return geometry.coordinates.encode(geometry.unchart(anchor, geometry.origin(anchor) + offset))


def _in_closed_form(
    geometry: Geometry, centers: np.ndarray, rows: np.ndarray, precision: str
) -> Found:
    width = geometry.coordinates.width
    if len(centers) == 1 and len(rows) > 1:
        anchor = tiles.run(_anchor, geometry, [centers], width)
        shared = (geometry, jax.tree.map(lambda part: np.moveaxis(part, 0, -1), anchor))
        energy, pull = tiles.run(_log_at_anchor, shared, [rows], width, precision)
    else:
        energy, pull = tiles.run(_log, geometry, [centers, rows], width, precision)
    rounding = ROUNDING * float(np.finfo(precision).eps)
    ones, zeros = np.broadcast_to(1.0, len(rows)), np.broadcast_to(0, len(rows))
    errors = rounding * np.sqrt(energy), rounding * energy
    return Found.without_panels(energy, pull, ones, *errors, zeros)


def _anchor(geometry: Geometry, center: Array) -> Anchor:
    return geometry.anchor(center)


def _log(geometry: Geometry, center: Array, row: Array, precision: str) -> tuple[Array, Array]:
    return _log_at_anchor((geometry, geometry.anchor(center)), row, precision)


def _log_at_anchor(
    shared: tuple[Geometry, Anchor], row: Array, precision: str
) -> tuple[Array, Array]:
    geometry, anchor = shared
    point = linalg.keep(geometry.coordinates.decode(row))
    log = linalg.keep(geometry.log(*attempt.cast((anchor, point), precision)).astype(row.dtype))
    return linalg.dot(log, log), log
