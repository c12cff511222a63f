"""Manifolds side by side: dist² = Σ (scale · dist of the factor)².

Points, positions and steps are those of the factors, end to end. Geodesics and means are too.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from math import inf, prod
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from georce.geometry.backend.arrays import Array, xp
from georce.geometry.backend.linalg import Blocks, Diagonal, Matrix
from georce.geometry.backend.pytrees import pytree, traced
from georce.geometry.closed_form import ClosedForm
from georce.geometry.coordinates import Faults
from georce.geometry.facts import Cost, Facts
from georce.geometry.frechet import FrechetFunction
from georce.geometry.manifold import Anchor, Frame, Manifold
from georce.geometry.reference import Reference
from georce.geometry.routes import Routes
from georce.geometry.spaces.composite.product_coordinates import SideBySide, cut, joined
from georce.geometry.spaces.composite.product_frechet import OfFactors

# Only a wind makes the other routes of a closed form matter. They multiply, up to this many.
MOST_WINDY_ROUTES = 64


class Leaf(NamedTuple):
    """A factor that is no product itself."""

    manifold: Manifold
    scale: float
    label: str
    columns: np.ndarray  # its places in a row of the whole


@pytree
class Product(Manifold):
    coordinates: SideBySide
    factors: tuple[Manifold, ...] = traced()
    scales: tuple[float, ...]
    labels: tuple[str, ...]  # what an error calls each factor

    @cached_property
    def leaves(self) -> list[Leaf]:
        found, places = [], self.coordinates.split(np.arange(self.coordinates.width))
        for factor, scale, label, own in self._each(self.labels, places):
            if isinstance(factor, Product):
                found += [
                    Leaf(each.manifold, scale * each.scale, label, own[each.columns])
                    for each in factor.leaves
                ]
            else:
                found.append(Leaf(factor, scale, label, own))
        return found

    @cached_property
    def facts(self) -> Facts:
        """A plane that spans two factors is flat, and any other lies between theirs and that."""
        parts = [(factor.facts, scale) for factor, scale in self._each()]
        radius = min(scale * each.injectivity_radius for each, scale in parts)
        bounds = [0.0, *(K / scale**2 for each, scale in parts for K in each.curvature or ())]
        is_known = all(each.curvature for each, _ in parts)
        return Facts(
            curvature=(min(bounds), max(bounds)) if is_known else None,
            injectivity_radius=radius,
            cut_distance=min(scale * each.cut_distance for each, scale in parts),
        )

    @cached_property
    def cost(self) -> Cost:
        costs = [each.cost for each in self.factors]
        return Cost(
            sum(each.node_size for each in costs),
            sum(each.weight_count for each in costs),
            any(each.is_network for each in costs),
        )

    @cached_property
    def closed_form(self) -> ClosedForm | None:
        return _Formulas(self) if all(each.closed_form for each in self.factors) else None

    @cached_property
    def routes(self) -> Routes:
        counts = [each.routes.count for each in self.factors]
        if not (self.closed_form and prod(counts) <= MOST_WINDY_ROUTES):
            counts = [1 if each.closed_form else each.routes.count for each in self.factors]
        return _Routes(self, prod(counts), tuple(counts))

    @cached_property
    def reference(self) -> Reference | None:
        parts = tuple(each.reference.coordinates for each in self.factors if each.reference)
        is_whole = len(parts) == len(self.factors)
        return (
            _Reference(self, SideBySide((self.dim,), parts, self.coordinates.sizes))
            if is_whole
            else None
        )

    @property
    def chart_size(self) -> int:
        return sum(self.coordinates.sizes)

    def finest_spread(self, spreads: Sequence[np.ndarray]) -> np.ndarray:
        """From those of the leaves, the least spread in which several minima have room."""
        found = [np.full_like(spreads[0], inf)]
        for leaf, spread in zip(self.leaves, spreads, strict=True):
            facts = leaf.manifold.facts
            if facts.model_curvature != 0:
                room = np.maximum(spread, np.nan_to_num(facts.injectivity_radius / 2, posinf=0))
                found.append(np.where(room > 0, leaf.scale * room, inf))
        return np.min(found, axis=0)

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
        return [attrgetter(method)(factor)(*given) for factor, _, *given in parts]

    def _scaled(self, values: Sequence[Array], power: int = 1) -> list[Array]:
        return [scale**power * value for _, scale, value in self._each(values)]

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

    def unchart(self, anchor: Anchor, x: Array) -> Array:
        return joined(self._map("unchart", anchor, x))

    def frame(self, anchor: Anchor) -> Frame:
        frames = self._map("frame", anchor)

        def velocity(step: Array) -> Array:
            parts = zip(frames, self._steps(step), strict=True)
            return joined([frame.velocity(part) for frame, part in parts])

        def components(covector: Array) -> Array:
            parts = self._each(frames, self._cut(covector))
            return joined([frame.components(part) / scale for _, scale, frame, part in parts])

        return Frame(velocity, components)

    def retract(self, anchor: Anchor, step: Array) -> Array:
        parts = self._each(anchor, self._steps(step))
        return joined([factor.retract(*given) for factor, _, *given in parts])

    def units(self, anchor: Anchor) -> Array | float:
        parts = self._each(self._map("units", anchor), self._map("origin", anchor))
        return joined([unit / scale * xp.ones_like(x) for _, scale, unit, x in parts])

    def magnitude(self, center: Array) -> Array:
        parts = self._each(self._cut(center))
        return reduce(xp.hypot, [scale * factor.magnitude(part) for factor, scale, part in parts])

    def rounding(self, row: Array) -> Array | float:
        parts = self._each(self.coordinates.split(row))
        return sum(scale * factor.rounding(part) for factor, scale, part in parts)

    def faults(self, rows: np.ndarray) -> Faults:
        parts = self._each(self.labels, self.coordinates.rows_of_parts(rows))
        return self.coordinates.faults(rows) + [
            (mask, f"has {label} that {reason}")
            for factor, _, label, part in parts
            for mask, reason in factor.faults(part)
        ]


class _Formulas(ClosedForm):
    def log(self, anchor: Anchor, point: Array) -> Array:
        return self.log_and_rounding(anchor, point)[0]

    def log_and_rounding(self, anchor: Anchor, point: Array) -> tuple[Array, Array | float]:
        space = self.manifold
        logs, errors = zip(*space._map("closed_form.log_and_rounding", anchor, point), strict=True)
        return joined(space._scaled(logs)), sum(space._scaled(errors))

    def exp(self, anchor: Anchor, step: Array) -> Array:
        return self.manifold.retract(anchor, step)

    def other_logs(self, anchor: Anchor, point: np.ndarray) -> Iterator[np.ndarray]:
        space = self.manifold
        logs = space._map("closed_form.log", anchor, point)
        for place, others in enumerate(space._map("closed_form.other_logs", anchor, point)):
            for other in others:
                yield joined(space._scaled([*logs[:place], other, *logs[place + 1 :]]))

    def frechet(self, rows: np.ndarray, weights: np.ndarray) -> FrechetFunction:
        return OfFactors(self.manifold, rows, weights)

    @property
    def seconds(self) -> float:
        return sum(each.closed_form.seconds for each in self.manifold.factors)

    @property
    def is_quicker_in_numpy(self) -> bool:
        return any(each.closed_form.is_quicker_in_numpy for each in self.manifold.factors)


@dataclass(frozen=True)
class _Routes(Routes):
    """The digits of a route's number are the factors' routes."""

    counts: tuple[int, ...] = ()

    def _each(self, anchor: Anchor, point: Array, number: Array) -> Iterable[Any]:
        digits = [number // prod(self.counts[:i]) % count for i, count in enumerate(self.counts)]
        return self.manifold._each(anchor, self.manifold._cut(point), digits)

    def curve(self, anchor: Anchor, point: Array, number: Array, t: Array) -> Array:
        parts = self._each(anchor, point, number)
        return joined([factor.routes.curve(*given, t) for factor, _, *given in parts])

    def chord(self, anchor: Anchor, point: Array, t: Array) -> Array:
        parts = self.manifold._each(anchor, self.manifold._cut(point))
        return joined([factor.routes.chord(*given, t) for factor, _, *given in parts])

    def floor(self, anchor: Anchor, point: Array, number: Array) -> Array:
        floors = [
            scale * xp.where(digit == 0, 0, factor.routes.floor(own, part, digit))
            for factor, scale, own, part, digit in self._each(anchor, point, number)
        ]
        return reduce(xp.hypot, floors)

    def lift(self, anchor: Anchor, point: Array, near: Array) -> Array:
        return joined(self.manifold._map("routes.lift", anchor, point, near))


class _Reference(Reference):
    def at(self, anchor: Anchor, x: Array) -> tuple[Array, Callable[[Array], Array]]:
        places, pushes = zip(*self.manifold._map("reference.at", anchor, x), strict=True)
        dims = [each.dim for each in self.manifold.factors]
        return joined(places), lambda velocity: joined(
            [push(part) for push, part in zip(pushes, cut(velocity, dims), strict=True)]
        )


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
