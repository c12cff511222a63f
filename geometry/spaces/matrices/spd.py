"""Symmetric positive definite matrices, under five metrics."""

from dataclasses import dataclass
from functools import cached_property
from math import isqrt
from typing import NamedTuple

import numpy as np

from georce.geometry import shapes
from georce.geometry.backend import linalg, symmetric
from georce.geometry.backend.arrays import Array, on_host, xp
from georce.geometry.backend.decompositions import cholesky
from georce.geometry.backend.linalg import Dense, Matrix, matmul, transpose
from georce.geometry.backend.matrix_log import logm
from georce.geometry.backend.pytrees import pytree
from georce.geometry.backend.symmetric import pack, sandwich, unpack
from georce.geometry.closed_form import ClosedForm
from georce.geometry.coordinates import PRINTING_ERROR, Coordinates, Faults
from georce.geometry.distances import DistanceMatrix
from georce.geometry.facts import Facts
from georce.geometry.frechet import FrechetFunction
from georce.geometry.manifold import Anchor, Frame, Manifold
from georce.geometry.reference import Reference
from georce.geometry.spaces.euclidean import Euclidean, FlatForm
from georce.geometry.spaces.matrices.bures import BuresWasserstein
from georce.geometry.spaces.matrices.hermitian import ComplexEntries, Hermitian
from georce.geometry.spaces.matrices.spd_distances import Whitened
from georce.geometry.spaces.matrices.spd_frechet import OfMatrices


