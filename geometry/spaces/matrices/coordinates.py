"""Rows of covariances: how they are written, which are points, and the flat metrics' charts."""

from dataclasses import dataclass
from math import isqrt

import numpy as np

from georce.geometry.backend import linalg, symmetric
from georce.geometry.backend.arrays import Array, on_host, xp
from georce.geometry.backend.decompositions import cholesky, graded_eigh
from georce.geometry.backend.linalg import matmul, transpose
from georce.geometry.backend.symmetric import pack, sandwich, unpack
from georce.geometry.coordinates import PRINTING_ERROR, Coordinates, Faults
from georce.geometry.spaces.matrices.common_range import CommonRange, are_definite

REMEDY = (
    "Shrink every row alike, as in 0.99·A + 0.01·trace(A)/n·I, or set manifold.metric to "
    "bures_wasserstein, which takes singular rows"
)
# Rows are transposed this many at a time, which stay in the cache.
TRANSPOSED = 512


@dataclass(frozen=True)
class Entries(Coordinates):
    """A matrix, whose point is its packed lower triangle. `part` is the part that is written.

    With `within`, the point is that of the matrix's part in that range.
    """

    part: str = "matrix"
    within: CommonRange | None = None
    may_be_singular: bool = False

    @property
    def side(self) -> int:
        return isqrt(self.width if self.part == "matrix" else 2 * self.width)

    @property
    def rank(self) -> int:
        """The side of a point."""
        return self.within.rank if self.within else self.side

    @property
    def _written(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and column of each entry of a triangle."""
        return (np.triu_indices if self.part == "upper" else np.tril_indices)(self.side)

    def square(self, row: Array) -> Array:
        """The whole matrix, as it is written."""
        if self.part == "matrix":
            return row.reshape(self.side, self.side, *row.shape[1:])
        places = np.zeros((self.side, self.side), int)
        places[self._written] = places[self._written[::-1]] = np.arange(self.width)
        return row[places]

    def matrix(self, row: Array) -> Array:
        """The symmetric matrix that a row stands for."""
        matrix = self.square(row)
        if self.within:
            matrix = sandwich(linalg.constant(self.within.reduce, matrix, rank=2), matrix)
        matrix = matrix + transpose(matrix)
        matrix /= 2
        return matrix

    def matrices(self, rows: np.ndarray) -> np.ndarray:
        """`matrix`, of rows (n, width) and with the batch first."""
        return np.ascontiguousarray(linalg.stacked(self.matrix(np.asarray(rows, float).T)))

    def decode(self, row: Array) -> Array:
        return pack(self.matrix(row))

    def encode(self, point: Array) -> Array:
        matrix = unpack(point)
        if self.within:
            matrix = sandwich(linalg.constant(self.within.restore, matrix, rank=2), matrix)
            matrix = (matrix + transpose(matrix)) / 2
        if self.part == "matrix":
            return matrix.reshape(self.width, *point.shape[1:])
        return matrix[self._written]

    def faults(self, rows: np.ndarray) -> Faults:
        if self.within is None and are_sound(self.square(rows.T)):
            return []
        written = self.square(np.asarray(rows, float).T)
        # On a unit diagonal the tests do not depend on the units of any channel.
        unit = linalg.stacked(symmetric.on_unit_diagonal(written)[0])
        lopsided = np.abs(unit - unit.mT).max(axis=(1, 2)) > PRINTING_ERROR
        indefinite, singular = _has_below(unit, -PRINTING_ERROR), np.zeros(len(rows), bool)
        outside = singular
        if self.within and self.within.lacking and not self.may_be_singular:
            inner, beyond = self.within.parts(linalg.stacked(written))
            outside, singular = beyond > self.within.slack, _has_below(inner, self.within.noise)
        elif not self.may_be_singular:
            # An eigenvalue below the rounding of the entries is indistinguishable from 0.
            rounding = self.side * float(np.finfo(rows.dtype).eps)
            singular = _has_below(unit, self.within.noise if self.within else rounding)
        negative = "is not positive definite, and has a negative eigenvalue. Raise those above 0"
        if self.part != "matrix":
            negative = (
                "is not positive definite. Check the order of its entries: they are read as the "
                f"{self.part} triangle with its diagonal, row by row. If that is right, raise its "
                "eigenvalues above 0"
            )
        is_plain = ~(lopsided | indefinite)
        return [
            (lopsided, "is not a symmetric matrix. If that is noise, use (A + Aᵀ)/2"),
            (indefinite & ~lopsided, negative),
            (outside & is_plain, f"varies in a direction that the other rows lack. {REMEDY}"),
            (
                singular & is_plain & ~outside,
                f"is singular. {REMEDY}",
            ),
        ]


def are_sound(written: np.ndarray) -> bool:
    """A test of all matrices (side, side, n) at once: stricter than `faults`, and quicker."""
    matrices = across(written)
    diagonal, mirrored = np.einsum("ii...->i...", matrices), transpose(matrices).conj()
    if not np.array_equal(matrices, mirrored) and not (
        np.abs(matrices - mirrored).max() <= PRINTING_ERROR * diagonal.real.min()
    ):
        return False
    doubled = 2 if np.iscomplexobj(written) else 1  # as the real matrix that stands for it
    diagonal *= 1 - 2 * doubled * len(written) * float(np.finfo(written.dtype).eps)
    return bool((cholesky(matrices)[-1, -1].real > 0).all())


def across(values: np.ndarray) -> np.ndarray:
    """A copy in full precision, with the batch contiguous if NumPy is to eliminate across it."""
    dtype, count = np.promote_types(values.dtype, float), values.shape[-1]
    if count < linalg.MANY or values.size > count * linalg.SMALL_SIDE**2:
        return values.astype(dtype)
    copy = np.empty(values.shape, dtype)
    for start in range(0, count, TRANSPOSED):
        copy[..., start : start + TRANSPOSED] = values[..., start : start + TRANSPOSED]
    return copy


def _has_below(matrices: np.ndarray, margin: float) -> np.ndarray:
    """Which have an eigenvalue of at most `margin`."""
    if are_definite(matrices, margin):
        return np.zeros(len(matrices), bool)
    return np.linalg.eigvalsh(matrices)[:, 0] <= margin


@dataclass(frozen=True)
class Logarithms(Entries):
    """A matrix, whose point is its packed logarithm."""

    def decode(self, row: Array) -> Array:
        return pack(symmetric.apply(xp.log, self.matrix(row), graded_eigh))

    def encode(self, point: Array) -> Array:
        return super().encode(pack(symmetric.expm(unpack(point))))

    def rounding(self, row: Array) -> Array:
        """That of the Cholesky factor, and that of its singular values in `graded_eigh`."""
        whiten = linalg.whitener(matrix := self.matrix(row))
        size = linalg.total(symmetric.diagonal(matrix))
        spread = xp.sqrt(size) * xp.sqrt(linalg.total(linalg.total(whiten**2)))
        return np.finfo(row.dtype).eps * (symmetric.condition(matrix, whiten) + spread)


@dataclass(frozen=True)
class LogCholesky(Entries):
    """A matrix, whose point is its Cholesky factor with logarithms on the diagonal (Lin, 2019)."""

    def _is_diagonal(self, like: Array) -> Array:
        rows, columns, _ = symmetric.triangle(self.rank)
        return linalg.constant(rows == columns, like) > 0

    def decode(self, row: Array) -> Array:
        return self.point_of(cholesky(self.matrix(row)))

    def point_of(self, factor: Array) -> Array:
        rows, columns, _ = symmetric.triangle(self.rank)
        if on_host(entries := factor[rows, columns]):
            entries[rows == columns] = np.log(entries[rows == columns])
            return entries
        is_diagonal = self._is_diagonal(entries)
        return xp.where(is_diagonal, xp.log(xp.where(is_diagonal, entries, 1)), entries)

    def encode(self, point: Array) -> Array:
        is_diagonal = self._is_diagonal(point)
        entries = xp.where(is_diagonal, xp.exp(xp.where(is_diagonal, point, 0)), point)
        factor = entries[symmetric.places(self.rank)]
        factor = factor * linalg.constant(np.tri(self.rank), factor, rank=2)
        return super().encode(pack(matmul(factor, transpose(factor))))

    def rounding(self, row: Array) -> Array:
        matrix = self.matrix(row)
        return self.rounding_of(matrix, linalg.whitener(matrix))

    def rounding_of(self, matrix: Array, whiten: Array) -> Array:
        """Rounding A changes L by L·Φ(L⁻¹ δA L⁻ᵀ), where Φ takes the lower triangle.

        With κ the condition number, that is eps·κ in a logarithm, and eps·√(κ tr A) in an entry.
        """
        condition = symmetric.condition(matrix, whiten)
        entries = xp.sqrt(condition) * xp.sqrt(linalg.total(symmetric.diagonal(matrix)))
        return np.finfo(matrix.dtype).eps * (condition + entries)
