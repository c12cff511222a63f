"""`method: paper`: Algorithm 1 as printed on all rows or, given a batch size, Algorithm 2.

Each mini-batch finds its own mean, and the averaging stops on the size of its step.
"""

from dataclasses import replace

import numpy as np

from georce.solver.algorithm2 import TRAVELLING_ALPHA
from georce.solver.problem import Problem
from georce.solver.protocol import Round, Selection
from georce.solver.queries.printed import JointDescent, PrintedIterate
from georce.solver.state import State

# The paper's T, and its sub-iterations on a mini-batch.
GRID_POINTS, SUB_ITERATIONS = 100, 5


def is_over(problem: Problem, state: State) -> bool:
    settings, found = problem.settings, state.printed
    return found is not None and (
        not found.criterion > settings.tol or state.rounds >= settings.max_rounds
    )


def plan(problem: Problem, state: State) -> Round:
    settings, grid = problem.settings, problem.settings.nodes or GRID_POINTS
    if settings.batch_size is None:
        selection, batches = problem.schedule.one_task(0)
        return Round(JointDescent(selection, grid, settings.max_rounds, settings.tol), batches)
    seed = int(np.random.default_rng([settings.seed, state.rounds]).integers(2**62))
    selection = Selection(size=settings.batch_size, seed=seed)
    query = JointDescent(selection, grid, settings.sub_iters or SUB_ITERATIONS, 0)
    return Round(query, [problem.schedule.blocks_by_weight(seed)])


def absorb(problem: Problem, state: State, found: PrintedIterate) -> State:
    if problem.settings.batch_size is not None:
        found = _averaged(state.printed, found)
    read = state.rows_read + problem.schedule.rows_in(plan(problem, state).batches[0])
    return replace(state, printed=found, rounds=int(found.iterations), rows_read=read)


def numbers_held(problem: Problem) -> int:
    settings, dim = problem.settings, problem.manifold.dim
    curves = min(settings.batch_size or problem.layout.n_rows, problem.layout.n_rows)
    return 6 * curves * dim * ((settings.nodes or GRID_POINTS) + dim)


def _averaged(old: PrintedIterate | None, new: PrintedIterate) -> PrintedIterate:
    """One turn of Algorithm 2's loop: α = λ until the estimate first turns back, then 1/k."""
    if old is None:
        return new._replace(iterations=1, criterion=np.inf, step=0 * new.y, alpha=1.0)
    alpha = 1 / (old.iterations + 1) if old.turned else TRAVELLING_ALPHA
    W, V, energy = (alpha * a + (1 - alpha) * b for a, b in zip(new[1:4], old[1:4], strict=True))
    y = np.linalg.solve(W, V) if np.isfinite(W).all() else old.y
    step = y - old.y
    turned = old.turned or step @ old.step < 0
    return PrintedIterate(
        y, W, V, energy, old.iterations + 1, np.linalg.norm(step), step, alpha, turned
    )
