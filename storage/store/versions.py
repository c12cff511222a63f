"""The versions of a store: one writer at a time makes the next, and readers keep to theirs.

A version is a manifest and the chunks that it describes, none of which ever changes. A reader
pins its version, and a writer leaves a pinned one in being when it replaces it. A reader that
cannot pin still outlasts an append, since the next version starts with the same rows.
"""

import re
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TypeVar

from georce.errors import GeorceError
from georce.storage import files, locks, patience, remote
from georce.storage.store.chunks import METADATA, DamageError
from georce.storage.store.manifest import Manifest, StoreArrays, read_manifest
from georce.storage.store.swapping import aside_of

# In an object store a pin is a file, which a killed reader leaves behind. Few runs last this long.
PIN_SECONDS = 7 * 86_400
# Far longer than a sound store takes to remove one.
UNPIN_SECONDS = 2

Value = TypeVar("Value")


class GoneError(DamageError):
    """The version that was being read is no more."""


@contextmanager
def locked(url: str, wait: bool = True) -> Iterator[locks.Lock]:
    """The right to write the store at `url`. One that a crash has left aside is put back."""
    is_local = not files.is_remote(url)
    if is_local:
        target = files.local_path(url).resolve()
        files.makedirs(str(target.parent))
        url = str(target)
    lock = locks.acquire(url, patience.current().notify, wait, beside=is_local)
    try:
        if is_local and not target.exists():
            with suppress(FileNotFoundError):
                aside_of(target).rename(target)
        yield lock
    finally:
        lock.release()


def restore(url: str) -> None:
    """If a local store lies aside, wait for its writer, or put it back if that has crashed."""
    if not files.is_remote(url):
        target = files.local_path(url).resolve()
        if not target.exists() and aside_of(target).exists():
            with locked(url):
                pass


def current(url: str) -> Manifest | None:
    """The manifest of the newest version; None if there is no finished store."""
    if found := read_manifest(url):
        return found
    restore(url)
    return read_manifest(url)


def hidden_path(target: Path) -> Path:
    """A new name for a draft of a local store, or for a version that is on its way out."""
    return target.with_name(f".{target.name}.partial-{uuid.uuid4().hex[:8]}")


def owner_of(name: str) -> str | None:
    """The name of the store to which such a hidden folder belongs."""
    found = re.fullmatch(r"\.(.+)\.partial-([0-9a-f]{8}|removed)", name)
    return found[1] if found else None


def hidden_beside(target: Path) -> list[Path]:
    names = files.listdir(str(target.parent))
    return [target.with_name(name) for name in names if owner_of(name) == target.name]


def _places_beside(target: Path) -> Iterator[Path]:
    """Where a replaced version may be, in the order in which it moves. Each is found in turn."""
    yield aside_of(target)
    yield from hidden_beside(target)


class Version:
    """Finds the chunks of one version, wherever writers have moved them. It pickles."""

    def __init__(self, url: str, manifest: Manifest) -> None:
        self._url, self._manifest = url, manifest
        self._move_to(url, manifest)

    def read(self, action: Callable[[StoreArrays], Value], is_checked: bool = False) -> Value:
        """`action` on the arrays. With `is_checked`, it notices the chunks of another version."""
        failed_at = None
        while True:
            arrays = self.arrays
            try:
                value = action(arrays)
            except DamageError:
                # It is damage only if it happens twice while no writer changes anything.
                if (place := self._find()) == failed_at:
                    raise
                failed_at = place
                continue
            # A local version loses its path to the next one. A remote one has a folder to itself.
            if is_checked or files.is_remote(self._url) or self._find()[0] == arrays.url:
                return value

    def _find(self) -> tuple[str, Manifest]:
        newest = current(self._url)
        if newest and newest.starts_with(self._manifest):
            return self._move_to(self._url, newest), newest
        if not files.is_remote(self._url):
            target = files.local_path(self._url).resolve()
            for path in _places_beside(target):
                if (found := read_manifest(str(path))) and found.starts_with(self._manifest):
                    return self._move_to(str(path), found), found
        name = files.redact(self._url)
        if newest:
            raise GoneError(
                f"Another command replaced the rows of {name} while they were being read. "
                "The new store is sound: start again on it."
            )
        raise GoneError(
            f"The store {name} was removed while it was being read. If it was a run's cache, "
            "resume the run. Otherwise make it again first."
        )

    def _move_to(self, url: str, found: Manifest) -> str:
        folder = files.join(url, found.folder) if found.folder else url
        self.arrays = StoreArrays(folder, found.schema, found.block_rows)
        return folder


def pin(url: str, manifest: Manifest) -> ExitStack:
    """Ask writers to keep this version until the result is closed, if the place allows that."""
    import fcntl

    held = ExitStack()
    with suppress(GeorceError, OSError):
        if not files.is_remote(url):
            file = held.enter_context(files.open_binary(files.join(url, METADATA)))
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        elif not remote.is_web(url):
            name = f"reader.{manifest.folder}.{time.time():.0f}.{uuid.uuid4().hex[:8]}"
            files.write_atomic(mark := files.join(url, locks.LEASE_FOLDER, name), b"")
            held.callback(_unpin, mark)
    return held


def _unpin(mark: str) -> None:
    """Remove a remote pin in a thread of its own, and wait only briefly for that.

    The garbage collector calls this in whichever thread it interrupts. That may be one which the
    request needs, such as fsspec's, and none should sit out a store's outage for a pin.
    """

    def remove() -> None:
        with suppress(GeorceError):
            files.remove(mark)

    thread = threading.Thread(target=remove, name="georce-unpin", daemon=True)
    try:
        thread.start()
    except RuntimeError:  # from Python 3.12, a program that is ending can start no thread
        remove()
    else:
        thread.join(UNPIN_SECONDS)


def is_pinned(folder: Path) -> bool:
    """Whether a process is reading the local version in `folder`."""
    import fcntl

    try:
        with (folder / METADATA).open("r+b") as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def pinned_folders(url: str) -> set[str]:
    """The subgroups of a remote store that are being read. Pins that have lapsed are removed."""
    leases, folders = files.join(url, locks.LEASE_FOLDER), set()
    for name in files.listdir(leases):
        if found := re.fullmatch(r"reader\.([\w-]*)\.(\d+)\.\w+", name):
            if time.time() - int(found[2]) < PIN_SECONDS:
                folders.add(found[1])
            else:
                files.remove(files.join(leases, name))
    return folders