@dataclass(frozen=True)
class Entries(Coordinates):
    """A matrix, whose point is its packed lower triangle. `part` is the part that is written."""

    part: str = "matrix"

    @property
    def side(self) -> int:
        return isqrt(self.width if self.part == "matrix" else 2 * self.width)

    @property
    def _written(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and column of each entry of a triangle."""
        return (np.triu_indices if self.part == "upper" else np.tril_indices)(self.side)

    def _square(self, row: Array) -> Array:
        if self.part == "matrix":
            return row.reshape(self.side, self.side, *row.shape[1:])
        places = np.zeros((self.side, self.side), int)
        places[self._written] = places[self._written[::-1]] = np.arange(self.width)
        return row[places]

    def matrices(self, rows: np.ndarray) -> np.ndarray:
        """Rows (n, width) as symmetric matrices (n, side, side)."""
        matrices = linalg.stacked(self._square(rows.T))
        return np.add(matrices, matrices.mT, dtype=float, order="C") / 2

    def decode(self, row: Array) -> Array:
        matrix = self._square(row)
        return pack(matrix + transpose(matrix)) / 2

    def encode(self, point: Array) -> Array:
        if self.part == "matrix":
            return unpack(point).reshape(self.width, *point.shape[1:])
        return unpack(point)[self._written]

    def _are_sound(self, rows: np.ndarray) -> bool:
        """A test of all rows at once, which is stricter than `faults` and twice as quick."""
        matrices = np.array(linalg.stacked(self._square(rows.T)), float, order="C")
        diagonal = np.einsum("nii->ni", matrices)
        if not (matrices - matrices.mT).max() <= PRINTING_ERROR * diagonal.min():
            return False
        diagonal *= 1 - 2 * self.side * float(np.finfo(rows.dtype).eps)
        try:
            np.linalg.cholesky(matrices)
        except np.linalg.LinAlgError:
            return False
        return True

    def faults(self, rows: np.ndarray) -> Faults:
        if self._are_sound(rows):
            return []
        side = self.side
        matrices = np.array(linalg.stacked(self._square(rows.T)), float, order="C")
        # On a unit diagonal the tests do not depend on the units of any channel.
        diagonal = np.einsum("nii->ni", matrices).copy()
        scales = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
        matrices *= scales[:, :, None]
        matrices *= scales[:, None, :]
        twist = np.abs(matrices - matrices.transpose(0, 2, 1)).reshape(len(rows), -1)
        lopsided = twist.max(axis=1) > PRINTING_ERROR
        # An eigenvalue below the rounding of the entries is indistinguishable from 0.
        matrices -= side * np.finfo(rows.dtype).eps * np.eye(side)
        try:
            np.linalg.cholesky(matrices)
            least = np.ones(len(rows))
        except np.linalg.LinAlgError:
            least = np.linalg.eigvalsh(matrices)[:, 0]
        singular = least <= 0
        # Rounding cannot explain these, so a triangle may well have been read in the wrong order.
        is_far = (least < -side * PRINTING_ERROR) | (diagonal.min(axis=1) <= 0)
        misread = singular & is_far & (self.part != "matrix")
        return [
            (
                misread,
                f"is not positive definite. Check the order of its entries: they are read as the "
                f"{self.part} triangle with its diagonal, row by row. If that is right, raise its "
                "eigenvalues above 0",
            ),
            (lopsided, "is not a symmetric matrix. If that is noise, use (A + Aᵀ)/2"),
            (
                singular & ~lopsided & ~misread,
                "is singular or not positive definite. Regularise it, for example by adding "
                "a small multiple of the identity, or drop a redundant channel",
            ),
        ]


@dataclass(frozen=True)
class Logarithms(Entries):
    """A matrix, whose point is its packed logarithm."""

    def decode(self, row: Array) -> Array:
        return pack(symmetric.apply(xp.log, unpack(super().decode(row)), symmetric.graded_eigh))

    def encode(self, point: Array) -> Array:
        return super().encode(pack(symmetric.expm(unpack(point))))


@dataclass(frozen=True)
class LogCholesky(Entries):
    """A matrix, whose point is its Cholesky factor with logarithms on the diagonal (Lin, 2019)."""

    def _is_diagonal(self, like: Array) -> Array:
        rows, columns, _ = symmetric.triangle(self.side)
        return linalg.constant(rows == columns, like) > 0

    def decode(self, row: Array) -> Array:
        matrix, (rows, columns, _) = self._square(row), symmetric.triangle(self.side)
        if on_host(row):
            entries = cholesky(np.add(matrix, transpose(matrix), order="C") / 2)[rows, columns]
            entries[rows == columns] = np.log(entries[rows == columns])
            return entries
        entries = cholesky((matrix + transpose(matrix)) / 2)[rows, columns]
        is_diagonal = self._is_diagonal(entries)
        return xp.where(is_diagonal, xp.log(xp.where(is_diagonal, entries, 1)), entries)

    def encode(self, point: Array) -> Array:
        is_diagonal = self._is_diagonal(point)
        entries = xp.where(is_diagonal, xp.exp(xp.where(is_diagonal, point, 0)), point)
        factor = entries[symmetric.places(self.side)]
        factor = factor * linalg.constant(np.tri(self.side), factor, rank=2)
        return super().encode(pack(matmul(factor, transpose(factor))))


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

    def distances(self, a: np.ndarray, b: np.ndarray) -> DistanceMatrix:
        return Whitened(self.manifold, a, b)


def _decomposition_seconds(dim: int) -> float:
    side = isqrt(2 * dim)
    return 1e-7 * side**2 + 1e-9 * side**3


def spd(shape: tuple[int, ...], coords: str, metric: str) -> Manifold:
    if coords == "matrix" and len(shape) == 3 and shape[2] == 2:
        side = shapes.matrix_side(shape[:2], "the SPD manifold")
        real = spd((2 * side, 2 * side), coords, metric)
        return Hermitian(ComplexEntries(shape, real.coordinates), side**2, real)
    find_side = shapes.matrix_side if coords == "matrix" else shapes.triangle_side
    side = find_side(shape, "the SPD manifold")
    dim = side * (side + 1) // 2
    if metric == "affine_invariant":
        return AffineInvariant(Entries(shape, coords), dim)
    if metric == "log_euclidean":
        return LogEuclidean(Logarithms(shape, coords), dim)
    if metric == "bures_wasserstein":
        return BuresWasserstein(Entries(shape, coords), dim)
    if metric == "log_cholesky":
        return Euclidean(LogCholesky(shape, coords), dim)
    return Euclidean(Entries(shape, coords), dim)
