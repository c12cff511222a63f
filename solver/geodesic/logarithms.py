"""Geodesics between given ends, by whichever means suits the manifold and their number."""

from functools import partial

import numpy as np

from georce.geometry.backend import device, tiles
from georce.geometry.backend.arrays import Array
from georce.geometry.frechet import columns_of
from georce.geometry.manifold import Manifold
from georce.solver import records
from georce.solver.geodesic import orders, search
from georce.solver.geodesic.closed_form import ClosedForm
from georce.solver.geodesic.refinement import Ends
from georce.solver.geodesic.terms import Terms, Tolerances, W_side
from georce.solver.points import suits_numpy
from georce.solver.protocol import Points

# From this many curves, the rules of a batch save more time than they take to compile.
BATCH = 2**14


def find(
    manifold: Manifold, centers: np.ndarray, rows: np.ndarray, tolerances: Tolerances
) -> Terms:
    """From `rows` (n, width) to `centers`: one point for each row, or one for all."""
    count, side = len(rows), W_side(manifold, tolerances.closed_form)
    if not count:
        return Terms(*(np.zeros((0, *n)) for n in ((), (manifold.dim,), (side, side), (), ())))
    solver = ClosedForm(tolerances.precision)
    if tolerances.closed_form and suits_numpy(manifold, count):
        with np.errstate(all="ignore"):
            found = _closed(manifold, columns_of(centers), columns_of(rows), solver)
        return records.each(lambda values: np.moveaxis(values, -1, 0), found)
    centers = np.broadcast_to(centers, (count, centers.shape[1]))
    if tolerances.closed_form:
        return tiles.run(_closed, manifold, [centers, rows], manifold.coordinates.width, solver)
    if count < BATCH:
        return search.find(manifold, Ends(centers, rows), tolerances).terms
    return by_rules(manifold, centers, rows, tolerances)


def by_rules(
    manifold: Manifold, centers: np.ndarray, rows: np.ndarray, tolerances: Tolerances
) -> Terms:
    """`find` as a batch does it, in launches of one size."""
    if not len(rows):
        return find(manifold, centers, rows, tolerances)
    parts = [slice(start, start + BATCH) for start in range(0, len(rows), BATCH)]
    own = [centers if len(centers) == 1 else centers[at] for at in parts]
    is_shared = len(centers) == 1
    return records.joined(
        [
            _batch(manifold, y, rows[at], tolerances, is_shared)
            for y, at in zip(own, parts, strict=True)
        ]
    )


def trace(
    manifold: Manifold,
    centers: np.ndarray,
    rows: np.ndarray,
    tolerances: Tolerances,
    times: np.ndarray,
) -> tuple[Terms, np.ndarray]:
    """`find`, and each curve's rows at `times`, from 0 at its row to 1 at its centre."""
    shape, size = (len(rows), len(times), manifold.coordinates.width), manifold.chart_size
    if not len(rows):
        return find(manifold, centers, rows, tolerances), np.zeros(shape)
    terms, mesh = search.find(manifold, Ends(centers, rows), tolerances)
    offsets = [mesh.take(np.array([curve])).offsets(times) for curve in range(len(rows))]
    arrays = [centers.repeat(len(times), axis=0), np.concatenate(offsets)]
    return terms, tiles.run(_row_at, manifold, arrays, size).reshape(shape)


def _batch(
    manifold: Manifold,
    centers: np.ndarray,
    rows: np.ndarray,
    tolerances: Tolerances,
    is_shared: bool,
) -> Terms:
    """Unless the centre `is_shared`, each row is a group of its own."""
    places, count = np.arange(BATCH), len(rows)
    is_real, pad = places < count, partial(device.padded, size=BATCH, filling=np.nan)
    points = Points(pad(rows.astype(float)), 1.0 * is_real, None if is_shared else places, places)
    ends = (centers, is_real[:1]) if is_shared else (pad(centers), is_real)
    task = orders.task(points, *ends, tolerances)
    given = manifold, task, device.upload(task), tolerances
    terms, hard, redone = orders.solve(*given, lambda progress: progress.terms)
    if redone is not None:
        terms = redone if terms is None else records.put(terms, hard, redone)
    return records.take(terms, slice(count))


def _closed(manifold: Manifold, center: Array, row: Array, solver: ClosedForm) -> Terms:
    return solver.solve(manifold, manifold.anchor(center), row).terms


def _row_at(manifold: Manifold, center: Array, offset: Array) -> Array:
    anchor = manifold.anchor(center)
    return manifold.coordinates.encode(manifold.unchart(anchor, manifold.origin(anchor) + offset))
