"""Quadrature rules on [0, 1], which turn a curve into its velocities at a few nodes.

Values at the nodes have the shape (..., nodes, curves), in NumPy or in JAX.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property, reduce
from operator import add

import numpy as np
from numpy.polynomial import chebyshev, legendre

from georce.geometry.backend import linalg
from georce.geometry.backend.arrays import Array, jnp, on_host


@dataclass(frozen=True)
class Rule:
    """Gauss–Legendre collocation, the paper's left rule, or Lobatto's rule with both ends.

    A curve from a is x_q = a + Σ_r A_qr u_r, and ends at a + Σ_q ω_q u_q. With Q Gauss
    nodes, ω and A are the Butcher tableau of the Gauss method, which has order 2Q.
    """

    size: int
    left: bool = False
    lobatto: bool = False

    @cached_property
    def times(self) -> np.ndarray:
        if self.left:
            return np.arange(self.size) / self.size
        if self.lobatto:
            inner = legendre.Legendre.basis(self.size - 1).deriv().roots().real
            return np.r_[0, (inner + 1) / 2, 1]
        return (legendre.leggauss(self.size)[0] + 1) / 2

    @cached_property
    def weights(self) -> np.ndarray:
        """ω."""
        if self.left:
            return np.full(self.size, 1 / self.size)
        if self.lobatto:
            top = legendre.Legendre.basis(self.size - 1)(2 * self.times - 1)
            return 1 / (self.size * (self.size - 1) * top**2)
        return legendre.leggauss(self.size)[1] / 2

    @cached_property
    def finer(self) -> "Rule":
        """The rule that checks this one. It also sees a feature of the metric at a curve's end."""
        return Rule(self.size + 1 + max(2, self.size // 3), lobatto=True)

    @property
    def panel(self) -> "Rule":
        """A whole curve is its own only panel."""
        return self

    def interpolation(self, times: np.ndarray, integrated: bool = False) -> np.ndarray:
        """The matrix from velocities at the nodes to velocities, or displacements, at `times`."""
        basis = np.linalg.inv(legendre.legvander(2 * self.times - 1, self.size - 1))
        if integrated:
            basis = legendre.legint(basis, lbnd=-1) / 2
        return legendre.legval(2 * times - 1, basis).T

    @cached_property
    def _integrals(self) -> tuple[np.ndarray, np.ndarray]:
        """A, and its adjoint."""
        if self.left:
            forward = np.tri(self.size, k=-1) / self.size
        else:
            forward = self.interpolation(self.times, integrated=True)
        return forward, forward.T * self.weights / self.weights[:, None]

    @cached_property
    def _to_finer(self) -> tuple[np.ndarray, np.ndarray]:
        """The matrices that interpolate values, and that repeat the nearest."""
        nearest = np.abs(self.finer.times[:, None] - self.times).argmin(axis=1)
        return self.interpolation(self.finer.times), np.eye(self.size)[nearest]

    def average(self, values: Array) -> Array:
        """Σ_q ω_q values_q."""
        weights = self.weights.astype(values.dtype, copy=False)
        if on_host(values):
            return weights @ values
        return linalg.total(values * weights[:, None], values.ndim - 2)

    def inner(self, a: Array, b: Array) -> Array:
        """Σ_q ω_q a_q·b_q."""
        if on_host(a, b):
            return self.average(np.einsum("iqn,iqn->qn", a, b))
        return linalg.keep((a * b * jnp.asarray(self.weights, a.dtype)[:, None]).sum((0, 1)))

    def integrate(self, values: Array, backward: bool = False) -> Array:
        """A·values: the integral from 0 to each node. Backward, its adjoint: from there to 1."""
        return _mix(self._integrals[backward], values)

    def on_finer(self, values: Array, nearest: bool = False) -> Array:
        """At the nodes of the finer rule: interpolated, or else those of the nearest nodes."""
        return _mix(self._to_finer[nearest], values)

    def sample_times(self) -> np.ndarray:
        """The times, from 0 to 1, whose positions `velocities` takes."""
        return _differentiation(self)[0][:, None]

    def velocities(self, positions: Array) -> Array:
        """At the nodes, of the polynomial through positions at `sample_times`."""
        return _mix(_differentiation(self)[1], positions - positions[:, :1])


@cache
def _differentiation(rule: Rule) -> tuple[np.ndarray, np.ndarray]:
    """Chebyshev–Lobatto times, and the matrix from positions there to velocities at the nodes."""
    places = chebyshev.chebpts2(rule.size + 1)
    slopes = chebyshev.chebder(np.linalg.inv(chebyshev.chebvander(places, rule.size)))
    return (places + 1) / 2, 2 * chebyshev.chebval(2 * rule.times - 1, slopes).T


@dataclass(frozen=True)
class Panels:
    """A rule on each of the unequal panels into which curves have been cut, in NumPy.

    The last axis runs over the panels of all curves, curve by curve. What belongs to a whole curve
    is repeated for each of its panels, so the kernel need not know how the curves are cut.
    """

    panel: Rule
    begin: np.ndarray
    width: np.ndarray
    counts: np.ndarray  # of each curve's panels

    @cached_property
    def finer(self) -> "Panels":
        return replace(self, panel=self.panel.finer)

    @cached_property
    def _firsts(self) -> np.ndarray:
        return np.cumsum(self.counts) - self.counts

    @property
    def is_cut(self) -> np.ndarray:
        """Whether each panel's curve has others."""
        return (self.counts > 1).repeat(self.counts)

    def take(self, chosen: np.ndarray) -> "Panels":
        """By a mask that keeps or drops whole curves."""
        counts = self.counts[chosen[self._firsts]]
        return Panels(self.panel, self.begin[chosen], self.width[chosen], counts)

    def average(self, values: np.ndarray) -> np.ndarray:
        return self._totals(self.panel.average(values))

    def inner(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return self._totals(self.panel.inner(a, b))

    def _totals(self, averages: np.ndarray) -> np.ndarray:
        return np.add.reduceat(self.width * averages, self._firsts, -1).repeat(self.counts, -1)

    def at_end(self, values: np.ndarray) -> np.ndarray:
        """The values at the last node of each curve."""
        return values[:, -1, self._firsts + self.counts - 1].repeat(self.counts, -1)

    def integrate(self, values: np.ndarray, backward: bool = False) -> np.ndarray:
        own = self.width * self.panel.average(values)
        sums = own.copy()
        for stride, has_neighbour in self._strides:
            ahead, behind = sums[:, stride:], sums[:, :-stride]
            near, far = (behind, ahead) if backward else (ahead, behind)
            near += np.where(has_neighbour, far, 0)
        return self.width * self.panel.integrate(values, backward) + (sums - own)[:, None]

    @cached_property
    def _strides(self) -> list[tuple[int, np.ndarray]]:
        """For running sums by doubling (Hillis and Steele, 1986), which keep the curves apart.

        Each stride comes with whether panels that far apart are on one curve.
        """
        curve = np.arange(len(self.counts)).repeat(self.counts)
        strides = 2 ** np.arange(int(self.counts.max() - 1).bit_length())
        return [(stride, curve[stride:] == curve[:-stride]) for stride in strides.tolist()]

    def sample_times(self) -> np.ndarray:
        return self.begin + self.width * self.panel.sample_times()

    def velocities(self, positions: np.ndarray) -> np.ndarray:
        return self.panel.velocities(positions) / self.width


Quadrature = Rule | Panels


def _mix(matrix: np.ndarray, values: Array) -> Array:
    """`matrix` applied along the last axis but one."""
    if on_host(values):
        return matrix.astype(values.dtype, copy=False) @ values
    fixed = jnp.asarray(matrix, values.dtype)
    if matrix.shape[1] > 2 * linalg.UNROLLED:
        return jnp.einsum("qr,...rn->...qn", fixed, values, precision="highest")
    values = linalg.keep(values)
    terms = (fixed[:, r, None] * values[..., r : r + 1, :] for r in range(matrix.shape[1]))
    return linalg.keep(reduce(add, terms))
