"""Trajectories, landmarks, orientation maps and complex arrays, as their fields save them."""

import gzip
import json

import numpy as np
import pyarrow.parquet as pq
import pytest
import space_oracles as reference
import zarr
from oracles import rotation_mean
from pyriemann.geometry.mean import mean_riemann
from scipy.spatial.transform import Rotation

import georce

RANDOM = np.random.default_rng(0)
TURNS = Rotation.from_rotvec([0.4, -1, 2]) * Rotation.from_rotvec(0.05 * RANDOM.normal(size=(6, 3)))
PLACES = RANDOM.normal(size=(6, 3))
SHAPES = (np.array([[0, 0], [9, 1], [8, 7], [1, 5]]) + RANDOM.normal(size=(6, 4, 2))).round(3) + 20
CUBIC = georce.manifold("rotation", symmetry="432")


def table(header, rows, mark=" "):
    return header + "".join(mark.join(map(str, row)) + "\n" for row in np.asarray(rows).tolist())


@pytest.fixture
def mean_of(tmp_path):
    def run(text, space, name="points.txt", **options):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return georce.frechet_mean(str(tmp_path / name), space, tol=1e-9, **options)

    return run


STAMPS = 1.3e9 + np.arange(6)
EUROC = (
    "#timestamp, p_RS_R_x [m], p_RS_R_y [m], p_RS_R_z [m], q_RS_w [], q_RS_x [], q_RS_y [], "
    "q_RS_z [], v_RS_R_x [m s^-1], v_RS_R_y [m s^-1], v_RS_R_z [m s^-1]\n"
)


@pytest.mark.parametrize(
    "text",
    [
        table(
            "# file: 'a.bag'\n# timestamp tx ty tz qx qy qz qw\n",
            np.c_[STAMPS, PLACES, TURNS.as_quat()],
        ),
        table("", np.c_[STAMPS, PLACES, TURNS.as_quat()]),
        table("qw,qx,qy,qz,x,y,z\n", np.c_[TURNS.as_quat()[:, [3, 0, 1, 2]], PLACES], ","),
        table(EUROC, np.c_[STAMPS, PLACES, TURNS.as_quat()[:, [3, 0, 1, 2]], -PLACES], ","),
    ],
    ids=["tum", "bare", "reordered", "euroc"],
)
def test_a_trajectory(mean_of, text):
    mean = mean_of(text, "pose").mean
    np.testing.assert_allclose(mean[:3], PLACES.mean(0), atol=1e-9)
    assert reference.crystal_distance(mean[3:], rotation_mean(TURNS).as_quat()) < 1e-9


def test_kitti_rows_are_matrices(mean_of):
    text = table("", np.dstack([TURNS.as_matrix(), PLACES]).reshape(6, 12))
    with pytest.raises(georce.InputError, match=r"KITTI.*coords to matrix"):
        mean_of(text, "pose")
    mean = mean_of(text, georce.manifold("pose", coords="matrix")).mean
    expected = np.c_[rotation_mean(TURNS).as_matrix(), PLACES.mean(0)]
    np.testing.assert_allclose(mean, expected.ravel(), atol=1e-9)


def tps(shapes=SHAPES, after="IMAGE=leaf.jpg\nID={}\nSCALE=0.5\n"):
    return "".join(
        table(f"LM={len(shape)}\n", shape) + after.format(number % 2)
        for number, shape in enumerate(shapes)
    )


@pytest.mark.parametrize(
    "text",
    [
        table("id,x1,y1,x2,y2,x3,y3,x4,y4\n", np.c_[np.arange(6), SHAPES.reshape(6, 8)], ","),
        table("X.1 X.2 X.3 X.4 Y.1 Y.2 Y.3 Y.4\n", SHAPES.mT.reshape(6, 8)),
        tps(),
        tps().lower().replace(".", ",").replace("\n", "\r\n").encode("utf-16"),
        gzip.compress(tps(after="CURVES=1\nPOINTS=2\n1 2\n3 4\n\nID={}\n").encode()),
    ],
    ids=["pairs", "blocks", "tps", "tps-windows", "tps-curves"],
)
def test_landmarks(mean_of, text):
    expected = georce.frechet_mean(SHAPES, "shape", tol=1e-9).mean
    np.testing.assert_allclose(mean_of(text, "shape").mean, expected, atol=1e-9)


def test_a_tps_file_has_scales_and_labels(mean_of):
    groups = mean_of(tps(), "euclidean", group_by="ID").groups
    assert [group.label for group in groups] == ["0", "1"]
    np.testing.assert_allclose(groups[1].mean, SHAPES[1::2].mean(0) / 2)


