"""Adds up the terms of a batch: on the device, but for the few rows that were finished apart."""

from typing import Any, NamedTuple

import numpy as np

from georce.geometry.backend import compiling, tiles
from georce.geometry.backend.arrays import Array, jax, jnp
from georce.geometry.manifold import Manifold
from georce.solver import points, records
from georce.solver.descent.objectives import Objective
from georce.solver.descent.sums import Owners, Sums
from georce.solver.geodesic import orders
from georce.solver.geodesic.closed_form import ClosedForm
from georce.solver.geodesic.orders import Progress, Task
from georce.solver.geodesic.terms import Terms, Tolerances


class Totals(NamedTuple):
    sums: Sums
    resolution: Any  # at each centre
    block_V: Any  # for each block of the batch; zero if there are groups
    block_weights: Any


class Plan(NamedTuple):
    """The static part of a launch."""

    objective: Objective
    tile: int
    block_rows: int
    closed_form: ClosedForm | None
    profile: compiling.Profile


def plan(
    manifold: Manifold, objective: Objective, tolerances: Tolerances, block_rows: int, task: Task
) -> Plan:
    size = len(task.points.weights)
    if task.points.groups is not None:
        return Plan(objective, size, size, None, "scattering")
    tile = min(size, block_rows, tiles.tile_size(manifold.coordinates.width))
    closed_form = ClosedForm(tolerances.precision) if tolerances.closed_form else None
    return Plan(objective, tile, block_rows, closed_form, "optimised")


def on_device(plan: Plan, manifold: Manifold, task: Task, progress: Progress | None) -> Totals:
    """The compiled sums: of the finished rows of `progress`, or else by the closed form."""
    anchor, counts, terms = manifold.anchor(task.centers.T), orders.is_wanted(task), None
    if progress is not None:
        counts, terms = counts & ~(progress.unresolved | progress.contested), progress.terms
    wanted = task.points._replace(weights=task.points.weights * counts)
    resolution = points.resolution(manifold, task.centers)

    @jax.jit
    def on_tile(number: Array | int) -> Sums:
        some, found = tiles.cut((wanted, terms), number, plan.tile)
        if plan.closed_form is not None:
            rows = some.rows.astype(float)
            found = compiling.tuned(plan.closed_form.solve, manifold, anchor, rows).terms
        owner = jnp.zeros(plan.tile, int) if some.groups is None else some.groups
        owners = Owners(owner, len(resolution))
        return plan.objective.tally(manifold, owners, some, found, resolution[owner])

    def turn(number: Array, old: Totals) -> Totals:
        new, own = on_tile(number), jnp.arange(blocks) == number * plan.tile // plan.block_rows
        V, weights = old.block_V + own[:, None] * new.V, old.block_weights + own * new.weight
        return Totals(old.sums.merge(new), resolution, V, weights)

    blocks = -(-len(counts) // plan.block_rows)
    nothing = resolution, jnp.zeros((blocks, manifold.dim)), jnp.zeros(blocks)
    if wanted.groups is not None:
        return Totals(on_tile(0), *nothing)
    first = Totals(Sums.none_like(on_tile.eval_shape(0)), *nothing)
    return jax.lax.fori_loop(0, -(-task.count // plan.tile), turn, first)


@np.errstate(all="ignore")
def with_rows(
    plan: Plan, manifold: Manifold, task: Task, old: Totals | None, rows: np.ndarray, terms: Terms
) -> Totals:
    """`old`, if there is any, and the `terms` of these rows of the batch."""
    some, blocks = records.take(task.points, rows), -(-len(task.points.weights) // plan.block_rows)
    by_block = Owners(rows // plan.block_rows, blocks)
    V = by_block.total(some.weights, np.nan_to_num(terms.V).T)
    weights = by_block.total(some.weights, np.ones(len(rows)))
    owner = np.zeros(len(rows), int) if some.groups is None else some.groups
    order = np.argsort(owner, kind="stable")
    some, terms = records.take(some, order), records.take(terms, order)
    some, terms = records.transposed(some), records.transposed(terms)
    resolution = points.resolution(manifold, task.centers) if old is None else old.resolution
    owners = Owners(owner[order], len(resolution))
    sums = plan.objective.tally(manifold, owners, some, terms, resolution[owners.owner])
    if old is None:
        return Totals(sums, resolution, V, weights)
    return Totals(old.sums.merge(sums), resolution, old.block_V + V, old.block_weights + weights)
