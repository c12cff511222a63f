"""Merging the sums that workers return. A key's prefix says how.

- `max_`: the larger.
- `top_`: arrays (..., k, 1 + payload), of which the k entries with the largest first column stay.
- `nearest`: (distance, weight, payload); the nearer stays, and equals pool their weight.
- anything else adds.
"""

import numpy as np

from georce.solver.protocol import Arrays

# Copies of one row have distances that agree to this, relatively.
SAME_DISTANCE = 1e-9


def merge(total: Arrays | None, part: Arrays) -> Arrays:
    """The sums of two sets of rows together. Neither argument is changed."""
    if total is None:
        return part
    return {key: _merge(key, total[key], part[key]) for key in total}


def _merge(key: str, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    if key.startswith("max_"):
        return np.maximum(old, new)
    if key.startswith("top_"):
        if old.shape[-2] == 1:
            return np.where(new[..., :1] > old[..., :1], new, old)
        both = np.concatenate([old, new], axis=-2)
        order = np.argsort(-both[..., :1], axis=-2, kind="stable")
        return np.take_along_axis(both, order[..., : old.shape[-2], :], axis=-2)
    if key == "nearest":
        merged = np.where(new[:, :1] < old[:, :1], new, old)
        same = np.isclose(new[:, 0], old[:, 0], rtol=SAME_DISTANCE, atol=0)
        merged[same, 1] = old[same, 1] + new[same, 1]
        return merged
    return np.asarray(old + new)
