"""Euler angles, triangles and unnormalised rows, against SciPy and NumPy."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import georce

RANDOM = np.random.default_rng(0)
TURNS = Rotation.from_rotvec([0.4, -1, 2]) * Rotation.from_rotvec(RANDOM.normal(size=(30, 3)) / 4)
SEQUENCES = [a + b + c for a in "xyz" for b in "xyz" for c in "xyz" if b not in (a, c)]


@pytest.mark.parametrize("sequence", SEQUENCES + [each.upper() for each in SEQUENCES])
def test_euler_angles_are_scipys(sequence):
    degrees = "x" in sequence[:2].lower()
    space = georce.manifold("rotation", coords="euler", sequence=sequence, degrees=degrees)
    mean = Rotation.from_quat(georce.frechet_mean(TURNS.as_quat(), "rotation", tol=1e-11).mean)
    found = georce.frechet_mean(TURNS.as_euler(sequence, degrees), space, tol=1e-11).mean
    np.testing.assert_allclose(found, mean.as_euler(sequence, degrees), atol=1e-8)


@pytest.mark.parametrize(("sequence", "middle"), [("xyz", np.pi / 2), ("ZXZ", 0), ("ZXZ", np.pi)])
def test_a_mean_in_gimbal_lock_is_the_right_rotation(sequence, middle):
    space = georce.manifold("rotation", coords="euler", sequence=sequence)
    found = georce.frechet_mean([[0.3, middle, 0.5]] * 2, space).mean
    given = Rotation.from_euler(sequence, [0.3, middle, 0.5])
    assert (Rotation.from_euler(sequence, found) * given.inv()).magnitude() < 1e-14


@pytest.mark.parametrize("metric", ["affine_invariant", "log_euclidean", "frobenius"])
@pytest.mark.parametrize(
    ("part", "places"), [("upper", np.triu_indices), ("lower", np.tril_indices)]
)
def test_a_triangle_has_the_mean_of_its_matrices(metric, part, places):
    factors = RANDOM.normal(size=(12, 3, 9))
    matrices = factors @ factors.mT
    whole = georce.frechet_mean(matrices, georce.manifold("spd", metric=metric)).mean
    space = georce.manifold("spd", metric=metric, coords=part)
    found = georce.frechet_mean(matrices[:, *places(3)], space).mean
    np.testing.assert_allclose(found, whole[places(3)], rtol=1e-9)


@pytest.mark.parametrize("name", ["sphere", "rotation"])
def test_normalize_scales_rows_of_any_length(name):
    unit = TURNS.as_quat()
    rows, space = (
        unit * 10 ** RANDOM.uniform(-30, 30, (30, 1)),
        georce.manifold(name, normalize=True),
    )
    np.testing.assert_allclose(
        georce.frechet_mean(rows, space).mean, georce.frechet_mean(unit, name).mean, atol=1e-7
    )
    with pytest.raises(georce.InputError, match=r"manifold\.normalize"):
        georce.frechet_mean(rows, name)
    rows[7] = 0
    with pytest.raises(georce.InputError, match=r"7.*no direction"):
        georce.frechet_mean(rows, space)


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        ("rotation", {"coords": "euler"}, "sequence is not set"),
        ("rotation", {"coords": "euler", "sequence": "xxz"}, "no two neighbours"),
        ("rotation", {"coords": "euler", "sequence": "xYz"}, "'xYz'"),
        ("rotation", {"coords": "rotvec", "degrees": True}, "for coords euler"),
        ("rotation", {"coords": "rotvec", "normalize": True}, "scales quaternions"),
        ("sphere", {"normalize": "yes"}, "true or false"),
        ("wgs84", {}, "ellipsoid, with axes: wgs84"),
    ],
)
def test_parameters_that_make_no_sense_are_refused(name, parameters, message):
    with pytest.raises(georce.InputError, match=message):
        georce.frechet_mean(np.eye(3), georce.manifold(name, **parameters))
