"""Whole runs on the SVHN decoder that was published with the paper, compiling included."""

from collections.abc import Iterator
from functools import partial

import georce
from benchmarks import datasets, problems, timing
from benchmarks.cases import Case, Records
from benchmarks.markdown import figure, table
from benchmarks.timing import Run

# The paper takes ten points on its decoders, and stops at this tolerance.
PAPERS = 1e-3
TOLERANCES = {10: PAPERS, 100: PAPERS, 1000: 5e-2}
LIMIT_SECONDS = 3600


def cases(quick: bool) -> dict[str, Case]:
    return {
        f"svhn-{count}": Case(partial(_cold, count), LIMIT_SECONDS, files=(datasets.SVHN,))
        for count in (() if quick else TOLERANCES)
    }


def _cold(count: int) -> Iterator[Run]:
    space, latents = problems.svhn(str(datasets.path(datasets.SVHN)))
    call = partial(georce.frechet_mean, latents[:count], space, tol=TOLERANCES[count])
    result, run = timing.once(call)
    yield run | {"points": count, "status": result.status, "variance": result.variance}


def report(records: Records) -> str:
    rows = [
        [
            str(run["points"]),
            str(TOLERANCES[run["points"]]),
            *map(figure, (run["seconds"], run["cpu_seconds"], run["memory"] / 1e6)),
            f"{run['variance']:.4f}",
            run["status"],
        ]
        for name in cases(records.quick)
        for run in records.runs(name)
    ]
    headings = ("Latents", "tol", "Seconds", "CPU seconds", "Peak MB", "Variance", "Outcome")
    about = "One core, one cold call."
    return "\n\n".join(["## The SVHN decoder", about, table(headings, rows)])
