"""Finding invalid rows, saying what is wrong with them, and summing the rest."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from georce.errors import InputError
from georce.storage.options import ReadOptions
from georce.storage.rows.raw import Defect, NoRowsError, Origin, RawRows, Schema
from georce.storage.source import Expectation, Skipped, Source

# A message shows this many coordinates of a point, and characters of a value.
SHOWN_COORDINATES = 9
SHOWN_CHARACTERS = 200
# A second pass over this many values finds them in the processor's cache.
CACHED_VALUES = 2**16
# Up to here the start of a reduction costs more than its work, and argmin starts faster than min.
FEW_VALUES = 2**10
# Starts the reason of a row whose numbers are sound, but which the manifold refuses.
OFF_MANIFOLD = "the point "
# Starts the note on the rows that do not meet the condition.
FILTERED = "data.where leaves out"


@dataclass(frozen=True)
class Faults:
    """The invalid rows among `raw`."""

    raw: RawRows
    schema: Schema
    mask: np.ndarray
    refusals: list[tuple[np.ndarray, str]]  # the manifold's, over all of the rows
    expect: Expectation

    def records(self) -> Iterator[Skipped]:
        """One record for each invalid row, in order."""
        for row in np.flatnonzero(self.mask).tolist():
            column, value, reason, _ = self._defect(row)
            yield Skipped(self.raw.origin.name, self.raw.line(row), column, value, reason)

    def error(
        self, locate: Callable[[int], str] | None = None, may_skip: bool = True
    ) -> InputError:
        """The error for the first invalid row. `locate` names its place, if the origin cannot."""
        row = int(self.mask.argmax())
        column, value, reason, remedy = self._defect(row)
        place = locate(row) if locate else self.raw.origin.place(self.raw.line(row))
        if column:
            place += f", {'columns' if ', ' in column else 'column'} {column}"
        advice = "Correct the row, or set on_invalid to skip to leave such rows out." * may_skip
        if reason.startswith(OFF_MANIFOLD) and (cause := self._misreading()):
            reason, advice = reason.partition(". ")[0], cause  # any other advice would hide it
        cause = f"{place}, value {value!r}: {reason.rstrip('.')}."
        return InputError(" ".join(filter(None, [cause, remedy, advice])))

    def _misreading(self) -> str | None:
        points, explain = self.raw.points, self.expect.misreading
        if explain is None or len(self.schema.point_shape) > 1:
            return None
        return explain(points[np.isfinite(points).all(axis=1)], self.schema.names)

    def _defect(self, row: int) -> Defect:
        raw, schema = self.raw, self.schema
        point = raw.points[row]
        for refused, reason in self.refusals:
            if refused[row]:
                return Defect(_listed(schema.columns or ()), _listed(point), OFF_MANIFOLD + reason)
        if raw.defect and (defect := raw.defect(row)):
            return defect._replace(value=defect.value[:SHOWN_CHARACTERS])
        finite = np.isfinite(point)
        if raw.weights is None or not finite.all():
            position = int(finite.argmin())
            return Defect(schema.coordinate(position), *_not_finite(point[position]))
        weight = raw.weights[row]
        if np.isfinite(weight):
            return Defect(schema.weights or "", str(weight), "the weight is negative")
        return Defect(schema.weights or "", *_not_finite(weight, "weight"))


def _not_finite(value: float, noun: str = "value") -> tuple[str, str]:
    return str(value), f"the {noun} is {'missing or NaN' if np.isnan(value) else 'infinite'}"


def _listed(items: np.ndarray | tuple[str, ...]) -> str:
    shown = ", ".join(str(item) for item in items[:SHOWN_COORDINATES])
    return shown + (", …" if len(items) > SHOWN_COORDINATES else "")


def value_range(points: np.ndarray, skipped: np.ndarray | None = None) -> tuple[float, float]:
    """The least and the greatest coordinate of the rows that are kept; NaN if they hold one."""
    points = points if skipped is None else points[~skipped]
    step = max(1, CACHED_VALUES // points.shape[1])
    if not len(points):
        return np.inf, -np.inf
    if points.size <= FEW_VALUES:
        return points.item(points.argmin()), points.item(points.argmax())
    if len(points) <= step:
        return float(points.min()), float(points.max())
    parts = (points[start : start + step] for start in range(0, len(points), step))
    ranges = np.array([(part.min(), part.max()) for part in parts])
    return float(ranges.min()), float(ranges.max())


def find_faults(
    raw: RawRows, schema: Schema, expect: Expectation, known_finite: bool = False
) -> Faults | None:
    """The rows that are not finite, have a bad weight or are off the manifold; None if none is."""
    points, weights, check = raw.points, raw.weights, expect.check
    mask = np.zeros(len(points), bool)
    if not known_finite and not (finite := np.isfinite(points)).all():
        mask = ~finite.all(axis=1)
    if weights is not None:
        mask |= ~((weights >= 0) & (weights < np.inf))
    refusals, n_unsound = [], np.count_nonzero(mask)
    if check is not None and n_unsound < len(points):
        sound = ~mask if n_unsound else slice(None)
        for refused, reason in check(points[sound].reshape(-1, *schema.point_shape)):
            if np.count_nonzero(refused):
                among_all = np.zeros(len(points), bool)
                among_all[sound] = refused
                refusals.append((among_all, reason))
                mask |= among_all
    return Faults(raw, schema, mask, refusals, expect) if n_unsound or refusals else None


def require_valid_rows(
    source: Source, numbers: np.ndarray, points: np.ndarray, expect: Expectation
) -> None:
    """Check some rows of a store, which may have been made for another manifold or for none."""
    rows = np.flatnonzero(~np.isnan(points[:, 0]))
    schema = Schema(source.point_shape, columns=tuple(source.columns or ()) or None)
    if faults := find_faults(RawRows(Origin(""), rows, points[rows]), schema, expect):
        raise faults.error(lambda row: source.locate(int(numbers[rows[row]])))


def blank(
    points: np.ndarray, weights: np.ndarray | None, skipped: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Copies in which the skipped rows have NaN coordinates and weight 0."""
    points = points.copy()
    points[skipped] = np.nan
    return points, np.where(skipped, 0.0, 1.0 if weights is None else weights)


