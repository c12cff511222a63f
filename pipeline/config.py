"""A run's configuration: read from YAML, overridden by flags, validated, with absolute paths."""

import json
import os
import re
from collections.abc import Callable, Iterable, Mapping
from copy import deepcopy
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from georce.errors import InputError, suggest
from georce.geometry.custom.references import map_files
from georce.pipeline import yaml_text
from georce.pipeline.result import plain
from georce.solver.settings import OF_DISTANCES, Extras, Settings
from georce.storage import files
from georce.storage.options import OF_FITTING, ReadOptions
from georce.workers.options import ClusterOptions

# Far above any configuration, and small enough that a data file given by mistake fails at once.
MAX_BYTES = 2**20

SQLITE = "sqlite:///"
# MLflow's limit on the name of a tag.
MAX_TAG_CHARACTERS = 250


# What `apply` takes from its run.
_INHERITED: Any = dict.fromkeys(("data", "manifold", "cluster"), True) | {
    "solver": OF_DISTANCES,
    "tracking": {"enabled", "uri", "experiment"},
}
_NOT_INHERITED: Any = {"data": {"path", *OF_FITTING}}


class Data(ReadOptions):
    """Where the points are, and how to read them."""

    path: str | list[str]
    cache: str | None = None

    @field_validator("path", mode="before")
    @classmethod
    def _names_a_file(cls, path: Any) -> Any:
        names = path if isinstance(path, list) else [path]
        if not names or not all(name and isinstance(name, str) for name in names):
            raise ValueError("should be a path or URL, or a list of them")
        return path

    @property
    def paths(self) -> list[str]:
        return [self.path] if isinstance(self.path, str) else self.path

    @property
    def options(self) -> ReadOptions:
        return ReadOptions(**self.model_dump(include=set(ReadOptions.model_fields)))


class Tracking(BaseModel):
    """Where MLflow keeps the run."""

    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True)

    enabled: bool = True
    uri: str | None = Field(default=None, min_length=1)
    experiment: str = Field(default="georce", min_length=1)
    name: str | None = Field(default=None, min_length=1)
    tags: dict[str, str] = {}

    @field_validator("tags", mode="before")
    @classmethod
    def _as_mlflow_takes_them(cls, tags: Any) -> Any:
        if not isinstance(tags, dict):
            return tags
        for key in tags:
            if not re.fullmatch(r"[\w\- ]+([./][\w\- ]+)*", key) or len(key) > MAX_TAG_CHARACTERS:
                raise ValueError(
                    f"MLflow cannot take the tag {key!r:.60}: use up to {MAX_TAG_CHARACTERS} "
                    "letters, digits, spaces, _ and -, with . or / between them"
                )
        return {
            key: each if isinstance(each, str) else json.dumps(each, default=str)
            for key, each in tags.items()
        }


class Output(Extras):
    """The run folder, and what goes into it."""

    dir: str | None = Field(default=None, min_length=1)
    report: bool = False
    checkpoint_seconds: float = Field(default=10.0, ge=0, allow_inf_nan=False)

    @property
    def extras(self) -> Extras:
        return Extras(**{name: getattr(self, name) for name in Extras.model_fields})


