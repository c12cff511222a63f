"""Ingest against the least that the job can take: PyArrow's streaming read and a plain Zarr write.

    python benchmarks/ingest.py [--rows 1e7] [--large-rows 1e8] [--repeats 3] [--folder DIR]

Each measurement is a process of its own, timed after its imports. The large run needs about
60 bytes of disk a row; `--large-rows 0` leaves it out.
"""

import argparse
import multiprocessing
import resource
import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import dask.threaded  # noqa: F401 (ingest loads it on first use)
import numpy as np
import pyarrow as pa
import zarr
from pyarrow import csv, parquet

from georce.storage.ingesting.ingest import ingest
from georce.storage.options import ReadOptions

ROWS_AT_ONCE = 2**20
SCHEMA = pa.schema([("lat", pa.float64()), ("lon", pa.float64()), ("weight", pa.float64())])


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    peak_megabytes: float


def write_input(path: Path, n_rows: int) -> None:
    """Places with six decimals and whole weights."""
    rng = np.random.default_rng(0)
    writer_of = csv.CSVWriter if path.suffix == ".csv" else parquet.ParquetWriter
    with writer_of(path, SCHEMA) as writer:
        for start in range(0, n_rows, ROWS_AT_ONCE):
            count = min(ROWS_AT_ONCE, n_rows - start)
            columns = [rng.uniform(-limit, limit, count).round(6) for limit in (90, 180)]
            writer.write_table(pa.table([*columns, rng.integers(1, 10**5, count)], schema=SCHEMA))


def by_georce(path: Path, store: Path, n_rows: int) -> None:
    source = ingest([str(path)], str(store), ReadOptions(weights="weight"))
    if source.n_rows != n_rows:
        raise RuntimeError(f"{source.n_rows} rows were read of {n_rows}")


def by_baseline(path: Path, store: Path, n_rows: int) -> None:
    """The baseline, at its best: large uncompressed chunks, no checks, and no wait for the disk."""
    array = zarr.create_array(
        store, shape=(n_rows, 3), chunks=(ROWS_AT_ONCE, 3), dtype="f8", compressors=None
    )
    is_text = path.suffix == ".csv"
    buffer, filled, start = np.empty((2 * ROWS_AT_ONCE, 3)), 0, 0
    for batch in csv.open_csv(path) if is_text else parquet.ParquetFile(path).iter_batches():
        for position, column in enumerate(batch.columns):
            buffer[filled : filled + len(batch), position] = np.from_dlpack(column)
        filled += len(batch)
        if filled >= ROWS_AT_ONCE:
            array[start : start + ROWS_AT_ONCE] = buffer[:ROWS_AT_ONCE]
            start, filled = start + ROWS_AT_ONCE, filled - ROWS_AT_ONCE
            buffer[:filled] = buffer[ROWS_AT_ONCE : ROWS_AT_ONCE + filled]
    array[start:] = buffer[:filled]


def cost_of(job: Callable[..., None], *arguments: Any) -> Cost:
    wall, cpu = time.perf_counter(), time.process_time()
    job(*arguments)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    return Cost(time.perf_counter() - wall, time.process_time() - cpu, megabytes)


def in_new_process(job: Callable[..., None], *arguments: Any) -> Cost:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(cost_of, job, *arguments).result()


def compare(path: Path, n_rows: int, jobs: dict[str, Callable[..., None]], repeats: int) -> None:
    """Print the fastest of `repeats` turns of each job."""
    in_new_process(write_input, path, n_rows)
    store = path.with_suffix(".zarr")
    turns: dict[str, list[Cost]] = {name: [] for name in jobs}
    for _ in range(repeats):
        for name, job in jobs.items():
            turns[name].append(in_new_process(job, path, store, n_rows))
            shutil.rmtree(store)
    path.unlink()
    best = {name: min(costs) for name, costs in turns.items()}
    for name, cost in best.items():
        line = (
            f"{path.suffix[1:]:8}{n_rows:>12,} rows  {name:9}{cost.seconds:7.2f} s"
            f"{cost.cpu_seconds:7.2f} CPU s{cost.peak_megabytes:6.0f} MB"
        )
        if name == "georce" and "baseline" in best:
            line += f"  {cost.seconds / best['baseline'].seconds:.2f}× the baseline's time"
        print(line, flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=float, default=1e7)
    parser.add_argument("--large-rows", type=float, default=1e8)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--folder", help="where to put the files; a temporary folder by default")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        for path in (Path(folder, "points.csv"), Path(folder, "points.parquet")):
            both = {"baseline": by_baseline, "georce": by_georce}
            compare(path, int(arguments.rows), both, arguments.repeats)
            if arguments.large_rows:
                compare(path, int(arguments.large_rows), {"georce": by_georce}, 1)


if __name__ == "__main__":
    main()
