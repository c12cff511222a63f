"""Where a run stands between two rounds: an immutable value, which `checkpoint/` stores."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any

import numpy as np

from georce.solver.descent.candidates import Candidates
from georce.solver.descent.error import Reading
from georce.solver.geodesic.mesh import KeptCurves
from georce.solver.protocol import Round


@dataclass(frozen=True)
class State:
    phase: str  # of the next round
    candidates: Candidates
    sample: int  # how many rows the candidates stand on; 0 for all
    survey: bool = True  # whether they are still looking for their basin
    rounds: int = 0
    rows_read: int = 0
    steps: int = 0  # since the rows or the starts last changed
    generations: int = 0  # how many sets of starts there have been
    starts: int = 0  # how many further starts the search has tried
    enumerated: bool = False  # whether a proof has been tried
    measurements: int = 0  # of the Hessian
    curves: KeptCurves | None = None
    readings: Reading | None = None  # for each step of the last round
    lanczos: np.ndarray | None = None  # (2, candidates, steps, dim): directions, and H times each
    hessian: np.ndarray | None = None  # at the answer, for its confidence region
    factors: tuple["State", ...] | None = None  # of a product whose factors are solved apart
    # These belong to one phase each, whose module defines them.
    arcs: Any = None  # `circles.Arcs`, while a proof is under way
    average: Any = None  # `algorithm2.Average`
    printed: Any = None  # `paper.PrintedIterate`
    moments: Any = None  # `moments.Moments`


Turn = Generator[Round, Any, State]
"""A phase yields one round, is sent the merged answer, and returns the state after it."""
