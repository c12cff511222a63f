"""Quadrature rules on [0, 1], which turn a curve into its velocities at a few nodes."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add

import numpy as np
from numpy.polynomial import legendre

from georce.geometry.backend import linalg
from georce.geometry.backend.arrays import Array, jnp


@dataclass(frozen=True)
class Rule:
    """Gauss–Legendre collocation, or the paper's left rule.

    A curve from a is x_q = a + Σ_r A_qr u_r, and ends at a + Σ_q ω_q u_q. With Q Gauss
    nodes, ω and A are the Butcher tableau of the Gauss method, which has order 2Q.
    """

    size: int
    left: bool = False

    @cached_property
    def times(self) -> np.ndarray:
        if self.left:
            return np.arange(self.size) / self.size
        return (legendre.leggauss(self.size)[0] + 1) / 2

    @cached_property
    def weights(self) -> np.ndarray:
        """ω."""
        if self.left:
            return np.full(self.size, 1 / self.size)
        return legendre.leggauss(self.size)[1] / 2

    def finer(self) -> "Rule":
        """The rule that checks this one. It shares no node with it but a midpoint."""
        return Rule(self.size + max(2, self.size // 3))

    def interpolation(self, times: np.ndarray, integrated: bool = False) -> np.ndarray:
        """The matrix from velocities at the nodes to velocities, or displacements, at `times`."""
        basis = np.linalg.inv(legendre.legvander(2 * self.times - 1, self.size - 1))
        if integrated:
            basis = legendre.legint(basis, lbnd=-1) / 2
        return legendre.legval(2 * times - 1, basis).T

    def node_times(self) -> Array:
        """Shaped to broadcast against (nodes, curves)."""
        return jnp.asarray(self.times)[:, None]

    def average(self, values: Array) -> Array:
        """Σ_q ω_q values_q, over the node axis, which is the last but one."""
        return linalg.total(
            values * jnp.asarray(self.weights, values.dtype)[:, None], values.ndim - 2
        )

    def nearest(self, values: Array, other: "Rule") -> Array:
        """At each node of another rule, the value at the nearest of this one's."""
        places = np.abs(other.times[:, None] - self.times).argmin(axis=1)
        return _mix(np.eye(self.size)[places], values)

    def inner(self, a: Array, b: Array) -> Array:
        """Σ_q ω_q a_q·b_q."""
        return linalg.keep((a * b * jnp.asarray(self.weights, a.dtype)[:, None]).sum((0, 1)))

    def resample(self, values: Array, other: "Rule") -> Array:
        """Velocities at the nodes of another rule."""
        return _mix(self.interpolation(other.times), values)

    def integrate(self, values: Array, backward: bool = False) -> Array:
        """A·values: the integral from 0 to each node. Backward, its adjoint: from there to 1."""
        if self.left:
            matrix = np.tri(self.size, k=-1) / self.size
        else:
            matrix = self.interpolation(self.times, integrated=True)
        if backward:
            matrix = matrix.T * self.weights / self.weights[:, None]
        return _mix(matrix, values)


@dataclass(frozen=True)
class Panels:
    """`rule` on each of the unequal panels into which curves have been cut.

    The last axis runs over the panels of all curves in a tile, so one compiled program serves any
    mixture of meshes. What belongs to a whole curve is repeated for each of its panels.
    """

    rule: Rule
    begin: Array
    width: Array
    is_cut: Array  # whether its curve has other panels
    is_last: Array
    same: Array  # 1 at [j, p] if panels j and p are on one curve
    earlier: Array  # 1 if, besides, j comes before p
    later: Array

    @classmethod
    def of(cls, rule: Rule, begin: Array, width: Array, before: Array, after: Array) -> "Panels":
        """From the number of panels that come `before` and `after` each on its curve."""
        ahead = jnp.arange(len(begin))[:, None] - jnp.arange(len(begin))
        same = (ahead >= -before) & (ahead <= after)
        masks = (
            each.astype(width.dtype) for each in (same, same & (ahead < 0), same & (ahead > 0))
        )
        return cls(rule, begin, width, before + after > 0, after == 0, *linalg.keep(tuple(masks)))

    @property
    def size(self) -> int:
        return self.rule.size

    def finer(self) -> "Panels":
        return replace(self, rule=self.rule.finer())

    def node_times(self) -> Array:
        return self.begin + self.width * self.rule.node_times()

    def average(self, values: Array) -> Array:
        return _over(self.same, self.width * self.rule.average(values))

    def inner(self, a: Array, b: Array) -> Array:
        return _over(self.same, self.width * self.rule.inner(a, b))

    def at_end(self, values: Array) -> Array:
        """The values at the last node of each curve."""
        return _over(self.same, jnp.where(self.is_last, values[:, -1], 0))

    def integrate(self, values: Array, backward: bool = False) -> Array:
        own = self.width * self.rule.average(values)
        others = _over(self.later if backward else self.earlier, own)
        return linalg.keep(self.width * self.rule.integrate(values, backward) + others[:, None])


Quadrature = Rule | Panels


def _over(panels: Array, values: Array) -> Array:
    """The sums over the panels that a mask selects.

    In a plain product, 0 × NaN would carry one curve's failure to all the others. A huge number
    stands in for it.
    """
    huge = jnp.finfo(values.dtype).max / (4 * len(panels))
    sums = linalg.keep(linalg.keep(jnp.where(jnp.isfinite(values), values, huge)) @ panels)
    return jnp.where(jnp.abs(sums) < huge / 2, sums, jnp.nan)


def _mix(matrix: np.ndarray, values: Array) -> Array:
    """`matrix` applied along the last axis but one."""
    fixed = jnp.asarray(matrix, values.dtype)
    if matrix.shape[1] > 2 * linalg.UNROLLED:
        return jnp.einsum("qr,...rn->...qn", fixed, values, precision="highest")
    values = linalg.keep(values)
    terms = (fixed[:, r, None] * values[..., r : r + 1, :] for r in range(matrix.shape[1]))
    return linalg.keep(reduce(add, terms))
