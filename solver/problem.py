"""One problem, and the stop rules that follow from its settings."""

from functools import cached_property
from typing import Any

import numpy as np

from georce.errors import InputError
from georce.geometry.manifold import Manifold
from georce.solver import points
from georce.solver.descent import MOST_REJECTIONS, Descent, length
from georce.solver.effort import Effort
from georce.solver.geodesics import BULK
from georce.solver.protocol import Layout, Round
from georce.solver.requests import Pull
from georce.solver.schedule import Rows, Schedule, seconds_a_row
from georce.solver.settings import Extras, Settings
from georce.solver.state import Candidates

# Geodesics may use up this share of the tolerance.
GEODESIC_SHARE = 0.4
# Far from the mean they need only be good to this share of the way still to go, and never
# rougher than this.
SHARE_OF_ERROR, ROUGHEST = 2e-3, 3e-3
# They need be no better than this share of what some already fall short by.
SHARE_OF_SHORTFALL = 0.05
# What a Newton step on a sample's Hessian typically leaves of the error.
NEWTON_GAIN = 0.01
# Where geodesics are the limit, steps go on until the pull is this share of their error, or is
# within it and a step leaves more than this much of it.
SHARE_OF_NOISE, SLOW = 0.05, 0.8
# An error of this share of the spread swamps a candidate; its pull must then be this many errors.
SWAMPING, CLEARANCE = 0.02, 3
# The survey stops at steps of this share of the spread: near enough to measure the curvature.
SURVEY_STEP = 5e-3
# Covariances have dim² entries, and a confidence region takes 2·dim passes.
LARGEST_PGA, LARGEST_CONFIDENCE = 4096, 1024


def uses_closed_form(geometry: Manifold, settings: Settings) -> bool:
    if settings.geodesics == "closed_form" and not geometry.closed_form:
        raise InputError(
            "This manifold has no closed-form geodesics. Set geodesics to auto or georce."
        )
    return geometry.closed_form and settings.geodesics != "georce"


