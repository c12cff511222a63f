"""The store: plain Zarr to others, never wrong when damaged, never harmed by an interruption."""

import errno
import json
import pickle
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from storage_helpers import ON_EARTH, everything, labels_of

from georce.errors import GeorceError, InputError
from georce.storage.generate import generate
from georce.storage.ingesting.ingest import ingest
from georce.storage.options import ReadOptions
from georce.storage.store.per_point import PerPointStore

OPTIONS = ReadOptions(weights="w", group_by="g", on_invalid="skip")
TABLE = "lon,lat,w,g\n10,1,2,NA\n\n20,x,1,b\n30,3,0.5,é\n"


def draw(rng, count):
    return rng.uniform(-1, 1, (count, 2))


@pytest.fixture
def store(tmp_path):
    return generate(str(tmp_path / "points.zarr"), 40_000, draw, 0, {})


@pytest.fixture
def table(tmp_path):
    (tmp_path / "table.csv").write_text(TABLE)
    return [str(tmp_path / "table.csv")]


def names_in(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.mark.filterwarnings("error")
def test_zarr_itself_reads_every_array(tmp_path, table, store):
    np.testing.assert_array_equal(zarr.open(store.url)["points"][:], everything(store).points)
    ingest(table, str(tmp_path / "table.zarr"), OPTIONS)
    group = zarr.open_group(tmp_path / "table.zarr", mode="r")
    arrays = {name: array[:] for name, array in group.arrays()}
    assert group.attrs["format_version"] == 1
    np.testing.assert_array_equal(arrays["points"], [[10, 1], [np.nan, np.nan], [30, 3]])
    assert arrays["weights"].tolist() == [2, 0, 0.5]
    assert arrays["group_labels"][arrays["groups"][[0, 2]]].tolist() == ["NA", "é"]
    assert arrays["block_totals"].tolist() == [[2.5, 35, 3.5]]
    assert arrays["lines"].tolist() == [2, 4, 5]
    assert arrays["skipped"].tolist() == [[table[0], "4", "lat", "x", "the value is not a number"]]


def test_xarray_opens_a_store_and_per_point_output(tmp_path, table):
    ingest(table, str(tmp_path / "table.zarr"), OPTIONS)
    stored = xr.open_zarr(tmp_path / "table.zarr", consolidated=False)
    assert stored.points.dims == ("row", "coordinate")
    assert stored.weights.values.tolist() == [2, 0, 0.5]
    logs = np.arange(8.0).reshape(2, 2, 2)
    PerPointStore.create(str(tmp_path / "out"), 2, 4, (2, 2)).write(0, np.array([3.0, 4]), logs)
    output = xr.open_zarr(tmp_path / "out", consolidated=False)
    np.testing.assert_array_equal(output.log.isel(row=1), logs[1])


def test_a_store_of_format_version_1_opens(read):
    source = read(Path(__file__).parents[2] / "formats" / "v1" / "store.zarr", ON_EARTH)
    rows = everything(source)
    np.testing.assert_array_equal(rows.points, [[48.85, 2.35], [np.nan] * 2, [-22.56, 17.07]])
    assert rows.weights.tolist() == [2, 0, 0.5]
    assert (source.group_labels, source.columns) == (["FR", "NA"], ("lat", "lon"))
    assert [record[:4] for record in source.skipped()] == [("places.csv", 4, "lat", "unknown")]
    assert source.locate(2) == "places.csv, line 5"


def test_a_seed_fixes_the_store_whatever_the_threads(tmp_path, monkeypatch):
    def made(name, seed):
        return generate(str(tmp_path / name), 600_000, draw, seed, {})

    first, other = made("a", 1), made("b", 2)
    monkeypatch.setattr("georce.storage.store.crews.MAX_THREADS", 1)
    assert made("c", 1).fingerprint() == first.fingerprint() != other.fingerprint()
    points = everything(pickle.loads(pickle.dumps(first))).points
    assert len(np.unique(points[:, 0])) == len(points)


def flip_a_bit(chunk):
    content = bytearray(chunk.read_bytes())
    content[100] ^= 1
    chunk.write_bytes(content)


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (Path.unlink, "is missing"),
        (flip_a_bit, "is corrupt"),
        (lambda chunk: chunk.write_bytes(b""), "is corrupt"),
        (lambda chunk: shutil.copy(chunk.with_name("c.0.0"), chunk), "is not the chunk"),
    ],
)
def test_a_damaged_chunk_is_an_error(read, store, harm, message):
    harm(Path(store.url, "points", "c.1.0"))
    source = read(store.url, ON_EARTH)
    assert not source.checked
    with pytest.raises(GeorceError, match=rf"points/c\.1\.0 {message}") as caught:
        source.read(1)
    assert not isinstance(caught.value, InputError)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2}, "format version 2.*Upgrade"),
        ({"complete": False}, "is unfinished"),
        ({"n_rows": 39_999}, "does not hold what"),
        ({"schema": None}, "damaged attributes"),
    ],
)
def test_attributes_that_cannot_be_trusted(read, store, change, message):
    path = Path(store.url, "zarr.json")
    document = json.loads(path.read_text())
    path.write_text(json.dumps(document | {"attributes": document["attributes"] | change}))
    with pytest.raises(GeorceError, match=message):
        read(store.url)


