"""Ordinary inputs that can be misread give the right mean, at once or by doing as we say.

`follow` is a user who reads nothing but the message. Each case has the same points in their plain
form, whose mean is the one to reach.
"""

import re
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.spatial
import yaml
from scipy.spatial.transform import Rotation

import georce

RANDOM = np.random.default_rng(0)
N = 40
TURNS = Rotation.from_rotvec([0.3, 1, 0.2]) * Rotation.from_rotvec(RANDOM.normal(0, 0.05, (N, 3)))
QUATERNIONS, MATRICES = TURNS.as_quat(), TURNS.as_matrix()
COPIES = TURNS * Rotation.create_group("O")[np.arange(N) % 24]
POSITIONS = RANDOM.normal([5, 6, 7], 1, (N, 3))
POSES = np.c_[POSITIONS, QUATERNIONS]
TRANSFORMS = np.concatenate([MATRICES, POSITIONS[:, :, None]], axis=2)
NOISE = RANDOM.normal(size=(N, 3, 8))
TENSORS = NOISE @ NOISE.mT / 40 + np.diag([1.7, 0.4, 0.3])
UPPER, LOWER = TENSORS[:, *np.triu_indices(3)], TENSORS[:, *np.tril_indices(3)]
MRTRIX = TENSORS[:, [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]]
CORRELATIONS = np.array([np.corrcoef(each) for each in RANDOM.normal(size=(N, 4, 30))])
SHARES = RANDOM.dirichlet([60, 15, 8, 5], N)
DIRECTIONS = POSITIONS / np.linalg.norm(POSITIONS, axis=1, keepdims=True)
PLACES = RANDOM.normal([40, 90], 9, (N, 2))
FAR = RANDOM.normal(30, 5, (N, 3))
BASES = np.linalg.qr(np.eye(4)[:, :2] + RANDOM.normal(0, 0.2, (N, 4, 2)))[0]
GAUSSIANS = RANDOM.uniform([1, 3], [2, 4], (N, 2))
IDS, TIMES = np.arange(N) + 1.0, 1.7e9 + np.arange(N) / 30
GLOBE = {"name": "sphere", "coords": "latlon"}
CUBIC = {"name": "rotation", "symmetry": "432"}
BUNGE = {"name": "rotation", "coords": "euler", "sequence": "ZXZ"}
TRIANGLE = {"name": "spd", "coords": "upper"}
LORENTZ = {"name": "hyperbolic", "coords": "hyperboloid"}
GLOBE_AND_DEPTH = {"name": "product", "factors": [GLOBE | {"columns": 2}, {"name": "euclidean"}]}


def table(rows, names):
    return pd.DataFrame(np.reshape(rows, (len(rows), -1)), columns=names.split())


def lifted(k):
    return np.c_[np.sqrt(k + (FAR**2).sum(axis=1)), FAR]


def follow(data, space, options):
    """The result once nothing is said any more, its manifold, and all that was said on the way."""
    said = []
    for _ in range(4):
        with warnings.catch_warnings(action="error", category=UserWarning):
            try:
                return georce.frechet_mean(data, georce.manifold(**space), **options), space, said
            except (georce.InputError, UserWarning) as message:
                said.append(text := str(message))
        keys = re.findall(r"[Ss]et (manifold|data)\.(\w+)(?:=| to )(\S+?)[.,]?(?:\s|$)", text)
        if "et manifold.normalize" in text:
            keys = [("manifold", "normalize", "true")]
        assert keys, f"nothing to do in: {text}"
        section, key, value = keys[0]
        value = value if key in ("columns", "symmetry") else yaml.safe_load(value)
        space = space | {key: value} if section == "manifold" else space
        options = options | {key: value} if section == "data" else options
    raise AssertionError(f"the advice goes round in circles: {said}")


class Case(NamedTuple):
    data: Any
    space: dict
    plain: np.ndarray
    says: str | None = None  # in the first message; None if the data are read rightly at once
    meant: dict = {}  # noqa: RUF012 (the manifold's parameters for `plain`, where they differ)
    options: dict = {}  # noqa: RUF012


def with_and_without_normalize(name, data, space, plain, says):
    lenient = space | {"normalize": True}
    return {
        name: Case(data, space, plain, says),
        f"{name}, repaired": Case(data, lenient, plain, says),
    }


