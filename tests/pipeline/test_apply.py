"""Ids in points.parquet, and new rows against a finished run."""

import pickle

import dask.dataframe as dd
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from run_support import Recorder, command, read_result  # noqa: F401

import georce
from georce.pipeline import runner

QUIET = "--set", "tracking.enabled=false", "--set", "cluster.executor=local"
XY = ["x", "y"]


def rows(count, seed, labels="abc"):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(random.normal(size=(count, 2)), columns=XY)
    frame["id"] = [f"{seed}-{at}" for at in range(count)]
    return frame.assign(label=random.choice(list(labels), count), mass=random.uniform(1, 2, count))


def run(data, folder, **sections):
    config = {"data": data, "manifold": "euclidean", "tracking": {"enabled": False}, **sections}
    return georce.run(config | {"output": {"dir": folder, **sections.get("output", {})}})


@pytest.mark.parametrize("form", ["parquet", "csv"])
def test_kept_columns_come_back_as_pandas_reads_them(form, tmp_path):
    (tmp_path / "data").mkdir()
    for part in range(12):
        frame = rows(1500, part).assign(
            number=np.arange(1500) + 2**60, note=["é, ü", None, "NA x"] * 500
        )
        frame.loc[3, "x"] = np.nan
        getattr(frame, f"to_{form}")(tmp_path / f"data/part.{part}.{form}", index=False)
    keep = ["id", "number", "note", "mass"]
    data = {"path": tmp_path / "data", "keep": keep, "where": "label != 'b'", "on_invalid": "skip"}
    result = run(data, tmp_path / "run", output={"per_point": True})
    given = getattr(dd, f"read_{form}")(tmp_path / "data/*").compute().query("label != 'b'")
    given["distance"] = np.linalg.norm(given[XY] - given.dropna(subset="x")[XY].mean(), axis=1)
    found = dd.read_parquet(tmp_path / "run/points.parquet").compute()
    expected = given[[*keep, "distance"]].sort_values("id", ignore_index=True)
    pd.testing.assert_frame_equal(found.sort_values("id", ignore_index=True), expected)
    assert result.n_filtered + result.n_skipped + result.n_points == 18_000


def test_without_ids_a_row_has_its_file_and_line(tmp_path):
    for part in (2, 10):
        rows(5, part)[XY].to_csv(tmp_path / f"{part}.csv", index=False)
    result = run(str(tmp_path / "*.csv"), tmp_path / "run", output={"per_point": True})
    found = pd.read_parquet(tmp_path / "run/points.parquet")
    for file, line, distance in found.itertuples(index=False):
        assert distance == pytest.approx(
            np.linalg.norm(pd.read_csv(file).iloc[line - 2] - result.mean)
        )
    arrays = xr.open_zarr(tmp_path / "run/points.zarr", consolidated=False)
    assert np.take(arrays.attrs["files"], arrays.file.values).tolist() == found.file.tolist()
    assert arrays.line.values.tolist() == found.line.tolist()


def test_a_store_keeps_its_ids_and_its_condition_as_it_grows(command):  # noqa: F811
    for seed in range(2):
        rows(20_000, seed).to_parquet(f"{seed}.parquet")
    reading = "--columns", "x,y", "--keep", "id", "--where", "label == 'a'"
    assert command("ingest", "0.parquet", "--to", "s.zarr", *reading).code == 0
    assert command("ingest", "1.parquet", "--to", "s.zarr", "--append").code == 0
    for other in (("--keep", "x"), ("--where", "label == 'b'")):
        assert (
            "holds for a whole store"
            in command("ingest", "0.parquet", "--to", "s.zarr", "--append", *other).stderr
        )
    flags = "--data", "s.zarr", "--manifold", "euclidean", "--set", "output.per_point=true", *QUIET
    assert command("run", *flags, "--out", "run").code == 0
    expected = pd.concat([rows(20_000, 0), rows(20_000, 1)]).query("label == 'a'")
    assert pd.read_parquet("run/points.parquet").id.tolist() == expected.id.tolist()
    assert read_result("run")["n_filtered"] == 40_000 - len(expected)
    refused = command("run", *flags, "--out", "other", "--where", "label == 'b'")
    assert (refused.code, "not made with this data.where" in refused.stderr) == (2, True)


