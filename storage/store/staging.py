"""Putting a new version of a store in place, so that an interruption harms nothing.

The writer holds the store's lock throughout. It writes a draft where no reader looks, and one
step makes that the store. That step is refused if the store has changed since the lock was
taken, so a writer that has lost its lease cannot undo the work of its successor.
"""

import re
import shutil
import uuid
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from georce.errors import GeorceError, InputError
from georce.storage import files, locks, patience
from georce.storage.store import versions
from georce.storage.store.chunks import METADATA, group_attributes, group_metadata
from georce.storage.store.manifest import ARRAYS, KIND, Manifest, is_store
from georce.storage.store.swapping import share, swap

# Flushes wait on the disk, which serves many at once in little more than the time of one.
FLUSH_THREADS = 16

_SUBGROUP = re.compile(r"version-[0-9a-f]{8}")


def holds(url: str, recipe: str, overwrite: bool, outdated: Sequence[str] = ()) -> bool:
    """Whether `url` is already the store that `recipe` makes. Refuses a place that is taken.

    A store with one of the `outdated` recipes may be replaced without `overwrite`.
    """
    if overwrite and is_store(url):  # however damaged its attributes are
        return False
    if (found := versions.current(url)) is None:
        # In this order, since a writer makes a place a store before it puts more there.
        is_taken = files.exists(url) and (
            not files.is_folder(url) or set(files.listdir(url)) - {locks.LEASE_FOLDER}
        )
        if is_taken and not is_store(url):
            raise InputError(
                f"{files.redact(url)} exists and is not a georce store, so it is never "
                "overwritten. Choose another place."
            )
    if overwrite or found is None or found.recipe in outdated:
        return False
    if found.recipe != recipe:
        raise InputError(
            f"{files.redact(url)} already holds a store of other data or options. "
            "Choose another place, or replace it with --overwrite."
        )
    return True


def is_own(name: str) -> bool:
    """Whether an entry of a store's folder is part of the store. Any other is the user's."""
    return name in (*ARRAYS, METADATA, locks.LEASE_FOLDER) or bool(_SUBGROUP.fullmatch(name))


class Draft:
    """The next version of the store at `store`. After `begin`, its arrays go to `url`."""

    url = ""

    def __init__(self, store: str, lock: locks.Lock) -> None:
        self.store, self._lock = store, lock
        self._manifest_url = files.join(store, METADATA)
        self._found = files.version_of(self._manifest_url)

    def begin(self, recipe: str) -> None:
        raise NotImplementedError

    def publish(self, manifest: Manifest) -> None:
        raise NotImplementedError

    def close(self) -> None:
        raise NotImplementedError

    def require_still_ours(self) -> None:
        self._lock.verify()
        if files.version_of(self._manifest_url) != self._found:
            raise self._overtaken()

    def _overtaken(self) -> GeorceError:
        return GeorceError(
            f"Another command has changed {files.redact(self.store)} meanwhile, so these rows "
            "were not written. Give this command again."
        )

    def _tell_of_readers(self, place: str) -> None:
        patience.current().notify(
            f"The earlier version of the store is still being read, so it stays in "
            f"{files.redact(place)} until a later write finds it unused."
        )


