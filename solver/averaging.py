"""The adaptive method: a running average of W̃ and Ṽ over mini-batches, and its real error.

All of it happens in the frame at the survey's estimate, where the current point is z.
"""

from dataclasses import replace
from math import ceil

import numpy as np

from georce.solver import points
from georce.solver.problem import Problem
from georce.solver.protocol import Arrays, Round
from georce.solver.requests import Pull
from georce.solver.schedule import BATCHES_A_ROUND, SAMPLE_BLOCKS, Schedule
from georce.solver.state import Candidates, State

# The paper's λ: the weight of a new round while the estimate is still travelling.
TRAVELLING_ALPHA = 0.5
# The error estimate is this many standard errors.
STANDARD_ERRORS = 3
# The measured Hessian is taken to be wrong by this share over the way between the anchors.
HESSIAN_DOUBT = 0.15
# Geodesics get this share of the tolerance, or of the finest that sampling ever reaches.
GEODESIC_SHARE, FINEST_SAMPLING = 0.1, 1e-3
# Blocks in the first round, and the fewest whose scatter is trusted as an error estimate.
FIRST_BLOCKS, TRUSTED_BLOCKS = 8, 24
# Sampling goes on while it can reach the tolerance within the first share of the blocks. If it
# cannot, it reads the second share, as a cheap start for the finishing passes.
LARGEST_SHARE, WARM_UP_SHARE = 1 / 2, 1 / 8


def start(problem: Problem) -> Arrays:
    dim, schedule = problem.geometry.dim, problem.schedule
    average = {key: np.zeros(dim) for key in ("z", "anchor", "V")}
    scalars = (
        "W",
        "energy",
        "anchor_squared",
        "noise",
        "variance",
        "mass",
        "blocks",
        "alpha",
        "step",
    )
    average |= {key: np.zeros(()) for key in scalars}
    first = min(FIRST_BLOCKS, ceil(len(schedule.shuffled) * LARGEST_SHARE))
    return average | {"error": np.array(np.inf), "next_blocks": np.array(float(first))}


def _next_blocks(average: Arrays, schedule: Schedule) -> np.ndarray:
    done = int(average["blocks"])
    return schedule.shuffled[done : done + int(average["next_blocks"])]


def center(problem: Problem, state: State) -> np.ndarray:
    """The current point, with a leading axis."""
    return points.retract(problem.geometry, state.candidates.trial, state.average["z"][None])


def warm_start(problem: Problem, state: State) -> np.ndarray:
    """Where full passes begin. On sorted rows a few blocks know less than the survey's many."""
    doubt = STANDARD_ERRORS * problem.schedule.sample_doubt * np.sqrt(energy(state.average))
    if state.average["blocks"] < SAMPLE_BLOCKS and state.average["error"] > doubt:
        return state.candidates.trial
    return center(problem, state)


def plan(problem: Problem, state: State) -> Round:
    schedule, base = problem.schedule, state.candidates
    selection, batches = schedule.batches(
        _next_blocks(state.average, schedule), BATCHES_A_ROUND, whole=True
    )
    accuracy = (
        GEODESIC_SHARE * max(problem.settings.tol, FINEST_SAMPLING) * problem.softness(base)[0]
    )
    effort, block_rows = problem.effort(float(accuracy)), problem.layout.block_rows
    return Round(
        Pull(selection, center(problem, state), base.group, effort, None, block_rows), batches
    )


def absorb(problem: Problem, state: State, sums: Arrays) -> State:
    read = problem.schedule.rows_in(_next_blocks(state.average, problem.schedule))
    state = replace(state, rounds=state.rounds + 1, rows_read=state.rows_read + read)
    if sums["max_failed_row"].any():  # the full passes will step round it, or say where it is
        return state.on_all_rows(state.candidates.trial)
    return replace(state, average=_update(problem, state.average, sums, state.candidates))


def _update(problem: Problem, average: Arrays, sums: Arrays, base: Candidates) -> Arrays:
    """The average after one more round, whose curves were anchored at `average["z"]`."""
    descent, schedule = problem.descent, problem.schedule
    count, weight, z = len(_next_blocks(average, schedule)), sums["weight"][0], average["z"]
    W, pull = sums["W"][0] / weight, sums["V"][0] / weight
    # Blocks, not rows, are the independent draws: rows may be sorted.
    scatter = (
        sums["block_VV"][0] - 2 * sums["block_wV"][0] @ pull + sums["block_ww"][0] * pull @ pull
    )
    variance = max(scatter, 0) / weight**2 * count / max(count - 1, 1)

    alpha = weight / (average["mass"] + weight)
    if np.linalg.norm(pull) > 2 * STANDARD_ERRORS * np.sqrt(variance + average["variance"]):
        alpha = max(alpha, TRAVELLING_ALPHA)
    fresh = {
        "W": W,
        "V": W * z + pull,
        "anchor": z,
        "anchor_squared": z @ z,
        "energy": sums["energy"][0] / weight,
        "noise": sums["error"][0] / weight,
    }
    new = {key: alpha * value + (1 - alpha) * average[key] for key, value in fresh.items()}
    new["variance"] = alpha**2 * variance + (1 - alpha) ** 2 * average["variance"]

    # With W in place of the measured Hessian this is the paper's y = Ŵ⁻¹V̂.
    pull = new["V"] - new["W"] * new["anchor"]
    step = descent.newton(base, pull[None])[0]
    ahead = new["anchor"] + step
    way = np.sqrt(max(new["anchor_squared"] - 2 * ahead @ new["anchor"] + ahead @ ahead, 0))
    blocks = int(average["blocks"]) + count
    sampling = STANDARD_ERRORS * np.sqrt(new["variance"] * _unseen_scatter(schedule, blocks))
    new |= {
        "z": ahead,
        "step": np.linalg.norm(ahead - z),
        "alpha": alpha,
        "mass": weight / alpha,
        "blocks": blocks,
        "gain": pull @ step,
        "error": (sampling + new["noise"]) / descent.estimate(base).softest[0]
        + HESSIAN_DOUBT * way,
    }
    return {key: np.asarray(value, float) for key, value in new.items()}


def energy(average: Arrays) -> float:
    """The mean squared distance at z."""
    return max(float(average["energy"] - average["gain"]), 0)


def is_converged(average: Arrays, tol: float) -> bool:
    trusted = bool(average) and average["blocks"] >= TRUSTED_BLOCKS
    return bool(trusted and average["error"] <= tol * np.sqrt(energy(average)))


def blocks_worth_reading(problem: Problem, average: Arrays) -> int:
    """The size of the next round; 0 once sampling has converged or costs more than it saves."""
    tol, done, total = problem.settings.tol, int(average["blocks"]), len(problem.schedule.shuffled)
    target = tol * np.sqrt(energy(average))
    if is_converged(average, tol) or not target > 0:
        return 0
    needed = max(1.1 * done * min(average["error"] / target, 1e6) ** 2, TRUSTED_BLOCKS)
    # A power of two covers the data evenly.
    warm_up = 2 ** round(np.log2(WARM_UP_SHARE * total))
    goal = ceil(needed if needed <= LARGEST_SHARE * total else warm_up)
    # Rounds at most triple what is known, so that later ones are anchored nearer the mean.
    return 0 if goal <= done else min(max(goal - done, FIRST_BLOCKS // 2), 2 * done, total - done)


def _unseen_scatter(schedule: Schedule, blocks: int) -> float:
    """How much more all blocks vary than those read, in their weights or in any column.

    The store's totals cover every block, so a rare heavy or odd one counts before it is read.
    """
    weights, sums = schedule.layout.block_weights, schedule.layout.block_sums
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
