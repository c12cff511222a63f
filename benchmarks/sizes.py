"""Our time and each peer's against the number of points, from ten to ten million."""

from collections.abc import Iterator
from functools import partial
from math import prod

import psutil

from benchmarks import methods, plots
from benchmarks.cases import Case, Records
from benchmarks.markdown import ABSENT, figure, table
from benchmarks.problems import problem
from benchmarks.timing import Run

ON_SPHERES = ("georce", "NumPy loop", "morphomatics")
ON_COVARIANCES = ("georce", "pyRiemann", "pyRiemann on torch", "morphomatics")
PANELS = {
    "directions-2": ("S²", ON_SPHERES),
    "directions-767": ("768 dimensions", ON_SPHERES),
    "covariances-3": ("3×3 covariances", ON_COVARIANCES),
    "covariances-8": ("8×8 covariances", ON_COVARIANCES),
    "covariances-32": ("32×32 covariances", ON_COVARIANCES),
}
QUICK_PANELS = {"directions-2": ("S²", ON_SPHERES[:2])}
SIZES = tuple(10**digits for digits in range(1, 8))
QUICK_SIZES = SIZES[:5]
# A method goes on to ten times the points only while that should take less than this.
CAP_SECONDS = 20
# Peers and the oracle hold up to about this many arrays as large as the data.
COPIES = 10


def cases(quick: bool) -> dict[str, Case]:
    sizes = QUICK_SIZES if quick else SIZES
    return {
        f"{name}.{methods.slug(method)}": Case(partial(_climb, name, method, sizes))
        for name, (_, compared) in (QUICK_PANELS if quick else PANELS).items()
        for method in compared
    }


def _climb(name: str, method: str, sizes: tuple[int, ...]) -> Iterator[Run]:
    task = problem(name)
    row_bytes = 8 * prod(task.draw(1).shape)
    for n in sizes:
        if COPIES * n * row_bytes > psutil.virtual_memory().available:
            return
        yield (run := methods.measure(method, task, task.draw(n)))
        if 10 * run["seconds"] > CAP_SECONDS:
            return


def report(records: Records) -> str:
    rows, panels, sizes = [], {}, QUICK_SIZES if records.quick else SIZES
    for name, (title, compared) in (QUICK_PANELS if records.quick else PANELS).items():
        panels[title] = {each: records.runs(f"{name}.{methods.slug(each)}") for each in compared}
        for method, runs in panels[title].items():
            times = {run["points"]: 1e3 * run["seconds"] for run in runs}
            errors = [float("inf") if run["error"] is None else run["error"] for run in runs]
            worst = f"{max(errors):.0e}" if errors else ABSENT
            rows.append([title, method, *(figure(times.get(n)) for n in sizes), worst])
    plots.time_against_size(panels, records.folder.with_name("sizes.png"))
    return "\n\n".join(
        [
            "## Time against N",
            "Milliseconds on one core: the median of warm calls, at a tolerance of 1e-6. A line "
            f"ends where the next size would take over {CAP_SECONDS} s, or too much memory.",
            table(("Data", "Method", *(f"{n:,}" for n in sizes), "Worst error"), rows),
            "![Time against N](sizes.png)",
        ]
    )
