"""Results and lists in words, for a terminal or a log."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import zip_longest
from typing import TYPE_CHECKING, Any

import numpy as np
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from georce.pipeline.groups import Groups, own_names
from georce.pipeline.report import figures
from georce.pipeline.result import MINIMA, Result
from georce.pipeline.run import run_folder
from georce.storage.redaction import printable
from georce.storage.source import GAPS

if TYPE_CHECKING:
    from georce.geometry.entries import Entry

# What fits on one screen beside the rest. The run folder has everything.
GROUPS_SHOWN = 10
NUMBERS_SHOWN = 9
LISTED = 5

_HEADLINES = {
    "converged": ("Converged", "bold green"),
    "not_unique": ("The mean is not unique", "bold yellow"),
    "not_converged": ("Not converged", "bold red"),
}
_MINIMA: dict[str | None, str] = {
    "proved": "no point is lower",
    "searched": "several starts found none lower, which is not a proof",
    "local": "a lower one is likely",
}
_METHODS = {"georce": "GEORCE-FM geodesics", "closed_form": "closed-form geodesics"}


def print_summary(
    result: Result,
    seconds: float | None,
    link: str | None = None,
    ui_command: str | None = None,
    outlook: str | None = None,
) -> None:
    """Print the answer, how far it can be trusted, and where the rest of it is."""
    console = Console(soft_wrap=True, highlight=False)
    headline, reason = verdict(result)
    console.print(Text.assemble("\n", (headline, _HEADLINES[result.status][1]), f" {reason}"))
    lines = [*facts(result, seconds), *_places(result)]
    if outlook:
        lines.insert(0, ("state", outlook))
    if link:
        lines.append(("MLflow", link))
        if ui_command:
            lines.append(("", f"opens once `{ui_command}` is running"))
    for label, text in lines:
        console.print(Text.assemble((f"  {label:<12}", "dim"), printable(text)))
    if result.table:
        console.print()
        console.print(_groups_table(result.table, result.statistic), soft_wrap=False)


def print_table(rows: Sequence[Mapping[str, Any]], columns: Sequence[str]) -> None:
    table = Table(
        *(Column(Text(name)) for name in columns),
        box=None,
        header_style="dim",
        padding=(0, 0, 0, 2),
    )
    for row in rows:
        cells = ("" if row.get(name) is None else row[name] for name in columns)
        texts = (f"{each:.6g}" if isinstance(each, float) else str(each) for each in cells)
        table.add_row(*(Text(printable(each)) for each in texts))
    console = Console(highlight=False)
    console.width = max(console.width, 240)  # a figure that is cut short is of no use
    console.print("", table)


def verdict(result: Result) -> tuple[str, str]:
    """The status and its reason, as two sentences."""
    is_applied = "applied" in result.details and result.status == "converged"
    return "Applied." if is_applied else f"{_HEADLINES[result.status][0]}.", _sentence(
        result.reason
    )


def facts(result: Result, seconds: float | None = None) -> list[tuple[str, str]]:
    """Labels and texts. A text without a label continues the one before."""
    return [*_answer(result), *_statistics(result), *_work(result, seconds)]


def print_catalogue(entries: Sequence[Entry]) -> None:
    """Print each manifold with its coordinates, its parameters and an example of a point."""
    console = Console(soft_wrap=True, highlight=False)
    for entry in entries:
        console.print(Text.assemble((entry.name, "bold"), f": {entry.metric}"))
        traits = {
            "coords": ", ".join(entry.coords),
            "parameters": entry.parameters,
            "a point": entry.example,
        }
        for label, text in traits.items():
            if text:
                console.print(Text.assemble((f"  {label:<12}", "dim"), text))
    console.print(
        "\nThe first coords are the default. Every Riemannian manifold also takes `wind`.",
        markup=False,
    )


def _answer(result: Result) -> Iterator[tuple[str, str]]:
    if result.mean is not None and result.variance is not None:
        if result.mean.ndim == 2 and result.mean.size <= NUMBERS_SHOWN:
            width = 32 if np.iscomplexobj(result.mean) else 17
            rows = [
                "".join(f"{value:< {width}.8g}" for value in row).rstrip() for row in result.mean
            ]
            yield from zip_longest([result.statistic], rows, fillvalue="")
        else:
            rest = f", in {run_folder.RESULT}" * (result.mean.size > NUMBERS_SHOWN)
            yield result.statistic, _point(result.mean, result.columns) + rest
        yield from _matrix(result.mean)
        yield "variance", f"{result.variance:.8g} (RMS distance {math.sqrt(result.variance):.6g})"
    if result.clusters and (variance := result.clusters["variance"]) is not None:
        yield "variance", f"{variance:.8g} within clusters (RMS distance {math.sqrt(variance):.6g})"
    if "applied" in result.details:
        if result.variance is not None:
            yield "distance", f"RMS {math.sqrt(result.variance):.6g}"
        yield "means", f"from {run_folder.RunFolder(result.applied['run']).shown}"
        return
    known = math.isfinite(result.error_estimate)
    worst = " in the worst group" if result.table else ""
    yield "error", f"about {result.error_estimate:.1e}{worst} (numerical)" if known else "unknown"
    # A run that has not converged may not have looked for other minima yet.
    is_open = (result.status, result.minimum) == ("not_converged", "local") and not result.table
    if result.minimum is not None and not is_open:
        yield "minimum", minimum_in_words(result)


def minimum_in_words(result: Result) -> str:
    """How sure it is that no point is lower or, with groups, of how many that is known."""
    if not result.table or result.clusters:
        return f"{result.minimum}: {_MINIMA[result.minimum]}"
    tally = result.table.overview.counts("minimum")
    return ", ".join(f"{kind} in {counted(tally[kind], 'group')}" for kind in MINIMA if tally[kind])


def _matrix(mean: np.ndarray) -> Iterator[tuple[str, str]]:
    """What there is to say of a matrix that is too large to print."""
    if mean.ndim != 2 or mean.size <= NUMBERS_SHOWN:
        return
    if (values := figures.eigenvalues(mean)) is None:
        yield "first row", _some([f"{value:.6g}" for value in mean[0]])
        return
    yield "diagonal", _some([f"{value:.4g}" for value in np.diag(mean).real], NUMBERS_SHOWN)
    rest = f"log-determinant {np.log(values).sum():.6g}"
    if len(values) < len(mean):
        rest = f"rank {len(values)}, to rounding"
    yield "eigenvalues", f"{values[0]:.4g} down to {values[-1]:.4g}; {rest}"
    row, column, value = figures.strongest_correlation(mean)
    yield "correlation", f"strongest {value:.3f}, between {row} and {column}, counted from 0"


def _statistics(result: Result) -> Iterator[tuple[str, str]]:
    for name, describe in (("confidence", _region), ("pga", _principal_geodesics)):
        if name not in result.details:
            continue
        if result.table:
            found = sum(entry is not None for entry in result.details[name])
            yield name, f"for {counted(found, 'group')}, in {run_folder.RESULT}"
        else:
            yield name, describe(result.details[name])
    if result.outliers:
        rows = (f"{each['row']} ({each['distance']:.4g})" for each in result.outliers[:LISTED])
        yield "farthest", f"rows {', '.join(rows)}, counted from 0"
        held = "clusters and distances" if result.clusters else "distances and logarithms"
        if "applied" not in result.details:
            yield "per point", f"{held} in {run_folder.POINTS}"


def _region(region: Mapping[str, Any] | None) -> str:
    if region is None:
        return "no region: there are too few points, or the minimum is not a sharp one"
    return f"the {100 * region['level']:g}% region reaches {region['radius']:.3g} (sampling error)"


def _principal_geodesics(pga: Mapping[str, Any] | None) -> str:
    if pga is None:
        return "none: a logarithm at the mean was not found"
    shares = _some([f"{share:.1%}" for share in pga["explained"]])
    return f"the principal geodesics explain {shares} of the variance"


def _work(result: Result, seconds: float | None) -> Iterator[tuple[str, str]]:
    coords = f" ({result.coords})" if result.coords else ""
    noun = "cluster" if result.clusters else "group"
    groups = f" in {counted(len(result.table), noun)}" if result.table else ""
    yield "data", f"{counted(result.n_points, 'point')}{groups} on {result.manifold}{coords}"
    if result.columns:
        yield "columns", _some(result.columns, NUMBERS_SHOWN)
    for note in result.notes:
        yield "note", note
    if result.n_skipped:
        listed = "" if any(GAPS in note for note in result.notes) else f", see {run_folder.SKIPPED}"
        yield "skipped", counted(result.n_skipped, "invalid row") + listed
    sample = "" if result.all_rows_read else " (a sample: some rows were never read)"
    yield "method", f"{result.method}, with {_METHODS.get(result.geodesics, result.geodesics)}"
    rounds = counted(result.rounds, "round")
    time = "" if seconds is None else f", {seconds:,.1f} s"
    yield "work", f"{rounds}, {counted(result.rows_read, 'row')} read{sample}{time}"


def _places(result: Result) -> Iterator[tuple[str, str]]:
    if result.folder:
        folder = run_folder.RunFolder(result.folder)
        yield "folder", folder.shown
        if folder.has(run_folder.POINTS_TABLE):
            yield "table", f"{folder.shown}/{run_folder.POINTS_TABLE}"
        if folder.has(run_folder.REPORT):
            yield "report", f"{folder.shown}/{run_folder.REPORT}"


def _groups_table(groups: Groups, statistic: str) -> Table:
    """The groups in trouble first, and then the largest."""
    table = Table(box=None, header_style="dim", padding=(0, 0, 0, 2), caption_justify="left")
    for name in ("group", "points", statistic, "variance", "status"):
        table.add_column(name, justify="right" if name == "points" else "left", overflow="fold")
    for group in groups.take(groups.ranked(GROUPS_SHOWN)):
        variance = "" if math.isnan(group.variance) else f"{group.variance:.4g}"
        cells = (group.label, f"{group.n_points:,}", _point(group.mean), variance)
        table.add_row(*(Text(printable(cell)) for cell in (*cells, group.status)))
    if len(groups) > GROUPS_SHOWN:
        table.caption = Text(f"  and {len(groups) - GROUPS_SHOWN:,} more in {run_folder.GROUPS}")
    return table


def _point(point: np.ndarray, columns: Sequence[str] | None = None) -> str:
    if np.isnan(point).all():
        return "none"
    if point.ndim > 1:
        trace = "" if figures.eigenvalues(point) is None else f" of trace {point.trace().real:.6g}"
        return f"{'×'.join(str(size) for size in point.shape)} matrix{trace}"
    numbers = [f"{value:.8g}" for value in point]
    if len(names := own_names(columns)) == len(numbers):
        return _some([" = ".join(pair) for pair in zip(names, numbers, strict=True)], NUMBERS_SHOWN)
    return f"[{_some(numbers, NUMBERS_SHOWN)}]"


def _some(items: Sequence[Any], limit: int = LISTED) -> str:
    shown = ", ".join(str(item) for item in items[:limit])
    return shown if len(items) <= limit else f"{shown}, ... ({len(items):,} in all)"


def counted(count: int, noun: str) -> str:
    """A count with its noun, as in "1 row" and "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _sentence(text: str) -> str:
    return printable(text[:1].upper() + text[1:].rstrip(".") + ".")
