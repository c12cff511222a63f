"""The groups of a result, as columns. Their means are read a piece at a time, where they lie."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from georce.geometry import complex_parts
from georce.solver.protocol import STATUSES, Piece, Pieces, Verdict
from georce.storage.rows.labels import WRITTEN, LabelEncoder

if TYPE_CHECKING:
    from georce.solver.protocol import Minimum, Status
    from georce.storage.rows.raw import Schema
    from georce.storage.source import Source

# The columns of groups.parquet, beside the keys.
COLUMNS = ("group", "mean", "variance", "n_points", "status", "error_estimate", "reason", "minimum")


Keys = Callable[[slice], dict[str, Any]]
"""Gives, for some groups, Arrow's array of each column that the rows were grouped by."""


def own_names(columns: Sequence[str] | None) -> Sequence[str]:
    """The names of a mean's coordinates; none if any is known only by its position."""
    return () if not columns or any(map(str.isdecimal, columns)) else columns


@dataclass(frozen=True, eq=False)
class Group:
    """The mean of the rows that share one label. The fields mean what they do in `Result`."""

    label: str
    mean: np.ndarray
    variance: float
    n_points: int
    status: Status
    error_estimate: float
    reason: str
    minimum: Minimum | None = None


class Overview(NamedTuple):
    verdicts: np.ndarray  # of each group, as a position in `wordings`
    wordings: list[Verdict]
    error: float  # the largest among the groups that have any weight

    def where(self, test: Callable[[Verdict], Any]) -> np.ndarray:
        """For each group, what `test` says of its verdict."""
        return np.array([*map(test, self.wordings)], np.int8)[self.verdicts]

    @property
    def is_doubtful(self) -> np.ndarray:
        return self.where(lambda each: each.status != "converged") > 0

    def counts(self, field: str) -> Counter[Any]:
        """Of the groups, by their status or their minimum."""
        counts = Counter[Any]()
        for verdict, count in zip(self.wordings, np.bincount(self.verdicts).tolist(), strict=False):
            counts[getattr(verdict, field)] += count
        return +counts


