"""Subspaces of dimension p in n, with the norm of their principal angles as the distance.

A point is an orthonormal basis. Curves are any bases X, with ds² = tr(dXᵀdX (XᵀX)⁻¹): the shortest
one to the basis that best fits the centre is the geodesic between the subspaces. The formulas are
those of Bendokat, Zimmermann and Absil, A Grassmann manifold handbook (2024).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import pi
from typing import NamedTuple

import numpy as np

from georce.errors import InputError
from georce.geometry import shapes
from georce.geometry.backend import linalg, symmetric
from georce.geometry.backend.arrays import Array, xp
from georce.geometry.backend.decompositions import polar
from georce.geometry.backend.linalg import Diagonal, Matrix, matmul, transpose
from georce.geometry.backend.pytrees import pytree
from georce.geometry.closed_form import ClosedForm
from georce.geometry.coordinates import Coordinates, Faults
from georce.geometry.facts import Cost, Facts
from georce.geometry.frechet import FrechetFunction
from georce.geometry.manifold import Anchor, Frame, Manifold
from georce.geometry.spaces.quotients.grassmann_frechet import OfSubspaces
from georce.geometry.spaces.quotients.shape import flat
from georce.geometry.spaces.spheres.complements import expanded, mirrors_of, reduced

# Unit columns count as dependent below this singular value. Two rounds of Cholesky QR are exact
# down to about a hundredth of it.
DEPENDENT = 1e-6
# Below this argument the functions at the end use their series, whose derivatives exist at 0.
SERIES = 1e-3

FROM_PROJECTORS = (
    "A point is an n×p basis, with p < n. For projectors P of rank p, as geomstats holds them, "
    "give numpy.linalg.eigh(P)[1][..., -p:]."
)


def _whitener(basis: Array) -> Array:
    return linalg.whitener(matmul(transpose(basis), basis))


def orthonormal(basis: Array) -> Array:
    """Gram–Schmidt, as one round of Cholesky QR."""
    return matmul(basis, transpose(_whitener(basis)))


@dataclass(frozen=True)
class Basis(Coordinates):
    """Any basis is read, and an orthonormal one is written."""

    rank: int

    def as_matrix(self, vector: Array) -> Array:
        return vector.reshape(len(vector) // self.rank, self.rank, *vector.shape[1:])

    def decode(self, row: Array) -> Array:
        return flat(orthonormal(orthonormal(self.as_matrix(row))))

    def rounding(self, row: Array) -> Array:
        """A span is as uncertain as its basis is ill-conditioned."""
        basis = self.as_matrix(row)
        gram = matmul(transpose(basis), basis)
        return np.finfo(row.dtype).eps * symmetric.condition(gram, linalg.whitener(gram)) ** 0.5

    def to_tangent(self, row: Array, velocity: Array) -> Array:
        basis, written, moving = map(self.as_matrix, (self.decode(row), row, velocity))
        return flat(matmul(moving, matmul(transpose(basis), written)))

    def faults(self, rows: np.ndarray) -> Faults:
        bases = np.asarray(rows, float).reshape(len(rows), -1, self.rank)
        with np.errstate(all="ignore"):
            grams = bases.mT @ bases
        squares = np.einsum("nii->ni", grams).copy()
        unusable = ~((squares > 1e-300) & (squares < 1e300)).all(axis=1)
        grams[unusable], squares[unusable] = np.eye(self.rank), 1
        grams /= np.sqrt(squares[:, None]) * np.sqrt(squares[:, :, None])
        grams -= max(DEPENDENT, 16 * float(np.finfo(rows.dtype).eps)) ** 2 * np.eye(self.rank)
        try:
            np.linalg.cholesky(grams)
            dependent = np.zeros(len(rows), bool)
        except np.linalg.LinAlgError:
            dependent = np.linalg.eigvalsh(grams)[:, 0] <= 0
        deficient = f"is rank-deficient, so it spans no subspace of dimension {self.rank}"
        return [
            (unusable, f"{deficient}: a column's length is 0, or beyond 1e-150 to 1e150"),
            (dependent, f"{deficient}: its columns are linearly dependent"),
        ]


class Split(NamedTuple):
    """The centre's basis, and coordinates on its orthogonal complement."""

    basis: Array
    mirrors: Array


