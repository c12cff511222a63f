"""Symmetric positive definite matrices, under three metrics."""

from collections.abc import Callable
from dataclasses import dataclass
from math import isqrt
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from georce.geometry import shapes
from georce.geometry.backend import linalg, symmetric
from georce.geometry.backend.linalg import Dense, Matrix, matmul, transpose
from georce.geometry.backend.matrix_log import logm
from georce.geometry.backend.pytrees import pytree
from georce.geometry.backend.symmetric import pack, sandwich, unpack
from georce.geometry.coordinates import ROUNDING, Coordinates, Faults
from georce.geometry.manifold import Anchor, Manifold
from georce.geometry.spaces.euclidean import Euclidean


@dataclass(frozen=True)
class Entries(Coordinates):
    """A matrix, whose point is its packed lower triangle."""

    def decode(self, row: Array) -> Array:
        side = isqrt(self.width)
        matrix = row.reshape(side, side, *row.shape[1:])
        return pack(matrix + transpose(matrix)) / 2

    def encode(self, point: Array) -> Array:
        return unpack(point).reshape(self.width, *point.shape[1:])

    def faults(self, rows: np.ndarray) -> Faults:
        side = isqrt(self.width)
        matrices = rows.reshape(-1, side, side).astype(np.float64)
        # On a unit diagonal the tests do not depend on the units of any channel.
        diagonal = np.einsum("nii->ni", matrices)
        scales = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
        matrices *= scales[:, :, None]
        matrices *= scales[:, None, :]
        twist = np.abs(matrices - matrices.transpose(0, 2, 1)).reshape(len(rows), -1)
        lopsided = twist.max(axis=1) > ROUNDING
        # An eigenvalue below the rounding of the entries is indistinguishable from 0.
        matrices -= side * np.finfo(rows.dtype).eps * np.eye(side)
        try:
            np.linalg.cholesky(matrices)
            singular = np.zeros(len(rows), bool)
        except np.linalg.LinAlgError:
            singular = np.linalg.eigvalsh(matrices)[:, 0] <= 0
        return [
            (lopsided, "is not a symmetric matrix. If that is noise, use (A + Aᵀ)/2"),
            (
                singular & ~lopsided,
                "is singular or not positive definite. Regularise it, for example by adding "
                "a small multiple of the identity, or drop a redundant channel",
            ),
        ]


@dataclass(frozen=True)
class Logarithms(Entries):
    """A matrix, whose point is its packed logarithm."""

    def decode(self, row: Array) -> Array:
        return pack(symmetric.apply(jnp.log, unpack(super().decode(row))))

    def encode(self, point: Array) -> Array:
        return super().encode(pack(symmetric.expm(unpack(point))))


@pytree
class LogEuclidean(Euclidean):
    def magnitude(self, center: Array) -> Array:
        return self.dim + linalg.norm(center)


class Factors(NamedTuple):
    """The Cholesky factor of the centre, and its inverse."""

    colour: Array
    whiten: Array


@pytree
class AffineInvariant(Manifold):
    """ds² = tr((X⁻¹ dX)²). The chart whitens by the centre, which moves it to the identity."""

    @property
    def closed_form(self) -> bool:
        return True

    @property
    def curvature(self) -> tuple[float, float]:
        return (-0.5, 0)

    @property
    def straight_direction(self) -> np.ndarray:
        """Scaling, which is a multiple of the identity in every whitened chart."""
        side = isqrt(2 * self.dim)
        rows, columns, _ = symmetric.triangle(side)
        return (rows == columns) / side**0.5

    @property
    def reference(self) -> Coordinates:
        return Coordinates((self.dim,))

    def inner(self, anchor: Anchor, x: Array, u: Array, v: Array) -> Array:
        precision = linalg.inverse(unpack(x))
        products = matmul(precision, unpack(u)) * transpose(matmul(precision, unpack(v)))
        return linalg.total(linalg.total(products))

    def inverse_metric(self, anchor: Anchor, x: Array, u: Array) -> Matrix:
        """U ↦ XUX, written out on packed matrices."""
        matrix = unpack(x)
        i, j, factors = symmetric.triangle(len(matrix))
        pairs = matrix[i][:, i] * matrix[j][:, j] + matrix[i][:, j] * matrix[j][:, i]
        return Dense(pairs * linalg.constant(np.outer(factors, factors) / 2, pairs, rank=2))

    def anchor(self, center: Array) -> Anchor:
        matrix = unpack(center)
        whiten = linalg.whitener(matrix)
        return Factors(matmul(matrix, transpose(whiten)), whiten)

    def origin(self, anchor: Anchor) -> Array:
        identity = linalg.constant(np.eye(len(anchor.whiten)), anchor.whiten, rank=2)
        return pack(jnp.broadcast_to(identity, anchor.whiten.shape))

    def chart(self, anchor: Anchor, point: Array) -> Array:
        return pack(sandwich(anchor.whiten, unpack(point)))

    def unchart(self, anchor: Anchor, x: Array) -> Array:
        return pack(sandwich(anchor.colour, unpack(x)))

    def frame(self, anchor: Anchor) -> Callable[[Array], Array]:
        return lambda step: step

    def magnitude(self, center: Array) -> Array:
        whiten = jnp.abs(self.anchor(center).whiten)
        return linalg.norm(pack(sandwich(whiten, jnp.abs(unpack(center)))))

    def log(self, anchor: Anchor, point: Array) -> Array:
        return pack(logm(sandwich(anchor.whiten, unpack(point))))

    def exp(self, anchor: Anchor, step: Array) -> Array:
        return pack(sandwich(anchor.colour, symmetric.expm(unpack(step))))


def spd(shape: tuple[int, ...], coords: str, metric: str) -> Manifold:
    side = shapes.matrix_side(shape, "the SPD manifold")
    dim = side * (side + 1) // 2
    if metric == "affine_invariant":
        return AffineInvariant(Entries(shape), dim)
    if metric == "log_euclidean":
        return LogEuclidean(Logarithms(shape), dim)
    return Euclidean(Entries(shape), dim)
