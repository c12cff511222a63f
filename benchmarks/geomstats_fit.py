"""One timed mean by geomstats, as JSON. It runs in geomstats' own environment.

python -m benchmarks.geomstats_fit sphere|paraboloid POINTS.npy TOL CAP_SECONDS
"""

import json
import signal
import sys

import geomstats
import geomstats.backend as gs
import numpy as np
from geomstats.geometry.base import ImmersedSet
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.learning.frechet_mean import FrechetMean

from benchmarks import timing

MOST_STEPS = 200


class Paraboloid(ImmersedSet):
    def _define_embedding_space(self) -> Euclidean:
        return Euclidean(self.dim + 1)

    def immersion(self, point: np.ndarray) -> np.ndarray:
        return gs.concatenate([point, gs.sum(point**2, axis=-1, keepdims=True)], axis=-1)


def main(kind: str, path: str, tol: str, cap_seconds: str) -> None:
    points = np.load(path)
    space = Hypersphere(points.shape[1] - 1) if kind == "sphere" else Paraboloid(points.shape[1])
    # geomstats stops once the squared step is under epsilon times the dimension.
    estimator = FrechetMean(space).set(epsilon=float(tol) ** 2 / space.dim, max_iter=MOST_STEPS)

    def fit() -> list[float] | None:
        signal.alarm(int(cap_seconds))
        try:
            return estimator.fit(points).estimate_.tolist()
        except KeyboardInterrupt:
            return None
        finally:
            signal.alarm(0)

    signal.signal(signal.SIGALRM, signal.default_int_handler)
    mean, run = timing.warm(fit)
    print(json.dumps(run | {"mean": mean, "version": geomstats.__version__}))


if __name__ == "__main__":
    main(*sys.argv[1:])
