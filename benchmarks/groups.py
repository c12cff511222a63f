"""Very many groups against a NumPy loop, their memory in a run, and ingest on a cluster.

    python benchmarks/groups.py [loops] [runs] [ingest] [--repeats 3] [--scale 1]

`loops` and `runs` take one core. `ingest` starts a Ray cluster on loopback, and needs two. The
files take about 3 GB of disk; `--scale 0.01` makes everything a hundred times smaller.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import numpy as np
import psutil
import pyarrow as pa
from pyarrow import csv, parquet

import georce
from georce.pipeline.run.listener import Listener
from georce.storage.expectation import expectation_of
from georce.storage.opening import open_path
from georce.storage.options import ReadOptions
from georce.workers import launch
from georce.workers.options import ClusterOptions

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from ray_cluster import RayCluster

TOL = 1e-6
FILES, FILE_ROWS = 40, 600_000
UNITS = {"kB": 1e3, "MB": 1e6, "GB": 1e9}


def embeddings(scale: float) -> tuple[np.ndarray, np.ndarray, dict]:
    """200,000 unit vectors of 768 numbers in float32, dealt at random to 50,000 groups."""
    random, groups = np.random.default_rng(0), int(50_000 * scale)
    labels = random.integers(groups, size=4 * groups)
    rows = random.standard_normal((groups, 768), "f4")[labels]
    rows += 0.3 * random.standard_normal(rows.shape, "f4")
    return rows / np.linalg.norm(rows, axis=1, keepdims=True), labels, {}


def places(groups: float) -> tuple[np.ndarray, np.ndarray, dict]:
    """Three for each group, some 5° from a home anywhere but at the poles, in random order."""
    random = np.random.default_rng(0)
    labels = random.permutation(int(groups) * 3) // 3
    homes = random.uniform((-60, -180), (60, 180), (int(groups), 2))
    return homes[labels] + random.normal(0, 4, (len(labels), 2)), labels, {"coords": "latlon"}


def as_vectors(rows: np.ndarray) -> np.ndarray:
    if rows.shape[1] > 2:
        return rows
    lat, lon = np.radians(rows.T)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=1)


def karcher_loop(rows: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """All groups at once in float64, from their extrinsic means, until each step is within `TOL`.

    It checks no row, and bounds no error.
    """
    from scipy.sparse import csr_array

    _, groups, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    points = as_vectors(rows).astype(float)
    points /= np.sqrt(np.einsum("ij,ij->i", points, points))[:, None]
    order, ends = np.argsort(groups, kind="stable"), np.r_[0, np.cumsum(sizes)]

    def average(shares: np.ndarray, values: np.ndarray) -> np.ndarray:
        return csr_array(((shares / sizes[groups])[order], order, ends)) @ values

    means = average(np.ones(len(points)), points)
    while True:
        means /= np.sqrt(np.einsum("ij,ij->i", means, means))[:, None]
        cosines = np.einsum("ij,ij->i", points, means[groups]).clip(-1, 1)
        angles = np.arccos(cosines)
        gains = 1 / np.sinc(angles / np.pi)
        steps = average(gains, points) - average(gains, cosines)[:, None] * means
        lengths = np.sqrt(np.einsum("ij,ij->i", steps, steps))
        means = np.cos(lengths)[:, None] * means + np.sinc(lengths / np.pi)[:, None] * steps
        if (lengths <= TOL * np.sqrt(average(angles, angles)) + 1e-14).all():
            return means


def cases(scale: float) -> dict:
    return {
        "50,000 groups of embeddings": lambda: embeddings(scale),
        "100,000 groups of places": lambda: places(1e5 * scale),
        "1,000,000 groups of places": lambda: places(1e6 * scale),
    }


def loops(options: argparse.Namespace, folder: Path) -> None:
    print("| Data | `frechet_mean`, s | Loop, s | Largest gap |\n|---|---|---|---|")
    for name, make in cases(options.scale).items():
        (rows, labels, parameters), times = make(), []
        for _ in range(options.repeats):
            began = time.perf_counter()
            result = georce.frechet_mean(
                rows, georce.manifold("sphere", **parameters), groups=labels
            )
            middle = time.perf_counter()
            expected = karcher_loop(rows, labels)
            times.append((middle - began, time.perf_counter() - middle))
        assert result.status == "converged", result.reason
        found = np.stack(result.to_pandas().sort_values("groups")["mean"])
        gap = np.linalg.norm(as_vectors(found) - expected, axis=1).max()
        ours, theirs = map(median, zip(*times, strict=True))
        print(f"| {name} | {ours:.2f} | {theirs:.2f} | {gap:.0e} |")


def watched(command: list[str], checkpoints: Path) -> tuple[float, int, int, str]:
    """A command's seconds, its peak memory, the most that `checkpoints` held, and its log."""
    began, peak, held = time.perf_counter(), 0, 0
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen(command, stdout=log, stderr=log)
        while process.poll() is None:
            try:
                status = Path(f"/proc/{process.pid}/status").read_text()
                peak = max(peak, 1024 * int(status.partition("VmHWM:")[2].split()[0]))
                held = max(held, sum(each.stat().st_size for each in checkpoints.glob("*.npz")))
            except (OSError, IndexError):  # it has just ended, or replaced a checkpoint
                pass
            time.sleep(0.05)
        log.seek(0)
        assert process.returncode == 0, log.read()
        return time.perf_counter() - began, peak, held, log.read()


