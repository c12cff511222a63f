"""What a manifold tells the solver of itself: what theory knows of it, and what it costs."""

from dataclasses import dataclass
from math import inf, pi

import numpy as np

# From this many numbers an evaluation, a function is treated as a network: its Jacobian is reused.
NETWORK_FOOTPRINT = 500
# From this many weights and intermediate numbers, a panel takes longer than NumPy's work on it.
LARGE_NETWORK = 2**15

NEEDS_JAX = "needs a decoder that is written with JAX, and this one is a PyTorch module."


@dataclass(frozen=True)
class Facts:
    """Each fact lets the solver skip a check or a pass. The defaults claim nothing."""

    riemannian: bool = True
    # Whether distances run from the mean to the data. It matters only for a Finsler metric.
    from_mean: bool = True
    # Bounds on the sectional curvature.
    curvature: tuple[float, float] | None = None
    # Given those bounds, a length below which a geodesic is the only shortest curve.
    injectivity_radius: float = inf
    # How near the cut locus can be, where it is a hypersurface that rows cross, as on a circle.
    # One that is thinner, such as the antipode on a sphere, does not count.
    cut_distance: float = inf
    # Whether any local minimum of the variance is the lowest, whatever the curvature.
    has_one_mean: bool = False
    # A unit step along the line, where the space is the product of a line and another space.
    straight_direction: np.ndarray | None = None
    # Whether it is a product of equal circles, one along each axis of the frame.
    is_flat_torus: bool = False
    # If points are unit vectors on a round sphere, or on a quotient of one: that sphere's radius.
    covering_radius: float | None = None

    @property
    def has_cut_hypersurface(self) -> bool:
        return self.cut_distance < inf

    @property
    def model_curvature(self) -> float | None:
        """A κ ≥ 0 for which the space is CAT(κ): no more curved, or closed up, than that sphere."""
        if self.curvature is None:
            return None
        radius = self.injectivity_radius
        return max(self.curvature[1], (pi / radius) ** 2 if radius else inf)


@dataclass(frozen=True)
class Cost:
    """Of one node of one curve. It sizes tiles, batches and samples, and limits the searches."""

    node_size: int  # roughly how many numbers it touches
    weight_count: int = 0  # the size of the arrays in the user's functions, which it multiplies by
    is_network: bool = False  # whether G costs so much more than L that searches are out of reach
    can_compile: bool = True  # False if JAX cannot trace the metric, so that all runs eagerly

    @property
    def is_large_network(self) -> bool:
        return self.is_network and self.node_size + self.weight_count >= LARGE_NETWORK