def test_the_command_marks_rows_of_unknown_groups(command):  # noqa: F811
    (old := rows(300, 0)).to_parquet("old.parquet")
    (new := rows(200, 1, "bcd").drop(columns="mass")).iloc[:, ::-1].to_csv("new.csv", index=False)
    reading = "--manifold", "euclidean", "--group-by", "label", "--weights", "mass"
    assert (
        command(
            "run",
            "--data",
            "old.parquet",
            *reading,
            "--where",
            "id != '0-0'",
            "--out",
            "run",
            *QUIET,
        ).code
        == 0
    )
    outcome = command("apply", "run", "--data", "new.csv", "--keep", "id", "--out", "scored")
    assert (outcome.code, "earlier result" in outcome.stderr) == (0, False), outcome.stderr
    unknown = (new.label == "d").sum()
    assert (
        f"Applied. {200 - unknown} of 200 rows have a distance. {unknown} are of groups"
        in outcome.stdout
    )
    means = old[1:].groupby("label").apply(lambda each: each.mass @ each[XY] / each.mass.sum())
    distances = np.linalg.norm(new[XY].values - means.reindex(new.label).values, axis=1)
    expected = new[["id", "label"]].assign(distance=distances, known=new.label != "d")
    pd.testing.assert_frame_equal(pd.read_parquet("scored/points.parquet"), expected)
    pd.testing.assert_frame_equal(georce.apply("run", new, keep="id").to_pandas(), expected)
    assert command("status", "scored").code == command("resume", "scored").code == 0
    for arguments, message in {
        ("report", "scored"): "georce report run",
        ("apply", "scored", "--data", "new.csv"): "Name the run itself",
        ("apply", "nowhere", "--data", "new.csv"): "holds no run",
        ("apply", "run", "--data", "new.csv", "--manifold", "flat_torus"): "as that run had them",
        ("apply", "run", "--data", "new.csv", "--columns", "x"): "Choose the same columns",
    }.items():
        refused = command(*arguments)
        assert (refused.code, message in refused.stderr) == (2, True), refused.stderr


def test_it_resumes_unless_the_means_have_changed(tmp_path):
    points = np.random.default_rng(0).normal(size=(50_000, 2))
    np.save(path := tmp_path / "points.npy", points)
    result = run(path, tmp_path / "run", solver={"clusters": 3, "tol": 0.05})
    config = {"apply": tmp_path / "run", "data": path, "solver": {"batch_size": 16_384}}
    with pytest.raises(KeyboardInterrupt):
        runner.start(
            config, {"output.dir": tmp_path / "new"}, Recorder(lambda _, done, __: done == 2)
        )
    runner.resume(str(tmp_path / "new"), None, listener := Recorder())
    assert [done for _, done in listener.batches] == [3, 4]
    distances = np.linalg.norm(points[:, None] - [each.mean for each in result.groups], axis=2)
    found = pd.read_parquet(tmp_path / "new/points.parquet")
    assert found.cluster.tolist() == distances.argmin(axis=1).tolist()
    assert np.allclose(found.distance, distances.min(axis=1))
    assert georce.apply(result, points).to_pandas().equals(found)
    georce.resume(tmp_path / "run", {"solver.tol": 1e-3})
    with pytest.raises(georce.InputError, match="apply: the contents are not the same"):
        georce.resume(tmp_path / "new")


