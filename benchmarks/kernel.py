"""GEORCE-FM against the paper's Algorithm 1."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import georce
from benchmarks import algorithm1, plots, timing
from benchmarks.accuracy import TOLERANCE, time_georce, true_error
from benchmarks.cases import Case, Records
from benchmarks.markdown import (
    RUN_HEADINGS,
    figure,
    is_right,
    ratio_cells,
    run_cells,
    speed,
    table,
    verdict,
)
from benchmarks.problems import problem
from benchmarks.timing import Run


class Contest(NamedTuple):
    """Our sizes end with the one that counts. The baseline counts at whichever suits it best."""

    title: str
    target: int | None
    sizes: tuple[int, ...]
    baseline_sizes: tuple[int, ...]
    tolerances: tuple[float, ...] = (TOLERANCE, 1e-4, 1e-2)
    baseline_tolerance: float = algorithm1.TOLERANCE
    equal_accuracy: bool = False
    fewest_steps: int = 0


# On spheres the paper's stop rule fires far from the mean: on S¹⁰⁰, before the first step.
SPHERE_STEPS = 5
SMALL = (100, 1000, 10**4)
CONTESTS = {
    "fisher_gaussian": Contest("Gaussian family", 100, (*SMALL, 10**5, 10**6), SMALL),
    "custom_paraboloid": Contest("Paraboloid, custom embedding", 100, (*SMALL, 10**6), SMALL),
    "fisher_gaussian+wind": Contest("Gaussian family in wind", 100, (*SMALL, 10**6), SMALL),
    "sphere-10": Contest("S¹⁰", 300, (1000, 10**5, 10**6), (100, 1000), fewest_steps=SPHERE_STEPS),
    "sphere-100": Contest("S¹⁰⁰", 3000, (1000, 10**6), (10, 30), fewest_steps=SPHERE_STEPS),
    # On its decoders the paper takes ten points, and stops at 1e-3.
    "mnist": Contest("MNIST decoder", 5, (500,), (10,), (1e-1, 3e-1), 1e-3, True),
    "celeba_shape": Contest("CelebA-shaped decoder, random weights", None, (3,), (), (1e-1,)),
}
QUICK_CONTESTS = {
    "fisher_gaussian": Contest("Gaussian family", 100, (1000, 10**6), (100, 1000)),
    "sphere-10": Contest("S¹⁰", 300, (10**6,), (100,), fewest_steps=SPHERE_STEPS),
}
IN_EVERY_RUN = ("sphere-10",)
CAP_SECONDS = 30
LEAST_SPEED, MOST_MEMORY, MOST_DECODER_MEMORY = 100_000, 1e9, 4e9


def cases(quick: bool) -> dict[str, Case]:
    found = {}
    for name, contest in (QUICK_CONTESTS if quick else CONTESTS).items():
        measure = _ours if contest.baseline_sizes else _memory_only
        found[f"{name}.georce"] = Case(partial(measure, name, contest))
        if contest.baseline_sizes:
            found[f"{name}.algorithm1"] = Case(partial(_baseline, name, contest))
    return found


def _ours(name: str, contest: Contest) -> Iterator[Run]:
    """The run that counts comes first, so that its compile time and memory are its own."""
    task, (*smaller, size), tightest = problem(name), contest.sizes, contest.tolerances[0]
    plan = [(size, tol) for tol in contest.tolerances] + [(n, tightest) for n in smaller]
    for n, tol in plan:
        points = task.draw(n)
        mean, run = time_georce(task, points, tol, geodesics="georce")
        yield run | {"error": true_error(task, points, mean, tightest)}


def _memory_only(name: str, contest: Contest) -> Iterator[Run]:
    """One cold run, as each takes a minute or more."""
    task, n, tol = problem(name), contest.sizes[0], contest.tolerances[0]
    result, run = timing.once(partial(georce.frechet_mean, task.draw(n), task.space, tol=tol))
    yield run | {"points": n, "tol": tol, "status": result.status}


def _baseline(name: str, contest: Contest) -> Iterator[Run]:
    task = problem(name)
    for n in contest.baseline_sizes:
        points = task.draw(n)
        compiling = algorithm1.compile_for(task.metric, points)
        estimate, run = timing.warm(
            partial(
                algorithm1.solve,
                task.metric,
                points,
                CAP_SECONDS,
                contest.baseline_tolerance,
                fewest_steps=contest.fewest_steps,
            )
        )
        yield run | {
            "points": n,
            "compile_seconds": compiling,
            "status": estimate.status,
            "steps": estimate.steps,
            "error": true_error(task, points, estimate.mean, contest.tolerances[0]),
        }


def _counted(contest: Contest, ours: list[Run], theirs: list[Run]) -> tuple[Run, Run]:
    best, own = max(theirs, key=speed, default={}), next(iter(ours), {})
    if contest.equal_accuracy and best.get("error"):
        as_good = [run for run in ours if is_right(run) and run["error"] <= best["error"]]
        if as_good:
            own = max(as_good, key=speed) | {"compile_seconds": own["compile_seconds"]}
        elif own:
            own = own | {"status": "less accurate"}
    return own, best


def report(records: Records) -> str:
    rows, ratios, by_error, by_size = [], [], {}, {}
    for name, contest in (QUICK_CONTESTS if records.quick else CONTESTS).items():
        runs, baseline = partial(records.runs, f"{name}.georce"), records.runs(f"{name}.algorithm1")
        ours, theirs = _counted(contest, runs(), baseline)
        method = f"georce, tol {ours['tol']:.0e}" if ours else "georce"
        rows.append([contest.title, method, *run_cells(ours)])
        if contest.baseline_sizes:
            rows.append(["", "Algorithm 1", *run_cells(theirs)])
            capped = theirs.get("status") == "capped"
            ratios.append([contest.title, *ratio_cells(ours, theirs, contest.target, capped)])
            if name in IN_EVERY_RUN and "slowest_seconds" in ours:
                slowest = ours | {"seconds": ours["slowest_seconds"]}
                cells = ratio_cells(slowest, theirs, contest.target, capped)
                ratios.append([f"{contest.title}, our slowest call", *cells])
            for panels, own in (
                (by_error, runs(points=contest.sizes[-1])),
                (by_size, runs(tol=contest.tolerances[0])),
            ):
                panels[contest.title] = {"georce": own, "Algorithm 1": baseline}
    plots.time_against_error(by_error, records.folder.with_name("kernel-error.png"))
    plots.time_against_size(by_size, records.folder.with_name("kernel-size.png"))
    return "\n\n".join(
        [
            "## GEORCE-FM against Algorithm 1",
            "One core, warm, `geodesics: georce`. Algorithm 1 is shown at the size where it did "
            f"most points a second, and is capped at {CAP_SECONDS} s. On spheres it takes at least "
            f"{SPHERE_STEPS} steps, as its stop rule fires far from the mean. "
            "On the MNIST decoder, ours is the fastest run that is at least as accurate. "
            "Errors are shares of the points' "
            "RMS distance, from a closed form or else from a solve 1,000 times tighter.",
            table(("Manifold", "Method", *RUN_HEADINGS), rows),
            table(("Comparison", "Measured", "Target", "Verdict"), ratios + _limits(records)),
            "![Time against error](kernel-error.png) ![Time against N](kernel-size.png)",
        ]
    )


def _limits(records: Records) -> list[list[str]]:
    rows = []
    if run := records.first("fisher_gaussian.georce"):
        met = verdict(is_right(run) and speed(run) >= LEAST_SPEED)
        rows.append(["Gaussian family, points/s", figure(speed(run)), f"{LEAST_SPEED:,}", met])
    for name, most in (("fisher_gaussian", MOST_MEMORY), ("celeba_shape", MOST_DECODER_MEMORY)):
        if run := records.first(f"{name}.georce"):
            used, title = run["memory"], f"{CONTESTS[name].title}, peak MB"
            rows.append([title, figure(used / 1e6), f"< {most / 1e6:,.0f}", verdict(used < most)])
    return rows
