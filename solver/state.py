"""The solver's state: an immutable value made of a few small arrays. A checkpoint is this value."""

from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np

from georce.solver.protocol import Arrays

# Pairs of (step, change of gradient) that each candidate remembers.
HISTORY = 5


@dataclass(frozen=True)
class Candidates:
    """Points that may become the mean, sorted by group: every field has an entry for each.

    Sums are divided by the weight of their rows. Vectors are in the frame at `center`.
    """

    group: np.ndarray
    center: np.ndarray  # the best point that has been evaluated
    trial: np.ndarray  # the next point to evaluate, and the answer once it is close enough
    step: np.ndarray  # from `center` to `trial`
    objective: np.ndarray  # infinite until `center` has been evaluated on the current rows
    energy: np.ndarray
    W: np.ndarray
    V: np.ndarray
    reach: np.ndarray  # the distance of the farthest row
    noise: np.ndarray  # the error of V
    shortfall: np.ndarray  # by how much that error exceeds what was asked of the geodesics
    slack: np.ndarray  # the error of the objective
    weight: np.ndarray  # of its rows, in units of the average row
    resolution: np.ndarray
    hold: np.ndarray  # for a median on a row: that row's weight less the pull of the others
    clearance: np.ndarray  # for a median: the distance of the nearest row that it is not on
    contraction: np.ndarray  # by how much the last full step shrank V
    rejections: np.ndarray  # refused steps, less those accepted since; each shortens the next
    failed_row: np.ndarray  # 1 + a row whose geodesic was not found, or 0
    stiffness: np.ndarray  # the Hessian's typical eigenvalue, or 0 if unknown
    moved: np.ndarray  # (HISTORY, dim), newest first
    changed: np.ndarray
    probes: np.ndarray  # (k, dim) orthonormal directions, or zeros
    responses: np.ndarray  # the Hessian times each
    drift: np.ndarray  # the way travelled since they were measured; infinite if they were not
    sampled: np.ndarray  # 1 if they were measured on the survey's sample
    hopped: np.ndarray  # 1 once its neighbouring minima have been looked for
    refined: np.ndarray  # the share of the weight whose curves took several panels
    trail: np.ndarray  # (k, width) points at which its geodesics were searched for, then NaN

    @classmethod
    def at(
        cls, group: np.ndarray, center: np.ndarray, dim: int, probes: int = 0, stops: int = 0
    ) -> Self:
        count = len(group)
        shapes: dict[str, tuple[int, ...]] = {"step": (dim,), "V": (dim,)}
        shapes |= {"moved": (HISTORY, dim), "changed": (HISTORY, dim)}
        shapes |= {"probes": (probes, dim), "responses": (probes, dim)}
        values = {each.name: np.zeros((count, *shapes.get(each.name, ()))) for each in fields(cls)}
        for name in ("objective", "energy", "reach", "contraction", "drift", "clearance"):
            values[name] += np.inf
        values["hold"] -= np.inf
        values["trail"] = np.full((count, stops, center.shape[1]), np.nan)
        return cls(**values | {"group": group, "center": center, "trial": center})

    def __len__(self) -> int:
        return len(self.group)

    @property
    def gain(self) -> np.ndarray:
        """By how much the next step promises to lower the energy."""
        return np.einsum("ad,ad->a", self.V, self.step)

    @property
    def followed(self) -> np.ndarray:
        return np.isfinite(self.trail[:, :1, :1]).any(axis=(1, 2))

    def trail_from(self, center: np.ndarray) -> Self:
        """Those that have a trail begin it afresh at `center`."""
        trail = np.full_like(self.trail, np.nan)
        trail[self.followed, :1] = center[self.followed, None]
        return replace(self, trail=trail)

    def take(self, chosen: np.ndarray) -> Self:
        if chosen.dtype == bool and chosen.all():
            return self
        return type(self)(**{name: values[chosen] for name, values in vars(self).items()})

    def put(self, chosen: np.ndarray, new: Self) -> Self:
        """A copy in which the entries of the mask `chosen` are those of `new`."""
        if chosen.all():
            return new
        values = {name: array.copy() for name, array in vars(self).items()}
        for name, array in values.items():
            array[chosen] = getattr(new, name)
        return type(self)(**values)

    def join(self, other: Self) -> Self:
        both = {name: np.concatenate([a, getattr(other, name)]) for name, a in vars(self).items()}
        return type(self)(**both).take(np.argsort(both["group"], kind="stable"))

    def restarted(self, center: np.ndarray) -> Self:
        """At `center`, with nothing known of the objective but its curvature: the rows change."""
        unknown = np.full(len(self), np.inf)
        forgotten = ("step", "moved", "changed", "rejections")
        zeros = {name: np.zeros_like(getattr(self, name)) for name in forgotten}
        return replace(
            self, center=center, trial=center, objective=unknown, contraction=unknown, **zeros
        )


@dataclass(frozen=True)
class State:
    """Where a run stands between two rounds."""

    phase: str
    candidates: Candidates
    rounds: int = 0
    rows_read: int = 0
    phase_rounds: int = 0
    left_off: str = ""  # the phase from which a finished run goes on
    waves: int = 0  # how many sets of rival starts have been added
    minima: int = 0  # how many distinct minima the starts led to
    measurements: int = 0  # how many times the curvature has been measured
    on_sample: bool = False  # whether the candidates' sums come from the survey's sample
    first_sample: bool = False  # whether from the small sample that starts begin on
    average: Arrays = field(default_factory=dict)  # the adaptive method's running values
    paper: Arrays = field(default_factory=dict)  # those of the paper's algorithms
    statistics: Arrays = field(default_factory=dict)  # sums at the mean

    def enter(self, phase: str) -> Self:
        return replace(self, phase=phase, phase_rounds=0)

    def on_all_rows(self, centers: np.ndarray) -> Self:
        """Leaving the sample for the finishing passes, which start at `centers`."""
        candidates = self.candidates.trail_from(centers).restarted(centers)
        return replace(self, candidates=candidates, on_sample=False).enter("finish")

    def to_arrays(self) -> Arrays:
        arrays: Arrays = {}
        for name, value in vars(self).items():
            parts = vars(value) if isinstance(value, Candidates) else value
            if isinstance(parts, dict):
                arrays |= {f"{name}.{key}": np.asarray(part) for key, part in parts.items()}
            else:
                arrays[name] = np.asarray(value)
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        values: dict[str, Any] = {}
        for path, array in arrays.items():
            name, _, key = path.partition(".")
            if key:
                values.setdefault(name, {})[key] = array
            else:
                values[name] = array.item()
        # A field that a checkpoint lacks has the value that a new candidate has.
        saved = values["candidates"]
        fresh = Candidates.at(saved["group"], saved["center"], saved["V"].shape[1])
        values["candidates"] = replace(fresh, **saved)
        return cls(**values)