def test_a_result_in_memory_knows_its_space_and_its_keys():
    old, new = rows(40, 0).assign(day=pd.Timestamp("2026-01-01 10:00")), rows(9, 1)
    new["day"] = pd.Timestamp("2026-01-01 23:00") + pd.to_timedelta(np.arange(9) % 2, "D")
    space = georce.manifold("custom", metric=lambda x: 4 * jnp.eye(2))
    keys = [{"column": "day", "every": "1d"}]
    result = georce.frechet_mean(old, space, groups=keys, columns=XY)
    expected = np.where(
        np.arange(9) % 2, np.nan, 2 * np.linalg.norm(new[XY] - old[XY].mean(), axis=1)
    )
    assert np.allclose(georce.apply(result, new).to_pandas().distance, expected, equal_nan=True)
    copy = pickle.loads(pickle.dumps(result))
    with pytest.raises(georce.InputError, match="Give it as space="):
        georce.apply(copy, new)
    found = georce.apply(copy, new, space=space).to_pandas()
    assert np.allclose(found.distance, expected, equal_nan=True)


def test_groups_must_match_those_of_the_result():
    points, labels = np.arange(8.0).reshape(4, 2), [1, 1, 2, 2]
    result = georce.frechet_mean(points, "euclidean", [1, 1, 0, 0], groups=labels)
    found = georce.apply(result, points[:3], groups=np.array([2.0, 1.0, 3.0])).to_pydict()
    assert (found["known"], found["distance"]) == ([False, True, False], [None, 2**0.5, None])
    with pytest.raises(georce.InputError, match="need their groups too"):
        georce.apply(result, points)
    with pytest.raises(georce.InputError, match="Leave the groups"):
        georce.apply(georce.frechet_mean(points, "euclidean"), points, groups=labels)


def test_one_mean_is_one_row_of_a_frame():
    frame = rows(30, 0)[XY]
    found = georce.frechet_mean(frame, "euclidean").to_pandas()
    assert found[XY].iloc[0].tolist() == pytest.approx(frame.mean().tolist())
    assert (found.n_points[0], found.status[0], found["mean"][0].shape) == (30, "converged", (2,))


def test_what_would_meet_the_wrong_mean_is_refused():
    random = np.random.default_rng(0)
    grid = xr.DataArray(random.normal(size=(5, 2, 2)), dims=("t", "y", "x"))
    result = georce.frechet_mean(grid, "euclidean", dim="t")
    assert np.allclose(
        georce.apply(result, grid)["distance"], abs(grid - result.mean).values.ravel()
    )
    with pytest.raises(georce.InputError, match="in the same order"):
        georce.apply(result, grid.transpose("t", "x", "y"))
    shapes = georce.frechet_mean(random.normal(size=(1, 6, 2)), "shape")
    with pytest.raises(georce.InputError, match=r"shape \(4, 3\), and the means \(6, 2\)"):
        georce.apply(shapes, random.normal(size=(1, 4, 3)))
    with pytest.raises(georce.InputError, match="not the one that the result is on"):
        georce.apply(shapes, shapes.mean[None], space=georce.manifold("shape", reflections=True))
    frame = rows(9, 0).assign(time=pd.Timestamp("2026-01-01", tz="Europe/Paris"))
    daily = georce.frechet_mean(
        frame, "euclidean", columns=XY, groups={"column": "time", "every": "1d"}
    )
    with pytest.raises(georce.InputError, match="have UTC, and those of the means Europe/Paris"):
        georce.apply(daily, frame.assign(time=frame.time.dt.tz_convert("UTC")))
    with pytest.warns(UserWarning, match="0 of 9 rows have a distance"):
        georce.apply(daily, frame.assign(time=frame.time + pd.Timedelta("2D")))


def test_repeated_flags_add_up(command):  # noqa: F811
    (frame := rows(50, 0)).to_parquet("a.parquet")
    flags = (
        "--keep",
        "id",
        "--keep",
        "mass",
        "--where",
        "label == 'a' or label == 'b'",
        "--where",
        "label != 'a'",
    )
    command(
        "run",
        "--data",
        "a.parquet",
        "--manifold",
        "euclidean",
        "--set",
        "output.per_point=true",
        "--out",
        "run",
        *flags,
        *QUIET,
    )
    expected = frame.query("label == 'b'")[["id", "mass"]].reset_index(drop=True)
    assert pd.read_parquet("run/points.parquet").drop(columns="distance").equals(expected)
