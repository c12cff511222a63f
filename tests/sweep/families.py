"""Each space in a few lines of NumPy, from its definition. No code is shared with the product.

A family holds points in a form of its own. `log(y, points)` gives flat vectors whose lengths are
the distances, `exp` undoes it, and `write` and `read` go to and from the user's rows.
"""

from dataclasses import dataclass, field

import numpy as np
from oracles import from_latlon, from_stereographic, unit
from scipy.spatial.transform import Rotation


def same(points):
    return points


@dataclass
class Family:
    parameters: dict
    home: np.ndarray
    log: object
    exp: object
    write: object = same
    read: object = same
    widest: float = 3  # spread; a compact space is then covered
    scale: float = 1  # the unit of its distances
    rounding: float = 2e-15  # of its rows and its logarithm, in that unit
    tangent: object = field(default=lambda y, v: v)  # any vector, made a tangent one

    def scatter(self, random, center, count, spread):
        size = self.log(center, center[None]).shape[1]
        steps = random.normal(size=(count, size)) * spread * self.scale / np.sqrt(size)
        return np.array([self.exp(center, self.tangent(center, step)) for step in steps])


def flat(parameters, home, **more):
    return Family(parameters, home, lambda y, a: a - y, lambda y, v: y + v, **more)


def euclidean(random):
    scale = 10.0 ** random.choice([0, 0, -100, -8, 8, 100])
    return flat({"name": "euclidean"}, np.zeros(random.choice([1, 2, 3, 20])), scale=scale)


def wrap(angles):
    return (angles + np.pi) % (2 * np.pi) - np.pi


def flat_torus(random):
    coords, size = [("radians", 1), ("degrees", 180 / np.pi)][random.integers(2)]
    home = random.uniform(-3, 3, random.choice([1, 1, 2, 3, 12]))
    rows = {"write": lambda a: wrap(a) * size, "read": lambda a: a / size}
    space = {"name": "flat_torus", "coords": coords}
    return Family(
        space, home, lambda y, a: wrap(a - y), np.add, **rows, widest=2 * len(home) ** 0.5
    )


def round_space(parameters, home, radius=1, nearest=lambda y, a: a, **more):
    """A sphere, or its quotient if `nearest` chooses among the copies of each point."""

    def log(y, points):
        points = nearest(y, points)
        across = (points - y) - ((points - y) @ y)[:, None] * y
        sines = np.linalg.norm(across, axis=1) + 1e-300
        return radius * across * (np.arctan2(sines, points @ y) / sines)[:, None]

    def exp(y, v):
        angle = np.linalg.norm(v) / radius
        return unit(np.cos(angle) * y + np.sinc(angle / np.pi) * v / radius)

    more = {"tangent": lambda y, v: v - (v @ y) * y, "widest": 3 * radius} | more
    return Family(parameters, home, log, exp, **more)


def to_latlon(points):
    x, y, z = points.T
    return np.degrees(np.c_[np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])


def sphere(random):
    coords = random.choice(["ambient", "ambient", "latlon", "stereographic"])
    size = 3 if coords == "latlon" else random.choice([2, 3, 3, 4, 11])
    rows = {
        "ambient": {},
        "latlon": {"write": to_latlon, "read": from_latlon},
        "stereographic": {"write": lambda a: a[:, 1:] / (1 + a[:, :1]), "read": from_stereographic},
    }[coords]
    return round_space({"name": "sphere", "coords": coords}, unit(random.normal(size=size)), **rows)


def either_sign(y, points):
    return points * np.where(points @ y < 0, -1, 1)[:, None]


def projective(random):
    home = unit(random.normal(size=random.choice([2, 3, 6])))
    return round_space({"name": "projective"}, home, nearest=either_sign, widest=2)


def simplex(random):
    home = np.sqrt(random.dirichlet(np.ones(random.choice([2, 3, 8]))))
    return round_space({"name": "simplex"}, home, 2, write=np.square, read=np.sqrt, rounding=1e-14)


def rotation(random):
    coords, write, read = [
        ("xyzw", Rotation.as_quat, Rotation.from_quat),
        ("matrix", Rotation.as_matrix, Rotation.from_matrix),
        ("rotvec", Rotation.as_rotvec, Rotation.from_rotvec),
    ][random.integers(3)]
    rows = {"write": lambda q: write(Rotation.from_quat(q)), "read": lambda a: read(a).as_quat()}
    space, home = {"name": "rotation", "coords": coords}, unit(random.normal(size=4))
    return round_space(space, home, 2, either_sign, **rows, rounding=5e-15)


def crystal(random):
    symbol, name = [("222", "D2"), ("622", "D6"), ("432", "O")][random.integers(3)]
    group = Rotation.create_group(name).as_quat()

    def nearest(y, points):
        (v, w), (u, s) = np.split(points[:, None], [3], 2), np.split(group, [3], 1)
        copies = np.dstack([w * u + s * v + np.cross(v, u), w * s - (v * u).sum(2, keepdims=True)])
        return either_sign(y, copies[np.arange(len(points)), np.abs(copies @ y).argmax(axis=1)])

    space, home = {"name": "rotation", "symmetry": symbol}, unit(random.normal(size=4))
    return round_space(space, home, 2, nearest, widest=1.5, rounding=5e-15)


