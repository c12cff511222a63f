"""Lets each row try the curves of its neighbours.

Where a metric is a maze, a search from a simple curve finds one way through it or another by
chance. Rows that lie close together share their best way, so one row's luck serves them all.
"""

import numpy as np

from georce.geometry.manifold import Manifold
from georce.solver import refinement
from georce.solver.effort import Effort, Ends, Found
from georce.solver.mesh import Mesh
from georce.solver.routes import SCOUTING_ACCURACY

# A row tries the curves of this many of the nearest, where its own or theirs has this many panels.
NEIGHBOURS, INTRICATE = 10, 6
# A gain is passed on from neighbour to neighbour this many times.
MOST_WAVES = 8


def shorten(geometry: Manifold, ends: Ends, effort: Effort, best: Found, new: np.ndarray) -> None:
    """Puts into `best` what the curves that are `new` lead to. All of `ends` have one centre."""
    mesh = Mesh.joined(best.mesh)
    chords = mesh.chords()
    sound = np.isfinite(best.energy) & np.isfinite(chords).all(axis=1)
    takers, lenders = _neighbours(chords, sound & best.refined, sound)
    intricate = np.maximum(mesh.counts[takers], mesh.counts[lenders]) >= INTRICATE
    takers, lenders = takers[intricate], lenders[intricate]
    size = max(1, refinement.GROUP_NUMBERS * len(chords) // mesh.u.size)
    for _ in range(MOST_WAVES):
        pairs, new = np.flatnonzero(new[lenders]), np.zeros_like(new)
        for start in range(0, len(pairs), size):
            group = pairs[start : start + size]
            rows, others = takers[group], lenders[group]
            borrowed = Mesh.joined(best.mesh[others]).lengthened(chords[rows] - chords[others])
            new[_challenge(geometry, ends, effort, best, rows, borrowed)] = True


def _neighbours(
    places: np.ndarray, takes: np.ndarray, lends: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a row that takes and one of the nearest that lend."""
    takers, lenders = np.flatnonzero(takes), np.flatnonzero(lends)
    nearest = np.zeros((len(takers), min(NEIGHBOURS, max(len(lenders) - 1, 0))), int)
    for own, row in zip(nearest, takers, strict=True):
        gaps = np.where(lenders == row, np.inf, np.square(places[lenders] - places[row]).sum(1))
        own[:] = lenders[np.argpartition(gaps, len(own))[: len(own)]]
    return takers.repeat(nearest.shape[1]), nearest.ravel()


def _challenge(
    geometry: Manifold, ends: Ends, effort: Effort, best: Found, rows: np.ndarray, starts: Mesh
) -> np.ndarray:
    """Puts into `best` what these starts for these rows find shorter. Returns those rows."""
    scouting = effort._replace(accuracy=SCOUTING_ACCURACY, rough=True)
    for stage in (scouting, effort):
        other = refinement.resume(geometry, ends.take(rows), stage, starts)
        shorter = other.energy < (1 - effort.accuracy) * best.energy[rows]
        if not shorter.any():
            return rows[shorter]
        rows, other = rows[shorter], other.take(shorter)
        starts = Mesh.joined(other.mesh)
    return rows[best.put_shortest(rows, other, effort.accuracy)]
