"""The paper's three tables, with every method scored by the same accurate objective."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import georce
from benchmarks import algorithm1, timing
from benchmarks.accuracy import time_georce
from benchmarks.cases import Case, Records
from benchmarks.markdown import ABSENT, figure, table, verdict
from benchmarks.optimisers import OPTIMISERS, minimise
from benchmarks.problems import Problem, problem
from benchmarks.timing import Run
from georce.workers.devices import start_jax

DIMENSIONS = (2, 3, 5, 10, 20, 50, 100)
SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")
TITLES = {
    **{f"sphere-{dim}": f"S{str(dim).translate(SUPERSCRIPTS)}" for dim in DIMENSIONS},
    **{f"ellipsoid-{dim}": f"E({dim})" for dim in DIMENSIONS},
    "torus": "T²",
    "hyperbolic": "H²",
    "paraboloid": "Paraboloid",
    "hyperbolic_paraboloid": "Hyperbolic paraboloid",
    "fisher_gaussian": "Gaussian",
    "fisher_frechet": "Fréchet",
    "fisher_cauchy": "Cauchy",
    "fisher_pareto": "Pareto",
    "mnist": "MNIST decoder",
}
QUICK_ROW = "fisher_gaussian"
BASELINES = (*OPTIMISERS, "Algorithm 1")

# The adaptive table has this many times the points, in as many batches.
POINTS, DECODER_POINTS, BATCHES = 100, 10, 10
CAP_SECONDS, LIMIT_SECONDS = 1.0, 3600
# Algorithm 1 is left out where its metrics, N·T·d² numbers, make one step far outlast the cap.
MOST_ENTRIES = 10**7
# Distances are found to the first of these that can be reached. Objectives that close are a tie.
SCORING_TOLERANCES = (1e-6, 1e-3)


def cases(quick: bool) -> dict[str, Case]:
    """The cheapest come first, for a run that `--minutes` cuts short."""

    def cost(name: str) -> int:
        return max(DIMENSIONS) + 1 if name == "mnist" else int(name.partition("-")[2] or 2)

    names = [QUICK_ROW] if quick else sorted(TITLES, key=cost)
    names += [] if quick else [f"{name}+wind" for name in names]
    return {name: Case(partial(_rows, name), LIMIT_SECONDS) for name in names}


def _rows(name: str) -> Iterator[Run]:
    """The Riemannian and adaptive rows of a manifold share a process, and so compiled code."""
    start_jax("cpu")  # with the code cache on disk, rows of one dimension share their optimisers
    task = problem(name)
    n = DECODER_POINTS if name.startswith("mnist") else POINTS
    if name.endswith("+wind"):
        yield from _row(task, "Finsler", task.draw(n), 1)
    else:
        yield from _row(task, "Riemannian", task.draw(n), 1)
        yield from _row(task, "Adaptive", task.draw(BATCHES * n), BATCHES)


def _row(task: Problem, title: str, points: np.ndarray, batches: int) -> Iterator[Run]:
    size = len(points) // batches
    options = {"method": "adaptive", "batch_size": size} if batches > 1 else {}
    mean, run = time_georce(task, points, repeats=1, geodesics="georce", **options)
    yield run | {"table": title, "method": "georce"} | _score(task, points, mean)

    solvers = {}
    for name in OPTIMISERS:
        minimise(name, task.metric, points[:size], np.inf, most_steps=2)
        solvers[name] = partial(minimise, name, task.metric, points, CAP_SECONDS, batches)
    if points.size * points.shape[1] * algorithm1.GRID <= MOST_ENTRIES:
        algorithm1.compile_for(task.metric, points)
        solvers["Algorithm 1"] = partial(algorithm1.solve, task.metric, points, CAP_SECONDS)
    for name, solve in solvers.items():
        estimate, run = timing.once(solve)
        run |= {"table": title, "method": name, "status": estimate.status, "steps": estimate.steps}
        yield run | _score(task, points, estimate.mean)
    yield {"table": title, "method": "all"}


def _score(task: Problem, points: np.ndarray, mean: np.ndarray) -> Run:
    """Σ dist(mean, aᵢ)². A mean off the manifold has none, and a failed geodesic is marked."""
    for tol in SCORING_TOLERANCES:
        try:
            lengths = georce.distance(task.space, mean, points, tol=tol)
        except georce.InputError:
            return {"objective": None, "unscored": "invalid"}
        except georce.GeorceError:
            continue
        return {"objective": float(lengths @ lengths), "scored_to": tol}
    return {"objective": None, "unscored": "?"}


def _objective_cell(run: Run) -> str:
    if not run:
        return ABSENT
    marks = " †" * (run["status"] == "capped")
    if run["objective"] is None:
        return run["unscored"] + marks
    return f"{'≈' * (run['scored_to'] > SCORING_TOLERANCES[0])}{run['objective']:.7g}{marks}"


def _verdict(ours: Run, others: list[Run], is_complete: bool) -> str:
    if ours["objective"] is None:
        return "**missed**: not scored"
    met = all(
        ours["objective"] <= run["objective"] * (1 + max(ours["scored_to"], run["scored_to"]))
        for run in others
        if run.get("objective") is not None
    )
    if met and not is_complete:
        return "unfinished"
    doubtful = met and any(run.get("unscored") == "?" for run in others)
    return verdict(met) + ", of those scored" * doubtful


def _table(records: Records, title: str) -> str:
    rows = []
    for name, label in TITLES.items():
        find = partial(records.first, name + "+wind" * (title == "Finsler"), table=title)
        if not (ours := find(method="georce")):
            continue
        others = [find(method=method) for method in BASELINES]
        scored = [run for run in others if run.get("objective") is not None]
        best = min(scored, key=lambda run: run["objective"], default={})
        rows.append(
            [
                label,
                *map(_objective_cell, [*others, ours]),
                ours["status"],
                figure(best.get("seconds")),
                figure(ours["seconds"]) + " ‡" * ours.get("cold", False),
                _verdict(ours, others, bool(find(method="all"))),
            ]
        )
    times = ("Best baseline, s", "georce, s")
    headings = ("Manifold", *BASELINES, "georce", "Status", *times, "No worse")
    return f"### {title}\n\n{table(headings, rows) if rows else 'Not measured.'}"


def report(records: Records) -> str:
    return "\n\n".join(
        [
            "## The paper's tables",
            f"Σ dist² at each method's mean, by `georce.distance` to {SCORING_TOLERANCES[0]:.0e}, "
            f"for {POINTS} points ({DECODER_POINTS} on the decoder). The adaptive table has "
            f"{BATCHES} times as many, in batches of a tenth; Algorithm 1 reads them all. "
            "Times are warm, on one core.",
            f"†: capped at {CAP_SECONDS:g} s, before the paper's stop rule or its 1,000 steps. "
            "‡: with compilation. "
            f"≈: scored to {SCORING_TOLERANCES[1]:.0e}. ?: a geodesic from that mean was not "
            "found. invalid: the mean is not a point of the manifold. Algorithm 1 is cut where it "
            f"would hold over {MOST_ENTRIES:,} metric entries. The CelebA rows are cut, as no "
            "package has the images.",
            *(_table(records, title) for title in ("Riemannian", "Finsler", "Adaptive")),
        ]
    )
