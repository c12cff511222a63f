"""One problem: its manifold, data and settings, and the queries that follow from them."""

from functools import cached_property

import numpy as np

from georce.errors import InputError
from georce.geometry.complex_parts import as_parts
from georce.geometry.coordinates import refuse
from georce.geometry.manifold import Manifold
from georce.solver import points
from georce.solver.descent.candidates import Candidates, Goal
from georce.solver.descent.objectives import OBJECTIVES
from georce.solver.geodesic import search
from georce.solver.geodesic.terms import Tolerances
from georce.solver.protocol import Layout, Round
from georce.solver.queries.descend import Descend
from georce.solver.queries.evaluate import Evaluate
from georce.solver.queries.karcher import Karcher
from georce.solver.queries.pairing import KeptCurves
from georce.solver.schedule import Rows, Schedule
from georce.solver.settings import Extras, Settings

# Covariances have dim² entries, and a confidence region takes 2·dim passes.
LARGEST_PGA, LARGEST_CONFIDENCE = 4096, 1024
# A run reads its rows about this many times.
PASSES = 3


def uses_closed_form(manifold: Manifold, settings: Settings) -> bool:
    if settings.geodesics == "closed_form" and not manifold.closed_form:
        raise InputError(
            "This manifold has no closed-form geodesics. Set geodesics to auto or georce."
        )
    return manifold.closed_form and settings.geodesics != "georce"


class Problem:
    def __init__(
        self, manifold: Manifold, settings: Settings, layout: Layout, extras: Extras
    ) -> None:
        self.manifold, self.settings, self.layout, self.extras = manifold, settings, layout, extras
        self.median = settings.statistic == "median"
        self.paper = settings.method == "paper"
        self.closed_form = uses_closed_form(manifold, settings)
        self.n_groups = layout.n_groups or 1
        self._refuse_the_impossible()
        self.objective = OBJECTIVES[settings.statistic]
        self.has_rival_curves = search.has_windings(manifold) or search.has_detours(manifold)
        # The paper's batch size and grid belong to its own algorithms, not to their audit.
        ours = settings.model_copy(update=dict.fromkeys(("batch_size", "nodes", "sub_iters")))
        self._ours = ours if self.paper else settings
        self.schedule = Schedule(layout, self._ours, manifold, self.closed_form)

    def _refuse_the_impossible(self) -> None:
        manifold = self.manifold
        if self.paper and (self.median or self.layout.n_groups is not None):
            raise InputError("solver.method paper computes one mean: no median, and no groups.")
        if self.paper and not manifold.has_reference:
            raise InputError("solver.method paper needs a fixed chart, which this manifold lacks.")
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
        return points.decode(self.manifold, np.broadcast_to(rows, (self.n_groups, width)))

    def goal(self, survey: bool = False) -> Goal:
        return Goal(self.manifold, self.objective, self.closed_form, self.settings.tol, survey)

    def tolerances(self, accuracy: float) -> Tolerances:
        ours = self._ours
        given = self.closed_form, accuracy, ours.precision, ours.nodes, ours.sub_iters
        return Tolerances(
            *given, small=points.suits_numpy(self.manifold, PASSES * self.layout.n_rows)
        )

    def in_memory(self, sample: int) -> bool:
        """Whether Algorithm 1 serves a sample of this size or, with 0, all rows."""
        return bool(sample) or self.schedule.fits_one_task

    def descend(
        self,
        sample: int,
        candidates: Candidates,
        curves: KeptCurves | None,
        searching: np.ndarray,
        steps: int,
        survey: bool = False,
    ) -> Round:
        """A round of steps on rows that fit one task."""
        selection, batches = self.schedule.one_task(sample)
        tolerances = self.tolerances(0)._replace(rough=survey)
        given = self.objective, tolerances, self.settings.tol, survey
        kind = Karcher if self.closed_form else Descend
        return Round(kind(selection, *given, candidates, curves, searching, steps), batches)

    def evaluate(
        self,
        rows: Rows,
        centers: np.ndarray,
        groups: np.ndarray,
        accuracy: float,
        sampling: bool = False,
    ) -> Round:
        """A round of Algorithm 2."""
        tolerances = self.tolerances(float(accuracy))
        given = self.objective, tolerances, centers, groups, self.layout.n_groups
        kind = sampling, self.schedule.condenses and not sampling
        return Round(Evaluate(rows[0], *given, self.layout.block_rows, *kind), rows[1])
