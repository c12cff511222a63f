"""Bad input names its place; skipped rows are counted, listed and left where they were."""

import io
import os
import pickle

import numpy as np
import pytest
from pydantic import ValidationError
from storage_helpers import ON_EARTH, everything, labels_of

from georce.errors import InputError
from georce.storage import limits
from georce.storage.options import ReadOptions
from georce.storage.readers.text import reader

TOP = "# a remark\nlat,lon,w\n1,2,3\n\n4,5,6\n"


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("abc,2,1", "line 6, column lat, value 'abc': the value is not a number"),
        ("#DIV/0!,2,1", "line 6, column lat, value '#DIV/0!'"),
        ("#N/A,2,1", "line 6, column lat, value '#N/A': the value is missing"),
        ("1,,1", "line 6, column lon, value '': the value is missing"),
        ("1,NaN,1", "line 6, column lon, value 'NaN'"),
        ("1,-inf,1", "line 6, column lon, value '-inf': the value is infinite"),
        ("1,1e999,1", "line 6, column lon, value '1e999': the value is infinite"),
        ("1,2,-1", "line 6, column w, value '-1.0': the weight is negative"),
        ("1,2,NA", "line 6, column w, value 'NA'"),
        ("1,2", "line 6, value '1,2': the line has 2 fields, not 3"),
        ("1,2,3,4", "line 6, value '1,2,3,4': the line has 4 fields, not 3"),
        ("95,2,1", "line 6, columns lat, lon, value '95.0, 2.0': the point is beyond a pole"),
    ],
)
def test_an_invalid_row_is_an_error_or_is_skipped_in_place(read, tmp_path, row, message):
    content = f"{TOP}{row}\n7,8,9\n".encode()
    with pytest.raises(InputError) as caught:
        read(content, ON_EARTH, weights="w")
    assert f"data.txt, {message}" in str(caught.value)
    assert not os.listdir(tmp_path / "cache")  # noqa: PTH208
    source = read(content, ON_EARTH, weights="w", on_invalid="skip")
    rows = everything(source)
    np.testing.assert_array_equal(rows.points, [[1, 2], [4, 5], [np.nan, np.nan], [7, 8]])
    assert rows.weights.tolist() == [3, 6, 0, 9]
    assert [record[:2] for record in source.skipped()] == [(str(tmp_path / "data.txt"), 6)]


@pytest.mark.parametrize(
    ("content", "line"),
    [("abc,2\n1,2\n3,4\n", 1), ("NA,NA\n1,2\n3,4\n", 1), ("x,y\nabc,def\n1,2\n3,4\n", 2)],
)
def test_a_bad_first_row_is_not_taken_for_a_header(read, content, line):
    with pytest.raises(InputError, match=f"line {line}, column"):
        read(content.encode())


def test_a_last_line_that_is_cut_inside_a_number(read):
    with pytest.raises(InputError, match="line 4"):
        read(b"x,y,name\n1.5,2.25,a\n1.5,2.25,b\n1.5,2.2")


def test_many_skipped_rows_over_many_blocks(read, monkeypatch):
    monkeypatch.setattr(reader, "READ_BYTES", 50_000)
    count = 40_000
    kinds = np.random.default_rng(0).choice(4, count, p=[0.8, 0.15, 0.049, 0.001])
    kinds[0] = 1
    forms = ["10,{},g{}", "NA,{},lost{}", "95,{},off{}", "oops {} {}"]
    lines = [forms[kind].format(row, row % 3) for row, kind in enumerate(kinds)]
    source = read(
        "\r\n".join(["lat,lon,g", *lines]).encode(), ON_EARTH, group_by="g", on_invalid="skip"
    )
    rows = everything(source)
    np.testing.assert_array_equal(rows.points[:, 1], np.where(kinds, np.nan, np.arange(count)))
    records = list(source.skipped())
    assert [record.line for record in records] == (np.flatnonzero(kinds) + 2).tolist()
    assert ["pole" in record.reason for record in records] == (kinds[kinds > 0] == 2).tolist()
    assert sorted(source.group_labels) == ["g0", "g1", "g2"]
    kept = np.flatnonzero(kinds == 0)
    assert np.array(labels_of(source))[kept].tolist() == [f"g{row % 3}" for row in kept]


