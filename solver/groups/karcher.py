"""Closed-form means of many groups at once, where theory proves them to be global.

Small groups take Karcher's step y ← Exp(α V) side by side (Afsari, Tron and Vidal, 2013). The
length α is Barzilai and Borwein's (1988), kept within the inverses of the bounds l ≤ H ≤ u on the
Hessian. A centre is within |V|/l of the mean, and a step leaves max(|1 − αl|, |1 − αu|) of |V|.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from georce.geometry.backend import linalg
from georce.geometry.frechet import convexity
from georce.geometry.manifold import Manifold
from georce.geometry.spaces.composite.product import Product
from georce.geometry.stacks import Stack
from georce.solver import points, records
from georce.solver.descent import bounds, error
from georce.solver.methods import direct
from georce.solver.methods.newton import RELATIVE_ROUNDING
from georce.solver.settings import Settings

# A stack holds about this many numbers, and rows: few enough for the cache, and enough to hide
# NumPy's cost for a call.
STACK_NUMBERS, STACK_ROWS = 2**17, 2**14
# No group of a stack is padded to more than this many times its size.
PADDING = 1.3
# A group takes Newton's method alone if a pass over it lasts this long: then the passes that are
# saved repay the calls.
ALONE_SECONDS = 1e-4
# The bounds are useful only where steps gain a digit in every few, so these reach any tolerance.
MOST_STEPS = 50


class Means(NamedTuple):
    """An entry for each group. The error is infinite where nothing was proved."""

    center: np.ndarray
    variance: np.ndarray
    error: np.ndarray
    passes: np.ndarray

    @classmethod
    def unproved(cls, count: int, size: int) -> "Means":
        return cls(
            np.zeros((count, size)), np.zeros(count), np.full(count, np.inf), np.zeros(count)
        )


@np.errstate(all="ignore")
def proved_means(
    manifold: Manifold,
    settings: Settings,
    rows: np.ndarray,
    weights: np.ndarray,
    groups: np.ndarray,
) -> Means:
    """Of the groups from 0 to the last in `groups`. All `weights` are positive."""
    if isinstance(manifold, Product):
        parts = [
            proved_means(leaf.manifold, settings, rows[:, leaf.columns], weights, groups)
            for leaf in manifold.leaves
        ]
        return Means._make(direct.on_product(manifold, parts))
    assert manifold.closed_form is not None
    sizes, order = np.bincount(groups), records.stable_order(groups)
    firsts, found = np.cumsum(sizes) - sizes, Means.unproved(len(sizes), manifold.chart_size)
    is_alone = sizes * manifold.closed_form.seconds >= ALONE_SECONDS
    for group in np.flatnonzero(is_alone).tolist():
        own = order[firsts[group] :][: sizes[group]]
        if mean := direct.of_few(manifold, settings, rows[own], weights[own]):
            records.assign(found, group, mean)
    for some in _of_similar_size(np.where(is_alone, 0, sizes), rows.shape[1]):
        places = np.arange(sizes[some[-1]])
        is_own = places < sizes[some, None]
        members = order[firsts[some, None] + places * is_own]
        shares = weights[members] * is_own
        shares /= shares.sum(axis=1, keepdims=True)
        stack = manifold.closed_form.stack(rows.take(members, axis=0), shares)
        _descend(stack, settings, some, found)
    return found


def _of_similar_size(sizes: np.ndarray, width: int) -> Iterator[np.ndarray]:
    """The groups of each stack, smallest first. Those of size 0 are in none."""
    order, room = records.stable_order(sizes), min(STACK_ROWS, STACK_NUMBERS // width)
    ranked = sizes[order]
    start = int(ranked.searchsorted(1))
    while start < len(order):
        size = int(ranked[start])
        stop = min(int(ranked.searchsorted(int(PADDING * size), "right")), start + room // size + 1)
        yield order[start:stop]
        start = stop


def _descend(stack: Stack, settings: Settings, groups: np.ndarray, found: Means) -> None:
    """Enters in `found` those of the stack's `groups` that it proves."""
    manifold, centers = stack.manifold, stack.start()
    is_open, before, length = np.ones(len(groups), bool), None, np.ones(len(groups))
    for passes in range(1, min(MOST_STEPS, settings.rounds_allowed) + 1):
        V, squares, rounding = stack.at(centers)
        energy, reach = linalg.dot(stack.weights, squares), np.sqrt(squares.max(axis=0))
        bend = linalg.dot(stack.weights, convexity(manifold, squares))
        known, slope = bounds.of_mean(manifold.facts, energy, reach, bend), linalg.norm(V)
        lower = np.where(known.useful, known.lower, 1)
        if before is None:
            length = 2 / (lower + known.upper)
        else:
            length = length / (1 - linalg.dot(V, before) / linalg.dot(before, before))
            length = np.fmin(np.fmax(length, 1 / known.upper), 1 / lower)
        left = np.maximum(1 - length * lower, length * known.upper - 1)
        # Only within the convexity radius do the bounds hold all along a step.
        steps = known.useful & _is_convex(manifold, reach + length * slope * (left > 0))
        variance = np.maximum(energy - steps * length * slope**2, 0)
        resolution = points.resolution(manifold, centers.T)
        off = np.where(steps, left, 1) * slope + RELATIVE_ROUNDING * np.sqrt(energy) + rounding
        off = off / lower + resolution
        is_proved = known.useful & (off <= error.allowed(settings.tol * variance**0.5, resolution))
        ahead = stack.moved(centers, length * V)
        if (new := is_proved & is_open).any():
            ends = records.select(steps, ahead.T, centers.T)
            means = Means(ends, variance, off, np.full(len(new), passes))
            records.assign(found, groups[new], records.take(means, new))
        # A group that has come to rest without useful bounds will get none.
        is_open &= ~is_proved & (known.useful | (slope > error.SURVEY_STEP * energy**0.5))
        centers, before = ahead, V
        if not is_open.any():
            return
        if 2 * is_open.sum() <= len(is_open):
            stack, groups, length = stack.take(is_open), groups[is_open], length[is_open]
            centers, before, is_open = centers[:, is_open], V[:, is_open], is_open[is_open]


def _is_convex(manifold: Manifold, reach: np.ndarray) -> np.ndarray:
    has_bounds = manifold.facts.curvature is not None
    return bounds.is_convex(manifold.facts, reach) if has_bounds else reach < 0
