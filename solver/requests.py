"""The questions that a worker answers about its rows. No answer grows with the number of rows."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from georce.geometry.manifold import Manifold
from georce.solver import following, geodesics
from georce.solver.effort import Effort, Found
from georce.solver.protocol import Arrays
from georce.solver.sums import SAME_DISTANCE
from georce.solver.tangents import logarithms

# Centres are taken in slabs, so that their curves hold no more than this many numbers.
SLAB_NUMBERS = 2**22
# From this many numbers in a batch, each centre is worth a call of its own.
NUMBERS_WORTH_A_CALL = 2**14
OUTLIERS = 10


class Points(NamedTuple):
    """Rows with positive weight."""

    rows: np.ndarray
    weights: np.ndarray
    groups: np.ndarray | None
    numbers: np.ndarray  # positions in the input

    def take(self, chosen: np.ndarray) -> "Points":
        groups = None if self.groups is None else self.groups[chosen]
        return Points(
            self.rows.take(chosen, axis=0), self.weights[chosen], groups, self.numbers[chosen]
        )


class Selection(NamedTuple):
    """Which rows of its blocks a batch means."""

    slices: int = 1  # above 1, a batch numbers equal slices of blocks instead of whole blocks
    size: int | None = None  # thins the rows to a weighted random sample of this size
    seed: int = 0


@dataclass(frozen=True)
class Request:
    selection: Selection

    def answer(self, geometry: Manifold, points: Points) -> Arrays:
        raise NotImplementedError


def thin(points: Points, size: int, seed: list[int]) -> Points:
    """Priority sampling: heavy rows always stay, and weighted sums remain unbiased."""
    if len(points.rows) <= size:
        return points
    priority = points.weights / (1 - np.random.default_rng(seed).random(len(points.rows)))
    threshold = np.partition(priority, -size - 1)[-size - 1]
    sample = points.take(np.flatnonzero(priority > threshold))
    return sample._replace(weights=np.maximum(sample.weights, threshold))


@dataclass(frozen=True)
class Seeds(Request):
    """For each of `groups`, `count` of its rows, drawn in proportion to their weight."""

    groups: np.ndarray
    count: int
    seed: int

    def answer(self, geometry: Manifold, points: Points) -> Arrays:
        seeds = np.zeros((len(self.groups), self.count, 1, 1 + geometry.coordinates.width))
        places, rows = _pair(self.groups, points)
        random = np.random.default_rng([self.seed, self.count, *points.numbers[:1]])
        for draw in range(self.count):
            keys = points.weights[rows] / random.standard_exponential(len(rows))
            best = _largest(keys, places, len(self.groups))
            winners = np.flatnonzero(keys == best[places])
            seeds[places[winners], draw, 0] = np.c_[keys[winners], points.rows[rows[winners]]]
        return {"top_seeds": seeds}


@dataclass(frozen=True)
class Pull(Request):
    """W̃, Ṽ and the energy at each centre, over the rows of that centre's group.

    The curves are anchored at the centre, which is the origin of its own frame, so that
    Ṽ = W̃·0 − ½ Σ w λ. For a median, rows are reweighted by their distance; those within
    `resting` of the centre have no direction, and are counted apart.
    """

    centers: np.ndarray
    groups: np.ndarray
    effort: Effort
    resting: np.ndarray | None = None
    block_rows: int | None = None  # asks for the scatter between blocks, from which error follows
    trails: np.ndarray | None = None  # for each centre: see `following`

    def answer(self, geometry: Manifold, points: Points) -> Arrays:
        plain = points.groups is None and self.resting is None and not self.block_rows
        if plain and self.effort.closed_form and points.rows.size >= NUMBERS_WORTH_A_CALL:
            parts = [
                self._in_one_call(geometry, place, points) for place in range(len(self.groups))
            ]
        else:
            parts = [self._sum(*slab) for slab in self._slabs(geometry, points)]
        return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}

    def _in_one_call(self, geometry: Manifold, place: int, points: Points) -> Arrays:
        slab, places = slice(place, place + 1), np.zeros(len(points.rows), int)
        found, V = geodesics.weighted_log(
            geometry, self.centers[slab], points.rows, points.weights, self.effort.precision
        )
        return self._sum(slab, places, points, found) | {"V": V}

    def _slabs(
        self, geometry: Manifold, points: Points
    ) -> Iterator[tuple[slice, np.ndarray, Points, Found]]:
        """For some centres at a time: each curve's place among them, its row, and its result."""
        numbers, effort = max(points.rows.size, 1), self.effort
        if not isinstance(self, Moments) and len(self.groups) == 1 and self.resting is None:
            effort = effort._replace(on_average=bool((points.weights == points.weights[:1]).all()))
        size = max(1, SLAB_NUMBERS // numbers)
        distinct = 1 + int(np.count_nonzero(np.diff(self.groups)))
        if points.groups is not None:
            size *= distinct
        elif self.effort.closed_form and numbers >= NUMBERS_WORTH_A_CALL:
            size = 1
        for start in range(0, len(self.groups), size):
            slab = slice(start, start + size)
            centers = self.centers[slab]
            if points.groups is None and len(centers) == 1:
                places, paired = np.zeros(len(points.rows), int), points
                if numbers < NUMBERS_WORTH_A_CALL:
                    centers = centers[places]
            else:
                places, rows = _pair(self.groups[slab], points)
                in_order = distinct == len(self.groups) and len(rows) == len(points.rows)
                paired, centers = (
                    points if in_order else points.take(rows),
                    centers.take(places, axis=0),
                )
            if self.trails is not None and np.isfinite(self.trails[slab]).any():
                found = _follow(
                    geometry, self.trails[slab], self.centers[slab], places, paired, effort
                )
            else:
                found = geodesics.find(geometry, centers, paired.rows, effort)
            yield slab, places, paired, found

    def _sum(self, slab: slice, places: np.ndarray, points: Points, found: Found) -> Arrays:
        count = len(self.groups[slab])
        failed = ~np.isfinite(found.energy)
        sums = {"max_failed_row": np.zeros(count)}
        if failed.any():
            sums["max_failed_row"] = _largest(points.numbers[failed] + 1.0, places[failed], count)
            # The centre will be rejected; zeros only keep its sums finite.
            found = Found(*(np.nan_to_num(part, posinf=0, neginf=0) for part in found))
        weights, distance = points.weights, np.sqrt(found.energy)
        sums["weight"] = _add_up(weights, None, places, count)
        sums["energy"] = _add_up(weights, found.energy, places, count)
        sums["max_distance"] = _largest(distance, places, count)
        if self.resting is not None:
            moving = distance > self.resting[slab][places]
            sums["distance"] = _add_up(weights, distance, places, count)
            sums["resting"] = _add_up(weights * ~moving, None, places, count)
            sums["nearest"] = _nearest(
                np.where(moving, distance, np.inf), places, count, points, found
            )
            weights = weights * moving / np.where(moving, distance, 1)
        for key, values in {
            "W": found.W,
            "V": found.pull,
            "error": found.error,
            "slack": found.slack,
        }.items():
            sums[key] = _add_up(weights, values, places, count)
        if not self.effort.closed_form:
            sums["refined"] = _add_up(points.weights * found.refined, None, places, count)
        if self.block_rows:
            blocks = np.unique(points.numbers // self.block_rows, return_inverse=True)[1]
            totals = _add_up(weights, found.pull, blocks, blocks.max(initial=0) + 1)
            masses = _add_up(weights, None, blocks, len(totals))
            sums["block_VV"] = np.square(totals).sum()[None]
            sums["block_wV"] = (masses[:, None] * totals).sum(axis=0)[None]
            sums["block_ww"] = np.square(masses).sum()[None]
        return sums


@dataclass(frozen=True)
class Moments(Pull):
    """`Pull` at one centre for each group, with what the statistics need beside it."""

    tangent_covariance: bool = False
    score_covariance: bool = False
    per_point: bool = False

    def answer(self, geometry: Manifold, points: Points) -> Arrays:
        ((slab, places, paired, found),) = self._slabs(geometry, points)
        sums, count = self._sum(slab, places, paired, found), len(self.groups)
        weights, distance = paired.weights, np.sqrt(found.energy)
        if self.score_covariance:
            scores = found.pull * weights[:, None]
            if self.resting is not None:
                scores = (
                    scores / np.where(distance > self.resting[places], distance, np.inf)[:, None]
                )
            sums["scores"] = _outer(scores, places, count)
            sums["weight_squared"] = _add_up(weights, weights, places, count)
        if self.tangent_covariance or self.per_point:
            steps = logarithms(geometry, self.centers[places], found)
        if self.tangent_covariance:
            sums["tangents"] = _outer(steps * np.sqrt(weights)[:, None], places, count)
        if self.per_point:
            farthest = np.argsort(-np.nan_to_num(distance), kind="stable")[:OUTLIERS]
            sums["top_outliers"] = np.full((OUTLIERS, 2), -1.0)
            sums["top_outliers"][: len(farthest)] = np.c_[distance, paired.numbers][farthest]
            # The worker writes these out, and removes them from the answer.
            sums |= {"row_numbers": paired.numbers, "row_distances": distance}
            sums |= {"row_places": places, "row_steps": steps}
        return sums


def _follow(
    geometry: Manifold,
    trails: np.ndarray,
    centers: np.ndarray,
    places: np.ndarray,
    points: Points,
    effort: Effort,
) -> Found:
    """Each row's geodesic to the centre at its place, along that centre's trail if it has one."""
    followed = np.isfinite(trails[:, 0, 0])
    order, parts = [], []
    if len(plain := np.flatnonzero(~followed[places])) or not len(places):
        order.append(plain)
        parts.append(geodesics.find(geometry, centers[places[plain]], points.rows[plain], effort))
    for place in np.intersect1d(np.flatnonzero(followed), places):
        order.append(np.flatnonzero(places == place))
        trail = trails[place, np.isfinite(trails[place, :, 0])]
        parts.append(
            following.find(geometry, trail, centers[place], points.rows[order[-1]], effort)
        )
    return Found.joined(parts).take(np.argsort(np.concatenate(order)))


def _pair(groups: np.ndarray, points: Points) -> tuple[np.ndarray, np.ndarray]:
    """Every (position in the sorted `groups`, row) that belong together."""
    n = len(points.rows)
    if points.groups is None:
        return np.repeat(np.arange(len(groups)), n), np.tile(np.arange(n), len(groups))
    if (
        len(groups) == groups[-1] + 1 > points.groups.max(initial=0)
        and (np.diff(groups) == 1).all()
    ):
        return points.groups.astype(np.intp), np.arange(n)
    sizes = np.bincount(groups, minlength=points.groups.max(initial=0) + 1)
    firsts, repeats = np.cumsum(sizes) - sizes, sizes[points.groups]
    if sizes.max() == 1:
        rows = np.flatnonzero(repeats)
        return firsts[points.groups[rows]], rows
    rows = np.repeat(np.arange(n), repeats)
    within = np.arange(len(rows)) - (np.cumsum(repeats) - repeats)[rows]
    return firsts[points.groups[rows]] + within, rows


def _add_up(
    weights: np.ndarray, values: np.ndarray | None, places: np.ndarray, count: int
) -> np.ndarray:
    """Σ w·value at each place. It avoids BLAS, whose sums depend on the number of threads."""
    if values is None:
        return (
            weights.sum()[None] if count == 1 else np.bincount(places, weights, count).astype(float)
        )
    if values.ndim == 1:
        if count == 1:
            return np.einsum("n,n->", weights, values)[None]
        return _add_up(weights * values, None, places, count)
    width = values.shape[1]
    if 0 < width <= 4:
        return np.stack([_add_up(weights, column, places, count) for column in values.T], axis=1)
    if count == 1:
        return np.einsum("n,nd->d", weights, values)[None]
    cells = (places[:, None] * width + np.arange(width)).ravel()
    flat = (weights[:, None] * values).ravel()
    return _add_up(flat, None, cells, count * width).reshape(count, width)


def _largest(values: np.ndarray, places: np.ndarray, count: int) -> np.ndarray:
    if count == 1:
        return values.max(initial=0)[None]
    largest = np.zeros(count)
    np.maximum.at(largest, places, values)
    return largest


def _outer(vectors: np.ndarray, places: np.ndarray, count: int) -> np.ndarray:
    """Σ v vᵀ at each place."""
    if count == 1:
        return (vectors.T @ vectors)[None]
    return np.stack([_add_up(column, vectors, places, count) for column in vectors.T], axis=1)


def _nearest(
    distance: np.ndarray, places: np.ndarray, count: int, points: Points, found: Found
) -> np.ndarray:
    """At each place, the nearest row's distance, its copies' weight, its pull and the row."""
    nearest = np.zeros((count, 2 + found.pull.shape[1] + points.rows.shape[1]))
    nearest[:, 0] = np.inf
    np.minimum.at(nearest[:, 0], places, distance)
    tied = np.flatnonzero(distance < nearest[places, 0] * (1 + SAME_DISTANCE))
    nearest[places[tied], 2:] = np.c_[found.pull[tied], points.rows[tied]]
    copies = tied[(points.rows[tied] == nearest[places[tied], -points.rows.shape[1] :]).all(axis=1)]
    nearest[:, 1] = np.bincount(places[copies], points.weights[copies], count)
    return nearest
