"""k-means as a run: its files, its checkpoints, and its bits on Ray."""
# ruff: noqa: F811

import json
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
import zarr
from run_support import (
    PLACES,
    Recorder,
    angles_from,
    assert_is_sphere_mean,
    command,  # noqa: F401
    query,
    read_result,
    write_places,
)

import georce
from georce.pipeline import runner
from georce.pipeline.run.interrupts import Interrupted
from georce.storage.limits import STORE_BLOCK_ROWS


def test_a_run_gives_centres_labels_curves_and_a_report(command):
    places, weights, _ = write_places()
    with Path("places.csv").open("a") as table:
        table.write("NA,,3,1\n")
    flags = ["--set", "data.on_invalid=skip", "--set", "output={per_point: true, report: true}"]
    flags += ["--weights", "people", "--set", "tracking.uri=sqlite:///runs.db", "--out", "out"]
    code, printed, message = command("run", *PLACES, "--clusters", 3, *flags)
    assert code == 0, message
    assert "local optimum" in printed

    centers = pq.read_table("out/groups.parquet")["mean"].to_pylist()
    angles, points = (
        np.array([angles_from(c, places) for c in centers]),
        zarr.open("out/points.zarr"),
    )
    assert points["cluster"][:].tolist() == [*angles.argmin(axis=0), -1]
    np.testing.assert_allclose(points["distance"][:], [*angles.min(axis=0), np.nan], 1e-9)
    np.testing.assert_allclose(np.hypot(*points["log"][:].T), points["distance"][:], 1e-9)
    for number, center in enumerate(centers):
        own = angles.argmin(axis=0) == number
        assert_is_sphere_mean(center, places[own], weights[own])

    curve = query("runs.db", "select value from metrics where key = 'energy' order by step")
    variance = np.average(angles.min(axis=0) ** 2, weights=weights)
    assert curve[0][0] > curve[-1][0] == pytest.approx(variance)
    assert read_result("out")["clusters"] == {"asked": 3, "variance": pytest.approx(variance)}
    assert "k-means clusters of places.csv" in Path("out/report.html").read_text()


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    home = tmp_path_factory.mktemp("clusters")
    places = np.random.default_rng(0).normal(0, 4, (2 * STORE_BLOCK_ROWS + 5, 2))
    np.save(home / "places.npy", places + 20 * (np.arange(len(places)) % 3)[:, None])
    return {
        "data": {"path": str(home / "places.npy")},
        "manifold": {"name": "sphere", "coords": "latlon"},
        "solver": {"clusters": 3, "batch_size": STORE_BLOCK_ROWS},
        "cluster": {"executor": "local"},
        "tracking": {"enabled": False},
        "output": {"dir": str(home / "undisturbed")},
    }


def bits(folder):
    files = [Path(folder, "groups.parquet"), *sorted(Path(folder, "points.zarr").glob("*/c.*"))]
    return json.dumps(read_result(folder)), [each.read_bytes() for each in files]


@pytest.fixture(scope="module")
def undisturbed(config):
    result = georce.run(config)
    assert result.status == "converged"
    return result


def test_a_run_stopped_inside_every_round_ends_with_the_same_bits(config, undisturbed, tmp_path):
    phases, out = set(), {"output.dir": str(tmp_path / "out")}

    class Stopping(Recorder):
        def solving(self, progress, batches_done, batches):
            phases.add(progress.phase)
            super().solving(progress, batches_done, batches)

    for _ in range(40):
        try:
            runner.start(config, out, Stopping(lambda _, done, __: done == 1), may_continue=True)
            break
        except Interrupted:
            continue
    assert phases >= {"seed", "lloyd", "means", "labels"}
    assert bits(tmp_path / "out") == bits(undisturbed.folder)


def test_two_ray_workers_give_the_same_bits(config, undisturbed, tmp_path):
    on_ray = {"cluster.executor": "ray", "cluster.workers": 2, "output.dir": str(tmp_path / "out")}
    assert bits(georce.run(config, on_ray).folder) == bits(undisturbed.folder)


def test_a_run_goes_on_from_a_limit_or_from_an_earlier_run(config, undisturbed, tmp_path):
    cut = georce.run(config, {"solver.max_rounds": 1, "output.dir": str(tmp_path / "cut")})
    assert cut.status == "not_converged"
    resumed = georce.resume(cut.folder, {"solver.max_rounds": 200})
    again = georce.run(config, {"solver.init": cut.folder, "output.dir": str(tmp_path / "again")})
    for result in (resumed, again):
        assert result.status == "converged"
        assert result.clusters == pytest.approx(undisturbed.clusters)
    assert again.rounds == 1
