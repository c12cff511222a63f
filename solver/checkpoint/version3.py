"""Checkpoints of format 3, as arrays of format 4. An unfinished round is done again."""

from typing import Any

import numpy as np

from georce.solver.adaptive.average import Average
from georce.solver.checkpoint import codec
from georce.solver.checkpoint.codec import Arrays

# Those formats trusted no error that came from fewer blocks.
TRUSTED_BLOCKS = 24


def migrate(arrays: Arrays) -> Arrays:
    new = dict(arrays)
    for path, array in arrays.items():
        tag = array.item() if path.startswith("state/") and path.endswith("/") else None
        if tag == "sums":
            new[f"{path}scatter"] = new[f"{path}stiff"] = np.zeros_like(arrays[f"{path}weight"])
        elif tag == "average":
            old = {name: arrays[path + name] for name in ("z", "energy", "gain", "error", "blocks")}
            new |= codec.encode(path.removesuffix("/"), average(old))
    return new


def average(old: dict[str, Any]) -> Average:
    """An average of whole blocks keeps its estimate. To improve that, the rows are read anew."""
    error = float(old["error"]) if old["blocks"] >= TRUSTED_BLOCKS else np.inf
    return Average(old["z"], max(float(old["energy"] - old.get("gain", 0)), 0), error)
