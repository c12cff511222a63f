"""Finds the object that `file.py:name` or `module:name` names, and says where its code fails."""

import glob
import importlib
import inspect
import sys
import sysconfig
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from georce.errors import InputError, suggest
from georce.geometry.backend.arrays import jax
from georce.geometry.custom.references import split_reference

STANDARD_LIBRARY = sysconfig.get_paths()["stdlib"]


def is_installed(file: str) -> bool:
    """Whether it belongs to Python or to a package, wherever pip was told to put that."""
    return file.startswith(STANDARD_LIBRARY) or any(map(_holds_packages, Path(file).parents))


@cache
def _holds_packages(folder: Path) -> bool:
    is_usual = folder.name in ("site-packages", "dist-packages")
    return is_usual or any(folder.parent.glob(f"{glob.escape(folder.name)}-*.dist-info"))


def describe_failure(error: BaseException) -> str:
    """The error in one line, with the innermost place that is the user's own."""
    own = str(Path(__file__).parent)
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not (frame.filename.startswith((own, "<frozen")) or is_installed(frame.filename))
    ]
    place = f" at {Path(frames[-1].filename).name}, line {frames[-1].lineno}" if frames else ""
    first_line = str(error).strip().partition("\n")[0]
    return f"{type(error).__name__}{place}: {first_line}"


def load(key: str, reference: Any) -> tuple[Callable[..., Any], ModuleType]:
    """The callable, and the module that holds it."""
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
        advice = ". Install it or, for a submitted job, name its package in cluster.pip."
        is_missing = isinstance(error, ModuleNotFoundError) and error.name != home
        raise InputError(
            f"Cannot load {home}: {describe_failure(error)}{advice * is_missing}"
        ) from error
    if not callable(getattr(module, name, None)):
        defined = [each for each, value in vars(module).items() if inspect.isfunction(value)]
        raise InputError(f"{home} has no function {name!r}. {suggest(name, defined)}")
    return getattr(module, name), module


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
