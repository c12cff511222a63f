"""References to the user's code and files in a `manifold` section. Imports no JAX."""

from collections.abc import Callable
from typing import Any

FUNCTION_KEYS = ("metric", "embedding", "finsler")


def split_reference(reference: str) -> tuple[str, str]:
    """("file.py" or "module", "function"); the first is empty if there is no colon."""
    home, _, name = reference.rpartition(":")
    return home, name


def map_files(section: dict[str, Any], change: Callable[[str], str]) -> dict[str, Any]:
    """A copy of `section` with `change` applied to the path of every file that it names."""

    def rewrite(value: Any) -> Any:
        home, name = split_reference(value) if isinstance(value, str) else ("", "")
        return f"{change(home)}:{name}" if home.endswith(".py") else value

    result = dict(section)
    if section.get("name") == "custom":
        result.update({key: rewrite(section[key]) for key in FUNCTION_KEYS if key in section})
        if isinstance(section.get("weights"), str):
            result["weights"] = change(section["weights"])
    if isinstance(factors := section.get("factors"), list):
        result["factors"] = [
            map_files(each, change) if isinstance(each, dict) else each for each in factors
        ]
    wind = section.get("wind")
    if isinstance(wind, dict) and "field" in wind:
        result["wind"] = {**wind, "field": rewrite(wind["field"])}
    return result
