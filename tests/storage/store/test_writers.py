"""One writer at a time, who loses nothing of another's; and readers who see a whole version."""
# ruff: noqa: F811

import errno
import gc
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import store_races
import zarr
from s3_server import s3, slow_s3  # noqa: F401
from storage_helpers import everything

from georce.errors import GeorceError
from georce.storage import files, locks
from georce.storage.ingesting.appending import append
from georce.storage.ingesting.ingest import ingest
from georce.storage.options import ReadOptions
from georce.storage.source import Expectation
from georce.storage.store import versions, writing
from georce.storage.store.reading import StoreSource

SKIPPING = ReadOptions(on_invalid="skip")


@pytest.fixture(params=["disk", "s3"])
def url(request, tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "STORE_BLOCK_ROWS", 2)
    for number, name in enumerate("abc"):  # with a skipped row, and lines that do not follow on
        rows = f"x\n{number}.25\n" + "\n" * (1 + number) + f"{name}?\n{number}.5\n"
        (tmp_path / name).write_text(rows)
    monkeypatch.chdir(tmp_path)
    if request.param == "disk":
        return str(tmp_path / "stores/s.zarr")
    return f"{request.getfixturevalue('s3')}/{tmp_path.name}/s.zarr"


def add(name, url, progress=None):
    return append([name], url, SKIPPING, Expectation(), progress).after


def replace_with(name, url, progress=None):
    return ingest([name], url, SKIPPING, progress=progress, overwrite=True)


def values(source):
    points = everything(source).points
    return points[np.isfinite(points)].tolist()


def described(source):
    places = [source.locate(row) for row in range(source.n_rows)]
    return values(source), places, list(source.skipped())


def stored_chunks(url):
    system, path = files.filesystem(url.rpartition("/")[0])
    return [name for name in system.find(path) if "/points/c." in name]


@pytest.mark.parametrize("seed", [0, 1, 2, 3])
def test_a_race_on_a_disk_loses_nothing(tmp_path, seed):
    assert not store_races.race(str(tmp_path / "s.zarr"), tmp_path, seed, 0.1)["refused"]


@pytest.mark.parametrize("seed", [1, 2])
def test_a_race_on_s3_loses_nothing(s3, tmp_path, seed):
    with slow_s3(0.005):
        counts = store_races.race(f"{s3}/race-{seed}", tmp_path, seed, 2)
    assert counts["refused"] <= counts["kills"]  # a killed writer's last request may come late


@pytest.mark.parametrize("has_flock", [True, False])
def test_a_second_writer_waits_and_then_adds_its_rows(url, caplog, monkeypatch, has_flock):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    if not has_flock:
        monkeypatch.setattr("fcntl.flock", unsupported)
    ingest(["a"], url, SKIPPING)
    is_waiting = threading.Event()
    monkeypatch.setattr(locks.time, "sleep", lambda _: is_waiting.set())
    with ThreadPoolExecutor(1) as pool:
        second = []

        def meanwhile(*_):
            if not second:
                second.append(pool.submit(add, "c", url))
                assert is_waiting.wait(60)

        monkeypatch.setattr(locks, "LOOKS_PER_LEASE", 10**9)
        add("b", url, meanwhile)
        assert values(second[0].result()) == [0.25, 0.5, 1.25, 1.5, 2.25, 2.5]
    assert "Waiting" in caplog.text


def test_two_makers_of_one_store_both_get_it(url):
    with ThreadPoolExecutor(2) as pool:
        made = list(pool.map(lambda _: ingest(["a"], url, SKIPPING), range(2)))
    assert [values(each) for each in made] == [[0.25, 0.5]] * 2
    assert sorted(each.checked for each in made) == [False, True]


@pytest.mark.parametrize("verb", [add, replace_with])
@pytest.mark.parametrize("moment", ["while writing", "just before the manifest"])
def test_a_writer_that_has_lost_its_lease_undoes_nothing(s3, tmp_path, monkeypatch, verb, moment):
    url, write_if = f"{s3}/{tmp_path.name}", files.write_if
    monkeypatch.chdir(tmp_path)
    for number, name in enumerate("abc"):
        Path(name).write_text(f"{number}.5\n")
    ingest(["a"], url, SKIPPING)
    monkeypatch.setattr(locks, "LEASE_SECONDS", 0.1)
    monkeypatch.setattr(locks._Lease, "_beat", lambda self: None)
    successors = ["c"]

    def be_overtaken(*_):
        if successors:
            add(successors.pop(), url)

    def late(place, *rest):
        if place.endswith("zarr.json"):
            be_overtaken()
        return write_if(place, *rest)

    monkeypatch.setattr(files, "write_if", late)
    with pytest.raises(GeorceError, match="this command again"):
        verb("b", url, be_overtaken if moment == "while writing" else None)
    assert values(StoreSource(url)) == [0.5, 2.5]
    assert values(verb("b", url)) == ([0.5, 2.5, 1.5] if verb is add else [1.5])


