"""`georce cache` removes what runs have ingested, and nothing else."""
# ruff: noqa: F811

import os
import shutil
from pathlib import Path

from run_support import PLACES, UNTRACKED, command, read_result, write_places  # noqa: F401
from s3_server import s3  # noqa: F401

from georce.storage import files
from georce.storage.store.staging import draft_of

CACHE = Path("runs/.georce-cache")


def test_stores_are_listed_and_cleared_and_a_resume_ingests_again(command):
    write_places()
    command("run", *PLACES, *UNTRACKED)
    (store,) = CACHE.iterdir()
    shutil.copytree(store, CACHE / "mine.zarr")
    shutil.copytree(store, CACHE / f".{store.name}.partial-0000aaaa")  # of a killed ingest
    (CACHE / f"notes-{16 * '0'}.zarr").mkdir()
    with draft_of(str(CACHE / f"busy-{16 * '0'}.zarr")) as draft:
        draft.begin("")
        kept = {"mine.zarr", f"notes-{16 * '0'}.zarr", Path(draft.url).name}
        kept.add(f".busy-{16 * '0'}.zarr.lock")
        listing = command("cache").stdout
        assert "300 rows" in listing and "places.csv" in listing and "2 stores" in listing
        assert command("cache", "runs/places").stdout == command("cache", CACHE).stdout == listing
        assert "No cached stores that old" in command("cache", "--clear", "--older-than", 1).stdout
        for file in store.rglob("*"):
            os.utime(file, (0, 0))
        assert "Removed 1 store," in command("cache", "--clear", "--older-than", 1).stdout
        assert not store.exists()
        assert "Removed 1 store," in command("cache", "--clear").stdout
        assert {path.name for path in CACHE.iterdir()} == kept
    mean = read_result("runs/places")["mean"]
    assert command("resume", "runs/places").code == 0
    assert store.exists() and read_result("runs/places")["mean"] == mean
    assert command("cache", "rnus").code == 2


def test_a_cache_in_a_bucket_is_cleared(command, s3):
    write_places()
    command("run", *PLACES, *UNTRACKED, "--set", f"data.cache={s3}/cache")
    assert "300 rows" in command("cache", "runs/places").stdout
    assert "Removed 1 store," in command("cache", f"{s3}/cache", "--clear").stdout
    assert files.listdir(f"{s3}/cache") == []
