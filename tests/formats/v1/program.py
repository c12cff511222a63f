"""A program written for release 0.1.0. It must run unchanged on every later release.

    python program.py EMPTY_FOLDER

It uses each public name, argument, command, flag and configuration key, and nothing private. Every
value is checked against a closed form. What needs a cluster or a server is taken as far as a
loopback port that refuses it.
"""

import csv
import io
import json
import os
import socket
import sys
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from importlib.metadata import entry_points
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import yaml
import zarr
from numpy.testing import assert_allclose

import georce

# On the equator the sphere is a line: the mean is at longitude 20, and the median at 10.
EQUATOR = np.array([[0.0, 0], [0, 10], [0, 40], [0, 60]])
PEOPLE = np.array([3.0, 2, 2, 1])
SIDES = ["west", "west", "east", "east"]
MEAN, VARIANCE = [0, 20], np.radians(1) ** 2 * 475
CROSS = np.array([[0.0, 20], [0, -20], [10, 0], [-10, 0]] * 5)
GLOBE = {"name": "sphere", "coords": "latlon"}

PLANE = np.array([[0.0, 1], [2, 0.5], [1, 3], [-1, 1.5]])
MATRIX = np.array([[1, 0.5], [0, 2], [1, -1]])
DRIFT, SPEED = np.array([0.5, 0]), 2.0

USER_CODE = """
import jax.numpy as jnp

def decode(z, weights):
    return weights["matrix"] @ z

def current(x):
    return jnp.array([0.5, 0]) + 0 * x
"""


def near(found, exact, error=2e-6):
    assert_allclose(found, exact, rtol=0, atol=error)


def is_equator_mean(mean):
    near(mean, MEAN, 3e-5)


@contextmanager
def raises(kind):
    try:
        yield
    except kind:
        return
    raise AssertionError(f"no {kind.__name__}")


def command(line, code=0):
    """Runs the installed `georce` command, in this process. Gives its stdout and its stderr."""
    (script,) = entry_points(group="console_scripts", name="georce")
    sys.argv, streams = ["georce", *line.split()], (io.StringIO(), io.StringIO())
    with redirect_stdout(streams[0]), redirect_stderr(streams[1]):
        try:
            status = script.load()()
        except SystemExit as stop:
            status = stop.code
    out, err = (stream.getvalue() for stream in streams)
    assert (status or 0) == code, f"georce {line} gave {status}:\n{out}{err}"
    return out, err


def write_files():
    rows = zip(SIDES, *EQUATOR.T, PEOPLE, strict=True)
    lines = ["side,lat,lon,people", *(",".join(map(str, row)) for row in rows)]
    Path("equator.csv").write_text("\n".join(lines) + "\n")
    Path("user.py").write_text(USER_CODE)
    np.savez("decoder.npz", matrix=MATRIX)


