"""Freezes the runs, stores and public names in v2/: checkpoint format 2, and appended stores.

    python tests/formats/make_v2.py [NAME...]

It must be run with georce installed from commit 15c5321: it reads that release's private state to
choose where each run stops. Like make_runs.py, it adds only what is missing. The runs read the
input files in v1/runs as well as their own.
"""

import inspect
import runpy
import shutil
import subprocess
import sys
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory
from zipfile import ZIP_DEFLATED, ZipFile

import freezing
import fsspec
import numpy as np
from freezing import (
    ALGORITHM_1,
    ALGORITHM_2,
    GLOBE,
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
    has_rivals,
)

import georce
from georce.batches import BatchMean
from georce.pipeline.cli.commands import app
from georce.pipeline.run.journal import Journal

RELEASE = "15c5321"
HERE = Path(__file__).resolve().parent
V1, V2 = HERE / "v1", HERE / "v2"
HOME = V2 / "runs"

CURVES = {"solver.geodesics": "georce"}
ANGLES = {"data.path": "angles.npy", "manifold": {"name": "flat_torus"}}
AXES = {"data.path": "axes.npy", "manifold": {"name": "projective"}}
OVERFLOWING = {
    "data.path": "overflowing.npy",
    "manifold": {"name": "euclidean"},
    "output.pga": True,
}
HERMITIAN = {"data": {"path": "hermitian.npz", "array": "matrices"}, "manifold": {"name": "spd"}}
FACTORS = [GLOBE["manifold"] | {"columns": 2, "scale": 2}, {"name": "euclidean", "scale": 0.01}]
PRODUCT = TOWNS | {"manifold": {"name": "product", "factors": FACTORS}}
PRODUCT |= {"data.columns": "lat,lon,people", "data.weights": None}
FEW_STARTS = WIND | {"solver.starts": 3}
CLUSTERS = TOWNS | {"data.path": "islands.csv", "solver.clusters": 3}
# From here Lloyd's algorithm takes several passes to reach the islands.
DISPLACED = CLUSTERS | SLICED | {"solver.init": [[43, 62], [6, 15], [-17, -15]]}


def at(phase, batches=0, holds=lambda state: True):
    """In `phase`, with `batches` of its next round summed."""
    return lambda position: (
        (position.state.phase, position.batches_done) == (phase, batches) and holds(position.state)
    )


def in_means(phase, batches=0, holds=lambda state: True):
    """As `at`, in k-means' search for the means of its cells."""
    return at("means", batches, lambda state: state.means.phase == phase and holds(state.means))


def has_stepped(state):
    return state.rounds >= 2


def has_curves(state):
    return state.curves is not None


def has_arcs(state):
    return state.arcs is not None


def any_candidate(field):
    return lambda state: getattr(state.candidates, field).any()