class _LocalDraft(Draft):
    """A hidden folder beside the store, which trades places with it when it is on the disk."""

    def begin(self, recipe: str) -> None:
        self._target = files.local_path(self.store).resolve()
        for leftover in versions.hidden_beside(self._target):
            self._clear(leftover)
        self.url = str(versions.hidden_path(self._target))
        files.makedirs(self.url)
        files.write_bytes(files.join(self.url, METADATA), group_metadata(KIND, complete=False))

    def publish(self, manifest: Manifest) -> None:
        path = Path(self.url)
        if not is_store(self.url):  # where locks do not span machines, a rival has cleared it
            raise self._overtaken()
        with files.explained("write", self.store):
            with ThreadPoolExecutor(FLUSH_THREADS) as pool:
                list(pool.map(files.flush, path.rglob("*")))
            if self._target.exists():
                self._carry_over(path)
            files.write_atomic(files.join(self.url, METADATA), manifest.encode())
            self.require_still_ours()
            swap(path, self._target)

    def _carry_over(self, path: Path) -> None:
        """Give the draft the files that the user keeps in the store."""

        def own(folder: str, names: list[str]) -> list[str]:
            return list(filter(is_own, names)) if folder == str(self._target) else []

        shutil.copytree(str(self._target), path, True, own, share, dirs_exist_ok=True)

    def close(self) -> None:
        if self.url and not self._clear(Path(self.url)):
            self._tell_of_readers(self.url)

    def _clear(self, path: Path) -> bool:
        """Remove a folder unless it is pinned. Renamed first, it is never published in part."""
        if versions.is_pinned(path):
            return False
        with suppress(OSError, GeorceError):
            files.remove(str(path.rename(versions.hidden_path(self._target))))
        return True


class _RemoteDraft(Draft):
    """An object store cannot rename, so the arrays go where they will stay.

    The first version lies at the top, and each later one in a new subgroup. The one write of the
    manifest switches.
    """

    _folder, _may_be_published = "", False

    def begin(self, recipe: str) -> None:
        # The top is safe only if any writer that is still at work there writes the same chunks.
        top = group_attributes(self.store, KIND) or {}
        if top.get("complete") or top.get("recipe", recipe) != recipe:
            self._folder = f"version-{uuid.uuid4().hex[:8]}"
        else:
            files.makedirs(self.store)
            self._mark_unfinished(recipe=recipe)
        self.url = files.join(self.store, self._folder) if self._folder else self.store
        # As groups, these draw no warning from other readers of Zarr.
        for name, kind in ((self._folder, "arrays"), (locks.LEASE_FOLDER, "leases")):
            if name:
                marker = group_metadata(f"{KIND}-{kind}")
                files.write_atomic(files.join(self.store, name, METADATA), marker)

    def publish(self, manifest: Manifest) -> None:
        # Listed while the lease is known to be ours, so that none of these is a successor's.
        names = files.listdir(self.store)
        self.require_still_ours()
        self._may_be_published = True  # a request that seems to fail may still arrive
        content = replace(manifest, folder=self._folder).encode()
        if not files.write_if(self._manifest_url, content, self._found):
            raise self._overtaken()
        with suppress(GeorceError):  # the next writer clears what is left
            pinned = versions.pinned_folders(self.store) - {self._folder}
            for name in names:
                folder = "" if name in ARRAYS else name if _SUBGROUP.fullmatch(name) else None
                if folder not in (None, self._folder, *pinned):
                    files.remove(files.join(self.store, name))
            if "" in pinned:  # its readers need no descriptions, by which Zarr would find old rows
                for name in ARRAYS.intersection(names):
                    files.remove(files.join(self.store, name, METADATA))
            for folder in pinned:
                self._tell_of_readers(files.join(self.store, folder))

    def close(self) -> None:
        if not self.url or self._may_be_published:
            return
        if self._folder:
            files.remove(self.url)
        else:
            self._mark_unfinished()  # with no recipe, since this writer has stopped for good

    def _mark_unfinished(self, **attributes: str) -> None:
        content = group_metadata(KIND, complete=False, **attributes)
        if not files.write_if(self._manifest_url, content, self._found):
            raise self._overtaken()
        self._found = files.version_of(self._manifest_url)


@contextmanager
def draft_of(url: str) -> Iterator[Draft]:
    """Wait to be the only writer of a store. What is not published is cleared away."""
    with versions.locked(url) as lock:
        draft = (_RemoteDraft if files.is_remote(url) else _LocalDraft)(url, lock)
        try:
            yield draft
        finally:
            with suppress(GeorceError):
                draft.close()
