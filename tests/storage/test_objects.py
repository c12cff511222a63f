"""The objects of other libraries keep their names, units, masks and indexes."""

from collections import namedtuple
from dataclasses import replace

import astropy.units as u
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from astropy.coordinates import SkyCoord
from astropy.table import MaskedColumn, QTable, Table
from astropy.time import Time
from astropy.utils.masked import Masked
from scipy import sparse
from scipy.spatial.transform import Rotation
from storage_helpers import everything, expecting, labels_of

import georce
from georce.errors import InputError
from georce.storage.batches import read_batch
from georce.storage.opening import open_data
from georce.storage.options import ReadOptions

GLOBE, FLAT = expecting("sphere", coords="latlon"), expecting("euclidean")
PLACES = np.array([[50.0, 10], [52, 12], [57, 17]])
LAT, LON = PLACES.T
FRAME = pd.DataFrame({"lon": LON, "lat": LAT}, index=[7, 3, 5])
Place = namedtuple("Place", "lon lat")
MASK = np.array([[False, False], [False, True], [False, False]])


def opened(data, expect=GLOBE, weights=None, groups=None, **options):
    return open_data(data, ReadOptions(**options), expect, weights, groups)


def labelled(values, **attributes):
    coords = {"row": [7, 3, 5], "axis": ["lon", "lat"]}
    return xr.DataArray(values, coords, ("row", "axis"), attrs=attributes)


HOLDERS = {
    "frame": FRAME,
    "frame of text": pd.DataFrame({"a": ["10E", "12°E", "17 E"], "b": ["50N", "52°0′N", "N57.0"]}),
    "frame of points": pd.DataFrame(
        {"id": 1, "n": 2, "at": [f"POINT ({x} {y})" for y, x in PLACES]}
    ),
    "index of a frame": FRAME.set_index(["lon", "lat"]).assign(a=1, b=2),
    "bare DataArray": xr.DataArray(PLACES),
    "numbered DataArray": xr.DataArray(PLACES, {"t": [1, 2, 3], "k": [8, 9]}, ("t", "k")),
    "labelled DataArray": labelled(PLACES[:, ::-1]),
    "transposed DataArray": labelled(PLACES[:, ::-1]).T,
    "lazy DataArray": labelled(np.radians(PLACES[:, ::-1]), units="rad").chunk(2),
    "packed DataArray": labelled((PLACES[:, ::-1] * 4).astype("i2"), scale_factor=0.25),
    "Dataset": xr.Dataset({"a": ("t", LAT), "b": ("t", LON), "crs": 0}, {"t": [1, 2, 3]}),
    "Dataset's coordinates": xr.Dataset({"v": ("t", LAT)}, {"lon": ("t", LON), "lat": ("t", LAT)}),
    "Quantity": np.radians(PLACES) * u.rad,
    "Quantity in a rare unit": (PLACES * u.deg).to(u.mas),
    "rows in several units": [PLACES[0] * u.deg, *(PLACES[1:] * u.deg).to(u.rad)],
    "cells with units": [[y * u.deg, x * 60 * u.arcmin] for y, x in PLACES],
    "Table": Table(
        {"name": MaskedColumn(list("abc"), mask=MASK[:, 1]), "ra": LON, "dec": LAT, "d": LAT * u.pc}
    ),
    "QTable": QTable(
        {"t": Time([1, 2, 3], format="mjd"), "ra": LON / 15 * u.hourangle, "dec": LAT * u.deg}
    ),
    "SkyCoord": SkyCoord(LON * u.deg, LAT * u.deg),
    "named tuples": [Place(x, y) for y, x in PLACES],
    "dicts": FRAME.assign(name="a").to_dict("records"),
    "rows of a frame": [row for _, row in FRAME.iterrows()],
    "columns in two orders": {"lon": FRAME.lon, "lat": FRAME.lat.sort_index()},
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_places_are_the_same_for_a_mean_and_for_a_distance(holder):
    np.testing.assert_allclose(everything(opened(HOLDERS[holder])).points, PLACES, rtol=1e-14)
    np.testing.assert_allclose(read_batch(HOLDERS[holder], "a", GLOBE).values, PLACES, rtol=1e-14)


@pytest.mark.parametrize(
    "point",
    [FRAME.iloc[0], {"lon": 10, "lat": 50}, Place(10, 50), HOLDERS["labelled DataArray"][0],
     HOLDERS["QTable"][0], HOLDERS["SkyCoord"][0], pd.Series([50, 10]), pa.array([50, 10])],
)  # fmt: skip
def test_a_single_point_keeps_its_names(point):
    np.testing.assert_allclose(read_batch(point, "a", GLOBE).values, PLACES[0], strict=True)


@pytest.mark.parametrize(
    "data",
    [
        np.ma.array(PLACES, mask=MASK),
        list(np.ma.array(PLACES, mask=MASK)),
        [list(row) for row in np.ma.array(PLACES, mask=MASK)],
        Masked(PLACES * u.deg, MASK),
        Table({"lat": LAT, "lon": MaskedColumn(LON.astype(int), mask=MASK[:, 1])}),
        np.ma.array(FRAME.to_records(index=False), mask=[(0, 0), (1, 0), (0, 0)]),
        labelled(PLACES[:, ::-1], _FillValue=12),
        {"a": LAT, "b": [10, "?", 17]},
        {"lat": LAT, "lon": pd.array([10, None, 17], "Int64")},
    ],
)
def test_what_is_masked_is_missing(data):
    assert [row.line for row in opened(data, on_invalid="skip").skipped()] == [1]
    with pytest.raises(InputError, match=r"Point 1 of a, column (1|b|lon), .*(missing|not a n)"):
        read_batch(data, "a", GLOBE).rows((2,), GLOBE)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (PLACES * u.km, "km, but the manifold takes angles"),
        ([PLACES[0] * u.deg, PLACES[1]], "deg and no unit"),
        (PLACES + 1j, "must be real"),
        ({"a": LAT, "b": LON, "c": LAT * 1j}, "must be real"),
        (FRAME.assign(lon=1j), "must be real"),
        (PLACES.astype("datetime64[D]"), "datetime64"),
        (Rotation.identity(2), "only the points of the manifold rotation"),
        (sparse.csr_array(PLACES), "toarray"),
        ([{"lat": 1, "lon": 2}, {"lat": 1}], "Row 1 .* names"),
    ],
)
def test_what_cannot_be_honoured_is_refused(data, message):
    with pytest.raises(InputError, match=message):
        opened(data)
    with pytest.raises(InputError, match=message):
        read_batch(data, "a", GLOBE)


