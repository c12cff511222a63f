"""Freezes the sample runs of format version 1, which test_frozen_runs.py opens ever after.

    python tests/formats/make_runs.py [NAME...]

It must be run with georce installed from commit 4d6e384, release 0.1.0: it reads that release's
private state to choose where each run stops. It adds only the samples that are missing, because
those of a released version must never change. `expected.json` records where each one stopped and
what that release made of it, and `public.json` lists the release's public names.
"""

import inspect
import json
import runpy
import shutil
import subprocess
import sys
from collections.abc import Callable
from contextlib import chdir, suppress
from dataclasses import fields
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple, get_args
from unittest.mock import patch

import fsspec
import numpy as np
import typer

import georce
from georce.geometry.registry import ENTRIES, SPD_METRICS
from georce.means import PrincipalGeodesics
from georce.pipeline import cli
from georce.pipeline.config import Config
from georce.pipeline.journal import Journal
from georce.pipeline.result import OPTIONAL_DETAILS, Group, plain
from georce.solver import trails
from georce.solver.settings import Settings
from georce.storage.ingesting.ingest import ingest
from georce.storage.options import ReadOptions
from georce.storage.source import Expectation

RELEASE = "4d6e384"
V1 = Path(__file__).resolve().parent / "v1"
HOME = V1 / "runs"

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


def at(phase, batches=0, rounds=0, holds=lambda state: True):
    """In `phase`, after at least `rounds` of its rounds, with `batches` of the next one summed."""
    return lambda position: (
        (position.state.phase, position.batches_done) == (phase, batches)
        and position.state.phase_rounds >= rounds
        and holds(position.state)
    )


def has_rivals(state):
    return len(state.candidates) > len(set(state.candidates.group))


def is_late_on_its_trail(state):
    return len(state.candidates) == 1 and trails.stops(state.candidates)[0] >= 2


SAMPLES = {
    "finished": Sample(PLACES, refine=TIGHTER),
    "interrupted": Sample(PLACES, at("survey", 1, 1)),
    "seed-unstarted": Sample(PLACES, at("seed")),
    "seed-mid-round": Sample(TOWNS | SLICED, at("seed", 2)),
    "survey-unevaluated": Sample(TOWNS, at("survey")),
    "survey-mid-round": Sample(TOWNS | SLICED, at("survey", 2, 2)),
    "survey-of-rivals": Sample(TOWNS, at("survey", 0, 1, has_rivals)),
    "survey-of-a-sample": Sample(MANY, at("survey", 0, 1)),
    "survey-from-init": Sample(PLACES | {"solver.init": [10, 10]}, at("survey", 0, 1)),
    "survey-from-a-run": Sample(TOWNS | {"solver.init": "finished"}, at("survey")),
    "survey-by-georce": Sample(
        PLACES | SLICED | {"solver.geodesics": "georce"}, at("survey", 1, 1)
    ),
    "rivals-mid-round": Sample(TOWNS | SLICED, at("rivals", 2)),
    "curvature-mid-round": Sample(TOWNS | SLICED, at("curvature", 2)),
    "curvature-of-a-sample": Sample(MANY, at("curvature")),
    "adaptive-unstarted": Sample(MANY | SAMPLED, at("adaptive")),
    "adaptive-mid-round": Sample(MANY | SAMPLED, at("adaptive", 3, 1)),
    "finish-after-sampling": Sample(MANY, at("finish")),
    "finish-mid-round": Sample(MANY | {"solver.method": "full"}, at("finish", 5, 1)),
    "finish-hopping": Sample(TORUS, at("finish", holds=lambda s: s.candidates.hopped.any())),
    "finish-refining": Sample(TOWNS | SLICED, at("finish", 2), reopen=TIGHTER),
    "finish-tied": Sample(RING | {"solver.tol": 1e-8}, at("finish", holds=has_rivals)),
    "finish-followed": Sample(WIND, at("finish", 0, 1, is_late_on_its_trail)),
    "statistics-mid-round": Sample(
        TOWNS | SLICED | STATISTICS | {"output.per_point": False}, at("statistics", 2)
    ),
    "statistics-per-point": Sample(TOWNS | STATISTICS, at("statistics", 1)),
    "hessian-mid-round": Sample(TOWNS | SLICED | STATISTICS, at("hessian", 2)),
    "grouped-survey": Sample(GROUPED | SLICED, at("survey", 2, 2)),
    "grouped-finish": Sample(GROUPED, at("finish")),
    "median-survey": Sample(TOWNS | MEDIAN | SLICED, at("survey", 2, 2)),
    "median-finish": Sample(GROUPED | MEDIAN, at("finish")),
    "paper-1-unstarted": Sample(ALGORITHM_1, at("paper")),
    "paper-1-mid-round": Sample(ALGORITHM_1, at("paper", 1)),
    "paper-1-audit": Sample(ALGORITHM_1, at("survey", 0, 1)),
    "paper-2-averaging": Sample(ALGORITHM_2, at("paper", 0, 3)),
    "done-by-sampling": Sample(MANY | SAMPLED, refine={"solver.tol": 1e-6}),
    "done-after-sampling": Sample(MANY, refine=TIGHTER),
    "done-with-statistics": Sample(TOWNS | STATISTICS, refine=TIGHTER),
    "done-grouped-from-a-store": Sample(
        STORED | STATISTICS | {"output.per_point": False}, refine=TIGHTER
    ),
    "done-with-a-weightless-group": Sample(TOWNS | {"data.group_by": "state"}, refine=TIGHTER),
    "done-median": Sample(TOWNS | MEDIAN, refine=TIGHTER),
    "done-not-unique": Sample(RING, refine={"solver.tol": 1e-8}),
    "done-out-of-rounds": Sample(
        TOWNS | {"solver.max_rounds": 2}, refine={"solver.max_rounds": 200}
    ),
    "done-paper-1": Sample(ALGORITHM_1, refine={"solver.tol": 1e-6}),
    "done-paper-2": Sample(ALGORITHM_2, refine={"solver.tol": 3e-3}),
    "done-matrices": Sample(SPD, refine=TIGHTER),
    "done-followed": Sample(WIND, refine={"solver.tol": 1e-7}),
    # Its point is the digest of the code and the weights, and to refine it would compile for long.
    "done-decoder": Sample(DECODER),
}

