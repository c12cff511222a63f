"""Cholesky, singular value and polar decompositions of matrices (m, m, ...)."""

from contextlib import suppress

import numpy as np

from georce.geometry.backend import linalg
from georce.geometry.backend.arrays import Array, is_cpu, jax, jnp, on_host, with_derivative, xp
from georce.geometry.backend.linalg import matmul, transpose
from georce.geometry.backend.symmetric import eigh, on_unit_diagonal

# Above this determinant at unit size, Newton's iteration is accurate, and ends within these steps.
THIN, NEWTON_STEPS = 1e-4, 9
# Its singular values are never below 1, and a step squares their excess, so this one is the last.
SETTLED = 1e-8
# Above this side, cuSOLVER's SVD takes one matrix at a time, while its `eigh` takes them all.
LARGEST_BATCHED_SVD = 32
_WRAPPED = np.array([1, 2, 0, 1])


def cholesky(matrix: Array) -> Array:
    """The lower triangular C with CCᵀ = matrix; NaN unless that is positive definite."""
    if not on_host(matrix):
        return linalg.eliminate(len(matrix), _peel, (matrix, xp.zeros_like(matrix)))[1]
    if not linalg.is_many_small(matrix):
        with suppress(np.linalg.LinAlgError):
            return linalg.unstacked(np.linalg.cholesky(linalg.stacked(matrix)))
    return linalg.lower_factor(matrix)


