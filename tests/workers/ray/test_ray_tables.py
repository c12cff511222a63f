"""A cluster's workers ingest files, solve shards and apply means as one process does."""

import shutil
import subprocess
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from ray_cluster import PATIENCE, RayCluster, actors_under, kill_tree, wait_for
from run_support import GEORCE, Recorder

import georce
from georce.pipeline import runner
from georce.storage.ingesting.parts import Part
from georce.storage.opening import open_path
from georce.storage.options import ReadOptions
from georce.storage.source import Expectation
from georce.storage.store import crews
from georce.workers import launch
from georce.workers.options import ClusterOptions

READING = {
    "group_by": ["user", "kind"],
    "where": "kind != 'c'",
    "keep": ["id"],
    "on_invalid": "skip",
}


@pytest.fixture(scope="module")
def cluster():
    with RayCluster(cpus=2) as started, pytest.MonkeyPatch.context() as patch:
        for name, value in started.client_variables.items():
            patch.setenv(name, value)
        yield started
        launch.shut_down()


@pytest.fixture(autouse=True)
def small_files_are_shared(monkeypatch):
    monkeypatch.setattr("georce.storage.ingesting.ingest.SHARED_INGEST_BYTES", 0)
    monkeypatch.setattr("georce.storage.readers.arrow_files.PORTION_BYTES", 2**16)


def rows(count, seed):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": random.normal(size=count), "y": random.normal(size=count)})
    frame.loc[::997, "x"] = np.nan
    frame["user"], frame["kind"] = (
        random.integers(15_000, size=count),
        random.choice([*"abc"], count),
    )
    return frame.assign(id=[f"{seed}/{at}" for at in range(count)])


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    for seed in range(20):  # more than one wave
        rows(1 + 700 * seed, seed).to_csv(folder / f"{seed}.csv", index=False)
    rows(60_000, 20).to_parquet(folder / "one.parquet", row_group_size=5000)
    return folder


def stored(cache):
    (store,) = cache.glob("*.zarr")
    return {
        each.relative_to(store): each.read_bytes() for each in store.rglob("*") if each.is_file()
    }


def ingested(path, cache, hire=None):
    open_path([str(path)], ReadOptions(**READING), Expectation(), str(cache), hire=hire)
    return stored(cache)


@pytest.mark.parametrize("name", ["*.csv", "one.parquet"])
def test_workers_write_the_store_that_one_process_does(cluster, files, name, tmp_path, monkeypatch):
    expected = ingested(files / name, tmp_path / "alone")
    monkeypatch.setattr(crews, "Threads", None)
    monkeypatch.setattr(Part, "tasks", None)  # in this process
    hire = launch.for_ingest(ClusterOptions(address=cluster.address, workers=2), print)
    assert ingested(files / name, tmp_path / "shared", hire) == expected


def test_a_worker_that_is_killed_loses_and_doubles_no_row(cluster, files, tmp_path):
    notices, killed = [], []

    def kill_one(done, total):
        if not killed:
            killed.append(actors_under(cluster.process.pid)[0].kill())

    hire = launch.for_ingest(ClusterOptions(address=cluster.address, workers=2), notices.append)
    given = [str(files / "*.csv")], ReadOptions(**READING), Expectation(), str(tmp_path / "shared")
    open_path(*given, kill_one, hire=hire)
    assert any("Replacing" in each for each in notices)
    assert stored(tmp_path / "shared") == ingested(files / "*.csv", tmp_path / "alone")


def test_the_first_bad_row_is_named(cluster, files, tmp_path):
    hire = launch.for_ingest(ClusterOptions(address=cluster.address, workers=2), print)
    with pytest.raises(georce.InputError, match=r"/0\.csv, line 2, column x"):
        open_path(
            [str(files / "*.csv")],
            ReadOptions(columns="x,y"),
            Expectation(),
            str(tmp_path),
            hire=hire,
        )
    assert not list(tmp_path.rglob("*.zarr"))


def test_files_that_no_worker_can_see_are_read_here(files, tmp_path):
    class Elsewhere:
        size = 2

        def map(self, shared, jobs):
            files.rename(moved := files.with_name("moved"))
            found = [job(shared) for job in jobs]
            moved.rename(files)
            return found

        def close(self):
            pass

    shared = ingested(files / "*.csv", tmp_path / "shared", lambda _: closing(Elsewhere()))
    assert shared == ingested(files / "*.csv", tmp_path / "alone")


def test_shards_and_apply_give_the_same_files_on_ray(cluster, files, tmp_path):
    for name, section in {
        "here": {"executor": "local"},
        "ray": {"address": cluster.address},
    }.items():
        config = {
            "data": {"path": files / "*.csv", "cache": tmp_path / name / "cache", **READING},
            "manifold": "euclidean",
            "solver": {"batch_size": 4096},
            "cluster": section,
            "tracking": {"enabled": False},
            "output": {"dir": tmp_path / name / "run"},
        }
        assert runner.start(config, None, Recorder()).n_groups > 2**14
        applying = {"apply": tmp_path / name / "run", "data": files / "one.parquet"}
        assert georce.run(applying, {"output.dir": tmp_path / name / "new"}).applied["n_unknown"]
    for path in ("run/groups.parquet", "new/points.parquet"):
        assert (tmp_path / "ray" / path).read_bytes() == (tmp_path / "here" / path).read_bytes()


def test_a_coordinator_that_is_killed_loses_and_doubles_no_row(cluster, tmp_path):
    launch.shut_down()
    (data := tmp_path / "data").mkdir()
    rows(60_000, 0).dropna().to_csv(data / "0.csv", index=False)
    for number in range(1, 16):
        shutil.copy(data / "0.csv", data / f"{number}.csv")
    command = [*GEORCE, "run", "--data", "data", "--manifold", "euclidean", "--columns", "x,y"]
    command += ["--out", "run", "--continue", "--set", "tracking.enabled=false"]
    command += ["--set", f"cluster.address={cluster.address}", "--workers", "2"]
    with subprocess.Popen(command, cwd=tmp_path) as first:
        wait_for(lambda: list(tmp_path.glob(".georce-cache/.*/spools/*")), "a worker's rows")
        kill_tree(first.pid)
    subprocess.run(command, cwd=tmp_path, check=True, timeout=PATIENCE)
    open_path([str(data)], ReadOptions(columns="x,y"), Expectation(), str(tmp_path / "alone"))
    ours, theirs = stored(tmp_path / ".georce-cache"), stored(tmp_path / "alone")
    assert ours.keys() == theirs.keys()
    assert all(ours[path] == theirs[path] for path in ours if path.name != "zarr.json")
    assert not list(tmp_path.glob(".georce-cache/*/spools"))
