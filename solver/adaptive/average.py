"""The averages of the mini-batches, and the estimate that they give.

Mini-batch k has the share αₖ of the weight that has been read, and is evaluated at its own point
zₖ, in the frame at the survey's estimate. The paper's update is

    Ŵ = Σ αₖ W̃ₖ,    V̂ = Σ αₖ (W̃ₖ zₖ + Ṽₖ),    y = Ŵ⁻¹ V̂,

the minimum of the mini-batches' quadratic models. Here it is y = Σ αₖ zₖ + H⁻¹ Σ αₖ Ṽₖ, where H is
the Hessian if the survey has measured it, and otherwise Ŵ, scaled to fit. A mini-batch may be
evaluated again, and then replaces its old model, as in Newton's incremental method (Rodomanov and
Kropotov, 2016).
"""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from georce.solver.adaptive.probe import Probe, newton
from georce.solver.descent import error
from georce.solver.descent.candidates import Candidates, Goal
from georce.solver.descent.sums import Sums


class MiniBatch(NamedTuple):
    """A worker's answer."""

    sums: Sums
    columns: np.ndarray  # Σ w·row, to set against the store's totals
    squares: Any  # Σ w²
    heaviest: Any  # the largest w

    def merge(self, later: "MiniBatch") -> "MiniBatch":
        added = self.columns + later.columns, self.squares + later.squares
        return MiniBatch(self.sums.merge(later.sums), *added, max(self.heaviest, later.heaviest))


class Model(NamedTuple):
    """Mini-batches, with sums over the points z at which they were evaluated."""

    batch: MiniBatch
    rows: Any
    mass: np.ndarray  # Σ weight·`moments(z)`
    doubt: np.ndarray  # the same with the variance of Σ w (Hᵢ − H)u in place of the weight
    work: Any  # Σ Ṽ·z

    @classmethod
    def of(cls, batch: MiniBatch, rows: int, z: np.ndarray, doubt: float) -> "Model":
        sums, moments = batch.sums, np.r_[1, z, z @ z]
        batch = batch._replace(sums=sums._replace(reach=sums.reach + np.sqrt(z @ z)))
        return cls(batch, rows, sums.weight[0] * moments, doubt * moments, sums.V[0] @ z)

    def merge(self, later: "Model") -> "Model":
        added = (a + b for a, b in zip(self[1:], later[1:], strict=True))
        return Model(self.batch.merge(later.batch), *added)

    @property
    def weight(self) -> float:
        return self.mass[0]

    @property
    def centroid(self) -> np.ndarray:
        """Σ αₖ zₖ."""
        return self.mass[1:-1] / (self.weight or 1)

    def minimum(self, goal: Goal, base: Candidates, probe: Probe) -> np.ndarray:
        sums = self.batch.sums.averaged()
        return self.centroid + newton(goal, base, probe.gain * sums.W, sums.V)[0]

    def energy(self, goal: Goal, base: Candidates, y: np.ndarray) -> float:
        """At y, to second order, with flat space's Hessian."""
        sums, flat = self.batch.sums, error.flat_curvature(goal, base)[0]
        total = sums.energy[0] - 2 * (sums.V[0] @ y - self.work) + flat * squares(self.mass, y)
        return max(float(total / self.weight), 0)


def squares(moments: np.ndarray, y: np.ndarray) -> float:
    """Σ c|y − z|², from Σ c·(1, z, |z|²)."""
    return max(moments[0] * (y @ y) - 2 * moments[1:-1] @ y + moments[-1], 0)


class Average(NamedTuple):
    """The state of the adaptive method."""

    z: np.ndarray  # the estimate y, as a step from the survey's
    energy: Any
    error: Any = np.inf
    updates: Any = 0
    repeats: Any = 0  # how often the very first mini-batch has been evaluated again
    probe: Probe | None = None
    early: tuple[Model, ...] = ()  # the first mini-batches, which are to be evaluated again
    settled: Model | None = None  # all others
    # Of the last update.
    alpha: Any = np.nan
    step: Any = np.nan
    V_norm: Any = np.nan

    @property
    def models(self) -> tuple[Model, ...]:
        return (*self.early, *filter(None, [self.settled]))

    @property
    def whole(self) -> Model:
        return reduce(Model.merge, self.models)

    @property
    def rows(self) -> int:
        """How many distinct rows have been read."""
        return sum(each.rows for each in self.models)

    @property
    def early_rows(self) -> int:
        return sum(each.rows for each in self.early)

    def meets(self, tol: float) -> bool:
        """Whether the error is within that share of the RMS distance."""
        return bool(self.error <= tol * self.energy**0.5)
