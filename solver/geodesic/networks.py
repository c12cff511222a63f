"""Geodesics of a large network on a CPU, one curve at a time, with only the network compiled.

One node costs more than a call does, so nothing is gained by compiling the iteration or by tiles,
in which every curve waits for the slowest. The rule and the error estimate are those of
`collocation`, and the preconditioner is `gauss_newton`'s. Arrays are (panels, nodes, dim).
"""

from dataclasses import dataclass, field
from functools import cache
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from georce.geometry.backend import device, linalg, tiles
from georce.geometry.backend.arrays import Array, jax, jnp
from georce.geometry.custom.metrics import FromEmbedding
from georce.geometry.manifold import Manifold
from georce.geometry.spaces.randers import Randers
from georce.solver import lbfgs, records
from georce.solver.geodesic.collocation import SLIPPED, Diagnosis, Solved, rounding_error
from georce.solver.geodesic.gauss_newton import GaussNewton
from georce.solver.geodesic.initial_curves import BENDS, LONGEST_SHIFT
from georce.solver.geodesic.kernel import ARMIJO, BACKTRACK, ROUNDING, SMALLEST_STEP, Limits
from georce.solver.geodesic.mesh import PANEL, Mesh
from georce.solver.geodesic.quadrature import Rule
from georce.solver.geodesic.terms import Terms, W_side

# From this many weights and intermediate numbers, a panel takes longer than NumPy's work on it.
LARGE = 2**15
# The preconditioner costs about this many turns, so it is renewed after as many: if the energy
# has fallen by this share, which means that the curve has moved by a tenth of its length.
RENEWAL, STALE = 6, 1e-2
# Pairs that L-BFGS remembers. They cost nothing beside a network.
MEMORY = 16
FINER = PANEL.finer()


def _embedding(manifold: Manifold) -> Any:
    return manifold.base if isinstance(manifold, Randers) else manifold


def is_large(manifold: Manifold) -> bool:
    if not (manifold.costly_metric and isinstance(_embedding(manifold), FromEmbedding)):
        return False
    return _embedding(manifold).node_size + manifold.weight_count >= LARGE and device.is_cpu()


def solve(
    manifold: Manifold,
    centers: np.ndarray,
    rows: np.ndarray,
    mesh: Mesh,
    limits: Limits,
    precision: str,
) -> Solved:
    """The geodesics from `rows` to `centers`, with an entry for each panel of `mesh`."""
    distinct, owner = np.unique(centers, axis=0, return_inverse=True)
    frames = tiles.run(_frame, manifold, [distinct], manifold.node_size, hasty=False, tile=1)
    accuracy = np.broadcast_to(limits.accuracy, len(rows))
    meshes = [mesh.take(np.array([number])) for number in range(len(rows))]
    # The probes of a Hessian start from copies of one curve, which share its curvature.
    keys = [(rows[n].tobytes(), m.u.tobytes(), m.width.tobytes()) for n, m in enumerate(meshes)]
    solved = {}
    with np.errstate(all="ignore"):
        for _, copies in groupby(sorted(range(len(rows)), key=keys.__getitem__), keys.__getitem__):
            shared = _Curvature()
            for n in copies:
                given = rows[n].astype(float), centers[n], frames[owner[n]], precision
                curve = _Curve(manifold, meshes[n].width, *given)
                solved[n] = curve.solve(meshes[n], Limits(accuracy[n], limits.turns), shared)
    return records.joined([solved[n] for n in range(len(rows))])


def _frame(manifold: Manifold, center: Array) -> Array:
    return linalg.columns(manifold.frame(center), center)


def _derivatives(manifold: Manifold, x: Array, u: Array) -> tuple[Array, Array, Array]:
    """L, ∂L/∂x and ∂L/∂u. Curves are stored towards y, and an embedding's chart has no centre."""
    sign = -1 if manifold.from_mean and not manifold.riemannian else 1
    values, pull_back = jax.vjp(lambda x, u: manifold.lagrangian(x, x, sign * u), x, u)
    return values, *pull_back(jnp.ones_like(values))


@cache
def _integrals(rule: Rule) -> tuple[np.ndarray, np.ndarray]:
    """A of `Rule.integrate`, and its adjoint."""
    forward = rule.interpolation(rule.times, integrated=True)
    return forward, forward.T * rule.weights / rule.weights[:, None]


@cache
def _to_finer() -> tuple[np.ndarray, np.ndarray]:
    """The matrix that resamples a panel, and the nearest node to each of the finer rule's."""
    nearest = np.abs(FINER.times[:, None] - PANEL.times).argmin(axis=1)
    return PANEL.interpolation(FINER.times), nearest


class _Iterate(NamedTuple):
    u: np.ndarray
    values: np.ndarray  # L at the nodes
    r: np.ndarray
    energy: float


