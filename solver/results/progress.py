"""Reads a state for the user while it runs: its figures, and the work that is left."""

from dataclasses import replace
from typing import Any

import numpy as np

from georce.solver.adaptive import algorithm2, plan
from georce.solver.descent import comparison
from georce.solver.descent.sums import Sums
from georce.solver.problem import PASSES, Problem
from georce.solver.protocol import Progress
from georce.solver.results import moments
from georce.solver.results.answers import answers
from georce.solver.state import State


def progress(problem: Problem, state: State) -> list[Progress]:
    """One for each step that the last round counted, and at least one."""
    printed, average, readings = state.printed, state.average, state.readings
    steps: list[tuple[Any, ...]] = [()]
    if state.phase == "paper" and printed is not None and printed.step is not None:
        steps = [(printed.energy, np.linalg.norm(printed.step), np.nan, np.nan, printed.alpha)]
    elif readings is not None and len(readings.energy) and not state.sample and state.rounds:
        steps = [(*reading, 1) for reading in zip(*readings, strict=True)]
        if problem.layout.n_groups is None:
            sums = comparison.leaders(state.candidates).sums
            steps[-1] += (np.linalg.norm(sums.V), *_figures(sums))
    elif average is not None and average.models and state.rounds == average.updates:
        target = problem.settings.tol * average.energy**0.5
        figures = average.energy, average.step, average.error, target, average.alpha
        steps = [(*figures, average.V_norm, *_figures(average.whole.batch.sums.averaged()))]
    found = [
        Progress(
            state.phase,
            state.rounds - later,
            state.rows_read - later * problem.layout.n_rows,
            *(float(value) if np.isfinite(value) else None for value in figures),
        )
        for later, figures in zip(range(len(steps))[::-1], steps, strict=True)
    ]
    due, left = _round_rows(problem, state), rows_left(problem, state)
    return [*found[:-1], replace(found[-1], round_rows=due, rows_left=left)]


def _round_rows(problem: Problem, state: State) -> int:
    if state.phase == "adaptive":
        due = plan.next_update(problem, state.candidates, state.average)
        return due.stop - due.start
    return problem.layout.n_rows * (state.phase == "statistics" or not state.sample)


def rows_left(problem: Problem, state: State) -> float | None:
    """How many rows the run is likely to read yet. None where that cannot be told."""
    count = problem.layout.n_rows
    outputs = count * (moments.are_due(problem, state) + moments.lacks_hessian(problem, state))
    if state.phase == "done":
        return 0
    if state.phase == "paper":
        return None
    if state.phase in ("statistics", "confidence"):
        return outputs
    if algorithm2.is_averaging(state) and state.average.probe is not None:
        return outputs + plan.rows_left(problem, state.candidates, state.average)
    if state.sample or not state.candidates.evaluated.any():
        return outputs + min(
            PASSES * count, plan.needed_rows(problem) if problem.is_one_mean else np.inf
        )
    # Each pass gains about two digits.
    found = answers(problem, state)
    digits = np.log10(np.nanmax(np.fmin(found.error / found.target, 1 / problem.settings.tol)))
    return outputs + count * max(np.ceil(np.nan_to_num(digits) / 2), 1)


def _figures(sums: Sums) -> np.ndarray:
    """The extreme eigenvalues of W, and the error of V."""
    return np.r_[np.linalg.eigvalsh(np.nan_to_num(sums.W[0]))[[0, -1]], sums.error]
