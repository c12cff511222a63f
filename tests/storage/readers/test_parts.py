"""The files of one data set are read alike, and formats that are not read are named."""

import gzip
import json
import shutil
import sqlite3
import struct
from contextlib import closing

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.io
from astropy.table import Table
from pyarrow import parquet
from storage_helpers import everything, expecting, labels_of

from georce.errors import InputError
from georce.storage.ingesting.appending import append
from georce.storage.ingesting.ingest import ingest
from georce.storage.options import ReadOptions
from georce.storage.source import warnings_in

GLOBE, CIRCLE = expecting("sphere", coords="latlon"), expecting("flat_torus")
FRAME = pd.DataFrame({"lon": [10.5, 12.5], "lat": [50.5, 52.5]})


@pytest.fixture
def parts(tmp_path):
    def written(*contents):
        for number, content in enumerate(contents):
            (tmp_path / f"part-{number}").write_text(content)
        return [str(tmp_path / f"part-{number}") for number in range(len(contents))]

    return written


@pytest.mark.parametrize("header_at", [0, 1])
def test_a_part_without_a_header_is_read_by_the_other_s(read, parts, header_at):
    contents = ["7,10.5,50.5\n"] * 2
    contents[header_at] = "id,lon,lat\n7,10.5,50.5\n"
    source = read(parts(*contents), GLOBE)
    assert everything(source).points.tolist() == [[50.5, 10.5]] * 2
    assert "changes the order of their columns" in warnings_in(source.notes)[0]


def test_a_file_may_be_nothing_but_the_header(read, parts):
    source = read(parts("lon,lat\n", "10.5,50.5\n"), GLOBE)
    assert everything(source).points.tolist() == [[50.5, 10.5]]


def test_it_takes_the_other_s_units_weights_and_groups(read, parts):
    paths = parts("site,w,dir\n-,-,deg\na,2,90\n", "b,3,180\n")
    source = read(paths, CIRCLE, weights="w", group_by="site")
    np.testing.assert_allclose(everything(source).points.ravel(), [np.pi / 2, np.pi])
    assert (everything(source).weights.tolist(), labels_of(source)) == ([2, 3], ["a", "b"])


def test_it_does_so_when_it_is_appended(parts, tmp_path):
    paths = parts("lon,lat\n10.5,50.5\n", "12.5,52.5\n")
    ingest(paths[:1], tmp_path / "store", ReadOptions(), GLOBE)
    for path in (paths[1], shutil.copy(paths[1], tmp_path / "copy")):
        grown = append([path], tmp_path / "store", ReadOptions(), GLOBE).after
    assert everything(grown).points.tolist() == [[50.5, 10.5], [52.5, 12.5]]


def test_a_part_that_cannot_say_what_another_says_draws_a_warning(read, parts, tmp_path):
    np.save(tmp_path / "more.npy", FRAME.to_numpy())
    paths = [*parts("lon,lat\n10.5,50.5\n"), str(tmp_path / "more.npy")]
    assert "so it is read as lat, lon" in warnings_in(read(paths, GLOBE).notes)[0]
    ingest(paths[:1], tmp_path / "store", ReadOptions(), GLOBE)
    grown = append(paths[1:], tmp_path / "store", ReadOptions(), GLOBE).after
    assert "so it is read as lat, lon" in warnings_in(grown.notes)[0]
    angles = read(parts("dir\ndeg\n3\n", "dir\n4\n"), CIRCLE)
    assert "states none, so it is read in radians" in warnings_in(angles.notes)[0]
    weighted = read(parts("x,mass\n1,2\n", "x,year\n1,2020\n"), weights=1)
    assert "mass of" in warnings_in(weighted.notes)[0]


def test_units_are_compared_among_all_parts(read, parts):
    with pytest.raises(InputError, match=r"part-2 has a column in km that .*part-1 has in m"):
        read(parts("x,y\n1,2\n", "x,y\n[m],[m]\n1,2\n", "x,y\n[km],[km]\n1,2\n"))


def test_a_store_is_arranged_by_its_names(read, parts, tmp_path):
    ingest(parts("t,Dxx,Dyy,Dxy\n0,4,3,1\n"), tmp_path / "store", ReadOptions())
    source = read(tmp_path / "store", expecting("spd", coords="upper"))
    assert everything(source).points.tolist() == [[4, 1, 3]]


def test_a_store_that_is_read_in_other_coordinates_says_so(read, parts, tmp_path):
    ingest(parts("1.5\n"), tmp_path / "store", ReadOptions(), CIRCLE)
    assert not read(tmp_path / "store", CIRCLE).notes
    other = read(tmp_path / "store", expecting("flat_torus", coords="degrees"))
    assert "made of rows in radians" in warnings_in(other.notes)[0]


def test_a_warning_on_names_goes_when_a_store_is_read_as_it_says(read, parts, tmp_path):
    turns = expecting("rotation")
    made = ingest(parts("q0,q1,q2,q3\n1,0,0,0\n"), to := tmp_path / "store", ReadOptions(), turns)
    assert warnings_in(made.notes) == warnings_in(read(to, turns).notes) != []
    assert not warnings_in(read(to, turns, columns="q1,q2,q3,q0").notes)
    assert not warnings_in(read(to, expecting("rotation", coords="wxyz")).notes)


