"""Dataclasses that can be passed to compiled code."""

from dataclasses import dataclass, field, fields
from typing import Any, TypeVar, dataclass_transform

from georce.geometry.backend.arrays import once_jax_is_used

Class = TypeVar("Class", bound=type)


def traced(**options: Any) -> Any:
    """Marks a field that holds arrays, which reach compiled code as arguments."""
    return field(metadata={"traced": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(traced,))
def pytree(cls: Class) -> Class:
    """A frozen dataclass that `jax.jit` accepts, and compiles once for equal values."""
    made: Any = dataclass(frozen=True)(cls)
    dynamic = [each.name for each in fields(made) if each.metadata.get("traced")]
    static = [each.name for each in fields(made) if each.name not in dynamic]
    once_jax_is_used(lambda jax: jax.tree_util.register_dataclass(made, dynamic, static))
    return made
