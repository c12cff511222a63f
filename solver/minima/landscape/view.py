"""The objective at some centres, as their fans show it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from georce.geometry.backend import linalg
from georce.geometry.frechet import columns_of
from georce.geometry.manifold import Manifold
from georce.solver import records
from georce.solver.descent.objectives import Objective
from georce.solver.geodesic import fans
from georce.solver.geodesic.fans import Fans, Resolution

# A branch whose energy may be off by more than this share is no guide to the objective.
VAGUE = 0.25
# A fan whose errors may add up to this share of the objective is blurred. Its value can be far too
# low, as beside a singular point, so it never rules out another.
BLURRED = 0.03
# A move of this share of the spread is so short that a quadratic model of it is exact.
SETTLED = 0.03


class Seen(NamedTuple):
    """From each centre: by its fan's shortest branches, or else by the first routes."""

    fans: Fans
    value: np.ndarray  # infinite outside the chart
    error: np.ndarray  # a bound on that of the value
    noise: np.ndarray  # the same, if the rows' errors are independent
    spread: np.ndarray

    @property
    def is_clear(self) -> np.ndarray:
        return (self.error < BLURRED * self.value) & (self.value < np.inf)


@dataclass
class View:
    manifold: Manifold
    objective: Objective
    rows: np.ndarray
    shares: np.ndarray  # of the weight
    steps: int = 1  # of the integration, as the last fans needed

    def first_lengths(self, centers: np.ndarray) -> np.ndarray:
        return fans.first_lengths(self.manifold, centers, self._rows_of(centers))

    def seen(self, centers: np.ndarray, resolution: Resolution, trusted: float) -> Seen:
        """With each branch that may be shortest within a `trusted` share of the spread."""
        lengths = self.first_lengths(centers)
        finite = np.nan_to_num(lengths, posinf=0)
        margin = 2 * trusted * np.sqrt(np.square(finite) @ self.shares)
        rows = self._rows_of(centers)
        made = Fans.of(self.manifold, centers, rows, lengths, margin, resolution, self.steps)
        made, self.steps = made.only(made.is_within(VAGUE)), made.steps

        energy = np.square(np.where(finite > 0, finite, made.reach[:, None] * (lengths != 0)))
        error, first = energy.copy(), records.take(made.branches, made.branches.is_shortest)
        energy[first.center, first.row], error[first.center, first.row] = first.found[:2]
        values, spread = self.objective.value(energy), np.sqrt(energy @ self.shares)
        errors = (self.objective.value(energy + error) - values) * self.shares
        value = np.where(spread > 0, values @ self.shares, np.inf)
        return Seen(made, value, errors.sum(axis=1), np.linalg.norm(errors, axis=1), spread)

    def gaps(self, centers: np.ndarray, others: np.ndarray) -> np.ndarray:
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

    def _rows_of(self, centers: np.ndarray) -> np.ndarray:
        return np.broadcast_to(self.rows, (len(centers), *self.rows.shape))


def apart(order: Iterable[int], gaps: np.ndarray, near: np.ndarray | float) -> list[int]:
    """Those of `order` that are farther than their `near` from all that are kept before them."""
    kept, is_near = list[int](), gaps <= np.reshape(near, (-1, 1))
    for each in order:
        if not is_near[each, kept].any():
            kept.append(each)
    return kept
