"""Distances, geodesics, logarithms and exponentials, on any manifold.

Each function takes single points or batches, whose leading axes broadcast as in NumPy. A tangent
vector has a point's shape: it is the rate of change of the point's coordinates. In `latlon` it is
(north, east) and in `polar` (outward, around), both as lengths. On a Finsler manifold every curve
runs from `a`.
"""

from dataclasses import replace
from math import prod
from typing import Any, NamedTuple

import numpy as np

from georce.arguments import as_space, pick
from georce.errors import GeorceError, InputError
from georce.geometry.complex_parts import as_complex
from georce.geometry.coordinates import refuse
from georce.geometry.manifold import Manifold
from georce.geometry.registry import Space
from georce.point_sets import fitted, of_one_kind
from georce.solver import legendre, points
from georce.solver.geodesic import decoders, shooting
from georce.solver.geodesic.choice import logarithms, uses_closed_form
from georce.solver.geodesic.eager import Eager
from georce.solver.geodesic.source import Workload
from georce.solver.settings import Settings
from georce.solver.terms import SAFETY, Terms, Tolerances
from georce.storage.batches import matched, read_batch, read_tangents
from georce.storage.expectation import expectation_of
from georce.storage.source import Expectation

# Curves are solved this much better than `tol`, so that only real trouble exceeds it.
HEADROOM = 0.03


class Pairs(NamedTuple):
    """Two arrays of one row for each pair, and the shape of the batch that they came from."""

    geometry: Manifold
    a: np.ndarray
    b: np.ndarray
    batch: tuple[int, ...]

    def shaped(self, rows: np.ndarray) -> np.ndarray:
        coordinates = self.geometry.coordinates
        rows = rows.reshape(*self.batch, *rows.shape[1:-1], *coordinates.shape)
        return as_complex(rows) if coordinates.is_complex else rows

    def require(self, good: np.ndarray, trouble: str) -> None:
        if not good.all():
            place = tuple(map(int, np.unravel_index(np.argmin(good), self.batch)))
            where = f" at index {place[0] if len(place) == 1 else place}" if place else ""
            raise GeorceError(
                f"The geodesic{where} {trouble}: it may leave the region where the metric is "
                "defined, or the metric may not be smooth. A larger tol accepts a rougher one."
            )


def distance(
    space: Space | str, a: Any, b: Any, *, tol: float = 1e-6, geodesics: str = "auto"
) -> Any:
    """The length of the shortest geodesic from `a` to `b`, to a relative error of `tol`."""
    pairs = _pairs(space, a, b, "b")
    centers = points.decode(pairs.geometry, pairs.a)
    tolerances = _tolerances(pairs, tol, geodesics)
    found = logarithms(pairs.geometry, centers, pairs.b, tolerances)
    # At a geodesic, the length's error is of second order in the curve's.
    settled = (found.error**2 <= tol * found.energy) & (found.energy_error <= tol * found.energy)
    _require(pairs, centers, found, settled, tolerances)
    return np.sqrt(found.energy).reshape(pairs.batch)[()]


def log(
    space: Space | str, a: Any, b: Any, *, tol: float = 1e-6, geodesics: str = "auto"
) -> np.ndarray:
    """The velocity at `a` of the shortest geodesic that reaches `b` at time 1."""
    pairs = _pairs(space, a, b, "b")
    centers = points.decode(pairs.geometry, pairs.a)
    tolerances = _tolerances(pairs, tol, geodesics)
    found = logarithms(pairs.geometry, centers, pairs.b, tolerances)
    _require(pairs, centers, found, found.within(tol), tolerances)
    refuse(pairs.geometry.coordinates.log_faults(pairs.a, pairs.b), "Pair {} of a and b".format)
    steps = legendre.velocities(pairs.geometry, centers, found.V)
    return pairs.shaped(points.to_tangent(pairs.geometry, pairs.a, steps))


def exp(space: Space | str, a: Any, v: Any, *, tol: float = 1e-6) -> np.ndarray:
    """Where the geodesic that leaves `a` with velocity `v` is at time 1."""
    pairs = _pairs(space, a, v, "v")
    geometry, accuracy = pairs.geometry, _tolerances(pairs, tol, "auto").accuracy
    accuracy = tol / SAFETY if decoders.kinks_of(geometry) else accuracy  # no more can be had
    steps = points.to_step(geometry, pairs.a, pairs.b)
    ends, known = shooting.shoot(geometry, points.decode(geometry, pairs.a), steps, accuracy)
    pairs.require(known, "could not be followed to its end")
    return pairs.shaped(points.encode(geometry, ends))