def shape(random):
    size, reflections = (random.choice([4, 7]), random.choice([2, 3])), random.random() < 0.4

    def pre_shapes(rows):
        rows = rows.reshape(-1, *size)
        return unit((rows - rows.mean(axis=1, keepdims=True)).reshape(len(rows), -1))

    def nearest(y, points):
        points = points.reshape(-1, *size)
        left, _, right = np.linalg.svd(points.mT @ y.reshape(size))
        left[:, :, -1] *= 1 if reflections else np.sign(np.linalg.det(left @ right))[:, None]
        return (points @ left @ right).reshape(len(points), -1)

    def tangent(y, v):
        v = (v.reshape(size) - v.reshape(size).mean(axis=0)).ravel()
        return v - (v @ y) * y

    rows = {"write": lambda a: 7 * a.reshape(-1, *size), "read": pre_shapes, "tangent": tangent}
    home = pre_shapes(random.normal(size=size))[0]
    space = {"name": "shape", "reflections": reflections}
    return round_space(space, home, 1, nearest, **rows, widest=0.8, rounding=2e-14)


def grassmann(random):
    size = [(3, 1), (4, 2), (6, 2), (2, 1)][random.integers(4)]

    def log(y, points):
        slopes = (points - y @ (y.T @ points)) @ np.linalg.inv(y.T @ points)
        left, tangents, right = np.linalg.svd(slopes, full_matrices=False)
        return (left * np.arctan(tangents)[:, None] @ right).reshape(len(points), -1)

    def exp(y, v):
        left, angles, right = np.linalg.svd(v.reshape(size), full_matrices=False)
        return orthonormal((y @ right.T * np.cos(angles) + left * np.sin(angles)) @ right)

    def orthonormal(bases):
        left, _, right = np.linalg.svd(bases, full_matrices=False)
        return left @ right

    def tangent(y, v):
        return (v.reshape(size) - y @ (y.T @ v.reshape(size))).ravel()

    more = {"read": orthonormal, "tangent": tangent, "widest": 2, "rounding": 2e-14}
    return Family({"name": "grassmann"}, orthonormal(random.normal(size=size)), log, exp, **more)


def pose(random):
    turns = round_space({}, unit(random.normal(size=4)), 2, either_sign)
    length = 10.0 ** random.choice([0, -6, 6])
    factors = np.r_[[length] * 3, [1] * 4]
    is_named = random.random() < 0.5
    parts = [
        {"name": "euclidean", "columns": 3, "scale": 1 / length},
        {"name": "rotation", "columns": 4},
    ]
    return Family(
        {"name": "pose", "length": length} if is_named else {"name": "product", "factors": parts},
        np.r_[0, 0, 0, turns.home],
        lambda y, a: np.c_[a[:, :3] - y[:3], turns.log(y[3:], a[:, 3:])],
        lambda y, v: np.r_[y[:3] + v[:3], turns.exp(y[3:], v[3:])],
        lambda a: a * factors,
        lambda a: a / factors,
        rounding=5e-15,
        tangent=lambda y, v: np.r_[v[:3], turns.tangent(y[3:], v[3:])],
    )


def ball(parameters, home, radius=1, **more):
    """Poincaré's, by Möbius addition in extended precision."""

    def add(a, b):
        ab, aa, bb = (b @ a)[..., None], a @ a, (b * b).sum(axis=-1, keepdims=True)
        return ((1 + 2 * ab + bb) * a + (1 - aa) * b) / (1 + 2 * ab + aa * bb)

    def log(y, points):
        moved = add(-y.astype(np.longdouble), points.astype(np.longdouble))
        lengths = np.sqrt((moved * moved).sum(axis=1, keepdims=True)) + 1e-300
        return (2 * radius * moved * np.arctanh(lengths) / lengths).astype(float)

    def exp(y, v):
        length = np.linalg.norm(v) + 1e-300
        return add(y, np.tanh(length / (2 * radius)) * v / length)

    return Family(parameters, home, log, exp, widest=2 * radius, rounding=5e-14, **more)


def hyperbolic(random):
    radius, home = random.choice([1, 1, 0.1, 30]), np.full(random.choice([2, 3, 8]), 0.1)
    space = {"name": "hyperbolic", "curvature": -(radius**-2.0)}
    family = ball(space, home, radius, write=lambda a: a * radius, read=lambda a: a / radius)
    return Family(**vars(family) | {"scale": radius, "widest": 2})


