"""The fixed chart of a manifold, in which winds are written and the paper's algorithms run."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from georce.geometry.backend.arrays import Array, jax
from georce.geometry.coordinates import Coordinates


@dataclass(frozen=True)
class Reference:
    manifold: Any
    coordinates: Coordinates

    def at(self, anchor: Any, x: Array) -> tuple[Array, Callable[[Array], Array]]:
        """x in this chart, and the map from velocities there to velocities at x."""
        manifold, coordinates = self.manifold, self.coordinates
        z = coordinates.encode(manifold.unchart(anchor, x))
        return z, jax.linearize(lambda at: manifold.chart(anchor, coordinates.decode(at)), z)[1]
