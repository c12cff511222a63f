"""The solver as a state machine: `plan` asks for a round, and `advance` takes in its answer.

    seed or newton → survey ⇄ proof or multistart → curvature → adaptive
                   → finish ⇄ curvature → statistics → done

The survey finds the right basin on a sample, or on all rows if they are few or grouped. The next
phase is always the first that has work to do, so a finished run can go on under a new goal.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from georce.geometry.manifold import Manifold
from georce.solver import points, records
from georce.solver.algorithm2 import Average
from georce.solver.descent import errors, rivalry
from georce.solver.descent.candidates import Candidates
from georce.solver.geodesic.mesh import PANEL
from georce.solver.geodesic.terms import SAFETY
from georce.solver.phases import (
    adaptive,
    descent,
    hessian,
    multistart,
    newton,
    printed,
    proof,
    statistics,
)
from georce.solver.problem import PASSES, Problem
from georce.solver.protocol import Layout, Progress, Round, Solution
from georce.solver.results import solution
from georce.solver.settings import Extras, Settings
from georce.solver.state import State

# A survey that takes more steps than this is on a plateau, and leaves the rest to the finish.
MOST_SURVEY_STEPS = 64
# After a survey, a minimum is kept if rows that were off by this share of the spread could make it
# the lowest: a few times the survey's last step. A sample adds its own doubt.
SURVEY_DOUBT = 4 * errors.SURVEY_STEP


class Phase(NamedTuple):
    plan: Callable[[Problem, State], Round]
    absorb: Callable[[Problem, State, Any], State]


PHASES = {
    "paper": Phase(printed.plan, printed.absorb),
    "seed": Phase(multistart.plan, multistart.absorb),
    "newton": Phase(newton.plan, newton.absorb),
    "proof": Phase(proof.plan, proof.absorb),
    "survey": Phase(descent.plan, descent.absorb),
    "multistart": Phase(multistart.plan, multistart.absorb),
    "curvature": Phase(hessian.plan, hessian.absorb),
    "adaptive": Phase(adaptive.plan, adaptive.absorb),
    "finish": Phase(descent.plan, descent.absorb),
    "statistics": Phase(statistics.plan_moments, statistics.absorb_moments),
    "hessian": Phase(statistics.plan_hessian, statistics.absorb_hessian),
}

# Unknowns are infinite or NaN, and fail the comparisons that they reach.
_quietly = np.errstate(all="ignore")


class Solver:
    def __init__(
        self, manifold: Manifold, settings: Settings, layout: Layout, extras: Extras | None = None
    ) -> None:
        self.problem = Problem(manifold, settings, layout, extras or Extras())

    def start(self) -> State:
        problem = self.problem
        nobody = Candidates.at(problem.goal(), np.zeros(0), np.zeros((0, 0)))
        # Without positive curvature there is one basin, and nothing to survey but a sample.
        sample = problem.schedule.sample
        state = State(
            "paper", nobody, sample, bool(sample) or problem.manifold.model_curvature != 0
        )
        return state if problem.paper else _next(problem, state)

    @_quietly
    def reopen(self, state: State) -> State:
        """`state` in the phase that the settings now call for."""
        if self.problem.paper and not printed.is_over(self.problem, state):
            # Algorithm 2 goes on from its averages. Algorithm 1 keeps no curves, and starts again.
            return replace(
                self.start(), printed=state.printed, rounds=state.rounds, rows_read=state.rows_read
            )
        return _next(self.problem, replace(state, probes=None, settled=False))

    def rewind_to_rows(self, state: State) -> State:
        """A finished `state`, before the pass that gives each row's output."""
        return replace(state, phase="statistics", moments=None)

    @_quietly
    def plan(self, state: State) -> Round | None:
        """The next round, or None when the run is over."""
        return None if state.phase == "done" else PHASES[state.phase].plan(self.problem, state)

    @_quietly
    def advance(self, state: State, answer: Any) -> State:
        """The state after the round that `plan` gave, whose merged answer this is."""
        problem = self.problem
        state = PHASES[state.phase].absorb(problem, replace(state, readings=None), answer)
        goes_on = state.phase == "paper" and problem.settings.batch_size is not None
        return state if goes_on and not printed.is_over(problem, state) else _next(problem, state)

    @_quietly
    def progress(self, state: State) -> list[Progress]:
        """After each step of the last round; the last is where the run stands."""
        return solution.progress(self.problem, state)

    @_quietly
    def solution(self, state: State) -> Solution:
        return solution.solution(self.problem, state)

    def estimated_seconds(self) -> float:
        """Roughly the work of the whole run on one core."""
        return PASSES * self.problem.schedule.cost * self.problem.layout.n_rows

    def memory_estimate(self) -> int:
        """Roughly the bytes that one worker needs: libraries, a batch, and every group's state."""
        problem, manifold, layout = self.problem, self.problem.manifold, self.problem.layout
        rows = min(layout.n_rows, max(problem.schedule.batch_rows, layout.block_rows))
        numbers = 12 * (rows * manifold.coordinates.width + problem.n_groups * 8 * manifold.dim)
        if not problem.closed_form:
            kept = problem.schedule.fits_one_task * layout.n_rows * PANEL.size * manifold.chart_size
            numbers += 50 * manifold.node_size + 8 * kept
        if problem.extras.pga or problem.extras.confidence:
            numbers += 6 * problem.n_groups * manifold.dim**2
        if problem.paper:
            numbers += printed.numbers_held(problem)
        return 500 * 2**20 + 8 * numbers


