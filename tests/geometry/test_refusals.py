"""Bad points, parameters and custom functions are refused with the cause and the place."""

import json

import cloudpickle
import jax.numpy as jnp
import numpy as np
import pytest

import georce
from georce.geometry.registry import catalogue
from georce.geometry.sampling import sample

EYE = np.eye(3)
LINE_AND_CIRCLE = [{"name": "euclidean", "columns": 1}, {"name": "sphere", "columns": 2}]
TRIANGLE = np.array([[0, 0], [1, 0], [0, 2.0]])


@pytest.mark.parametrize(
    ("name", "parameters", "good", "bad", "words"),
    [
        ("sphere", {}, [0, 0, 1.0001], [0, 0, 1.01], "not on the unit sphere"),
        ("sphere", {"coords": "latlon"}, [90, 360], [120, 30], "latitude"),
        ("ellipsoid", {"axes": "wgs84"}, [6378237, 0, 0], [6378.137, 0, 0], "ellipsoid"),
        ("hyperbolic", {}, [0, 0.999999], [0, 1], "unit ball"),
        ("hyperbolic", {"coords": "hyperboloid"}, [1e6, 1e6 + 1, 0], [0, 0, 1], "hyperboloid"),
        ("fisher_gaussian", {}, [-1, 1e-30], [1, 0], "σ"),
        ("fisher_pareto", {}, [1, 1], [-1, 1], "θ"),
        ("rotation", {}, [0, 0, 0, 1.0001], [0, 0, 0, 0], "unit quaternion"),
        ("rotation", {"coords": "matrix"}, EYE, np.diag([1, 1, -1]), "reflection"),
        ("rotation", {"coords": "matrix"}, EYE, 2 * EYE, "orthogonal"),
        ("spd", {}, np.diag([1e-20, 1e-10, 1]), np.full((3, 3), 1e-10), "singular.*Shrink"),
        ("spd", {}, EYE, np.triu(np.ones((3, 3))), "symmetric"),
        ("euclidean", {"wind": {"field": lambda x: x, "speed": 2}}, [1, 1], [2, 0], "wind.*speed"),
        ("hyperbolic", {"curvature": -4}, [0, 0.499], [0, 0.5], "ball of radius 1/√c = 0.5"),
        ("projective", {}, [0, -1], [0, 2], "normalize"),
        ("simplex", {}, [0.333, 0.333, 0.333], [20, 30, 50], "add up to 1.*normalize"),
        ("simplex", {}, [0.8, 0.2, 1 - 0.8 - 0.2], [0.6, 0.5, -0.1], "negative share"),
        ("simplex", {"normalize": True}, [0, 0, 7], [0, 0, 0], "sum is 0"),
        ("fisher_gamma", {}, [1e-9, 1e9], [1, 0], "rate β"),
        ("fisher_dirichlet", {}, [1, 2, 3], [0.5, 0.5, 0], "not positive.*simplex"),
        ("shape", {}, TRIANGLE * 1e-100, TRIANGLE * 0 + 0.1, "landmarks coincide"),
        ("shape", {}, TRIANGLE + 1e9, TRIANGLE * 1e-7 + 1e9, "landmarks coincide"),
        ("shape", {}, EYE, np.outer([0, 1, 3], [0.1, 0.2, 0.7]) + 5, "collinear landmarks"),
        ("grassmann", {}, TRIANGLE * [1e-80, 1e80], [[1, 3], [0.1, 0.3], [2, 6]], "rank-deficient"),
        ("grassmann", {}, TRIANGLE, TRIANGLE * [1, 0], "rank-deficient.*length is 0"),
        ("pose", {}, [9, 9, 9, 0, 0, 0, 1], [0, 0, 0, 1, 9, 9, 9], "a rotation that.*quaternion"),
        ("pose", {"coords": "matrix"}, np.eye(4), np.eye(4) + np.eye(4, k=-3), "transpose"),
        (
            "product",
            {"factors": LINE_AND_CIRCLE},
            [5, 0, 1],
            [0, 1, 5],
            r"factor 2 \(sphere, columns 2 to 3\) that is not on the unit sphere",
        ),
    ],
)
def test_a_point_off_the_manifold(name, parameters, good, bad, words):
    space = georce.manifold(name, **parameters)
    assert not any(mask.any() for mask, _ in space.check(np.array([good], float)))
    with pytest.raises(georce.InputError, match=f"row 2.*{words}"):
        georce.frechet_mean([good, good, bad, good], space)
    with pytest.raises(georce.InputError, match=f"Point 1 of b.*{words}"):
        georce.distance(space, good, [good, bad])


