"""The solver as a state machine: `plan` asks for a round, and `advance` takes in its sums.

    seed → survey ⇄ rivals → curvature → adaptive → finish ⇄ curvature → statistics → done

The survey finds the right basin on a sample, or on all rows if they are few or grouped. A phase
with nothing to do is skipped. `method: paper` runs first, and the rest then audits its answer.
This module decides which phase comes next; the work of each is in the module that `PHASES` names.
"""

from dataclasses import replace

import numpy as np

from georce.geometry.manifold import Manifold
from georce.solver import averaging, final_passes, paper, probing, rivals, search, trails, verdict
from georce.solver.curvature import LARGEST_MEASURED
from georce.solver.problem import Problem
from georce.solver.protocol import Arrays, Layout, Progress, Round, Solution
from georce.solver.settings import Extras, Settings
from georce.solver.state import State

PHASES = {
    "paper": (paper.plan, paper.absorb),
    "seed": (search.plan_seed, search.absorb_seed),
    "rivals": (search.plan_rivals, search.absorb_rivals),
    "survey": (search.plan_step, search.absorb_step),
    "curvature": (probing.plan, probing.absorb),
    "adaptive": (averaging.plan, averaging.absorb),
    "finish": (search.plan_step, search.absorb_step),
    "statistics": (final_passes.plan_moments, final_passes.absorb_moments),
    "hessian": (final_passes.plan_hessian, final_passes.absorb_hessian),
}

FINAL_PHASES = ("statistics", "hessian", "done")

MOST_SURVEY_ROUNDS = 40
# After the survey a rival is kept if rows that were off by this share of the spread could make it
# the lowest. A sample adds its own doubt.
SURVEY_DOUBT = 0.02
# `auto` samples when there are at least this many blocks to choose from.
BLOCKS_WORTH_SAMPLING = 48