SAMPLES = {
    "newton-unstarted": Sample(PLACES, at("newton")),
    "newton-answered": Sample(TOWNS, at("newton", 1)),
    "newton-on-a-sample": Sample(MANY, at("newton", 1)),
    "seed-mid-round": Sample(TOWNS | SLICED, at("seed", 3)),
    "survey-unevaluated": Sample(TOWNS | SLICED, at("survey")),
    "survey-mid-round": Sample(TOWNS | SLICED, at("survey", 3, has_stepped)),
    "survey-from-init": Sample(TOWNS | SLICED | {"solver.init": [10, 10]}, at("survey", 2)),
    "survey-in-float32": Sample(
        TOWNS | SLICED | {"solver.precision": "float32", "solver.tol": 1e-4},
        at("survey", 2, has_stepped),
    ),
    "survey-by-georce": Sample(PLACES | SLICED | CURVES, at("survey", 1, has_stepped)),
    "survey-after-a-rejection": Sample(
        TORUS | SLICED, at("survey", 2, any_candidate("rejections"))
    ),
    "survey-after-a-proof": Sample(TORUS, at("survey", 0, any_candidate("certified"))),
    "proof-by-branching": Sample(RING, at("proof", 1)),
    "proof-on-circles": Sample(TORUS | SLICED, at("proof", 3)),
    "proof-narrowed": Sample(ANGLES, at("proof", 1, has_arcs)),
    "multistart-mid-round": Sample(TOWNS | MEDIAN | SLICED, at("multistart", 3)),
    "curvature-of-a-sample": Sample(MANY, at("curvature", 1)),
    "curvature-by-lanczos": Sample(
        AXES,
        at("curvature", 0, lambda state: state.probes is not None and state.probes.shape[2] > 2),
    ),
    "adaptive-unstarted": Sample(MANY | SAMPLED, at("adaptive")),
    "adaptive-mid-round": Sample(MANY | SAMPLED, at("adaptive", 3, lambda s: s.average.blocks)),
    "finish-after-sampling": Sample(MANY, at("finish", 5)),
    "curvature-after-hops": Sample(AXES, at("curvature", 0, any_candidate("hopped"))),
    "finish-refining": Sample(TOWNS | SLICED, at("finish", 2), reopen=TIGHTER),
    "finish-tied": Sample(RING, at("finish", 0, has_rivals)),
    "curves-finish": Sample(TOWNS | CURVES, at("finish", 0, has_curves)),
    "curves-answered": Sample(TOWNS | CURVES, at("finish", 1, has_curves)),
    "curves-statistics": Sample(TOWNS | CURVES | STATISTICS, at("statistics", 1, has_curves)),
    "curves-hessian": Sample(TOWNS | CURVES | STATISTICS, at("hessian", 0, has_curves)),
    "curves-wound": Sample(TORUS | CURVES, at("proof", 0, has_curves)),
    "wind-multistart": Sample(FEW_STARTS, at("multistart", 0, has_curves)),
    "wind-survey-of-rivals": Sample(
        FEW_STARTS, at("survey", 0, lambda s: has_rivals(s) and s.candidates.evaluated.all())
    ),
    "wind-curvature": Sample(FEW_STARTS, at("curvature", 0, has_curves)),
    "statistics-mid-round": Sample(
        TOWNS | SLICED | STATISTICS | {"output.per_point": False}, at("statistics", 3)
    ),
    "statistics-per-point": Sample(TOWNS | STATISTICS, at("statistics", 1)),
    "hessian-mid-round": Sample(TOWNS | SLICED | STATISTICS, at("hessian", 3)),
    "grouped-survey": Sample(GROUPED | SLICED, at("survey", 3, has_stepped)),
    "grouped-finish": Sample(GROUPED, at("finish")),
    "median-survey-of-rivals": Sample(
        TOWNS | MEDIAN | SLICED, at("survey", 3, lambda s: has_rivals(s) and s.steps >= 2)
    ),
    "median-curvature": Sample(TOWNS | MEDIAN | SLICED, at("curvature", 2)),
    "median-grouped-finish": Sample(GROUPED | MEDIAN, at("finish")),
    "median-on-a-row": Sample(
        TOWNS | MEDIAN | SLICED | {"data.path": "islands.csv", "solver.init": [0, 0]},
        at("survey", 3, lambda state: state.steps >= 1),
    ),
    "paper-1-unstarted": Sample(ALGORITHM_1, at("paper")),
    "paper-1-answered": Sample(ALGORITHM_1, at("paper", 1)),
    "paper-1-audit": Sample(ALGORITHM_1, at("newton")),
    "paper-2-averaging": Sample(ALGORITHM_2, at("paper", 1, lambda state: state.rounds >= 3)),
    "clusters-seed-unstarted": Sample(CLUSTERS, at("seed")),
    "clusters-seed-mid-round": Sample(CLUSTERS | SLICED, at("seed", 3, lambda s: s.draws >= 2)),
    "clusters-lloyd-unstarted": Sample(CLUSTERS, at("lloyd")),
    "clusters-lloyd-mid-round": Sample(DISPLACED, at("lloyd", 3, lambda s: len(s.iterate.moved))),
    "clusters-lloyd-after-a-rejection": Sample(
        DISPLACED, at("lloyd", 0, lambda s: s.iterate.rejections)
    ),
    "clusters-lloyd-after-means": Sample(CLUSTERS, at("lloyd", 0, lambda s: s.means is not None)),
    "clusters-means-seed": Sample(CLUSTERS | SLICED, in_means("seed", 2)),
    "clusters-means-survey": Sample(CLUSTERS | SLICED, in_means("survey", 3)),
    "clusters-means-curves": Sample(CLUSTERS | CURVES, in_means("finish", 0, has_curves)),
    "clusters-means-hessian": Sample(CLUSTERS | STATISTICS, in_means("hessian")),
    "clusters-labels-unstarted": Sample(CLUSTERS, at("labels")),
    "clusters-labels-answered": Sample(CLUSTERS | STATISTICS, at("labels", 1)),
    "failing-finish": Sample(OVERFLOWING | SLICED, at("finish", 2, any_candidate("failed_row"))),
    "failing-statistics": Sample(OVERFLOWING, at("statistics", 1)),
    "failing-clusters": Sample(OVERFLOWING | {"solver.clusters": 3}, at("lloyd", 1)),
    "done-clusters": Sample(CLUSTERS | STATISTICS, refine=TIGHTER),
    "done-by-newton": Sample(PLACES, refine=TIGHTER),
    "done-by-sampling": Sample(MANY | SAMPLED, refine={"solver.tol": 1e-6}),
    "done-after-sampling": Sample(MANY, refine=TIGHTER),
    "done-with-curves": Sample(TOWNS | CURVES, refine={"solver.tol": 1e-8}),
    "done-with-statistics": Sample(TOWNS | STATISTICS, refine=TIGHTER),
    "done-grouped-from-a-store": Sample(
        STORED | STATISTICS | {"output.per_point": False}, refine=TIGHTER
    ),
    "done-with-a-weightless-group": Sample(TOWNS | {"data.group_by": "state"}, refine=TIGHTER),
    "done-median": Sample(TOWNS | MEDIAN, refine=TIGHTER),
    "done-not-unique": Sample(RING, refine={"solver.tol": 1e-8}),
    "done-out-of-rounds": Sample(
        TOWNS | SLICED | {"solver.max_rounds": 2}, refine={"solver.max_rounds": 200}
    ),
    "done-paper-1": Sample(ALGORITHM_1, refine={"solver.tol": 1e-6}),
    "done-paper-2": Sample(ALGORITHM_2, refine={"solver.tol": 3e-3}),
    "done-matrices": Sample(SPD, refine=TIGHTER),
    "done-hermitian": Sample(HERMITIAN, refine=TIGHTER),
    "done-hermitian-grouped": Sample(HERMITIAN | {"data.group_by": "sides"}),
    "done-product": Sample(PRODUCT, refine=TIGHTER),
    "done-in-a-wind": Sample(FEW_STARTS, refine={"solver.tol": 1e-7}),
}

