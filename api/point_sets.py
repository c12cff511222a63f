"""Sets of points that are held whole, and the distances between all pairs of them."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from georce.arguments import as_space, pick
from georce.errors import GeorceError, InputError
from georce.geometry.manifold import Manifold
from georce.geometry.registry import Space
from georce.solver.geodesic import pairwise
from georce.solver.problem import uses_closed_form
from georce.solver.settings import Settings
from georce.storage.batches import matched, read_batch
from georce.storage.expectation import expectation_of
from georce.storage.opening import open_data
from georce.storage.options import ReadOptions


class PointSet(NamedTuple):
    geometry: Manifold
    rows: np.ndarray  # (n, width)


def point_set(space: Space, values: Any, name: str) -> PointSet:
    """`values`, read and checked as `frechet_mean` reads and checks its points."""
    try:
        source = open_data(values, ReadOptions(), expectation_of(space))
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    blocks = [source.read(block).points for block in range(len(source.block_weights))]
    rows = blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
    return PointSet(space.bind(source.point_shape), np.asarray(rows, float))


def pairwise_distances(
    space: Space | str, a: Any, b: Any = None, *, tol: float = 1e-6, geodesics: str = "auto"
) -> np.ndarray:
    """The distance from each point of `a` to each of `b`, shaped (len(a), len(b)).

    Without `b` it is among the points of `a`: the diagonal is 0 and, unless the manifold is
    Finsler, the matrix is exactly symmetric. Each entry has a relative error of at most `tol`.
    The work is done in blocks, so it needs little memory beside the points and the result.
    """
    space, settings = as_space(space), pick(Settings, {"tol": tol, "geodesics": geodesics})
    first, others = read_batch(a, "a", expectation_of(space)), None
    geometry, rows = _checked(space, first.values, "a")
    if b is not None:
        values = matched(first, read_batch(b, "b", expectation_of(space)), ("a", "b"))
        if values.shape[1:] != first.values.shape[1:]:
            raise InputError(
                f"The points of a have shape {first.values.shape[1:]} and those of b "
                f"{values.shape[1:]}, which do not match. Each has a point in each row."
            )
        others = _checked(space, values, "b").rows
    if hasattr(geometry, "forward"):
        geometry = replace(geometry, forward=True)  # type: ignore[call-arg]
    squares = squared_distances(geometry, rows, others, settings, ("a", "a" if b is None else "b"))
    return np.sqrt(squares, out=squares)


def _checked(space: Space, values: np.ndarray, name: str) -> PointSet:
    if values.ndim < 2:
        raise InputError(f"{name} must have a point in each row, but has shape {values.shape}.")
    for mask, reason in space.check(values):
        if mask.any():
            raise InputError(f"Point {mask.argmax()} of {name} {reason}.")
    geometry = space.bind(values.shape[1:])
    return PointSet(geometry, np.asarray(values, float).reshape(-1, geometry.coordinates.width))


def squared_distances(
    geometry: Manifold,
    a: np.ndarray,
    b: np.ndarray | None,
    settings: Settings,
    names: tuple[str, str],
) -> np.ndarray:
    closed_form = uses_closed_form(geometry, settings)
    squares = pairwise.squared_distances(geometry, a, b, closed_form, settings.tol)
    if np.isnan(squares.max(initial=0)):
        i, j = np.unravel_index(squares.argmax(), squares.shape)
        raise not_found(f"point {i} of {names[0]} and point {j} of {names[1]}")
    return squares


def not_found(ends: str) -> GeorceError:
    return GeorceError(
        f"The geodesic between {ends} was not found to the tolerance: it may leave the region "
        "where the metric is defined, or the metric may not be smooth. A larger tol accepts a "
        "rougher one."
    )
