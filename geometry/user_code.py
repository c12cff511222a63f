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
import jax
import numpy as np

from georce.errors import InputError, suggest
from georce.geometry.references import split_reference

INSTALLED = tuple(sysconfig.get_paths()[key] for key in ("stdlib", "purelib", "platlib"))


class UserFunction:
    """A callable, `file.py:function` or `module:function`, and the weights that it takes."""

    def __init__(self, key: str, reference: Any, weights: Any = None) -> None:
        self.weights = _load_weights(weights)
        if callable(reference):
            self.label = f"{key} {getattr(reference, '__name__', 'function')}"
            self.function, self.companions = reference, []
        else:
            self.label = f"{key} {reference}"
            known = set(sys.modules)
            self.function = _load(key, reference)
            self.companions = sorted(set(sys.modules) - known)

    def __call__(self, *arguments: Any) -> Any:
        extra = () if self.weights is None else (self.weights,)
        return self.function(*arguments, *extra)

    def digest(self) -> str:
        """Changes with the function's file and with its weights."""
        try:
            text = Path(inspect.getfile(inspect.unwrap(self.function))).read_bytes()
        except (OSError, TypeError):
            text = self.label.encode()
        digest = hashlib.sha256(text)
        for leaf in jax.tree.leaves(self.weights):
            digest.update(np.ascontiguousarray(leaf).tobytes())
        return digest.hexdigest()[:16]

    def __getstate__(self) -> bytes:
        home = getattr(self.function, "__module__", None) or ""
        modules = [sys.modules[name] for name in {home, *self.companions} if name in sys.modules]
        with _by_value([each for each in modules if each.__name__ == home or _is_loose(each)]):
            return cloudpickle.dumps(self.__dict__)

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
    return bool(path) and not str(path).startswith(INSTALLED) and not ours


@contextmanager
def _by_value(modules: list[ModuleType]) -> Iterator[None]:
    registered = cloudpickle.list_registry_pickle_by_value()
    fresh = [each for each in modules if _is_loose(each) and each.__name__ not in registered]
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
        return jax.tree.map(np.asarray, weights)
    try:
        with np.load(weights, allow_pickle=False) as archive:
            return dict(archive)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"manifold.weights: cannot read {weights} as .npz: {error}") from error
