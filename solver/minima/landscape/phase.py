"""The phase `fans`: starts descend on coarse fans, and fine ones settle those that are left."""

from dataclasses import dataclass, replace

import numpy as np

from georce.geometry.frechet import convexity
from georce.geometry.manifold import Manifold
from georce.solver import records
from georce.solver.descent import bounds
from georce.solver.descent.candidates import Candidates
from georce.solver.descent.comparison import MOST_KEPT, leaders
from georce.solver.descent.objectives import Objective
from georce.solver.geodesic import fans
from georce.solver.minima.landscape import models, walk
from georce.solver.minima.landscape.models import Minima
from georce.solver.minima.landscape.view import View
from georce.solver.minima.multistart import joined_by
from georce.solver.problem import Problem
from georce.solver.protocol import Points, Query, Round
from georce.solver.rows import thin, weighted
from georce.solver.state import State, Turn

# Starts, and the rows that they descend on: enough to tell a basin, as a sample is.
STARTS, COARSE_ROWS = 32, 128
# No axis of the Hessian that a descent starts from is softer than this share of the stiffest.
SOFTEST = 0.1


@dataclass(frozen=True)
class Explore(Query):
    """Its answer is empty where theory is likely to prove the first centre's minimum."""

    objective: Objective
    centers: np.ndarray
    starts: int  # further ones; with none, only the neighbourhoods of the centres are explored

    @np.errstate(all="ignore")
    def answer(self, manifold: Manifold, points: Points) -> Minima:
        view = self._view(manifold, points := weighted(points))
        if not self.starts:
            return models.minima(view, self.centers)
        lengths = view.first_lengths(self.centers[:1])[0]
        if _is_provable(view, lengths):
            return Minima.none(self.centers.shape[1])

        coarse = self._view(manifold, thin(points, COARSE_ROWS, [self.selection.seed]))
        lengths = np.nan_to_num(lengths, posinf=0)
        extent = np.sqrt(lengths**2 @ view.shares), lengths.max()
        doubt = np.sqrt(1 / len(coarse.rows) - 1 / len(view.rows))
        starts = walk.starts(coarse, self.centers, self.starts, *extent)
        centers = walk.descended(coarse, starts, doubt)[: models.MOST_CENTERS]
        return models.minima(replace(view, steps=coarse.steps), centers)

    def _view(self, manifold: Manifold, points: Points) -> View:
        return View(manifold, self.objective, points.rows, points.weights / points.weights.sum())


def _is_provable(view: View, lengths: np.ndarray) -> bool:
    if (facts := view.manifold.facts).curvature is None:
        return False
    bend = convexity(view.manifold, lengths**2) @ view.shares
    return bool(bounds.of_mean(facts, lengths**2 @ view.shares, lengths.max(), bend).proved)


def is_due(problem: Problem, state: State) -> bool:
    """Before any descent; and once more on all rows after a sample, if they fit a task."""
    manifold, schedule = problem.manifold, problem.schedule
    is_open = problem.layout.n_groups is None and manifold.facts.model_curvature != 0
    if not (is_open and schedule.starts and fans.suits(manifold)):
        return False
    if state.candidates.evaluated.any():
        return False
    if state.survey:
        return state.generations == 1
    is_after_sample = state.generations == 2 and state.starts and schedule.sample
    is_explored = leaders(state.candidates).search.hopped.any()
    return bool(is_after_sample and schedule.fits_one_task and not is_explored)


def explore(problem: Problem, state: State) -> Turn:
    """The fans' minima replace the candidates. If they are in doubt, they only join the survey."""
    selection, batches = problem.rows(state.sample)
    asked = problem.settings.starts
    count = (STARTS if asked is None else asked - 1) if state.survey else 0
    query = Explore(selection, problem.objective, state.candidates.trial, count)
    found = yield Round(query, batches)
    read = state.rows_read + (0 if state.sample else problem.layout.n_rows)
    state = replace(state, generations=state.generations + 1, rows_read=read)
    is_whole = len(found.center) > 0 and (found.is_clear & found.is_settled).all()
    found = records.take(found, np.flatnonzero(found.is_clear)[:MOST_KEPT])
    new = Candidates.at(problem.goal(), np.zeros(len(found.center), int), found.center)
    if not is_whole:
        return joined_by(state, new) if len(new.group) else state
    new, yes = _with_hessians(new, found.hessian), np.ones(len(found.center), bool)
    return replace(
        state,
        candidates=new.with_search(tries=1.0 * yes, hopped=yes & (not state.sample), confirmed=yes),
        survey=bool(state.sample),
        starts=max(problem.schedule.starts, state.starts),
    )


def _with_hessians(candidates: Candidates, hessians: np.ndarray) -> Candidates:
    """Two pairs along its axes give L-BFGS a Hessian."""
    (values, vectors), curvature = np.linalg.eigh(hessians), candidates.curvature
    values = np.maximum(abs(values), SOFTEST * abs(values).max(axis=1, keepdims=True))
    moved, changed = np.zeros((2, *curvature.moved.shape))
    moved[:, :2], changed[:, :2] = vectors.mT, vectors.mT * values[..., None]
    return candidates._replace(curvature=curvature._replace(moved=moved, changed=changed))
