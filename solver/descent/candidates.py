"""The points that may become the mean, and the goal that they descend to."""

from typing import NamedTuple

import numpy as np

from georce.geometry.manifold import Manifold
from georce.solver import records
from georce.solver.descent.objectives import Objective
from georce.solver.descent.sums import Sums
from georce.solver.records import Numbers
from georce.solver.terms import W_side

# Pairs that L-BFGS remembers: as many as a smooth problem takes steps.
HISTORY = 5
# Up to this dimension each candidate holds its whole Hessian, and above it only an eigenvalue.
LARGEST_HESSIAN = 12
# Far from the mean, geodesics are no rougher than this, so that energies still rank the points.
ROUGHEST = 3e-3
# Geodesics may use up this share of the tolerance; the rest is for the way still to go.
GEODESIC_SHARE = 0.4


class Goal(NamedTuple):
    """In a `survey`, candidates stop as soon as their basin is clear."""

    manifold: Manifold
    objective: Objective
    closed_form: bool
    tol: float
    survey: bool = False


class Curvature(NamedTuple):
    """What is known of the Hessian of the objective, in the frame at the centre."""

    moved: Numbers  # (HISTORY, dim) steps, newest first
    changed: Numbers  # the changes of the gradient over them
    hessian: Numbers  # as measured, and made positive; empty above `LARGEST_HESSIAN`
    least: Numbers  # its least eigenvalue as measured, or NaN
    drift: Numbers  # the way travelled since then; infinite if it never was
    sampled: Numbers  # whether it was measured on a sample


class Search(NamedTuple):
    """What has been tried against a candidate: shorter routes to it, and other starts."""

    drift: Numbers  # the way travelled since shorter curves were last looked for
    tries: Numbers  # how often they were; all the tries of the survey count as one
    hopped: Numbers  # whether its neighbouring minima have been looked for
    certified: Numbers  # whether it began at the lowest point of the whole space
    confirmed: Numbers  # whether another start has led to it too
    minima: Numbers  # how many distinct ones its group's starts led to
    clustered: Numbers  # whether it has neighbouring minima that were too many to look for
    scale: Numbers  # on a product, the spread of the finest factor that may have several minima


class Candidates(NamedTuple):
    """Sorted by group: every field has an entry for each."""

    group: Numbers
    serial: Numbers  # ties it to its kept curves
    center: Numbers  # the best point that has been evaluated
    trial: Numbers  # the next point to evaluate, and the answer once it is close enough
    step: Numbers  # from `center` to `trial`
    accuracy: Numbers  # asked of the geodesics to `trial`
    sums: Sums  # averaged, at `center`; the objective is infinite until it has been evaluated
    weight: Numbers  # of its rows, in units of the average row
    resolution: Numbers  # the distance that rounding hides
    excess_error: Numbers  # by how much the error of V exceeds what was asked
    failed_row: Numbers  # as in `Sums`, at the last point tried
    contraction: Numbers  # by how much the last full step shrank the gradient
    rejections: Numbers  # refused steps, less those accepted since; each shortens the next
    remainder: Numbers  # a bound on the gradient at `trial`, if its step came with one
    curvature: Curvature
    search: Search

    @classmethod
    def at(cls, goal: Goal, group: np.ndarray, center: np.ndarray) -> "Candidates":
        """New ones, which have not been evaluated."""
        manifold, count = goal.manifold, len(group)
        dim, side = manifold.dim, W_side(manifold, goal.closed_form)
        zero, unknown, no = np.zeros(count), np.full(count, np.inf), np.zeros(count, bool)
        vector, pairs = np.zeros((count, dim)), np.zeros((count, HISTORY, dim))
        nearest = goal.objective.nothing_near(count, dim, manifold.coordinates.width)
        W, whole = np.zeros((count, side, side)), dim * (dim <= LARGEST_HESSIAN)
        hessian = np.zeros((count, whole, whole))
        return cls(
            group=group.astype(int),
            serial=np.arange(count),
            center=center,
            trial=center,
            step=vector,
            accuracy=zero + max(ROUGHEST, GEODESIC_SHARE * goal.tol / 2),
            sums=Sums(
                weight=zero,
                objective=unknown,
                energy=unknown,
                V=vector,
                W=W,
                error=zero,
                objective_error=zero,
                convexity=-unknown,
                scatter=zero,
                stiff=zero,
                reach=unknown,
                failed_row=zero,
                nearest=nearest,
            ),
            weight=zero,
            resolution=zero,
            excess_error=zero,
            failed_row=zero,
            contraction=unknown,
            rejections=zero,
            curvature=Curvature(pairs, pairs, hessian, zero + np.nan, unknown, no),
            remainder=unknown,
            search=Search(unknown, zero, no, no, no, zero, no, unknown),
        )

    def restarted(self, center: Numbers) -> "Candidates":
        """At `center`, with nothing known of the objective but its curvature: the curves change."""
        xp = records.namespace(center)
        zero = xp.zeros_like(center[:, 0])
        return self._replace(
            center=center,
            trial=center,
            step=xp.zeros_like(self.step),
            sums=self.sums._replace(objective=zero + np.inf),
            excess_error=zero,
            contraction=zero + np.inf,
            rejections=zero,
            remainder=zero + np.inf,
        )

    def with_search(self, **changes: Numbers) -> "Candidates":
        return self._replace(search=self.search._replace(**changes))

    @property
    def evaluated(self) -> Numbers:
        return self.sums.objective < np.inf

    @property
    def spread(self) -> Numbers:
        """The RMS distance of the rows; infinite until they have been seen."""
        return self.sums.energy**0.5

    @property
    def scale(self) -> Numbers:
        """The length against which two minima are near or far."""
        return records.namespace(self.step).minimum(self.spread, self.search.scale)

    @property
    def fineness(self) -> Numbers:
        """The scale as a share of the spread."""
        xp, is_finer = records.namespace(self.step), self.search.scale < self.spread
        return xp.where(is_finer & self.evaluated, self.search.scale / self.spread, 1)