DECODER_CODE = '''"""A linear decoder. The frozen run holds a digest of this file."""


def decode(z, weights):
    return weights["matrix"] @ z
'''


class Stopped(BaseException):
    pass


def write_inputs(folder):
    def table(name, header, rows):
        lines = [header, *(",".join(map(str, row)) for row in rows)]
        (folder / name).write_text("\n".join(lines) + "\n")

    rng = np.random.default_rng(1)
    # Wide enough that no theorem excludes a second minimum.
    places = rng.normal([15, 20], [25, 60], (60, 2)).clip([-85, -179], [85, 179]).round(3)
    people, countries = rng.integers(1, 100, 60), rng.choice(["NA", "007", "FR"], 60)
    people[7] = 0
    states = np.where(people > 0, countries, "empty")
    towns = list(zip(countries, states, *places.T, people, strict=True))
    towns.insert(20, ("FR", "FR", "unknown", 2.35, 5))
    table("towns.csv", "country,state,lat,lon,people", towns)
    # The poles tie.
    table("ring.csv", "lat,lon", [(0, longitude) for longitude in range(-150, 180, 60)])
    table("windy.csv", "x,y", 0.05 * np.random.default_rng(0).integers(-90, 90, (24, 2)))
    signals = rng.normal(size=(12, 3, 9))
    np.save(folder / "covariances.npy", signals @ signals.swapaxes(1, 2))
    np.savez(folder / "decoder.npz", matrix=np.array([[1, 0.5], [0, 2], [1, -1]]))
    (folder / "decoder.py").write_text(DECODER_CODE)
    # A store records its input's absolute path, which must not be one of this machine.
    with fsspec.open("memory://towns.csv", "wb") as copy:
        copy.write((folder / "towns.csv").read_bytes())
    options = ReadOptions(
        columns="lat,lon", weights="people", group_by="country", on_invalid="skip"
    )
    ingest(["memory://towns.csv"], str(folder / "towns.zarr"), options, Expectation())


def run_until(stop, action):
    record, start_clock = Journal.record, Journal.start_clock

    def check(journal):
        if stop(journal.position):
            raise Stopped

    def recorded(journal, position):
        record(journal, position)
        check(journal)

    def started(journal):
        if hasattr(journal, "_due"):  # the second call, just before the first round
            check(journal)
        start_clock(journal)

    with patch.multiple(Journal, record=recorded, start_clock=started), suppress(Stopped):
        action()
        raise SystemExit("The run finished before it came to its stop.")


def make(sample, folder):
    config = folder.with_suffix(".yaml")
    config.write_text("tracking: {enabled: false}")
    keys = sample.keys | {"output.dir": folder}
    if sample.stop is None or sample.reopen:
        georce.run(config, keys)
    if sample.reopen:
        run_until(sample.stop, lambda: georce.resume(folder, sample.reopen))
    elif sample.stop:
        run_until(sample.stop, lambda: georce.run(config, keys))
    for saved in (folder / "config.yaml", *folder.glob("skipped.csv")):
        saved.write_text(saved.read_text().replace(str(folder.parent), ".."))
    for older in sorted((folder / "checkpoints").iterdir())[:-1]:
        older.unlink()


def describe(sample, folder):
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


def public_surface():
    """All that v1/program.py must use."""
    callables = [getattr(georce, name) for name in georce.__all__]
    callables += [PrincipalGeodesics.at, PrincipalGeodesics.sample]
    arguments = {
        name
        for function in filter(inspect.isfunction, callables)
        for name, parameter in inspect.signature(function).parameters.items()
        if parameter.kind != parameter.VAR_KEYWORD and name != "self"
    }
    attributes = {
        each.name for kind in (georce.Result, Group, PrincipalGeodesics) for each in fields(kind)
    }
    root = typer.main.get_command(cli.app)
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


def main(names):
    source = Path(georce.__file__).parent
    commit = subprocess.check_output(["git", "rev-parse", "HEAD"], cwd=source, text=True)
    if not commit.startswith(RELEASE):
        raise SystemExit(f"Install georce from commit {RELEASE}, not {commit[:7]}.")
    write_json(V1 / "public.json", public_surface())
    index = HOME / "expected.json"
    expected = json.loads(index.read_text()) if index.exists() else {}
    if not (HOME / "towns.csv").exists():
        write_inputs(HOME)
    with TemporaryDirectory() as scratch, chdir(shutil.copytree(HOME, Path(scratch, "runs"))):
        np.save("many.npy", runpy.run_path(V1 / "inputs.py")["many_places"]())
        for name in (name for name in names or SAMPLES if name not in expected):
            print(name, flush=True)
            folder = Path(name).absolute()
            if not folder.exists():
                make(SAMPLES[name], folder)
                shutil.copytree(folder, HOME / name, ignore=shutil.ignore_patterns(".*"))
            expected[name] = describe(SAMPLES[name], folder)
            write_json(index, expected)


if __name__ == "__main__":
    main(sys.argv[1:])
