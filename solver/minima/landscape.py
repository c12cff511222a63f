"""The minima of the objective on a surface, from fans of rays alone.

Starts that lie far apart first descend on coarse fans. Around those that are left, each branch of
a fine fan gives a quadratic qᵢₖ(Δ) for its row's dist². The minima of Σ wᵢ ρ(minₖ qᵢₖ), found on
nested grids, include those that rows at the cut locus put close together.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from georce.geometry.backend import linalg
from georce.geometry.frechet import columns_of, convexity
from georce.geometry.manifold import Manifold
from georce.solver import points as point_maps
from georce.solver import records
from georce.solver.descent import bounds
from georce.solver.descent.candidates import Candidates
from georce.solver.descent.comparison import MOST_KEPT, leaders
from georce.solver.descent.objectives import Objective
from georce.solver.geodesic import fans
from georce.solver.geodesic.fans import COARSE, FINE, Fans, Resolution
from georce.solver.problem import Problem
from georce.solver.protocol import Points, Query, Round
from georce.solver.rows import thin, weighted
from georce.solver.state import State, Turn
from georce.solver.terms import SAFETY

# Starts, and the rows that they descend on: enough to tell a basin, as a sample is.
STARTS, COARSE_ROWS = 32, 128
# A basin need not hold any row. So only this share of the starts are rows, and none that is nearer
# to another start than the second share of the spread.
AT_ROWS, ALIKE = 2 / 3, 0.25
# The others are chosen among so many points of a spiral, which covers a disc evenly.
SPIRAL, GOLDEN_ANGLE = 96, np.pi * (3 - 5**0.5)
# Rounds on coarse fans, and the most on fine ones.
COARSE_ROUNDS, FINE_ROUNDS = 3, 6
# A step that led uphill is cut to this share.
SHORTER = 1 / 3
# A quadratic is trusted for this share of the spread. A move of the second is exact.
TRUSTED, SETTLED = 0.15, 0.03
# A grid has this many points to either side of its middle, and the next spans 1.5 of its cells.
SIDE, GRIDS = 6, 4
# Near a conjugate point a Hessian has no bound, and soon no meaning.
STIFFEST = 10
# Fans that are off by this share of the objective cannot rank its minima.
BLURRED = 0.03
# The rows' errors are bounds. Two values from one fan differ in theirs by this share of them.
NOISE = 0.1
# A quadratic's error as a share of its value: that of its Hessian, and the cubic term at `TRUSTED`.
SECOND_ORDER, THIRD_ORDER = 0.02, 0.1
# No axis of the Hessian that a descent starts from is softer than this share of the stiffest.
SOFTEST = 0.1


class Minima(NamedTuple):
    """The lowest first. There are none where fans are not needed, or cannot tell."""

    center: np.ndarray
    value: np.ndarray
    doubt: np.ndarray
    hessian: np.ndarray
    move: np.ndarray  # from the centre of its model
    is_settled: np.ndarray


class Seen(NamedTuple):
    """From some centres: a fan's shortest branches, or else the first routes. (centres, rows)."""

    fans: Fans
    energy: np.ndarray
    error: np.ndarray


class Walkers(NamedTuple):
    """For each start: the lowest point that it has been at, and its next step from there."""

    center: np.ndarray
    value: np.ndarray
    noise: np.ndarray  # of the value
    spread: np.ndarray
    step: np.ndarray
    gain: np.ndarray  # that a whole step would make on a flat space


