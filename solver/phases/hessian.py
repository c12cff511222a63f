"""Estimates the Hessian by central differences of the pull: whole, or by Lanczos steps.

It is that of half the mean squared distance, in an orthonormal frame, so it is the identity in
flat space. Its smallest eigenvalue turns a gradient into an error, and tells a flat minimum.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from georce.geometry.backend import linalg
from georce.solver import points, records
from georce.solver.descent import errors, steps
from georce.solver.descent.candidates import LARGEST_HESSIAN, ROUGHEST, Candidates, Curvature
from georce.solver.geodesic.terms import SAFETY
from georce.solver.problem import Problem
from georce.solver.protocol import Round
from georce.solver.queries.descend import Descended
from georce.solver.state import State

# A mean that is still travelling after this many measurements is not near a smooth minimum.
MOST_MEASUREMENTS = 6
# One is stale after a way of this share of the spread times the smallest eigenvalue.
STALE = 0.3
# Below this eigenvalue, as a share of flat space's, a sample's Hessian is mostly noise.
# No step trusts one below the second, which would stretch it fifty times.
TOO_SOFT, SOFTEST_TRUSTED = 0.1, 0.02
# Half-widths of the differences, as shares of the spread. The wide one averages over the kinks of
# single rows. The narrow ones see this very minimum, and depend on how exact the logarithms are.
WIDE, NARROW, NARROW_IN_CLOSED_FORM = 0.03, 2e-4, 1e-6
# Geodesics are good to this share of the half-width, so that a flat direction shows as one.
NOISE = 2 * errors.FLAT


def softness(problem: Problem, candidates: Candidates) -> np.ndarray:
    """The smallest eigenvalue as a share of flat space's; NaN if it has not been measured."""
    return candidates.curvature.softest / errors.flat_curvature(problem.goal(), candidates)


def due(problem: Problem, state: State) -> np.ndarray:
    """Where the stop rule lacks an eigenvalue, or a cheap measurement will save a full pass."""
    goal, candidates, curvature = problem.goal(), state.candidates, state.candidates.curvature
    known = errors.bounds(goal, candidates)
    share = np.nan_to_num(softness(problem, candidates), nan=1)
    saves = bool(state.sample) and curvature.hessian.size > 0
    is_loose = (known.upper - known.lower > errors.NEWTON_GAIN) | (not problem.manifold.closed_form)
    wanted = ~known.useful | (saves & is_loose)
    stale = curvature.drift > STALE * candidates.spread * np.clip(share, errors.FLAT, 1)
    if not _has_sample(problem):
        wanted &= not state.sample
        stale |= curvature.drift > STALE * goal.objective.clearance(candidates.sums)
    elif not state.sample:
        if problem.manifold.costly_metric:  # its small sample cannot tell nearer points apart
            stale &= curvature.drift > SAFETY * problem.schedule.doubt * candidates.spread
        stale |= (share < TOO_SOFT) & curvature.sampled
    is_smooth = ~errors.coincide(candidates) & np.isinf(goal.objective.hold(candidates.sums))
    wanted &= candidates.evaluated & is_smooth & ~errors.swamped(goal, candidates)
    return wanted & stale & (state.measurements < MOST_MEASUREMENTS)


def plan(problem: Problem, state: State) -> Round:
    probed, sample, ways, width = _stencil(problem, state, due(problem, state))
    noise = errors.NEWTON_GAIN if sample else np.clip(3 * problem.settings.tol, NOISE, WIDE)
    return plan_differences(problem, state, sample, probed, ways, width, noise)


def absorb(problem: Problem, state: State, answer: Any) -> State:
    chosen = due(problem, state)
    probed, sample, ways, width = _stencil(problem, state, chosen)
    responses, failed_row = differences(answer, width)
    probes = np.stack([ways, np.nan_to_num(responses)])
    probes = probes if state.probes is None else np.concatenate([state.probes, probes], axis=2)
    # A probe that left the chart measures nothing, and the verdict will say so.
    probed = probed._replace(failed_row=np.maximum(probed.failed_row, failed_row))
    state = replace(state, rows_read=state.rows_read + (0 if sample else problem.layout.n_rows))
    if probes.shape[2] < min(problem.manifold.dim, LARGEST_HESSIAN):
        return replace(
            state, candidates=records.put(state.candidates, chosen, probed), probes=probes
        )
    curvature = from_probes(problem, probed, probes)._replace(
        sampled=np.full(len(width), sample > 0)
    )
    probed = probed._replace(curvature=curvature)
    probed = probed if problem.median else steps.aim(problem.goal(), probed)
    candidates = records.put(state.candidates, chosen, probed)
    return replace(state, candidates=candidates, probes=None, measurements=state.measurements + 1)