class Config(BaseModel):
    """Everything that describes a run. docs/configuration.md explains each key."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    data: Data
    manifold: dict[str, Any]  # the registry knows each manifold's parameters, and checks them
    solver: Settings = Settings()
    cluster: ClusterOptions = ClusterOptions()
    tracking: Tracking = Tracking()
    output: Output = Output()
    apply: str | None = Field(default=None, min_length=1)  # a finished run, to measure the data by

    def to_yaml(self) -> str:
        """Every key, defaults included, without credentials."""
        return yaml_text.dump(
            redacted(plain(self.model_dump(exclude=set() if self.apply else {"apply"})))
        )

    def with_value(self, section: str, key: str, value: Any) -> "Config":
        """A copy in which one key is different."""
        changed = getattr(self, section).model_copy(update={key: value})
        return self.model_copy(update={section: changed})


def load_config(
    path: str | os.PathLike[str] | Mapping[str, Any] | None,
    overrides: Mapping[str, Any] | None = None,
) -> Config:
    """The configuration in the YAML file at `path`, or in a mapping of the same shape.

    `overrides` maps dotted keys, such as "solver.tol", to values. Relative paths in the file are
    relative to the file, and all others to the current folder.
    """
    if path is None or isinstance(path, Mapping):
        document, place = _tidied(path or {}, "The configuration"), "the configuration"
    else:
        url = absolute(os.fspath(path))
        place = files.redact(os.fspath(path))
        document = _tidied(yaml_text.parse(_read(url, place), place), place)
        folder = url.rpartition("/")[0] if files.is_remote(url) else str(Path(url).parent)
        _map_paths(document, lambda each: absolute(each, folder))
    if overrides and "cluster.workers" in overrides:
        _allow_workers(document)
    for key, value in (overrides or {}).items():
        _assign(document, key, value)
    document = _tidied(document, place)
    _map_paths(document, absolute)
    if isinstance(document.get("apply"), str):
        document = _with_those_of(document["apply"], document)
    return _validated(document, place)


def _with_those_of(run: str, document: dict[str, Any]) -> dict[str, Any]:
    """`document`, with whatever it leaves open taken from the run that it applies."""
    if not files.exists(url := files.join(run, "config.yaml")):
        raise InputError(
            f"{files.redact(run)} holds no run. Name the folder that `georce run` wrote."
        )
    theirs = load_config(url).model_dump(include=_INHERITED, exclude=_NOT_INHERITED)
    if "workers" in (document.get("cluster") or ()):
        _allow_workers(theirs)
    own = {name: each for name, each in document.items() if isinstance(each, dict)}
    return document | {name: each | own.get(name, {}) for name, each in _copied(theirs).items()}


def parse_assignments(assignments: Iterable[str], flag: str = "--set") -> dict[str, Any]:
    """Overrides from the `key.path=VALUE` texts of `--set`. The values are YAML."""
    overrides = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals or not key.strip():
            raise InputError(
                f"{flag} {files.redact(assignment)}: write a key and a value, "
                f"as in {flag} solver.tol={'1e-4' if flag == '--set' else '[1e-2,1e-4]'}."
            )
        # A lone mark, as in data.decimal=, is meant as itself, and not as the start of some YAML.
        is_mark = len(text) == 1 and not text.isalnum() and text != "~"
        overrides[key.strip()] = text if is_mark else yaml_text.parse(text, f"{flag} {key}")
    return overrides


def absolute(path: str, folder: str | None = None) -> str:
    """`path` as seen from `folder`, or from the current folder. A remote URL stays as it is."""
    if not path or files.is_remote(path):
        return path
    local = Path(os.path.expanduser(path.removeprefix("file://")))  # noqa: PTH111 (never raises)
    if folder and files.is_remote(folder) and not local.is_absolute():
        return files.join(folder, local.as_posix())
    # Not resolve(): a link's name is often the one that other machines know.
    return os.path.normpath(Path(folder or Path.cwd()) / local)


def absolute_tracking_uri(uri: str, change: Callable[[str], str] = absolute) -> str:
    """`uri` with `change` applied to the path of an SQLite file. A bare `x.db` is such a file."""
    if uri.startswith(SQLITE) or ("://" not in uri and uri.endswith((".db", ".sqlite"))):
        return SQLITE + change(uri.removeprefix(SQLITE))
    return uri


def redacted(value: Any) -> Any:
    """A JSON-like value without the credentials in its URLs."""
    if isinstance(value, dict):
        return {key: redacted(item) for key, item in value.items()}
    if isinstance(value, list):
        return [redacted(item) for item in value]
    return files.redact(value) if isinstance(value, str) else value


def flattened(value: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested mappings as one, under dotted keys."""
    flat: dict[str, Any] = {}
    for key, item in value.items():
        if isinstance(item, Mapping):
            flat |= flattened(item, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = item
    return flat


def _read(url: str, place: str) -> bytes:
    if not files.exists(url):
        raise InputError(f"There is no configuration file {place}. Check the path.")
    local = None if files.is_remote(url) else Path(url)
    if local and local.is_dir():
        raise InputError(
            f"{place} is a folder, not a configuration file. Pass data with --data, or continue "
            "a run with `georce resume`."
        )
    try:
        if local:
            with local.open("rb") as file:
                content = file.read(MAX_BYTES + 1)
        else:
            content = files.read_bytes(url)
    except OSError as error:
        raise InputError(f"Cannot read {place}: {error.strerror}.") from None
    if len(content) > MAX_BYTES:
        raise InputError(
            f"{place} is larger than {MAX_BYTES // 2**20} MiB, the limit for a configuration. "
            "If it holds data, pass it with --data."
        )
    return content


def _tidied(document: Any, place: str) -> dict[str, Any]:
    """A plain copy, with empty sections left out and the short forms spelled out."""
    if not isinstance(document, Mapping | None):
        raise InputError(
            f"{place} should hold sections such as `data:` and `manifold:`. "
            "If it holds data, pass it with --data."
        )
    sections = {key: _copied(value) for key, value in (document or {}).items() if value is not None}
    if isinstance(sections.get("data"), str | list):
        sections["data"] = {"path": sections["data"]}
    if isinstance(sections.get("manifold"), str):
        sections["manifold"] = {"name": sections["manifold"]}
    return sections


def _copied(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _copied(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_copied(item) for item in value]
    if callable(value):
        raise InputError(
            "A run's configuration is saved as text, so it cannot hold a function. "
            "Name it as 'file.py:function', or pass it to georce.frechet_mean."
        )
    return os.fspath(value) if isinstance(value, os.PathLike) else deepcopy(value)


def _allow_workers(document: dict[str, Any]) -> None:
    """A number of workers given as a flag overrides the file's wish for this process alone."""
    cluster = document.get("cluster")
    if isinstance(cluster, dict) and cluster.get("executor") == "local":
        cluster["executor"] = "auto"


def _assign(document: dict[str, Any], dotted: str, value: Any) -> None:
    *parents, last = dotted.split(".")
    for parent in parents:
        if document.get(parent) is None:
            document[parent] = {}
        document = document[parent]
        if not isinstance(document, dict):
            raise InputError(f"Cannot set {dotted}: {parent} is a value, and has no keys under it.")
    value = _copied(value)
    if isinstance(value, dict) and isinstance(document.get(last), dict):
        value = document[last] | value
    document[last] = value


def _map_paths(document: dict[str, Any], change: Callable[[str], str]) -> None:
    def changed(value: Any) -> Any:
        return change(value) if isinstance(value, str) else value

    def section(name: str) -> dict[str, Any]:
        return document[name] if isinstance(document.get(name), dict) else {}

    for name, key in (("data", "path"), ("data", "cache"), ("solver", "init"), ("output", "dir")):
        if (value := section(name).get(key)) is not None:
            many = key == "path" and isinstance(value, list)
            document[name][key] = [changed(each) for each in value] if many else changed(value)
    if isinstance(uri := section("tracking").get("uri"), str):
        document["tracking"]["uri"] = absolute_tracking_uri(uri, change)
    if "apply" in document:
        document["apply"] = changed(document["apply"])
    if section("manifold"):
        document["manifold"] = map_files(document["manifold"], change)


def _validated(document: dict[str, Any], place: str) -> Config:
    try:
        config = Config.model_validate(document)
    except ValidationError as error:
        # One problem a key: a union of types complains once for each of its members.
        problems = {item["loc"][:2]: _explain(item) for item in reversed(error.errors())}
        lines = list(reversed(problems.values()))
        text = f" {lines[0]}" if len(lines) == 1 else "".join(f"\n  {line}" for line in lines)
        raise InputError(files.redact(f"In {place}:{text}")) from None
    if not isinstance(config.manifold.get("name"), str):
        found = f" among the keys {', '.join(config.manifold)}" if config.manifold else ""
        raise InputError(f"In {place}: {_MISSING['manifold'].format(found)}")
    return config


_MISSING = {
    "data": "data.path is missing{}. Give it in the file, or with --data.",
    "manifold": "manifold.name is missing{}. Give it in the file, or with --manifold; "
    "`georce manifolds` lists the choices.",
}


def _explain(problem: Mapping[str, Any]) -> str:
    location = [str(part) for part in problem["loc"][:2]]
    key, given = ".".join(location), problem["input"]
    if problem["type"] in ("extra_forbidden", "invalid_key"):
        return f"unknown key {key!r}. {_advice_for(location)}"
    if problem["type"] == "missing" and location[0] in _MISSING:
        return _MISSING[location[0]].format("")
    if problem["type"] in ("model_type", "dict_type") and len(location) == 1:
        return f"{key} should be a section of keys and values, not {given!r:.60}."
    complaint = problem["msg"].removeprefix("Value error, ").removeprefix("Input ").rstrip(".")
    if len(location) == 1:
        return f"{key}: {complaint}."
    joint = ", but" if complaint.startswith("should") else ":"
    return f"{key} is {given!r:.60}{joint} {complaint}."


def _advice_for(location: list[str]) -> str:
    """The known key nearest to an unknown one, which may be the same key in another section."""
    sections: dict[str, Any] = {
        name: getattr(field.annotation, "model_fields", ("name", "coords"))
        for name, field in Config.model_fields.items()
        if name != "apply"
    }
    name = location[-1]
    for section, keys in sections.items():
        if name in keys:
            return f"Did you mean '{section}.{name}'?"
    return suggest(name, sections if len(location) == 1 else sections[location[0]])
