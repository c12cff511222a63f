"""The paper's six optimisers, on the discrete energy that Algorithm 1 minimises.

They need only L(x, u), so no dense metric is formed for them. All share one compiled gradient.
"""

import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from benchmarks.algorithm1 import MOST_STEPS, TOLERANCE, Curves, Estimate, slope, straight
from benchmarks.metrics import Metric

STEP_SIZE = 0.01
OPTIMISERS = {
    "Adam": optax.adam(STEP_SIZE),
    "RMSprop momentum": optax.rmsprop(STEP_SIZE, momentum=0.9),
    "RMSprop": optax.rmsprop(STEP_SIZE),
    "SGD": optax.sgd(STEP_SIZE),
    "Adamax": optax.adamax(STEP_SIZE),
    "Adagrad": optax.adagrad(STEP_SIZE),
}

# An optimiser's memory of the interior points of some curves, and of the mean.
States = tuple[optax.OptState, optax.OptState]


@partial(jax.jit, static_argnums=0)
def _descend(name: str, curves: Curves, gradient: Curves, states: States) -> tuple[Curves, States]:
    changes, states = zip(*map(OPTIMISERS[name].update, gradient, states), strict=True)
    return optax.apply_updates(curves, Curves(*changes)), states


@partial(jax.jit, static_argnums=0)
def _begin(name: str, points: Array, mean: Array) -> tuple[Curves, States]:
    curves = straight(points, mean)
    return curves, (OPTIMISERS[name].init(curves.interior), OPTIMISERS[name].init(mean))


def minimise(
    name: str,
    metric: Metric,
    data: np.ndarray,
    cap_seconds: float,
    batches: int = 1,
    most_steps: int = MOST_STEPS,
) -> Estimate:
    """Each step moves the mean and the curves of one of `batches` random, equal parts."""
    deadline, rng = time.perf_counter() + cap_seconds, np.random.default_rng(0)
    parts = [jnp.asarray(part, jnp.float32) for part in np.split(rng.permutation(data), batches)]
    mean = jnp.asarray(data[0], jnp.float32)
    begun = [_begin(name, points, mean) for points in parts]
    own = [(curves.interior, states[0]) for curves, states in begun]
    shared, steps, status = begun[0][1][1], 0, "step limit"
    for chosen in rng.integers(batches, size=most_steps):
        interior, state = own[chosen]
        _, gradient, on_device = slope(metric, Curves(interior, mean), parts[chosen])
        norm = float(on_device)
        if not TOLERANCE < norm < np.inf:
            status = "stop rule" if norm <= TOLERANCE else "diverged"
            break
        if time.perf_counter() > deadline:
            status = "capped"
            break
        (interior, mean), (state, shared) = _descend(
            name, Curves(interior, mean), gradient, (state, shared)
        )
        own[chosen], steps = (interior, state), steps + 1
    return Estimate(np.asarray(mean, float), steps, status)