class Groups:
    def __init__(
        self,
        labels: Sequence[str],
        sizes: np.ndarray,
        pieces: Pieces,
        is_complex: bool = False,
        keys: Keys | None = None,
    ) -> None:
        self.labels, self.sizes, self.pieces = labels, sizes, pieces
        self.is_complex, self._keys = is_complex, keys

    @classmethod
    def of_source(cls, source: Source, pieces: Pieces, is_complex: bool = False) -> Groups:
        assert source.group_labels is not None and source.group_sizes is not None
        labels = source.group_labels
        return cls(
            labels, source.group_sizes, pieces, is_complex, SourceKeys(source.schema, labels)
        )

    @classmethod
    def of_each(cls, groups: Sequence[Group]) -> Groups:
        def column(name: str) -> list[Any]:
            return [getattr(group, name) for group in groups]

        means, numbers = np.array(column("mean")), map(column, ("variance", "error_estimate"))
        wordings = [*map(Verdict, *map(column, Verdict._fields))]
        piece = Piece._make(
            (
                complex_parts.as_parts(means),
                *map(np.array, numbers),
                np.arange(len(means)),
                wordings,
            )
        )
        sizes = np.array(column("n_points"))
        return cls(column("label"), sizes, Pieces.of(piece), np.iscomplexobj(means))

    def __len__(self) -> int:
        return len(self.sizes)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self.held())

    def with_pieces(self, pieces: Pieces) -> Groups:
        """The same answers, read from elsewhere."""
        return Groups(self.labels, self.sizes, pieces, self.is_complex, self._keys)

    def held(self) -> Groups:
        """With all answers in memory."""
        return self.with_pieces(Pieces.of(*(piece for _, piece in self.parts())))

    def keys(self, span: slice) -> dict[str, Any]:
        """By their names, to which `_key` is added where a column of the table has the same."""
        columns = self._keys(span) if self._keys else {}
        return {name + "_key" * (name in COLUMNS): each for name, each in columns.items()}

    def parts(self, with_means: bool = True) -> Iterator[tuple[slice, Piece]]:
        for number, ends in enumerate(pairwise(self.pieces.edges.tolist())):
            yield slice(*ends), self.pieces.read(number, with_means)

    @cached_property
    def overview(self) -> Overview:
        verdicts, known, error = np.empty(len(self), np.int32), dict[Verdict, int](), 0.0
        for span, piece in self.parts(with_means=False):
            codes = [known.setdefault(verdict, len(known)) for verdict in piece.wordings]
            verdicts[span] = np.take(codes, piece.verdicts)
            has_weight = np.take([bool(each.minimum) for each in piece.wordings], piece.verdicts)
            error = max(error, piece.errors.max(initial=0, where=has_weight))
        return Overview(verdicts, [*known], float(error))

    def column(self, name: str) -> np.ndarray:
        """As `Pieces.column`, with complex means where the points were."""
        values = self.pieces.column(name)
        return self._as_given(values) if name == "means" else values

    @cached_property
    def has_mean(self) -> np.ndarray:
        return np.isfinite(self.column("variances"))

    def ranked(self, count: int) -> np.ndarray:
        """The positions of the first so many: those in trouble, and then the largest."""
        rank = self.overview.where(lambda each: STATUSES.index(each.status)).astype(np.int64)
        rank *= self.sizes.max() + 1
        rank += self.sizes
        least = np.partition(rank, -min(count, len(rank)))[-min(count, len(rank))]
        chosen = np.r_[np.flatnonzero(rank > least), np.flatnonzero(rank == least)[:count]][:count]
        return chosen[np.argsort(-rank[chosen], kind="stable")]

    def take(self, places: Sequence[int] | np.ndarray) -> list[Group]:
        places, found = np.asarray(places, int), dict[int, Group]()
        numbers = self.pieces.edges.searchsorted(places, "right") - 1
        for number in np.unique(numbers).tolist():
            own = places[numbers == number]
            piece = self.pieces.read(number, True).take(own - self.pieces.edges[number])
            columns = own, piece.variances, self.sizes[own], piece.errors, piece.verdicts
            rows = zip(
                self._as_given(piece.means), *(each.tolist() for each in columns), strict=True
            )
            for mean, place, variance, size, error, verdict in rows:
                status, reason, minimum = piece.wordings[verdict]
                label = self.labels[place]
                found[place] = Group(label, mean, variance, size, status, error, reason, minimum)
        return [found[place] for place in places.tolist()]

    def means_for(self, labels: Sequence[str]) -> np.ndarray:
        """As starting points. A label that has no mean here gets that of the largest group."""
        means, places = self.column("means"), self.places_of(labels)
        largest = np.argmax(self.sizes * self.has_mean)
        return means[np.where(places < 0, largest, places)]

    def places_of(self, labels: Sequence[str]) -> np.ndarray:
        """Of other labels among these; −1 for one that has no mean here."""
        encoder = LabelEncoder()
        encoder.enter(self.labels)
        places = np.minimum(encoder.enter(labels), len(self))
        return np.where(np.append(self.has_mean, False)[places], places, -1)

    def _as_given(self, means: np.ndarray) -> np.ndarray:
        return complex_parts.as_complex(means) if self.is_complex else means


@dataclass
class SourceKeys:
    """The keys of some of a source's groups. Arrow is not loaded until they are asked for."""

    schema: Schema
    labels: Sequence[str]

    @cached_property
    def _columns(self) -> Keys:
        from georce.storage.tables.keys import KeyColumns

        # A store of an earlier release does not say which type its labels had.
        return KeyColumns(self.schema.keys or [(self.schema.group_by or "", WRITTEN)], self.labels)

    def __call__(self, span: slice) -> dict[str, Any]:
        return self._columns(span)
