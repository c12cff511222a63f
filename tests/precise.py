"""Logarithms in 60 digits, of rows exactly as they are given. Their lengths are the distances."""

import mpmath
import numpy as np
from mpmath import mp

mp.dps = 60


def exact(array):
    return mpmath.matrix(np.asarray(array).tolist())


def of_eigenvalues(function, matrix):
    values, vectors = mpmath.eigh((matrix + matrix.H) / 2)
    return vectors * mpmath.diag([function(each) for each in values]) * vectors.H


def affine_invariant(y, a):
    whiten = of_eigenvalues(lambda x: x**-0.5, exact(y))
    return of_eigenvalues(mpmath.log, whiten * exact(a) * whiten)


def log_euclidean(y, a):
    return of_eigenvalues(mpmath.log, exact(a)) - of_eigenvalues(mpmath.log, exact(y))


def log_cholesky(y, a):
    def chart(matrix):
        factor = mpmath.cholesky(exact(matrix), 0)
        for k in range(len(matrix)):
            factor[k, k] = mpmath.log(factor[k, k].real)
        return factor

    return chart(a) - chart(y)


def frobenius(y, a):
    return exact(a) - exact(y)


def bures_wasserstein(y, a):
    own, other = (of_eigenvalues(lambda x: mpmath.sqrt(max(x, 0)), exact(each)) for each in (y, a))
    left, _, right = mpmath.svd(other * own)
    return other * left * right - own


def poincare(y, a):
    y, a = -exact(y), exact(a)
    ya, yy, aa = (y.T * a)[0], (y.T * y)[0], (a.T * a)[0]
    moved = ((1 + 2 * ya + aa) * y + (1 - yy) * a) / (1 + 2 * ya + yy * aa)
    size = mpmath.norm(moved)
    return moved * (2 * mpmath.atanh(size) / size if size else 0)


def sphere(y, a):
    y, a = (exact(each) / mpmath.norm(exact(each)) for each in (y, a))
    across = a - y * (y.T * a)[0]
    return across / mpmath.norm(across) * mpmath.atan2(mpmath.norm(across), (y.T * a)[0])


def simplex(y, a):
    return 2 * sphere(*([mpmath.sqrt(share) for share in each.tolist()] for each in (y, a)))


def rotation(y, a):
    return 2 * sphere(y, a * np.sign(y @ a))


def fisher_gaussian(y, a):
    (m, s), (n, t) = exact(y), exact(a)
    return exact([2**0.5 * mpmath.acosh(1 + ((m - n) ** 2 / 2 + (s - t) ** 2) / (2 * s * t))])


def grassmann(y, a):
    y, a = (
        exact(each) * of_eigenvalues(lambda x: x**-0.5, exact(each).T * exact(each))
        for each in (y, a)
    )
    return mpmath.svd(y.T * a, compute_uv=False).apply(lambda x: mpmath.acos(min(x, 1)))


def shape(y, a):
    def pre_shape(landmarks):
        centred = exact(landmarks) - mpmath.ones(len(landmarks)) * exact(landmarks) / len(landmarks)
        return centred / mpmath.mnorm(centred, "f")

    overlap = pre_shape(y).T * pre_shape(a)
    values = mpmath.svd(overlap, compute_uv=False)
    mirrored = 2 * min(values) if mpmath.det(overlap) < 0 else 0
    return exact([mpmath.acos(sum(values) - mirrored)])


def length(log):
    return float(mpmath.mnorm(log, "f"))


def ill_conditioned(random, count, side, condition, is_shared=False, is_complex=False):
    """Matrices of about this condition, with their own eigenvectors or nearly the same."""

    def normal(*shape):
        return random.normal(size=shape) + (1j * random.normal(size=shape) if is_complex else 0)

    turns = np.linalg.qr(normal(1 if is_shared else count, side, side))[0]
    roots = condition ** -np.r_[0, random.random(side - 2) / 2, 0.5]
    factors = turns * roots @ (np.eye(side) + 0.15 * normal(count, side, side))
    matrices = factors @ factors.conj().mT
    return (matrices + matrices.conj().mT) / 2


def near_the_edge(random, count, dim, gap):
    """Rows of the Poincaré ball with 1 − |x| near `gap`."""
    ways = random.normal(size=(count, dim))
    return (
        ways / np.linalg.norm(ways, axis=1)[:, None] * (1 - gap * random.uniform(1, 3, (count, 1)))
    )
