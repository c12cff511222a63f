"""XLA takes every option that the kernels' speed depends on, and a missing one is reported."""

import warnings

import jax
import pytest

from georce.geometry.backend import compiling


@pytest.fixture(autouse=True)
def ask_xla_afresh():
    compiling._known.cache_clear()
    yield
    compiling._known.cache_clear()


def doubled(value, profile):
    """By a new function each time, which `jit` cannot have seen."""
    return compiling.jit(lambda factor, each: factor * each, profile)(2, value)


@pytest.mark.parametrize("profile", compiling.OPTIONS)
def test_xla_takes_every_option(profile):
    with warnings.catch_warnings(action="error"):
        assert doubled(21, profile) == 42


def test_an_unknown_option_is_named_and_only_it_is_left_out(monkeypatch):
    known = compiling._known()
    compiling._known.cache_clear()
    monkeypatch.setitem(compiling.OPTIMISED, "xla_cpu_no_such_option", True)
    with pytest.warns(UserWarning, match=rf"JAX {jax.__version__} .*\['xla_cpu_no_such_option'\]"):
        assert doubled(21, "optimised") == 42
    assert compiling._known() == known