@pytest.mark.parametrize(
    ("name", "parameters", "words"),
    [
        ("spere", {}, "Did you mean 'sphere'"),
        ("sphere", {"coord": "latlon"}, "Did you mean 'coords'"),
        ("sphere", {"coords": "lonlat"}, "coords cannot be"),
        ("euclidean", {"coords": "polar"}, "coords cannot be"),
        ("torus", {"minor": -1}, "positive number"),
        ("torus", {"minor": 4}, "minor < major"),
        ("ellipsoid", {"axes": [1, 2, 3]}, "2 axes"),
        ("rotation", {}, "4 columns, but each row has 2"),
        ("spd", {}, "matrix"),
        ("sphere", {"wind": {"sped": 1}}, "Did you mean 'speed'"),
        ("hyperbolic", {"curvature": 1}, "negative number"),
        ("rotation", {"symmetry": "cubic"}, "one of 1, 2, 222.*m-3m"),
        ("pose", {}, "7 columns, but each row has 2"),
        ("shape", {}, "Set manifold.dimensions"),
        ("shape", {"dimensions": 2}, "at least 3 landmarks"),
        ("grassmann", {"rank": 2}, "transposing"),
        ("grassmann", {"rank": 1, "wind": {}}, "Remove manifold.wind"),
        ("product", {}, "list of manifolds"),
        ("product", {"factors": LINE_AND_CIRCLE}, "3 columns, but each row has 2"),
        ("product", {"factors": [{"name": "sphere"}] * 2}, "all factors but one"),
        ("product", {"factors": [{"name": "rotation"}]}, r"Factor 1 \(rotation\).*4 columns"),
        ("product", {"factors": [{"name": "sphere", "scale": 0}]}, "Factor 1.*scale.*positive"),
        ("product", {"factors": [{"name": "sphere", "wind": {}}]}, "must be Riemannian"),
        ("custom", {}, "exactly one"),
        ("custom", {"metric": "nowhere.py:metric"}, "does not exist"),
        ("custom", {"metric": "math:sine"}, "no function 'sine'"),
        ("custom", {"metric": lambda x: x}, "2×2 matrix"),
        ("custom", {"metric": lambda x: np.diag(x)}, "jax.numpy"),
        ("custom", {"metric": lambda x: jnp.diag(x)}, "row 1.*not positive definite"),
        ("custom", {"metric": lambda x: jnp.diag(jnp.sqrt(x))}, "row 1.*no finite value"),
        ("custom", {"metric": lambda x: jnp.array([[2, 1], [0, 2]])}, "not symmetric"),
        ("custom", {"embedding": lambda x: x[:1]}, "at least 2 numbers"),
        ("custom", {"finsler": lambda x, v: v @ v}, "not homogeneous"),
        ("custom", {"finsler": lambda x, v: jnp.sqrt(v @ v) + 2 * v[0]}, "not positive"),
        ("euclidean", {"wind": {"field": lambda x: x[0]}}, "vector of 2 numbers"),
    ],
)
def test_a_manifold_that_cannot_work(name, parameters, words):
    with pytest.raises(georce.InputError, match=words):
        georce.frechet_mean([[0.6, 0.8], [-0.6, 0.8]], georce.manifold(name, **parameters))


def test_custom_code_travels_with_its_weights_and_its_identity_follows_both(tmp_path):
    code, weights = tmp_path / "shape.py", tmp_path / "weights.npz"

    def load(factor, scale):
        code.write_text(f"def stretch(x, weights):\n    return {factor} * weights['scale'] * x\n")
        np.savez(weights, scale=scale)
        return georce.manifold("custom", embedding=f"{code}:stretch", weights=str(weights))

    identities = [str(load(*each).identity()) for each in [(1, 2.0), (1, 2.0), (1, 3.0), (2, 3.0)]]
    assert identities[0] == identities[1]
    assert len(set(identities)) == 3
    pickled = cloudpickle.dumps(load(2, 3.0))
    code.unlink()
    weights.unlink()
    assert georce.distance(cloudpickle.loads(pickled), [0], [1]) == pytest.approx(6)


@pytest.mark.parametrize("entry", catalogue()[:-1], ids=lambda entry: entry.name)
def test_generated_points_and_catalogue_examples_lie_on_their_manifold(entry):
    factors = {"factors": LINE_AND_CIRCLE} if entry.name == "product" else {}
    for coords in entry.coords or [None]:
        needed = {"sequence": "ZXZ"} if coords == "euler" else {}
        space = georce.manifold(entry.name, coords=coords, **needed, **factors)
        dim = 3 if entry.name in ("rotation", "shape", "grassmann") else 2
        rows = sample(space, dim, 200, np.random.default_rng(0))
        assert len(np.unique(rows, axis=0)) == 200
        assert not any(mask.any() for mask, _ in space.check(rows))
    example = np.array([json.loads(entry.example)], float)
    assert not any(mask.any() for mask, _ in georce.manifold(entry.name, **factors).check(example))


def test_identity_follows_imported_modules_and_arrays_loaded_from_files(tmp_path):
    (tmp_path / "shape.py").write_text(
        "import numpy, beside_the_shape\n"
        f"SCALE = numpy.load({str(tmp_path / 'scale.npy')!r})\n"
        "def stretch(x):\n    return beside_the_shape.times(SCALE, x)\n"
    )

    def identity(formula, scale):
        (tmp_path / "beside_the_shape.py").write_text(f"def times(a, x):\n    return {formula}\n")
        np.save(tmp_path / "scale.npy", [scale])
        return str(georce.manifold("custom", embedding=f"{tmp_path}/shape.py:stretch").identity())

    first, *others = (
        identity(*each) for each in [("a * x", 2), ("a * x", 2), ("a * x", 3), ("x / a", 2)]
    )
    assert [each == first for each in others] == [True, False, False]
