"""Distances between all pairs of two sets of rows, a block at a time, so that memory stays flat.

An entry is NaN where no geodesic was found to the tolerance.
"""

from collections.abc import Iterator
from math import ceil, isqrt
from typing import NamedTuple

import numpy as np

from georce.geometry.backend import device, tiles
from georce.geometry.manifold import Manifold
from georce.solver import points, records
from georce.solver.geodesic import programs
from georce.solver.geodesic.choice import geodesics_for
from georce.solver.geodesic.source import Workload
from georce.solver.terms import SAFETY, Tolerances
from georce.threads import in_order

# Pairs in a block of a closed form: enough to hide Python's overhead, and few enough for the cache.
BLOCK_PAIRS = 2**16
# Nor does one take longer than this, so that threads can share dear pairs.
BLOCK_SECONDS = 0.1
# Numbers in the centres of a block of curves, each of which has its own copy: 32 MB.
BLOCK_NUMBERS = 2**22
# A block on the diagonal is computed whole if that wastes less time than splitting it would.
OVERHEAD_SECONDS = 2e-4
# Centres in a launch on a GPU. One program then serves any number, and few are padding.
LAUNCH_CENTERS = 4


class Nearest(NamedTuple):
    """For each row."""

    center: np.ndarray
    energy: np.ndarray  # dist²; infinite if it has a geodesic to no centre
    is_sure: np.ndarray  # whether it has one to every centre


@np.errstate(all="ignore")
def squared_distances(
    manifold: Manifold,
    a: np.ndarray,
    b: np.ndarray | None,
    closed_form: bool,
    tol: float,
    job_size: int = 0,
) -> np.ndarray:
    """(len(a), len(b)), with the rows of `a` as the centres. Without `b`, among those of `a`.

    They may be part of a job that needs `job_size` distances.
    """
    others = a if b is None else b
    squares = np.zeros((len(a), len(others)))
    if not squares.size:
        return squares
    if not closed_form or (formula := manifold.closed_form) is None:
        _fill_by_curves(squares, manifold, a, b, tol, max(squares.size, job_size))
        return squares
    block = formula.distances(a, others).block
    pairs = ceil(min(BLOCK_PAIRS, BLOCK_SECONDS / formula.seconds))
    if b is None:
        whole = max(1, isqrt(int(OVERHEAD_SECONDS / formula.seconds)))
        places = list(_upper_blocks(0, len(a), whole, pairs))
    else:
        places = list(_blocks(range(len(a)), range(len(others)), pairs))
    for (down, across), found in zip(places, in_order(lambda at: block(*at), places), strict=True):
        if b is None and down == across:
            upper = np.triu(found, 1)
            found = upper + upper.T
        squares[down, across] = found
        if b is None:
            squares[across, down] = found.T
    return squares


def nearest(
    manifold: Manifold,
    centers: np.ndarray,
    rows: np.ndarray,
    closed_form: bool,
    tol: float,
    room: int = 0,
    job_size: int = 0,
) -> Nearest:
    """The first of the nearest `centers`, which are given as rows too.

    A GPU takes the rows padded to `room`, as the other passes do.
    """
    if closed_form and len(rows) and device.is_bulk(rows.size * len(centers)):
        return _nearest_on_gpu(manifold, centers, rows, device.padded_size(max(room, len(rows))))
    found = Nearest(np.zeros(len(rows), int), np.zeros(len(rows)), np.ones(len(rows), bool))
    # Many rows at a time, so that preparing the centres again costs little.
    size = max(isqrt(BLOCK_PAIRS) * 4, 4 * BLOCK_PAIRS // len(centers))
    for start in range(0, len(rows), size):
        part = slice(start, start + size)
        squares = squared_distances(manifold, centers, rows[part], closed_form, tol, job_size)
        least = squares.min(axis=0)
        if np.isnan(least).any():
            found.is_sure[part] = ~np.isnan(least)
            squares[np.isnan(squares)] = np.inf
            least = squares.min(axis=0)
        found.center[part], found.energy[part] = (squares == least).argmax(axis=0), least
    return found


def _nearest_on_gpu(
    manifold: Manifold, centers: np.ndarray, rows: np.ndarray, size: int
) -> Nearest:
    first = np.zeros(size, np.int32), np.full(size, np.inf), np.ones(size, bool)
    sent, found = device.upload((device.padded(rows, size=size, filling=np.nan, fills=True), first))
    tile = tiles.tile_size(manifold.coordinates.width, size)
    for start in range(0, len(centers), LAUNCH_CENTERS):
        some = centers.take(start + np.arange(LAUNCH_CENTERS), axis=0, mode="clip")
        found = device.launch(programs.nearest, tile, manifold, some, sent, np.int32(start), found)
    return records.take(Nearest(*device.download(found)), slice(len(rows)))


def _blocks(down: range, across: range, pairs: int) -> Iterator[tuple[slice, slice]]:
    height = min(len(down), max(isqrt(pairs), pairs // len(across)))
    width = pairs // height
    for top in down[::height]:
        for left in across[::width]:
            yield (
                slice(top, min(top + height, down.stop)),
                slice(left, min(left + width, across.stop)),
            )


def _upper_blocks(start: int, stop: int, whole: int, pairs: int) -> Iterator[tuple[slice, slice]]:
    """Of the square from `start` to `stop`: a rectangle, and two squares on its diagonal."""
    if stop - start <= whole:
        if stop - start > 1:
            yield slice(start, stop), slice(start, stop)
        return
    middle = (start + stop) // 2
    yield from _blocks(range(start, middle), range(middle, stop), pairs)
    yield from _upper_blocks(start, middle, whole, pairs)
    yield from _upper_blocks(middle, stop, whole, pairs)


def _fill_by_curves(
    squares: np.ndarray,
    manifold: Manifold,
    a: np.ndarray,
    b: np.ndarray | None,
    tol: float,
    job_size: int,
) -> None:
    centers, rows = points.decode(manifold, a), a if b is None else b
    resolution = points.resolution(manifold, centers)
    # At a geodesic the length's error is of second order in the curve's, but the rule's is not.
    geodesics = geodesics_for(manifold, Tolerances(False, tol / SAFETY), Workload(job_size))
    is_mirrored = b is None and manifold.facts.riemannian
    size = max(1, min(BLOCK_PAIRS, BLOCK_NUMBERS // centers.shape[1]))
    for start in range(0, squares.size, size):
        i, j = np.divmod(np.arange(start, min(start + size, squares.size)), len(rows))
        if b is None:
            i, j = (each[i < j if is_mirrored else i != j] for each in (i, j))
        found = geodesics.terms(centers[i], rows[j])
        allowed = tol * found.energy
        is_good = (found.error**2 <= allowed) & (found.energy_error <= allowed)
        # Ends that only rounding sets apart have no relative error to meet.
        is_good |= found.energy <= resolution[i] ** 2
        squares[i, j] = np.where(is_good, found.energy, np.nan)
        if is_mirrored:
            squares[j, i] = squares[i, j]
