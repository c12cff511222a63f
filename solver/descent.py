"""Moves candidates downhill from the sums of a round, and estimates how far each has to go."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from georce.geometry.manifold import Manifold
from georce.solver import curvature, points
from georce.solver.protocol import Arrays
from georce.solver.state import Candidates

BACKTRACK = 0.4
MOST_REJECTIONS = 12
# A mean is never farther from any point than the RMS distance from that point, in flat space.
LONGEST_STEP = 1.5
# Followed curves are slow to bend farther than this, and no longer the shortest there.
LONGEST_IF_FOLLOWED = 0.03
# Eigenvalues, as shares of a flat space's: below the first a direction counts as flat, and no
# step trusts one below the second.
FLAT, SOFTEST_TRUSTED = 1e-3, 0.02
# On large data the last Newton step is not checked by another pass. It is credited with shrinking
# the error as the one before did, made worse by this margin, and never by more than this factor.
CONTRACTION_MARGIN, BEST_CONTRACTION = 5, 0.05
# A row that supplies this share of a median's W is too near to be treated as smooth.
DOMINANT = 0.2
# A median's row holds it strictly when its weight exceeds the others' pull by more than this.
STRICT_HOLD = 1e-9


class Estimate(NamedTuple):
    """Distances to the true mean."""

    here: np.ndarray  # from `center`
    ahead: np.ndarray  # from `trial`
    floor: np.ndarray  # the part of both that comes from inexact geodesics
    softest: np.ndarray  # the eigenvalue that turned gradients into these distances


def length(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(_dot(vectors, vectors))


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ad,ad->a", a, b)


@dataclass(frozen=True)
class Descent:
    geometry: Manifold
    median: bool

    def flat_space_curvature(self, candidates: Candidates) -> np.ndarray:
        """The scale against which an eigenvalue is large or small."""
        if self.median:
            return 1 / np.sqrt(np.clip(candidates.energy, 1e-200, 1e200))
        if self.geometry.riemannian:
            return np.ones(len(candidates))
        return np.where(candidates.W > 0, candidates.W, 1)

    def settled_on_rows(self, candidates: Candidates) -> np.ndarray:
        """Where the answer is one of the rows: they all coincide, or one holds the median."""
        return (candidates.reach <= 4 * candidates.resolution) | (candidates.hold > -STRICT_HOLD)

    def estimate(self, candidates: Candidates) -> Estimate:
        pull, stride = length(candidates.V), length(candidates.step)
        unit = self.flat_space_curvature(candidates)
        known = curvature.bounds(self.geometry, candidates, self.median)
        # Until there is a measurement, the ratio of pull to step is the best guess.
        guess = np.minimum(unit, np.divide(pull, stride, out=unit.copy(), where=stride > 0))
        measured = curvature.softest(candidates)
        softest = np.maximum(np.where(np.isnan(measured), guess, measured), FLAT * unit)
        if self.median:  # a row nearby stiffens it only across the way to that row
            softest = np.minimum(softest, unit)
        softest = np.where(known.useful, known.lower, softest)

        here = pull / softest
        share = np.clip(CONTRACTION_MARGIN * candidates.contraction, BEST_CONTRACTION, 2)
        whole_hessian = candidates.sampled * (self.geometry.dim <= curvature.LARGEST_MEASURED) > 0
        ahead = np.where(whole_hessian & (share < 1), share * here, here + stride)
        middle, half = (known.upper + known.lower) / 2, (known.upper - known.lower) / 2
        proven = (
            length(candidates.V - middle[:, None] * candidates.step) + half * stride
        ) / softest
        ahead = np.where(known.useful, np.minimum(ahead, proven), ahead)

        floor = np.where(candidates.hold > candidates.noise, 0, candidates.noise / softest)
        unknown = np.where(np.isfinite(candidates.objective), candidates.resolution, np.inf)
        return Estimate(here + floor + unknown, ahead + floor + unknown, floor, softest)

    def update(self, old: Candidates, sums: Arrays, accuracy: float) -> Candidates:
        """The candidates after their trial points have been evaluated."""
        weight = np.where(sums["weight"] > 0, sums["weight"], 1)
        objective = sums["distance" if self.median else "energy"] / weight
        per_length = 1 if self.median else 2 * np.sqrt(objective)
        # A rise within the errors of the two values proves nothing. If the pull has weakened,
        # the looser bound that follows from the pulls' errors is allowed too.
        allowed = old.slack + sums["slack"] / weight + 2 * old.resolution * per_length
        weakened = length(sums["V"]) / weight < length(old.V) / 2
        noise = (old.noise + sums["error"] / weight) * np.sqrt(sums["energy"] / weight)
        accepted = (sums["max_failed_row"] == 0) & (
            objective <= old.objective + allowed + weakened * noise
        )

        new = replace(old, failed_row=sums["max_failed_row"])
        if not accepted.all():
            refused = new.take(~accepted)
            # A first point that fails has nowhere to fall back to.
            count = np.where(
                np.isfinite(refused.objective), refused.rejections + 1, MOST_REJECTIONS
            )
            refused = replace(refused, rejections=count, contraction=np.full(len(refused), np.inf))
            new = new.put(~accepted, self._aim(refused, BACKTRACK * refused.step))
        if accepted.any():
            means = {key: (value[accepted].T / weight[accepted]).T for key, value in sums.items()}
            means |= {
                key: sums[key][accepted]
                for key in ("weight", "max_distance", "nearest")
                if key in sums
            }
            if self.median:
                means["nearest"][:, 1] /= weight[accepted]
            new = new.put(accepted, self._accept(new.take(accepted), means, accuracy))
        return new

    def _accept(self, old: Candidates, means: Arrays, accuracy: float) -> Candidates:
        V, hold = means["V"], np.full(len(old), -np.inf)
        if self.median:
            # A row at the centre resists any pull up to its own weight.
            strength = length(V)
            hold = np.where(means["resting"] > 0, means["resting"] - strength, -np.inf)
            V = V * np.maximum(1 - means["resting"] / np.maximum(strength, 1e-300), 0)[:, None]
        follows = np.isfinite(old.objective)
        changed = old.V - V
        bend = _dot(old.step, changed)
        # A change of gradient tells of curvature only if it stands clear of the curves' errors.
        informative = follows & (bend > 0) & (length(changed) > 2 * (old.noise + means["error"]))
        secant = _dot(changed, changed) / np.where(informative, bend, 1)
        scale = 1 if self.median else np.sqrt(means["energy"]) + 1e-300
        full_step = follows & (old.rejections == 0) & (length(old.V) > 0)
        new = replace(
            old,
            center=old.trial,
            objective=means["distance" if self.median else "energy"],
            energy=means["energy"],
            W=means["W"],
            V=V,
            hold=hold,
            weight=means["weight"],
            reach=means["max_distance"],
            noise=means["error"],
            shortfall=np.maximum(means["error"] - accuracy * scale, 0),
            slack=means["slack"],
            refined=means.get("refined", old.refined),
            resolution=points.resolution(self.geometry, old.trial),
            contraction=np.divide(
                length(V), length(old.V), out=np.full(len(old), np.inf), where=full_step
            ),
            rejections=np.where(follows, np.maximum(old.rejections - 1, 0), 0),
            stiffness=np.where(informative & np.isinf(old.drift), secant, old.stiffness),
            moved=_remember(old.moved, old.step, informative),
            changed=_remember(old.changed, changed, informative),
            drift=old.drift + length(old.step),
        )
        if self.median:
            return self._aim_median(new, means["nearest"])
        return self.aim(new)

    def measured(self, candidates: Candidates) -> Candidates:
        """Once their curvature has been measured, which outdates what their steps told of it."""
        # The first probe is a generic direction, so its response is a typical one.
        typical = _dot(candidates.probes[:, 0], candidates.responses[:, 0])
        forgotten = np.zeros_like(candidates.moved)
        fresh = replace(
            candidates,
            stiffness=np.maximum(typical, 0),
            drift=np.zeros(len(candidates)),
            moved=forgotten,
            changed=forgotten,
        )
        return fresh if self.median else self.aim(fresh)

    def aim(self, candidates: Candidates) -> Candidates:
        """With the next step chosen: W⁻¹V at first, then L-BFGS on the measured Hessian."""
        return self._aim(candidates, self._quasi_newton(candidates))

    def newton(self, candidates: Candidates, pull: np.ndarray) -> np.ndarray:
        floor = SOFTEST_TRUSTED * self.flat_space_curvature(candidates)
        return self._straightened(curvature.solve(candidates, pull, floor), pull)

    def _straightened(self, step: np.ndarray, pull: np.ndarray) -> np.ndarray:
        """Along a straight direction of the space, the pull is the exact step to the mean."""
        straight = self.geometry.straight_direction
        if straight is None or self.median:
            return step
        return step + np.outer((pull - step) @ straight, straight)

    def _quasi_newton(self, candidates: Candidates) -> np.ndarray:
        pull, pairs = candidates.V, []
        for moved, changed in zip(
            candidates.moved.swapaxes(0, 1), candidates.changed.swapaxes(0, 1), strict=True
        ):
            bend = _dot(moved, changed)
            if not bend.any():
                break
            scale = np.divide(1, bend, out=np.zeros_like(bend), where=bend > 0)
            share = scale * _dot(moved, pull)
            pull = pull - share[:, None] * changed
            pairs.append((moved, changed, scale, share))
        step = self.newton(candidates, pull)
        for moved, changed, scale, share in reversed(pairs):
            step = step + (share - scale * _dot(changed, step))[:, None] * moved
        step = self._straightened(step, candidates.V)
        longest = np.where(candidates.followed, LONGEST_IF_FOLLOWED, LONGEST_STEP)
        longest = longest * np.sqrt(candidates.energy)
        if not self.median:
            longest = longest / np.sqrt(self.flat_space_curvature(candidates))
        share = np.minimum(1, longest / np.maximum(length(step), 1e-300))
        return step * (share * BACKTRACK**candidates.rejections)[:, None]

    def _aim(self, candidates: Candidates, step: np.ndarray) -> Candidates:
        trial = points.retract(self.geometry, candidates.center, step)
        return replace(
            candidates,
            step=step,
            trial=np.where(step.any(axis=1, keepdims=True), trial, candidates.center),
        )

    def _aim_median(self, candidates: Candidates, nearest: np.ndarray) -> Candidates:
        """Weiszfeld's step with the nearest row kept exact, so that it can land on that row."""
        dim = self.geometry.dim
        distance, weight, pull, row = (
            nearest[:, 0],
            nearest[:, 1],
            nearest[:, 2 : 2 + dim],
            nearest[:, 2 + dim :],
        )
        share = weight / distance
        on_row = candidates.hold > -np.inf
        near = ~on_row & (share > DOMINANT * candidates.W)
        stiffness = np.maximum(candidates.W - share, 1e-12 * candidates.W + 1e-300)
        beyond = (candidates.V - share[:, None] * pull) / stiffness[:, None] - pull
        overshoot = np.maximum(1 - weight / np.maximum(stiffness * length(beyond), 1e-300), 0)
        step = np.where(
            near[:, None], pull + overshoot[:, None] * beyond, self._quasi_newton(candidates)
        )
        step = np.where(
            on_row[:, None], candidates.V / np.maximum(candidates.W, 1e-300)[:, None], step
        )
        # Near a row the objective is a cone, and one step says little about the next.
        contraction = np.where(near | on_row, np.inf, candidates.contraction)
        aimed = self._aim(replace(candidates, contraction=contraction, clearance=distance), step)
        lands = near & (overshoot == 0)
        if lands.any():
            aimed.trial[lands] = points.decode(self.geometry, row[lands])
        return aimed


def _remember(history: np.ndarray, newest: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    shifted = np.concatenate([newest[:, None], history[:, :-1]], axis=1)
    return shifted if chosen.all() else np.where(chosen[:, None, None], shifted, history)
