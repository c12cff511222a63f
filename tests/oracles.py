"""Answers from textbook formulas and SciPy, which share no code with the product."""

import numpy as np
from scipy import integrate, linalg, optimize
from scipy.spatial.transform import Rotation


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def from_latlon(rows):
    lat, lon = np.radians(np.moveaxis(rows, -1, 0))
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)


def from_stereographic(z):
    square = np.sum(z * z, -1, keepdims=True)
    return np.concatenate([1 - square, 2 * z], -1) / (1 + square)


def sphere_distance(a, b):
    a, b = unit(a), unit(b)
    return 2 * np.arctan2(np.linalg.norm(a - b, axis=-1), np.linalg.norm(a + b, axis=-1))


def sphere_log(y, points):
    across = points - (points @ y)[:, None] * y
    sine = np.linalg.norm(across, axis=1)
    return across * (np.arctan2(sine, points @ y) / np.maximum(sine, 1e-300))[:, None]


def sphere_mean(points, weights=None):
    """Karcher's iteration, from the extrinsic mean."""
    y = unit(np.average(points, 0, weights))
    for _ in range(500):
        step = np.average(sphere_log(y, points), 0, weights)
        angle = np.linalg.norm(step)
        if angle < 1e-14:
            break
        y = unit(np.cos(angle) * y + np.sin(angle) * step / angle)
    return y


def half_plane_distance(x, h, other_x, other_h):
    return 2 * np.arcsinh(np.hypot(x - other_x, h - other_h) / (2 * np.sqrt(h * other_h)))


def gaussian_distance(a, b):
    root = np.sqrt(2)
    return root * half_plane_distance(a[..., 0] / root, a[..., 1], b[..., 0] / root, b[..., 1])


def poincare_distance(a, b):
    a, b = np.asarray(a, float), np.asarray(b, float)
    room = (1 - np.sum(a * a, -1)) * (1 - np.sum(b * b, -1))
    return 2 * np.arcsinh(np.linalg.norm(a - b, axis=-1) / np.sqrt(room))


def poincare_mean(points, weights=None, start=None):
    """Damped Karcher steps, moving the estimate to the origin by Möbius addition."""

    def add(a, b):
        ab, aa, bb = np.sum(a * b, -1)[..., None], a @ a, np.sum(b * b, -1)[..., None]
        return ((1 + 2 * ab + bb) * a + (1 - aa) * b) / (1 + 2 * ab + aa * bb)

    points = np.asarray(points, np.longdouble)
    y = np.zeros(points.shape[1], np.longdouble) if start is None else start.astype(np.longdouble)
    for _ in range(2000):
        moved = add(-y, points)
        radius = np.sqrt(np.sum(moved * moved, 1))
        lengths = 2 * np.arctanh(radius)
        step = np.average(moved * (lengths / np.maximum(radius, 1e-300))[:, None], 0, weights)
        size = np.sqrt(step @ step)
        if size < 1e-11:
            break
        y = add(y, np.tanh(size / (2 + np.average(lengths, 0, weights))) * step / size)
    return y.astype(float)


def gaussian_mean(points, weights=None):
    """Through the Cayley transform of the half-plane to the disc."""
    z = points[:, 0] / np.sqrt(2) + 1j * points[:, 1]
    disc = (z - 1j) / (z + 1j)
    mean = complex(*poincare_mean(np.c_[disc.real, disc.imag], weights))
    z = 1j * (1 + mean) / (1 - mean)
    return np.array([z.real * np.sqrt(2), z.imag])


def spd_distance(a, b):
    return np.linalg.norm(np.log(linalg.eigvalsh(b, a)))


def rotation_mean(rotations: Rotation):
    mean = rotations.mean()
    for _ in range(200):
        mean = mean * Rotation.from_rotvec((mean.inv() * rotations).as_rotvec().mean(0))
    return mean


def circle_mean(angles):
    """The best of the n candidates: the ordinary mean plus a multiple of 2π/n."""
    n, ordered = len(angles), np.sort(np.mod(angles, 2 * np.pi))
    lifted = np.r_[0, np.cumsum(4 * np.pi * ordered + 4 * np.pi**2)[:-1]]
    means = ordered.mean() + 2 * np.pi * np.arange(n) / n
    return means[np.argmin((np.sum(ordered**2) + lifted) / n - means**2)]


def pullback(embedding):
    """The metric JᵀJ of a NumPy embedding, by differences of eighth order."""
    return lambda x: (jacobian := _derivative(embedding, x, 1e-2)) @ jacobian.T


def _derivative(function, x, h):
    """Rows are the derivatives along each axis."""
    terms = list(enumerate((4 / 5, -1 / 5, 4 / 105, -1 / 280), start=1))
    return np.array(
        [
            sum(c * (function(x + k * h * e) - function(x - k * h * e)) for k, c in terms) / h
            for e in np.eye(len(x))
        ]
    )


def plant(metric, mean, size, *, wind=None, speed=1.0, backward=False, count=7, seed=0):
    """Points and weights whose mean is `mean`, and their distances from it.

    They are the ends of the Hamiltonian flow of ½H², H = speed·|p| + p·wind, from covectors whose
    weighted sum is 0.
    """
    random, mean = np.random.default_rng(seed), np.asarray(mean, float)
    weights = random.uniform(0.5, 2, count)
    covectors = random.normal(size=(count, len(mean))) @ linalg.sqrtm(metric(mean))
    covectors = size * (covectors - np.average(covectors, 0, weights)) / np.sqrt(len(mean))

    def drift(x):
        return 0 * x if wind is None else -wind(x) if backward else wind(x)

    def hamiltonian(x, p):
        return speed * np.sqrt(p @ np.linalg.solve(metric(x), p)) + p @ drift(x)

    def flow(_, state):
        x, p = np.split(state, 2)
        raised = np.linalg.solve(metric(x), p)
        velocity = speed * raised / np.sqrt(p @ raised) + drift(x)
        force = _derivative(lambda at: hamiltonian(at, p), x, 5e-3)
        return hamiltonian(x, p) * np.r_[velocity, -force]

    ends = [
        integrate.solve_ivp(flow, (0, 1), np.r_[mean, p], "DOP853", rtol=1e-10, atol=1e-11).y[:, -1]
        for p in covectors
    ]
    distances = np.array([hamiltonian(mean, p) for p in covectors])
    return np.array(ends)[:, : len(mean)], weights, distances


def paper_wind(metric):
    return lambda x: np.sin(x) * np.cos(x) / np.sqrt(np.cos(x) @ metric(x) @ np.cos(x))


def minimise(objective, start):
    options = {"xatol": 1e-10, "fatol": 1e-15, "maxiter": 10_000, "maxfev": 10_000}
    return optimize.minimize(objective, start, method="Nelder-Mead", options=options).x
