"""What a file says of its own values is honoured: units, packing, layout, and which files count."""

import numpy as np
import pyarrow as pa
import pytest
import xarray as xr
import zarr
from pyarrow import feather
from storage_helpers import everything, expecting
from zarr.codecs import ShardingCodec

from georce.errors import InputError
from georce.storage.source import warnings_in

GLOBE = expecting("sphere", coords="latlon")


@pytest.mark.parametrize(
    "top",
    [
        "n,a,b\n,-,-\n",
        "n,a,b\ntext,m/s,1\n",
        "n,a,b\n-,[K],[-]\n",
        "n,a,b\n,deg,PSU\n",
        "#n,a,b\n#-,hPa,mm\n",
    ],
)
def test_a_row_of_units_is_passed_over_with_a_note(read, top):
    source = read(f"{top}x,1.5,2\ny,3,4\n".encode())
    assert (source.columns, everything(source).points.tolist()) == (("a", "b"), [[1.5, 2], [3, 4]])
    assert any("Line 2" in note and "row of units" in note for note in source.notes)


@pytest.mark.parametrize("row", ["x,-,-", ",NA,NA", "m,(1),(2)"])
def test_a_first_row_with_no_values_is_no_row_of_units(read, row):
    with pytest.raises(InputError, match="line 2, column a"):
        read(f"n,a,b\n{row}\nx,1.5,2\ny,3,4\n".encode())


@pytest.mark.parametrize("mark", ["#", ""])
def test_declared_degrees_are_converted_and_their_codes_still_found(read, mark):
    content = f"{mark}YY WDIR WSPD\n{mark}yr degT m/s\n2020 90 5\n2020 999 6\n".encode()
    source = read(content, expecting("flat_torus"), columns="WDIR")
    assert source.read(0).points[0, 0] == pytest.approx(np.pi / 2)
    (warning,) = warnings_in(source.notes)
    assert "add 999 to data.missing" in warning
    assert read(content).columns == ("YY", "WDIR", "WSPD")


@pytest.mark.parametrize(
    "content",
    [
        b"3 2\n1990 1 2\n# 3 4\ncat 5 6\n",
        b"3 2\n7 1 2\n8 3 4\n9 5 6\n",
        b"a 1 2\n1990 3 4\nb 5 6\n",
    ],
)
def test_word_vectors(read, content):
    assert everything(read(content)).points.tolist() == [[1, 2], [3, 4], [5, 6]]


@pytest.mark.parametrize("location", ["start", "end"])
def test_a_chunk_that_is_absent_from_its_shard(read, tmp_path, location):
    codec = ShardingCodec(chunk_shape=(2, 2), index_location=location)
    layout = {"chunks": (8, 2), "serializer": codec, "compressors": None}
    array = zarr.create_array(tmp_path / "a", shape=(10, 2), dtype="f8", **layout)
    array[:4], array[8:] = 1, 1
    with pytest.raises(InputError, match=r"lacks 2 of its 5 chunks.*absent_chunks"):
        read(tmp_path / "a")
    assert everything(read(tmp_path / "a", absent_chunks="fill")).points.sum() == 12
    array[4:8] = 1
    assert everything(read(tmp_path / "a")).points.sum() == 20


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    "packing",
    [
        {"dtype": "i2", "scale_factor": 0.01, "add_offset": 20, "_FillValue": -32767},
        {"dtype": "f4", "_FillValue": -99.9},
        {"dtype": "i1", "_Unsigned": "true", "scale_factor": 0.25, "_FillValue": -1},
    ],
)
def test_cf_packing_is_undone_as_xarray_does(read, tmp_path, version, packing):
    coords = {"row": [5, 6, 7], "axis": ["lon", "lat"]}
    array = xr.DataArray([[10, 50], [np.nan, 1], [12.25, 52]], coords, name="at")
    array.to_dataset().to_zarr(tmp_path / "a", zarr_format=version, encoding={"at": packing})
    expected = xr.open_zarr(tmp_path / "a")["at"].values[::2, ::-1]
    points = everything(read(tmp_path / "a", GLOBE, on_invalid="skip")).points
    np.testing.assert_allclose(points[::2], expected, rtol=1e-7)
    assert np.isnan(points[1]).all()


