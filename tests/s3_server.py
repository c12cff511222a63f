"""An S3 server on loopback, for tests of remote input, stores and run folders.

Import the fixture into a test module: `from s3_server import s3  # noqa: F401`.
"""

import logging
import os
import uuid
from contextlib import contextmanager

import flaky_server
import pytest

ACCESS_KEY = "AKIALOOPBACKONLY0000"
SECRET_KEY = "loopback-secret-that-must-not-leak"


@contextmanager
def serve_s3():
    """Yield the URL of an empty bucket. This process and its children reach it by environment."""
    import s3fs
    from moto.server import ThreadedMotoServer

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    environment = {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ENDPOINT_URL_S3": endpoint,
        "AWS_ACCESS_KEY_ID": ACCESS_KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET_KEY,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "NO_PROXY": "127.0.0.1",
    }
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.delenv("AWS_PROFILE", raising=False)
            patch.delenv("AWS_SESSION_TOKEN", raising=False)
            for name, value in environment.items():
                patch.setenv(name, value)
            s3fs.S3FileSystem.clear_instance_cache()
            bucket = f"georce-{uuid.uuid4().hex[:8]}"
            s3fs.S3FileSystem().mkdir(bucket)
            yield f"s3://{bucket}"
    finally:
        s3fs.S3FileSystem.clear_instance_cache()
        server.stop()


@contextmanager
def slow_s3(delay):
    """Within `serve_s3`: every request first waits this many seconds."""
    import s3fs

    with (
        flaky_server.serve(upstream=os.environ["AWS_ENDPOINT_URL"], delay=delay) as proxy,
        pytest.MonkeyPatch.context() as patch,
    ):
        for name in ("AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3"):
            patch.setenv(name, proxy.url)
        s3fs.S3FileSystem.clear_instance_cache()
        try:
            yield
        finally:
            s3fs.S3FileSystem.clear_instance_cache()


@pytest.fixture(scope="module")
def s3():
    """The URL of a bucket that the tests of one module share."""
    with serve_s3() as bucket:
        yield bucket
