"""Curves cut into unequal panels, on the host, and their packing into the tiles of a program."""

from typing import NamedTuple

import numpy as np

from georce.geometry.backend import tiles
from georce.geometry.manifold import Manifold
from georce.solver import records
from georce.solver.geodesic.quadrature import Rule
from georce.solver.records import Numbers

# One such panel resolves nearly every curve of smooth data to the default tolerance.
PANEL = Rule(8)
# Panels in a tile, which a whole curve must fit into. Sums along curves cost the square of this,
# so the smallest that fits is taken.
TILES = (64, 256)
_HALVES = np.stack([PANEL.interpolation((PANEL.times + half) / 2) for half in (0, 1)])


class Spans(NamedTuple):
    """Where panels lie on their curves."""

    begin: Numbers
    width: Numbers
    before: Numbers  # how many panels of its curve precede it
    after: Numbers


class Slots(NamedTuple):
    """Panels as a program sees them. Without `spans` each is a whole curve, which is quicker."""

    is_real: Numbers  # and not padding
    route: Numbers
    u: Numbers
    spans: Spans | None


class Mesh(NamedTuple):
    """`counts` and `route` have an entry for each curve, and the rest for each panel, in order."""

    counts: np.ndarray
    route: np.ndarray  # along which it starts, if it starts afresh
    begin: np.ndarray
    width: np.ndarray
    u: np.ndarray  # (panels, chart size, nodes); NaN until the curve has been solved

    @classmethod
    def fresh(cls, route: np.ndarray, panels: int, chart_size: int) -> "Mesh":
        begin = np.tile(np.arange(panels) / panels, len(route))
        u = np.full((len(begin), chart_size, PANEL.size), np.nan)
        return cls(np.full(len(route), panels), route, begin, np.full(len(begin), 1 / panels), u)

    @property
    def firsts(self) -> np.ndarray:
        """The position of each curve's first panel."""
        return np.cumsum(self.counts) - self.counts

    @property
    def curve(self) -> np.ndarray:
        """The curve of each panel."""
        return np.arange(len(self.counts)).repeat(self.counts)

    @property
    def chords(self) -> np.ndarray:
        """From each curve's start to its end."""
        return np.add.reduceat(self._strides, self.firsts)

    @property
    def _strides(self) -> np.ndarray:
        return self.width[:, None] * (self.u @ PANEL.weights)

    def take(self, curves: np.ndarray) -> "Mesh":
        counts = self.counts[curves]
        panels = records.ranges(self.firsts[curves], self.counts[curves])
        return Mesh(
            counts, self.route[curves], self.begin[panels], self.width[panels], self.u[panels]
        )

    def put(self, curves: np.ndarray, new: "Mesh") -> "Mesh":
        order = np.arange(len(self.counts))
        if np.array_equal(curves, order):
            return new
        order[curves] = len(order) + np.arange(len(new.counts))
        return records.joined([self, new]).take(order)

    def halved(self, chosen: np.ndarray) -> "Mesh":
        """The same curves, with each of the chosen panels cut in two."""
        begin, width, u, cut = (
            each.repeat(1 + chosen, axis=0) for each in (self.begin, self.width, self.u, chosen)
        )
        width[cut] /= 2
        second = np.flatnonzero(cut)[1::2]
        begin[second] += width[second]
        u[cut] = np.einsum("hqr,pmr->phmq", _HALVES, self.u[chosen]).reshape(u[cut].shape)
        return Mesh(self.counts + np.add.reduceat(chosen, self.firsts), self.route, begin, width, u)

    def retimed(self, speed: np.ndarray) -> "Mesh":
        """The same paths, with each panel given time in proportion to its length.

        Steps are slow to do this for a winding curve, as they cannot slide it along itself.
        """
        lengths = self.width * speed
        width = lengths / np.add.reduceat(lengths, self.firsts).repeat(self.counts)
        before = np.cumsum(width) - width
        begin = before - before[self.firsts].repeat(self.counts)
        return self._replace(
            begin=begin, width=width, u=self.u * (self.width / width)[:, None, None]
        )

    def lengthened(self, by: np.ndarray) -> "Mesh":
        """With a vector added to each chord. The start moves, and the last two thirds stay."""
        ramp = np.maximum(1 - 3 * (self.begin[:, None] + self.width[:, None] * PANEL.times), 0) ** 2
        ramp /= np.add.reduceat(self.width * (ramp @ PANEL.weights), self.firsts)[self.curve, None]
        return self._replace(u=self.u + by[self.curve, :, None] * ramp[:, None])

    def offsets(self, times: np.ndarray) -> np.ndarray:
        """A single curve's positions at `times`, less its end's."""
        to_go = np.cumsum(self._strides[::-1], axis=0)[::-1]
        at = np.searchsorted(self.begin, times, "right") - 1
        shares = PANEL.interpolation((times - self.begin[at]) / self.width[at], integrated=True)
        return self.width[at, None] * np.einsum("tq,tmq->tm", shares, self.u[at]) - to_go[at]

    def packed(self, tile: int, is_cut: bool) -> tuple[Slots, np.ndarray]:
        """The panels in whole tiles, so that no curve straddles two, and the curve of each slot."""
        ends, first, pieces = np.cumsum(self.counts), 0, []
        while first < len(self.width):
            last = ends[np.searchsorted(ends, first + tile, "right") - 1]
            pieces.append((first, last))
            first = last
        firsts, lasts = np.array(pieces).T[:, :, None]
        wanted = firsts + np.arange(tile)
        panel, real = np.minimum(wanted, lasts - 1).ravel(), (wanted < lasts).ravel()
        curve = self.curve[panel]
        before, after = panel - self.firsts[curve], ends[curve] - 1 - panel
        spans = Spans(self.begin[panel], real * self.width[panel], real * before, real * after)
        return Slots(real, self.route[curve], self.u[panel], spans if is_cut else None), curve


def tile_sizes(manifold: Manifold) -> list[int]:
    """`TILES`, after a smaller size where long vectors or a network would overflow the cache."""
    smallest = tiles.tile_size(PANEL.size * manifold.node_size)
    return [smallest, *TILES] if 2 * smallest < TILES[0] else list(TILES)
