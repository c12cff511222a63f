"""The minima near some centres, from the branches of fine fans.

Branch k of row i gives a quadratic qᵢₖ(Δ) for that row's dist² after a move Δ. The minima of
Σ wᵢ ρ(minₖ qᵢₖ), found on nested grids, include the clusters that rows at the cut locus cause.
"""

from typing import NamedTuple

import numpy as np

from georce.solver import points, records
from georce.solver.descent.comparison import MOST_KEPT
from georce.solver.descent.objectives import length
from georce.solver.geodesic.fans import FINE
from georce.solver.minima.landscape.view import SETTLED, Seen, View, apart
from georce.solver.terms import SAFETY

# Fans are made for this many centres at most, and again from their minima up to so many times.
MOST_CENTERS, MOST_ROUNDS = 2 * MOST_KEPT, 6
# A quadratic is trusted for this share of the spread.
TRUSTED = 0.15
# A grid has this many points to either side of its middle, and the next spans 1.5 of its cells.
SIDE, GRIDS = 6, 4
FINER = 1.5 / SIDE
# Settled minima are the same if they lie within this share of the spread: under a cell of the last.
SAME = TRUSTED / SIDE * FINER ** (GRIDS - 1) / 2
# Near a conjugate point a Hessian has no bound, and soon no meaning.
STIFFEST = 10
# The rows' errors are bounds. Two values from one fan differ in theirs by this share of them.
NOISE = 0.1
# A quadratic's error as a share of its value: that of its Hessian, and the cubic term at `TRUSTED`.
SECOND_ORDER, THIRD_ORDER = 0.02, 0.1


class Minima(NamedTuple):
    """The lowest first, and then any blurred centres that may be lower."""

    center: np.ndarray
    value: np.ndarray
    doubt: np.ndarray  # of the value
    hessian: np.ndarray  # 0 where a fan was too blurred for a model
    move: np.ndarray  # from the centre of its model
    is_settled: np.ndarray  # whether another fan would tell no more

    @classmethod
    def blurred(cls, centers: np.ndarray, values: np.ndarray, doubts: np.ndarray) -> "Minima":
        """Centres around which anything may lie."""
        return cls(centers, values, doubts, np.zeros((len(values), 2, 2)), 0 * values, doubts >= 0)

    @classmethod
    def none(cls, width: int) -> "Minima":
        return cls.blurred(np.zeros((0, width)), np.zeros(0), np.zeros(0))

    @property
    def is_clear(self) -> np.ndarray:
        return np.linalg.norm(self.hessian, axis=(1, 2)) > 0


def minima(view: View, centers: np.ndarray) -> Minima:
    """Those that may be the lowest. Each is settled by a fan from near it."""
    found, visited = Minima.none(centers.shape[1]), centers[:0]
    for _ in range(MOST_ROUNDS):
        if not len(centers):
            break
        seen, visited = view.seen(centers, FINE, TRUSTED), np.r_[visited, centers]
        is_clear = seen.is_clear
        hessians = seen.fans.hessians() if is_clear.any() else np.zeros(0)
        new = [_Model(view, seen, place, hessians).minima() for place in np.flatnonzero(is_clear)]
        new.append(records.take(Minima.blurred(centers, seen.value, seen.error), ~is_clear))
        found = records.joined([records.take(found, found.is_settled), *new])
        found = _contenders(view, found, visited, seen.spread.min())
        centers = found.center[~found.is_settled]
    return found


def _contenders(view: View, found: Minima, visited: np.ndarray, spread: float) -> Minima:
    # A model speaks for a point only if no other was made much nearer to it.
    if (is_own := view.gaps(found.center, visited).min(axis=1) >= found.move / 2).any():
        found = records.take(found, is_own)
    order = np.lexsort((found.value, ~found.is_settled, ~found.is_clear))
    bar = (found.value + found.doubt).min(where=found.is_clear, initial=np.inf)
    order = order[(found.value - found.doubt)[order] <= bar]
    near = np.where(found.is_settled, SAME, SETTLED / 2) * spread
    found = records.take(found, apart(order, view.gaps(found.center, found.center), near))
    return records.take(found, np.lexsort((found.value, ~found.is_clear))[:MOST_CENTERS])


