"""Missing-value codes and units are honoured on every way in, and doubts become warnings."""

import json

import numpy as np
import pytest
import zarr
from storage_helpers import everything, expecting

from georce.errors import InputError
from georce.storage.ingesting import ingest as storing
from georce.storage.opening import open_data
from georce.storage.options import ReadOptions
from georce.storage.readers.inputs import find_inputs
from georce.storage.source import warnings_in

DEGREES = expecting("flat_torus", coords="degrees")
RADIANS = expecting("flat_torus")
GLOBE = expecting("sphere", coords="latlon")
FLAT = expecting("euclidean")
WINDS = np.array([[80.0], [90], [999], [100]])


def save_text(path, rows):
    np.savetxt(path, rows, header="wdir", comments="")


def save_npy(path, rows):
    with path.open("wb") as file:
        np.save(file, rows)


def save_zarr(path, rows):
    zarr.create_array(path, data=rows)


@pytest.mark.parametrize("save", [save_text, save_npy, save_zarr])
def test_a_code_is_warned_of_until_it_is_listed(read, tmp_path, save):
    save(path := tmp_path / "winds", WINDS)
    (warning,) = warnings_in(read(path, DEGREES).notes)
    assert "add 999 to data.missing" in warning
    assert not warnings_in(read(path, DEGREES, missing=[]).notes)
    with pytest.raises(InputError, match=r"(line 4|row 2).*value '999': data.missing lists"):
        read(path, DEGREES, missing=[999])
    source = read(path, DEGREES, missing=999, on_invalid="skip")
    assert np.nanmean(everything(source).points) == 90
    assert ([row.value for row in source.skipped()], warnings_in(source.notes)) == (["999"], [])


def test_codes_in_float32_and_in_weights_leave_the_callers_array_alone():
    points = np.array([1, -99.9, 3, 4], "float32")
    options = ReadOptions(missing="-99.9, 999, NA", on_invalid="skip")
    source = open_data(points, options, FLAT, weights=[1, 1, 999, 2])
    assert everything(source).weights.tolist() == [1, 0, 0, 2]
    assert np.isfinite(points).all()


@pytest.mark.parametrize("missing", [[True], ["99,9"], {"a": 1}])
def test_codes_must_be_plain_numbers(missing):
    with pytest.raises(ValueError, match="missing"):
        ReadOptions(missing=missing)


@pytest.mark.parametrize("code", [-9999, 99.0, 999.9, -32768, 9.969209968386869e36])
def test_one_code_far_down_a_long_input_is_found(read, tmp_path, code):
    points = np.random.default_rng(0).normal(size=(50_000, 3)).astype("float32")
    points[41_234, 1] = code
    with pytest.warns(UserWarning, match="in column 1 looks like a code") as caught:
        source = open_data(points, ReadOptions(), FLAT)
    assert caught[0].filename == __file__
    save_npy(tmp_path / "long", points)
    assert warnings_in(read(tmp_path / "long", FLAT).notes) == source.notes


@pytest.mark.parametrize(
    ("points", "expect"),
    [
        (np.arange(1000), FLAT),
        ([990, 999, 1013], FLAT),
        (np.array([1, 2, 1e6], "float32"), FLAT),
        ([10, 12, 99], DEGREES),
        ([[1, 2], [2, -99.9]], GLOBE),
        ([-3, 6.5], RADIANS),
    ],
)
def test_ordinary_values_raise_no_doubt(points, expect):
    assert open_data(points, ReadOptions(), expect).notes == []


def test_degrees_read_as_radians_are_kept_and_warned_of(read):
    source = read(b"direction_deg\n350\n12\n25\n", RADIANS)
    assert everything(source).points.ravel().tolist() == [350, 12, 25]
    by_name, by_size = warnings_in(source.notes)
    assert "direction_deg looks like degrees" in by_name
    assert "look like degrees" in by_size
    assert all("set manifold.coords to degrees" in each for each in (by_name, by_size))
    assert not read(b"direction_deg\n350\n12\n25\n", DEGREES).notes


def test_euler_angles_are_not_taken_for_rotation_vectors_in_silence(read):
    rotvec = expecting("rotation", coords="rotvec")
    for content in (b"a,b,c\n10,20,170\n", b"roll,pitch,yaw\n0.1,0.2,0.3\n"):
        (warning,) = warnings_in(read(content, rotvec).notes)
        assert "coords to euler" in warning


@pytest.mark.parametrize(("sequence", "point"), [("xyz", [1, 2, 3]), ("ZYX", [3, 2, 1])])
def test_roll_pitch_and_yaw_follow_the_sequence(read, sequence, point):
    euler = expecting("rotation", coords="euler", sequence=sequence, degrees=True)
    assert read(b"t,Pitch,Roll,Yaw\n0,2,1,3\n", euler).read(0).points.tolist() == [point]


def test_euler_angles_name_their_own_key(read):
    euler = expecting("rotation", coords="euler", sequence="ZXZ", degrees=False)
    source = read(b"# phi1 PHI phi2\n0.50 0.60 0.70\n0.55 0.65 0.60\n", euler)
    assert (source.columns, source.notes) == (("phi1", "PHI", "phi2"), [])
    assert "set manifold.degrees to true" in read(b"10 20 170\n", euler).notes[-1]


@pytest.mark.parametrize(
    ("header", "point"),
    [("lat_rad,lon_rad", [28.64789, 57.29578]), ("Lat (°),Lon [rad]", [0.5, 57.29578])],
)
def test_a_unit_in_a_name_is_converted_where_no_key_could_say_it(read, header, point):
    source = read(f"{header}\n0.5,1\n".encode(), GLOBE)
    np.testing.assert_allclose(source.read(0).points, [point])
    assert "Converted to degrees" in source.notes[0]


def test_a_store_refuses_a_conversion_that_it_was_made_without(read, tmp_path):
    (tmp_path / "a.csv").write_text("lon_rad,lat_rad\n1,0.5\n")
    paths, raw, ready = [str(tmp_path / "a.csv")], tmp_path / "raw", tmp_path / "ready"
    storing.ingest(paths, raw, ReadOptions())
    storing.ingest(paths, ready, ReadOptions(missing=[999]), GLOBE)
    with pytest.raises(InputError, match=r"not in degrees\. Ingest the data again"):
        read(raw, GLOBE)
    with pytest.raises(InputError, match=r"without these values of data\.missing"):
        read(raw, missing=[999])
    points = read(ready, GLOBE, missing=[999]).read(0).points
    np.testing.assert_allclose(points, np.degrees([[0.5, 1]]))
    assert "units" not in json.loads((ready / "zarr.json").read_text())["attributes"]["schema"]


@pytest.mark.parametrize("version", [1, 2])
def test_a_store_from_an_earlier_reading_is_made_again(tmp_path, version):
    (tmp_path / "a.csv").write_text("lat_rad,lon_rad\n0.5,1\n")
    arguments = [str(tmp_path / "a.csv")], tmp_path / "store", ReadOptions()
    assert storing.ingest(*arguments).read(0).points.tolist() == [[0.5, 1]]
    document = json.loads((tmp_path / "store/zarr.json").read_text())
    recipes = storing._recipes(find_inputs(arguments[0]), ReadOptions(), GLOBE)
    document["attributes"]["recipe"] = recipes[-version]
    (tmp_path / "store/zarr.json").write_text(json.dumps(document))
    points = storing.ingest(*arguments, GLOBE).read(0).points
    np.testing.assert_allclose(points, np.degrees([[0.5, 1]]))