def means():
    globe = georce.manifold(name="sphere", coords="latlon")
    result = georce.frechet_mean(points=EQUATOR, space=globe, weights=PEOPLE, tol=1e-8)
    assert isinstance(result, georce.Result)
    near(result.mean, MEAN, 1e-6)
    near(result.variance, VARIANCE, 1e-9)
    assert result.status == "converged" and result.reason
    assert result.error_estimate <= 1e-8 * VARIANCE**0.5
    assert (result.n_points, result.n_skipped, result.all_rows_read) == (4, 0, True)
    assert result.rows_read >= 4 and result.rounds >= 1
    assert (result.manifold, result.coords) == ("sphere", "latlon")
    assert (result.columns, result.notes) == (None, ())
    assert (result.method, result.geodesics, result.statistic) == ("full", "closed_form", "mean")
    assert result.mlflow_run_id is result.folder is result.groups is None
    assert result.confidence is result.pga is result.outliers is result.paper is None
    assert result.details == {}
    is_equator_mean(georce.Result.from_json(result.to_json()).mean)

    for options in (
        {"init": result},
        {"init": [5, 5], "seed": 3, "method": "full", "batch_size": 2, "max_rounds": 50},
        {"method": "adaptive", "geodesics": "closed_form"},
        {"geodesics": "georce", "nodes": 6, "sub_iters": 20},
    ):
        other = georce.frechet_mean(EQUATOR, globe, PEOPLE, **options)
        assert (other.status, other.geodesics) == (
            "converged",
            options.get("geodesics", "closed_form"),
        )
        is_equator_mean(other.mean)
    near(georce.frechet_mean(EQUATOR, globe, PEOPLE, 1e-3, precision="float32").mean, MEAN, 0.03)
    median = georce.frechet_mean(EQUATOR, globe, PEOPLE, statistic="median")
    near(median.mean, [0, 10], 3e-5)

    west, east = georce.frechet_mean(EQUATOR, globe, PEOPLE, groups=SIDES).groups
    assert (west.label, east.label, west.n_points, west.status) == ("west", "east", 2, "converged")
    near([west.mean, east.mean], [[0, 4], [0, 140 / 3]], 1e-5)
    near(west.variance, np.radians(1) ** 2 * 24, 1e-8)
    assert west.error_estimate <= 1e-6 * west.variance**0.5 and west.reason

    ring = [[0, longitude] for longitude in range(-150, 180, 60)]
    tied = georce.frechet_mean(ring, globe)
    assert tied.status == "not_unique"
    near(tied.variance, np.pi**2 / 4, 1e-5)
    hurried = georce.frechet_mean(CROSS, globe, tol=1e-12, init=[50, 50], max_rounds=1)
    assert hurried.status == "not_converged"

    # In flat space the paper's algorithms are exact, and a mini-batch of every row has no noise.
    for algorithm, options in ((1, {}), (2, {"batch_size": 4, "sub_iters": 3})):
        found = georce.frechet_mean(PLANE, "euclidean", method="paper", nodes=10, **options)
        near(found.mean, PLANE.mean(axis=0))
        assert (found.paper["algorithm"], found.paper["met_its_stop_rule"]) == (algorithm, True)
        assert found.paper["iterations"] >= 1
        near(found.paper["discrete_energy"], PLANE.var(axis=0).sum())

    assert issubclass(georce.InputError, ValueError)
    assert issubclass(georce.InputError, georce.GeorceError)
    with raises(georce.InputError):
        georce.frechet_mean([[95.0, 0]], globe)


def statistics():
    globe = georce.manifold(**GLOBE)
    variances = np.radians([20, 10]) ** 2 / 2
    analysis = georce.pga(points=CROSS, space=globe, weights=np.ones(20), n_components=2, tol=1e-9)
    near(analysis.mean, [0, 0])
    near(analysis.variances, variances)
    near(analysis.explained, [0.8, 0.2])
    near(np.abs(analysis.components), [[0, 1], [1, 0]])
    near(np.abs(analysis.at(scores=[2**0.5])), [0, 20])
    assert (analysis.result.status, analysis.space) == ("converged", globe)
    drawn = analysis.sample(n=500, seed=1)
    assert_allclose(np.radians(drawn).var(axis=0)[::-1], variances, rtol=0.25)

    result = georce.frechet_mean(CROSS, globe, tol=1e-9, pga=1, confidence=0.9)
    near(result.pga["variances"], variances[:1])
    near(result.pga["explained"], [0.8])
    near(np.abs(result.pga["components"]), [[0, 1]])
    region = result.confidence
    # The sandwich, with the sphere's Hessian: 1 along each geodesic and θ cot θ across it.
    across = np.radians([10, 20])
    errors = np.sqrt(variances / 19) / ((1 + across / np.tan(across)) / 2)
    hotelling = 19 * (0.1 ** (-1 / 9) - 1)
    assert_allclose(region["standard_errors"], errors, rtol=1e-3)
    assert_allclose(region["semi_axes"], errors * hotelling**0.5, rtol=1e-3)
    assert (region["level"], region["radius"]) == (0.9, region["semi_axes"][0])
    near(region["effective_n"], 20)
    near(np.abs(region["axes"]), [[0, 1], [1, 0]], 1e-4)


def curves():
    globe, a, b = georce.manifold(**GLOBE), EQUATOR[0], EQUATOR[1:]
    exact = {"tol": 1e-8, "geodesics": "closed_form"}
    near(georce.distance(space=globe, a=a, b=b, **exact), np.radians(b[:, 1]))
    velocities = georce.log(space=globe, a=a, b=b, **exact)
    near(velocities, np.radians(b))
    near(georce.exp(space=globe, a=a, v=velocities, tol=1e-8), b)
    paths = georce.geodesic(space=globe, a=a, b=b, times=3, **exact)
    near(paths, b[:, None] * [[0], [0.5], [1]])
    near(georce.geodesic(globe, a, b[0], [0.25]), [[0, 2.5]])


