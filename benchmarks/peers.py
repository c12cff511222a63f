"""georce against pyRiemann and geomstats, at equal accuracy."""

from collections.abc import Iterator
from functools import partial
from importlib.metadata import version
from typing import NamedTuple

import numpy as np

from benchmarks import environments, plots, timing
from benchmarks.accuracy import TOLERANCE, time_georce, true_error
from benchmarks.cases import Case, Records
from benchmarks.markdown import RUN_HEADINGS, ratio_cells, run_cells, table
from benchmarks.problems import Problem, problem
from benchmarks.timing import Run


class Contest(NamedTuple):
    title: str
    points: int
    peer: str | None = None
    target: int | None = None
    cap_seconds: int = 90


CONTESTS = {
    "covariances-3": Contest("3×3 covariances", 10**5, "pyRiemann", 2),
    "covariances-8": Contest("8×8 covariances", 10**5, "pyRiemann", 2),
    "covariances-32": Contest("32×32 covariances", 10**4, "pyRiemann", 2),
    "directions-2": Contest("S²", 10**6, "geomstats", 3),
    "directions-100": Contest("S¹⁰⁰", 10**5, "geomstats", 3),
    "custom_paraboloid": Contest("Paraboloid, pull-back metric", 5, "geomstats", 1000),
    "directions-767": Contest("768-dimensional embeddings", 10**5),
    "covariances-64": Contest("64×64 covariances", 2000),
}
QUICK_CONTESTS = {name: CONTESTS[name] for name in ("covariances-3", "directions-2")}
OUR_TOLERANCES = (TOLERANCE, 1e-4, 1e-2)
PEER_TOLERANCES = tuple(10.0**-digits for digits in range(2, 11))


def cases(quick: bool) -> dict[str, Case]:
    found = {}
    for name, contest in (QUICK_CONTESTS if quick else CONTESTS).items():
        found[f"{name}.georce"] = Case(partial(_ours, name, contest))
        if contest.peer:
            found[f"{name}.{contest.peer.lower()}"] = Case(partial(_peer, name, contest))
    return found


def _ours(name: str, contest: Contest) -> Iterator[Run]:
    task = problem(name)
    points = task.draw(contest.points)
    for tol in OUR_TOLERANCES if contest.peer else [TOLERANCE]:
        mean, run = time_georce(task, points, tol)
        yield run | {"error": true_error(task, points, mean)}


def _peer(name: str, contest: Contest) -> Iterator[Run]:
    """Tighten the peer's tolerance until its true error meets ours, then try half a decade back."""
    task, spent = problem(name), 0.0
    points = task.draw(contest.points)
    fit = _pyriemann if contest.peer == "pyRiemann" else partial(_geomstats, task, contest)

    def attempt(tol: float) -> Run:
        mean, run = fit(points, tol)
        error = None if mean is None else true_error(task, points, np.asarray(mean))
        status = "capped" if mean is None else "stop rule"
        return run | {"points": len(points), "tol": tol, "status": status, "error": error}

    for tol in PEER_TOLERANCES:
        yield (run := attempt(tol))
        if _is_accurate(run):
            yield attempt(tol * 10**0.5)
            return
        if (spent := spent + run["seconds"]) >= contest.cap_seconds:
            return


def _is_accurate(run: Run) -> bool:
    return run["error"] is not None and run["error"] <= TOLERANCE


def _pyriemann(points: np.ndarray, tol: float) -> tuple[np.ndarray, Run]:
    from pyriemann.geometry.mean import mean_riemann

    mean_riemann(points[:10], tol=tol)
    mean, run = timing.warm(lambda: mean_riemann(points, tol=tol))
    return mean, run | {"version": version("pyriemann")}


def _geomstats(
    task: Problem, contest: Contest, points: np.ndarray, tol: float
) -> tuple[list[float] | None, Run]:
    # Only a pull-back metric needs derivatives. NumPy is the faster back end for the rest.
    kind, backend = ("sphere", "numpy") if task.oracle else ("paraboloid", "autograd")
    given = "benchmarks.geomstats_fit", kind, points, tol, contest.cap_seconds
    return environments.fit("geomstats", *given, GEOMSTATS_BACKEND=backend)


def report(records: Records) -> str:
    rows, ratios, panels = [], [], {}
    for name, contest in (QUICK_CONTESTS if records.quick else CONTESTS).items():
        ours = records.first(f"{name}.georce")
        rows.append([contest.title, f"georce, tol {TOLERANCE:.0e}", *run_cells(ours)])
        if not contest.peer:
            continue
        runs = records.runs(f"{name}.{contest.peer.lower()}")
        accurate = sorted(filter(_is_accurate, runs), key=lambda run: run["seconds"])
        theirs = next(iter(accurate or runs[::-1]), {})
        method = f" {theirs['version']}, tol {theirs['tol']:.0e}" if theirs else ""
        rows.append(["", contest.peer + method, *run_cells(theirs)])
        cells = ratio_cells(ours, theirs, contest.target, bound=not accurate)
        ratios.append([f"{contest.title}, against {contest.peer}", *cells])
        panels[contest.title] = {"georce": records.runs(f"{name}.georce"), contest.peer: runs}
    plots.time_against_error(panels, records.folder.with_name("peers-error.png"))
    return "\n\n".join(
        [
            "## Against pyRiemann and geomstats",
            "One core, warm, with our default settings. A peer has the loosest tolerance, to half "
            f"a decade, at which its true error is at most {TOLERANCE:.0e} of the points' RMS "
            "distance. Where it ran out of time before that, the ratio is a lower bound.",
            table(("Data", "Method", *RUN_HEADINGS), rows),
            table(("Comparison", "Measured", "Target", "Verdict"), ratios),
            "![Time against error](peers-error.png)",
        ]
    )
