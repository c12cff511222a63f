"""Reads a state: the answer, how far it can be trusted, and why the run stopped."""

from typing import Any, NamedTuple

import numpy as np

from georce.solver import averaging, curvature, paper, points, rivals, search, statistics, trails
from georce.solver.descent import FLAT, MOST_REJECTIONS, STRICT_HOLD, length
from georce.solver.problem import Problem
from georce.solver.protocol import Progress, Solution, Status
from georce.solver.state import State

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


class Answers(NamedTuple):
    """The best point of each group that has any weight."""

    group: np.ndarray
    center: np.ndarray
    energy: np.ndarray
    error: np.ndarray
    target: np.ndarray


def _is_sampling(state: State) -> bool:
    return state.on_sample and "gain" in state.average


def _own_answers(problem: Problem, state: State) -> Answers:
    leaders = rivals.leaders(state.candidates)
    if _is_sampling(state):
        energy = np.array([averaging.energy(state.average)])
        center, error = averaging.center(problem, state), state.average["error"][None]
        return Answers(leaders.group, center, energy, error, problem.settings.tol * np.sqrt(energy))
    estimate, target = problem.descent.estimate(leaders), problem.target(leaders)
    # An unchecked step is taken only when it is the last, small one.
    steps = (estimate.ahead <= target) & (
        (estimate.ahead < estimate.here) | (estimate.here > target)
    )
    gain = 0 if problem.median else leaders.gain
    energy = np.maximum(leaders.energy - steps * gain, 0)
    center = np.where(steps[:, None], leaders.trial, leaders.center)
    error = np.where(steps, estimate.ahead, estimate.here) + trails.unsearched(problem, leaders)
    return Answers(leaders.group, center, energy, error, target)


def answers(problem: Problem, state: State) -> Answers:
    """For `method: paper`, its own point, with the distance to ours as the error."""
    found = _own_answers(problem, state)
    if not problem.paper:
        return found
    center = paper.center(problem.geometry, state.paper["y"])
    gap = points.separation(problem.geometry, found.center, center)
    return found._replace(center=center, error=found.error + gap)


def progress(problem: Problem, state: State) -> Progress:
    known: dict[str, Any] = {}
    leaders = rivals.leaders(state.candidates)
    if state.phase == "paper" and "step" in state.paper:
        known = {"energy": state.paper["energy"], "alpha": state.paper["alpha"]}
        known["step"] = np.linalg.norm(state.paper["step"])
    elif "gain" in state.average and (state.on_sample or np.isinf(leaders.objective).all()):
        known = {key: state.average[key] for key in ("step", "alpha")}
        known |= {
            "energy": averaging.energy(state.average),
            "error_estimate": state.average["error"],
        }
        known["target"] = problem.settings.tol * np.sqrt(known["energy"])
    elif not state.on_sample and np.isfinite(leaders.objective).any():
        found, usable = _own_answers(problem, state), np.isfinite(leaders.objective)
        worst = np.argmax(np.where(usable, found.error / np.maximum(found.target, 1e-300), -1))
        known = {
            "energy": found.energy[usable].mean(),
            "step": length(leaders.step)[worst],
            "alpha": 1,
        }
        known |= {"error_estimate": found.error[worst], "target": found.target[worst]}
    finite = {key: float(value) for key, value in known.items() if np.isfinite(value)}
    return Progress(state.phase, state.rounds, state.rows_read, **finite)


def _is_crowded(problem: Problem, state: State) -> bool:
    """Whether so few starts agreed with each other that they cannot have seen every minimum."""
    starts = 1 + problem.schedule.rivals
    return problem.layout.n_groups is None and state.minima > CROWDED_SHARE * starts


