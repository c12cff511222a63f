"""GEORCE-FM by batches: Algorithm 2 of Rygaard, Hauberg and Markvorsen.

A worker sends its batch to the device once. The sub-iterations, their checks and the sums happen
there (`geodesic/orders.py`), and W̃, Ṽ and the energy come back. The coordinator averages them,

    Ŵ ← α W̃ + (1 − α) Ŵ,    V̂ ← α Ṽ + (1 − α) V̂,    y ← Ŵ⁻¹ V̂.

Unlike the paper's, the curves of a batch end at the coordinator's y and not at the batch's own
mean, so the fixed point is the true mean whatever the size of a batch or the order of the rows.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from georce.geometry.backend import device
from georce.geometry.manifold import Manifold
from georce.solver import records
from georce.solver.descent import errors, steps, totals
from georce.solver.descent.candidates import Candidates, Goal
from georce.solver.descent.objectives import Objective
from georce.solver.descent.sums import Sums
from georce.solver.geodesic import orders
from georce.solver.geodesic.orders import Task
from georce.solver.geodesic.terms import SAFETY, Tolerances

# The paper's λ: the weight of a new round while the estimate is still travelling.
TRAVELLING_ALPHA = 0.5
# A sample's Hessian is taken to be wrong by this share, over the way between the rounds' centres.
HESSIAN_DOUBT = 0.15


class Scatter(NamedTuple):
    """Second moments of the blocks' V and weight w. Blocks, not rows, are independent draws."""

    VV: Any
    wV: Any
    ww: Any

    @classmethod
    def of(cls, V: np.ndarray, w: np.ndarray) -> "Scatter":
        return cls((V * V).sum(), (w[:, None] * V).sum(axis=0), (w * w).sum())

    def variance(self, weight: float, V: np.ndarray, blocks: int) -> float:
        """Of the weighted average V of these blocks."""
        spread = self.VV - 2 * self.wV @ V + self.ww * V @ V
        return max(spread, 0) / weight**2 * blocks / max(blocks - 1, 1)


class Evaluation(NamedTuple):
    sums: Sums
    scatter: Scatter | None = None  # at a single centre

    def merge(self, later: "Evaluation") -> "Evaluation":
        return Evaluation(
            self.sums.merge(later.sums), records.each(np.add, self.scatter, later.scatter)
        )


class Average(NamedTuple):
    """The running averages, in the frame at the survey's estimate, where the current point is z."""

    z: Any
    W: Any
    V: Any
    energy: Any
    center: Any  # of the points at which the rounds were evaluated
    center_squared: Any
    noise: Any  # the geodesics' error in V
    variance: Any  # of V, from sampling
    mass: Any  # the weight that the averages stand for
    alpha: Any
    step: Any
    gain: Any  # by how much the energy at z is below the average
    error: Any  # of z
    blocks: Any  # read so far

    @classmethod
    def empty(cls, sums: Sums) -> "Average":
        vector = np.zeros_like(sums.V[0])
        return cls(vector, 0 * sums.W[0], vector, 0, vector, 0, 0, 0, 0, 0, 0, 0, np.inf, 0)

    @property
    def energy_at_z(self) -> float:
        return max(float(self.energy - self.gain), 0)


def evaluate(
    manifold: Manifold,
    objective: Objective,
    tolerances: Tolerances,
    block_rows: int,
    on_host: Task,
    on_device: Task,
) -> Evaluation:
    """The worker's half: the sums of one batch."""
    plan = totals.plan(manifold, objective, tolerances, block_rows, on_host)
    add_up = partial(
        device.launch, totals.on_device, plan, manifold, on_device, profile=plan.profile
    )
    if plan.closed_form:  # each logarithm is added up as it is made
        found = device.download(add_up(None))
    else:
        found, rows, terms = orders.solve(manifold, on_host, on_device, tolerances, add_up)
        if terms is not None and len(rows):
            found = totals.with_rows(plan, manifold, on_host, found, rows, terms)
    return Evaluation(found.sums, Scatter.of(found.block_V, found.block_weights))


def average(
    goal: Goal, base: Candidates, old: Average, found: Evaluation, blocks: int, unseen: float
) -> Average:
    """The coordinator's half: the averages after a round of `blocks` at `old.z`.

    `unseen` says how much more all blocks vary than those that have been read.
    """
    weight = found.sums.weight[0]
    sums = records.take(found.sums.averaged(), 0)
    assert found.scatter is not None
    variance = found.scatter.variance(weight, sums.V, blocks)
    alpha = weight / (old.mass + weight)
    if np.linalg.norm(sums.V) > 2 * SAFETY * np.sqrt(variance + old.variance):
        alpha = max(alpha, TRAVELLING_ALPHA)

    def mixed(new: Any, before: Any) -> Any:
        return alpha * new + (1 - alpha) * before

    W, V = mixed(sums.W, old.W), mixed(_times(sums.W, old.z) + sums.V, old.V)
    center, squared = mixed(old.z, old.center), mixed(old.z @ old.z, old.center_squared)
    # With Ŵ for the Hessian this is y = Ŵ⁻¹V̂. What is known of the true one corrects it.
    pull = V - _times(W, center)
    step = steps.newton(goal, base._replace(sums=base.sums._replace(W=W[None])), pull[None])[0]
    z = center + step

    noise = mixed(sums.error, old.noise)
    variance = alpha**2 * variance + (1 - alpha) ** 2 * old.variance
    # A probable bound may rest on the measured Hessian, where theory's is far lower.
    softest = np.fmax(errors.estimate(goal, base).softest, base.curvature.softest)[0]
    error = (SAFETY * np.sqrt(variance * unseen) + noise) / softest
    error += HESSIAN_DOUBT * np.sqrt(max(squared - 2 * z @ center + z @ z, 0))
    moments = z, W, V, mixed(sums.energy, old.energy), center, squared, noise, variance
    stride = np.linalg.norm(z - old.z)
    return Average(*moments, weight / alpha, alpha, stride, pull @ step, error, old.blocks + blocks)


def _times(W: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return W[0] * vector if len(W) == 1 else np.einsum("ij,j->i", W, vector)