def fisher(random):
    """Each is a half-plane x + ih, which Cayley's transform takes to the disc."""
    size, shear, root = 10.0 ** random.choice([0, -9, 9]), 1 - np.euler_gamma, np.pi / np.sqrt(6)
    name, radius, write, read = [
        ("gaussian", 2**0.5, lambda x, h: (2**0.5 * size * x, size * h),
         lambda m, s: (m / size / 2**0.5, s / size)),
        ("cauchy", 0.5**0.5, lambda x, h: (size * x, size * h), lambda m, s: (m / size, s / size)),
        ("pareto", 1, lambda x, h: (1 / h, np.exp(x)), lambda t, a: (np.log(a), 1 / t)),
        ("frechet", root, lambda x, h: (np.exp(root * x + shear * h), 1 / h),
         lambda b, k: ((np.log(b) - shear / k) / root, 1 / k)),
    ][random.integers(4)]  # fmt: skip

    def rows(points):
        z = points @ [1, 1j]
        plane = 1j * (1 + z) / (1 - z)
        return np.c_[write(plane.real, plane.imag)]

    def points(rows):
        plane = np.c_[read(*rows.T)] @ [1, 1j]
        z = (plane - 1j) / (plane + 1j)
        return np.c_[z.real, z.imag]

    family = ball({"name": f"fisher_{name}"}, np.full(2, 0.1), radius, write=rows, read=points)
    return Family(**vars(family) | {"widest": radius})


def of_eigenvalues(function, matrices):
    values, vectors = np.linalg.eigh(matrices)
    return vectors * function(values)[..., None, :] @ vectors.conj().mT


def covariances(random):
    side, size = random.choice([2, 3, 6]), 10.0 ** random.choice([0, -25, 12])
    metric = random.choice(["affine_invariant"] * 3 + ["log_euclidean", "log_cholesky", "bures"])
    space, lower = {"name": "spd", "metric": metric}, np.tril_indices(side)

    def symmetric(y, v):
        return (v.reshape(side, side) + v.reshape(side, side).T).ravel() / 2

    if metric == "log_euclidean":
        rows = {
            "write": lambda a: size * of_eigenvalues(np.exp, a.reshape(-1, side, side)),
            "read": lambda a: of_eigenvalues(np.log, a / size).reshape(len(a), -1),
        }
        return flat(space, np.zeros(side**2), **rows, tangent=symmetric, rounding=2e-13)
    if metric == "log_cholesky":
        on_diagonal = lower[0] == lower[1]

        def write(points):
            factors = np.zeros((len(points), side, side))
            factors[:, *lower] = np.where(on_diagonal, np.exp(points), points)
            return factors @ factors.mT

        def read(rows):
            entries = np.linalg.cholesky(rows)[:, *lower]
            return np.where(on_diagonal, np.log(np.abs(entries) + 1e-300), entries)

        return flat(space, 0.0 * on_diagonal, write=write, read=read, widest=1.5, rounding=2e-13)
    if metric == "bures":  # a point is a factor of its matrix, at any turn

        def fitted(y, factors):
            left, _, right = np.linalg.svd(factors.mT @ y)
            return (factors @ left @ right - y).reshape(len(factors), -1)

        def moved(y, v):
            return y + v.reshape(side, side)

        more = {"write": lambda a: a @ a.mT, "read": np.linalg.cholesky, "rounding": 5e-14}
        space |= {"metric": "bures_wasserstein"}
        return Family(
            space, np.eye(side) * size**0.5, fitted, moved, widest=0.5, scale=size**0.5, **more
        )

    def log(y, points):
        whiten = of_eigenvalues(lambda x: x**-0.5, y)
        return of_eigenvalues(np.log, whiten @ points @ whiten).reshape(len(points), -1)

    def exp(y, v):
        root = of_eigenvalues(np.sqrt, y)
        return root @ of_eigenvalues(np.exp, v.reshape(side, side)) @ root

    channels = np.sqrt(size) * 10.0 ** (random.choice([0, -7]) * (np.arange(side) % 2))
    units = np.outer(channels, channels)
    rows = {"write": lambda a: (a + a.mT) / 2 * units, "read": lambda a: a / units}
    return Family(space, np.eye(side), log, exp, **rows, tangent=symmetric, rounding=2e-13)


def hermitian(random):
    side = random.choice([2, 4])

    def matrix(v):
        return np.ascontiguousarray(v).view(complex).reshape(side, side)

    def log(y, points):
        whiten = of_eigenvalues(lambda x: x**-0.5, y)
        return of_eigenvalues(np.log, whiten @ points @ whiten).reshape(len(points), -1).view(float)

    def exp(y, v):
        root = of_eigenvalues(np.sqrt, y)
        return root @ of_eigenvalues(np.exp, matrix(v)) @ root

    def tangent(y, v):
        return (matrix(v) + matrix(v).conj().T).ravel().view(float) / 2

    return Family({"name": "spd"}, np.eye(side) + 0j, log, exp, tangent=tangent, rounding=2e-13)


def real_or_complex(random):
    return (hermitian if random.random() < 0.5 else covariances)(random)


FAMILIES = (
    *(euclidean, flat_torus, flat_torus, sphere, sphere, rotation, hyperbolic, fisher),
    *(covariances, real_or_complex, projective, simplex, crystal, shape, grassmann, pose),
)
