"""W̃, Ṽ and the energy at each of some centres: how they are added up, and how they merge."""

from typing import NamedTuple

import numpy as np

from georce.geometry.backend.arrays import Array, jax, jnp, on_host
from georce.geometry.backend.linalg import keep
from georce.solver import records
from georce.solver.records import Numbers

# Up to this many centres, a product with a matrix of memberships is quicker than a scatter.
FEW_CENTERS = 32
# The fields of `Sums` that are weighted sums over the rows.
WEIGHTED = "weight", "objective", "energy", "V", "W", "error", "objective_error", "convexity"
# And those in which the weights are squared.
SQUARED = "scatter", "stiff"


class Nearest(NamedTuple):
    """What a median needs of the rows at and next to its centre."""

    resting: Numbers  # the weight of the rows on the centre, which have no gradient
    distance: Numbers  # of the nearest other row
    weight: Numbers  # of that row and its copies
    V: Numbers
    row: Numbers

    def merge(self, later: "Nearest") -> "Nearest":
        xp = records.namespace(self.distance)
        nearer = records.select(later.distance < self.distance, later, self)
        is_copy = (self.row == later.row).all(axis=1)
        weight = xp.where(is_copy, self.weight + later.weight, nearer.weight)
        return nearer._replace(resting=self.resting + later.resting, weight=weight)


class Sums(NamedTuple):
    """An entry for each centre, which is the origin of its own frame. None grows with the rows."""

    weight: Numbers
    objective: Numbers
    energy: Numbers
    V: Numbers
    W: Numbers
    error: Numbers  # of V
    objective_error: Numbers
    convexity: Numbers  # see `frechet.convexity`
    scatter: Numbers  # Σ w²|V|², which gives the variance of a sample's V
    # Σ w²ρ², for ρ the size of an unusual Hessian: near an antipode, or a hard curve's.
    stiff: Numbers
    reach: Numbers  # the distance of the farthest row
    failed_row: Numbers  # 1 + a row whose geodesic was not found, or 0
    nearest: Nearest | None

    @staticmethod
    def none_like(shapes: "Sums") -> "Sums":
        """In compiled code, the sums of no rows."""
        sums = records.each(lambda each: jnp.zeros(each.shape), shapes)
        nearest = sums.nearest and sums.nearest._replace(distance=sums.weight + jnp.inf)
        return sums._replace(nearest=nearest)

    def merge(self, later: "Sums") -> "Sums":
        xp = records.namespace(self.weight)
        return Sums(
            **{name: getattr(self, name) + getattr(later, name) for name in WEIGHTED + SQUARED},
            reach=xp.maximum(self.reach, later.reach),
            failed_row=xp.maximum(self.failed_row, later.failed_row),
            nearest=self.nearest and later.nearest and self.nearest.merge(later.nearest),
        )

    def averaged(self) -> "Sums":
        """As if the weights added up to 1."""
        total = records.namespace(self.weight).where(self.weight > 0, self.weight, 1)
        nearest = self.nearest and self.nearest._replace(
            resting=self.nearest.resting / total, weight=self.nearest.weight / total
        )
        shares = {name: (getattr(self, name).T / total).T for name in WEIGHTED}
        shares |= {name: getattr(self, name) / total**2 for name in SQUARED}
        return self._replace(**shares, nearest=nearest)

    @property
    def stiffness(self) -> Numbers:
        """The average of W's eigenvalues."""
        return self.W.trace(axis1=1, axis2=2) / self.W.shape[1]


class Owners(NamedTuple):
    """The centre of each row. Values have the rows on their last axis.

    On the host, the rows must be sorted by their centres.
    """

    owner: Numbers
    centers: int

    def total(self, weights: Numbers, values: Numbers) -> Numbers:
        if on_host(values):
            return self._by_runs(np.add, records.untransposed(values * weights), 0)
        if self.centers > FEW_CENTERS:
            terms = jnp.moveaxis(values * weights, -1, 0)
            return jax.ops.segment_sum(terms, self.owner, self.centers)
        return jnp.moveaxis(keep(values) @ keep(jnp.where(self._members, weights, 0).T), -1, 0)

    def largest(self, values: Numbers) -> Numbers:
        """−∞ for a centre without rows."""
        if on_host(values):
            return self._by_runs(np.maximum, values, -np.inf)
        if self.centers > FEW_CENTERS:
            return jax.ops.segment_max(values, self.owner, self.centers)
        return keep(jnp.where(self._members, values, -jnp.inf)).max(axis=1)

    def _by_runs(self, operation: np.ufunc, values: np.ndarray, empty: float) -> np.ndarray:
        if self.centers == 1:
            return operation.reduce(values, keepdims=True, initial=empty)
        edges = np.searchsorted(self.owner, np.arange(self.centers + 1))
        result = np.full((self.centers, *values.shape[1:]), empty, float)
        present = np.diff(edges) > 0
        result[present] = operation.reduceat(values, edges[:-1][present])
        return result

    @property
    def _members(self) -> Array:
        return self.owner == jnp.arange(self.centers)[:, None]
