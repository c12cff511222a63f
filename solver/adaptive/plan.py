"""The next update: which rows it takes, where it evaluates them, and how exactly.

Updates grow with the rows read, since y then moves less and less. The first ones were evaluated
far from the mean, so once every row has been read they are done again, the latest first.
"""

from math import ceil
from typing import NamedTuple

import numpy as np

from georce.solver.adaptive import doubt
from georce.solver.adaptive.average import Average, Model
from georce.solver.adaptive.probe import HALF_WIDTH, newton
from georce.solver.descent import error
from georce.solver.descent.candidates import ROUGHEST, Candidates
from georce.solver.descent.objectives import length
from georce.solver.problem import Problem
from georce.solver.schedule import CONDENSED_ROWS
from georce.solver.terms import JUMP, SAFETY

# The rows of the first update: they know the mean to a tenth of the spread, in a moment.
FIRST_ROWS = 1024
# A pass takes about this many updates, whatever its size: more would only add waits for the
# slowest worker. However cheap the rows, the first takes no more than the share that follows.
UPDATES, LARGEST_FIRST_SHARE = 24, 1 / 16
# A condensed batch costs much the same however few rows it has, so updates grow by this factor
# until they fill one.
CONDENSED_GROWTH = 3
# Each update adds at least this share to the rows read, and at least this much work, which is a few
# times what an update costs by itself.
LEAST_GROWTH, LEAST_SECONDS = 0.25, 0.01
# In bulk, a formula takes this many times less than its stated cost.
FORMULA_FACTOR = 5
# An update that could meet the tolerance takes this many times the rows that it seems to need.
OVERSHOOT = 1.1
# The geodesics of an update that will be done again are good to the first share of its sampling
# error, so that they do not blur where y is going. Those of any update are good to the second.
EARLY_SHARE, SAMPLING_SHARE = 0.03, 0.3
# Each move of y leaves the centroid behind, and the rows still to come make up for it. If updates
# grow by the factor g, and a share a of N rows is done again, the variances of those moves make
# Σ α|Δ|² about (g − this)(1 − a)/(aN) squared spreads.
TRAVEL_OFFSET = 0.6
# That sum's effect is planned to take this share of the tolerance: it varies from run to run.
TRAVEL_SHARE = 0.4
# An update takes at least this share of the early rows that are left, so that few are needed.
REDONE_SHARE = 0.6
# The very first comes last, and may come this often: each time the centroid gains a digit on y.
MOST_REPEATS = 3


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
    if average.rows < problem.layout.n_rows:
        return True
    if not (average.early and _can_finish(problem, base, average)):
        return False
    gap = length(average.z - average.whole.centroid)
    is_off = gap > TRAVEL_SHARE * problem.settings.tol * base.spread[0]
    return not average.repeats or bool(is_off and average.repeats < MOST_REPEATS)


def next_update(problem: Problem, base: Candidates, average: Average) -> Update:
    goal, count, start = problem.goal(), problem.layout.n_rows, average.rows
    final = error.accuracy(goal, base, error.estimate(goal, base), 0)[0]
    if start == count:
        ends = np.cumsum([0, *(each.rows for each in average.early)]).tolist()
        kept = max(place for place, end in enumerate(ends) if end <= (1 - REDONE_SHARE) * ends[-1])
        kept, z = max(kept, int(len(ends) > 2)), _steered(problem, base, average, average.z)
        return Update(ends[kept], ends[-1], z, final, not kept, len(average.early) - kept)

    stop, z = min(_stop(problem, average), count), _foreseen(problem, base, average)
    noise = stop**-0.5
    rough = np.clip(EARLY_SHARE * noise, final, max(final, ROUGHEST))
    if problem.settings.sub_iters:
        return Update(start, stop, z, 0)
    if not _can_finish(problem, base, average):
        return Update(start, stop, z, min(rough, SAMPLING_SHARE * noise))
    share = _early_share(problem, base, average)
    if not start or (average.settled is None and start < share * count):
        return Update(start, stop, z, min(rough, SAMPLING_SHARE * noise), is_early=True)
    z = z if may_sample(problem) else _steered(problem, base, average, z)
    return Update(start, stop, z, min(final, SAMPLING_SHARE * noise))


def needed_rows(problem: Problem) -> float:
    """For the tolerance, by sampling in flat space."""
    return (SAFETY / problem.settings.tol) ** 2


def may_sample(problem: Problem) -> bool:
    return needed_rows(problem) < problem.layout.n_rows / 2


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


def _stop(problem: Problem, average: Average) -> int:
    settings, count, start = problem.settings, problem.layout.n_rows, average.rows
    if settings.update_rows:
        return start + settings.update_rows
    if not (start or problem.closed_form or settings.batch_size):
        return min(FIRST_ROWS, problem.schedule.sample) if _updates(problem) > 0 else count
    size = max(start * (_growth(problem, start) - 1), _fewest_rows(problem))
    size = min(size, max(OVERSHOOT * _enough(problem, average) - start, (OVERSHOOT - 1) * start))
    if _updates(problem) < 1 or start + 1.5 * size > count:
        return count
    unit = settings.batch_size or 1
    return start + unit * ceil(max(size, min(FIRST_ROWS, _fewest_rows(problem))) / unit)


def _fewest_rows(problem: Problem) -> int:
    schedule = problem.schedule
    seconds = LEAST_SECONDS * (FORMULA_FACTOR if problem.closed_form else 1)
    rows = min(seconds / schedule.cost, LARGEST_FIRST_SHARE * problem.layout.n_rows)
    rows = max(rows, min(FIRST_ROWS, schedule.sample), CONDENSED_ROWS[0] * schedule.condenses)
    return problem.settings.batch_size or int(rows)


def _updates(problem: Problem) -> int:
    """Half of the rounds allowed are kept for what follows the pass."""
    return min(UPDATES, problem.settings.rounds_allowed // 2 - 2)


def _growth(problem: Problem, rows: float) -> float:
    """The factor by which an update raises the rows read from `rows`."""
    schedule, ratio = problem.schedule, problem.layout.n_rows / _fewest_rows(problem)
    filling = min(CONDENSED_GROWTH, 1 + schedule.pass_rows / (rows + 1)) * schedule.condenses
    return max(ratio ** (1 / max(_updates(problem), 1)), 1 + LEAST_GROWTH, filling)


def _can_finish(problem: Problem, base: Candidates, average: Average) -> bool:
    """Whether the model may be exact enough. If not, exact passes must follow a rough one."""
    assert average.probe is not None
    reach = max(each.reach[0] for each in (base.sums, *(m.batch.sums for m in average.models)))
    is_smooth = average.probe.is_smooth and doubt.stiffest(problem, base, reach) < JUMP
    is_loose = problem.settings.tol * problem.layout.n_rows > SAFETY * JUMP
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
    growth = _growth(problem, count / 2) - TRAVEL_OFFSET
    travel = growth * probe.unexplained * scatter / least**2 / count
    # They must also be enough to make up for the last move without leaving the probe's range.
    return max(travel / (travel + Q), SAFETY * np.sqrt(travel) / (HALF_WIDTH * spread))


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
    W, V = average.probe.gain * base.sums.W, gap[None] @ average.probe.slopes
    move = newton(problem.goal(), base, W, V)[0]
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
