"""Chooses a run's folder and locks it, without harming what is there."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from georce.errors import InputError
from georce.pipeline.config import absolute
from georce.pipeline.run.listener import Listener
from georce.pipeline.run.run_folder import RunFolder
from georce.storage import files, locks

DEFAULT_PARENT = "runs"


def default_folder(name: str, may_continue: bool) -> str:
    """runs/<name>, or the first of runs/<name>-2, -3, ... that is free for a new run."""
    names = itertools.chain([name], (f"{name}-{number}" for number in itertools.count(2)))
    paths = (absolute(f"{DEFAULT_PARENT}/{each}") for each in names)
    return next(path for path in paths if may_continue or not Path(path).exists())


@contextmanager
def lock_folder(folder: RunFolder, may_continue: bool, listener: Listener) -> Iterator[locks.Lock]:
    """Create and lock the folder. Local folders that stay empty are removed again."""
    _require_room_for_run(folder, may_continue)  # before the lock, which would touch the folder
    created = _create(folder)
    try:
        try:
            lock = locks.acquire(folder.url, listener.warn)
        except locks.BusyError as busy:
            raise InputError(
                f"{busy.fact} Wait for that run or stop it, or choose another folder with --out."
            ) from None
        try:
            _require_room_for_run(folder, may_continue)
            yield lock
        finally:
            lock.release()
    finally:
        for path in created:
            with suppress(OSError):
                path.rmdir()


def _require_room_for_run(folder: RunFolder, may_continue: bool) -> None:
    if folder.holds_run():
        if not may_continue:
            raise InputError(
                f"{folder.shown} already holds a run. Continue it with "
                f"`{folder.command('resume')}`, or choose another folder with --out."
            )
    elif name := folder.obstacle():
        raise InputError(
            f"{folder.shown} holds a {name}, which a run would overwrite. "
            "Choose another folder with --out."
        )


def _create(folder: RunFolder) -> list[Path]:
    """Make the folder, and list the local folders that this made, innermost first."""
    if files.is_remote(folder.url):
        return []
    path = Path(folder.url)
    try:
        missing = [each for each in (path, *path.parents) if not each.exists()]
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        is_blocked = isinstance(error, FileExistsError | NotADirectoryError)
        cause = "a file is in the way" if is_blocked else error.strerror
        raise InputError(
            f"Cannot make the run folder {folder.shown}: {cause}. Choose another with --out."
        ) from None
    return missing
