"""One writer a run folder, on a disk and on S3, and no lock that outlives its holder."""

import errno
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from s3_server import s3  # noqa: F401

from georce import GeorceError, InputError
from georce.storage import locks

HOLD = """
import sys
from georce.storage import locks
lock = locks.acquire(sys.argv[1], print)
print("held", flush=True)
sys.stdin.read()
"""


@pytest.fixture(params=["disk", "s3"])
def folder(request, tmp_path):
    if request.param == "disk":
        return str(tmp_path)
    return f"{request.getfixturevalue('s3')}/{tmp_path.name}"


def acquire(folder):
    return locks.acquire(folder, [].append)


def test_a_live_holder_is_named_and_a_killed_one_blocks_nobody(folder):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLD, folder], **pipes) as holder:
        try:
            assert holder.stdout.readline() == b"held\n"
            with pytest.raises(InputError, match=f"in use by process {holder.pid}"):
                acquire(folder)
        finally:
            holder.kill()
    lock = acquire(folder)
    lock.verify()
    lock.release()


def test_a_released_lock_is_taken_without_waiting(folder):
    acquire(folder).release()
    waits = []
    locks.acquire(folder, waits.append).release()
    assert not waits


def test_one_of_several_contenders_wins(folder):
    with ThreadPoolExecutor(4) as threads:
        attempts = [threads.submit(acquire, folder) for _ in range(4)]
    winners = [attempt.result() for attempt in attempts if not attempt.exception()]
    assert len(winners) == 1
    assert sum(isinstance(attempt.exception(), InputError) for attempt in attempts) == 3
    winners[0].release()


def test_a_silent_holder_loses_its_lease_and_may_write_no_more(s3, monkeypatch):  # noqa: F811
    monkeypatch.setattr(locks, "LEASE_SECONDS", 0.2)
    with monkeypatch.context() as patch:
        patch.setattr(locks._Lease, "_beat", lambda self: None)
        silent = acquire(f"{s3}/silent")
    successor = acquire(f"{s3}/silent")
    with pytest.raises(GeorceError, match="took over"):
        silent.verify()
    silent.release()
    successor.verify()
    successor.release()


def test_a_file_system_without_locks_gets_a_lease(tmp_path, monkeypatch):
    def unsupported(*arguments):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr("fcntl.flock", unsupported)
    lock = acquire(str(tmp_path))
    with pytest.raises(InputError, match="in use"):
        acquire(str(tmp_path))
    lock.release()


def test_a_holder_notices_that_its_folder_was_replaced(tmp_path):
    first = acquire(str(tmp_path))
    (tmp_path / locks.LOCK_FILE).unlink()
    second = acquire(str(tmp_path))
    with pytest.raises(GeorceError, match="removed or replaced"):
        first.verify()
    first.release()
    second.verify()
    second.release()
