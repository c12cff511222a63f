"""One spelling of a formula for NumPy on the host and for JAX in compiled code.

`xp.exp(x)` is NumPy's or JAX's, whichever `x` belongs to. `jax` and `jnp` stand for those modules
and import them on first use, so a call that compiles nothing never pays for the import.
"""

import sys
from collections.abc import Callable
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from threading import RLock
from typing import Any

import numpy as np

Array = Any
"""An array of NumPy or of JAX."""

_waiting: list[Callable[[Any], Any]] = []
_importing = RLock()
_SEQUENCES = list, tuple


def on_host(*values: Any) -> bool:
    """Whether no array of JAX is among `values`, or within their lists and tuples."""
    for value in values:
        if type(value) is np.ndarray:
            continue
        if not on_host(*value) if isinstance(value, _SEQUENCES) else hasattr(value, "aval"):
            return False
    return True


@cache
def may_leave_gpu_asleep() -> bool:
    """Whether JAX has a GPU's plugin, but was not in use when this process first asked."""
    return "jax" not in sys.modules and _has_plugins()


def is_cpu() -> bool:
    """Whether the code that this thread compiles is for a CPU."""
    if "jax" not in sys.modules and not _has_plugins():  # NumPy's work need not wait for JAX
        return True
    if jax.default_backend() == "cpu":
        return True
    chosen = jax.config.jax_default_device  # a device, a platform's name or None
    return getattr(chosen, "platform", chosen) == "cpu"


@cache
def _has_plugins() -> bool:
    return find_spec("jax_plugins") is not None


def once_jax_is_used(action: Callable[[Any], Any]) -> None:
    """Calls `action(jax)`: now if JAX has been imported, and else before its first use here."""
    with _importing:
        _waiting.append(action)
    if "jax" in sys.modules:
        _imported("jax")


def _imported(name: str) -> Any:
    module = import_module(name)
    with _importing:
        while _waiting:
            _waiting.pop()(sys.modules["jax"])
    return module


class _Lazy:
    def __init__(self, name: str) -> None:
        self._name, self._module = name, None

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("__"):  # introspection is no use
            raise AttributeError(attribute)
        self._module = self._module or _imported(self._name)
        return getattr(self._module, attribute)


class _Namespace:
    def __getattr__(self, name: str) -> Any:
        ours = getattr(np, name)

        def function(*arguments: Any, **options: Any) -> Any:
            return (ours if on_host(*arguments) else getattr(jnp, name))(*arguments, **options)

        setattr(self, name, function)
        return function


jax: Any = _Lazy("jax")
jnp: Any = _Lazy("jax.numpy")
jax_core: Any = _Lazy("jax.extend.core")
xp: Any = _Namespace()


@cache
def with_derivative(
    function: Callable[..., Any], rule: Callable[..., Any], static: tuple[int, ...] = ()
) -> Any:
    """`function` as a `jax.custom_jvp` with `rule`."""
    made = jax.custom_jvp(function, static)
    made.defjvp(rule)
    return made
