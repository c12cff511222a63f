"""What is known of the objective's Hessian: bounds from the geometry, and measurements.

The Hessian is that of half the mean squared distance, in an orthonormal frame, so it is the
identity in flat space. W is not the Hessian: it only preconditions.
"""

from dataclasses import replace
from math import inf, pi, sqrt
from typing import NamedTuple

import numpy as np

from georce.geometry.backend import linalg
from georce.geometry.manifold import Manifold
from georce.solver import points
from georce.solver.protocol import Arrays
from georce.solver.state import Candidates

# Up to this dimension the whole Hessian is measured in one round. Above it, this many rounds of
# Lanczos find its extreme eigenvalues.
LARGEST_MEASURED = 12
# A lower bound smaller than this is true but too weak to stop on.
USEFUL_BOUND = 0.3


class Bounds(NamedTuple):
    """The Hessian's eigenvalues lie between `lower` and `upper` where `useful`."""

    convex: np.ndarray  # whether theory rules out a second minimum
    useful: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def bounds(geometry: Manifold, candidates: Candidates, median: bool) -> Bounds:
    """By Hessian comparison, with x cot x ≥ 1 − x²/(3 − 3x²/π²) and x coth x ≤ 1 + min(x, x²/3)."""
    nowhere, ones = np.zeros(len(candidates), bool), np.ones(len(candidates))
    if geometry.curvature is None:
        return Bounds(nowhere, nowhere, ones, ones)
    negative, positive = max(-geometry.curvature[0], 0), max(geometry.curvature[1], 0)
    radius = min(geometry.injectivity_radius, pi / sqrt(positive) if positive else inf) / 2
    convex = candidates.reach < radius
    energy, reach = np.where(convex, candidates.energy, 0), np.where(convex, candidates.reach, 0)
    lower = 1 - positive * energy / (3 - 3 * positive * reach**2 / pi**2)
    upper = 1 + np.minimum(negative * energy / 3, np.sqrt(negative * energy))
    return Bounds(convex, convex & (lower > USEFUL_BOUND) & (not median), lower, upper)


def probe_count(dim: int) -> int:
    return min(dim, LARGEST_MEASURED)


def probe_rounds(dim: int) -> int:
    return 1 if dim <= LARGEST_MEASURED else LARGEST_MEASURED


def directions(candidates: Candidates, turn: int) -> np.ndarray:
    """The directions to measure in this turn, shaped (candidates, directions, dim)."""
    count, dim = candidates.V.shape
    if dim <= LARGEST_MEASURED:
        return np.broadcast_to(np.eye(dim), (count, dim, dim))
    fresh = np.broadcast_to(linalg.generic_direction(dim, turn), (count, dim))
    if turn == 0:
        return fresh[:, None]
    known, last = candidates.probes[:, :turn], candidates.responses[:, turn - 1]
    # A trace of a fresh direction carries on where the Krylov space has closed.
    new = last + 1e-6 * (np.linalg.norm(last, axis=1, keepdims=True) + 1e-6) * fresh
    for _ in range(2):
        new = new - np.einsum("ak,akd->ad", np.einsum("akd,ad->ak", known, new), known)
    return (new / np.linalg.norm(new, axis=1, keepdims=True))[:, None]


def stencil(
    geometry: Manifold, centers: np.ndarray, ways: np.ndarray, width: np.ndarray
) -> np.ndarray:
    """The points at ±`width` from each centre along each of its `ways`, centre by centre."""
    steps = np.stack([ways, -ways], axis=2) * width[:, None, None, None]
    repeated = np.repeat(centers, 2 * ways.shape[1], axis=0)
    return points.retract(geometry, repeated, steps.reshape(len(repeated), -1))


def differences(sums: Arrays, width: np.ndarray) -> np.ndarray:
    """The Hessian times each way, from the sums at a `stencil`; NaN where a curve failed."""
    pulls = sums["V"] / np.where(sums["max_failed_row"] > 0, np.nan, sums["weight"])[:, None]
    pairs = pulls.reshape(len(width), -1, 2, pulls.shape[1])
    return (pairs[:, :, 1] - pairs[:, :, 0]) / (2 * width[:, None, None])


def record(
    candidates: Candidates, turn: int, ways: np.ndarray, responses: np.ndarray
) -> Candidates:
    """With this turn's measurements stored."""
    probes, stored = candidates.probes.copy(), candidates.responses.copy()
    probes[:, turn : turn + ways.shape[1]] = ways
    stored[:, turn : turn + ways.shape[1]] = responses
    return replace(candidates, probes=probes, responses=stored)


def spectrum(candidates: Candidates) -> tuple[np.ndarray, np.ndarray]:
    """The k measured eigenvalues of each candidate, rising, and their directions (k, dim)."""
    projected = np.einsum("akd,ald->akl", candidates.probes, candidates.responses)
    values, rotations = np.linalg.eigh((projected + projected.transpose(0, 2, 1)) / 2)
    return values, np.einsum("akl,akd->ald", rotations, candidates.probes)


def softest(candidates: Candidates) -> np.ndarray:
    """The smallest measured eigenvalue; NaN where none has been measured."""
    values = np.full(len(candidates), np.nan)
    measured = np.isfinite(candidates.drift)
    if measured.any():
        values[measured] = spectrum(candidates.take(measured))[0][:, 0]
    return values


def solve(candidates: Candidates, vectors: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """H⁻¹·vectors: by the measured Hessian, kept above `floor`, where there is one; else by W."""
    typical = np.where(candidates.stiffness > 0, candidates.stiffness, candidates.W)
    typical = np.where(typical > 0, typical, 1)
    result = vectors / typical[:, None]
    measured = np.isfinite(candidates.drift)
    if measured.any():
        values, ways = spectrum(candidates.take(measured))
        gains = 1 / np.maximum(np.abs(values), floor[measured, None]) - 1 / typical[measured, None]
        along = np.einsum("akd,ad->ak", ways, vectors[measured])
        result[measured] += np.einsum("ak,akd->ad", gains * along, ways)
    return result
