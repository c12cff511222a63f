"""Rows join a store all at once, and what was computed from the old rows still stands."""
# ruff: noqa: F811

import pickle
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import zarr
from run_support import UNTRACKED, command, read_result  # noqa: F401
from storage_helpers import everything, expecting, labels_of

from georce.errors import InputError
from georce.storage import files
from georce.storage.ingesting.appending import append, store_at
from georce.storage.ingesting.ingest import ingest
from georce.storage.options import ReadOptions
from georce.storage.source import Expectation, warnings_in
from georce.storage.store import swapping, writing
from georce.storage.store.reading import StoreSource

OPTIONS = ReadOptions(weights="w", group_by="g", on_invalid="skip")
SKIPPING = ReadOptions(on_invalid="skip")
PARTS = [
    "x,y,w,g\n1,2,1,a\n\n3,?,1,b\n5,6,2,c\n7,8,1,a\n9,1,1,a\n",
    "g,w,y,x\nb,1,2,3\nc,3,4,5\na,1,?,7\n",  # it ends a block
    "x,y,w,g\n" + "2,4,0.5,d\n\n" * 9,
]


@pytest.fixture
def parts(tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "STORE_BLOCK_ROWS", 4)
    for number, content in enumerate(PARTS):
        (tmp_path / f"{number}.csv").write_text(content)
    return [str(tmp_path / f"{number}.csv") for number in range(len(PARTS))]


def add(paths, to, options=SKIPPING, progress=None):
    return append([str(path) for path in paths], to, options, Expectation(), progress).after


def assert_same(source, other):
    np.testing.assert_equal(everything(source), everything(other))
    assert (source.fingerprint(), labels_of(source)) == (other.fingerprint(), labels_of(other))
    assert list(source.skipped()) == list(other.skipped())
    assert all(source.locate(row) == other.locate(row) for row in range(source.n_rows))


@pytest.mark.parametrize("place", ["disk", "disk without links or exchange", "memory"])
def test_a_store_grows_into_the_one_that_all_files_make(parts, tmp_path, monkeypatch, place):
    to = f"memory:///{tmp_path.name}" if place == "memory" else str(tmp_path / "store")
    if "without" in place:
        monkeypatch.setattr(swapping, "_exchange", lambda *_: False)
        monkeypatch.setattr("os.link", lambda *_: open(tmp_path))  # noqa: PTH123, SIM115
    ingest(parts[:1], to, OPTIONS)
    for part in parts[1:]:
        add([part], to)
    for count in (1, 2, 3):
        whole = ingest(parts[:count], tmp_path / f"whole-{count}", OPTIONS)
        assert_same(StoreSource(to, n_rows=whole.n_rows), whole)
    assert StoreSource(to).n_rows == 17
    assert not list(tmp_path.glob(".*"))


def test_an_open_store_keeps_its_rows_and_zarr_sees_the_new_ones(parts, tmp_path):
    opened = ingest(parts[:1], tmp_path / "store", OPTIONS)
    sent, before = pickle.dumps(opened), everything(opened)
    (tmp_path / "store/README").write_text("mine")
    grown = add(parts[1:], tmp_path / "store")
    np.testing.assert_equal(everything(pickle.loads(sent)), before)
    np.testing.assert_equal(zarr.open(tmp_path / "store")["points"][:], everything(grown).points)
    assert (tmp_path / "store/README").read_text() == "mine"


def test_no_file_is_added_twice_in_silence(parts, tmp_path):
    ingest(parts[:1], tmp_path / "store", OPTIONS)
    assert [add([tmp_path / "*.csv"], tmp_path / "store").n_rows for _ in range(2)] == [17, 17]
    Path(parts[0]).write_text("x,y,w,g\n1,1,1,a\n")
    again = add(parts, tmp_path / "store")
    assert (again.n_rows, "count twice" in warnings_in(again.notes)[0]) == (18, True)
    with pytest.raises(InputError, match="other data or options"):
        ingest(parts[:1], tmp_path / "store", OPTIONS)


def move(path):
    return shutil.copytree(path.parent, path.parent.with_name("moved")) / path.name


def link(path):
    (other := path.with_name("latest.csv")).symlink_to(path)
    return other


def chmod(path):
    path.chmod(0o444)
    return path


