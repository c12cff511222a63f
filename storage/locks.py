"""One writer for each run folder and store, in a way that a killed writer cannot block the next.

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
from functools import cache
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
# A contender looks four times a second, since most appends are over in one or two.
LOOKS_PER_LEASE = 80

# What flock answers on file systems without locks, such as Lustre mounted without `flock`.
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


class Lock(Protocol):
    """The right to write in one place."""

    def verify(self) -> None:
        """Raise a `GeorceError` if another process has taken the place over."""

    def release(self) -> None:
        """Let the next writer in."""


class BusyError(InputError):
    """Another process holds the lock."""

    def __init__(self, place: str, holder: dict[str, Any] | None = None) -> None:
        self.fact = f"{files.redact(place)} is in use by {_who(holder or {})}."
        super().__init__(f"{self.fact} Wait for it or stop it.")


def acquire(
    place: str, notify: Callable[[str], None], wait: bool = False, beside: bool = False
) -> Lock:
    """Lock the existing folder `place`. Without `wait`, raise a `BusyError` if it is taken.

    With `beside`, the lock of a local folder lies next to it, so that it may be replaced.
    """
    folder, stem = (str(Path(place).parent), f".{Path(place).name}") if beside else (place, "")
    notify = cache(notify)  # each thing is said once
    while True:
        try:
            if not files.is_remote(place) and os.name == "posix":
                try:
                    return _KernelLock(place, Path(folder, stem + LOCK_FILE))
                except OSError as error:
                    if error.errno not in _NO_LOCKS:
                        raise GeorceError(
                            f"Cannot write in {folder}: {error.strerror}. Choose another place."
                        ) from None
            return _Lease(place, files.join(folder, stem + LEASE_FOLDER), notify)
        except BusyError as busy:
            if not wait:
                raise
            notify(f"{busy.fact} Waiting for it to finish.")
            time.sleep(LEASE_SECONDS / LOOKS_PER_LEASE)


class _KernelLock:
    def __init__(self, place: str, path: Path) -> None:
        import fcntl

        self._place, self._path = place, path
        while True:
            self._descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)
            try:
                fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                holder = _parsed(os.read(self._descriptor, 4096))
                os.close(self._descriptor)
                if isinstance(error, BlockingIOError):
                    raise BusyError(place, holder) from None
                raise
            if self._is_in_place():
                break
            os.close(self._descriptor)  # the last holder removed this file as we opened it
        with suppress(OSError):  # only its owner may; other accounts must be able to open it too
            os.fchmod(self._descriptor, 0o666)
        with suppress(OSError):  # only a message needs it, so a full disk may refuse
            os.ftruncate(self._descriptor, 0)
            os.write(self._descriptor, json.dumps(_this_process()).encode())

    def verify(self) -> None:
        if not self._is_in_place():
            raise GeorceError(f"{self._place} was removed or replaced while it was being written.")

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
    def __init__(self, place: str, leases: str, notify: Callable[[str], None]) -> None:
        self._place, self._leases = place, leases
        files.makedirs(leases)
        earlier = self._numbers()
        if earlier:
            self._await_lapse(earlier[-1], notify)
        self._number, self._mark = max(earlier, default=0) + 1, os.urandom(8).hex()
        is_ours = files.write_if(self._url(self._number), self._content({"beat": 0}), None)
        # A slow contender may have made a lease that is long over and cleared away.
        if not is_ours or self._numbers()[-1:] != [self._number]:
            raise BusyError(place, self._read(self._number))
        self._released = threading.Event()
        self._heart = threading.Thread(target=self._beat, name="georce-lease", daemon=True)
        self._heart.start()
        with suppress(GeorceError):
            for number in earlier:
                files.remove(self._url(number))

    def verify(self) -> None:
        if max(self._numbers(), default=0) > self._number:
            raise GeorceError(
                f"Another process took over {files.redact(self._place)} while this one was "
                "unresponsive. When it has finished, give this command again."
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
        for _ in range(LOOKS_PER_LEASE):
            time.sleep(LEASE_SECONDS / LOOKS_PER_LEASE)
            now = self._read(number)
            if now.get("released") or _has_ended(now):
                return
            if now and now != first:
                raise BusyError(self._place, now)

    def _beat(self) -> None:
        beat = 0
        while not self._released.wait(LEASE_SECONDS / BEATS_PER_LEASE):
            beat += 1
            with suppress(GeorceError):  # if the outage outlasts the lease, `verify` finds out
                self._write({"beat": beat})

    def _numbers(self) -> list[int]:
        return sorted(int(name) for name in files.listdir(self._leases) if name.isdecimal())

    def _url(self, number: int) -> str:
        return files.join(self._leases, str(number))

    def _read(self, number: int) -> dict[str, Any]:
        try:
            return _parsed(files.read_bytes(self._url(number)))
        except FileNotFoundError:  # a later holder has cleared it away
            raise BusyError(self._place) from None

    def _content(self, state: dict[str, Any]) -> bytes:
        return json.dumps(_this_process() | state | {"mark": self._mark}).encode()

    def _write(self, state: dict[str, Any]) -> None:
        files.write_bytes(self._url(self._number), self._content(state))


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
