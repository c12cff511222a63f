"""Which of the minima that the starts have led to go on, and where they go after the survey."""

from dataclasses import replace

import numpy as np

from georce.solver import points, records
from georce.solver.adaptive import algorithm2, plan
from georce.solver.descent import comparison, error
from georce.solver.descent.candidates import Candidates
from georce.solver.methods import descent
from georce.solver.problem import Problem
from georce.solver.state import State
from georce.solver.terms import SAFETY

# After a survey, a minimum is kept if rows that were off by this share of the spread could make it
# the lowest: a few times the survey's last step. A sample adds its own doubt.
SURVEY_DOUBT = 4 * error.SURVEY_STEP


def prune(problem: Problem, state: State) -> State | None:
    """Without the candidates at rest that cannot be the lowest."""
    goal, doubt = problem.goal(), SURVEY_DOUBT + SAFETY * problem.schedule.doubt
    doubt = doubt if state.survey else comparison.tie_share(goal)
    return _with_only(state, comparison.contenders(goal, _counted(state), doubt))


def prune_before_searching(problem: Problem, state: State) -> State | None:
    """Searches for shorter curves are dear, so those that one has left far behind get no more."""
    if not (state.candidates.search.tries.all() and descent.is_searching(problem, state)):
        return None
    kept = comparison.contenders(problem.goal(), _counted(state), SURVEY_DOUBT)
    is_late = not state.survey and (kept.search.tries > 1).all()
    return _with_only(state, comparison.within_reach(kept) if is_late else kept)


def end(problem: Problem, state: State) -> State | None:
    """On to the adaptive average, or else to the finish on all rows."""
    if not state.survey:
        return None
    candidates = state.candidates
    if not state.sample:
        # Rough curves promise nothing, so those that fell short are evaluated again.
        again = candidates.restarted(candidates.center)
        fresh = records.select(candidates.excess_error > 0, again, candidates)
        fresh = fresh.with_search(tries=np.ones_like(fresh.weight))
        return replace(state, candidates=fresh, survey=False, steps=0)
    # A warm start needs at least one exact pass, which a sample may spare.
    wants_updates = problem.settings.method == "adaptive" or plan.may_sample(problem)
    init = None if wants_updates and algorithm2.suits(problem, state) else problem.init
    if init is not None and _sample_agrees_with(problem, candidates, init):
        return descent.onto_all_rows(problem, state, init, is_warm=True)
    if algorithm2.suits(problem, state):
        return algorithm2.begin(problem, state)
    return descent.onto_all_rows(problem, state, candidates.trial)


def _counted(state: State) -> Candidates:
    """During the survey, each candidate notes how many minima its group has had."""
    candidates = state.candidates
    counts = np.bincount(candidates.group)[candidates.group] * state.survey
    return candidates.with_search(minima=np.maximum(candidates.search.minima, counts))


def _with_only(state: State, kept: Candidates) -> State | None:
    """None if nothing has changed: no candidate was dropped, and no count of minima rose."""
    if np.array_equal(kept.search.minima, state.candidates.search.minima):
        return None
    return replace(state, candidates=kept, curves=state.curves and state.curves.only(kept.serial))


def _sample_agrees_with(problem: Problem, candidates: Candidates, center: np.ndarray) -> bool:
    """Whether the sample cannot fault a warm start, which then beats the sample's own mean."""
    if len(candidates.group) > 1:
        return False
    goal = problem.goal()
    least = error.estimate(goal, candidates).least / error.flat_curvature(goal, candidates)
    doubt = SAFETY * problem.schedule.doubt * candidates.spread / least.clip(0, 1)
    return bool(points.separation(problem.manifold, candidates.trial, center) <= doubt)
