"""What every reader gives: a schema, and rows that nobody has checked yet."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from georce.errors import InputError
from georce.storage.rows.labels import Labels

Progress = Callable[[int, int | None], None]
"""Takes the rows read so far and the rows in all, which may be an estimate or unknown."""


class NoRowsError(InputError):
    """A file is empty, which matters only if all are."""

    def __init__(self, name: str, heading: "Heading | None" = None) -> None:
        self.heading = heading  # of a file that is nothing but a header
        super().__init__(f"{name} has no rows. A mean needs at least one point.")


class UnwantedError(InputError):
    """No row meets `data.where`, which matters only if that is so in every file."""

    def __init__(self, name: str, count: int | None) -> None:
        self.count = count  # None if the rows were not counted
        rows = "rows" if not count else f"{count:,} rows"
        super().__init__(
            f"None of the {rows} of {name} meets data.where, and a mean needs at least one point. "
            "Check its values: texts must match in letter case, and a missing value equals none."
        )


@dataclass(frozen=True)
class Schema:
    """The shape of a point, and the columns that the numbers come from."""

    point_shape: tuple[int, ...]
    dtype: str = "float64"
    columns: tuple[str, ...] | None = None  # one for each coordinate, or one for them all
    weights: str | None = None
    group_by: str | None = None
    units: tuple[str, ...] = ()  # as the input declares them: none, one for all, or one for each
    keys: tuple[tuple[str, str], ...] = ()  # the name and the kind of each column to group by
    side: tuple[tuple[str, str], ...] = ()  # the same for the columns of `RawRows.side`

    @property
    def width(self) -> int:
        return math.prod(self.point_shape)

    @property
    def names(self) -> tuple[str, ...]:
        """For each coordinate, what `data.columns` would call it."""
        is_named = self.columns and len(self.columns) == self.width
        return self.columns if self.columns and is_named else tuple(map(str, range(self.width)))

    def coordinate(self, position: int) -> str:
        """The name of one coordinate."""
        if self.columns is None:
            return str(position)
        if len(self.columns) == self.width:
            return self.columns[position]
        return f"{self.columns[0]}[{position}]"


class Heading(NamedTuple):
    """The header of a text file, which parts of the same data set may lack."""

    file: str
    names: tuple[str, ...]
    units: tuple[str, ...]


class Origin(NamedTuple):
    """A file or array. Text counts lines from 1; all else counts rows from 0."""

    name: str
    is_text: bool = False
    sides: tuple[int, ...] = ()  # of a grid, whose points are counted in its order

    def place(self, line: int) -> str:
        """A line or row, in words."""
        if self.sides:
            return f"{self.name}, index {[*map(int, np.unravel_index(line, self.sides))]}"
        if self.is_text:
            return f"{self.name}, line {line}"
        return f"{self.name}, row {line} (counted from 0)"


class Defect(NamedTuple):
    """What is wrong with a row. `remedy` is for a fault that an option may cure."""

    column: str
    value: str
    reason: str
    remedy: str = ""


@dataclass
class RawRows:
    """Consecutive rows of one origin. What a reader could not read is NaN."""

    origin: Origin
    lines: int | np.ndarray  # the number of each row, or of the first if the rest follow on
    points: np.ndarray  # (n, width)
    weights: np.ndarray | None = None
    labels: Labels | None = None
    defect: Callable[[int], Defect | None] | None = None  # why a row holds a NaN
    share: float | None = None  # how much of the origin has been read after these rows
    side: Any = None  # an Arrow table of `ReadOptions.side`; once they are shaped, of `keep`
    n_filtered: int = 0  # rows among or before these that `data.where` has left out
    number: Callable[[str], float] | None = None  # reads a text of `side`, unless Arrow can

    def line(self, row: int) -> int:
        """The number of a row in its origin."""
        return self.lines + row if isinstance(self.lines, int) else int(self.lines[row])

    def take(self, rows: np.ndarray) -> "RawRows":
        """Only the rows at these positions. The others count as filtered."""
        defect = self.defect
        return replace(
            self,
            lines=self.lines + rows if isinstance(self.lines, int) else self.lines[rows],
            points=self.points[rows],
            weights=None if self.weights is None else self.weights[rows],
            labels=self.labels and self.labels.take(rows),
            defect=defect and (lambda row: defect(int(rows[row]))),
            side=None if self.side is None else self.side.take(rows),
            n_filtered=self.n_filtered + len(self.points) - len(rows),
        )


class Reader(Protocol):
    """One file. It holds nothing open except while `tasks` runs."""

    origin: Origin
    schema: Schema
    notes: list[str]  # what was decided on the user's behalf

    def tasks(self) -> Iterator[Callable[[], RawRows]]:
        """Read the file in order, leaving to the tasks whatever can be done in parallel."""