def test_missing_landmarks_are_pointed_out_and_can_be_skipped(mean_of):
    text = tps([*SHAPES, np.r_[SHAPES[0, :3], [[-1, -1]]]])
    with pytest.warns(UserWarning, match="landmarks at -1"):
        mean_of(text, "shape")
    assert mean_of(text, "shape", missing=[-1], on_invalid="skip").n_skipped == 1


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (tps([*SHAPES[:2], SHAPES[2, :3]]), "line 17.*3 landmarks, where others have 4"),
        (tps() + "LM=4\n1 2\n", "line 49.*1 landmarks follow"),
        (tps().replace(str(SHAPES[1, 2, 0]), "NA"), "line 9.*landmark 3 .* not 2 numbers"),
        (tps(after="SCALE={}\n"), "line 1.*SCALE is not a positive"),
        (table("id,x,y\n", np.c_[np.arange(4), SHAPES[0]], ","), "one landmark.*Pivot"),
        (table("x1,y1,x2,y2,x3,y3,x4\n", SHAPES.reshape(6, 8)[:, :7], ","), "x4 has no y"),
    ],
    ids=["count", "cut", "word", "scale", "long", "lacking"],
)
def test_broken_landmarks_are_named(mean_of, text, words):
    with pytest.raises(georce.InputError, match=words):
        mean_of(text, "shape")


ANGLES = (TURNS * Rotation.create_group("O")[::4]).as_euler("ZXZ") % (2 * np.pi)
ONES = np.ones((6, 1))
ANG = table(
    "# TEM_PIXperUM 1.0\n# Phase 1\n# MaterialName Nickel\n# Symmetry 43\n# GRID: SqrGrid\n#\n",
    [
        *np.c_[ANGLES, ONES * [0, 0, 90.5, 0.8, 0, 1, 0.5]],
        [12.56637] * 3 + [0, 0, 0, -1, 0, 1, 180],
    ],
    "   ",
)
CTF = table(
    "Channel Text File\nPrj\tC:\\my map.cpr\nXCells\t7\n"
    "Euler angles refer to Sample Coordinate system (CS0)!\tMag\t100\nPhases\t1\n"
    "3.57;3.57;3.57\t90;90;90\tIron fcc\t11\t225\n"
    "Phase\tX\tY\tBands\tError\tEuler1\tEuler2\tEuler3\tMAD\tBC\tBS\n",
    [*np.c_[ONES * [1, 0, 0, 8, 0], np.degrees(ANGLES), ONES * [0.4, 120, 130]], [0] * 11],
    "\t",
)


@pytest.mark.parametrize(
    ("text", "line"),
    [(ANG, 13), (CTF, 14), (CTF.replace(".", ","), 14)],
    ids=["ang", "ctf", "comma"],
)
def test_an_orientation_map(mean_of, text, line):
    with pytest.raises(georce.InputError, match=f"line {line}.*not indexed.*skip"):
        mean_of(text, CUBIC)
    result = mean_of(text, CUBIC, on_invalid="skip", weights="iq" if text is ANG else "BC")
    assert reference.crystal_distance(result.mean, rotation_mean(TURNS).as_quat(), "432") < 1e-9
    bunge = georce.manifold("rotation", coords="euler", sequence="ZXZ", degrees=True, symmetry=432)
    angles = mean_of(text, bunge, on_invalid="skip", group_by="phase").groups[0].mean
    np.testing.assert_allclose(Rotation.from_euler("ZXZ", angles, True).as_quat(True), result.mean)
    with pytest.warns(UserWarning, match="--set manifold.symmetry=432"):
        mean_of(text, "rotation", on_invalid="skip")


def test_hermitian_matrices_go_from_zarr_to_a_complex_mean(tmp_path):
    factors = RANDOM.normal(size=(12, 3, 6, 2)) @ [1, 1j]
    matrices = factors @ factors.conj().mT
    zarr.save_group(tmp_path / "spectra.zarr", matrices=matrices, band=np.arange(12) % 2)
    config = {"data": {"path": str(tmp_path / "spectra.zarr")}, "manifold": "spd"}
    config |= {"solver": {"tol": 1e-9}, "tracking": {"enabled": False}}
    mean = georce.run(config | {"output": {"dir": str(tmp_path / "one")}}).mean
    np.testing.assert_allclose(mean, mean_riemann(matrices, tol=1e-12), atol=1e-7)
    saved = json.loads((tmp_path / "one/result.json").read_text())["mean"]
    assert saved == {"real": mean.real.tolist(), "imag": mean.imag.tolist()}

    config["data"]["group_by"], config["solver"]["init"] = "band", str(tmp_path / "one")
    odd = georce.run(config | {"output": {"dir": str(tmp_path / "two")}}).groups[1].mean
    np.testing.assert_allclose(odd, mean_riemann(matrices[1::2], tol=1e-12), atol=1e-7)
    assert (
        pq.read_table(tmp_path / "two/groups.parquet")["mean"][1].as_py()["imag"]
        == odd.imag.tolist()
    )

    middle = georce.geodesic("spd", np.eye(3), matrices[0], [0.5])[0]
    np.testing.assert_allclose(middle @ middle, matrices[0], atol=1e-12)
    with pytest.raises(georce.InputError, match=r"Point 0 of b, .* is not a Hermitian"):
        georce.distance("spd", mean, mean + 1j * np.ones((3, 3)))