# fmt: off
CASES = {
    # The names state an order or a convention.
    "q0 first": Case(table(np.roll(QUATERNIONS, 1, 1), "q0 q1 q2 q3"), {"name": "rotation"},
                     QUATERNIONS, "q1,q2,q3,q0"),
    "q0 first, cubic": Case(table(COPIES.as_quat(scalar_first=True), "q0 q1 q2 q3"), CUBIC,
                            QUATERNIONS, "q1,q2,q3,q0"),
    "qr first": Case(table(COPIES.as_quat(scalar_first=True), "qr qi qj qk"), CUBIC, QUATERNIONS,
                     "qi,qj,qk,qr"),
    "a stem before q0": Case(table(COPIES.as_quat(scalar_first=True), "a_q0 a_q1 a_q2 a_q3"), CUBIC,
                             QUATERNIONS, "a_q1,"),
    "heading, bank": Case(table(TURNS.as_euler("xyz")[:, ::-1], "heading pitch bank"),
                          BUNGE | {"sequence": "xyz"}, TURNS.as_euler("xyz")),
    "units after xx": Case(table(MRTRIX, "xx[Pa] yy[Pa] zz[Pa] xy[Pa] xz[Pa] yz[Pa]"), TRIANGLE,
                           UPPER),
    "mean in another sense": Case(table(GAUSSIANS, "flux mean_error"), {"name": "fisher_gaussian"},
                                  GAUSSIANS),
    "Stan's names": Case(table(GAUSSIANS, "mean se_mean"), {"name": "fisher_gaussian"}, GAUSSIANS),
    "q0 as it is meant": Case(table(COPIES.as_quat(scalar_first=True), "q0 q1 q2 q3"),
                              CUBIC | {"coords": "wxyz"}, np.roll(QUATERNIONS, 1, 1)),
    "q0 before x": Case(table(np.c_[np.roll(QUATERNIONS, 1, 1), POSITIONS], "q0 q1 q2 q3 x y z"),
                        {"name": "pose"}, POSES, "q1,q2,q3,q0"),
    "R by columns": Case(table(COPIES.as_matrix().mT, "r11 r21 r31 r12 r22 r32 r13 r23 r33"),
                         CUBIC | {"coords": "matrix"}, MATRICES.reshape(N, 9), "r11,r12"),
    "R, then t": Case(table(np.c_[MATRICES.reshape(N, 9), POSITIONS],
                            "r11 r12 r13 r21 r22 r23 r31 r32 r33 tx ty tz"),
                      {"name": "pose", "coords": "matrix"}, TRANSFORMS.reshape(N, 12)),
    "Bunge's names": Case(table(TURNS.as_euler("ZXZ"), "phi1 Phi phi2"),
                          BUNGE | {"sequence": "xyz"}, TURNS.as_euler("ZXZ"), "Bunge", BUNGE),
    "Bunge's names backwards": Case(table(TURNS.as_euler("ZXZ")[:, ::-1], "phi2 Phi phi1"), BUNGE,
                                    TURNS.as_euler("ZXZ"), "phi1,Phi,phi2"),
    "Dxx": Case(table(np.c_[IDS, MRTRIX], "voxel Dxx Dyy Dzz Dxy Dxz Dyz"), TRIANGLE, UPPER),
    "D11": Case(table(LOWER, "D11 D21 D22 D31 D32 D33"), TRIANGLE, UPPER),
    "cov_0_0": Case(table(UPPER[:, [0, 3, 1]], "cov_0_0 cov_1_1 cov_0_1"), TRIANGLE,
                    UPPER[:, [0, 1, 3]]),
    "sigma, mu": Case(table(GAUSSIANS[:, ::-1], "sigma mu"), {"name": "fisher_gaussian"},
                      GAUSSIANS),
    "scale, shape": Case(table(GAUSSIANS[:, ::-1], "scale shape"), {"name": "fisher_pareto"},
                         GAUSSIANS),
    "Chinese": Case(table(PLACES[:, ::-1], "经度 纬度"), GLOBE, PLACES),
    "lon, lat in a product": Case(table(np.c_[PLACES[:, ::-1], IDS], "lon lat depth"),
                                  GLOBE_AND_DEPTH, np.c_[PLACES, IDS]),
    # A repair would hide a wrong reading, or a refusal would give the wrong cause.
    **with_and_without_normalize("Sophus", np.c_[QUATERNIONS, POSITIONS], {"name": "pose"}, POSES,
                                 "quaternion first"),
    **with_and_without_normalize("a total", table(np.c_[SHARES, np.ones(N)] * 99, "a b c d Total"),
                                 {"name": "simplex"}, SHARES, "a,b,c,d"),
    **with_and_without_normalize("an unnamed total", np.c_[SHARES, np.ones(N)] * 99,
                                 {"name": "simplex"}, SHARES, "sum of the others"),
    **with_and_without_normalize("an id and a total", np.c_[IDS, SHARES * 99, np.full(N, 99)],
                                 {"name": "simplex"}, SHARES, "counts up"),
    **with_and_without_normalize("Sophus with a time", np.c_[TIMES, QUATERNIONS, POSITIONS],
                                 {"name": "pose"}, POSES, "5,6,7,1,2,3,4"),
    **with_and_without_normalize("percentages at a depth", np.c_[100 * SHARES, POSITIONS[:, 0]],
                                 {"name": "simplex"}, SHARES, "add up to 100"),
    **with_and_without_normalize("a time stamp", np.c_[TIMES, DIRECTIONS], {"name": "sphere"},
                                 DIRECTIONS, "unit length"),
    **with_and_without_normalize("an id", table(np.c_[POSITIONS, IDS], "a b c id"),
                                 {"name": "projective"}, DIRECTIONS, "counts up"),
    "counts": Case(SHARES * 250, {"name": "simplex"}, SHARES, "normalize"),
    "a far hyperboloid": Case(lifted(2), LORENTZ, lifted(2), "another hyperboloid",
                              {"curvature": -0.5}),
    "a near hyperboloid": Case(lifted(2500), LORENTZ, lifted(2500), "another hyperboloid",
                               {"curvature": -1 / 2500}),
    "time last": Case(np.roll(lifted(1), -1, 1), LORENTZ, lifted(1), "time coordinate last"),
    "the other triangle": Case(LOWER, TRIANGLE, LOWER, "lower triangle", {"coords": "lower"}),
    "the diagonal first": Case(MRTRIX, TRIANGLE, UPPER, "MRtrix"),
    "skipping the wrong triangle": Case(LOWER, TRIANGLE, LOWER, "skipped as off the manifold",
                                        {"coords": "lower"}, {"on_invalid": "skip"}),
}
# fmt: on


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_following_the_message_gives_the_mean_of_the_plain_rows(case):
    result, _, said = follow(case.data, case.space, case.options)
    assert case.says in said[0] if case.says else not said
    space = georce.manifold(**case.space | case.meant)
    expected = georce.frechet_mean(case.plain, space)
    assert georce.distance(space, expected.mean, result.mean) < 1e-5 * expected.variance**0.5
    assert result.variance == pytest.approx(expected.variance, rel=1e-6)


