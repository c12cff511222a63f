"""What is minimised: Σ w ρ(dist²). The mean has ρ(s) = s, and the median ρ(s) = √s.

Any such sum is a mean with the weights w·c, for c ∝ ρ′, as in iteratively reweighted least squares:

    V = Σ w c Vᵢ,    W = Σ w c Wᵢ,    Hessian = Σ w (c Hᵢ + 2c′ Vᵢ Vᵢᵀ).

V is minus the gradient, and Hᵢ is a row's own Hessian of ½dist².
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from georce.geometry.facts import Facts
from georce.geometry.frechet import convexity, stiffness
from georce.geometry.manifold import Manifold
from georce.solver import records
from georce.solver.descent import bounds
from georce.solver.descent.bounds import Bounds
from georce.solver.descent.sums import Nearest, Sums
from georce.solver.protocol import Points
from georce.solver.records import Numbers
from georce.solver.terms import JUMP, Terms

# A row within this many roundings of a point lies on it.
COINCIDENT = 4
# A refused step is cut to this share. Just under a half, an overshoot is not simply mirrored.
BACKTRACK = 0.4
# A row that supplies this share of a median's W is too near to be treated as smooth.
DOMINANT = 0.2
# A gradient that keeps this share of its size and direction over a step has met no curvature.
STRAIGHT = 0.8
# A median's Hessian changes from row to row, so it tells the way left only to a factor of 2, and
# only when that is this short. In closed form, the further steps cost little.
LOOSEST_MEDIAN = 1e-4


def length(vectors: Numbers) -> Numbers:
    return (vectors * vectors).sum(axis=-1) ** 0.5


def tiny(like: Numbers) -> float:
    """Added to a divisor, it keeps the quotient finite."""
    return 1e-300 if like.dtype == np.float64 else 1e-36


class LastStep(NamedTuple):
    vector: Numbers
    contraction: Numbers  # by how much it shrank the gradient
    was_refused: Numbers


class Step(NamedTuple):
    vector: Numbers
    is_smooth: Numbers = True  # whether its effect on the gradient says anything of the next
    lands: Numbers = None  # whether it ends exactly on the nearest row


@dataclass(frozen=True)
class Objective:
    """A subclass gives its `name`, ρ, c and its elasticity. The rest suits any convex loss."""

    name: ClassVar[str]
    # p, if the loss is distᵖ. Newton's method in closed form, sampling and the proofs need p = 2.
    power: ClassVar[int | None] = None

    def value(self, squares: Numbers) -> Numbers:
        """ρ."""
        raise NotImplementedError

    def weight(self, squares: Numbers, resolution: Numbers) -> Numbers:
        """c. Distances below `resolution` are lost in rounding."""
        raise NotImplementedError

    def elasticity(self, squares: Numbers) -> Numbers:
        """s·c′/c, which unlike c′ stays within range in any units."""
        raise NotImplementedError

    def tally(
        self, manifold: Manifold, owners: Any, points: Points, terms: Terms, resolution: Numbers
    ) -> Sums:
        """The sums of rows that lie on the last axis. `resolution` is that of each row's centre."""
        xp, present = records.namespace(terms.energy), points.weights > 0
        found = present & xp.isfinite(terms.energy)
        if points.rows is not None:
            terms = terms.blurred(manifold.rounding(points.rows.astype(terms.V.dtype, copy=False)))
        # A centre with a failed curve will be rejected; zeros only keep its sums finite.
        terms = records.select_last(found, terms, Terms(0, 0, 0, 0, 0, False, 0))
        squares, reweighted = terms.energy, points.weights * self.weight(terms.energy, resolution)
        parts = xp.ones_like(squares), self.value(squares), squares
        parts = xp.stack([*parts, convexity(manifold, squares)])
        weight, objective, energy, bend = owners.total(points.weights, parts).T
        error, objective_error = owners.total(
            reweighted, xp.stack([terms.error, terms.energy_error])
        ).T
        if terms.bias is not None:  # its part that is random may have cancelled by chance
            random = owners.total(reweighted * reweighted, (terms.bias * terms.bias).sum(axis=0))
            error = error + np.maximum(length(owners.total(reweighted, terms.bias)), random**0.5)
        sizes = stiffness(manifold, squares) + (
            0 if terms.is_hard is None else JUMP * terms.is_hard
        )
        parts = xp.stack([(terms.V * terms.V).sum(axis=0), sizes * sizes])
        scatter, stiff = owners.total(reweighted * reweighted, parts).T
        failed = xp.where(present & ~found, points.numbers + 1.0, 0)
        return Sums(
            weight=weight,
            objective=objective,
            energy=energy,
            V=owners.total(reweighted, terms.V),
            W=owners.total(reweighted, terms.W),
            error=error,
            objective_error=objective_error,
            convexity=bend,
            scatter=scatter,
            stiff=stiff,
            reach=xp.maximum(owners.largest(squares), 0) ** 0.5,
            failed_row=xp.maximum(owners.largest(failed), 0),
            nearest=self._nearest(owners, points, terms, resolution),
        )

    def _nearest(
        self, owners: Any, points: Points, terms: Terms, resolution: Numbers
    ) -> Nearest | None:
        return None

    def nothing_near(self, count: int, dim: int, width: int) -> Nearest | None:
        return None

    def gradient(self, sums: Sums) -> Numbers:
        return -sums.V

    def gradient_scale(self, sums: Sums) -> Numbers:
        """The size of the gradient of one row, at the RMS distance."""
        return self.weight(sums.energy, 0) * sums.energy**0.5

    def flat_curvature(self, sums: Sums, facts: Facts) -> Numbers:
        """The Hessian's eigenvalue in flat space, against which one is large or small."""
        return self.weight(sums.energy.clip(tiny(sums.V), 1 / tiny(sums.V)), 0)

    def hessian_bounds(self, facts: Facts, sums: Sums, is_certified: Numbers) -> Bounds:
        """A minimum is the only one if the rows lie within half the convexity radius.

        That is Afsari's theorem (2011) for medians, which holds for every convex loss.
        """
        unknown = Bounds.unknown(sums.reach)
        if facts.curvature is None:
            return unknown
        return unknown._replace(proved=is_certified | bounds.is_convex(facts, sums.reach, 0.5))

    def tolerance(self, tol: float, closed_form: bool) -> Numbers:
        """What an error estimate must meet, for the error to be within `tol`."""
        return tol

    def longest_step(self, sums: Sums, facts: Facts) -> Numbers:
        """In flat space the minimum is never farther from a point than the RMS distance from it."""
        return sums.energy**0.5

    def propose(self, sums: Sums, facts: Facts, newton: Numbers, last: LastStep) -> Step:
        """The next step, given the quasi-Newton one."""
        return Step(records.select(~last.was_refused, newton, BACKTRACK * last.vector))

    def hold(self, sums: Sums) -> Numbers:
        """By how much a row on the centre outweighs the gradient of the others; −∞ if none can."""
        return records.namespace(sums.V).full_like(sums.weight, -np.inf)

    def clearance(self, sums: Sums) -> Numbers:
        """How far the objective is smooth around the centre."""
        return records.namespace(sums.V).full_like(sums.weight, np.inf)


