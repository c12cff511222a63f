"""Several keys and bins of time give the groups of pandas's `groupby`, in their own types."""

import datetime
import decimal

import numpy as np
import pandas as pd
import pytest

import georce
from georce.storage.rows import labels

XY = {"columns": ["x", "y"]}


def seeded(count=2000, zone=None):
    """Across the night on which Berlin's clocks go back."""
    random = np.random.default_rng(1)
    seconds = random.integers(-3e6, 8e6, count) // random.choice([1, 500], count)
    time = pd.Timestamp("2026-10-25") + pd.to_timedelta(seconds, "s")
    return pd.DataFrame(
        {
            "x": random.normal(size=count),
            "y": random.normal(size=count),
            "label": random.choice(["cat", "a, b", 'say "x"', " pad", "b"], count),
            "number": random.integers(-2, 3, count).astype("int16"),
            "time": time.tz_localize("UTC").tz_convert(zone) if zone else time,
        }
    )


def assert_same(result, frame, keys):
    expected = frame.groupby(keys, dropna=False, observed=True)[["x", "y"]].agg("mean")
    names = list(expected.index.names)
    expected = expected.dropna().reset_index().sort_values(names, ignore_index=True)
    found = result.to_pandas()[[*names, "x", "y"]].sort_values(names, ignore_index=True)
    pd.testing.assert_frame_equal(found, expected, atol=1e-12)


@pytest.mark.parametrize("zone", [None, "Europe/Berlin", "Asia/Kolkata"])
@pytest.mark.parametrize(
    ("every", "rule"),
    [("15min", "15min"), ("1h", "h"), ("1d", "D"), ("1w", "W-MON"), ("1mo", "MS"), ("1y", "YS")],
)
def test_bins_are_those_of_pandas(zone, every, rule):
    frame = seeded(zone=zone)
    keys = ["label", {"column": "time", "every": every}]
    bins = pd.Grouper(key="time", freq=rule, closed="left", label="left")
    assert_same(georce.frechet_mean(frame, "euclidean", groups=keys, **XY), frame, ["label", bins])


@pytest.mark.parametrize("form", ["parquet", "csv", "folders"])
def test_files_give_the_same_keys(form, tmp_path):
    frame, path = seeded().query("label != ' pad'"), tmp_path / form
    frame.loc[::7, "label"], frame.loc[::11, "time"] = None, pd.NaT
    if form == "csv":
        frame.to_csv(path, index=False)
    else:
        frame.to_parquet(path, partition_cols=["number"] if form == "folders" else None)
    keys = ["label", "number", {"column": "time", "every": "2d"}]
    result = georce.frechet_mean(path, "euclidean", group_by=keys)
    frame = frame.assign(time=frame.time.dt.floor("2D"))
    frame = frame.astype({"number": "int16" if form == "parquet" else "int64"})
    assert_same(result, frame, ["label", "number", "time"])


@pytest.mark.parametrize(
    "values",
    [
        pd.array([3, None], "Int64"),
        np.array([2**63 + 1, 7], "uint64"),
        np.array([0.1, 7], "float32"),
        [True, False],
        ["007", "7"],
        [datetime.date(2026, 1, 31), datetime.date(1969, 1, 1)],
        [decimal.Decimal("1.50"), decimal.Decimal("-0.25")],
        pd.to_datetime(["2026-01-01 00:00:00.000000001", "2026-07-01 00:00:00.0"]).tz_localize(
            "CET"
        ),
    ],
    ids=lambda values: type(values[0]).__name__,
)
def test_a_key_keeps_its_type(values):
    frame = pd.DataFrame({"x": [0.0, 1], "y": 0.0, "key": values, "other": "same"})
    for keys in ("key", ["other", "key"]):
        found = georce.frechet_mean(frame, "euclidean", group_by=keys, **XY).to_pandas()
        assert found.merge(frame, on="key").eval("x_x == x_y").tolist() == [True, True]


def test_text_gets_a_type_only_if_nothing_is_lost(tmp_path):
    (path := tmp_path / "a.csv").write_text(
        "x,zip,n,share,on\n1,00501,1,0.5,true\n2,10001,-2,1,False\n"
    )
    found = georce.frechet_mean(path, "euclidean", groups=["zip", "n", "share", "on"]).to_pandas()
    assert found[["zip", "n", "share", "on"]].to_dict("list") == {
        "zip": ["00501", "10001"], "n": [1, -2], "share": [0.5, 1], "on": [True, False]
    }  # fmt: skip


def test_a_key_does_not_take_the_name_of_another_column():
    frame = pd.DataFrame({"x": [0.0, 1], "status": [4, 5]})
    found = georce.frechet_mean(frame, "euclidean", groups="status").to_pandas()
    assert (found.status_key.tolist(), found.status.tolist()) == ([4, 5], ["converged"] * 2)


def test_a_list_with_an_entry_for_each_row_still_holds_labels():
    frame = pd.DataFrame({"a": [0.0, 1], "b": [2.0, 3]})
    result = georce.frechet_mean(frame, "euclidean", groups=["a", "b"])
    assert [(each.label, each.mean.tolist()) for each in result.groups] == [
        ("a", [0, 2]),
        ("b", [1, 3]),
    ]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ([{"column": "time", "every": "1m"}], "one of s, min, h, d, w, mo"),
        ([{"column": "number", "every": "1d"}], "holds int16"),
        ([{"column": "label", "every": "1d"}], r"row 0 .*column label.*not a time like"),
        ([{"name": "label"}], "a list such as"),
        (["label", "label"], "twice"),
    ],
)
def test_bad_keys_are_refused(keys, message):
    with pytest.raises(georce.InputError, match=message):
        georce.frechet_mean(seeded(9), "euclidean", group_by=keys, **XY)


def test_labels_with_one_hash_stay_apart(monkeypatch):
    monkeypatch.setattr(labels, "hash", len, raising=False)
    encoder, random, seen = labels.LabelEncoder(), np.random.default_rng(0), {}
    for _ in range(6):
        names = [str(each) for each in random.choice(150, 40, replace=False)]
        assert encoder.enter(names).tolist() == [seen.setdefault(each, len(seen)) for each in names]
    assert encoder.names == list(seen)


@pytest.mark.parametrize("texts", [["1.1", "1.10"], ["1", "1.0"], ["1e+20", "1.0e+20"]], ids=str)
def test_two_texts_never_become_one_key(texts, tmp_path):
    (path := tmp_path / "a.csv").write_text("x,key\n" + "".join(f"0,{each}\n" for each in texts))
    assert georce.frechet_mean(path, "euclidean", groups="key").to_pandas().key.tolist() == texts


def test_a_long_id_is_exact_beside_a_missing_one():
    frame = pd.DataFrame({"x": [0.0, 1, 2], "key": pd.array([2**60 + 1, 2**60 + 2, None])})
    assert georce.frechet_mean(frame, "euclidean", groups="key").to_pandas().key.equals(frame.key)


def test_files_in_two_zones_are_refused(tmp_path):
    for number, zone in enumerate(["UTC", "Asia/Kolkata"]):
        seeded(5, zone).to_parquet(tmp_path / f"{number}.parquet")
    with pytest.raises(georce.InputError, match="Store them in one zone"):
        georce.frechet_mean(tmp_path, "euclidean", groups="time", **XY)
