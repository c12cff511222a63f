"""The expansions of the Fréchet function, against differences of the function itself."""

import numpy as np
import pytest

import georce
from georce.geometry.sampling import sample

SPACES = [
    ("sphere", {}, 2),
    ("sphere", {}, 20),
    ("sphere", {"coords": "latlon"}, 2),
    ("rotation", {}, 3),
    ("hyperbolic", {}, 3),
    ("fisher_gaussian", {}, 2),
    ("euclidean", {}, 2),
    ("spd", {}, 3),
    ("spd", {"metric": "bures_wasserstein"}, 3),
    ("projective", {}, 4),
    ("simplex", {}, 4),
    ("rotation", {"symmetry": "622"}, 3),
    ("pose", {"length": 0.3, "coords": "matrix"}, 6),
    ("shape", {}, 5),
    ("shape", {"reflections": True}, 3),
    ("shape", {"dimensions": 3}, 5),
    ("grassmann", {"rank": 3}, 7),
    ("grassmann", {"rank": 3}, 4),
]


@pytest.mark.parametrize(("name", "parameters", "dim"), SPACES)
def test_gradient_and_hessian_are_those_of_the_mean_squared_distance(name, parameters, dim):
    space, random = georce.manifold(name, **parameters), np.random.default_rng(0)
    rows = sample(space, dim, 12, random)
    manifold, weights = space.bind(rows.shape[1:]), random.dirichlet(np.ones(12))
    function = manifold.closed_form.frechet(rows.reshape(12, -1), weights)
    center, way = function.points[:, 0], random.normal(size=manifold.dim)  # on a row, which is hard
    found = function.at(center)

    def half_variance(time):
        there = manifold.coordinates.encode(
            manifold.closed_form.exp(manifold.anchor(center), time * way)
        )
        return weights @ georce.distance(space, there.reshape(rows.shape[1:]), rows) ** 2 / 2

    before, here, after = map(half_variance, (-1e-4, 0, 1e-4))
    assert weights @ found.distances**2 / 2 == pytest.approx(here, rel=1e-12)
    assert found.in_frame(found.V) @ way == pytest.approx((before - after) / 2e-4, rel=1e-6)
    bend = (before - 2 * here + after) / 1e-8
    assert way @ found.times_in_frame(way[None])[0] == pytest.approx(bend, rel=1e-5)
    moved = manifold.closed_form.exp(manifold.anchor(center), found.in_frame(found.V))
    np.testing.assert_allclose(found.moved(found.V), moved, atol=1e-12)
