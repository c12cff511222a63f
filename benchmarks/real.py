"""Real and ordinary inputs: small covariance sets, directions, and the paper's own files."""

import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import georce
from benchmarks import algorithm1, datasets, methods, timing
from benchmarks.accuracy import time_georce, true_error
from benchmarks.cases import Case, Records
from benchmarks.markdown import ABSENT, figure, is_right, ratio_cells, table, verdict
from benchmarks.problems import Problem, problem
from benchmarks.timing import Run


class Contest(NamedTuple):
    title: str
    target: float  # the other's time over ours
    rows: int = 0  # that are drawn, if there is no file


COVARIANCES = {
    "eeg": Contest("EEG, 8×8", 1.5),
    "erp": Contest("ERP, 32×32", 1.5),
    "fmri": Contest("fMRI, 28×28", 1.5),
    "ill_conditioned-22": Contest("Ill-conditioned, 22×22", 1.5, 300),
    "ill_conditioned-64": Contest("Ill-conditioned, 64×64", 1.5, 100),
    "ill_conditioned-200": Contest("Ill-conditioned, 200×200", 1.5, 40),
}
GEOMETRIC_MEAN_TARGET, COLD_TARGET = 2, 1.5
SPHERES = {
    "directions-2.100": Contest("S²", 1, 100),
    "directions-2.10000": Contest("S²", 1, 10**4),
    "directions-2.1000000": Contest("S²", 2, 10**6),
    "directions-767.1000": Contest("768 dimensions", 1, 1000),
    "directions-767.100000": Contest("768 dimensions", 1, 10**5),
}
# Where the target is a draw, our checks on the input may cost this much beyond the loop's time.
GRACE_SECONDS = 1e-3
# On the torus and E(2) georce also searches for other geodesics and other minima.
PAPER = {
    "paraboloid": Contest("Paraboloid", 5),
    "hyperbolic_paraboloid": Contest("Hyperbolic paraboloid", 5),
    "fisher_gaussian": Contest("Gaussian family", 5),
    "fisher_cauchy": Contest("Cauchy family", 5),
    "fisher_frechet": Contest("Fréchet family", 5),
    "fisher_pareto": Contest("Pareto family", 5),
    "ellipsoid-10": Contest("E(10)", 5),
    "torus": Contest("Torus", 1),
    "ellipsoid-2": Contest("E(2)", 1),
}
PAPER_ROWS = (100, 1000)
# Our first call may take this many times as long as Algorithm 1's.
FIRST_CALL_TARGET = 4
# Algorithm 1 begins no step after this long, and the ratio is then a lower bound.
CAP_SECONDS = 10
QUICK = ("eeg", "directions-2.10000", "fisher_gaussian")

COLD_SCRIPTS = {
    "georce": "import georce; assert georce.frechet_mean(points, 'spd').status == 'converged'",
    "pyRiemann": "from pyriemann.geometry.mean import mean_riemann; mean_riemann(points, tol=1e-6)",
}


def cases(quick: bool) -> dict[str, Case]:
    found = {}
    for name in COVARIANCES:
        files = (datasets.COVARIANCES[name],) if name in datasets.COVARIANCES else ()
        found[name] = Case(partial(_covariances, name, "pyRiemann"), files=files)
    found["cold"] = Case(_cold_scripts, files=found["eeg"].files)
    found |= {name: Case(partial(_directions, name)) for name in SPHERES}
    for name in PAPER:
        files = tuple(datasets.paper_file(name, rows) for rows in PAPER_ROWS)
        found[name] = Case(partial(_paper, name), files=files)
    for name in datasets.COVARIANCES:
        for peer in methods.INSTALLED_APART:
            measure = partial(_covariances, name, peer)
            found[f"{name}.{methods.slug(peer)}"] = found[name]._replace(measure=measure)
    return {name: found[name] for name in QUICK} if quick else found


def _covariances(name: str, peer: str) -> Iterator[Run]:
    if name in datasets.COVARIANCES:
        points = datasets.covariances(name)
        task = problem(f"covariances-{points.shape[1]}")
    else:
        task = problem(name)
        points = task.draw(COVARIANCES[name].rows)
    if peer in methods.INSTALLED_APART:
        yield methods.measure(peer, task, points)
    else:
        yield from methods.duel(peer, task, points)


def _directions(name: str) -> Iterator[Run]:
    task = problem(name.partition(".")[0])
    points = task.draw(SPHERES[name].rows)
    yield from methods.duel("NumPy loop", task, points)


