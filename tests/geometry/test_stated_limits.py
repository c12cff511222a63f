"""What each closed form states of its cut locus and rounding, against searches and 60 digits."""

from itertools import pairwise

import numpy as np
import precise
import pytest
from law_cases import CASES, CLOSED, SPELLINGS, planted

import georce
from georce.geometry.complex_parts import as_parts
from georce.solver import points
from georce.solver.geodesic.choice import logarithms
from georce.solver.terms import Tolerances

FURTHER = {
    "circle": ({"name": "sphere"}, (2,)),
    "lines in the plane": ({"name": "grassmann"}, (2, 1)),
    "mirrored shapes": ({"name": "shape", "reflections": True}, (4, 2)),
    "mirrored solids": ({"name": "shape", "reflections": True}, (5, 3)),
    "hexagonal": ({"name": "rotation", "symmetry": "622"}, (4,)),
}
KEYS = [key for key in CASES | SPELLINGS | CLOSED if not key.startswith(("custom", "wind"))]
NO_FORMULA = (
    "ellipsoid",
    "torus",
    "paraboloid",
    "hyperbolic_paraboloid",
    "fisher_gamma",
    "fisher_dirichlet",
)


def manifold_and_point(key):
    if key in FURTHER:
        parameters, shape = FURTHER[key]
        space, row = georce.manifold(**parameters), np.random.default_rng(0).normal(size=shape)
    else:
        space, _, _, row, _ = planted(key)
    manifold = space.bind(as_parts(row).shape)
    return manifold, points.decode(manifold, as_parts(row).reshape(1, -1))


def jumps_along(manifold, center, start, step):
    """Pairs of points a hair apart on a geodesic, between which the logarithm at `center` jumps."""

    def at(times):
        return points.retract(manifold, start.repeat(len(times), 0), np.outer(times, step))

    def changes(times):
        logs = manifold.closed_form.log(manifold.anchor(center.T), at(times).T)
        return np.linalg.norm(np.diff(logs), axis=0)

    times = np.linspace(0, 1, 200)
    for _ in range(5):
        low, high = list(pairwise(times))[changes(times).argmax()]
        times = np.linspace(low, high, 100)
    return [at(times[[0, -1]])] if changes(times).max() > 1e-3 else []


@pytest.mark.parametrize("key", [*FURTHER, *(key for key in KEYS if key not in NO_FORMULA)])
def test_the_logarithm_jumps_just_where_the_cut_locus_is_stated(key):
    (manifold, center), random, found = manifold_and_point(key), np.random.default_rng(1), []
    # Bures' and the simplex's geodesics end at a boundary, which is no cut locus.
    reach = (0.2 if key in ("spd-bures", "simplex") else 3) / manifold.dim**0.5
    for near, step in reach * random.normal(size=(12, 2, manifold.dim)):
        found += jumps_along(manifold, center, points.retract(manifold, center, near[None]), step)
    assert bool(found) == manifold.facts.has_cut_hypersurface
    anchor = manifold.anchor(center.T)
    for ends in found:
        before, after = manifold.closed_form.log(anchor, ends.T).T
        assert np.linalg.norm(before) >= manifold.facts.cut_distance - 1e-9
        assert np.linalg.norm(before) >= manifold.facts.injectivity_radius - 1e-9
        others = manifold.closed_form.other_logs(anchor, ends[:1].T)
        assert min(np.linalg.norm(each[:, 0] - after) for each in others) < 1e-6


def covariances(metric, is_complex=False):
    def draw(random, hardness):
        is_shared = random.random() < 0.5
        return precise.ill_conditioned(random, 2, 3, hardness, is_shared, is_complex)

    return {"name": "spd", "metric": metric}, getattr(precise, metric), draw


def close_pair(shape, offset=0):
    def draw(random, hardness):
        return offset + random.normal(size=shape) + random.normal(size=(2, *shape)) / hardness**0.5

    return draw


