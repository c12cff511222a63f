"""Orthonormal coordinates on the space orthogonal to a few vectors, by Householder reflections.

They vary smoothly with those vectors, and cost a few dot products in any dimension.
"""

from functools import cache
from typing import Any

import numpy as np

from georce.geometry.backend import linalg
from georce.geometry.backend.arrays import Array, jnp, on_host, xp
from georce.geometry.backend.linalg import dot
from georce.geometry.spaces.spheres.coordinates import unit


def _reflect(normal: Array, vector: Array) -> Array:
    """The reflection that swaps `normal` and the generic direction, up to sign.

    It varies smoothly with `normal` everywhere but opposite that direction, where no data lies.
    """
    mirror = normal + linalg.constant(linalg.generic_direction(len(normal)), normal)
    return vector - mirror * linalg.keep(2 * dot(mirror, vector) / dot(mirror, mirror))


@cache
def _mirror(size: int) -> np.ndarray:
    mirror = linalg.generic_direction(size) + np.eye(1, size)[0]
    return mirror / np.linalg.norm(mirror)


def _level(vector: Array) -> Array:
    """The fixed reflection that swaps the generic direction and the first axis, up to sign."""
    fixed = linalg.constant(_mirror(len(vector)), vector)
    return vector - fixed * (2 * dot(fixed, vector))


def tangent(normal: Array, step: Array) -> Array:
    """An isometry from steps onto the plane orthogonal to a unit `normal`."""
    return _reflect(normal, _level(linalg.join(xp.zeros_like(step[:1]), step)))


def untangent(normal: Array, vector: Array) -> Array:
    """The inverse of `tangent`. It drops the part along `normal`."""
    return _level(_reflect(normal, vector))[1:]


@cache
def _targets(size: int, count: int) -> np.ndarray:
    """For each k, the generic direction and `_mirror` in the axes from k on."""
    kinds = linalg.generic_direction, _mirror
    return np.array([[np.pad(kind(size - k), (k, 0)) for k in range(count)] for kind in kinds])


def _reflected(mirror: Array, vectors: Array) -> Array:
    mirror = mirror[:, None]
    return linalg.keep(vectors - mirror * linalg.keep(2 * dot(mirror, vectors)))


def mirrors_of(vectors: Array) -> Array:
    """The Householder QR factorisation of independent columns (size, count, ...).

    The reflections (2·count, size, ...) take them, as `untangent` does one, into the first axes.
    """
    size, count = vectors.shape[:2]
    if on_host(vectors) and vectors.ndim == 2:
        return _mirrors_of_one(vectors)
    generic, fixed = (linalg.constant(each, vectors, rank=2) for each in _targets(size, count))
    rows, places = (linalg.constant(np.arange(n), vectors, rank=2) for n in (size, 2 * count))

    def step(k: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, mirrors = state
        own = unit(unit(xp.where(rows >= k, rest[:, k], 0)) + generic[k])
        mirrors = xp.where(places[:, None] == 2 * k, own, mirrors)
        mirrors = xp.where(places[:, None] == 2 * k + 1, fixed[k], mirrors)
        return _reflected(fixed[k], _reflected(own, rest)), mirrors

    unknown = xp.broadcast_to(xp.zeros_like(vectors[:, 0]), (2 * count, *vectors[:, 0].shape))
    return linalg.eliminate(count, step, (vectors, unknown))[1]


def _mirrors_of_one(vectors: np.ndarray) -> np.ndarray:
    """The same for a single matrix, in a fifth of the calls."""
    mirrors = np.stack(list(_targets(*vectors.shape)), axis=1)
    for k, pair in enumerate(mirrors):
        column = vectors[k:, k]
        pair[0, k:] += column / np.sqrt(column @ column)
        pair[0] /= np.sqrt(pair[0] @ pair[0])
        vectors = _through(pair, vectors)
    return mirrors.reshape(-1, len(vectors))


def _through(mirrors: Array, vectors: Array) -> Array:
    if on_host(mirrors, vectors) and mirrors.ndim == vectors.ndim == 2:
        for mirror in mirrors:
            vectors = vectors - mirror[:, None] * (2 * mirror @ vectors)
        return vectors
    batch = np.broadcast_shapes(mirrors.shape[2:], vectors.shape[2:])
    vectors = xp.broadcast_to(vectors, vectors.shape[:2] + batch)
    if not on_host(mirrors, vectors):
        mirrors, vectors = jnp.asarray(mirrors), jnp.asarray(vectors)
    return linalg.eliminate(len(mirrors), lambda k, rest: _reflected(mirrors[k], rest), vectors)


def reduced(mirrors: Array, vectors: Array) -> Array:
    """The coordinates of the part of each column that is orthogonal to those of `mirrors_of`."""
    return _through(mirrors, vectors)[len(mirrors) // 2 :]


def expanded(mirrors: Array, steps: Array) -> Array:
    """The inverse of `reduced`."""
    widths = [(len(mirrors) // 2, 0)] + [(0, 0)] * (steps.ndim - 1)
    return _through(mirrors[::-1], xp.pad(steps, widths))
