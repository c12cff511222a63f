"""What a batch costs the coordinator, and so how many actors one coordinator can feed.

    python benchmarks/coordinator.py

Real solves run on one Ray actor. The coordinator's cost is all the CPU time of its process during
rounds of many batches: Ray's calls, unpickling and merging. It is saturated when that fills one
core, so it feeds (a worker's CPU time for a batch) / (its own time for a batch) workers.

Each case runs twice. "Alone" sends one batch a call, as happens when batches are slow or a round
has few for each worker. "Bundled" lets quick batches share a call.
"""

import time
from collections.abc import Iterator, Sequence
from contextlib import closing
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import jax
import numpy as np
import psutil

import georce
from georce.geometry.sampling import sample
from georce.pipeline.coordinator import Position, coordinate
from georce.solver.driver import Solver
from georce.solver.protocol import Answer, Batch
from georce.solver.settings import Settings
from georce.storage.generate import generate
from georce.workers import launch
from georce.workers.batch import WorkerSpec, layout_of
from georce.workers.options import ClusterOptions
from georce.workers.pool import Pool
from georce.workers.ray import schedule

# Manifold, dimension, geodesics and rows.
CASES = (
    ("sphere", 2, "closed_form", 10_000_000),
    ("fisher_gaussian", 2, "georce", 4_000_000),
    ("sphere", 100, "closed_form", 1_000_000),
)
MANY_BATCHES = 8


class MeteredPool:
    """Times the rounds of many batches, with what the coordinator does between batches."""

    def __init__(self, pool: Pool) -> None:
        self._pool, self.description = pool, pool.description
        self.rounds: list[tuple[float, float, int, int]] = []

    def map(self, query: Any, batches: Sequence[Batch]) -> Iterator[Answer]:
        if len(batches) < MANY_BATCHES:
            yield from self._pool.map(query, batches)
            return
        worker, own, size = actor_seconds(), time.process_time(), 0
        for sums in self._pool.map(query, batches):
            size = size or sum(np.asarray(part).nbytes for part in jax.tree.leaves(sums))
            yield sums
        own, worker = time.process_time() - own, actor_seconds() - worker
        self.rounds.append((worker / len(batches), own / len(batches), size, len(batches[0])))

    def close(self) -> None:
        self._pool.close()


def actor_seconds() -> float:
    family = psutil.Process().children(recursive=True)
    return sum(sum(each.cpu_times()[:2]) for each in family if each.name().startswith("ray::Actor"))


def measure(name: str, dimension: int, geodesics: str, rows: int, folder: str) -> None:
    space = georce.manifold(name)
    source = generate(
        f"{folder}/points.zarr", rows, lambda rng, n: sample(space, dimension, n, rng), 0, {}
    )
    settings = Settings(method="full", geodesics=geodesics)
    options = ClusterOptions(executor="ray", workers=1)
    pool = MeteredPool(launch.open_pool(WorkerSpec(space, source), options, 0, print))
    with closing(pool):
        for label, most in (("alone", 1), ("bundled", schedule.MAX_TASK_BATCHES)):
            solver = Solver(space.bind(source.point_shape), settings, layout_of(source))
            pool.rounds.clear()
            with patch.object(schedule, "MAX_TASK_BATCHES", most):
                coordinate(solver, pool, Position(solver.start()))
            worker, own, size, blocks = map(median, zip(*pool.rounds, strict=True))
            print(
                f"| {name}, d = {dimension}, {geodesics} | {label} "
                f"| {blocks * source.block_rows:,.0f} | {size / 1e3:,.1f} "
                f"| {worker * 1e3:.1f} | {own * 1e3:.2f} | {worker / own:.0f} |"
            )


def main() -> None:
    print(
        "| Case | Batches | Rows a batch | Sums, kB | Worker, ms | Coordinator, ms | Workers fed |"
    )
    print("|---|---|--:|--:|--:|--:|--:|")
    try:
        for case in CASES:
            with TemporaryDirectory() as folder:
                measure(*case, folder)
    finally:
        launch.shut_down()


if __name__ == "__main__":
    main()
