"""Arrays, frames and paths that a Python caller passes."""

import gc
import pickle
import subprocess
import sys
from pathlib import Path

import cloudpickle
import dask.array as da
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from storage_helpers import ON_EARTH, everything, labels_of

from georce.errors import GeorceError, InputError
from georce.storage.opening import open_data
from georce.storage.options import ReadOptions
from georce.storage.readers import chunk_cache
from georce.storage.rows.labels import factorise
from georce.storage.source import Expectation

RNG = np.random.default_rng(1)
POINTS = RNG.uniform(-80, 80, (40_000, 2)).astype("float32")
WEIGHTS = RNG.random(len(POINTS))
ANYTHING = Expectation()


def opened(data, expect=ANYTHING, weights=None, groups=None, **options):
    return open_data(data, ReadOptions(**options), expect, weights, groups)


def as_jax(points):
    import jax.numpy as jnp

    return jnp.asarray(points)


HOLDERS = {
    "numpy": np.asarray,
    "jax": as_jax,
    "dask": lambda points: da.from_array(points, chunks=(7_001, 1)),
    "dask of unknown length": lambda points: (array := da.from_array(points))[array[:, 0] < 99],
    "zarr": lambda points: zarr.create_array({}, data=points, chunks=(7_001, 2)),
    "pandas": lambda points: pd.DataFrame({"n": "x", "lon": points[:, 1], "lat": points[:, 0]}),
    "pandas without names": pd.DataFrame,
    "series of vectors": lambda points: pd.Series(list(points)),
    "arrow": lambda points: pa.concat_tables(
        pa.table({"lat": part[:, 0], "lon": part[:, 1]}) for part in np.split(points, [5])
    ),
    "mapping": lambda points: {"lon": points[:, 1], "lat": points[:, 0]},
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_each_holder_gives_its_points_also_to_a_worker(holder):
    source = opened(HOLDERS[holder](POINTS), ON_EARTH, weights=WEIGHTS)
    rows = everything(source)
    assert rows.points.dtype == np.float32
    np.testing.assert_array_equal(rows.points, POINTS)
    np.testing.assert_array_equal(rows.weights, WEIGHTS)
    sent = pickle.loads(cloudpickle.dumps(source))
    np.testing.assert_array_equal(sent.read(1).points, source.read(1).points)
    assert sent.fingerprint() == source.fingerprint()


def test_an_array_is_not_copied_and_loads_no_library():
    assert np.shares_memory(opened(POINTS).read(3).points, POINTS)
    program = (
        "import sys, numpy; from georce.storage.opening import *;"
        "open_data(numpy.ones((9, 2)), ReadOptions(), Expectation(), groups=['a'] * 9).read(0);"
        "print(*{'zarr', 'dask', 'pyarrow', 'pandas', 'fsspec'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program]).strip() == b""


@pytest.mark.parametrize(
    ("data", "shape", "points"),
    [
        ([1, 2, 3], (1,), [[1], [2], [3]]),
        ([[1, 2]], (2,), [[1, 2]]),
        (np.arange(8).reshape(2, 2, 2), (2, 2), [[0, 1, 2, 3], [4, 5, 6, 7]]),
        (pd.DataFrame({"m": [np.eye(2)]}), (2, 2), [[1, 0, 0, 1]]),
        (pd.DataFrame({"x": [1], "y": [2]}, dtype="Int64"), (2,), [[1, 2]]),
    ],
)
def test_small_and_integer_input(data, shape, points):
    source = opened(data)
    assert (source.point_shape, source.read(0).points.dtype) == (shape, np.float64)
    assert everything(source).points.tolist() == points


@pytest.mark.parametrize(
    ("data", "beside", "message"),
    [
        ([], {}, "has no rows"),
        (pd.DataFrame({"x": []}), {}, "has no rows"),
        (np.ones((3, 0)), {}, "no coordinates"),
        (3.0, {}, "single value"),
        ([[1, 2], [3]], {}, "rows of one length"),
        ([["a", "b"]], {}, "holds text"),
        ([[1j, 2]], {}, "complex128"),
        ([[1, 2, 3]], {}, "needs 2 coordinates"),
        ([[1, 2], [3, np.nan]], {}, r"row 1 \(counted from 0\), column 1, value 'nan'"),
        ([[1, 2], [3, None]], {}, "row 1 .*missing"),
        (np.ma.masked_equal([[1, 2], [3, 4]], 4), {}, "row 1 .*missing"),
        (pd.DataFrame({"a": [1, "x"], "b": 2}), {"columns": "a,b"}, "row 1 .*column a, value 'x'"),
        (pd.DataFrame({"a": [1, "x"], "b": 2, "c": 3, "d": 4}), {}, "a .* numbers as text"),
        ([[1, 2], [95, 2]], {}, "row 1 .*beyond a pole"),
        ([[1, 2], [3, 4]], {"weights": [1, -1]}, "row 1 .*weight is negative"),
        ([[1, 2], [3, 4]], {"weights": [np.inf, 1]}, "row 0 .*weight is infinite"),
        ([[1, 2], [3, 4]], {"weights": [0, 0]}, "All weights .* zero"),
        ([[1, 2], [3, 4]], {"weights": [1]}, r"weights have shape \(1,\)"),
        ([[1, 2], [3, 4]], {"groups": ["a"]}, r"groups have shape \(1,\)"),
        ("places.csv", {"weights": [1]}, "names of its columns"),
    ],
)
def test_bad_data(data, beside, message):
    with pytest.raises(InputError, match=message):
        opened(data, ON_EARTH, **beside)


def test_skipping_leaves_the_callers_array_alone():
    points, groups = POINTS.copy(), np.arange(len(POINTS)) % 3 + 1
    points[[0, 39_999], 0], groups[0] = [np.inf, 95], 0
    before = points.copy()
    source = opened(points, ON_EARTH, groups=groups, on_invalid="skip")
    assert np.flatnonzero(everything(source).weights == 0).tolist() == [0, 39_999]
    assert [record.line for record in source.skipped()] == [0, 39_999]
    assert labels_of(source)[1:-1] == [str(group) for group in groups[1:-1]]
    np.testing.assert_array_equal(points, before)


def test_the_fingerprint_follows_points_weights_and_groups():
    moved = POINTS.copy()
    moved[-1, 1] += 1
    sources = [
        opened(POINTS),
        opened(moved),
        opened(POINTS, weights=WEIGHTS),
        opened(POINTS, groups=WEIGHTS > 0.5),
        opened(POINTS, groups=WEIGHTS > 0.6),
    ]
    assert len({source.fingerprint() for source in sources}) == len(sources)
    assert opened(POINTS.copy()).fingerprint() == sources[0].fingerprint()


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    st.lists(st.integers(-128, 127), min_size=1, max_size=200),
    st.sampled_from(["int8", "int64", "float64", "U5", "S5", "O"]),
)
def test_labels_are_numbered_by_first_appearance(values, dtype):
    codes, names = factorise(np.array(values).astype(dtype))
    assert names == [str(value) for value in dict.fromkeys(values)]
    assert [names[code] for code in codes] == [str(value) for value in values]


def test_labels_in_a_frame():
    frame = pd.DataFrame({"x": [1.0, 2, 3], "g": ["NA", None, "007"]})
    assert labels_of(opened(frame, groups="g")) == ["NA", "", "007"]
    assert labels_of(opened(frame, groups=frame["g"])) == ["NA", "", "007"]


def test_a_column_passed_as_weights_is_no_coordinate():
    frame = pd.DataFrame({"x": [1.0, 2], "w": [3, 4]})
    rows = everything(opened(frame, weights=frame["w"]))
    assert (rows.points.tolist(), rows.weights.tolist()) == ([[1], [2]], [3, 4])


def test_an_array_that_changes_under_a_run_is_noticed(monkeypatch):
    monkeypatch.setattr(chunk_cache, "CACHE_BYTES", 0)
    monkeypatch.setattr(chunk_cache, "READ_BYTES", 1)
    array = zarr.create_array({}, data=POINTS, chunks=(5_000, 2))
    source = opened(array)
    array[:5_000] = 0
    with pytest.raises(GeorceError, match="has changed, or lost a chunk"):
        source.read(0)


def test_a_path_leaves_no_file_behind(tmp_path):
    (tmp_path / "places.csv").write_text("lat,lon,w\n1,2,3\n")
    source = opened(tmp_path / "places.csv", ON_EARTH, weights="w")
    assert source.read(0).weights.tolist() == [3]
    cache = Path(source.url).parent
    del source
    gc.collect()
    assert not cache.exists()
    assert [path.name for path in tmp_path.iterdir()] == ["places.csv"]
