"""Latitudes and longitudes, however they are named and written."""

import json
import struct

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import parquet
from storage_helpers import everything, expecting, labels_of

from georce.errors import InputError
from georce.storage.ingesting.ingest import ingest
from georce.storage.options import ReadOptions
from georce.storage.source import warnings_in

GLOBE = expecting("sphere", coords="latlon")
PLACES = [[50, 10], [-52, 12.5]]


def points_of(source):
    return everything(source).points


@pytest.mark.parametrize(
    "names",
    ["ra,dec", "RAJ2000,DEJ2000", "RA_ICRS,DE_ICRS", "RAdeg,DEdeg", "R.A.,Decl.", "l,b",
     "GLON,GLAT", "azimuth,elevation", "dec,inc", "lon_dec,lat_dec", "declon,declat",
     "Lon (°),Lat [deg]"],
)  # fmt: skip
def test_a_longitude_is_known_by_its_pair(read, names):
    for header, row in ((names, "10,50"), (f"id,{names},pmra,pmdec", "1,10,50,2,3")):
        assert points_of(read(f"{header}\n{row}\n".encode(), GLOBE)).tolist() == PLACES[:1]
    asked = read(f"{names}\n10,50\n".encode(), GLOBE, columns=names)
    assert points_of(asked).tolist() == PLACES[:1]


@pytest.mark.parametrize(
    "content",
    [b"a,b\n50,10\n", b"lon,lat,nov,dec\n10,50,1,2\n", b"e_RA,e_DE,RA2000,DE2000\n1,2,10,50\n",
     b"POINT_Y,POINT_X\n50,10\n"],
)  # fmt: skip
def test_names_that_only_resemble_a_pair_change_nothing(read, content):
    assert points_of(read(content, GLOBE)).tolist() == PLACES[:1]


@pytest.mark.parametrize("names", ["POINT_X,POINT_Y", "xcoord,ycoord", "centroidX,centroidY"])
def test_x_is_the_latitude_only_if_the_user_says_so(read, tmp_path, names):
    content = f"{names}\n50,10\n".encode()
    with pytest.raises(InputError, match="does not say which is the latitude"):
        read(content, GLOBE)
    ingest([str(tmp_path / "data.txt")], tmp_path / "store", ReadOptions(columns=names))
    assert "is read as the latitude" in warnings_in(read(content, GLOBE, columns=names).notes)[0]
    assert points_of(read(tmp_path / "store", GLOBE)).tolist() == PLACES[:1]


@pytest.mark.parametrize(
    "content",
    [
        "lat,lon\n33.51S,151.26E\n",
        "151.26E,33.51S\n",
        "7 151.26E 33.51S\n",
        "n;a;b\nS1;S 33,51;E 151,26\n",
        "lat,lon\n33°30′36″S,151°15′36″E\n",
        "lat,lon\n33°30'36\"S,151°15'36\"E\n",
        "Sydney,33° 30.6' S,151 15 36 E\n",
        "lat,lon\n-33:30:36,+151:15:36.0\n",
        "name;RA;Dec\na;10:05:02.4;−33:30:36\n",
        "ra,dec\n10 05 02.4,-33 30 36\n",
        "ra dec\n10h05m02.4s -33d30m36s\n",
        "ra_deg,dec_deg\n151:15:36,-33:30:36\n",
        "ra,dec\nh,deg\n10.084,-33.51\n",
        "a,b\ndegrees_east,degrees_north\n151.26,-33.51\n",
    ],
)
def test_notations_of_angles(read, content):
    np.testing.assert_allclose(points_of(read(content.encode(), GLOBE)), [[-33.51, 151.26]])


