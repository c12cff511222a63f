"""`data.where` selects the rows that pandas's `query` does, in every format."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pydantic import ValidationError
from storage_helpers import everything

import georce
from georce.storage.opening import open_data, open_path
from georce.storage.options import ReadOptions
from georce.storage.source import Expectation

ZONE = "Europe/Berlin"


def seeded(count=600, seed=0):
    """With gaps in every column but the points. `x` numbers the rows."""
    random = np.random.default_rng(seed)
    time = pd.Timestamp("2026-03-27") + pd.to_timedelta(
        np.sort(random.integers(0, 4e5, count)), "s"
    )
    frame = pd.DataFrame(
        {
            "x": np.arange(count, dtype=float),
            "y": random.normal(size=count),
            "label": random.choice(["cat", "dog", "a, b", "Ünal"], count),
            "score": random.normal(size=count).round(1),
            "rank": np.arange(count) // 40,
            "flag": random.random(count) < 0.3,
            "time": time,
            "zoned": time.tz_localize("UTC").tz_convert(ZONE),
            "odd name": random.integers(3, size=count),
        }
    )
    for name in ("label", "score", "time", "zoned"):
        frame.loc[random.random(count) < 0.1, name] = None
    return frame


def selected(data, where, tmp_path, **options):
    options = ReadOptions(columns=("x", "y"), where=where, **options)
    if isinstance(data, pd.DataFrame | dict):
        return open_data(data, options, Expectation())
    return open_path([str(data)], options, Expectation(), str(tmp_path / "cache"))


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    folder, frame = tmp_path_factory.mktemp("tables"), seeded()
    frame.to_parquet(folder / "one.parquet", row_group_size=50)
    frame.to_parquet(folder / "parts", partition_cols=["rank"], row_group_size=16)
    frame.to_feather(folder / "one.arrow")
    frame.to_csv(folder / "one.csv", index=False)
    frame.to_csv(folder / "german.csv", index=False, sep=";", decimal=",")
    return frame, [frame, *sorted(folder.iterdir())]


@pytest.mark.parametrize(
    "where",
    [
        "label == 'cat' and time >= '2026-03-29'",
        "label != 'cat'",
        "label in ['a, b', 'Ünal'] or score > 1",
        "label not in ('dog',) and not score <= -0.3",
        "not (rank > 3 and rank < 9)",
        "2 < rank <= 4.5",
        "rank in [0, 14] or rank == 7",
        "rank != 7",
        "-0.5 > score",
        "score == 0.1 or score in [0, -1]",
        "score > rank",
        "flag and not `odd name` == 2",
        "flag == False",
        "label < 'd'",
        "x >= 590",
        "time < '2026-03-28 12:30:00' or time > '2026-03-31T01:00'",
        "not time < '2026-03-31'",
        "zoned >= '2026-03-29 03:00:00+02:00'",
    ],
)
def test_agrees_with_pandas(tables, where, tmp_path):
    frame, forms = tables
    expected = frame.query(where).x.tolist()
    assert 0 < len(expected) < len(frame)
    for data in forms:
        source = selected(data, where, tmp_path)
        assert everything(source).points[:, 0].tolist() == expected
        assert source.n_filtered == len(frame) - len(expected)
        assert f"leaves out {source.n_filtered} of 600 rows" in " ".join(source.notes)


def test_missing_values_can_be_asked_for(tables, tmp_path):
    frame, forms = tables
    expected = frame[frame.score.isna() & frame.label.notna()].x.tolist()
    for data in forms:
        source = selected(data, "score is None and label != None", tmp_path)
        assert everything(source).points[:, 0].tolist() == expected


def test_a_time_without_an_offset_is_on_the_columns_clock(tables, tmp_path):
    frame, _ = tables
    source = selected(frame, "zoned < '2026-03-30'", tmp_path)
    expected = frame[frame.zoned < pd.Timestamp("2026-03-30", tz=ZONE)]
    assert everything(source).points[:, 0].tolist() == expected.x.tolist()


def test_named_arrays_are_filtered_too(tmp_path):
    arrays = {"x": np.arange(9.0), "y": np.ones(9), "day": np.arange(9).astype("M8[D]")}
    np.savez(tmp_path / "named.npz", **arrays)
    for data in (arrays, tmp_path / "named.npz"):
        source = selected(data, "day > '1970-01-07'", tmp_path)
        assert everything(source).points[:, 0].tolist() == [7, 8]


@pytest.mark.parametrize(
    ("where", "advice"),
    [
        ("__import__('os').system('true')", "neither a column nor a plain value"),
        ("label.startswith('c')", "neither a column nor a plain value"),
        ("day >= 2026-1-1", "dates in quotes"),
        ("label = 'cat'", "== for equality"),
        ("a > 1 AND b > 1", "lower case"),
        ("a > 1 & b > 1", "by and, or and not"),
        ("'a' == 'b'", "needs a column"),
        ("a in 'xyz'", "takes a list"),
        ("a in [1, 'x']", "both texts and numbers"),
        ("a < None", "is None"),
        ("(" * 500, "cannot be read"),
    ],
)
def test_anything_else_is_refused_unread(where, advice):
    with pytest.raises(ValidationError, match=advice):
        ReadOptions(where=where)


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("label == 'Cat'", "None of the 600 rows .* letter case"),
        ("rank > 99", "None of the 600 rows"),
        ("label == cat", "no column 'cat'"),
        ("time > '2026-03-29 00:00:00+01:00'", "have no zone.* Leave the offset out"),
    ],
)
def test_a_mistake_is_named_in_every_format(tables, where, message, tmp_path):
    for data in tables[1]:
        with pytest.raises(georce.InputError, match=message):
            selected(data, where, tmp_path)


def test_a_value_of_another_type_is_refused(tables, tmp_path):
    for where, advice in {"rank == '3'": "without quotes", "label > 3": "in quotes"}.items():
        with pytest.raises(georce.InputError, match=advice):
            selected(tables[0], where, tmp_path)


def test_a_field_that_is_no_number_is_placed_and_the_advice_works(tmp_path):
    (path := tmp_path / "a.csv").write_text("x,y,depth\n0,0,1\n1,0,deep\n2,0,NA\n3,0,7\n")
    with pytest.raises(
        georce.InputError, match=r"line 3, column depth, value 'deep'.*data.missing"
    ):
        selected(path, "depth > 0", tmp_path)
    source = selected(path, "depth > 0", tmp_path, missing=["deep"])
    assert everything(source).points[:, 0].tolist() == [0, 3]


def test_bad_rows_matter_only_if_they_are_wanted_and_keep_their_place(tmp_path):
    (path := tmp_path / "a.csv").write_text("x,y,kind\nbad,0,no\n1,0,yes\nworse,0,yes\n3,0,yes\n")
    with pytest.raises(georce.InputError, match="line 4, column x, value 'worse'"):
        selected(path, "kind == 'yes'", tmp_path)
    frame = pd.DataFrame({"x": [np.nan, 1, np.nan], "y": 0, "kind": ["no", "yes", "yes"]})
    with pytest.raises(georce.InputError, match=r"row 2 \(counted"):
        selected(frame, "kind == 'yes'", tmp_path)


def test_a_line_that_cannot_be_split_is_not_filtered_away(tmp_path):
    rows = "".join(f"{at},0,yes\n" for at in range(20))
    (path := tmp_path / "a.csv").write_text(f"x,y,kind\n{rows}1,2,3,yes,5\n")
    with pytest.raises(georce.InputError, match=r"line 22.*5 fields"):
        selected(path, "kind == 'yes'", tmp_path)


def test_a_tested_number_is_not_guessed_to_be_a_coordinate_or_none():
    frame = seeded()[["x", "y", "rank"]]
    with pytest.raises(georce.InputError, match="Name the coordinates with --columns"):
        georce.frechet_mean(frame, "euclidean", where="rank == 0")
    result = georce.frechet_mean(frame, "euclidean", where="rank == 0", columns=["x", "y"])
    assert (result.mean[0], result.n_points, result.n_filtered) == (pytest.approx(19.5), 40, 560)


@pytest.mark.parametrize(
    "where", ["rank == 5", "zoned >= '2026-03-31 00:00+02:00'", "not rank < 12"]
)
def test_row_groups_that_cannot_match_are_never_read(where, tmp_path):
    frame, path = seeded(), tmp_path / "one.parquet"
    frame.to_parquet(path, row_group_size=50)
    with path.open("r+b") as file:
        file.seek(pq.ParquetFile(path).metadata.row_group(0).column(0).dictionary_page_offset)
        file.write(bytes(200))
    source = selected(path, where, tmp_path)
    assert everything(source).points[:, 0].tolist() == frame.query(where).x.tolist()
    assert source.n_rows + source.n_filtered == 600
    assert source.locate(0).endswith(f"row {frame.query(where).index[0]} (counted from 0)")


def test_partitions_that_cannot_match_are_never_read(tmp_path):
    for day, content in {"2026-01-01": b"\x80\x03not text", "2026-01-02": b"x,y\n1,2\n"}.items():
        (folder := tmp_path / f"data/day={day}").mkdir(parents=True)
        (folder / "part.csv").write_bytes(content)
    source = selected(tmp_path / "data", "day > '2026-01-01'", tmp_path)
    assert everything(source).points.tolist() == [[1, 2]]
    assert "leaves out 1 of the files" in " ".join(source.notes)


def test_statistics_do_not_hide_nan_or_nanoseconds(tmp_path):
    time = pa.array([10**9 + 1, 10**9 + 1], pa.timestamp("ns"))
    table = pa.table({"x": [0.0, 1], "y": [0.0, 0], "score": [1.0, np.nan], "time": time})
    pq.write_table(table, path := tmp_path / "one.parquet")
    assert selected(path, "score != 1", tmp_path).n_rows == 1
    assert selected(path, "time > '1970-01-01 00:00:01'", tmp_path).n_rows == 2


def test_tested_numbers_are_read_as_the_file_writes_them_and_kept_text_as_it_is(tmp_path):
    (path := tmp_path / "a.csv").write_text("x;y;c;id\n0,5;0;1;1,2\n1,5;0;1.200;1.2\n2,5;0;3;1,2\n")
    source = selected(path, "c > 2", tmp_path, thousands=".", decimal=",", keep="id")
    assert source.kept(0)[0].to_pylist() == ["1.2", "1,2"]
    assert selected(path, "id == '1,2'", tmp_path).n_rows == 2
    with pytest.raises(georce.InputError, match=r"line 3, column c, value '1\.200'"):
        selected(path, "c > 2", tmp_path)


@pytest.mark.parametrize("form", ["parquet", "csv"])
def test_a_stored_column_takes_the_place_of_its_folder(form, tmp_path):
    for day in ("2026-01-01", "2026-01-02"):
        (folder := tmp_path / f"data/time={day}").mkdir(parents=True)
        frame = pd.DataFrame({"x": 0.0, "y": 0.0, "time": pd.to_datetime([f"{day} 15:00"])})
        getattr(frame, f"to_{form}")(folder / f"part.{form}", index=False)
    assert selected(tmp_path / "data", "time >= '2026-01-01 12:00'", tmp_path).n_rows == 2


@pytest.mark.parametrize(
    ("values", "where", "expected"),
    [
        (np.array([2**63 + 1, 2**63 + 2, 5], "uint64"), f"c == {2**63 + 2}", [1]),
        (np.array([2**63 + 1, 2**60 + 1, 2**60 + 2], "uint64"), f"c in [{2**60 + 2}, -1]", [2]),
        ([1, 2, 3], f"c < {2**70} and c > 1", [1, 2]),
        (np.arange(3).astype("M8[ns]"), "'0001-01-01' < c < '9999-12-31'", [0, 1, 2]),
        (["2026-01-01", "2026-03-01", None], "c < day", [0]),
        (["a", "b", "a"], "c == text", [1]),
        ([[1], None, [2]], "c is not None", [0, 2]),
        ([None] * 3, "not c > 1", [0, 1, 2]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_values_at_the_edges_of_their_types(values, where, expected, tmp_path):
    frame = pd.DataFrame(
        {"x": [0.0, 1, 2], "y": 0.0, "c": values, "day": "2026-02-01", "text": "b"}
    )
    frame.to_parquet(tmp_path / "a.parquet", row_group_size=1)
    frame.to_csv(tmp_path / "a.csv", index=False)
    for data in (frame, tmp_path / "a.parquet", tmp_path / "a.csv"):
        assert everything(selected(data, where, tmp_path)).points[:, 0].tolist() == expected


def test_a_file_whose_column_is_all_null_goes_with_the_others(tmp_path):
    (tmp_path / "data").mkdir()
    for name, values in {"0": [None, None], "1": [1, 2]}.items():
        table = pa.table({"x": [0.0, 1], "y": [0.0, 0], "c": values})
        pq.write_table(table, tmp_path / f"data/{name}.parquet")
    assert selected(tmp_path / "data", "c != 1", tmp_path, keep="c").kept(0)[0].to_pylist() == [
        None,
        None,
        2,
    ]
    found = georce.frechet_mean(tmp_path / "data", "euclidean", groups="c").to_pandas()
    assert found.c.tolist() == [pd.NA, 1, 2]


def test_a_placeholder_for_a_date_can_be_listed_as_missing(tmp_path):
    (path := tmp_path / "a.csv").write_text("x,y,day\n0,0,2026-01-02\n1,0,0000-00-00\n")
    with pytest.raises(georce.InputError, match=r"list it in data\.missing"):
        selected(path, "day > '2026-01-01'", tmp_path)
    assert selected(path, "day > '2026-01-01'", tmp_path, missing=["0000-00-00"]).n_rows == 1