def refusal(data, **space):
    with (
        warnings.catch_warnings(action="error"),
        pytest.raises((ValueError, UserWarning)) as caught,
    ):
        georce.frechet_mean(data, georce.manifold(**space))
    return str(caught.value)


def code_in(message, pattern, **names):
    return eval(re.search(pattern, message)[0], {"numpy": np, "scipy": scipy, **names})


@pytest.mark.parametrize("is_flat", [False, True])
def test_projectors_become_bases(is_flat):
    projectors = BASES @ BASES.mT
    given = projectors.reshape(N, -1) if is_flat else projectors
    message = refusal(given, name="grassmann", rank=2)
    bases = code_in(message, r"numpy\.linalg.*\]", P=projectors, p=2)
    means = [georce.frechet_mean(each, "grassmann").mean for each in (bases, BASES)]
    assert scipy.linalg.subspace_angles(*means).max() < 1e-6


def test_correlations_get_their_diagonal_back():
    rows = CORRELATIONS[:, *np.triu_indices(4, 1)]
    message = refusal(rows, **TRIANGLE)
    assert "egularise" not in message
    whole = [code_in(message, r"scipy\.spatial.*eye\(4\)", row=row) for row in rows]
    np.testing.assert_allclose(whole, CORRELATIONS)


@pytest.mark.parametrize(
    ("rows", "what"),
    [
        (TRANSFORMS.mT, "a matrix column by column"),
        (np.c_[MATRICES.reshape(N, 9), POSITIONS], "a rotation, and then a position"),
        (np.c_[POSITIONS, MATRICES.reshape(N, 9)], "a position, and then a rotation"),
    ],
)
def test_a_pose_in_another_layout_is_offered_its_columns(rows, what):
    rows = rows.reshape(N, 12)
    columns = re.search(rf"{what}: ([\d,]+)", refusal(rows, name="pose", coords="matrix"))[1]
    np.testing.assert_array_equal(rows[:, eval(columns)], TRANSFORMS.reshape(N, 12))