@dataclass
class _Curvature:
    """What has been learnt of the energy's Hessian near one kept curve."""

    preconditioner: GaussNewton | None = None
    pairs: list[lbfgs.Pair] = field(default_factory=list)
    last: tuple[np.ndarray, np.ndarray] | None = None  # a move of its end, and the change of u

    def shift(self, move: np.ndarray) -> np.ndarray:
        """The change of u for a move of the end. Along the last move, it is known exactly."""
        assert self.preconditioner is not None
        if self.last is None:
            return self.preconditioner.shift(move)
        before, change = self.last
        share = linalg.ratio(
            move @ self.preconditioner.W @ before, before @ self.preconditioner.W @ before, 0
        )
        return share * change + self.preconditioner.shift(move - share * before)


@dataclass(frozen=True)
class _Curve:
    manifold: Manifold
    width: np.ndarray  # of each panel
    start: np.ndarray
    end: np.ndarray
    frame: np.ndarray  # at the end
    precision: str

    def average(self, values: np.ndarray, rule: Rule = PANEL) -> Any:
        return np.tensordot(self.width[:, None] * rule.weights, values, 2)

    def inner(self, a: np.ndarray, b: np.ndarray) -> float:
        return self.width @ (a * b).sum(axis=2) @ PANEL.weights

    def integrate(self, values: np.ndarray, rule: Rule, backward: bool = False) -> np.ndarray:
        values, order = self.width[:, None, None] * values, -1 if backward else 1
        own = rule.weights @ values
        others = np.cumsum(own[::order], axis=0)[::order] - own
        return _integrals(rule)[backward] @ values + others[:, None]

    def evaluate(self, u: np.ndarray, rule: Rule = PANEL) -> _Iterate:
        nodes = [each.reshape(-1, u.shape[2]) for each in (self.start + self.integrate(u, rule), u)]
        values, force, momentum = tiles.run(
            _derivatives, self.manifold, nodes, self.manifold.node_size, hasty=False
        )
        r = momentum.reshape(u.shape) + self.integrate(force.reshape(u.shape), rule, backward=True)
        values = values.reshape(u.shape[:2])
        energy = self.average(values, rule) if np.isfinite(r).all() else np.nan
        return _Iterate(u, values, r, energy)

    def preconditioner(self, u: np.ndarray) -> GaussNewton:
        values = None if self.manifold.riemannian else self.evaluate(u).values
        x = self.start + self.integrate(u, PANEL)
        return GaussNewton(_embedding(self.manifold), self.width, x, u, values)

    def solve(self, mesh: Mesh, limits: Limits, shared: _Curvature) -> Solved:
        u, chord = mesh.u.swapaxes(1, 2), self.end - self.start
        try:
            move = chord - self.average(u)
            if np.isfinite(move).all() and shared.preconditioner is None:
                shared.preconditioner = self.preconditioner(u)
            # By the metric: along latents that the network ignores, a short way is long in x.
            kept = shared.preconditioner
            if kept is not None and move @ kept.W @ move <= LONGEST_SHIFT**2 * kept.energy:
                moved = u + shared.shift(move)
                moved += chord - self.average(moved)
                solved = self.relax(kept, shared.pairs, self.evaluate(moved), limits)
                shared.last = move, solved.u.swapaxes(1, 2) - u
                return solved
            wave = np.cos(np.pi * (mesh.begin[:, None] + self.width[:, None] * PANEL.times))
            aside = np.linalg.norm(chord) * linalg.generic_direction(len(chord))
            u = chord + np.pi * BENDS[0][0] * (wave - self.average(wave))[..., None] * aside
            return self.relax(self.preconditioner(u), [], self.evaluate(u), limits)
        except np.linalg.LinAlgError:  # the curve has met a point without a metric
            return self.lost(u)

    def relax(
        self, preconditioner: GaussNewton, pairs: list[lbfgs.Pair], best: _Iterate, limits: Limits
    ) -> Solved:
        """Steps with Armijo backtracking, while the mesh is worth them. L-BFGS adds to `pairs`."""
        if not np.isfinite(best.energy):
            return self.lost(best.u)
        turns, renewed, energy_then = 1, 0, best.energy
        while True:
            direction, slope, decrement = self.aim(preconditioner, best, pairs)
            # The iteration and the quadrature each get half of the accuracy.
            if not decrement > (limits.accuracy / 2) ** 2 * best.energy or turns >= limits.turns:
                break
            if turns > renewed + RENEWAL and best.energy < (1 - STALE) * energy_then:
                solved = self.checked(preconditioner, best, decrement, limits.accuracy)
                # A curve that is slipping between the nodes would only slip further.
                if not solved.diagnosis.mismatch[0] <= max(
                    decrement, limits.accuracy * best.energy
                ):
                    return solved
                preconditioner = self.preconditioner(best.u)
                renewed, energy_then = turns, best.energy
                continue
            new, tried = self.line_search(best, direction, slope)
            if new is None:
                break
            moved, changed = new.u - best.u, new.r - best.r
            if (bend := self.inner(moved, changed)) > 0:
                pairs[:] = [lbfgs.Pair(moved, changed, 1 / bend), *pairs[: MEMORY - 1]]
            best, turns = new, turns + tried
        return self.checked(preconditioner, best, decrement, limits.accuracy)

    def aim(
        self, preconditioner: GaussNewton, best: _Iterate, pairs: list[lbfgs.Pair]
    ) -> tuple[np.ndarray, float, float]:
        """The next direction, the energy's slope along it, and the squared length of a step."""
        residual = best.r - preconditioner.multiplier(best.r)
        direction = -lbfgs.solve(residual, pairs, lambda r: -preconditioner.step(r), self.inner)
        slope, plain = (
            self.inner(residual, way) for way in (direction, preconditioner.step(best.r))
        )
        return direction, slope, max(abs(slope), abs(plain)) / 2

    def line_search(
        self, old: _Iterate, direction: np.ndarray, slope: float
    ) -> tuple[_Iterate | None, int]:
        """The accepted curve, if there is one, and how many were tried."""
        alpha, tried, rounding = 1.0, 0, ROUNDING * np.finfo(self.precision).eps
        while alpha >= SMALLEST_STEP:
            new, tried = self.evaluate(old.u + alpha * direction), tried + 1
            change = new.energy - old.energy
            if abs(change) < rounding * new.energy:  # the slopes at both ends still tell it
                change = alpha * (slope + self.inner(new.r - old.r, direction) / 2)
            if change <= ARMIJO * alpha * slope:
                return new, tried
            alpha *= BACKTRACK
        return None, tried

    def checked(
        self, preconditioner: GaussNewton, best: _Iterate, decrement: float, accuracy: float
    ) -> Solved:
        """`collocation.checked`, which explains each part of the error."""
        (resample, nearest), length = _to_finer(), np.sqrt(best.energy)
        fine, multiplier = (
            self.evaluate(resample @ best.u, FINER),
            preconditioner.multiplier(best.r),
        )

        def squares(covectors: np.ndarray, nodes: Any = slice(None)) -> np.ndarray:
            inverse = preconditioner.inverse_metric[:, nodes]
            return np.einsum("pqi,pqij,pqj->pq", covectors, inverse, covectors) / 4

        unresolved = self.average(squares(fine.r - multiplier, nearest), FINER)
        unresolved = max(unresolved - self.average(squares(best.r - multiplier)), 0)
        mismatch = abs(fine.energy - best.energy)
        shift = (self.average(fine.r, FINER) - self.average(best.r)) @ self.frame
        of_rule = np.linalg.norm(shift) + 4 * linalg.ratio(unresolved + mismatch, length, 0)
        gap = np.linalg.norm(self.start - self.end + self.average(best.u))
        astray = length * linalg.ratio(gap, self.inner(best.u, best.u) ** 0.5, 0)
        of_steps = np.sqrt(decrement) + astray
        error, on_panels = of_rule + of_steps, fine.values @ FINER.weights
        if len(self.width) > 1:
            error = np.maximum(error, self.width @ np.abs(np.sqrt(on_panels) - length))
            last = best.r[-1, -1] - multiplier
            unsettled = self.average(np.abs(np.sqrt(fine.values) - length), FINER)
            unsettled += np.linalg.norm(last @ self.frame) / 2
            multiplier = multiplier + last * (error > length)
            error = np.maximum(error, unsettled) if error > accuracy * length else error

        V, rounding = -multiplier @ self.frame / 2, rounding_error(self.precision)
        error = np.minimum(error, length) + rounding * length
        sound = mismatch <= SLIPPED * best.energy and np.isfinite(error + V.sum())
        energy = best.energy if sound else np.nan
        energy_error = unresolved + 2 * decrement + mismatch + 2 * length * astray
        energy_error = np.minimum(energy_error, SLIPPED * energy) + rounding * energy
        W = self.frame.T @ preconditioner.W @ self.frame
        W = W if W_side(self.manifold, False) > 1 else np.diag(W).mean().reshape(1, 1)

        surprise = fine.r - resample @ best.r
        surprise -= (FINER.weights @ surprise)[:, None]
        own = best.values @ PANEL.weights
        defect = squares(surprise, nearest) @ FINER.weights + np.abs(on_panels - own)
        whole = map(self.on_each_panel, (mismatch, of_steps > 4 * of_rule))
        terms = records.each(self.on_each_panel, Terms(energy, V, W, error, energy_error))
        return Solved(terms, best.u.swapaxes(1, 2), Diagnosis(np.sqrt(own), defect, *whole))

    def lost(self, u: np.ndarray) -> Solved:
        side, nan = W_side(self.manifold, False), np.nan
        terms = Terms(nan, np.full(len(self.end), nan), np.full((side, side), nan), nan, nan)
        terms = records.each(self.on_each_panel, terms)
        diagnosis = records.each(self.on_each_panel, Diagnosis(nan, nan, nan, False))
        return Solved(terms, u.swapaxes(1, 2), diagnosis)

    def on_each_panel(self, value: Any) -> np.ndarray:
        return np.broadcast_to(value, (len(self.width), *np.shape(value)))
