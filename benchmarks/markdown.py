"""Tables, and the figures in them. What was not measured is a dash."""

from collections.abc import Iterable, Sequence

from benchmarks.timing import Run

ABSENT = "–"
RUN_HEADINGS = (
    "N", "Seconds", "CPU seconds", "Points/s", "True error", "Compile, s", "Peak MB", "Outcome",
)  # fmt: skip


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def figure(value: float | None) -> str:
    """Three significant digits, without an exponent."""
    if value is None:
        return ABSENT
    return f"{float(f'{value:.3g}'):,.0f}" if value >= 99.95 else f"{value:.3g}"


def speed(run: Run) -> float:
    return run["points"] / run["seconds"]


def run_cells(run: Run) -> list[str]:
    if not run:
        return [ABSENT] * len(RUN_HEADINGS)
    error = run.get("error")
    return [
        f"{run['points']:,}",
        figure(run["seconds"]),
        figure(run["cpu_seconds"]),
        ("< " if run["status"] == "capped" else "") + figure(speed(run)),
        ABSENT if error is None else f"{error:.1e}",
        figure(run.get("compile_seconds") or None),
        figure(run["memory"] / 1e6),
        run["status"],
    ]


def verdict(met: bool) -> str:
    return "met" if met else "**missed**"


def ratio_cells(ours: Run, theirs: Run, target: float | None, bound: bool = False) -> list[str]:
    """Ratio, target and verdict. With `bound`, the other needed more time than it was given."""
    wanted = f"{target:,}×" if target else ABSENT
    if not ours or not theirs:
        return [ABSENT, wanted, ABSENT]
    ratio = speed(ours) / speed(theirs)
    shown = f"{'> ' * bound}{figure(ratio)}×"
    if target is None:
        return [shown, wanted, ABSENT]
    if not is_right(ours):
        return [shown, wanted, "**missed**: not converged to tol"]
    return [shown, wanted, "not shown" if bound and ratio < target else verdict(ratio >= target)]


def is_right(ours: Run) -> bool:
    """No speed counts unless the answer is within the tolerance that was asked for."""
    error = ours.get("error")
    return ours["status"] == "converged" and error is not None and error <= ours["tol"]