def units(draw, norm=2):
    def scaled(random, hardness):
        rows = draw(random, hardness) if norm == 2 else np.abs(draw(random, hardness))
        return rows / np.linalg.norm(rows, norm, axis=1, keepdims=True)

    return scaled


def thin_bases(random, hardness):
    mixing = np.array([[1, 1], [0, hardness ** (-1 / 3)]])
    return random.normal(size=(2, 5, 2)) @ mixing


METRICS = ("affine_invariant", "log_euclidean", "log_cholesky", "bures_wasserstein", "frobenius")
ROUNDED = {
    **{metric: covariances(metric) for metric in METRICS},
    **{f"complex {metric}": covariances(metric, True) for metric in METRICS},
    "ball": (
        {"name": "hyperbolic"},
        precise.poincare,
        lambda r, h: precise.near_the_edge(r, 2, 3, 1 / h) * [[0.3], [1]],
    ),
    "ball's edge": (
        {"name": "hyperbolic"},
        precise.poincare,
        lambda r, h: precise.near_the_edge(r, 2, 3, 1 / h),
    ),
    "sphere": ({"name": "sphere"}, precise.sphere, units(close_pair((4,)))),
    "rotation": ({"name": "rotation"}, precise.rotation, units(close_pair((4,)))),
    "simplex": ({"name": "simplex"}, precise.simplex, units(close_pair((4,)), 1)),
    "gaussians": (
        {"name": "fisher_gaussian"},
        precise.fisher_gaussian,
        lambda r, h: np.exp(r.normal(size=(2, 2))) * [1, 1 / h],
    ),
    "subspaces": ({"name": "grassmann"}, precise.grassmann, thin_bases),
    "shapes": ({"name": "shape"}, precise.shape, close_pair((5, 3), 1e4)),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("key", ROUNDED)
def test_a_distance_is_within_its_stated_rounding_and_all_functions_agree(key):
    parameters, oracle, draw = ROUNDED[key]
    space, random = georce.manifold(**parameters), np.random.default_rng(2)
    for hardness in 10.0 ** np.arange(1, 14, 1.5):
        pair = draw(random, hardness)
        manifold, rows = space.bind(as_parts(pair).shape[1:]), as_parts(pair).reshape(2, -1)
        center = points.decode(manifold, rows[:1])
        terms = logarithms(manifold, center, rows[1:], Tolerances(True, 0))
        reading = np.sum(manifold.rounding(rows.T)) + points.resolution(manifold, center)[0]
        stated, right = terms.error[0] + reading, precise.length(oracle(*pair))
        assert abs(georce.distance(space, *pair) - right) <= stated
        assert stated <= 1e-13 * hardness * max(right, 10)
        assert abs(georce.pairwise_distances(space, pair)[0, 1] - right) <= stated + 1e-9 * right


@pytest.mark.parametrize("dead", [1e-10, 1e-17, 1e-25])
@pytest.mark.parametrize("is_complex", [False, True])
def test_a_dead_channel_has_one_distance_in_every_function(dead, is_complex):
    rows = precise.ill_conditioned(np.random.default_rng(0), 9, 4, 10, is_complex=is_complex)
    rows[-1] *= np.outer(*[[1, dead, 1, 1]] * 2)
    model = georce.TangentSpace("spd").fit(rows[:-1])
    with precise.mp.workdps(100):
        right = precise.length(precise.affine_invariant(model.mean_, rows[-1]))
    velocity = np.linalg.solve(model.mean_, georce.log("spd", model.mean_, rows[-1]))
    found = (
        georce.distance("spd", model.mean_, rows[-1]),
        georce.distance("spd", rows[-1], model.mean_),
        georce.pairwise_distances("spd", model.mean_[None], rows)[0, -1],
        np.linalg.norm(model.transform(rows)[-1]),
        np.trace(velocity @ velocity).real ** 0.5,
    )
    np.testing.assert_allclose(found, right, rtol=1e-10)
