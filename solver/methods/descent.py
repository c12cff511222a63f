"""Steps downhill: by Algorithm 1 where the rows fit one task, and else by passes over batches."""

from dataclasses import dataclass, replace

import numpy as np

from georce.geometry.manifold import Manifold
from georce.solver import records
from georce.solver.descent import comparison, error, step
from georce.solver.descent.candidates import Candidates
from georce.solver.descent.objectives import Objective
from georce.solver.descent.sums import Sums
from georce.solver.geodesic import search
from georce.solver.geodesic.choice import geodesics_for
from georce.solver.geodesic.source import Request
from georce.solver.methods.algorithm1 import Descend, Descended
from georce.solver.problem import Problem
from georce.solver.protocol import Form, Points, Query, Round
from georce.solver.schedule import BATCH_SECONDS, Rows
from georce.solver.state import State, Turn

# Steps in one task. Smooth problems take fewer.
MOST_STEPS = 32
# A survey that takes more steps than this is on a plateau, and leaves the rest to the finish.
MOST_SURVEY_STEPS = 64
# Kept curves are never shorter than the shortest, so each descent lowers an upper bound on the
# objective, and a search for shorter routes at its end lowers it again. The mean is found when a
# search leaves it where it is. Rugged winds get there in under this many.
MOST_SEARCHES = 24
# A search within this many tolerances of a point counts as one at the point.
NEAR = 10


@dataclass(frozen=True)
class Evaluate(Query):
    """W̃, Ṽ and the energy at each centre, over its group's rows."""

    objective: Objective
    geodesics: Request
    centers: np.ndarray
    groups: np.ndarray  # sorted

    def form(self, manifold: Manifold) -> Form:
        return geodesics_for(manifold, *self.geodesics).form

    def answer(self, manifold: Manifold, points: Points) -> Sums:
        geodesics = geodesics_for(manifold, *self.geodesics)
        return geodesics.evaluate(self.objective, self.centers, self.groups, points)


def evaluation(problem: Problem, rows: Rows, at: Candidates, accuracy: float) -> Round:
    """The round that evaluates some candidates' trial points."""
    geodesics = problem.geodesics(float(accuracy))
    return Round(Evaluate(rows[0], problem.objective, geodesics, at.trial, at.group), rows[1])


def descend(problem: Problem, state: State) -> Turn:
    """The phases `survey` and `finish`."""
    goal, candidates = problem.goal(state.survey), state.candidates
    if problem.in_memory(state.sample):
        selection, batches = problem.rows(state.sample)
        query = Descend(
            selection=selection,
            objective=goal.objective,
            geodesics=problem.geodesics(0, in_memory=True, rough=state.survey),
            tol=goal.tol,
            survey=goal.survey,
            candidates=candidates,
            curves=state.curves,
            searching=searching(problem, state),
            steps=_steps(problem, state),
        )
        return after_steps(problem, state, (yield Round(query, batches)))
    movers = records.take(candidates, chosen := error.moving(goal, candidates))
    selection, batches = problem.schedule.everything
    is_checked = state.average is not None and state.average.rows == problem.layout.n_rows
    rows = selection._replace(is_checked=is_checked), batches
    found = yield evaluation(problem, rows, movers, movers.accuracy.min())
    candidates = records.put(candidates, chosen, step.update(goal, movers, found)[0])
    reading = error.reading(candidates, error.estimate(goal, candidates))
    return after_steps(problem, state, Descended.of(candidates, None, [reading]))


def after_steps(problem: Problem, state: State, found: Descended) -> State:
    candidates = comparison.distinct(problem.goal(state.survey), found.candidates)
    taken = len(found.readings.energy)
    return replace(
        state,
        candidates=candidates,
        curves=found.curves and found.curves.only(candidates.serial),
        readings=found.readings,
        steps=state.steps + taken,
        rounds=state.rounds + taken * _counts(problem, state),
        rows_read=state.rows_read + (0 if state.sample else taken * problem.layout.n_rows),
    )


def _steps(problem: Problem, state: State) -> int:
    """A long descent is cut into tasks, between which it can be followed, stopped and saved."""
    panels = (
        len(state.candidates.group) * (state.sample or problem.layout.n_rows) / problem.n_groups
    )
    panels = panels if state.curves is None else max(len(state.curves.mesh.width), 1)
    seconds = panels * problem.schedule.cost / 4  # kept curves save about three quarters of a pass
    most = int(np.clip(BATCH_SECONDS / seconds, 1, MOST_STEPS))
    if search.has_choices(problem.manifold):  # a slow candidate must not hold up others' searches
        most = min(most, MOST_STEPS // 4)
    return min(most, problem.max_rounds(state) - state.rounds) if _counts(problem, state) else most


def _counts(problem: Problem, state: State) -> bool:
    """Steps on a sample are too small to count as rounds, and the paper's audit is not its own."""
    return not state.sample and not problem.paper


def is_moving(problem: Problem, state: State) -> bool:
    return not _is_spent(state) and error.moving(problem.goal(state.survey), state.candidates).any()


def is_searching(problem: Problem, state: State) -> bool:
    return not _is_spent(state) and bool(searching(problem, state).any())


def _is_spent(state: State) -> bool:
    return state.survey and state.steps >= MOST_SURVEY_STEPS


def is_settled(problem: Problem, state: State) -> bool:
    """Whether bounds alone show every candidate to be its group's answer."""
    is_final = not (state.sample or comparison.has_several(state.candidates))
    return is_final and bool(error.is_settled(problem.goal(), state.candidates).all())


def unsearched(problem: Problem, state: State, candidates: Candidates) -> np.ndarray:
    """How far each has come since shorter curves were looked for; 0 if that does not matter."""
    if not (search.has_choices(problem.manifold) and problem.in_memory(state.sample)):
        return np.zeros(len(candidates.group))
    near, drift = NEAR * error.target(problem.goal(), candidates), candidates.search.drift
    if state.survey:
        near = np.maximum(near, NEAR * error.SURVEY_STEP * candidates.spread)
    # Curves within the injectivity radius are the shortest, and a proof leaves no others.
    matters = ~error.bounds(problem.goal(), candidates).proved
    return np.where(matters & (drift > near), drift, 0)


def searching(problem: Problem, state: State) -> np.ndarray:
    """Which candidates have their curves searched next: those at rest, or on new rows."""
    candidates = state.candidates
    due = (unsearched(problem, state, candidates) > 0) & (candidates.search.tries < MOST_SEARCHES)
    if not due.any():
        return due
    is_new = np.isinf(candidates.search.drift) & (not state.survey)
    moving = error.moving(problem.goal(state.survey), candidates)
    return due & np.where(moving, is_new, candidates.evaluated)


def onto_all_rows(
    problem: Problem, state: State, centers: np.ndarray, is_warm: bool = False
) -> State:
    """From `centers`: as far off as the sample's mean or, if `is_warm`, perhaps right already."""
    goal, zero = problem.goal(), np.zeros(len(centers))
    old, to_go = state.candidates._replace(excess_error=zero), max(state.sample, 1) ** -0.5
    accuracy = error.accuracy(goal, old, error.estimate(goal, old), 0 if is_warm else to_go)
    new = old.restarted(centers)._replace(accuracy=accuracy)
    new = new.with_search(drift=zero + np.inf, tries=zero + 1)
    return replace(state, candidates=new, sample=0, survey=False, curves=None, steps=0)