def manifolds():
    """One distance in each manifold, in each of its coordinates and with each parameter."""
    e, quarter, half = np.e, np.pi / 2, 0.5**0.5
    eye, stretched = np.eye(2), np.diag([e, e**2])
    turned = [[0, -1, 0], [1, 0, 0], [0, 0, 1]]
    parabola = 5**0.5 / 2 + np.arcsinh(2) / 4
    for name, parameters, a, b, exact in (
        ("euclidean", {}, [0, 0], [3, 4], 5),
        ("sphere", {"coords": "ambient"}, [1, 0, 0], [0, 1, 0], quarter),
        ("sphere", {"coords": "stereographic"}, [0, 0], [1, 0], quarter),
        ("flat_torus", {"coords": "radians"}, [3, 0], [-3, 0], 2 * np.pi - 6),
        ("flat_torus", {"coords": "degrees"}, [170, 0], [-100, 0], quarter),
        ("hyperbolic", {"coords": "poincare"}, [0, 0], [0.5, 0], np.log(3)),
        ("hyperbolic", {"coords": "hyperboloid"}, [1, 0, 0], [np.cosh(1), np.sinh(1), 0], 1),
        ("hyperbolic", {"coords": "polar"}, [1, 0], [2, np.pi], 3),
        ("fisher_gaussian", {}, [0, 1], [0, e], 2**0.5),
        ("fisher_cauchy", {}, [0, 1], [0, e], half),
        ("fisher_pareto", {}, [1, 1], [e, 1], 1),
        # Along this line λ dβ/β + (1 − γ) dλ/λ vanishes.
        (
            "fisher_frechet",
            {},
            [1, 1],
            [np.exp((1 - np.euler_gamma) * (1 / e - 1)), e],
            np.pi / 6**0.5,
        ),
        ("spd", {"metric": "affine_invariant", "coords": "matrix"}, eye, stretched, 5**0.5),
        ("spd", {"metric": "log_euclidean"}, eye, stretched, 5**0.5),
        ("spd", {"metric": "frobenius"}, eye, np.diag([4, 5]), 5),
        ("rotation", {"coords": "xyzw"}, [0, 0, 0, 1], [0, 0, half, half], quarter),
        ("rotation", {"coords": "wxyz"}, [1, 0, 0, 0], [half, 0, 0, half], quarter),
        ("rotation", {"coords": "matrix"}, np.eye(3), turned, quarter),
        ("rotation", {"coords": "rotvec"}, [0, 0, 0], [0, 0, 1], 1),
        ("ellipsoid", {"axes": "wgs84", "coords": "latlon"}, [0, 0], [0, 1], 111319.4908),
        ("ellipsoid", {"axes": [2, 2, 1]}, [2, 0, 0], [2 * np.cos(0.2), 2 * np.sin(0.2), 0], 0.4),
        ("torus", {"major": 4, "minor": 2}, [0, 0], [0.3, 0], 0.6),
        ("paraboloid", {}, [0, 0], [1, 0], parabola),
        ("hyperbolic_paraboloid", {}, [0, 0], [1, 0], parabola),
    ):
        found = georce.distance(georce.manifold(name, **parameters), a, b, tol=1e-4)
        assert_allclose(found, exact, rtol=1e-4, err_msg=f"{name} {parameters}")


def travel_time(x, v):
    """Zermelo's time to cover `v` at SPEED through the constant current DRIFT."""
    along, spare = v @ DRIFT, SPEED**2 - DRIFT @ DRIFT
    return (jnp.sqrt(along**2 + spare * (v @ v)) - along) / spare