def block_totals(
    points: np.ndarray, weights: np.ndarray | None, skipped: np.ndarray | None, block_rows: int
) -> np.ndarray:
    """For each block, Σ w and then Σ w·point over the rows that are kept: (blocks, 1 + width)."""
    if skipped is not None:
        points, weights = blank(points, weights, skipped)
        points[skipped] = 0
    ones = np.ones(min(block_rows, len(points)))
    starts = range(0, len(points), block_rows)
    totals = np.empty((len(starts), 1 + points.shape[1]))
    with np.errstate(over="ignore", invalid="ignore"):
        for total, start in zip(totals, starts, strict=True):
            block = points[start : start + block_rows]
            part = ones[: len(block)] if weights is None else weights[start : start + block_rows]
            total[0] = len(block) if weights is None else part.sum()
            total[1:] = part @ block
    return totals


def require_mass(
    name: str, n_rows: int, n_skipped: int, totals: np.ndarray, first: Skipped | None
) -> None:
    """Refuse data that has no mean. `first` is the first skipped row, if there is one."""
    if n_rows == 0:
        raise NoRowsError(name)
    if first is not None and n_skipped == n_rows:
        raise InputError(
            f"All {n_rows:,} rows of {name} are invalid. The first has the value "
            f"{first.value!r}: {first.reason.rstrip('.')}. Check the columns and the coordinates."
        )
    with np.errstate(over="ignore", invalid="ignore"):
        overall = totals.sum(axis=0)
    if not np.isfinite(overall).all():
        raise InputError(f"The numbers in {name} are too large to add up. Scale them down.")
    if overall[0] == 0:
        raise InputError(f"All weights in {name} are zero. At least one must be positive.")


def on_filtered(n_filtered: int, n_left: int, options: ReadOptions) -> list[str]:
    """The note that counts the rows which `data.where` has left out."""
    if options.where is None:
        return []
    return [f"{FILTERED} {n_filtered:,} of {n_filtered + n_left:,} rows: {options.where}"]
