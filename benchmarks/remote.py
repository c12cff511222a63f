"""Whole runs on a store that is far away or fails: `python benchmarks/remote.py`.

The store is served on loopback, by a web server and by an S3 mock. Each run is timed with and
without a delay on every request, and then repeated with an outage in its middle.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median
from typing import Any

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from flaky_server import serve
from s3_server import serve_s3

GEORCE = [sys.executable, "-m", "georce.pipeline.cli"]
DELAY_SECONDS, OUTAGE_SECONDS = 0.03, 15
EXACT = ("mean", "variance", "error_estimate", "rounds", "rows_read")


@contextmanager
def served(protocol: str, store: Path) -> Iterator[tuple[Any, str]]:
    if protocol == "http":
        with serve(folder=store.parent) as server:
            yield server, f"{server.url}/{store.name}"
        return
    import s3fs

    with serve_s3() as bucket, serve(upstream=os.environ["AWS_ENDPOINT_URL"]) as server:
        s3fs.S3FileSystem().put(str(store), f"{bucket}/{store.name}", recursive=True)
        os.environ["AWS_ENDPOINT_URL_S3"] = server.url
        yield server, f"{bucket}/{store.name}"


def run(url: str, settings: list[str]) -> tuple[float, list[Any], str]:
    """The seconds from start to exit, what must never vary, and the log."""
    with tempfile.TemporaryDirectory() as folder:
        command = [*GEORCE, "run", "--data", url, "--manifold", "sphere", "--out", folder, "--json"]
        for setting in ("tracking.enabled=false", "solver.method=full", *settings):
            command += ["--set", setting]
        began = time.perf_counter()
        done = subprocess.run(command, capture_output=True, text=True)
        seconds = time.perf_counter() - began
    if done.returncode:
        sys.exit(done.stderr)
    return seconds, [json.loads(done.stdout)[key] for key in EXACT], done.stderr


def outage(fault: int | str, after: int) -> Callable[[str, str], int | str | None]:
    """Every request fails for a while, once `after` chunks have been served."""
    chunks, ends = [], []

    def decide(method: str, path: str) -> int | str | None:
        chunks.extend([path] * ("points/c." in path))
        if len(chunks) > after and not ends:
            ends.append(time.monotonic() + OUTAGE_SECONDS)
        return fault if ends and time.monotonic() < ends[0] else None

    return decide


def measure(protocol: str, store: Path, options: argparse.Namespace, expected: list[Any]) -> None:
    with served(protocol, store) as (server, url):
        seconds: dict[float, list[float]] = {0: [], DELAY_SECONDS: []}
        for delay in [*seconds] * options.repeats:
            server.delay = delay
            server.requests.clear()
            elapsed, result, _ = run(url, options.set)
            assert result == expected
            seconds[delay].append(elapsed)
        near, far, requests = *map(median, seconds.values()), len(server.requests)
        print(f"{protocol}: {near:.1f} s near, {far:.1f} s far: {far / near:.2f}×", end=", ")
        print(f"{requests} requests", flush=True)
        server.delay = 0
        for fault in (500, "stall") * options.outages:
            server.fault = outage(fault, requests // 2)
            elapsed, result, log = run(url, options.set)
            told = [line for line in log.splitlines() if "Waiting" in line or "again" in line]
            print(f"  {OUTAGE_SECONDS} s of {fault}: {elapsed:.1f} s, {told}", flush=True)
            assert result == expected and told


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--dim", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--protocols", nargs="+", default=["http", "s3"], choices=["http", "s3"])
    parser.add_argument("--outages", action=argparse.BooleanOptionalAction, default=True)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder, "points.zarr")
        size = ["--dim", str(options.dim), "--n", str(options.rows)]
        generate = [*GEORCE, "generate", "--manifold", "sphere", *size, "--to", str(store)]
        subprocess.run(generate, check=True, capture_output=True)
        run(str(store), options.set)  # fills the cache of compiled code
        seconds, expected, _ = run(str(store), options.set)
        print(f"disk: {seconds:.1f} s", flush=True)
        for protocol in options.protocols:
            measure(protocol, store, options, expected)


if __name__ == "__main__":
    main()
