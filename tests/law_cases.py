"""A case for every geometry: a mean planted with a metric that shares no code with georce."""

from dataclasses import dataclass, field, replace
from functools import cache
from itertools import combinations

import jax.numpy as jnp
import numpy as np
from numpy.linalg import solve
from oracles import from_stereographic, paper_wind, plant, pullback
from scipy.linalg import expm
from scipy.spatial.transform import Rotation
from space_oracles import dirichlet_metric, gamma_metric

import georce

GAMMA = 1 - np.euler_gamma


def same(x):
    return x


@dataclass(frozen=True, eq=False)
class Case:
    """A manifold, and a chart of it with its metric written out in NumPy."""

    name: str
    metric: object
    mean: tuple
    size: float = 0.4
    parameters: dict = field(default_factory=dict)
    to_row: object = same
    wind: object = None


def symmetric(x):
    return np.array([[x[0], x[1]], [x[1], x[2]]])


def affine_metric(x):
    basis = [np.linalg.solve(symmetric(x), symmetric(e)) for e in np.eye(3)]
    return np.array([[np.trace(a @ b) for a in basis] for b in basis])


def hermitian(x):
    return symmetric(x) + x[3] * np.array([[0, 1j], [-1j, 0]])


def hermitian_metric(x):
    basis = [np.linalg.solve(hermitian(x), hermitian(e)) for e in np.eye(4)]
    return np.array([[np.trace(a @ b).real for a in basis] for b in basis])


def round_metric(z):
    return 4 * np.eye(len(z)) / (1 + z @ z) ** 2


def ball_metric(p):
    return 4 * np.eye(len(p)) / (1 - p @ p) ** 2


def ring_metric(x):
    return np.diag([1, (3 + np.cos(x[0])) ** 2])


def gaussian_metric(x):
    return np.diag([1, 2]) / x[1] ** 2


def frechet_metric(x):
    mixed = GAMMA / x[0]
    return np.array(
        [[x[1] ** 2 / x[0] ** 2, mixed], [mixed, (GAMMA**2 + np.pi**2 / 6) / x[1] ** 2]]
    )


def rotation_metric(v):
    angle = np.linalg.norm(v)
    along = np.outer(v, v) / angle**2
    return along + (2 * np.sin(angle / 2) / angle) ** 2 * (np.eye(3) - along)


def graph_metric(signs):
    return lambda x: np.eye(len(x)) + 4 * np.outer(signs * x, signs * x)


def on_ellipsoid(z):
    return from_stereographic(z) * [0.5, 0.75, 1]


def to_latlon(z):
    x, y, height = from_stereographic(z)
    return np.degrees([np.arcsin(height), np.arctan2(y, x)])


def to_hyperboloid(p):
    return np.r_[1 + p @ p, 2 * p] / (1 - p @ p)


def bump(x, xp=jnp):
    return xp.array([x[0], x[1], xp.sin(x[0]) * x[1] / 2])


def swirl(x, xp=jnp):
    return 0.3 * xp.array([xp.cos(x[1]), xp.sin(x[0])])


def swirl_norm(x, v):
    tail, spare = v @ swirl(x), 1 - swirl(x) @ swirl(x)
    return (jnp.sqrt(tail**2 + spare * v @ v) - tail) / spare


def flat(x):
    return np.eye(len(x))


def turned(coords, write):
    return Case("rotation", rotation_metric, (0.5, -2.4, 1), 0.4, {"coords": coords}, write)


def scramble(x, *shape):
    """Numbers that differ from point to point, with which to hide what a quotient ignores."""
    return np.random.default_rng(np.abs(np.sum(x) * 1e6).astype(int)).normal(size=shape)


def to_crystal(v):
    return (
        Rotation.from_rotvec(v) * Rotation.create_group("O")[scramble(v, 24).argmax()]
    ).as_quat()


def block_diag(first, second):
    both = np.zeros((len(first) + len(second),) * 2)
    both[: len(first), : len(first)], both[len(first) :, len(first) :] = first, second
    return both


def pose_metric(x):
    return block_diag(np.eye(3) / 2.5**2, rotation_metric(x[3:]))


def posed(coords, write):
    parameters = {"coords": coords, "length": 2.5}
    return Case("pose", pose_metric, (7, -3, 1, 0.5, -2.4, 1), 0.5, parameters, write)


def to_transform(x):
    return np.block([[Rotation.from_rotvec(x[3:]).as_matrix(), x[:3, None]], [np.eye(4)[3]]])


def landmarks(x, m):
    """Bookstein's: the first two are fixed, and in space the third stays in a plane."""
    return np.r_[[0, 0, 1, 0] if m == 2 else [0, 0, 0, 0, 1, 0, 0], x].reshape(-1, m)