def _cold_scripts() -> Iterator[Run]:
    """A new interpreter that loads the EEG covariances and finds their mean."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder) / "points.npy", datasets.covariances("eeg"))
        for method, script in COLD_SCRIPTS.items():
            text = f"import numpy; points = numpy.load('points.npy'); {script}"
            call = partial(subprocess.run, [sys.executable, "-c", text], cwd=folder, check=True)
            yield {"method": method, "seconds": timing.warm(call)[1]["seconds"]}


def _paper(name: str) -> Iterator[Run]:
    """Only the first size has a true first call: the second reuses some of its compiled code."""
    task = problem(name)
    jax.devices()  # or the first to be timed would pay for starting JAX
    for rows in PAPER_ROWS:
        points = np.load(datasets.path(datasets.paper_file(name, rows))).astype(float)
        mean, ours = time_georce(task, points, geodesics="georce")
        theirs = _algorithm1(task, points)
        if ours["seconds"] + theirs["seconds"] < timing.ENOUGH_SECONDS / timing.REPEATS:
            ours["seconds"], theirs["seconds"] = timing.in_turns(
                partial(georce.frechet_mean, points, task.space, geodesics="georce"),
                partial(algorithm1.solve, task.metric, points, CAP_SECONDS),
            )
        yield ours | {"method": "georce", "error": true_error(task, points, mean)}
        yield theirs


def _algorithm1(task: Problem, points: np.ndarray) -> Run:
    estimate, run = timing.warm(partial(algorithm1.solve, task.metric, points, CAP_SECONDS))
    error = true_error(task, points, estimate.mean)
    facts = {"points": len(points), "status": estimate.status, "steps": estimate.steps}
    return run | facts | {"method": "Algorithm 1", "error": error}


def _cells(run: Run) -> list[str]:
    error = ABSENT if run.get("error") is None else f"{run['error']:.0e}"
    return [figure(1e3 * run["seconds"]) if run else ABSENT, error]


def _row(contest: Contest, ours: Run, theirs: Run, grace: float = 0) -> list[str]:
    cells = ratio_cells(ours, theirs, contest.target, theirs.get("status") == "capped")
    if grace and contest.target == 1 and ours and theirs and is_right(ours):
        cells[1:] = "1×, within 1 ms", verdict(ours["seconds"] <= theirs["seconds"] + grace)
    rows = f"{ours['points']:,}" if ours else ABSENT
    return [contest.title, rows, *_cells(ours), *_cells(theirs), *cells]


def _contests(other: str, rows: list[list[str]]) -> str:
    times = ("georce, ms", "Error", f"{other}, ms", "Error")
    return table(("Data", "N", *times, "Ratio", "Target", "Verdict"), rows)


def _pair(records: Records, name: str, other: str, **wanted: int) -> tuple[Run, Run]:
    ours, theirs = (records.first(name, method=each, **wanted) for each in ("georce", other))
    return ours, theirs


def _covariance_tables(records: Records) -> list[str]:
    pairs = {name: _pair(records, name, "pyRiemann") for name in COVARIANCES}
    rows = [_row(COVARIANCES[name], *pair) for name, pair in pairs.items()]
    if all(all(pair) for pair in pairs.values()):
        ratio = statistics.geometric_mean(b["seconds"] / a["seconds"] for a, b in pairs.values())
        met = ratio >= GEOMETRIC_MEAN_TARGET and all(is_right(a) for a, _ in pairs.values())
        cells = f"{figure(ratio)}×", f"{GEOMETRIC_MEAN_TARGET}×", verdict(met)
        rows.append(["Geometric mean", *[""] * 5, *cells])
    ours, theirs = _pair(records, "cold", "pyRiemann")
    if ours and theirs:
        ratio = theirs["seconds"] / ours["seconds"]
        cells = f"{figure(ratio)}×", f"{COLD_TARGET}×", verdict(ratio >= COLD_TARGET)
        rows.append(["A whole cold script, EEG", "", *_cells(ours), *_cells(theirs), *cells])
    others = []
    for name in datasets.COVARIANCES:
        for peer in methods.INSTALLED_APART:
            run = records.first(f"{name}.{methods.slug(peer)}")
            ratio_cell = ratio_cells(pairs[name][0], run, None)[0]
            others.append([COVARIANCES[name].title, peer, *_cells(run), ratio_cell])
    return [_contests("pyRiemann", rows), table(("Data", "Peer", "ms", "Error", "Ratio"), others)]


def _paper_tables(records: Records) -> list[str]:
    warm, first = [], []
    for name, contest in PAPER.items():
        pairs = [_pair(records, name, "Algorithm 1", points=rows) for rows in PAPER_ROWS]
        warm += [_row(contest, *pair) for pair in pairs]
        if all(pairs[0]):
            ours, theirs = (run["first_seconds"] for run in pairs[0])
            cells = f"≤ {FIRST_CALL_TARGET}×", verdict(ours <= FIRST_CALL_TARGET * theirs)
            times = figure(ours), figure(theirs), f"{figure(ours / theirs)}×"
            first.append([contest.title, *times, *cells])
    headings = ("Data", "georce, s", "Algorithm 1, s", "Ours over its", "Target", "Verdict")
    return [
        _contests("Algorithm 1", warm),
        f"The first call of a process, compiling included, on {PAPER_ROWS[0]} rows:",
        table(headings, first),
    ]


def report(records: Records) -> str:
    spheres = [
        _row(contest, *_pair(records, name, "NumPy loop"), GRACE_SECONDS)
        for name, contest in SPHERES.items()
    ]
    return "\n\n".join(
        [
            "## Real and ordinary inputs",
            "One core, the median of warm calls, at the default tolerance. Errors are true ones, "
            "as shares of the points' RMS distance. A ratio is the other's time over ours.",
            "### Covariances, against `mean_riemann(tol=1e-6)`",
            *_covariance_tables(records),
            "### Directions, against a Karcher loop in NumPy",
            _contests("Loop", spheres),
            "### The paper's inputs, by GEORCE-FM and by its Algorithm 1",
            *_paper_tables(records),
        ]
    )