def test_maps_in_two_frames_are_not_mixed_by_an_append(parts, tmp_path):
    ang = "# Symmetry 62\n0.3 0.5 0.7 0 0 100 0.9 1\n"
    ctf = "3;3;5\t90;90;120\tTi\t9\t194\nPhase\tEuler1\tEuler2\tEuler3\n1\t17\t28\t10\n"
    paths, turns = parts(ang, ctf), expecting("rotation", symmetry="622")
    ingest(paths[:1], tmp_path / "store", ReadOptions(), turns)
    with pytest.raises(InputError, match="each kind of map by itself"):
        append(paths[1:], tmp_path / "store", ReadOptions(), turns)


def test_a_tps_file_may_name_a_specimen_beside_its_count(read):
    source = read(b"\n\n#\n\nlm=2\tPf 1\n0 0\n1 2\nLM=2 Pf 2\n0 1\n1 3\n", group_by="ID")
    assert labels_of(source) == ["Pf 1", "Pf 2"]
    assert everything(source).points.tolist() == [[0, 0, 1, 2], [0, 1, 1, 3]]


UTM = {"type": "ProjectedCRS", "name": "UTM 32N"}
DEGREES = {"type": "GeographicCRS", "coordinate_system": {"axis": [{"unit": "degree"}]}}
HEIGHT = {"type": "VerticalCRS", "coordinate_system": {"axis": [{"unit": "metre"}]}}


@pytest.mark.parametrize(
    ("crs", "is_projected"),
    [
        ({"type": "CompoundCRS", "components": [UTM, HEIGHT]}, True),
        ({"type": "BoundCRS", "source_crs": UTM, "target_crs": DEGREES}, True),
        ({"type": "GeodeticCRS", "coordinate_system": HEIGHT["coordinate_system"]}, True),
        ('COMPOUNDCRS["Both",PROJCRS["UTM 32N",BASEGEOGCRS["WGS 84"]]]', True),
        ("EPSG:3857", True),
        ({"type": "CompoundCRS", "components": [DEGREES, HEIGHT]}, False),
        ("OGC:CRS84", False),
    ],
)
def test_a_projection_is_found_inside_another_system(read, tmp_path, crs, is_projected):
    metadata = {"geo": json.dumps({"columns": {"geometry": {"crs": crs}}})}
    points = pa.table({"geometry": [struct.pack("<BIdd", 1, 1, 10, 50)]}, metadata=metadata)
    parquet.write_table(points, path := tmp_path / "places.parquet")
    if is_projected:
        with pytest.raises(InputError, match="not in degrees"):
            read(path, GLOBE)
    else:
        assert everything(read(path, GLOBE)).points.tolist() == [[50, 10]]


def through_sqlite(path, query=None):
    with closing(sqlite3.connect(path)) as link:
        return pd.read_sql(query, link) if query else FRAME.to_sql("places", link, index=False)


@pytest.mark.parametrize(
    ("save", "advice", "load"),
    [
        (lambda to: FRAME.to_stata(to, write_index=False), "pandas.read_stata", pd.read_stata),
        (lambda to: FRAME.to_stata(to, version=118), "pandas.read_stata", pd.read_stata),
        (FRAME.to_orc, "pandas.read_orc", pd.read_orc),
        (FRAME.to_json, "pandas.read_json", pd.read_json),
        (through_sqlite, "pandas.read_sql", lambda at: through_sqlite(at, "select * from places")),
        (
            lambda to: Table.from_pandas(FRAME).write(to, format="fits"),
            "astropy.table.Table.read",
            lambda at: Table.read(at, format="fits").to_pandas(),
        ),
        (
            lambda to: scipy.io.savemat(to, {"a": FRAME.to_numpy()}),
            "scipy.io.loadmat",
            lambda at: pd.DataFrame(scipy.io.loadmat(str(at))["a"], columns=FRAME.columns),
        ),
    ],
)
def test_the_library_that_is_named_loads_the_file(read, tmp_path, save, advice, load):
    save(path := tmp_path / "places")
    with pytest.raises(InputError, match=advice):
        read(path, GLOBE)
    load(path).to_parquet(tmp_path / "again")
    assert everything(read(tmp_path / "again", GLOBE)).points.tolist() == [
        [50.5, 10.5],
        [52.5, 12.5],
    ]


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (gzip.compress(struct.pack("<i340x4s8x", 348, b"n+1")), "NIfTI"),
        (b'"skulls\n1 2L 6 0 dim=3\na b\n1 2 3\n4 5 6\n', "NTS"),
        (b"1 2 4 0 DIM=2\n1 2\n3 4\n", "NTS"),
        (b"'skulls\n[Individuals]\n2\n[landmarks]\n3\n", "Morphologika"),
        (b'{"type": "FeatureCollection", "features": []}', "GeoJSON"),
        (b'<?xml version="1.0"?>\n<gpx></gpx>', "GPX"),
        (struct.pack("<Q", 2) + b'{"a": 1}', "safetensors"),
        (b"ply\nformat ascii 1.0\nend_header\n1 2 3\n", "point cloud"),
    ],
)
def test_a_format_is_named_even_where_rows_may_be_skipped(read, content, name):
    with pytest.raises(InputError, match=name):
        read(content, on_invalid="skip")


@pytest.mark.parametrize("content", [b"1 2 4 0\n1 2 4 0\n", b"ORC,GRIB\n1,2\n1,2\n"])
def test_a_table_that_starts_like_a_format_is_read(read, content):
    assert read(content).n_rows == 2
