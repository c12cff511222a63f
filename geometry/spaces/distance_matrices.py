"""Squared distances between all pairs of two sets of rows, for closed forms, in NumPy.

`ByLogarithms` serves any of them. The other classes are short cuts, each for exactly the types
that `distance_matrix` names: a subclass may well measure its distances otherwise.
"""

from collections.abc import Callable
from itertools import islice, product

import numpy as np

from georce.geometry.backend import linalg
from georce.geometry.backend.tridiagonal import squared_log_norms
from georce.geometry.frechet import columns_of
from georce.geometry.manifold import Manifold
from georce.geometry.spaces.euclidean import Euclidean
from georce.geometry.spaces.projective import Projective
from georce.geometry.spaces.rotation import Rotation
from georce.geometry.spaces.spd import AffineInvariant, LogEuclidean
from georce.geometry.spaces.sphere import Sphere

# A difference that is this share of its terms has lost six digits, and is found in another way.
CANCELLED = 1e-6
# Numbers in one temporary array: a few fit in the cache, and the allocator reuses their memory.
CACHED_NUMBERS = 2**13
# With fewer points in one, Python's overhead would show.
SMALLEST_PART = 15
# From this side, and for pairs enough to repay importing SciPy, matrices go without eigenvalues.
LARGE_SIDE, MANY_PAIRS, PAIRS_AT_ONCE = 20, 2000, 256


class ByLogarithms:
    """dist²(a, b) = |Log_a b|², for rows `a` (n, width) and `b` (m, width)."""

    def __init__(self, manifold: Manifold, a: np.ndarray, b: np.ndarray) -> None:
        self.manifold, self.a = manifold, self._prepared(manifold, a)
        self.b = self.a if b is a else self._prepared(manifold, b)

    def _prepared(self, manifold: Manifold, rows: np.ndarray) -> np.ndarray:
        return manifold.coordinates.decode(columns_of(rows))

    def block(self, down: slice, across: slice) -> np.ndarray:
        a, b = self.a[:, down], self.b[:, across]
        if self.manifold.riemannian and a.shape[1] > b.shape[1]:
            return self._from_each(b, a).T
        return self._from_each(a, b)

    def _from_each(self, centers: np.ndarray, points: np.ndarray) -> np.ndarray:
        squares = np.empty((centers.shape[1], points.shape[1]))
        for place, center in enumerate(centers.T):
            anchor = self.manifold.anchor(center[:, None])
            for part in _parts(points.shape[1], len(points) // 32):
                logs = self.manifold.log(anchor, points[:, part])
                squares[place, part] = linalg.dot(logs, logs)
        return squares


class Flat(ByLogarithms):
    """|a|² + |b|² − 2 a·b, about the first point."""

    def block(self, down: slice, across: slice) -> np.ndarray:
        a, b = self.a[:, down], self.b[:, across]
        near_a, near_b = a - a[:, :1], b - a[:, :1]
        sizes = linalg.dot(near_a, near_a)[:, None] + linalg.dot(near_b, near_b)
        squares = sizes - 2 * near_a.T @ near_b

        def exact(i: np.ndarray, j: np.ndarray) -> np.ndarray:
            return np.square(a[:, i] - b[:, j]).sum(axis=0)

        return _mended(squares, squares < CANCELLED * sizes, exact, len(a))


class Round(ByLogarithms):
    """arccos a·b; near 0 and π, 2 arctan(|a − b|/|a + b|) (Kahan)."""

    manifold: Sphere

    def block(self, down: slice, across: slice) -> np.ndarray:
        a, b, is_projective = self.a[:, down], self.b[:, across], self.manifold.is_projective
        cosines = a.T @ b
        sizes = np.abs(cosines)

        def exact(i: np.ndarray, j: np.ndarray) -> np.ndarray:
            gap, span = linalg.norm(a[:, i] - b[:, j]), linalg.norm(a[:, i] + b[:, j])
            if is_projective:
                gap, span = np.minimum(gap, span), np.maximum(gap, span)
            return 2 * np.arctan2(gap, span)

        angles = np.arccos(sizes if is_projective else cosines)
        angles = _mended(angles, sizes > 1 - CANCELLED, exact, len(a))
        angles *= self.manifold.radius
        return np.square(angles, out=angles)


class Whitened(ByLogarithms):
    """Σ log² λ, over the eigenvalues of C⁻¹BC⁻ᵀ for A = CCᵀ. It needs no eigenvectors."""

    def __init__(self, manifold: Manifold, a: np.ndarray, b: np.ndarray) -> None:
        super().__init__(manifold, a, b)
        self.whiten = np.ascontiguousarray(linalg.stacked(linalg.whitener(self.a.T)))
        self.factors = None
        if self.b.shape[1] >= LARGE_SIDE and len(a) * len(b) >= MANY_PAIRS:
            self.factors = np.ascontiguousarray(np.linalg.cholesky(self.b).mT).mT

    def _prepared(self, manifold: Manifold, rows: np.ndarray) -> np.ndarray:
        return manifold.coordinates.matrices(rows)  # type: ignore[attr-defined]

    def block(self, down: slice, across: slice) -> np.ndarray:
        whiteners, matrices, side = self.whiten[down], self.b[across], self.b.shape[1]
        squares = np.full((len(whiteners), len(matrices)), np.nan)
        if self.factors is not None:
            pairs = product(map(np.asfortranarray, whiteners), self.factors[across])
            for start in range(0, squares.size, PAIRS_AT_ONCE):
                found = squared_log_norms(islice(pairs, PAIRS_AT_ONCE))
                squares.ravel()[start : start + len(found)] = found

        def by_eigenvalues(i: np.ndarray, j: np.ndarray) -> np.ndarray:
            whiten, some = whiteners[i], matrices[j]
            values = np.linalg.eigvalsh(whiten @ some @ whiten.mT)
            # Singular values of the factors lose only half as many digits.
            if (wide := ~(values[:, 0] > CANCELLED * values[:, -1])).any():
                factors = whiten[wide] @ np.linalg.cholesky(some[wide])
                values[wide] = np.linalg.svd(factors, compute_uv=False) ** 2
            logs = np.log(values)
            return np.vecdot(logs, logs)

        return _mended(squares, np.isnan(squares), by_eigenvalues, side**2)


_SHORT_CUTS = {
    Euclidean: Flat,
    LogEuclidean: Flat,
    Sphere: Round,
    Projective: Round,
    Rotation: Round,
    AffineInvariant: Whitened,
}


def distance_matrix(manifold: Manifold, a: np.ndarray, b: np.ndarray) -> ByLogarithms:
    return _SHORT_CUTS.get(type(manifold), ByLogarithms)(manifold, a, b)


def _parts(count: int, numbers: int) -> list[slice]:
    size = max(SMALLEST_PART, CACHED_NUMBERS // max(numbers, 1))
    return [slice(start, start + size) for start in range(0, count, size)]


def _mended(
    values: np.ndarray,
    doubtful: np.ndarray,
    exact: Callable[[np.ndarray, np.ndarray], np.ndarray],
    numbers: int,
) -> np.ndarray:
    i, j = np.divmod(np.flatnonzero(doubtful), values.shape[1])
    for part in _parts(len(i), numbers):
        values[i[part], j[part]] = exact(i[part], j[part])
    return values
