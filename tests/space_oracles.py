"""Distances between two rows by NumPy and SciPy, from the definitions, as `oracles` has means."""

import numpy as np
from oracles import poincare_distance, spd_distance, sphere_distance
from scipy import integrate, linalg
from scipy.spatial.transform import Rotation
from scipy.special import polygamma

# Hermann–Mauguin symbols, and SciPy's names for the same groups.
SCHOENFLIES = {
    "1": "C1", "2": "C2", "222": "D2", "4": "C4", "422": "D4", "3": "C3", "32": "D3",
    "6": "C6", "622": "D6", "23": "T", "432": "O",
}  # fmt: skip


def projective_distance(a, b):
    return min(sphere_distance(a, b), sphere_distance(a, -b))


def simplex_distance(a, b):
    return 2 * sphere_distance(np.sqrt(a), np.sqrt(b))


def ball_distance(a, b, curvature):
    root = np.sqrt(-curvature)
    return poincare_distance(a * root, b * root) / root


def crystal_distance(a, b, symmetry="1"):
    """Of quaternions xyzw."""
    copies = Rotation.from_quat(b) * Rotation.create_group(SCHOENFLIES[symmetry])
    return (Rotation.from_quat(a).inv() * copies).magnitude().min()


def pose_distance(a, b, length=1):
    return np.hypot(crystal_distance(a[3:], b[3:]), np.linalg.norm(a[:3] - b[:3]) / length)


def pre_shape(landmarks):
    centred = landmarks - landmarks.mean(0)
    return centred / np.linalg.norm(centred)


def fitted_shape(a, b, reflections=False):
    """The pre-shape of b, turned to fit that of a."""
    left, _, right = np.linalg.svd(pre_shape(b).T @ pre_shape(a))
    if not reflections and np.linalg.det(left @ right) < 0:
        left[:, -1] *= -1
    return pre_shape(b) @ left @ right


def shape_distance(a, b, reflections=False):
    return sphere_distance(pre_shape(a).ravel(), fitted_shape(a, b, reflections).ravel())


def grassmann_distance(a, b):
    return np.linalg.norm(linalg.subspace_angles(a, b))


def _of_eigenvalues(function, matrix):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * function(values) @ vectors.conj().T


def matrix_distance(a, b, metric="affine_invariant"):
    """Of real or complex positive definite matrices."""
    if metric == "affine_invariant":
        return spd_distance(a, b)
    if metric == "bures_wasserstein":
        own, other = np.linalg.cholesky(a), np.linalg.cholesky(b)
        return np.linalg.norm(own - other @ linalg.polar(other.conj().T @ own)[0])

    def flattened(matrix):
        if metric == "log_cholesky":
            factor = np.linalg.cholesky(matrix)
            return np.tril(factor, -1) + np.diag(np.log(factor.diagonal()))
        return matrix if metric == "frobenius" else _of_eigenvalues(np.log, matrix)

    return np.linalg.norm(flattened(a) - flattened(b))


def gamma_metric(x):
    return np.array([[polygamma(1, x[0]), -1 / x[1]], [-1 / x[1], x[0] / x[1] ** 2]])


def dirichlet_metric(x):
    return np.diag(polygamma(1, x)) - polygamma(1, x.sum())


def dirichlet_distance(a, b):
    """The metric is the Hessian of a potential, so the Christoffel symbols are half its slope."""

    def acceleration(x, u):
        slopes = polygamma(2, x) * u**2 - polygamma(2, x.sum()) * u.sum() ** 2
        return -np.linalg.solve(dirichlet_metric(x), slopes) / 2

    return _by_boundary_values(dirichlet_metric, acceleration, a, b)


def gamma_distance(a, b):
    """Likewise, in the natural parameters α and −β."""

    def acceleration(x, u):
        (shape, rate), (along, across) = x, u
        slopes = [
            polygamma(2, shape) * along**2 + across**2 / rate**2,
            2 * along * across / rate**2 - 2 * shape * across**2 / rate**3,
        ]
        return -np.linalg.solve(gamma_metric(x), slopes) / 2

    return _by_boundary_values(gamma_metric, acceleration, a, b)


def _by_boundary_values(metric, acceleration, a, b):
    """The geodesic equation of positive parameters, solved in their logarithms."""
    size, times, ends = len(a), np.linspace(0, 1, 30), np.log([a, b])

    def rates(_, states):
        x, u = np.exp(states[:size]).T, states[size:].T
        turns = [acceleration(at, at * way) / at - way**2 for at, way in zip(x, u, strict=True)]
        return np.r_[u.T, np.transpose(turns)]

    def misses(first, last):
        return np.r_[first[:size] - ends[0], last[:size] - ends[1]]

    chord = (ends[1] - ends[0])[:, None]
    guess = np.r_[ends[0][:, None] + chord * times, chord + 0 * times]
    found = integrate.solve_bvp(rates, misses, times, guess, tol=1e-6, max_nodes=10**4)
    assert found.success, found.message
    velocity = a * found.y[size:, 0]
    return np.sqrt(velocity @ metric(a) @ velocity)
