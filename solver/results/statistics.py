"""What the sums at the mean say: principal geodesics, a confidence region, the farthest rows."""

from typing import Any

import numpy as np

from georce.geometry.manifold import Manifold
from georce.solver import points
from georce.solver.queries.moments import Moments

# How many principal geodesics `pga: true` keeps: as many as a report can show.
DEFAULT_COMPONENTS = 10


def principal_axes(covariance: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The largest eigenvalues, falling, and their unit eigenvectors as rows."""
    values, vectors = np.linalg.eigh(covariance)
    return np.maximum(values[::-1][:count], 0), vectors.T[::-1][:count]


def _axes(
    manifold: Manifold, mean: np.ndarray, covariance: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """`principal_axes` as the user's tangent vectors."""
    values, steps = principal_axes(covariance, count)
    tangents = points.to_tangent(manifold, np.tile(mean.ravel(), (len(steps), 1)), steps)
    return values, signed(tangents).reshape(-1, *mean.shape)


def signed(vectors: np.ndarray) -> np.ndarray:
    """Each with its largest entry positive."""
    return vectors * np.sign(
        np.take_along_axis(vectors, np.abs(vectors).argmax(axis=1)[:, None], 1)
    )


def principal_geodesics(
    manifold: Manifold, mean: np.ndarray, sums: Moments, count: int | bool
) -> dict[str, Any] | None:
    """The eigenvectors of Σ w log logᵀ / Σ w, in the metric at the mean."""
    covariance = sums.tangents / sums.weight
    if not np.isfinite(covariance).all():
        return None
    variances, components = _axes(
        manifold, mean, covariance, DEFAULT_COMPONENTS if count is True else count
    )
    total = np.trace(covariance)
    explained = variances / total if total > 0 else variances
    return {"variances": variances, "explained": explained, "components": components}


def confidence_region(
    manifold: Manifold, mean: np.ndarray, sums: Moments, hessian: np.ndarray, level: float
) -> dict[str, Any] | None:
    """An ellipsoid for the population's mean, from the sandwich H⁻¹ (Σ w² g gᵀ) H⁻¹ / (Σ w)².

    Rows are taken as independent draws, each with its weight. None where there are too few.
    """
    from scipy.special import fdtri  # SciPy takes a third of a second to import

    dim, hessian = manifold.dim, (hessian + hessian.T) / 2
    size = sums.weight**2 / sums.weight_squared
    if not (size > dim + 0.5 and np.isfinite(hessian + sums.scores).all()):
        return None
    if np.linalg.eigvalsh(hessian)[0] <= 0:
        return None
    inverse = np.linalg.inv(hessian)
    # A row pulls the mean towards itself, which shortens its own gradient: the more, the heavier.
    kept = 1 - 2 * sums.weight_cubed / (sums.weight * sums.weight_squared) + 1 / size
    covariance = inverse @ sums.scores @ inverse / sums.weight**2 / kept
    # Hotelling's T², with Kish's effective number of rows.
    quantile = dim * (size - 1) / (size - dim) * fdtri(dim, size - dim, level)
    variances, axes = _axes(manifold, mean, covariance, dim)
    return {
        "level": level,
        "radius": float(np.sqrt(quantile * variances[0])),
        "semi_axes": np.sqrt(quantile * variances),
        "axes": axes,
        "standard_errors": np.sqrt(variances),
        "effective_n": float(size),
    }


def outliers(farthest: np.ndarray) -> list[dict[str, Any]]:
    """The farthest rows, counted from 0 in the input."""
    return [{"row": int(row), "distance": float(d)} for d, row in farthest if row >= 0]
