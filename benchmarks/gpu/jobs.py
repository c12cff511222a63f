"""The jobs of the model, each on four batches or more."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

import georce
from benchmarks import datasets, problems
from benchmarks.gpu.batch import Job


def _named(name: str, count: int, **settings: object) -> Job:
    problem = problems.problem(name)
    return Job(problem.space, np.random.default_rng(0).permutation(problem.draw(count)), settings)


def _surface(x: Array) -> Array:
    return jnp.append(x, x @ x / 2)


def _custom() -> Job:
    rows = np.random.default_rng(0).normal(0.3, 0.2, (2**17, 10))
    return Job(georce.manifold("custom", embedding=_surface), rows, {})


def _decoder() -> Job:
    space, latents = problems.svhn(str(datasets.path(datasets.SVHN)))
    return Job(space, latents[:64], {"tol": 1e-3}, whole=10)


JOBS: dict[str, Callable[[], Job]] = {
    "S¹⁰ by GEORCE-FM": partial(_named, "directions-10", 2**18, geodesics="georce"),
    "Gaussians in a wind": partial(_named, "fisher_gaussian+wind", 2**20),
    "Custom metric, 10-D": _custom,
    "SPD of side 8": partial(_named, "covariances-8", 2**18),
    "SPD of side 64": partial(_named, "covariances-64", 2**14 + 2**10),
    "k-means on S², 8 clusters": partial(_named, "directions-2", 2**18, clusters=8, max_rounds=5),
    "SVHN decoder": _decoder,
}
NEEDS = {"SVHN decoder": (datasets.SVHN,)}