@pytest.mark.parametrize("change", [move, link, chmod])
@pytest.mark.parametrize("has_marks", [True, False], ids=["new store", "store of a release"])
def test_a_file_is_known_by_its_content(tmp_path, change, has_marks):
    (path := tmp_path / "data/a.csv").parent.mkdir()
    path.write_text(PARTS[0])
    ingest([str(path)], to := tmp_path / "store", OPTIONS)
    if not has_marks:
        (to / "zarr.json").write_text((to / "zarr.json").read_text().replace("marks", "other"))
    written, path = (to / "zarr.json").stat().st_ctime_ns, change(path)
    assert "has these already" in add([path], to).notes[0]
    assert ingest([str(path)], to, OPTIONS).n_rows == 5
    assert (to / "zarr.json").stat().st_ctime_ns == written


def test_files_that_only_seem_the_same_are_added(tmp_path):
    same_start = "day,x\n" + "mon,1.5\n" * 10_000
    contents = {"a": "day,x\nmon,1.5\n", "b": "day,x\ntue,1.5\n", "day=wed/a": "day,x\nmon,1.5\n"}
    contents |= {name: f"{same_start}mon,{end}\n" for name, end in zip("cde", "?12", strict=True)}
    for name, content in contents.items():
        files.write_atomic(str(tmp_path / name), content.encode())
    ingest([str(tmp_path / "a")], to := tmp_path / "store", SKIPPING)
    counts = [add([tmp_path / name], to).n_rows for name in contents]
    assert counts == [1, 2, 3, 10_004, 20_005, 30_006]


def test_a_zarr_array_is_known_by_its_content_too(tmp_path):
    array = zarr.create_array(tmp_path / "in.zarr", data=np.array([[1.0], [2.0]]))
    ingest(paths := [str(tmp_path / "in.zarr")], to := tmp_path / "store", SKIPPING)
    assert add([shutil.copytree(paths[0], tmp_path / "copy.zarr")], to).n_rows == 2
    array[1] = 3
    with pytest.raises(InputError, match="other data"):
        ingest(paths, to, SKIPPING)
    assert everything(add(paths, to)).points.ravel().tolist() == [1, 2, 1, 3]


def test_another_array_of_a_file_is_added(tmp_path):
    np.savez(path := tmp_path / "days.npz", mon=[1.0], tue=[2.0])
    ingest([str(path)], to := tmp_path / "store", ReadOptions(array="mon"))
    for day in ("tue", "tue", "mon"):
        grown = add([path], to, ReadOptions(array=day))
        assert everything(grown).points.ravel().tolist() == [1, 2]
        assert not warnings_in(grown.notes)


def test_a_link_beside_its_file_does_not_count_twice(parts, tmp_path):
    link(Path(parts[0]))
    with pytest.raises(InputError, match=r"latest\.csv is the same file as .*0\.csv"):
        ingest([str(tmp_path / "*.csv")], tmp_path / "store", OPTIONS)


@pytest.mark.parametrize("is_recorded", [True, False], ids=["new store", "store of a release"])
@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("rotation --coords rotvec", "rotation --coords euler --set manifold.sequence=ZXZ"),
        (
            "rotation --coords euler --set manifold.sequence=xyz",
            "rotation --coords euler --set manifold.sequence=xyz --set manifold.degrees=true",
        ),
        ("flat_torus", "flat_torus --coords degrees"),
        ("hyperbolic --set manifold.curvature=-0.25", "hyperbolic --set manifold.curvature=-0.5"),
    ],
)
def test_rows_in_other_coordinates_are_refused(command, first, second, is_recorded):
    Path("a").write_text("1.0,0.5,0.2\n")
    Path("b").write_text("0.9,0.4,0.1\n")
    command("ingest", "a", "--to", "store", "--manifold", *first.split())
    if not is_recorded:
        manifest = Path("store/zarr.json")
        manifest.write_text(manifest.read_text().replace("convention", "other"))
    adding = ["ingest", "b", "--to", "store", "--append", "--manifold"]
    refusal = command(*adding, *second.split())
    assert (refusal.code, "the new ones would be in" in refusal.stderr) == (2, True)
    assert "Added 1 row." in command(*adding, *first.split()).stdout


