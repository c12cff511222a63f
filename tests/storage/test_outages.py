"""Stores behind a web server and behind S3 that fail, stall or are far away."""
# ruff: noqa: F811

import gc
import gzip
import os
import pickle
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
import s3fs
from flaky_server import first, serve
from ray_cluster import dead_address, wait_for
from s3_server import s3  # noqa: F401
from storage_helpers import everything

from georce.errors import GeorceError, InputError
from georce.storage import files, locks, patience
from georce.storage.ingesting.ingest import ingest
from georce.storage.options import ReadOptions
from georce.storage.store import read_ahead, versions
from georce.storage.store.reading import StoreSource

BLOCKS = 4


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    """A store with points, weights and groups."""
    folder, rng, count = tmp_path_factory.mktemp("served"), np.random.default_rng(0), 50_000
    np.savez(folder / "rows", x=rng.random((count, 2)), w=rng.random(count), g=np.arange(count) % 3)
    options = ReadOptions(weights="w", group_by="g")
    store = ingest([str(folder / "rows.npz")], str(folder / "p.zarr"), options)
    assert len(store.block_weights) == BLOCKS
    return SimpleNamespace(folder=folder, rows=everything(store))


@pytest.fixture(scope="module")
def web(local):
    with serve(folder=local.folder) as server:
        yield server, server.url