@pytree
class Grassmann(Manifold):
    coordinates: Basis

    @cached_property
    def facts(self) -> Facts:
        """The curvature is Wong's (1968). Lines and hyperplanes make a projective space.

        The cut locus is where the largest principal angle is a right one: det YᵀX = 0.
        """
        bounds = (1, 1) if self.coordinates.rank in (1, self.dim) else (0, 2)
        return Facts(
            curvature=bounds if self.dim > 1 else (0, 0),
            injectivity_radius=pi / 2,
            cut_distance=pi / 2,
            is_flat_torus=self.dim == 1,
            covering_radius=1 if self.coordinates.rank == 1 else None,
        )

    @cached_property
    def cost(self) -> Cost:
        return Cost(self.chart_size * self.coordinates.rank)

    @cached_property
    def closed_form(self) -> ClosedForm:
        return _PrincipalAngles(self)

    @cached_property
    def reference(self) -> None:
        return None

    @property
    def chart_size(self) -> int:
        return self.coordinates.width

    def inner(self, anchor: Anchor, x: Array, u: Array, v: Array) -> Array:
        x, u, v = map(self.coordinates.as_matrix, (x, u, v))
        products = linalg.inverse(matmul(transpose(x), x)) * matmul(transpose(u), v)
        return linalg.total(linalg.total(products))

    def inverse_metric(self, anchor: Anchor, x: Array, u: Array) -> Matrix:
        return Diagonal(linalg.dot(x, x)[None] / self.coordinates.rank)

    def anchor(self, center: Array) -> Anchor:
        basis = self.coordinates.as_matrix(center)
        return Split(basis, mirrors_of(basis))

    def origin(self, anchor: Anchor) -> Array:
        return flat(anchor.basis)

    def chart(self, anchor: Anchor, point: Array) -> Array:
        """The basis of the point that is nearest to that of the centre."""
        basis = self.coordinates.as_matrix(point)
        return flat(matmul(basis, polar(matmul(transpose(basis), anchor.basis))))

    def unchart(self, anchor: Anchor, x: Array) -> Array:
        return flat(orthonormal(self.coordinates.as_matrix(x)))

    def frame(self, anchor: Anchor) -> Frame:
        as_matrix = self.coordinates.as_matrix
        return Frame(
            lambda step: flat(expanded(anchor.mirrors, as_matrix(step))),
            lambda covector: flat(reduced(anchor.mirrors, as_matrix(covector))),
        )

    def magnitude(self, center: Array) -> Array:
        return 2 * linalg.norm(center)


class _PrincipalAngles(ClosedForm):
    def log(self, anchor: Anchor, point: Array) -> Array:
        """Y⊥ᵀX · Θ/sin Θ, where cos Θ = YᵀX is symmetric for the fitted basis X."""
        fitted = self.manifold.coordinates.as_matrix(self.manifold.chart(anchor, point))
        cosines = matmul(transpose(anchor.basis), fitted)
        gains = symmetric.apply(_angle_over_sine, (cosines + transpose(cosines)) / 2)
        return flat(matmul(reduced(anchor.mirrors, fitted - anchor.basis), gains))

    def exp(self, anchor: Anchor, step: Array) -> Array:
        """Y cos Θ + H sin Θ/Θ, for the velocity H and Θ² = HᵀH."""
        velocity = self.manifold.coordinates.as_matrix(self.manifold.frame(anchor).velocity(step))
        squares = matmul(transpose(velocity), velocity)
        along = matmul(anchor.basis, symmetric.apply(_cosine_of_root, squares))
        return flat(orthonormal(along + matmul(velocity, symmetric.apply(_sinc_of_root, squares))))

    def other_logs(self, anchor: Anchor, point: np.ndarray) -> Iterator[np.ndarray]:
        """The largest principal angle θ becomes θ − π."""
        log = self.manifold.coordinates.as_matrix(self.log(anchor, point))
        axis = symmetric.eigh(matmul(transpose(log), log))[1][:, -1]
        yield flat(log - pi * linalg.outer(linalg.unit_or_any(linalg.matvec(log, axis)), axis))

    def frechet(self, rows: np.ndarray, weights: np.ndarray) -> FrechetFunction:
        return OfSubspaces(self.manifold, rows, weights)

    @property
    def seconds(self) -> float:
        rank = self.manifold.coordinates.rank
        return 1e-6 + 3e-7 * rank**2 + (5e-9 + 5e-10 * rank) * self.manifold.chart_size

    @property
    def is_quicker_in_numpy(self) -> bool:
        return True


def _angle_over_sine(cosine: Array) -> Array:
    gap = 1 - cosine
    far = xp.where(gap < SERIES, 0, cosine)
    series = 1 + gap * (1 / 3 + gap * (2 / 15 + gap * (2 / 35 + gap * 8 / 315)))
    return xp.where(gap < SERIES, series, xp.arccos(far) / xp.sqrt((1 - far) * (1 + far)))


def _cosine_of_root(square: Array) -> Array:
    return 1 - square / 2 * _sinc_of_root(square / 4) ** 2


def _sinc_of_root(square: Array) -> Array:
    angle = xp.sqrt(xp.maximum(square, SERIES / 2))
    series = 1 - square / 6 * (1 - square / 20 * (1 - square / 42))
    return xp.where(square < SERIES, series, xp.sin(angle) / angle)


def grassmann(shape: tuple[int, ...], rank: int | None = None) -> Manifold:
    if len(shape) == 2 and shape[0] == shape[1]:
        raise InputError(f"Each point is a square matrix, of shape {shape}. {FROM_PROJECTORS}")
    n, p = shapes.rectangle(shape, "the Grassmannian is an n×p basis", "rank", rank)
    if p >= n:
        raise InputError(
            f"Each point has {p} basis vectors of {n} entries, but a subspace needs fewer vectors "
            "than entries. The vectors are the columns of a point, so it may need transposing."
        )
    return Grassmann(Basis(shape, p), (n - p) * p)
