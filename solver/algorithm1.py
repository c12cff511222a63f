"""GEORCE-FM in memory: Algorithm 1 of Rygaard, Hauberg and Markvorsen, as one compiled loop.

The estimate y and the curves from all rows move together. Each step

1. shifts the kept curves by Δy, and relaxes them by GEORCE steps (`geodesic/kernel.py`);
2. adds up W, V and the energy, with their errors against a finer rule;
3. accepts y or backtracks, and takes the next Δy = W⁻¹V (`descent/steps.py`).

Several candidates, be they starts or groups, descend side by side. One whose curves need a finer
mesh is set aside, for `queries/descend.py` to refine.
"""

from functools import partial
from typing import Any, NamedTuple

from georce.geometry.backend import compiling, tiles
from georce.geometry.backend.arrays import Array, jax, jnp
from georce.geometry.manifold import Anchor
from georce.solver import points, records
from georce.solver.descent import errors, steps
from georce.solver.descent.candidates import Candidates, Goal
from georce.solver.descent.errors import Reading
from georce.solver.descent.sums import Owners, Sums
from georce.solver.geodesic.collocation import LogSolver
from georce.solver.geodesic.kernel import ROUNDING, Limits
from georce.solver.geodesic.mesh import Slots
from georce.solver.geodesic.orders import anchors
from georce.solver.geodesic.refinement import TURNS
from georce.solver.geodesic.terms import SAFETY
from georce.solver.protocol import Points

# Steps in one launch. Smooth problems take fewer.
MOST_STEPS = 32


class Plan(NamedTuple):
    """The static part of a launch."""

    solver: LogSolver
    tile: int
    lanes: int  # how many tiles run at once
    finest: float  # the accuracy that rounding allows


class Data(NamedTuple):
    """A slot for each panel of each curve. Its group is its candidate; first panels have weight."""

    points: Points
    slots: Slots
    count: Any  # the slots after these are never read


class Loop(NamedTuple):
    candidates: Candidates
    moving: Array
    deferred: Array  # whether it waits for a finer mesh
    accepted: Array  # whether its curves are those in `tried`
    kept: Any  # the curves to each centre
    tried: Any  # the curves to the last trial point
    steps: Array
    readings: Reading


def iterate(
    plan: Plan, goal: Goal, data: Data, candidates: Candidates, moving: Array, most: Array
) -> Loop:
    """Up to `most` steps. With `most` 0: one step, from curves that have just been refined."""

    def step(loop: Loop) -> Loop:
        old = loop.candidates
        sums, kept, tried = _sweep(plan, goal, data, loop, jnp.where(most > 0, TURNS, 1))
        deferred = loop.moving & _needs_refining(plan, goal, old, sums) & (most > 0)
        judged = loop.moving & ~deferred
        new, accepted = steps.update(goal, old, sums)
        new = records.select(judged, new, old)
        moving = judged & errors.standing(goal, new, checked=True).moving
        now = errors.reading(goal, new)
        readings = records.each(lambda log, row: log.at[loop.steps].set(row), loop.readings, now)
        marks = moving, loop.deferred | deferred, judged & accepted
        return Loop(new, *marks, kept, tried, loop.steps + judged.any(), readings)

    def goes_on(loop: Loop) -> Array:
        return loop.moving.any() & (loop.steps < jnp.maximum(most, 1))

    no, u = jnp.zeros_like(moving), data.slots.u
    readings = Reading(*jnp.zeros((len(Reading._fields), MOST_STEPS, len(moving))))
    first = Loop(candidates, moving, no, no, u, u, jnp.zeros((), int), readings)
    return jax.lax.while_loop(goes_on, step, first)


def _sweep(plan: Plan, goal: Goal, data: Data, loop: Loop, turns: Array) -> tuple[Sums, Any, Any]:
    """The sums at the trial points, tile by tile, and the curves before and after."""
    candidates, width = loop.candidates, plan.tile * plan.lanes
    anchor = goal.manifold.anchor(candidates.trial.T)
    resolution = points.resolution(goal.manifold, candidates.trial)
    accuracy = jnp.where(loop.moving, candidates.accuracy.clip(plan.finest), jnp.inf)
    solve = partial(compiling.tuned, tiles.abreast(partial(_solve, plan.solver), plan.lanes))

    def on_tile(number: Array, carry: tuple[Sums, Any, Any]) -> tuple[Sums, Any, Any]:
        sums, kept, tried = carry
        some, slots, u = tiles.cut((data.points, data.slots, (kept, tried)), number, width)
        owner = some.groups
        slots = slots._replace(u=jnp.where(loop.accepted[owner], u[1], u[0]))

        def solved() -> tuple[Sums, Any]:
            terms, u = solve((goal, anchor, turns), (some, accuracy[owner], slots))
            owners = Owners(owner, len(accuracy))
            new = goal.objective.tally(goal.manifold, owners, some, terms, resolution[owner])
            return sums.merge(new), u

        sums, new = jax.lax.cond(loop.moving[owner].any(), solved, lambda: (sums, slots.u))
        return sums, *tiles.paste((kept, tried), number, (slots.u, new))

    first = Sums.none_like(candidates.sums), loop.kept, loop.tried
    return jax.lax.fori_loop(0, -(-data.count // width), on_tile, first)


def _solve(solver: LogSolver, shared: tuple[Goal, Anchor, Array], tile: Any) -> Any:
    (goal, anchor, turns), (some, accuracy, slots) = shared, tile
    anchor = anchors(anchor, some.groups)
    return solver.solve(goal.manifold, anchor, some.rows, Limits(accuracy, turns), slots)[:2]


def _needs_refining(plan: Plan, goal: Goal, old: Candidates, sums: Sums) -> Array:
    """Whether the curves miss their accuracy, by more than they did on the finest mesh so far."""
    new, rounding = sums.averaged(), plan.finest / (ROUNDING * jnp.finfo(float).eps)
    allowed = old.accuracy.clip(plan.finest) * goal.objective.pull_scale(new)
    allowed += rounding * points.resolution(goal.manifold, old.trial) * new.stiffness
    allowed = jnp.where(old.shortfall > 0, jnp.maximum(allowed, 2 * old.sums.error), allowed)
    # A trial point that loses a curve has more likely left the chart, so it is first cut back.
    is_last_resort = ~old.evaluated | (old.shortfall > 0) | (old.rejections >= SAFETY)
    return jnp.where(new.failed_row > 0, is_last_resort, new.error > allowed)