def _judge(problem: Problem, state: State, found: Answers) -> list[tuple[Status, str]]:
    """The first rule that applies to a group decides."""
    everyone, settings = state.candidates, problem.settings
    leaders, on_all_rows = rivals.leaders(everyone), not state.on_sample
    within = found.error <= found.target
    within &= on_all_rows or averaging.is_converged(state.average, settings.tol)
    softness = curvature.softest(leaders) / problem.descent.flat_space_curvature(leaders)
    bounded = curvature.bounds(problem.geometry, leaders, problem.median).useful
    exempt = bounded | problem.descent.settled_on_rows(leaders)
    flat = ~exempt & (softness < FLAT)
    failed, inexact = leaders.failed_row > 0, leaders.shortfall > 0
    at_rest = problem.converged(leaders) | ((leaders.rejections >= MOST_REJECTIONS) & flat)
    at_rest &= on_all_rows & ~failed
    ragged = trails.unsearched(problem, leaders) > 0
    waiting = np.isin(leaders.group, everyone.group[problem.unfinished(everyone)]) & on_all_rows
    unchecked = waiting | (~exempt & np.isnan(softness))
    unchecked |= search.lacks_rivals(problem, state) & search.contested(problem, state)
    unchecked |= search.to_hop(problem, leaders) & on_all_rows
    tied = np.bincount(everyone.group)[leaders.group] > 1
    always = np.ones(len(leaders), bool)
    rules: list[tuple[np.ndarray, Status, str]] = [
        (failed & (~within | flat), "not_converged", NO_GEODESIC),
        (at_rest & ~ragged & ~waiting & tied, "not_unique", TIED),
        (at_rest & (flat | (np.abs(leaders.hold) <= STRICT_HOLD)), "not_unique", FLAT_OR_SADDLE),
        (within & unchecked, "not_converged", UNCHECKED),
        (within & _is_crowded(problem, state), "converged", CROWDED),
        (within, "converged", CONVERGED),
        (always & problem.paper, "not_converged", PAPER),
        (at_rest & ragged, "not_converged", RAGGED),
        (inexact & (settings.precision == "float32"), "not_converged", COARSE),
        (inexact & problem.stuck(leaders), "not_converged", ROUGH),
        (leaders.rejections >= MOST_REJECTIONS, "not_converged", STALLED),
        (always, "not_converged", OUT_OF_ROUNDS),
    ]
    first = np.argmax([applies for applies, _, _ in rules], axis=0).tolist()
    return [
        (
            rules[rule][1],
            rules[rule][2].format(
                name=settings.statistic, rounds=state.rounds, row=row, minima=state.minima
            ),
        )
        for rule, row in zip(first, (leaders.failed_row - 1).astype(int).tolist(), strict=True)
    ]


def solution(problem: Problem, state: State) -> Solution:
    geometry, count, sums = problem.geometry, problem.n_groups, state.statistics
    found = answers(problem, state)
    means = np.full((count, geometry.coordinates.width), np.nan)
    means[found.group] = points.encode(geometry, found.center)
    means = means.reshape(count, *geometry.coordinates.shape)
    variances, errors = np.full(count, np.nan), np.full(count, np.inf)
    variances[found.group] = np.where(np.isfinite(found.energy), found.energy, np.nan)
    if sums:
        variances[found.group] = np.where(
            sums["max_failed_row"] > 0, np.nan, sums["energy"] / sums["weight"]
        )
    errors[found.group] = np.nan_to_num(found.error, nan=np.inf, posinf=np.inf)
    verdicts: list[tuple[Status, str]] = [("not_converged", "All its rows have weight 0.")] * count
    for group, judged in zip(found.group.tolist(), _judge(problem, state, found), strict=True):
        verdicts[group] = judged
    method = problem.settings.method
    return Solution(
        means=means,
        variances=variances,
        error_estimates=errors,
        statuses=[status for status, _ in verdicts],
        reasons=[reason for _, reason in verdicts],
        rounds=state.rounds,
        rows_read=state.rows_read,
        all_rows_read=not state.on_sample,
        method=("adaptive" if state.average else "full") if method == "auto" else method,
        geodesics="closed_form" if problem.closed_form and not problem.paper else "georce",
        details=_details(problem, state, found.group, means),
    )


def _details(
    problem: Problem, state: State, groups: np.ndarray, means: np.ndarray
) -> dict[str, Any]:
    """With groups, a statistic is a list with an entry, or None, for each."""
    extras, sums, details = problem.extras, state.statistics, dict[str, Any]()
    makers: dict[str, tuple[Any, Any]] = {
        "pga": (statistics.principal_geodesics, extras.pga),
        "confidence": (statistics.confidence_region, extras.confidence),
    }
    for key, (make, option) in makers.items():
        if not option:
            continue
        entries: list[Any] = [None] * problem.n_groups
        for place, group in enumerate(groups):
            own = {name: values[place] for name, values in sums.items() if name != "top_outliers"}
            if not own["max_failed_row"]:
                entries[group] = make(problem.geometry, means[group], own, option)
        details[key] = entries[0] if problem.layout.n_groups is None else entries
    if extras.per_point:
        details["outliers"] = statistics.outliers(sums)
    if problem.paper:
        details["paper"] = {
            "algorithm": 1 if problem.settings.batch_size is None else 2,
            "iterations": int(state.paper["iterations"]),
            "met_its_stop_rule": bool(state.paper["criterion"] <= problem.settings.tol),
            "discrete_energy": float(state.paper["energy"]),
        }
    return details