# On the stores' earlier rows: the first file's, and the first two files'.
ON_A_STORE = GLOBE | {"data.path": "local.zarr", "solver.batch_size": 4096}
BEFORE_APPENDS = {
    "first.csv": ("interrupted", Sample(ON_A_STORE, at("survey", 3, lambda s: s.rounds >= 1))),
    "second.csv": ("finished", Sample(ON_A_STORE | {"solver.tol": 1e-4})),
}


def write_inputs(folder):
    rng = np.random.default_rng(2)
    # Three islands so far apart that every seeding finds them, in the layout of towns.csv. One
    # place outweighs all the others, and so is the median.
    islands = np.arange(60) % 3
    places = np.array([[0, 0], [50, 70], [-40, 90]])[islands] + rng.normal(0, 7, (60, 2))
    people = rng.integers(1, 100, 60)
    places[0], people[0], people[7] = 0, 4000, 0
    rows = [(i, i, *place, n) for i, place, n in zip(islands, places.round(3), people, strict=True)]
    rows.insert(20, (0, 0, "unknown", 2.35, 5))
    lines = ["country,state,lat,lon,people", *(",".join(map(str, row)) for row in rows)]
    (folder / "islands.csv").write_text("\n".join(lines) + "\n")
    # Enough, all round the circles, that one round of a proof does not separate them.
    np.save(folder / "angles.npy", rng.uniform(-np.pi, np.pi, (1000, 2)).astype(np.float32))
    # In 13 dimensions the Hessian is probed one direction at a time. Two axes are near the seam.
    axes = np.eye(14)[0] + np.random.default_rng(3).normal(0, 0.1, (24, 14))
    axes[:2] = 0.1 * np.eye(14)[0] + np.eye(14)[1:3]
    np.save(folder / "axes.npy", axes / np.linalg.norm(axes, axis=1, keepdims=True))
    # The square of the last row's distance overflows, so that row has no geodesic.
    np.save(folder / "overflowing.npy", np.r_[rng.normal(size=(24, 2)), [[1e200, 0]]])
    signals = rng.normal(size=(12, 2, 9)) + 1j * rng.normal(size=(12, 2, 9))
    matrices = signals @ signals.conj().swapaxes(1, 2)
    np.savez(folder / "hermitian.npz", matrices=matrices, sides=np.arange(12) % 2)


