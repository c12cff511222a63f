"""The sampling rounds of Algorithm 2: which blocks they read, and when more stop paying."""

from dataclasses import replace
from math import ceil

import numpy as np

from georce.solver import algorithm2, points
from georce.solver.algorithm2 import Average, Evaluation
from georce.solver.descent import errors
from georce.solver.descent.objectives import COINCIDENT
from georce.solver.geodesic.terms import SAFETY
from georce.solver.phases import descent, hessian
from georce.solver.problem import Problem
from georce.solver.protocol import Round
from georce.solver.schedule import SAMPLE_BLOCKS, Schedule
from georce.solver.state import State

# The scatter between fewer blocks than this is too uncertain to stop on.
TRUSTED_BLOCKS = 24
# Sampling goes on while it can reach the tolerance within the first share of the blocks. If it
# cannot, it reads the second share, as a cheap start for the finishing passes.
LARGEST_SHARE, WARM_UP_SHARE = 1 / 2, 1 / 8
# Curved coordinates make average rows scatter more than logarithms do, but not this much more.
NOISIER = 4


def suits(problem: Problem, state: State) -> bool:
    """Sampling refines one well-defined minimum of a smooth objective."""
    method = problem.settings.method
    blocks = len(problem.schedule.shuffled)
    candidates = state.candidates
    fewest = {"adaptive": 2, "auto": TRUSTED_BLOCKS / LARGEST_SHARE}.get(method, np.inf)
    is_clear = len(candidates.group) == 1 and candidates.evaluated[0] and not problem.median
    is_soft = (hessian.softness(problem, candidates) < hessian.TOO_SOFT).any()
    if method == "auto" and problem.schedule.condenses:  # a pass costs less than a warm-up
        is_clear &= (SAFETY / problem.settings.tol) ** 2 <= WARM_UP_SHARE * problem.layout.n_rows
    return bool(
        blocks >= fewest and is_clear and not is_soft and not problem.schedule.fits_one_task
    )


def is_converged(average: Average, tol: float) -> bool:
    return bool(
        average.blocks >= TRUSTED_BLOCKS and average.error <= tol * average.energy_at_z**0.5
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


def center(problem: Problem, state: State, average: Average) -> np.ndarray:
    """The current point, with a leading axis."""
    return points.retract(problem.manifold, state.candidates.trial, average.z[None])


def plan(problem: Problem, state: State) -> Round:
    average, base = state.average, state.candidates
    assert average is not None
    rows = problem.schedule.batches(next_blocks(problem, average), whole=True)
    # Sampling never gets below a thousandth of the spread, and geodesics take a tenth of that.
    goal = replace(problem.goal(), tol=max(problem.settings.tol, 1e-3) / 4)
    accuracy = errors.accuracy(goal, base, 0)[0]
    return problem.evaluate(rows, center(problem, state, average), base.group, accuracy, True)


def absorb(problem: Problem, state: State, found: Evaluation) -> State:
    schedule, old = problem.schedule, state.average
    assert old is not None
    blocks = next_blocks(problem, old)
    state = replace(
        state, rounds=state.rounds + 1, rows_read=state.rows_read + schedule.rows_in(blocks)
    )
    if found.sums.failed_row.any():  # the full passes will step round it, or say where it is
        return descent.onto_all_rows(problem, state, state.candidates.trial)
    unseen = _unseen_scatter(schedule, int(old.blocks) + len(blocks))
    new = algorithm2.average(problem.goal(), state.candidates, old, found, len(blocks), unseen)
    if len(blocks) > 1 and not _totals_tell(problem, blocks, found):
        return descent.onto_all_rows(problem, state, center(problem, state, new))
    return replace(state, average=new)


def onto_all_rows(problem: Problem, state: State, average: Average) -> State:
    """On sorted rows, a few blocks know less than the survey's many."""
    doubt = problem.schedule.doubt
    is_worse = (
        average.blocks < SAMPLE_BLOCKS and average.error > SAFETY * doubt * average.energy_at_z**0.5
    )
    start = state.candidates.trial if is_worse else center(problem, state, average)
    return descent.onto_all_rows(problem, state, start)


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
