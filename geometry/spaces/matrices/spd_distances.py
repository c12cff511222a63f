"""Affine-invariant distances between all pairs of two sets of matrices."""

from importlib import import_module
from itertools import islice, product

import numpy as np

from georce.geometry.backend import linalg
from georce.geometry.backend.matrix_log import spectra
from georce.geometry.backend.tridiagonal import squared_log_norms
from georce.geometry.distances import DistanceMatrix, mended
from georce.geometry.manifold import Manifold

# From this side, and for pairs enough to repay importing SciPy, matrices go without eigenvalues.
LARGE_SIDE, MANY_PAIRS, PAIRS_AT_ONCE = 20, 2000, 256


class Whitened(DistanceMatrix):
    """Σ log² λ, over the eigenvalues of C⁻¹BC⁻ᵀ for A = CCᵀ."""

    def __init__(self, manifold: Manifold, a: np.ndarray, b: np.ndarray) -> None:
        super().__init__(manifold, a, b)
        self.whiten = np.ascontiguousarray(linalg.stacked(linalg.whitener(self.a.T)))
        self.factors = None
        if self.b.shape[1] >= LARGE_SIDE and len(a) * len(b) >= MANY_PAIRS:
            import_module("scipy.linalg")  # before any block runs, so that its BLAS is held too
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
            logs = spectra(whiteners[i], matrices[j], with_axes=False).logs
            return np.vecdot(logs, logs)

        return mended(squares, np.isnan(squares), by_eigenvalues, side**2)
