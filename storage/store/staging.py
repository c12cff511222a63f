"""Putting a new store in place so that an interruption harms nothing that was there."""

import os
import uuid
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from georce.errors import GeorceError, InputError
from georce.storage import files
from georce.storage.store.chunks import METADATA, group_metadata
from georce.storage.store.manifest import KIND, Manifest, is_store, read_manifest
from georce.storage.store.swapping import OWN, require_same, swap

# Flushes wait on the disk, which serves many at once in little more than the time of one.
FLUSH_THREADS = 16


def holds(url: str, recipe: str, overwrite: bool) -> bool:
    """Whether `url` is already the store that `recipe` makes. Refuses a place that is taken."""
    if not is_store(url):
        if files.exists(url) and not (files.is_folder(url) and not files.listdir(url)):
            raise InputError(
                f"{files.redact(url)} exists and is not a georce store, so it is never "
                "overwritten. Choose another place."
            )
        return False
    if overwrite or (found := read_manifest(url)) is None:
        return False
    if found.recipe != recipe:
        raise InputError(
            f"{files.redact(url)} already holds a store of other data or options. "
            "Choose another place, or replace it with --overwrite."
        )
    return True


class LocalDraft:
    """A hidden folder beside the store, renamed into its place when it is on the disk."""

    def __init__(self, url: str) -> None:
        import fcntl

        self._target = target = files.local_path(url).resolve()
        self._prefix = f".{target.name}.partial-"
        self._path = target.with_name(self._prefix + uuid.uuid4().hex[:8])
        self.url = str(self._path)
        with files.explained("create", url):
            self._path.mkdir(parents=True)
            # The lock ends with the process, which tells a live draft from an abandoned one.
            self._lock = os.open(self._path, os.O_RDONLY)
            with suppress(OSError):
                fcntl.flock(self._lock, fcntl.LOCK_EX)
            for other in target.parent.iterdir():
                if other.name.startswith(self._prefix) and is_abandoned(other):
                    files.remove(str(other))

    def begin(self) -> None:
        files.write_bytes(files.join(self.url, METADATA), group_metadata(KIND, complete=False))

    def _finish(self, manifest: Manifest) -> None:
        with ThreadPoolExecutor(FLUSH_THREADS) as pool:
            list(pool.map(files.flush, self._path.rglob("*")))
        files.write_atomic(files.join(self.url, METADATA), manifest.encode())

    def publish_over(self, manifest: Manifest, base: Manifest) -> None:
        """Take the place of the store that this one has grown from."""
        with files.explained("write", str(self._target)):
            self._finish(manifest)
            swap(self._path, self._target, base)

    def publish(self, manifest: Manifest, overwrite: bool) -> None:
        target = str(self._target)
        with files.explained("write", target):
            self._finish(manifest)
            # Another process may have made the same store in the meantime.
            if holds(target, manifest.recipe, overwrite):
                return
            # Named apart from the drafts, so that nothing clears it away after a crash here.
            former = self._path.with_name(self._path.name.replace(".partial-", ".replaced-"))
            try:
                if overwrite or (is_store(target) and read_manifest(target) is None):
                    with suppress(FileNotFoundError):
                        self._target.rename(former)
                self._path.rename(self._target)
            except OSError:
                if not holds(target, manifest.recipe, overwrite):
                    raise
            finally:
                if former.exists() and not self._target.exists():
                    former.rename(self._target)
            files.flush(self._target.parent)
            files.remove(str(former))

    def close(self) -> None:
        os.close(self._lock)
        files.remove(self.url)


def is_abandoned(draft: Path) -> bool:
    """Whether the process that was writing a local draft is gone."""
    import fcntl

    with suppress(OSError):
        descriptor = os.open(draft, os.O_RDONLY)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # An empty draft may be so new that its writer has not locked it yet.
            return any(draft.iterdir())
        finally:
            os.close(descriptor)
    return False


class RemoteDraft:
    """An object store cannot rename, so the arrays go where they will stay.

    They replace a finished store from a new subgroup: the one write of the manifest switches.
    """

    def __init__(self, url: str) -> None:
        self._target = url
        self._folder = f"version-{uuid.uuid4().hex[:8]}" if read_manifest(url) else ""
        self.url = files.join(url, self._folder) if self._folder else url

    def begin(self) -> None:
        kind = f"{KIND}-arrays" if self._folder else KIND
        files.write_atomic(files.join(self.url, METADATA), group_metadata(kind, complete=False))

    def publish_over(self, manifest: Manifest, base: Manifest) -> None:
        """Take the place of the store that this one has grown from."""
        require_same(self._target, base)
        content = replace(manifest, folder=self._folder).encode()
        files.write_atomic(files.join(self._target, METADATA), content)
        for name in set(files.listdir(self._target)) - {METADATA, self._folder}:
            if OWN.fullmatch(name):
                files.remove(files.join(self._target, name))

    def publish(self, manifest: Manifest, overwrite: bool) -> None:
        content = replace(manifest, folder=self._folder).encode()
        files.write_atomic(files.join(self._target, METADATA), content)
        if self._folder:
            for name in set(files.listdir(self._target)) - {METADATA, self._folder}:
                files.remove(files.join(self._target, name))

    def close(self) -> None:
        # A first draft stays, marked unfinished: another writer may be filling the same place.
        if self._folder and getattr(read_manifest(self._target), "folder", "") != self._folder:
            files.remove(self.url)


@contextmanager
def draft_of(url: str) -> Iterator[LocalDraft | RemoteDraft]:
    """A place to write the store that `url` will be. What is not published is cleared away."""
    draft = RemoteDraft(url) if files.is_remote(url) else LocalDraft(url)
    try:
        draft.begin()
        yield draft
    finally:
        with suppress(GeorceError):
            draft.close()
