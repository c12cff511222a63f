"""Means by other libraries, timed in their own environments, which need no georce.

python -m benchmarks.space_peers PEER CONTEST ROWS.npy

It prints a line of JSON for each effort, from the least, and goes on until told otherwise.
"""

import json
import sys
import time
from collections.abc import Callable, Iterable
from statistics import median
from typing import Any

import numpy as np

Fit = tuple[Callable[[Any], Any], Iterable[Any]]
"""The mean for an effort, which is a tolerance or a number of steps; and the efforts to try."""

TOLERANCES = [10 ** (-digits / 2) for digits in range(4, 21)]
MOST_REPEATS, ENOUGH_SECONDS = 51, 0.5


def median_seconds(call: Callable[[], Any]) -> float:
    """Of CPU time, which other work on the machine disturbs least."""
    times: list[float] = []
    while len(times) < 3 or (len(times) < MOST_REPEATS and sum(times) < ENOUGH_SECONDS):
        began = time.process_time()
        call()
        times.append(time.process_time() - began)
    return median(times)


def _pre_shapes(rows: np.ndarray) -> np.ndarray:
    centred = rows - rows.mean(axis=1, keepdims=True)
    return centred / np.linalg.norm(centred, axis=(1, 2), keepdims=True)


def pyriemann(contest: str, rows: np.ndarray) -> Fit:
    from pyriemann.geometry import mean

    if contest == "log_cholesky":
        return lambda _: mean.mean_logchol(rows), [None]
    function = mean.mean_wasserstein if contest == "bures" else mean.mean_riemann
    return lambda tol: function(rows, tol=tol), TOLERANCES


def morphomatics(contest: str, rows: np.ndarray) -> Fit:
    import jax
    from morphomatics import manifold
    from morphomatics.stats import ExponentialBarycenter

    jax.config.update("jax_enable_x64", True)
    if contest == "grassmann":
        space = manifold.Grassmann(*rows.shape[1:])
    elif contest == "pose":
        space = manifold.SE3("CanonicalRiemannian")
    else:
        space, rows = manifold.Kendall(rows.shape[1:]), _pre_shapes(rows)
    data = jax.numpy.asarray(rows)
    return lambda steps: np.asarray(ExponentialBarycenter.compute(space, data, None, steps)), range(
        1, 13
    )


def geomstats(contest: str, rows: np.ndarray) -> Fit:
    from geomstats.geometry.grassmannian import Grassmannian
    from geomstats.geometry.pre_shape import PreShapeSpace
    from geomstats.geometry.special_euclidean import SpecialEuclidean
    from geomstats.information_geometry.categorical import CategoricalDistributions
    from geomstats.learning.frechet_mean import FrechetMean

    def written(mean: np.ndarray) -> np.ndarray:
        return np.linalg.eigh(mean)[1][:, -rows.shape[2] :] if contest == "grassmann" else mean

    if contest == "simplex":
        space, data = CategoricalDistributions(rows.shape[1] - 1), rows
    elif contest == "pose":
        space, data = SpecialEuclidean(3), rows
    elif contest == "grassmann":
        space, data = Grassmannian(*rows.shape[1:]), rows @ rows.transpose(0, 2, 1)
    else:
        total, data = PreShapeSpace(*rows.shape[1:]), _pre_shapes(rows)
        total.equip_with_group_action("rotations")
        space = total.equip_with_quotient()

    def fit(tol: float) -> np.ndarray:
        estimator = FrechetMean(space).set(epsilon=tol**2 / space.dim, max_iter=100)
        return written(estimator.fit(data).estimate_)

    return fit, TOLERANCES[::2]


def scipy(contest: str, rows: np.ndarray) -> Fit:
    """The chordal mean, which is another point."""
    from scipy.spatial.transform import RigidTransform

    return lambda _: RigidTransform.from_matrix(rows).mean().as_matrix(), [None]


def orix(contest: str, rows: np.ndarray) -> Fit:
    """The chordal mean of the copies in the fundamental zone, which is another point."""
    from orix.quaternion import Orientation, symmetry

    # Its orientations turn the sample into the crystal, and have the scalar first.
    inverses = rows[:, [3, 0, 1, 2]] * [1, -1, -1, -1]

    def fit(_: None) -> np.ndarray:
        mean = Orientation(inverses, symmetry.O).reduce().mean()
        return (mean.data[0].real * [1, -1, -1, -1])[[1, 2, 3, 0]]

    return fit, [None]


def main(peer: str, contest: str, path: str) -> None:
    """After each mean it reads a line: `next` for more effort, or else it times that one."""
    fit, efforts = globals()[peer](contest, np.load(path))
    for effort in efforts:
        mean = np.asarray(fit(effort))
        print(json.dumps({"real": mean.real.tolist(), "imag": mean.imag.tolist()}), flush=True)
        if input() != "next":
            break
    print(json.dumps({"seconds": median_seconds(lambda: fit(effort))}), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
