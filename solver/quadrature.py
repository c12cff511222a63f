"""Quadrature rules on [0, 1], which turn a curve into its velocities at a few nodes."""

from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from georce.geometry import linalg

# More nodes than this are split into equal panels, which also suits metrics that are not smooth.
LARGEST_PANEL = 12


@dataclass(frozen=True)
class Rule:
    """Gauss–Legendre collocation of `order` nodes on each of `panels`, or the paper's left rule.

    A curve from a is x_q = a + Σ_r A_qr u_r, and ends at a + Σ_q ω_q u_q.
    """

    order: int
    panels: int = 1
    left: bool = False

    @classmethod
    def gauss(cls, nodes: int) -> "Rule":
        panels = -(-nodes // LARGEST_PANEL)
        return cls(-(-nodes // panels), panels)

    @property
    def size(self) -> int:
        return self.order * self.panels

    @cached_property
    def times(self) -> np.ndarray:
        within = np.zeros(1) if self.left else (legendre.leggauss(self.order)[0] + 1) / 2
        return ((np.arange(self.panels)[:, None] + within) / self.panels).ravel()

    @cached_property
    def weights(self) -> np.ndarray:
        """ω."""
        return np.tile(legendre.leggauss(self.order)[1] / 2, self.panels) / self.panels

    def finer(self) -> "Rule":
        """The rule that checks this one. It shares no node with it but a midpoint."""
        return Rule(self.order + max(2, self.order // 3), self.panels)

    def interpolation(self, times: np.ndarray, integrated: bool = False) -> np.ndarray:
        """The matrix from velocities at the nodes to velocities, or displacements, at `times`."""
        panel = np.minimum((times * self.panels).astype(int), self.panels - 1)
        local = 2 * (times * self.panels - panel) - 1
        basis = np.linalg.inv(legendre.legvander(legendre.leggauss(self.order)[0], self.order - 1))
        if integrated:
            basis = legendre.legint(basis, lbnd=-1) / (2 * self.panels)
        matrix = np.zeros((len(times), self.panels, self.order))
        matrix[np.arange(len(times)), panel] = legendre.legval(local, basis).T
        if integrated:
            matrix[np.arange(self.panels) < panel[:, None]] = self.weights[: self.order]
        return matrix.reshape(len(times), self.size)

    def average(self, values: Array) -> Array:
        """Σ_q ω_q values_q, over the node axis, which is the last but one."""
        return linalg.total(
            values * jnp.asarray(self.weights, values.dtype)[:, None], values.ndim - 2
        )

    def resample(self, values: Array, other: "Rule") -> Array:
        """Velocities at the nodes of a rule with the same panels."""
        matrix = Rule(self.order).interpolation(Rule(other.order).times)
        return self._joined(_mix(matrix, self._split(values)))

    def integrate(self, values: Array, backward: bool = False) -> Array:
        """A·values: the integral from 0 to each node. Backward, its adjoint: from there to 1."""
        one = Rule(self.order)
        matrix = one.interpolation(self.times[: self.order] * self.panels, integrated=True)
        if backward:
            matrix = matrix.T * one.weights / one.weights[:, None]
        if self.panels == 1:
            return _mix(matrix, values)
        values = self._split(values) / self.panels
        wholes = one.average(values)
        before = np.tri(self.panels, k=-1)
        earlier = _mix(before.T if backward else before, wholes)
        return self._joined(_mix(matrix, values) + earlier[:, :, None])

    def _split(self, values: Array) -> Array:
        return values.reshape(len(values), self.panels, self.order, values.shape[-1])

    def _joined(self, values: Array) -> Array:
        return values.reshape(len(values), -1, values.shape[-1])


def _mix(matrix: np.ndarray, values: Array) -> Array:
    """`matrix` applied along the last axis but one."""
    fixed = jnp.asarray(matrix, values.dtype)
    if matrix.shape[1] > linalg.UNROLLED:
        return jnp.einsum("qr,...rn->...qn", fixed, values, precision="highest")
    values = linalg.keep(values)
    terms = (fixed[:, r, None] * values[..., r : r + 1, :] for r in range(matrix.shape[1]))
    return linalg.keep(reduce(add, terms))
