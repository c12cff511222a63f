"""What the report's pictures show: a sample of a run's data, measured from its means."""

from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from georce.geometry.complex_parts import as_parts
from georce.geometry.manifold import Manifold
from georce.geometry.registry import Space
from georce.pipeline.result import Result
from georce.solver import legendre, points, records
from georce.solver.descent.objectives import COINCIDENT
from georce.solver.geodesic import pairwise
from georce.solver.geodesic.choice import logarithms
from georce.solver.geodesic.eager import Eager
from georce.solver.geodesic.source import Workload
from georce.solver.protocol import Points, Query, Selection
from georce.solver.results.moments import OUTLIERS
from georce.solver.results.statistics import DEFAULT_COMPONENTS, Principal, principal_directions
from georce.solver.terms import Tolerances
from georce.storage.redaction import printable
from georce.storage.source import Source
from georce.workers.batch import BatchWorker, WorkerSpec

# More dots than this only cover each other. Costly geometries get fewer, down to the least that
# still makes a picture, so that a report takes seconds: the budget is in `node_size` numbers.
MOST_ROWS, FEWEST_ROWS, SAMPLE_BUDGET = 6000, 50, 2**15
# A closed form costs about this share of a solved geodesic.
CLOSED_FORM_COST = 0.01
# Rows may be sorted, so the sample comes from this many blocks, spread through the data.
BLOCKS_READ = 64
# A geodesic is drawn and measured to this share of its length: less than a pixel.
ACCURACY = 1e-3
# More curves than this hide the rows, and with this many points none shows a corner.
CURVES, CURVE_POINTS = 24, 49
# A longer name would crowd a picture. The table has all of it.
NAME_CHARACTERS = 24
# As many as a result lists.
FARTHEST, COMPONENTS = OUTLIERS, DEFAULT_COMPONENTS


class Far(NamedTuple):
    """One of the rows farthest from their mean."""

    row: int
    distance: float
    point: np.ndarray
    group: int


@dataclass(frozen=True)
class _Rows(Query):
    """Asks a worker for the rows themselves."""

    def answer(self, geometry: Manifold, points: Points) -> Points:
        groups = np.zeros(len(points.rows), int) if points.groups is None else points.groups
        return points._replace(rows=points.rows.astype(float), groups=groups)


