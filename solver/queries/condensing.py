"""Stands a few thousand rows in for a large batch, where a rough sum is enough.

Rows of one or two columns are binned on a grid, and each cell's are replaced by points with the
same weight, mean and covariance. The sum of a smooth function then errs by the fourth power of the
cell's size, which is far less than a random sample of as many rows would.
"""

import numpy as np

from georce.solver.descent import errors
from georce.solver.descent.candidates import Candidates, Goal

# With more columns, the cells would outnumber the rows.
MOST_COLUMNS = 2
# Cells along each axis: the most whose four points each stay within 8,192 rows.
CELLS = 45
# A condensed pull is trusted to this share of the spread. That is far more than it errs by, but
# over a step this short its error would pass for curvature, and spoil the measured Hessian.
DOUBT = 5e-4


def discounted(goal: Goal, moved: Candidates) -> Candidates:
    """No answer may rest on a condensed pass, and no step be refused for its objective."""
    sums, doubt = moved.sums, np.maximum(DOUBT * moved.spread, 4 * errors.target(goal, moved))
    slack = sums.objective_error + errors.NEWTON_GAIN * sums.energy
    return moved._replace(
        sums=sums._replace(error=np.maximum(sums.error, doubt), objective_error=slack)
    )


def condense(rows: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The new rows and their weights. The weights must be positive."""
    columns, width = np.array(rows.T, float, order="C"), rows.shape[1]
    low = columns.min(axis=1, keepdims=True)
    size = np.maximum(columns.max(axis=1, keepdims=True) - low, 1e-300) / (CELLS - 0.01)
    columns -= low
    columns /= size
    cells = np.zeros(len(rows), np.intp)
    for column in columns:
        cells = cells * CELLS + column.astype(np.intp)
    mass = np.bincount(cells, weights)
    used = np.flatnonzero(mass)

    def average(values: np.ndarray) -> np.ndarray:
        return np.bincount(cells, values)[used] / mass[used]

    weighted = columns * weights
    means = np.stack([average(each) for each in weighted], axis=1)
    covariances = np.empty((len(used), width, width))
    for i, j in zip(*np.tril_indices(width), strict=True):
        product = average(weighted[i] * columns[j]) - means[:, i] * means[:, j]
        covariances[:, i, j] = covariances[:, j, i] = product
    variances, axes = np.linalg.eigh(covariances)
    arms = (axes * np.sqrt(width * variances.clip(0))[:, None]).transpose(0, 2, 1)
    points = means[:, None] + np.concatenate([arms, -arms], axis=1)
    return low.T + size.T * points.reshape(-1, width), mass[used].repeat(2 * width) / (2 * width)
