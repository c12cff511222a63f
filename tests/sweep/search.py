"""The minima of a family's objective, by plain descent from many starts."""

from typing import NamedTuple

import numpy as np

TRIED_POINTS, POLISHED_POINTS, MOST_STEPS = 16, 3, 400


class Minimum(NamedTuple):
    point: np.ndarray
    value: float
    is_reached: bool


class Objective(NamedTuple):
    family: object
    points: np.ndarray
    weights: np.ndarray  # they add up to 1
    power: int

    def distances(self, y):
        return np.linalg.norm(self.family.log(y, self.points), axis=1)

    def value(self, y):
        return self.weights @ self.distances(y) ** self.power

    def gap(self, a, b):
        return np.linalg.norm(self.family.log(a, b[None]))

    def polished(self, y, within):
        y, is_reached = (self._mean if self.power == 2 else self._median)(y, within)
        return Minimum(y, self.value(y), is_reached)

    def lowest(self, random, y, spread):
        """From the best few of some rows, and of some points near `y` and far from it."""
        near = [self.family.scatter(random, y, 4, share * spread) for share in (0.03, 0.3, 1)]
        tried = [*np.concatenate(near), *random.permutation(self.points)[:TRIED_POINTS]]
        starts = sorted(tried, key=self.value)[: 3 * POLISHED_POINTS : 3]
        return [self.polished(start, 1e-6 * spread * self.family.scale) for start in starts]

    def _mean(self, y, within):
        """Karcher's steps, with the lengths of Barzilai and Borwein."""
        rate, before = 0.5, None
        for _ in range(MOST_STEPS):
            pull = self.weights @ self.family.log(y, self.points)
            if before is not None and (bend := before @ (before - pull)) > 0:
                rate = np.clip(rate * (before @ before) / bend, 0.1, 10)
            if np.linalg.norm(pull) * max(rate, 1) <= within:
                return y, True
            y, before = self.family.exp(y, rate * pull), pull
        return y, False

    def _median(self, y, within):
        """Newton's steps with flat space's Hessian, unless the nearest row is the median."""
        for _ in range(MOST_STEPS // 4):
            row = self.points[self.distances(y).argmin()]
            pull, resting, *_ = self._at(row)
            if np.linalg.norm(pull) < resting and self.value(row) <= (1 + 1e-9) * self.value(y):
                return row, True
            pull, _, units, shares = self._at(y)
            hessian = (1 + 1e-3) * shares.sum() * np.eye(len(pull)) - units.T * shares @ units
            step, value = np.linalg.solve(hessian, pull), self.value(y)
            step *= min(1, self.distances(y).max() / (np.linalg.norm(step) + 1e-300))
            if np.linalg.norm(step) <= within:
                return y, True
            while self.value(self.family.exp(y, step)) > value * (1 + 1e-13) + within * 1e-3:
                step /= 3
            y = self.family.exp(y, step)
        return y, False

    def _at(self, y):
        logs = self.family.log(y, self.points)
        distances = np.linalg.norm(logs, axis=1)
        apart = distances > self.family.rounding * self.family.scale
        units, weights = logs[apart] / distances[apart, None], self.weights[apart]
        return weights @ units, self.weights[~apart].sum(), units, weights / distances[apart]
