"""Checks on the keys and values of a `manifold` section."""

from collections.abc import Mapping
from math import isfinite
from numbers import Integral, Real
from typing import Any

import numpy as np

from georce.errors import InputError, suggest


def refuse_unknown(where: str, given: Mapping[str, Any], known: list[str]) -> None:
    for key in given:
        if key not in known:
            raise InputError(f"Unknown key {key!r} for {where}. {suggest(str(key), known)}")


def choose(key: str, value: Any, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"manifold.{key} cannot be {value!r}. {suggest(str(value), choices)}")
    return value


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and isfinite(value)


def positive(key: str, value: Any) -> float:
    if not _is_number(value) or value <= 0:
        raise InputError(f"manifold.{key} must be a positive number, not {value!r}.")
    return float(value)


def count(key: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise InputError(f"manifold.{key} must be a count, such as 3, not {value!r}.")
    return int(value)


def switch(key: str, value: Any) -> bool | None:
    """None if off, which is how a run that never named the key has it."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"manifold.{key} must be true or false, not {value!r}.")
    return bool(value) or None


def curvature(key: str, value: Any) -> float | None:
    """None for the default, −1."""
    if not _is_number(value) or value >= 0:
        raise InputError(
            f"manifold.{key} must be a negative number, not {value!r}. A Poincaré ball with the "
            "parameter c has curvature -c."
        )
    return None if value == -1 else float(value)


def axes(key: str, value: Any) -> list[float] | str:
    if isinstance(value, list | tuple | np.ndarray):
        return [positive(key, each) for each in value]
    return choose(key, str(value).lower(), ("wgs84",))