def test_a_sign_holds_for_the_minutes_of_zero_degrees(read):
    content = "lat;lon\n-00:30:00;0°15'W\n1,5;2\n".encode("cp1252")
    assert points_of(read(content, GLOBE)).tolist() == [[-0.5, -0.25], [1.5, 2]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"lat,lon\n10E,50N\n", "is a longitude, where a latitude should be"),
        (b"lat,lon\n-10S,50E\n", "both a sign and a hemisphere"),
        (b"lat,lon\n10:75:00,50\n", "minutes or seconds"),
        (b"ra,dec\n151:15:36,10\n", "over 24 hours"),
        (b"10:05:02,10:05:02\n", "line 1.*in hours or in degrees"),
        (b"lat,lon\n2020-01-02,3\n", "not a number"),
        (b"id,n,at\n1,2,LINESTRING EMPTY\n", "line 2, column at.*not a point"),
        (b"a,b\nPOINT (1 2),POINT (3 4)\n", "several columns of shapes: a, b"),
    ],
)
def test_what_is_no_place_is_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content, GLOBE)


def test_a_column_of_hemispheres_is_warned_of(read):
    (warning,) = warnings_in(read(b"lat,ns,lon,ew\n33.9,S,18.4,E\n", GLOBE).notes)
    assert "ns looks like the hemisphere of lat" in warning


def binary(y, x):
    return struct.pack("<BIdd", 1, 1, x, y)


def extended(y, x):
    return struct.pack(">BIIddd", 0, 0xA000_0001, 4326, x, y, 99)


@pytest.mark.parametrize(
    "layout", ["id,pop,geometry\n1,2,{}\n3,4,{}\n", "{}\n{}\n", "at\n{}\n{}\n"]
)
@pytest.mark.parametrize(
    "written",
    [
        "POINT ({1} {0})".format,
        '"SRID=4326;Point Z({1} {0} 7)"'.format,
        lambda *at: binary(*at).hex(),
    ],
)
def test_points_in_text(read, layout, written):
    content = layout.format(*(written(*place) for place in PLACES)).encode()
    assert points_of(read(content, GLOBE)).tolist() == PLACES


def test_points_with_weights_groups_and_faults(read):
    content = b"at,w,g\nPOINT (10 50),2,a\nPOINT EMPTY,1,a\n# gap\nPOINT (12.5 -52),3,b\n"
    for each in (content, content.replace(b"# gap\n", b"")):
        source = read(each, GLOBE, weights="w", group_by="g", on_invalid="skip")
        rows = everything(source)
        assert (rows.points[::2].tolist(), rows.weights.tolist()) == (PLACES, [2, 0, 3])
        assert labels_of(source)[::2] == ["a", "b"]
    assert points_of(read(b"id,at\n1,POINT Z (1 2 3)\n", columns="at")).tolist() == [[1, 2, 3]]


def geoparquet(path, shapes, **described):
    geo = json.dumps({"columns": {"geometry": described}})
    table = pa.table({"id": [1, 2], "pop": [3, 4], "geometry": shapes}, metadata={"geo": geo})
    parquet.write_table(table, path)
    return path


@pytest.mark.parametrize(
    "shapes",
    [
        [binary(*place) for place in PLACES],
        [extended(*place) for place in PLACES],
        [{"x": float(x), "y": float(y)} for y, x in PLACES],
        pa.array([place[::-1] for place in PLACES], pa.list_(pa.float64(), 2)),
    ],
)
def test_geoparquet(read, tmp_path, shapes):
    assert points_of(read(geoparquet(tmp_path / "a", shapes), GLOBE)).tolist() == PLACES
    crs = {"type": "ProjectedCRS", "name": "UTM zone 32N"}
    with pytest.raises(InputError, match="is in UTM zone 32N, not in degrees"):
        read(geoparquet(tmp_path / "b", shapes, crs=crs), GLOBE)


def test_a_line_among_binary_points_is_an_invalid_row(read, tmp_path):
    line = struct.pack("<BII4d", 1, 2, 2, 0, 0, 1, 1)
    with pytest.raises(InputError, match=r"row 1 .*not a point"):
        read(geoparquet(tmp_path / "a", [binary(1, 2), line]), GLOBE)
