"""Reads a state for the user, as the solution that it holds."""

from dataclasses import replace
from typing import Any

import numpy as np

from georce.solver import points, records
from georce.solver.adaptive import algorithm2
from georce.solver.problem import Problem
from georce.solver.protocol import WEIGHTLESS, Solution, Verdict
from georce.solver.results import statistics, termination
from georce.solver.results.answers import Answers, answers
from georce.solver.state import State


def solution(problem: Problem, state: State) -> Solution:
    found = answers(problem, state)
    return assembled(problem, state, found, termination.judge(problem, state, found))


def unfinished(problem: Problem, state: State, found: Answers, reason: str) -> Solution:
    """Only where there is one minimum can a run know this early that it is at the lowest."""
    facts = problem.manifold.facts
    is_alone = facts.model_curvature == 0 or (facts.has_one_mean and problem.objective.power == 2)
    verdict = Verdict("not_converged", reason, "proved" if is_alone else "local")
    state = replace(state, moments=None)  # they may lack what is now asked for
    return replace(
        assembled(problem, state, found, [verdict] * len(found.group)), is_unfinished=True
    )


def assembled(problem: Problem, state: State, found: Answers, judged: list[Verdict]) -> Solution:
    """With an entry for every group, also those that have no answer."""
    manifold, count, sums = problem.manifold, problem.n_groups, state.moments
    method = problem.settings.method
    means = np.full((count, manifold.coordinates.width), np.nan)
    means[found.group] = points.encode(manifold, found.center)
    means = means.reshape(count, *manifold.coordinates.shape)
    variances, errors = np.full(count, np.nan), np.full(count, np.inf)
    variances[found.group] = np.where(np.isfinite(found.energy), found.energy, np.nan)
    if sums is not None:
        variances[found.group] = np.where(sums.failures, np.nan, sums.energy / sums.weight)
    errors[found.group] = np.nan_to_num(found.error, nan=np.inf, posinf=np.inf)
    verdicts = [WEIGHTLESS] * count
    for group, verdict in zip(found.group, judged, strict=True):
        verdicts[group] = verdict
    details = _details(problem, state, found.group, means)
    return Solution(
        means=means,
        variances=variances,
        error_estimates=errors,
        statuses=[each.status for each in verdicts],
        reasons=[each.reason for each in verdicts],
        minima=[each.minimum for each in verdicts],
        rounds=state.rounds,
        rows_read=state.rows_read,
        all_rows_read=not state.sample or algorithm2.has_read_all(problem, state),
        method=("adaptive" if state.average else "full") if method == "auto" else method,
        geodesics="closed_form" if problem.closed_form and not problem.paper else "georce",
        details=details,
        notes=statistics.warnings_about(details.get("confidence")),
    )


def _details(
    problem: Problem, state: State, groups: np.ndarray, means: np.ndarray
) -> dict[str, Any]:
    """As `result.json` has them. With groups, a statistic has an entry, or None, for each."""
    extras, moments, details = problem.extras, state.moments, dict[str, Any]()
    if moments is None:
        return details
    pga: list[Any] = [None] * problem.n_groups
    regions = pga.copy()
    for place in np.flatnonzero(moments.failures == 0):
        own, group = records.take(moments._replace(outliers=None), place), groups[place]
        given = problem.manifold, means[group], own
        if extras.pga:
            pga[group] = statistics.principal_geodesics(*given, extras.pga)
        if extras.confidence and state.hessian is not None:
            regions[group] = statistics.confidence_region(
                *given, state.hessian[place], extras.confidence, problem.objective.power == 2
            )
    for key, entries, asked in (
        ("pga", pga, extras.pga),
        ("confidence", regions, extras.confidence),
    ):
        if asked:
            details[key] = entries[0] if problem.layout.n_groups is None else entries
    if extras.per_point and moments.outliers is not None:
        details["outliers"] = statistics.outliers(moments.outliers)
    if state.printed is not None:
        details["paper"] = {
            "algorithm": 1 if problem.settings.batch_size is None else 2,
            "iterations": int(state.printed.iterations),
            "met_its_stop_rule": bool(state.printed.criterion <= problem.settings.tol),
            "discrete_energy": float(state.printed.energy),
        }
    return details
