"""Finds the stores that runs have ingested files into. Nothing else in a folder is ever listed."""

import re
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

from georce.errors import GeorceError, InputError
from georce.pipeline.config import absolute
from georce.pipeline.run.inputs import CACHE_FOLDER
from georce.pipeline.run.run_folder import RunFolder
from georce.storage import files, locks
from georce.storage.store import versions
from georce.storage.store.chunks import METADATA, group_metadata
from georce.storage.store.manifest import KIND, is_store, read_manifest

# A file's stem and the digest of its recipe. A store that the user named is not a cached one.
_NAME = r"[\w-]+-[0-9a-f]{16}\.zarr"


class CachedStore(NamedTuple):
    url: str
    size: int
    written: float  # seconds since 1970
    rows: int | None  # None if its ingest was cut short
    origin: str


def cache_at(place: str) -> str:
    """The cache that `place` means: itself, the one inside it, or the one of the run there."""
    folder = RunFolder(absolute(place))
    inside = folder.path(CACHE_FOLDER)
    if not files.exists(folder.url):
        raise InputError(f"There is no folder {folder.shown}. Name the one that holds your runs.")
    if not files.is_folder(folder.url):
        raise InputError(f"{folder.shown} is a file. Name the folder that holds your runs.")
    if not folder.holds_run():
        return inside if files.exists(inside) else folder.url
    if chosen := folder.read_config().data.cache:
        return chosen
    if files.exists(inside) or files.is_remote(folder.url):
        return inside
    return str(Path(folder.url).parent / CACHE_FOLDER)


def stores_in(cache: str) -> list[CachedStore]:
    """The finished stores, and the drafts that a killed ingest left, oldest first."""
    found = []
    for name in files.listdir(cache):
        url = files.join(cache, name)
        if re.fullmatch(_NAME, owner := versions.owner_of(name) or "") and not files.is_remote(url):
            with suppress(GeorceError), versions.locked(files.join(cache, owner), wait=False):
                found.append(CachedStore(url, *_usage(url), None, ""))
        elif re.fullmatch(_NAME, name) and (store := _describe(url)):
            found.append(store)
    return sorted(found, key=lambda store: store.written)


def remove(store: CachedStore) -> None:
    """What an interruption leaves is never taken for a whole store."""
    path = Path(store.url)
    if path.name.startswith("."):  # a draft that no writer holds
        files.remove(store.url)
        return
    with versions.locked(store.url, wait=False):
        if not files.is_remote(store.url):
            with files.explained("remove", store.url):
                path = path.rename(versions.hidden_path(path))
            files.remove(str(path))
            return
        files.write_atomic(files.join(store.url, METADATA), group_metadata(KIND, complete=False))
        for name in set(files.listdir(store.url)) - {METADATA, locks.LEASE_FOLDER}:
            files.remove(files.join(store.url, name))
        files.remove(files.join(store.url, METADATA))
    files.remove(files.join(store.url, locks.LEASE_FOLDER))


def _describe(url: str) -> CachedStore | None:
    try:
        if not is_store(url):
            return None
        manifest = read_manifest(url)
    except GeorceError:  # damaged, or from a later release
        return None
    if manifest is None:
        return CachedStore(url, *_usage(url), None, "")
    first, *others = (origin[0] for origin in manifest.origins)
    origin = f"{first} and {len(others):,} more" if others else first
    return CachedStore(url, *_usage(url), manifest.n_rows, origin)


def _usage(url: str) -> tuple[int, float]:
    """The bytes under `url`, and when the last of them was written."""
    with files.explained("list", url):
        if files.is_remote(url):
            system, path = files.filesystem(url)
            entries = [(e["size"], _time_of(e)) for e in system.find(path, detail=True).values()]
        else:
            statuses = (each.stat() for each in Path(url).rglob("*") if each.is_file())
            entries = [(each.st_size, each.st_mtime) for each in statuses]
    return sum(size for size, _ in entries), max((time for _, time in entries), default=0.0)


def _time_of(entry: dict[str, Any]) -> float:
    """Each object store has its own name for it. Where there is none, the file counts as new."""
    names = ("LastModified", "last_modified", "mtime", "created")
    time = next((entry[name] for name in names if entry.get(name)), datetime.now())
    return time.timestamp() if isinstance(time, datetime) else float(time)
