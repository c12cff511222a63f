"""The step of all centres at once, between two passes.

Lloyd's step takes each centre to the mean of its cell, for which GEORCE's Δy = W⁻¹V stands in. It
is a preconditioned gradient step on Σ w min dist², and slow where cells touch, so L-BFGS speeds it
up, as Anderson's method does in Zhang, Yao, Peng, Yu and Deng (2018). The objective never rises.
"""

from typing import NamedTuple

import numpy as np

from georce.geometry.manifold import Manifold
from georce.solver import iterative, points
from georce.solver.descent.objectives import BACKTRACK
from georce.solver.descent.step import divider
from georce.solver.kmeans.cells import Cells
from georce.solver.kmeans.seeding import resolution

# Pairs that L-BFGS remembers. The slow directions are those in which borders slide, and are many.
HISTORY = 10
# A step is at most this share of its cell's RMS radius longer than Lloyd's, or it would leap cells.
LONGEST_LEAP = 0.5


class Iterate(NamedTuple):
    """Centres are held as rows, so that those reported are exactly those that made the cells."""

    centers: np.ndarray  # the best that have been evaluated
    cells: Cells | None  # at those
    trial: np.ndarray  # the next to evaluate
    step: np.ndarray  # (clusters, dim) from one to the other; zero after a jump
    moved: np.ndarray  # (pairs, clusters, dim) earlier steps, newest first
    changed: np.ndarray  # the changes of the gradient over them
    rejections: int  # in a row
    is_settled: bool  # whether the last step left every row in its cell

    @classmethod
    def at(cls, manifold: Manifold, centers: np.ndarray) -> "Iterate":
        pairs = np.zeros((0, len(centers), manifold.dim))
        return cls(centers, None, centers, np.zeros(pairs.shape[1:]), pairs, pairs, 0, False)


def spread(cells: Cells) -> np.ndarray:
    return np.sqrt(cells.energy / cells.weight)


def residual(cells: Cells) -> np.ndarray:
    """The length of Lloyd's step for each centre."""
    return np.linalg.norm(divider(cells.W)(cells.V), axis=1)


def update(manifold: Manifold, old: Iterate, cells: Cells, accuracy: float) -> Iterate:
    """After `cells` were found at the trial centres, with curves of this `accuracy`."""
    before, is_lost = old.cells, cells.failed_row.any()
    if before is None and is_lost:
        return old._replace(cells=cells)
    if before is not None:
        # A rise within the errors of the two values proves nothing.
        noise = resolution(manifold, old.centers) @ np.sqrt(before.energy * before.weight)
        allowed = before.energy.sum() * (1 + accuracy**2 + 1e-13) + noise
        allowed += (before.error + cells.error) @ spread(before)
        if is_lost or not cells.energy.sum() <= allowed:
            return _retreated(manifold, old, before)
    if not cells.weight.all():
        return _refilled(manifold, old.trial, cells)
    new = old._replace(centers=old.trial, cells=cells, rejections=0)
    if before is not None:
        new = new._replace(is_settled=np.array_equal(before.fingerprint, cells.fingerprint))
        if np.vdot(old.step, changed := before.V - cells.V) > 0:
            new = new._replace(
                moved=np.r_[[old.step], old.moved[: HISTORY - 1]],
                changed=np.r_[[changed], old.changed[: HISTORY - 1]],
            )
    return _aimed(manifold, new, _quasi_newton(new, cells))


def _quasi_newton(iterate: Iterate, cells: Cells) -> np.ndarray:
    pairs = [
        iterative.Pair(moved, changed, 1 / np.vdot(moved, changed))
        for moved, changed in zip(iterate.moved, iterate.changed, strict=True)
    ]
    step = iterative.lbfgs(cells.V, pairs, divider(cells.W), np.vdot)
    # A cell with no spread has its centre where it belongs.
    longest = residual(cells) + LONGEST_LEAP * spread(cells)
    return step * np.fmin(1, longest / np.linalg.norm(step, axis=1))[:, None]


def _retreated(manifold: Manifold, old: Iterate, cells: Cells) -> Iterate:
    """To Lloyd's own step, and from there to shorter ones."""
    step = divider(cells.W)(cells.V) if len(old.moved) else BACKTRACK * old.step
    plain = old._replace(moved=old.moved[:0], changed=old.changed[:0], is_settled=False)
    return _aimed(manifold, plain._replace(rejections=old.rejections + 1), step)


def _refilled(manifold: Manifold, centers: np.ndarray, cells: Cells) -> Iterate:
    """Each empty cell's centre jumps to the farthest row of another, which lowers the objective.

    If every row lies on a centre, there are too few distinct rows, and empty cells are dropped.
    """
    donors = np.flatnonzero(cells.reach > resolution(manifold, centers))
    if not len(donors):
        return Iterate.at(manifold, centers[cells.weight > 0])
    donors = donors[np.argsort(-cells.reach[donors], kind="stable")]
    empty, centers = np.flatnonzero(cells.weight == 0)[: len(donors)], centers.copy()
    centers[empty] = cells.far_row[donors[: len(empty)]]
    return Iterate.at(manifold, centers)


def _aimed(manifold: Manifold, iterate: Iterate, step: np.ndarray) -> Iterate:
    moved = points.retract(manifold, points.decode(manifold, iterate.centers), step)
    trial = np.where(
        step.any(axis=1, keepdims=True), points.encode(manifold, moved), iterate.centers
    )
    return iterate._replace(step=step, trial=trial)