def custom_geometries():
    # The half-plane: along a vertical line, the mean is the geometric one.
    half_plane = georce.manifold("custom", metric=lambda x: jnp.eye(2) / x[1] ** 2)
    result = georce.frechet_mean([[0, 1], [0, 1.5], [0, 2.25]], half_plane, tol=1e-4)
    assert (result.status, result.geodesics) == ("converged", "georce")
    near(result.mean, [0, 1.5], 1e-4)

    # A linear decoder is flat.
    decoder = {"name": "custom", "embedding": "user.py:decode", "weights": "decoder.npz"}
    np.save("plane.npy", PLANE)
    config = {"data": "plane.npy", "manifold": decoder, "tracking": {"enabled": False}}
    result = georce.run(config, {"solver.tol": 1e-4})
    near(result.mean, PLANE.mean(axis=0), 3e-4)
    near(result.variance, (PLANE @ MATRIX.T).var(axis=0).sum(), 1e-3)
    space = georce.manifold("custom", embedding=lambda z, w: w[0] @ z, weights=[MATRIX])
    near(georce.distance(space, [0, 0], [1, 0]), 2**0.5)

    # Times t and s to two rows on the current's line sum as t² + s², least where each row's share
    # of the gap is in proportion to the square of the speed towards it: 2.5² and 1.5².
    ends, share = [[0.0, 0], [1, 0]], 1.5**2 / (1.5**2 + 2.5**2)
    norm = georce.manifold("custom", finsler=travel_time, direction="backward")
    near(georce.frechet_mean(ends, norm, tol=1e-4).mean, [1 - share, 0], 1e-4)
    wind = {"field": "user:current", "speed": SPEED}
    windy = georce.manifold("euclidean", wind=wind, direction="forward")
    near(georce.frechet_mean(ends, windy, tol=1e-4).mean, [share, 0], 1e-4)
    near(georce.distance(windy, ends, ends[::-1], tol=1e-4), [1 / 2.5, 1 / 1.5], 1e-4)

    # On a line the paper's wind is sin x, so the time from 0 to 1 is ∫ dx / (2 + sin x).
    breezy = georce.manifold("euclidean", wind={"field": "paper", "speed": 2})
    time = 2 / 3**0.5 * (np.arctan((2 * np.tan(0.5) + 1) / 3**0.5) - np.pi / 6)
    near(georce.distance(breezy, [0], [1], tol=1e-4), time, 1e-4)


def files():
    globe = georce.manifold(**GLOBE)
    lines = ["Une enquête", "!no header", "0;0;3.000", "0;10,0;2.000", "0;x;1", "0;40;2.000"]
    lines += ["0;60;1.000", "0;110;8.000"]
    Path("odd.txt").write_text("\n".join(lines) + "\n", encoding="cp1252")
    result = georce.frechet_mean(
        "odd.txt",
        globe,
        weights=2,
        columns=[0, 1],
        on_invalid="skip",
        delimiter=";",
        decimal=",",
        thousands=".",
        encoding="cp1252",
        header=False,
        skip_rows=1,
        comment="!",
        total_row=True,
    )
    is_equator_mean(result.mean)
    assert (result.n_points, result.n_skipped) == (4, 1)
    grouped = georce.frechet_mean("equator.csv", globe, "people", group_by="side")
    near(grouped.groups[0].mean, [0, 4], 1e-5)
    assert grouped.columns == ("lat", "lon")

    np.savez("two.npz", places=EQUATOR, people=PEOPLE, other=CROSS)
    is_equator_mean(georce.frechet_mean("two.npz", globe, "people", array="places").mean)
    sparse = zarr.create_array("sparse.zarr", shape=(4, 2), chunks=(1, 2), dtype=float)
    sparse[1:] = EQUATOR[1:]
    near(georce.frechet_mean("sparse.zarr", globe, absent_chunks="fill").mean, [0, 27.5], 3e-5)


def runs():
    config = {
        "data": {
            "path": "equator.csv",
            "columns": ["lat", "lon"],
            "weights": "people",
            "group_by": None,
            "on_invalid": "error",
            "cache": "cache",
            "delimiter": ",",
            "decimal": ".",
            "thousands": None,
            "encoding": "utf-8",
            "header": True,
            "skip_rows": 0,
            "comment": "#",
            "total_row": False,
            "array": None,
            "absent_chunks": "error",
        },
        "manifold": GLOBE,
        "solver": {
            "tol": 1e-3,
            "statistic": "mean",
            "method": "auto",
            "geodesics": "auto",
            "init": [1, 1],
            "max_rounds": 100,
            "seed": 1,
            "batch_size": 2,
            "sub_iters": 5,
            "nodes": 6,
            "precision": "float64",
        },
        "cluster": {
            "executor": "local",
            "address": None,
            "workers": 1,
            "gpus_per_worker": 0,
            "gpu_memory_fraction": 0.5,
            "wait_seconds": 30,
            "stall_seconds": 30,
            "retries": 2,
            "send_credentials": False,
        },
        "tracking": {"enabled": False, "uri": "runs.db", "experiment": "frozen"},
        "output": {
            "dir": "everything",
            "confidence": 0.9,
            "pga": True,
            "per_point": True,
            "report": True,
            "checkpoint_seconds": 0,
        },
    }
    Path("everything.yaml").write_text(yaml.safe_dump(config))
    result = georce.run(config="everything.yaml", overrides={"solver.tol": 1e-6})
    is_equator_mean(result.mean)
    folder = Path(result.folder)
    assert folder == Path("everything").absolute() and any(Path("cache").iterdir())
    assert result.outliers[0]["row"] == 3
    near(result.outliers[0]["distance"], np.radians(40))
    near(result.pga["variances"][0], VARIANCE)
    stored = zarr.open_group(folder / "points.zarr", mode="r")
    near(stored["log"][:], np.radians(EQUATOR - MEAN))
    near(stored["distance"][:], np.radians([20, 10, 20, 40]))
    assert "<html" in (folder / "report.html").read_text()
    assert (folder / "georce.json").is_file() and any((folder / "checkpoints").iterdir())
    saved = yaml.safe_load((folder / "config.yaml").read_text())
    assert config["cluster"].items() <= saved["cluster"].items()
    assert saved["tracking"]["experiment"] == "frozen"
    with (folder / "history.csv").open() as file:
        names = "round time phase energy step error_estimate target alpha rows_read rows_per_second"
        assert set(names.split()) <= set(next(csv.reader(file)))

    (folder / "report.html").unlink()
    refined = georce.resume(folder=folder, overrides={"solver.tol": 1e-10, "output.report": False})
    near(refined.mean, MEAN, 1e-8)
    with raises(georce.InputError):
        georce.resume(folder, {"solver.statistic": "median"})


