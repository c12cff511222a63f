"""Covariances under the Bures–Wasserstein metric: optimal transport between centred Gaussians.

dist² = tr A + tr B − 2 tr (A^½ B A^½)^½, which is the least |F − GR|² over orthogonal R, for any
factors FFᵀ = A and GGᵀ = B. See Bhatia, Jain and Lim (2019).
"""

from dataclasses import dataclass
from functools import cached_property
from math import inf, isqrt
from typing import NamedTuple

import numpy as np

from georce.geometry.backend import linalg, symmetric
from georce.geometry.backend.arrays import Array, jax, on_host, with_derivative, xp
from georce.geometry.backend.decompositions import cholesky, definite, least_eigenvalue, polar, svd
from georce.geometry.backend.linalg import Dense, Matrix, matmul, transpose
from georce.geometry.backend.pytrees import pytree
from georce.geometry.backend.symmetric import pack, sandwich, unpack
from georce.geometry.closed_form import ClosedForm
from georce.geometry.coordinates import Coordinates
from georce.geometry.facts import Facts
from georce.geometry.frechet import FrechetFunction
from georce.geometry.manifold import Anchor, Frame, Manifold
from georce.geometry.reference import Reference
from georce.geometry.spaces.matrices.bures_frechet import OfCovariances
from georce.geometry.spaces.matrices.coordinates import Entries


@dataclass(frozen=True)
class Semidefinite(Entries):
    """A singular matrix is read as the nearest one that a Cholesky factor can still hold."""

    def matrix(self, row: Array) -> Array:
        return definite(super().matrix(row))

    def rounding(self, row: Array) -> Array:
        """A change δ in an eigenvalue λ moves a factor by δ/√λ, and by no more than √δ."""
        matrix, epsilon = self.matrix(row), np.finfo(row.dtype).eps
        condition = symmetric.condition(matrix, linalg.whitener(matrix))
        floor = least_eigenvalue(matrix)
        change = epsilon + floor * xp.minimum(floor * condition, 1)
        return change * xp.sqrt(condition) * xp.sqrt(symmetric.diagonal(matrix).max(axis=0))


class Spectrum(NamedTuple):
    """A matrix with its eigenvalues and eigenvectors, which carry no derivative of their own."""

    matrix: Array
    values: Array
    vectors: Array

    @classmethod
    def of(cls, matrix: Array) -> "Spectrum":
        fixed = matrix if on_host(matrix) else jax.lax.stop_gradient(matrix)
        vectors, roots, _ = svd(cholesky(fixed))  # small eigenvalues keep their digits
        return cls(matrix, roots**2, vectors)

    def whitened(self, change: Array) -> Array:
        """T(U), which in the eigenbasis is Uᵢⱼ/√(2λᵢ + 2λⱼ). The metric is ds = |T(dA)|."""
        if on_host(self, change):
            return _whitened(*self, change)
        return with_derivative(_whitened, _whitened_jvp)(*self, change)


def _roots(values: Array) -> Array:
    return xp.sqrt(2 * (values[:, None] + values[None]))


def _whitened(matrix: Array, values: Array, vectors: Array, change: Array) -> Array:
    return sandwich(vectors, sandwich(transpose(vectors), change) / _roots(values))


def _whitened_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """By divided differences, which for this function need no difference of eigenvalues."""
    _, values, vectors, change = primals
    roots, back = _roots(values), transpose(vectors)
    first, second = roots[:, None], roots[None]
    quotients = sandwich(back, change)[None] * -2 / (first * second * (first + second))
    half = linalg.total(sandwich(back, tangents[0])[:, :, None] * quotients, 1)
    slope = half + transpose(half) + sandwich(back, tangents[3]) / roots
    return _whitened(*primals), sandwich(vectors, slope)


@pytree
class BuresWasserstein(Manifold):
    @cached_property
    def facts(self) -> Facts:
        """The curvature (Takatsu, 2011) grows without bound towards the singular matrices.

        Those are at a finite distance, and geodesics end there. But dist² is convex in the
        matrix's entries (Bhatia, Jain and Lim, 2019), so a mean has no lower minimum.
        """
        return Facts(curvature=(0, inf), injectivity_radius=0, has_one_mean=True)

    @cached_property
    def closed_form(self) -> ClosedForm:
        return _Transport(self)

    @cached_property
    def reference(self) -> Reference:
        return Reference(self, Coordinates((self.dim,)))

    def inner(self, anchor: Anchor, x: Array, u: Array, v: Array) -> Array:
        whitened = Spectrum.of(unpack(x)).whitened
        first = pack(whitened(unpack(u)))
        return linalg.dot(first, first if v is u else pack(whitened(unpack(v))))

    def inverse_metric(self, anchor: Anchor, x: Array, u: Array) -> Matrix:
        """U ↦ 2(XU + UX)."""

        def raised(covector: Array) -> Array:
            half = matmul(unpack(x), unpack(covector))
            return 2 * pack(half + transpose(half))

        return Dense(linalg.columns(raised, x))

    def anchor(self, center: Array) -> Anchor:
        return Spectrum.of(unpack(center))

    def origin(self, anchor: Anchor) -> Array:
        return pack(anchor.matrix)

    def frame(self, anchor: Anchor) -> Frame:
        def velocity(step: Array) -> Array:
            half = matmul(anchor.whitened(unpack(step)), anchor.matrix)
            return 2 * pack(half + transpose(half))

        return Frame(velocity, velocity)  # it scales each entry in the centre's eigenbasis

    def inside(self, point: Array) -> Array:
        """Steps barely raise a singular matrix's rank, so it is shrunk towards its diagonal."""
        matrix = unpack(point)
        condition = symmetric.condition(matrix, linalg.whitener(matrix))
        variances = symmetric.on_unit_diagonal(matrix)[1] ** 2
        shrunk = matrix + variances * linalg.constant(np.eye(len(matrix)), matrix, rank=2)
        return np.where(condition < np.finfo(float).eps ** -0.75, point, pack(shrunk) / 2)

    def magnitude(self, center: Array) -> Array:
        """The length of a relative change of 1 in each entry, with the worst signs."""
        matrix, values, vectors = self.anchor(center)
        change = sandwich(xp.abs(transpose(vectors)), xp.abs(matrix))
        return linalg.norm(pack(change / _roots(values)))


class _Transport(ClosedForm):
    def log(self, anchor: Anchor, point: Array) -> Array:
        """The velocity of (F + tH)(F + tH)ᵀ, for H = GR − F."""
        own, other = cholesky(anchor.matrix), cholesky(unpack(point))
        fitted = matmul(other, polar(matmul(transpose(other), own)))
        half = matmul(fitted - own, transpose(own))
        return pack(anchor.whitened(half + transpose(half)))

    def exp(self, anchor: Anchor, step: Array) -> Array:
        """(I + S) A (I + S), for the S with SA + AS = the velocity."""
        factor = cholesky(anchor.matrix)
        factor = factor + 2 * matmul(anchor.whitened(unpack(step)), factor)
        return pack(definite(matmul(factor, transpose(factor))))

    def frechet(self, rows: np.ndarray, weights: np.ndarray) -> FrechetFunction:
        return OfCovariances(self.manifold, rows, weights)

    @property
    def seconds(self) -> float:
        side = isqrt(2 * self.manifold.dim)
        return 2e-7 * side**2 + 2e-9 * side**3

    @property
    def is_quicker_in_numpy(self) -> bool:
        return True
