"""The user's functions with their weights, which travel by value to processes that lack them."""

import hashlib
import inspect
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle
import numpy as np

from georce.errors import InputError
from georce.geometry.backend.arrays import jax
from georce.geometry.custom.loading import is_installed, load
from georce.geometry.custom.weights import in_precision, read_weights


class UserFunction:
    """A callable, `file.py:function` or `module:function`, and the weights that it takes."""

    def __init__(self, key: str, reference: Any, weights: Any = None) -> None:
        self.weights, home = read_weights(weights), None
        if callable(reference):
            name = getattr(reference, "__name__", type(reference).__name__)
            self.label, self.function = f"{key} {name}", reference
        else:
            self.label = f"{key} {reference}"
            self.function, home = load(key, reference)
        self.is_torch = _is_torch(self.function)
        homes = [inspect.getmodule(inspect.unwrap(self.function))]
        if self.is_torch:
            if key != "embedding":
                raise InputError(
                    f"manifold.{key} must be written with JAX. Only an embedding may be a "
                    "PyTorch module."
                )
            from georce.geometry.custom.pytorch.module import Module

            self.function, self.weights = Module(self.label, self.function, self.weights), None
            homes = [home, *self.function.homes]
        self._modules = _own_modules(homes)

    def in_precision(self, precision: str) -> Any:
        """The function of points alone, with its weights or its model's converted."""
        is_method = _is_nnx(owner := getattr(self.function, "__self__", None))
        model, weights = in_precision(
            (owner if is_method else self.function, self.weights), precision
        )
        if _is_nnx(model):
            model.eval()  # on a copy
        function = getattr(model, self.function.__name__) if is_method else model
        return function if weights is None else lambda *point: function(*point, weights)

    def digest(self) -> str:
        """Changes with the user's own modules, the arrays that they hold, and the weights."""
        digest, held = hashlib.sha256(getattr(self.function, "__name__", "").encode()), []
        for module in self._modules:
            digest.update(Path(str(module.__file__)).read_bytes())
            held += [value for name, value in vars(module).items() if not name.startswith("__")]
        held += self.function.arrays if self.is_torch else []
        for leaf in _arrays_in([*held, self.weights]):
            # Arrays that a module computes may differ in their last bits from machine to machine.
            digest.update(np.ascontiguousarray(leaf, np.float32).tobytes())
        return digest.hexdigest()[:16]

    def sources(self) -> dict[str, str]:
        """The text of the user's own modules, by file name."""
        paths = (Path(str(module.__file__)) for module in self._modules)
        return {
            f"{path.parent.name}/" * (path.stem == "__init__") + path.name: path.read_text(
                errors="replace"
            )
            for path in paths
            if path.suffix == ".py"
        }

    def __getstate__(self) -> bytes:
        with _by_value(self._modules):
            return cloudpickle.dumps(self.__dict__ | {"_modules": []})

    def __setstate__(self, state: bytes) -> None:
        self.__dict__.update(cloudpickle.loads(state))


def _is_nnx(model: Any) -> bool:
    return any(each.__module__.startswith("flax.nnx") for each in type(model).__mro__)


def _is_torch(function: Any) -> bool:
    """Whether it is a PyTorch module, a method or a class of one, or our copy of one."""
    owner = getattr(function, "__self__", function)
    kinds = (owner if isinstance(owner, type) else type(owner)).__mro__
    homes = "torch.nn.modules.module", "georce.geometry.custom.pytorch.module"
    return any(each.__module__ in homes for each in kinds)


def _is_loose(module: ModuleType) -> bool:
    """Whether a module is the user's own file rather than part of an installed package."""
    path = getattr(module, "__file__", None)
    ours = module.__name__.partition(".")[0] == "georce"
    return bool(path) and Path(str(path)).is_file() and not is_installed(str(path)) and not ours


def _own_modules(homes: list[ModuleType | None]) -> list[ModuleType]:
    """`homes` and all that they import, of those modules that are the user's own files."""
    found, waiting = [], list(homes)
    while waiting:
        module = waiting.pop(0)
        if module is None or module in found or not _is_loose(module):
            continue
        found.append(module)
        for value in vars(module).values():
            if isinstance(value, ModuleType):
                waiting.append(value)
            elif callable(value):
                waiting.append(sys.modules.get(getattr(value, "__module__", None) or ""))
    return found


def _arrays_in(value: Any) -> Iterator[Any]:
    if isinstance(value, np.ndarray | jax.Array) and np.issubdtype(value.dtype, np.number):
        yield value
    elif isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _arrays_in(item)


@contextmanager
def _by_value(modules: list[ModuleType]) -> Iterator[None]:
    registered = cloudpickle.list_registry_pickle_by_value()
    fresh = [
        each for each in modules if each.__name__ not in registered and each.__name__ in sys.modules
    ]
    for module in fresh:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in fresh:
            cloudpickle.unregister_pickle_by_value(module)
