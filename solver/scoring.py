"""Each row's distance from a centre that is known already: for `apply`, and for many groups."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from georce.geometry.manifold import Manifold
from georce.solver import legendre, records
from georce.solver import points as point_maps
from georce.solver.driver import Solver
from georce.solver.geodesic.choice import geodesics_for
from georce.solver.geodesic.source import Request
from georce.solver.kmeans.cells import Label, Labels, present, relative_cost
from georce.solver.protocol import Layout, Pieces, Points, Progress, Query, Round
from georce.solver.results.moments import PerPoint, farthest
from georce.solver.results.statistics import outliers
from georce.solver.settings import OF_DISTANCES, Settings
from georce.solver.work import Work


def means_in(pieces: Pieces) -> np.ndarray:
    """All of them, as rows."""
    return pieces.column("means").reshape(pieces.edges[-1], -1)


@dataclass(frozen=True)
class Score(Query):
    """From each row to its own group's mean, or to the only one. It is NaN if there is none."""

    means: Pieces
    places: np.ndarray | None  # of each group among the means, or −1; None if they are its own
    geodesics: Request
    with_logs: bool

    @cached_property
    def _rows(self) -> np.ndarray:
        """Read once by each worker. The last is for the place −1."""
        return np.pad(means_in(self.means), ((0, 1), (0, 0)), constant_values=np.nan)

    def answer(self, manifold: Manifold, points: Points) -> Labels:
        points, logs = present(points), None
        owner = np.zeros(len(points.rows), int) if points.groups is None else points.groups
        owner = owner if self.places is None else self.places[owner]
        owner, points = records.take((owner, points), ~np.isnan(self._rows[owner, 0]))
        means = self._rows[owner[:1] if len(self._rows) == 2 else owner]
        centers = point_maps.decode(manifold, means)
        terms = geodesics_for(manifold, *self.geodesics).terms(centers, points.rows)
        distances = np.sqrt(np.where(terms.energy < np.inf, terms.energy, np.nan))
        if self.with_logs and len(owner):
            centers = np.broadcast_to(centers, (len(owner), centers.shape[1]))
            steps = legendre.velocities(manifold, centers, terms.V)
            logs = point_maps.to_tangent(manifold, self._rows[owner], steps)
        found = PerPoint(points.numbers, distances, logs)
        return Labels(farthest(np.c_[np.nan_to_num(distances), points.numbers]), found)


@dataclass(frozen=True)
class ScoreState:
    phase: str = "statistics"
    rounds: int = 0
    rows_read: int = 0
    outliers: np.ndarray | None = None


class Scoring:
    """One pass over new rows, with the interface of the mean's `Solver`.

    With `settings.clusters`, a row goes to the nearest of the means. Otherwise see `Score`.
    """

    def __init__(
        self,
        manifold: Manifold,
        settings: Settings,
        layout: Layout,
        means: Pieces,
        places: np.ndarray | None,
    ) -> None:
        self._means, self._places, self._count = means, places, layout.n_rows
        self._centers = means_in(means) if settings.clusters else None
        plain = Settings(**settings.model_dump(include={*OF_DISTANCES, "batch_size"}))
        self._sizing = Solver(manifold, plain, layout._replace(n_groups=1))
        self._relative_cost = relative_cost(settings.clusters or 0)

    def start(self) -> ScoreState:
        return ScoreState()

    def reopen(self, state: ScoreState) -> ScoreState:
        return replace(state, phase="statistics")

    rewind_to_rows = reopen

    def plan(self, state: ScoreState) -> Round | None:
        if state.phase == "done":
            return None
        problem = self._sizing.problem
        query: Query
        tol, (selection, batches) = problem.settings.tol, problem.schedule.whole_blocks
        if self._centers is None:
            query = Score(selection, self._means, self._places, problem.geodesics(tol), False)
        else:
            given = self._centers, problem.closed_form, tol, None
            query = Label(selection, *given, job_rows=self._count)
        return Round(query, batches)

    def advance(self, state: ScoreState, answer: Labels) -> ScoreState:
        return ScoreState("done", state.rounds + 1, state.rows_read + self._count, answer.outliers)

    def progress(self, state: ScoreState) -> list[Progress]:
        left = self._count * (state.phase != "done")
        return [
            Progress(state.phase, state.rounds, state.rows_read, round_rows=left, rows_left=left)
        ]

    def estimate(self, state: ScoreState, reason: str) -> None:
        """There is no mean to estimate."""

    def outliers(self, state: ScoreState) -> list[dict[str, Any]]:
        assert state.outliers is not None
        return outliers(state.outliers)

    def estimated_seconds(self) -> float:
        return self._count * self.seconds_a_row()

    def work(self) -> Work:
        return Work.of(self._sizing.problem.manifold, self._count, self.seconds_a_row())

    def seconds_a_row(self) -> float:
        return self._relative_cost * self._sizing.seconds_a_row()

    def memory_estimate(self) -> int:
        """That of a pass, and the means, which are copied once."""
        width = self._sizing.problem.manifold.coordinates.width
        return self._sizing.memory_estimate() + 2 * 8 * int(self._means.edges[-1]) * width
