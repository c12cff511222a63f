"""Runs of more groups than the coordinator holds, and their tables."""

import dataclasses
import json
import pickle
import shutil

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from run_support import Recorder, angles_from, assert_is_sphere_mean

import georce
from georce.pipeline import group_table, runner
from georce.workers.shelves import FolderShelf

GROUPS = 17_000


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    """Two rows for each user, but that the first has half of them all."""
    random = np.random.default_rng(0)
    user = random.permutation(np.r_[np.zeros(2 * GROUPS, int), np.arange(2 * GROUPS) // 2])
    places = random.uniform(-60, 60, (GROUPS, 2))[user] + random.normal(0, 3, (len(user), 2))
    frame = pd.DataFrame(places, columns=["lat", "lon"]).assign(
        user=user, id=np.arange(len(user)) * 3
    )
    frame.to_parquet(path := tmp_path_factory.mktemp("table") / "rows.parquet")
    return frame, path


def configured(table, folder, **solver):
    return {
        "data": {"path": table[1], "group_by": "user", "cache": table[1].parent / "cache"},
        "manifold": {"name": "sphere", "coords": "latlon"},
        "solver": {"batch_size": 4096, **solver},
        "cluster": {"executor": "local"},
        "tracking": {"enabled": False},
        "output": {"dir": folder, "checkpoint_seconds": 0},
    }


@pytest.fixture(scope="module")
def clean(table, tmp_path_factory):
    return georce.run(configured(table, folder := tmp_path_factory.mktemp("clean") / "run")), folder


def groups_in(folder):
    return (folder / "groups.parquet").read_bytes()


def test_the_means_are_right_and_the_checkpoints_small(table, clean):
    (frame, _), (result, folder) = table, clean
    found = result.to_pandas().set_index("user")
    assert result.reason == "17,000 of 17,000 groups converged."
    assert found.n_points.sort_index().tolist() == frame.user.value_counts().sort_index().tolist()
    for user in range(0, GROUPS, 500):
        assert_is_sphere_mean(found["mean"][user], frame[frame.user == user][["lat", "lon"]].values)
    assert max(each.stat().st_size for each in (folder / "checkpoints").iterdir()) < 50_000
    assert not (folder / ".shards").exists()
    pd.testing.assert_frame_equal(
        dd.read_parquet(folder / "groups.parquet")[["user", "variance"]].compute(),
        found.reset_index()[["user", "variance"]],
    )


@pytest.mark.parametrize("batch", [1, 4, 8, 13, 22, 30])
def test_it_resumes_to_the_same_bits(table, clean, batch, tmp_path):
    listener = Recorder(lambda *_: len(listener.batches) == batch)
    with pytest.raises(KeyboardInterrupt):
        runner.start(configured(table, tmp_path), None, listener)
    result = georce.resume(tmp_path)
    assert groups_in(tmp_path) == groups_in(clean[1])
    assert result.to_json() == clean[0].to_json()


def test_a_run_out_of_time_gives_the_groups_that_it_has(table, clean, tmp_path):
    stopped = georce.run(configured(table, tmp_path, max_seconds=1e-3))
    found = stopped.to_pandas()
    assert (stopped.status, stopped.reason[:16]) == ("not_converged", "Its time ran out")
    is_done = found.status == "converged"
    assert 0 < is_done.sum() < GROUPS / 2
    assert found.lat.notna().equals(is_done)
    georce.resume(tmp_path, {"solver.max_seconds": None})
    assert groups_in(tmp_path) == groups_in(clean[1])


def test_a_finished_run_is_returned_rewritten_or_refined(clean, tmp_path):
    shutil.copytree(clean[1], folder := tmp_path / "run")
    listener = Recorder()
    assert runner.resume(str(folder), None, listener).to_json() == clean[0].to_json()
    assert not listener.batches
    (folder / "groups.parquet").write_bytes(b"damaged")
    georce.resume(folder)
    assert groups_in(folder) == groups_in(clean[1])
    stopped = georce.resume(folder, {"solver.tol": 1e-10, "solver.max_seconds": 1e-3})
    assert (stopped.status, groups_in(folder)) == ("not_converged", groups_in(clean[1]))
    finer = georce.resume(folder, {"solver.max_seconds": None})
    assert finer.rounds > clean[0].rounds
    finer = finer.to_pandas()
    assert (finer.error_estimate <= np.maximum(1e-10 * finer.variance**0.5, 1e-14)).all()


@pytest.mark.parametrize("damage", ["missing", "corrupt"])
def test_a_damaged_shelf_is_named_and_the_advice_works(table, clean, damage, tmp_path):
    listener = Recorder(lambda *_: len(listener.batches) == 8)
    with pytest.raises(KeyboardInterrupt):
        runner.start(configured(table, tmp_path), None, listener)
    spool = tmp_path / ".shards/rows-1"
    spool.unlink() if damage == "missing" else spool.write_bytes(spool.read_bytes()[:-9] + bytes(9))
    with pytest.raises(georce.GeorceError, match=r"\.shards is missing or damaged.*delete that"):
        georce.resume(tmp_path)
    shutil.rmtree(tmp_path / ".shards")
    georce.resume(tmp_path)
    assert groups_in(tmp_path) == groups_in(clean[1])


def test_a_run_that_began_with_all_groups_at_once_goes_on_so(table, tmp_path, monkeypatch):
    config = configured(table, tmp_path, batch_size=None)
    with monkeypatch.context() as earlier:
        earlier.setattr("georce.solver.solvers.GROUP_DIMENSIONS", np.inf)
        before = georce.run(config)
    assert georce.resume(tmp_path).to_json() == before.to_json()


def test_workers_that_cannot_see_the_folder_solve_all_groups_at_once(
    table, clean, tmp_path, monkeypatch
):
    elsewhere = FolderShelf(str(tmp_path / ".shards"), witness=str(tmp_path / "another machine"))
    monkeypatch.setattr("georce.pipeline.run.shelving.shelf_in", lambda folder: elsewhere)
    result = runner.start(
        configured(table, tmp_path, batch_size=None), None, listener := Recorder()
    )
    assert "cannot see the run folder" in listener.warnings[0]
    assert np.allclose(result.to_pandas().lat, clean[0].to_pandas().lat, atol=1e-4)
    assert georce.resume(tmp_path).to_json() == result.to_json()


def test_each_row_is_joined_back_by_its_id(table, clean, tmp_path):
    frame, config = table[0], configured(table, tmp_path)
    config["data"]["keep"], config["output"]["per_point"] = ["id"], True
    result = georce.run(config)
    points = pd.read_parquet(tmp_path / "points.parquet")
    assert points.columns.tolist() == ["id", "user", "distance"]
    means = result.to_pandas()[["user", "mean"]]
    joined = frame.merge(points, on=["id", "user"]).merge(means, on="user")
    assert len(joined) == len(frame)
    for row in joined[::300].itertuples():
        expected = angles_from(row.mean, np.array([[row.lat, row.lon]]))
        assert row.distance == pytest.approx(expected[0], abs=1e-7)
    arrays = xr.open_zarr(tmp_path / "points.zarr", consolidated=False)
    assert np.allclose(np.linalg.norm(arrays.log, axis=1), points.distance)
    assert result.outliers[0]["row"] == points.distance.argmax()


def test_a_result_outlives_its_folder_and_is_still_a_dataclass(clean, tmp_path, monkeypatch):
    monkeypatch.setattr(group_table, "SMALL_BYTES", 0)
    shutil.copytree(clean[1], folder := tmp_path / "run")
    result = georce.resume(folder)
    shutil.rmtree(folder)
    for each in (pickle.loads(pickle.dumps(result)), dataclasses.replace(result, rounds=0), result):
        assert type(each.groups) is tuple
        assert np.array_equal(each.groups[-1].mean, clean[0].groups[-1].mean)
        assert json.loads(each.to_json())["n_groups"] == GROUPS
