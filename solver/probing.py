"""The rounds that measure the Hessian, by central differences of the pull."""

from dataclasses import replace

import numpy as np

from georce.solver import curvature
from georce.solver.descent import FLAT
from georce.solver.problem import ROUGHEST, Problem
from georce.solver.protocol import Arrays, Round
from georce.solver.state import Candidates, State
from georce.solver.trails import MOST_CACHED_ROWS

MOST_MEASUREMENTS = 6
# It is measured again after travelling this share of the spread times the smallest eigenvalue.
STALE = 0.3
# Where bounds pin the eigenvalues closer than this, a measurement would save no pass.
PINNED = 0.01
# Below this eigenvalue, as a share of flat space's, a sample's Hessian is too noisy to trust.
TOO_SOFT_FOR_A_SAMPLE = 0.1
# Half-widths of the differences, as shares of the spread. The wide one averages over the kinks of
# single rows. The narrow ones see this very minimum, and depend on how exact the geodesics are.
WIDE, NARROW, NARROW_IN_CLOSED_FORM = 0.03, 2e-4, 1e-6
# Geodesics are good to this share of the half-width: on a sample, and on all rows unless the
# tolerance is loose.
SAMPLE_NOISE, NOISE = 1e-2, 2e-3


def too_soft(problem: Problem, candidates: Candidates) -> np.ndarray:
    unit = problem.descent.flat_space_curvature(candidates)
    return curvature.softest(candidates) < TOO_SOFT_FOR_A_SAMPLE * unit


def _has_sample(problem: Problem, candidates: Candidates) -> bool:
    """Cached curves measure this very minimum; a sample's wide differences may span several."""
    cached = candidates.followed.any() and problem.layout.n_rows <= MOST_CACHED_ROWS
    return problem.schedule.has_sample and not cached


def unmeasured(problem: Problem, state: State) -> np.ndarray:
    """Where the stop rule lacks an eigenvalue, or a cheap measurement will save a full pass."""
    candidates, descent = state.candidates, problem.descent
    bounds = curvature.bounds(problem.geometry, candidates, problem.median)
    saves = state.on_sample and problem.geometry.dim <= curvature.LARGEST_MEASURED
    wanted = ~bounds.useful | (saves & (bounds.upper - bounds.lower > PINNED))
    wanted &= ~problem.swamped(candidates)
    share = np.nan_to_num(
        curvature.softest(candidates) / descent.flat_space_curvature(candidates), nan=1
    )
    stale = candidates.drift > STALE * np.sqrt(candidates.energy) * np.clip(share, FLAT, 1)
    if not _has_sample(problem, candidates):
        wanted &= not state.on_sample
        # A median's Hessian changes quickly near a row.
        stale |= candidates.drift > STALE * candidates.clearance
    elif not state.on_sample:
        stale |= (share < TOO_SOFT_FOR_A_SAMPLE) & (candidates.sampled > 0)
    return (
        wanted
        & stale
        & np.isfinite(candidates.objective)
        & ~descent.settled_on_rows(candidates)
        & np.isinf(candidates.hold)
    )


def begin(problem: Problem, state: State) -> State | None:
    """The state that starts a measurement, if one is due."""
    chosen, candidates = unmeasured(problem, state), state.candidates
    if state.measurements >= MOST_MEASUREMENTS or not chosen.any():
        return None
    # The sample serves unless it has already shown itself too noisy.
    sampled = state.on_sample or (
        _has_sample(problem, candidates) and not too_soft(problem, candidates).any()
    )
    if not candidates.probes.shape[1]:
        dim = problem.geometry.dim
        empty = np.zeros((len(candidates), curvature.probe_count(dim), dim))
        candidates = replace(candidates, probes=empty, responses=empty)
    drift, on_sample = (
        np.where(chosen, np.inf, candidates.drift),
        np.where(chosen, float(sampled), candidates.sampled),
    )
    candidates = replace(candidates, drift=drift, sampled=on_sample)
    return replace(state, candidates=candidates, measurements=state.measurements + 1).enter(
        "curvature"
    )


def is_under_way(problem: Problem, state: State) -> bool:
    return state.phase_rounds < curvature.probe_rounds(problem.geometry.dim)


def _probe(problem: Problem, state: State) -> tuple[np.ndarray, Candidates, np.ndarray, np.ndarray]:
    """Who is being measured, in which directions, and over what half-widths."""
    chosen = unmeasured(problem, state) & np.isinf(state.candidates.drift)
    probed = state.candidates.take(chosen)
    inexact = problem.settings.precision == "float32" or probed.shortfall.any()
    inexact = inexact or (probed.noise > ROUGHEST * np.sqrt(probed.energy)).any()
    if _has_sample(problem, probed) or inexact:
        share = WIDE
    elif problem.closed_form:
        share = NARROW_IN_CLOSED_FORM
    else:
        share = float(np.clip(np.sqrt(problem.settings.tol) / 2, NARROW, WIDE))
    width = share * np.sqrt(probed.energy)
    if not _has_sample(problem, probed):
        width = np.minimum(width, probed.clearance / 10)
    width = np.maximum(width, probed.resolution / NOISE)
    return chosen, probed, curvature.directions(probed, state.phase_rounds), width


def plan(problem: Problem, state: State) -> Round:
    _, probed, ways, width = _probe(problem, state)
    centers = curvature.stencil(problem.geometry, probed.center, ways, width)
    sampled = probed.sampled.any()
    rows = problem.schedule.sample() if sampled else problem.schedule.everything
    accuracy = (width / np.sqrt(probed.energy)).min() * (
        SAMPLE_NOISE if sampled else max(NOISE, min(3 * problem.settings.tol, WIDE))
    )
    return problem.pull(
        rows,
        probed,
        centers,
        problem.effort(float(accuracy), rough=bool(sampled)),
    )


def absorb(problem: Problem, state: State, sums: Arrays) -> State:
    chosen, probed, ways, width = _probe(problem, state)
    responses = curvature.differences(sums, width)
    # A probe that left the chart measures nothing, and the verdict will say so.
    lost = np.isnan(responses).any(axis=(1, 2))
    failed_row = np.where(
        lost, sums["max_failed_row"].reshape(len(probed), -1).max(axis=1), probed.failed_row
    )
    probed = curvature.record(
        replace(probed, failed_row=failed_row), state.phase_rounds, ways, np.nan_to_num(responses)
    )
    read = 0 if probed.sampled.any() else problem.layout.n_rows
    if state.phase_rounds + 1 == curvature.probe_rounds(problem.geometry.dim):
        probed = problem.descent.measured(probed)
    return replace(
        state, candidates=state.candidates.put(chosen, probed), rows_read=state.rows_read + read
    )
