"""Symmetric positive definite matrices, under five metrics."""

from functools import cached_property
from math import isqrt, prod
from typing import Any, NamedTuple

import numpy as np

from georce.geometry import shapes
from georce.geometry.backend import linalg, symmetric
from georce.geometry.backend.arrays import Array, xp
from georce.geometry.backend.decompositions import cholesky
from georce.geometry.backend.linalg import Dense, Matrix, matmul, transpose
from georce.geometry.backend.matrix_log import logm
from georce.geometry.backend.pytrees import pytree
from georce.geometry.backend.symmetric import pack, sandwich, unpack
from georce.geometry.closed_form import ClosedForm
from georce.geometry.complex_parts import as_complex
from georce.geometry.coordinates import Coordinates
from georce.geometry.distances import DistanceMatrix
from georce.geometry.facts import Facts
from georce.geometry.frechet import FrechetFunction
from georce.geometry.manifold import Anchor, Frame, Manifold
from georce.geometry.reference import Reference
from georce.geometry.spaces.euclidean import Euclidean, FlatForm, OfVectors
from georce.geometry.spaces.matrices.bures import BuresWasserstein, Semidefinite
from georce.geometry.spaces.matrices.common_range import CommonRange
from georce.geometry.spaces.matrices.coordinates import Entries, Logarithms, LogCholesky, across
from georce.geometry.spaces.matrices.hermitian import ComplexEntries, Hermitian
from georce.geometry.spaces.matrices.spd_distances import Whitened
from georce.geometry.spaces.matrices.spd_frechet import OfMatrices


@pytree
class LogEuclidean(Euclidean):
    @cached_property
    def closed_form(self) -> ClosedForm:
        return _OfLogarithms(self)

    def magnitude(self, center: Array) -> Array:
        """The rounding of the matrix's entries, and that of `graded_eigh`."""
        values, vectors = symmetric.eigh(unpack(center))
        values -= values[-1]
        matrix = matmul(vectors * xp.exp(values)[None], transpose(vectors))
        return self.dim + linalg.norm(center) + xp.exp(-values[0] / 2) + _sensitivity(matrix)


class _OfLogarithms(FlatForm):
    @property
    def seconds(self) -> float:
        return _decomposition_seconds(self.manifold.dim)


@pytree
class OfCholeskyFactors(Euclidean):
    @cached_property
    def closed_form(self) -> ClosedForm:
        return _OfFactors(self)

    def magnitude(self, center: Array) -> Array:
        written = self.rounding(self.coordinates.encode(center))
        return linalg.norm(center) + written / np.finfo(center.dtype).eps


class _OfFactors(FlatForm):
    def frechet(self, rows: np.ndarray, weights: np.ndarray) -> FrechetFunction:
        """One factor of each row gives its point and its rounding."""
        return _Factored(self.manifold, rows, weights)

    @property
    def is_quicker_in_numpy(self) -> bool:
        return True


class _Factored(OfVectors):
    @cached_property
    def points(self) -> np.ndarray:
        coordinates = self.manifold.coordinates
        matrices = coordinates.matrix(across(self.rows.T))
        factor = cholesky(matrices)
        roundings = coordinates.rounding_of(matrices, linalg.lower_inverse(factor))
        self.rounding = float(roundings @ self.weights)
        return coordinates.point_of(factor)


def _sensitivity(matrix: Array) -> Array:
    """How far, in the affine-invariant metric, a relative change of 1 in each entry can move it."""
    return linalg.norm(pack(sandwich(xp.abs(linalg.whitener(matrix)), xp.abs(matrix))))


class Factors(NamedTuple):
    """The Cholesky factor of the centre, and its inverse."""

    colour: Array
    whiten: Array