@pytest.fixture(scope="module")
def bucket(local, s3):
    s3fs.S3FileSystem().put(str(local.folder / "p.zarr"), f"{s3}/p.zarr", recursive=True)
    with (
        serve(upstream=os.environ["AWS_ENDPOINT_URL"]) as server,
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setenv("AWS_ENDPOINT_URL_S3", server.url)
        s3fs.S3FileSystem.clear_instance_cache()
        yield server, s3


@pytest.fixture(params=["web", "bucket"])
def remote(request, monkeypatch):
    server, root = request.getfixturevalue(request.param)
    for name in ("FIRST_PAUSE_SECONDS", "QUIET_SECONDS", "FIRST_CONTACT_SECONDS"):
        monkeypatch.setattr(patience, name, 0.0)
    server.fault, notices = lambda method, path: None, []
    with patience.lasting(60, notices.append):
        yield SimpleNamespace(server=server, root=root, url=f"{root}/p.zarr", notices=notices)


only_web = pytest.mark.parametrize("remote", ["web"], indirect=True)


def assert_same(found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_array_equal(ours, theirs)


def test_a_block_takes_one_get_a_chunk_and_all_at_once(remote, local):
    store, together = pickle.loads(pickle.dumps(StoreSource(remote.url))), threading.Barrier(3)
    remote.server.requests.clear()
    remote.server.fault = lambda method, path: None if together.wait(30) >= 0 else 400
    with ThreadPoolExecutor(4) as threads:
        for rows in threads.map(store.read, [0] * 4):
            assert_same(rows, (each[: store.block_rows] for each in local.rows))
    assert [method for method, _ in remote.server.requests] == ["GET"] * 3


@only_web
def test_announced_blocks_are_fetched_ahead_and_no_others(remote):
    store = StoreSource(remote.url)
    remote.server.requests.clear()
    read_ahead.announce(store, [3, 0, 2])
    store.read(3)
    wait_for(lambda: len(remote.server.requests) == 9, "the blocks ahead")
    for block in (0, 2):
        store.read(block)
    fetched = sorted(path for _, path in remote.server.requests if "points" in path)
    assert fetched == [f"/p.zarr/points/c.{block}.0" for block in (0, 2, 3)]


def test_only_the_latest_blocks_are_kept():
    fetched = []
    blocks = read_ahead.ReadAhead([fetched.append], read_ahead.KEPT_BYTES // 4)
    for block in (0, 1, 2, 3, 0, 4, 0, 1):
        blocks.get(block)
    assert fetched == [0, 1, 2, 3, 4, 1]


@pytest.mark.parametrize(
    ("fault", "cause"),
    [(500, "HTTP 500"), (429, "HTTP 429"), ("cut", "connection broke"), ("stall", "no answer")],
)
def test_a_failure_that_passes_changes_no_bit_and_is_told(remote, local, monkeypatch, fault, cause):
    store = StoreSource(remote.url)
    if fault == "stall":
        monkeypatch.setattr(patience, "SILENCE_SECONDS", 0.5)
    remote.server.fault = first(1 if fault == "stall" else 7, fault)
    assert_same(everything(store), local.rows)
    assert cause in remote.notices[0] and remote.notices[0].startswith(f"Waiting for {remote.root}")
    assert remote.notices[-1] == f"{remote.root} answers again."


@only_web
def test_a_chunk_garbled_on_its_way_is_fetched_again(remote, local):
    remote.server.fault = first(1, "garble")
    assert_same(everything(StoreSource(remote.url)), local.rows)


def test_opening_rides_out_errors_and_takes_none_for_a_missing_file(remote, read, local):
    seen = []
    remote.server.fault = lambda *request: (
        None if seen.append(request) or len(seen) % 3 == 0 else 503
    )
    assert read(remote.url).n_rows == len(local.rows.points)


def test_patience_runs_out_with_the_cause_and_the_store_is_usable_later(remote, local):
    store = StoreSource(remote.url)
    remote.server.fault = lambda method, path: 500
    patience.current().shorten(0.1)
    with pytest.raises(GeorceError, match=r"Gave up on .*points/c\.0\.0.*HTTP 500.*storage_wait"):
        store.read(0)
    wait_for(lambda: patience.current().waiting_for is None, "the other chunks to give up")
    remote.server.fault = lambda method, path: None
    assert_same(everything(store), local.rows)


@pytest.mark.parametrize("remote", ["bucket"], indirect=True)
def test_dropping_a_reader_does_not_wait_for_its_store(remote, monkeypatch):
    """The store answers only when the thread that dropped the reader has gone on."""
    gc.collect()
    monkeypatch.setattr(versions, "UNPIN_SECONDS", 0.01)
    leases, has_gone_on, waits = f"{remote.url}/.leases", threading.Event(), []
    before, store = set(files.listdir(leases)), StoreSource(remote.url, pinned=True)
    (pin,) = set(files.listdir(leases)) - before
    remote.server.fault = lambda *_: waits.append(has_gone_on.wait(5))
    del store
    gc.collect()
    has_gone_on.set()
    wait_for(lambda: pin not in files.listdir(leases), "the pin to go")
    assert all(waits)


def test_a_refusal_is_not_retried(remote):
    remote.server.fault = lambda method, path: 403
    remote.server.requests.clear()
    with pytest.raises(GeorceError, match="credentials"):
        files.read_bytes(f"{remote.url}/zarr.json")
    assert len(remote.server.requests) == 1


@only_web
def test_an_address_that_never_answered_is_not_waited_for(remote, read):
    with dead_address() as address, pytest.raises(GeorceError, match=r"no connection.*address"):
        read(f"http://{address}/p.zarr")
    assert not remote.notices


@pytest.mark.parametrize("remote", ["bucket"], indirect=True)
def test_a_lease_whose_answer_was_lost_is_ours(remote):
    lose_one = first(1, "drop", ".leases/1")
    remote.server.fault = lambda method, path: lose_one(method, path) if method == "PUT" else None
    lock = locks.acquire(f"{remote.root}/run", print)
    assert remote.server.requests.count(("PUT", f"{remote.root[4:]}/run/.leases/1")) >= 2
    lock.verify()
    lock.release()


@only_web
def test_a_large_file_is_read_through_failures_from_a_server_without_ranges(remote, local, read):
    points = np.random.default_rng(1).random((400_000, 2))  # more than fsspec fetches at once
    np.save(local.folder / "large.npy", points)
    cuts = iter([None, "cut", 500, None, "cut"])
    remote.server.fault = lambda method, path: (
        next(cuts, None) if (method, path) == ("GET", "/large.npy") else None
    )
    np.testing.assert_array_equal(everything(read(f"{remote.root}/large.npy")).points, points)
    assert next(cuts, "all used") == "all used"


@only_web
def test_a_listed_store_opens_and_other_pages_do_not(remote, local, read):
    assert_same(everything(read(remote.url + "/")), local.rows)
    (local.folder / "table.csv.gz").write_bytes(gzip.compress(b"x\n1\n2\n"))
    assert read(f"{remote.root}/table.csv.gz").n_rows == 2
    (local.folder / "site").mkdir()
    (local.folder / "site/index.html").write_text("<!doctype html><html>Sign in</html>")
    shutil.copy(local.folder / "site/index.html", local.folder / "site/zarr.json")
    with pytest.raises(InputError, match="web page"):
        read(f"{remote.root}/site")
