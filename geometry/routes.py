"""The curves from which the search for a geodesic starts."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from georce.geometry.backend.arrays import Array, xp

Anchor = Any


@dataclass(frozen=True)
class Routes:
    """One route from each point. A space on which geodesics can wind has a subclass with more."""

    manifold: Any
    count: int = 1  # how many routes can lead to different geodesics

    @property
    def copies(self) -> Sequence[int]:
        """The routes that start at different copies of a point, one for each."""
        return range(self.count)

    def curve(self, anchor: Anchor, point: Array, number: Array, t: Array) -> Array:
        """The position at time t on a route, from `point` at 0 to the centre at 1."""
        if (formula := self.manifold.closed_form) is None:
            return self.chord(anchor, point, t)
        along = formula.exp(anchor, (1 - t) * formula.log(anchor, point))
        return self.manifold.chart(anchor, along)

    def chord(self, anchor: Anchor, point: Array, t: Array) -> Array:
        """The straight line in the chart, with which the paper starts."""
        start = self.manifold.chart(anchor, point)
        return start + t * (self.manifold.origin(anchor) - start)

    def floor(self, anchor: Anchor, point: Array, number: Array) -> Array:
        """A length that no new geodesic from this route can beat."""
        return xp.zeros_like(point[0])

    def lift(self, anchor: Anchor, point: Array, near: Array) -> Array:
        """The position of the copy of a point that is nearest to the position `near`."""
        return self.manifold.chart(anchor, point)
