"""The solver as a state machine: `plan` asks for a round, and `advance` takes in its answer.

A survey finds the right basin on a sample, or on all rows if they are few or grouped. The adaptive
average and the finish then take the best of its candidates to the tolerance. The next phase is
always the first in `AGENDA` that has work to do, so a finished run can go on under a new goal.

A phase is a generator that yields one round. No generator is kept between `plan` and `advance`,
which runs it again up to its yield, so that a checkpoint needs only the state. What a phase does
before its yield must therefore depend on nothing but the problem and the state.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from georce.geometry.manifold import Manifold
from georce.solver.adaptive import algorithm2
from georce.solver.adaptive.plan import needed_rows
from georce.solver.descent.candidates import Candidates
from georce.solver.descent.objectives import Objective
from georce.solver.geodesic.mesh import PANEL
from georce.solver.methods import descent, hessian, newton, paper
from georce.solver.minima import hops, multistart, proof, survey
from georce.solver.minima.landscape import phase as landscape
from georce.solver.problem import PASSES, Problem
from georce.solver.protocol import Layout, Progress, Round, Solution
from georce.solver.results import moments, progress, solution
from georce.solver.results.answers import answers, has_answers
from georce.solver.settings import Extras, Settings
from georce.solver.state import State, Turn
from georce.solver.work import Work


class Phase(NamedTuple):
    name: str
    is_due: Callable[[Problem, State], Any]
    run: Callable[[Problem, State], Turn] | None  # None ends the search for the mean
    needs_rounds: bool = False  # whether `max_rounds` ends the search here


Move = Callable[[Problem, State], State | None]
"""A change that reads no rows. It gives None if it has nothing to change."""

AGENDA: tuple[Phase | Move, ...] = (
    # The first round.
    Phase("paper", paper.is_due, paper.iterate),
    Phase("newton", newton.is_due, newton.descend),
    Phase("seed", lambda _, state: not state.generations, multistart.seed),
    Phase("fans", landscape.is_due, landscape.explore),
    # A proof that is under way goes on. Bounds or a sample may show that nothing else is needed.
    Phase("proof", lambda _, state: state.arcs is not None, proof.prove),
    Phase("done", descent.is_settled, None),
    Phase("done", algorithm2.has_converged, None),
    # Downhill: by mini-batches, or by steps on the survey's rows or on all of them.
    Phase("probe", algorithm2.lacks_probe, algorithm2.measure, needs_rounds=True),
    Phase("adaptive", algorithm2.is_due, algorithm2.update, needs_rounds=True),
    algorithm2.hand_over,
    Phase("finish", descent.is_moving, descent.descend, needs_rounds=True),
    # At rest: is there a lower minimum, or a shorter route to some row?
    Phase("proof", lambda *given: proof.due(*given).any(), proof.prove, needs_rounds=True),
    Phase("multistart", lambda *given: multistart.contested(*given).any(), multistart.draw, True),
    survey.prune_before_searching,
    Phase("finish", descent.is_searching, descent.descend, needs_rounds=True),
    survey.prune,
    # The error of those that are left. Then the survey ends, or neighbouring minima are tried.
    Phase("hessian", hessian.is_due, hessian.measure),
    survey.end,
    Phase("hops", lambda *given: hops.due(*given).any(), hops.hop, needs_rounds=True),
)
OUTPUTS = (
    Phase("statistics", moments.are_due, moments.measure),
    Phase("confidence", moments.lacks_hessian, moments.measure_hessian),
)
# During the survey, the rounds of `finish` go by the name `survey`.
PHASES = {
    each.name: each.run for each in (*AGENDA, *OUTPUTS) if isinstance(each, Phase) and each.run
}
PHASES["survey"] = PHASES["finish"]

# What a worker takes before it holds any rows.
LIBRARY_BYTES = 500 * 2**20

# Unknowns are infinite or NaN, and fail the comparisons that they reach.
_quietly = np.errstate(all="ignore")


class Solver:
    def __init__(
        self,
        manifold: Manifold,
        settings: Settings,
        layout: Layout,
        extras: Extras | None = None,
        objective: Objective | None = None,
    ) -> None:
        """`objective` takes the place of the one that `settings.statistic` names."""
        self.problem = Problem(manifold, settings, layout, extras or Extras(), objective)

    def start(self) -> State:
        problem = self.problem
        nobody = Candidates.at(problem.goal(), np.zeros(0), np.zeros((0, 0)))
        # Without positive curvature there is one basin, and nothing to survey but a sample.
        sample = problem.schedule.sample
        is_curved = problem.manifold.facts.model_curvature != 0
        return self._next(State("seed", nobody, sample, bool(sample) or is_curved))

    @_quietly
    def reopen(self, state: State) -> State:
        """`state` in the phase that the settings now call for."""
        if self.problem.paper and not paper.is_over(self.problem, state):
            # Algorithm 2 goes on from its averages. Algorithm 1 keeps no curves, and starts again.
            kept = {"printed": state.printed, "rounds": state.rounds, "rows_read": state.rows_read}
            return replace(self.start(), **kept)
        return self._next(replace(state, lanczos=None))

    def rewind_to_rows(self, state: State) -> State:
        """A finished `state`, before the pass that gives each row's output."""
        return replace(state, phase="statistics", moments=None)

    @_quietly
    def plan(self, state: State) -> Round | None:
        """The next round, or None when the run is over."""
        return None if state.phase == "done" else next(PHASES[state.phase](self.problem, state))

    @_quietly
    def advance(self, state: State, answer: Any) -> State:
        """The state after the round that `plan` gave, whose merged answer this is."""
        turn = PHASES[state.phase](self.problem, replace(state, readings=None))
        next(turn)
        try:
            turn.send(answer)
        except StopIteration as end:
            return self._next(end.value)
        raise AssertionError("a phase has one round")

    @_quietly
    def progress(self, state: State) -> list[Progress]:
        """After each step of the last round; the last is where the run stands."""
        return progress.progress(self.problem, state)

    @_quietly
    def solution(self, state: State) -> Solution:
        return solution.solution(self.problem, state)

    @_quietly
    def estimate(self, state: State, reason: str) -> Solution | None:
        """The best answer of a run that is unfinished for this `reason`; None if it has none."""
        if not has_answers(state):
            return None
        return solution.unfinished(self.problem, state, answers(self.problem, state), reason)

    def estimated_seconds(self) -> float:
        """Roughly the work of the whole run on one core."""
        return PASSES * self.seconds_a_row() * self.problem.layout.n_rows

    def work(self) -> Work:
        """Of the rows that the run is sure to read."""
        problem, rows = self.problem, float(self.problem.layout.n_rows)
        if problem.is_one_mean and problem.settings.method != "full":
            rows = min(rows, needed_rows(problem))
        else:
            rows *= PASSES
        return Work.of(problem.manifold, rows, self.seconds_a_row(), problem.schedule.condenses)

    def seconds_a_row(self) -> float:
        """Roughly, for each that is read."""
        return self.problem.schedule.cost

    def memory_estimate(self) -> int:
        """Roughly the bytes that one worker needs: libraries, a batch, and every group's state."""
        problem, manifold, layout = self.problem, self.problem.manifold, self.problem.layout
        rows = min(layout.n_rows, max(problem.schedule.batch_rows, layout.block_rows))
        numbers = 12 * (rows * manifold.coordinates.width + problem.n_groups * 8 * manifold.dim)
        if not problem.closed_form:
            kept = problem.schedule.fits_one_task * layout.n_rows * PANEL.size * manifold.chart_size
            numbers += 50 * manifold.cost.node_size + 8 * kept
        if problem.extras.pga or problem.extras.confidence:
            numbers += 6 * problem.n_groups * manifold.dim**2
        if problem.paper:
            numbers += paper.numbers_held(problem)
        return LIBRARY_BYTES + 8 * numbers

    def _next(self, state: State) -> State:
        """`state`, in the first phase that has work to do."""
        problem = self.problem
        for entry in AGENDA:
            if not isinstance(entry, Phase):
                if (changed := entry(problem, state)) is not None:
                    return self._next(changed)
            elif entry.is_due(problem, state):
                if entry.run is None or (entry.needs_rounds and problem.is_out_of_rounds(state)):
                    break
                name = "survey" if entry.name == "finish" and state.survey else entry.name
                # The answer may move, so what was measured there no longer holds.
                return replace(state, phase=name, moments=None, hessian=None)
        return self._next_output(state)

    def _next_output(self, state: State) -> State:
        due = (phase.name for phase in OUTPUTS if phase.is_due(self.problem, state))
        return replace(state, phase=next(due, "done"))