@pytree
class AffineInvariant(Manifold):
    """ds² = tr((X⁻¹ dX)²). The chart whitens by the centre, which moves it to the identity."""

    @cached_property
    def facts(self) -> Facts:
        side = isqrt(2 * self.dim)
        rows, columns, _ = symmetric.triangle(side)
        scaling = (rows == columns) / side**0.5  # the identity, in every whitened chart
        return Facts(curvature=(-0.5, 0), straight_direction=scaling)

    @cached_property
    def closed_form(self) -> ClosedForm:
        return _Formulas(self)

    @cached_property
    def reference(self) -> Reference:
        return Reference(self, Coordinates((self.dim,)))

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
        return pack(xp.broadcast_to(identity, anchor.whiten.shape))

    def chart(self, anchor: Anchor, point: Array) -> Array:
        return pack(sandwich(anchor.whiten, unpack(point)))

    def unchart(self, anchor: Anchor, x: Array) -> Array:
        return pack(sandwich(anchor.colour, unpack(x)))

    def frame(self, anchor: Anchor) -> Frame:
        return Frame.of_axes()

    def magnitude(self, center: Array) -> Array:
        return _sensitivity(unpack(center))


class _Formulas(ClosedForm):
    def log(self, anchor: Anchor, point: Array) -> Array:
        return self.log_and_rounding(anchor, point)[0]

    def log_and_rounding(self, anchor: Anchor, point: Array) -> tuple[Array, Array]:
        log, rounding = logm(anchor.whiten, unpack(point))
        return pack(log), rounding

    def exp(self, anchor: Anchor, step: Array) -> Array:
        return pack(sandwich(anchor.colour, symmetric.expm(unpack(step))))

    def frechet(self, rows: np.ndarray, weights: np.ndarray) -> FrechetFunction:
        return OfMatrices(self.manifold, rows, weights)

    @property
    def seconds(self) -> float:
        return _decomposition_seconds(self.manifold.dim)

    @property
    def is_quicker_in_numpy(self) -> bool:
        return True

    def distances(self, a: np.ndarray, b: np.ndarray) -> DistanceMatrix:
        return Whitened(self.manifold, a, b)


def _decomposition_seconds(dim: int) -> float:
    side = isqrt(2 * dim)
    return 1e-7 * side**2 + 1e-9 * side**3


def spd(
    shape: tuple[int, ...], coords: str, metric: str, within: CommonRange | None = None
) -> Manifold:
    if _is_complex(shape, coords):
        side = shapes.matrix_side(shape[:2], "the SPD manifold")
        real = spd((2 * side, 2 * side), coords, metric, within and within.doubled())
        rank = within.rank if within else side
        return Hermitian(ComplexEntries(shape, real.coordinates, within), rank**2, real)
    find_side = shapes.matrix_side if coords == "matrix" else shapes.triangle_side
    side = find_side(shape, "the SPD manifold")
    rank = within.rank if within else side
    space, written = METRICS[metric]
    return space(written(shape, coords, within, metric in TAKE_SINGULAR), rank * (rank + 1) // 2)


def as_written(points: np.ndarray, coords: Any) -> np.ndarray:
    """Points (n, *shape) as whole matrices (n, side, side), real or complex."""
    points = np.asarray(points, float)
    if _is_complex(points.shape[1:], coords):
        return as_complex(points)
    return linalg.stacked(
        Entries(points.shape[1:], coords).square(
            points.reshape(len(points), prod(points.shape[1:])).T
        )
    )


def _is_complex(shape: tuple[int, ...], coords: str) -> bool:
    return coords == "matrix" and len(shape) == 3 and shape[2] == 2


METRICS: dict[str, tuple[type[Manifold], type[Entries]]] = {
    "affine_invariant": (AffineInvariant, Entries),
    "log_euclidean": (LogEuclidean, Logarithms),
    "frobenius": (Euclidean, Entries),
    "bures_wasserstein": (BuresWasserstein, Semidefinite),
    "log_cholesky": (OfCholeskyFactors, LogCholesky),
}
# Under these, the singular matrices are at a finite distance.
TAKE_SINGULAR = "frobenius", "bures_wasserstein"