class Solver:
    def __init__(
        self, geometry: Manifold, settings: Settings, layout: Layout, extras: Extras | None = None
    ) -> None:
        self.problem = Problem(geometry, settings, layout, extras or Extras())

    def start(self) -> State:
        problem = self.problem
        nobody = problem.candidates(np.zeros(0, int), np.zeros((0, 0)))
        return State(
            "paper" if problem.paper else "seed",
            nobody,
            on_sample=problem.schedule.has_sample,
            first_sample=problem.schedule.first_sample_size is not None,
        )

    def reopen(self, state: State) -> State:
        """A finished state, set going again if the settings now ask for more."""
        if self.problem.paper:
            if paper.is_over(self.problem, state):
                return self._after_answer(state)
            # Algorithm 2 goes on from its averages. Algorithm 1 keeps no curves, and starts again.
            return replace(
                self.start(), paper=state.paper, rounds=state.rounds, rows_read=state.rows_read
            )
        reopened = self._next(state.enter(state.left_off))
        return reopened if reopened.phase in FINAL_PHASES else replace(reopened, statistics={})

    def plan(self, state: State) -> Round | None:
        """The next round, or None when the run is over."""
        return None if state.phase == "done" else PHASES[state.phase][0](self.problem, state)

    def advance(self, state: State, sums: Arrays) -> State:
        """The state after the round that `plan` gave, whose merged sums these are."""
        state = PHASES[state.phase][1](self.problem, state, sums)
        return self._next(replace(state, phase_rounds=state.phase_rounds + 1))

    def progress(self, state: State) -> Progress:
        return verdict.progress(self.problem, state)

    def solution(self, state: State) -> Solution:
        return verdict.solution(self.problem, state)

    def estimated_seconds(self) -> float:
        """Roughly the work of the whole run on one core."""
        return 3 * self.problem.schedule.cost * self.problem.layout.n_rows

    def memory_estimate(self) -> int:
        """Roughly the bytes that one worker needs: libraries, a batch, and every group's state."""
        problem, geometry, layout = self.problem, self.problem.geometry, self.problem.layout
        rows = min(layout.n_rows, max(problem.schedule.batch_rows, layout.block_rows))
        numbers = 12 * (rows * geometry.coordinates.width + problem.n_groups * 8 * geometry.dim)
        if not problem.closed_form:
            numbers += 50 * geometry.node_size
        if problem.extras.pga or problem.extras.confidence:
            numbers += 6 * problem.n_groups * geometry.dim**2
        if problem.paper:
            numbers += paper.numbers_held(problem)
        return 500 * 2**20 + 8 * numbers

    def _next(self, state: State) -> State:
        """`state`, in the phase that follows a round of its own."""
        match state.phase:
            case "paper":
                return (
                    state.enter("seed")
                    if paper.is_over(self.problem, state)
                    or self.problem.settings.batch_size is None
                    else state
                )
            case "seed" | "rivals":
                return state.enter("survey")
            case "survey":
                return self._after_survey_round(state)
            case "curvature":
                under_way = probing.is_under_way(self.problem, state)
                return state if under_way else self._after_survey(state)
            case "adaptive":
                return self._after_sampling(state)
            case "finish":
                return self._after_pass(state)
        return self._after_answer(state)

    def _out_of_rounds(self, state: State) -> bool:
        if self.problem.paper:  # its audit has a budget of its own
            return state.phase_rounds >= Settings().max_rounds
        return state.rounds >= self.problem.settings.max_rounds

    def _after_survey_round(self, state: State) -> State:
        problem = self.problem
        if state.phase_rounds < MOST_SURVEY_ROUNDS and search.moving(problem, state).any():
            return self._after_answer(state) if self._out_of_rounds(state) else state
        if search.lacks_rivals(problem, state):
            return (
                self._after_answer(state) if self._out_of_rounds(state) else state.enter("rivals")
            )
        doubt = SURVEY_DOUBT + state.on_sample * 3 * problem.schedule.sample_doubt
        doubt += state.first_sample * 3 * (problem.schedule.first_sample_size or 1) ** -0.5
        kept = rivals.contenders(problem.geometry, state.candidates, doubt, problem.median)
        minima = max(state.minima, len(state.candidates))
        if state.first_sample:
            kept = kept.restarted(kept.trial)
            return replace(state, candidates=kept, minima=minima, first_sample=False).enter(
                "survey"
            )
        state = replace(state, candidates=trails.begun(problem, kept), minima=minima)
        if state.candidates is not kept:
            return state.enter("survey")
        # Lanczos on all rows costs more passes than it saves, so it waits for the stop rule.
        early = state.on_sample or problem.geometry.dim <= LARGEST_MEASURED
        return (probing.begin(problem, state) if early else None) or self._after_survey(state)

    def _after_survey(self, state: State) -> State:
        problem, candidates = self.problem, state.candidates
        if not state.on_sample:
            return self._after_pass(state.enter("finish"))
        if problem.init is not None and search.sample_agrees_with(
            problem, candidates, problem.init
        ):
            return state.on_all_rows(problem.init)
        method, blocks = problem.settings.method, len(problem.schedule.shuffled)
        wanted = (
            blocks > 1
            if method == "adaptive"
            else method == "auto" and blocks >= BLOCKS_WORTH_SAMPLING
        )
        # Sampling refines one well-defined minimum of a smooth objective.
        clear = (
            len(candidates) == 1
            and np.isfinite(candidates.objective[0])
            and not probing.too_soft(problem, candidates)[0]
        )
        if wanted and clear and not problem.median:
            return replace(state, average=averaging.start(problem)).enter("adaptive")
        return state.on_all_rows(candidates.trial)

    def _after_sampling(self, state: State) -> State:
        problem = self.problem
        if averaging.is_converged(state.average, problem.settings.tol) or self._out_of_rounds(
            state
        ):
            return self._after_answer(state)
        if blocks := averaging.blocks_worth_reading(problem, state.average):
            return replace(state, average=state.average | {"next_blocks": np.array(float(blocks))})
        return state.on_all_rows(averaging.warm_start(problem, state))

    def _after_pass(self, state: State) -> State:
        problem = self.problem
        if search.moving(problem, state).any():
            return self._after_answer(state) if self._out_of_rounds(state) else state
        tied = rivals.contenders(
            problem.geometry, state.candidates, problem.settings.tol, problem.median
        )
        state = replace(state, candidates=tied)
        if measuring := probing.begin(problem, state):
            return measuring
        if self._out_of_rounds(state):
            return self._after_answer(state)
        if search.lacks_rivals(problem, state):
            return state.enter("rivals")
        return search.with_hops(problem, state) or self._after_answer(state)

    def _after_answer(self, state: State) -> State:
        if state.phase not in FINAL_PHASES:
            state = replace(state, left_off=state.phase)
        return state.enter(final_passes.needed(self.problem, state) or "done")
