"""What the solver asks of geodesics, however they are found. `choice.py` picks the way."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from georce.geometry.manifold import Manifold
from georce.solver import points as point_maps
from georce.solver import records
from georce.solver.descent.candidates import Candidates
from georce.solver.descent.objectives import Objective
from georce.solver.descent.sums import Owners, Sums
from georce.solver.geodesic.mesh import KeptCurves, Mesh
from georce.solver.geodesic.refinement import Found
from georce.solver.protocol import Form, Points
from georce.solver.rows import Pairs, weighted
from georce.solver.terms import Terms, Tolerances, W_side

# NumPy takes a block of this many numbers as it lies. Smaller ones cost less joined than apart.
LARGE_BLOCK = 2**17

Kept = Callable[[Mesh], Mesh] | None
"""Puts the curves that are known already into a fresh mesh."""


class Workload(NamedTuple):
    """What geodesics are wanted for."""

    size: int  # how many the whole job needs
    keeps_curves: bool = False  # whether the curves themselves are needed, and not only their terms
    is_one_mean: bool = False  # whether the sums are those of dist², with no groups
    n_groups: int | None = None
    block_rows: int = 1
    may_condense: bool = False
    batch_rows: int = 0  # to which the batches of a pass are padded
    is_sample: bool = False  # whether these are only the rows of a survey


class Request(NamedTuple):
    """The arguments of `choice.geodesics_for`, but for the manifold."""

    tolerances: Tolerances
    workload: Workload


@dataclass(frozen=True)
class Geodesics:
    """A subclass gives `solve`. Centres are points, and rows are as the user wrote them."""

    manifold: Manifold
    tolerances: Tolerances
    workload: Workload

    def solve(
        self, centers: np.ndarray, rows: np.ndarray, kept: Kept = None
    ) -> tuple[Terms, Mesh | None]:
        """From each row to its own centre or, if there is only one, to that.

        The mesh is None in closed form, and may be unless the workload keeps curves.
        """
        raise NotImplementedError

    def smooth(
        self, centers: np.ndarray, rows: np.ndarray, kept: Kept = None
    ) -> tuple[Terms, Mesh | None]:
        """The same, with any kinks left as widely rounded as the tolerances have them."""
        return self.solve(centers, rows, kept)

    def terms(self, centers: np.ndarray, rows: np.ndarray, kept: Kept = None) -> Terms:
        if len(rows):
            terms, mesh = self.solve(centers, rows, kept)
            return terms if mesh is None else Found(terms, mesh).marked
        side = W_side(self.manifold, self.tolerances.closed_form)
        return Terms(*(np.zeros((0, *n)) for n in ((), (self.manifold.dim,), (side, side), (), ())))

    @property
    def form(self) -> Form:
        """How `evaluate` takes the blocks of a batch."""
        is_large = self.workload.block_rows * self.manifold.coordinates.width >= LARGE_BLOCK
        return "apart" if is_large else "joined"

    def padded(self, points: Points, room: int) -> Points:
        """Rows in that form, to be evaluated after all."""
        return points

    def evaluate(
        self, objective: Objective, centers: np.ndarray, groups: np.ndarray, points: Points
    ) -> Sums:
        """W̃, Ṽ and the energy at each centre, over the rows of its group. `groups` is sorted."""
        return self.sums(objective, centers, groups, weighted(points))

    def sums(
        self, objective: Objective, centers: np.ndarray, groups: np.ndarray, points: Points
    ) -> Sums:
        """The same, for rows that all have weight."""
        pairs = Pairs.of(groups, points)
        terms = self.terms(*pairs.ends(centers))
        return self.tally(objective, centers, pairs, terms)

    @np.errstate(all="ignore")
    def tally(self, objective: Objective, centers: np.ndarray, pairs: Pairs, terms: Terms) -> Sums:
        resolution = 0
        if objective.power != 2:  # the mean has no use for it
            resolution = point_maps.resolution(self.manifold, centers)[pairs.owner]
        given = records.transposed((pairs.points, terms))
        return objective.tally(self.manifold, Owners(pairs.owner, len(centers)), *given, resolution)

    def follow(
        self, objective: Objective, candidates: Candidates, points: Points, kept: KeptCurves | None
    ) -> tuple[Sums, Callable[[np.ndarray], KeptCurves | None]]:
        """The sums at the trial points, and the curves to keep, given who has moved there."""
        return self.sums(objective, candidates.trial, candidates.group, points), lambda _: kept

    def shorten(
        self, candidates: Candidates, points: Points, kept: KeptCurves | None
    ) -> tuple[np.ndarray, KeptCurves | None]:
        """Looks for shorter curves to the centres. Says whose curves changed, and gives all."""
        return np.zeros(len(candidates.group), bool), kept
