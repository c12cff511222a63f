"""Rows near the cut locus of a centre, where that is a hypersurface.

Across it a row's logarithm jumps by J, to that of its other geodesic. With the lengths d and d′ of
the two, the centre reaches the cut locus after about m = (d′² − d²)/2|J| in the direction of J.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from georce.geometry.closed_form import the_other_way
from georce.geometry.frechet import columns_of
from georce.geometry.manifold import Manifold


class Crossing(NamedTuple):
    """For each row, at one face of the cut locus."""

    jump: np.ndarray  # J, (rows, dim)
    gap: np.ndarray  # m/|J|


def is_known(manifold: Manifold) -> bool:
    return manifold.facts.has_cut_hypersurface and manifold.closed_form is not None


def crossings(
    manifold: Manifold, centers: np.ndarray, rows: np.ndarray, log: Any = None
) -> Iterator[Crossing]:
    """Without a formula, the cut locus is taken to be as near as it can be, and `log` is needed."""
    if formula := manifold.closed_form:
        ends = manifold.anchor(columns_of(centers)), manifold.coordinates.decode(columns_of(rows))
        log, others = formula.log(*ends).T, formula.other_logs(*ends)
    else:
        others = iter([the_other_way(log.T, manifold.facts.cut_distance)])
    for other in others:
        jump = other.T - log
        gap = np.vecdot(jump, other.T + log) / (2 * np.vecdot(jump, jump))
        yield Crossing(jump, np.nan_to_num(gap, nan=np.inf))


def softening(crossing: Crossing, count: np.ndarray) -> np.ndarray:
    """For each row, a vector s for which the average of s sᵀ is what jumps take from the Hessian.

    That is f·J Jᵀ/|J|, for the population's density f at the cut locus (Hotz and Huckemann, 2015).
    f is Epanechnikov's kernel estimate from `count` rows, with the bandwidth ½|J|·count^(−1/5).
    """
    narrowing, size = np.maximum(count, 1) ** 0.2, np.linalg.norm(crossing.jump, axis=1)
    density = 1.5 * narrowing * np.maximum(1 - np.square(2 * narrowing * crossing.gap), 0)
    return np.nan_to_num(crossing.jump * (np.sqrt(density) / size)[:, None])
