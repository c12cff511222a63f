"""Parquet, Arrow, NumPy and Zarr files, alone and in folders."""

import gzip
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import zarr
from pyarrow import feather, parquet
from storage_helpers import ON_EARTH, everything, labels_of

from georce.errors import GeorceError, InputError
from georce.storage import limits

RNG = np.random.default_rng(0)
POINTS = RNG.uniform(-80, 80, (20_000, 2))
WEIGHTS = RNG.integers(0, 9, len(POINTS))
GROUPS = RNG.choice(["NA", "007", "a b/c"], len(POINTS))
TABLE = pa.table({"g": GROUPS, "Lon": POINTS[:, 1], "Lat": POINTS[:, 0], "w": WEIGHTS})


@pytest.fixture(autouse=True)
def several_reads(monkeypatch):
    monkeypatch.setattr(limits, "READ_BYTES", 1)


def write_stream(table, path):
    with pa.ipc.new_stream(str(path), table.schema) as writer:
        writer.write_table(table, 7_000)


def write_records(table, path):
    with path.open("wb") as file:
        columns = [GROUPS, *(column.to_numpy() for column in table.columns[1:])]
        np.save(file, np.rec.fromarrays(columns, names=table.column_names))


def write_archive(table, path):
    with path.open("wb") as file:
        np.savez_compressed(file, g=GROUPS, points=np.asfortranarray(POINTS), w=WEIGHTS)


def write_zarr_group(table, path):
    group = zarr.create_group(path)
    group.create_array("g", shape=GROUPS.shape, dtype=str)[:] = GROUPS
    group.create_array("points", data=POINTS)
    group.create_array("w", data=WEIGHTS)


WRITERS = {
    "parquet": lambda table, path: parquet.write_table(table, path, row_group_size=7_000),
    "feather": feather.write_feather,
    "arrow stream": write_stream,
    "pandas with an index": lambda table, path: (
        table.to_pandas().astype({"g": "category"}).set_axis(WEIGHTS + 5).to_parquet(path)
    ),
    "record array": write_records,
    "npz": write_archive,
    "zarr group": write_zarr_group,
}


@pytest.mark.parametrize("writer", WRITERS)
def test_points_weights_and_groups(read, tmp_path, writer):
    WRITERS[writer](TABLE, tmp_path / "table")
    source = read(tmp_path / "table", ON_EARTH, weights="W", group_by="g")
    rows = everything(source)
    np.testing.assert_array_equal(rows.points, POINTS)
    np.testing.assert_array_equal(rows.weights, WEIGHTS)
    assert labels_of(source) == GROUPS.tolist()
    assert source.group_labels == list(dict.fromkeys(GROUPS))


@pytest.mark.parametrize("writer", ["parquet", "feather", "record array", "npz"])
def test_a_file_that_is_cut_short(read, tmp_path, writer):
    WRITERS[writer](TABLE, tmp_path / "table")
    with pytest.raises(InputError, match="damaged or cut short"):
        read((tmp_path / "table").read_bytes()[:-1000], weights="w", group_by="g")


MATRICES = RNG.normal(size=(300, 2, 3)).astype("float32")
FLAT = MATRICES.reshape(-1, 6)
COLUMNS = {
    "list": (pa.array(list(FLAT)), (6,)),
    "large list": (pa.array(list(FLAT), pa.large_list(pa.float32())), (6,)),
    "fixed size": (pa.FixedSizeListArray.from_arrays(FLAT.ravel(), 6), (6,)),
    "nested": (pa.array(MATRICES.tolist(), pa.list_(pa.list_(pa.float32()))), (2, 3)),
    "tensor": (pa.FixedShapeTensorArray.from_numpy_ndarray(MATRICES), (2, 3)),
    "struct": (pa.StructArray.from_arrays(list(FLAT.T), list("abcdef")), (6,)),
}


@pytest.mark.parametrize("kind", COLUMNS)
def test_points_in_one_column(read, tmp_path, kind):
    column, shape = COLUMNS[kind]
    parquet.write_table(pa.table({"id": ["a"] * 300, "point": column}), tmp_path / "table")
    source = read(tmp_path / "table")
    assert (source.point_shape, source.read(0).points.dtype) == (shape, np.float32)
    np.testing.assert_array_equal(everything(source).points, FLAT)


def test_nulls_ragged_lists_and_numbers_as_text(read, tmp_path):
    table = {
        "p": [[1.0], [1.0, 2.0], None, [3.0, None], [5.0, 6.0], [7.0, 8.0]],
        "s": ["1", "2.5", "3", "4", "x", " 6"],
        "d": [Decimal("0.3")] * 6,
    }
    parquet.write_table(pa.table(table), tmp_path / "table")
    with pytest.raises(InputError, match=r"row 0 .*column p, value '\[1.0\]': the list has 1 "):
        read(tmp_path / "table")
    source = read(tmp_path / "table", columns="p,s,d", on_invalid="skip")
    assert everything(source).points[[1, 5]].tolist() == [[1, 2, 2.5, 0.3], [7, 8, 6, 0.3]]
    assert [record[1:4] for record in source.skipped()] == [
        (0, "p", "[1.0]"),
        (2, "p", "null"),
        (3, "p[1]", "nan"),
        (4, "s", "x"),
    ]


