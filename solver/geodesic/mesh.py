"""Curves cut into unequal panels, and those that Algorithm 1 keeps from step to step."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from georce.solver import records
from georce.solver.geodesic.quadrature import Panels, Quadrature, Rule

# One such panel resolves nearly every curve of smooth data to the default tolerance.
PANEL = Rule(8)
# A panel keeps this share of its curve's time, so that rounding leaves it a beginning of its own.
NARROWEST = 1e-11
_HALVES = np.stack([PANEL.interpolation((PANEL.times + half) / 2) for half in (0, 1)])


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
    def is_unsolved(self) -> np.ndarray:
        """Which curves are yet to be started."""
        return np.isnan(self.u[self.firsts, 0, 0])

    @property
    def is_hard(self) -> np.ndarray:
        """Which curves took another route than the first, or more panels than a long plain one."""
        return (self.counts > 2) | (self.route > 0)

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

    def take(self, curves: np.ndarray | slice) -> "Mesh":
        if len(self.width) == len(self.counts):
            return records.take(self, curves)
        counts = self.counts[curves]
        panels = records.ranges(self.firsts[curves], counts)
        return Mesh(counts, self.route[curves], *records.take(self[2:], panels))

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
        lengths = np.maximum(lengths, NARROWEST * np.add.reduceat(lengths, self.firsts)[self.curve])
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

    @property
    def rule(self) -> Quadrature:
        """Whole curves need no sums across panels, which is quicker."""
        is_whole = len(self.width) == len(self.counts)
        return PANEL if is_whole else Panels(PANEL, self.begin, self.width, self.counts)

    def parts(self, panels: int) -> list[slice]:
        """The curves, in runs of about so many panels."""
        run = self.firsts // max(panels, 1)
        edges = [0, *(np.flatnonzero(np.diff(run)) + 1).tolist(), len(run)]
        return [slice(*pair) for pair in pairwise(edges)]


class KeptCurves(NamedTuple):
    """By their candidates' serial numbers, and then by row. Only rows with weight have one."""

    serial: np.ndarray
    mesh: Mesh

    def into(self, fresh: Mesh, serial: np.ndarray) -> Mesh:
        """`fresh`, with the curves that are kept for any of its candidates, by their `serial`."""
        if np.array_equal(serial, self.serial):
            return self.mesh
        kept = np.flatnonzero(np.isin(serial, self.serial))
        kept = kept[np.argsort(serial[kept], kind="stable")]
        return fresh.put(kept, self.mesh.take(np.isin(self.serial, serial)))

    def only(self, serials: np.ndarray) -> "KeptCurves":
        chosen = np.isin(self.serial, serials)
        return self if chosen.all() else KeptCurves(self.serial[chosen], self.mesh.take(chosen))


def keep(old: KeptCurves | None, serial: np.ndarray, mesh: Mesh) -> KeptCurves:
    """`old`, with `mesh` for the candidates whose `serial` it has."""
    if old is not None and not np.array_equal(serial, old.serial):
        others = ~np.isin(old.serial, serial)
        serial, mesh = (
            np.r_[old.serial[others], serial],
            records.joined([old.mesh.take(others), mesh]),
        )
    if (serial[1:] >= serial[:-1]).all():
        return KeptCurves(serial, mesh)
    order = np.argsort(serial, kind="stable")
    return KeptCurves(serial[order], mesh.take(order))