def shape_metric(m, dim):
    """Euclidean across the scalings and turns of the centred landmarks, over their squared size."""
    base, *others = (
        each - each.mean(0) for each in (landmarks(x, m) for x in np.eye(dim + 1, dim, -1))
    )
    moves = (np.array(others) - base).reshape(dim, -1)
    turns = [np.outer(a, b) - np.outer(b, a) for a, b in combinations(np.eye(m), 2)]
    generators = np.array([np.eye(m), *turns])

    def metric(x):
        ignored = ((base + (x @ moves).reshape(-1, m)) @ generators).reshape(-1, base.size)
        shared, gram = moves @ ignored.T, ignored @ ignored.T
        return (moves @ moves.T - shared @ solve(gram, shared.T)) / gram[0, 0]

    return metric


def shaped(m, mean):
    def write(x):
        turn = expm(scramble(x, m, m) - scramble(x, m, m).T)
        return (landmarks(x, m) @ turn + scramble(x, m)) * np.exp(scramble(x))

    return Case("shape", shape_metric(m, len(mean)), mean, 0.12, {}, write)


def subspace_metric(x):
    slope = x.reshape(-1, 2)
    return np.linalg.inv(np.kron(np.eye(len(slope)) + slope @ slope.T, np.eye(2) + slope.T @ slope))


def to_basis(x):
    return np.r_[np.eye(2), x.reshape(-1, 2)] @ expm(scramble(x, 2, 2))


def bures_metric(x):
    """The inverse of the cometric 4 tr(PXQ), where P = [[p₀, p₁/2], [p₁/2, p₂]]."""
    a, b, c = x
    return np.linalg.inv([[4 * a, 2 * b, 0], [2 * b, a + c, 2 * b], [0, 2 * b, 4 * c]])


def from_cholesky(x):
    factor = np.array([[np.exp(x[0]), 0], [x[1], np.exp(x[2])]])
    return factor @ factor.T


SPHERE_AND_MATRIX = [
    {"name": "sphere", "coords": "stereographic", "columns": 2, "scale": 0.5},
    {"name": "spd", "coords": "upper", "scale": 2},
]
WIND = {"wind": {"field": "paper", "speed": 1.5}}
CASES = {
    "euclidean": Case("euclidean", flat, (1, -2, 3)),
    "sphere": Case("sphere", round_metric, (0.3, -0.5, 0.2), 0.6, {}, from_stereographic),
    "sphere-latlon": Case("sphere", round_metric, (0.3, 0.9), 0.5, {"coords": "latlon"}, to_latlon),
    "ellipsoid": Case("ellipsoid", pullback(on_ellipsoid), (0.3, -0.2), 0.25, {}, on_ellipsoid),
    "torus": Case("torus", ring_metric, (2.9, 3.0), 0.8, {"coords": "degrees"}, np.degrees),
    "flat_torus": Case("flat_torus", flat, (3.0, -3.0), 0.7),
    "hyperbolic": Case(
        "hyperbolic", ball_metric, (0.1, 0.3, -0.2), 0.8, {"coords": "hyperboloid"}, to_hyperboloid
    ),
    "paraboloid": Case("paraboloid", graph_metric(1), (1, 0.7)),
    "hyperbolic_paraboloid": Case(
        "hyperbolic_paraboloid", graph_metric(np.array([1, -1])), (1, 0.7)
    ),
    "fisher_gaussian": Case("fisher_gaussian", gaussian_metric, (-0.5, 1.2), 0.8),
    "fisher_cauchy": Case("fisher_cauchy", lambda x: np.eye(2) / (2 * x[1] ** 2), (2, 1.5)),
    "fisher_frechet": Case("fisher_frechet", frechet_metric, (1.2, 2)),
    "fisher_pareto": Case(
        "fisher_pareto", lambda x: np.diag([1 / x[0] ** 2, x[0] ** 2 / x[1] ** 2]), (2, 1.5)
    ),
    "spd": Case("spd", affine_metric, (3, 0.5, 2), 0.6, {}, symmetric),
    "spd-log": Case(
        "spd",
        lambda x: np.diag([1, 2, 1.0]),
        (0.2, 0.3, -1),
        0.6,
        {"metric": "log_euclidean"},
        lambda x: expm(symmetric(x)),
    ),
    "spd-frobenius": Case(
        "spd",
        lambda x: np.diag([1, 2, 1.0]),
        (3, 0.5, 2),
        0.4,
        {"metric": "frobenius"},
        lambda x: symmetric(x).ravel(),
    ),
    "rotation": turned("xyzw", lambda v: Rotation.from_rotvec(v).as_quat()),
    "fisher_gamma": Case("fisher_gamma", gamma_metric, (3, 2)),
    "fisher_dirichlet": Case("fisher_dirichlet", dirichlet_metric, (2, 5, 1.5)),
    "custom-metric": Case(
        "custom",
        gaussian_metric,
        (-0.5, 1.2),
        0.5,
        {"metric": lambda x: jnp.diag(jnp.array([1.0, 2.0])) / x[1] ** 2},
    ),
    "custom-embedding": Case(
        "custom", pullback(lambda x: bump(x, np)), (0.5, 0.3), 0.4, {"embedding": bump}
    ),
    "custom-finsler": Case(
        "custom", flat, (0.5, 0.3), 0.4, {"finsler": swirl_norm}, wind=lambda x: swirl(x, np)
    ),
    "wind-backward": Case(
        "euclidean",
        flat,
        (0.5, 0.3),
        0.4,
        {"wind": {"field": swirl, "speed": 1}, "direction": "backward"},
        wind=lambda x: swirl(x, np),
    ),
    "wind-sphere": Case(
        "sphere",
        round_metric,
        (0.3, -0.2),
        0.15,
        WIND,
        from_stereographic,
        paper_wind(round_metric),
    ),
}

