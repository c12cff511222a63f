"""Whole runs on the SVHN decoder that was published with the paper, compiling included."""

from collections.abc import Iterator
from functools import partial

import georce
from benchmarks import datasets, problems, timing
from benchmarks.cases import Case, Records
from benchmarks.markdown import figure, table
from benchmarks.timing import Run

# The paper takes ten points on its decoders, and stops at this tolerance.
LATENTS, TOLERANCE = (10, 100), 1e-3
LIMIT_SECONDS = 3600


def cases(quick: bool) -> dict[str, Case]:
    return {
        f"svhn-{count}": Case(partial(_cold, count), LIMIT_SECONDS, files=(datasets.SVHN,))
        for count in (() if quick else LATENTS)
    }


def _cold(count: int) -> Iterator[Run]:
    space, latents = problems.svhn(str(datasets.path(datasets.SVHN)))
    result, run = timing.once(partial(georce.frechet_mean, latents[:count], space, tol=TOLERANCE))
    yield run | {"points": count, "status": result.status, "variance": result.variance}


def report(records: Records) -> str:
    rows = [
        [
            str(run["points"]),
            *map(figure, (run["seconds"], run["cpu_seconds"], run["memory"] / 1e6)),
            f"{run['variance']:.4f}",
            run["status"],
        ]
        for name in cases(records.quick)
        for run in records.runs(name)
    ]
    headings = ("Latents", "Seconds", "CPU seconds", "Peak MB", "Variance", "Outcome")
    about = f"One core, one cold call, `tol: {TOLERANCE}`."
    return "\n\n".join(["## The SVHN decoder", about, table(headings, rows)])
