"""Geometries from the user's own metric or Finsler norm, in one chart."""

from functools import cached_property
from typing import Any

import numpy as np

from georce.geometry.backend import linalg, tiles
from georce.geometry.backend.arrays import Array, xp
from georce.geometry.backend.linalg import Matrix, dot
from georce.geometry.backend.pytrees import pytree, traced
from georce.geometry.coordinates import Faults
from georce.geometry.facts import Cost, Facts
from georce.geometry.frechet import columns_of
from georce.geometry.manifold import Anchor, Frame, Manifold, with_ridge

# Laws such as symmetry are checked on this many rows of each block, to this relative error.
CHECKED_ROWS = 32
LAW_TOLERANCE = 1e-5


@pytree
class Custom(Manifold):
    program: Any = traced()  # a `Program`, or what stands for one

    @cached_property
    def cost(self) -> Cost:
        node_size = self.dim**2 + self.program.footprint * self.dim // 4
        return Cost(node_size, self.program.weight_count)

    @tiles.compiled
    def value(self, *arguments: Array) -> Array:
        """Of the user's function."""
        return self.program(*arguments)

    @tiles.compiled
    def inverse_metric(self, anchor: Anchor, x: Array, u: Array) -> Matrix:
        return super().inverse_metric(anchor, x, u)

    def units(self, anchor: Anchor) -> Array:
        metric = linalg.once_a_run(
            lambda x: with_ridge(self.metric(self.anchor(x), x, xp.ones_like(x))),
            self.origin(anchor),
        )
        return linalg.keep(xp.einsum("ii...->i...", metric) ** -0.5)

    def laws(self, x: Array) -> dict[str, Array]:
        """For each way in which the function can be wrong, whether it is so at x."""
        raise NotImplementedError

    def faults(self, rows: np.ndarray) -> Faults:
        """Tests a sample. A bad row that it misses fails later, as a curve that cannot be found."""
        chosen = np.unique(np.linspace(0, len(rows) - 1, CHECKED_ROWS).astype(int))
        with np.errstate(all="ignore"):
            broken = self.laws(columns_of(rows[chosen]))
        faults, seen = [], np.zeros(len(rows), bool)
        for reason in sorted(broken, key=lambda reason: "finite value" not in reason):
            mask = np.zeros(len(rows), bool)
            mask[chosen] = broken[reason]
            faults.append((mask & ~seen, reason))
            seen |= mask
        return faults


def not_finite(array: Array) -> Array:
    return ~xp.isfinite(array).reshape(-1, array.shape[-1]).all(axis=0)


@pytree
class FromMetric(Custom):
    def inner(self, anchor: Anchor, x: Array, u: Array, v: Array) -> Array:
        return dot(u, linalg.matvec(self.value(x), v))

    def metric(self, anchor: Anchor, x: Array, u: Array) -> Array:
        return self.value(x)

    def laws(self, x: Array) -> dict[str, Array]:
        metric = self.value(x)
        twist = xp.abs(metric - linalg.transpose(metric)).max(axis=(0, 1))
        return {
            "is where the custom metric has no finite value": not_finite(metric),
            "is where the custom metric is not symmetric": (
                twist > LAW_TOLERANCE * xp.abs(metric).max(axis=(0, 1))
            ),
            "is where the custom metric is not positive definite": not_finite(
                linalg.whitener(metric)
            ),
        }


@pytree
class FromFinsler(Custom):
    forward: bool

    @cached_property
    def facts(self) -> Facts:
        return Facts(riemannian=False, from_mean=self.forward)

    def _moving(self, u: Array) -> tuple[Array, Array]:
        """Where u is not 0, and u with a stand-in elsewhere: F has no derivative at rest."""
        moving = dot(u, u) > 0
        return moving, xp.where(moving, u, linalg.constant(linalg.generic_direction(self.dim), u))

    def lagrangian(self, anchor: Anchor, x: Array, u: Array) -> Array:
        moving, u = self._moving(u)
        speed = self.value(x, u)
        return xp.where(moving, speed * speed + xp.where(speed > 0, 0, np.nan), 0)

    @tiles.compiled
    def metric(self, anchor: Anchor, x: Array, u: Array) -> Array:
        return super().metric(anchor, x, self._moving(u)[1])

    def frame(self, anchor: Anchor) -> Frame:
        """Orthonormal in the sum of the tensors of two opposite directions, which bounds F."""
        u = linalg.constant(linalg.generic_direction(self.dim), anchor)
        return Frame.whitening(
            lambda x: self.metric(x, x, u + 0 * x) + self.metric(x, x, 0 * x - u), anchor
        )

    def step_of(self, anchor: Anchor, u: Array) -> Array:
        frame = linalg.columns(self.frame(anchor).velocity, u)
        metric = linalg.inverse(linalg.matmul(frame, linalg.transpose(frame)))
        return linalg.matvec(linalg.transpose(frame), linalg.matvec(metric, u))

    def laws(self, x: Array) -> dict[str, Array]:
        ways = np.stack([linalg.generic_direction(self.dim, number) for number in range(3)], axis=1)
        x, u = xp.broadcast_arrays(x[:, None], linalg.constant(np.hstack([ways, -ways]), x))
        speed = self.value(x, u)
        return {
            "is where the custom Finsler norm has no finite value": not_finite(speed),
            "is where the custom Finsler norm is not homogeneous: F(x, 2v) must be 2 F(x, v), "
            "so return F and not F²": (
                xp.abs(self.value(x, 2 * u) - 2 * speed) > LAW_TOLERANCE * xp.abs(speed)
            ).any(axis=0),
            "is where the custom Finsler norm is not positive in every direction, or its "
            "fundamental tensor is not positive definite": (
                (speed <= 0).any(axis=0) | not_finite(linalg.whitener(self.metric(x, x, u)))
            ),
        }
