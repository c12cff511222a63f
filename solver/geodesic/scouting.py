"""Fans for any list of curves, whose centres each have their own number of rows."""

from typing import NamedTuple

import numpy as np

from georce.geometry.manifold import Manifold
from georce.solver.geodesic import fans
from georce.solver.geodesic.fans import FINE, Branches, Fans
from georce.solver.geodesic.mesh import Mesh
from georce.solver.geodesic.refinement import Ends

# A fan costs about as much as other starts do for this many curves.
SHARED = 8
# Fans are made for this many centres at a time, which take some tens of megabytes.
AT_ONCE = 64
# A curve starts with a panel for this many steps of its rays' integration.
STEPS_A_PANEL = 32


class Scouted(NamedTuple):
    """The branches of some curves, with each curve's shortest first."""

    fans: Fans
    curve: np.ndarray  # of each branch

    def meshes(self, branches: Branches) -> Mesh:
        steps = self.fans.resolution.samples * self.fans.steps
        return self.fans.curves(branches, -(-steps // STEPS_A_PANEL))


def runs(centers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each run of equal centres starts, and its length."""
    firsts = np.flatnonzero(np.append(True, (centers[1:] != centers[:-1]).any(axis=1)))
    return firsts, np.diff(firsts, append=len(centers))


def are_shared(centers: np.ndarray) -> np.ndarray:
    """Which curves have enough others to their centre to repay a fan."""
    counts = runs(centers)[1]
    return (counts >= SHARED).repeat(counts)


def scouted(manifold: Manifold, ends: Ends, curves: np.ndarray, known: np.ndarray) -> list[Scouted]:
    """For these `curves`. `known` is the energy of a geodesic of each of `ends`, or NaN."""
    if not len(curves):
        return []
    firsts, counts = runs(ends.centers[curves])
    sizes, found = np.ceil(np.log2(counts)), []
    for size in np.unique(sizes):
        alike = np.flatnonzero(sizes == size)
        for some in np.array_split(alike, -(-len(alike) // AT_ONCE)):
            places = np.arange(counts[some].max())
            is_real = places < counts[some, None]
            table = curves[firsts[some, None] + places * is_real]
            centers, rows, lengths = (
                ends.centers[table[:, 0]],
                ends.rows[table],
                known[table] ** 0.5,
            )
            if np.isnan(lengths).any():
                lengths = np.fmin(lengths, fans.first_lengths(manifold, centers, rows))
            made = Fans.of(manifold, centers, rows, lengths, np.zeros(len(some)), FINE)
            made = made.only(is_real[made.branches.center, made.branches.row])
            found.append(Scouted(made, table[made.branches.center, made.branches.row]))
    return found
