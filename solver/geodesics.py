"""Finds the geodesic from each row to its centre, to a stated accuracy, and says how well."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from georce.geometry.backend import linalg, tiles
from georce.geometry.manifold import Anchor, Manifold
from georce.solver import attempt, ladder, routes
from georce.solver.attempt import ROUNDING
from georce.solver.effort import Effort, Ends, Found

# From this many curves, even the few that are redone repay optimised code.
BULK = 2**14


def find(geometry: Manifold, centers: np.ndarray, rows: np.ndarray, effort: Effort) -> Found:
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
    geometry: Manifold, centers: np.ndarray, rows: np.ndarray, effort: Effort, times: np.ndarray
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


def _row_at(geometry: Manifold, center: Array, offset: Array) -> Array:
    anchor = geometry.anchor(center)
    return geometry.coordinates.encode(geometry.unchart(anchor, geometry.origin(anchor) + offset))


def weighted_log(
    geometry: Manifold, center: np.ndarray, rows: np.ndarray, weights: np.ndarray, precision: str
) -> tuple[Found, np.ndarray]:
    """`find` in closed form for one centre, but with Σ w·pull in place of each row's pull."""
    shared = _anchored(geometry, center)
    energy, pull = tiles.run(_weighted_log, shared, [rows, weights], rows.shape[1], precision)
    V = tiles.run(_framed, geometry, [center, pull.value[None]], rows.shape[1])
    return _exact(energy, np.zeros((len(rows), 0)), precision), V


def _weighted_log(
    shared: tuple[Manifold, Anchor], row: Array, weight: Array, precision: str
) -> tuple[Array, tiles.Total]:
    geometry, anchor = shared
    point = linalg.keep(geometry.coordinates.decode(row))
    found = geometry.unframed_log(*attempt.cast((anchor, point), precision))
    energy, log = attempt.cast(found, "float64")
    return energy, tiles.Total(jnp.where(jnp.isfinite(energy), weight * log, 0))


def _framed(geometry: Manifold, center: Array, vector: Array) -> Array:
    return geometry.framed(geometry.anchor(center), vector)


def _in_closed_form(
    geometry: Manifold, centers: np.ndarray, rows: np.ndarray, precision: str
) -> Found:
    width = geometry.coordinates.width
    if len(centers) == 1 and len(rows) > 1:
        found = tiles.run(_log_at_anchor, _anchored(geometry, centers), [rows], width, precision)
    else:
        found = tiles.run(_log, geometry, [centers, rows], width, precision)
    return _exact(found[0], found[1], precision)


def _anchored(geometry: Manifold, center: np.ndarray) -> tuple[Manifold, Anchor]:
    anchor = tiles.run(_anchor, geometry, [center], geometry.coordinates.width)
    return geometry, jax.tree.map(lambda part: np.moveaxis(part, 0, -1), anchor)


def _exact(energy: np.ndarray, pull: np.ndarray, precision: str) -> Found:
    rounding = ROUNDING * float(np.finfo(precision).eps)
    ones, zeros = np.broadcast_to(1.0, len(energy)), np.broadcast_to(0, len(energy))
    errors = rounding * np.sqrt(energy), rounding * energy
    return Found.without_panels(energy, pull, ones, *errors, zeros)


def _anchor(geometry: Manifold, center: Array) -> Anchor:
    return geometry.anchor(center)


def _log(geometry: Manifold, center: Array, row: Array, precision: str) -> tuple[Array, Array]:
    return _log_at_anchor((geometry, geometry.anchor(center)), row, precision)


def _log_at_anchor(
    shared: tuple[Manifold, Anchor], row: Array, precision: str
) -> tuple[Array, Array]:
    geometry, anchor = shared
    point = linalg.keep(geometry.coordinates.decode(row))
    log = linalg.keep(geometry.log(*attempt.cast((anchor, point), precision)).astype(row.dtype))
    return linalg.dot(log, log), log
