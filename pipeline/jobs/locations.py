"""Refuses, before a job is submitted, the locations that would be lost or out of its reach."""

import json
import os
import shlex
from collections.abc import Iterator, Mapping
from pathlib import PurePosixPath
from typing import Any
from urllib.parse import urlsplit

from georce.errors import InputError
from georce.pipeline import yaml_text
from georce.pipeline.config import SQLITE, Config, absolute, absolute_tracking_uri, flattened
from georce.storage import files

_SHARED = "an absolute path that every node shares, or a URL such as s3://bucket/{}"
_SERVER = "the URL of an MLflow server that the head can reach, or set tracking.enabled to false"
_FIXES = {
    "data.path": _SHARED.format("points.zarr"),
    "data.cache": _SHARED.format("cache"),
    "solver.init": _SHARED.format("runs/earlier"),
    "apply": _SHARED.format("runs/earlier"),
    "output.dir": _SHARED.format("runs/mean"),
    "tracking.uri": _SERVER,
}

_LOOPBACK = ("localhost", "127.0.0.1", "::1", "0.0.0.0")
_RAYS_FOLDER = "/tmp/ray"
_NODE_LOCAL = ("/tmp", "/var/tmp", "/dev/shm")


def require_lasting(
    config: Config, path: str | None, overrides: Mapping[str, Any], address: str
) -> None:
    """Raise an InputError that lists each location which a job at `address` could not keep.

    Locations are judged as the user wrote them: a relative path is one on this machine.
    """
    written = _as_written(path, overrides)
    if not config.tracking.enabled:
        written.pop("tracking.uri", None)
    elif not written.get("tracking.uri"):
        written["tracking.uri"] = os.environ.get("MLFLOW_TRACKING_URI") or None
    written.setdefault("output.dir", None)
    is_here = urlsplit(address).hostname in _LOOPBACK
    problems = [
        f"\n  {key} {problem}. Give {fix}."
        for key, fix in _FIXES.items()
        if key in written
        for problem in _problems(key, written[key], is_here)
    ]
    if any(each.lstrip().startswith("data.path") for each in problems):
        problems.append(f"\nData are not shipped with a job. {_how_to_upload(config)}")
    if problems:
        raise InputError(
            files.redact(
                "Nothing was submitted. A job runs on the cluster, in a temporary folder that is "
                f"deleted when it ends, and:{''.join(problems)}"
            )
        )


def remark_on_data(config: Config, address: str) -> str | None:
    """A caution about files of this machine, which a cluster elsewhere may or may not share."""
    first = config.data.paths[0]
    if urlsplit(address).hostname in _LOOPBACK or files.is_remote(first) or not files.exists(first):
        return None
    return (
        f"{first} is not shipped, so the cluster must have it at that path. "
        f"If it does not: {_how_to_upload(config)}"
    )


def _how_to_upload(config: Config) -> str:
    paths, store = config.data.paths, "s3://BUCKET/points.zarr"
    if len(paths) == 1 and paths[0].endswith(".zarr"):
        return f"Copy the store to where every node can read it, and submit with --data {store}"
    options = config.data.options.model_dump(exclude_defaults=True)
    command = ["georce", "ingest", *paths, "--to", store]
    if coords := config.manifold.get("coords"):  # they help to find the columns
        command += ["--manifold", config.manifold["name"], "--coords", str(coords)]
    for key, value in options.items():
        command += ["--set", f"data.{key}={json.dumps(value, ensure_ascii=False)}"]
    return (
        "Write them to a bucket or a shared folder, and submit with that as --data:\n"
        f"  {shlex.join(command)}"
    )


def _as_written(path: str | None, overrides: Mapping[str, Any]) -> dict[str, Any]:
    if path is None:
        return flattened(overrides)
    url = absolute(path)
    written = flattened(yaml_text.parse(files.read_bytes(url), files.redact(path)) or {})
    if files.is_remote(url):  # relative paths then lie beside the file, which is fine
        folder = url.rpartition("/")[0]
        for key in written.keys() & {"data", *_FIXES} - {"tracking.uri"}:
            if isinstance(written[key], str):
                written[key] = absolute(written[key], folder)
    if written.get("data"):
        written["data.path"] = written["data"]
    return written | flattened(overrides)


def _problems(key: str, value: Any, is_here: bool) -> Iterator[str]:
    if value is None and key in ("output.dir", "tracking.uri"):
        yield "is not set, so it would be in that folder"
    for location in value if isinstance(value, list) else [value]:
        if isinstance(location, str) and (problem := _problem(key, location, is_here)):
            yield f"is {location}, {problem}"
            return


def _problem(key: str, location: str, is_here: bool) -> str | None:
    if key == "tracking.uri":
        if location.startswith("databricks"):
            return None
        location = absolute_tracking_uri(location, str).removeprefix(SQLITE)
    location = location.removeprefix("file://")
    if "://" in location:
        parts = urlsplit(location)
        if parts.scheme == "memory":
            return "which lasts only as long as one process"
        if parts.hostname in _LOOPBACK and not is_here:
            return "which on the cluster would mean the head, not this machine"
        return None
    path = PurePosixPath(os.path.normpath(location))
    if not path.is_absolute() and not location.startswith("~"):
        return "a relative path"
    if path.is_relative_to(_RAYS_FOLDER):
        return "inside Ray's own temporary folder"
    if not is_here and any(map(path.is_relative_to, _NODE_LOCAL)):
        return "in a temporary folder, of which each node has its own"
    return None
