"""Whole commands from start to exit, and what groups and a second call cost."""

import json
from collections.abc import Iterator
from functools import partial
from math import ceil
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import georce
from benchmarks import oracles, timing
from benchmarks.accuracy import time_georce
from benchmarks.cases import BUILD, Case, Records
from benchmarks.commands import time_command
from benchmarks.markdown import ABSENT, figure, speed, table, verdict
from benchmarks.problems import problem
from benchmarks.timing import Run

MANIFOLD = "fisher_gaussian"
IN_PROCESS = ("--set", "cluster.executor=local")
UNTRACKED = ("--set", "tracking.enabled=false")
BY_GEORCE = ("--set", "solver.geodesics=georce")
# The job for the actors is grown until it lasts a minute in the fastest pool, with some to spare.
LONG_SECONDS, AIMED_SECONDS, SIZE_UNIT = 60, 80, 10**6
# The jobs take this many turns, as the machine's speed drifts by more than they differ.
TURNS = 3
GROUPS, GROUPED_POINTS, CHECKED_GROUPS = 10_000, 10**6, 100


def cases(quick: bool) -> dict[str, Case]:
    found = {
        "help": Case(_help, pinned=False),
        "csv": Case(_small_file, pinned=False),
        "groups-closed_form": Case(partial(_groups, "closed_form")),
    }
    if quick:
        return found
    return found | {
        "groups-georce": Case(partial(_groups, "georce")),
        "actors": Case(_actors, 3600, pinned=False),
        "large": Case(partial(_large, 10**8), 1800, pinned=False),
    }


def _scratch() -> TemporaryDirectory[str]:
    """On the repository's disk, as the temporary folder may be in memory."""
    BUILD.mkdir(parents=True, exist_ok=True)
    return TemporaryDirectory(dir=BUILD)


def _generate(folder: str, n: int) -> Run:
    command = ("generate", "--manifold", MANIFOLD, "--n", n, "--to", f"{n}.zarr", "--overwrite")
    return time_command(folder, *command)[1] | {"points": n}


def _run(folder: str, data: str, *flags: object) -> Run:
    output, run = time_command(
        folder, "run", "--data", data, "--manifold", MANIFOLD, "--json", *flags
    )
    result = json.loads(output)
    return run | {"points": result["n_points"], "status": result["status"], "mean": result["mean"]}


def _on_actors(count: int) -> tuple[object, ...]:
    return ("--set", "cluster.executor=ray", "--workers", count)


def _fastest(runs: list[Run]) -> Run:
    return min(runs, key=lambda run: run["seconds"])


def _help() -> Iterator[Run]:
    runs = [time_command(".", "--help")[1] for _ in range(timing.REPEATS)]
    yield _fastest(runs) | {"label": "--help"}


def _small_file() -> Iterator[Run]:
    """Each run has a folder of its own, so it ingests the file. The first fills the code cache."""
    points, runs = problem(MANIFOLD).draw(1000), []
    for _ in range(3):
        with _scratch() as folder:
            path = Path(folder) / "points.csv"
            np.savetxt(path, points, delimiter=",", header="mu,sigma", comments="")
            runs.append(_run(folder, path.name, *UNTRACKED))
    yield _fastest(runs[1:]) | {"label": "CSV file"}


