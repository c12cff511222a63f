"""Settings that every test shares: nothing may contact an address other than loopback."""

import os
import tempfile
from pathlib import Path

os.environ.update(
    MLFLOW_DISABLE_TELEMETRY="true",
    MLFLOW_MODEL_CATALOG_URI="",
    MLFLOW_DISABLE_AGENT_HINT="1",
    RAY_USAGE_STATS_ENABLED="0",
    RAY_USAGE_STATS_REPORT_URL="http://127.0.0.1:9",
    RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0",
    RAY_ENABLE_AUTO_CONNECT="0",
    AWS_EC2_METADATA_DISABLED="true",
)
os.environ.pop("MLFLOW_TRACKING_URI", None)
os.environ.pop("RAY_ADDRESS", None)
os.environ.setdefault("GEORCE_CACHE_DIR", str(Path(tempfile.gettempdir()) / "georce-tests"))


def pytest_configure():
    """Most of the suite's time is compiling, and its processes need many of the same programs."""
    from georce.workers import compile_cache

    compile_cache.install()


def pytest_make_parametrize_id(val, argname):
    """Parallel processes must agree on the tests' names, and a file's bytes may hold the time."""
    return argname if isinstance(val, bytes) else None