def geodesic(
    space: Space | str,
    a: Any,
    b: Any,
    times: Any = 101,
    *,
    tol: float = 1e-6,
    geodesics: str = "auto",
) -> np.ndarray:
    """Points along the shortest geodesic, at constant speed, shaped (..., times, *point_shape).

    `times` is a count of evenly spaced points from `a` to `b`, or values from 0 to 1.
    """
    pairs = _pairs(space, a, b, "b")
    counted = isinstance(times, int | np.integer)
    when = np.linspace(0, 1, max(times, 0)) if counted else _times(times)
    if when.ndim != 1 or not len(when) or not 0 <= when.min() <= when.max() <= 1:
        raise InputError("times must be a positive count, or a list of values from 0 to 1.")
    geometry, tolerances = pairs.geometry, _tolerances(pairs, tol, geodesics)
    centers = points.decode(geometry, pairs.a)
    if tolerances.closed_form:
        steps = logarithms(geometry, centers, pairs.b, tolerances).V[:, None] * when[:, None]
        along = points.retract(
            geometry, centers.repeat(len(when), 0), steps.reshape(-1, geometry.dim)
        )
        return pairs.shaped(
            points.encode(geometry, along).reshape(len(centers), len(when), pairs.a.shape[1])
        )
    # Between its ends a curve has only half the order of accuracy that its logarithm has.
    tolerances = tolerances._replace(accuracy=max(tolerances.accuracy**1.5, 1e-12))
    found, paths = Eager(geometry, tolerances, Workload(len(centers))).trace(
        centers, pairs.b, 1 - when
    )
    _require(pairs, centers, found, found.within(tol), tolerances)
    return pairs.shaped(paths)


def _require(
    pairs: Pairs, centers: np.ndarray, found: Terms, good: np.ndarray, asked: Tolerances
) -> None:
    """A formula is as exact as its rows allow. Ends within rounding meet any `tol`."""
    good = np.isfinite(found.energy) if asked.closed_form else good
    if not good.all():
        good = good | (np.sqrt(found.energy) <= points.resolution(pairs.geometry, centers))
    pairs.require(good, "was not found to the tolerance")


def _tolerances(pairs: Pairs, tol: float, geodesics: str) -> Tolerances:
    settings = pick(Settings, {"tol": tol, "geodesics": geodesics})
    return Tolerances(uses_closed_form(pairs.geometry, settings), HEADROOM * settings.tol)


def _times(times: Any) -> np.ndarray:
    is_empty = isinstance(times, list | tuple) and not times
    return np.empty(0) if is_empty else read_batch(times, "times", Expectation()).values


def _pairs(space: Space | str, a: Any, other: Any, name: str) -> Pairs:
    space = as_space(space)
    expect, read = expectation_of(space), read_tangents if name == "v" else read_batch
    first = read_batch(a, "a", expect)
    second = matched(first, read(other, name, expect))
    first, second = of_one_kind(space, first, second)
    a, other = first.values, second.values
    is_hermitian = space.name == "spd" and first.is_complex
    shape = a.shape[-3:] if is_hermitian else space.point_shape(a.shape, other.shape)
    space = fitted(space, shape, a, *[other] * (name != "v"))
    expect = expectation_of(space)
    geometry = space.bind(shape)
    if hasattr(geometry, "forward"):
        geometry = replace(geometry, forward=True)  # type: ignore[call-arg]
    try:
        if other.shape[-len(shape) :] != shape:
            raise ValueError
        batch = np.broadcast_shapes(a.shape, other.shape)[: -len(shape)]
    except ValueError:
        raise InputError(
            f"a has shape {a.shape} and {name} {other.shape}, which do not match."
        ) from None
    first.rows(shape, expect)
    second.rows(shape, Expectation() if name == "v" else expect)
    a, other = (
        np.broadcast_to(each, batch + shape).reshape(-1, prod(shape)) for each in (a, other)
    )
    if name == "v":
        faults = space.step_faults(a.reshape(-1, *shape), other.reshape(-1, *shape))
        refuse(faults, "Vector {} of v".format)
    return Pairs(geometry, a, other, batch)
