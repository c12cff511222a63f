"""The closed-form mean of rows in this process's memory, by Newton's method alone.

A call with nothing to checkpoint or share out needs no rounds, batches or candidates, which on a
hundred rows cost several times the mean itself. This returns only what theory proves to be the
global mean within the tolerance. For anything else it returns None, and the driver takes over.
"""

from collections.abc import Callable
from functools import cache, cached_property
from math import inf, sqrt
from typing import Any, NamedTuple

import numpy as np

from georce.geometry.frechet import Expansion, FrechetFunction
from georce.geometry.manifold import Manifold
from georce.geometry.spaces.composite.product import Leaf, Product
from georce.solver import points
from georce.solver.geodesic.choice import geodesics_for, uses_closed_form
from georce.solver.geodesic.formula import Formula, function_of
from georce.solver.geodesic.source import Workload
from georce.solver.methods import newton
from georce.solver.problem import PASSES
from georce.solver.protocol import CONVERGED, Layout, Solution
from georce.solver.schedule import LARGEST_SAMPLE, SMALLEST_SAMPLE, rows_in_closed_form
from georce.solver.settings import Extras, Settings
from georce.solver.terms import Tolerances
from georce.threads import in_order

Read = Callable[[int, int], tuple[np.ndarray, np.ndarray | None, np.ndarray | None]]
"""The rows, weights and groups of some blocks: from the first, and how many."""

# Numbers taken at once: few enough for the cache, and enough that threads seldom wait for the GIL.
NUMBERS_AT_ONCE = 2**18
# Up to this many numbers, 64 MB, blocks stay decoded from one pass to the next.
KEPT_NUMBERS = 2**23
# A sample holds no more numbers than this.
SAMPLE_NUMBERS = 2**17
# Rows are taken whole unless they are this many times a sample's.
SAMPLES_OF_FEW = 8
# Up to this many coordinates, the whole Hessian costs less than the further pass that it saves.
LARGEST_EXACT_HESSIAN = 8

EPSILON = float(np.finfo(float).eps)


class Mean(NamedTuple):
    center: np.ndarray
    variance: float
    error: float
    passes: int


def is_plain(manifold: Manifold, settings: Settings) -> bool:
    """Whether what is asked for is a mean of all rows, in closed form and in float64."""
    is_mean = settings.statistic == "mean" and settings.clusters is None
    is_exact = settings.precision == "float64" and settings.method in ("auto", "full")
    return is_mean and is_exact and uses_closed_form(manifold, settings)


def suits(manifold: Manifold, settings: Settings, layout: Layout, extras: Extras) -> bool:
    is_unset = settings.init is settings.batch_size is layout.n_groups is None
    if not (is_plain(manifold, settings) and is_unset) or extras.pga or extras.confidence:
        return False
    if (count := layout.n_rows) <= rows_in_closed_form(manifold):
        return True
    may_sample = settings.method == "auto" and settings.tol**2 * count > 1
    workload = Workload(PASSES * count, is_one_mean=True)
    return not may_sample and isinstance(
        geodesics_for(manifold, Tolerances(True, 0), workload), Formula
    )


@np.errstate(all="ignore")
def solve(manifold: Manifold, settings: Settings, layout: Layout, read: Read) -> Solution | None:
    if (found := _mean(manifold, settings, layout, read)) is None:
        return None
    return Solution(
        means=np.reshape(
            manifold.coordinates.encode(found.center), (1, *manifold.coordinates.shape)
        ),
        variances=np.array([found.variance]),
        error_estimates=np.array([found.error]),
        statuses=["converged"],
        reasons=[CONVERGED],
        minima=["proved"],
        rounds=int(found.passes),
        rows_read=int(found.passes) * layout.n_rows,
        all_rows_read=True,
        method="full",
        geodesics="closed_form",
    )


def _mean(manifold: Manifold, settings: Settings, layout: Layout, read: Read) -> Mean | None:
    if not isinstance(manifold, Product):
        if layout.n_rows > _few(manifold):
            return _of_many(manifold, settings, layout, read)
        return of_few(manifold, settings, *read(0, len(layout.block_weights))[:2])

    def of_leaf(leaf: Leaf) -> Mean | None:
        def columns(first: int, count: int) -> Any:
            rows, *others = read(first, count)
            return rows.take(leaf.columns, axis=1), *others

        return _mean(leaf.manifold, settings, layout, columns)

    parts = list(map(of_leaf, manifold.leaves))
    return on_product(manifold, parts) if all(parts) else None


def _few(manifold: Manifold) -> int:
    """The most rows that are taken whole. Beyond them a sample's Hessian is the cheaper."""
    return min(rows_in_closed_form(manifold), SAMPLES_OF_FEW * _sample_size(manifold))


