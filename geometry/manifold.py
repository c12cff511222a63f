"""What the solver needs of a manifold.

Four kinds of array appear, each with the batch on its trailing axes:

- a *row* is a point as the user writes it, and `Coordinates` turns it into
- a *point*, the manifold's own representation;
- *x* and *u* are a position and a velocity in the chart centred on the current estimate;
- a *step* is a tangent vector at that centre, in an orthonormal frame.

An *anchor* is whatever a geometry precomputes from a centre. Methods are written with `xp` and
`linalg`, so that the same formulas run in NumPy and in compiled code.
"""

from collections.abc import Callable
from functools import partial
from math import inf, pi
from typing import Any

import numpy as np

from georce.geometry.backend import linalg
from georce.geometry.backend.arrays import Array, jax, on_host, xp
from georce.geometry.backend.linalg import Dense, Matrix
from georce.geometry.backend.pytrees import pytree
from georce.geometry.coordinates import Coordinates, Faults
from georce.geometry.frechet import FrechetFunction

Anchor = Any

# Added to a dense metric, as a share of its diagonal, so that a rank-deficient one inverts.
RIDGE = {"float64": 1e-12, "float32": 1e-5}
# Above this size, an exact dense preconditioner costs more than the steps that it saves.
LARGEST_DENSE_PRECONDITIONER = 4


