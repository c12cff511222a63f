"""One writer for each run folder, in a way that a killed writer cannot block the next.

A local folder takes a kernel lock, which ends with its process. An object store has none, so
there the writer holds a lease: a numbered file that only one contender can create, and that its
holder keeps rewriting. A lease that stays unchanged has been abandoned; no clocks are compared.
"""

import errno
import json
import os
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Protocol

from georce.errors import GeorceError, InputError
from georce.storage import files

LOCK_FILE = ".lock"
LEASE_FOLDER = ".leases"

# Long enough to ride out a slow store or a pause of the holder, short enough to wait for.
LEASE_SECONDS = 20.0
# A few renewals in a row may then fail or be late without the lease being lost.
BEATS_PER_LEASE = 8

# What flock answers on file systems without locks, such as Lustre mounted without `flock`.
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


class RunLock(Protocol):
    """The right to write one run folder."""

    def verify(self) -> None:
        """Raise a `GeorceError` if another process has taken the folder over."""

    def release(self) -> None:
        """Let the next writer in."""


def acquire(folder: str, notify: Callable[[str], None]) -> RunLock:
    """Lock the existing `folder`, or raise an `InputError` that says who has it."""
    if not files.is_remote(folder) and os.name == "posix":
        try:
            return _KernelLock(folder)
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise GeorceError(f"Cannot write in {folder}: {error.strerror}.") from None
    return _Lease(folder, notify)


class _KernelLock:
    def __init__(self, folder: str) -> None:
        import fcntl

        self._path = Path(folder) / LOCK_FILE
        while True:
            self._descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)
            try:
                fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                holder = _parsed(os.read(self._descriptor, 4096))
                os.close(self._descriptor)
                if isinstance(error, BlockingIOError):
                    raise _busy(folder, holder) from None
                raise
            if self._is_in_place():
                break
            os.close(self._descriptor)  # the last holder removed this file as we opened it
        with suppress(OSError):  # only the wording of `_busy` needs it, so a full disk may refuse
            os.ftruncate(self._descriptor, 0)
            os.write(self._descriptor, json.dumps(_this_process()).encode())

    def verify(self) -> None:
        if not self._is_in_place():
            raise GeorceError(
                f"The run folder {self._path.parent} was removed or replaced during the run."
            )

    def release(self) -> None:
        if self._is_in_place():
            self._path.unlink()
        os.close(self._descriptor)

    def _is_in_place(self) -> bool:
        try:
            return os.path.samestat(os.fstat(self._descriptor), self._path.stat())
        except FileNotFoundError:
            return False


class _Lease:
    def __init__(self, folder: str, notify: Callable[[str], None]) -> None:
        self._folder = folder
        self._leases = files.join(folder, LEASE_FOLDER)
        files.makedirs(self._leases)
        previous = self._newest()
        if previous:
            self._await_lapse(previous, notify)
        self._number, self._mark = previous + 1, os.urandom(8).hex()
        self._write({"beat": 0}, mode="create")
        self._released = threading.Event()
        self._heart = threading.Thread(target=self._beat, name="georce-lease", daemon=True)
        self._heart.start()

    def verify(self) -> None:
        if self._newest() > self._number:
            raise GeorceError(
                f"Another process took over {files.redact(self._folder)} while this one was "
                "unresponsive. That process continues the run."
            )

    def release(self) -> None:
        self._released.set()
        self._heart.join()
        with suppress(GeorceError):  # the lease then lapses by itself
            self._write({"released": True})

    def _await_lapse(self, number: int, notify: Callable[[str], None]) -> None:
        first = self._read(number)
        if first.get("released") or _has_ended(first):
            return
        notify(
            f"Waiting up to {LEASE_SECONDS:.0f} s to see whether {_who(first)} is still at work."
        )
        for _ in range(2 * BEATS_PER_LEASE):
            time.sleep(LEASE_SECONDS / (2 * BEATS_PER_LEASE))
            now = self._read(number)
            if now.get("released"):
                return
            if now and now != first:
                raise _busy(self._folder, now)

    def _beat(self) -> None:
        beat = 0
        while not self._released.wait(LEASE_SECONDS / BEATS_PER_LEASE):
            beat += 1
            with suppress(GeorceError):  # if the outage outlasts the lease, `verify` finds out
                self._write({"beat": beat})

    def _newest(self) -> int:
        names = files.listdir(self._leases)
        return max((int(name) for name in names if name.isdecimal()), default=0)

    def _read(self, number: int) -> dict[str, Any]:
        return _parsed(files.read_bytes(files.join(self._leases, str(number))))

    def _write(self, state: dict[str, Any], mode: str = "overwrite") -> None:
        system, path = files.filesystem(files.join(self._leases, str(self._number)))
        content = json.dumps(_this_process() | state | {"mark": self._mark}).encode()
        with files.explained("write in", self._folder):
            try:
                system.pipe_file(path, content, mode=mode)
            except FileExistsError:
                holder = self._read(self._number)
                if holder.get("mark") != self._mark:  # or else a retry met its own first attempt
                    raise _busy(self._folder, holder) from None


def _this_process() -> dict[str, Any]:
    return {"host": socket.gethostname(), "pid": os.getpid(), "pid_space": _pid_space()}


def _pid_space() -> str | None:
    """A name shared by just those processes that see the same process ids, on Linux."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot}/{Path('/proc/self/ns/pid').stat().st_ino}"
    except OSError:
        return None


def _has_ended(holder: dict[str, Any]) -> bool:
    """Whether the holder is known to be dead, which saves waiting for its lease to lapse."""
    here = _pid_space()
    if here is None or holder.get("pid_space") != here:
        return False
    try:
        os.kill(holder["pid"], 0)
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False


def _parsed(content: bytes) -> dict[str, Any]:
    try:
        return json.loads(content)
    except ValueError:  # caught in the middle of a write
        return {}


def _who(holder: dict[str, Any]) -> str:
    return f"process {holder['pid']} on {holder['host']}" if holder else "another process"


def _busy(folder: str, holder: dict[str, Any]) -> InputError:
    return InputError(
        f"{files.redact(folder)} is in use by {_who(holder)}. Wait for that run or stop it, "
        "or choose another folder with --out."
    )
