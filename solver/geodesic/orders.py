"""Order adaptation on the device: a large batch goes up Gauss rules of rising order.

Each rule is one launch. It gathers the curves that the last one left, solves and checks them, and
marks those that need more. The few that outlast every rule go on to panels.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from georce.geometry.backend import compiling, device, tiles
from georce.geometry.backend.arrays import Array, jax, jnp
from georce.geometry.backend.linalg import keep
from georce.geometry.manifold import Anchor, Manifold
from georce.solver import records
from georce.solver.geodesic import refinement, search
from georce.solver.geodesic.closed_form import ClosedForm
from georce.solver.geodesic.collocation import Collocation, LogSolver
from georce.solver.geodesic.kernel import Limits
from georce.solver.geodesic.quadrature import Rule
from georce.solver.geodesic.refinement import Ends
from georce.solver.geodesic.terms import Terms, Tolerances
from georce.solver.protocol import Points
from georce.solver.records import Numbers

# Nodes of the rules. Six reach 1e-6 on most curves, and twelve on nearly all.
ORDERS = (6, 12)
# A batch of fewer tiles does not repay compiling more than one rule.
MANY_TILES = 16


class Task(NamedTuple):
    """A batch and its centres: one for all rows, or one for each group."""

    points: Points
    count: Any  # the rows after these are padding
    centers: Any
    active: Any  # whether each centre is wanted
    accuracy: Any
    turns: Any


class Progress(NamedTuple):
    terms: Terms
    unresolved: Array
    contested: Array  # whether another route might be shorter


class Outcome(NamedTuple):
    reduced: Any  # from the device; None if every row was done again
    rows: np.ndarray  # those that were left to panels or other routes
    terms: Terms | None  # theirs


class Stage(NamedTuple):
    """The static part of a launch."""

    solver: LogSolver
    tile: int


def task(points: Points, centers: np.ndarray, active: np.ndarray, tolerances: Tolerances) -> Task:
    count = len(points.weights) - np.argmax(points.weights[::-1] > 0)
    turns = 1 + (tolerances.steps or refinement.TURNS // 2)
    return Task(points, count, centers, active, np.float64(tolerances.attainable), np.int64(turns))


def solve(
    manifold: Manifold,
    on_host: Task,
    on_device: Task,
    tolerances: Tolerances,
    reduce: Callable[[Progress], Any],
) -> Outcome:
    """Runs the rules. Each makes one transfer out, with what `reduce` makes of its progress."""
    progress = None
    for stage in stages(manifold, tolerances, len(on_host.points.weights)):
        progress = device.launch(sub_iterations, stage, manifold, on_device, progress)
        marks = progress.unresolved, progress.contested, progress.terms.energy
        reduced, unresolved, contested, energy = device.download((reduce(progress), *marks))
        if not unresolved.any():
            break

    hard = unresolved | contested
    rows = np.flatnonzero(hard)
    if search.has_detours(manifold) and len(wanted := np.flatnonzero(is_wanted(on_host))):
        rows = np.union1d(rows, wanted[search.scouts(energy[wanted])])
    if not len(rows):
        return Outcome(reduced, rows, None)
    found = search.find(manifold, _ends(on_host, rows), tolerances)
    if not (found.mesh.route >= manifold.routes).any():
        return Outcome(reduced, rows[hard[rows]], records.take(found.terms, hard[rows]))
    # A detour has won, so any curve may have one.
    if len(rows) < len(wanted):
        found = search.find(manifold, _ends(on_host, wanted), tolerances)
    return Outcome(None, wanted, found.terms)


def is_wanted(task: Task) -> Numbers:
    groups = task.points.groups
    return (task.points.weights > 0) & (task.active if groups is None else task.active[groups])


def anchors(anchor: Anchor, groups: Array | None) -> Anchor:
    """Each row's anchor, from those of the centres."""
    return anchor if groups is None else keep(jax.tree.map(lambda part: part[..., groups], anchor))


def _ends(task: Task, rows: np.ndarray) -> Ends:
    groups = np.zeros_like(rows) if task.points.groups is None else task.points.groups[rows]
    return Ends(task.centers[groups], task.points.rows[rows])


def stages(manifold: Manifold, tolerances: Tolerances, size: int) -> list[Stage]:
    if tolerances.closed_form:
        tile = min(size, tiles.tile_size(manifold.coordinates.width))
        return [Stage(ClosedForm(tolerances.precision), tile)]
    is_large = size >= MANY_TILES * tiles.tile_size(manifold.node_size * ORDERS[0])
    first = min(tolerances.nodes or ORDERS[0], ORDERS[-1])
    more = [nodes for nodes in ORDERS if nodes > first and is_large and not manifold.costly_metric]
    return [
        Stage(
            Collocation(tolerances.precision, Rule(nodes), from_chords=nodes < ORDERS[-1]),
            min(size, tiles.tile_size(manifold.node_size * nodes)),
        )
        for nodes in (first, *more)
    ]


def sub_iterations(stage: Stage, manifold: Manifold, task: Task, old: Progress | None) -> Progress:
    """The compiled program: one rule, for the curves that `old` left unresolved."""
    points, tile, size = task.points, stage.tile, len(task.points.weights)
    anchor = manifold.anchor(task.centers.T)
    due = is_wanted(task) if old is None else old.unresolved
    in_place = old is None and points.groups is None
    queue = jnp.cumsum(due.astype(int))
    count = task.count if in_place else queue[-1]
    limits = Limits(task.accuracy, task.turns)

    def gathered(number: Array | int) -> Points:
        if in_place:
            return tiles.cut(points, number, tile)
        places = jnp.searchsorted(
            queue, jnp.minimum(number * tile + jnp.arange(1, tile + 1), count)
        )
        return tiles.cut(records.each(lambda array: array[places], points), 0, tile)

    @jax.jit
    def solved(manifold: Manifold, anchor: Anchor, some: Points, limits: Limits) -> Terms:
        given = anchors(anchor, some.groups), some.rows.astype(float), limits, None
        return compiling.tuned(stage.solver.solve, manifold, *given).terms

    def turn(number: Array, terms: Terms) -> Terms:
        return tiles.paste(terms, number, solved(manifold, anchor, gathered(number), limits))

    terms = tiles.unfilled(solved.eval_shape(manifold, anchor, gathered(0), limits), size)
    terms = jax.lax.fori_loop(0, -(-count // tile), turn, terms)
    if not in_place:
        terms = records.each(lambda array: array[jnp.maximum(queue - 1, 0)], terms)
    if old is not None:
        terms = records.select(due, terms, old.terms)
    unresolved = due & ~terms.within(task.accuracy) & isinstance(stage.solver, Collocation)
    return Progress(terms, unresolved, _is_contested(manifold, task, anchor, terms))


def _is_contested(manifold: Manifold, task: Task, anchor: Anchor, terms: Terms) -> Array:
    contested = jnp.zeros(len(terms.energy), bool)
    if search.has_windings(manifold):
        point = manifold.coordinates.decode(task.points.rows.T.astype(float))
        floor = partial(manifold.route_floor, anchors(anchor, task.points.groups), point)
        for route in range(1, manifold.routes):
            contested |= floor(jnp.full(len(contested), route)) ** 2 < terms.energy
    return contested & is_wanted(task)
