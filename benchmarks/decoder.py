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
    runs = {f"svhn-{count}": partial(_cold, count, "JAX") for count in TOLERANCES}
    runs["svhn-10-pytorch"] = partial(_cold, 10, "PyTorch")
    return {
        name: Case(run, LIMIT_SECONDS, files=(datasets.SVHN,))
        for name, run in runs.items()
        if not quick
    }


def _cold(count: int, library: str) -> Iterator[Run]:
    made = problems.svhn if library == "JAX" else problems.svhn_in_pytorch
    space, latents = made(str(datasets.path(datasets.SVHN)))
    call = partial(georce.frechet_mean, latents[:count], space, tol=TOLERANCES[count])
    result, run = timing.once(call)
    found = {"status": result.status, "variance": result.variance}
    yield run | {"library": library, "points": count} | found


def report(records: Records) -> str:
    rows = [
        [
            run["library"],
            str(run["points"]),
            str(TOLERANCES[run["points"]]),
            *map(figure, (run["seconds"], run["cpu_seconds"], run["memory"] / 1e6)),
            f"{run['variance']:.4f}",
            run["status"],
        ]
        for name in cases(records.quick)
        for run in records.runs(name)
    ]
    headings = ("In", "Latents", "tol", "Seconds", "CPU seconds", "Peak MB", "Variance", "Outcome")
    about = "One core, one cold call."
    return "\n\n".join(["## The SVHN decoder", about, table(headings, rows)])
