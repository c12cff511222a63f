"""Solves the curves that no single rule resolves, halving their panels where the error arises."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import jax
import numpy as np

from georce.geometry.backend import tiles
from georce.geometry.manifold import Manifold
from georce.solver import attempt
from georce.solver.attempt import ITERATION_SHARE, Limits
from georce.solver.effort import Effort, Ends, Found
from georce.solver.mesh import PANEL, Mesh

# Panels in a tile, which a curve must fit into. A size is compiled only if it is needed. The first
# keeps long vectors in the cache, and is for charts of at least this size.
SMALL_TILE, USUAL_TILE, LARGEST_TILE, LONG_VECTOR = 16, 64, 256, 16
# A curve has fewer panels if they are a network's, or would take more numbers than this.
MOST_PANELS_IF_COSTLY, LARGEST_CURVE = 8, 2**26
# A rough search refines a curve, up to this many panels, while it is wrong by this share.
MOST_PANELS_IF_ROUGH, USELESS = 32, 0.3
# Meshes that are tried for one curve, and the steps on each. The few curves that outlast the first
# turns are ill-conditioned, and get more.
MOST_TURNS, STEPS, FIRST_TURNS, LATE_STEPS = 24, 50, 10, 150
# One turn stretches or shrinks a panel's time by no more than this factor.
MOST_RETIMING = 4
# The iteration aims for the square of the last mesh's relative error, but at least for this.
LOOSEST = 1e-2
# A curve whose energy changes by this share under the finer rule has slipped between the nodes.
SLIPPED = 0.01
# Panels are halved if their defect is within this share of their curve's worst.
NEAR_THE_WORST = 1e-3
# A curve whose error has not halved while its panels grew by this factor has met a kink or a wall.
PATIENCE = 16
# Curves are refined in groups, so that their panels take about this many numbers at first.
GROUP_NUMBERS = 2**20


def refine(geometry: Manifold, ends: Ends, effort: Effort, panels: int) -> Found:
    """Starts with this many equal panels on each curve."""
    panels = min(panels, _most_panels(geometry, effort))
    size, parts = max(1, GROUP_NUMBERS // (panels * PANEL.size * geometry.chart_size)), []
    for start in range(0, len(ends.rows), size):
        group = ends.take(slice(start, start + size))
        mesh = Mesh.even(len(group.rows), panels, geometry.chart_size)
        parts.append(resume(geometry, group, effort, mesh, LOOSEST))
    return Found.joined(parts)


def resume(geometry: Manifold, ends: Ends, effort: Effort, mesh: Mesh, aim: float = 0) -> Found:
    """Starts from the curves of `mesh`. `aim` loosens the first iteration's accuracy."""
    count, most = len(ends.rows), _most_panels(geometry, effort)
    aims, wobble = np.full(count, aim, float), np.zeros(count)
    record, panels_at_record = np.full(count, np.inf), np.ones(count)
    for turn in range(MOST_TURNS):
        firsts, counts = mesh.firsts, mesh.counts
        curves, lasts = mesh.curve[firsts], firsts + counts - 1
        accuracy = ITERATION_SHARE * np.maximum(aims, effort.accuracy)
        steps = STEPS if turn < FIRST_TURNS or geometry.costly_metric else LATE_STEPS
        results, details = _solve(geometry, ends, mesh, accuracy, effort, steps)
        meshes = replace(mesh, u=details.u).apart() if effort.meshes else np.zeros((len(curves), 0))
        found = Found._make(
            (*(part[lasts] for part in results), ends.routes[curves], counts > 1, meshes)
        )
        if turn == 0:
            best = found.take(curves)
        better = best.improve(curves, found)
        wobble[curves[better]] = details.wobble[lasts[better]]

        share = np.nan_to_num(found.error / np.sqrt(found.energy + 1e-300), nan=1)
        aims[curves] = np.minimum(LOOSEST, share**2)
        gained = share < record[curves] / 2
        record[curves[gained]], panels_at_record[curves[gained]] = share[gained], counts[gained]
        stalled = counts > PATIENCE * panels_at_record[curves]
        done = found.within(effort.accuracy)
        done |= (share <= USELESS) & (stalled | (effort.rough and turn > 0))

        mesh, halve = _reviewed(mesh, details, found.energy)
        done |= counts + np.add.reduceat(halve, firsts) > most
        going = ~done.repeat(counts)
        if not going.any():
            break
        mesh = mesh.take(going).halved(halve[going])

    # The estimates assume a smooth metric. Where they never settled, the wobble is a floor.
    unresolved = ~best.within(effort.accuracy)
    best.error[unresolved] = np.maximum(best.error, wobble)[unresolved]
    best.energy[~np.isfinite(best.error + best.energy)] = np.nan
    return best


