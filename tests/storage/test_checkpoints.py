"""Checkpoint files: exact, bounded in number, and never trusted when damaged."""

import io
import json

import numpy as np
import pytest

from georce import InputError
from georce.storage.checkpoints import Checkpoint, Checkpoints


def numbered(number):
    arrays = {"state/mean": np.array([np.pi * number, np.nan]), "state/done": np.array(True)}
    return Checkpoint({"number": number}, arrays)


def latest(folder, heard=None):
    return Checkpoints(str(folder)).latest([].append if heard is None else heard.append)


@pytest.fixture
def newest(tmp_path):
    """The newer file of the two that remain after three saves."""
    checkpoints = Checkpoints(str(tmp_path))
    for number in (1, 2, 3):
        checkpoints.save(numbered(number))
    return max(tmp_path.iterdir())


def rewrite(path, **changes):
    members = dict(np.load(io.BytesIO(path.read_bytes()))) | changes
    np.savez(path, **members)


def test_the_newest_comes_back_exactly_and_two_are_kept(tmp_path, newest):
    checkpoint = latest(tmp_path)
    assert checkpoint.header == {"number": 3}
    for name, array in numbered(3).arrays.items():
        np.testing.assert_array_equal(checkpoint.arrays[name], array, strict=True)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["00000002.npz", "00000003.npz"]


def test_a_folder_without_checkpoints_has_none(tmp_path):
    assert latest(tmp_path / "absent") is None


def test_a_file_torn_anywhere_falls_back_to_the_one_before(tmp_path, newest):
    whole = newest.read_bytes()
    for length in range(0, len(whole), 23):
        newest.write_bytes(whole[:length])
        heard = []
        assert latest(tmp_path, heard).header == {"number": 2}
        assert newest.name in heard[0]


def test_no_flipped_bit_gives_other_numbers(tmp_path, newest):
    whole = newest.read_bytes()
    for position in range(0, len(whole), 3):
        damaged = bytearray(whole)
        damaged[position] ^= 1 << position % 8
        newest.write_bytes(damaged)
        header, arrays, _ = latest(tmp_path)
        np.testing.assert_equal(arrays, numbered(header["number"]).arrays)


@pytest.mark.parametrize("array", [np.zeros(2), np.array([{}], dtype=object)])
def test_a_valid_archive_with_other_contents_is_not_used(tmp_path, newest, array):
    rewrite(newest, **{"state/mean": array})
    assert latest(tmp_path).header == {"number": 2}


def test_the_sound_checkpoint_outlives_the_damaged_one(tmp_path, newest):
    newest.write_bytes(b"torn")
    checkpoints = Checkpoints(str(tmp_path))
    checkpoints.latest([].append)
    checkpoints.save(numbered(4))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["00000002.npz", "00000004.npz"]


def test_a_later_format_is_refused_rather_than_skipped(tmp_path, newest):
    rewrite(newest, header=np.frombuffer(json.dumps({"format_version": 99}).encode(), np.uint8))
    with pytest.raises(InputError, match=r"format version 99.*Upgrade"):
        latest(tmp_path)
