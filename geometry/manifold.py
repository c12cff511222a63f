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
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from georce.geometry.backend import linalg, tiles
from georce.geometry.backend.arrays import Array, jax, on_host, xp
from georce.geometry.backend.linalg import Dense, Matrix
from georce.geometry.backend.pytrees import pytree
from georce.geometry.closed_form import ClosedForm
from georce.geometry.coordinates import Coordinates, Faults
from georce.geometry.facts import Cost, Facts
from georce.geometry.reference import Reference
from georce.geometry.routes import Routes

Anchor = Any

# Added to a dense metric, as a share of its diagonal, so that a rank-deficient one inverts.
RIDGE = {"float64": 1e-12, "float32": 1e-5}
# Above this size, an exact dense preconditioner costs more than the steps that it saves.
LARGEST_DENSE_PRECONDITIONER = 4


class Frame(NamedTuple):
    """An orthonormal basis at the centre: a linear map, and its transpose."""

    velocity: Callable[[Array], Array]  # from a step to a velocity in the chart
    components: Callable[[Array], Array]  # from a covector of the chart, such as a gradient

    @classmethod
    def whitening(cls, metric: Callable[[Array], Array], x: Array) -> "Frame":
        """The columns of C⁻ᵀ, for the Cholesky factor C of the metric at the position x."""
        whitener = linalg.once_a_run(lambda at: linalg.whitener(metric(at)), x)
        return cls(*(partial(linalg.matvec, m) for m in (linalg.transpose(whitener), whitener)))

    @classmethod
    def of_axes(cls, length: float = 1) -> "Frame":
        """The chart's own axes, where they are orthogonal and have this length."""
        return cls(*(lambda vector: vector if length == 1 else vector / length,) * 2)


@pytree
class Manifold:
    """A manifold of known dimension.

    A subclass with one global chart gives `inner` (or, if it is Finsler, `lagrangian`) and
    nothing else. All other members have defaults, which it overrides for speed or for charts.
    """

    coordinates: Coordinates
    dim: int

    @property
    def chart_size(self) -> int:
        """How many numbers a point has, and a position in the chart."""
        return self.dim

    @cached_property
    def facts(self) -> Facts:
        return Facts()

    @cached_property
    def cost(self) -> Cost:
        return Cost(self.chart_size**2)

    @cached_property
    def closed_form(self) -> ClosedForm | None:
        return None

    @cached_property
    def routes(self) -> Routes:
        return Routes(self)

    @cached_property
    def reference(self) -> Reference | None:
        """A quotient whose charts hold fitted copies of its points has none."""
        return Reference(self, self.coordinates)

    # The metric.

    def inner(self, anchor: Anchor, x: Array, u: Array, v: Array) -> Array:
        """uᵀ G(x) v."""
        raise NotImplementedError

    def lagrangian(self, anchor: Anchor, x: Array, u: Array) -> Array:
        """L(x, u) = F(x, u)²."""
        return self.inner(anchor, x, u, u)

    def derivatives(self, anchor: Anchor, x: Array, u: Array) -> tuple[Array, ...]:
        """L, ∂L/∂x and ∂L/∂u at nodes (chart size, nodes, curves): all that GEORCE needs but G."""
        if on_host(x, u):
            return tiles.at_nodes(Manifold.derivatives, self, anchor, x, u)
        values, pull_back = jax.vjp(partial(self.lagrangian, anchor), x, u)
        return values, *pull_back(xp.ones_like(values))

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

    def unchart(self, anchor: Anchor, x: Array) -> Array:
        return x

    def frame(self, anchor: Anchor) -> Frame:
        """For one global chart."""
        return Frame.whitening(
            lambda x: with_ridge(self.metric(self.anchor(x), x, x)), self.origin(anchor)
        )

    def step_of(self, anchor: Anchor, u: Array) -> Array:
        """The inverse of `frame(anchor).velocity`."""
        x = self.origin(anchor)
        momentum = jax.grad(lambda v: self.lagrangian(anchor, x, v).sum() / 2)(u)
        return self.frame(anchor).components(momentum)

    def retract(self, anchor: Anchor, step: Array) -> Array:
        """The point a step away, to first order."""
        if self.closed_form:
            return self.closed_form.exp(anchor, step)
        return self.unchart(anchor, self.origin(anchor) + self.frame(anchor).velocity(step))

    def inside(self, point: Array) -> Array:
        """The point or, if it is on a boundary, one from which a descent can start."""
        return point

    def units(self, anchor: Anchor) -> Array | float:
        """The size in each chart coordinate of a given length, where those differ widely."""
        return 1.0

    def magnitude(self, center: Array) -> Array:
        """A length that, times the machine epsilon, is the rounding error of a centre."""
        anchor = self.anchor(center)
        return linalg.root(self.lagrangian(anchor, self.origin(anchor), xp.abs(center)))

    def rounding(self, row: Array) -> Array | float:
        """How far from a row its point may be, where reading it is ill-conditioned."""
        return self.coordinates.rounding(row)

    def faults(self, rows: np.ndarray) -> Faults:
        """Which finite rows, of shape (n, width), cannot be used, and why."""
        return self.coordinates.faults(rows)


def with_ridge(metric: Array) -> Array:
    """`metric`, made safely invertible if it is positive semi-definite."""
    ridge = RIDGE[metric.dtype.name]
    identity = linalg.constant(np.eye(len(metric)), metric, rank=2)
    trace = linalg.total(linalg.total(identity * metric))
    return metric + identity * ridge * (metric + ridge * trace)
