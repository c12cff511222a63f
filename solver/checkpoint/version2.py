"""Checkpoints of format 2, as arrays of format 3. An unfinished round is done again."""

import re

import numpy as np

from georce.solver.checkpoint.codec import Arrays

# The ends of paths that have changed.
PATHS = {
    "waves": "generations",
    "candidates/shortfall": "candidates/excess_error",
    "candidates/curvature/softest": "candidates/curvature/least",
    "candidates/unsearched": "candidates/search/drift",
    "candidates/searches": "candidates/search/tries",
    "candidates/hopped": "candidates/search/hopped",
    "candidates/certified": "candidates/search/certified",
    "candidates/seconded": "candidates/search/confirmed",
    "candidates/minima": "candidates/search/minima",
}
PHASES = {"curvature": "hessian", "hessian": "confidence"}


def migrate(arrays: Arrays) -> Arrays:
    """It serves the state of a mean, and that of k-means, which holds one."""
    new = {}
    for path, array in arrays.items():
        if path.endswith("/phase"):
            array = np.array(PHASES.get(array.item(), array.item()))
        elif path.endswith("/candidates/"):
            new[f"{path}search/"] = np.array("search")
            shape = arrays[f"{path}group"].shape
            new[f"{path}search/clustered"] = np.zeros(shape, bool)
            new[f"{path}search/scale"] = np.full(shape, np.inf)
        new[re.sub(f"({'|'.join(PATHS)})$", lambda end: PATHS[end[0]], path)] = array
    return new
