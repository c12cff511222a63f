"""The compiled programs of a large batch: its sub-iterations, sums and nearest centres."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from georce.geometry.backend import compiling, tiles
from georce.geometry.backend.arrays import Array, jax, jnp
from georce.geometry.backend.linalg import keep
from georce.geometry.manifold import Anchor, Manifold
from georce.solver import points, records
from georce.solver.descent.objectives import Objective
from georce.solver.descent.sums import Owners, Sums
from georce.solver.geodesic import formula, search
from georce.solver.geodesic.collocation import SLIPPED, Collocation
from georce.solver.geodesic.kernel import Limits
from georce.solver.protocol import Points
from georce.solver.records import Numbers
from georce.solver.terms import Terms

# Limits on a row's error that are tried, from the accuracy itself to the most lenient.
LENIENCES = 5


class Task(NamedTuple):
    """A batch and its centres: one for all rows, or one for each group."""

    points: Points
    count: Any  # the rows after these are padding
    centers: Any
    active: Any  # whether each centre is wanted
    accuracy: Any
    turns: Any
    lenience: Any  # as in `Limits`; if it is infinite, any curve that is of some use will do

    @property
    def is_wanted(self) -> Numbers:
        groups = self.points.groups
        return (self.points.weights > 0) & (self.active if groups is None else self.active[groups])


class Progress(NamedTuple):
    terms: Terms
    unresolved: Array
    contested: Array  # whether another route might be shorter


class Stage(NamedTuple):
    """The static part of `sub_iterations`."""

    precision: str
    solver: Collocation | None  # None for the closed form
    tile: int

    def terms(self, manifold: Manifold, anchor: Anchor, rows: Array, limits: Any) -> Terms:
        if self.solver is None:
            return formula.terms_of(
                manifold, anchor, manifold.coordinates.decode(rows), self.precision
            )
        return self.solver.solve(manifold, anchor, rows, limits._replace(memory=1)).terms


class Tally(NamedTuple):
    """The static part of `add_up`."""

    objective: Objective
    tile: int
    precision: str


def _anchors(anchor: Anchor, groups: Array | None) -> Anchor:
    """Each row's anchor, from those of the centres."""
    return anchor if groups is None else keep(jax.tree.map(lambda part: part[..., groups], anchor))


def sub_iterations(stage: Stage, manifold: Manifold, task: Task) -> Progress:
    """The curves of a task on one rule."""
    points, tile, size = task.points, stage.tile, len(task.points.weights)
    anchor = manifold.anchor(task.centers.T)
    limits = Limits(task.accuracy, task.turns, lenience=task.lenience)

    @jax.jit
    def solved(manifold: Manifold, anchor: Anchor, some: Points, limits: Limits) -> Terms:
        given = _anchors(anchor, some.groups), some.rows.astype(float), limits
        return compiling.tuned(stage.terms, manifold, *given)

    def turn(number: Array, terms: Terms) -> Terms:
        some = tiles.cut(points, number, tile)
        return tiles.paste(terms, number, solved(manifold, anchor, some, limits))

    shapes = solved.eval_shape(manifold, anchor, tiles.cut(points, 0, tile), limits)
    terms = tiles.over(task.count, size, tile, turn, tiles.unfilled(shapes, size))
    unresolved = task.is_wanted & ~_is_good(task, terms) & (stage.solver is not None)
    return Progress(terms, unresolved, _is_contested(manifold, task, anchor, terms))


def _is_good(task: Task, terms: Terms) -> Array:
    """The most rows whose errors, added up by weight, are within the accuracy."""
    allowed = task.accuracy * jnp.sqrt(terms.energy)
    excess = keep(task.points.weights * (terms.error - allowed))
    factors = task.lenience ** np.linspace(0, 1, LENIENCES)
    within = terms.error <= factors[:, None] * allowed
    fits = jnp.where(within & task.is_wanted, excess, 0).sum(axis=1) <= 0
    is_good = terms.error <= jnp.where(fits, factors, 1).max() * allowed
    return jnp.where(task.lenience < np.inf, is_good, terms.within(SLIPPED))


def _is_contested(manifold: Manifold, task: Task, anchor: Anchor, terms: Terms) -> Array:
    contested = jnp.zeros(len(terms.energy), bool)
    if search.has_windings(manifold):
        point = manifold.coordinates.decode(task.points.rows.T.astype(float))
        floor = partial(manifold.routes.floor, _anchors(anchor, task.points.groups), point)
        for route in range(1, manifold.routes.count):
            contested |= floor(jnp.full(len(contested), route)) ** 2 < terms.energy
    return contested & task.is_wanted


def add_up(plan: Tally, manifold: Manifold, task: Task, progress: Progress | None) -> Sums:
    """The sums of the finished rows of `progress`. Without it, of the closed form's logarithms."""
    anchor, counts, terms = manifold.anchor(task.centers.T), task.is_wanted, None
    if progress is not None:
        counts, terms = counts & ~(progress.unresolved | progress.contested), progress.terms
    wanted = task.points._replace(weights=task.points.weights * counts)
    resolution = points.resolution(manifold, task.centers)
    by_formula = partial(Stage(plan.precision, None, plan.tile).terms, limits=None)

    @jax.jit
    def on_tile(number: Array | int) -> Sums:
        some, found = tiles.cut((wanted, terms), number, plan.tile)
        if found is None:
            rows = some.rows.astype(float)
            found = compiling.tuned(by_formula, manifold, anchor, rows)
        owner = jnp.zeros(plan.tile, int) if some.groups is None else some.groups
        owners = Owners(owner, len(resolution))
        return plan.objective.tally(manifold, owners, some, found, resolution[owner])

    if plan.tile == (size := len(counts)):
        return on_tile(0)
    first = Sums.none_like(on_tile.eval_shape(0))
    return tiles.over(task.count, size, plan.tile, lambda n, old: old.merge(on_tile(n)), first)


def nearest(
    tile: int, manifold: Manifold, centers: Array, rows: Array, first: Array, old: Any
) -> tuple[Array, Array, Array]:
    """`pairwise.Nearest` in closed form, from the `old` one and the centres from number `first`."""
    anchors = manifold.anchor(manifold.coordinates.decode(centers.T))

    def on_tile(number: Array, found: Any) -> Any:
        point = manifold.coordinates.decode(tiles.cut(rows, number, tile).astype(float))

        def closer(place: Array, best: Any) -> Any:
            anchor = jax.tree.map(lambda part: part[..., place, None], anchors)
            energy = formula.terms_of(manifold, anchor, point, "float64").energy
            own = (first + place).astype(best[0].dtype), energy
            return *records.select_last(energy < best[1], own, best[:2]), best[2] & (energy >= 0)

        best = jax.lax.fori_loop(0, len(centers), closer, tiles.cut(found, number, tile))
        return tiles.paste(found, number, best)

    return tiles.over(len(rows), len(rows), tile, on_tile, tuple(old))
