"""Geodesics across kinks, by continuation: the kinks are rounded, and then ever less so.

What one step changes is taken for the error that is left. It is kept as a vector, since in a mean
the rows' errors largely cancel.
"""

from collections.abc import Callable

import numpy as np

from georce.geometry.backend import linalg
from georce.geometry.frechet import columns_of
from georce.geometry.manifold import Manifold, with_ridge
from georce.solver.geodesic import decoders, refinement
from georce.solver.geodesic.collocation import SLIPPED
from georce.solver.geodesic.decoders import anchors
from georce.solver.geodesic.gauss_newton import embedding_of
from georce.solver.geodesic.refinement import Ends, Found
from georce.solver.terms import SAFETY, Terms, Tolerances

# Each step divides the width by this. The error falls as its root, so the last change exceeds it.
NARROWING = 3
# The most steps: in a survey, for many kinks, and for few. Many then take some 60 panels a curve.
ROUGH_STEPS, STEPS_FOR_MANY, STEPS_FOR_FEW = 1, 3, 12
# Curves are solved to this share of their width, which is a fraction of what the step changes.
ACCURACY = 0.1
# A panel spans no more than this many widths, or many kinks would slip between its nodes.
PANEL_WIDTHS = 5


def sharpened(
    manifold: Manifold,
    ends: Ends,
    tolerances: Tolerances,
    found: Found,
    is_enough: Callable[[Terms], bool],
) -> Found:
    """From curves that were `found` at the widest, until their terms are good enough."""
    if not decoders.kinks_of(manifold):
        return found
    steps = STEPS_FOR_MANY if decoders.has_many_kinks(manifold) else STEPS_FOR_FEW
    V = _in_exact_frame(manifold, *ends, tolerances.rounding, found.terms.V)
    found = found._replace(terms=found.terms._replace(V=V, bias=V))
    for _ in range(ROUGH_STEPS if tolerances.rough else steps):
        (old, mesh), share = found, tolerances.rounding / NARROWING
        tolerances = tolerances._replace(rounding=share, rough=False, steps=None)
        while (
            decoders.has_many_kinks(manifold)
            and (is_wide := mesh.width > PANEL_WIDTHS * share).any()
        ):
            mesh = mesh.halved(is_wide)
        accuracy = np.maximum(tolerances.accuracy, ACCURACY * share)
        new, mesh = refinement.refine(manifold, ends, tolerances._replace(accuracy=accuracy), mesh)
        V = _in_exact_frame(manifold, *ends, share, new.V)
        error = np.fmin(new.energy_error + abs(old.energy - new.energy), SLIPPED * new.energy)
        # Sharp kinks make W far stiffer than the mean's Hessian is.
        new = new._replace(V=V, W=old.W, energy_error=error, bias=old.V - V)
        is_found = np.isfinite(new.energy + old.energy)
        found = found.put(np.flatnonzero(is_found), Found(new, mesh).take(is_found))
        if is_enough(found.terms):
            break
    return found


def _in_exact_frame(
    manifold: Manifold, centers: np.ndarray, rows: np.ndarray, share: float, V: np.ndarray
) -> np.ndarray:
    """V as if the metric at the centres had not been rounded.

    In the exact frame, the rounded metric is a matrix G near the identity. G^-½ takes a gradient
    to the step that has its length and is turned least, as parallel transport across a kink does.
    """
    embedding, (centers, rows) = embedding_of(manifold), map(columns_of, (centers, rows))
    anchor = anchors(manifold, centers, rows, share)
    axes = linalg.columns(embedding.frame(anchor).velocity, centers)
    metric = with_ridge(embedding.metric(anchor, centers, centers))
    metric = linalg.matmul(linalg.transpose(axes), linalg.matmul(metric, axes))
    values, vectors = np.linalg.eigh(np.nan_to_num(linalg.stacked(metric)))
    return np.matvec(vectors, np.vecmat(V, vectors) / np.sqrt(values.clip(1 / SAFETY**2)))
