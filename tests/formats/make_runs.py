"""Freezes the sample runs of format version 1, which test_frozen_runs.py opens ever after.

    python tests/formats/make_runs.py [NAME...]

It must be run with georce installed from commit 4d6e384, release 0.1.0: it reads that release's
private state to choose where each run stops. It adds only the samples that are missing, because
those of a released version must never change. `expected.json` records where each one stopped and
what that release made of it, and `public.json` lists the release's public names.
"""

import runpy
import shutil
import sys
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import fsspec
import numpy as np
from freezing import (
    ALGORITHM_1,
    ALGORITHM_2,
    DECODER,
    GROUPED,
    MANY,
    MEDIAN,
    PLACES,
    RING,
    SAMPLED,
    SLICED,
    SPD,
    STATISTICS,
    STORED,
    TIGHTER,
    TORUS,
    TOWNS,
    WIND,
    Sample,
    freeze,
    has_rivals,
    public_surface,
    require_release,
    write_json,
)

from georce.pipeline import cli
from georce.pipeline.journal import Journal
from georce.solver import trails
from georce.storage.ingest import ingest
from georce.storage.options import ReadOptions
from georce.storage.source import Expectation

RELEASE = "4d6e384"
V1 = Path(__file__).resolve().parent / "v1"
HOME = V1 / "runs"


def at(phase, batches=0, rounds=0, holds=lambda state: True):
    """In `phase`, after at least `rounds` of its rounds, with `batches` of the next one summed."""
    return lambda position: (
        (position.state.phase, position.batches_done) == (phase, batches)
        and position.state.phase_rounds >= rounds
        and holds(position.state)
    )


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


def main(names):
    require_release(RELEASE)
    write_json(V1 / "public.json", public_surface(cli.app))
    if not (HOME / "towns.csv").exists():
        write_inputs(HOME)
    with TemporaryDirectory() as scratch, chdir(shutil.copytree(HOME, Path(scratch, "runs"))):
        np.save("many.npy", runpy.run_path(V1 / "inputs.py")["many_places"]())
        freeze(SAMPLES, names, HOME, Journal)


if __name__ == "__main__":
    main(sys.argv[1:])
