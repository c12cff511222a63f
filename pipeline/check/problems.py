"""Problems whose means are known without the solver, each large enough to go to a GPU."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from georce.geometry.backend.arrays import Array, jnp
from georce.geometry.registry import Space, manifold

# No multiple of a block or a tile, so that the last of each is ragged.
DIRECTIONS, COVARIANCES, LARGE_COVARIANCES, LATENTS = 150_001, 70_001, 201, 33
# Karcher's iteration gains a digit a step on these rows.
KARCHER_STEPS = 20


class Known(NamedTuple):
    space: Space
    rows: np.ndarray
    settings: dict[str, Any]
    errors: Callable[[np.ndarray], np.ndarray]  # of each group's mean, as a share of its spread
    groups: np.ndarray | None = None


def on_a_sphere(count: int = 1, is_grouped: bool = False, **settings: Any) -> Known:
    """`count` caps of S¹⁰, far apart."""
    caps = np.arange(DIRECTIONS) % count
    rows = np.random.default_rng(0).normal(np.eye(11)[caps], 0.2 / count**0.5)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    truths, spreads = zip(*(_karcher(rows[caps == cap]) for cap in range(count)), strict=True)

    def errors(means: np.ndarray) -> np.ndarray:
        gaps = np.linalg.norm(np.array(truths)[:, None] - means, axis=2)
        return (gaps.diagonal() if is_grouped else gaps.min(axis=1)) / spreads  # in any order

    return Known(manifold("sphere"), rows, settings, errors, caps if is_grouped else None)


def _karcher(rows: np.ndarray) -> tuple[np.ndarray, float]:
    mean = rows.mean(axis=0)
    for _ in range(KARCHER_STEPS):
        mean /= np.linalg.norm(mean)
        angles = np.arccos(cosines := rows @ mean)
        scales = 1 / np.sinc(angles / np.pi)
        mean += (scales @ rows - scales @ cosines * mean) / len(rows)
    return mean / np.linalg.norm(mean), np.sqrt(np.mean(angles**2))


def covariances(count: int, side: int, metric: str) -> Known:
    """They commute, so their mean is the geometric one. A few have an artefact in one channel."""
    random = np.random.default_rng(1)
    logs, axes = random.normal(0, 0.3, (count, side)), _orthonormal(random, side, side)
    logs[::1024, 0] += 9
    centre = logs.mean(axis=0)

    def errors(means: np.ndarray) -> np.ndarray:
        whiten = axes * np.exp(-centre / 2)
        ratios = np.linalg.eigvalsh(whiten.T @ means @ whiten)
        return np.linalg.norm(np.log(ratios), axis=1) / np.sqrt(logs.var(axis=0).sum())

    rows = (axes * np.exp(logs)[:, None]) @ axes.T
    return Known(manifold("spd", metric=metric), rows, {"method": "full"}, errors)


def decoder() -> Known:
    """Its last layer keeps distances, so the mean is that of the hidden layer."""
    random = np.random.default_rng(2)
    latents, weights = random.normal(0.3, 0.5, (LATENTS, 16)), _orthonormal(random, 2**11, 16)
    hidden = np.sinh(latents)

    def errors(means: np.ndarray) -> np.ndarray:
        gaps = np.linalg.norm(np.sinh(means) - hidden.mean(axis=0), axis=1)
        return gaps / np.sqrt(hidden.var(axis=0).sum())

    space = manifold("custom", embedding=_decode, weights={"last": weights})
    return Known(space, latents, {"tol": 1e-4}, errors)


def _decode(latent: Array, weights: dict[str, Array]) -> Array:
    return weights["last"] @ jnp.sinh(latent)


def _orthonormal(random: np.random.Generator, height: int, width: int) -> np.ndarray:
    return np.linalg.qr(random.normal(size=(height, width)))[0]


PROBLEMS: dict[str, Callable[[], Known]] = {
    "GEORCE-FM in float64": partial(on_a_sphere, geodesics="georce"),
    "GEORCE-FM in float32": partial(on_a_sphere, geodesics="georce", precision="float32", tol=1e-4),
    "covariances with outliers": partial(covariances, COVARIANCES, 6, "affine_invariant"),
    "large covariances": partial(covariances, LARGE_COVARIANCES, 34, "log_euclidean"),
    "groups": partial(on_a_sphere, 8, is_grouped=True),
    "k-means": partial(on_a_sphere, 4, clusters=4),
    "decoder": decoder,
}