# Other ways to write the same points. They share their kernels' mathematics with a case above.
SPELLINGS = {
    "sphere-stereographic": Case(
        "sphere", round_metric, (0.3, -0.5), 0.6, {"coords": "stereographic"}
    ),
    "poincare": Case("hyperbolic", ball_metric, (0.1, 0.3), 0.8),
    "polar": Case(
        "hyperbolic", lambda x: np.diag([1, np.sinh(x[0]) ** 2]), (1.5, 2), 0.4, {"coords": "polar"}
    ),
    "wxyz": turned("wxyz", lambda v: Rotation.from_rotvec(v).as_quat(scalar_first=True)),
    "rotation-matrix": turned("matrix", lambda v: Rotation.from_rotvec(v).as_matrix()),
    "rotvec": turned("rotvec", same),
}

# Further closed forms. GEORCE-FM takes long to compile, so `make sweep` runs its means on them.
CLOSED = {
    "crystal": Case(
        "rotation", rotation_metric, (0.5, -2.4, 1), 0.15, {"symmetry": "432"}, to_crystal
    ),
    "product": Case(
        "product",
        lambda x: block_diag(round_metric(x[:2]) / 4, 4 * affine_metric(x[2:])),
        (0.3, -0.5, 3, 0.5, 2),
        0.3,
        {"factors": SPHERE_AND_MATRIX},
    ),
    "shape-3d": shaped(3, (0.3, 0.9, 0.4, 0.6, 0.8)),
    "grassmann": Case("grassmann", subspace_metric, (0.3, -1, 0.5, 0, 0.2, 0.7), 0.3, {}, to_basis),
    "spd-bures": Case(
        "spd", bures_metric, (3, 0.5, 2), 0.4, {"metric": "bures_wasserstein"}, symmetric
    ),
    "spd-hermitian": Case("spd", hermitian_metric, (3, 0.5, 2, -0.8), 0.5, {}, hermitian),
    "pose": posed("xyzw", lambda x: np.r_[x[:3], Rotation.from_rotvec(x[3:]).as_quat()]),
    "pose-matrix": posed("matrix", to_transform),
    "projective": Case(
        "projective",
        round_metric,
        (0.3, -0.9),
        0.3,
        to_row=lambda z: from_stereographic(z) * np.sign(scramble(z)),
    ),
    "simplex": Case(
        "simplex",
        lambda p: np.diag(1 / p) + 1 / (1 - p.sum()),
        (0.3, 0.25),
        0.25,
        to_row=lambda p: np.r_[p, 1 - p.sum()],
    ),
    "curvature": Case(
        "hyperbolic",
        lambda x: np.diag([1, np.sinh(2 * x[0]) ** 2 / 4]),
        (1.5, 2),
        0.4,
        {"coords": "polar", "curvature": -4},
    ),
    "shape": shaped(2, (0.9, 0.8, -0.2, 1.1)),
    "spd-cholesky": Case(
        "spd", flat, (0.2, 0.3, -1), 0.6, {"metric": "log_cholesky"}, from_cholesky
    ),
}


def breeze(x, xp=jnp):
    return 0.1 * xp.cos(xp.roll(x, 1))


def windy(key, size):
    """A case whose chart is the one that winds are written in, with a wind added."""
    case = (CASES | SPELLINGS)[key]
    parameters = case.parameters | {"wind": {"field": breeze, "speed": 1}}
    return replace(case, size=size, parameters=parameters, wind=lambda x: breeze(x, np))


WINDY = {f"windy-{key}": windy(key, 0.25) for key in ("rotation", "hyperbolic", "flat_torus")}
ADDED = {"half_plane": Case("half_plane", lambda x: np.eye(2) / x[1] ** 2, (0.3, 1.2))}


@cache
def planted(key):
    """The space, its points and weights, their true mean and their distances from it."""
    case = (CASES | SPELLINGS | CLOSED | WINDY | ADDED)[key]
    speed = case.parameters.get("wind", {}).get("speed", 1)
    backward = case.parameters.get("direction") == "backward"
    count = 4 if key in CLOSED else 7  # their metrics are dear to follow
    ends, weights, distances = plant(
        case.metric,
        case.mean,
        case.size,
        wind=case.wind,
        speed=speed,
        backward=backward,
        count=count,
    )
    rows = np.array([case.to_row(end) for end in ends])
    mean = case.to_row(np.array(case.mean, float))
    return georce.manifold(case.name, **case.parameters), rows, weights, mean, distances