def answer(result):
    found = freezing.answer(result)
    for mean, each in zip(found["means"], result.groups or [result], strict=True):
        mean |= {"n_points": each.n_points, "minimum": each.minimum}
    return found | {"n_points": result.n_points, "n_skipped": result.n_skipped}


def freeze_runs(names):
    if not HOME.exists():
        HOME.mkdir()
        write_inputs(HOME)
    with TemporaryDirectory() as scratch, chdir(shutil.copytree(HOME, Path(scratch, "runs"))):
        for name in ("places.csv", "towns.csv", "ring.csv", "windy.csv", "covariances.npy"):
            shutil.copy(V1 / "runs" / name, name)
        shutil.copytree(V1 / "runs/towns.zarr", "towns.zarr")
        np.save("many.npy", runpy.run_path(V1 / "inputs.py")["many_places"]())
        freezing.freeze(SAMPLES, names, HOME, Journal, answer)


def freeze_stores():
    """The same three files, ingested one after another onto a disk and into an object store."""
    inputs = runpy.run_path(V2 / "inputs.py")
    bucket, serve_s3 = inputs["BUCKET"], runpy.run_path(HERE.parent / "s3_server.py")["serve_s3"]
    ingest = [
        sys.executable,
        "-m",
        "georce.pipeline.cli",
        "ingest",
        "--set",
        "data.on_invalid=skip",
    ]
    first = "--columns lat,lon --weights people --group-by country --manifold sphere"
    first += f" --coords latlon --set data.missing=[{inputs['MISSING']}]"
    with TemporaryDirectory() as scratch, chdir(scratch), serve_s3():
        s3 = fsspec.filesystem("s3")
        s3.mkdir(bucket)
        for name in ("first.csv", "second.csv", "third.csv"):
            s3.pipe(f"{bucket}/{name}", inputs["content"](name))
            flags = first.split() if name == "first.csv" else ["--append"]
            for store in ("local.zarr", f"{bucket}/object.zarr"):
                subprocess.run([*ingest, f"{bucket}/{name}", "--to", store, *flags], check=True)
            if name in BEFORE_APPENDS:
                folder, sample = BEFORE_APPENDS[name]
                freezing.make(sample, Path(folder).absolute(), Journal)
        s3.invalidate_cache()
        s3.get(f"{bucket}/object.zarr", "object.zarr", recursive=True)
        # Chunks are neither compressed nor cut short, so unpacked these are 2.5 MB.
        with ZipFile(V2 / "stores.zip", "w", ZIP_DEFLATED) as archive:
            for path in sorted(Path().glob("[!.]*/**/[!.]*")):
                archive.write(path)


def public_surface():
    estimators = georce.KMeans, georce.NearestMean, georce.TangentSpace
    methods = {
        (name, each)
        for estimator in estimators
        for name, each in vars(estimator).items()
        if inspect.isfunction(each) and (name == "__init__" or not name.startswith("_"))
    }
    surface = freezing.public_surface(app, [each for _, each in methods])
    points, labels = np.eye(4), [0, 0, 1, 1]
    models = georce.KMeans("euclidean", 2), georce.TangentSpace("euclidean", 2)
    models += (georce.NearestMean("euclidean"),)
    attributes = {name for each in models for name in vars(each.fit(points, labels))}
    attributes = {name for name in attributes if name.endswith("_")}
    attributes |= {name for name, _ in methods if name != "__init__"} | {*BatchMean._fields}
    surface["names"] += [each.__name__ for each in estimators]
    surface["attributes"] += attributes
    surface["keys"] += ["scale"]  # of a product's factor
    return {kind: sorted(set(names)) for kind, names in surface.items()}


def main(names):
    freezing.require_release(RELEASE)
    freezing.write_json(V2 / "public.json", public_surface())
    if not (V2 / "stores.zip").exists():
        freeze_stores()
    freeze_runs(names)


if __name__ == "__main__":
    main(sys.argv[1:])
