"""Only the metric is compiled, and only once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import georce


@pytest.fixture
def traced():
    """Grows whenever JAX lowers a program, whether or not a cache then has it."""
    events = []

    def note(name, *_, **__):
        if name.endswith("jaxpr_to_mlir_module_duration"):
            events.append(name)

    jax.monitoring.register_event_duration_secs_listener(note)
    yield events
    jax.monitoring.unregister_event_duration_listener(note)


def rows(count):
    return np.random.default_rng(count).normal([0.8, 0.4], 0.4, (count, 2))


def hill(height):
    return georce.manifold("custom", embedding=lambda x: jnp.append(x, height * jnp.exp(-x @ x)))


def test_other_sizes_and_uses_compile_nothing(traced):
    space = hill(0.9)
    assert georce.frechet_mean(rows(100), space).status == "converged"
    traced.clear()
    for count in (3, 37, 1000):
        assert georce.frechet_mean(rows(count), space).status == "converged"
        assert georce.frechet_mean(rows(count), space, statistic="median").status == "converged"
        assert (georce.distance(space, [0, 0], rows(count)) > 0).all()
    assert not traced


def test_another_float_in_the_metric_compiles_nothing(traced):
    variances = [georce.frechet_mean(rows(20), hill(0.5)).variance]
    spaces = [hill(height) for height in (0.6, 0.7)]
    for space in spaces:
        space.bind((2,))  # which lowers the function, for its digest
    assert traced
    traced.clear()
    variances += [georce.frechet_mean(rows(20), space).variance for space in spaces]
    assert not traced
    assert (np.diff(variances) > 0).all()