@dataclass(frozen=True)
class Explore(Query):
    objective: Objective
    centers: np.ndarray
    starts: int  # further ones; with none, only the neighbourhoods of the centres are explored
    may_decline: bool  # whether theory is likely to prove the first centre's minimum

    @np.errstate(all="ignore")
    def answer(self, manifold: Manifold, points: Points) -> Minima:
        points, centers = weighted(points), self.centers
        explorer = _Explorer(
            manifold, self.objective, points.rows, points.weights / points.weights.sum()
        )
        if self.may_decline and explorer.is_provable(centers[:1]):
            return _at(centers[:0])
        if self.starts:
            rows, weights, *_ = thin(points, COARSE_ROWS, [self.selection.seed])
            coarse = replace(explorer, rows=rows, shares=weights / weights.sum())
            doubt = np.sqrt(1 / len(rows) - 1 / len(points.rows))
            centers = coarse.descended(coarse.starts(centers, self.starts), doubt)
        return explorer.minima(centers) if len(centers) else _at(centers)


def _at(centers: np.ndarray) -> Minima:
    zeros = np.zeros(len(centers))
    return Minima(centers, zeros, zeros, np.zeros((len(centers), 2, 2)), zeros, zeros > 0)


@dataclass
class _Explorer:
    manifold: Manifold
    objective: Objective
    rows: np.ndarray
    shares: np.ndarray
    steps: int = 1  # that the last fans needed

    def _for_each(self, centers: np.ndarray) -> np.ndarray:
        return np.broadcast_to(self.rows, (len(centers), *self.rows.shape))

    def is_provable(self, center: np.ndarray) -> bool:
        facts = self.manifold.facts
        if facts.curvature is None:
            return False
        lengths = fans.first_lengths(self.manifold, center, self._for_each(center))[0]
        bend = convexity(self.manifold, lengths**2) @ self.shares
        return bool(bounds.of_mean(facts, lengths**2 @ self.shares, lengths.max(), bend).proved)

    def starts(self, centers: np.ndarray, count: int) -> np.ndarray:
        """The centres, some rows, and some points that are as far out as the farthest row."""
        manifold, first = self.manifold, centers[:1]
        lengths = fans.first_lengths(manifold, first, self._for_each(first))[0]
        lengths, turns = np.nan_to_num(lengths, posinf=0), np.arange(SPIRAL)
        near = ALIKE * np.sqrt(lengths**2 @ self.shares)
        rows = point_maps.start_at(manifold, self.rows)
        starts = self._spread_out(centers, rows, round(AT_ROWS * count), near)
        ways = lengths.max() * np.sqrt((turns + 1) / SPIRAL) * np.exp(1j * GOLDEN_ANGLE * turns)
        middle = first.repeat(SPIRAL, axis=0)
        spiral = point_maps.retract(manifold, middle, np.c_[ways.real, ways.imag])
        spiral = spiral[point_maps.separation(manifold, spiral, middle) > 0]  # inside the chart
        return self._spread_out(starts, spiral, count + len(centers) - len(starts), 0)

    def _spread_out(self, old: np.ndarray, new: np.ndarray, most: int, near: float) -> np.ndarray:
        """The `old`, and each next of the `new` that is farthest from all (Gonzalez, 1985)."""
        if not len(new):
            return old
        gaps = self._gaps(np.r_[old, new], new)
        nearest, chosen = gaps[: len(old)].min(axis=0), list[int]()
        while len(chosen) < most and nearest.max() > near:
            chosen.append(int(nearest.argmax()))
            nearest = np.minimum(nearest, gaps[len(old) + chosen[-1]])
        return np.r_[old, new[chosen]]

    def _gaps(self, centers: np.ndarray, others: np.ndarray) -> np.ndarray:
        """(centres, others), in the metric at each centre."""
        manifold = self.manifold
        anchor = manifold.anchor(columns_of(centers)[..., None])
        ways = manifold.chart(anchor, columns_of(others)[:, None]) - manifold.origin(anchor)
        steps = linalg.columns(manifold.frame(anchor).velocity, np.zeros((2, len(centers), 1)))
        inverse = np.linalg.pinv(np.nan_to_num(linalg.stacked(steps[..., 0])))
        gaps = np.linalg.norm(inverse @ ways.swapaxes(0, 1), axis=1)
        if len(ways) == 2:
            return gaps
        # On a closed surface, the way to the far side has no part along the frame.
        return np.maximum(gaps, linalg.norm(ways) * np.linalg.norm(inverse, -2, (1, 2))[:, None])

    def _seen(self, centers: np.ndarray, resolution: Resolution, trusted: float) -> Seen:
        lengths = fans.first_lengths(self.manifold, centers, rows := self._for_each(centers))
        finite = np.nan_to_num(lengths, posinf=0)
        margin = 2 * trusted * np.sqrt(np.square(finite) @ self.shares)
        reach = 1.05 * finite.max(axis=1) + margin / 2
        made = Fans.of(self.manifold, centers, rows, reach, margin, resolution, self.steps)
        self.steps, first = made.steps, records.take(made.branches, made.branches.is_shortest)
        energy = np.square(np.where(finite > 0, finite, reach[:, None] * (lengths != 0)))
        error = energy / SAFETY
        energy[first.center, first.row], error[first.center, first.row] = first.found[:2]
        return Seen(made, energy, error)

    def _values(self, seen: Seen) -> tuple[np.ndarray, np.ndarray]:
        """The objective at each centre, and what each row's error does to it."""
        values = self.objective.value(seen.energy)
        errors = self.objective.value(seen.energy + seen.error) - values
        return values @ self.shares, errors * self.shares

    def descended(self, centers: np.ndarray, doubt: float) -> np.ndarray:
        """By Karcher's steps, without those that meet or that cannot be the lowest.

        `doubt` is the share of the spread by which the rows may misjudge all the data.
        """
        old = None
        for left in reversed(range(COARSE_ROUNDS)):
            new = self._walkers(centers)
            if old is not None:  # under negative curvature, a step can overshoot
                is_lower = new.value <= old.value + new.noise + old.noise
                new = records.select(is_lower, new, old._replace(step=old.step * SHORTER))
            # No coarse fan checks the last step.
            centers = point_maps.retract(self.manifold, new.center, new.step / (1 if left else 2))
            hoped, gaps = new.value - new.gain, self._gaps(centers, centers)
            best = records.take(new, place := hoped.argmin())
            # In a valley that is a tenth as curved as flat space, ten times the gain is to come.
            floor = new.value - STIFFEST * new.gain - SAFETY * (new.noise + best.noise)
            floor -= (2 * SAFETY * doubt * gaps[place] / best.spread + SETTLED) * best.value
            order = [each for each in np.argsort(new.value) if floor[each] <= hoped[place]]
            kept = _apart(order, gaps, np.full(len(gaps), TRUSTED / 2 * best.spread))
            old, centers = records.take(new, kept), centers[kept]
            if not kept:  # the rows coincide, or no ray found them
                break
        return centers[: 2 * MOST_KEPT]

    def _walkers(self, centers: np.ndarray) -> Walkers:
        seen = self._seen(centers, COARSE, 0)
        first = records.take(seen.fans.branches, seen.fans.branches.is_shortest)
        (values, errors), energy, V = self._values(seen), first.found.energy, first.found.V
        pulls = self.shares[first.row] * self.objective.weight(energy, 0)
        stiffness, *sums = (
            np.bincount(first.center, pulls * each, len(centers))
            for each in (np.nan_to_num(np.vecdot(V, V) / energy), *V.T)
        )
        steps = np.nan_to_num(np.transpose(sums) / stiffness[:, None])
        noise, spread = np.linalg.norm(errors, axis=1), np.sqrt(seen.energy @ self.shares)
        values = np.where(spread > 0, values, np.inf)  # outside the chart
        return Walkers(centers, values, noise, spread, steps, np.vecdot(steps, np.transpose(sums)))

    def minima(self, centers: np.ndarray) -> Minima:
        """Those that may be the lowest. Each is settled by a fan from near it."""
        found, visited = _at(centers[:0]), centers[:0]
        for _ in range(FINE_ROUNDS):
            seen = self._seen(centers, FINE, TRUSTED)
            values, errors = self._values(seen)
            if not (errors.sum(axis=1) < BLURRED * values)[values.argmin()]:
                return _at(centers[:0])
            hessians = seen.fans.hessians()
            new = [
                self._around(seen, place, hessians, values[place], errors[place])
                for place in range(len(centers))
            ]
            found = records.joined([records.take(found, found.is_settled), *new])
            visited = np.r_[visited, centers]
            # A model speaks for a point only if no other was made much nearer to it.
            nearest = self._gaps(found.center, visited).min(axis=1)
            if (is_own := nearest >= found.move / 2).any():
                found = records.take(found, is_own)
            spread = np.sqrt(seen.energy @ self.shares).min()
            bar = (found.value + found.doubt).min()
            order = np.lexsort((found.value, ~found.is_settled))
            order = order[(found.value - found.doubt)[order] <= bar]
            near = np.where(found.is_settled, 1 / SAFETY**6, SETTLED / 2) * spread
            found = records.take(found, _apart(order, self._gaps(found.center, found.center), near))
            found = records.take(found, np.argsort(found.value)[: 2 * MOST_KEPT])
            if not len(centers := found.center[~found.is_settled]):
                break
        return records.take(found, slice(MOST_KEPT))

    def _around(
        self, seen: Seen, place: int, hessians: np.ndarray, value: float, errors: np.ndarray
    ) -> Minima:
        """The minima of the model of one centre, at which the objective has this `value`."""
        branches = records.take(seen.fans.branches, own := seen.fans.branches.center == place)
        H, energy, V, row = hessians[own], branches.found.energy, branches.found.V, branches.row
        sizes = np.linalg.norm(H, axis=(1, 2))
        H = H * np.minimum(1, STIFFEST / sizes)[:, None, None]
        model = np.c_[energy, -2 * V, H[:, 0, 0], 2 * H[:, 0, 1], H[:, 1, 1]]
        rank = np.arange(len(row)) - np.searchsorted(row, row)
        first = rank == 0
        others = [np.flatnonzero(rank == k) for k in range(1, rank.max(initial=0) + 1)]
        shares, spread = self.shares[row[first]], np.sqrt(seen.energy[place] @ self.shares)
        unseen = value - self.objective.value(energy[first]) @ shares
        weights = shares * self.objective.weight(
            np.maximum(energy[first], (SETTLED * spread) ** 2), 0
        )
        stiffness, places = np.minimum(sizes[first], STIFFEST) @ weights, np.cumsum(first) - 1

        noise = NOISE * np.linalg.norm(errors)

        def values_at(moves: np.ndarray) -> np.ndarray:
            x, y = moves.reshape(-1, 2).T
            powers = np.array([1 + 0 * x, x, y, x * x, x * y, y * y])
            squares = model[first] @ powers
            for layer in others:
                squares[places[layer]] = np.minimum(squares[places[layer]], model[layer] @ powers)
            return (unseen + shares @ self.objective.value(squares.clip(0))).reshape(
                moves.shape[:-1]
            )

        def doubt_at(moves: np.ndarray) -> np.ndarray:
            far = np.linalg.norm(moves, axis=-1) / (TRUSTED * spread)
            bend = stiffness * np.vecdot(moves, moves) * (SECOND_ORDER + THIRD_ORDER * far)
            return bend + noise * np.minimum(1, NOISE + SAFETY * far)

        moves, spacing = np.zeros((1, 2)), TRUSTED * spread / SIDE
        offsets = np.moveaxis(np.indices((2 * SIDE + 1,) * 2) - SIDE, 0, -1)
        for _ in range(GRIDS):
            grid = moves[:, None, None] + spacing * offsets
            values = values_at(grid)
            is_lowest = _local_minima(values)
            moves, values = grid[is_lowest], values[is_lowest]
            doubt = doubt_at(moves)
            order = np.argsort(values)
            order = order[
                (values - doubt - stiffness * spacing**2)[order] <= (values + doubt).min()
            ]
            gaps = np.linalg.norm(moves[:, None] - moves, axis=-1)
            kept = _apart(order, gaps, np.full(len(moves), spacing))[:MOST_KEPT]
            moves, values, doubt = moves[kept], values[kept], doubt[kept]
            spacing *= 1.5 / SIDE
        centers = point_maps.retract(self.manifold, seen.fans.centers[[place] * len(moves)], moves)
        hessian = np.tensordot(weights, H[first], 1) + np.zeros((len(moves), 2, 2))
        move = np.linalg.norm(moves, axis=1)
        # One that has come to the edge of the model's region may have some way to go yet.
        doubt += SAFETY * (values_at(np.zeros((1, 2))) - values) * (move >= TRUSTED * spread)
        return Minima(centers, values, doubt + noise, hessian, move, move <= SETTLED * spread)


