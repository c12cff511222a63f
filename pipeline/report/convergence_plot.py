"""The picture of a run's convergence."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

Rows = Sequence[Mapping[str, Any]]


def convergence_figure(history: Rows) -> Figure:
    """The error estimate and the step against their target, and the energy, by round."""
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    errors, energy = figure.subplots(1, 2, sharex=True)
    _draw(errors, history, "error_estimate", "error estimate", marker="o", color="#1f5fa8")
    _draw(errors, history, "step", "step", marker=".", color="#d98324")
    _draw(errors, history, "target", "target", marker="_", linestyle="--", color="#555555")
    if errors.lines:
        errors.set_yscale("log")
        errors.legend(frameon=False)
    _draw(energy, history, "energy", "energy", marker="o", color="#1f5fa8")
    for axes, title in ((errors, "Distance to the exact mean"), (energy, "Energy")):
        axes.set_title(title, loc="left")
        axes.set_xlabel("round")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
    return figure


def convergence_png(history: Rows) -> bytes:
    buffer = io.BytesIO()
    convergence_figure(history).savefig(buffer, format="png", dpi=120)
    return buffer.getvalue()


def _draw(axes: Axes, history: Rows, name: str, label: str, **style: Any) -> None:
    rows = [row for row in history if row[name]]  # a logarithmic axis has no place for 0
    if rows:
        axes.plot([row["round"] for row in rows], [row[name] for row in rows], label=label, **style)
