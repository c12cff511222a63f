"""The next update: which rows it takes, where it evaluates them, and how exactly.

Updates grow with the rows read, since y then moves less and less. The first ones were evaluated
far from the mean, so once every row has been read they are done again, the latest first.
"""

from math import ceil
from typing import NamedTuple

import numpy as np

from georce.solver.adaptive import doubt
from georce.solver.adaptive.average import Average, Model
from georce.solver.adaptive.probe import HALF_WIDTH
from georce.solver.descent import error, step
from georce.solver.descent.candidates import ROUGHEST, Candidates
from georce.solver.descent.objectives import length
from georce.solver.problem import Problem
from georce.solver.terms import SAFETY

# The rows of the first update: they know the mean to a tenth of the spread, in a moment.
FIRST_ROWS = 1024
# A pass takes about this many updates, whatever its size: more would only add waits for the
# slowest worker. A condensed update costs the same however few rows it has, so those get fewer.
UPDATES, CONDENSED_UPDATES = 24, 6
# Each update adds at least this share to the rows read.
LEAST_GROWTH = 0.3
# An update that could meet the tolerance takes this many times the rows that it seems to need.
OVERSHOOT = 1.1
# The geodesics of an update that will be done again are good to the first share of its sampling
# error, so that they do not blur where y is going. Those of any update are good to the second.
EARLY_SHARE, SAMPLING_SHARE = 0.03, 0.3
# With a share a of N rows done again, Σ α|Δ|² is about this times (1 − a)/(aN) squared spreads.
# It follows from the variance of y's moves, which the updates after them must make up for.
TRAVEL = 0.7
# That sum's effect is planned to take this share of the tolerance: it varies from run to run.
TRAVEL_SHARE = 0.4
# An update takes at least this share of the early rows that are left, so that few are needed.
REDONE_SHARE = 0.6


class Update(NamedTuple):
    start: int
    stop: int
    z: np.ndarray
    accuracy: float
    is_early: bool = False
    replaces: int = 0  # how many early mini-batches it evaluates again


def least_eigenvalue(problem: Problem, base: Candidates) -> float:
    """A probable bound may rest on the measured Hessian, where theory's is far lower."""
    return np.fmax(error.estimate(problem.goal(), base).least, base.curvature.least)[0]


def has_more(problem: Problem, base: Candidates, average: Average) -> bool:
    is_read = average.rows == problem.layout.n_rows
    return not is_read or bool(average.early and _can_finish(problem, base, average))


def next_update(problem: Problem, base: Candidates, average: Average) -> Update:
    goal, count, start = problem.goal(), problem.layout.n_rows, average.rows
    final = error.accuracy(goal, base, error.estimate(goal, base), 0)[0]
    if start == count:
        ends = np.cumsum([0, *(each.rows for each in average.early)]).tolist()
        kept = max(place for place, end in enumerate(ends) if end <= (1 - REDONE_SHARE) * ends[-1])
        z = _steered(problem, base, average, average.z)
        return Update(ends[kept], ends[-1], z, final, replaces=len(average.early) - kept)

    stop, z = min(_stop(problem, base, average), count), _foreseen(problem, base, average)
    noise = stop**-0.5
    rough = np.clip(EARLY_SHARE * noise, final, max(final, ROUGHEST))
    if problem.settings.sub_iters:
        return Update(start, stop, z, 0)
    if not _can_finish(problem, base, average):
        return Update(start, stop, z, min(rough, SAMPLING_SHARE * noise))
    share = _early_share(problem, base, average)
    if not start or (average.settled is None and start + stop < 2 * share * count):
        return Update(start, stop, z, min(rough, SAMPLING_SHARE * noise), is_early=True)
    z = z if needed_rows(problem) < count / 2 else _steered(problem, base, average, z)
    return Update(start, stop, z, min(final, SAMPLING_SHARE * noise))


def needed_rows(problem: Problem) -> float:
    """For the tolerance, by sampling in flat space."""
    return (SAFETY / problem.settings.tol) ** 2


def rows_left(problem: Problem, base: Candidates, average: Average) -> float:
    """How many more are likely to be read."""
    count, start = problem.layout.n_rows, average.rows
    if (enough := _enough(problem, average)) < count / 2:
        return max(enough - start, 0)
    if _can_finish(problem, base, average) and not problem.settings.sub_iters:
        return count - start + average.early_rows
    return 3 * count - start


