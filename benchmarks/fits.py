"""How each peer is asked for a mean. It needs only NumPy, so any peer's environment can run it.

python -m benchmarks.fits PEER POINTS.npy    prints one timed mean, as JSON
"""

import json
import sys
from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks import timing

Fit = Callable[[], np.ndarray]

TOLERANCE = 1e-6
# A peer that does not converge stops here, and its true error shows it.
MOST_STEPS = 200


def karcher_loop(points: np.ndarray) -> np.ndarray:
    """The mean of unit vectors, as a user would write it: no checks, and no error estimate."""
    mean = points.mean(axis=0)
    for _ in range(MOST_STEPS):
        mean /= np.linalg.norm(mean)
        cosine = np.clip(points @ mean, -1, 1)
        scale = 1 / np.sinc(np.arccos(cosine) / np.pi)
        step = (scale @ points - (scale @ cosine) * mean) / len(points)
        angle = np.linalg.norm(step)
        mean = np.cos(angle) * mean + np.sinc(angle / np.pi) * step
        if angle < TOLERANCE:
            break
    return mean


def _pyriemann(points: np.ndarray) -> Fit:
    from pyriemann.geometry.mean import mean_riemann

    return partial(mean_riemann, points, tol=TOLERANCE)


def _pyriemann_on_torch(points: np.ndarray) -> Fit:
    import torch

    fit = _pyriemann(torch.from_numpy(points))
    return lambda: fit().numpy()


def _morphomatics(points: np.ndarray) -> Fit:
    import jax

    jax.config.update("jax_enable_x64", True)
    from morphomatics.manifold import SPD, Sphere
    from morphomatics.stats import ExponentialBarycenter

    is_sphere = points.ndim == 2
    space = Sphere(points.shape[1:]) if is_sphere else SPD(points.shape[1], "AffineInvariant")
    data = jax.device_put(points)
    # Its tolerance is fixed, at the same 1e-6.
    return lambda: np.asarray(ExponentialBarycenter.compute(space, data, max_iter=MOST_STEPS))


PEERS: dict[str, Callable[[np.ndarray], Fit]] = {
    "NumPy loop": lambda points: partial(karcher_loop, points),
    "pyRiemann": _pyriemann,
    "pyRiemann on torch": _pyriemann_on_torch,
    "morphomatics": _morphomatics,
}


def timed(peer: str, points: np.ndarray) -> tuple[np.ndarray, timing.Run]:
    return timing.warm(PEERS[peer](points))


if __name__ == "__main__":
    found, run = timed(sys.argv[1], np.load(sys.argv[2]))
    print(json.dumps(run | {"mean": found.tolist()}))
