"""Manifolds side by side: dist² = Σ (scale · dist of the factor)².

Points, positions and steps are those of the factors, end to end. Geodesics and means are too.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from math import prod
from typing import Any

import numpy as np

from georce.geometry.backend.arrays import Array, xp
from georce.geometry.backend.linalg import Blocks, Diagonal, Matrix
from georce.geometry.backend.pytrees import pytree, traced
from georce.geometry.coordinates import Coordinates, Faults
from georce.geometry.frechet import FrechetFunction
from georce.geometry.manifold import Anchor, Manifold
from georce.geometry.spaces.product_coordinates import SideBySide, cut, joined
from georce.geometry.spaces.product_frechet import OfFactors

# Only a wind makes the other routes of a closed form matter. They multiply, up to this many.
MOST_WINDY_ROUTES = 64


@pytree
class Product(Manifold):
    coordinates: SideBySide
    factors: tuple[Manifold, ...] = traced()
    scales: tuple[float, ...]
    labels: tuple[str, ...]  # what an error calls each factor

    @property
    def closed_form(self) -> bool:
        return all(each.closed_form for each in self.factors)

    @property
    def needs_jax(self) -> bool:
        return any(each.needs_jax for each in self.factors)

    @property
    def curvature(self) -> tuple[float, float] | None:
        """A plane that spans two factors is flat, and any other lies between theirs and that."""
        bounds = [0.0]
        for factor, scale in self._each():
            if factor.curvature is None:
                return None
            bounds += [each / scale**2 for each in factor.curvature]
        return min(bounds), max(bounds)

    @property
    def injectivity_radius(self) -> float:
        return min(scale * factor.injectivity_radius for factor, scale in self._each())

    @property
    def has_seam(self) -> bool:
        return any(each.has_seam for each in self.factors)

    @property
    def has_reference(self) -> bool:
        return all(each.has_reference for each in self.factors)

    @property
    def reference(self) -> Coordinates:
        parts = tuple(each.reference for each in self.factors)
        return SideBySide((self.dim,), parts, self.coordinates.sizes)

    @property
    def chart_size(self) -> int:
        return sum(self.coordinates.sizes)

    @property
    def node_size(self) -> int:
        return sum(each.node_size for each in self.factors)

    @property
    def log_seconds(self) -> float:
        return sum(each.log_seconds for each in self.factors)

    @property
    def costly_metric(self) -> bool:
        return any(each.costly_metric for each in self.factors)

    @property
    def has_hessian(self) -> bool:
        return all(each.has_hessian for each in self.factors)

    @property
    def is_quicker_in_numpy(self) -> bool:
        return self.has_hessian and any(each.is_quicker_in_numpy for each in self.factors)

    def _each(self, *lists: Iterable[Any]) -> Iterable[Any]:
        return zip(self.factors, self.scales, *lists, strict=True)

    def _cut(self, vector: Array) -> list[Array]:
        return cut(vector, self.coordinates.sizes)

    def _steps(self, step: Array) -> list[Array]:
        parts = cut(step, [each.dim for each in self.factors])
        return [part / scale for _, scale, part in self._each(parts)]

    def _map(self, method: str, anchor: Anchor, *vectors: Array) -> list[Any]:
        """A method of each factor, on its parts of the anchor and of points or positions."""
        parts = self._each(anchor, *map(self._cut, vectors))
        return [getattr(factor, method)(*given) for factor, _, *given in parts]

    def _scaled(self, values: Sequence[Array], power: int = 1) -> list[Array]:
        return [scale**power * value for _, scale, value in self._each(values)]

    def factor_logs(self, log: Array) -> list[tuple[Manifold, Array]]:
        return list(zip(self.factors, self._steps(log), strict=True))

    def inner(self, anchor: Anchor, x: Array, u: Array, v: Array) -> Array:
        return sum(self._scaled(self._map("inner", anchor, x, u, v), 2))

    def lagrangian(self, anchor: Anchor, x: Array, u: Array) -> Array:
        return sum(self._scaled(self._map("lagrangian", anchor, x, u), 2))

    def inverse_metric(self, anchor: Anchor, x: Array, u: Array) -> Matrix:
        blocks = []
        for _, scale, found, part in self._each(
            self._map("inverse_metric", anchor, x, u), self._cut(x)
        ):
            for block in found.blocks if isinstance(found, Blocks) else [found]:
                spread = xp.ones_like(part) if block is found else 1
                blocks.append(type(block)(block.entries * spread / scale**2))
        if all(isinstance(each, Diagonal) for each in blocks):
            return Diagonal(joined([each.entries for each in blocks]))
        return Blocks(tuple(blocks))

    def anchor(self, center: Array) -> Anchor:
        return tuple(factor.anchor(part) for factor, _, part in self._each(self._cut(center)))

    def origin(self, anchor: Anchor) -> Array:
        return joined(self._map("origin", anchor))

    def chart(self, anchor: Anchor, point: Array) -> Array:
        return joined(self._map("chart", anchor, point))

    def lift(self, anchor: Anchor, point: Array, near: Array) -> Array:
        return joined(self._map("lift", anchor, point, near))

    def unchart(self, anchor: Anchor, x: Array) -> Array:
        return joined(self._map("unchart", anchor, x))

    def frame(self, anchor: Anchor) -> Callable[[Array], Array]:
        frames = self._map("frame", anchor)
        return lambda step: joined(
            [frame(part) for frame, part in zip(frames, self._steps(step), strict=True)]
        )

    def retract(self, anchor: Anchor, step: Array) -> Array:
        parts = self._each(anchor, self._steps(step))
        return joined([factor.retract(*given) for factor, _, *given in parts])

    def units(self, anchor: Anchor) -> Array | float:
        parts = self._each(self._map("units", anchor), self._map("origin", anchor))
        return joined([unit / scale * xp.ones_like(x) for _, scale, unit, x in parts])

    def magnitude(self, center: Array) -> Array:
        parts = self._each(self._cut(center))
        return reduce(xp.hypot, [scale * factor.magnitude(part) for factor, scale, part in parts])

    def in_reference(self, anchor: Anchor, x: Array) -> tuple[Array, Callable[[Array], Array]]:
        places, pushes = zip(*self._map("in_reference", anchor, x), strict=True)
        dims = [each.dim for each in self.factors]
        return joined(places), lambda velocity: joined(
            [push(part) for push, part in zip(pushes, cut(velocity, dims), strict=True)]
        )

    @property
    def _route_counts(self) -> list[int]:
        counts = [each.routes for each in self.factors]
        if self.closed_form and prod(counts) <= MOST_WINDY_ROUTES:
            return counts
        return [1 if each.closed_form else each.routes for each in self.factors]

    @property
    def routes(self) -> int:
        return prod(self._route_counts)

    def _routed(self, anchor: Anchor, point: Array, number: Array) -> Iterable[Any]:
        """The digits of `number` are the factors' routes."""
        counts = self._route_counts
        digits = [number // prod(counts[:i]) % count for i, count in enumerate(counts)]
        return self._each(anchor, self._cut(point), digits)

    def route(self, anchor: Anchor, point: Array, number: Array, t: Array) -> Array:
        parts = self._routed(anchor, point, number)
        return joined([factor.route(*given, t) for factor, _, *given in parts])

    def chord(self, anchor: Anchor, point: Array, t: Array) -> Array:
        parts = self._each(anchor, self._cut(point))
        return joined([factor.chord(*given, t) for factor, _, *given in parts])

    def route_floor(self, anchor: Anchor, point: Array, number: Array) -> Array:
        floors = [
            scale * xp.where(digit == 0, 0, factor.route_floor(own, part, digit))
            for factor, scale, own, part, digit in self._routed(anchor, point, number)
        ]
        return reduce(xp.hypot, floors)

    def log(self, anchor: Anchor, point: Array) -> Array:
        return joined(self._scaled(self._map("log", anchor, point)))

    def log_and_rounding(self, anchor: Anchor, point: Array) -> tuple[Array, Array | float]:
        logs, roundings = zip(*self._map("log_and_rounding", anchor, point), strict=True)
        return joined(self._scaled(logs)), sum(self._scaled(roundings))

    def exp(self, anchor: Anchor, step: Array) -> Array:
        return self.retract(anchor, step)

    def frechet_function(self, rows: np.ndarray, weights: np.ndarray) -> FrechetFunction:
        return OfFactors(self, rows, weights)

    def faults(self, rows: np.ndarray) -> Faults:
        parts = self._each(self.labels, self.coordinates.rows_of_parts(rows))
        return self.coordinates.faults(rows) + [
            (mask, f"has {label} that {reason}")
            for factor, _, label, part in parts
            for mask, reason in factor.faults(part)
        ]


def product(
    shape: tuple[int, ...],
    factors: Sequence[Manifold],
    scales: Sequence[float],
    labels: Sequence[str],
    layout: type[SideBySide] = SideBySide,
) -> Manifold:
    parts = tuple(each.coordinates for each in factors)
    coordinates = layout(shape, parts, tuple(each.chart_size for each in factors))
    dim = sum(each.dim for each in factors)
    return Product(coordinates, dim, tuple(factors), tuple(scales), tuple(labels))
