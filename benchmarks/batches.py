"""What a warm batch of Algorithm 2 costs outside compiled code, and what crosses to the device.

    python -m benchmarks.batches [--svhn DECODER.npz]

The batch is one from a finishing pass of a real solve. Reading it is timed apart, as a worker
reads the next batch while it computes. A launch counts as compiled from its call to its results.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from statistics import median
from typing import Any
from unittest.mock import patch

import jax
import numpy as np

import georce
from benchmarks import problems
from benchmarks.markdown import table
from georce.geometry.backend import device
from georce.solver import points
from georce.solver.descent.candidates import Candidates
from georce.solver.driver import Solver
from georce.solver.geodesic import programs
from georce.solver.methods.descent import evaluation
from georce.solver.protocol import Points, Query
from georce.solver.settings import Settings
from georce.storage.opening import open_data
from georce.storage.options import ReadOptions
from georce.storage.source import Expectation
from georce.workers import devices
from georce.workers.batch import BatchWorker, WorkerSpec, layout_of

# The problem, how its geodesics are found, and its rows: two full batches.
CASES = (
    ("fisher_gaussian", "georce", 2**17),
    ("fisher_gaussian", "closed_form", 2**17),
    ("directions-100", "georce", 2**16),
    ("directions-100", "closed_form", 2**16),
    ("fisher_gaussian+wind", "georce", 2**17),
)
REPEATS = 5
HEADINGS = (
    "Manifold",
    "Geodesics",
    "Rows",
    "Read, ms",
    "Batch, ms",
    "Outside",
    "Rules",
    "In",
    "Out",
    "Padding",
)


@dataclass
class Meter:
    """What passed through `device` during one batch."""

    compiled_seconds: float = 0
    rules: int = 0
    inward: int = 0
    outward: int = 0


@contextmanager
def metered() -> Iterator[Meter]:
    meter, (launch, upload, download) = Meter(), (device.launch, device.upload, device.download)

    def launching(
        function: Callable[..., Any], static: Any, *arguments: Any, **options: Any
    ) -> Any:
        meter.inward += any(isinstance(each, np.ndarray) for each in jax.tree.leaves(arguments))
        is_rule = function is programs.add_up
        meter.rules += bool(is_rule)
        began = time.perf_counter()
        found = jax.block_until_ready(launch(function, static, *arguments, **options))
        meter.compiled_seconds += time.perf_counter() - began
        return found

    def uploading(values: Any) -> Any:
        meter.inward += 1
        return upload(values)

    def downloading(values: Any) -> Any:
        meter.outward += 1
        return download(values)

    with patch.multiple(device, launch=launching, upload=uploading, download=downloading):
        yield meter


class _Rows(Query):
    def answer(self, manifold: Any, points: Points) -> Points:
        return points


def measure(space: Any, rows: np.ndarray, center: np.ndarray, **settings: Any) -> list[str]:
    source = open_data(rows, ReadOptions(), Expectation(space.check, space.roles), None, None)
    manifold = space.bind(source.point_shape)
    problem = Solver(manifold, Settings(**settings), layout_of(source)).problem
    at = Candidates.at(problem.goal(), np.zeros(1), points.decode(manifold, center[None]))
    query, batches = evaluation(
        problem, problem.schedule.everything, at, 0.4 * problem.settings.tol
    )
    runs = []
    with closing(BatchWorker(WorkerSpec(space, source))) as worker:
        for turn in range(1 + (1 if manifold.cost.is_network else REPEATS)):
            began = time.perf_counter()
            batch = worker.run(_Rows(query.selection), batches[turn % 2])
            read = time.perf_counter()
            with metered() as meter:
                query.answer(manifold, batch)
            seconds = time.perf_counter() - read
            runs.append((read - began, seconds, 1 - meter.compiled_seconds / seconds))
    read, seconds, outside = map(median, zip(*runs[1:], strict=True))
    count = np.count_nonzero(batch.weights)
    padding = len(batch.rows) / max(count, device.SMALLEST_SIZE)
    times = f"{read * 1e3:.1f}", f"{seconds * 1e3:,.1f}", f"{outside:.1%}"
    return [
        f"{count:,}",
        *times,
        *map(str, (meter.rules, meter.inward, meter.outward)),
        f"{padding:.2f}×",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--svhn", help="the paper's trained decoder: `latents`, and `w0` to `w4`")
    options, lines = parser.parse_args(), []
    devices.configure_process()
    for name, geodesics, count in CASES:
        problem = problems.problem(name)
        rows = np.random.default_rng(0).permutation(problem.draw(count))
        center = georce.frechet_mean(rows[:64], problem.parameters["name"]).mean
        lines.append([name, geodesics, *measure(problem.space, rows, center, geodesics=geodesics)])
    if options.svhn:
        space, latents = problems.svhn(options.svhn)
        found = measure(space, latents[:16], latents.mean(axis=0), tol=1e-2, batch_size=8)
        lines.append(["SVHN decoder, `tol: 1e-2`", "georce", *found])
    print(table(HEADINGS, lines))


if __name__ == "__main__":
    main()
