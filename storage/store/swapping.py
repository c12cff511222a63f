"""Putting a store that has grown in the place of the one that it grew from."""

import ctypes
import errno
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from georce.errors import GeorceError
from georce.storage import files
from georce.storage.store.manifest import Manifest, read_manifest

# What a store's folder holds of its own. Anything else in it is the user's.
OWN = re.compile(r"points|weights|groups|lines|skipped|(block|group)_[a-z]+|version-\w+|zarr\.json")
# From the headers of Linux and macOS, which agree on the flag.
_CURRENT_FOLDER, _EXCHANGE = -100, 2


def share(source: str, target: str) -> None:
    """Give a file a second name. It is a hard link if that can be, since no chunk ever changes."""
    with files.explained("copy", source):
        if files.is_remote(source):
            system, path = files.filesystem(source)
            system.cp_file(path, files.filesystem(target)[1])
            return
        try:
            os.link(source, target)
        except OSError:
            shutil.copyfile(source, target)


def require_same(url: str, base: Manifest) -> None:
    """Refuse to replace a store that is no longer `base`, whose new rows would be lost."""
    if getattr(read_manifest(url), "recipe", None) != base.recipe:
        raise GeorceError(
            f"Another command has changed {files.redact(url)} meanwhile, so these rows were not "
            "added. Run this command again."
        )


def swap(draft: Path, target: Path, base: Manifest) -> None:
    """Put a finished local draft in the place of `base`, which is left at the draft's path."""
    with _locked(target):
        require_same(str(target), base)
        for entry in target.iterdir():
            if not OWN.fullmatch(entry.name):
                copy = shutil.copytree if entry.is_dir() else shutil.copy2
                copy(entry, draft / entry.name)
        if not _exchange(draft, target):
            _exchange_in_steps(draft, target)
        files.flush(target.parent)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):  # some network file systems have no locks
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def _exchange(first: Path, second: Path) -> bool:
    """Trade two names in one step, if the system and the file system can."""
    library, one, other = ctypes.CDLL(None, use_errno=True), bytes(first), bytes(second)
    if hasattr(library, "renameat2"):
        failed = library.renameat2(_CURRENT_FOLDER, one, _CURRENT_FOLDER, other, _EXCHANGE)
    elif hasattr(library, "renamex_np"):
        failed = library.renamex_np(one, other, _EXCHANGE)
    else:
        return False
    if failed and (code := ctypes.get_errno()) not in (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP):
        raise OSError(code, os.strerror(code))
    return not failed


def _exchange_in_steps(draft: Path, target: Path) -> None:
    """A crash between the first two steps leaves the old store aside, for `restore` to find."""
    aside = _aside(target)
    files.remove(str(aside))
    target.rename(aside)
    try:
        draft.rename(target)
    except OSError:
        aside.rename(target)
        raise
    aside.rename(draft)


def _aside(target: Path) -> Path:
    return target.with_name(f".{target.name}.before-append")


def restore(url: str) -> None:
    """Put back a local store that a crash has left aside."""
    if files.is_remote(url) or (target := files.local_path(url).resolve()).exists():
        return
    # A live writer holds the lock until its own store is in place.
    with suppress(OSError), _locked(_aside(target)):
        if not target.exists():
            _aside(target).rename(target)
