"""Means along an axis, against a mean for each place by itself."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import georce

DEGREES = georce.manifold("flat_torus", coords="degrees")


def winds():
    """Directions on both sides of north, with gaps; and their means, of which one has no data."""
    random = np.random.default_rng(0)
    unwrapped = 350 + 20 * random.normal(size=(48, 3, 4))
    unwrapped[random.random(unwrapped.shape) < 0.1] = unwrapped[:, 1, 2] = np.nan
    coords = {"time": pd.date_range("2026", periods=48, freq="h"), "lat": [50.5, 51, 51.5]}
    array = xr.DataArray(unwrapped, coords, ("time", "lat", "lon"), "wind", {"units": "degree"})
    return array.copy(data=unwrapped % 360), array.mean("time")


def assert_same_angles(found, expected):
    assert np.array_equal(np.isnan(found), np.isnan(expected))
    assert np.nanmax(np.abs((np.asarray(found) - np.asarray(expected) + 180) % 360 - 180)) < 1e-9


@pytest.mark.parametrize("form", ["numpy", "masked", "dask", "zarr", "npy", "zarr path"])
@pytest.mark.parametrize("axis", [0, 1, -1])
def test_any_array_along_any_axis(form, axis, tmp_path):
    wind, expected = winds()
    values = np.moveaxis(wind.values, 0, axis)
    np.save(tmp_path / "wind.npy", values)
    data = {
        "numpy": values,
        "masked": np.ma.masked_equal(np.nan_to_num(values, nan=-9), -9),
        "dask": da.from_array(values, chunks=2),
        "zarr": zarr.create_array(tmp_path / "wind.zarr", data=values, chunks=(2, 3, 4)),
        "npy": tmp_path / "wind.npy",
        "zarr path": tmp_path / "wind.zarr",
    }[form]
    result = georce.frechet_mean(data, DEGREES, axis=axis, on_invalid="skip")
    assert_same_angles(result.mean, expected)
    assert result.status == "converged"
    assert (result.n_points, result.n_skipped) == (wind.count(), wind.isnull().sum())
    assert result.variance.shape == (3, 4)
    assert "all its rows are gaps: '1, 2'" in result.reason


@pytest.mark.parametrize("form", ["array", "chunked", "dataset", "scipy", "h5netcdf", "zarr"])
def test_xarray_gives_xarray(form, tmp_path):
    wind, expected = winds()
    data = {"array": wind, "chunked": wind.chunk(time=5), "dataset": wind.to_dataset()}.get(form)
    if form == "zarr":
        wind.to_zarr(data := tmp_path / "wind.zarr", consolidated=False)
    elif data is None:
        wind.to_netcdf(data := tmp_path / "wind.nc", engine=form)
    result = georce.frechet_mean(data, DEGREES, dim="time", on_invalid="skip")
    assert_same_angles(result.mean, expected)
    xr.testing.assert_identical(
        result.mean.copy(data=expected.values), expected.assign_attrs(wind.attrs)
    )
    table = result.to_pandas().set_index(["lat", "lon"]).to_xarray()
    xr.testing.assert_equal(table.n_points.drop_vars("lon"), wind.count("time"))


def test_a_run_takes_a_netcdf_file(tmp_path):
    wind, expected = winds()
    wind.to_netcdf(tmp_path / "wind.nc")
    data = {"path": tmp_path / "wind.nc", "dim": "time", "on_invalid": "skip"}
    config = {"data": data, "manifold": {"name": "flat_torus", "coords": "degrees"}}
    georce.run(config | {"output": {"dir": tmp_path / "run"}, "tracking": {"enabled": False}})
    table = pd.read_parquet(tmp_path / "run/groups.parquet").set_index(["lat", "lon"])
    assert_same_angles(table["mean"].str[0].to_xarray(), expected)
    assert georce.resume(tmp_path / "run").n_groups == 12


@pytest.mark.parametrize("name", ["sphere", "spd"])
def test_a_point_takes_the_last_axes(name):
    random = np.random.default_rng(0)
    if name == "spd":
        roots = random.normal(size=(2, 7, 4, 3, 5))
        points = roots @ roots.swapaxes(-1, -2)
    else:
        points = random.normal(size=(2, 7, 4, 3)) + np.array([0, 0, 4])
        points /= np.linalg.norm(points, axis=-1, keepdims=True)
    weights = random.uniform(1, 2, 7)
    result = georce.frechet_mean(points, name, weights, axis=1)
    assert result.mean.shape == (2, 4, *points.shape[3:])
    for i, j in np.ndindex(2, 4):
        alone = georce.frechet_mean(points[i, :, j], name, weights, 1e-9)
        assert georce.distance(name, result.mean[i, j], alone.mean) < 1e-6 * alone.variance**0.5


def test_several_axes_and_weights_by_name():
    wind, _ = winds()
    weights = np.cos(np.radians(wind.lat))[::-1]
    result = georce.frechet_mean(wind, "euclidean", weights, dim=["lat", "lon"], on_invalid="skip")
    xr.testing.assert_allclose(result.mean, wind.weighted(weights).mean(["lat", "lon"]))
    assert result.to_pandas().time.equals(wind.time.to_series().reset_index(drop=True))
    whole = georce.frechet_mean(wind.values, "euclidean", axis=(0, 1, 2), on_invalid="skip")
    assert (whole.groups, whole.mean.shape, whole.mean) == (None, (), pytest.approx(wind.mean()))


def test_coordinates_keep_their_names_when_they_are_reordered():
    places = np.random.default_rng(0).normal((120, 30), 1, (9, 2, 2))
    array = xr.DataArray(places, {"part": ["lon", "lat"]}, ("time", "buoy", "part"))
    space = georce.manifold("sphere", coords="latlon")
    for data, options in ((array, {}), (array.to_dataset("part"), {"columns": ["lon", "lat"]})):
        mean = georce.frechet_mean(data, space, dim="time", **options).mean
        assert np.abs(mean.sel({mean.dims[-1]: "lon"}) - places[..., 0].mean(0)).max() < 0.02


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dim": "time"}, r"index \[0, 1, 2\].*missing.*on_invalid"),
        ({"dim": "tim"}, "no dimension 'tim'. Did you mean 'time'"),
        ({"axis": 3}, "has no axis 3"),
        ({"axis": 0, "dim": "time"}, "Give one"),
        ({"axis": 0, "groups": np.arange(48)}, "do not go with"),
        ({"axis": 0, "weights": np.ones(3)}, r"weights have shape \(3,\)"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(georce.InputError, match=message):
        georce.frechet_mean(winds()[0], DEGREES, **options)


def test_a_grid_needs_an_axis_that_is_not_that_of_the_coordinates():
    with pytest.raises(georce.InputError, match="give axis or dim"):
        georce.frechet_mean(np.ones((5, 3, 4)), DEGREES)
    with pytest.raises(georce.InputError, match="put the coordinates last"):
        georce.frechet_mean(np.eye(3), "sphere", axis=1)


def test_each_variable_keeps_its_own_unit_and_mask():
    first = xr.DataArray([[1.0], [-999], [1.2]], dims=("t", "place"))
    parts = {
        "a": first.assign_attrs(units="radians", _FillValue=-999),
        "b": (0 * first + 30).T.assign_attrs(units="degrees"),
    }
    options = {"dim": "t", "columns": ["a", "b"], "on_invalid": "skip"}
    mean = georce.frechet_mean(xr.Dataset(parts), DEGREES, **options).mean
    assert mean.values.tolist() == [pytest.approx([np.degrees(1.1), 30])]


def test_a_calendar_that_cannot_be_decoded_does_not_matter(tmp_path):
    wind, expected = winds()
    months = xr.Variable(
        "time", np.arange(48), {"units": "months since 2000-01", "calendar": "noleap"}
    )
    wind.assign_coords(time=months).to_netcdf(tmp_path / "wind.nc")
    result = georce.frechet_mean(tmp_path / "wind.nc", DEGREES, dim="time", on_invalid="skip")
    assert_same_angles(result.mean, expected)


def test_weights_follow_their_labels_and_the_order_of_the_axes():
    values, weights = np.random.default_rng(0).uniform(1, 2, (2, 3, 3))
    for points in (values, values[..., None]):
        found = georce.frechet_mean(points, "euclidean", weights, axis=(1, 0)).mean
        assert found == pytest.approx(np.average(points, (1, 0), weights))
    array = xr.DataArray(values, {"t": [7, 8, 9]}, ("t", "x"))
    found = georce.frechet_mean(array, "euclidean", pd.Series([1, 0, 0], [9, 8, 7]), dim="t").mean
    assert np.allclose(found, values[2])
    assert np.allclose(
        georce.frechet_mean(array.variable, "euclidean", dim="t").mean, values.mean(0)
    )
    with pytest.raises(georce.InputError, match="weights have the dimensions"):
        georce.frechet_mean(array, "euclidean", xr.DataArray([1, 2, 3], dims="other"), dim="t")