class Problem:
    def __init__(
        self, geometry: Manifold, settings: Settings, layout: Layout, extras: Extras
    ) -> None:
        self.geometry, self.settings, self.layout, self.extras = geometry, settings, layout, extras
        self.median = settings.statistic == "median"
        self.paper = settings.method == "paper"
        self.closed_form = uses_closed_form(geometry, settings)
        self.n_groups = layout.n_groups or 1
        self._refuse_the_impossible()
        self.descent = Descent(geometry, self.median)
        # The paper's batch size and grid belong to its own algorithms, not to their audit.
        ours = settings.model_copy(update=dict.fromkeys(("batch_size", "nodes", "sub_iters")))
        self._ours = ours if self.paper else settings
        self.schedule = Schedule(layout, self._ours, seconds_a_row(geometry, self.closed_form))

    def _refuse_the_impossible(self) -> None:
        geometry = self.geometry
        if self.paper and (self.median or self.layout.n_groups is not None):
            raise InputError("solver.method paper computes one mean: no median, and no groups.")
        for key, most in {"pga": LARGEST_PGA, "confidence": LARGEST_CONFIDENCE}.items():
            if getattr(self.extras, key) and geometry.dim > most:
                raise InputError(
                    f"output.{key} handles dimensions up to {most}, but this manifold has "
                    f"{geometry.dim}. Turn it off."
                )

    @cached_property
    def init(self) -> np.ndarray | None:
        """The warm start, as a point for each group."""
        if self.settings.init is None:
            return None
        width = self.geometry.coordinates.width
        try:
            rows = np.asarray(self.settings.init, float)
        except (TypeError, ValueError):
            raise InputError(f"solver.init must be a point, not {self.settings.init!r}.") from None
        if rows.size not in {width, width * self.n_groups} or not np.isfinite(rows).all():
            raise InputError(
                f"solver.init must be a point of {width} finite numbers, like a row of the data, "
                f"but it has shape {rows.shape}."
            )
        rows = rows.reshape(-1, width)
        for mask, reason in self.geometry.faults(rows):
            if mask.any():
                raise InputError(f"solver.init {reason}.")
        return points.decode(self.geometry, np.broadcast_to(rows, (self.n_groups, width)))

    def candidates(self, groups: np.ndarray, centers: np.ndarray) -> Candidates:
        """Fresh candidates. Room for curvature measurements is added when some are made."""
        return Candidates.at(groups, centers, self.geometry.dim)

    def effort(self, accuracy: float, rough: bool = False) -> Effort:
        settings = self._ours
        return Effort(
            self.closed_form,
            accuracy,
            settings.precision,
            settings.nodes,
            settings.sub_iters,
            rough,
            bulk=self.layout.n_rows >= BULK,
        )

    def target(self, candidates: Candidates) -> np.ndarray:
        """The error that counts as converged. Rounding limits it where rows nearly coincide."""
        spread = np.sqrt(np.nan_to_num(candidates.energy, posinf=0))
        return np.maximum(self.settings.tol * spread, 8 * candidates.resolution)

    def resting(self, centers: np.ndarray) -> np.ndarray | None:
        """For a median, the distance within which a row lies on each centre."""
        return 4 * points.resolution(self.geometry, centers) if self.median else None

    def pull(self, rows: Rows, owners: Candidates, centers: np.ndarray, effort: Effort) -> Round:
        """At equally many `centers` for each of `owners`."""
        each = len(centers) // len(owners)
        groups, trails = owners.group.repeat(each), owners.trail.repeat(each, axis=0)
        request = Pull(rows[0], centers, groups, effort, self.resting(centers), trails=trails)
        return Round(request, rows[1])

    def softness(self, candidates: Candidates) -> np.ndarray:
        """The smallest eigenvalue as a share of flat space's, up to 1. Errors grow as it falls."""
        softest = self.descent.estimate(candidates).softest
        return np.minimum(softest / self.descent.flat_space_curvature(candidates), 1)

    def accuracy(self, candidates: Candidates, to_go: Any = None) -> float:
        """How well geodesics must be known for a step from `to_go` spreads away from the mean."""
        if to_go is None:
            estimate = self.descent.estimate(candidates)
            with np.errstate(invalid="ignore", divide="ignore"):
                to_go = np.nan_to_num(
                    estimate.ahead / np.sqrt(candidates.energy), nan=np.inf, posinf=np.inf
                )
                to_go -= np.nan_to_num(estimate.floor / np.sqrt(candidates.energy), posinf=0)
            # A Newton step on a measured Hessian lands far nearer than the estimate dares to say.
            to_go = np.where(candidates.sampled > 0, NEWTON_GAIN * to_go, to_go)
        final = GEODESIC_SHARE * self.settings.tol
        wanted = np.maximum(final, SHARE_OF_ERROR * to_go) * self.softness(candidates)
        # Beside curves that cannot be made exact, there is no point in polishing the rest.
        spread = np.sqrt(np.maximum(candidates.energy, 1e-300))
        wanted = np.maximum(wanted, SHARE_OF_SHORTFALL * candidates.shortfall / spread)
        return float(min(wanted.min(), max(ROUGHEST, final / 2)))

    def swamped(self, candidates: Candidates) -> np.ndarray:
        """Where geodesics are so rough that neither curvature nor rivals can be told from noise."""
        scale = 1 if self.median else np.sqrt(candidates.energy)
        return candidates.noise > max(SWAMPING, self.settings.tol) * scale

    def stuck(self, candidates: Candidates) -> np.ndarray:
        """Where more rounds cannot help: no step is accepted, or geodesics are the limit."""
        limited = self.descent.estimate(candidates).floor > self.target(candidates) / 2
        limited &= (candidates.shortfall > 0) & np.isfinite(candidates.objective)
        limited &= self._lost_in_noise(candidates)
        return limited | (candidates.rejections >= MOST_REJECTIONS)

    def _lost_in_noise(self, candidates: Candidates) -> np.ndarray:
        pull, contraction = length(candidates.V), candidates.contraction
        slowed = (np.isfinite(contraction) & (contraction > SLOW)) | (candidates.rejections > 0)
        near = pull <= np.where(self.swamped(candidates), CLEARANCE, 1) * candidates.noise
        return (near & slowed) | (pull <= SHARE_OF_NOISE * candidates.noise)

    def converged(self, candidates: Candidates) -> np.ndarray:
        estimate = self.descent.estimate(candidates)
        return np.minimum(estimate.ahead, estimate.here) <= self.target(candidates)

    def unfinished(self, candidates: Candidates) -> np.ndarray:
        return ~self.converged(candidates) & ~self.stuck(candidates)

    def unsurveyed(self, candidates: Candidates) -> np.ndarray:
        """Where the survey has more to do."""
        spread = np.sqrt(candidates.energy)
        far = length(candidates.step) > max(SURVEY_STEP, self.settings.tol / 2) * spread
        far &= ~self._lost_in_noise(candidates)
        return self.unfinished(candidates) & (far | np.isinf(candidates.objective))
