"""Where a run stands between two rounds: an immutable value, which `codec.py` stores."""

from dataclasses import dataclass

import numpy as np

from georce.solver.algorithm2 import Average
from georce.solver.descent.candidates import Candidates
from georce.solver.descent.errors import Reading
from georce.solver.proofs.circles import Arcs
from georce.solver.queries.moments import Moments
from georce.solver.queries.pairing import KeptCurves
from georce.solver.queries.printed import PrintedIterate


@dataclass(frozen=True)
class State:
    phase: str  # of the next round
    candidates: Candidates
    sample: int  # how many rows the candidates stand on; 0 for all
    survey: bool = True  # whether they are still looking for their basin
    rounds: int = 0
    rows_read: int = 0
    steps: int = 0  # since the rows or the starts last changed
    waves: int = 0  # how many sets of starts there have been
    starts: int = 0  # how many further starts the search has tried
    settled: bool = False  # whether bounds alone show every candidate to be the answer
    enumerated: bool = False  # whether a proof has been tried
    arcs: Arcs | None = None  # those of a proof that is under way
    measurements: int = 0  # of the Hessian
    curves: KeptCurves | None = None
    readings: Reading | None = None  # for each step of the last round
    probes: np.ndarray | None = None  # (2, measured, so far, dim): directions, and H times each
    average: Average | None = None
    printed: PrintedIterate | None = None
    moments: Moments | None = None
    hessian: np.ndarray | None = None  # at the answer, for its confidence region
