"""Why a run stopped, and how far its answer can be trusted."""

import numpy as np

from georce.solver.adaptive import algorithm2
from georce.solver.descent import comparison, error
from georce.solver.methods import descent, hessian
from georce.solver.minima import hops, multistart, proof
from georce.solver.problem import Problem
from georce.solver.protocol import CONVERGED, Minimum, Status, Verdict
from georce.solver.results.answers import Answers
from georce.solver.state import State

# If more than this share of the starts end apart, they cannot have seen every minimum.
CROWDED_SHARE = 0.7

AT_ROUNDING = (
    "The tolerance is finer than float64 can hold this {name}. It is right to that rounding, "
    "which the error estimate gives."
)
CROWDED = (
    "This is a local minimum: the starts led to {minima} different ones, so a lower one is likely. "
    "A larger solver.starts, or another solver.seed, will look for it."
)
UNSEARCHED = "This is a local minimum, and solver.starts allows no search for a lower one."
CLUSTERED = (
    "This is a local minimum. Rows lie opposite it, which makes many others close by, and there "
    "are too many rows to try them. A larger solver.tol covers them all."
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
    "The error estimate is what was reached. A ReLU network can converge at solver.tol 0.05."
)
ILL_CONDITIONED = (
    "Rounding hides the {name} at this tolerance: some rows are too ill-conditioned, or too far "
    "from it, for float64. The error estimate is what was reached, and a larger "
    "solver.tol accepts it."
)
OVERFLOW = "The distance to row {row} (counted from 0) is beyond the range of floating point."
RAGGED = (
    "Some rows have a great many geodesics of nearly equal length, and every search finds a "
    "shorter one. The error estimate is how far the last search moved the {name}."
)
STALLED = (
    "No step lowers the objective, though its gradient has not vanished. The metric may not be "
    "smooth here, or some rows have more short geodesics than were tried."
)
OUT_OF_ROUNDS = "It stopped at round {rounds}. Allow more with solver.max_rounds."


def judge(problem: Problem, state: State, found: Answers) -> list[Verdict]:
    """A verdict on each answer. The first rule that applies to it decides."""
    goal, everyone, settings = problem.goal(), state.candidates, problem.settings
    is_rounded = found.error > settings.tol * found.energy**0.5
    if not (is_rounded.any() or problem.paper) and descent.is_settled(problem, state):
        return [Verdict("converged", CONVERGED, "proved")] * len(found.group)
    leaders, on_all_rows = comparison.leaders(everyone), not state.sample
    is_sampled = algorithm2.has_converged(problem, state)
    within = (found.error <= found.target) & (on_all_rows or is_sampled)
    least, hold = hessian.relative_least(problem, leaders), goal.objective.hold(leaders.sums)
    known, coincide = error.bounds(goal, leaders), error.coincide(leaders)
    exempt = known.useful | coincide | (hold > -error.STRICT_HOLD)
    flat = ~exempt & (least < error.FLAT) & ~error.swamped(goal, leaders)
    failed, inexact = leaders.failed_row > 0, leaders.excess_error > 0
    stalled = leaders.rejections >= error.MOST_REJECTIONS
    standing = error.standing(goal, leaders, error.estimate(goal, leaders))
    at_rest = (standing.converged | (stalled & flat)) & on_all_rows & ~failed
    ragged = descent.unsearched(problem, state, leaders) > 0
    waiting = np.isin(leaders.group, everyone.group[error.moving(goal, everyone)]) & on_all_rows
    unchecked = waiting | (~exempt & np.isnan(least)) | multistart.contested(problem, state)
    unchecked |= proof.due(problem, state) | hops.due(problem, state) & on_all_rows
    tied = np.bincount(everyone.group)[leaders.group] > 1
    is_open, starts = ~(known.proved | coincide), 1 + problem.schedule.starts
    clustered = leaders.search.clustered & bool(problem.manifold.closed_form)
    # A minimum that only one start found is as likely as not to have a lower one that none did.
    is_lone = ~leaders.search.confirmed & (leaders.search.minima > 1) & problem.closed_form
    local: list[tuple[np.ndarray, Status, str]] = [
        (within & is_open & (starts == 1), "not_unique", UNSEARCHED),
        (
            within & is_open & (is_lone | (leaders.search.minima > CROWDED_SHARE * starts)),
            "not_unique",
            CROWDED,
        ),
        (within & is_open & clustered & on_all_rows, "not_unique", CLUSTERED),
    ]
    always, is_closed = np.ones(len(tied), bool), problem.closed_form
    rules: list[tuple[np.ndarray, Status, str]] = [
        (failed & (~within | flat), "not_converged", OVERFLOW if is_closed else NO_GEODESIC),
        (at_rest & ~ragged & ~waiting & tied, "not_unique", TIED),
        (at_rest & (flat | (np.abs(hold) <= error.STRICT_HOLD)), "not_unique", FLAT_OR_SADDLE),
        (within & unchecked, "not_converged", UNCHECKED),
        *local,
        (within & is_rounded, "converged", AT_ROUNDING),
        (within, "converged", CONVERGED),
        (always & problem.paper, "not_converged", PAPER),
        (
            at_rest & ragged & (leaders.search.tries >= descent.MOST_SEARCHES),
            "not_converged",
            RAGGED,
        ),
        (inexact & (settings.precision == "float32"), "not_converged", COARSE),
        (inexact & standing.stuck, "not_converged", ILL_CONDITIONED if is_closed else ROUGH),
        (stalled & known.useful & is_closed, "not_converged", ILL_CONDITIONED),
        (stalled, "not_converged", STALLED),
        (always, "not_converged", OUT_OF_ROUNDS),
    ]
    # What a sample shows of the curvature's limits need not hold for the rows that it missed.
    space = problem.manifold.facts
    is_proved = ~is_open & (on_all_rows or space.model_curvature == 0 or space.has_one_mean)
    first, verdicts = np.argmax([applies for applies, _, _ in rules], axis=0).tolist(), []
    for place, (_, status, reason) in enumerate(rules[rule] for rule in first):
        is_local = status == "not_converged" or reason in (each[2] for each in local)
        minimum: Minimum = "proved" if is_proved[place] else "local" if is_local else "searched"
        row, minima = int(leaders.failed_row[place]) - 1, int(leaders.search.minima[place])
        facts = {"name": goal.objective.name, "rounds": state.rounds, "row": row, "minima": minima}
        verdicts.append(Verdict(status, reason.format(**facts), minimum))
    return verdicts
