"""The points that may become the mean, and the goal that they descend to."""

from typing import NamedTuple

import numpy as np

from georce.geometry.backend.pytrees import pytree, traced
from georce.geometry.manifold import Manifold
from georce.solver.descent.objectives import Objective
from georce.solver.descent.sums import Sums
from georce.solver.geodesic.terms import W_side
from georce.solver.records import Numbers

# Pairs that L-BFGS remembers: as many as a smooth problem takes steps.
HISTORY = 5
# Up to this dimension the whole Hessian is measured, at two passes for each direction.
LARGEST_HESSIAN = 12
# Far from the mean, geodesics are no rougher than this, so that energies still rank the points.
ROUGHEST = 3e-3


@pytree
class Goal:
    """In a `survey`, candidates stop as soon as their basin is clear."""

    manifold: Manifold = traced()
    objective: Objective
    closed_form: bool
    tol: float = traced()
    survey: bool = traced()


class Curvature(NamedTuple):
    """What is known of the Hessian of the objective, in the frame at the centre."""

    moved: Numbers  # (HISTORY, dim) steps, newest first
    changed: Numbers  # the changes of the gradient over them
    hessian: Numbers  # as measured, and made positive; empty above `LARGEST_HESSIAN`
    softest: Numbers  # its smallest eigenvalue as measured, or NaN
    drift: Numbers  # the way travelled since then; infinite if it never was
    sampled: Numbers  # whether it was measured on a sample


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
    shortfall: Numbers  # by how much the error of V exceeds what was asked
    failed_row: Numbers  # as in `Sums`, at the last point tried
    contraction: Numbers  # by how much the last full step shrank the pull
    rejections: Numbers  # refused steps, less those accepted since; each shortens the next
    curvature: Curvature
    unsearched: Numbers  # the way travelled since shorter curves were last looked for
    searches: Numbers  # once the survey is over, it counts as one
    hopped: Numbers  # whether its neighbouring minima have been looked for
    remainder: Numbers  # a bound on the pull at `trial`, if its step came with one
    certified: Numbers  # whether it began at the lowest point of the whole space
    seconded: Numbers  # whether another start has led to it too
    minima: Numbers  # how many distinct ones its group's starts led to

    @classmethod
    def at(cls, goal: Goal, group: np.ndarray, center: np.ndarray, first: int = 0) -> "Candidates":
        """New ones, with serial numbers from `first`."""
        manifold, count = goal.manifold, len(group)
        dim, side = manifold.dim, W_side(manifold, goal.closed_form)
        zero, unknown, no = np.zeros(count), np.full(count, np.inf), np.zeros(count, bool)
        vector, pairs = np.zeros((count, dim)), np.zeros((count, HISTORY, dim))
        nearest = goal.objective.nothing_near(count, dim, manifold.coordinates.width)
        W, whole = np.zeros((count, side, side)), dim * (dim <= LARGEST_HESSIAN)
        hessian = np.zeros((count, whole, whole))
        return cls(
            group=group.astype(int),
            serial=first + np.arange(count),
            center=center,
            trial=center,
            step=vector,
            accuracy=zero + ROUGHEST,
            sums=Sums(
                zero, unknown, unknown, vector, W, zero, zero, -unknown, unknown, zero, nearest
            ),
            weight=zero,
            resolution=zero,
            shortfall=zero,
            failed_row=zero,
            contraction=unknown,
            rejections=zero,
            curvature=Curvature(pairs, pairs, hessian, zero + np.nan, unknown, no),
            unsearched=unknown,
            searches=zero,
            hopped=no,
            remainder=unknown,
            certified=no,
            seconded=no,
            minima=zero,
        )

    def restarted(self, center: np.ndarray) -> "Candidates":
        """At `center`, with nothing known of the objective but its curvature: the curves change."""
        zero = np.zeros(len(center))
        return self._replace(
            center=center,
            trial=center,
            step=np.zeros_like(self.step),
            sums=self.sums._replace(objective=zero + np.inf),
            shortfall=zero,
            contraction=zero + np.inf,
            rejections=zero,
            remainder=zero + np.inf,
        )

    @property
    def evaluated(self) -> Numbers:
        return self.sums.objective < np.inf

    @property
    def spread(self) -> Numbers:
        """The RMS distance of the rows; infinite until they have been seen."""
        return self.sums.energy**0.5