def _enough(problem: Problem, average: Average) -> float:
    """The rows at which the sampling error would meet the tolerance."""
    start, target = average.rows, problem.settings.tol * np.sqrt(average.energy)
    if not (start and average.error < np.inf and target):
        return needed_rows(problem)
    unread = 1 / start - 1 / problem.layout.n_rows
    return 1 / (unread * (target / average.error) ** 2 + 1 / problem.layout.n_rows)


def _stop(problem: Problem, base: Candidates, average: Average) -> int:
    settings, count, start = problem.settings, problem.layout.n_rows, average.rows
    if settings.update_rows:
        return start + settings.update_rows
    first = settings.batch_size or min(FIRST_ROWS, max(problem.schedule.sample, count // 1024))
    updates = CONDENSED_UPDATES if problem.schedule.condenses else UPDATES
    # Half of the rounds allowed are kept for what follows the pass.
    updates = min(updates, settings.rounds_allowed // 2 - 1)
    growth = max((count / first) ** (1 / max(updates, 1)), 1 + LEAST_GROWTH)
    stop = min(start * growth, OVERSHOOT * max(_enough(problem, average), start))
    if updates < 1 or count - stop < (stop - start) / 2:
        return count
    unit = settings.batch_size or 1
    return start + unit * ceil(max(stop - start, first) / unit)


def _can_finish(problem: Problem, base: Candidates, average: Average) -> bool:
    """Whether the model may be exact enough. If not, exact passes must follow a rough one."""
    assert average.probe is not None
    reach = max(each.reach[0] for each in (base.sums, *(m.batch.sums for m in average.models)))
    is_smooth = average.probe.is_smooth and doubt.stiffest(problem, base, reach) < doubt.JUMP
    is_loose = problem.settings.tol * problem.layout.n_rows > SAFETY * doubt.JUMP
    return bool((is_smooth or is_loose) and not problem.settings.update_rows)


def _early_share(problem: Problem, base: Candidates, average: Average) -> float:
    """The share of the rows to do again, for the model's error to end within the tolerance.

    With Q = Σ α|Δ|², that error is a√Q + bQ.
    """
    probe, count, spread = average.probe, problem.layout.n_rows, base.spread[0]
    assert probe is not None
    if not average.models or not (whole := average.whole).weight:
        return 1
    # Of a single row of average weight.
    noise, scatter = (each / whole.rows for each in (whole.doubt[0], whole.batch.sums.scatter[0]))
    a, b, least = SAFETY * np.sqrt(noise / count), probe.bend, least_eigenvalue(problem, base)
    allowed = TRAVEL_SHARE * problem.settings.tol * spread * least
    Q = (2 * allowed / (a + np.sqrt(a**2 + 4 * b * allowed))) ** 2
    travel = TRAVEL * probe.unexplained * scatter / least**2 / count
    return travel / (travel + Q)


def _foreseen(problem: Problem, base: Candidates, average: Average) -> np.ndarray:
    """Where y is going: the store's totals are a control variate for the rows not yet read.

    Heavy tails can mislead it, so it only chooses where to evaluate, and within chance's reach.
    """
    assert average.probe is not None
    if average.probe.slopes is None or not average.models or problem.settings.update_rows:
        return average.z
    if not (whole := average.whole).weight:
        return average.z
    gap = problem.average_row - whole.batch.columns / whole.weight
    move = step.newton(problem.goal(), base, (gap @ average.probe.slopes)[None])[0]
    return average.z + _within(move, min(average.error, HALF_WIDTH * base.spread[0]))


def _steered(problem: Problem, base: Candidates, average: Average, y: np.ndarray) -> np.ndarray:
    """The point at which all rows that are still to come would bring the centroid to y."""
    settled: Model | None = average.settled
    if settled is None or not (to_come := problem.layout.n_rows - settled.weight) > 0:
        return y
    beyond = (y - settled.centroid) * settled.weight / to_come
    return y + _within(beyond, HALF_WIDTH * base.spread[0])


def _within(move: np.ndarray, most: float) -> np.ndarray:
    return move * min(1, most / (length(move) + 1e-300))
