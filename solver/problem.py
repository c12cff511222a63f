"""One problem: its manifold, data and settings, and what follows from them."""

from functools import cached_property

import numpy as np

from georce.errors import InputError
from georce.geometry.complex_parts import as_parts
from georce.geometry.coordinates import refuse
from georce.geometry.facts import NEEDS_JAX
from georce.geometry.manifold import Manifold
from georce.solver import points
from georce.solver.descent.candidates import GEODESIC_SHARE, Goal
from georce.solver.descent.objectives import OBJECTIVES, Objective
from georce.solver.geodesic.choice import uses_closed_form
from georce.solver.geodesic.compiled import nodes_for
from georce.solver.geodesic.source import Request, Workload
from georce.solver.protocol import Layout
from georce.solver.schedule import Rows, Schedule
from georce.solver.settings import MAX_ROUNDS, Extras, Settings
from georce.solver.state import State
from georce.solver.terms import Tolerances

# Covariances have dim² entries, and a confidence region takes dim products with the Hessian.
LARGEST_PGA, LARGEST_CONFIDENCE = 4096, 1024
# A run reads its rows about this many times.
PASSES = 3


class Problem:
    def __init__(
        self,
        manifold: Manifold,
        settings: Settings,
        layout: Layout,
        extras: Extras,
        objective: Objective | None = None,
    ) -> None:
        self.manifold, self.settings, self.layout, self.extras = manifold, settings, layout, extras
        self.objective = objective or OBJECTIVES[settings.statistic]
        self.paper = settings.method == "paper"
        self.closed_form = uses_closed_form(manifold, settings)
        self.n_groups = layout.n_groups or 1
        self.is_one_mean = layout.n_groups is None and self.objective.power == 2
        self._refuse_the_impossible()
        # The paper's batch size and grid belong to its own algorithms, not to their audit.
        ours = settings.model_copy(update=dict.fromkeys(("batch_size", "nodes", "sub_iters")))
        self._ours = ours if self.paper else settings
        self.schedule = Schedule(layout, self._ours, manifold, self.closed_form, self.is_one_mean)
        self.printed_schedule = Schedule(layout, settings, manifold, False) if self.paper else None

    def _refuse_the_impossible(self) -> None:
        manifold = self.manifold
        if self.paper and not self.is_one_mean:
            raise InputError("solver.method paper computes one mean: no median, and no groups.")
        if self.paper and manifold.reference is None:
            raise InputError("solver.method paper needs a fixed chart, which this manifold lacks.")
        if self.paper and not manifold.cost.can_compile:
            raise InputError(f"solver.method paper {NEEDS_JAX}")
        for key, most in {"pga": LARGEST_PGA, "confidence": LARGEST_CONFIDENCE}.items():
            if getattr(self.extras, key) and manifold.dim > most:
                raise InputError(
                    f"output.{key} handles dimensions up to {most}, but this manifold has "
                    f"{manifold.dim}. Turn it off."
                )

    @cached_property
    def init(self) -> np.ndarray | None:
        """The warm start, as a point for each group."""
        if self.settings.init is None:
            return None
        width = self.manifold.coordinates.width
        try:
            rows = as_parts(self.settings.init)
        except (TypeError, ValueError):
            raise InputError(f"solver.init must be a point, not {self.settings.init!r}.") from None
        if rows.size not in {width, width * self.n_groups} or not np.isfinite(rows).all():
            raise InputError(
                f"solver.init must be a point of {width} finite numbers, like a row of the data, "
                f"but it has shape {rows.shape}."
            )
        rows = rows.reshape(-1, width)
        refuse(self.manifold.faults(rows), lambda _: "solver.init")
        return points.start_at(self.manifold, np.broadcast_to(rows, (self.n_groups, width)))

    @cached_property
    def average_row(self) -> np.ndarray:
        return self.layout.block_sums().sum(axis=0) / self.layout.block_weights.sum()

    def goal(self, survey: bool = False) -> Goal:
        return Goal(self.manifold, self.objective, self.closed_form, self.settings.tol, survey)

    def geodesics(self, accuracy: float, in_memory: bool = False, rough: bool = False) -> Request:
        """What a query tells its worker, which then chooses how to find them."""
        ours, layout, nodes = self._ours, self.layout, self._ours.nodes
        if self.is_one_mean and not (nodes or in_memory or self.schedule.condenses):
            # One rule for the whole run, so that it compiles once.
            nodes = nodes_for(GEODESIC_SHARE * ours.tol)
        return Request(
            Tolerances(self.closed_form, accuracy, ours.precision, nodes, rough=rough),
            Workload(
                size=PASSES * (layout.job_rows or layout.n_rows),
                keeps_curves=in_memory,
                is_one_mean=self.is_one_mean,
                n_groups=layout.n_groups,
                block_rows=layout.block_rows,
                may_condense=self.schedule.condenses and not in_memory,
                batch_rows=self.schedule.room,
                is_sample=in_memory and not self.schedule.fits_one_task,
            ),
        )

    def in_memory(self, sample: int) -> bool:
        """Whether Algorithm 1 serves a sample of this size or, with 0, all rows."""
        return bool(sample) or self.schedule.fits_one_task

    def rows(self, sample: int) -> Rows:
        """A sample of this size or, with 0, all rows: in one task if they fit."""
        return (
            self.schedule.one_task(sample) if self.in_memory(sample) else self.schedule.everything
        )

    def max_rounds(self, state: State) -> int:
        """Updates of a given size may be many, so they count only if the user sets a limit."""
        settings = self.settings
        if settings.max_rounds or not (settings.update_rows and state.average):
            return settings.rounds_allowed
        return MAX_ROUNDS + state.average.updates

    def is_out_of_rounds(self, state: State) -> bool:
        if self.paper:  # its audit has a budget of its own
            return state.steps >= MAX_ROUNDS
        return state.rounds >= self.max_rounds(state)
