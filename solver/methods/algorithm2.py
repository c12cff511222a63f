"""GEORCE-FM by batches: Algorithm 2 of Rygaard, Hauberg and Markvorsen.

Workers run the sub-iterations on their batches (`descent.Evaluate`), and return W̃, Ṽ and the
energy. The coordinator averages them,

    Ŵ ← α W̃ + (1 − α) Ŵ,    V̂ ← α Ṽ + (1 − α) V̂,    y ← Ŵ⁻¹ V̂.

Unlike the paper's, the curves of a batch end at the coordinator's y and not at the batch's own
mean, so the fixed point is the true mean whatever the size of a batch or the order of the rows.
"""

from dataclasses import replace
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from georce.solver import points, records
from georce.solver.descent import error, step
from georce.solver.descent.candidates import Candidates, Goal
from georce.solver.descent.objectives import COINCIDENT
from georce.solver.descent.sums import Evaluation, Sums
from georce.solver.methods import descent, hessian
from georce.solver.problem import Problem
from georce.solver.schedule import SAMPLE_BLOCKS, Schedule
from georce.solver.state import State, Turn
from georce.solver.terms import SAFETY

# The paper's λ: the weight of a new round while the estimate is still travelling.
TRAVELLING_ALPHA = 0.5
# A sample's Hessian is taken to be wrong by this share, over the way between the rounds' centres.
HESSIAN_DOUBT = 0.15
# The scatter between fewer blocks than this is too uncertain to stop on.
TRUSTED_BLOCKS = 24
# Sampling goes on while it can reach the tolerance within the first share of the blocks. If it
# cannot, it reads the second share, as a cheap start for the finishing passes.
LARGEST_SHARE, WARM_UP_SHARE = 1 / 2, 1 / 8
# Curved coordinates make average rows scatter more than logarithms do, but not this much more.
NOISIER = 4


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
        zeros = cls._make([0] * len(cls._fields))
        return zeros._replace(z=vector, W=0 * sums.W[0], V=vector, center=vector, error=np.inf)

    @property
    def energy_at_z(self) -> float:
        return max(float(self.energy - self.gain), 0)


def sample(problem: Problem, state: State) -> Turn:
    """The phase `adaptive`: one round of mini-batches, and the averages after it."""
    schedule, base, old = problem.schedule, state.candidates, state.average
    blocks, at = next_blocks(problem, old), base._replace(trial=current(problem, state, old))
    # Sampling never gets below a thousandth of the spread, and geodesics take a tenth of that.
    goal = problem.goal()._replace(tol=max(problem.settings.tol, 1e-3) / 4)
    accuracy = error.accuracy(goal, base, error.estimate(goal, base), 0)[0]
    found = yield descent.evaluation(
        problem, schedule.batches(blocks, whole=True), at, accuracy, True
    )

    read = state.rows_read + schedule.rows_in(blocks)
    state = replace(state, rounds=state.rounds + 1, rows_read=read)
    if found.sums.failed_row.any():  # the full passes will step round it, or say where it is
        return descent.onto_all_rows(problem, state, base.trial)
    unseen = _unseen_scatter(schedule, int(old.blocks) + len(blocks))
    new = averaged(problem.goal(), base, old, found, len(blocks), unseen)
    if len(blocks) > 1 and not _totals_tell(problem, blocks, found):
        return descent.onto_all_rows(problem, state, current(problem, state, new))
    return replace(state, average=new)


