"""What the sums at the mean say: principal geodesics, a confidence region, the farthest rows."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from georce.geometry.manifold import Manifold
from georce.solver import points
from georce.solver.geodesic import cut_locus
from georce.solver.results.moments import Moments

# How many principal geodesics `pga: true` keeps: as many as a report can show.
DEFAULT_COMPONENTS = 10
# Where the cut locus takes this share of the Hessian, the chance in a few rows there shows in a
# region's level. It never takes more than the second share, which makes a region ten times as wide.
NOTICEABLE_SOFTENING, MOST_SOFTENING = 0.08, 0.9

AT_THE_CUT_LOCUS = (
    "may not keep the level asked for: rows reach the cut locus, where the mean is far less stable "
    "than most samples show"
)


class Principal(NamedTuple):
    """The directions of greatest variance first, each with its largest entry positive."""

    axes: np.ndarray  # as rows, of unit length
    variances: np.ndarray
    explained: np.ndarray  # their shares of the total


def principal_axes(
    covariance: np.ndarray, count: int, convert: Callable | None = None
) -> Principal:
    """The leading eigenvectors, which `convert` writes in other coordinates."""
    values, vectors = np.linalg.eigh(covariance)
    values, axes = np.maximum(values[::-1][:count], 0), vectors.T[::-1][:count]
    axes = axes if convert is None else convert(axes)
    largest = np.take_along_axis(axes, np.abs(axes).argmax(axis=1)[:, None], 1)
    return Principal(axes * np.sign(largest), values, values / (np.trace(covariance) or 1))


def principal_directions(steps: np.ndarray, weights: np.ndarray, count: int) -> Principal:
    """Those of Σ w step stepᵀ / Σ w. Fewer steps than dimensions are analysed in their span."""
    scaled = steps * np.sqrt(weights / weights.sum())[:, None]
    if len(steps) >= steps.shape[1]:
        return principal_axes(scaled.T @ scaled, count)
    span, within = np.linalg.qr(scaled.T)
    return principal_axes(within @ within.T, count, lambda axes: axes @ span.T)


def _at_the_mean(
    manifold: Manifold, mean: np.ndarray, covariance: np.ndarray, count: int
) -> Principal:
    """`principal_axes` as the user's tangent vectors."""
    rows = np.tile(mean.ravel(), (min(count, manifold.dim), 1))
    found = principal_axes(covariance, count, partial(points.to_tangent, manifold, rows))
    return found._replace(axes=found.axes.reshape(-1, *mean.shape))


def principal_geodesics(
    manifold: Manifold, mean: np.ndarray, sums: Moments, count: int | bool
) -> dict[str, Any] | None:
    """The eigenvectors of Σ w log logᵀ / Σ w, in the metric at the mean."""
    covariance = sums.tangents / sums.weight
    if not np.isfinite(covariance).all():
        return None
    count = DEFAULT_COMPONENTS if count is True else count
    components, variances, explained = _at_the_mean(manifold, mean, covariance, count)
    return {"variances": variances, "explained": explained, "components": components}


def confidence_region(
    manifold: Manifold,
    mean: np.ndarray,
    sums: Moments,
    hessian: np.ndarray,
    level: float,
    is_exact: bool,
) -> dict[str, Any] | None:
    """An ellipsoid for the population's mean, from the sandwich H⁻¹ (Σ w² g gᵀ) H⁻¹ / (Σ w)².

    Rows are taken as independent draws, each with its weight. None where there are too few.
    If the `hessian` `is_exact`, it is that of the rows alone, and lacks what the cut locus takes.
    """
    from scipy.special import fdtri  # SciPy takes a third of a second to import

    dim, hessian = manifold.dim, (hessian + hessian.T) / 2
    size = sums.effective_n
    if not (size > dim + 0.5 and np.isfinite(hessian + sums.scores).all()):
        return None
    if np.linalg.eigvalsh(hessian)[0] <= 0:
        return None
    share = 0.0
    if sums.softening is not None:
        softening = sums.softening / sums.weight
        share = float(np.linalg.eigvals(np.linalg.solve(hessian, softening)).real.max())
        if is_exact and cut_locus.is_known(manifold):
            hessian = hessian - softening * MOST_SOFTENING / max(share, MOST_SOFTENING)
    inverse = np.linalg.inv(hessian)
    # A row draws the mean towards itself, which shortens its own gradient: the more, the heavier.
    kept = 1 - 2 * sums.weight_cubed / (sums.weight * sums.weight_squared) + 1 / size
    covariance = inverse @ sums.scores @ inverse / sums.weight**2 / kept
    # Hotelling's T², with Kish's effective number of rows.
    quantile = dim * (size - 1) / (size - dim) * fdtri(dim, size - dim, level)
    axes, variances, _ = _at_the_mean(manifold, mean, covariance, dim)
    return {
        "level": level,
        "radius": float(np.sqrt(quantile * variances[0])),
        "semi_axes": np.sqrt(quantile * variances),
        "axes": axes,
        "standard_errors": np.sqrt(variances),
        "effective_n": float(size),
        "reliable": share < NOTICEABLE_SOFTENING,
    }


def warnings_about(regions: Any) -> tuple[str, ...]:
    """Of one confidence region, or of a list with one for each group."""
    is_list = isinstance(regions, list)
    count = sum(not each["reliable"] for each in (regions if is_list else [regions]) if each)
    subject = f"{count:,} of the confidence regions" if is_list else "the confidence region"
    return (f"{subject} {AT_THE_CUT_LOCUS}.",) if count else ()


def outliers(farthest: np.ndarray) -> list[dict[str, Any]]:
    """The farthest rows, counted from 0 in the input."""
    return [{"row": int(row), "distance": float(d)} for d, row in farthest if row >= 0]