@pytest.mark.parametrize(
    ("data", "space", "message"),
    [
        (table(PLACES, "lat lon"), {"name": "sphere", "normalize": True}, "coords latlon"),
        (table(GAUSSIANS, "mean variance"), {"name": "fisher_gaussian"}, "standard deviation"),
        (table(GAUSSIANS, "shape scale"), {"name": "fisher_gamma"}, "1/scale"),
        (table(PLACES, "dec ra"), {"name": "sphere", "normalize": True}, "coords latlon"),
        (table(PLACES, "colatitude lon"), GLOBE, "from the pole"),
        (np.c_[DIRECTIONS, 1 + SHARES[:, 0]], {"name": "rotation"}, "a unit axis and an angle"),
        (np.c_[POSITIONS, DIRECTIONS, IDS], {"name": "pose", "normalize": True}, "a unit axis"),
        (np.c_[POSES, IDS], {"name": "pose", "normalize": True}, "in the columns 3,4,5,6"),
        (table(POSES[:, :4], "t roll pitch yaw"), {"name": "rotation", "normalize": True}, "Euler"),
        (table(QUATERNIONS, "a b c d"), CUBIC, "not clear which column is which"),
        (UPPER, {"name": "spd"}, "coords to upper or lower"),
        (np.ones((1, 400, 400)), {"name": "spd"}, "256×256. Keep fewer"),
        (-UPPER[:1], TRIANGLE, "Check the order of its entries"),
    ],
)
def test_the_cause_is_named(data, space, message):
    assert message in refusal(data, **space)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("rows", "space"),
    [
        (RANDOM.multinomial(10**6, [0.5, 0.3, 0.2], N), {"name": "simplex", "normalize": True}),
        (POSITIONS, {"name": "sphere", "normalize": True}),
        (
            RANDOM.normal([0, 0.15, 1], [0.01, 0.01, 8e-4], (N, 3)),
            {"name": "sphere", "normalize": True},
        ),
        (np.c_[POSITIONS, RANDOM.integers(100, 9000, N)], {"name": "simplex", "normalize": True}),
        (np.c_[POSITIONS, 3 * QUATERNIONS], {"name": "pose", "normalize": True}),
        (lifted(1).round(3), LORENTZ),
        (lifted(1).astype(np.float32), LORENTZ),
    ],
)
def test_rows_that_need_their_repair_draw_no_doubt(rows, space):
    assert not georce.frechet_mean(rows, georce.manifold(**space)).notes


@pytest.mark.parametrize(
    "function",
    [
        lambda rows, space: georce.distance(space, rows, rows[0]),
        lambda rows, space: georce.pairwise_distances(space, rows),
        lambda rows, space: georce.batch_mean(rows, space),
        lambda rows, space: georce.NearestMean(space).fit(rows, IDS % 2),
    ],
)
def test_every_function_says_the_same(function):
    with pytest.raises(georce.InputError, match=r"Point 0 of .*quaternion first"):
        function(np.c_[QUATERNIONS, POSITIONS], "pose")
    with pytest.warns(UserWarning, match="another hyperboloid"):
        function(lifted(2), georce.manifold(**LORENTZ))


def test_entries_named_for_the_transposed_matrix_can_be_put_right():
    names = [f"M{i}{j}" for i in "1234" for j in "1234"]
    whole = np.concatenate([TRANSFORMS, np.tile([0, 0, 0, 1], (N, 1, 1))], axis=1)
    data, space = table(whole.mT, " ".join(names)), {"name": "pose", "coords": "matrix"}
    columns = re.search(r"by column: ([\w,]+)", refusal(data, **space))[1]
    mean = georce.frechet_mean(data, georce.manifold(**space), columns=columns).mean
    np.testing.assert_allclose(mean[[3, 7, 11]], POSITIONS.mean(axis=0))


def test_batch_mean_takes_more_weights_than_a_point_has_coordinates():
    found = georce.batch_mean(np.ones((70_000, 1)), "euclidean", pd.Series(np.ones(70_000)).values)
    assert found.mean == pytest.approx(1)


def test_batch_mean_goes_by_the_names_of_a_frame():
    found = georce.batch_mean(table(PLACES[:, ::-1], "lon lat"), georce.manifold(**GLOBE))
    expected = georce.frechet_mean(PLACES, georce.manifold(**GLOBE))
    np.testing.assert_allclose(found.mean, expected.mean, atol=1e-3)