class Scene:
    """A weighted sample of the rows, each with its geodesic to the mean of its group.

    Ungrouped data are one group. `is_whole` says that the sample is every row with a weight.
    Rows without a mean, or without a geodesic to it, are counted in `n_unreached` and left out.
    """

    def __init__(self, space: Space, source: Source, result: Result) -> None:
        self.space, self.source, self.result = space, source, result
        self.geometry = geometry = space.bind(source.point_shape)
        means = result.table.column("means") if result.table else [result.mean]
        self.means = as_parts(means).reshape(len(means), -1)
        self.centers = points.decode(geometry, self.means)
        cost = geometry.cost.node_size * (CLOSED_FORM_COST if geometry.closed_form else 1)
        self.capacity = int(np.clip(SAMPLE_BUDGET / cost, FEWEST_ROWS, MOST_ROWS))
        self._tolerances = Tolerances(bool(geometry.closed_form), ACCURACY)

        drawn, self.is_whole = _draw_sample(space, source, self.capacity)
        if result.clusters:
            drawn = drawn._replace(groups=self._clusters_of(drawn.rows))
        sample = records.take(drawn, np.isfinite(self.means[drawn.groups]).all(axis=1))
        distances, steps = self.measure(self.centers[sample.groups], sample.rows)
        reached = np.flatnonzero(np.isfinite(distances))
        self.rows, self.weights = sample.rows[reached], sample.weights[reached]
        self.groups, self.numbers = np.asarray(sample.groups)[reached], sample.numbers[reached]
        rounding = COINCIDENT * points.resolution(geometry, self.centers)[self.groups]
        self.distances = np.where(distances[reached] > rounding, distances[reached], 0)
        self.steps = steps[reached] * (self.distances > 0)[:, None]
        self.n_unreached = len(drawn.rows) - len(reached)

    def _clusters_of(self, rows: np.ndarray) -> np.ndarray:
        geometry = self.geometry
        return pairwise.nearest(
            geometry, self.means, rows, bool(geometry.closed_form), ACCURACY
        ).center

    def measure(self, centers: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The distance and the logarithm of each row at its centre; NaN where none is found."""
        if not len(rows):
            return np.empty(0), np.empty((0, self.geometry.dim))
        centers = np.broadcast_to(centers, (len(rows), centers.shape[1]))
        found = logarithms(self.geometry, centers, rows, self._tolerances)
        steps = legendre.velocities(self.geometry, centers, found.V)
        usable = np.isfinite(found.energy + steps.sum(axis=1))
        distances = np.sqrt(np.where(usable, found.energy, np.nan))
        return distances, np.where(usable[:, None], steps, np.nan)

    def walk(self, steps: np.ndarray, groups: np.ndarray | int = 0) -> np.ndarray:
        """The rows that `steps` lead to from the means: exactly, if there is a closed form."""
        centers = self.centers[np.broadcast_to(groups, len(steps))]
        return points.encode(self.geometry, points.retract(self.geometry, centers, steps))

    def steps_of(self, vectors: list[np.ndarray]) -> np.ndarray:
        """The result's tangent vectors, as steps at the single mean."""
        flat = as_parts(vectors).reshape(-1, self.means.shape[1])
        return points.to_step(self.geometry, self.means.repeat(len(flat), 0), flat)

    def leading(self, count: int) -> dict[int, str]:
        """The names of the first groups of the table that have a mean, by their positions."""
        if (groups := self.result.table) is None or not count:
            return {}
        return {at: _short(groups.labels[at]) for at in self._ranked[:count].tolist()}

    @cached_property
    def _ranked(self) -> np.ndarray:
        assert self.result.table is not None
        ranked = self.result.table.ranked(len(self.means))
        return ranked[np.isfinite(self.means).all(axis=1)[ranked]]

    @cached_property
    def traced(self) -> np.ndarray:
        """Which rows get their geodesic drawn: far apart, so that the curves fan out."""
        places = np.c_[self.steps, self.groups * self.distances.max()]
        chosen, gaps = list[int](), self.distances.copy()
        while len(chosen) < CURVES and gaps.max() > 0:
            chosen.append(int(gaps.argmax()))
            gaps = np.minimum(gaps, np.linalg.norm(places - places[chosen[-1]], axis=1))
        return np.array(chosen, int)

    @cached_property
    def curves(self) -> np.ndarray:
        """The geodesics of the `traced` rows, from the row to the mean: (curves, points, width)."""
        times, groups = np.linspace(0, 1, CURVE_POINTS), self.groups[self.traced]
        if not len(groups):
            return np.empty((0, CURVE_POINTS, self.rows.shape[1]))
        if not self.geometry.closed_form:
            centers, rows = self.centers[groups], self.rows[self.traced]
            return Eager(self.geometry, self._tolerances, Workload(len(rows))).trace(
                centers, rows, times
            )[1]
        steps = self.steps[self.traced, None] * (1 - times[:, None])
        rows = self.walk(steps.reshape(-1, self.geometry.dim), groups.repeat(CURVE_POINTS))
        return rows.reshape(len(groups), CURVE_POINTS, -1)

    @cached_property
    def principal(self) -> Principal | None:
        """The run's principal geodesics, or else the sample's. None for groups, or no spread."""
        if self.result.table is not None or not self.distances.any():
            return None
        if (pga := self.result.pga) is None:
            return principal_directions(self.steps, self.weights, COMPONENTS)
        steps = self.steps_of(pga["components"])
        return Principal(steps, np.array(pga["variances"]), np.array(pga["explained"]))

    @cached_property
    def farthest(self) -> list[Far]:
        """Of all rows if the run listed its outliers, or else of the sample."""
        if not self.result.outliers:
            order = np.argsort(-self.distances, kind="stable")[:FARTHEST]
            columns = (self.numbers, self.distances, self.rows, self.groups)
            return [Far(*each) for each in zip(*(each[order] for each in columns), strict=True)]
        found = []
        for each in self.result.outliers[:FARTHEST]:
            block, place = divmod(each["row"], self.source.block_rows)
            rows = self.source.read(block)
            group = 0 if rows.groups is None else rows.groups[place]
            if self.result.clusters:
                group = self._clusters_of(rows.points[place, None].astype(float))[0]
            found.append(
                Far(each["row"], each["distance"], rows.points[place].astype(float), group)
            )
        return found


def _short(label: str) -> str:
    text = printable(label) or "(no label)"
    return text if len(text) <= NAME_CHARACTERS else f"{text[: NAME_CHARACTERS - 1]}…"


def _draw_sample(space: Space, source: Source, size: int) -> tuple[Points, bool]:
    """Rows drawn by their weight, and whether they are all that have any."""
    totals = source.block_weights
    blocks = np.arange(len(totals))
    if len(totals) > BLOCKS_READ:
        marks = (np.arange(BLOCKS_READ) + 0.5) / BLOCKS_READ * totals.sum()
        blocks = np.searchsorted(np.cumsum(totals), marks)
    with closing(BatchWorker(WorkerSpec(space, source))) as worker:
        sample = worker.run(_Rows(Selection(size=size)), tuple(blocks.tolist()))
    has_room = len(sample.rows) < size or source.n_rows - source.n_skipped == size
    return sample, has_room and len(totals) <= BLOCKS_READ