def _local_minima(values: np.ndarray) -> np.ndarray:
    """On grids (count, side, side): which points are no higher than their eight neighbours."""
    padded = np.pad(values, ((0, 0), (1, 1), (1, 1)), constant_values=np.inf)
    across = np.minimum(np.minimum(padded[:, :-2], padded[:, 1:-1]), padded[:, 2:])
    return values <= np.minimum(np.minimum(across[..., :-2], across[..., 1:-1]), across[..., 2:])


def _apart(order: np.ndarray | list[int], gaps: np.ndarray, near: np.ndarray) -> list[int]:
    """Those of `order` that are farther than their `near` from all that are kept before them."""
    kept: list[int] = []
    for each in order:
        if not (gaps[each, kept] <= near[each]).any():
            kept.append(each)
    return kept


def suits(problem: Problem) -> bool:
    manifold, is_one = problem.manifold, problem.layout.n_groups is None
    return (
        is_one
        and problem.schedule.starts > 0
        and fans.suits(manifold)
        and manifold.facts.model_curvature != 0
    )


def is_due(problem: Problem, state: State) -> bool:
    """Before any descent; and once more on all rows after a sample, if they fit a task."""
    if not suits(problem):
        return False
    if state.generations == 1:
        return not state.starts
    is_open = (
        not leaders(state.candidates).search.hopped.any()
        and state.generations == 2
        and state.starts > 0
    )
    return bool(
        is_open
        and problem.schedule.sample
        and not state.sample
        and problem.schedule.fits_one_task
        and state.curves is None
    )


