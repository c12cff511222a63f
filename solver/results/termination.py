"""Why a run stopped, and how far its answer can be trusted."""

import numpy as np

from georce.solver.descent import errors, rivalry
from georce.solver.phases import adaptive, descent, hessian, multistart
from georce.solver.phases.answers import Answers
from georce.solver.problem import Problem
from georce.solver.protocol import Status
from georce.solver.state import State

# If more than this share of the starts end apart, they cannot have seen every minimum.
CROWDED_SHARE = 0.7

CONVERGED = "The error estimate is within the tolerance."
CROWDED = (
    "The error estimate is within the tolerance, but for a local minimum: the starts led to "
    "{minima} different ones, so a lower one may well exist. Other values of solver.seed will "
    "look for it."
)
TIED = "Distinct points fit the data equally well, so there is no single {name}. This is one."
FLAT_OR_SADDLE = "The objective is flat or falls in some direction, so there is no single {name}."
NO_GEODESIC = (
    "No geodesic was found to row {row} (counted from 0): the curve leaves the region where the "
    "metric is finite and positive definite, or where the wind is weaker than the speed."
)
UNCHECKED = (
    "It stopped at round {rounds}, before it had finished looking for a second {name}. "
    "Allow more with solver.max_rounds."
)
PAPER = (
    "The paper's algorithm stopped farther from the true mean than the tolerance allows. "
    "Use solver.method auto for an exact one."
)
COARSE = "float32 is too coarse for this tolerance. Use float64, or a larger solver.tol."
ROUGH = (
    "The geodesics cannot be made accurate enough: the metric is not smooth (a ReLU, a singular "
    "wind), curves run into the edge of its chart, or the tolerance is near rounding. "
    "The error estimate is what was reached."
)
RAGGED = (
    "Some rows have a great many geodesics of nearly equal length, and every search finds a "
    "shorter one. The error estimate is how far the last search moved the {name}."
)
STALLED = (
    "No step lowers the objective, though its gradient has not vanished. The metric may not be "
    "smooth here, or some rows have more short geodesics than were tried."
)
OUT_OF_ROUNDS = "It stopped at round {rounds}. Allow more with solver.max_rounds."


def judge(problem: Problem, state: State, found: Answers) -> list[tuple[Status, str]]:
    """A status and a reason for each answer. The first rule that applies to it decides."""
    goal, everyone, settings = problem.goal(), state.candidates, problem.settings
    leaders, on_all_rows = rivalry.leaders(everyone), not state.sample
    is_sampled = state.average is not None and adaptive.is_converged(state.average, settings.tol)
    within = (found.error <= found.target) & (on_all_rows or is_sampled)
    softness, hold = hessian.softness(problem, leaders), goal.objective.hold(leaders.sums)
    exempt = (
        errors.bounds(goal, leaders).useful
        | errors.coincide(leaders)
        | (hold > -errors.STRICT_HOLD)
    )
    flat = ~exempt & (softness < errors.FLAT)
    failed, inexact = leaders.failed_row > 0, leaders.shortfall > 0
    stalled = leaders.rejections >= errors.MOST_REJECTIONS
    at_rest = (errors.standing(goal, leaders).converged | (stalled & flat)) & on_all_rows & ~failed
    ragged = descent.unsearched(problem, state, leaders) > 0
    waiting = (
        np.isin(leaders.group, everyone.group[errors.standing(goal, everyone).moving]) & on_all_rows
    )
    unchecked = waiting | (~exempt & np.isnan(softness)) | multistart.contested(problem, state)
    unchecked |= multistart.may_hop(problem, state, leaders) & on_all_rows
    tied = np.bincount(everyone.group)[leaders.group] > 1
    starts = 1 + problem.schedule.starts
    crowded = problem.layout.n_groups is None and state.minima > CROWDED_SHARE * starts
    always = np.ones(len(tied), bool)
    rules: list[tuple[np.ndarray, Status, str]] = [
        (failed & (~within | flat), "not_converged", NO_GEODESIC),
        (at_rest & ~ragged & ~waiting & tied, "not_unique", TIED),
        (at_rest & (flat | (np.abs(hold) <= errors.STRICT_HOLD)), "not_unique", FLAT_OR_SADDLE),
        (within & unchecked, "not_converged", UNCHECKED),
        (within & crowded, "converged", CROWDED),
        (within, "converged", CONVERGED),
        (always & problem.paper, "not_converged", PAPER),
        (at_rest & ragged & (leaders.searches >= descent.MOST_SEARCHES), "not_converged", RAGGED),
        (inexact & (settings.precision == "float32"), "not_converged", COARSE),
        (inexact & errors.standing(goal, leaders).stuck, "not_converged", ROUGH),
        (stalled, "not_converged", STALLED),
        (always, "not_converged", OUT_OF_ROUNDS),
    ]
    first = np.argmax([applies for applies, _, _ in rules], axis=0).tolist()
    facts = {"name": settings.statistic, "rounds": state.rounds, "minima": state.minima}
    return [
        (rules[rule][1], rules[rule][2].format(row=int(row) - 1, **facts))
        for rule, row in zip(first, leaders.failed_row.tolist(), strict=True)
    ]