def _actors() -> Iterator[Run]:
    with _scratch() as folder:

        def job(n: int, *flags: object) -> Run:
            return _run(folder, f"{n}.zarr", *BY_GEORCE, *UNTRACKED, *flags)

        n = 10 * SIZE_UNIT
        for size in (SIZE_UNIT, n):  # the first fills the code cache
            _generate(folder, size)
            run = job(size, *_on_actors(2))
        while run["seconds"] < LONG_SECONDS:
            n = SIZE_UNIT * ceil(n * AIMED_SECONDS / run["seconds"] / SIZE_UNIT)
            _generate(folder, n)
            run = job(n, *_on_actors(2))
        _generate(folder, n // 10)
        jobs = {
            "one actor": partial(job, n, *_on_actors(1)),
            "two actors": partial(job, n, *_on_actors(2)),
            "in process": partial(job, n, *IN_PROCESS),
            "a tenth": partial(job, n // 10, *IN_PROCESS),
        }
        turns = [{label: timed() for label, timed in jobs.items()} for _ in range(TURNS)]
        for label in jobs:
            runs = [turn[label] for turn in turns]
            yield _fastest(runs) | {"label": label, "all_seconds": [r["seconds"] for r in runs]}


def _large(n: int) -> Iterator[Run]:
    with _scratch() as folder:
        yield _generate(folder, n) | {"label": "generate"}
        tracked = ("--set", "tracking.uri=mlflow.db")
        run = _run(folder, f"{n}.zarr", *BY_GEORCE, *_on_actors(2), *tracked)
        yield run | {"label": "two actors and MLflow"}


def _groups(geodesics: str) -> Iterator[Run]:
    task = problem(MANIFOLD)
    points = task.draw(GROUPED_POINTS)
    labels = np.random.default_rng(1).integers(GROUPS, size=len(points))
    solve = partial(georce.frechet_mean, space=task.space, geodesics=geodesics)
    yield time_georce(task, points, geodesics=geodesics)[1] | {"label": f"one mean, {geodesics}"}

    similar = points[len(points) // 9 :]
    run = timing.once(partial(solve, similar))[1]
    yield run | {"label": f"second call, {geodesics}", "points": len(similar)}

    result, run = timing.warm(partial(solve, points, groups=labels))
    errors = []
    for group in result.groups[:: GROUPS // CHECKED_GROUPS]:
        truth = oracles.GAUSSIAN.truth(points[labels == int(group.label)])
        errors.append(oracles.GAUSSIAN.distance(truth.mean, group.mean) / truth.spread)
    yield run | {
        "label": f"groups, {geodesics}",
        "points": len(points),
        "status": result.status,
        "error": max(errors),
    }


def _cells(run: Run) -> list[str]:
    has_points, error = "points" in run, run.get("error")
    return [
        run["label"],
        f"{run['points']:,}" if has_points else ABSENT,
        figure(run["seconds"]),
        figure(run["cpu_seconds"]),
        figure(speed(run) if has_points else None),
        figure(run.get("compile_seconds") or None),
        *(figure(run.get(key, 0) / 1e6 or None) for key in ("memory", "total_memory")),
        run.get("status", ABSENT) + ("" if error is None else f", true error {error:.1e}"),
    ]


# What is compared: a figure of one run, or its ratio to another's; and its least or greatest value.
TARGETS = (
    ("`georce --help`, seconds", "seconds", ("--help",), "≤", 0.5),
    ("1,000-row CSV, seconds", "seconds", ("CSV file",), "≤", 4),
    ("Speed of two actors ÷ one", "seconds", ("one actor", "two actors"), "≥", 1.7),
    ("Speed of one actor ÷ in process", "seconds", ("in process", "one actor"), "≥", 0.9),
    ("Time for ten times the points", "seconds", ("in process", "a tenth"), "≤", 11),
    ("Memory for ten times the points", "memory", ("in process", "a tenth"), "≤", 1.2),
    *(
        target
        for way in ("closed_form", "georce")
        for target in (
            (
                f"Groups ÷ one mean, {way}",
                "seconds",
                (f"groups, {way}", f"one mean, {way}"),
                "≤",
                5,
            ),
            (
                f"Second call's compilations, {way}",
                "compilations",
                (f"second call, {way}",),
                "≤",
                0,
            ),
        )
    ),
)


def _verdicts(runs: dict[str, Run]) -> Iterator[list[str]]:
    for title, key, labels, sign, target in TARGETS:
        if runs.keys() >= set(labels):
            first, *second = compared = [runs[label] for label in labels]
            value = first[key] / (second[0][key] if second else 1)
            converged = all(run.get("status", "converged") == "converged" for run in compared)
            met = value <= target if sign == "≤" else value >= target
            yield [title, figure(value), f"{sign} {target}", verdict(met and converged)]


def report(records: Records) -> str:
    runs = {run["label"]: run for name in cases(records.quick) for run in records.runs(name)}
    headings = ("Run", "N", "Seconds", "CPU seconds", "Points/s", "Compile, s")
    memory = ("Largest process, MB", "All processes, MB")
    return "\n\n".join(
        [
            "## Whole processes",
            "The Gaussian family. Commands are timed from start to exit, with compiled code "
            "cached and all cores free; jobs on a store use `geodesics: georce`, and each job's "
            f"time is its best of {TURNS}. One mean, a "
            f"second call and {GROUPS:,} groups in random order are warm Python calls on one "
            f"core, and the error is the worst of {CHECKED_GROUPS} groups.",
            table((*headings, *memory, "Outcome"), map(_cells, runs.values())),
            table(("Comparison", "Measured", "Target", "Verdict"), _verdicts(runs)),
        ]
    )
