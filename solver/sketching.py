"""Estimates the sums of a large batch from a sketch of every curve and an exact sample.

A sketch is one look at the starting curve on two nodes, for a tenth of a geodesic's cost. The
sample measures by how much sketches miss, so the error of the corrected sum is the scatter of those
misses over the root of the sample's size.
"""

from functools import partial
from math import ceil
from typing import NamedTuple

import numpy as np

from georce.geometry.backend import tiles
from georce.geometry.manifold import Manifold
from georce.solver import attempt, geodesics
from georce.solver.effort import Effort, Ends, Found
from georce.solver.quadrature import Rule

RULE = Rule(2)
# A pilot of this many curves, chosen among so many sketches, tells how large the sample must be.
PILOT, PILOT_SKETCHES = 256, 4096
# The largest sample that is worth it, as a share of the rows.
LARGEST_SHARE = 1 / 2
# The errors of its curves do not cancel as its scatter does, so they get this share of accuracy.
SAMPLE_ACCURACY = 0.1
# The sample may find the scatter larger than the pilot did, by up to this factor.
SURPRISE = 2
# Misses grow steeply with length, so long curves are drawn more often: by their energy squared,
# within these multiples of the median's.
RAREST, COMMONEST = 0.5, 100


class Sketches(NamedTuple):
    energy: np.ndarray
    pull: np.ndarray
    decrement: np.ndarray


class Sample(NamedTuple):
    places: np.ndarray
    weights: np.ndarray  # they undo the preference for long curves

    def mean(self, values: np.ndarray) -> np.ndarray:
        return np.average(values, axis=0, weights=self.weights)

    def scatter(self, exact: Found, sketches: Sketches) -> float:
        """The standard error of one miss, in spreads. NaN if a curve failed or none has length."""
        misses = exact.pull - sketches.pull[self.places]
        deviations = (misses - self.mean(misses)).T * self.weights / self.weights.mean()
        return float(np.sqrt(np.square(deviations).sum(axis=0).mean() / self.mean(exact.energy)))


@np.errstate(all="ignore")  # what is not finite fails a comparison below
def find(
    geometry: Manifold,
    center: np.ndarray,
    rows: np.ndarray,
    weights: np.ndarray,
    effort: Effort,
    allowed: float,
    random: np.random.Generator,
) -> Found | None:
    """Curves that are right only in sum: their mean pull errs by about `allowed` spreads.

    None where that is no cheaper than exact curves, or where some curve cannot be found.
    """
    effort = effort._replace(accuracy=SAMPLE_ACCURACY * effort.accuracy, bulk=True)
    solve = partial(geodesics.find, geometry, center, effort=effort)
    sketch = partial(_sketch, geometry, center, effort.precision)

    few = rows[_draw(random, weights, PILOT_SKETCHES)]
    sketches = sketch(few)
    median = np.sort(sketches.energy)[len(few) // 2]
    pilot = _sample(random, np.ones(len(few)), sketches.energy / median, PILOT)
    needed = np.square(pilot.scatter(solve(few[pilot.places]), sketches) / allowed)
    if not needed <= LARGEST_SHARE * len(rows):
        return None

    energy, pull, decrement = sketches = sketch(rows)
    count = max(ceil(needed), PILOT)
    sample = _sample(random, weights, energy / median, count)
    # The sample does not speak for sketches that are longer or cruder than any of its own.
    is_covered = energy <= energy[sample.places].max()
    is_covered &= decrement <= decrement[sample.places].max()
    strays = np.flatnonzero(~is_covered)
    solved = solve(rows.take(np.r_[sample.places, strays], axis=0))
    exact = solved.take(slice(count))
    is_as_foreseen = sample.scatter(exact, sketches) <= SURPRISE * allowed * np.sqrt(count)
    if not (is_as_foreseen and np.isfinite(solved.energy).all()):
        return None

    energy *= sample.mean(exact.energy) / sample.mean(energy[sample.places])
    pull += sample.mean(exact.pull - pull[sample.places])
    typical = (*map(sample.mean, (exact.W, exact.error, exact.slack)), 0)
    found = Found.without_panels(energy, pull, *(np.full(len(rows), each) for each in typical))
    found.put(strays, solved.take(slice(count, None)))
    return found


def _sketch(geometry: Manifold, center: np.ndarray, precision: str, rows: np.ndarray) -> Sketches:
    centers = np.broadcast_to(center, (len(rows), center.shape[1]))
    ends, numbers = Ends(centers, rows, np.zeros(len(rows), int)), geometry.node_size * RULE.size
    return Sketches(*tiles.run(attempt.sketch, geometry, ends, numbers, RULE, precision))


def _sample(
    random: np.random.Generator, weights: np.ndarray, energy: np.ndarray, count: int
) -> Sample:
    """`energy` is in medians. A row whose sketch failed is not drawn, if there is another."""
    preference = np.square(energy).clip(RAREST, COMMONEST)
    places = _draw(random, np.where(np.isnan(preference), 0, weights * preference), count)
    return Sample(places, 1 / preference[places])


def _draw(random: np.random.Generator, weights: np.ndarray, count: int) -> np.ndarray:
    """One row from each of `count` equal stretches of the cumulative weight."""
    cumulative, marks = np.cumsum(weights), (np.arange(count) + random.random(count)) / count
    return np.searchsorted(cumulative, marks * cumulative[-1])
