"""The solver as a state machine: `plan` asks for a round, and `advance` takes in its sums.

    seed → survey ⇄ rivals → curvature → adaptive → finish ⇄ curvature → statistics → done

The survey finds the right basin on a sample, or on all rows if they are few or grouped. A phase
with nothing to do is skipped. `method: paper` runs first, and the rest then audits its answer.
"""

from dataclasses import replace

import numpy as np

from georce.geometry.base import Geometry
from georce.solver import averaging, curvature, paper, points, rivals, verdict
from georce.solver.descent import length
from georce.solver.problem import GEODESIC_SHARE, Problem
from georce.solver.protocol import Arrays, Batch, Layout, Progress, Round, Solution
from georce.solver.requests import Moments, Pull, Seeds, Selection
from georce.solver.schedule import BATCHES_A_ROUND
from georce.solver.settings import Extras, Settings
from georce.solver.state import Candidates, State

MOST_SURVEY_ROUNDS = 40
MOST_MEASUREMENTS = 5
MOST_WAVES = 5
# `auto` samples when there are at least this many blocks to choose from.
BLOCKS_WORTH_SAMPLING = 48
# Below this eigenvalue, as a share of flat space's, a sample's Hessian is too noisy to trust.
TOO_SOFT_FOR_A_SAMPLE = 0.1
# Half-widths of the differences that give the Hessian, as shares of the spread. The wide one
# averages over the kinks of single rows; the narrow one sees this very minimum.
WIDE, NARROW = 0.03, 2e-4
# The Hessian of a confidence region uses every row if that takes less than this, else a sample.
CONFIDENCE_SECONDS, CONFIDENCE_SAMPLE = 60, 2**14

Rows = tuple[Selection, list[Batch]]