def test_an_outdated_store_that_has_grown_meanwhile_is_not_made_again(url, monkeypatch):
    outdated = [ingest(["a"], url, SKIPPING).manifest.recipe]
    draft_of = writing.draft_of

    def after_an_append(place):
        add("b", url)
        return draft_of(place)

    monkeypatch.setattr(writing, "draft_of", after_an_append)
    with pytest.raises(GeorceError, match="other data"):
        writing.make_store(url, "newer", False, pytest.fail, outdated)


def test_zarr_finds_the_rows_after_a_failed_start_and_never_old_ones(read, url):
    with pytest.raises(GeorceError, match="not a number"):
        ingest(["a"], url, ReadOptions())
    ingest(["a"], url, SKIPPING)
    reader = read(url)
    assert zarr.open_group(url, mode="r")["points"].shape == (3, 1)
    add("b", url)
    found = zarr.open_group(url, mode="r").get("points")
    assert found is None or found.shape == (6, 1)
    assert values(reader) == [0.25, 0.5]


def test_a_store_with_damaged_attributes_can_be_overwritten(url):
    ingest(["a"], url, SKIPPING)
    manifest = f"{url}/zarr.json"
    files.write_atomic(manifest, files.read_bytes(manifest).replace(b"n_rows", b"rows"))
    assert values(replace_with("b", url)) == [1.25, 1.5]


def test_a_reader_keeps_its_version_until_it_lets_go(read, url):
    ingest(["a"], url, SKIPPING)
    before = described(StoreSource(url))
    reader = read(url)
    on_a_worker = pickle.dumps(reader)
    for verb, name in ((add, "b"), (replace_with, "c"), (replace_with, "b")):
        verb(name, url)
        assert described(pickle.loads(on_a_worker)) == before
    assert described(reader) == before
    del reader
    gc.collect()
    replace_with("c", url)
    assert len(stored_chunks(url)) == 2


def test_a_reader_without_a_pin_outlasts_appends_and_never_mixes_versions(url):
    sent = pickle.dumps(ingest(["a"], url, SKIPPING))
    before = described(pickle.loads(sent))
    for name in "bc":
        add(name, url)
        assert described(pickle.loads(sent)) == before
    replace_with("b", url)
    for ask in (values, lambda old: old.locate(1), lambda old: list(old.skipped())):
        with pytest.raises(GeorceError, match=r"replaced the rows .* is sound"):
            ask(pickle.loads(sent))
    files.remove(url)
    with pytest.raises(GeorceError, match="was removed"):
        values(pickle.loads(sent))


@pytest.mark.parametrize(("verb", "count"), [(add, 4), (replace_with, 2)])
def test_a_write_between_the_manifest_and_the_tables_is_no_damage(url, monkeypatch, verb, count):
    ingest(["a"], url, SKIPPING)
    current, landing = versions.current, ["b"]

    def then_a_write(place):
        found = current(place)
        if landing:
            verb(landing.pop(), url)
        return found

    monkeypatch.setattr(versions, "current", then_a_write)
    assert values(StoreSource(url)) == [0.25, 0.5, 1.25, 1.5][-count:]


@pytest.mark.parametrize("verb", [add, replace_with])
def test_what_the_user_keeps_in_a_store_stays(url, verb):
    ingest(["a"], url, SKIPPING)
    names = ["README", "group_notes", "version-final/points"]
    names += ["../.s.zarr.partial-backup/notes"] * (not files.is_remote(url))
    for name in names:
        files.write_atomic(f"{url}/{name}", b"mine")
    verb("b", url)
    assert [files.read_bytes(f"{url}/{name}") for name in names] == [b"mine"] * len(names)


@pytest.mark.filterwarnings("error")
def test_zarr_lists_a_store_without_a_warning(url):
    ingest(["a"], url, SKIPPING)
    assert "points" in dict(zarr.open_group(url, mode="r").arrays())