def test_a_cached_store_is_judged_anew_for_each_manifold(read, tmp_path):
    path = tmp_path / "places.csv"
    path.write_text("lat,lon\n1,2\n\n95,2\n")
    anywhere = type(ON_EARTH)(roles=ON_EARTH.roles)
    assert read(path, anywhere).checked
    with pytest.raises(InputError, match=r"places\.csv, line 4, columns lat, lon"):
        read(path, ON_EARTH)
    strict, lax = (read(path, expect, on_invalid="skip") for expect in (ON_EARTH, anywhere))
    assert (strict.n_skipped, lax.n_skipped) == (1, 0)
    assert strict.fingerprint() != lax.fingerprint()


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (b"", {}, "has no rows"),
        (b"\n\n# nothing\n", {}, "has no rows"),
        (b"lat,lon\n", {}, "has no rows"),
        (b"lat,lon,w\n1,2,0\n3,4,0\n", {"weights": "w"}, "All weights .* are zero"),
        (b"lat,lon\n95,1\n96,1\n", {"on_invalid": "skip"}, "All 2 rows .* beyond a pole"),
        (b"a,b,c\n1,2,3\n", {}, "needs 2 coordinates"),
        (b"lat,lon\n1,2\n", {"columns": "latt,lon"}, "no column 'latt'. Did you mean 'lat'"),
        (b"1,2\n3,4\n", {"columns": "0,2"}, "no column '2'.* from 0 to 1"),
        (b"a,a,b\n1,2,3\n", {"columns": "a,b"}, "2 columns named 'a'"),
        (b"a,b\n1,2\n", {"columns": "a,0"}, "chosen twice"),
        (b"lat1,lat2\n1,2\n", {}, "both name the latitude"),
        (b"a,b\nx,y\nz,w\n", {}, "no column of numbers"),
        (b"lat,lon,w\n1,2,1e308\n1,2,1e308\n", {"weights": "w"}, "too large"),
        (b'{"type": "Point"}', {}, "is JSON"),
        (b"\x89HDF\r\n\x1a\n", {}, "HDF5"),
        (np.random.default_rng(0).bytes(5000), {}, "neither text nor"),
        ("1,2\n3,4\n".encode("utf-16")[:-1], {}, "not whole utf-16"),
    ],
)
def test_files_that_give_no_mean(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, ON_EARTH, **options)


def test_paths_that_name_nothing_to_read(read, tmp_path):
    (tmp_path / "cities.csv").write_text("1,2\n")
    (tmp_path / "empty").mkdir()
    os.mkfifo(tmp_path / "pipe")
    for path, message in [
        ("citys.csv", "does not exist. Did you mean 'cities.csv'"),
        ("cities.csv/x", "does not exist"),
        ("missing.zarr", "does not exist"),
        ("*.parquet", "No file matches"),
        ("empty", "holds no"),
        ("pipe", "is a pipe"),
    ]:
        with pytest.raises(InputError, match=message):
            read(tmp_path / path)
    with pytest.raises(InputError, match="named twice"):
        read([tmp_path / "cities.csv", tmp_path / "*.csv"])
    assert not (tmp_path / "missing.zarr").exists()


def test_limits(read):
    with pytest.raises(InputError, match="line 3 is longer than 16 MiB"):
        read(b"1,2\n3,4\n" + b"5" * (limits.MAX_LINE_BYTES + 1))
    with pytest.raises(InputError, match="columns, and the limit is 131,072"):
        read(b"1," * limits.MAX_COLUMNS + b"1\n")
    saved = io.BytesIO()
    np.save(saved, np.zeros((2, limits.MAX_WIDTH + 1), np.int8))
    with pytest.raises(InputError, match=r"limit is 65,536.*transpose"):
        read(saved.getvalue())


class Tripwire:
    """Unpickling this makes a folder."""

    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_nothing_is_unpickled(read, tmp_path):
    import numcodecs
    import zarr

    wire = Tripwire(tmp_path / "unpickled")
    np.save(tmp_path / "objects.npy", np.array([wire]))
    np.savez(tmp_path / "labels.npz", points=np.ones((1, 2)), labels=np.array([wire]))
    (tmp_path / "plain.pkl").write_bytes(pickle.dumps(wire))
    zarr.create_array(
        tmp_path / "codec.zarr",
        shape=(1,),
        dtype="f8",
        zarr_format=2,
        filters=[numcodecs.Pickle()],
        compressors=None,
    )
    (tmp_path / "codec.zarr" / "0").write_bytes(pickle.dumps(wire))
    for name in ("objects.npy", "labels.npz", "plain.pkl", "codec.zarr"):
        with pytest.raises(InputError, match="could run code"):
            read(tmp_path / name, group_by="labels" if name == "labels.npz" else None)
    assert read(tmp_path / "labels.npz").n_rows == 1
    assert not (tmp_path / "unpickled").exists()


@pytest.mark.parametrize(
    "options", [{"colums": "a"}, {"delimiter": "ab"}, {"encoding": "base64"}, {"columns": []}]
)
def test_bad_options(options):
    with pytest.raises(ValidationError):
        ReadOptions(**options)