class _Model:
    """The objective around the centre at `place`, where branches have these `hessians`."""

    def __init__(self, view: View, seen: Seen, place: np.integer, hessians: np.ndarray) -> None:
        branches = records.take(seen.fans.branches, own := seen.fans.branches.center == place)
        H, energy, V, row = hessians[own], branches.found.energy, branches.found.V, branches.row
        sizes = np.linalg.norm(H, axis=(1, 2))
        H = H * np.minimum(1, STIFFEST / sizes)[:, None, None]
        coefficients = np.c_[energy, -2 * V, H[:, 0, 0], 2 * H[:, 0, 1], H[:, 1, 1]]
        rank = np.arange(len(row)) - np.searchsorted(row, row)
        first, places = rank == 0, np.cumsum(rank == 0) - 1
        self._shortest = coefficients[first]
        self._others = [  # the rows that have a branch of each further rank, and its coefficients
            (places[rank == k], coefficients[rank == k]) for k in range(1, rank.max(initial=0) + 1)
        ]

        self._view, self._center = view, seen.fans.centers[place]
        self._shares, self._spread = view.shares[row[first]], seen.spread[place]
        self._unseen = seen.value[place] - view.objective.value(energy[first]) @ self._shares
        softened = np.maximum(energy[first], (SETTLED * self._spread) ** 2)
        weights = self._shares * view.objective.weight(softened, 0)
        self._stiffness = np.minimum(sizes[first], STIFFEST) @ weights
        self._hessian, self._noise = np.tensordot(weights, H[first], 1), NOISE * seen.noise[place]

    def values(self, moves: np.ndarray) -> np.ndarray:
        x, y = moves.reshape(-1, 2).T
        powers = np.array([1 + 0 * x, x, y, x * x, x * y, y * y])
        squares = self._shortest @ powers
        for rows, coefficients in self._others:
            squares[rows] = np.minimum(squares[rows], coefficients @ powers)
        values = self._unseen + self._shares @ self._view.objective.value(squares.clip(0))
        return values.reshape(moves.shape[:-1])

    def doubts(self, moves: np.ndarray) -> np.ndarray:
        """Of the change in the value over each move."""
        far = length(moves) / (TRUSTED * self._spread)
        bend = self._stiffness * np.vecdot(moves, moves) * (SECOND_ORDER + THIRD_ORDER * far)
        return bend + self._noise * np.minimum(1, NOISE + SAFETY * far)

    def minima(self) -> Minima:
        moves, spacing = np.zeros((1, 2)), TRUSTED * self._spread / SIDE
        offsets = np.moveaxis(np.indices((2 * SIDE + 1,) * 2) - SIDE, 0, -1)
        for _ in range(GRIDS):
            values = self.values(grid := moves[:, None, None] + spacing * offsets)
            is_lowest = _local_minima(values)
            moves, values = grid[is_lowest], values[is_lowest]
            doubts, order = self.doubts(moves), np.argsort(values)
            floors = values - doubts - self._stiffness * spacing**2
            order = order[floors[order] <= (values + doubts).min()]
            kept = apart(order, np.linalg.norm(moves[:, None] - moves, axis=-1), spacing)
            moves, values, doubts = records.take((moves, values, doubts), kept[:MOST_KEPT])
            spacing *= FINER
        move, centers = length(moves), np.tile(self._center, (len(moves), 1))
        # One that has come to the edge of the model's region may have some way to go yet.
        is_at_edge = move >= TRUSTED * self._spread
        doubts += self._noise + SAFETY * (self.values(np.zeros((1, 2))) - values) * is_at_edge
        return Minima(
            center=points.retract(self._view.manifold, centers, moves),
            value=values,
            doubt=doubts,
            hessian=np.tile(self._hessian, (len(moves), 1, 1)),
            move=move,
            is_settled=move <= SETTLED * self._spread,
        )


def _local_minima(values: np.ndarray) -> np.ndarray:
    """On grids (count, side, side): which points are no higher than their eight neighbours."""
    padded = np.pad(values, ((0, 0), (1, 1), (1, 1)), constant_values=np.inf)
    across = np.minimum(np.minimum(padded[:, :-2], padded[:, 1:-1]), padded[:, 2:])
    return values <= np.minimum(np.minimum(across[..., :-2], across[..., 1:-1]), across[..., 2:])
