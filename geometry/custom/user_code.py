"""Loads the user's functions, and carries them by value to processes that lack their files."""

import hashlib
import importlib
import inspect
import sys
import sysconfig
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle
import numpy as np

from georce.errors import InputError, suggest
from georce.geometry.backend.arrays import jax
from georce.geometry.custom.references import split_reference

INSTALLED = tuple(sysconfig.get_paths()[key] for key in ("stdlib", "purelib", "platlib"))


class UserFunction:
    """A callable, `file.py:function` or `module:function`, and the weights that it takes."""

    def __init__(self, key: str, reference: Any, weights: Any = None) -> None:
        self.weights = _load_weights(weights)
        if callable(reference):
            self.label = f"{key} {getattr(reference, '__name__', 'function')}"
            self.function = reference
        else:
            self.label = f"{key} {reference}"
            self.function = _load(key, reference)
        self._modules = _own_modules(inspect.getmodule(inspect.unwrap(self.function)))

    def __call__(self, *arguments: Any) -> Any:
        extra = () if self.weights is None else (self.weights,)
        return self.function(*arguments, *extra)

    def digest(self) -> str:
        """Changes with the user's own modules, the arrays that they hold, and the weights."""
        digest, held = hashlib.sha256(getattr(self.function, "__name__", "").encode()), []
        for module in self._modules:
            digest.update(Path(str(module.__file__)).read_bytes())
            held += [value for name, value in vars(module).items() if not name.startswith("__")]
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


def describe_failure(error: BaseException) -> str:
    """The error in one line, with the innermost place that is the user's own."""
    own = str(Path(__file__).parent)
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not frame.filename.startswith((*INSTALLED, own, "<frozen"))
    ]
    place = f" at {Path(frames[-1].filename).name}, line {frames[-1].lineno}" if frames else ""
    first_line = str(error).strip().partition("\n")[0]
    return f"{type(error).__name__}{place}: {first_line}"


def _is_loose(module: ModuleType) -> bool:
    """Whether a module is the user's own file rather than part of an installed package."""
    path = getattr(module, "__file__", None)
    ours = module.__name__.partition(".")[0] == "georce"
    return (
        bool(path)
        and Path(str(path)).is_file()
        and not str(path).startswith(INSTALLED)
        and not ours
    )


def _own_modules(home: ModuleType | None) -> list[ModuleType]:
    """`home` and all that it imports, of those modules that are the user's own files."""
    found, waiting = [], [home]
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


def _load(key: str, reference: Any) -> Callable[..., Any]:
    home, name = split_reference(reference) if isinstance(reference, str) else ("", "")
    if not home or not name:
        raise InputError(
            f"manifold.{key} is {reference!r}, but must be a function, "
            "'file.py:function' or 'module:function'."
        )
    if home.endswith(".py") and not Path(home).is_file():
        raise InputError(f"manifold.{key} names the file {home}, which does not exist.")
    try:
        # Constants that the module makes with jax.numpy keep their full precision.
        with jax.enable_x64(True):
            module = _run_file(Path(home)) if home.endswith(".py") else _import(home)
    except Exception as error:
        raise InputError(f"Cannot load {home}: {describe_failure(error)}") from error
    if not callable(getattr(module, name, None)):
        defined = [each for each, value in vars(module).items() if inspect.isfunction(value)]
        raise InputError(f"{home} has no function {name!r}. {suggest(name, defined)}")
    return getattr(module, name)


@contextmanager
def _on_path(folder: Path) -> Iterator[None]:
    sys.path.append(str(folder.resolve()))
    try:
        yield
    finally:
        sys.path.remove(str(folder.resolve()))


def _import(name: str) -> ModuleType:
    with _on_path(Path.cwd()):
        return importlib.import_module(name)


def _run_file(path: Path) -> ModuleType:
    """Runs the file afresh, without a bytecode cache that could hide an edit."""
    module = ModuleType(f"georce_user_{path.stem}")
    module.__file__ = str(path.resolve())
    sys.modules[module.__name__] = module
    with _on_path(path.parent):
        exec(compile(path.read_bytes(), module.__file__, "exec"), module.__dict__)
    return module


def _load_weights(weights: Any) -> Any:
    if not isinstance(weights, str | Path):
        # Parameters that are being differentiated have no values yet.
        return jax.tree.map(
            lambda leaf: leaf if isinstance(leaf, jax.core.Tracer) else np.asarray(leaf), weights
        )
    try:
        with np.load(weights, allow_pickle=False) as archive:
            return dict(archive)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"manifold.weights: cannot read {weights} as .npz: {error}") from error
