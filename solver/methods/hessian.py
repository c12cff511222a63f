"""Measures the Hessian at the candidates: whole, or in high dimension by Lanczos's method.

It is that of half the mean squared distance, in an orthonormal frame, so it is the identity in
flat space. Its least eigenvalue turns a gradient into an error, and tells a flat minimum.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from georce.geometry.manifold import Manifold
from georce.solver import iterative, records
from georce.solver.descent import error, step
from georce.solver.descent.candidates import LARGEST_HESSIAN, Candidates, Curvature
from georce.solver.descent.objectives import Objective
from georce.solver.geodesic import hessians
from georce.solver.geodesic.choice import geodesics_for
from georce.solver.geodesic.hessians import Centers
from georce.solver.geodesic.mesh import KeptCurves
from georce.solver.geodesic.source import Request
from georce.solver.problem import Problem
from georce.solver.protocol import Points, Query, Round
from georce.solver.rows import Pairs, weighted
from georce.solver.state import State, Turn
from georce.solver.terms import SAFETY

# A mean that is still travelling after this many measurements is not near a smooth minimum.
MOST_MEASUREMENTS = 6
# One is stale after a way of this share of the spread times the least eigenvalue.
STALE = 0.3
# Below this eigenvalue, as a share of flat space's, a sample's Hessian is mostly noise.
# No step trusts one below the second, which would stretch it fifty times.
TOO_SOFT, LEAST_TRUSTED = 0.1, 0.02
# An averaged Hessian spans this share of the scale to either side: enough to meet many rows.
HALF_WIDTH = 0.03


class Products(NamedTuple):
    """For each centre."""

    weight: np.ndarray
    ways: np.ndarray | None  # (centres, steps, dim); None for the axes
    products: np.ndarray  # of Σ w·Hessian with each

    def merge(self, later: "Products") -> "Products":
        return Products(self.weight + later.weight, self.ways, self.products + later.products)

    @property
    def averages(self) -> np.ndarray:
        return self.products / self.weight[:, None, None]


@dataclass(frozen=True)
class Multiply(Query):
    """The Hessian times each axis or, given `lanczos`, times its next `steps` directions."""

    objective: Objective
    geodesics: Request
    at: Centers
    curves: KeptCurves | None
    half_widths: np.ndarray | None  # to average over
    lanczos: np.ndarray | None
    steps: int

    @np.errstate(all="ignore")
    def answer(self, manifold: Manifold, points: Points) -> Products:
        geodesics, points = geodesics_for(manifold, *self.geodesics), weighted(points)
        pairs, count, dim = Pairs.of(self.at.group, points), len(self.at.group), manifold.dim
        weight, given = (
            np.bincount(pairs.owner, pairs.points.weights, count),
            (geodesics, self.objective, self.at),
        )
        if not len(pairs.owner):
            times: hessians.Times = np.zeros_like
        elif self.half_widths is None:
            times = hessians.exact(*given, pairs, self.curves)
        else:
            times = hessians.averaged(*given, points, self.half_widths)
        if (known := self.lanczos) is None:
            return Products(weight, None, times(np.broadcast_to(np.eye(dim), (count, dim, dim))))
        before = known.shape[2]
        for _ in range(self.steps):
            way = iterative.lanczos_direction(*np.nan_to_num(known))[:, None]
            known = np.concatenate([known, [way, times(way)]], axis=2)
            if iterative.has_least_eigenvalue(*known):
                break
        return Products(weight, *known[:, :, before:])


def multiplication(
    problem: Problem,
    state: State,
    at: Candidates,
    sample: int,
    of_population: bool,
    lanczos: np.ndarray | None = None,
    least_width: np.ndarray | float = 0,
) -> Round:
    """`of_population` says that the rows stand for more like them.

    An average spans at least `least_width` to either side.
    """
    manifold, (selection, batches) = problem.manifold, problem.rows(sample)
    has_jumps = np.isfinite(problem.objective.clearance(at.sums)).any()
    has_jumps |= bool(manifold.closed_form) and (at.sums.reach > manifold.facts.cut_distance).any()
    # A quotient's curves lie in the space above it, whose Hessian is another.
    is_averaged = (of_population and has_jumps) or not (problem.closed_form or manifold.reference)
    half_widths = np.maximum(HALF_WIDTH * np.nan_to_num(at.scale, posinf=0), least_width)
    half_widths += at.resolution / error.FLAT + 1e-100
    accuracy = max(error.FLAT, problem.settings.tol) * (
        HALF_WIDTH * at.fineness.min() if is_averaged else 1
    )
    # Kept curves are as fine as they can be made, and a network's are too dear to refine.
    curves = state.curves if sample == state.sample else None
    is_rough = not is_averaged and (curves is not None or manifold.cost.is_network)
    tolerances, workload = problem.geodesics(accuracy, in_memory=True, rough=is_rough)
    query = Multiply(
        selection,
        problem.objective,
        Request(tolerances, workload._replace(size=0)),
        Centers(at.center, at.group, at.serial),
        curves,
        half_widths if is_averaged else None,
        lanczos,
        # Each direction follows from the last product over all rows.
        steps=1 if lanczos is None or len(batches) > 1 else LARGEST_HESSIAN - lanczos.shape[2],
    )
    return Round(query, batches)


def measure(problem: Problem, state: State) -> Turn:
    """The phase `hessian`."""
    goal, chosen, known = problem.goal(), due(problem, state), state.lanczos
    at, dim = records.take(state.candidates, chosen), problem.manifold.dim
    is_trusted = state.sample or not (relative_least(problem, at) < TOO_SOFT).any()
    sample = problem.schedule.sample if _has_sample(problem) and is_trusted else 0
    if known is None and dim > LARGEST_HESSIAN:
        known = np.zeros((2, len(at.group), 0, dim))
    found = yield multiplication(problem, state, at, sample, _has_sample(problem), known)

    state = replace(state, rows_read=state.rows_read + (0 if sample else problem.layout.n_rows))
    projected = found.averages
    if known is not None:
        known = np.concatenate([known, [found.ways, found.averages]], axis=2)
        if known.shape[2] < LARGEST_HESSIAN and not iterative.has_least_eigenvalue(*known):
            return replace(state, lanczos=known)
        projected = known[0] @ known[1].mT
        if known.shape[2] < LARGEST_HESSIAN:  # only eigenvalues below this share are ruled out
            projected *= iterative.MUCH_BELOW
    curvature = curvature_of(problem, at, projected)._replace(
        sampled=np.full(len(at.group), sample > 0)
    )
    at = at._replace(curvature=curvature)
    if np.isinf(goal.objective.clearance(at.sums)).all():  # beside a kink, the last step stands
        at = step.aim(goal, at, np.zeros(len(at.group), bool))
    candidates = records.put(state.candidates, chosen, at)
    return replace(state, candidates=candidates, lanczos=None, measurements=state.measurements + 1)


def curvature_of(problem: Problem, at: Candidates, projected: np.ndarray) -> Curvature:
    """By Rayleigh–Ritz, from the Hessian on orthonormal directions. NaN counts as flat."""
    values, vectors = np.linalg.eigh(np.nan_to_num((projected + projected.mT) / 2))
    curvature = at.curvature._replace(least=values[:, 0], drift=np.zeros(len(values)))
    if not curvature.hessian.size:
        return curvature
    floor = LEAST_TRUSTED * error.flat_curvature(problem.goal(), at)[:, None]
    hessian = np.einsum("aik,ak,ajk->aij", vectors, np.maximum(np.abs(values), floor), vectors)
    return curvature._replace(hessian=hessian, moved=0 * curvature.moved)


def relative_least(problem: Problem, candidates: Candidates) -> np.ndarray:
    """The least eigenvalue as a share of flat space's; NaN if it has not been measured."""
    return candidates.curvature.least / error.flat_curvature(problem.goal(), candidates)


