"""Stores that a release appended to open whole, and take more rows, on a disk and on S3.

make_v2.py wrote v2/stores.zip from the files of v2/inputs.py. `local.zarr` was written to a disk,
and `object.zarr` to S3, where an append moves the arrays into a subgroup. Each was made from one
file and then given two more. Two runs began on `local.zarr` before it had them all.
"""
# ruff: noqa: F811

import csv
import runpy
import shutil
from pathlib import Path

import fsspec
import numpy as np
import pytest
import zarr
from run_support import angles_from, assert_is_sphere_mean, command  # noqa: F401
from s3_server import s3  # noqa: F401

import georce

V2 = Path(__file__).parent / "v2"
INPUTS = runpy.run_path(V2 / "inputs.py")
BUCKET, FILES = INPUTS["BUCKET"], list(INPUTS["SIZES"])
HELD, NEW = FILES[:3], FILES[3]
RUNS = {"interrupted": FILES[:1], "finished": FILES[:2]}
GLOBE = {"name": "sphere", "coords": "latlon"}


@pytest.fixture(scope="module")
def bucket(s3):
    """The input files, at the addresses and with the ETags that the stores have recorded."""
    system = fsspec.filesystem("s3")
    system.mkdir(BUCKET)
    system.pipe({f"{BUCKET}/{name}": INPUTS["content"](name) for name in FILES})
    return system


@pytest.fixture(params=["local-on-disk", "local-on-s3", "object-on-disk", "object-on-s3"])
def store(request, bucket, tmp_path):
    """A copy of each store in each kind of place, since users move them. The runs are unpacked."""
    shutil.unpack_archive(V2 / "stores.zip", tmp_path)
    layout, _, place = request.param.split("-")
    path = str(tmp_path / f"{layout}.zarr")
    if place == "disk":
        return path
    url = f"{BUCKET}/{tmp_path.name}.zarr"
    bucket.put(path, url, recursive=True)
    return url


def rows_of(names):
    """Places, weights, groups, and whether each row is valid."""
    table = np.concatenate([INPUTS["table"](name) for name in names])
    return table[:, :2], table[:, 2], table[:, 3].astype(int), table[:, 0] != INPUTS["MISSING"]


def assert_is_result_of(result, names, tol=1e-6):
    places, weights, groups, valid = rows_of(names)
    assert result.status == "converged"
    assert (result.n_points, result.n_skipped) == (valid.sum(), (~valid).sum())
    assert [each.label for each in result.groups] == list(map(INPUTS["label"], np.unique(groups)))
    for number, group in enumerate(result.groups):
        own = valid & (groups == number)
        assert group.n_points == own.sum()
        assert_is_sphere_mean(group.mean, places[own], weights[own], tol)
        squares = angles_from(group.mean, places[own]) ** 2
        assert group.variance == pytest.approx(np.average(squares, weights=weights[own]), rel=tol)


def assert_holds(store, names, folder):
    """Every row, in its place, as a new run sees it."""
    output = {"dir": folder, "per_point": True}
    keys = {"data": store, "manifold": GLOBE, "tracking": {"enabled": False}, "output": output}
    result = georce.run(keys)
    assert_is_result_of(result, names)
    places, _, groups, valid = rows_of(names)
    distances = np.choose(groups, [angles_from(each.mean, places) for each in result.groups])
    found = zarr.open_group(folder / "points.zarr", mode="r")["distance"][:]
    np.testing.assert_allclose(found, np.where(valid, distances, np.nan), atol=1e-9)
    with (folder / "skipped.csv").open() as file:
        skipped = [(row["file"], int(row["line"]), row["column"]) for row in csv.DictReader(file)]
    line = INPUTS["SKIPPED_ROW"] + 2
    assert skipped == [(f"{BUCKET}/{name}", line, "lat") for name in names if name != "third.csv"]


def append(command, store, *names):
    """The columns, weights, groups, manifold and code for a missing value are the store's own."""
    files = [f"{BUCKET}/{name}" for name in names]
    done = command("ingest", *files, "--to", store, "--append", "--set", "data.on_invalid=skip")
    assert done.code == 0, done.stderr


def test_a_store_opens_with_all_its_rows(store, tmp_path):
    assert_holds(store, HELD, tmp_path / "run")


def test_a_store_takes_another_file(store, command, tmp_path):
    append(command, store, NEW)
    assert_holds(store, FILES, tmp_path / "run")


def test_a_file_that_a_store_holds_is_not_added_again(store, command):
    append(command, store, *HELD)
    assert_is_result_of(georce.frechet_mean(store, georce.manifold(**GLOBE)), HELD)
    append(command, store, *FILES)
    assert_is_result_of(georce.frechet_mean(store, georce.manifold(**GLOBE)), FILES)


def test_a_store_remembers_its_manifold(store, command):
    Path("off.csv").write_text("lat,lon,people,country\n95,0,1,NA\n")
    assert command("ingest", "off.csv", "--to", store, "--append").code == 2
    assert_is_result_of(georce.frechet_mean(store, georce.manifold(**GLOBE)), HELD)


@pytest.mark.parametrize("grown", [False, True], ids=["as-frozen", "grown-again"])
@pytest.mark.parametrize("run", RUNS)
def test_a_run_keeps_to_the_rows_that_it_began_with(store, command, tmp_path, run, grown):
    if grown:
        append(command, store, NEW)
    folder = tmp_path / run
    with (folder / "history.csv").open() as file:
        before = [row["time"] for row in csv.DictReader(file)]
    result = georce.resume(folder, {"data.path": store})
    assert_is_result_of(result, RUNS[run], 1e-4 if run == "finished" else 1e-6)
    refined = georce.resume(folder, {"solver.tol": 1e-9})
    assert_is_result_of(refined, RUNS[run], 1e-9)
    # A run that began afresh would have rounds of today's date.
    with (folder / "history.csv").open() as file:
        assert [row["time"] for row in csv.DictReader(file)][: len(before)] == before
