"""A small function is run on each of its numbers apart."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import georce

MIXING = np.arange(6.0).reshape(2, 3)
SMALL_FUNCTIONS = [
    lambda x, np: np.append(x, np.sum(x * x)),
    lambda x, np: np.array([[1 + x[0] ** 2, x[1]], [x[1], 2.0]]),
    lambda x, np: np.tanh(x @ MIXING)[::-1] / np.sqrt(x @ x),
    lambda x, np: np.where(x > 0, np.exp(x), 3.0) * np.outer(x, np.sin(x)).T.sum(axis=0),
    lambda x, np: np.einsum("bi,bj->bij", MIXING * x[:, None], np.stack([x, -x])),
    lambda x, np: np.maximum(x[0], -9.5),
]


@pytest.mark.parametrize("function", SMALL_FUNCTIONS)
def test_a_small_function_gives_the_same_number_by_number(function):
    space = georce.manifold("custom", embedding=lambda x: jnp.append(x, function(x, jnp)))
    program, rows = space.bind((2,)).program, np.random.default_rng(0).normal(size=(5, 2))
    assert program.code.unrolled is not None
    with jax.enable_x64(True):
        found = np.asarray(program(jnp.asarray(rows.T))).T
    np.testing.assert_allclose(found, [np.append(x, function(x, np)) for x in rows], rtol=1e-13)
