"""What is minimised: half the weighted sum of squared distances, or the sum of distances."""

from dataclasses import dataclass
from functools import reduce
from math import pi
from typing import NamedTuple

import numpy as np

from georce.geometry.manifold import Manifold
from georce.solver import records
from georce.solver.descent.sums import Nearest, Owners, Sums
from georce.solver.geodesic.terms import Terms
from georce.solver.protocol import Points
from georce.solver.records import Numbers

# A row within this many roundings of a point lies on it.
COINCIDENT = 4
# A row that supplies this share of a median's W is too near to be treated as smooth.
DOMINANT = 0.2
TINY = 1e-300  # keeps a quotient finite


def length(vectors: Numbers) -> Numbers:
    return (vectors * vectors).sum(axis=-1) ** 0.5


def convexity(manifold: Manifold, squares: Numbers, logs: Numbers = None) -> Numbers:
    """A lower bound on x cot x, for x = √κ·dist in a CAT(κ) space; huge and negative if not one.

    Let m be its weighted average at a centre. By comparison with the sphere, on which arccos² is
    convex in the inner product, any point at an angle r from the centre has

        variance ≥ (that at the centre) + 2m(1 − cos r)/κ − 2|V| sin r/√κ.

    So if m > 0, the global mean is within 2|V|/m. The bound is the series 1 − Σ 2x²/(k²π² − x²),
    with x = π in the denominators after the first. A product has the least of its factors' bounds.
    """
    if logs is not None and (parts := manifold.factor_logs(logs)):
        bounds = (convexity(factor, (log * log).sum(axis=0), log) for factor, log in parts)
        return reduce(records.namespace(squares).minimum, bounds)
    xp, kappa = records.namespace(squares), manifold.model_curvature
    if kappa is None or kappa == np.inf:
        return xp.full_like(squares, -1 / TINY**0.5)
    shares = xp.minimum(squares * (kappa / pi**2), 1 - 1e-15)
    return 1 - shares * (1.5 + 2 / (1 - shares))


class Step(NamedTuple):
    vector: Numbers
    is_smooth: Numbers  # whether it says anything of the next
    lands: Numbers = None  # whether it ends exactly on the nearest row


@dataclass(frozen=True)
class Mean:
    """Σ w dist². Its V = Σ w Log is minus half its gradient, and in flat space the way to it."""

    def tally(
        self, manifold: Manifold, owners: Owners, points: Points, terms: Terms, resolution: Numbers
    ) -> Sums:
        """The sums of rows that lie on the last axis. `resolution` is that of each row's centre."""
        xp, present = records.namespace(terms.energy), points.weights > 0
        found = present & xp.isfinite(terms.energy)
        # A centre with a failed curve will be rejected; zeros only keep its sums finite.
        terms = records.each(lambda values: xp.where(found, values, 0), terms)
        distance = xp.sqrt(terms.energy)
        value, pulling, nearest = self._reweighted(owners, points, terms, distance, resolution)
        parts = xp.ones_like(value), value, terms.energy, convexity(manifold, terms.energy, terms.V)
        weight, objective, energy, bend = owners.total(points.weights, xp.stack(parts)).T
        errors = owners.total(pulling, xp.stack([terms.error, terms.energy_error])).T
        V, W = owners.total(pulling, terms.V), owners.total(pulling, terms.W)
        failed = xp.where(present & ~found, points.numbers + 1.0, 0)
        extremes = (xp.maximum(owners.largest(values), 0) for values in (distance, failed))
        return Sums._make((weight, objective, energy, V, W, *errors, bend, *extremes, nearest))

    def _reweighted(
        self, owners: Owners, points: Points, terms: Terms, distance: Numbers, resolution: Numbers
    ) -> tuple[Numbers, Numbers, Nearest | None]:
        return terms.energy, points.weights, None

    def nothing_near(self, count: int, dim: int, width: int) -> Nearest | None:
        return None

    def pull(self, sums: Sums) -> Numbers:
        """The direction of steepest descent, which vanishes at a minimum."""
        return sums.V

    def pull_scale(self, sums: Sums) -> Numbers:
        """The size of one row's pull."""
        return sums.energy**0.5

    def flat_curvature(self, sums: Sums, riemannian: bool) -> Numbers:
        """The Hessian's eigenvalue in flat space, against which one is large or small."""
        xp = records.namespace(sums.V)
        return xp.where((sums.stiffness > 0) & (not riemannian), sums.stiffness, 1)

    def hold(self, sums: Sums) -> Numbers:
        """By how much a row on the centre outweighs the pull of the others; −∞ if none can."""
        return records.namespace(sums.V).full_like(sums.weight, -np.inf)

    def clearance(self, sums: Sums) -> Numbers:
        """How far the objective is smooth around the centre."""
        return records.namespace(sums.V).full_like(sums.weight, np.inf)

    def step(self, sums: Sums, newton: Numbers) -> Step:
        return Step(newton, True)


