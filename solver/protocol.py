"""The values that pass between the solver, the coordinator and the workers."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

Arrays = dict[str, np.ndarray]
"""Named numeric arrays: what a worker returns, and what a checkpoint holds."""

Batch = tuple[int, ...]
"""The numbers of the blocks that a worker reads for one task."""

Status = Literal["converged", "not_converged", "not_unique"]


class Layout(NamedTuple):
    """All that the solver knows of the data before it asks for a round."""

    n_rows: int
    block_rows: int
    block_weights: np.ndarray
    block_sums: np.ndarray
    n_groups: int | None


class Round(NamedTuple):
    """One question for each of some batches. The request pickles; only workers look inside."""

    request: Any
    batches: Sequence[Batch]


@dataclass(frozen=True)
class Progress:
    """Where a run stands. A figure that is not known, or has no meaning yet, is None."""

    phase: str
    rounds: int  # survey and statistics rounds do not count, so not every advance raises it
    rows_read: int
    energy: float | None = None
    step: float | None = None
    error_estimate: float | None = None
    target: float | None = None  # tol × spread: the error estimate that counts as converged
    alpha: float | None = None


@dataclass(frozen=True)
class Solution:
    """The solver's answer, with one entry for each group; ungrouped data is one group."""

    means: np.ndarray  # (groups, *point_shape), in the input's coordinates
    variances: np.ndarray
    error_estimates: np.ndarray  # infinite where nothing is known
    statuses: list[Status]
    reasons: list[str]  # why each stopped, in plain words
    rounds: int
    rows_read: int
    all_rows_read: bool
    method: str
    geodesics: str
    details: dict[str, Any] = field(default_factory=dict)  # "confidence", "pga", "outliers", ...
