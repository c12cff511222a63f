"""A run's metrics, round by round."""

from collections.abc import Mapping
from typing import TypedDict, cast


class HistoryRow(TypedDict):
    """One finished round, as JSON. The keys are the columns of history.csv; None is unknown.

    Further keys, `mean/NAME`, hold the coordinates of a single mean.
    """

    round: int
    time: float  # seconds since 1970
    phase: str
    energy: float | None
    step: float | None
    error_estimate: float | None
    target: float | None
    alpha: float | None
    rows_read: int
    rows_per_second: float
    V_norm: float | None
    W_min: float | None
    W_max: float | None
    geodesic_error: float | None
    eta_seconds: float | None


def parse_row(cells: Mapping[str, str]) -> HistoryRow:
    """A row of history.csv, in which an empty cell is None."""
    kinds = {"round": int, "rows_read": int, "phase": str}
    values = {name: kinds.get(name, float)(text) if text else None for name, text in cells.items()}
    return cast(HistoryRow, values)