def _peel(k: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
    """Moves column k of the factor out of what is left of the matrix."""
    rest, factor = pair
    rows = linalg.constant(xp.arange(len(rest)), rest, rank=2)
    pivot = xp.where(rest[k, k] > 0, rest[k, k], np.nan)
    column = xp.where(rows >= k, rest[k], 0) / xp.sqrt(pivot)
    return rest - linalg.outer(column, column), factor + linalg.outer(column, rows == k)


def least_eigenvalue(matrix: Array) -> float:
    """On a unit diagonal, the least that a Cholesky factor is sure to be found for."""
    return 2 * len(matrix) ** 0.5 * float(np.finfo(matrix.dtype).eps)


def definite(matrix: Array) -> Array:
    """The matrix or, if it is singular to rounding, one whose eigenvalues are raised just enough.

    Its derivative is that of the matrix itself.
    """
    fixed = matrix if on_host(matrix) else jax.lax.stop_gradient(matrix)
    (unit, scales), floor = on_unit_diagonal(fixed), least_eigenvalue(matrix)
    with np.errstate(all="ignore"):
        factor = cholesky(unit - floor * linalg.constant(np.eye(len(unit)), unit, rank=2))
    is_singular = ~(factor[-1, -1] > 0) & ~xp.isnan(unit[0, 0])

    def correction() -> Array:
        values, vectors = eigh(unit)
        lacking = xp.maximum(floor + np.finfo(unit.dtype).eps * values[-1] - values, 0)
        half = vectors * xp.sqrt(lacking) * scales[:, None]
        return xp.where(is_singular, matmul(half, transpose(half)), 0)

    if on_host(matrix):
        return matrix + correction() if is_singular.any() else matrix
    return matrix + jax.lax.cond(is_singular.any(), correction, lambda: xp.zeros_like(fixed))


def svd(matrix: Array, proper: bool = False) -> tuple[Array, Array, Array]:
    """U, σ and V with matrix = U diag(σ) Vᵀ. σ is NaN for a matrix that is not finite.

    If `proper`, UVᵀ is a rotation, and the last σ has the sign of the determinant.
    """
    is_finite = xp.isfinite(matrix).all(axis=(0, 1))
    decompose = (np if on_host(matrix) else jnp).linalg.svd
    if not (on_host(matrix) or is_cpu() or len(matrix) <= LARGEST_BATCHED_SVD):
        decompose = _svd_by_eigh
    left, values, right = decompose(linalg.stacked(xp.where(is_finite, matrix, 0)))
    if proper:
        is_last = np.arange(len(matrix)) == len(matrix) - 1
        flips = is_last & (_determinant(left @ right) < 0)[..., None]
        left, values = xp.where(flips[..., None, :], -left, left), xp.where(flips, -values, values)
    values = xp.where(is_finite, xp.moveaxis(values, -1, 0), np.nan)
    return linalg.unstacked(left), values, transpose(linalg.unstacked(right))


def _svd_by_eigh(matrices: Array) -> tuple[Array, Array, Array]:
    """As `numpy.linalg.svd`, for real square matrices M (..., m, m).

    [[0, M], [Mᵀ, 0]] has the eigenvalues ±σ and the eigenvectors (u, ±v)/√2: Golub and Van Loan,
    Matrix Computations, section 8.6. Unlike MᵀM, it keeps the digits of a small σ. The vectors of
    one that is lost in rounding are mixed up, and are made orthonormal again.
    """
    side, zeros = matrices.shape[-1], jnp.zeros_like(matrices)
    values, vectors = jnp.linalg.eigh(jnp.block([[zeros, matrices], [matrices.mT, zeros]]))
    values, vectors = values[..., : side - 1 : -1], vectors[..., : side - 1 : -1]
    left, right = _orthonormal(jnp.stack(jnp.split(vectors, 2, axis=-2)))
    return left, jnp.abs(values), right.mT


def _orthonormal(matrices: Array) -> Array:
    """Q of the QR decomposition whose R has no negative diagonal, by Householder reflections."""
    side = matrices.shape[-1]
    rows = jnp.arange(side)[:, None]

    def reflect(k: Array, both: Array) -> Array:
        """One more column of [M, I] on its way to [R, Qᵀ]."""
        column = jnp.where(rows >= k, jax.lax.dynamic_slice_in_dim(both, k, 1, -1), 0)
        pivot = jax.lax.dynamic_slice_in_dim(column, k, 1, -2)
        length = jnp.linalg.norm(column, axis=-2, keepdims=True)
        mirror = column + (rows == k) * jnp.where(pivot < 0, -length, length)
        squares = (mirror * mirror).sum(-2, keepdims=True)
        return both - mirror * linalg.ratio(2 * (mirror * both).sum(-2, keepdims=True), squares, 0)

    identity = jnp.broadcast_to(jnp.eye(side, dtype=matrices.dtype), matrices.shape)
    both = jax.lax.fori_loop(0, side, reflect, jnp.concatenate([matrices, identity], -1))
    is_negative = jnp.diagonal(both, axis1=-2, axis2=-1)[..., None] < 0
    return jnp.where(is_negative, -both[..., side:], both[..., side:]).mT


def graded_eigh(matrix: Array) -> tuple[Array, Array]:
    """`eigh` of a positive definite matrix, from the singular values of its Cholesky factor.

    The relative error of a small eigenvalue is then eps·√cond, where `eigh` has eps·cond. That
    matters for channels in different units.
    """
    _, singular, axes = svd(linalg.whitener(matrix))
    return singular**-2, axes


def _determinant(matrices: Array) -> Array:
    if on_host(matrices):
        return np.linalg.det(matrices)
    if matrices.shape[-1] == 3:
        return (xp.cross(matrices[..., 0], matrices[..., 1]) * matrices[..., 2]).sum(-1)
    return jnp.linalg.det(matrices)


def polar(matrix: Array, proper: bool = False) -> Array:
    """The orthogonal R, or if `proper` the rotation, that maximises tr(Rᵀ·matrix).

    It is UVᵀ (Schönemann, 1966). With A = Uᵀ·dM·V its derivative is U [(A − Aᵀ)ᵢⱼ/(σᵢ + σⱼ)] Vᵀ,
    which repeated singular values leave finite.
    """
    if len(matrix) == 2:
        return _planar(matrix, proper)
    if on_host(matrix):
        is_many = len(matrix) == 3 and matrix[0, 0].size >= linalg.MANY // 4
        return _by_newton(matrix, proper) if is_many else _polar(proper, matrix)
    return with_derivative(_polar, _polar_jvp, (0,))(proper, matrix)


def _planar(matrix: Array, proper: bool) -> Array:
    (a, b), (c, d) = matrix
    sign = 1 if proper else xp.where(a * d < b * c, -xp.ones_like(a), 1)
    cos, sin = a + sign * d, c - sign * b
    length = linalg.root(cos * cos + sin * sin)
    cos, sin = linalg.ratio(cos, length), linalg.ratio(sin, length, 0)
    return linalg.keep(xp.array([[cos, -sign * sin], [sin, sign * cos]]))


def cofactors(matrix: np.ndarray) -> np.ndarray:
    """Of 3×3 matrices: the inverse transpose, times the determinant."""
    wide = matrix[_WRAPPED[:, None], _WRAPPED]
    return wide[:3, :3] * wide[1:, 1:] - wide[:3, 1:] * wide[1:, :3]


def _by_newton(matrix: np.ndarray, proper: bool) -> np.ndarray:
    """X ← (γX + X⁻ᵀ/γ)/2 with γ² = |X⁻¹|/|X| (Higham, 1986), ten times quicker than LAPACK.

    One that is nearly singular, or whose factor would be a forbidden reflection, takes the SVD.
    """
    found = np.ascontiguousarray(matrix)
    with np.errstate(all="ignore"):
        for step in range(NEWTON_STEPS):
            minors = cofactors(found)
            determinant = linalg.dot(found[0], minors[0])
            own, other = (np.einsum("ij...,ij...->...", each, each) for each in (found, minors))
            if not step:
                is_plain = (determinant if proper else np.abs(determinant)) > THIN * own**1.5
            scale = np.sqrt(np.sqrt(other / own) / np.abs(determinant))
            found = found * (scale / 2) + minors / (2 * scale * determinant)
            if step and not np.abs(own - 3).max(where=is_plain, initial=0) > SETTLED:
                break
    if not is_plain.all():
        found[:, :, ~is_plain] = _polar(proper, matrix[:, :, ~is_plain])
    return found


def _polar(proper: bool, matrix: Array) -> Array:
    left, values, right = svd(matrix, proper)
    return matmul(left, transpose(right)) + 0 * values[0]  # NaN stays NaN


def _polar_jvp(proper: bool, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    left, values, right = svd(primals[0], proper)
    change = matmul(transpose(left), matmul(tangents[0], right))
    sums = values[:, None] + values[None]
    spin = (change - transpose(change)) * linalg.ratio(xp.ones_like(sums), sums, 0)
    return matmul(left, transpose(right)), matmul(left, matmul(spin, transpose(right)))