def _reviewed(mesh: Mesh, details: Any, energy: np.ndarray) -> tuple[Mesh, np.ndarray]:
    """The curves that the next turn starts from, and which of their panels to halve first."""
    energy = energy.repeat(mesh.counts)
    # A curve that slipped between the nodes goes back to where it was, on a finer mesh.
    sound = details.mismatch <= SLIPPED * energy
    mesh = replace(mesh, u=np.where(sound[:, None, None], details.u, mesh.u))
    pace = np.ones(len(energy))
    np.divide(details.speed, np.sqrt(energy), out=pace, where=sound & (energy > 0))
    only_steps = sound & (details.unfinished > 4 * details.coarseness)
    halve = _worst(mesh, details.defect, ~sound) & ~only_steps
    return mesh.retimed(np.clip(pace, 1 / MOST_RETIMING, MOST_RETIMING)), halve


def _worst(mesh: Mesh, defect: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """The panels to halve. On a `lost` curve the trouble may really be next door."""
    defect = np.nan_to_num(mesh.width * defect, nan=np.inf, posinf=np.inf)
    worst = np.maximum.reduceat(defect, mesh.firsts).repeat(mesh.counts)
    chosen = defect >= NEAR_THE_WORST * worst
    spreads, joined = chosen & lost, mesh.begin[1:] > 0
    chosen[1:] |= spreads[:-1] & joined
    chosen[:-1] |= spreads[1:] & joined
    return chosen


def _most_panels(geometry: Manifold, effort: Effort) -> int:
    most = MOST_PANELS_IF_ROUGH if effort.rough else LARGEST_TILE
    most = MOST_PANELS_IF_COSTLY if geometry.costly_metric else most
    most = min(most, effort.most_panels or most)
    return max(1, min(most, LARGEST_CURVE // (PANEL.size * geometry.node_size)))


def _tile_sizes(geometry: Manifold) -> list[int]:
    largest, sizes = _most_panels(geometry, Effort(False, 0)), [USUAL_TILE]
    if geometry.costly_metric:
        sizes = [tiles.tile_size(PANEL.size * geometry.node_size)]
    elif geometry.chart_size >= LONG_VECTOR:
        sizes = [SMALL_TILE, USUAL_TILE]
    return [*(size for size in sizes if size < largest), largest]


def _solve(
    geometry: Manifold, ends: Ends, mesh: Mesh, accuracy: np.ndarray, effort: Effort, steps: int
) -> tuple[Any, Any]:
    """An `Attempt` and its `Details`, as NumPy arrays with an entry for each panel."""
    numbers, counts = PANEL.size * geometry.node_size, mesh.counts
    before = np.arange(len(mesh.curve)) - mesh.firsts.repeat(counts)
    neighbours = np.c_[before, counts.repeat(counts) - 1 - before]
    spans = np.c_[mesh.begin, mesh.width]
    arrays = [*ends.take(mesh.curve), spans, neighbours, mesh.u, accuracy[mesh.curve]]
    parts, order = [], []
    for smaller, tile in pairwise([0, *_tile_sizes(geometry)]):
        if not (fits := (smaller < counts) & (counts <= tile)).any():
            continue
        chosen = np.flatnonzero(fits.repeat(counts))
        slots = _pack(counts[fits], tile).repeat(counts[fits]) + before[chosen]
        packed = [_spread(array[chosen], slots, tile) for array in arrays]
        hasty = effort.hasty and tiles.is_small(len(chosen), numbers)
        options = (PANEL, effort.precision)
        limits = Limits(geometry, 0.0, steps, 0)
        found = tiles.run(
            attempt.solve_panels, limits, packed, numbers, *options, hasty=hasty, tile=tile
        )
        parts.append(jax.tree.map(lambda each, slots=slots: each[slots], found))
        order.append(chosen)
    places = np.argsort(np.concatenate(order))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[places], *parts)


def _pack(counts: np.ndarray, tile: int) -> np.ndarray:
    """The first slot of each curve, such that none straddles two tiles."""
    slots, free = np.empty_like(counts), 0
    for curve in np.argsort(-counts, kind="stable"):
        if free % tile + counts[curve] > tile:
            free += -free % tile
        slots[curve], free = free, free + counts[curve]
    return slots


def _spread(array: np.ndarray, slots: np.ndarray, tile: int) -> np.ndarray:
    """An empty slot holds a curve of one panel without width, which is given up at once."""
    spread = np.zeros(((slots.max() // tile + 1) * tile, *array.shape[1:]), array.dtype)
    spread[slots] = array
    return spread
