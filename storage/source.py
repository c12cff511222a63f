"""What the rest of the product knows about stored points: blocks of rows, and their totals."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

Check = Callable[[np.ndarray], list[tuple[np.ndarray, str]]]
"""Takes finite points of shape (n, *point_shape); gives (mask of bad rows, reason) pairs.

A reason completes the sentence "the point ...". Several threads may call a check at once.
"""

# Starts the notes that the user must see, whether or not a summary is shown.
WARNING = "Warning: "
# Starts the note of a store that is read without its latest rows.
GROWN = "The store has grown"
# Ends the note that counts the invalid values along an axis, which are not listed.
GAPS = "are gaps, each left out of its own mean."
# The names, in per-point output, of what `Source.origins` gives.
ORIGINS = ("file", "line")

# A check is fitted to so many rows from each of so many stretches, found among the third number.
# Of 64 singular rows, rounding leaves half so on average, and a quarter all but surely.
WITNESSES, STRETCHES, LOOKED_AT = 8, 8, 128


@dataclass(frozen=True)
class Expectation:
    """What a manifold asks of its points.

    `check` raises `InputError` itself when the shape of a point cannot be right. `roles` names
    the columns where their order matters, like ("latitude", "longitude") or ("x", "y", "z", "w").
    """

    check: Check | None = None
    roles: tuple[str, ...] | None = None
    manifold: str = ""
    coords: str | None = None
    angle_unit: str | None = None  # "degrees" or "radians", if every coordinate is an angle
    other_unit: str = ""  # how the user chooses the other of the two, if that can be done
    sequence: str = ""  # of Euler angles
    takes_complex: bool = False  # if so, a complex point gains a last axis: real, imaginary
    symmetry: str = ""  # of a crystal
    curvature: float | None = None  # of a Poincaré ball other than the unit one
    meanings: tuple[str, ...] = ()  # of the columns in words, or of the first, if order matters
    factors: tuple[tuple[int | None, "Expectation"], ...] = ()  # of a product, with their widths
    # Given rows (n, width) and the names of their columns, says how they seem to be meant instead.
    misreading: Callable[[np.ndarray, Sequence[str]], str | None] | None = None
    may_hide_misreading: bool = False  # whether such rows can pass the check
    # Given some points from all over the data, the check that all must pass, if it depends on them.
    fit: Callable[[np.ndarray], Check] | None = None
    # Given the shape after the axis to average along, how many of those axes a point takes.
    point_axes: Callable[[tuple[int, ...]], int] = len

    def fitted(
        self, read: Callable[[int], np.ndarray], n_rows: int, shape: tuple[int, ...]
    ) -> "Expectation":
        """For the data of which `read` gives some rows, from any one on."""
        if self.fit is None or self.check is None:
            return self
        return replace(self, check=self.fit(witnesses(read, n_rows).reshape(-1, *shape)), fit=None)

    @property
    def convention(self) -> str:
        """What the numbers of a row are, in words that stores keep; empty if that is unknown."""
        if self.factors:
            return " × ".join(part.convention or part.manifold for _, part in self.factors)
        if self.sequence:
            return f"Euler angles {self.sequence} in {self.angle_unit}"
        if self.coords or self.manifold in ("", "euclidean", "custom"):
            return (self.coords or "") + f" at curvature {self.curvature}" * bool(self.curvature)
        return f"{self.manifold} coordinates"

    def agrees_with(self, convention: str) -> bool:
        """Whether rows in that convention may be these rows."""
        return self.convention == convention or not (self.convention and convention)

    def parts(self, width: int) -> list[tuple[slice, "Expectation"]]:
        """The columns of each factor, of `width` in all. Any other manifold is its only factor."""
        rest, start, found = width - sum(count or 0 for count, _ in self.factors), 0, []
        for count, part in self.factors:
            span = slice(start, start := start + (count or max(rest, 0)))
            found += [
                (slice(span.start + inner.start, span.start + inner.stop), each)
                for inner, each in part.parts(span.stop - span.start)
            ]
        return found if self.factors and start == width else [(slice(0, width), self)]


class Rows(NamedTuple):
    """Consecutive rows. A skipped row has weight 0 and NaN coordinates."""

    points: np.ndarray  # (n, width) float32 or float64; matrices are flattened row by row
    weights: np.ndarray | None  # (n,) float64; None when every weight is 1
    groups: np.ndarray | None  # (n,) int32 positions in `Source.group_labels`


class Skipped(NamedTuple):
    """An invalid row that was left out."""

    file: str
    line: int  # from 1 in a text file; elsewhere the row, from 0
    column: str
    value: str
    reason: str


class Source(Protocol):
    """Points in blocks of `block_rows` rows. It pickles, and reads from any thread or node."""

    n_rows: int  # skipped rows included, so that positions match the input's
    n_skipped: int
    n_filtered: int  # rows that did not meet `data.where`, and are not among `n_rows`
    schema: Any  # the `Schema` of `rows/raw.py`
    files: Sequence[str]  # that the rows came from
    point_shape: tuple[int, ...]
    block_rows: int
    block_weights: np.ndarray  # (blocks,) Σ w
    columns: Sequence[str] | None
    group_labels: Sequence[str] | None
    group_sizes: np.ndarray | None  # (groups,) rows that were not skipped
    checked: bool  # whether every row has passed the expectation that it was opened with
    url: str | None  # where the points are kept; None in memory
    notes: Sequence[str]  # what reading decided on the user's behalf, for the summary

    @property
    def block_sums(self) -> np.ndarray:
        """(blocks, width) Σ w·point, which lets sampling see an odd block."""

    def read(self, block: int) -> Rows:
        """One block, or a `GeorceError` if it is missing or damaged."""

    def kept(self, block: int) -> Any:
        """The columns of `schema.side`, as an Arrow table."""

    def origins(self, block: int) -> tuple[np.ndarray, np.ndarray]:
        """Each row's position in `files`, and its line or row there."""

    def locate(self, row: int) -> str:
        """Where a row (counted from 0) is, in words for an error message."""

    def fingerprint(self) -> str:
        """A digest that changes whenever the points, weights or groups do."""

    def skipped(self) -> Iterator[Skipped]:
        """The skipped rows in order. Ask the process that opened the source."""


def warnings_in(notes: Sequence[str]) -> list[str]:
    """The notes that are warnings."""
    return [note for note in notes if note.startswith(WARNING)]


def witnesses(read: Callable[[int], np.ndarray], n_rows: int) -> np.ndarray:
    """A few rows from the start of each stretch of the data, which are finite and not all 0."""
    length, found = max(-(-n_rows // STRETCHES), WITNESSES), []
    random = np.random.default_rng(0)  # so that no period in the data decides
    for start in range(0, max(n_rows, 1), length):
        rows = read(start)[: min(length, LOOKED_AT)]
        usable = np.flatnonzero(np.isfinite(rows).all(axis=1) & rows.any(axis=1))
        found.append(rows[np.sort(random.permutation(usable)[:WITNESSES])])
    return np.concatenate(found)