@pytest.mark.parametrize(
    ("names", "space", "note"),
    [
        ("pituus leveys", GLOBE, "pituus as latitude, leveys as longitude"),
        ("0 1", GLOBE, "column 0 as latitude, column 1 as longitude"),
        ("a b", {"name": "fisher_gaussian"}, "a as location, b as scale"),
        ("a b", {"name": "hyperbolic", "coords": "polar"}, "a as distance, b as angle"),
    ],
)
def test_what_is_read_by_position_is_said(names, space, note):
    result = georce.frechet_mean(table(GAUSSIANS, names), georce.manifold(**space))
    assert result.notes == (f"Read by position: {note}.",)


def turns_about(*generators):
    """The group of half, third or other turns about axes, by multiplying until nothing is new."""
    turns = [Rotation.from_rotvec(np.multiply(axis, 2 * np.pi / n)) for axis, n in generators]
    group = [Rotation.identity()]
    for member in group:
        new = (member * turn for turn in turns)
        group += [each for each in new if not any(each.approx_equal(old, 1e-6) for old in group)]
    return Rotation.concatenate(group)


X, Y, Z = np.eye(3)
DIAGONAL = np.ones(3) / 3**0.5
# A cell's angles, Oxford's Laue and space group, EDAX's code, and the group in each one's frame.
CRYSTALS = {
    "triclinic": ("93;116;88", 1, 2, 1, [(Z, 1)], None),
    "monoclinic along b": ("90;115.4;90", 2, 11, 20, [(Y, 2)], None),
    "monoclinic along b, old code": ("90;115.4;90", 2, 11, 2, [(Y, 2)], None),
    "monoclinic along c": ("90;90;96.8", 2, 14, 2, [(Z, 2)], None),
    "monoclinic along a": ("99;90;90", 2, 14, 20, [(X, 2)], None),
    "orthorhombic": ("90;90;90", 3, 62, 22, [(Z, 2), (X, 2)], None),
    "4/m": ("90;90;90", 4, 88, 4, [(Z, 4)], None),
    "4/mmm": ("90;90;90", 5, 136, 42, [(Z, 4), (X, 2)], None),
    "-3": ("90;90;120", 6, 148, 3, [(Z, 3)], None),
    "-3m1": ("90;90;120", 7, 152, 32, [(Z, 3), (Y, 2)], [(Z, 3), (X, 2)]),
    "6/m": ("90;90;120", 8, 176, 6, [(Z, 6)], None),
    "6/mmm": ("90;90;120", 9, 194, 62, [(Z, 6), (X, 2)], None),
    "m-3": ("90;90;90", 10, 205, 23, [(Z, 2), (DIAGONAL, 3)], None),
    "m-3m": ("90;90;90", 11, 225, 43, [(Z, 4), (DIAGONAL, 3)], None),
}


def write_map(path, crystal, pixels):
    angles, laue, space_group, code, *_ = crystal
    if path.suffix == ".ctf":
        header = f"Channel Text File\nPhases\t1\n4;5;6\t{angles}\tIt\t{laue}\t{space_group}\n"
        header += "Phase\tX\tY\tBands\tError\tEuler1\tEuler2\tEuler3"
        rows = np.c_[np.ones((N, 5)), pixels.as_euler("ZXZ", degrees=True) % 360]
    else:
        header = f"# Symmetry {code}\n# LatticeConstants 4 5 6 {angles.replace(';', ' ')}"
        rows = np.c_[pixels.as_euler("ZXZ") % (2 * np.pi), np.ones((N, 5))]
    np.savetxt(path, rows, "%.9g", "\t", header=header, comments="")
    return path


@pytest.mark.parametrize("suffix", [".ctf", ".ang"])
@pytest.mark.parametrize("crystal", CRYSTALS.values(), ids=CRYSTALS)
def test_a_grain_is_found_with_the_symmetry_that_is_advised(tmp_path, crystal, suffix):
    group = turns_about(*((suffix == ".ang" and crystal[5]) or crystal[4]))
    path = write_map(tmp_path / f"map{suffix}", crystal, TURNS * group[np.arange(N) % len(group)])
    result, _, _ = follow(path, {"name": "rotation"}, {})
    grain = Rotation.from_quat(georce.frechet_mean(QUATERNIONS, "rotation").mean)
    assert ((grain * group).inv() * Rotation.from_quat(result.mean)).magnitude().min() < 1e-6


def test_maps_in_two_frames_are_not_mixed(tmp_path):
    paths = [write_map(tmp_path / name, CRYSTALS["6/mmm"], TURNS) for name in ("a.ctf", "b.ang")]
    assert "each kind of map by itself" in refusal(paths, name="rotation", symmetry="622")
