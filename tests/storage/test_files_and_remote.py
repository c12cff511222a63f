"""The file helpers, and input and stores on S3."""

import errno
import functools
import gc
import http.server
import io
import os
import pickle
import threading

import numpy as np
import pyarrow as pa
import pytest
import zarr
from pyarrow import parquet
from s3_server import SECRET_KEY, s3  # noqa: F401
from storage_helpers import everything, labels_of

from georce.errors import GeorceError, InputError
from georce.storage import files
from georce.storage.generate import generate
from georce.storage.opening import open_path
from georce.storage.options import ReadOptions
from georce.storage.source import Expectation
from georce.storage.store.per_point import PerPointStore


@pytest.fixture
def bucket(s3, request):  # noqa: F811
    return f"{s3}/{request.node.originalname}"


def draw(rng, count):
    return rng.random((count, 1))


@pytest.mark.parametrize(
    ("text", "redacted"),
    [
        ("at s3://id:se/cr@et@bucket/a.csv now", "at s3://bucket/a.csv now"),
        ("'postgresql://me:pw@db:5432/runs'", "'postgresql://db:5432/runs'"),
        ("https://token@host/a", "https://host/a"),
        (
            "https://h/a?v=1&X-Amz-Signature=abc&sig=d",
            "https://h/a?v=1&X-Amz-Signature=***&sig=***",
        ),
        ("http://host:8080/a@2x.csv", "http://host:8080/a@2x.csv"),
        ("abfs://container@account/a", "abfs://container@account/a"),
        ("/data/key=7/a@b.csv", "/data/key=7/a@b.csv"),
    ],
)
def test_redaction(text, redacted):
    assert files.redact(text) == redacted


@pytest.mark.parametrize("is_remote", [False, True])
def test_helpers_behave_alike_everywhere(tmp_path, request, is_remote):
    folder = files.join(request.getfixturevalue("s3") if is_remote else str(tmp_path), "a")
    url = files.join(folder, "b", "file")
    assert (files.is_remote(url), files.exists(url), files.listdir(folder)) == (
        is_remote,
        False,
        [],
    )
    with pytest.raises(FileNotFoundError):
        files.read_bytes(url)
    for content in (b"first", b"second"):
        files.write_atomic(url, content)
        assert files.read_bytes(url) == content
    assert (files.listdir(folder), files.listdir(files.join(folder, "b"))) == (["b"], ["file"])
    for _ in range(2):
        files.remove(folder)
    assert not files.exists(url)


def test_a_write_that_does_not_reach_the_disk_keeps_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    files.write_atomic(str(tmp_path / "file"), b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(GeorceError, match="the disk is full"):
        files.write_atomic(str(tmp_path / "file"), b"new")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_remote_files_are_ingested_once_into_a_remote_cache(bucket):
    def opened(path):
        return open_path([path], ReadOptions(group_by="g"), Expectation(), f"{bucket}/cache")

    saved = io.BytesIO()
    parquet.write_table(pa.table({"x": [1.5, 2.5]}), saved)
    for group in ("007", "NA"):
        files.write_atomic(f"{bucket}/set/g={group}/part.parquet", saved.getvalue())
    for path in ("set", "set/*/*.parquet"):
        assert labels_of(opened(f"{bucket}/{path}")) == ["007", "007", "NA", "NA"]
    files.write_atomic(f"{bucket}/table.csv", b"g;x\na;1,5\n")
    first = opened(f"{bucket}/table.csv")
    assert not opened(f"{bucket}/table.csv").checked
    files.write_atomic(f"{bucket}/table.csv", b"g;x\na;2,5\n")
    assert opened(f"{bucket}/table.csv").read(0).points == 2.5
    assert pickle.loads(pickle.dumps(first)).read(0).points == 1.5
    assert SECRET_KEY.encode() not in files.read_bytes(f"{first.url}/zarr.json") + pickle.dumps(
        first
    )
    with pytest.raises(InputError, match="does not exist"):
        opened(f"{bucket}/nothing.csv")


def test_a_remote_store_survives_an_interrupted_replacement(read, bucket):
    def interrupt(*_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        generate(bucket, 20_000, draw, 0, {}, interrupt)
    with pytest.raises(GeorceError, match="is unfinished"):
        read(bucket)
    before = everything(generate(bucket, 20_000, draw, 0, {})).points
    np.testing.assert_array_equal(zarr.open_group(bucket, mode="r")["points"][:], before)
    with pytest.raises(KeyboardInterrupt):
        generate(bucket, 5, draw, 1, {}, interrupt, overwrite=True)
    np.testing.assert_array_equal(everything(read(bucket)).points, before)
    files.remove(f"{bucket}/points/c.1.0")
    with pytest.raises(GeorceError, match="is missing"):
        read(bucket).read(1)
    gc.collect()  # the error's traceback holds a reader, which holds its version
    generate(bucket, 5, draw, 1, {}, overwrite=True)
    assert len(everything(read(bucket)).points) == 5
    assert [name[:8] for name in files.listdir(bucket)] == [".leases", "version-", "zarr.jso"]


def test_remote_zarr_input_and_per_point_output(read, bucket):
    zarr.create_array(f"{bucket}/in.zarr", data=np.arange(1.0, 7.0), chunks=(4,))
    assert everything(read(f"{bucket}/in.zarr")).points.ravel().tolist() == [1, 2, 3, 4, 5, 6]
    output = PerPointStore.create(f"{bucket}/out.zarr", 2, 4, (1,))
    output.write(0, np.array([1.0, 2.0]), np.ones((2, 1)))
    output.finish()
    assert zarr.open_group(output.url, mode="r")["distance"][:].tolist() == [1, 2]


def test_a_missing_bucket_is_not_made(bucket):
    with pytest.raises(GeorceError, match=r"Cannot write s3://no-such-bucket.*does not exist"):
        generate("s3://no-such-bucket/points.zarr", 5, draw, 0, {})


def test_credentials_in_a_url_reach_neither_messages_nor_the_store(read, tmp_path):
    (tmp_path / "table.csv").write_text("x\n1\nbad\n2\n")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        url = f"http://me:hunter2@127.0.0.1:{server.server_port}/table.csv?token=hunter2"
        try:
            for failing, message in ((url, "line 3"), (url.replace("table", "x"), "not exist")):
                with pytest.raises(InputError, match=message) as caught:
                    read(failing)
                assert "hunter2" not in str(caught.value)
            assert read(url, on_invalid="skip").n_skipped == 1
        finally:
            server.shutdown()
    for path in (tmp_path / "cache").rglob("*"):
        assert b"hunter2" not in (path.read_bytes() if path.is_file() else path.name.encode())
