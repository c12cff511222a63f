"""Travel time at a fixed speed through a wind: a Randers metric over any Riemannian geometry."""

from collections.abc import Sequence
from functools import cached_property
from math import inf

import numpy as np

from georce.errors import InputError
from georce.geometry.backend import linalg, tiles
from georce.geometry.backend.arrays import Array, xp
from georce.geometry.backend.linalg import Dense, Matrix, outer
from georce.geometry.backend.pytrees import pytree, traced
from georce.geometry.backend.trigonometry import sin_cos
from georce.geometry.coordinates import Faults
from georce.geometry.custom.program import Program, trace
from georce.geometry.custom.user_code import UserFunction
from georce.geometry.facts import NEEDS_JAX, Cost, Facts
from georce.geometry.frechet import columns_of
from georce.geometry.manifold import LARGEST_DENSE_PRECONDITIONER, Anchor, Frame, Manifold
from georce.geometry.reference import Reference
from georce.geometry.routes import Routes


@pytree
class Randers(Manifold):
    """F(x, u) is the time T for which |u/T − wind| = speed, in the metric of `base`."""

    base: Manifold = traced()
    field: Program | None = traced()  # None is the paper's wind
    speed: float
    forward: bool

    @cached_property
    def facts(self) -> Facts:
        radius = self.base.facts.injectivity_radius / self.speed
        return Facts(
            riemannian=False,
            from_mean=self.forward,
            injectivity_radius=radius,
            cut_distance=radius if self.base.facts.has_cut_hypersurface else inf,
        )

    @cached_property
    def cost(self) -> Cost:
        base, weights = self.base.cost, self.field.weight_count if self.field else 0
        return Cost(3 * base.node_size, base.weight_count + weights, base.is_network)

    @cached_property
    def routes(self) -> Routes:
        return _Routes(self, self.base.routes.count)

    @cached_property
    def reference(self) -> Reference:
        assert self.base.reference is not None
        return self.base.reference

    def rounding(self, row: Array) -> Array | float:
        return self.base.rounding(row) / self.speed

    @property
    def chart_size(self) -> int:
        return self.base.chart_size

    @tiles.compiled
    def wind(self, anchor: Anchor, x: Array) -> Array:
        """The wind at x. It is defined in the reference chart, and does not move with ours."""
        z, push = self.reference.at(anchor, x)
        if self.field is not None:
            return linalg.keep(push(self.field(z)))
        sin, cos = sin_cos(z)
        length = linalg.root(self.base.lagrangian(anchor, x, linalg.keep(push(cos))))
        return linalg.keep(push(sin * cos) * linalg.keep(1 / length))

    def _time(self, anchor: Anchor, x: Array, u: Array, wind: Array) -> Array:
        own, tail, strength = self.base.gram(anchor, x, u, wind)
        spare = self.speed**2 - strength
        spare += xp.where(spare > 0, 0, np.nan)
        return linalg.keep((linalg.root(tail**2 + spare * own) - tail) / spare)

    def lagrangian(self, anchor: Anchor, x: Array, u: Array) -> Array:
        return self._time(anchor, x, u, self.wind(anchor, x)) ** 2

    def gram(self, anchor: Anchor, x: Array, u: Array, v: Array) -> tuple[Array, Array, Array]:
        """In the calm space, as a Finsler metric has no inner product."""
        return self.base.gram(anchor, x, u, v)

    def inverse_metric(self, anchor: Anchor, x: Array, u: Array) -> Matrix:
        """½ ∂²H²/∂p² for the dual norm H = speed·|p| + p·wind; in high dimension, its scale."""
        wind = self.wind(anchor, x)
        time = self._time(anchor, x, u, wind)
        course = u * linalg.ratio(xp.ones_like(time), time, 0)
        heading = xp.where(time > 0, (course - wind) / self.speed, 0)
        scale = self.speed * (self.speed + self.base.inner(anchor, x, heading, wind))
        background = self.base.inverse_metric(anchor, x, u)
        if len(x) > LARGEST_DENSE_PRECONDITIONER:
            return linalg.entrywise(lambda entries: entries * scale, background)
        sideways = background.dense(len(x)) - outer(heading, heading)
        return Dense(scale * sideways + outer(course, course))

    def anchor(self, center: Array) -> Anchor:
        return self.base.anchor(center)

    def origin(self, anchor: Anchor) -> Array:
        return self.base.origin(anchor)

    def chart(self, anchor: Anchor, point: Array) -> Array:
        return self.base.chart(anchor, point)

    def unchart(self, anchor: Anchor, x: Array) -> Array:
        return self.base.unchart(anchor, x)

    def _headway(self, anchor: Anchor) -> Array:
        """The ground speed at the centre, straight into the wind."""
        x = self.origin(anchor)
        return self.speed - linalg.root(self.base.lagrangian(anchor, x, self.wind(anchor, x)))

    def frame(self, anchor: Anchor) -> Frame:
        """Scaled so that a unit step takes at most unit time, in any direction."""
        frame, headway = self.base.frame(anchor), self._headway(anchor)
        return Frame(
            lambda step: frame.velocity(step * headway),
            lambda covector: frame.components(covector) * headway,
        )

    def step_of(self, anchor: Anchor, u: Array) -> Array:
        return self.base.step_of(anchor, u) / self._headway(anchor)

    def retract(self, anchor: Anchor, step: Array) -> Array:
        return self.base.retract(anchor, step * self._headway(anchor))

    def units(self, anchor: Anchor) -> Array | float:
        return self.base.units(anchor)

    def magnitude(self, center: Array) -> Array:
        return self.base.magnitude(center) / self._headway(self.anchor(center))

    def faults(self, rows: np.ndarray) -> Faults:
        faults = self.base.faults(rows)
        usable = ~np.any([np.zeros(len(rows), bool), *(mask for mask, _ in faults)], axis=0)
        with np.errstate(all="ignore"):
            headway = self._headway(self.anchor(self.coordinates.decode(columns_of(rows))))
        too_strong = usable & (headway <= 0)
        strongest = self.speed - headway[too_strong].min(initial=0)
        return [
            *faults,
            (
                too_strong,
                f"is where the wind is as strong as the speed {self.speed:g} (it reaches "
                f"{strongest:.3g}), so no headway is possible. Raise wind.speed or weaken the wind",
            ),
            (usable & np.isnan(headway), "is where the wind has no finite value"),
        ]