def explore(problem: Problem, state: State) -> Turn:
    """The phase `fans`. Its minima take the place of the candidates."""
    old, starts = state.candidates, problem.settings.starts
    selection, batches = problem.rows(state.sample)
    is_first = state.generations == 1
    count = is_first * (STARTS if starts is None else starts - 1)
    found = yield Round(Explore(selection, problem.objective, old.trial, count, is_first), batches)
    read = state.rows_read + (0 if state.sample else problem.layout.n_rows)
    state = replace(state, generations=state.generations + 1, rows_read=read)
    if not len(found.center):
        return state
    new = Candidates.at(problem.goal(), np.zeros(len(found.center), int), found.center)
    yes, values, vectors = np.ones(len(found.center), bool), *np.linalg.eigh(found.hessian)
    # Two pairs along its axes give L-BFGS the model's Hessian.
    pairs = np.zeros((2, *new.curvature.moved.shape))
    values = np.maximum(abs(values), SOFTEST * abs(values).max(axis=1, keepdims=True))
    pairs[:, :, :2] = vectors.mT, vectors.mT * values[..., None]
    new = new._replace(curvature=new.curvature._replace(moved=pairs[0], changed=pairs[1]))
    new = new.with_search(tries=1.0 * yes, hopped=yes & (not state.sample), confirmed=yes)
    is_sampled = bool(state.sample)
    return replace(
        state,
        candidates=new,
        curves=None,
        survey=is_sampled,
        steps=0,
        starts=max(problem.schedule.starts, state.starts),
    )