@pytest.mark.filterwarnings("ignore")
def test_cf_units_tell_the_axes_and_an_index_is_no_coordinate(read, tmp_path):
    east, north = ("t", [10.0], {"units": "degrees_east"}), ("t", [50.0], {"units": "degrees_N"})
    xr.Dataset({"a": east, "b": north}, {"t": [7]}).to_zarr(tmp_path / "a")
    assert read(tmp_path / "a", GLOBE).read(0).points.tolist() == [[50, 10]]
    assert read(tmp_path / "a").columns == ("a", "b")


def test_the_fill_value_of_a_plain_array_is_a_number(read, tmp_path):
    zarr.create_array(tmp_path / "a", data=np.arange(3.0), zarr_format=2, fill_value=0)
    assert read(tmp_path / "a").read(0).points.ravel().tolist() == [0, 1, 2]


@pytest.mark.parametrize(("shape", "order"), [((4, 6), (1, 0)), ((2, 3, 4), (2, 0, 1))])
def test_a_tensor_is_read_in_its_logical_order(read, tmp_path, shape, order):
    kind, stored = pa.fixed_shape_tensor(pa.float64(), shape, permutation=order), np.arange(24.0)
    column = pa.ExtensionArray.from_storage(kind, pa.FixedSizeListArray.from_arrays(stored, 24))
    feather.write_feather(pa.table({"t": column}), tmp_path / "a")
    source = read(tmp_path / "a")
    point = source.read(0).points.reshape(source.point_shape)
    # Arrow's own conversion repeats entries where the order is a cycle of three.
    logical = (
        column.to_numpy_ndarray()[0] if len(shape) == 2 else stored.reshape(shape).transpose(order)
    )
    np.testing.assert_array_equal(point, logical, strict=True)


def test_the_unit_of_an_arrow_field_is_converted(read, tmp_path):
    schema = pa.schema([pa.field(name, "double", metadata={"units": "rad"}) for name in "ab"])
    feather.write_feather(pa.table([[0.5], [1.0]], schema=schema), tmp_path / "a")
    np.testing.assert_allclose(read(tmp_path / "a", GLOBE).read(0).points, np.degrees([[0.5, 1]]))


def make(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text("a,b\n1,2\n")
    return [root / name for name in names]


def test_a_glob_enters_a_hidden_folder_only_by_name(read, tmp_path):
    both = make(tmp_path / "out", "k=1/a.csv", "_temporary/0/b.csv")
    source = read(tmp_path / "out/**/*.csv")
    assert (source.n_rows, "Folders not read: _temporary/0." in source.notes) == (1, True)
    assert read(tmp_path / "o*/_temporary/*/*.csv").n_rows == 1
    assert "unfinished job" in warnings_in(read(both).notes)[0]


@pytest.mark.parametrize(
    ("log", "folder", "kind"),
    [
        ("_delta_log/0.json", "k=1", "Delta"),
        (".hoodie/hoodie.properties", "k=1", "Hudi"),
        ("metadata/v1.metadata.json", "data/k=1", "Iceberg"),
    ],
)
def test_no_way_into_a_table_with_a_log_is_silent(read, tmp_path, log, folder, kind):
    *parts, _ = make(tmp_path / "t", f"{folder}/a.csv", f"{folder}/b.csv", log)
    for path in ("t", f"t/{folder}", "t/**/*.csv", f"t/{folder}/*.csv", f"*/{folder}/a.csv"):
        with pytest.raises(InputError, match=f"/t is an? {kind} table"):
            read(tmp_path / path)
    assert kind in warnings_in(read(parts).notes)[0]