def runs(options: argparse.Namespace, folder: Path) -> None:
    print("| Data | Workers | `georce run`, s | Peak, MB | Its estimate, MB | Checkpoints, kB |")
    print("|---|---|---|---|---|---|")
    for name, make in cases(options.scale).items():
        rows, labels, parameters = make()
        points = pa.FixedSizeListArray.from_arrays(rows.ravel(), rows.shape[1])
        table = pa.table({"point": points, "user": labels})
        parquet.write_table(
            table, folder / "rows.parquet", 2**22 // rows.shape[1], use_dictionary=False
        )
        del rows, points, table
        for executor in ("local", "ray"):
            command = [sys.executable, "-m", "georce.pipeline.cli", "run", "--manifold", "sphere"]
            command += ["--data", str(folder / "rows.parquet"), "--group-by", "user"]
            command += [f"--{key}={value}" for key, value in parameters.items()]
            command += ["--out", str(folder / "out/run"), "--set", f"cluster.executor={executor}"]
            command += ["--set", f"tracking.uri=sqlite:///{folder}/mlflow.db"]
            found = []
            for _ in range(options.repeats):
                found.append(watched(command, folder / "out/run/checkpoints"))
                shutil.rmtree(folder / "out")
            seconds, peaks, held, logs = zip(*found, strict=True)
            size, unit = re.search(r"about ([\d.,]+) (\w+) of memory", logs[0]).groups()
            estimate = float(size.replace(",", "")) * UNITS[unit]
            figures = f"{max(peaks) / 1e6:.0f} | {estimate / 1e6:.0f} | {max(held) / 1e3:.0f}"
            print(f"| {name} | {executor} | {median(seconds):.1f} | {figures} |")


def ingest(options: argparse.Namespace, folder: Path) -> None:
    """From the first file opened to the finished store, on workers that have started."""
    os.sched_setaffinity(0, range(psutil.cpu_count()))
    (folder / "csv").mkdir()
    for number in range(FILES):
        rows, labels, _ = places(FILE_ROWS * options.scale / 3)
        table = {"lat": rows[:, 0].round(6), "lon": rows[:, 1].round(6), "label": labels % 100}
        csv.write_csv(pa.table(table), folder / f"csv/{number}.csv")
    expect = expectation_of(georce.manifold("sphere", coords="latlon"))
    prints = set()
    print("| Workers | Ingest, s |\n|---|---|")
    with RayCluster(cpus=2) as cluster:
        os.environ.update(cluster.client_variables)
        for workers in (1, 2):
            section, times = ClusterOptions(address=cluster.address, workers=workers), []
            for _ in range(1 + options.repeats):
                hire, began = launch.for_ingest(section, Listener().warn), time.perf_counter()
                reading = [str(folder / "csv")], ReadOptions(group_by="label"), expect
                prints.add(open_path(*reading, str(folder / "cache"), hire=hire).fingerprint())
                times.append(time.perf_counter() - began)
                shutil.rmtree(folder / "cache")
            print(f"| {workers} | {median(times[1:]):.1f} |")
            launch.shut_down()
    assert len(prints) == 1


def main() -> None:
    parts = {each.__name__: each for each in (loops, runs, ingest)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--scale", type=float, default=1)
    options = parser.parse_args()
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    with tempfile.TemporaryDirectory(prefix="georce-") as folder:
        for name in options.parts or parts:
            parts[name](options, Path(folder))
            print()


if __name__ == "__main__":
    main()