def commands():
    assert command("--version")[0] == f"georce {georce.__version__}\n"
    assert command("--help") == command("-h")
    assert "fisher_gaussian" in command("manifolds")[0]

    space = "--manifold sphere --coords latlon"
    table = f"{space} --columns lat,lon --weights people"
    untracked = "--set tracking.enabled=false"
    line = f"run --data equator.csv {table} --tol 1e-7 --workers 1 --out plain {untracked} --json"
    document = json.loads(command(line)[0])
    is_equator_mean(document["mean"])
    names = "format_version status reason mean variance error_estimate n_points n_skipped n_groups"
    names += " rounds rows_read all_rows_read manifold coords columns notes method geodesics"
    assert {*names.split(), "statistic", "mlflow_run_id"} <= document.keys()
    command(line, code=2)
    assert json.loads(command(f"{line} --continue")[0]) == document
    out, _ = command("resume plain --tol 1e-10 --workers 1 --set output.pga=1 --json")
    near(json.loads(out)["pga"]["variances"], [VARIANCE], 1e-9)
    command("report plain")
    assert "<html" in Path("plain/report.html").read_text()
    command(f"run --data equator.csv {table} --group-by side --out sides {untracked}")
    near(georce.resume("sides").groups[1].mean, [0, 140 / 3], 1e-5)
    assert Path("sides/groups.parquet").is_file()
    hurry = "--set solver.init=[60,60] --set solver.max_rounds=1"
    command(f"run plain/config.yaml --out hurried {hurry}", code=3)

    line = f"ingest equator.csv --to sides.zarr {table} --group-by side --set data.on_invalid=skip"
    command("ingest equator.csv --to sides.zarr")
    command(line, code=2)
    command(f"{line} --overwrite")
    near(zarr.open_group("sides.zarr", mode="r")["points"][:], EQUATOR)
    west, _ = georce.frechet_mean("sides.zarr", georce.manifold(**GLOBE)).groups
    near(west.mean, [0, 4], 1e-5)

    line = "generate --manifold ellipsoid --coords ambient --dim 2 --n 1e2 --to drawn.zarr"
    draws = []
    for more in ("--seed 1", "--seed 2 --overwrite"):
        command(f"{line} --set manifold.axes=[1,2,3] {more}")
        draws.append(zarr.open_group("drawn.zarr", mode="r")["points"][:])
        near(np.square(draws[-1] / [1, 2, 3]).sum(axis=1), np.ones(100))
    assert not np.allclose(*draws)


def services():
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))  # ours, and not listening
        port = held.getsockname()[1]
        address = f"--address http://127.0.0.1:{port}"
        job = {"data": str(Path("sides.zarr").absolute()), "manifold": GLOBE}
        Path("job.yaml").write_text(yaml.safe_dump(job))
        submit = f"submit job.yaml --out {Path('job').absolute()} --tol 1e-3 --workers 2 --wait"
        submit += " --set tracking.enabled=false --include user.py --install"
        for line in (submit, "status", "status a --json", "logs a --follow", "logs a -f", "stop a"):
            assert f"127.0.0.1:{port}" in command(f"{line} {address}", code=1)[1]
        assert f"127.0.0.1:{port}" in command(f"ui http://127.0.0.1:{port} --port {port}")[0]


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    write_files()
    for part in (commands, means, statistics, curves, manifolds, custom_geometries, files, runs):
        part()
    services()
    print("All is as it was.")
