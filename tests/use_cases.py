"""Spaces, each with a way to draw `count` points of about a given spread, the same every time."""

import numpy as np
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

import georce


def noise(count, *shape):
    return np.random.default_rng(7).normal(size=(count, *shape))


def around(*center):
    return lambda count, spread: np.array(center) + 0.3 * spread * noise(count, len(center))


def directions(*center):
    def draw(count, spread):
        points = around(*center)(count, spread)
        return points / np.linalg.norm(points, axis=1, keepdims=True)

    return draw


def covariances(count, side, spread=1.0):
    logs = noise(count, side, side) * spread / (2 * side**0.5)
    return np.array([expm(each + each.T) for each in logs])


def matrices(count, spread):
    return covariances(count, 3, spread)


def hermitian(count, spread):
    factors = np.eye(2) + 0.2 * spread * noise(count, 2, 2, 2) @ [1, 1j]
    return factors @ factors.mT.conj()


def turns(count, spread):
    return Rotation.from_rotvec(around(0.5, -1, 2)(count, spread))


def positive(count, spread):
    return np.exp(around(0.2, 0.4)(count, spread))


CLOSED_FORMS = {
    "euclidean": ("euclidean", around(1, 2, 3)),
    "sphere": ("sphere", directions(0.5, 0.5, 0.5, 0.5)),
    "latlon": (georce.manifold("sphere", coords="latlon"), lambda n, s: around(40, 179)(n, 30 * s)),
    "flat_torus": ("flat_torus", around(3, -3)),
    "hyperbolic": ("hyperbolic", lambda count, spread: around(0.2, -0.3)(count, spread / 2)),
    "fisher_gaussian": ("fisher_gaussian", positive),
    "spd": ("spd", matrices),
    "log_euclidean": (georce.manifold("spd", metric="log_euclidean"), matrices),
    "rotation": ("rotation", lambda count, spread: turns(count, spread).as_quat()),
    "crystal": (georce.manifold("rotation", symmetry="432"), lambda n, s: turns(n, s).as_quat()),
    "projective": ("projective", directions(0.6, 0, 0.8)),
    "pose": ("pose", lambda count, spread: np.c_[noise(count, 3), turns(count, spread).as_quat()]),
    "shape": ("shape", lambda count, spread: noise(3, 5, 3)[2] + spread / 9 * noise(count, 5, 3)),
    "grassmann": ("grassmann", lambda n, spread: np.eye(4, 2) + spread / 7 * noise(n, 4, 2)),
    "simplex": (georce.manifold("simplex", normalize=True), positive),
    "bures_wasserstein": (georce.manifold("spd", metric="bures_wasserstein"), matrices),
    "hermitian": ("spd", hermitian),
    "log_cholesky": (georce.manifold("spd", metric="log_cholesky"), matrices),
}