def test_a_list_of_frames_is_a_list_of_matrices():
    covariance = FRAME.cov()
    assert opened([covariance] * 3, FLAT).point_shape == (2, 2)
    assert read_batch([covariance] * 3, "a", FLAT).values.shape == (3, 2, 2)


def test_a_manifold_may_take_complex_points():
    source = opened(np.array([[[1, 2j], [-2j, 3]]]), replace(FLAT, takes_complex=True))
    assert source.point_shape == (2, 2, 2)
    assert source.read(0).points.tolist() == [[1, 0, 0, 2, 0, -2, 3, 0]]


def test_lengths_in_two_units_are_warned_of():
    with pytest.warns(UserWarning, match="x in m, y in km"):
        opened(QTable({"x": LAT * u.m, "y": LON * u.km}), FLAT)


@pytest.mark.parametrize("data", [FRAME, HOLDERS["labelled DataArray"], dict(FRAME.items())])
def test_weights_and_groups_are_matched_by_index(data):
    weights = pd.Series([3.0, 9, 5, 7], [3, 9, 5, 7])
    groups = xr.DataArray(["three", "five", "seven"], {"row": [3, 5, 7]})
    source = opened(data, weights=weights, groups=groups)
    assert everything(source).weights.tolist() == [7, 3, 5]
    assert labels_of(source) == ["seven", "three", "five"]
    with pytest.raises(InputError, match="the weights lacks the label 5"):
        opened(data, weights=weights.drop(5))
    with pytest.raises(InputError, match="the groups repeats a label"):
        opened(data, groups=pd.Series(list("abc"), [3, 3, 5]))
    with pytest.warns(UserWarning, match="matched by position"):
        assert opened(data, weights=pd.Series([1, 2, 3])).read(0).weights.tolist() == [1, 2, 3]


def test_a_sorted_column_of_the_frame_is_no_coordinate():
    rows = opened(FRAME, FLAT, weights=FRAME.lon.sort_index()).read(0)
    assert (rows.points.ravel().tolist(), rows.weights.tolist()) == ([*LAT], [*LON])


@pytest.mark.parametrize(
    "groups",
    [
        pd.Series(["a", None, "b"], dtype="str").values,
        pd.Categorical(["a", None, "b"]),
        pd.Index(["a", None, "b"]),
        ["a", pd.NA, "b"],
        pa.array(["a", None, "b"]),
        np.ma.array(["a", "x", "b"], mask=MASK[:, 1]),
        MaskedColumn([b"a", b"x", b"b"], mask=MASK[:, 1]),
    ],
)
def test_labels_of_every_library(groups):
    assert labels_of(opened(PLACES, groups=groups)) == ["a", "", "b"]


@pytest.mark.parametrize(
    ("parameters", "point"),
    [
        ({"coords": "xyzw"}, [0, 0, 0.5, 0.75**0.5]),
        ({"coords": "wxyz"}, [0.75**0.5, 0, 0, 0.5]),
        ({"coords": "rotvec"}, [0, 0, np.pi / 3]),
        ({"coords": "matrix"}, [0.5, -(0.75**0.5), 0, 0.75**0.5, 0.5, 0, 0, 0, 1]),
        ({"coords": "euler", "sequence": "ZYX", "degrees": True}, [60, 0, 0]),
    ],
)
def test_scipy_rotations_take_the_manifolds_coordinates(parameters, point):
    turns = Rotation.from_rotvec([[0, 0, np.pi / 3]] * 2)
    for data in (turns, [turns[0], turns[1]]):
        found = opened(data, expecting("rotation", **parameters)).read(0).points
        np.testing.assert_allclose(found, [point] * 2, atol=1e-14)


def test_distance_and_exp_read_their_arguments_as_a_mean_does():
    globe = georce.manifold("sphere", coords="latlon")
    np.testing.assert_allclose(georce.distance(globe, FRAME, [90, 0]), np.radians(90 - LAT))
    moved = georce.exp(globe, FRAME, {"east": 0, "north": np.radians(1)})
    np.testing.assert_allclose(moved, PLACES + np.array([1, 0]))
    assert not georce.distance("euclidean", FRAME, FRAME[["lat", "lon"]]).any()
    with pytest.raises(InputError, match="b has a column in km that a has in m"):
        georce.distance("euclidean", PLACES * u.m, PLACES * u.km)
    with pytest.raises(InputError, match="v is in deg"):
        georce.exp(globe, FRAME, [1, 0] * u.deg)
