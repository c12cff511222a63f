"""Putting a local folder in the place of another, in one step where the file system can."""

import ctypes
import errno
import os
import shutil
from pathlib import Path

from georce.storage import files

# From the headers of Linux and macOS, which agree on the flag.
_CURRENT_FOLDER, _EXCHANGE = -100, 2


def share(source: str, target: str) -> None:
    """Give a file a second name: a hard link if that can be, or else a copy."""
    with files.explained("copy", source):
        if files.is_remote(source):
            system, path = files.filesystem(source)
            system.cp_file(path, files.filesystem(target)[1])
            return
        try:
            os.link(source, target)
        except OSError:
            shutil.copy2(source, target)


def swap(draft: Path, target: Path) -> None:
    """Move `draft` to `target`. What was there is left at the draft's path."""
    if not target.exists():
        draft.rename(target)
    elif not _exchange(draft, target):
        _exchange_in_steps(draft, target)
    files.flush(target.parent)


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
    """A crash between the first two steps leaves the old store aside, for the next lock to find."""
    aside = aside_of(target)
    files.remove(str(aside))
    target.rename(aside)
    try:
        draft.rename(target)
    except OSError:
        aside.rename(target)
        raise
    aside.rename(draft)


def aside_of(target: Path) -> Path:
    """Where `target` lies while an exchange in steps is under way."""
    return target.with_name(f".{target.name}.before-append")