@dataclass(frozen=True)
class Median(Mean):
    """Σ w dist, as a mean with the weights w/dist: Weiszfeld's method.

    A row on the centre resists any pull up to its own weight (Vardi and Zhang, 2000).
    """

    def _reweighted(
        self, owners: Owners, points: Points, terms: Terms, distance: Numbers, resolution: Numbers
    ) -> tuple[Numbers, Numbers, Nearest]:
        xp, moving = records.namespace(distance), distance > COINCIDENT * resolution
        apart = xp.where(moving, distance, np.inf)
        least = -owners.largest(-apart)
        is_least = moving & (apart == least[owners.owner])
        place = owners.largest(xp.where(is_least, xp.arange(len(apart), dtype=float), 0))
        place, exists = xp.maximum(place, 0).astype(int), xp.isfinite(least)[:, None]
        row, V = (xp.where(exists, values.T[place], 0) for values in (points.rows, terms.V))
        is_copy = moving & (points.rows == row[owners.owner].T).all(axis=0)
        resting, weight = owners.total(points.weights, 1.0 * xp.stack([~moving, is_copy])).T
        return (
            distance,
            points.weights / apart,
            Nearest(resting, least, weight, V, row.astype(float)),
        )

    def nothing_near(self, count: int, dim: int, width: int) -> Nearest:
        zeros = np.zeros(count)
        return Nearest(
            zeros, zeros + np.inf, zeros, np.zeros((count, dim)), np.zeros((count, width))
        )

    def pull(self, sums: Sums) -> Numbers:
        resisted = _near(sums).resting / (length(sums.V) + TINY)
        return sums.V * (1 - resisted).clip(0)[:, None]

    def pull_scale(self, sums: Sums) -> Numbers:
        return records.namespace(sums.V).ones_like(sums.energy)

    def flat_curvature(self, sums: Sums, riemannian: bool) -> Numbers:
        return sums.energy.clip(TINY, 1 / TINY) ** -0.5

    def hold(self, sums: Sums) -> Numbers:
        resting = _near(sums).resting
        return records.namespace(sums.V).where(resting > 0, resting - length(sums.V), -np.inf)

    def clearance(self, sums: Sums) -> Numbers:
        return _near(sums).distance

    def step(self, sums: Sums, newton: Numbers) -> Step:
        """Near a row, the exact minimum of that row's distance plus the others' quadratic bound."""
        xp, nearest = records.namespace(sums.V), _near(sums)
        share, on_row = nearest.weight / nearest.distance, nearest.resting > 0
        near = ~on_row & (share > DOMINANT * sums.stiffness)
        others = xp.maximum(sums.stiffness - share, 1e-12 * sums.stiffness + TINY)
        beyond = (sums.V - share[:, None] * nearest.V) / others[:, None] - nearest.V
        overshoot = (1 - nearest.weight / (others * length(beyond) + TINY)).clip(0)
        step = xp.where(near[:, None], nearest.V + overshoot[:, None] * beyond, newton)
        step = xp.where(on_row[:, None], self.pull(sums) / (sums.stiffness + TINY)[:, None], step)
        return Step(step, ~(near | on_row), near & (overshoot == 0))


Objective = Mean | Median
OBJECTIVES: dict[str, Objective] = {"mean": Mean(), "median": Median()}


def _near(sums: Sums) -> Nearest:
    assert sums.nearest is not None
    return sums.nearest
