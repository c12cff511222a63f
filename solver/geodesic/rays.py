"""Sheets of neighbouring geodesics on a surface, and the points that lie between them.

Rays that are sampled at equal times cut a surface into cells, as in wavefront construction (Vinje,
Iversen and Gjøystdal, 1993). A sample knows f = dist² and its gradient g. With the weights w that
interpolate a point a among the corners x of its cell, and ḡ = Σ w g,

    f(a) = Σ w (f + ½ (g + ḡ)·(a − x)),

which is exact for a quadratic.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from georce.geometry.backend import linalg
from georce.geometry.frechet import columns_of
from georce.geometry.manifold import Manifold
from georce.solver import records
from georce.solver.geodesic import kernel, shooting

# Points and cells are compared in parts of this many pairs, which stay in the cache.
PART_PAIRS = 2**18
# The error of f is the first share of its terms of second order, and the second of a cell's width².
OF_TERMS, OF_WIDTH = 0.25, 0.02


class Launch(NamedTuple):
    """An entry for each sheet."""

    center: np.ndarray
    reach: np.ndarray  # the length of its rays
    angles: np.ndarray  # at which they leave, in the frame; (sheets, rays)
    shift: np.ndarray  # a step from the centre to where they start


class Estimates(NamedTuple):
    """An entry for each point."""

    energy: np.ndarray
    error: np.ndarray  # of the energy
    V: np.ndarray
    along: np.ndarray  # its share of the way to the next sample
    across: np.ndarray  # and to the next ray
    width: np.ndarray  # of its cell, in steps from sample to sample


@dataclass(frozen=True)
class Sheets:
    """Arrays are (chart size, sheets, samples, rays), and sample 0 is the start."""

    reach: np.ndarray
    x: np.ndarray
    u: np.ndarray
    momentum: np.ndarray
    metric: np.ndarray  # with its entries on the first axis
    drift: np.ndarray  # the share by which L had changed, which shows the error of the integration
    first_momenta: np.ndarray  # in the frame; (2, sheets, rays)
    axes: np.ndarray  # the frame's two velocities; (chart size, 2, sheets)

    @classmethod
    def of(cls, manifold: Manifold, launch: Launch, samples: int, steps: int) -> "Sheets":
        """With so many `steps` of the integration for each sample."""
        (count, rays), reach = launch.angles.shape, launch.reach[:, None]
        anchor = manifold.anchor(columns_of(launch.center)[..., None])
        frame = manifold.frame(anchor)
        axes = frame.velocity(np.eye(2)[:, None].repeat(count, axis=1)).swapaxes(1, 2)
        u = np.einsum("ijs,jsr->isr", axes, [np.cos(launch.angles), np.sin(launch.angles)])
        x = manifold.origin(anchor) + np.einsum("ijs,sj->is", axes, launch.shift)[..., None] + 0 * u
        values, _, momentum = kernel.derivatives(manifold, anchor, x, -u)
        u, momentum = (each * (reach / np.sqrt(values)) for each in (u, momentum / -2))
        given = records.each(
            lambda part: np.broadcast_to(part, (len(part), count, rays)).reshape(len(part), -1),
            (anchor, x, u),
        )
        found = shooting.trajectories(manifold, *given, samples, steps)
        metric = found.metric.reshape(samples, -1, count * rays)

        def whole(first: np.ndarray, later: np.ndarray) -> np.ndarray:
            array = np.empty((len(first), count, samples + 1, rays))
            array[:, :, 0] = first.reshape(-1, count, rays)
            array[:, :, 1:] = later.reshape(samples, -1, count, rays).transpose(1, 2, 0, 3)
            return array

        momenta = np.einsum("sijn,sjn->sin", found.metric, found.u)
        speeds = np.sqrt((momenta * found.u).sum(axis=1, keepdims=True)) / reach.repeat(rays)
        later = found.x, found.u / speeds, momenta / speeds, metric, abs(speeds**2 - 1)
        arrays = map(whole, (x, u, momentum, metric[0], 0 * x[:1]), later)
        return cls(launch.reach, *arrays, frame.components(momentum), axes)  # type: ignore[call-arg]

    @property
    def samples(self) -> int:
        return self.x.shape[2] - 1

    def parting(self, width: float, widest: float) -> np.ndarray:
        """How far each two neighbouring rays run together, within that `Estimates.width`.

        They also part at the distance `widest`, and where only one of them has left the chart.
        """
        step, sides = self.reach[:, None] / self.samples, np.diff(self.x[:, :, 1:])
        squares = linalg.dot(
            linalg.outer(sides, sides).reshape(-1, *sides.shape[1:]), self.metric[:, :, 1:, 1:]
        )
        is_wide = squares > np.square(np.minimum(width * step[..., None], widest))
        is_wide |= np.diff(np.isfinite(self.x[0, :, 1:]))
        return np.where(is_wide.any(axis=1), is_wide.argmax(axis=1) * step, np.inf)

    def cells(self, points: np.ndarray) -> np.ndarray:
        """The sheet, sample, ray and point, for each of a sheet's `points` in each cell around it.

        A cell is two triangles, which leave no gap where rays bend sharply. One past a conjugate
        point is turned over, and holds none: no geodesic is shortest there.
        """
        x, points = self._projective(self.x, points)
        (count, _, rays), samples = x.shape[1:], self.samples
        early, late = x[:, :, :-1], x[:, :, 1:]
        kinds = [(early, late), *((each[..., :-1], late[..., 1:]) for each in (late, early))]
        lines = np.concatenate([_cross(*ends) for ends in kinds], axis=3).reshape(3, count, -1)
        lines, points = lines.transpose(1, 2, 0).astype("f", "C"), points.swapaxes(0, 1).astype("f")
        width = min(points.shape[2], max(PART_PAIRS // lines.shape[1], 1))
        height, found = max(PART_PAIRS // (lines.shape[1] * width), 1), []
        for top in range(0, count, height):
            for left in range(0, points.shape[2], width):
                sheets = slice(top, top + height)
                is_left = lines[sheets] @ points[sheets, :, left : left + width] >= 0
                is_left = is_left.reshape(len(is_left), samples, 3 * rays - 2, -1)
                of_rays, of_fronts, of_diagonals = np.split(is_left, [rays, 2 * rays - 1], axis=2)
                # Between booleans, a > b is "a and not b" in one pass.
                inside = (of_rays[:, :, :-1] & of_fronts) > of_diagonals
                inside[:, 1:] |= of_diagonals[:, 1:] > (of_rays[:, 1:, 1:] | of_fronts[:, :-1])
                places = np.unravel_index(np.flatnonzero(inside), inside.shape)
                found.append(np.array(places) + np.array([[top], [0], [0], [left]]))
        return np.concatenate(found, axis=1)

    def _projective(self, *positions: np.ndarray) -> list[np.ndarray]:
        """Homogeneous coordinates about each start, in which float32 can tell the sides of a line.

        A chart of three numbers is taken to be a cone over the surface.
        """
        start, columns = self.x[:, :, 0, 0], self.axes * self.reach
        if is_cone := len(start) == 3:
            columns = np.concatenate([columns, start[:, None]], axis=1)
            inverse = np.array([_cross(columns[:, i - 2], columns[:, i - 1]) for i in range(3)])
        else:
            (a, b), (c, d) = columns
            inverse = np.array([[d, -b], [-c, a]])
        inverse /= linalg.dot(inverse[0], columns[:, 0])
        found = []
        for x in positions:
            flat = x.reshape(*start.shape, -1) - (0 if is_cone else start[..., None])
            own = np.ones((3, *flat.shape[1:]))
            np.einsum("ijs,jsn->isn", inverse, flat, out=own[: len(start)])
            found.append(own.reshape(3, *x.shape[1:]))
        return found

    def corners(
        self, values: np.ndarray, sheet: np.ndarray, sample: np.ndarray, ray: np.ndarray
    ) -> np.ndarray:
        """(entries, 4, ...): the two of this sample, and then the two of the next."""
        samples, rays = values.shape[-2:]
        first = (sheet * samples + sample) * rays + ray
        places = first + np.array([0, 1, rays, rays + 1]).reshape(4, *[1] * first.ndim)
        return values.reshape(len(values), -1).take(places, axis=1)

    def at(
        self, sheet: np.ndarray, sample: np.ndarray, ray: np.ndarray, a: np.ndarray
    ) -> Estimates:
        """For the positions `a`, each from its own cell."""
        x, p = (self.corners(each, sheet, sample, ray) for each in (self.x, self.momentum))
        gaps, strides, reach = a[:, None] - x, x[:, 2:] - x[:, :2], self.reach[sheet]
        if len(x) == 3:
            offsets = linalg.dot(_cross(x[:, :2], x[:, 2:]), a[:, None])
        else:
            offsets = strides[0] * gaps[1, :2] - strides[1] * gaps[0, :2]
        across = offsets[0] / (offsets[0] - offsets[1])

        def between(pair: np.ndarray) -> np.ndarray:
            return pair[:, 0] + across * (pair[:, 1] - pair[:, 0])

        way = between(p[:, :2] + p[:, 2:])
        along = linalg.dot(way, between(gaps[:, :2])) / linalg.dot(way, between(strides))
        shares, times = (
            weights(along, across),
            (sample + np.array([[0], [0], [1], [1]])) / self.samples,
        )
        slopes = 2 * times * p
        own = linalg.dot(slopes, gaps)
        average = linalg.dot(np.einsum("ikn,kn->in", slopes, shares)[:, None], gaps)
        energy = np.maximum(linalg.dot(np.square(times * reach) + (own + average) / 2, shares), 0)

        side, metric = x[:, 3] - x[:, 2], self.metric[:, sheet, sample + 1, ray]
        square = linalg.dot(linalg.outer(side, side).reshape(metric.shape), metric)
        drift = self.corners(self.drift, sheet, sample, ray)[0].max(axis=0).clip(max=1)
        error = OF_TERMS / 2 * abs((own - average) * shares).sum(axis=0)
        error += OF_WIDTH * square + drift * energy
        first = self.first_momenta[:, sheet, ray + np.array([[0], [1]])]
        V = between(first)
        V *= between(linalg.norm(first)[None])[0] / linalg.norm(V) * np.sqrt(energy) / reach
        return Estimates(energy, error, V.T, along, across, np.sqrt(square) * self.samples / reach)


def weights(along: np.ndarray, across: np.ndarray) -> np.ndarray:
    """Of the four corners of a cell."""
    along, across = np.broadcast_arrays(along, across)
    pairs = np.array([1 - along, along])[:, None] * np.array([1 - across, across])
    return pairs.reshape(4, *along.shape)


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.array([a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)])
