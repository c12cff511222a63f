"""One timed mean by georce or by a peer, as its user would call it, with its true error."""

from functools import partial

import numpy as np

import georce
from benchmarks import environments, fits, timing
from benchmarks.accuracy import time_georce, true_error
from benchmarks.problems import Problem
from benchmarks.timing import Run

# These are in the environment `peers`, as georce's own tests need neither.
INSTALLED_APART = ("pyRiemann on torch", "morphomatics")


def measure(method: str, task: Problem, points: np.ndarray) -> Run:
    if method == "georce":
        mean, run = time_georce(task, points)
    elif method in INSTALLED_APART:
        mean, run = environments.fit("peers", "benchmarks.fits", method, points)
    else:
        mean, run = fits.timed(method, points)
    error = true_error(task, points, np.asarray(mean))
    return {"status": "stop rule"} | run | {"method": method, "points": len(points), "error": error}


def duel(peer: str, task: Problem, points: np.ndarray) -> list[Run]:
    """georce and a peer that is installed beside it, timed in turns."""
    ours, theirs = partial(georce.frechet_mean, points, task.space), fits.PEERS[peer](points)
    result, mean = ours(), theirs()
    found = ("georce", result.mean, result.status), (peer, mean, "stop rule")
    return [
        {"method": method, "status": status, "points": len(points), "tol": fits.TOLERANCE}
        | {"seconds": seconds, "error": true_error(task, points, mean)}
        for (method, mean, status), seconds in zip(
            found, timing.in_turns(ours, theirs), strict=True
        )
    ]


def slug(method: str) -> str:
    """Its part of a case's name."""
    return method.lower().replace(" ", "_")
