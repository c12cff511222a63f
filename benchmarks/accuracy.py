"""True errors, and timed runs of georce."""

import hashlib
import sys
from typing import Any

import numpy as np

import georce
from benchmarks import timing
from benchmarks.cases import RESULTS
from benchmarks.oracles import Truth
from benchmarks.problems import Problem

TOLERANCE = 1e-6
# Without a closed form the truth is our own solve, this much tighter than the run that it judges.
TIGHTER = 1e-3


def true_error(
    problem: Problem, points: np.ndarray, mean: np.ndarray, tol: float = TOLERANCE
) -> float | None:
    """The distance to the true mean, as a share of the points' RMS distance from it."""
    truth = _truth(problem, points, TIGHTER * tol)
    if truth is None or not np.isfinite(mean).all():
        return None
    if problem.oracle:
        return problem.oracle.distance(truth.mean, mean) / truth.spread
    # The two are so close that the metric is constant between them.
    return float(np.sqrt(problem.metric.square(truth.mean, mean - truth.mean))) / truth.spread


def _truth(problem: Problem, points: np.ndarray, tol: float) -> Truth | None:
    """It takes longer than what it judges, so it is kept, under a digest of the points."""
    digest = hashlib.sha256(np.ascontiguousarray(points).data).hexdigest()[:16]
    path = RESULTS / "truths" / f"{problem.name}-{digest}-{tol:.0e}.npz"
    if not path.exists():
        if problem.oracle:
            truth = problem.oracle.truth(points)
        else:
            result = georce.frechet_mean(points, problem.space, tol=tol)
            if result.status != "converged":
                print(f"{problem.name} has no true mean: {result.reason}", file=sys.stderr)
                return None
            truth = Truth(result.mean, result.variance**0.5)
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez(path, **truth._asdict())
    with np.load(path) as saved:
        return Truth(saved["mean"], float(saved["spread"]))


def time_georce(
    problem: Problem,
    points: np.ndarray,
    tol: float = TOLERANCE,
    repeats: int = timing.REPEATS,
    **options: Any,
) -> tuple[np.ndarray, timing.Run]:
    result, run = timing.warm(
        lambda: georce.frechet_mean(points, problem.space, tol=tol, **options), repeats
    )
    return result.mean, run | {
        "points": len(points),
        "tol": tol,
        "status": result.status,
        "reason": result.reason,
        "rounds": result.rounds,
        "passes": result.rows_read / len(points),
    }