def _sample_size(manifold: Manifold) -> int:
    return min(LARGEST_SAMPLE, max(SMALLEST_SAMPLE, SAMPLE_NUMBERS // manifold.coordinates.width))


def on_product(manifold: Product, parts: list[Any]) -> Mean:
    """From the mean on each leaf, or from those of some groups."""
    centers, variances, errors, passes = zip(*parts, strict=True)
    squares = np.square([leaf.scale for leaf in manifold.leaves])
    error = (squares @ np.square(errors)) ** 0.5
    return Mean(np.hstack(centers), squares @ variances, error, np.max(passes, axis=0))


def of_few(
    manifold: Manifold, settings: Settings, rows: np.ndarray, weights: np.ndarray | None
) -> Mean | None:
    function = function_of(manifold, rows, weights)
    return _proved(function, newton.start_of(function), settings.tol, settings.rounds_allowed)


def _of_many(manifold: Manifold, settings: Settings, layout: Layout, read: Read) -> Mean | None:
    """From a sample's estimate or the blocks' own, if the sample shows a proof to be likely."""
    width, masses = manifold.coordinates.width, layout.block_weights
    at_once = max(1, NUMBERS_AT_ONCE // (layout.block_rows * width))
    firsts = np.arange(0, len(masses), at_once)
    shares = np.add.reduceat(masses, firsts) / masses.sum()
    firsts, shares = firsts[shares > 0].tolist(), shares[shares > 0]

    def block(place: int) -> FrechetFunction:
        return function_of(manifold, *read(firsts[place], at_once)[:2])

    blocks = cache(block) if layout.n_rows * width <= KEPT_NUMBERS else block
    # A stratified sample: a row from each of some equal stretches of the cumulative weight.
    size = _sample_size(manifold)
    marks = (np.arange(size) + np.random.default_rng(settings.seed).random(size)) / size
    ends = np.cumsum(shares)
    marks_of = np.split(marks, np.searchsorted(marks, ends[:-1]))

    def looked_at(place: int) -> tuple[np.ndarray, np.ndarray | None]:
        own, within = blocks(place), (marks_of[place] - ends[place]) / shares[place] + 1
        drawn = own.rows[np.cumsum(own.weights)[:-1].searchsorted(within)]
        return drawn, newton.start_of(own) if own.has_quick_start else None

    drawn, starts = zip(*in_order(looked_at, range(len(firsts))), strict=True)
    among = sample = function_of(manifold, np.concatenate(drawn), None)
    if sample.has_quick_start:
        among = function_of(manifold, points.encode(manifold, np.array(starts)), shares)
    function = Blockwise(sample, blocks, shares, center := newton.start_of(among))
    if not newton.least_eigenvalue(function.sampled):
        return None
    return _proved(function, center, settings.tol, settings.rounds_allowed)


def _proved(function: FrechetFunction, center: np.ndarray, tol: float, most: int) -> Mean | None:
    if (descent := newton.minimise(function, center, tol, most)) is None:
        return None
    center, found, step, remainder, _ = descent.last
    error = descent.error + points.ROUNDINGS * EPSILON * float(function.manifold.magnitude(center))
    if not error <= tol * sqrt(found.energy):
        return None
    if remainder < found.gradient_norm:
        return Mean(found.moved(step), found.energy - found.V @ step, error, len(descent.readings))
    return Mean(center, found.energy, error, len(descent.readings))


class Blockwise(FrechetFunction):
    """The function of rows that are taken a block at a time, so that memory stays flat.

    A large Hessian is that of `sample`: subsampled Newton (Roosta and Mahoney, 2019).
    """

    def __init__(
        self,
        sample: FrechetFunction,
        blocks: Callable[[int], FrechetFunction],
        shares: np.ndarray,
        center: np.ndarray,
    ) -> None:
        super().__init__(sample.manifold, sample.rows, sample.weights)
        self.sample, self.blocks, self.shares = sample, blocks, shares
        self.center, self.sampled = center, sample.at(center)

    def for_newton(self, center: np.ndarray, accuracy: float) -> Expansion:
        return _Sum(self, center, accuracy)


class _Sum(Expansion):
    def __init__(self, function: Blockwise, center: np.ndarray, accuracy: float) -> None:
        self.manifold, self._function, self._center = function.manifold, function, center
        self.straight, size = function.sampled.straight, len(function.sampled.V)
        is_small, is_flat = size <= LARGEST_EXACT_HESSIAN, self.manifold.facts.curvature == (0, 0)
        self.has_exact_hessian, axes = is_small or is_flat, np.eye(size * is_small)

        def of_block(place: int) -> tuple[Any, ...]:
            block = function.blocks(place)
            part = block.at(center) if len(axes) else block.roughly(center, accuracy)
            sharpness = part.sharpness if len(axes) else inf
            numbers = part.energy, part.rounding, part.truncation, part.convexity(), sharpness
            matrix = part.times(axes) if len(axes) else axes
            return part.reach if part.reach >= 0 else inf, part.V, matrix, np.array(numbers)

        self.reach, totals = 0.0, [0, 0, 0]
        found = in_order(of_block, range(len(function.shares)))
        for (reach, *parts), share in zip(found, function.shares, strict=True):
            self.reach = max(self.reach, reach)
            totals = [total + share * part for total, part in zip(totals, parts, strict=True)]
        self.V, self._matrix, numbers = map(np.asarray, totals)
        self.energy, self.rounding, self.truncation, self._convexity, self.sharpness = (
            numbers.tolist()
        )

    @cached_property
    def _sampled(self) -> Expansion:
        function = self._function
        return (
            function.sampled
            if self._center is function.center
            else function.sample.at(self._center)
        )

    def times(self, vectors: np.ndarray) -> np.ndarray:
        return vectors @ self._matrix if len(self._matrix) else self._sampled.times(vectors)

    def convexity(self) -> float:
        return self._convexity

    def moved(self, vector: np.ndarray) -> np.ndarray:
        return self._sampled.moved(vector)