def is_due(problem: Problem, state: State) -> bool:
    """After a survey on all rows, the finish comes first."""
    return bool((state.sample or not state.survey) and due(problem, state).any())


def due(problem: Problem, state: State) -> np.ndarray:
    """Where the stop rule lacks an eigenvalue, or a cheap measurement will save a full pass."""
    goal, candidates, curvature = problem.goal(), state.candidates, state.candidates.curvature
    known = error.bounds(goal, candidates)
    share = np.nan_to_num(relative_least(problem, candidates), nan=1)
    saves = bool(state.sample) and curvature.hessian.size > 0
    is_loose = (known.upper - known.lower > error.NEWTON_GAIN) | (not problem.manifold.closed_form)
    wanted = ~known.useful | (saves & is_loose)
    stale = curvature.drift > STALE * candidates.spread * np.clip(share, error.FLAT, 1)
    if not _has_sample(problem):
        wanted &= not state.sample
        stale |= curvature.drift > STALE * goal.objective.clearance(candidates.sums)
    elif not state.sample:
        if problem.manifold.cost.is_network:  # its small sample cannot tell nearer points apart
            stale &= curvature.drift > SAFETY * problem.schedule.doubt * candidates.spread
        stale |= (share < TOO_SOFT) & curvature.sampled
    is_smooth = ~error.coincide(candidates) & np.isinf(goal.objective.hold(candidates.sums))
    wanted &= candidates.evaluated & is_smooth & ~error.swamped(goal, candidates)
    return wanted & stale & (state.measurements < MOST_MEASUREMENTS)


def _has_sample(problem: Problem) -> bool:
    """Kept curves measure this very minimum, but on a network all of them would take too long."""
    schedule = problem.schedule
    return bool(schedule.sample) and (
        not schedule.fits_one_task or problem.manifold.cost.is_network
    )