def test_a_partitioned_folder(read, tmp_path):
    parquet.write_to_dataset(TABLE, tmp_path / "set", partition_cols=["g"])
    (tmp_path / "set" / "_SUCCESS").touch()
    (tmp_path / "set" / "README.txt").write_text("About")
    order = np.argsort(GROUPS, kind="stable")
    for path in ("set", "set/*/*.parquet", "set/**/*.parquet"):
        source = read(tmp_path / path, ON_EARTH, group_by="g")
        assert labels_of(source) == GROUPS[order].tolist()
        np.testing.assert_array_equal(everything(source).points, POINTS[order])
    assert "Files not read: README.txt." in read(tmp_path / "set", ON_EARTH).notes
    (tmp_path / "set" / "_delta_log").mkdir()
    (tmp_path / "set" / "_delta_log" / "0.json").touch()
    with pytest.raises(InputError, match="deleted rows"):
        read(tmp_path / "set")


def test_several_files_are_joined_by_name_in_natural_order(read, tmp_path):
    (tmp_path / "part-1.csv").write_text("a,b\n1,2\n")
    (tmp_path / "part-2.csv").write_text("B;A\n4;3\nx;5\n")
    (tmp_path / "part-3.csv").write_text("a,b\n")
    pd.DataFrame({"b": [8], "a": [7]}, dtype="float32").to_parquet(tmp_path / "part-10.parquet")
    source = read(tmp_path / "part-*", on_invalid="skip")
    np.testing.assert_array_equal(everything(source).points, [[1, 2], [3, 4], [np.nan] * 2, [7, 8]])
    assert source.locate(2).endswith("part-2.csv, line 3")
    assert source.locate(3).endswith("part-10.parquet, row 0 (counted from 0)")
    (tmp_path / "part-4.csv").write_text("a,c\n1,2\n")
    with pytest.raises(InputError, match=r"part-4\.csv .* a, c, and the other's a, b"):
        read(tmp_path / "part-*")


@pytest.mark.parametrize(
    ("array", "dtype"),
    [
        (POINTS.astype(">f8"), "float64"),
        (np.asfortranarray(POINTS), "float64"),
        (np.asfortranarray(MATRICES), "float32"),
        (POINTS.astype("float16"), "float32"),
        (WEIGHTS, "float64"),
        (RNG.normal(size=(600, 768)).astype("float32"), "float32"),
        (RNG.normal(size=(130, 64, 64)), "float64"),
    ],
)
def test_npy(read, tmp_path, array, dtype):
    np.save(tmp_path / "array.npy", array)
    source = read(tmp_path / "array.npy")
    points = everything(source).points
    assert (source.point_shape, points.dtype) == (array.shape[1:] or (1,), dtype)
    assert source.block_rows * points[0].nbytes <= limits.BLOCK_BYTES
    np.testing.assert_array_equal(points, array.reshape(len(array), -1))


def test_columns_of_a_compressed_npy(read, tmp_path):
    np.save(tmp_path / "array.npy", [[1, 2, 3, 7], [4, 5, 6, 8.0]])
    source = read(gzip.compress((tmp_path / "array.npy").read_bytes()), weights=0, group_by=3)
    rows = everything(source)
    assert (rows.points.tolist(), rows.weights.tolist()) == ([[2, 3], [5, 6]], [1, 4])
    assert source.group_labels == ["7", "8"]


def test_choosing_among_the_arrays_of_an_archive(read, tmp_path):
    np.savez(tmp_path / "many.npz", a=POINTS, b=FLAT, lon=[1, 2], lat=[3, 4], rate=160)
    with pytest.raises(InputError, match=r"a \(20000, 2\), b \(300, 6\).*data\.array"):
        read(tmp_path / "many.npz")
    assert read(tmp_path / "many.npz", array="B").point_shape == (6,)
    source = read(tmp_path / "many.npz", ON_EARTH, columns="lon,lat")
    assert everything(source).points.tolist() == [[3, 1], [4, 2]]
    with pytest.raises(InputError, match=r"weights have shape \(2,\)"):
        read(tmp_path / "many.npz", array="a", weights="lon")


@pytest.mark.parametrize(
    "layout",
    [
        {"zarr_format": 2, "chunks": (3_001, 1), "order": "F"},
        {"zarr_format": 3, "chunks": (20_000, 2)},
        {"zarr_format": 3, "chunks": (1_000, 2), "shards": (6_000, 2)},
    ],
)
def test_a_zarr_array_is_read_in_place_and_must_be_whole(read, tmp_path, layout):
    path = tmp_path / "array.zarr"
    zarr.create_array(path, data=POINTS, **layout)
    source = read(path, ON_EARTH)
    np.testing.assert_array_equal(everything(source).points, POINTS)
    assert (source.url, source.checked) == (str(path), True)
    assert not (tmp_path / "cache").exists()
    chunk = max(file for file in path.rglob("[0-9]*") if file.is_file())
    chunk.write_bytes(chunk.read_bytes()[:-9])
    with pytest.raises(GeorceError, match="Cannot read"):
        read(path)
    chunk.unlink()
    with pytest.raises(InputError, match=r"lacks 1 of its .*absent_chunks"):
        read(path)
    assert (everything(read(path, absent_chunks="fill")).points == 0).any()
