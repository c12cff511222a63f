"""Checks on what callers pass to the public functions."""

from contextlib import AbstractContextManager
from functools import lru_cache
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from georce import threads
from georce.errors import InputError, suggest
from georce.geometry.registry import Space, manifold
from georce.workers.machine import usable_cores

Model = TypeVar("Model", bound=BaseModel)


def as_space(space: Space | str) -> Space:
    if isinstance(space, str):
        return _named(space)
    if not isinstance(space, Space):
        raise InputError(
            f"The space must be a name or come from georce.manifold, not {type(space).__name__}."
        )
    return space


@lru_cache(maxsize=64)
def _named(name: str) -> Space:
    return manifold(name)


def threads_of(n_jobs: Any) -> AbstractContextManager[None]:
    return threads.using(n_jobs, usable_cores)


def refuse_unknown(options: dict[str, Any], *models: type[BaseModel]) -> None:
    for key in options:
        if not any(key in model.model_fields for model in models):
            known = [each for model in models for each in model.model_fields]
            raise InputError(f"Unknown option {key!r}. {suggest(key, known)}")


def pick(model: type[Model], options: dict[str, Any]) -> Model:
    """The model made of those options that are its fields."""
    try:
        return model(**{key: options[key] for key in model.model_fields if key in options})
    except ValidationError as error:
        first = error.errors()[0]
        key = f"{first['loc'][0]} is {first['input']!r}: " if first["loc"] else ""
        raise InputError(f"{key}{first['msg']}.") from None
