"""k-means as a state machine, with the interface of the mean's `Solver`.

    seed → lloyd ⇄ means → labels → done

`lloyd` moves the centres by one step a pass. When they rest, `means` holds the cells fixed and
hands them to that solver as groups, which finds each cell's mean and says how far it can be
trusted. The run has converged when every centre is within the tolerance of the mean of its cell.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from georce.errors import InputError
from georce.geometry.complex_parts import as_parts
from georce.geometry.coordinates import refuse
from georce.geometry.manifold import Manifold
from georce.solver import points
from georce.solver.descent.error import FORCING, MOST_REJECTIONS, ROUGHEST
from georce.solver.driver import Solver
from georce.solver.factors import solver_of_means
from georce.solver.geodesic import pairwise
from georce.solver.geodesic.choice import uses_closed_form
from georce.solver.kmeans import lloyd, seeding
from georce.solver.kmeans.cells import Assign, Cells, Grouped, Label, relative_cost
from georce.solver.kmeans.lloyd import Iterate
from georce.solver.kmeans.seeding import Drawn, Oversample
from georce.solver.protocol import Layout, Progress, Round, Solution
from georce.solver.results.statistics import outliers
from georce.solver.schedule import BATCH_SECONDS, Schedule
from georce.solver.settings import Extras, Settings
from georce.solver.state import State
from georce.solver.terms import Tolerances
from georce.solver.work import Work

# Shares of the tolerance: for the last of Lloyd's steps, and for the error of each cell's mean.
LLOYD_SHARE, MEANS_SHARE = 0.25, 0.5
# Draws need distances only roughly.
DRAWING_TOL = 1e-2
# About how many passes a run takes, usually and at least, for the choice of workers.
USUAL_PASSES, FEWEST_PASSES = 30, 8

LOCAL_OPTIMUM = "This is a local optimum of k-means: another solver.seed may find a lower one."


@dataclass(frozen=True)
class ClusterState:
    phase: str  # of the next round
    iterate: Iterate  # while seeding, its centres are the candidates
    rounds: int = 0  # passes of Lloyd's algorithm
    rows_read: int = 0
    draws: int = 0  # passes that drew candidates
    means: State | None = None  # the search for the means of the cells of `sites`
    sites: np.ndarray | None = None
    fingerprint: np.ndarray | None = None  # of those cells
    outliers: np.ndarray | None = None


_quietly = np.errstate(all="ignore")


class Clustering:
    """With `labels`, a last pass gives each row's cluster to the workers, which write it out."""

    def __init__(
        self,
        manifold: Manifold,
        settings: Settings,
        layout: Layout,
        extras: Extras | None = None,
        labels: bool = False,
    ) -> None:
        assert settings.clusters is not None
        _refuse_the_impossible(settings, layout)
        self.manifold, self.settings, self.layout = manifold, settings, layout
        self.count, self.extras, self.labels = settings.clusters, extras or Extras(), labels
        self.closed_form = uses_closed_form(manifold, settings)
        self.schedule = Schedule(layout, settings, manifold, self.closed_form)
        affordable = int(BATCH_SECONDS / (self.count * self.schedule.cost))
        if settings.batch_size is None and affordable < self.schedule.batch_rows:
            smaller = settings.model_copy(update={"batch_size": max(affordable, 1)})
            self.schedule = Schedule(layout, smaller, manifold, self.closed_form)
        self._draws = max(seeding.FEWEST_DRAWS, seeding.OVERSAMPLING * self.count)
        self._least_rows = FEWEST_PASSES * layout.n_rows  # that a run reads
        self._init = None if settings.init is None else _initial(manifold, settings)
        # Made now, so that what it refuses is refused before any work.
        self._memory = self._means_solver(None).memory_estimate()

    def start(self) -> ClusterState:
        if self._init is not None:
            return ClusterState("lloyd", Iterate.at(self.manifold, self._init))
        nobody = np.zeros((0, self.manifold.coordinates.width))
        return ClusterState("seed", Iterate.at(self.manifold, nobody))

    @_quietly
    def reopen(self, state: ClusterState) -> ClusterState:
        """`state` in the phase that the settings now call for."""
        if state.phase == "seed":
            return state
        return self._after_pass(replace(state, means=None, sites=None, fingerprint=None))

    def rewind_to_rows(self, state: ClusterState) -> ClusterState:
        """A finished `state`, before the pass that gives each row's output."""
        return self._ending(state)

    @_quietly
    def plan(self, state: ClusterState) -> Round | None:
        """The next round, or None when the run is over."""
        iterate, (selection, batches) = state.iterate, self.schedule.everything
        measure, rows = (self.closed_form, self.settings.tol), self._least_rows
        if state.phase == "seed":
            count, seed = self._draws if state.draws else 1, self.settings.seed
            given = iterate.centers, self.closed_form, DRAWING_TOL, count, seed
            return Round(Oversample(selection, *given, job_rows=rows), batches)
        if state.phase == "lloyd":
            accuracy = self._accuracy(state)
            return Round(
                Assign(selection, iterate.trial, *measure, accuracy, job_rows=rows), batches
            )
        if state.phase == "means":
            assert state.means is not None and state.sites is not None
            inner = self._means_solver(state.sites).plan(state.means)
            assert inner is not None
            query = Grouped(
                inner.query.selection, state.sites, *measure, inner.query, job_rows=rows
            )
            return inner._replace(query=query)
        if state.phase == "labels":
            selection, batches = self.schedule.whole_blocks
            logs = (
                Tolerances(self.closed_form, self.settings.tol) if self.extras.per_point else None
            )
            return Round(Label(selection, iterate.centers, *measure, logs, job_rows=rows), batches)
        return None

    @_quietly
    def advance(self, state: ClusterState, answer: Any) -> ClusterState:
        """The state after the round that `plan` gave, whose merged answer this is."""
        if state.phase == "means":
            assert state.means is not None
            means = self._means_solver(state.sites).advance(state.means, answer)
            read = state.rows_read + means.rows_read - state.means.rows_read
            state = replace(state, means=means, rows_read=read)
            return self._after_means(state) if means.phase == "done" else state
        state = replace(state, rows_read=state.rows_read + self.layout.n_rows)
        if state.phase == "seed":
            return self._after_draws(state, answer)
        if state.phase == "labels":
            return replace(state, phase="done", outliers=answer.outliers)
        iterate = lloyd.update(self.manifold, state.iterate, answer, self._accuracy(state))
        return self._after_pass(replace(state, iterate=iterate, rounds=state.rounds + 1))

    @_quietly
    def progress(self, state: ClusterState) -> list[Progress]:
        """The objective for each unit of weight, and the centre that is farthest from its goal."""
        figures: tuple[Any, ...] = ()
        if (cells := state.iterate.cells) is not None:
            errors, targets = lloyd.residual(cells), self._targets(state)
            worst = np.argmax(errors / targets)
            stride = np.linalg.norm(state.iterate.step, axis=1).max()
            figures = cells.energy.sum() / cells.weight.sum(), stride, errors[worst], targets[worst]
        known = (float(value) if np.isfinite(value) else None for value in figures)
        found = Progress(state.phase, state.rounds, state.rows_read, *known)
        left = max(USUAL_PASSES - state.rounds, 1) if state.phase in ("seed", "lloyd") else 1
        count = self.layout.n_rows * (state.phase != "done")
        return [replace(found, round_rows=count, rows_left=left * count)]

    @_quietly
    def solution(self, state: ClusterState) -> Solution:
        cells, centers = self._cells(state), state.iterate.centers
        found, errors = self._against_means(state)
        statuses, reasons = list(found.statuses), list(found.reasons)
        for k in np.flatnonzero(~(errors <= self._targets(state)) | (cells.unsure > 0)).tolist():
            if statuses[k] != "not_converged":
                statuses[k], reasons[k] = "not_converged", self._why_not(cells, k, errors[k])
        remark = LOCAL_OPTIMUM
        if "not_converged" in statuses:
            remark = "k-means looks only for a local optimum."
        if len(centers) < self.count:
            remark += f" The rows hold only {len(centers):,} distinct points, not {self.count:,}."
        variance = (
            np.nan if cells.failed_row.any() else float(cells.energy.sum() / cells.weight.sum())
        )
        details = found.details | {"clusters": {"asked": self.count, "variance": variance}}
        if state.outliers is not None:
            details["outliers"] = outliers(state.outliers)
        return replace(
            found,
            means=centers.reshape(len(centers), *self.manifold.coordinates.shape),
            variances=np.where(cells.failed_row, np.nan, cells.energy / cells.weight),
            error_estimates=errors,
            statuses=statuses,
            reasons=reasons,
            rounds=state.rounds,
            rows_read=state.rows_read,
            details=details,
            cluster_sizes=cells.size,
            remark=remark,
        )

    @_quietly
    def estimate(self, state: ClusterState, reason: str) -> Solution | None:
        """The centres so far. How far they are from where they will settle is not known."""
        if (cells := state.iterate.cells) is None:
            return None
        count, variance = len(cells.size), float(cells.energy.sum() / cells.weight.sum())
        return Solution(
            means=state.iterate.centers.reshape(count, *self.manifold.coordinates.shape),
            variances=cells.energy / cells.weight,
            error_estimates=np.full(count, np.inf),
            statuses=["not_converged"] * count,
            reasons=[reason] * count,
            minima=["local"] * count,
            rounds=state.rounds,
            rows_read=state.rows_read,
            all_rows_read=True,
            method="full",
            geodesics="closed_form" if self.closed_form else "georce",
            details={"clusters": {"asked": self.count, "variance": variance}},
            cluster_sizes=cells.size,
            is_unfinished=True,
        )

    def estimated_seconds(self) -> float:
        """Roughly the work of the whole run on one core."""
        return USUAL_PASSES * self.seconds_a_row() * self.layout.n_rows

    def work(self) -> Work:
        """Of the rows that the run is sure to read."""
        return Work.of(self.manifold, self._least_rows, self.seconds_a_row())

    def seconds_a_row(self) -> float:
        return relative_cost(self.count) * self.schedule.cost

    def memory_estimate(self) -> int:
        """That of the groups' means, and the distances between the candidates."""
        return self._memory + 8 * min(seeding.PASSES * self._draws, self.layout.n_rows) ** 2

    def _after_draws(self, state: ClusterState, drawn: Drawn) -> ClusterState:
        manifold, candidates, new = self.manifold, state.iterate.centers, drawn.row[drawn.key > 0]
        if state.draws > seeding.PASSES or not len(new):
            squares = pairwise.squared_distances(
                manifold, candidates, None, self.closed_form, DRAWING_TOL
            )
            squares[squares <= seeding.resolution(manifold, candidates)[:, None] ** 2] = 0
            squares[np.isnan(squares)] = np.nanmax(squares)
            random = np.random.default_rng([self.settings.seed, state.draws])
            chosen = seeding.choose(squares, drawn.weight, self.count, random)
            if len(chosen) == self.count or not len(new):
                return replace(
                    state, phase="lloyd", iterate=Iterate.at(manifold, candidates[chosen])
                )
        more = Iterate.at(manifold, np.r_[candidates, new])
        return replace(state, iterate=more, draws=state.draws + 1)

    def _after_pass(self, state: ClusterState) -> ClusterState:
        iterate, cells = state.iterate, state.iterate.cells
        if cells is None:
            return replace(state, phase="lloyd")
        if state.fingerprint is not None and np.array_equal(state.fingerprint, cells.fingerprint):
            return self._ending(state)
        is_near = (lloyd.residual(cells) <= LLOYD_SHARE * self._targets(state)).all()
        is_stuck = iterate.rejections >= MOST_REJECTIONS or cells.failed_row.any()
        if is_near or is_stuck or iterate.is_settled or self._is_out_of_rounds(state):
            means = self._means_solver(iterate.centers).start()
            fixed = {"sites": iterate.centers, "fingerprint": cells.fingerprint}
            return replace(state, phase="means", means=means, **fixed)  # type: ignore[arg-type]
        return replace(state, phase="lloyd", means=None, sites=None, fingerprint=None)

    def _after_means(self, state: ClusterState) -> ClusterState:
        found, errors = self._against_means(state)
        means = found.means.reshape(state.iterate.centers.shape)
        is_over = self._is_out_of_rounds(state) or not np.isfinite(means).all()
        if is_over or (errors <= self._targets(state)).all():
            return self._ending(state)
        return replace(state, phase="lloyd", iterate=Iterate.at(self.manifold, means))

    def _ending(self, state: ClusterState) -> ClusterState:
        return replace(state, phase="labels" if self.labels else "done")

    def _against_means(self, state: ClusterState) -> tuple[Solution, np.ndarray]:
        """The means of the cells, and how far each centre may be from the exact one."""
        assert state.means is not None
        found, centers = (
            self._means_solver(state.sites).solution(state.means),
            state.iterate.centers,
        )
        ends = (
            points.decode(self.manifold, each.reshape(centers.shape))
            for each in (centers, found.means)
        )
        is_same = (found.means.reshape(centers.shape) == centers).all(axis=1)
        gaps = np.where(is_same, 0, points.separation(self.manifold, *ends))
        return found, np.nan_to_num(gaps + found.error_estimates, nan=np.inf, posinf=np.inf)

    def _means_solver(self, sites: np.ndarray | None) -> Solver:
        changes = {"clusters": None, "init": sites, "tol": MEANS_SHARE * self.settings.tol}
        changes["max_rounds"] = None
        layout = self.layout._replace(n_groups=self.count if sites is None else len(sites))
        extras = self.extras.model_copy(update={"per_point": False})
        return solver_of_means(
            self.manifold, self.settings.model_copy(update=changes), layout, extras
        )

    def _targets(self, state: ClusterState) -> np.ndarray:
        """The error that counts as converged. Rounding limits it where the rows nearly coincide."""
        rounding = 4 * seeding.resolution(self.manifold, state.iterate.centers)
        return np.maximum(self.settings.tol * lloyd.spread(self._cells(state)), rounding)

    def _accuracy(self, state: ClusterState) -> float:
        """Of the curves of a pass: a small share of the way that is left."""
        if (cells := state.iterate.cells) is None:
            return ROUGHEST
        to_go = np.nan_to_num(lloyd.residual(cells) / lloyd.spread(cells)).max()
        return float(
            np.clip(FORCING * to_go, min(LLOYD_SHARE * self.settings.tol, ROUGHEST), ROUGHEST)
        )

    def _is_out_of_rounds(self, state: ClusterState) -> bool:
        return state.rounds >= self.settings.rounds_allowed

    def _why_not(self, cells: Cells, k: int, error: float) -> str:
        if cells.unsure[k]:
            return (
                f"{int(cells.unsure[k]):,} of its rows have no geodesic that could be found to "
                "some other centre, so they may belong there."
            )
        return (
            f"Rows were still changing clusters after {self.settings.rounds_allowed} rounds, and "
            f"its centre is {error:.2g} from the mean of its rows. Raise solver.max_rounds, "
            "or accept a larger solver.tol."
        )

    @staticmethod
    def _cells(state: ClusterState) -> Cells:
        assert state.iterate.cells is not None
        return state.iterate.cells


def _refuse_the_impossible(settings: Settings, layout: Layout) -> None:
    if layout.n_groups is not None:
        raise InputError("solver.clusters finds its own groups. Leave out data.group_by.")
    for key, value in (("statistic", "median"), ("method", "paper"), ("method", "adaptive")):
        if getattr(settings, key) == value:
            raise InputError(f"solver.clusters does not go with solver.{key} {value}. Drop one.")


def _initial(manifold: Manifold, settings: Settings) -> np.ndarray:
    count, width = settings.clusters, manifold.coordinates.width
    wanted = f"solver.init must hold {count} points of {width} finite numbers, one for each cluster"
    try:
        rows = as_parts(settings.init)
    except (TypeError, ValueError):
        raise InputError(f"{wanted}, not {settings.init!r}.") from None
    if rows.shape[:1] != (count,) or rows[0].size != width or not np.isfinite(rows).all():
        raise InputError(f"{wanted}, but it has shape {rows.shape}.")
    rows = rows.reshape(len(rows), width)
    refuse(manifold.faults(rows), "Point {} of solver.init".format)
    return rows
