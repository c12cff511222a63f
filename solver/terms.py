"""What is asked of a geodesic, and what it contributes to the sums."""

from typing import Any, NamedTuple

import numpy as np

from georce.geometry.manifold import Manifold
from georce.solver.records import Numbers

# An error estimate is multiplied by this wherever a decision rests on it.
SAFETY = 3
# W is a matrix up to this dimension, the paper's latent one, if the metric is a matrix too.
LARGEST_MATRIX = 32
# A row that crosses the cut locus changes V by about twice its length. Over the thousandth of that
# length which an estimate travels, such jumps have the variance of Hessians that are off by this.
JUMP = 100

# A sum over the nodes and coordinates of a curve is good to this many machine epsilons.
SUM_ROUNDINGS = 64
# Kinks are first rounded over this share of a curve, which one panel can follow.
WIDEST = 0.15


class Tolerances(NamedTuple):
    """How to find geodesics. `accuracy` bounds each logarithm's error, relative to its length."""

    closed_form: bool
    accuracy: Numbers  # one for all curves, or one for each
    precision: str = "float64"
    nodes: int | None = None  # to start with
    steps: int | None = None  # sub-iterations: each curve takes so many steps, and stays as it is
    rough: bool = False  # whether the accuracy may be missed, to save the longest refinements
    rounding: float = WIDEST  # the share of a curve over which a decoder's kinks are rounded

    @property
    def finest(self) -> float:
        """The accuracy that rounding allows."""
        return finest_accuracy(self.precision)

    @property
    def attainable(self) -> Numbers:
        return np.maximum(self.accuracy, self.finest)


class Terms(NamedTuple):
    """One entry for each curve, in the frame at y. The energy is NaN where none was found."""

    energy: Numbers  # dist²
    V: Numbers  # −½ ∂dist²/∂y: the logarithm, if the manifold is Riemannian
    W: Numbers  # a matrix of side `W_side`; if that is 1, a multiple of the identity
    error: Numbers  # of V
    energy_error: Numbers
    is_hard: Numbers = (
        None  # whether it took many panels or a detour, as curves near a cut locus do
    )

    bias: Numbers = None  # a further error of V, as a vector, so that it can cancel in a sum

    def folded(self) -> "Terms":
        """With the `bias` counted in each curve's own error."""
        if self.bias is None:
            return self
        return self._replace(error=self.error + np.linalg.norm(self.bias, axis=1), bias=None)

    def blurred(self, distance: Numbers) -> "Terms":
        """With each row off by this distance. Energies compare as before: it is off for all."""
        return self._replace(error=self.error + distance)

    def within(self, share: Numbers) -> Numbers:
        """Whether each error is at most this share of its curve's length."""
        return self.error <= share * self.energy**0.5


def W_side(manifold: Manifold, closed_form: bool) -> int:
    """The dimension, wherever W as a matrix costs no more than a node of its curve."""
    dim = manifold.dim
    is_matrix = dim <= 3 or (dim <= LARGEST_MATRIX and manifold.cost.node_size >= dim**2)
    return dim if is_matrix and not closed_form else 1


def finest_accuracy(precision: Any) -> float:
    return SUM_ROUNDINGS * float(np.finfo(precision).eps)


def rounding_error(precision: Any) -> float:
    """Of any result, relatively. It leaves most of the finest accuracy to the iteration."""
    return finest_accuracy(precision) / 4
