"""A result as MLflow shows it: metrics to compare runs by, tables, and a description."""

import csv
import io
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from georce.pipeline.groups import Groups, own_names
from georce.pipeline.report import figures, summary
from georce.pipeline.result import Result
from georce.storage.redaction import printable

MEAN_TABLE, GROUPS_TABLE = "mean.csv", "groups.csv"

# Each metric is a chart, and a column in a comparison. This holds a 4×4 matrix.
MOST_METRICS = 16
# As many numbers and groups as a browser shows with ease. The run folder's table has them all.
MOST_TABLE_NUMBERS, MOST_TABLE_GROUPS = 10**5, 10**4
# A metric's name may have 250 characters, and a chart's title shows about this many.
NAME_CHARACTERS = 40


def metrics(result: Result) -> dict[str, float]:
    """The mean's coordinates or, if they are many, a few figures of it."""
    if result.table:
        return {"n_groups_converged": result.table.overview.counts("status")["converged"]}
    if result.mean is None:
        return {name: result.applied[name] for name in ("n_unknown", "n_unreached")}
    names, values = _names(result, result.mean), _numbers(result.mean)
    found = dict(zip(names, values, strict=True)) if len(values) <= MOST_METRICS else {}
    if not found or figures.eigenvalues(result.mean) is not None:
        found |= figures.key_figures(result.mean)
    return {f"mean/{name}": value for name, value in found.items()}


def tables(result: Result) -> dict[str, str]:
    """The mean, or those of the groups, as CSV, which MLflow shows as a table."""
    if result.mean is not None:
        rows = zip(_names(result, result.mean), _numbers(result.mean), strict=True)
        return {MEAN_TABLE: _csv(("coordinate", "value"), rows)}
    if not result.table:
        return {}
    groups = result.table.take(np.arange(_groups_listed(result.table)))
    others = ("variance", "n_points", "status", "minimum", "error_estimate")
    names = _names(result, groups[0].mean)
    lines = (
        [group.label, *_numbers(group.mean), *(getattr(group, name) for name in others)]
        for group in groups
    )
    return {GROUPS_TABLE: _csv(("group", *(f"mean/{name}" for name in names), *others), lines)}


def description(result: Result, title: str) -> str:
    """Markdown: what the terminal's summary says."""
    facts = list(summary.facts(result))
    if result.table:
        listed = _groups_listed(result.table)
        some = "" if listed == len(result.table) else f" of the first {listed:,} groups"
        facts.insert(0, (f"{result.statistic}s", f"in the artifact {GROUPS_TABLE}{some}"))
    lines = [f"**{_escaped(title)}.** {_escaped(' '.join(summary.verdict(result)))}\n"]
    for label, text in facts:
        if label:
            lines.append(f"- **{label}**: {_escaped(text)}")
        else:  # a further row of a matrix
            lines[-1] += f"; {_escaped(text)}"
    return "\n".join(lines)


def _groups_listed(groups: Groups) -> int:
    fitting = max(1, MOST_TABLE_NUMBERS // groups.take([0])[0].mean.size)
    return min(len(groups), fitting, MOST_TABLE_GROUPS)


def _numbers(point: np.ndarray) -> list[float]:
    parts = np.stack([point.real, point.imag], -1) if np.iscomplexobj(point) else point
    return parts.ravel().tolist()


def _names(result: Result, point: np.ndarray) -> list[str]:
    """The columns' names if MLflow can take them, or else positions, which sort as text."""
    digits = len(str(max(point.shape) - 1))
    names = ["_".join(f"{i:0{digits}}" for i in index) for index in np.ndindex(point.shape)]
    if result.coords == "latlon" and point.size == 2:
        names = ["latitude", "longitude"]  # whatever the file calls them, so that runs compare
    elif columns := own_names(result.columns):
        tidy = [re.sub(r"[^\w-]+", "_", n).strip("_")[:NAME_CHARACTERS] for n in columns]
        # Some of MLflow's databases ignore case.
        if len({name.lower() for name in tidy if name}) == len(tidy) == math.prod(point.shape):
            names = tidy
    if np.iscomplexobj(point):
        return [f"{name}_{part}" for name in names for part in ("real", "imag")]
    return names


def _csv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *rows])
    return text.getvalue()


def _escaped(text: str) -> str:
    """Names from the data are text, and never a link, an image or HTML."""
    text = " ".join(printable(text).split())
    return re.sub(r"[&<>\[\]\\`*_~|]", lambda mark: f"&#{ord(mark[0])};", text)