def test_a_store_is_read_by_the_names_of_its_columns(read, tmp_path, table):
    store = ingest(table, str(tmp_path / "table.zarr"), OPTIONS)
    source = read(store.url, ON_EARTH, weights="W")
    assert everything(source).points[0].tolist() == [1, 10]
    assert source.fingerprint() != store.fingerprint()
    assert everything(read(store.url, columns="lat")).points[0].tolist() == [1]
    assert labels_of(read(store.url, ON_EARTH, on_invalid="skip"))[::2] == ["NA", "é"]
    with pytest.raises(InputError, match="brings its own weights"):
        read(store.url, weights="lat")


def test_an_unchanged_source_is_ingested_once(read, table):
    first = read(table, on_invalid="skip")
    written = Path(first.url, "zarr.json").stat()
    assert read(table, on_invalid="skip").url == first.url
    assert Path(first.url, "zarr.json").stat().st_ino == written.st_ino
    assert read(table, on_invalid="skip", columns="lon").url != first.url
    Path(table[0]).write_text(TABLE.replace("10", "11"))
    assert read(table, on_invalid="skip").read(0).points[0, 0] == 11


def test_only_a_store_is_overwritten_and_only_when_asked(tmp_path, table, store):
    with pytest.raises(InputError, match="--overwrite"):
        ingest(table, store.url, OPTIONS)
    for place in (str(tmp_path), table[0]):
        with pytest.raises(InputError, match="not a georce store"):
            ingest(table, place, OPTIONS, overwrite=True)
    assert ingest(table, store.url, OPTIONS, overwrite=True).n_rows == 3
    assert names_in(tmp_path) == ["points.zarr", "table.csv"]


def test_progress_ends_at_the_number_of_rows(tmp_path, table):
    calls = []
    ingest(table, str(tmp_path / "s"), OPTIONS, progress=lambda *call: calls.append(call))
    assert calls[-1] == (3, 3)


def test_a_source_that_grows_while_it_is_read(tmp_path, table):
    def append(*_):
        Path(table[0]).write_text(TABLE + "1,2,3,c\n")

    with pytest.raises(InputError, match="changed while it was being read"):
        ingest(table, str(tmp_path / "s"), OPTIONS, progress=append)
    assert names_in(tmp_path) == ["table.csv"]


KILLED_WHILE_WRITING = """
import os, signal, sys
from georce.storage.generate import generate
def die(rows, total):
    if rows > total / 2:
        os.kill(os.getpid(), signal.SIGKILL)
generate(sys.argv[1], 4_000_000, lambda rng, n: rng.random((n, 2)), 5, {}, die, overwrite=True)
"""


def test_a_killed_writer_harms_nothing_and_is_cleared_away(read, tmp_path, store):
    before = everything(store).points
    killed = subprocess.run([sys.executable, "-c", KILLED_WHILE_WRITING, store.url])
    assert killed.returncode == -signal.SIGKILL
    np.testing.assert_array_equal(everything(read(store.url)).points, before)
    (draft,) = tmp_path.glob(".points.zarr.partial-*")
    with pytest.raises(GeorceError, match="is unfinished"):
        read(draft)
    generate(store.url, 10, draw, 1, {}, overwrite=True)
    assert names_in(tmp_path) == ["points.zarr"]


@pytest.mark.parametrize("failing", ["c.1.0", ".zarr.json"])
def test_a_full_disk(tmp_path, store, monkeypatch, failing):
    before, opened = everything(store).points, Path.open

    def open_until_full(path, mode="r", *others, **options):
        if mode == "wb" and (path.name.startswith(failing) or path.name.startswith(f".{failing}")):
            with opened(path, mode) as file:
                file.write(bytes(10))
            raise OSError(errno.ENOSPC, "No space left on device")
        return opened(path, mode, *others, **options)

    monkeypatch.setattr(Path, "open", open_until_full)
    with pytest.raises(GeorceError, match="the disk is full"):
        generate(store.url, 50_000, draw, 1, {}, overwrite=True)
    np.testing.assert_array_equal(everything(store).points, before)
    assert names_in(tmp_path) == ["points.zarr"]


def test_per_point_output_is_written_in_any_order_and_resumed(tmp_path):
    url = str(tmp_path / "run" / "points.zarr")
    distance, log = np.arange(5.0), np.arange(20.0).reshape(5, 2, 2)
    PerPointStore.create(url, 5, 4, (2, 2)).write(1, distance[4:], log[4:].reshape(1, 4))
    resumed = pickle.loads(pickle.dumps(PerPointStore.create(url, 5, 4, (2, 2))))
    with pytest.raises(GeorceError, match=r"distance/c\.0 was not written"):
        resumed.finish()
    assert not zarr.open_group(url, mode="r").attrs["complete"]
    for _ in range(2):
        resumed.write(0, distance[:4], log[:4])
    resumed.finish()
    group = zarr.open_group(url, mode="r")
    assert group.attrs["complete"]
    np.testing.assert_array_equal(group["distance"][:], distance)
    np.testing.assert_array_equal(group["log"][:], log)
    with pytest.raises(InputError, match="other data"):
        PerPointStore.create(url, 6, 4, (2, 2))