def _next(problem: Problem, state: State) -> State:
    """`state`, in the first phase that has work to do."""
    if not state.waves:
        return replace(state, phase="newton" if newton.suits(problem, state) else "seed")
    if state.arcs is not None:
        return replace(state, phase="proof")
    if descent.is_settled(problem, state):
        return _after_answer(problem, replace(state, survey=False, settled=True))
    if state.sample and state.average is not None:
        return _while_sampling(problem, state, state.average)
    is_spent = state.survey and state.steps >= MOST_SURVEY_STEPS
    if descent.moving(problem, state).any() and not is_spent:
        return _with_a_round(problem, state, "survey" if state.survey else "finish")
    if proof.due(problem, state).any():
        return _with_a_round(problem, state, "proof")
    if multistart.contested(problem, state).any():
        return _with_a_round(problem, state, "multistart")
    if descent.searching(problem, state).any() and not is_spent:
        # Searches are dear, so candidates that one has left far behind get no more.
        if state.candidates.searches.all():
            state = _pruned(problem, state, SURVEY_DOUBT)
            if not state.survey and (state.candidates.searches > 1).all():
                state = replace(state, candidates=rivalry.within_reach(state.candidates))
        if descent.searching(problem, state).any():
            return _with_a_round(problem, state, "survey" if state.survey else "finish")
    return _after_survey(problem, state) if state.survey else _at_rest(problem, state)


def _after_survey(problem: Problem, state: State) -> State:
    state = _pruned(problem, state, SURVEY_DOUBT + SAFETY * problem.schedule.doubt)
    candidates = state.candidates
    if not state.sample:
        # Rough curves promise nothing, so those that fell short are evaluated again.
        fresh = records.select(
            candidates.shortfall > 0, candidates.restarted(candidates.center), candidates
        )
        fresh = fresh._replace(searches=np.ones_like(fresh.searches))
        return _next(problem, replace(state, candidates=fresh, survey=False, steps=0))
    if hessian.due(problem, state).any():
        return replace(state, phase="curvature")
    state = replace(state, survey=False)
    if problem.init is not None and _sample_agrees_with(problem, state, problem.init):
        return _next(problem, descent.onto_all_rows(problem, state, problem.init, is_warm=True))
    if adaptive.suits(problem, state):
        return _next(problem, replace(state, average=Average.empty(candidates.sums), curves=None))
    return _next(problem, descent.onto_all_rows(problem, state, candidates.trial))


def _while_sampling(problem: Problem, state: State, average: Average) -> State:
    if adaptive.is_converged(average, problem.settings.tol):
        return _after_answer(problem, state)
    if len(adaptive.next_blocks(problem, average)) or _is_out_of_rounds(problem, state):
        return _with_a_round(problem, state, "adaptive")
    return _next(problem, adaptive.onto_all_rows(problem, state, average))


def _at_rest(problem: Problem, state: State) -> State:
    state = _pruned(problem, state, rivalry.tie_share(problem.goal()))
    if hessian.due(problem, state).any():
        return _begun(state, "curvature")
    if not _is_out_of_rounds(problem, state) and (more := multistart.with_hops(problem, state)):
        return _begun(more, "finish")
    return _after_answer(problem, state)


def _after_answer(problem: Problem, state: State) -> State:
    if statistics.lacks_moments(problem, state):
        return replace(state, phase="statistics")
    lacks_hessian = problem.extras.confidence and state.hessian is None
    return replace(state, phase="hessian" if lacks_hessian else "done")


def _with_a_round(problem: Problem, state: State, phase: str) -> State:
    return (
        _after_answer(problem, state) if _is_out_of_rounds(problem, state) else _begun(state, phase)
    )


def _begun(state: State, phase: str) -> State:
    """The answer may move, so what was measured there no longer holds."""
    return replace(state, phase=phase, moments=None, hessian=None)


def _is_out_of_rounds(problem: Problem, state: State) -> bool:
    if problem.paper:  # its audit has a budget of its own
        return state.steps >= Settings().max_rounds
    return state.rounds >= problem.settings.max_rounds


def _pruned(problem: Problem, state: State, doubt: float) -> State:
    candidates = state.candidates
    if state.survey:
        minima = np.maximum(candidates.minima, np.bincount(candidates.group)[candidates.group])
        candidates = candidates._replace(minima=minima)
    return replace(state, candidates=rivalry.contenders(problem.goal(), candidates, doubt))


def _sample_agrees_with(problem: Problem, state: State, center: np.ndarray) -> bool:
    """Whether the sample cannot fault a warm start, which then beats the sample's own mean."""
    goal, candidates = problem.goal(), state.candidates
    if len(candidates.group) > 1:
        return False
    softness = errors.estimate(goal, candidates).softest / errors.flat_curvature(goal, candidates)
    doubt = SAFETY * problem.schedule.doubt * candidates.spread / softness.clip(0, 1)
    return bool(points.separation(problem.manifold, candidates.trial, center) <= doubt)