def test_skipped_rows_are_not_called_added(command):
    Path("a").write_text("x\n1\n")
    Path("b").write_text("x\n2\n?\n?\n")
    command("ingest", "a", "--to", "store")
    said = command("ingest", "b", "--to", "store", "--append", "--set", "data.on_invalid=skip")
    assert "Added 1 row." in said.stdout and "Skipped rows: 2" in said.stdout


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("x,z\n1,2\n", {}, "coordinates are x, z, and the store's x, y"),
        ("1,2,3\n", {}, r"shape \(3,\)"),
        ("x,y,w\n1,2,3\n", {"weights": "w"}, "only the file has weights"),
        ("x,y\nkm,km\n1,2\n", {}, "in km that .*store has in m"),
        ("x,y\n1,2\n3,?\n", {}, "line 3, column y"),
    ],
)
def test_what_does_not_match_leaves_the_store_as_it_was(tmp_path, content, options, message):
    (tmp_path / "a").write_text("x,y\nm,m\n1,2\n")
    (tmp_path / "b").write_text(content)
    before = ingest([str(tmp_path / "a")], tmp_path / "store", ReadOptions()).manifest
    with pytest.raises(InputError, match=message):
        add([tmp_path / "b"], tmp_path / "store", ReadOptions(**options))
    assert store_at(tmp_path / "store").manifest == before


def test_numbers_are_never_rounded_or_swapped_to_fit(tmp_path):
    np.save(tmp_path / "a.npy", np.ones((1, 2), "float32"))
    (tmp_path / "b").write_text("lon,lat\n1,2\n")
    (tmp_path / "c").write_text("longitude,latitude\n3,4\n")
    ingest([str(tmp_path / "a.npy")], tmp_path / "short", ReadOptions())
    with pytest.raises(InputError, match="float32 would round them"):
        add([tmp_path / "b"], tmp_path / "short")
    globe, more = expecting("sphere", coords="latlon"), [str(tmp_path / "c")]
    ordered = ingest([str(tmp_path / "b")], tmp_path / "ordered", ReadOptions(), globe)
    assert append(more, ordered.url, SKIPPING, globe).after.read(0).points.tolist() == [
        [2, 1],
        [4, 3],
    ]
    as_written = ingest([str(tmp_path / "b")], tmp_path / "as-written", ReadOptions())
    for paths in (more, [shutil.copy(tmp_path / "b", tmp_path / "d")]):
        with pytest.raises(InputError, match="the store's lon, lat"):
            append(paths, as_written.url, SKIPPING, globe)


# Killed at the worst moment: where names cannot be exchanged, with the old store set aside.
KILLED = """
import os, pathlib, signal, sys
from georce.storage.ingesting.appending import *
from georce.storage.store import swapping
swapping._exchange = lambda *_: False
def rename(path, to):
    os.rename(path, to)
    os.kill(os.getpid(), signal.SIGKILL)
pathlib.Path.rename = rename
append(sys.argv[2:], sys.argv[1], ReadOptions(), Expectation())
"""


def test_a_crash_leaves_the_old_store_whole(read, parts, tmp_path):
    before = everything(ingest(parts[:1], to := tmp_path / "store", OPTIONS))
    assert (
        subprocess.run([sys.executable, "-c", KILLED, to, parts[2]]).returncode == -signal.SIGKILL
    )
    np.testing.assert_equal(everything(read(to)), before)
    assert add(parts[2:], to).n_rows == 14
    assert not list(tmp_path.glob(".*"))


def test_a_store_of_the_first_release_takes_more_rows(tmp_path):
    to = shutil.copytree(Path(__file__).parents[2] / "formats/v1/store.zarr", tmp_path / "store")
    old = store_at(to)
    names = [*old.columns, old.schema.weights, old.schema.group_by]
    (tmp_path / "more").write_text(f"{','.join(names)}\n1,2,3,new\n")
    assert labels_of(add([tmp_path / "more"], to)) == [*labels_of(old), "new"]
    assert_same(StoreSource(str(to), n_rows=old.n_rows), old)


def test_a_run_keeps_to_the_rows_that_it_began_with(command):
    for name, rows in {"a": "0,10\n0,20", "b": "0,60", "off": "95,0"}.items():
        Path(name).write_text(f"lat,lon\n{rows}\n")
    globe = ["--manifold", "sphere", "--coords", "latlon"]
    run = ["run", "--data", "store", *globe, *UNTRACKED, "--set", "output.report=false", "--out"]
    assert "no store" in command("ingest", "a", "--to", "store", "--append").stderr
    assert command("ingest", "a", "--to", "store", *globe).code == command(*run, "old").code == 0
    assert "Added 1 row" in command("ingest", "b", "--to", "store", "--append").stdout
    assert "latitude outside" in command("ingest", "off", "--to", "store", "--append").stderr
    resumed = command("resume", "old", "--tol", "1e-9")
    assert (resumed.code, "first 2 rows" in resumed.stderr) == (0, True)
    assert command(*run, "new").code == 0
    means = [read_result(folder)["mean"] for folder in ("old", "new")]
    np.testing.assert_allclose(means, [[0, 15], [0, 30]], atol=1e-5)