class _Routes(Routes):
    """Those of the calm space."""

    @property
    def copies(self) -> Sequence[int]:
        return self.manifold.base.routes.copies

    def curve(self, anchor: Anchor, point: Array, number: Array, t: Array) -> Array:
        return self.manifold.base.routes.curve(anchor, point, number, t)

    def floor(self, anchor: Anchor, point: Array, number: Array) -> Array:
        # No wind is as strong as the speed, so nothing travels twice as fast.
        return self.manifold.base.routes.floor(anchor, point, number) / (2 * self.manifold.speed)

    def lift(self, anchor: Anchor, point: Array, near: Array) -> Array:
        return self.manifold.base.routes.lift(anchor, point, near)


def randers(
    base: Manifold, field: UserFunction | None, speed: float, forward: bool, precision: str
) -> Manifold:
    if not base.reference:
        raise InputError(
            "A wind is written in one fixed chart, which this manifold does not have. "
            "Remove manifold.wind."
        )
    if not base.cost.can_compile:
        raise InputError(f"A wind {NEEDS_JAX}")
    program = None
    if field is not None:
        program = trace(field, base.dim, 1, precision)
        if program.shape != (base.dim,):
            raise InputError(
                f"The {field.label} returned shape {program.shape}, but must return a vector "
                f"of {base.dim} numbers, in the coordinates of the point that it is given."
            )
    return Randers(base.coordinates, base.dim, base, program, speed, forward)