class Mean(Objective):
    """Its V = Σ w Log is, in flat space, the way to the minimum."""

    name, power = "mean", 2

    def value(self, squares: Numbers) -> Numbers:
        return squares

    def weight(self, squares: Numbers, resolution: Numbers) -> Numbers:
        return 1

    def elasticity(self, squares: Numbers) -> Numbers:
        return 0

    def flat_curvature(self, sums: Sums, facts: Facts) -> Numbers:
        """A Finsler frame is scaled to the slowest direction, so W gives the usual scale."""
        xp = records.namespace(sums.V)
        if facts.riemannian:
            return xp.ones_like(sums.energy)
        return xp.where(sums.stiffness > 0, sums.stiffness, 1)

    def hessian_bounds(self, facts: Facts, sums: Sums, is_certified: Numbers) -> Bounds:
        return bounds.of_mean(facts, sums.energy, sums.reach, sums.convexity, is_certified)

    def longest_step(self, sums: Sums, facts: Facts) -> Numbers:
        return (sums.energy / self.flat_curvature(sums, facts)) ** 0.5


class Median(Objective):
    """With c = 1/dist, which is Weiszfeld's method.

    A row on the centre resists any gradient up to its own weight (Vardi and Zhang, 2000).
    """

    name, power = "median", 1

    def value(self, squares: Numbers) -> Numbers:
        return squares**0.5

    def weight(self, squares: Numbers, resolution: Numbers) -> Numbers:
        return 1 / _apart(squares, resolution)

    def elasticity(self, squares: Numbers) -> Numbers:
        return -1 / 2

    def _nearest(self, owners: Any, points: Points, terms: Terms, resolution: Numbers) -> Nearest:
        if not len(terms.energy):
            return self.nothing_near(owners.centers, len(terms.V), len(points.rows))
        xp, apart = records.namespace(terms.energy), _apart(terms.energy, resolution)
        least, is_off = -owners.largest(-apart), apart < np.inf
        is_least = is_off & (apart == least[owners.owner])
        place = owners.largest(xp.where(is_least, xp.arange(len(apart), dtype=float), 0))
        place, exists = xp.maximum(place, 0).astype(int), xp.isfinite(least)[:, None]
        row, V = (xp.where(exists, values.T[place], 0) for values in (points.rows, terms.V))
        is_copy = is_off & (points.rows == row[owners.owner].T).all(axis=0)
        resting, weight = owners.total(points.weights, 1.0 * xp.stack([~is_off, is_copy])).T
        return Nearest(resting, least, weight, V, row.astype(float))

    def nothing_near(self, count: int, dim: int, width: int) -> Nearest:
        zeros = np.zeros(count)
        return Nearest(
            zeros, zeros + np.inf, zeros, np.zeros((count, dim)), np.zeros((count, width))
        )

    def gradient(self, sums: Sums) -> Numbers:
        resisted = _near(sums).resting / (length(sums.V) + tiny(sums.V))
        return -sums.V * (1 - resisted).clip(0)[:, None]

    def gradient_scale(self, sums: Sums) -> Numbers:
        return np.ones_like(sums.energy)

    def tolerance(self, tol: float, closed_form: bool) -> Numbers:
        return min(tol / 2, LOOSEST_MEDIAN) if closed_form else tol

    def hold(self, sums: Sums) -> Numbers:
        resting = _near(sums).resting
        return np.where(resting > 0, resting - length(sums.V), -np.inf)

    def clearance(self, sums: Sums) -> Numbers:
        return _near(sums).distance

    def propose(self, sums: Sums, facts: Facts, newton: Numbers, last: LastStep) -> Step:
        step, is_smooth, lands = self._beside_a_row(sums, newton)
        may_cut = facts.riemannian | (_near(sums).resting > 0)
        if not facts.riemannian:  # that model needs a round norm, so it only suggests a row to try
            lands &= ~last.was_refused
            step, is_smooth = records.select(lands | may_cut, step, newton), ~(lands | may_cut)
        stretch = self._stretch(sums, step, last)
        step, lands = stretch[:, None] * step, lands & (stretch == 1)
        # The plain step minimises a bound, so it is safer than a share of a stretched one.
        is_cut = last.was_refused & may_cut & (BACKTRACK * length(last.vector) < length(step))
        return Step(
            records.select(~is_cut, step, BACKTRACK * last.vector), is_smooth, lands & ~is_cut
        )

    def _beside_a_row(self, sums: Sums, newton: Numbers) -> Step:
        """Near a row, the exact minimum of that row's distance plus the others' quadratic bound."""
        nearest, least = _near(sums), tiny(newton)
        share, on_row = nearest.weight / nearest.distance, nearest.resting > 0
        near = ~on_row & (share > DOMINANT * sums.stiffness)
        others = np.maximum(sums.stiffness - share, 1e-12 * sums.stiffness + least)
        beyond = (sums.V - share[:, None] * nearest.V) / others[:, None] - nearest.V
        overshoot = (1 - nearest.weight / (others * length(beyond) + least)).clip(0)
        step = np.where(near[:, None], nearest.V + overshoot[:, None] * beyond, newton)
        off_the_row = -self.gradient(sums) / (sums.stiffness + least)[:, None]
        step = np.where(on_row[:, None], off_the_row, step)
        return Step(step, ~(near | on_row), near & (overshoot == 0))

    def _stretch(self, sums: Sums, step: Numbers, last: LastStep) -> Numbers:
        """The factor that doubles the last step, if that did little to the gradient.

        Along a line of rows the objective is straight, and Weiszfeld's steps are far too short.
        """
        gradient, stride = self.gradient(sums), length(last.vector)
        is_straight = -(gradient * last.vector).sum(axis=1) > STRAIGHT * length(gradient) * stride
        is_straight &= (last.contraction > STRAIGHT) & ~last.was_refused
        longest = np.minimum(2 * stride, sums.energy**0.5)
        return np.where(is_straight, np.maximum(longest / (length(step) + tiny(step)), 1), 1)


OBJECTIVES: dict[str, Objective] = {each.name: each for each in (Mean(), Median())}


def _apart(squares: Numbers, resolution: Numbers) -> Numbers:
    """Each row's distance, or infinity for one that lies on its centre."""
    distances = squares**0.5
    return records.namespace(squares).where(distances > COINCIDENT * resolution, distances, np.inf)


def _near(sums: Sums) -> Nearest:
    assert sums.nearest is not None
    return sums.nearest