def averaged(
    goal: Goal, base: Candidates, old: Average, found: Evaluation, blocks: int, unseen: float
) -> Average:
    """The averages after a round of `blocks` at `old.z`.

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
    downhill = V - _times(W, center)
    move = step.newton(goal, base._replace(sums=base.sums._replace(W=W[None])), downhill[None])[0]
    z = center + move

    noise = mixed(sums.error, old.noise)
    variance = alpha**2 * variance + (1 - alpha) ** 2 * old.variance
    # A probable bound may rest on the measured Hessian, where theory's is far lower.
    least = np.fmax(error.estimate(goal, base).least, base.curvature.least)[0]
    doubt = HESSIAN_DOUBT * np.sqrt(max(squared - 2 * z @ center + z @ z, 0))
    return Average(
        z=z,
        W=W,
        V=V,
        energy=mixed(sums.energy, old.energy),
        center=center,
        center_squared=squared,
        noise=noise,
        variance=variance,
        mass=weight / alpha,
        alpha=alpha,
        step=np.linalg.norm(z - old.z),
        gain=downhill @ move,
        error=(SAFETY * np.sqrt(variance * unseen) + noise) / least + doubt,
        blocks=old.blocks + blocks,
    )


def _times(W: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return W[0] * vector if len(W) == 1 else np.einsum("ij,j->i", W, vector)


def current(problem: Problem, state: State, average: Average) -> np.ndarray:
    """The point y, with a leading axis."""
    return points.retract(problem.manifold, state.candidates.trial, average.z[None])


def is_sampling(state: State) -> bool:
    return bool(state.sample) and state.average is not None


def has_converged(problem: Problem, state: State) -> bool:
    if not is_sampling(state) or state.average.blocks < TRUSTED_BLOCKS:
        return False
    return bool(state.average.error <= problem.settings.tol * state.average.energy_at_z**0.5)


def is_due(problem: Problem, state: State) -> bool:
    """Out of rounds, the averages are a better answer than a first pass would start from."""
    return is_sampling(state) and (
        len(next_blocks(problem, state.average)) > 0 or problem.is_out_of_rounds(state)
    )


def end_sampling(problem: Problem, state: State) -> State | None:
    if not is_sampling(state):
        return None
    # On sorted rows, a few blocks know less than the survey's many.
    average, doubt = state.average, SAFETY * problem.schedule.doubt
    is_worse = average.blocks < SAMPLE_BLOCKS and average.error > doubt * average.energy_at_z**0.5
    start = state.candidates.trial if is_worse else current(problem, state, average)
    return descent.onto_all_rows(problem, state, start)


def suits(problem: Problem, state: State) -> bool:
    """Sampling refines one well-defined minimum of a smooth objective."""
    method = problem.settings.method
    blocks = len(problem.schedule.shuffled)
    candidates = state.candidates
    fewest = {"adaptive": 2, "auto": TRUSTED_BLOCKS / LARGEST_SHARE}.get(method, np.inf)
    is_clear = (
        len(candidates.group) == 1 and candidates.evaluated[0] and problem.objective.power == 2
    )
    is_soft = (hessian.relative_least(problem, candidates) < hessian.TOO_SOFT).any()
    if method == "auto" and problem.schedule.condenses:  # a pass costs less than a warm-up
        is_clear &= (SAFETY / problem.settings.tol) ** 2 <= WARM_UP_SHARE * problem.layout.n_rows
    return bool(
        blocks >= fewest and is_clear and not is_soft and not problem.schedule.fits_one_task
    )


def next_blocks(problem: Problem, average: Average) -> np.ndarray:
    """Those of the next round; none once sampling costs more than it saves."""
    schedule, done = problem.schedule, int(average.blocks)
    total, target = len(schedule.shuffled), problem.settings.tol * average.energy_at_z**0.5
    # Whole batches, and at least a third of what is trusted.
    unit = schedule.batch_blocks * ceil(TRUSTED_BLOCKS / 3 / schedule.batch_blocks)
    if not done:
        return schedule.shuffled[: min(unit, ceil(total * LARGEST_SHARE))]
    needed = np.inf if not target else 1.1 * done * min(average.error / target, 1e6) ** 2
    needed = max(needed, TRUSTED_BLOCKS)
    # A power of two covers the data evenly.
    goal = needed if needed <= LARGEST_SHARE * total else 2 ** round(np.log2(WARM_UP_SHARE * total))
    # Rounds at most triple what is known, so that later ones are evaluated nearer the mean.
    count = min(unit * ceil(max(goal - done, 0) / unit), 2 * done)
    return schedule.shuffled[done : done + count]


def _totals_tell(problem: Problem, blocks: np.ndarray, found: Evaluation) -> bool:
    """Whether the store's totals would show an odd block that has not been read.

    They are of raw coordinates. Where a point has two spellings, as q and −q or 0° and 360°, the
    blocks' average rows scatter far more than their logarithms do, and that hides anything.
    """
    manifold, layout = problem.manifold, problem.layout
    weights = layout.block_weights[blocks] / layout.block_weights[blocks].sum()
    averages = layout.block_sums()[blocks] / layout.block_weights[blocks, None]
    each, pooled = (
        points.decode(manifold, rows) for rows in (averages, (weights @ averages)[None])
    )
    gaps = points.separation(manifold, pooled.repeat(len(blocks), axis=0), each)
    gaps = (gaps - COINCIDENT * points.resolution(manifold, pooled)).clip(0)
    assert found.scatter is not None
    variance = found.scatter.variance(found.sums.weight[0], found.sums.averaged().V[0], len(blocks))
    return bool(np.square(weights * gaps).sum() <= NOISIER**2 * variance)


def _unseen_scatter(schedule: Schedule, blocks: int) -> float:
    """How much more all blocks vary than those read, in their weights or in any column.

    The store's totals cover every block, so a rare heavy or odd one counts before it is read.
    """
    weights, sums = schedule.layout.block_weights, schedule.layout.block_sums()
    weights, sums = (
        weights[schedule.shuffled] / weights.max(),
        sums[schedule.shuffled] / weights.max(),
    )
    deviations = np.c_[weights, sums - np.outer(weights, sums.sum(axis=0) / weights.sum())]
    # What rounding leaves in a constant column is no deviation.
    rounding = np.square(1e-12 * np.abs(np.c_[weights, sums]).max(axis=0)) + 1e-300
    squares = np.square(deviations) + rounding
    ratios = squares.mean(axis=0) / squares[:blocks].mean(axis=0)
    # Among many columns, chance alone makes one ratio this large.
    chance = 1 + 2 * np.sqrt(2 * np.log(len(ratios)) / blocks)
    return float(max(1, ratios[0], ratios.mean(), ratios.max() / chance))
