"""Sets of points that are held whole, and the distances between all pairs of them."""

from dataclasses import replace
from math import prod
from typing import Any, NamedTuple

import numpy as np

from georce.arguments import as_space, pick, threads_of
from georce.errors import GeorceError, InputError
from georce.geometry.complex_parts import as_parts
from georce.geometry.manifold import Manifold
from georce.geometry.registry import Space
from georce.solver.geodesic import pairwise
from georce.solver.geodesic.choice import uses_closed_form
from georce.solver.settings import Settings
from georce.storage.batches import Batch, matched, read_batch
from georce.storage.expectation import expectation_of
from georce.storage.source import witnesses


class PointSet(NamedTuple):
    geometry: Manifold
    rows: np.ndarray  # (n, width)


def of_one_kind(space: Space, *batches: Batch) -> list[Batch]:
    """Beside Hermitian matrices, real ones are complex too."""
    if space.name != "spd" or not any(each.is_complex for each in batches):
        return list(batches)
    return [
        each
        if each.is_complex
        else each._replace(values=as_parts(each.values + 0j), is_complex=True)
        for each in batches
    ]


def fitted(space: Space, shape: tuple[int, ...], *arrays: np.ndarray) -> Space:
    """The space fitted to some points of each array, unless it takes any as they are."""
    if not (space.may_fit and shape) or space.takes_singular:
        return space
    alike = (each.reshape(-1, prod(shape)) for each in arrays if each.shape[-len(shape) :] == shape)
    found = [witnesses(lambda start, rows=rows: rows[start:], len(rows)) for rows in alike]  # type: ignore[misc]
    return space.fitted_to(np.concatenate(found).reshape(-1, *shape))


def point_set(space: Space, batch: Batch) -> PointSet:
    """The checked points of an argument that has one in each row."""
    shape = batch.values.shape
    if len(shape) < 2:
        raise InputError(f"{batch.name} must have a point in each row, but has shape {shape}.")
    geometry = space.bind(shape[1:])
    return PointSet(geometry, np.asarray(batch.rows(shape[1:], expectation_of(space)), float))


def pairwise_distances(
    space: Space | str,
    a: Any,
    b: Any = None,
    *,
    tol: float = 1e-6,
    geodesics: str = "auto",
    n_jobs: int | None = None,
) -> np.ndarray:
    """The distance from each point of `a` to each of `b`, shaped (len(a), len(b)).

    Without `b` it is among the points of `a`: the diagonal is 0 and, unless the manifold is
    Finsler, the matrix is exactly symmetric. Each entry has a relative error of at most `tol`.
    The work is done in blocks, so it needs little memory beside the points and the result.
    `n_jobs` is as in `frechet_mean`.
    """
    space, settings = as_space(space), pick(Settings, {"tol": tol, "geodesics": geodesics})
    batches = [read_batch(a, "a", expectation_of(space))]
    if b is not None:
        batches.append(matched(batches[0], read_batch(b, "b", expectation_of(space))))
    batches = of_one_kind(space, *batches)
    shape, other = (each.values.shape[1:] for each in (batches[0], batches[-1]))
    space = fitted(space, shape, *(each.values for each in batches))
    geometry, rows = point_set(space, batches[0])
    if other != shape:
        raise InputError(
            f"The points of a have shape {shape} and those of b {other}, which do not match. "
            "Each has a point in each row."
        )
    others = None if b is None else point_set(space, batches[1]).rows
    if hasattr(geometry, "forward"):
        geometry = replace(geometry, forward=True)  # type: ignore[call-arg]
    with threads_of(n_jobs):
        squares = squared_distances(
            geometry, rows, others, settings, ("a", "a" if b is None else "b")
        )
    return np.sqrt(squares, out=squares)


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
