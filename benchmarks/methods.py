"""One timed mean by georce or by a peer, as its user would call it, with its true error."""

import numpy as np

from benchmarks import environments, fits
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


def slug(method: str) -> str:
    """Its part of a case's name."""
    return method.lower().replace(" ", "_")