@pytree
class Manifold:
    """A manifold of known dimension.

    A subclass with one global chart gives `inner` (or, if it is Finsler, `lagrangian`) and
    nothing else. All other methods have defaults, which it overrides for speed or for charts.
    """

    coordinates: Coordinates
    dim: int

    @property
    def riemannian(self) -> bool:
        return True

    @property
    def closed_form(self) -> bool:
        """Whether `log` and `exp` exist."""
        return False

    @property
    def needs_jax(self) -> bool:
        """Whether its methods run only in compiled code, as a user's functions do."""
        return False

    # What is known of the space. Each fact lets the solver skip a check or a pass.

    @property
    def curvature(self) -> tuple[float, float] | None:
        """Bounds on the sectional curvature."""
        return None

    @property
    def straight_direction(self) -> np.ndarray | None:
        """A unit step along the line, where the space is the product of a line and another."""
        return None

    @property
    def injectivity_radius(self) -> float:
        """A length below which geodesics are the only shortest ones."""
        return inf

    @property
    def model_curvature(self) -> float | None:
        """A κ ≥ 0 for which the space is CAT(κ): no more curved, or closed up, than that sphere."""
        if self.curvature is None:
            return None
        radius = self.injectivity_radius
        return max(self.curvature[1], (pi / radius) ** 2 if radius else inf)

    @property
    def has_seam(self) -> bool:
        """Whether a wall of cut points lies opposite each point, as on a circle."""
        return False

    @property
    def seam_distance(self) -> float:
        """How near that wall can be."""
        return self.injectivity_radius

    @property
    def is_flat_torus(self) -> bool:
        """Whether it is a product of equal circles, one along each axis of the frame."""
        return False

    @property
    def covering_radius(self) -> float | None:
        """If points are unit vectors on a round sphere, or on its quotient: that one's radius."""
        return None

    def factor_logs(self, log: Array) -> list[tuple["Manifold", Array]]:
        """If the space is a product, each factor with its own part of a logarithm."""
        return []

    @property
    def has_reference(self) -> bool:
        """Whether there is a `reference`. A quotient whose charts hold aligned copies has none."""
        return True

    @property
    def reference(self) -> Coordinates:
        """The fixed chart in which winds are written and the paper's algorithms run."""
        return self.coordinates

    @property
    def from_mean(self) -> bool:
        """Whether distances run from the mean to the data. It matters only if Finsler."""
        return True

    @property
    def chart_size(self) -> int:
        """How many numbers a point has, and a position in the chart."""
        return self.dim

    @property
    def node_size(self) -> int:
        """Roughly how many numbers one node of one curve touches. It sizes tiles and samples."""
        return self.chart_size**2

    @property
    def weight_count(self) -> int:
        """The size of the arrays in its functions, each of which a node multiplies by."""
        return sum(leaf.size for leaf in jax.tree.leaves(self)) if self.needs_jax else 0

    @property
    def log_seconds(self) -> float:
        """Roughly what one closed-form logarithm takes on one core, compiled."""
        return 4e-8 + 4e-9 * self.coordinates.width

    @property
    def costly_metric(self) -> bool:
        """Whether `inverse_metric` costs so much more than L that it should be reused."""
        return False

    # The metric.

    def inner(self, anchor: Anchor, x: Array, u: Array, v: Array) -> Array:
        """uᵀ G(x) v."""
        raise NotImplementedError

    def lagrangian(self, anchor: Anchor, x: Array, u: Array) -> Array:
        """L(x, u) = F(x, u)²."""
        return self.inner(anchor, x, u, u)

    def gram(self, anchor: Anchor, x: Array, u: Array, v: Array) -> tuple[Array, Array, Array]:
        """The inner products of u with u, u with v and v with v, which may share their work."""
        inner = partial(self.inner, anchor, x)
        return inner(u, u), inner(u, v), inner(v, v)

    def metric(self, anchor: Anchor, x: Array, u: Array) -> Array:
        """The fundamental tensor ½ ∂²L/∂u², which is G(x) if the space is Riemannian."""
        if on_host(x, u):
            axes = np.moveaxis(linalg.columns(lambda v: v, u), 1, 0)
            return np.array([[self.inner(anchor, x, a, b) for a in axes] for b in axes])
        momentum = jax.grad(lambda v: self.lagrangian(anchor, x, v).sum() / 2)
        return linalg.columns(lambda v: jax.jvp(momentum, (u,), (v,))[1], u)

    def inverse_metric(self, anchor: Anchor, x: Array, u: Array) -> Matrix:
        """G⁻¹, or anything near it: it sets the speed of convergence and not the answer."""
        return Dense(with_ridge(self.metric(anchor, x, u))).inverse()

    # The centred chart.

    def anchor(self, center: Array) -> Anchor:
        return center

    def origin(self, anchor: Anchor) -> Array:
        """The centre's position in the chart."""
        return anchor

    def chart(self, anchor: Anchor, point: Array) -> Array:
        """The position of a point: of its copy nearest to the centre, if it has several."""
        return point

    def lift(self, anchor: Anchor, point: Array, near: Array) -> Array:
        """The position of the copy of a point that is nearest to the position `near`."""
        return self.chart(anchor, point)

    def unchart(self, anchor: Anchor, x: Array) -> Array:
        return x

    def frame(self, anchor: Anchor) -> Callable[[Array], Array]:
        """The linear map from steps to chart velocities at the centre."""
        x = self.origin(anchor)
        whitener = linalg.whitener(with_ridge(self.metric(anchor, x, x)))
        return lambda step: linalg.matvec(linalg.transpose(whitener), step)

    def step_of(self, anchor: Anchor, u: Array) -> Array:
        """The inverse of `frame`."""
        x = self.origin(anchor)
        momentum = jax.grad(lambda v: self.lagrangian(anchor, x, v).sum() / 2)(u)
        step = xp.zeros((self.dim, *u.shape[1:]), u.dtype)
        return jax.vjp(self.frame(anchor), step)[1](momentum)[0]

    def retract(self, anchor: Anchor, step: Array) -> Array:
        """The point a step away, to first order."""
        if self.closed_form:
            return self.exp(anchor, step)
        return self.unchart(anchor, self.origin(anchor) + self.frame(anchor)(step))

    def units(self, anchor: Anchor) -> Array | float:
        """The size in each chart coordinate of a given length, where those differ widely."""
        return 1.0

    def magnitude(self, center: Array) -> Array:
        """A length that, times the machine epsilon, is the rounding error of a centre."""
        anchor = self.anchor(center)
        return linalg.root(self.lagrangian(anchor, self.origin(anchor), xp.abs(center)))

    def in_reference(self, anchor: Anchor, x: Array) -> tuple[Array, Callable[[Array], Array]]:
        """x in the reference chart, and the map from velocities there to velocities at x."""
        z = self.reference.encode(self.unchart(anchor, x))
        return z, jax.linearize(lambda at: self.chart(anchor, self.reference.decode(at)), z)[1]

    # Where the search for a geodesic starts.

    @property
    def routes(self) -> int:
        """How many starting curves can lead to different geodesics."""
        return 1

    def route(self, anchor: Anchor, point: Array, number: Array, t: Array) -> Array:
        """Position at time t of a starting curve, from `point` at 0 to the centre at 1."""
        if self.closed_form:
            return self.chart(anchor, self.exp(anchor, (1 - t) * self.log(anchor, point)))
        return self.chord(anchor, point, t)

    def chord(self, anchor: Anchor, point: Array, t: Array) -> Array:
        """The straight line in the chart, with which the paper starts."""
        start = self.chart(anchor, point)
        return start + t * (self.origin(anchor) - start)

    def route_floor(self, anchor: Anchor, point: Array, number: Array) -> Array:
        """A length that no new geodesic from this route can beat."""
        return xp.zeros_like(point[0])

    # Closed forms.

    def log(self, anchor: Anchor, point: Array) -> Array:
        raise NotImplementedError

    def exp(self, anchor: Anchor, step: Array) -> Array:
        raise NotImplementedError

    def log_and_rounding(self, anchor: Anchor, point: Array) -> tuple[Array, Array | float]:
        """`log`, and the error that ill-conditioning adds to its usual few roundings."""
        return self.log(anchor, point), 0.0

    @property
    def has_hessian(self) -> bool:
        """Whether `frechet_function` knows its Hessian, as it does under constant curvature."""
        return self.closed_form and self.curvature is not None and len(set(self.curvature)) == 1

    @property
    def is_quicker_in_numpy(self) -> bool:
        """Whether `frechet_function` beats compiled logarithms on a CPU, at any size."""
        return False

    def frechet_function(self, rows: np.ndarray, weights: np.ndarray) -> FrechetFunction:
        return FrechetFunction(self, rows, weights)

    def faults(self, rows: np.ndarray) -> Faults:
        """Which finite rows, of shape (n, width), cannot be used, and why."""
        return self.coordinates.faults(rows)


def with_ridge(metric: Array) -> Array:
    """`metric`, made safely invertible if it is positive semi-definite."""
    ridge = RIDGE[metric.dtype.name]
    identity = linalg.constant(np.eye(len(metric)), metric, rank=2)
    trace = linalg.total(linalg.total(identity * metric))
    return metric + identity * ridge * (metric + ridge * trace)
