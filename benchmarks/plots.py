"""Time against error, and time against the number of points."""

from collections.abc import Mapping, Sequence
from math import ceil
from pathlib import Path

from benchmarks.timing import Run

# For each problem, the runs of each method.
Panels = Mapping[str, Mapping[str, Sequence[Run]]]

COLUMNS = 3
OUR_COLOUR, OTHER_COLOURS = "#c2410c", ("#475569", "#2563eb", "#059669")
# Errors under this are rounding, in the mean or in the oracle, and zero has no logarithm.
SMALLEST_ERROR = 1e-13


def time_against_error(panels: Panels, path: Path) -> None:
    _draw(panels, "error", ("true error ÷ RMS distance", "seconds a point"), path)


def time_against_size(panels: Panels, path: Path) -> None:
    _draw(panels, "points", ("points", "seconds"), path)


def _draw(panels: Panels, key: str, labels: tuple[str, str], path: Path) -> None:
    from matplotlib.figure import Figure

    drawn = {
        title: lines
        for title, methods in panels.items()
        if (lines := {name: xy for name, runs in methods.items() if (xy := _line(runs, key))})
    }
    columns = min(COLUMNS, max(len(drawn), 1))
    rows = max(ceil(len(drawn) / columns), 1)
    figure = Figure(figsize=(4 * columns, 3 * rows), layout="constrained")
    for place, (title, lines) in enumerate(drawn.items(), 1):
        axes = figure.add_subplot(rows, columns, place)
        others = [name for name in panels[title] if name != "georce"]
        for name, line in lines.items():
            colour = OUR_COLOUR if name == "georce" else OTHER_COLOURS[others.index(name)]
            axes.loglog(*zip(*line, strict=True), "o-", label=name, color=colour)
        axes.set(title=title, xlabel=labels[0], ylabel=labels[1])
        axes.grid(alpha=0.3)
        axes.legend()
    figure.savefig(path, dpi=110)


def _line(runs: Sequence[Run], key: str) -> list[tuple[float, float]]:
    finished = [run for run in runs if run.get(key) is not None and run["status"] != "capped"]
    if key == "points":
        return sorted((run["points"], run["seconds"]) for run in finished)
    return sorted(
        (max(run["error"], SMALLEST_ERROR), run["seconds"] / run["points"]) for run in finished
    )
