"""Curves cut into unequal panels, on the host: one entry for each panel, curve after curve."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from georce.solver.quadrature import Rule

PANEL = Rule(12)
# The share of a curve that gives way when one of its ends is moved.
MOVING_PART = 0.4
_HALVES = np.stack([PANEL.interpolation((PANEL.times + half) / 2) for half in (0, 1)])


@dataclass(frozen=True)
class Mesh:
    curve: np.ndarray
    begin: np.ndarray
    width: np.ndarray
    u: np.ndarray  # (panels, chart size, nodes); NaN until the curve has been solved

    @classmethod
    def even(cls, curves: int, panels: int, chart_size: int) -> "Mesh":
        curve, place = np.divmod(np.arange(curves * panels), panels)
        u = np.full((len(curve), chart_size, PANEL.size), np.nan)
        return cls(curve, place / panels, np.full(len(curve), 1 / panels), u)

    @classmethod
    def joined(cls, curves: Iterable["Mesh"]) -> "Mesh":
        """The inverse of `apart`."""
        parts = zip(*((each.begin, each.width, each.u) for each in curves), strict=True)
        begin, width, u = map(np.concatenate, parts)
        return cls(np.cumsum(begin == 0) - 1, begin, width, u)

    def apart(self) -> np.ndarray:
        """A mesh for each curve."""
        curves = np.split(np.arange(len(self.curve)), self.firsts[1:])
        return np.array([self.take(panels) for panels in curves], object)

    def take(self, chosen: np.ndarray) -> "Mesh":
        return Mesh(self.curve[chosen], self.begin[chosen], self.width[chosen], self.u[chosen])

    @property
    def firsts(self) -> np.ndarray:
        """The position of each curve's first panel."""
        return np.flatnonzero(self.begin == 0)

    @property
    def counts(self) -> np.ndarray:
        return np.diff(self.firsts, append=len(self.curve))

    def halved(self, chosen: np.ndarray) -> "Mesh":
        """The same curves, with each of the chosen panels cut in two."""
        new, cut = self.take(np.arange(len(chosen)).repeat(1 + chosen)), chosen.repeat(1 + chosen)
        new.width[cut] /= 2
        second = np.flatnonzero(cut)[1::2]
        new.begin[second] += new.width[second]
        new.u[cut] = np.einsum("hqr,pmr->phmq", _HALVES, self.u[chosen]).reshape(new.u[cut].shape)
        return new

    def retimed(self, speed: np.ndarray) -> "Mesh":
        """The same paths, with each panel given time in proportion to its length.

        Steps are slow to do this for a winding curve, as they cannot slide it along itself.
        """
        lengths = self.width * speed
        width = lengths / np.add.reduceat(lengths, self.firsts).repeat(self.counts)
        before = np.cumsum(width) - width
        begin = before - before[self.firsts].repeat(self.counts)
        return Mesh(self.curve, begin, width, self.u * (self.width / width)[:, None, None])

    def lengthened(self, by: np.ndarray, at_end: bool = False) -> "Mesh":
        """With a vector added to each curve's chord. Only its first, or its last, part moves."""
        times = self.begin[:, None] + self.width[:, None] * PANEL.times
        ramp = np.maximum(1 - np.abs(times - at_end) / MOVING_PART, 0) ** 2
        areas = np.add.reduceat(self.width * (ramp * PANEL.weights).sum(axis=1), self.firsts)
        ramp /= areas[self.curve, None]
        return replace(self, u=self.u + by[self.curve, :, None] * ramp[:, None])

    def chords(self) -> np.ndarray:
        """From each curve's start to its end."""
        return np.add.reduceat(self._strides(), self.firsts)

    def offsets(self, times: np.ndarray) -> np.ndarray:
        """A single curve's positions at `times`, less its end's."""
        to_go = np.cumsum(self._strides()[::-1], axis=0)[::-1]
        at = np.searchsorted(self.begin, times, "right") - 1
        shares = PANEL.interpolation((times - self.begin[at]) / self.width[at], integrated=True)
        return self.width[at, None] * np.einsum("tq,tmq->tm", shares, self.u[at]) - to_go[at]

    def _strides(self) -> np.ndarray:
        return self.width[:, None] * np.einsum("pmq,q->pm", self.u, PANEL.weights)
