"""The errors that georce raises on purpose. Each names the cause, the place and the next step."""

import inspect
import warnings
from collections.abc import Iterable
from difflib import get_close_matches


class GeorceError(Exception):
    """A failure that is not the input's fault, such as a full disk or a lost cluster."""


class InputError(GeorceError, ValueError):
    """Bad data or configuration."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """From the line that called georce."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("georce."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def require_known_format(version: int, newest: int, place: str) -> None:
    """Refuse what a later release wrote."""
    if version > newest:
        raise InputError(
            f"{place} has format version {version}, and this georce reads up to version "
            f"{newest}. Upgrade georce."
        )


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the known name nearest to `name`, or else all of them."""
    choices = sorted(known)
    spelled_out = [choice for choice in choices if name.lower().startswith(choice) and choice]
    nearest = get_close_matches(name.lower(), choices, n=1, cutoff=0.7)
    nearest = nearest or spelled_out or get_close_matches(name.lower(), choices, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean {nearest[0]!r}?"
    return f"Choose from: {', '.join(choices)}." if choices else "None is accepted here."