def plan_differences(
    problem: Problem,
    state: State,
    sample: int,
    probed: Candidates,
    ways: np.ndarray,
    width: np.ndarray,
    noise: float,
) -> Round:
    """The sums at ±`width` from each centre along each of its `ways`, to `noise` of that width."""
    moves = np.stack([ways, -ways], axis=2) * width[:, None, None, None]
    copies = records.take(probed, np.arange(len(width)).repeat(2 * ways.shape[1]))
    centers = points.retract(problem.manifold, copies.center, moves.reshape(len(copies.group), -1))
    accuracy = noise * np.fmin(width / probed.spread, 1).min()
    if not problem.in_memory(sample):
        return problem.evaluate(problem.schedule.everything, centers, copies.group, accuracy)
    # Under their own serial numbers, the copies start from the centre's curves.
    curves = state.curves if sample == state.sample else None
    copies = copies.restarted(centers)._replace(accuracy=np.full(len(centers), accuracy))
    searching = np.full(len(centers), curves is None and problem.has_rival_curves)
    return problem.descend(sample, copies, curves, searching, steps=1)


def differences(answer: Any, width: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Hessian times each way, NaN where a curve failed; and the row of such a curve."""
    if isinstance(answer, Descended):
        V, failed_row = answer.candidates.sums.V, answer.candidates.failed_row
    else:
        V, failed_row = answer.sums.averaged().V, answer.sums.failed_row
    pairs = np.where(failed_row[:, None] > 0, np.nan, V).reshape(len(width), -1, 2, V.shape[1])
    responses = (pairs[:, :, 1] - pairs[:, :, 0]) / (2 * width[:, None, None])
    return responses, failed_row.reshape(len(width), -1).max(axis=1)


def _has_sample(problem: Problem) -> bool:
    """Kept curves measure this very minimum, where a sample's wide differences may span several.

    For a network, that would take several times as long as all the rest.
    """
    schedule = problem.schedule
    return bool(schedule.sample) and (not schedule.fits_one_task or problem.manifold.costly_metric)


def _stencil(
    problem: Problem, state: State, chosen: np.ndarray
) -> tuple[Candidates, int, np.ndarray, np.ndarray]:
    """Who is being measured, on which sample, in which directions, and over what half-widths."""
    probed = records.take(state.candidates, chosen)
    is_trusted = state.sample or not (softness(problem, probed) < TOO_SOFT).any()
    sample = problem.schedule.sample if _has_sample(problem) and is_trusted else 0
    inexact = problem.settings.precision == "float32" or probed.shortfall.any()
    if _has_sample(problem) or inexact or (probed.sums.error > ROUGHEST * probed.spread).any():
        share = WIDE
    elif problem.closed_form:
        share = NARROW_IN_CLOSED_FORM
    else:
        share = float(np.clip(np.sqrt(problem.settings.tol) / 2, NARROW, WIDE))
    width = share * probed.spread
    if not _has_sample(problem):
        width = np.minimum(width, problem.objective.clearance(probed.sums) / 10)
    ways = _directions(len(width), problem.manifold.dim, state.probes)
    return probed, sample, ways, np.maximum(width, probed.resolution / NOISE)


def _directions(count: int, dim: int, probes: np.ndarray | None) -> np.ndarray:
    """All axes; or else the next Lanczos vector, with full reorthogonalisation."""
    if dim <= LARGEST_HESSIAN:
        return np.broadcast_to(np.eye(dim), (count, dim, dim))
    if probes is None:
        return np.broadcast_to(linalg.generic_direction(dim), (count, 1, dim))
    known, last = probes[0], probes[1, :, -1]
    # A trace of a fresh direction carries on where the Krylov space has closed.
    trace = 1e-6 * (np.linalg.norm(last, axis=1, keepdims=True) + 1e-6)
    new = last + trace * linalg.generic_direction(dim, known.shape[1])
    for _ in range(2):
        new = new - np.einsum("ak,akd->ad", np.einsum("akd,ad->ak", known, new), known)
    return (new / np.linalg.norm(new, axis=1, keepdims=True))[:, None]


def from_probes(problem: Problem, probed: Candidates, probes: np.ndarray) -> Curvature:
    """By Rayleigh–Ritz on the directions that were probed."""
    projected = np.einsum("akd,ald->akl", *probes)
    values, vectors = np.linalg.eigh((projected + projected.transpose(0, 2, 1)) / 2)
    curvature = probed.curvature._replace(softest=values[:, 0], drift=np.zeros(len(values)))
    if not curvature.hessian.size:
        return curvature
    floor = SOFTEST_TRUSTED * errors.flat_curvature(problem.goal(), probed)[:, None]
    hessian = np.einsum("aik,ak,ajk->aij", vectors, np.maximum(np.abs(values), floor), vectors)
    return curvature._replace(hessian=hessian, moved=0 * curvature.moved)
