"""What the makers of frozen samples share. It imports only what each of their releases has."""

import inspect
import json
import shutil
import subprocess
from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import NamedTuple, get_args
from unittest.mock import patch

import numpy as np
import typer

import georce
from georce.geometry.registry import ENTRIES, SPD_METRICS
from georce.means import PrincipalGeodesics
from georce.pipeline.config import Config
from georce.pipeline.result import OPTIONAL_DETAILS, Group, plain
from georce.solver.settings import Settings

# Keys for the input files in v1/runs, which later versions use too.
GLOBE = {"manifold": {"name": "sphere", "coords": "latlon"}}
PLACES = GLOBE | {"data.path": "places.csv"}
RING = GLOBE | {"data.path": "ring.csv"}
MANY = GLOBE | {"data.path": "many.npy"}
TOWNS = GLOBE | {
    "data": {"path": "towns.csv", "columns": "lat,lon", "weights": "people", "on_invalid": "skip"}
}
GROUPED = TOWNS | {"data.group_by": "country"}
STORED = GLOBE | {"data.path": "towns.zarr"}
TORUS = TOWNS | {"manifold": {"name": "flat_torus"}}  # as radians, they cover it
WIND = {
    "data.path": "windy.csv",
    "manifold": {"name": "euclidean", "wind": {"field": "paper", "speed": 1.5}},
}
DECODER = {
    "data.path": "windy.csv",
    "manifold": {"name": "custom", "embedding": "decoder.py:decode", "weights": "decoder.npz"},
}
SPD = {"data.path": "covariances.npy", "manifold": {"name": "spd"}}
SLICED = {"solver.batch_size": 16}
MEDIAN = {"solver.statistic": "median"}
SAMPLED = {"solver.tol": 1e-2}
STATISTICS = {"output": {"pga": True, "confidence": 0.95, "per_point": True}}
ALGORITHM_1 = PLACES | {"solver": {"method": "paper", "nodes": 20, "tol": 1e-4}}
ALGORITHM_2 = ALGORITHM_1 | {"solver.batch_size": 8, "solver.tol": 1e-2}
TIGHTER = {"solver.tol": 1e-9}


class Sample(NamedTuple):
    """A run, and the first position at which it is stopped. With no `stop` it finishes."""

    keys: dict
    stop: Callable | None = None
    refine: dict | None = None  # what the finished run is then resumed with
    reopen: dict | None = None  # the run finishes, and is stopped in a resume with these keys


class Stopped(BaseException):
    pass


def has_rivals(state):
    return len(state.candidates) > len(set(state.candidates.group))


def run_until(stop, action, journal_class):
    record, start_clock = journal_class.record, journal_class.start_clock

    def check(journal):
        if stop(journal.position):
            raise Stopped

    def recorded(journal, position):
        steps = record(journal, position)
        check(journal)
        return steps

    def started(journal):
        if hasattr(journal, "_due"):  # the second call, just before the first round
            check(journal)
        start_clock(journal)

    with patch.multiple(journal_class, record=recorded, start_clock=started), suppress(Stopped):
        action()
        raise SystemExit("The run finished before it came to its stop.")


def make(sample, folder, journal_class):
    config = folder.with_suffix(".yaml")
    config.write_text("tracking: {enabled: false}")
    keys = sample.keys | {"output.dir": folder}
    if sample.stop is None or sample.reopen:
        georce.run(config, keys)
    if sample.reopen:
        run_until(sample.stop, lambda: georce.resume(folder, sample.reopen), journal_class)
    elif sample.stop:
        run_until(sample.stop, lambda: georce.run(config, keys), journal_class)
    for saved in (folder / "config.yaml", *folder.glob("skipped.csv")):
        saved.write_text(saved.read_text().replace(str(folder.parent), ".."))
    for older in sorted((folder / "checkpoints").iterdir())[:-1]:
        older.unlink()


def describe(sample, folder, answer):
    """Where the run in `folder` stands, and what becomes of it."""
    with np.load(max((folder / "checkpoints").iterdir())) as checkpoint:
        record = {
            "phase": checkpoint["state/phase"].item(),
            "rounds": checkpoint["state/rounds"].item(),
            "batches_done": json.loads(checkpoint["header"].tobytes())["batches_done"],
        }
    record["answer"] = answer(georce.resume(folder))
    if sample.refine:
        record |= {"refine": sample.refine, "refined": answer(georce.resume(folder, sample.refine))}
    return record


def answer(result):
    means = [
        {name: getattr(each, name) for name in ("status", "mean", "variance", "error_estimate")}
        | {"label": getattr(each, "label", None)}
        for each in result.groups or [result]
    ]
    return plain({"status": result.status, "means": means} | dict(result.details))


def public_surface(app, methods=()):
    """All that a release's program must use. `app` is its command line."""
    callables = [getattr(georce, name) for name in georce.__all__]
    callables += [PrincipalGeodesics.at, PrincipalGeodesics.sample, *methods]
    arguments = {
        name
        for function in filter(inspect.isfunction, callables)
        for name, parameter in inspect.signature(function).parameters.items()
        if parameter.kind != parameter.VAR_KEYWORD and name != "self"
    }
    attributes = {
        each.name for kind in (georce.Result, Group, PrincipalGeodesics) for each in fields(kind)
    }
    root = typer.main.get_command(app)
    options = [each for command in (root, *root.commands.values()) for each in command.params]
    sections = [field.annotation for field in Config.model_fields.values()]
    keys = {key for section in sections for key in getattr(section, "model_fields", ())}
    keys |= {key for entry in ENTRIES for key in entry.defaults}
    keys |= {*Config.model_fields, "name", "coords", "wind", "field", "speed", "direction"}
    choices = {choice for entry in ENTRIES for choice in (entry.name, *entry.coords)}
    for field in Settings.model_fields.values():
        choices |= {each for each in get_args(field.annotation) if isinstance(each, str)}
    surface = {
        "names": {*georce.__all__, "__version__"},
        "arguments": arguments,
        "attributes": attributes | {*OPTIONAL_DETAILS, "at", "sample", "to_json", "from_json"},
        "commands": root.commands,
        "flags": {flag for each in options for flag in each.opts if flag.startswith("-")},
        "keys": keys,
        "choices": choices | {*SPD_METRICS, "forward", "backward", "wgs84"},
    }
    return {kind: sorted(names) for kind, names in surface.items()}


def write_json(path, document):
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in document.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def require_release(release):
    source = Path(georce.__file__).parent
    commit = subprocess.check_output(["git", "rev-parse", "HEAD"], cwd=source, text=True)
    if not commit.startswith(release):
        raise SystemExit(f"Install georce from commit {release}, not {commit[:7]}.")


def freeze(samples, names, home, journal_class, answer=answer):
    """Add the samples that `home` lacks. They run in the current folder, which has their inputs."""
    index = home / "expected.json"
    expected = json.loads(index.read_text()) if index.exists() else {}
    for name in (name for name in names or samples if name not in expected):
        print(name, flush=True)
        folder = Path(name).absolute()
        if not folder.exists():
            make(samples[name], folder, journal_class)
            shutil.copytree(folder, home / name, ignore=shutil.ignore_patterns(".*"))
        expected[name] = describe(samples[name], folder, answer)
        write_json(index, expected)
