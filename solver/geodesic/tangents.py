"""Coordinates of logarithms at one point, in an orthonormal basis that users can rely on."""

from collections.abc import Callable
from typing import Any

import numpy as np

from georce.geometry.backend import linalg, symmetric
from georce.geometry.backend.matrix_log import spectra
from georce.geometry.manifold import Manifold
from georce.geometry.spaces.matrices.spd import AffineInvariant
from georce.solver import legendre
from georce.solver.geodesic.choice import logarithms
from georce.solver.points import resolution
from georce.solver.terms import Tolerances
from georce.threads import in_order

# Numbers in the rows of one block, so that temporary arrays stay near 2 MB.
BLOCK_NUMBERS = 2**18
# Curves are solved this much better than `tol`, so that only real trouble exceeds it.
HEADROOM = 0.03


def coordinates(
    manifold: Manifold, center: np.ndarray, rows: np.ndarray, closed_form: bool, tol: float
) -> np.ndarray:
    """(n, dim), with NaN for a row whose geodesic was not found to `tol`.

    For affine-invariant matrices they are the upper triangle of log(M^-½ X M^-½), row by row, with
    √2 off the diagonal (Barachant, Bonnet, Congedo and Jutten, 2012). Otherwise they are steps.
    """
    if closed_form and type(manifold) is AffineInvariant:
        return _of_matrices(manifold, center, rows)

    def of_part(part: np.ndarray) -> np.ndarray:
        terms = logarithms(manifold, center[None], part, Tolerances(closed_form, HEADROOM * tol))
        is_good = terms.within(tol) | (terms.energy <= resolution(manifold, center[None]) ** 2)
        centers = np.broadcast_to(center, (len(part), len(center)))
        steps = legendre.velocities(manifold, centers, terms.V)
        return np.where((is_good | closed_form)[:, None], steps, np.nan)

    return _by_parts(of_part, rows, manifold.dim, in_order if closed_form else map)


def _by_parts(function: Callable[..., Any], rows: np.ndarray, dim: int, each: Any) -> np.ndarray:
    found, size = np.empty((len(rows), dim)), max(1, BLOCK_NUMBERS // rows.shape[1])
    parts = [slice(start, start + size) for start in range(0, len(rows), size)]
    for part, own in zip(parts, each(lambda part: function(rows[part]), parts), strict=True):
        found[part] = own
    return found


def steps_of(
    manifold: Manifold, center: np.ndarray, found: np.ndarray, closed_form: bool
) -> np.ndarray:
    """The inverse of `coordinates`, as far as the steps in the manifold's own frame."""
    if not (closed_form and type(manifold) is AffineInvariant):
        return found
    turn = _whiteners(manifold, center)[1]
    rows, columns, factors = _upper(len(turn))
    logs = np.empty((len(found), *turn.shape))
    logs[:, rows, columns] = logs[:, columns, rows] = found / factors
    return symmetric.pack(linalg.unstacked(turn.T @ logs @ turn)).T


def _of_matrices(manifold: Manifold, center: np.ndarray, rows: np.ndarray) -> np.ndarray:
    whiten = _whiteners(manifold, center)[0]
    down, across, factors = _upper(len(whiten))

    def of_part(part: np.ndarray) -> np.ndarray:
        matrices = manifold.coordinates.matrices(part)  # type: ignore[attr-defined]
        logs = spectra(whiten, matrices).logarithms().reshape(len(matrices), -1)
        return logs[:, down * len(whiten) + across] * factors

    return _by_parts(of_part, rows, manifold.dim, in_order)


def _whiteners(manifold: Manifold, center: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """M^-½ = QC⁻¹, and Q: the polar factor of M's Cholesky factor C.

    As that product it whitens exactly, however ill-conditioned M is.
    """
    colour, whiten = manifold.anchor(center)
    left, _, right = np.linalg.svd(colour)
    return left @ right @ whiten, left @ right


def _upper(side: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rows, columns = np.triu_indices(side)
    return rows, columns, np.where(rows == columns, 1, np.sqrt(2))