class Solver:
    def __init__(
        self, geometry: Geometry, settings: Settings, layout: Layout, extras: Extras | None = None
    ) -> None:
        self.problem = Problem(geometry, settings, layout, extras or Extras())
        self._geometry, self._settings = geometry, settings
        self._schedule, self._descent = self.problem.schedule, self.problem.descent

    def start(self) -> State:
        nobody = self.problem.candidates(np.zeros(0, int), np.zeros((0, 0)))
        return State(
            "paper" if self.problem.paper else "seed", nobody, on_sample=self._schedule.has_sample
        )

    def reopen(self, state: State) -> State:
        """A finished state, set going again if the settings now ask for more."""
        if state.on_sample and state.average:
            reopened = self._after_sampling(state)
        else:
            reopened = self._after_pass(replace(state, phase="finish"))
        if reopened.phase in {"statistics", "hessian", "done"}:
            return reopened
        return replace(reopened, statistics={})

    def plan(self, state: State) -> Round | None:
        """The next round, or None when the run is over."""
        if state.phase == "done":
            return None
        return getattr(self, f"_plan_{state.phase}")(state)

    def advance(self, state: State, sums: Arrays) -> State:
        """The state after the round that `plan` gave, whose merged sums these are."""
        return getattr(self, f"_advance_{state.phase}")(state, sums)

    def progress(self, state: State) -> Progress:
        return verdict.progress(self.problem, state)

    def solution(self, state: State) -> Solution:
        return verdict.solution(self.problem, state)

    def estimated_seconds(self) -> float:
        """Roughly the work of the whole run on one core."""
        return 3 * self._schedule.cost * self.problem.layout.n_rows

    def memory_estimate(self) -> int:
        """Roughly the bytes that one worker needs: the libraries, a batch, and every group's state."""
        layout, geometry, extras = self.problem.layout, self._geometry, self.problem.extras
        rows = min(layout.n_rows, max(self._schedule.batch_rows, layout.block_rows))
        numbers = 12 * (
            rows * geometry.coordinates.width + self.problem.n_groups * 8 * geometry.dim
        )
        if not self.problem.closed_form:
            numbers += 200 * geometry.node_size
        if extras.pga or extras.confidence:
            numbers += 6 * self.problem.n_groups * geometry.dim**2
        if self.problem.paper:
            curves = min(self._settings.batch_size or layout.n_rows, layout.n_rows)
            numbers += (
                6
                * curves
                * geometry.dim
                * ((self._settings.nodes or paper.GRID_POINTS) + geometry.dim)
            )
        return 500 * 2**20 + 8 * numbers

    # Rows and requests.

    def _rows(self, state: State) -> Rows:
        return self._schedule.sample() if state.on_sample else self._schedule.everything

    def _counted(self, state: State, rounds: int = 0) -> State:
        """After a round on `_rows`. The sample is read once, and its rounds are too small to count."""
        if state.on_sample:
            return replace(state, phase_rounds=state.phase_rounds + 1)
        rows_read = state.rows_read + self.problem.layout.n_rows
        return replace(
            state,
            rows_read=rows_read,
            rounds=state.rounds + rounds,
            phase_rounds=state.phase_rounds + 1,
        )

    def _pull(
        self, rows: Rows, candidates: Candidates, centers: np.ndarray, accuracy: float
    ) -> Round:
        """A round at `centers`, of which each candidate has equally many."""
        each = len(centers) // len(candidates)
        resting = self._resting(centers)
        groups = np.repeat(candidates.group, each)
        return Round(
            Pull(rows[0], centers, groups, self.problem.effort(accuracy), resting), rows[1]
        )

    def _resting(self, centers: np.ndarray) -> np.ndarray | None:
        return 4 * points.resolution(self._geometry, centers) if self.problem.median else None

    def _out_of_rounds(self, state: State) -> bool:
        return state.rounds >= self._settings.max_rounds and not self.problem.paper

    # The paper's algorithms.

    def _plan_paper(self, state: State) -> Round:
        settings, grid = self._settings, self._settings.nodes or paper.GRID_POINTS
        if settings.batch_size is None:
            request = paper.JointDescent(Selection(), grid, settings.max_rounds, settings.tol)
            return Round(request, [tuple(range(self._schedule.n_blocks))])
        seed = int(np.random.default_rng([settings.seed, state.rounds]).integers(2**62))
        steps = settings.sub_iters or paper.SUB_ITERATIONS
        request = paper.JointDescent(Selection(size=settings.batch_size, seed=seed), grid, steps, 0)
        return Round(request, [self._schedule.blocks_by_weight(seed)])

    def _advance_paper(self, state: State, sums: Arrays) -> State:
        whole = self._settings.batch_size is None
        found = sums if whole else paper.average(state.paper, sums, self._settings.tol)
        read = self._schedule.rows_in(np.unique(self._plan_paper(state).batches[0]))
        state = replace(
            state, paper=found, rounds=int(found["iterations"]), rows_read=state.rows_read + read
        )
        over = whole or found["stopped"] or state.rounds >= self._settings.max_rounds
        return _enter(state, "seed") if over else state

    # Starts.

    def _plan_seed(self, state: State) -> Round:
        selection, batches = self._rows(state)
        return Round(
            Seeds(selection, np.arange(self.problem.n_groups), 1, self._settings.seed), batches
        )

    def _advance_seed(self, state: State, sums: Arrays) -> State:
        seeds = sums["top_seeds"][:, 0, 0]
        groups = np.flatnonzero(seeds[:, 0] > 0)
        init = self.problem.init
        centers = points.decode(self._geometry, seeds[groups, 1:]) if init is None else init[groups]
        state = self._counted(replace(state, candidates=self.problem.candidates(groups, centers)))
        if state.on_sample:
            read = self._schedule.rows_in(np.unique(self._schedule.sample_blocks))
            state = replace(state, rows_read=state.rows_read + read)
        return _enter(state, "survey")

    def _contested(self, state: State) -> Candidates:
        """The leaders of the groups that may have another minimum."""
        leaders = state.candidates.take(rivals.best(state.candidates))
        convex = curvature.bounds(self._geometry, leaders, self.problem.median).convex
        return leaders.take(~convex & ~(leaders.reach <= 4 * leaders.resolution))

    def _plan_rivals(self, state: State) -> Round:
        selection, batches = self._rows(state)
        groups = self._contested(state).group
        return Round(
            Seeds(selection, groups, self._schedule.rivals, self._settings.seed + 1), batches
        )

    def _advance_rivals(self, state: State, sums: Arrays) -> State:
        rows = sums["top_seeds"][:, :, 0, 1:]
        more = rivals.scatter(self._geometry, self._contested(state), rows, self._settings.seed)
        state = replace(self._counted(state), candidates=state.candidates.join(more), waves=1)
        return _enter(state, "survey")

    # Descent: on the survey's rows to find the basin, and on all rows to finish.

    def _moving(self, state: State) -> np.ndarray:
        rule = self.problem.unsurveyed if state.phase == "survey" else self.problem.unfinished
        return rule(state.candidates)

    def _accuracy(self, state: State, moving: Candidates) -> float:
        if state.phase == "finish" and np.isinf(moving.objective).any():
            return self.problem.accuracy(
                moving,
                0.1
                * np.sqrt(moving.energy)
                * self._schedule.sample_size**-0.5
                * (self.problem.init is None),
            )
        return self.problem.accuracy(moving)

    def _plan_survey(self, state: State) -> Round:
        moving = state.candidates.take(self._moving(state))
        return self._pull(self._rows(state), moving, moving.trial, self._accuracy(state, moving))

    _plan_finish = _plan_survey

    def _descend(self, state: State, sums: Arrays) -> State:
        chosen = self._moving(state)
        moving = state.candidates.take(chosen)
        moved = self._descent.update(moving, sums, self._accuracy(state, moving))
        candidates = state.candidates.put(chosen, moved)
        error, target = self._descent.estimate(candidates).ahead, self.problem.target(candidates)
        candidates = rivals.merge(self._geometry, candidates, error, target)
        return self._counted(replace(state, candidates=candidates), rounds=1)

    def _advance_survey(self, state: State, sums: Arrays) -> State:
        state = self._descend(state, sums)
        if self._out_of_rounds(state):
            return self._after_answer(state)
        return self._after_survey_round(state)

    def _after_survey_round(self, state: State) -> State:
        if state.phase_rounds < MOST_SURVEY_ROUNDS and self._moving(state).any():
            return state
        if state.waves == 0 and len(self._contested(state)):
            return _enter(state, "rivals")
        doubt = 3 * self._schedule.sample_doubt if state.on_sample else 0.02
        candidates = rivals.contenders(self._geometry, state.candidates, doubt, self.problem.median)
        state = replace(state, candidates=candidates)
        return self._measure(state) or self._after_survey(state)

    def _after_survey(self, state: State) -> State:
        if not state.on_sample:
            return self._after_pass(state)
        candidates, init = state.candidates, self.problem.init
        if init is not None and len(candidates) == 1:
            # A warm start that the sample cannot fault is better than the sample's own mean.
            gap = points.separation(self._geometry, candidates.trial, init)
            softest = self._descent.estimate(
                candidates
            ).softest / self._descent.flat_space_curvature(candidates)
            if gap <= 3 * self._schedule.sample_doubt * np.sqrt(candidates.energy) / softest:
                return self._leave_sample(state, init)
        method, blocks = self._settings.method, len(self._schedule.shuffled)
        wanted = (
            blocks > 1
            if method == "adaptive"
            else method == "auto" and blocks >= BLOCKS_WORTH_SAMPLING
        )
        able = (
            len(candidates) == 1
            and not self.problem.median
            and np.isfinite(candidates.objective[0])
        )
        if wanted and able and self._schedule.slices == 1 and not self._too_soft(candidates).any():
            return _enter(
                replace(state, average=averaging.start(self._geometry.dim, self._schedule)),
                "adaptive",
            )
        return self._leave_sample(state, candidates.trial)

    def _leave_sample(self, state: State, centers: np.ndarray) -> State:
        return _enter(
            replace(state, candidates=state.candidates.restarted(centers), on_sample=False),
            "finish",
        )

    def _advance_finish(self, state: State, sums: Arrays) -> State:
        return self._after_pass(self._descend(state, sums))

    def _after_pass(self, state: State) -> State:
        if self._out_of_rounds(state) and self.problem.unfinished(state.candidates).any():
            return self._after_answer(state)
        if (
            self.problem.unfinished(state.candidates).any()
            and state.phase_rounds < 10 * self._settings.max_rounds
        ):
            return state if state.phase == "finish" else _enter(state, "finish")
        contenders = rivals.contenders(
            self._geometry, state.candidates, self._settings.tol, self.problem.median
        )
        state = replace(state, candidates=contenders)
        return self._measure(state) or self._more_starts(state) or self._after_answer(state)

    def _more_starts(self, state: State) -> State | None:
        """Rivals, if the survey was cut short of them; then hops, while they find lower minima."""
        if self._out_of_rounds(state) or state.waves >= MOST_WAVES:
            return None
        if state.waves == 0 and not self._schedule.has_sample and len(self._contested(state)):
            return _enter(state, "rivals")
        return None

    # Curvature.

    def _too_soft(self, candidates: Candidates) -> np.ndarray:
        unit = self._descent.flat_space_curvature(candidates)
        return curvature.softest(candidates) < TOO_SOFT_FOR_A_SAMPLE * unit

    def _unmeasured(self, state: State) -> np.ndarray:
        candidates = state.candidates
        stale = self.problem.needs_curvature(candidates, state.on_sample)
        if self._schedule.has_sample and not state.on_sample:
            stale |= self._too_soft(candidates) & (candidates.sampled > 0)
        return stale

    def _measure(self, state: State) -> State | None:
        if state.measurements >= MOST_MEASUREMENTS or not self._unmeasured(state).any():
            return None
        chosen = self._unmeasured(state)
        candidates = self.problem.with_room_for_probes(state.candidates)
        # The sample serves unless it has already shown itself too noisy.
        sampled = self._schedule.has_sample and (
            state.on_sample or not self._too_soft(candidates).any()
        )
        marks = {
            "drift": np.where(chosen, np.inf, candidates.drift),
            "sampled": np.where(chosen, float(sampled), candidates.sampled),
        }
        return _enter(replace(state, candidates=replace(candidates, **marks)), "curvature")

    def _probe(self, state: State) -> tuple[np.ndarray, Candidates, np.ndarray, float]:
        """Who is being measured, in which directions, and over what share of the spread."""
        chosen = self._unmeasured(state) & np.isinf(state.candidates.drift)
        probed = state.candidates.take(chosen)
        narrow = np.clip(np.sqrt(self._settings.tol) / 2, NARROW, WIDE)
        inexact = self._settings.precision == "float32" or (probed.shortfall > 0).any()
        share = WIDE if self._schedule.has_sample or inexact else float(narrow)
        return chosen, probed, curvature.directions(probed, state.phase_rounds), share

    def _width(self, candidates: Candidates, share: float) -> np.ndarray:
        return share * np.sqrt(candidates.energy)

    def _plan_curvature(self, state: State) -> Round:
        _, probed, ways, share = self._probe(state)
        centers = curvature.stencil(self._geometry, probed.center, ways, self._width(probed, share))
        rows = self._schedule.sample() if probed.sampled.any() else self._schedule.everything
        return self._pull(rows, probed, centers, share * (1e-2 if probed.sampled.any() else 2e-3))

    def _advance_curvature(self, state: State, sums: Arrays) -> State:
        chosen, probed, ways, share = self._probe(state)
        responses = curvature.differences(_mean_pulls(sums), self._width(probed, share))
        # A probe that left the chart measures nothing, and the verdict will say so.
        probed = curvature.record(probed, state.phase_rounds, ways, np.nan_to_num(responses))
        read = 0 if probed.sampled.any() else self.problem.layout.n_rows
        state = replace(
            state, phase_rounds=state.phase_rounds + 1, rows_read=state.rows_read + read
        )
        if state.phase_rounds < curvature.probe_rounds(self._geometry.dim):
            return replace(state, candidates=state.candidates.put(chosen, probed))
        candidates = state.candidates.put(chosen, self._descent.measured(probed))
        state = replace(state, candidates=candidates, measurements=state.measurements + 1)
        return self._after_survey(state)

    # The adaptive method.

    def _plan_adaptive(self, state: State) -> Round:
        selection, batches = self._schedule.batches(
            averaging.next_blocks(state.average, self._schedule), BATCHES_A_ROUND
        )
        softness = self._descent.estimate(
            state.candidates
        ).softest / self._descent.flat_space_curvature(state.candidates)
        effort = self.problem.effort(
            max(self._settings.tol, 1e-3) * min(float(softness[0]), 1) * GEODESIC_SHARE / 4
        )
        center = verdict.sampled_center(self.problem, state)
        request = Pull(
            selection,
            center,
            state.candidates.group,
            effort,
            block_rows=self.problem.layout.block_rows,
        )
        return Round(request, batches)

    def _advance_adaptive(self, state: State, sums: Arrays) -> State:
        read = self._schedule.rows_in(averaging.next_blocks(state.average, self._schedule))
        state = replace(state, rounds=state.rounds + 1, rows_read=state.rows_read + read)
        if sums["max_failed_row"].any():
            return self._leave_sample(state, state.candidates.trial)
        average = averaging.update(
            state.average, sums, self._descent, state.candidates, self._schedule
        )
        return self._after_sampling(replace(state, average=average))

    def _after_sampling(self, state: State) -> State:
        if averaging.is_converged(state.average, self._settings.tol) or self._out_of_rounds(state):
            return self._after_answer(state)
        blocks = averaging.blocks_worth_reading(state.average, self._settings.tol, self._schedule)
        if not blocks:
            return self._leave_sample(state, verdict.sampled_center(self.problem, state))
        return replace(
            state,
            phase="adaptive",
            average=state.average | {"next_blocks": np.array(float(blocks))},
        )

    # Statistics at the answer.

    def _after_answer(self, state: State) -> State:
        extras, have = self.problem.extras, state.statistics
        wanted = {
            "top_outliers": extras.per_point,
            "tangents": extras.pga,
            "scores": extras.confidence,
            "energy": self.problem.paper,
        }
        if any(asked and key not in have for key, asked in wanted.items()):
            return _enter(state, "statistics")
        return _enter(state, "hessian" if extras.confidence and "hessian" not in have else "done")

    def _plan_statistics(self, state: State) -> Round:
        extras, answers = self.problem.extras, verdict.answers(self.problem, state)
        selection, batches = (
            self._schedule.whole_blocks if extras.per_point else self._schedule.everything
        )
        effort = self.problem.effort(self._settings.tol)
        wanted = {
            "tangent_covariance": bool(extras.pga),
            "score_covariance": bool(extras.confidence),
            "per_point": extras.per_point,
        }
        request = Moments(
            selection,
            answers.center,
            answers.group,
            effort,
            self._resting(answers.center),
            None,
            **wanted,
        )
        return Round(request, batches)

    def _advance_statistics(self, state: State, sums: Arrays) -> State:
        rows_read = state.rows_read + self.problem.layout.n_rows
        return self._after_answer(replace(state, statistics=sums, rows_read=rows_read))

    def _hessian_stencil(self, state: State) -> tuple[Rows, Candidates, np.ndarray]:
        leaders = state.candidates.take(rivals.best(state.candidates))
        seconds = 2 * self._geometry.dim * self._schedule.cost * self.problem.layout.n_rows
        sampled = self._schedule.has_sample and seconds > CONFIDENCE_SECONDS
        rows = self._schedule.sample(CONFIDENCE_SAMPLE) if sampled else self._schedule.everything
        return (
            rows,
            leaders,
            np.nan_to_num(self._width(leaders, WIDE), posinf=0) + leaders.resolution + 1e-300,
        )

    def _plan_hessian(self, state: State) -> Round:
        rows, leaders, width = self._hessian_stencil(state)
        dim = self._geometry.dim
        ways = np.broadcast_to(np.eye(dim), (len(leaders), dim, dim))
        centers = curvature.stencil(
            self._geometry, verdict.answers(self.problem, state).center, ways, width
        )
        return self._pull(rows, leaders, centers, WIDE * 2e-3)

    def _advance_hessian(self, state: State, sums: Arrays) -> State:
        (_, batches), _, width = self._hessian_stencil(state)
        hessian = curvature.differences(_mean_pulls(sums), width)
        sampled = batches == [self._schedule.sample_blocks]
        read = (
            self._schedule.rows_in(np.unique(batches[0])) if sampled else self.problem.layout.n_rows
        )
        return self._after_answer(
            replace(
                state,
                statistics=state.statistics | {"hessian": hessian},
                rows_read=state.rows_read + read,
            )
        )


def _enter(state: State, phase: str) -> State:
    return replace(state, phase=phase, phase_rounds=0)


def _mean_pulls(sums: Arrays) -> np.ndarray:
    """V / Σw at each centre; NaN where a geodesic was not found."""
    weight = np.where(sums["max_failed_row"] > 0, np.nan, sums["weight"])
    return sums["V"] / weight[:, None]
